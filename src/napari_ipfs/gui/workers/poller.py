"""Keeps a view current without stalling the GUI thread."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from qtpy.QtCore import QObject, QTimer

from napari_ipfs.errors import IPFSError

_REST_S = 0.25
_LONGEST_REST_S = 2.0
_CHECK_INTERVAL_MS = 10
_DONE = object()


class Poller[Update]:
    """Calls `read` on a thread of its own and `show` on the GUI thread, in turn, for ever.

    `show` is a generator, and the GUI handles its events at each `yield`. Nothing is read until
    the last update has been shown, so however fast a run goes, no queue builds up. A folder that
    cannot be read is reported to `fail` once, and tried again.
    """

    def __init__(
        self,
        parent: QObject,
        read: Callable[[], Update],
        show: Callable[[Update], Iterator[None]],
        fail: Callable[[str], None],
    ) -> None:
        self._read, self._show, self._fail = read, show, fail
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="napari-ipfs viewer")
        self._reading: Future[Update] | None = None
        self._showing: Iterator[None] | None = None
        self._shown_since_s = 0.0
        self._failure = ""
        self._is_woken = self._is_stopped = False
        self._timer = QTimer(parent)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._step)
        self._timer.start(0)

    def wake(self) -> None:
        """Read again as soon as possible."""
        self._is_woken = True
        if self._reading is None and self._showing is None and not self._is_stopped:
            self._timer.start(0)

    def stop(self) -> None:
        """Show nothing more. A read that is under way ends by itself."""
        if not self._is_stopped:
            self._is_stopped = True
            self._timer.stop()
            self._timer.deleteLater()
            self._thread.shutdown(wait=False)

    def _step(self) -> None:
        wait_ms = round(1000 * _REST_S)
        try:
            wait_ms = self._advance()
        finally:  # one error must not stop the updates for the rest of the run
            if not self._is_stopped:
                self._timer.start(wait_ms)

    def _advance(self) -> int:
        """Take the next step, and return how many milliseconds to wait before another."""
        if self._showing is not None:
            showing, self._showing = self._showing, None
            if next(showing, _DONE) is not _DONE:
                self._showing = showing
                return 1
            # The run needs the GIL too, so drawing gets at most a third of the time.
            drawing_s = time.monotonic() - self._shown_since_s
            rest_s = min(max(_REST_S, 2 * drawing_s), _LONGEST_REST_S)
            return 0 if self._is_woken else round(1000 * rest_s)
        if self._reading is None:
            self._is_woken = False
            self._reading = self._thread.submit(self._read)
        if not self._reading.done():
            return _CHECK_INTERVAL_MS
        reading, self._reading = self._reading, None
        try:
            self._showing = self._show(reading.result())
        except (IPFSError, OSError) as error:
            if str(error) != self._failure:
                self._failure = str(error)
                self._fail(self._failure)
            return round(1000 * _LONGEST_REST_S)
        self._failure, self._shown_since_s = "", time.monotonic()
        return 0
