"""`Alerts`, and the threads that watch one run for it."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Self

from napari_ipfs.acquisition import FocusEngine, Status
from napari_ipfs.alerts.addresses import Address, Heartbeat, Message, Service, split_urls
from napari_ipfs.alerts.grouping import Grouper
from napari_ipfs.alerts.outbox import Outbox
from napari_ipfs.alerts.review import Reviewer
from napari_ipfs.cancel import Canceled
from napari_ipfs.errors import AlertError, InputError, IPFSError
from napari_ipfs.notices import OUTCOMES, Finding, Level, Notice, NoticeKind
from napari_ipfs.storage import format_duration

NOTIFY_VARIABLE = "NAPARI_IPFS_NOTIFY"
HEARTBEAT_VARIABLE = "NAPARI_IPFS_HEARTBEAT"

LAST_REVIEW_S = 60.0
"""At the end of a run, its verdict is waited for at most this long."""
LAST_DELIVERY_S = 15.0
"""And then the last messages are waited for."""

_DAY_S = 24 * 3600
_GATHER_S = 0.5  # one fault often gives several notices, which then share a message
_TICK_S = 1.0
# The run waits this long for a warning about its last time point, which it could not store later.
_LAST_WARNING_S = 3.0
_BEAT = Message("", "info", ())
_NO_VERDICT = "The focus could not be judged yet. Make the report to see the verdict."
_UNREADABLE = Finding(
    "unreadable", "The images could not be read to judge their focus. Look at them yourself."
)

_logger = logging.getLogger(__name__)


class Alerts:
    """Where to tell the user how a run is going. Making one checks the URLs and sends nothing.

    Parameters
    ----------
    notify
        One or more apprise URLs, such as `ntfys://ntfy.sh/TOPIC`.
    heartbeat
        A URL to request after each time point, for a service that notices when that stops.

    Raises
    ------
    InputError
        If a URL cannot be used. No message, log or file ever quotes one.
    """

    def __init__(self, notify: str | Iterable[str] = (), *, heartbeat: str | None = None) -> None:
        texts = [notify] if isinstance(notify, str) else notify
        urls = dict.fromkeys(url for text in texts for url in split_urls(text))
        self._services = [Service(url, number) for number, url in enumerate(urls, 1)]
        self._heartbeats = [Heartbeat(heartbeat)] if heartbeat and heartbeat.strip() else []

    @classmethod
    def from_environment(
        cls, notify: str | Sequence[str] = (), *, heartbeat: str | None = None
    ) -> Self:
        """Use NAPARI_IPFS_NOTIFY and NAPARI_IPFS_HEARTBEAT for whatever is not given.

        Its parameters and its errors are those of `Alerts`.
        """
        return cls(
            notify or os.environ.get(NOTIFY_VARIABLE, ""),
            heartbeat=heartbeat or os.environ.get(HEARTBEAT_VARIABLE),
        )

    def __repr__(self) -> str:
        return f"<Alerts to {self.describe()}>"

    def __bool__(self) -> bool:
        return bool(self._addresses)

    def describe(self) -> str:
        """Return where the alerts go, in words that hold no secret."""
        return ", ".join(address.label for address in self._addresses) or "nowhere"

    def send_test(self) -> None:
        """Send a message to each URL, request the heartbeat, and wait for the answers.

        Raises AlertError, which names those that failed, or InputError if there is no URL.
        """
        if not self:
            raise InputError(f"There is no URL to send to. Give one, or set {NOTIFY_VARIABLE}.")
        message = Message("This is a test.", "info", ("Alerts about your runs will arrive here.",))
        failures = []
        for address in self._addresses:
            try:
                address.send(message)
            except AlertError as error:
                failures.append(str(error))
        if failures:
            raise AlertError(" ".join(failures))

    @contextmanager
    def watching(
        self, engine: FocusEngine, on_problem: Callable[[str], object] | None = None
    ) -> Iterator[None]:
        """Send the alerts of an engine that runs inside this block.

        With or without a URL, the run is warned of each position that leaves focus. The end of the
        block waits for the last messages.

        Parameters
        ----------
        engine
            The run to watch.
        on_problem
            Called, on another thread, if sending fails. That is a warning of the run too.
        """

        def report(text: str) -> None:
            if not engine.warn(NoticeKind.ALERT, Finding("not sent", "{text}", "", {"text": text})):
                _logger.warning("%s", text)
            try:
                if on_problem:
                    on_problem(text)
            except Exception:  # the messages must still be sent
                _logger.exception("A failed alert could not be reported.")

        watcher = _Watcher(engine, self._services, self._heartbeats, report)
        engine.notified.connect(watcher.on_notice)
        engine.time_point_stored.connect(watcher.on_time_point)
        try:
            yield
        except Exception as error:
            watcher.on_error(error)
            raise
        finally:
            engine.notified.disconnect(watcher.on_notice)
            engine.time_point_stored.disconnect(watcher.on_time_point)
            watcher.finish()

    @property
    def _addresses(self) -> list[Address]:
        return [*self._services, *self._heartbeats]


class _Watcher:
    """Turns one run into messages. The run's threads only put things into its queues.

    The frames are read on a thread of their own, so that a stalled disk can still be reported.
    """

    def __init__(
        self,
        engine: FocusEngine,
        services: Sequence[Address],
        heartbeats: Sequence[Address],
        report: Callable[[str], None],
    ) -> None:
        self._engine = engine
        self._report = report
        self._heading = f'Run "{engine.folder.name}"'
        self._outboxes = [Outbox(each, report) for each in services]
        self._heartbeats = [Outbox(each, report, retries=False) for each in heartbeats]
        self._grouper = Grouper()
        self._has_outcome = self._is_closed = False
        self._sheet_day = -1
        self._events: SimpleQueue[Notice | Message | float | None] = SimpleQueue()
        """What to send, the time on the run's clock, or None at the end."""
        self._stored: SimpleQueue[tuple[int, Status] | Notice | None] = SimpleQueue()
        """A time point that is on disk, the run's outcome, or None at the end."""
        self._is_reviewed = threading.Event()
        self._verdict = Message(self._heading, "info", (_NO_VERDICT,))
        self._dispatcher = _start(self._dispatch)
        self._reviewer = _start(self._review)

    def on_notice(self, notice: Notice) -> None:
        self._has_outcome |= notice.kind in OUTCOMES
        self._events.put(notice)

    def on_time_point(self, time_point: int, status: Status) -> None:
        for outbox in self._heartbeats:
            outbox.post(_BEAT)
        self._events.put(status.time_s)
        self._stored.put((time_point, status))
        if time_point + 1 == status.time_point_count:
            self._is_reviewed.wait(_LAST_WARNING_S)

    def on_error(self, error: Exception) -> None:
        """Tell of a run that failed before it had a folder, and so gave no notice of its end."""
        if not self._has_outcome:
            text = str(error) if isinstance(error, IPFSError) else repr(error)
            self.on_notice(Notice(0.0, "error", NoticeKind.ERRORED, f"It did not start: {text}"))

    def finish(self) -> None:
        self._events.put(None)
        try:
            self._dispatcher.join()
        finally:
            self._is_closed = True
            for outbox in (outboxes := [*self._outboxes, *self._heartbeats]):
                outbox.close()
        end = time.monotonic() + LAST_DELIVERY_S
        for outbox in outboxes:
            if not outbox.wait(max(end - time.monotonic(), 0.0)) and outbox in self._outboxes:
                self._report(
                    f"The last alerts have not reached {outbox.label}. The run's log has them."
                )

    def _dispatch(self) -> None:
        while True:
            events = self._gather()
            # The outcome and the verdict should be the last word.
            ends = [each for each in events if isinstance(each, Notice) and each.kind in OUTCOMES]
            self._send([each for each in events if each not in ends])
            if ends and self._outboxes:
                self._stored.put(ends[0])
                self._stored.put(None)
                self._reviewer.join(LAST_REVIEW_S)
                self._send([*self._drain(), *ends, self._verdict])
            if ends or None in events:
                self._stored.put(None)
                return

    def _gather(self) -> list[Notice | Message | float | None]:
        try:
            first = self._events.get(timeout=_TICK_S)
        except Empty:
            return [self._engine.status.time_s]
        if isinstance(first, Notice) and first.kind not in OUTCOMES:
            time.sleep(_GATHER_S)
        return [first, *self._drain()]

    def _drain(self) -> Iterator[Notice | Message | float | None]:
        with suppress(Empty):
            while True:
                yield self._events.get_nowait()

    def _send(self, events: Iterable[Notice | Message | float | None]) -> None:
        messages = []
        for event in events:
            if isinstance(event, Message):
                messages.append(event)
            elif isinstance(event, Notice):
                messages += map(self._message_of, self._grouper.add(event))
            elif event is not None:
                messages += map(self._message_of, self._grouper.due(event))
        for outbox in self._outboxes if messages else ():
            outbox.post(Message.joined(messages))

    def _message_of(self, notice: Notice) -> Message:
        return Message(self._heading, notice.level, (_line(notice.time_s, notice.message),))

    def _review(self) -> None:
        reviewer, has_failed = None, False
        for job in iter(self._stored.get, None):
            try:
                self._raise_if_closed(0.0)
                reviewer = reviewer or Reviewer(self._engine.folder, self._raise_if_closed)
                if isinstance(job, Notice):
                    grade, headline, _ = reviewer.verdict(job.kind)
                    level: Level = "warning" if grade in ("bad", "caution") else "info"
                    self._verdict = Message(self._heading, level, (headline,))
                else:
                    self._review_time_point(reviewer, *job)
            except Canceled:
                return
            except Exception:  # the next time point may be readable
                _logger.info("The frames could not be looked at.", exc_info=True)
                if not has_failed:
                    self._engine.warn(NoticeKind.IMAGE, _UNREADABLE)
                has_failed = True

    def _review_time_point(self, reviewer: Reviewer, time_point: int, status: Status) -> None:
        if finding := reviewer.leaving_focus(time_point):
            self._engine.warn(NoticeKind.SAMPLE, finding)
        if time_point + 1 == status.time_point_count:
            self._is_reviewed.set()
        if self._outboxes and (day := int(status.time_s // _DAY_S)) > self._sheet_day:
            sheet = reviewer.contact_sheet(time_point)
            line = _line(status.time_s, _describe_progress(time_point, status))
            self._events.put(Message(self._heading, "info", (line,), (sheet,) if sheet else ()))
            self._sheet_day = day

    def _raise_if_closed(self, _: float) -> None:
        if self._is_closed:
            raise Canceled


def _describe_progress(time_point: int, status: Status) -> str:
    text = f"{time_point + 1} of {status.time_point_count} time points are done."
    if status.state not in ("off", "following"):
        text += f" The state of the markers is: {status.state}."
    if status.end_in_s:
        text += f" The last time point is due in {format_duration(status.end_in_s)}."
    return text


def _line(time_s: float, text: str) -> str:
    return f"After {format_duration(time_s)}: {text}"


def _start(work: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=work, name="napari-ipfs alerts", daemon=True)
    thread.start()
    return thread
