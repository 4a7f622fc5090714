"""Stops work that is under way on another thread, at a moment when stopping is safe."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Interruption(Exception):  # noqa: N818
    """The user asked for the present work to stop. This is not a failure."""


class Canceled(Interruption):
    """The work ends."""


class PauseRequested(Interruption):
    """The run pauses, and starts the present step again afterwards."""


class CancelToken:
    """A request to stop, which long work checks between its steps.

    Parameters
    ----------
    check
        Called at every check. It may raise to stop the work for a reason of its own, such as a
        disk that has failed.
    """

    def __init__(self, check: Callable[[], None] = lambda: None) -> None:
        self._check = check
        self._requested = threading.Event()
        self._shields = 0  # a count, since an abandoned thread may leave its shield at any time

    def cancel(self) -> None:
        """Ask the work to stop. Any thread may call this."""
        self._requested.set()

    @property
    def is_requested(self) -> bool:
        """Whether `cancel` has been called."""
        return self._requested.is_set()

    def raise_if_canceled(self) -> None:
        """Raise `Canceled`, or the error of `check`, if the work must stop."""
        if self._shields:
            return
        self._check()
        if self._requested.is_set():
            raise Canceled

    @contextmanager
    def shielded(self) -> Iterator[None]:
        """Ignore requests to stop, for clean-up such as switching the light off."""
        self._shields += 1
        try:
            yield
        finally:
            self._shields -= 1


@contextmanager
def handling_stop_signals(handler: Callable[[], None]) -> Iterator[None]:
    """Call a handler for Ctrl-C, and for each other signal that asks a program to stop.

    Those that nohup ignores stay ignored. Only the main thread can handle signals.
    """
    others = [getattr(signal, name) for name in ("SIGHUP", "SIGBREAK") if hasattr(signal, name)]
    numbers = [signal.SIGINT, signal.SIGTERM]
    numbers += [each for each in others if signal.getsignal(each) != signal.SIG_IGN]
    is_main = threading.current_thread() is threading.main_thread()
    previous = {each: signal.signal(each, lambda *_: handler()) for each in numbers if is_main}
    try:
        yield
    finally:
        for each, old in previous.items():
            signal.signal(each, old or signal.SIG_DFL)
