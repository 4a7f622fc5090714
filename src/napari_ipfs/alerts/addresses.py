"""Messages, and the places that they go to. URLs hold secrets, and never leave this module.

The libraries put URLs into their logs and their exceptions. So their log records are dropped
while we call them, and a failure is described in our own words.
"""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Protocol, Self

import requests
from apprise import Apprise, AppriseAsset, NotifyFormat, NotifyType
from apprise.attachment.memory import AttachMemory

from napari_ipfs.errors import AlertError, InputError
from napari_ipfs.notices import Level

_LIBRARIES = "apprise", "urllib3", "requests", "requests_oauthlib", "oauthlib"
_TYPES = {"info": NotifyType.INFO, "warning": NotifyType.WARNING, "error": NotifyType.FAILURE}
_TIMEOUT_S = 10.0
# Room for the title, and for the characters that are added when the text is escaped.
_USABLE_SHARE = 0.75
_LEVELS: tuple[Level, ...] = "info", "warning", "error"
_MAX_LINES = 60
_MAX_LINE_LENGTH = 700
_MAX_PICTURES = 4
_LEFT_OUT = "Earlier lines are left out. The run's log has them."
# Some services act on a mention or a link even in plain text. A zero-width space prevents that.
_ACTIVE = re.compile(r"(?<!\w)@(?=\w)|<(?=[@#!])|\](?=\()")

_dropped_records: ContextVar[list[logging.LogRecord] | None] = ContextVar("dropped", default=None)


@dataclass(frozen=True)
class Message:
    """Some lines about one run, oldest first, in a form that a chat shows as plain text."""

    heading: str
    level: Level
    lines: tuple[str, ...]
    pictures: tuple[bytes, ...] = ()
    """JPEG files."""

    @classmethod
    def joined(cls, messages: Sequence[Self]) -> Self:
        """Return several messages as one. If that is too long, the newest parts are kept."""
        lines = [line for message in messages for line in message.lines]
        if len(lines) > _MAX_LINES:
            lines = [_LEFT_OUT, *lines[1 - _MAX_LINES :]]
        pictures = [picture for message in messages for picture in message.pictures]
        level = max((message.level for message in messages), key=_LEVELS.index)
        return cls(messages[-1].heading, level, tuple(lines), tuple(pictures[-_MAX_PICTURES:]))

    @property
    def title(self) -> str:
        """A title with none of the user's text, since some services do not escape titles."""
        return "napari-ipfs" if self.level == "info" else f"napari-ipfs: {self.level}"

    def body(self, max_length: int) -> str:
        """Return the text. A service may refuse a long one, so the oldest lines give way."""
        heading, *lines = map(_plain, (self.heading, *self.lines))
        text = "\n".join([heading, *lines])
        while len(text) > max_length and len(lines) > 1:
            del lines[0]
            text = "\n".join([heading, _LEFT_OUT, *lines])
        return text if len(text) <= max_length else lines[-1][:max_length]


def _plain(text: str) -> str:
    text = "".join(each if each.isprintable() else " " for each in text)
    if len(text) > _MAX_LINE_LENGTH:
        text = f"{text[: _MAX_LINE_LENGTH // 2]}…{text[-_MAX_LINE_LENGTH // 2 :]}"
    return _ACTIVE.sub("\\g<0>\N{ZERO WIDTH SPACE}", text)


class Address(Protocol):
    """Somewhere to send a message."""

    label: str
    """What to call it. This holds no part of the URL."""

    def send(self, message: Message) -> None:
        """Deliver a message, or raise `AlertError`."""


def split_urls(text: str) -> list[str]:
    """Return the URLs in a text, where spaces or commas separate them."""
    return [url for url in re.split(r"[\s,]+(?=[A-Za-z][\w+.-]*://)", text.strip()) if url]


