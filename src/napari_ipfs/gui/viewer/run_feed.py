"""Reads what is new in a run folder and prepares it for the layers. Runs off the GUI thread."""

from dataclasses import dataclass, field
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_ipfs.analysis import MarkerKymographs, StackQueue
from napari_ipfs.gui.viewer.data.axes import Sliders
from napari_ipfs.gui.viewer.data.lazy_arrays import (
    AlignedFrame,
    ChannelFrames,
    LazyFrames,
    MarkerFrames,
    ReadFrame,
)
from napari_ipfs.gui.viewer.data.mosaic import Mosaic
from napari_ipfs.gui.viewer.data.source import MARKER, Contents, Subject
from napari_ipfs.gui.viewer.display.kymograph_image import KymographImage, TimeAxis
from napari_ipfs.storage import (
    AlignedFrames,
    CurveRow,
    DriftRow,
    FrameReader,
    FrameRow,
    Limits,
    NoticeRow,
    Run,
    ScriptLogs,
    TableTail,
    TimePointRow,
    limits_of,
    widened,
)

_ALIGNING_S = 0.5  # at a time, so that the view keeps up with the sliders


class ViewRequest(NamedTuple):
    """What the user wants to see."""

    place: Sliders
    following: bool
    marker: int
    absolute: bool
    all_positions: bool = False
    aligned: bool = False


@dataclass(frozen=True)
class ViewUpdate:
    """The state of a run, as the layers need it. A picture that is unchanged is the same object."""

    contents: Contents
    request: ViewRequest
    position: int
    """The position whose kymographs these are."""
    newest: tuple[int, int] | None
    """The time point and position to follow."""
    begun_s: np.ndarray
    """When each time point began, or NaN."""
    axis: TimeAxis
    pictures: dict[Subject, KymographImage]
    marker_frames: MarkerFrames | None = None
    ready: dict[Subject, ReadFrame] = field(default_factory=dict)
    limits: dict[Subject, Limits] = field(default_factory=dict)
    mosaics: dict[str, NDArray[Any]] = field(default_factory=dict)
    is_behind: bool = False
    """There is more to read at once."""
    aligned: AlignedFrames | None = None
    """Set while the user wants aligned images."""


class LogFeed:
    """The script's logs, which are read once."""

    is_outdated = False

    def __init__(self, logs: ScriptLogs) -> None:
        self._contents = Contents(logs)
        self._kymographs = MarkerKymographs.of_logs(logs)
        begun_s = logs.drift.groupby("time_point")["time_s"].min()
        count = max((len(kymograph.time_s) for kymograph in self._kymographs.values()), default=1)
        self._begun_s = begun_s.reindex(range(count)).to_numpy()
        self._update: ViewUpdate | None = None

    def read(self, request: ViewRequest) -> ViewUpdate:
        """Draw the requested marker."""
        if self._update is None or self._update.request != request:
            axis = TimeAxis.of(self._begun_s, 0.0)
            pictures: dict[Subject, KymographImage] = {}
            if kymograph := self._kymographs.get(request.marker):
                pictures[MARKER] = KymographImage.of(kymograph, axis, absolute=request.absolute)
            self._update = ViewUpdate(
                self._contents, request, 0, None, self._begun_s, axis, pictures
            )
        return self._update


