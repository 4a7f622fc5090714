"""Runs an experiment on the core's MDA runner: the engine, and `run` and `resume`."""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Protocol, Self, cast, runtime_checkable

import numpy as np
from numpy.typing import NDArray
from psygnal import Signal
from pymmcore_plus import CMMCorePlus
from pymmcore_plus.core import SequencedEvent
from pymmcore_plus.mda import MDAEngine, RunState
from pymmcore_plus.metadata import FrameMetaV1, SummaryMetaV1, frame_metadata
from useq import CustomAction, MDAEvent, MDASequence

from napari_ipfs.acquisition.planning.plan import Plan, PlannedFrame
from napari_ipfs.acquisition.planning.revision import PlanChange
from napari_ipfs.acquisition.session.callbacks import Callbacks, TimePointCallback
from napari_ipfs.acquisition.session.edit_queue import MovePosition, ReplaceMarker
from napari_ipfs.acquisition.session.frames import FrameBatch
from napari_ipfs.acquisition.session.notice_log import NoticeSignal, tell
from napari_ipfs.acquisition.session.resume import check_coordinates, check_resumable
from napari_ipfs.acquisition.session.run_session import RunSession
from napari_ipfs.acquisition.session.state import Interruption
from napari_ipfs.acquisition.status import Activity, Status
from napari_ipfs.acquisition.time_lapse import TimeLapse
from napari_ipfs.cancel import Canceled, handling_stop_signals
from napari_ipfs.clock import Clock, SystemClock
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Experiment, Marker
from napari_ipfs.hardware import StagePosition
from napari_ipfs.hardware.core_logging import without_cancel_warning
from napari_ipfs.notices import Finding, Notice, NoticeKind
from napari_ipfs.storage import Outcome, Run, edited_experiment, has_begun, open_run

_logger = logging.getLogger(__name__)

_LONGEST_NOTE = 1000


