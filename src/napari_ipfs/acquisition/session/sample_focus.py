"""Adds each position's sample offset to its correction, and measures that offset."""

import logging
import math
from collections import defaultdict, deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from functools import partial
from statistics import median

from napari_ipfs.acquisition.planning.plan import Plan, PlannedFrame
from napari_ipfs.acquisition.planning.sample_plan import SampleImages, plan_sample_images
from napari_ipfs.acquisition.session.positions import CorrectedPositions, Target
from napari_ipfs.acquisition.session.sample_log import (
    AT_LIMIT,
    DEVICE_FAULT,
    NO_ROOM,
    Attempt,
    SampleLog,
    SourceKind,
    stored_looks,
    stored_source,
)
from napari_ipfs.acquisition.session.sample_stacks import VisitStacks
from napari_ipfs.experiment import FocusSettings, Marker
from napari_ipfs.focus import Image
from napari_ipfs.hardware import DeviceFault, Microscope
from napari_ipfs.storage import PositionMoved, Run
from napari_ipfs.tracking import (
    Base,
    BaseKind,
    Carrier,
    FocusState,
    MicroscopeImager,
    Probe,
    SampleOffset,
    SampleResult,
    SampleSource,
)

_logger = logging.getLogger(__name__)

_MAX_PENDING = 3  # visits whose frames wait in memory


@dataclass
class _Sample:
    """The state of one position."""

    offset: SampleOffset
    sources: defaultdict[SourceKind, SampleSource] = field(
        default_factory=lambda: defaultdict(SampleSource)
    )
    attempt: Attempt | None = None
    """Its latest visit, which gives the offset for the rest of that time point."""
    error_um: float = math.nan
    is_at_limit: bool = False
    """A limit kept its latest offset from being applied in full."""
    problems: list[str] = field(default_factory=list)
    """The outcome of each look in this time point, which is empty if it worked."""


