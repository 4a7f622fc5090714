"""The loop of a run: measure the markers, correct the positions, and image them."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from napari_ipfs.acquisition.planning.plan import Visit
from napari_ipfs.acquisition.planning.refinement import Refinement
from napari_ipfs.acquisition.session.callbacks import AFTER, BEFORE, Callbacks
from napari_ipfs.acquisition.session.edit_queue import MovePosition, ReplaceMarker
from napari_ipfs.acquisition.session.frames import FrameAcquirer, FrameBatch, VisitState
from napari_ipfs.acquisition.session.hardware_lock_policy import HardwareLockPolicy
from napari_ipfs.acquisition.session.image_checks import ImageChecks
from napari_ipfs.acquisition.session.marker_log import MarkerLog
from napari_ipfs.acquisition.session.positions import CorrectedPositions, drift_to_correct
from napari_ipfs.acquisition.session.property_log import PropertyLog
from napari_ipfs.acquisition.session.sample_focus import SampleFocus
from napari_ipfs.acquisition.session.schedule import Scheduler
from napari_ipfs.acquisition.session.state import Interruption, RunState
from napari_ipfs.acquisition.session.xy_drift import XYDriftCheck
from napari_ipfs.acquisition.session.z_refiner import ZRefiner
from napari_ipfs.acquisition.status import Activity, Status
from napari_ipfs.errors import MarkerError
from napari_ipfs.experiment import Marker
from napari_ipfs.hardware import DeviceFault, StagePosition
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import TimePointRow, format_duration

_logger = logging.getLogger(__name__)

_LATE_S = 5.0
_DROPPED = "The position was dropped before this frame was taken."


class TimeLapse:
    """The loop, and the parts that it drives. Their threads end when `resources` is closed."""

    def __init__(
        self,
        run: RunState,
        callbacks: Callbacks,
        on_stored: Callable[[int, Status], None],
        properties: PropertyLog,
        refinement: Refinement | None,
        resources: ExitStack,
    ) -> None:
        self._run, self._control, self._writer = run, run.control, run.writer
        self._callbacks, self._on_stored = callbacks, on_stored
        self._marker_log = MarkerLog(run)
        self.tracker = tracker = self._marker_log.tracker
        self.positions = positions = CorrectedPositions(run, tracker)
        self.scheduler = scheduler = Scheduler(run, tracker, positions, properties)
        worker = resources.enter_context(ThreadPoolExecutor(1, "napari-ipfs sample"))
        self.sample_focus = SampleFocus(run, tracker, positions, worker)
        run.control.begin(self._apply_edits)
        checker = resources.enter_context(ThreadPoolExecutor(1, "napari-ipfs images"))
        self._image_checks = ImageChecks(run, checker)
        hardware_lock = HardwareLockPolicy(run, positions)
        self.acquirer = FrameAcquirer(run, hardware_lock, self.sample_focus, self._image_checks)
        self._xy_drift = XYDriftCheck(run, tracker, positions)
        self._z_refiner = ZRefiner(run, refinement, positions, scheduler) if refinement else None
        run.parts += self._marker_log, positions, hardware_lock, self.sample_focus, scheduler.jumps
        run.parts += scheduler, self._xy_drift, self._image_checks, properties, self
        run.parts += [self._z_refiner] if self._z_refiner else []
        self._imaged_positions: frozenset[int] | None = None
        """On a resume, the positions that the interrupted time point has imaged already."""
        self._approached: VisitState | None = None
        self._called_before = -1

    def apply(self, record: object) -> None:
        """Note where a run was interrupted."""
        if isinstance(record, Interruption):
            self._imaged_positions = frozenset(record.begun)
            self._run.notifier.time_point = record.last + record.is_finished

    def batches(self) -> Iterator[FrameBatch]:
        """Yield each batch of frames when it is time to take it."""
        learn = partial(self.scheduler.learn_markers, is_resumed=self._imaged_positions is not None)
        self._control.retry_after_pause(learn)
        self._revise_plan()
        if self._z_refiner and not self.scheduler.next_time_point:
            self._z_refiner.run()
        self._control.retry_after_pause(self._map_stage)
        while (time_point := self.scheduler.time_points_done) < len(self._run.plan.times_s):
            self._run.notifier.time_point = time_point
            if not self._measure(time_point):
                break
            for visit in self._remaining_visits(time_point):
                corrected = self._correct(time_point, visit)
                yield from self._image(corrected, visit)
            self._finish(time_point)
            self._call_after(time_point)

    def _map_stage(self) -> None:
        """Measure the camera against the stage once, if the run corrects drift or has tiles."""
        plan, tracker = self._run.plan, self.tracker
        has_tiles = any(frame.useq_index.get("g") for frame in plan.frames)
        is_needed = tracker.markers or self._run.focus.follow_sample or has_tiles
        if tracker.stage_map or not plan.frames or not is_needed:
            return
        targets = [self.positions.target(visit.position).place for visit in plan.visits(None)]
        tracker.map_stage(plan.setups[0], [Marker(x=x, y=y, z=z) for x, y, z, _ in targets])
        if tracker.stage_map:
            self._writer.add_stage_map(tracker.stage_map)

    def _measure(self, time_point: int) -> bool:
        """Measure the markers until a time point starts. Return False if the user took it out."""

        def measure_and_wait() -> TimePointRow | None:
            if time_point >= len(self._run.plan.times_s):
                return None
            self._call_before(time_point)
            self.scheduler.measure_until_due(time_point)
            self._approach_first(time_point, self._run.plan.visits(time_point))
            return self.scheduler.wait_until_due(time_point)

        if time_point >= self.scheduler.next_time_point:  # a resume may continue one that started
            if (start := self._control.retry_after_pause(measure_and_wait)) is None:
                return False
            self._imaged_positions = None
            self._record_start(start)
        return True

    def _correct(self, time_point: int, visit: Visit) -> VisitState:
        """Add the drift to a position. A hardware lock and its sample refine that on arrival."""
        approached, self._approached = self._approached, None
        if approached:
            return approached
        if visit.between_stacks:
            self._control.retry_after_pause(self.scheduler.measure_between_positions)
        return self._visit_state(time_point, visit)

    def _image(self, state: VisitState, visit: Visit) -> Iterator[FrameBatch]:
        """Yield the frames of one position, which the engine then takes."""
        for batch in self.acquirer.batches(state, visit.frames):
            if self._control.wait_if_runner_paused():
                state = self._visit_state(state.time_point, visit)
            if self._run.plan.positions[visit.position].dropped_at is not None:
                self.acquirer.skip(state.time_point, batch.frames, _DROPPED)
                continue
            state.lateness_s = self.scheduler.lateness_s
            self._control.activity = Activity.IMAGING
            yield replace(batch, visit=state)
        self.sample_focus.finish_visit()

    def _call_before(self, time_point: int) -> None:
        # A pause must not repeat it.
        if BEFORE in self._callbacks.functions and self._called_before < time_point:
            self.scheduler.measure_until_callback(time_point)
            self._called_before = time_point
            self._call(BEFORE, time_point)
            self.scheduler.callback_s = self._callbacks.allowance_s(BEFORE)

    def _call_after(self, time_point: int) -> None:
        self._writer.when_written(partial(self._on_stored, time_point, self.scheduler.status))
        if AFTER in self._callbacks.functions:
            self._run.microscope.camera.light_off_or_warn()
            self._writer.wait()  # the function may read the frames
            self._call(AFTER, time_point)

    def _call(self, name: str, time_point: int) -> None:
        self._control.activity = Activity.WAITING
        self._callbacks.call(name, time_point, self._run.microscope)
        self.scheduler.was_disturbed = True
        self._control.pause_if_objective_changed()

    def _remaining_visits(self, time_point: int) -> list[Visit]:
        imaged = self._imaged_positions or frozenset()
        return [
            visit for visit in self._run.plan.visits(time_point) if visit.position not in imaged
        ]

    def _apply_edits(self, search_timeout_s: float) -> None:
        """End a pause. Measure first, so that the edits are corrected only for later drift."""
        editor = self._run.editor
        self.tracker.learn()
        if any(isinstance(edit, ReplaceMarker) for edit in editor.pending):
            search_timeout_s = self._run.focus.max_delay
        self.scheduler.measure_now(search_timeout_s)
        self.sample_focus.after_pause()
        for edit in [each for each in editor.pending if isinstance(each, tuple)]:
            if isinstance(edit, MovePosition):
                self.positions.move(*edit)
            else:
                self._replace_marker(edit)
            editor.pending.remove(edit)
        self._revise_plan()
        following = self._run.focus.follow_sample
        if following and following.xy and self.scheduler.next_time_point:
            self._map_stage()
        self.scheduler.reschedule_if_overdue()

    def _replace_marker(self, edit: ReplaceMarker) -> None:
        try:
            self.tracker.replace_marker(*edit)
        except (MarkerError, DeviceFault) as error:
            self._run.notifier.warn(
                NoticeKind.MARKER,
                "not replaced",
                "{cause} The old marker is kept.",
                cause=str(error),
            )

    def _revise_plan(self) -> None:
        """Apply the changes of the plan. The markers were just measured, so the drift is known."""
        run, first_new = self._run, len(self._run.plan.positions)
        if self._writer.is_experiment_file_touched():
            run.editor.request_edited_file(self.scheduler.next_time_point)
        drift_at = partial(drift_to_correct, self.tracker, run.focus)
        if not (revisions := run.editor.revise(self._writer, lambda *at: drift_at(*at)[0])):
            return
        self.positions.add_new()
        self.acquirer.index_plan()
        self._image_checks.add_new()
        self.tracker.set_following(run.focus.follow_sample)
        self.sample_focus.index_plan()
        self.scheduler.set_times(run.plan.times_s)
        for index, new in enumerate((a for each in revisions for a in each.added), first_new):
            if new.drift_um is None and self.positions.is_held(index):  # it is in focus now
                self.positions.move(index, StagePosition(*new.given_um))

    def _visit_state(self, time_point: int, visit: Visit) -> VisitState:
        target = self.positions.target(visit.position)
        return VisitState(time_point, visit.position, target, self.positions.state(visit.position))

    def _approach_first(self, time_point: int, visits: list[Visit]) -> None:
        """Move to the first position early, so that its first frame is on time."""
        self._approached = None
        if visits:
            self._approached = self._visit_state(time_point, visits[0])
            try:
                with self.scheduler.timing_approach():
                    self.acquirer.approach(self._approached, visits[0].frames[0])
            except DeviceFault as fault:
                _logger.info("%s It is tried again with the frame.", fault)

    def _record_start(self, start: TimePointRow) -> None:
        time_point, lateness_s = start.time_point, start.lateness_s
        frame_count = sum(len(visit.frames) for visit in self._run.plan.visits(time_point))
        self._writer.require_space(frame_count * self.acquirer.frame_bytes)
        self._run.record(start)
        self._run.notifier.warn_once(
            lateness_s > _LATE_S and self._run.plan.times_s[-1] > 0,
            NoticeKind.LATE,
            None,
            f"Time point {time_point} began {format_duration(lateness_s)} late. No time point is "
            "dropped, and the tables hold the true times.",
        )
        self._marker_log.store_images(time_point)

    def _finish(self, time_point: int) -> None:
        self.scheduler.time_points_done = time_point + 1
        self.positions.warn()
        is_last = time_point + 1 == len(self._run.plan.times_s)
        if is_last:
            self._control.activity = Activity.MEASURING
            self.scheduler.jumps.check_last_frames(self._run.clock.now())
        self._image_checks.finish_time_point(is_last=is_last)
        self.sample_focus.finish_time_point()
        self._xy_drift.warn()
        self._writer.sync()
