"""Waits for devices and retries failed calls. Both have time limits and can be canceled."""

import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count

from napari_ipfs.cancel import CancelToken, Interruption
from napari_ipfs.clock import Clock
from napari_ipfs.errors import DeviceError, IPFSError
from napari_ipfs.experiment import HardwareSettings
from napari_ipfs.hardware import watchdog
from napari_ipfs.notices import NoticeKind, Notifier

_FAULTS_BEFORE_DEAD = 4
_EXTRA_RETRIES = 5
_FIRST_RETRY_DELAY_S = 0.1
_LONGEST_RETRY_DELAY_S = 5.0
_FIRST_POLL_S = 0.001
_LONGEST_POLL_S = 0.02
# A call that has taken longer than this is waited for in the dark.
_LONG_WAIT_S = 2.0
_PROGRAMMING_ERRORS = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    LookupError,
    NameError,
    TypeError,
)


class DeviceFault(DeviceError):  # noqa: N818
    """One operation failed on every try. This costs a frame or a measurement, not the run."""

    def __init__(self, device: str, message: str) -> None:
        super().__init__(message)
        self.device = device


class BadResponseError(Exception):
    """A device did not do what it was told, or did not do it in time. Another try may work."""


def is_device_failure(error: Exception) -> bool:
    """Return whether an error came from a device, and is not a mistake in our own code."""
    if isinstance(error, Interruption | IPFSError):
        return False
    if not isinstance(error, _PROGRAMMING_ERRORS):
        return True
    # A Python device may raise these too. The traceback then passes through the core to its code.
    in_core = [
        frame.f_globals.get("__name__", "").startswith("pymmcore")
        for frame, _ in traceback.walk_tb(error.__traceback__)
    ]
    return any(in_core) and not in_core[-1]


class RetryPolicy:
    """Decides how long to wait for a device, and how often to try a failed call again."""

    def __init__(
        self, hardware: HardwareSettings, clock: Clock, cancel: CancelToken, notifier: Notifier
    ) -> None:
        self._hardware = hardware
        self.clock = clock
        self.cancel = cancel
        self._notifier = notifier
        self._retries = hardware.retries
        self._faults_in_a_row: Counter[str] = Counter()
        self._call: tuple[str, str, float] | None = None
        """The device, the task and the starting time of the call that is under way."""
        self.on_long_wait: Callable[[], None] = lambda: None
        """Called, again and again, while a device keeps us waiting."""

    @contextmanager
    def extra_retries(self) -> Iterator[None]:
        """Try more often, for steps that cannot be skipped."""
        before, self._retries = self._retries, max(self._retries, _EXTRA_RETRIES)
        try:
            yield
        finally:
            self._retries = before

    def sleep(self, seconds: float) -> None:
        """Let this much time pass."""
        end = self.clock.now() + seconds
        while (remaining := end - self.clock.now()) > 1e-6:
            self.cancel.raise_if_canceled()
            with watchdog.waiting_for(expected_s=remaining):
                self.clock.sleep(remaining)

    def wait_for(
        self, condition: Callable[[], bool], failure: str, timeout_s: float | None = None
    ) -> None:
        """Poll until the condition holds, or raise BadResponseError.

        The core's own waits give up after five seconds, and cannot be canceled.
        """
        timeout_s = timeout_s or self._hardware.move_timeout
        start = self.clock.now()
        while not condition():
            waited = self.clock.now() - start
            if waited > timeout_s:
                raise BadResponseError(f"{failure} after {timeout_s:g} s")
            self._check_progress()
            self.sleep(min(max(waited / 10, _FIRST_POLL_S), _LONGEST_POLL_S))

    def call[T](
        self, device: str, task: str, action: Callable[[], T], *, essential: bool = True
    ) -> T:
        """Run an action that is safe to repeat, until it works or no try is left.

        Raises DeviceFault if it never works, and DeviceError if an essential device seems dead.
        """
        outer, self._call = self._call, (device, task, self.clock.now())
        cause = f'"{device}" has not answered the command to {task}'
        # Some adapters return from a move only when it has ended.
        expected_s = max(self._hardware.move_timeout - watchdog.STALL_AFTER_S, 0.0)
        try:
            with watchdog.waiting_for(cause, expected_s):
                return self._repeat(device, task, action, essential=essential)
        finally:
            self._call = outer

    def _repeat[T](self, device: str, task: str, action: Callable[[], T], *, essential: bool) -> T:
        last_chance = essential and self._faults_in_a_row[device] >= _FAULTS_BEFORE_DEAD
        give_up_at = self.clock.now() + self._hardware.dead_after * last_chance
        cause = ""
        for retry in count():
            watchdog.heartbeat()
            self.cancel.raise_if_canceled()
            try:
                result = action()
            except Exception as error:
                if not is_device_failure(error):
                    raise
                cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
                if retry >= self._retries and self.clock.now() >= give_up_at:
                    raise self._give_up(device, task, cause, dead=last_chance) from error
                self._check_progress()
                self.sleep(min(_FIRST_RETRY_DELAY_S * 2 ** min(retry, 10), _LONGEST_RETRY_DELAY_S))
            else:
                break
        self._faults_in_a_row[device] = 0
        self._notifier.warn_once(False, NoticeKind.STALL, device, "")
        if cause:
            message = f'"{device}" failed to {task} ({cause}), then worked.'
            self._notifier.emit("info", NoticeKind.RETRY, message)
        return result

    def _check_progress(self) -> None:
        """Handle a device that answers, but is still busy or still failing."""
        watchdog.heartbeat()
        if self._call is None:
            return
        device, task, began_s = self._call
        waited_s = self.clock.now() - began_s
        if waited_s > _LONG_WAIT_S:
            self.on_long_wait()
        if waited_s > max(watchdog.STALL_AFTER_S, self._hardware.move_timeout):
            message = (
                f'"{device}" has been trying to {task} for {waited_s:.0f} s. Check its power and '
                "cables, and that nothing is in its way."
            )
            self._notifier.warn_once(True, NoticeKind.STALL, device, message)

    def _give_up(self, device: str, task: str, cause: str, *, dead: bool) -> DeviceError:
        self._faults_in_a_row[device] += 1
        if dead:
            return DeviceError(
                f'"{device}" keeps failing to {task} ({cause}). Check its power and cables, then '
                "resume the run."
            )
        return DeviceFault(device, f'"{device}" failed to {task} ({cause}).')