class Service:
    """An email address, a chat or a phone, reached through apprise. Making one sends nothing."""

    def __init__(self, url: str, number: int) -> None:
        # With no time limit of its own, apprise works on our thread, where its log is dropped.
        asset = AppriseAsset(
            app_id="napari-ipfs", app_desc="napari-ipfs", async_mode=False, service_timeout=0
        )
        try:
            with _without_logs():
                service = Apprise.instantiate(url, asset=asset)
        except Exception:  # its message may quote the URL
            service = None
        if service is None:
            raise InputError(
                f"Alert URL {number} is not one that apprise understands. It is not shown here, "
                "since it may hold a password. Write it like ntfys://ntfy.sh/TOPIC or "
                "mailtos://USER:PASSWORD@DOMAIN."
            )
        self.label = f"alert URL {number} ({service.service_name})"
        self._takes_pictures = bool(service.attachment_support)
        self._max_length = int(_USABLE_SHARE * service.body_maxlen)
        self._apprise = Apprise(service, asset=asset)

    def send(self, message: Message) -> None:
        """Deliver a message, without its pictures if the service does not take them."""
        with _without_logs() as records:
            if self._takes_pictures and message.pictures and self._try(message, message.pictures):
                return
            if self._try(message, ()):
                return
        raise _failure(self.label, _status_in(records))

    def _try(self, message: Message, pictures: tuple[bytes, ...]) -> bool:
        files = [
            AttachMemory(content=picture, name=f"positions-{n}.jpg", mimetype="image/jpeg")
            for n, picture in enumerate(pictures, 1)
        ]
        try:
            return bool(
                self._apprise.notify(
                    message.body(self._max_length),
                    message.title,
                    _TYPES[message.level],
                    NotifyFormat.TEXT,
                    attach=files or None,
                )
            )
        except Exception:  # its message may quote the URL
            return False


class Heartbeat:
    """A URL that is requested to show that the run is alive. It is told nothing else."""

    label = "the heartbeat URL"

    def __init__(self, url: str) -> None:
        self._url = url.strip()
        try:
            with _without_logs():
                requests.Request("GET", self._url).prepare()
            is_valid = re.fullmatch(r"https?://\S+", self._url, re.IGNORECASE) is not None
        except ValueError:
            is_valid = False
        if not is_valid:
            raise InputError(
                "The heartbeat must be one URL that starts with https:// or http://. It is not "
                "shown here, since it may hold a password."
            )

    def send(self, message: Message) -> None:
        """Request the URL."""
        try:
            with _without_logs(), requests.get(self._url, timeout=_TIMEOUT_S, stream=True) as reply:
                if reply.ok:
                    return
                status = reply.status_code
        except Exception:  # its message quotes the URL
            status = None
        raise _failure(self.label, status)


def _failure(label: str, status: int | None) -> AlertError:
    cause = f"the server answered with error {status}" if status else "it could not be delivered"
    return AlertError(f"Sending to {label} failed: {cause}. Check the URL and the network.")


def _status_in(records: list[logging.LogRecord]) -> int | None:
    """Return the HTTP status that apprise logged last. It reports a cause in no other way."""
    warnings = (record.getMessage() for record in records if record.levelno >= logging.WARNING)
    found = re.findall(r"error=([45]\d\d)\b", " ".join(warnings))
    return int(found[-1]) if found else None


@contextmanager
def _without_logs() -> Iterator[list[logging.LogRecord]]:
    """Collect what the libraries log on this thread, in place of passing it to any handler."""
    for name in list(logging.root.manager.loggerDict):
        if name.partition(".")[0] in _LIBRARIES:  # a logger's filter does not see its children
            logging.getLogger(name).addFilter(_is_not_ours)
    records: list[logging.LogRecord] = []
    token = _dropped_records.set(records)
    try:
        yield records
    finally:
        _dropped_records.reset(token)


def _is_not_ours(record: logging.LogRecord) -> bool:
    if (records := _dropped_records.get()) is not None:
        records.append(record)
    return records is None
