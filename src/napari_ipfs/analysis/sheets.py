"""Draws frames as one labelled picture of positions by channels, without Qt."""

import base64
import io
import math
import sys
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from matplotlib.font_manager import FontProperties, findfont, fontManager
from matplotlib.ft2font import FT2Font
from numpy.typing import NDArray
from PIL import Image as Pillow
from PIL import ImageDraw, ImageFont

from napari_ipfs.focus import Floats, Image, bin_pixels
from napari_ipfs.storage import Limits

Pixels = NDArray[np.uint8]

_GAP_PX = 6
_LINE_PX = 16
_FONT_PX = 12
_ASCII = frozenset(map(chr, range(32, 127)))
_BACKGROUND, TEXT, ALARM, _MISSING = "#20242a", "#f0f2f4", "#ff6b6b", "#3a4048"
_MAX_POSITIONS = 48
_ASPECT = 1.5  # positions are put side by side until the sheet is about this wide
_font = cache(ImageFont.truetype)


class Tile(NamedTuple):
    """One picture of a contact sheet."""

    position: str
    channel: str
    image: Image | None
    """Grey or colour, of any size. None if there is no frame."""
    warning: str = ""
    """A word or two, such as an `ImageFault`, shown in red."""


def contact_sheet(rows: Sequence[Sequence[Tile]], *, side_px: int) -> Pixels:
    """Return an RGB picture of each position's tiles, with one grey scale for each channel.

    `rows` has the tiles of each position. If there are too many, those with a warning are
    preferred, and the sheet says how many were left out.
    """
    chosen = sorted(range(len(rows)), key=lambda p: not any(tile.warning for tile in rows[p]))
    shown = [
        [t._replace(image=None if t.image is None else shrink(t.image, side_px)) for t in rows[p]]
        for p in sorted(chosen[:_MAX_POSITIONS])
    ]

    @cache
    def levels(channel: str) -> Limits:
        tiles = [t for row in shown for t in row if t.channel == channel and t.image is not None]
        tiles = [tile for tile in tiles if not tile.warning] or tiles
        return grey_range([tile.image for tile in tiles if tile.image is not None])

    channels = max(map(len, shown), default=1) or 1
    across = max(min(round(math.sqrt(_ASPECT * len(shown) / channels)), len(shown)), 1)
    width, height = channels * (side_px + _GAP_PX) + _GAP_PX, side_px + 2 * _LINE_PX + _GAP_PX
    left_out = len(rows) - len(shown)
    size = across * width, -(-len(shown) // across) * height + _GAP_PX + _LINE_PX * bool(left_out)
    sheet = Pillow.new("RGB", size, _BACKGROUND)
    for index, row in enumerate(shown):
        for column, tile in enumerate(row):
            left = index % across * width + column * (side_px + _GAP_PX) + _GAP_PX
            drawn = _draw_tile(tile, levels(tile.channel), side_px)
            sheet.paste(drawn, (left, index // across * height + _GAP_PX))
    if left_out:
        corner = _GAP_PX, sheet.height - _LINE_PX - _GAP_PX // 2
        text = f"{left_out:,} more not shown"
        ImageDraw.Draw(sheet).text(corner, text, TEXT, font_for(text, _FONT_PX))
    return np.asarray(sheet)


def encode_image(pixels: Pixels, image_format: str = "png") -> bytes:
    """Return a grey or RGB picture as the content of a PNG or JPEG file."""
    content = io.BytesIO()
    Pillow.fromarray(pixels).save(content, image_format, quality=80)
    return content.getvalue()


def data_uri(pixels: Pixels, image_format: str) -> str:
    """Return a picture as the text that stands for it in a page."""
    content = base64.b64encode(encode_image(pixels, image_format)).decode("ascii")
    return f"data:image/{image_format};base64,{content}"


def shrink(image: Image, side_px: int) -> Floats:
    """Bin a grey or colour frame until it is less than twice `side_px` long."""
    binning = max(min(max(image.shape[:2]) // side_px, *image.shape[:2]), 1)
    if image.ndim == 2:
        return np.nan_to_num(bin_pixels(image, binning), posinf=0.0, neginf=0.0)
    return np.stack([shrink(image[..., colour], side_px) for colour in range(3)], axis=-1)


def grey_range(images: Sequence[Floats]) -> Limits:
    """Return the levels to show as black and white, so that a sparse sample is visible too."""
    ends = [level for image in images for level in np.percentile(image, [0.05, 99.95]).tolist()]
    black, white = min(ends, default=0.0), max(ends, default=0.0)
    return (black, white) if white > black else (0.0, max(white, 1.0))


def to_pixels(image: Floats, levels: Limits, side_px: int) -> Pixels:
    """Return an 8-bit picture whose longer side is `side_px`."""
    black, white = levels
    scaled = np.clip((image - black) * (255 / (white - black)), 0, 255).astype(np.uint8)
    height, width = (
        max(round(side * side_px / max(image.shape[:2])), 1) for side in image.shape[:2]
    )
    return np.asarray(Pillow.fromarray(scaled).resize((width, height), Pillow.Resampling.BILINEAR))


def font_for(text: str, size_px: int) -> ImageFont.FreeTypeFont:
    """Return matplotlib's own font, or an installed one that has more of a text's characters."""
    return _font(_font_file(frozenset(text) - _ASCII), size_px)


@cache
def _font_file(characters: frozenset[str]) -> str:
    def missing(path: str) -> int:
        try:
            font = FT2Font(path)
        except OSError, RuntimeError:  # it was removed after matplotlib listed it
            return sys.maxsize
        wanted = (each for each in characters | _ASCII if each.isprintable())
        return sum(not font.get_char_index(ord(each)) for each in wanted)

    usual = str(findfont(FontProperties(family=["DejaVu Sans"])))
    # Last Resort has only a box for each character.
    others = (f for f in fontManager.ttflist if f.style == "normal" and "Last Resort" not in f.name)
    paths = [font.fname for font in sorted(others, key=lambda f: (f.weight != 400, f.fname))]
    return min([usual, *paths], key=missing) if missing(usual) else usual


def _draw_tile(tile: Tile, levels: Limits, side_px: int) -> Pillow.Image:
    font = font_for(tile.position + tile.channel, _FONT_PX)
    drawn = Pillow.new("RGB", (side_px, side_px + 2 * _LINE_PX), _BACKGROUND)
    draw = ImageDraw.Draw(drawn)
    box = 0, 2 * _LINE_PX, side_px - 1, drawn.height - 1
    if tile.image is None:
        draw.rectangle(box, _MISSING)
    else:
        drawn.paste(Pillow.fromarray(to_pixels(tile.image, levels, side_px)), box[:2])
    if tile.warning:
        draw.rectangle(box, outline=ALARM, width=2)
    warning = f": {tile.warning}" if tile.warning else ""
    draw.text((0, 0), fitted(tile.position, "", side_px, font), TEXT, font)
    label = fitted(tile.channel, warning, side_px, font)
    draw.text((0, _LINE_PX), label, ALARM if warning else TEXT, font)
    return drawn


def fitted(name: str, ending: str, width_px: int, font: ImageFont.FreeTypeFont) -> str:
    """Shorten a name in its middle, since names often differ only at one end."""
    text = name = " ".join(name.split())
    kept = min(len(name), width_px // 2) // 2
    while kept and (len(text) > width_px or font.getlength(text + ending) > width_px):
        text, kept = f"{name[:kept]}…{name[-kept:]}", kept - 1
    return text + ending