class FocusEngine(MDAEngine):
    """An MDA engine that runs one experiment into one folder, and keeps it in focus.

    Making it checks the experiment and moves nothing. Call `run`, or set it as the core's
    engine and give `core.mda.run` the experiment's sequence. `status`, `pause`, `proceed`,
    `cancel`, `add_note`, `move_position`, `replace_marker` and `change_plan` may be used from any
    thread.

    Parameters
    ----------
    core
        The microscope.
    experiment
        What to image and which markers to follow.
    output
        The run folder, which must not exist or be empty.
    clock
        The source of time. Real time unless given.
    before_time_point, after_time_point
        Called on the run's thread with the index of each time point, with the light off. The
        markers are measured after them. If one raises, the run warns and continues.

    Raises
    ------
    InputError
        If the experiment does not suit the microscope. Nothing has moved.
    StorageError
        If the folder is not empty, or cannot be written.
    """

    notified = Signal(Notice, signal_instance_class=NoticeSignal)
    """Emitted on the run's thread for each warning, each change of state, and the end.

    The notice of a stall comes from another thread, since the run's own may be what is stalled.
    So do the warnings that `Alerts.watching` adds.
    """
    time_point_stored = Signal(int, Status)
    """For the alerts: emitted on the writer's thread when a time point is on disk."""

    def __init__(
        self,
        core: CMMCorePlus,
        experiment: Experiment,
        output: str | PathLike[str],
        *,
        clock: Clock | None = None,
        before_time_point: TimePointCallback | None = None,
        after_time_point: TimePointCallback | None = None,
    ) -> None:
        callbacks = Callbacks(before_time_point, after_time_point)
        self._prepare(core, clock, callbacks, experiment, Path(output).expanduser().absolute())

    @classmethod
    def resuming(
        cls,
        core: CMMCorePlus,
        folder: str | PathLike[str],
        *,
        clock: Clock | None = None,
        trust_coordinates: bool = False,
        change: PlanChange | None = None,
        before_time_point: TimePointCallback | None = None,
        after_time_point: TimePointCallback | None = None,
    ) -> Self:
        """Make an engine that continues a run that stopped.

        Its parameters and its errors are those of `resume`.
        """
        engine, callbacks = cls.__new__(cls), Callbacks(before_time_point, after_time_point)
        prepare, stored = partial(cls._prepare, engine, core, clock, callbacks), open_run(folder)
        edited = edited_experiment(stored.path, stored.experiment)
        if edited and not has_begun(stored):  # nothing binds it to its first plan
            session = prepare(edited, stored.path)
            session.editor.request(change, 0)
            # If no marker is where it was, the user has read the coordinates from the stage again.
            old, new = ({(m.x, m.y, m.z) for m in e.markers} for e in (stored.experiment, edited))
            trust_coordinates = trust_coordinates or bool(new and not old & new)
        else:
            session = prepare(stored.first_experiment, stored.path, stored)
            session.editor.request(change, Interruption(stored).last + 1)
            check_resumable(stored, session.microscope, len(session.editor.draft.plan.times_s))
        if not trust_coordinates:
            check_coordinates(stored, session.microscope)
        return engine

    def _prepare(
        self,
        core: CMMCorePlus,
        clock: Clock | None,
        callbacks: Callbacks,
        experiment: Experiment,
        folder: Path,
        stored: Run | None = None,
    ) -> RunSession:
        _require_idle(core)
        super().__init__(core, use_hardware_sequencing=experiment.hardware.sequencing)
        self._finishing = threading.Lock()
        listeners = cast(NoticeSignal, self.notified)
        self._callbacks = callbacks
        self._session = RunSession(
            core, experiment, folder, clock or SystemClock(), listeners, self._finish, stored
        )
        # One event stands for the whole run. Given the sequence itself, napari-micromanager would
        # keep a second copy of every frame.
        self._whole_run = [MDAEvent(action=CustomAction(name="napari-ipfs"))]
        self._batch: tuple[MDAEvent, FrameBatch] | None = None
        self._error: BaseException | None = None
        self._is_used = self._is_complete = self._is_finished = self._was_interrupted = False
        return self._session

    def run(self) -> Run:
        """Run to the end on this thread, and return the run folder.

        Its errors are those of the function `run`. After `cancel`, it returns normally.
        """
        runner = self.mmcore.mda
        _require_idle(self.mmcore)
        previous = runner.set_engine(self)
        try:
            with handling_stop_signals(self._on_stop_signal), without_cancel_warning():
                runner.run(self._whole_run)
        finally:
            self._finish()
            if previous is not None and not runner.is_running():
                runner.set_engine(previous)
        if self._error is not None:
            raise self._error
        if self._was_interrupted:
            raise KeyboardInterrupt
        return open_run(self._session.folder)

    @property
    def folder(self) -> Path:
        """The run folder."""
        return self._session.folder

    @property
    def status(self) -> Status:
        """A snapshot of the run."""
        status = self._session.status
        if self._is_finished:
            return replace(
                status, activity=Activity.FINISHED, next_time_point_in_s=None, end_in_s=None
            )
        return status

    def pause(self, *, retract: bool = False) -> None:
        """Pause when the present position is done. `status` shows when the run has paused.

        Parameters
        ----------
        retract
            Also move the objective to the Z limit that is farther from the sample, so that the
            slide can be taken off.
        """
        if retract:
            self._session.control.retract.set()
        self._session.control.pause.set()

    def proceed(self) -> None:
        """End a pause. The markers are measured before anything is imaged."""
        self._session.control.retract.clear()
        self._session.control.pause.clear()
        self.mmcore.mda.set_paused(False)

    def cancel(self) -> None:
        """End the run as soon as possible, and park. It can be resumed."""
        self._session.cancel.cancel()
        if self.mmcore.mda.engine is self:
            self.mmcore.mda.set_paused(False)

    def warn(self, kind: NoticeKind, finding: Finding) -> bool:
        """For the alerts: give and store a warning from any thread, unless the run has ended."""
        log = self._session.notice_log
        if is_alive := not log.has_ended:
            log.emit_urgently("warning", kind, str(finding), finding.detail)
        return is_alive

    def add_note(self, text: str) -> None:
        """Store a note, such as "drug added", with the present time. The run need not be paused.

        Parameters
        ----------
        text
            The note.

        Raises
        ------
        InputError
            If it is empty or too long, or the run is not under way.
        """
        if not isinstance(text, str) or not 0 < len(text.strip()) <= _LONGEST_NOTE:
            raise InputError(f"A note is a text of 1 to {_LONGEST_NOTE} characters.")
        log = self._session.notice_log
        if self._session.time_lapse is None or log.has_ended:
            raise InputError("The run is not under way, so the note was not stored.")
        log.emit_urgently("info", NoticeKind.NOTE, text.strip())

    def move_position(
        self, position: int, x: float, y: float, z: float, *, lock_offset: float | None = None
    ) -> None:
        """While paused, give a position the stage coordinates at which it is in focus now.

        Parameters
        ----------
        position
            Its index.
        x, y, z
            The stage coordinates (µm).
        lock_offset
            A new offset for the hardware lock.

        Raises
        ------
        InputError
            If the run is not paused, there is no such position, or it would be outside the
            limits.
        """
        place = StagePosition(float(x), float(y), float(z), lock_offset)
        self._paused().positions.check(position, place)
        self._session.editor.add(MovePosition(position, place))

    def replace_marker(self, index: int, marker: Marker) -> None:
        """While paused, replace a marker with a mark that is in focus now at these coordinates.

        Parameters
        ----------
        index
            The old marker's place in the experiment's list.
        marker
            The new marker. It is learnt when the run continues.

        Raises
        ------
        InputError
            If the run is not paused, there is no such marker, or its Z is outside the limits.
        """
        self._paused()
        experiment, (low, high) = self._session.experiment, self._session.microscope.z_bounds
        if not 0 <= index < len(experiment.followed_markers):
            raise InputError(f"The run follows no marker {index}.")
        if not low <= marker.z <= high:
            raise InputError(f"A marker's Z must be inside z_limits, {low:g} to {high:g} µm.")
        self._session.editor.add(ReplaceMarker(index, marker))

    def change_plan(self, change: PlanChange) -> None:
        """While paused, check a change of the plan. It takes effect when the run continues.

        Parameters
        ----------
        change
            What to change.

        Raises
        ------
        InputError
            If the run is not paused, or the changed plan cannot be used.
        """
        with self._session.editor.lock:
            self._session.editor.request(change, self._paused().scheduler.next_time_point)

    def setup_sequence(self, sequence: MDASequence) -> SummaryMetaV1 | None:
        """Describe the system. The run opens with its first event."""
        if self._is_used:
            raise InputError("A FocusEngine runs once. Make a new one, or resume the run.")
        self._is_used = True
        self.mmcore.mda.events.sequencePauseToggled.connect(self._on_pause_toggled)
        try:
            return self._session.watchdog.run(
                lambda: self.get_summary_metadata(mda_sequence=sequence)
            )
        except Exception:  # it asks every device, and one may fail
            _logger.warning("The devices could not be described to the runner.", exc_info=True)
            return None

    def event_iterator(self, events: Iterable[MDAEvent]) -> Iterator[MDAEvent]:
        """Yield each event when it is due, and measure the markers in the intervals."""
        session = self._session
        with self._capture_stop_reason():
            sequences = session.experiment.sequence, session.editor.current.experiment.sequence
            if events is not self._whole_run and events not in sequences:
                raise InputError(_WRONG_EVENTS)
            on_stored = partial(tell, self.time_point_stored)
            time_lapse = session.watchdog.run(partial(session.open, self._callbacks, on_stored))
            sequence = events if isinstance(events, MDASequence) else None
            for batch in session.watchdog.iterate(time_lapse.batches()):
                self._batch = _describe_batch(batch, session.editor.current.plan, sequence), batch
                yield self._batch[0]
                session.cancel.raise_if_canceled()
            self._is_complete = True
        if not self._is_complete:
            # Unless an event follows a cancel, the runner reports the run as completed.
            yield self._whole_run[0]

    def setup_event(self, event: MDAEvent) -> None:
        """Refuse any event that is not ours. The moves are made, and retried, with each frame."""
        if self._batch is None or event is not self._batch[0]:
            self._error = InputError(_WRONG_EVENTS)
            raise self._error
        # A pause that starts just after an event was yielded is handled by the runner alone.
        if (was_paused := self._session.control.runner_was_paused).is_set():
            was_paused.clear()
            self._session.microscope.invalidate_cache()

    def exec_event(
        self, event: MDAEvent
    ) -> Iterator[tuple[NDArray[Any], MDAEvent, FrameMetaV1] | None]:
        """Take and store the event's frames. None stands for one that was skipped."""
        with self._capture_stop_reason():
            yield from self._session.watchdog.iterate(self._take(event))

    def _take(self, event: MDAEvent) -> Iterator[tuple[NDArray[Any], MDAEvent, FrameMetaV1] | None]:
        time_lapse = self._session.time_lapse
        assert time_lapse is not None
        assert self._batch is not None
        events = event.events if isinstance(event, SequencedEvent) else (event,)
        batch, light_path = self._batch[1], self._session.microscope.light_path
        cameras = light_path.frame_format(batch.frames[0].setup).cameras
        for each, frame in zip(events, time_lapse.acquirer.take(batch), strict=True):
            if frame is None:
                yield None
                continue
            for index, image in enumerate(frame.images):
                metadata = frame_metadata(
                    self.mmcore,
                    cached=True,
                    mda_event=each,
                    runner_time_ms=frame.time_s * 1000,
                    camera_device=cameras[index] if cameras else None,
                )
                metadata["hardware_triggered"] = time_lapse.acquirer.is_sequenced
                yield image, each, metadata

    def teardown_event(self, event: MDAEvent) -> None:
        """Do nothing: each batch cleans up after itself."""

    def teardown_sequence(self, sequence: MDASequence) -> None:
        """Park, restore the user's settings and close the folder."""
        self._finish()

    def _on_pause_toggled(self, is_paused: bool) -> None:
        if is_paused:
            self._session.control.runner_was_paused.set()

    def _finish(self) -> None:
        with self._finishing:  # the watchdog calls this too
            if self._is_finished:
                return
            if self._is_used:
                self.mmcore.mda.events.sequencePauseToggled.disconnect(self._on_pause_toggled)
            try:
                outcome: Outcome = "completed" if self._is_complete else "canceled"
                self._error = self._session.close(outcome, self._error)
            except Exception as error:  # the runner would only log it
                self._error = self._error or error
            finally:
                self._is_finished = True

    def _paused(self) -> TimeLapse:
        time_lapse = self._session.time_lapse
        if time_lapse is None or self.status.activity != Activity.PAUSED:
            raise InputError("Pause the run, and wait until it has paused, to change it.")
        return time_lapse

    @contextmanager
    def _capture_stop_reason(self) -> Iterator[None]:
        """Turn a cancel into the runner's, and keep an error for the run's last notice."""
        try:
            yield
        except (Canceled, KeyboardInterrupt) as stop:
            self._was_interrupted |= isinstance(stop, KeyboardInterrupt)
            self._session.cancel.cancel()
            self.mmcore.mda.cancel()
        except Exception as error:
            self._error = error
            raise

    def _on_stop_signal(self) -> None:
        """Make Ctrl-C a cancel. An exception in the middle of a step would block the runner."""
        is_repeated, self._was_interrupted = self._was_interrupted, True
        self._session.cancel.cancel()
        if is_repeated and self._callbacks.is_running:
            raise KeyboardInterrupt  # it ends the user's function, and no step of ours
        if self._is_finished and self._session.watchdog.abandoned_cause:
            raise KeyboardInterrupt  # only a listener that does not return is left


