"""Does the long tasks on a run folder: the verdict, the report, a movie and an export."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from qtpy.QtCore import QObject, Signal  # type: ignore[attr-defined]

from napari_ipfs.cancel import CancelToken
from napari_ipfs.gui.workers.job_queue import JobQueue

Progress = Callable[[float], None]
"""Takes the share that is done. It raises `Canceled` if the task has been cancelled."""


@dataclass(eq=False)
class Task:
    """A task that is waiting or under way."""

    label: str
    """It is empty for a task that the user did not ask for."""
    percent: int = 0
    token: CancelToken = field(default_factory=CancelToken)


class TaskWorker(QObject):
    """Does one task at a time, off the GUI thread."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.tasks: list[Task] = []
        """The unfinished tasks. The first is under way."""
        self._jobs = JobQueue("tasks")

    def start[T](
        self,
        label: str,
        work: Callable[[Progress], T],
        done: Callable[[T], object],
        failed: Callable[[Exception], object],
    ) -> Task:
        """Do `work`, and then call `done` or `failed`. A cancelled task calls neither.

        A task with no label is cancelled when another starts, so that the user never waits for it.
        """
        for other in self.tasks:
            if not other.label:
                other.token.cancel()
        task = Task(label)

        def progress(fraction: float) -> None:
            task.token.raise_if_canceled()
            if (percent := int(100 * fraction)) != task.percent:
                task.percent = percent
                self.changed.emit()

        def job() -> T:
            progress(0.0)
            return work(progress)

        def finish(then: Callable[[Any], object], outcome: object) -> None:
            self.tasks.remove(task)
            self.changed.emit()
            if not task.token.is_requested:
                then(outcome)

        self.tasks.append(task)
        self._jobs.submit(job, partial(finish, done), partial(finish, failed))
        self.changed.emit()
        return task

    def close(self) -> None:
        """Cancel every task, and wait for the thread."""
        for task in self.tasks:
            task.token.cancel()
        self._jobs.close()
