"""Runs jobs on a background thread, and delivers their results on the GUI thread."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

from qtpy.QtCore import QObject, Qt, Signal  # type: ignore[attr-defined]

from napari_ipfs.cancel import Interruption
from napari_ipfs.errors import IPFSError

_logger = logging.getLogger("napari_ipfs")


class JobQueue(QObject):
    """Runs jobs in order on one thread. superqt's workers share a pool, and keep no order."""

    _finished = Signal(object)

    def __init__(self, name: str) -> None:
        super().__init__()
        self._pool = ThreadPoolExecutor(1, thread_name_prefix=f"napari-ipfs {name}")
        self._pending = 0
        self._is_closed = False
        self._finished.connect(self._deliver, Qt.ConnectionType.QueuedConnection)

    @property
    def is_idle(self) -> bool:
        """Whether every outcome has been delivered."""
        return not self._pending

    def submit[T](
        self,
        work: Callable[[], T],
        done: Callable[[T], object],
        failed: Callable[[Exception], object],
    ) -> None:
        """Do `work` on the thread, then call `done` or `failed` on the GUI thread."""

        def do() -> None:
            try:
                outcome = partial(done, work())
            except Exception as error:
                log_if_unexpected(error)
                outcome = partial(failed, error)
            if not self._is_closed:
                self._finished.emit(outcome)

        if not self._is_closed:
            self._pending += 1
            self._pool.submit(do)

    def close(self) -> None:
        """Wait for the work that was submitted, and deliver nothing more."""
        self._is_closed = True
        self._pool.shutdown()

    def _deliver(self, outcome: Callable[[], object]) -> None:
        self._pending -= 1
        if not self._is_closed:
            outcome()


def log_if_unexpected(error: Exception) -> None:
    """Log the traceback of an error that was not raised as a message for the user."""
    if not isinstance(error, IPFSError | Interruption):
        _logger.error("Unexpected error.", exc_info=error)


@contextmanager
def log_and_continue(message: str) -> Iterator[None]:
    """Log any error in the block with this message, and do not raise it."""
    try:
        yield
    except Exception:
        _logger.warning(message, exc_info=True)


def error_message(error: BaseException) -> str:
    """Return what to tell the user about an error."""
    if isinstance(error, Interruption):
        return "Stopped."
    return str(error) if isinstance(error, IPFSError) else f"{type(error).__name__}: {error}"