@runtime_checkable
class RunWatcher(Protocol):
    """What `run` needs of `Alerts`, which belongs to a higher layer."""

    def watching(self, engine: FocusEngine) -> AbstractContextManager[None]:
        """Watch an engine that runs inside the block."""


# These are not methods, because they are no part of the public interface.
def pending_plan(engine: FocusEngine) -> Plan:
    """Return an engine's plan with the changes that wait for the end of the pause."""
    return engine._session.editor.draft.plan  # noqa: SLF001


def current_places(engine: FocusEngine) -> list[StagePosition]:
    """Return where each position of `pending_plan` is. It reads the tables, which takes time."""
    session, run = engine._session, open_run(engine.folder)  # noqa: SLF001
    assert session.time_lapse is not None
    layouts = run.layout.positions
    targets = [session.time_lapse.positions.target(index) for index in range(len(layouts))]
    places = [target.place for target in targets]
    # The latest frame also has what a hardware lock or the sample added, unless it was moved since.
    for last in run.frames.drop_duplicates("position", keep="last").to_dict("records"):
        layout, (place, correction, *_) = layouts[last["position"]], targets[last["position"]]
        z = last["z_um"] - layout.planes_um[last["plane"]]
        z -= layout.channels[last["channel"]].z_offset_um
        imaged = StagePosition(last["x_um"], last["y_um"], z)
        applied = [last[f"correction_{axis}_um"] for axis in "xyz"]
        if np.allclose(
            np.subtract(imaged[:3], applied), np.subtract(place[:3], correction), 0, 1e-3
        ):
            places[last["position"]] = imaged
    waiting = pending_plan(engine).positions[len(places) :]
    places += [StagePosition(each.x_um, each.y_um, each.z_um) for each in waiting]
    moves = dict(edit for edit in session.editor.pending if isinstance(edit, MovePosition))
    return [moves.get(index, place) for index, place in enumerate(places)]


