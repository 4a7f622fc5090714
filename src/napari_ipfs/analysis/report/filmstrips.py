"""Each position and marker through the run, as a row of small pictures."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from napari_ipfs.analysis.run_analysis import RunAnalysis
from napari_ipfs.analysis.sheets import data_uri, grey_range, shrink, to_pixels
from napari_ipfs.errors import StorageError
from napari_ipfs.focus import Floats
from napari_ipfs.storage import AlignedFrames, FrameReader, format_duration

_SIDE_PX = 144
_SMALL_SIDE_PX = 64
_MARKER_PICTURES = 8


class Picture(NamedTuple):
    """A frame of a filmstrip. `image` is None if there is none."""

    time: str
    image: str | None
    warning: str = ""
    remark: str = ""


class Filmstrip(NamedTuple):
    """One channel of one position."""

    name: str
    pictures: list[Picture]


def filmstrips(
    analysis: RunAnalysis, aligned: AlignedFrames, max_full: int, max_small: int
) -> tuple[list[Filmstrip], list[Filmstrip], int]:
    """Draw every channel of the worst positions, and the start and the end of the others.

    The number that is returned after those two is that of the positions that are left out.
    """
    review = analysis.images
    if not review.time_points:
        return [], [], 0
    faulty = {finding.position: finding.channel for _, finding in analysis.image_faults}
    worst_first = sorted(analysis.worst_first, key=lambda position: position not in faulty)
    count = max(max_full // max(map(len, review.channels)), 1)
    ends = sorted({review.time_points[0], review.time_points[-1]})
    small = []
    for position in sorted(worst_first[count : count + max_small]):
        # A small filmstrip has one channel: a faulty one, or else the first.
        channel = max(review.channels[position], key=lambda name: name == faulty.get(position))
        small.append(_filmstrip(analysis, aligned, position, channel, ends, _SMALL_SIDE_PX))
    full = [
        _filmstrip(analysis, aligned, position, channel, review.time_points, _SIDE_PX)
        for position in sorted(worst_first[:count])
        for channel in review.channels[position]
    ]
    return full, small, len(worst_first[count + max_small :])


def _filmstrip(
    analysis: RunAnalysis,
    aligned: AlignedFrames,
    position: int,
    channel: str,
    time_points: list[int],
    side_px: int,
) -> Filmstrip:
    review, raw, frames = analysis.images, [], {}
    indices = review.channels[position][channel]
    due = dict.fromkeys(review.latest_due(t, position, channel) for t in time_points)
    for t in due:
        # A frame that cannot be read leaves a gap. The black borders must not set the grey scale.
        with suppress(StorageError):
            if (frame := review.read(t, position, channel)) is not None:
                raw.append(shrink(frame, side_px))
                own = (aligned.chosen_plane(position, t, index) for index in indices)
                colours = np.stack([each for each in own if each is not None], axis=-1)
                frames[t] = shrink(colours if frame.ndim == 3 else colours[..., 0], side_px)
    images, pictures = _encoded(frames, raw, side_px), []
    for t in due:
        warning = analysis.picture_warning(t, position, review.findings.get((t, position, channel)))
        remark = aligned.remark(position, t) if t in images else ""
        time = format_duration(analysis.times_s[t])
        pictures.append(Picture(time, images.get(t), warning, remark))
    return Filmstrip(f"{analysis.labels[position]}, {channel}", pictures)


def marker_thumbnails(analysis: RunAnalysis, marker: int) -> list[Picture]:
    """Return pictures of a marker at even steps through the run."""
    count = analysis.times_s.size
    time_points = np.linspace(0, count - 1, min(count, _MARKER_PICTURES)).round().astype(int)
    reader, frames = FrameReader.of(analysis.run.path, analysis.run.layout), {}
    for generation in reader.marker_shapes(marker):
        for time_point in time_points.tolist():
            stored = reader.find_marker_frame(marker, generation, time_point)
            if stored and (frame := stored.read()) is not None:
                frames[time_point] = shrink(frame, _SIDE_PX)
    if not (images := _encoded(frames, list(frames.values()), _SIDE_PX)):
        return []
    return [Picture(format_duration(analysis.times_s[t]), images.get(t)) for t in time_points]


def _encoded(frames: dict[int, Floats], raw: list[Floats], side_px: int) -> dict[int, str]:
    """Return each frame as a data URI, all on the grey scale that suits the raw frames."""
    levels = grey_range(raw)
    return {t: data_uri(to_pixels(frame, levels, side_px), "jpeg") for t, frame in frames.items()}
