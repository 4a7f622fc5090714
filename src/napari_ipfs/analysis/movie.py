"""Writes a run as an MP4 movie, one time point at a time."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from PIL import Image, ImageColor

from napari_ipfs.analysis.movie_layout import MovieLayout, MovieTile
from napari_ipfs.analysis.visits import Judgement, VisitTable
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import quoted
from napari_ipfs.storage import AlignedFrames, Limits, Run, limits_of, position_labels
from napari_ipfs.storage.colours import DIM_GRAY, colours_for
from napari_ipfs.storage.new_files import new_path, refuse_existing, refuse_raw_data
from napari_ipfs.storage.selection import Selection, select_frames
from napari_ipfs.wording import clock_time

_NOTE_S = 2.5  # how long a note stays on the screen
_FRAMES_FOR_CONTRAST = 16
_MEASURING_SHARE = 0.4


def write_movie(
    run: Run | str | PathLike[str],
    output: str | PathLike[str],
    *,
    positions: Iterable[int | str] | None = None,
    channels: Iterable[str] | None = None,
    time_points: Iterable[int] | None = None,
    aligned: bool = True,
    projection: bool = False,
    colours: Mapping[str, str | NDArray[Any]] | None = None,
    contrast: Mapping[str, tuple[float, float]] | None = None,
    fps: float = 10.0,
    overwrite: bool = False,
    progress: Callable[[float], object] | None = None,
) -> Path:
    """Write an MP4 movie (H.264) with a scale bar, a time stamp and the user's notes.

    Visits that were out of focus, or that could not be aligned, are marked.

    Parameters
    ----------
    run
        A run or its folder, finished or not.
    output
        The file, whose name ends in .mp4.
    positions, channels, time_points
        What to show, by default all. A position is an index or a name, and several make a montage.
    aligned
        Remove the measured motion of each sample, as `Run.aligned_images` does.
    projection
        Show the maximum of each stack, and not the plane that the user chose.
    colours
        By channel, a colour such as "magenta", or a table of RGB from 0 to 1, darkest row first.
    contrast
        By channel, the levels to show as black and as the full colour. By default they are taken
        from frames across the run. They are the same throughout the movie.
    fps
        Time points in a second.
    overwrite
        Replace a file that exists.
    progress
        Called with the fraction done. It may raise, to cancel, and no file is then left.

    Returns
    -------
    Path
        The movie.

    Raises
    ------
    InputError
        If the run lacks what was chosen, or an argument cannot be used.
    StorageError
        If the folder is not a run, or the file exists or cannot be written.
    """
    run, path = run if isinstance(run, Run) else Run(run), Path(output).expanduser()
    progress = progress or (lambda _: None)
    if path.suffix.lower() != ".mp4":
        raise InputError(f'"{path}" is no name for a movie. Give a file name that ends in .mp4.')
    if not 0.1 <= fps <= 120:
        raise InputError(f"A movie cannot show {fps:g} time points in a second. Give 0.1 to 120.")
    refuse_raw_data(path)
    refuse_existing([] if overwrite else [path])
    selections = select_frames(run, positions, channels, time_points)
    frames = AlignedFrames(run)
    scene = _Scene(run, selections, frames.projection if projection else frames.chosen_plane)
    scene.choose_colours(colours or {}, contrast or {})
    shown = [each.position for each in selections]
    visits = VisitTable(run, shown).read_all(lambda done: progress(_MEASURING_SHARE * done))
    if aligned:
        frames.measure(shown, lambda _: progress(_MEASURING_SHARE))
    marks = _marks(visits[visits["position"].isin(shown)], frames if aligned else None)
    is_aligned = any(frames.shifts(position).notna().any(axis=None) for position in shown)
    title = ("Aligned" if is_aligned else "Not aligned") + ", maximum projection" * projection
    layout = MovieLayout(run.layout, len(selections), title, scene.legend)
    times_s = scene.times_s
    notes = _notes(run.changes, times_s, math.ceil(_NOTE_S * fps))

    def pictures() -> Iterator[Image.Image]:
        for rank, (time_point, time_s) in enumerate(times_s.items()):
            tiles = []
            for each in selections:
                progress(_MEASURING_SHARE + (1 - _MEASURING_SHARE) * rank / len(times_s))
                picture = scene.picture(each, time_point, layout.tile_size)
                mark = marks.get((time_point, each.position), ()) if picture else ("no frame",)
                tiles.append(MovieTile(scene.names[each.position], picture, *mark))
            # A run that was killed, or is going on, may end in the middle of a stack.
            if not 0 < rank == len(times_s) - 1 or any(tile.picture for tile in tiles):
                yield layout.draw(tiles, time_s, notes[rank])

    with new_path(path, overwrite=overwrite) as partial:
        _encode(partial, pictures(), layout.size, fps)
        progress(1.0)
    return path


class _Scene:
    """The chosen frames in colour."""

    def __init__(
        self,
        run: Run,
        selections: Sequence[Selection],
        read: Callable[[int, int, int], NDArray[Any] | None],
    ) -> None:
        self._layout, self._selections, self._read = run.layout, selections, read
        self.names = position_labels(run)
        begun_s = pd.concat(each.rows["time_s"].groupby("time_point").min() for each in selections)
        self.times_s: dict[Any, float] = begun_s.groupby("time_point").min().to_dict()
        """When each time point of the movie began."""
        if not self.times_s:
            raise InputError(f'The chosen frames are missing from "{run.path}". Copy it again.')
        self.legend: dict[str, str] = {}
        self._tables: dict[str, NDArray[np.uint16]] = {}
        self._limits: dict[str, Limits] = {}

    def choose_colours(
        self, colours: Mapping[str, str | NDArray[Any]], contrast: Mapping[str, Limits]
    ) -> None:
        """Give each channel a colour table and contrast limits: those given, or the viewer's."""
        known = self._layout.channel_indices
        if unknown := [name for name in (*colours, *contrast) if name not in known]:
            raise InputError(f"There is no channel {quoted(unknown[0])}. Check the spelling.")
        shown = [name for name in known if any(name in each.channels for each in self._selections)]
        named = colours_for(known, {k: v for k, v in colours.items() if isinstance(v, str)})
        for name in shown:
            is_dim = named[name] == "#ffffff" and len(shown) > 1 and name not in colours
            table = colours.get(name, "")
            if isinstance(table, str):
                brightest = ImageColor.getrgb(DIM_GRAY if is_dim else named[name])
                table = np.linspace((0, 0, 0), brightest, 256) / 255
            rows = np.linspace(0, len(table) - 1, 256).round().astype(int)
            self._tables[name] = np.rint(255 * np.asarray(table)[rows, :3]).astype(np.uint16)
            self.legend[name] = "#" + bytes(self._tables[name][-1].tolist()).hex()
            low, high = self._limits[name] = contrast.get(name) or self._measured_limits(name)
            if not -math.inf < low < high < math.inf:
                raise InputError(f"The contrast of {quoted(name)} must go from low to high.")

    def picture(
        self, selection: Selection, time_point: int, size: tuple[int, int]
    ) -> Image.Image | None:
        """Return the channels of a visit added together, or None if it has no frame."""
        total, place = None, self._layout.positions[selection.position]
        for name, channel in selection.channels.items():
            # A channel that is imaged at every nth time point shows its last frame until the next.
            latest = time_point - time_point % place.channels[channel].every
            if (pixels := self._read(selection.position, latest, channel)) is not None:
                low, high = self._limits[name]
                levels = np.nan_to_num((pixels.astype(np.float32) - low) * (255 / (high - low)))
                grey = Image.fromarray(levels.clip(0, 255).astype(np.uint8))
                layer = self._tables[name][np.asarray(grey.resize(size, reducing_gap=2))]
                total = layer if total is None else total + layer
        return None if total is None else Image.fromarray(total.clip(0, 255).astype(np.uint8))

    def _measured_limits(self, name: str) -> Limits:
        taken = [
            (time_point, each.position, channel)
            for each in self._selections
            for time_point, channel in dict.fromkeys(index[:2] for index in each.rows.index)
            if channel == each.channels.get(name)
        ]
        ranks = np.linspace(0, len(taken) - 1, min(len(taken), _FRAMES_FOR_CONTRAST)).astype(int)
        frames = (self._read(p, t, c) for t, p, c in (taken[rank] for rank in ranks))
        found = [each for frame in frames if frame is not None and (each := limits_of(frame))]
        lows, highs = zip(*found or [(0.0, 2.0**self._layout.bit_depth - 1)], strict=True)
        return min(lows), max(highs)


