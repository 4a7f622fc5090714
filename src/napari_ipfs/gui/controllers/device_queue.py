"""The docks' only access to the devices: a job queue that is closed while a run uses them."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

from qtpy.QtCore import QObject, QSignalBlocker, Signal  # type: ignore[attr-defined]
from useq import MDAEvent

from napari_ipfs.acquisition import Activity, FocusEngine, ManualControl
from napari_ipfs.cancel import Canceled, CancelToken
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import HardwareSettings, Limits
from napari_ipfs.gui.controllers.connection import Connection
from napari_ipfs.gui.controllers.experiment_model import ExperimentModel
from napari_ipfs.gui.controllers.labels import with_labels
from napari_ipfs.gui.controllers.state import StateStore
from napari_ipfs.gui.workers.job_queue import (
    JobQueue,
    error_message,
    log_and_continue,
    log_if_unexpected,
)
from napari_ipfs.hardware import MicroscopeInfo, StagePosition

_logger = logging.getLogger(__name__)

_IN_USE = "An acquisition has the microscope. Pause it or stop it first."

_JobResult = tuple[Callable[[], object], tuple[StagePosition, MicroscopeInfo] | None]
"""The callback to call on the GUI thread, and what was read from the microscope after the job."""


class _JobContext(NamedTuple):
    """A snapshot of the settings, taken on the GUI thread when a job is submitted."""

    connection: Connection
    limits: Limits | None
    hardware: HardwareSettings
    objective: str
    setup_event: MDAEvent | None


class DeviceQueue(QObject):
    """Runs one job at a time on the device thread, each with a cancel token of its own."""

    releasing = Signal()
    """The microscope is about to be released, so the live view must stop."""

    def __init__(self, setup: ExperimentModel, store: StateStore) -> None:
        super().__init__()
        self.keep_light = False
        """The live view is on, so the light path stays as it is between jobs."""
        self.engine: FocusEngine | None = None
        """The run that is under way. Jobs are done only while it is paused."""
        self._setup, self._store = setup, store
        self._jobs = JobQueue("devices")
        self._tokens: list[CancelToken] = []
        """One for each job that the user is waiting for."""
        self._token = CancelToken()  # of the job that the device thread is doing
        self._active: tuple[_JobContext, ManualControl] | None = None  # device thread only
        setup.changed.connect(self._note_connection)
        self._note_connection()

    @property
    def is_idle(self) -> bool:
        """Whether no job is pending, not even one of the live view."""
        return self._jobs.is_idle

    def set_place(self, place: StagePosition | None) -> None:
        """Record where the stage is. None means that this is unknown."""
        self._store.update(place=place)

    def show_message(
        self, message: str, *, is_problem: bool = False, offers_undo: bool = False
    ) -> None:
        """Show a message beside the controls."""
        self._store.update(
            message=message, message_is_problem=is_problem, message_offers_undo=offers_undo
        )

    def show_progress(self, text: str) -> None:
        """Say how far the present job has come."""
        if self._store.state.busy_text:
            self._store.update(busy_text=text)

    def show_error(self, error: BaseException) -> None:
        """Show an error beside the controls."""
        message = with_labels(error_message(error))
        self.show_message(message, is_problem=not isinstance(error, Canceled))

    def submit[T](
        self,
        busy_text: str,
        work: Callable[[ManualControl], T],
        done: Callable[[T], object] = lambda result: None,
        failed: Callable[[Exception], object] | None = None,
    ) -> None:
        """Run a job for the user, and then read the stage, if the devices can be used."""
        fail = failed or self.show_error
        if not self._store.state.can_use_devices:
            return
        if (context := self._context(fail)) is None:
            return

        def job() -> _JobResult:
            self._require_free(context.connection)
            control, readings = self._control(context), None
            try:
                control.stop_live_view()
                self._token.raise_if_canceled()
                with _core_signals_blocked(context.connection):
                    outcome = partial(done, work(control))
            except Exception as error:
                log_if_unexpected(error)
                outcome = partial(fail, error)
            self._token = CancelToken()  # what follows is done even after a cancel
            if not self.keep_light:
                self._release()
            with log_and_continue("The microscope's state could not be read."):
                if self._is_free(context.connection):
                    readings = control.place(), control.info()
            return outcome, readings

        def finish(result: _JobResult) -> None:
            outcome, readings = result
            if readings:
                self._setup.update_microscope_info(readings[1])
                self.set_place(readings[0])
            outcome()

        self._run_task(busy_text, job, finish, fail)

    def _run_task[T](
        self,
        busy_text: str,
        work: Callable[[], T],
        done: Callable[[T], object],
        failed: Callable[[Exception], object],
    ) -> None:
        """Run any work on the device thread, and disable the controls until it ends."""
        token = CancelToken()

        def job() -> T:
            self._token = token
            try:
                return work()
            finally:
                self._token = CancelToken()

        def finish(callback: Callable[[Any], object], result: object) -> None:
            self._tokens.remove(token)
            text = self._store.state.busy_text if self._tokens else ""
            self._store.update(job_count=len(self._tokens), busy_text=text)
            callback(result)

        self._tokens.append(token)
        self._store.update(job_count=len(self._tokens), busy_text=busy_text)
        self.show_message("")
        self._jobs.submit(job, partial(finish, done), partial(finish, failed))

    def release_and_run[T](
        self,
        busy_text: str,
        work: Callable[[], T],
        done: Callable[[T], object],
        failed: Callable[[Exception], object],
    ) -> None:
        """Cancel the current job, restore the user's light path, and then run `work`."""
        self.releasing.emit()
        self.cancel()

        def job() -> T:
            # A broken shutter must not prevent a run from being stopped.
            with log_and_continue("The light path could not be restored."):
                self._release()
            return work()

        self._run_task(busy_text, job, done, failed)

    def submit_live[T](
        self,
        work: Callable[[ManualControl], T],
        done: Callable[[T], object],
        failed: Callable[[Exception], object],
    ) -> None:
        """Run a job of the live view, with the controls enabled. It must not move anything."""
        if self._store.state.is_used_by_run:
            failed(InputError(_IN_USE))
            return
        if (context := self._context(failed)) is None:
            return

        def job() -> T:
            self._require_free(context.connection)
            try:
                with _core_signals_blocked(context.connection):
                    return work(self._control(context))
            finally:
                if not self.keep_light:
                    self._release()

        self._jobs.submit(job, done, failed)

    def read_place(self) -> None:
        """Update `place` in the background, with the controls enabled."""
        if self._setup.connection is not None:
            self.submit_live(
                ManualControl.place,
                self.set_place,
                lambda error: _logger.info("The stage could not be read: %s", error),
            )

    def release(self) -> None:
        """Switch the light off and restore the user's light path."""
        self.keep_light = False
        self._jobs.submit(self._release, lambda _: None, self.show_error)

    def cancel(self) -> None:
        """Cancel each job that the user is waiting for, at its next wait or before it starts."""
        for token in self._tokens:
            token.cancel()

    def close(self) -> None:
        """Stop, and wait until the light is off."""
        self.cancel()
        self.release()
        self._jobs.close()

    def _note_connection(self) -> None:
        self._store.update(is_connected=self._setup.connection is not None)

    def _context(self, failed: Callable[[Exception], object]) -> _JobContext | None:
        setup = self._setup
        assert setup.connection is not None
        assert setup.microscope_info is not None
        try:
            hardware = setup.draft.hardware_settings()
        except InputError as error:
            failed(error)
            return None
        objective, event = setup.microscope_info.objective, setup.draft.sequence.setup
        return _JobContext(setup.connection, setup.limits, hardware, objective, event)

    def _control(self, context: _JobContext) -> ManualControl:
        if self._active is None or self._active[0] != context:
            self._release()
            connection = context.connection
            control = ManualControl(
                connection.core,
                context.limits,
                context.hardware,
                connection.clock,
                objective=context.objective,
                setup_event=context.setup_event,
                cancel=CancelToken(partial(self._raise_if_canceled, connection)),
            )
            self._active = context, control
        return self._active[1]

    def _release(self) -> None:
        active, self._active = self._active, None
        if active and self._is_free(active[0].connection):  # otherwise a run owns the light path
            active[1].release()

    def _raise_if_canceled(self, connection: Connection) -> None:
        self._token.raise_if_canceled()
        self._require_free(connection)

    def _is_free(self, connection: Connection) -> bool:
        """Ask the run itself, since the core's runner can end a pause without the docks."""
        if engine := self.engine:
            return engine.status.activity == Activity.PAUSED
        return not connection.core.mda.is_running()

    def _require_free(self, connection: Connection) -> None:
        if not self._is_free(connection):
            raise InputError(_IN_USE)


@contextmanager
def _core_signals_blocked(connection: Connection) -> Iterator[None]:
    """Hide our snaps from napari-micromanager, which would read the camera while we use it."""
    events = connection.core.events
    with ExitStack() as stack:
        if connection.kind == "shared" and isinstance(events, QObject):
            stack.enter_context(QSignalBlocker(events))
        elif connection.kind == "shared":
            stack.enter_context(events.imageSnapped.blocked())
        yield
