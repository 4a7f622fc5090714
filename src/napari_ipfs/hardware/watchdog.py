"""Notices work that has stopped making progress, and lets a run end without it.

A call into a driver or to a disk cannot be interrupted. So `Watchdog.run` does each step on a
worker thread, which can be abandoned. The step shows that it is alive with `heartbeat`, and says
what it waits for with `waiting_for`. On any other thread, these two do nothing.
"""

import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from queue import Empty, SimpleQueue

from napari_ipfs.cancel import Canceled
from napari_ipfs.clock import Clock

STALL_AFTER_S = 30.0
"""Work is stalled when it has taken this much longer than expected."""

DISK = "The disk has not answered"
LISTENER = "A function that listens to the run has not returned"
_UNKNOWN = "The program has made no progress"

_POLL_S = 0.1
# A virtual clock jumps, so its time counts only after this much real time.
_LEAST_REAL_S = 0.5
# A longer gap between two polls means that the computer was asleep, or that we were stopped.
_LONGEST_GAP_S = 1.0
# Once a call is abandoned, each later one may well wait for a lock that it holds.
_CLEAN_UP_S = 5.0


class Abandoned(Canceled):
    """The run was stopped while a step was stalled, and does not wait for that step."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}.")
        self.cause = cause


@dataclass(frozen=True, kw_only=True)
class Supervisor:
    """What a watchdog asks of the work. These are called on the watchdog's thread."""

    must_stop: Callable[[], bool]
    """Whether a stalled step is to be abandoned."""
    is_paused: Callable[[], bool] = lambda: True
    """Whether the work may stand still between two steps."""
    write_under_way: Callable[[], object] = lambda: None
    """Something that identifies the present write to the disk, or None."""
    stop: Callable[[], None] = lambda: None
    """Ends the work in place of its own thread, which is held by a listener."""
    warn: Callable[[str], None] = lambda message: None
    """Tells the user of a stall that is waited for. It must not block."""


def is_watched() -> bool:
    """Return whether this thread is doing a watchdog's step."""
    return isinstance(threading.current_thread(), _Worker)


def heartbeat() -> None:
    """Show that this thread makes progress. Raise `Abandoned` if the run has ended without it."""
    if isinstance(worker := threading.current_thread(), _Worker):
        worker.beat()


@contextmanager
def waiting_for(cause: str = "", expected_s: float = 0.0) -> Iterator[None]:
    """Say what is at fault if this block stalls, and how long it may take with no heartbeat."""
    if not isinstance(worker := threading.current_thread(), _Worker):
        yield
        return
    worker.beat()
    outer = worker.wait
    worker.wait = replace(outer, cause=cause or outer.cause, expected_s=expected_s)
    try:
        yield
    finally:
        worker.wait = replace(outer, since_s=worker.clock.now())
    worker.beat()


def call_on_run_thread(action: Callable[[], object], expected_s: float = 0.0) -> None:
    """Call a listener on the thread that waits for this step, and wait for it."""
    if not isinstance(worker := threading.current_thread(), _Worker):
        action()
        return
    done: Future[object] = Future()
    with waiting_for(LISTENER, expected_s):
        worker.replies.put(partial(_resolve, done, action))
        while not wait([done], _POLL_S).done:
            worker.raise_if_abandoned()
    done.result()


def in_background[T](action: Callable[[], T]) -> Future[T]:
    """Start a call that may never return, on a thread that does not keep the program alive."""
    done: Future[T] = Future()
    threading.Thread(
        target=_resolve, args=(done, action), name="napari-ipfs background", daemon=True
    ).start()
    return done