def marker_place(engine: FocusEngine, index: int) -> StagePosition:
    """Return where a marker was last measured, or where its waiting replacement is."""
    session = engine._session  # noqa: SLF001
    assert session.time_lapse is not None
    tracked = session.time_lapse.tracker.markers[index]
    marker, drift = tracked.marker, tracked.drift.minus(tracked.prior_drift)
    for edit in session.editor.pending:
        if isinstance(edit, ReplaceMarker) and edit.old == index:
            return StagePosition(edit.marker.x, edit.marker.y, edit.marker.z)
    return StagePosition(marker.x + drift.x, marker.y + drift.y, marker.z + drift.z)


def run(
    experiment: Experiment,
    *,
    core: CMMCorePlus,
    output: str | PathLike[str],
    clock: Clock | None = None,
    on_notice: Callable[[Notice], object] | None = None,
    alerts: RunWatcher | None = None,
    before_time_point: TimePointCallback | None = None,
    after_time_point: TimePointCallback | None = None,
) -> Run:
    """Run an experiment to its end, and return its folder.

    Parameters
    ----------
    experiment
        What to image and which markers to follow.
    core
        The microscope.
    output
        The run folder, which must not exist or be empty.
    clock
        The source of time. Real time unless given.
    on_notice
        Called on the run's thread with each warning, each change of state, and the end.
    alerts
        An `Alerts`, which sends them to a user who is away. Even with no URL, it warns of each
        position that leaves focus.
    before_time_point, after_time_point
        Called on the run's thread with the index of each time point, with the light off. The
        markers are measured after them. If one raises, the run warns and continues.

    Raises
    ------
    InputError
        If the experiment does not suit the microscope. Nothing has moved.
    MarkerError
        If a marker cannot be learnt at the start.
    DeviceError
        If a device keeps failing.
    StorageError
        If the folder cannot be written.
    KeyboardInterrupt
        After Ctrl-C, once the microscope is parked. The run can be resumed.

    Examples
    --------
    >>> from napari_ipfs import run
    >>> from napari_ipfs.simulation import VirtualMicroscope
    >>> scope = VirtualMicroscope()
    >>> experiment = scope.experiment(time_points=2, positions=1)
    >>> result = run(experiment, core=scope.core, output="example", clock=scope.clock)
    >>> result.summary.frames_taken
    2
    """
    engine = FocusEngine(
        core,
        experiment,
        output,
        clock=clock,
        before_time_point=before_time_point,
        after_time_point=after_time_point,
    )
    return _run(engine, on_notice, alerts)


