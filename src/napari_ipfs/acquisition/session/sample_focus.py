"""Adds the offset of each position's sample to its correction, and measures that offset."""

import logging
import math
from collections import defaultdict, deque
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np

from napari_ipfs.acquisition.planning.plan import PlannedFrame
from napari_ipfs.acquisition.planning.sample_plan import SampleImages, plan_sample_images
from napari_ipfs.acquisition.session.positions import CorrectedPositions, Target
from napari_ipfs.acquisition.session.sample_log import DEVICE_FAULT, NO_ROOM, SampleWarnings
from napari_ipfs.acquisition.session.state import RunState
from napari_ipfs.experiment import FollowSample, Marker
from napari_ipfs.focus import Floats, Image
from napari_ipfs.focus.sample import (
    FRAME,
    LEARNT,
    PROBE,
    STACK,
    Look,
    Outcome,
    SampleFollower,
    SampleReference,
    SampleStack,
    Window,
)
from napari_ipfs.hardware import CAMERA, ChannelSetup, DeviceFault
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import (
    FrameRow,
    Layout,
    PositionMoved,
    Run,
    SampleFocusRow,
    look_in,
    planes_to_measure,
    read_sample_reference,
    read_stacks,
    stack_of,
    tolerance_of,
)
from napari_ipfs.tracking import (
    Base,
    BaseKind,
    MicroscopeImager,
    Probe,
    SampleOffset,
    SharedMotion,
    Shift,
    StageAxes,
    Tracker,
    within_reach,
)

_logger = logging.getLogger(__name__)

_MAX_PENDING = 3  # visits whose frames wait in memory
_FORGOTTEN = (
    'The stored images of the sample at position "{subject}" cannot be read, so it is learnt '
    "again. If it moved while the run was stopped, pause the run and focus again."
)


class _Visit(NamedTuple):
    """The circumstances of the looks at a sample in one time point."""

    time_point: int
    position: int
    time_s: float
    base: Base
    applied: Shift = Shift()
    """The offset that it is imaged at, in stage coordinates."""
    error_um: float = math.nan


@dataclass
class _Sample:
    """The state of one position."""

    offset: SampleOffset
    saved_xy_um: tuple[float, float]
    grid_origin: Shift = field(default_factory=Shift)
    """For a tile that the user has moved, the offset that its grid had then."""
    region_shift_px: Floats = field(default_factory=lambda: np.zeros(2))
    """How far the region's content had moved when the user last moved the position."""
    learnt: dict[str, _Visit] = field(default_factory=dict)
    """By source, the visit that learnt it."""
    last: _Visit | None = None
    """The visit of its latest look."""
    visit: _Visit | None = None
    """The visit that is under way."""

    @property
    def applied(self) -> Shift:
        """Its latest offset, which stays on any axis that is not followed."""
        return self.last.applied if self.last else Shift()

    @property
    def follower(self) -> SampleFollower:
        """The estimator."""
        return self.offset.follower


class _VisitStacks:
    """The frames of some of a position's channels, as they are stored."""

    def __init__(self, layout: Layout, position: int, images: SampleImages) -> None:
        self.position = position
        self.source = STACK if images.channels else FRAME
        self._layout, self._place = layout, layout.positions[position]
        self._planned_channels = images.channels or images.single
        self._frames: defaultdict[int, dict[int, Image]] = defaultdict(dict)
        self._is_mapped: dict[int, bool] = {}

    def add(self, planned: PlannedFrame, channel: int, image: Image, *, is_mapped: bool) -> None:
        """Keep a frame of a stored channel, if it is needed."""
        if planned.channel in self._planned_channels and planned.plane in self._planes(channel):
            self._frames[channel][planned.plane] = image
            self._is_mapped[channel] = is_mapped

    def is_begun(self, name: str) -> bool:
        """Return whether any frame of a channel was kept."""
        return any(self._place.channels[channel].name == name for channel in self._frames)

    def whole(self) -> dict[str, SampleStack]:
        """Return each stack that lacks no frame, by the name of its channel."""
        return {
            self._place.channels[channel].name: stack_of(
                self._layout, self.position, channel, frames
            )._replace(is_mapped=self._is_mapped[channel])
            for channel, frames in self._frames.items()
            if len(frames) == len(self._planes(channel))
        }

    def _planes(self, channel: int) -> list[int]:
        return planes_to_measure(self._place, channel, self.source)


