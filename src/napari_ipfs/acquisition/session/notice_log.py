"""Records a run's notices and passes them to listeners."""

import json
import logging
from collections import deque
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any

from psygnal import SignalInstance

from napari_ipfs.clock import Clock
from napari_ipfs.hardware.watchdog import call_on_run_thread, in_background
from napari_ipfs.notices import OUTCOMES, Detail, Level, Notice, NoticeKind, Notifier
from napari_ipfs.storage import NoticeRow, RunWriter

_logger = logging.getLogger(__name__)

# An urgent notice is waited for this long, which keeps the notices in order where that is possible.
_URGENT_WAIT_S = 2.0


class NoticeSignal(SignalInstance):
    """A signal that can also call each listener alone.

    psygnal holds a lock while it emits, so a listener that never returns would silence the rest.
    """

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.each_listener: list[SignalInstance] = []

    def connect(self, slot: Any = None, **options: Any) -> Any:
        """Connect a listener, as psygnal does."""
        if slot is None:
            return partial(self.connect, **options)
        count = len(self)
        result = super().connect(slot, **options)
        if len(self) > count:
            self.each_listener.append(alone := SignalInstance(self.signature))
            alone.connect(slot, **options)
        return result

    def disconnect(self, slot: Any = None, missing_ok: bool = True) -> None:
        """Disconnect a listener, or all of them, as psygnal does."""
        super().disconnect(slot, missing_ok)
        for alone in self.each_listener:
            alone.disconnect(slot)
        self.each_listener = [alone for alone in self.each_listener if len(alone)]


class NoticeLog(Notifier):
    """Sends each notice to any run folder, to Python's logging and to the listeners."""

    def __init__(self, clock: Clock, listeners: NoticeSignal) -> None:
        super().__init__()
        self.time_point = 0
        """The time point that comes next, or that is under way."""
        self.is_stalled: Callable[[], bool] = lambda: False
        """Whether the run is ending without a stalled step. Every notice is then urgent."""
        self.on_recorded: Callable[[Notice], None] = lambda notice: None
        """Applies a notice to the run's state. An urgent one changes no state."""
        self._clock = clock
        self._listeners = listeners
        self._writer: RunWriter | None = None
        self._unstored: deque[tuple[NoticeRow, str]] = deque()
        self.has_ended = False

    def store_in(self, writer: RunWriter) -> None:
        """Store the notices from now on, starting with those given before the folder was open."""
        self._writer = writer
        self._store()

    def emit(
        self, level: Level, kind: NoticeKind, message: str, detail: Detail | None = None
    ) -> None:
        """Record a notice and pass it on."""
        if self.is_stalled():
            self.emit_urgently(level, kind, message, detail)
            return
        notice = self._record(level, kind, message, detail)
        self._store()
        self.on_recorded(notice)
        super().emit(level, kind, message)
        call_on_run_thread(partial(tell, self._listeners, notice))

    def emit_urgently(
        self, level: Level, kind: NoticeKind, message: str, detail: Detail | None = None
    ) -> None:
        """Pass a notice on from any thread, though the disk, the log or a listener is stalled."""
        notice = self._record(level, kind, message, detail)
        deliveries: list[Callable[[], None]] = [
            self._store,
            partial(super().emit, level, kind, message),
            *(partial(tell, alone, notice) for alone in self._listeners.each_listener),
        ]
        wait([in_background(delivery) for delivery in deliveries], _URGENT_WAIT_S)

    def apply(self, record: object) -> None:
        """Keep track of the conditions that were warned of, and that still hold."""
        if isinstance(record, Notice) and "once" in record.detail:
            key = str(record.detail.get("cleared", record.kind)), str(record.detail["once"])
            if record.kind == NoticeKind.CLEARED:
                self._active_warnings.pop(key, None)
            else:
                self._active_warnings[key] = record.message

    def _clear(self, kind: str, subject: str) -> None:
        """Store that a condition has ended, which a resume must know. No listener is told."""
        message = f"This no longer holds: {self._active_warnings[kind, subject]}"
        self.apply(
            self._record("info", NoticeKind.CLEARED, message, {"cleared": kind, "once": subject})
        )
        self._store()

    def _record(
        self, level: Level, kind: NoticeKind, message: str, detail: Detail | None
    ) -> Notice:
        notice = Notice(self._clock.now(), level, kind, message, detail or {})
        values = json.dumps(detail) if detail else ""
        row = NoticeRow(notice.time_s, self.time_point, level, kind, message, values)
        moment = datetime.fromtimestamp(self._clock.utc(), UTC).astimezone()
        text = " ".join(message.splitlines())
        line = f"{moment.isoformat(' ', 'seconds')} {level.upper():7} {text}"
        if not (self.has_ended and kind == NoticeKind.STALL):  # the folder is closing
            self._unstored.append((row, line))
        self.has_ended |= kind in OUTCOMES
        return notice

    def _store(self) -> None:
        while self._writer and self._unstored:
            with suppress(IndexError):  # another thread took the last one
                row, log_line = self._unstored.popleft()
                self._writer.add_rows([row])
                self._writer.add_log(log_line)


def tell(listeners: SignalInstance, *values: object) -> None:
    """Emit a signal. A listener that fails, such as a broken alert, must not end the run."""
    try:
        listeners.emit(*values)
    except Exception:
        _logger.exception("A listener to the run's notices failed.")