def resume(
    folder: str | PathLike[str],
    *,
    core: CMMCorePlus,
    clock: Clock | None = None,
    on_notice: Callable[[Notice], object] | None = None,
    trust_coordinates: bool = False,
    change: PlanChange | None = None,
    alerts: RunWatcher | None = None,
    before_time_point: TimePointCallback | None = None,
    after_time_point: TimePointCallback | None = None,
) -> Run:
    """Continue a run that stopped, and return its folder.

    The markers are found from their stored references. Any edit of the folder's experiment.yaml
    is applied to the plan.

    Parameters
    ----------
    folder
        The run folder.
    trust_coordinates
        Continue even if the stage looks re-zeroed. Check its coordinates first.
    change
        A change to the plan. With more time points, even a finished run continues.
    core, clock, on_notice, alerts, before_time_point, after_time_point
        As for `run`.

    Raises
    ------
    CoordinatesError
        If the stage looks re-zeroed. Nothing has moved.
    InputError
        If the run is complete, the microscope differs, or a change cannot be made.
    DeviceError
        If a device keeps failing.
    StorageError
        If the folder is not a run, is in use, or cannot be written.
    """
    engine = FocusEngine.resuming(
        core,
        folder,
        clock=clock,
        trust_coordinates=trust_coordinates,
        change=change,
        before_time_point=before_time_point,
        after_time_point=after_time_point,
    )
    return _run(engine, on_notice, alerts)


