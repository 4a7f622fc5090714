"""Takes the microscope and the folder for a run, and gives both back whatever happens."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from pathlib import Path

import wakepy
import yaml
from pymmcore_plus import CMMCorePlus, mda

from napari_ipfs.acquisition.planning.checks import (
    all_setups,
    check_experiment,
    field_of_view_um,
    opening_setups,
    set_opening_state,
)
from napari_ipfs.acquisition.planning.layout import probe_layout
from napari_ipfs.acquisition.planning.refinement import plan_refinement
from napari_ipfs.acquisition.planning.revision import RevisablePlan
from napari_ipfs.acquisition.session import resume
from napari_ipfs.acquisition.session.callbacks import Callbacks
from napari_ipfs.acquisition.session.edit_queue import EditQueue
from napari_ipfs.acquisition.session.notice_log import NoticeLog, NoticeSignal
from napari_ipfs.acquisition.session.pause import RunControl
from napari_ipfs.acquisition.session.property_log import PropertyLog
from napari_ipfs.acquisition.session.resume import MicroscopeRecord
from napari_ipfs.acquisition.session.state import RunState
from napari_ipfs.acquisition.status import Status
from napari_ipfs.acquisition.time_lapse import TimeLapse
from napari_ipfs.cancel import Canceled, CancelToken
from napari_ipfs.clock import Clock, RunClock
from napari_ipfs.core_shutdown import disconnect_at_exit
from napari_ipfs.errors import DeviceError, InputError, IPFSError, StorageError
from napari_ipfs.experiment import Experiment, markers_by_carrier
from napari_ipfs.hardware import Borrow, ChannelSetup, DeviceFault, FrameFormat, Microscope
from napari_ipfs.hardware.core_logging import limit_core_logging
from napari_ipfs.hardware.watchdog import DISK, Abandoned, Supervisor, heartbeat
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import UNLISTED, Layout, Manifest, Outcome, ProgressFile, Run, RunWriter

_DISK_ABANDONED = (
    "The disk has not answered, so the run was stopped without storing its last frames. "
    "Check the disk, start this program again, and resume the run."
)
_SET_ASIDE = (
    "{count} frames were on disk but in no table, as after a power cut. They were moved to "
    '"{subject}".'
)
_ONE_MARKER = (
    "Only one marker is measured on a slide or dish, and not the sample. Bending and movement of "
    "the sample are not included, so the focus error at the sample is unknown."
)


class RunSession:
    """A run from its start, or from a resume, until it stops. Making one only checks it.

    `stop` ends the run from another thread, if a listener holds the run's own. `stored` is the run
    to resume, if this is a resume. Call `open`, and what it returns, through `watchdog`.
    """

    def __init__(
        self,
        core: CMMCorePlus,
        experiment: Experiment,
        folder: Path,
        clock: Clock,
        listeners: NoticeSignal,
        stop: Callable[[], None],
        stored: Run | None = None,
    ) -> None:
        self.experiment = experiment
        self.folder = folder
        self._core = core
        self._writer: RunWriter | None = None
        self.cancel = CancelToken(self._raise_if_stopped)
        self.time_lapse: TimeLapse | None = None
        disconnect_at_exit(core)
        limit_core_logging()  # pymmcore-plus may have been given another log file since
        self._clock = RunClock(clock)
        self.notice_log = NoticeLog(self._clock, listeners)
        self._stored = stored
        self._prepared_from = stored and _history_length(stored)
        self._record = record = MicroscopeRecord.of(stored) if stored else None
        result = check_experiment(
            experiment,
            core,
            None if stored else folder,
            field_um=record.field_um if record else None,
            stack_rest_um=record.stack_rest_um if record else None,
        )
        result.raise_first()
        assert result.plan is not None
        field_um = record.field_um if record else field_of_view_um(experiment, FrameFormat.of(core))
        current = RevisablePlan(experiment, result.plan, field_um, bool(core.getXYStageDevice()))
        for revision in stored.manifest.revisions if stored else ():
            current = current.revised(revision)
        self._warnings = result.warnings
        self._refinement = plan_refinement(experiment, result.plan)  # not of added positions
        focus = experiment.focus
        self.microscope = Microscope(
            core,
            focus.z_limits,
            focus.toward_sample,
            experiment.hardware,
            self._clock,
            cancel=self.cancel,
            notifier=self.notice_log,
        )
        if record:
            self.microscope.stack_rest_um = record.stack_rest_um
        self.editor = EditQueue(current, folder, self.microscope)
        self.control = RunControl(self.microscope, focus.max_delay)
        self._marker_setup = ChannelSetup.for_markers(focus.channel)
        self._property_log = PropertyLog(self.microscope, stored)
        self._is_recording = False
        self._resources = ExitStack()
        self._is_closing = False
        run = Supervisor(
            is_paused=core.mda.is_paused,
            must_stop=self._must_stop,
            write_under_way=lambda: self._writer and self._writer.job_under_way,
            stop=stop,
            warn=partial(self.notice_log.emit_urgently, "warning", NoticeKind.STALL),
        )
        self._borrow = Borrow(self.microscope, clock, run)
        self.watchdog = self._borrow.watchdog
        self.notice_log.is_stalled = lambda: bool(self.watchdog.abandoned_cause)

    @property
    def status(self) -> Status:
        """A snapshot, which is safe to take from any thread."""
        if self.time_lapse:
            return self.time_lapse.scheduler.status
        return Status(time_point_count=len(self.editor.current.plan.times_s))

    def open(self, callbacks: Callbacks, on_stored: Callable[[int, Status], None]) -> TimeLapse:
        """Take over the microscope and open the folder. No stage moves yet."""
        microscope, stored = self.microscope, self._stored
        if stored:  # first of all, because another program may be running it on this microscope
            self._writer = RunWriter.reopen(stored)
            if _history_length(stored) != self._prepared_from:
                raise InputError(
                    f'"{self.folder}" was continued by another program since this resume was '
                    "prepared. Look at the run, and resume it again."
                )
        self._clock.set(resume.elapsed_s(stored, self._clock.utc()) if stored else 0.0)
        started = datetime.fromtimestamp(self._clock.utc(), UTC)
        with microscope.retry.extra_retries():
            record = self._take_over()
            layout = probe_layout(microscope, self.editor.current.plan)
        if stored:
            resume.check_same_frames(stored.layout, layout)
        writer = self._writer = self._writer or self._create_folder(started, layout, record)
        self.notice_log.store_in(writer)
        self._is_recording = True
        self._resources.callback(ProgressFile(self.folder, self._times_left_s).close)
        run = RunState(self.editor, self.control, microscope, self._clock, writer, self.notice_log)
        time_lapse = TimeLapse(
            run, callbacks, on_stored, self._property_log, self._refinement, self._resources
        )
        time_lapse.positions.start_lock_offset = record.lock_offset
        if stored:
            run.replay(stored, self._clock.now())
            time_lapse.sample_focus.catch_up(stored)
        self._announce_start(writer)
        if not self.experiment.followed_markers:  # otherwise this is done at the first marker
            self._learn_camera_noise()
        self.time_lapse = time_lapse
        return time_lapse

    def close(self, outcome: Outcome, error: BaseException | None) -> BaseException | None:
        """Park, give everything back, and return the error that the run ends with, if any."""
        self._is_closing = True
        try:
            try:
                if outcome == "completed" and self.time_lapse and not error:
                    with suppress(Exception):  # nothing may keep the microscope from the user
                        self.watchdog.clean_up(self.time_lapse.scheduler.warn_if_slept)
                        self.watchdog.clean_up(self._property_log.check)
                for problem in self._borrow.give_back(park=True):
                    self.notice_log.warn(NoticeKind.PARKING, "not parked", "{text}", text=problem)
            finally:
                close_folder = partial(self._close_folder, outcome, error)
                error = self.watchdog.clean_up(close_folder, uses_disk=True)
        except Abandoned as stall:
            if stall.cause == DISK:
                error = error or StorageError(_DISK_ABANDONED)
                self.notice_log.emit("error", NoticeKind.ERRORED, str(error))
        finally:
            self.watchdog.close()
        return error

    def _close_folder(self, outcome: Outcome, error: BaseException | None) -> BaseException | None:
        writer = self._writer
        with self._resources:
            if writer:
                self._resources.callback(writer.close)
            if writer is None or not self._is_recording:
                return error
            if self.time_lapse:
                self.time_lapse.sample_focus.finish_visit()
                self.time_lapse.sample_focus.collect()
            writer.wait()
            try:
                writer.raise_if_failed()
                self._require_frames(outcome)
            except IPFSError as late_error:
                error = error or late_error
            self.editor.warn_of_unapplied(writer)
            self._log_summary("errored" if error else outcome, error)
        if error is None:
            writer.raise_if_failed()
        return error

    def _times_left_s(self) -> tuple[float | None, float | None]:
        status = self.status
        return status.next_time_point_in_s, status.end_in_s

    def _must_stop(self) -> bool:
        # The runner's phase at any end is the same as after a cancel.
        by_runner = not self._is_closing and self._is_runner_canceled()
        return by_runner or self.cancel.is_requested

    def _is_runner_canceled(self) -> bool:
        status = self._core.mda.status
        # Between events, only the phase shows a cancel.
        return status.cancel_requested or status.phase == mda.RunState.FINISHING

    def _raise_if_stopped(self) -> None:
        heartbeat()
        if self._writer:
            self._writer.raise_if_failed()
        if self._is_runner_canceled():
            raise Canceled

    def _take_over(self) -> MicroscopeRecord:
        microscope, experiment = self.microscope, self.experiment
        light_path, setups = microscope.light_path, all_setups(experiment, self.editor.current.plan)
        self._borrow.take(setups)
        self._borrow.save_hardware_lock()
        field_um = field_of_view_um(experiment, FrameFormat.of(microscope.core))
        record, log = self._record, self._property_log
        opening = opening_setups(experiment.hardware, experiment.sequence.setup)
        if record:
            log.require_same_optics()
            microscope.lights.found_on |= dict(record.lights_found_on)
            microscope.lights.common = light_path.lit_by(opening)
            log.put_back()
            # What was changed during the run stays changed.
            values = [(*p, log.values.get(p, old)) for p, old in record.settings.values.items()]
            light_path.restore(record.settings.model_copy(update={"properties": values}))
        else:
            set_opening_state(microscope, opening)
            record = MicroscopeRecord(
                settings=light_path.save(setups),
                objectives=microscope.objectives(),
                field_um=field_um,
                stack_rest_um=microscope.stack_rest_um,
                stage_um=microscope.position(),
                lock_offset=self._borrow.lock_offset,
                properties=log.begin([self._marker_setup, *self.editor.current.plan.setups]),
                lights_found_on=list(microscope.lights.found_on.items()),
            )
        light_path.set_baseline(record.settings, self._marker_setup)
        return record

    def _create_folder(
        self, started: datetime, layout: Layout, record: MicroscopeRecord
    ) -> RunWriter:
        text = self.experiment.to_yaml()
        manifest = Manifest(
            written_by=f"napari-ipfs {version('napari-ipfs')}",
            started=started,
            experiment=yaml.safe_load(text),
            layout=layout,
            microscope=record.model_dump(mode="json"),
        )
        return RunWriter.create(self.folder, manifest, text)

    def _announce_start(self, writer: RunWriter) -> None:
        emit, warn = self.notice_log.emit, self.notice_log.warn
        kind = NoticeKind.RESUMED if self._stored else NoticeKind.STARTED
        emit("info", kind, f'Run {kind} in "{self.folder.name}".')
        if count := writer.frames_set_aside:
            warn(NoticeKind.SKIPPED, "unlisted", _SET_ASIDE, UNLISTED, count=count)
        for warning in self._warnings:
            warn(NoticeKind.CHECK, "check", "{text}", text=warning)
        carriers = markers_by_carrier(self.experiment.followed_markers).values()
        if 1 in map(len, carriers) and not self.editor.current.experiment.focus.follow_sample:
            emit("info", NoticeKind.BENDING, _ONE_MARKER)
        if not self._keep_awake():
            emit("info", NoticeKind.SLEEP, "This computer could not be told to stay awake.")

    def _keep_awake(self) -> bool:
        # wakepy must be left on the thread that entered it, and ours is replaced if it stalls.
        thread = self._resources.enter_context(ThreadPoolExecutor(1, "napari-ipfs awake"))
        awake = ExitStack()
        self._resources.callback(lambda: thread.submit(awake.close).result())
        mode = thread.submit(lambda: awake.enter_context(wakepy.keep.running(on_fail="pass")))
        return bool(mode.result().active)

    def _learn_camera_noise(self) -> None:
        try:
            self.microscope.light_path.select(self._marker_setup)
            self.microscope.camera.check_lag()
            self.microscope.camera.learn_noise()
            self.microscope.lamp.check()
        except DeviceFault as fault:
            wording = "{cause} A camera that repeats a frame will not be noticed in this run."
            self.notice_log.warn(NoticeKind.DEVICE, "noise unknown", wording, cause=str(fault))
        self.microscope.camera.light_off_or_warn()

    def _require_frames(self, outcome: Outcome) -> None:
        """Raise if the run ended with failed frames, too soon for a device to count as dead."""
        if outcome != "completed" or not (self.time_lapse and self.time_lapse.acquirer.has_skipped):
            return
        run = Run(self.folder)
        skipped, frames = run.skipped, run.frames
        last = skipped[skipped["time_point"] > frames["time_point"].to_numpy().max(initial=-1)]
        # The rows of one frame's cameras and colours have one time.
        if last["time_s"].nunique() > (0 if frames.empty else 1):
            raise DeviceError(
                f"No frame could be taken from time point {last['time_point'].iloc[0]} on: "
                f"{last['reason'].iloc[-1]} Check that device."
            )

    def _log_summary(self, outcome: Outcome, error: BaseException | None) -> None:
        message = str(replace(Run(self.folder).summary, outcome=outcome))
        if error:
            message = f"{error if isinstance(error, IPFSError) else repr(error)} {message}"
        self.notice_log.emit("error" if error else "info", NoticeKind(outcome), message)


def _history_length(run: Run) -> tuple[int, int]:
    """Return numbers that grow whenever a program continues the run."""
    return len(run.notices), len(run.manifest.revisions)
