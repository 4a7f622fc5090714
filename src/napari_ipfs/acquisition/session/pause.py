"""Pauses a run for the user, and takes the microscope back afterwards."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from napari_ipfs.acquisition.session.requests import RunRequests
from napari_ipfs.acquisition.session.schedule import SEARCH_AFTER_GAP_S, Scheduler
from napari_ipfs.acquisition.status import Activity
from napari_ipfs.cancel import PauseRequested
from napari_ipfs.hardware import DeviceFault, Microscope
from napari_ipfs.notices import NoticeKind, Notifier

_POLL_S = 0.02


@dataclass
class PauseHandler:
    """Gives the microscope to the user during a pause, and takes it back afterwards."""

    microscope: Microscope
    scheduler: Scheduler
    requests: RunRequests
    notifier: Notifier
    max_delay_s: float

    def __post_init__(self) -> None:
        self._objectives = self.microscope.objectives()
        self.before_continuing: Callable[[float], None] = lambda search_timeout_s: None
        """Called at the end of each pause, with how long the markers may be searched for."""

    def retry_after_pause[T](self, step: Callable[[], T]) -> T:
        """Do a step, and start it again after each pause that interrupts it."""
        search_timeout_s: float | None = None
        while True:
            try:
                if search_timeout_s is not None:
                    self.before_continuing(search_timeout_s)
                    search_timeout_s = None
                return step()
            except PauseRequested:
                search_timeout_s = max(self._wait_while_paused(), search_timeout_s or 0.0)

    def wait_if_runner_paused(self) -> bool:
        """Pause if the core's runner is paused, and return whether it was."""
        is_paused = self.requests.is_runner_paused()
        if is_paused:
            self.retry_after_pause(self.requests.raise_if_paused)
        return is_paused

    def pause_if_objective_changed(self) -> None:
        """Ask for a pause, which comes before the next move, if the objective is another.

        Nobody may be there to end a pause, so a turret is asked until it answers or counts as dead.
        """
        objectives = None
        while objectives is None:
            with suppress(DeviceFault):
                objectives = self.microscope.objectives()
        if objectives != self._objectives:
            self._stay_paused_if_objective_changed()

    def _wait_while_paused(self) -> float:
        """Wait for the pause to end, and return how long the markers may then be searched for."""
        microscope, requests, scheduler = self.microscope, self.requests, self.scheduler
        microscope.release_to_user()
        search_timeout_s = self.max_delay_s
        message = "Paused. The run moves nothing until you continue."
        self.notifier.emit("info", NoticeKind.PAUSED, message)
        while requests.wants_pause() or self._stay_paused_if_objective_changed():
            if requests.retract.is_set():
                scheduler.activity = Activity.WAITING
                microscope.invalidate_cache()
                microscope.back_off()
                requests.retract.clear()
                search_timeout_s = SEARCH_AFTER_GAP_S
                self.notifier.emit("info", NoticeKind.RETRACTED, "The objective is retracted.")
            scheduler.activity = Activity.PAUSED
            microscope.retry.cancel.raise_if_canceled()
            time.sleep(_POLL_S)  # the user acts in real time, whatever the run's clock is
        scheduler.activity = Activity.MEASURING
        self.notifier.emit("info", NoticeKind.CONTINUED, "The run continues.")
        requests.runner_was_paused.clear()
        microscope.invalidate_cache()
        microscope.camera.stop_live_view()
        return search_timeout_s

    def _stay_paused_if_objective_changed(self) -> bool:
        """Return whether it changed. The limits and the references belong to the old objective."""
        try:
            if self.microscope.objectives() == self._objectives:
                return False
            expected = '", "'.join(self._objectives.values())
            cause = f'the objective was changed. Select "{expected}".'
        except DeviceFault as fault:
            cause = f"{fault} Check it, then continue."
        self.requests.pause.set()
        self.notifier.emit("warning", NoticeKind.PAUSED, f"The run stays paused, because {cause}")
        return True