class SampleFocus:
    """Follows the samples of a run. Their stacks are evaluated on the `worker`'s thread.

    Results are taken in at fixed moments, so the computer's speed changes none of them.
    """

    def __init__(
        self, run: RunState, tracker: Tracker, positions: CorrectedPositions, worker: Executor
    ) -> None:
        self._run, self._tracker, self._positions = run, tracker, positions
        self._focus, self._microscope, self._writer = run.focus, run.microscope, run.writer
        self._warnings = SampleWarnings(run.notifier, tolerance_of(Run(run.writer.folder)).um)
        self._worker = worker
        self._samples: list[_Sample] = []
        self._regions: dict[int, Window | None] = {}
        self._stacks: _VisitStacks | None = None
        self._pending: deque[tuple[_Visit, Future[Outcome]]] = deque()
        self._at_limit: set[int] = set()
        self._time_point = -1
        self._shared: defaultdict[object, SharedMotion] = defaultdict(SharedMotion)
        self._grid_offsets: defaultdict[int, Shift] = defaultdict(Shift)
        self.index_plan()

    def index_plan(self) -> None:
        """Follow a revised plan, in which the following may be switched on, off or changed."""
        plan, settings, layout = self._run.plan, self._run.focus.follow_sample, self._run.layout
        self._plan, self._settings = plan, settings
        self._images = [SampleImages((), probe=False)] * len(plan.positions)
        self._grids = {f.position: f.useq_index["p"] for f in plan.frames if "g" in f.useq_index}
        for place in layout.positions[len(self._samples) :]:
            self._samples.append(self._new_sample((place.x_um, place.y_um)))
        if not settings:
            return
        self._images = plan_sample_images(plan, settings)
        setups = *plan.setups, ChannelSetup.for_markers(self._focus.channel)
        cameras = {setup: setup.values(self._microscope.core).get(CAMERA) for setup in setups}
        self._mapped = {setup for setup in setups if cameras[setup] == cameras[setups[0]]}
        for index, sample in enumerate(self._samples):
            window = self._window(settings, plan.positions[index].name)
            if window != self._regions.get(index):  # it is learnt again where it should be
                sample.follower.references.clear()
                sample.region_shift_px[:] = 0
            self._regions[index] = window

    def correct(self, time_point: int, position: int, target: Target, state: str) -> Target:
        """Return a target with the sample's offset added. This takes a probe if one is planned."""
        sample, settings = self._samples[position], self._settings
        if not (settings or any(sample.applied)):
            return target
        base = Base.of_markers(state, target.drift_um)
        if target.by_hardware_lock:
            base = Base(BaseKind.HARDWARE_LOCK, target.correction.z, target.drift_um)
        if sample.visit is None or sample.visit.time_point != time_point:
            now_s = self._microscope.clock.now()
            visit = _Visit(time_point, position, now_s, base, sample.applied)
            if settings:
                self._start_time_point(time_point, now_s)
                sample.offset.set_base(now_s, base)
                visit = self._predicted(visit)._replace(error_um=sample.follower.error_um(now_s))
            if self._images[position].probe:
                visit = self._probe(visit, target)
            sample.visit = visit
        sample.visit = sample.visit._replace(base=base)
        x_um, y_um, z_um = self._bounded(sample.visit).applied
        is_bounded = abs(z_um - sample.visit.applied.z) > 1e-9
        # A limit that the markers' drift has reached has its own warning.
        (self._at_limit.add if is_bounded > target.at_limit else self._at_limit.discard)(position)
        error_um = sample.visit.error_um if sample.follower.is_started else target.error_um
        return _with_offset(target, Shift(x_um, y_um, base.z_um + z_um))._replace(
            error_um=math.nan if is_bounded else error_um, at_limit=is_bounded
        )

    def add_frame(self, planned: PlannedFrame, channel: int, image: Image) -> None:
        """Keep a frame of the visit that is under way, if it shows where the sample is."""
        if self._settings:
            layout, position = self._run.layout, planned.position
            self._stacks = self._stacks or _VisitStacks(layout, position, self._images[position])
            self._stacks.add(planned, channel, image, is_mapped=planned.setup in self._mapped)

    def finish_visit(self) -> None:
        """Start to evaluate the stacks of the visit that has just ended."""
        taken, self._stacks = self._stacks, None
        if taken is None or (visit := self._samples[taken.position].visit) is None:
            return
        is_waiting = any(each.position == visit.position for each, _ in self._pending)
        self.collect(0 if is_waiting else _MAX_PENDING - 1)
        visit, stacks = self._bounded(visit), taken.whole()
        follower = self._samples[visit.position].follower
        reference = follower.references.get(taken.source)
        if self._is_probe_enough(visit, taken.source):
            return
        if follower.can_look(taken.source, stacks):
            job = self._worker.submit(self._look(visit), taken.source, stacks)
            self._pending.append((visit, job))
        elif reference and taken.is_begun(reference.channel):  # the old offset is not a fresh one
            look = Look(visit.time_s, taken.source, reference.channel, note=DEVICE_FAULT)
            self._record(visit, Outcome(look, reference))

    def finish_time_point(self) -> None:
        """Take in all results, and warn of the samples that are not followed."""
        self.collect()
        if self._settings:
            failures = {
                index: max(self._samples[index].follower.failures.values(), default=0)
                for index in self._present()
            }
            names = [position.name for position in self._plan.positions]
            self._warnings.warn(names, self._at_limit, failures)

    def collect(self, most_pending: int = 0) -> None:
        """Wait for the stacks that are being evaluated, and take in their results."""
        while len(self._pending) > most_pending:
            visit, future = self._pending.popleft()
            self._record(visit, future.result())

    def after_pause(self) -> None:
        """Forget a half-taken stack."""
        self.collect()
        self._stacks = None
        for sample in self._samples:
            sample.visit = None

    def apply(self, record: object) -> None:
        """Take in a look at a sample. A position that the user moved has a new plane to keep."""
        self._warnings.apply(record)
        if isinstance(record, SampleFocusRow):
            sample, row = self._samples[record.position], record
            base = Base(BaseKind(row.base), row.base_um, row.markers_um)
            x_um, y_um = np.nan_to_num([row.applied_x_um, row.applied_y_um]).tolist()
            applied = Shift(x_um, y_um, row.applied_offset_um)
            sample.last = _Visit(row.time_point, row.position, row.time_s, base, applied)
            self._start_time_point(row.time_point, row.time_s)
            sample.offset.set_base(row.time_s, base)
            sample.follower.apply(look_in(row, self._axes.place(applied)[1:]))
            if row.note == LEARNT:
                sample.learnt[row.source] = sample.last
        elif isinstance(record, PositionMoved):
            old = self._samples[record.position]
            new = self._samples[record.position] = self._new_sample(record.saved[:2])
            new.grid_origin = old.grid_origin.plus(old.applied._replace(z=0))
            moved = self._axes.place(Shift(*np.subtract(new.saved_xy_um, old.saved_xy_um)))
            shift_px = old.region_shift_px + (old.follower.predict() - moved)[1:]
            if (abs(shift_px) < self._run.layout.frame_shape).all():
                new.region_shift_px = shift_px

    def catch_up(self, run: Run) -> None:
        """Read the references of a run that stopped, and measure the stacks that it had not."""
        for position, sample in enumerate(self._samples):
            for source, visit in sample.learnt.items():
                try:
                    arrays = read_sample_reference(run, position, source)
                    sample.follower.references[source] = SampleReference.from_arrays(arrays)
                except (OSError, BadZipFile, EOFError, ValueError, KeyError) as error:
                    _logger.info("The sample at position %d is learnt again: %r", position, error)
                    if source != PROBE and (outcome := self._stored_look(run, visit, source)):
                        self._remember(position, outcome)
                    else:
                        name = self._positions.name(position)
                        self._run.notifier.warn(NoticeKind.SAMPLE, "forgotten", _FORGOTTEN, name)
        frames, looks = run.frames, run.sample_focus
        time_point = frames["time_point"].max()
        done = looks["position"][(looks["time_point"] == time_point) & (looks["source"] != PROBE)]
        frames = frames[(frames["time_point"] == time_point) & ~frames["position"].isin(done)]
        moved_s = dict(PositionMoved.times_s(run.notices))
        for frame in map(
            FrameRow._make, frames.drop_duplicates("position").itertuples(index=False)
        ):
            images = self._images[frame.position]
            if (images.channels or images.single) and frame.time_s > moved_s.get(
                frame.position, -1
            ):
                visit = self._stored_visit(frame)
                if outcome := self._stored_look(run, visit, STACK if images.channels else FRAME):
                    self._record(visit, outcome)

    def _stored_visit(self, frame: FrameRow) -> _Visit:
        """Return the circumstances of the last time point's visit, from its probe or its frames."""
        visit = self._samples[frame.position].last
        if visit and visit.time_point == frame.time_point:
            return visit
        base = Base.of_markers(frame.state, self._positions.target(frame.position).drift_um)
        if self._microscope.hardware.lock:
            base = base._replace(kind=BaseKind.HARDWARE_LOCK)
        self._start_time_point(frame.time_point, frame.time_s)
        if base.kind != BaseKind.HARDWARE_LOCK:  # whose Z is known only from the frame
            self._samples[frame.position].offset.set_base(frame.time_s, base)
        visit = self._predicted(_Visit(frame.time_point, frame.position, frame.time_s, base))
        return visit._replace(base=base._replace(z_um=frame.correction_z_um - visit.applied.z))

    def _stored_look(self, run: Run, visit: _Visit, source: str) -> Outcome | None:
        """Evaluate the frames that a visit has left on the disk, if they are enough."""
        channel = (self._settings and self._settings.channel) or ""
        stacks = read_stacks(run, visit.position, visit.time_point, source, channel)
        follower = self._samples[visit.position].follower
        if self._is_probe_enough(visit, source) or not follower.can_look(source, stacks):
            return None
        if source in follower.references:
            return self._look(visit)(source, stacks)
        return self._look(visit)(source, stacks, expected=self._axes.place(visit.applied))

    def _is_probe_enough(self, visit: _Visit, source: str) -> bool:
        """Tell whether a probe has measured all that the visit's own frames are needed for."""
        follower = self._samples[visit.position].follower
        in_z, in_xy, _ = follower.was_measured_at(visit.time_s)
        needs_xy = bool(self._settings and self._settings.xy)
        return source in follower.references and (in_z or source == FRAME) and in_xy >= needs_xy

    @property
    def _axes(self) -> StageAxes:
        return StageAxes(self._tracker.stage_map, self._run.layout.frame_shape)

    def _present(self) -> list[int]:
        return [index for index, each in enumerate(self._plan.positions) if each.dropped_at is None]

    def _new_sample(self, saved_xy_um: tuple[float, float]) -> _Sample:
        follower = SampleFollower(self._focus.z_range, self._run.layout.frame_shape)
        return _Sample(SampleOffset(follower), saved_xy_um)

    def _window(self, settings: FollowSample, name: str) -> Window | None:
        """Return a region, which counts the camera's own pixels, in those of the run's frames."""
        if not (region := settings.regions.get(name)):
            return None
        own_columns = self._microscope.light_path.frame_format(ChannelSetup()).shape[1]
        scale = self._run.layout.frame_shape[1] / own_columns
        return region.y * scale, region.x * scale, region.height * scale, region.width * scale

    def _start_time_point(self, time_point: int, time_s: float) -> None:
        """Share the last time point's results among the positions of each carrier and each grid."""
        if time_point <= self._time_point:
            return
        self._time_point = time_point
        carriers, grids = defaultdict(list), defaultdict(list)
        for index in self._present():
            sample, name = self._samples[index], self._plan.positions[index].name
            carrier = self._positions.carrier(index) or self._plan.carriers.get(name)
            carriers[carrier].append(sample.offset)
            if index in self._grids and sample.follower.is_seen[1]:
                offset = self._axes.offset(sample.follower.predict(time_s))
                grids[self._grids[index]].append(offset.plus(sample.grid_origin))
        for carrier, offsets in carriers.items():
            self._shared[carrier].advance(time_s, offsets)
        for grid, tiles in grids.items():
            self._grid_offsets[grid] = Shift(*np.median(tiles, axis=0).tolist())

    def _predicted(self, visit: _Visit, probe: Look | None = None) -> _Visit:
        """Return a visit with the offset at which its sample should be."""
        assert self._settings is not None
        sample = self._samples[visit.position]
        offset = self._axes.offset(sample.offset.predict(visit.time_s, probe))
        origin, grid = Shift(), self._grids.get(visit.position)
        if grid is not None:
            origin, offset = sample.grid_origin, self._grid_offsets[grid]._replace(z=offset.z)
        offset = within_reach(offset, self._settings.max_xy_offset).minus(origin)
        applied = offset if self._settings.xy else sample.applied._replace(z=offset.z)
        return visit._replace(applied=applied)

    def _room_um(self, visit: _Visit) -> tuple[float, float]:
        """Return the offsets that `max_offset`, `max_drift` and `z_limits` allow."""
        max_offset = self._settings.max_offset if self._settings else math.inf
        return visit.base.room_um(self._positions.room_um(visit.position), max_offset)

    def _bounded(self, visit: _Visit) -> _Visit:
        low, high = self._room_um(visit)
        return visit._replace(
            applied=visit.applied._replace(z=min(max(visit.applied.z, low), high))
        )

    def _look(self, visit: _Visit) -> partial[Outcome]:
        """Return the function that evaluates a visit's stacks, which may run on another thread."""
        sample, imaged_at = self._samples[visit.position], self._axes.place(visit.applied)
        follower = sample.follower
        follower.region = window = self._regions.get(visit.position)
        if window:
            top, left = (window[:2] + sample.region_shift_px).tolist()
            follower.region = top, left, *window[2:]
        expected = sample.offset.predict(visit.time_s) if follower.is_started else imaged_at
        return partial(follower.look, visit.time_s, imaged_at=imaged_at, expected=expected)

    def _probe(self, wanted: _Visit, target: Target) -> _Visit:
        """Take a probe, and return the visit with the offset that it found."""
        visit, channel = self._bounded(wanted), self._focus.channel.config
        sample, evaluate = self._samples[visit.position], self._look(visit)
        saved_z = target.place.z - target.correction.z
        site = Marker(
            x=target.place.x + visit.applied.x, y=target.place.y + visit.applied.y, z=saved_z
        )
        imager = MicroscopeImager(self._microscope, site, self._focus)
        is_mapped = ChannelSetup.for_markers(self._focus.channel) in self._mapped

        def look(stack: SampleStack) -> Outcome:
            binning = self._run.layout.frame_shape[1] / stack.planes[0].shape[1]
            return evaluate(PROBE, {channel: stack._replace(binning=binning, is_mapped=is_mapped)})

        origin_um, (low, high) = saved_z + visit.base.z_um, self._room_um(visit)
        bounds_um = origin_um + low, origin_um + high
        probe, note = (
            Probe(imager, sample.follower, origin_um + visit.applied.z, bounds_um),
            NO_ROOM,
        )
        try:
            outcome = probe.measure(look)
        except DeviceFault as fault:
            _logger.warning("A probe failed: %s", fault)
            outcome, note = None, DEVICE_FAULT
        failed = Look(visit.time_s, PROBE, channel, note=note)
        outcome = outcome or Outcome(failed, sample.follower.references.get(PROBE))
        error_um = outcome.look.uncertainty_um
        if not math.isfinite(error_um):  # the stacks may still know it
            error_um = sample.follower.after(outcome.look).error_um(visit.time_s)
        wanted = self._predicted(visit, outcome.look)._replace(error_um=error_um)
        self._record(self._bounded(wanted), outcome)
        return wanted

    def _remember(self, position: int, outcome: Outcome) -> None:
        if self._samples[position].follower.remember(outcome) and outcome.reference:
            arrays = outcome.reference.to_arrays()
            self._writer.add_sample_reference(position, outcome.look.source, arrays)

    def _record(self, visit: _Visit, outcome: Outcome) -> None:
        self._remember(visit.position, outcome)
        look = outcome.look
        shift_row_px, shift_column_px = (
            look.place_px - self._axes.place(visit.applied)[1:]
        ).tolist()
        x_um, y_um, _ = self._axes.offset(np.array([0, *look.place_px]))
        is_mapped = self._tracker.stage_map is not None
        row = SampleFocusRow(
            time_point=visit.time_point,
            position=visit.position,
            position_name=self._positions.name(visit.position),
            time_s=visit.time_s,
            source=look.source,
            channel_name=look.channel,
            measured=math.isfinite(look.offset_um),
            offset_um=float(look.offset_um),
            uncertainty_um=float(look.uncertainty_um),
            applied_offset_um=float(visit.applied.z),
            base=str(visit.base.kind),
            base_um=float(visit.base.z_um),
            markers_um=float(visit.base.markers_um),
            frame_count=look.frame_count,
            note=str(look.note),
            sharpest_um=float(look.sharpest_um),
            offset_x_um=x_um if is_mapped else math.nan,
            offset_y_um=y_um if is_mapped else math.nan,
            applied_x_um=visit.applied.x,
            applied_y_um=visit.applied.y,
            shift_row_px=shift_row_px,
            shift_column_px=shift_column_px,
            xy_uncertainty_px=float(look.xy_uncertainty_px),
        )
        self._run.record(row)


def _with_offset(target: Target, offset: Shift) -> Target:
    """Return a target with X and Y added to its correction, and Z in the place of its own."""
    (x, y, z, _), before = target.place, target.correction
    return target._replace(
        place=target.place._replace(x=x + offset.x, y=y + offset.y, z=z - before.z + offset.z),
        correction=Shift(before.x + offset.x, before.y + offset.y, offset.z),
    )
