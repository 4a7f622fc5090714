"""Pauses a run for the user, and takes the microscope back afterwards."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress

from napari_ipfs.acquisition.status import Activity
from napari_ipfs.cancel import PauseRequested
from napari_ipfs.hardware import DeviceFault, Microscope
from napari_ipfs.notices import NoticeKind

SEARCH_AFTER_GAP_S = 600.0
"""After a resume, or with the slide put back, finding the markers matters more than the time."""

_POLL_S = 0.02


class RunControl:
    """Shows what a run is doing, and gives the microscope to the user during a pause.

    Any thread may ask for a pause, here or from the core's runner. It comes at a safe moment.
    """

    def __init__(self, microscope: Microscope, max_delay_s: float) -> None:
        self._microscope = microscope
        self._runner, self._notifier = microscope.core.mda, microscope.notifier
        self._max_delay_s = max_delay_s
        self.activity = Activity.PREPARING
        self.pause = threading.Event()
        self.retract = threading.Event()
        self.runner_was_paused = threading.Event()
        """The runner has been paused since the state of the devices was last known."""

    def begin(self, before_continuing: Callable[[float], None]) -> None:
        """Note the objective, and what to call after each pause with the time for a search."""
        self._objectives = self._microscope.objectives()
        self._before_continuing = before_continuing

    def raise_if_paused(self) -> None:
        """Raise `PauseRequested` if the run should pause."""
        if self._wants_pause():
            raise PauseRequested

    def retry_after_pause[T](self, step: Callable[[], T]) -> T:
        """Do a step, and start it again after each pause that interrupts it."""
        search_timeout_s: float | None = None
        while True:
            try:
                if search_timeout_s is not None:
                    self._before_continuing(search_timeout_s)
                    search_timeout_s = None
                return step()
            except PauseRequested:
                search_timeout_s = max(self._wait_while_paused(), search_timeout_s or 0.0)

    def wait_if_runner_paused(self) -> bool:
        """Pause if the core's runner is paused, even within a stack. Return whether it was."""
        if is_paused := self._runner.is_paused():
            self.retry_after_pause(self.raise_if_paused)
        return is_paused

    def pause_if_objective_changed(self) -> None:
        """Ask for a pause, which comes before the next move, if the objective is another.

        Nobody may be there to end a pause, so a turret is asked until it answers or counts as dead.
        """
        objectives = None
        while objectives is None:
            with suppress(DeviceFault):
                objectives = self._microscope.objectives()
        if objectives != self._objectives:
            self._stay_paused_if_objective_changed()

    def _wants_pause(self) -> bool:
        return self.pause.is_set() or self._runner.is_paused()

    def _wait_while_paused(self) -> float:
        """Wait for the pause to end, and return how long the markers may then be searched for."""
        microscope = self._microscope
        microscope.release_to_user()
        search_timeout_s = self._max_delay_s
        message = "Paused. The run moves nothing until you continue."
        self._notifier.emit("info", NoticeKind.PAUSED, message)
        while self._wants_pause() or self._stay_paused_if_objective_changed():
            if self.retract.is_set():
                self.activity = Activity.WAITING
                microscope.invalidate_cache()
                microscope.back_off()
                self.retract.clear()
                search_timeout_s = SEARCH_AFTER_GAP_S
                self._notifier.emit("info", NoticeKind.RETRACTED, "The objective is retracted.")
            self.activity = Activity.PAUSED
            microscope.retry.cancel.raise_if_canceled()
            time.sleep(_POLL_S)  # the user acts in real time, whatever the run's clock is
        self.activity = Activity.MEASURING
        self._notifier.emit("info", NoticeKind.CONTINUED, "The run continues.")
        self.runner_was_paused.clear()
        microscope.invalidate_cache()
        microscope.camera.stop_live_view()
        return search_timeout_s

    def _stay_paused_if_objective_changed(self) -> bool:
        """Return whether it changed. The limits and the references belong to the old objective."""
        try:
            if self._microscope.objectives() == self._objectives:
                return False
            expected = '", "'.join(self._objectives.values())
            cause = f'the objective was changed. Select "{expected}".'
        except DeviceFault as fault:
            cause = f"{fault} Check it, then continue."
        self.pause.set()
        self._notifier.warn(
            NoticeKind.PAUSED, "stays paused", "The run stays paused, because {cause}", cause=cause
        )
        return True
