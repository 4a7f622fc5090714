"""Runs jobs on a background thread, for actions that wait for them on the GUI thread.

An action is a coroutine, so its steps are written in their order. The window stays alive at each
`await`. If a job fails or the user declines, the user has been told, and the action ends there.
"""

import logging
from collections.abc import Callable, Coroutine, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial, wraps
from types import coroutine
from typing import Any

from qtpy.QtCore import QObject, Qt, Signal  # type: ignore[attr-defined]

from napari_ipfs.cancel import CancelToken, Interruption
from napari_ipfs.errors import IPFSError

_logger = logging.getLogger("napari_ipfs")


OnError = Callable[[Exception], object]
"""Tells the user of a job's error."""
Progress = Callable[[float], None]
"""Takes the share that is done. It raises `Canceled` if the task has been cancelled."""


class Abandoned(BaseException):
    """Ends an action, with no further message."""


def action[**P](steps: Callable[P, Coroutine[Any, Any, object]]) -> Callable[P, None]:
    """Make a coroutine function start when it is called, so that a button or a signal can."""

    @wraps(steps)
    def start(*args: P.args, **kwargs: P.kwargs) -> None:
        _advance(steps(*args, **kwargs))

    return start


def _advance(steps: Coroutine[Any, Any, object]) -> None:
    """Run an action up to its next job. asyncio would need an event loop beside Qt's."""
    with suppress(StopIteration, Abandoned):
        call_when_done = steps.send(None)
        call_when_done(partial(_advance, steps))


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

    async def run[T](self, work: Callable[[], T], failed: OnError) -> T:
        """Return the result of `work`. If it raises, call `failed` and abandon the action."""
        return result_of(await self.outcome_of(work), failed)

    @coroutine
    def outcome_of[T](self, work: Callable[[], T]) -> Generator[Any, None, Future[T]]:
        """Do `work` on the thread, and wait until it has returned or raised."""
        if self._is_closed:
            raise Abandoned
        self._pending += 1
        outcome = self._pool.submit(work)
        yield lambda resume: outcome.add_done_callback(
            lambda _: self._is_closed or self._finished.emit(resume)
        )
        return outcome

    def close(self) -> None:
        """Wait for the work that was submitted, and deliver nothing more."""
        self._is_closed = True
        self._pool.shutdown()

    def _deliver(self, resume: Callable[[], object]) -> None:
        self._pending -= 1
        if not self._is_closed:
            resume()


def result_of[T](outcome: Future[T], failed: OnError) -> T:
    """Return a finished job's result, or call `failed` with its error and abandon the action."""
    if isinstance(error := outcome.exception(), Exception):
        log_if_unexpected(error)
        failed(error)
        raise Abandoned
    return outcome.result()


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


@dataclass(eq=False)
class Task:
    """A task that is waiting or under way."""

    label: str
    """It is empty for a task that the user did not ask for."""
    percent: int = 0
    token: CancelToken = field(default_factory=CancelToken)


class TaskWorker(QObject):
    """A queue for long jobs, such as a report or a movie, with their progress and a cancel."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.tasks: list[Task] = []
        """The unfinished tasks. The first is under way."""
        self._jobs = JobQueue("tasks")

    async def run[T](self, task: Task, work: Callable[[Progress], T], failed: OnError) -> T:
        """Do `work` as `JobQueue.run` does. A cancelled task abandons the action silently.

        A task with no label is cancelled when another starts, so that the user never waits for it.
        """
        for other in self.tasks:
            if not other.label:
                other.token.cancel()

        def progress(fraction: float) -> None:
            task.token.raise_if_canceled()
            if (percent := int(100 * fraction)) != task.percent:
                task.percent = percent
                self.changed.emit()

        def job() -> T:
            progress(0.0)
            return work(progress)

        self.tasks.append(task)
        self.changed.emit()
        outcome = await self._jobs.outcome_of(job)
        self.tasks.remove(task)
        self.changed.emit()
        if task.token.is_requested:
            raise Abandoned
        return result_of(outcome, failed)

    def close(self) -> None:
        """Cancel every task, and wait for the thread."""
        for task in self.tasks:
            task.token.cancel()
        self._jobs.close()