class Watchdog:
    """Does the steps of a run, and watches them and the listeners between them.

    A stalled step is waited for, since it may still return. If the user stops the run meanwhile,
    the step is abandoned. Should it return after all, its next heartbeat ends it.

    `on_stall` takes the cause and whether it stops the work, and makes the microscope safe.
    `on_recovery` is told, on the worker thread, that a stall is over.
    """

    def __init__(
        self,
        clock: Clock,
        run: Supervisor,
        on_stall: Callable[[str, bool], None],
        on_recovery: Callable[[str], None],
    ) -> None:
        self.abandoned_cause = ""
        """Why a step was abandoned, if one was."""
        self._clock = clock
        self._run = run
        self._on_stall, self._on_recovery = on_stall, on_recovery
        self._worker: _Worker | None = None
        self._patience_s: float | None = None

    def run[T](self, step: Callable[[], T]) -> T:
        """Do a step and return its result, or raise `Abandoned`."""
        if self.abandoned_cause:
            raise Abandoned(self.abandoned_cause)
        self._patience_s = None
        return self._do(step)

    def iterate[T](self, steps: Iterable[T]) -> Iterator[T]:
        """Yield the items of a generator, making each of them in a step."""
        boxed = ([item] for item in steps)
        while box := self.run(lambda: next(boxed, None)):
            yield box[0]

    def clean_up[T](self, step: Callable[[], T], *, uses_disk: bool = False) -> T:
        """Do a step at the end of a run, even after another was abandoned.

        A device that stalls is not waited for. The disk is, until the user stops the run, because
        frames may still be on their way to it.
        """
        is_suspect = self.abandoned_cause and (self.abandoned_cause == DISK) == uses_disk
        self._patience_s = _CLEAN_UP_S if is_suspect else None if uses_disk else STALL_AFTER_S
        return self._do(step)

    def close(self) -> None:
        """Let the threads end. A later step starts new ones."""
        if self._worker:
            self._worker.retire()

    def _do[T](self, step: Callable[[], T]) -> T:
        worker = self._worker
        if worker is None or worker.is_retired.is_set():
            worker = self._worker = _Worker(self._clock, self._on_recovery)
            worker.start()
            threading.Thread(
                target=self._watch, args=(worker,), name="napari-ipfs watchdog", daemon=True
            ).start()
        done: Future[T] = Future()
        done.add_done_callback(lambda _: worker.replies.put(lambda: None))
        worker.wait = _Wait(_UNKNOWN, self._clock.now())
        worker.steps.put(partial(_resolve, done, step))
        try:
            while not done.done():
                with suppress(Empty):  # a wait with no time limit would ignore Ctrl-C on Windows
                    worker.replies.get(timeout=_POLL_S)()
                worker.raise_if_abandoned()
        except KeyboardInterrupt:
            self._abandon(worker, "The run was interrupted")
            raise
        worker.wait = _Wait(LISTENER, self._clock.now(), is_between_steps=True)
        return done.result()

    def _abandon(self, worker: _Worker, cause: str) -> None:
        self.abandoned_cause = self.abandoned_cause or cause
        worker.retire()
        worker.abandoned_cause = cause

    def _watch(self, worker: _Worker) -> None:
        step, write = _Stopwatch(), _Stopwatch()
        is_disk_stalled = False
        while not worker.is_retired.wait(_POLL_S):
            job = self._run.write_under_way()
            if job is not None and write.seconds_of(job) > STALL_AFTER_S:
                if not is_disk_stalled:
                    self._on_stall(DISK, False)
                is_disk_stalled = True
            elif is_disk_stalled:
                is_disk_stalled, worker.recovered_cause = False, DISK
            if worker.wait.is_between_steps and self._run.is_paused():
                step, worker.wait = _Stopwatch(), replace(worker.wait, since_s=self._clock.now())
            else:
                present = worker.wait
                self._judge(worker, present, step.seconds_of(present), is_disk_stalled)

    def _judge(self, worker: _Worker, present: _Wait, real_s: float, is_disk_stalled: bool) -> None:
        clock_s = self._clock.now() - present.since_s if real_s > _LEAST_REAL_S else 0.0
        overdue_s = max(real_s, clock_s) - present.expected_s
        has_no_patience = self._patience_s is not None and overdue_s > self._patience_s
        if worker.wait is not present or not (overdue_s > STALL_AFTER_S or has_no_patience):
            return
        cause = DISK if present.cause == _UNKNOWN and _is_in_storage(worker) else present.cause
        if worker.stalled is not present and not self.abandoned_cause:
            worker.stalled = present
            self._on_stall(cause, True)
            if not is_disk_stalled:
                worker.recovered_cause = cause
        elif has_no_patience or self._run.must_stop():
            self._abandon(worker, cause)
            if cause == LISTENER:
                in_background(self._run.stop)


@dataclass(frozen=True, eq=False)
class _Wait:
    """What a worker has been doing since its last heartbeat."""

    cause: str
    since_s: float
    expected_s: float = 0.0
    is_between_steps: bool = False


class _Worker(threading.Thread):
    """The thread that does the steps."""

    def __init__(self, clock: Clock, on_recovery: Callable[[str], None]) -> None:
        super().__init__(name="napari-ipfs steps", daemon=True)
        self.clock = clock
        self.steps: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self.replies: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self.wait = _Wait(_UNKNOWN, clock.now())
        self.stalled: _Wait | None = None
        self.is_retired = threading.Event()
        self.abandoned_cause = ""
        self.recovered_cause = ""
        """A stall whose end the next heartbeat reports."""
        self._on_recovery = on_recovery

    def run(self) -> None:
        for step in iter(self.steps.get, None):
            step()

    def retire(self) -> None:
        self.is_retired.set()
        self.steps.put(None)

    def beat(self) -> None:
        self.raise_if_abandoned()
        self.wait = _Wait(self.wait.cause, self.clock.now(), self.wait.expected_s)
        if cause := self.recovered_cause:
            self.recovered_cause = ""
            self._on_recovery(cause)

    def raise_if_abandoned(self) -> None:
        if self.abandoned_cause:
            raise Abandoned(self.abandoned_cause)


class _Stopwatch:
    """Measures for how much real time each poll has found the same object."""

    def __init__(self) -> None:
        self._seen: object = None
        self._polled_s = self._total_s = 0.0

    def seconds_of(self, present: object) -> float:
        now_s = time.monotonic()
        gap_s, self._polled_s = min(now_s - self._polled_s, _LONGEST_GAP_S), now_s
        self._total_s = self._total_s + gap_s if present is self._seen else 0.0
        self._seen = present
        return self._total_s


def _resolve[T](future: Future[T], action: Callable[[], T]) -> None:
    try:
        future.set_result(action())
    except BaseException as error:  # it is raised again on the thread that waits
        future.set_exception(error)


def _is_in_storage(worker: _Worker) -> bool:
    """Return whether a thread is inside a call to the run folder, of which there are many."""
    frame = sys._current_frames().get(worker.ident or 0)  # noqa: SLF001 - it is documented
    modules = (each.f_globals.get("__name__", "") for each, _ in traceback.walk_stack(frame))
    return frame is not None and any(name.startswith("napari_ipfs.storage") for name in modules)