def _run(
    engine: FocusEngine, on_notice: Callable[[Notice], object] | None, alerts: RunWatcher | None
) -> Run:
    if not isinstance(alerts, RunWatcher | None):
        raise InputError("alerts must be an Alerts object. Pass Alerts(URL), and not the URL.")
    if on_notice is not None:
        engine.notified.connect(on_notice)
    with nullcontext() if alerts is None else alerts.watching(engine):
        return engine.run()


def _describe_batch(batch: FrameBatch, plan: Plan, sequence: MDASequence | None) -> MDAEvent:
    """Return the useq event of a batch, for listeners. It is due, so it has no start time."""
    visit, place = batch.visit, batch.visit.target.place

    def describe(frame: PlannedFrame) -> MDAEvent:
        preset = frame.setup.preset
        event = MDAEvent.model_validate(
            {
                "index": {"t": visit.time_point, **frame.useq_index},
                "channel": {"group": preset[0], "config": preset[1]} if preset else None,
                "exposure": frame.setup.exposure_ms,
                "pos_name": plan.positions[frame.position].name,
                "x_pos": place.x,
                "y_pos": place.y,
                "z_pos": place.z + frame.offset_um,
            }
        )
        return event if sequence is None else event.model_copy(update={"sequence": sequence})

    events = tuple(map(describe, batch.frames))
    if len(events) == 1:
        return events[0]
    heights = tuple(place.z + frame.offset_um for frame in batch.frames)
    return SequencedEvent(events=events, z_sequence=heights, channel=events[0].channel)


_WRONG_EVENTS = (
    "A FocusEngine runs only its own experiment. Give the runner experiment.sequence itself, or "
    "call the engine's run()."
)


def _require_idle(core: CMMCorePlus) -> None:
    if core.mda.status.phase != RunState.IDLE:
        raise InputError("The microscope is running another acquisition. Stop that one first.")