class RunFeed:
    """A run, of whose tables each row is read once."""

    def __init__(self, run: Run) -> None:
        self.is_outdated = False
        """The layout has grown, or the camera was measured, so a new feed must replace this."""
        self._contents = Contents(run)
        assert self._contents.axes is not None
        self._path, self._axes = run.path, self._contents.axes
        self._layout = self._axes.layout
        self._tails = {
            row: TableTail(run.path, row)
            for row in (TimePointRow, FrameRow, DriftRow, CurveRow, NoticeRow)
        }
        self._reader = FrameReader.of(run.path, run.layout)
        self._channels = {
            name: ChannelFrames(self._reader, self._axes, name) for name in self._axes.channels
        }
        assert self._contents.tiling is not None
        self._mosaics = {
            name: Mosaic(self._contents.tiling, each) for name, each in self._channels.items()
        }
        self._stacks, self._aligned = StackQueue(run), AlignedFrames(run)
        self._markers = MarkerKymographs(run)
        self._begun_s = np.full(self._layout.time_point_count, np.nan)
        self._axis = TimeAxis.of(self._begun_s, self._layout.interval_s)
        self._visits: list[tuple[int, int]] = []
        """The last two time points and positions that were imaged."""
        self._pictures: dict[Subject, KymographImage] = {}
        self._marker_frames: MarkerFrames | None = None
        self._limits: dict[Subject, Limits] = {}
        self._ready: dict[Subject, ReadFrame] = {}
        self._check_layout()  # a resume may have changed the plan while these parts were made

    def read(self, request: ViewRequest) -> ViewUpdate:
        """Read what was written since the last call."""
        self._read_frames()
        self._read_time_points()  # second, so that every frame's time point is known
        if not self._tails[NoticeRow].read_new().empty:  # a change of the plan is announced
            self._check_layout()
        markers = self._markers.add(*(self._tails[row].read_new() for row in (DriftRow, CurveRow)))
        aligned, end_s = self._aligned if request.aligned else None, monotonic() + _ALIGNING_S
        is_aligning = aligned is not None and aligned.update(stop=lambda: monotonic() > end_s)
        for channel in self._channels.values():
            channel.aligned = aligned
        newest = self._newest(request.place.level)
        place = (
            Sliders(*newest, request.place.level) if newest and request.following else request.place
        )
        place = Sliders(
            *(min(at, size - 1) for at, size in zip(place, self._axes.shape, strict=True))
        )
        self._stacks.measure(place.position)

        for subject in self._contents.kymographs:
            if subject is MARKER:
                kymograph, changed, every = (
                    self._markers.get(request.marker),
                    request.marker in markers,
                    1,
                )
            else:
                series = place.position, self._axes.channels[subject].get(place.position, -1)
                kymograph, changed = self._stacks.kymographs.get(series), False
                channels = self._layout.positions[place.position].channels
                every = channels[series[1]].every if kymograph else 1
            old = self._pictures.pop(subject, None)
            if kymograph is None:
                continue
            if changed or not old or (old.kymograph, old.absolute) != (kymograph, request.absolute):
                old = KymographImage.of(
                    kymograph, self._axis, absolute=request.absolute, every=every
                )
            self._pictures[subject] = old

        images: dict[Subject, LazyFrames] = dict(self._channels.items())
        if self._contents.markers:
            images[MARKER] = self._find_marker_frames(request.marker)
        for subject, frames in images.items():
            self._read_ahead(subject, frames, place)
        mosaics = self._mosaics if request.all_positions else {}
        tiled = {name: each.read(place, request.following) for name, each in mosaics.items()}
        is_tiling = any(each.is_behind for each in mosaics.values())
        return ViewUpdate(
            self._contents,
            request,
            place.position,
            newest,
            self._begun_s,
            self._axis,
            dict(self._pictures),
            self._marker_frames,
            dict(self._ready),
            dict(self._limits),
            tiled,
            self._stacks.is_behind or is_tiling or is_aligning or self.is_outdated,
            aligned,
        )

    def _read_time_points(self) -> None:
        rows = self._planned(self._tails[TimePointRow].read_new())
        if not rows.empty:
            self._begun_s = self._begun_s.copy()  # the GUI thread holds the old one
            np.fmin.at(self._begun_s, rows["time_point"].to_numpy(), rows["time_s"].to_numpy())
            self._axis = TimeAxis.of(self._begun_s, self._layout.interval_s)
            self._pictures.clear()
            if not self._channels:
                self._visits = [(int(rows["time_point"].iloc[-1]), 0)]

    def _read_frames(self) -> None:
        rows = self._planned(self._tails[FrameRow].read_new())
        self._stacks.add(rows)
        if not rows.empty:
            if not self._visits and not self._axes.stage_map:  # it precedes the first frame
                axes = Contents(Run(self._path)).axes
                self.is_outdated |= bool(axes and axes.stage_map)
            visits = rows[["time_point", "position"]].drop_duplicates(keep="last").tail(2)
            latest = [(time_point, position) for time_point, position in visits.to_numpy().tolist()]
            self._visits = [*(old for old in self._visits if old not in latest), *latest][-2:]

    def _planned(self, rows: pd.DataFrame) -> pd.DataFrame:
        if rows.empty:
            return rows
        is_planned = rows["time_point"].between(0, len(self._begun_s) - 1)
        if "position" in rows:
            is_planned &= rows["position"].between(0, len(self._layout.positions) - 1)
        if not is_planned.all():
            self._check_layout()
        return rows[is_planned]

    def _check_layout(self) -> None:
        self.is_outdated |= Run(self._path).layout != self._layout

    def _newest(self, level: int) -> tuple[int, int] | None:
        """Return the latest visit, but not before its frames at this level are all there."""
        if not self._visits:
            return None
        place = Sliders(*self._visits[-1], level)
        is_whole = all(
            frames.stored_at(place) or self._axes.frame_at(name, place) is None
            for name, frames in self._channels.items()
        )
        return self._visits[-1 if is_whole else 0]

    def _find_marker_frames(self, marker: int) -> MarkerFrames:
        frames, shapes = self._marker_frames, self._reader.marker_shapes(marker)
        if frames is None or (frames.marker, frames.shapes) != (marker, shapes):
            frames = self._marker_frames = MarkerFrames(self._reader, self._axes, marker, shapes)
            self._limits.pop(MARKER, None)
            self._ready.pop(MARKER, None)
        return frames

    def _read_ahead(self, subject: Subject, frames: LazyFrames, place: Sliders) -> None:
        """Read the frame to be shown, and let the contrast keep up with a brightening sample."""
        stored, ready = frames.stored_at(place), self._ready.get(subject)
        if stored is None or (ready and ready.stored == stored):
            return
        pixels = frames.frame(place)
        height, width = (side * stored.binning for side in stored.shape)
        if limits := limits_of(pixels[:height, :width]):
            before = self._limits.get(subject)
            if before and isinstance(stored, AlignedFrame):  # its black margins must not count
                limits = before[0], limits[1]
            self._limits[subject] = widened(before, limits)
            self._ready[subject] = ReadFrame(stored, pixels)