class SampleFocus:
    """Follows the samples of a run. Their stacks are evaluated on the `worker`'s thread.

    Results are taken in at fixed moments, so the computer's speed changes none of them.
    """

    def __init__(
        self,
        plan: Plan,
        focus: FocusSettings,
        microscope: Microscope,
        positions: CorrectedPositions,
        log: SampleLog,
        worker: Executor,
    ) -> None:
        assert focus.follow_sample is not None
        self._plan = plan
        self._focus = focus
        self._max_offset_um = focus.follow_sample.max_offset
        self._images: list[SampleImages] = plan_sample_images(plan, focus.follow_sample)
        self._microscope = microscope
        self._positions = positions
        self._log = log
        self._worker = worker
        self._samples: defaultdict[int, _Sample] = defaultdict(
            lambda: _Sample(SampleOffset(focus.z_range))
        )
        self._stacks: VisitStacks | None = None
        self._pending: deque[tuple[Attempt, Future[SampleResult]]] = deque()
        self._shared_drift_um: dict[Carrier | None, float | None] = {}
        """How far each carrier's measurable samples have moved since its markers were lost."""

    def set_plan(self, plan: Plan) -> None:
        """Follow a revised plan. A new position's sample is learnt at its first visit."""
        assert self._focus.follow_sample is not None
        self._plan, self._images = plan, plan_sample_images(plan, self._focus.follow_sample)
        for index, position in enumerate(plan.positions):
            if position.dropped_at is not None:
                self._samples.pop(index, None)

    def correct(self, time_point: int, position: int, target: Target, state: str) -> Target:
        """Return a target with the sample's offset added. This takes a probe if one is planned."""
        sample = self._samples[position]
        if target.by_hardware_lock:
            base = Base(BaseKind.HARDWARE_LOCK, target.correction.z, target.drift_um)
        else:
            is_held = state in (FocusState.SEARCHING, FocusState.HOLDING)
            base = Base(BaseKind.HELD if is_held else BaseKind.MARKERS, *[target.drift_um] * 2)
        if sample.attempt is None or sample.attempt.time_point != time_point:
            now_s = self._microscope.clock.now()
            sample.offset.set_base(now_s, base)
            shared_um = self._shared_drift_um.get(self._positions.carrier(position))
            offset_um, sample.error_um = sample.offset.predict(now_s, shared_um)
            attempt = Attempt(time_point, position, now_s, "probe", base, offset_um)
            if self._images[position].probe:
                attempt = self._probe(sample, attempt, target)
            sample.attempt = attempt
        wanted_um = sample.attempt.applied_um
        applied_um = self._bounded(position, base, wanted_um)
        sample.attempt = sample.attempt._replace(base=base)
        is_bounded = abs(applied_um - wanted_um) > 1e-9
        sample.is_at_limit = is_bounded and not target.at_limit  # which has its own warning
        dz = base.z_um + applied_um
        error_um = sample.error_um if sample.offset.was_ever_measured else target.error_um
        return target._replace(
            place=target.place._replace(z=target.place.z - target.correction.z + dz),
            correction=target.correction._replace(z=dz),
            error_um=math.nan if is_bounded else error_um,
            at_limit=is_bounded,
        )

    def add_frame(self, planned: PlannedFrame, image: Image) -> None:
        """Keep a frame of the visit that is under way, if its stack shows the focus."""
        if self._stacks is None:
            channels = self._images[planned.position].channels
            self._stacks = VisitStacks(self._plan, planned.position, channels, self._microscope)
        self._stacks.add(planned, image)

    def finish_visit(self) -> None:
        """Start to evaluate the stacks of the visit that has just ended."""
        taken, self._stacks = self._stacks, None
        if taken is None:
            return
        position, sample = taken.position, self._samples[taken.position]
        assert sample.attempt is not None
        applied_um = self._bounded(position, sample.attempt.base, sample.attempt.applied_um)
        attempt = sample.attempt._replace(kind="stack", applied_um=applied_um)
        stacks = taken.whole(applied_um)
        if any(pending.position == position for pending, _ in self._pending):
            self.collect()
        source = sample.sources["stack"]
        if source.reference is None:
            if stacks and source.should_learn():
                self._submit(attempt, partial(source.learn, stacks, applied_um))
        elif "" in sample.problems:
            return  # a probe has measured it
        elif source.channel in stacks:
            self._submit(attempt, partial(source.measure, stacks[source.channel], applied_um))
        elif taken.is_begun(source.channel):  # or the old offset would count as a fresh one
            self._record(attempt, SampleResult(source.channel, 0), DEVICE_FAULT)

    def finish_time_point(self) -> None:
        """Take in all results, and warn of the samples that are not followed."""
        self.collect()
        offsets: defaultdict[Carrier | None, list[SampleOffset]] = defaultdict(list)
        for position, sample in self._samples.items():
            if sample.problems:
                problem = "" if "" in sample.problems else sample.problems[0]
                self._log.note(position, AT_LIMIT if sample.is_at_limit else problem)
                sample.problems.clear()
            offsets[self._positions.carrier(position)].append(sample.offset)
        for carrier, own in offsets.items():
            drifts_um = [um for offset in own if (um := offset.drift_since_loss_um) is not None]
            if drifts_um or not any(offset.is_held for offset in own):
                self._shared_drift_um[carrier] = median(drifts_um) if drifts_um else None
        self._log.warn()

    def collect(self, most_pending: int = 0) -> None:
        """Wait for the stacks that are being evaluated, and take in their results."""
        while len(self._pending) > most_pending:
            attempt, future = self._pending.popleft()
            result = future.result()
            self._record(attempt, result, result.problem or "")

    def after_pause(self) -> None:
        """Forget a half-taken stack."""
        self.collect()
        self._stacks = None
        for sample in self._samples.values():
            sample.attempt = None

    def apply(self, record: object) -> None:
        """A position that was refocused has a new plane to keep."""
        if isinstance(record, PositionMoved):
            self._samples.pop(record.position, None)

    def catch_up(self, run: Run) -> None:
        """Continue from the offsets and the references of a run that stopped."""
        learnt: set[tuple[int, SourceKind]] = set()
        for row, is_learnt in stored_looks(run):
            offset = self._samples[row.position].offset
            offset.set_base(row.time_s, Base(BaseKind(row.base), row.base_um, row.markers_um))
            if is_learnt:
                offset.start(row.time_s)
            else:
                offset.update(row.time_s, row.offset_um, row.uncertainty_um)
            kind: SourceKind = "probe" if row.source == "probe" else "stack"
            if row.measured:
                learnt.add((row.position, kind))
            else:
                self._samples[row.position].sources[kind].failures += 1
        for position, kind in learnt:
            self._samples[position].sources[kind] = stored_source(run, position, kind)
        self.set_plan(self._plan)  # which forgets the positions that were dropped

    def _bounded(self, position: int, base: Base, offset_um: float) -> float:
        """Return an offset within `max_offset`, `max_drift` and `z_limits`."""
        low, high = self._positions.room_um(position)
        offset_um = min(max(offset_um, -self._max_offset_um), self._max_offset_um)
        return min(max(offset_um, low - base.z_um), high - base.z_um)

    def _probe(self, sample: _Sample, attempt: Attempt, target: Target) -> Attempt:
        """Take a probe, and return the attempt with the offset that it found."""
        source, channel = sample.sources["probe"], self._focus.channel.config
        saved_z = target.place.z - target.correction.z
        site = Marker(x=target.place.x, y=target.place.y, z=saved_z)
        imager = MicroscopeImager(self._microscope, site, self._focus)
        probe = Probe(imager, self._focus, saved_z + attempt.base.z_um)
        expected_um = self._bounded(attempt.position, attempt.base, attempt.applied_um)
        result, note = None, NO_ROOM
        try:
            if source.reference is not None:
                result = probe.measure(source, expected_um)
            elif not source.should_learn():
                return attempt
            elif stack := probe.learning_stack(expected_um):
                learn = partial(source.learn, {channel: stack}, expected_um)
                self._submit(attempt._replace(applied_um=expected_um), learn)
                return attempt
        except DeviceFault as fault:
            _logger.warning("A probe failed: %s", fault)
            note = DEVICE_FAULT
        if result and result.problem is None:
            attempt = attempt._replace(applied_um=result.offset_um)
            sample.error_um = result.uncertainty_um
        applied_um = self._bounded(attempt.position, attempt.base, attempt.applied_um)
        self._record(
            attempt._replace(applied_um=applied_um),
            result or SampleResult(channel, 0),
            (result.problem or "") if result else note,
        )
        return attempt

    def _submit(self, attempt: Attempt, job: Callable[[], SampleResult]) -> None:
        self.collect(_MAX_PENDING - 1)
        self._pending.append((attempt, self._worker.submit(job)))

    def _record(self, attempt: Attempt, result: SampleResult, problem: str) -> None:
        sample = self._samples[attempt.position]
        sample.problems.append(problem)
        if result.is_learnt:
            sample.offset.start(attempt.time_s)
        else:
            sample.offset.update(attempt.time_s, result.offset_um, result.uncertainty_um)
        self._log.add(attempt, result, sample.sources[attempt.kind], problem)
