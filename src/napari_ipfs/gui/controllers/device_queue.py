"""The docks' only access to the devices: a job queue that is closed while a run uses them."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple

from qtpy.QtCore import QObject, QSignalBlocker, Signal  # type: ignore[attr-defined]
from useq import MDAEvent

from napari_ipfs.acquisition import Activity, FocusEngine, ManualControl
from napari_ipfs.cancel import Canceled, CancelToken
from napari_ipfs.errors import DeviceError, InputError
from napari_ipfs.experiment import HardwareSettings, Limits
from napari_ipfs.gui.controllers.connection import Connection
from napari_ipfs.gui.controllers.experiment_model import ExperimentModel
from napari_ipfs.gui.controllers.labels import with_labels
from napari_ipfs.gui.controllers.state import StateStore
from napari_ipfs.gui.workers.job_queue import (
    Abandoned,
    JobQueue,
    OnError,
    action,
    error_message,
    log_and_continue,
    result_of,
)
from napari_ipfs.hardware import MicroscopeInfo, StagePosition
from napari_ipfs.notices import Finding, NoticeKind

_logger = logging.getLogger(__name__)

_IN_USE = "An acquisition has the microscope. Pause it or stop it first."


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
        self.setup, self.store = setup, store
        self._jobs = JobQueue("devices")
        self._tokens: list[CancelToken] = []
        """One for each job that the user is waiting for."""
        self._token = CancelToken()  # of the job that the device thread is doing
        self._active: tuple[_JobContext, ManualControl] | None = None  # device thread only

    @property
    def is_idle(self) -> bool:
        """Whether no job is pending, not even one of the live view."""
        return self._jobs.is_idle

    def show_message(
        self, message: str, *, is_problem: bool = False, offers_undo: bool = False
    ) -> None:
        """Show a message beside the controls."""
        self.store.update(
            message=message, message_is_problem=is_problem, message_offers_undo=offers_undo
        )

    def show_error(self, error: BaseException) -> None:
        """Show an error beside the controls."""
        message = with_labels(error_message(error))
        self.show_message(message, is_problem=not isinstance(error, Canceled))

    async def run[T](
        self, busy_text: str, work: Callable[[ManualControl], T], failed: OnError | None = None
    ) -> T:
        """Run a job for the user, and then read the stage.

        The action is abandoned if the devices cannot be used, or once the job's error is shown.
        """
        if not self.store.state.can_use_devices:
            raise Abandoned
        context = self._context(failed := failed or self.show_error)
        readings: tuple[StagePosition, MicroscopeInfo] | None = None

        def job() -> T:
            nonlocal readings
            self._require_free(context.connection)
            control = self._control(context)
            try:
                control.stop_live_view()
                self._token.raise_if_canceled()
                return self._do(work, control, context.connection)
            finally:
                self._token = CancelToken()  # what follows is done even after a cancel
                if not self.keep_light:
                    self._release()
                with log_and_continue("The microscope's state could not be read."):
                    if self._is_free(context.connection):
                        readings = control.place(), control.info()

        outcome = await self._wait_for(busy_text, job)
        if readings:
            self.setup.update_microscope_info(readings[1])
            self.store.update(place=readings[0])
        return result_of(outcome, failed)

    async def _wait_for[T](self, busy_text: str, work: Callable[[], T]) -> Future[T]:
        """Run any work on the device thread, and disable the controls until it ends."""
        token = CancelToken()

        def job() -> T:
            self._token = token
            try:
                return work()
            finally:
                self._token = CancelToken()

        self._tokens.append(token)
        self.store.update(job_count=len(self._tokens), busy_text=busy_text)
        self.show_message("")
        outcome = await self._jobs.outcome_of(job)
        self._tokens.remove(token)
        text = self.store.state.busy_text if self._tokens else ""
        self.store.update(job_count=len(self._tokens), busy_text=text)
        return outcome

    async def release_and_run[T](self, busy_text: str, work: Callable[[], T], failed: OnError) -> T:
        """Cancel the current job, restore the user's light path, and then run `work`."""
        self.releasing.emit()
        self.cancel()

        def job() -> T:
            # A broken shutter must not prevent a run from being stopped.
            with log_and_continue("The light path could not be restored."):
                self._release()
            return work()

        return result_of(await self._wait_for(busy_text, job), failed)

    async def run_live[T](self, work: Callable[[ManualControl], T], failed: OnError) -> T:
        """Run a job of the live view, with the controls enabled. It must not move anything."""
        if self.store.state.is_used_by_run:
            failed(InputError(_IN_USE))
            raise Abandoned
        context = self._context(failed)

        def job() -> T:
            self._require_free(context.connection)
            try:
                return self._do(work, self._control(context), context.connection)
            finally:
                if not self.keep_light:
                    self._release()

        return await self._jobs.run(job, failed)

    @action
    async def read_place(self) -> None:
        """Update `place` in the background, with the controls enabled."""
        if self.setup.connection is not None:
            log = partial(_logger.info, "The stage could not be read: %s")
            self.store.update(place=await self.run_live(ManualControl.place, log))

    @action
    async def release(self) -> None:
        """Switch the light off and restore the user's light path."""
        self.keep_light = False
        await self._jobs.run(self._release, self.show_error)

    def cancel(self) -> None:
        """Cancel each job that the user is waiting for, at its next wait or before it starts."""
        for token in self._tokens:
            token.cancel()

    def close(self) -> None:
        """Stop, and wait until the light is off."""
        self.cancel()
        self.release()
        self._jobs.close()

    def _do[T](
        self, work: Callable[[ManualControl], T], control: ManualControl, connection: Connection
    ) -> T:
        try:
            with _core_signals_blocked(connection):
                return work(control)
        except DeviceError as error:
            if engine := self.engine:  # the run is paused, and keeps every warning
                finding = Finding("in a pause", "{text}", "", {"text": str(error)})
                engine.warn(NoticeKind.DEVICE, finding)
            raise

    def _context(self, failed: OnError) -> _JobContext:
        setup = self.setup
        assert setup.connection is not None
        assert setup.microscope_info is not None
        try:
            hardware = setup.draft.hardware_settings()
        except InputError as error:
            failed(error)
            raise Abandoned from None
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