def _marks(
    visits: pd.DataFrame, frames: AlignedFrames | None
) -> dict[tuple[int, int], tuple[str, str]]:
    """Return the warning and the remark of each visit, by time point and position."""
    marks = {}
    visit: Any
    for visit in visits.itertuples():
        warning = "out of focus" if visit.judgement == Judgement.OUT_OF_FOCUS else visit.image_fault
        remark = frames.remark(visit.position, visit.time_point) if frames else ""
        marks[visit.time_point, visit.position] = warning, remark
    return marks


def _notes(changes: pd.DataFrame, times_s: Mapping[int, float], length: int) -> list[list[str]]:
    """Return the notes and changes to show on each frame, from the first that follows them."""
    notes: list[list[str]] = [[] for _ in times_s]
    for time_s, time_point, text in changes[["time_s", "time_point", "text"]].to_numpy():
        if min(times_s) - 1 <= time_point <= max(times_s) + 1:
            first = min(int(np.searchsorted(list(times_s.values()), time_s)), len(notes) - 1)
            for shown in notes[first : first + length]:
                shown.append(f"{clock_time(time_s)}  {text}")
    return notes


def _encode(path: Path, pictures: Iterable[Image.Image], size: tuple[int, int], fps: float) -> None:
    import av  # it is slow to import, and only a movie needs it

    # With its index at the start, a browser plays the file while it loads.
    with av.open(f"file:{path}", "w", "mp4", options={"movflags": "+faststart"}) as container:
        rate = Fraction(fps).limit_denominator(1000)
        stream = container.add_stream("libx264", rate, options={"crf": "18", "preset": "veryfast"})
        codec = stream.cctx
        (codec.width, codec.height), codec.pix_fmt = size, "yuv420p"
        # Players guess the colour space from the size, unless the file names it. 1 is BT.709.
        codec.colorspace = codec.color_primaries = codec.color_trc = codec.color_range = 1
        for picture in pictures:
            frame = av.VideoFrame.from_ndarray(np.asarray(picture), "rgb24")
            yuv = frame.reformat(format="yuv420p", dst_colorspace="ITU709", dst_color_range="MPEG")
            container.mux(stream.encode(yuv))
        container.mux(stream.encode())
    with path.open("r+b") as file:
        os.fsync(file.fileno())
