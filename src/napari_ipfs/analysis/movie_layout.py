"""Draws one frame of a movie: the pictures, with the words and the scale bar around them."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from PIL import Image, ImageDraw

from napari_ipfs.analysis.sheets import ALARM, TEXT, fitted, font_for
from napari_ipfs.storage import Layout
from napari_ipfs.wording import clock_time

# A projector shows no more than 1920 × 1080 pixels.
_WIDTH_PX, _HEIGHT_PX = 1920, 1080
_LEAST_WIDTH_PX = 720
_LINE_PX = 32
_FONT_PX = 22
_MARGIN_PX = 10
_GAP_PX = 4
_BAR_PX = 2 * _LINE_PX + _MARGIN_PX  # the room for two lines, above and below the pictures
_REMARK, _BORDER = "#ffd54a", "#505050"


class MovieTile(NamedTuple):
    """One position at one time point."""

    name: str
    picture: Image.Image | None
    warning: str = ""
    """It is shown in red, with a red border."""
    remark: str = ""


class MovieLayout:
    """Where everything stands. `legend` has the colour of each channel's name."""

    def __init__(self, layout: Layout, count: int, title: str, legend: Mapping[str, str]) -> None:
        height, width = layout.frame_shape

        def zoom(columns: int) -> float:
            rows = math.ceil(count / columns)
            across, down = _WIDTH_PX / columns, (_HEIGHT_PX - 2 * _BAR_PX) / rows
            return min((across - _GAP_PX) / width, (down - _GAP_PX) / height)

        self._columns = max(range(1, count + 1), key=zoom)
        scale = zoom(self._columns)
        self.tile_size = max(int(width * scale), 1), max(int(height * scale), 1)
        self._pitch = self.tile_size[0] + _GAP_PX, self.tile_size[1] + _GAP_PX
        across, down = self._columns * self._pitch[0], -(-count // self._columns) * self._pitch[1]
        # H.264 in yuv420p needs even sides.
        self.size = max(across, _LEAST_WIDTH_PX) // 2 * 2, (down + 2 * _BAR_PX) // 2 * 2
        self._left = (self.size[0] - across + _GAP_PX) // 2

        self._background = Image.new("RGB", self.size)
        draw, right = ImageDraw.Draw(self._background), self.size[0] - _MARGIN_PX
        _write(draw, (right, _MARGIN_PX), title, TEXT, right // 2, anchor="ra")
        left = _MARGIN_PX
        for name, colour in legend.items():
            room_px = right // len(legend) - _FONT_PX
            left += _write(draw, (left, _MARGIN_PX + _LINE_PX), name, colour, room_px) + _FONT_PX
        unit = "µm" if layout.pixel_size_um else "pixels"
        pixel = (layout.pixel_size_um or 1.0) * width / self.tile_size[0]
        length = _round_down(min(self.tile_size[0] / 2, self.size[0] / 5) * pixel)
        top, bar_px = self.size[1] - _BAR_PX + _MARGIN_PX, round(length / pixel)
        draw.rectangle((right - bar_px + 1, top, right, top + 7), TEXT)
        text_px = _write(draw, (right, top + 14), f"{length:g} {unit}", TEXT, right, anchor="ra")
        self._note_px = right - max(bar_px, text_px) - 3 * _MARGIN_PX

    def draw(self, tiles: Sequence[MovieTile], time_s: float, notes: Sequence[str]) -> Image.Image:
        """Return a frame of the movie. It has room for the last two lines of the notes."""
        frame = self._background.copy()
        draw, (width, height) = ImageDraw.Draw(frame), self.tile_size
        _write(draw, (_MARGIN_PX,) * 2, f"{clock_time(time_s)} (h:min:s)", TEXT, self.size[0] // 2)
        size_px = min(max(width // 14, 10), _FONT_PX)
        for index, tile in enumerate(tiles):
            row, column = divmod(index, self._columns)
            left, top = self._left + column * self._pitch[0], _BAR_PX + row * self._pitch[1]
            if tile.picture:
                frame.paste(tile.picture, (left, top))
            inset = size_px // 2
            box = left, top, left + width - 1, top + height - 1
            if tile.warning:
                draw.rectangle(box, outline=ALARM, width=size_px // 4)
            elif len(tiles) > 1:  # dark fields would merge
                draw.rectangle(box, outline=_BORDER)
            for text, colour, y in (
                (tile.name, TEXT, top + inset // 2),
                (tile.remark, _REMARK, top + height - 6 * inset),
                (tile.warning, ALARM, top + height - 7 * inset // 2),
            ):
                _write(draw, (left + inset, y), text, colour, width - 2 * inset, size_px)
        for line, text in enumerate(self._lines(notes)):
            top = self.size[1] - _BAR_PX + _GAP_PX + line * _LINE_PX
            _write(draw, (_MARGIN_PX, top), text, _REMARK, self._note_px)
        return frame

    def _lines(self, notes: Sequence[str]) -> Sequence[str]:
        """Return the latest two notes, or a single note in two lines if it needs them."""
        if len(notes) != 1:
            return notes[-2:]
        words = notes[0].split()[:100]
        font, count = font_for(notes[0], _FONT_PX), len(words)
        while count > 1 and font.getlength(" ".join(words[:count])) > self._note_px:
            count -= 1
        return " ".join(words[:count]), " ".join(words[count:])


def _write(
    draw: ImageDraw.ImageDraw,
    place: tuple[int, int],
    text: str,
    colour: str,
    room_px: int,
    size_px: int = _FONT_PX,
    anchor: str = "la",
) -> int:
    """Draw text that is shortened to fit, with a dark outline, and return its width."""
    font = font_for(text, size_px)
    text = fitted(text, "", room_px, font)
    draw.text(place, text, colour, font, anchor, stroke_width=size_px // 10, stroke_fill="black")
    return round(font.getlength(text))


def _round_down(length: float) -> float:
    """Return 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(length))
    return power * max(each for each in (1, 2, 5) if each == 1 or each * power <= length)
