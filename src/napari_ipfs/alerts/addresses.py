"""Messages, and the places that they go to. URLs hold secrets, and never leave this module.

The libraries put URLs into their logs and their exceptions. So their log records are dropped
while we call them, and a failure is described in our own words.
"""

import logging
import re
import smtplib
import socket
import ssl
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Self

import requests
from apprise import Apprise, AppriseAsset, NotifyFormat, NotifyType, URLBase
from apprise.attachment.memory import AttachMemory

from napari_ipfs.errors import AlertError, InputError
from napari_ipfs.notices import Level
from napari_ipfs.wording import printable

_LIBRARIES = "apprise", "urllib3", "requests", "requests_oauthlib", "oauthlib"
_TYPES = {"info": NotifyType.INFO, "warning": NotifyType.WARNING, "error": NotifyType.FAILURE}
_TIMEOUT_S = 20.0  # apprise's own 4 s is too short for a picture, or for a slow mail server
# Room for the title, and for the characters that are added when the text is escaped.
_USABLE_SHARE = 0.75
_MAX_BYTES = {"ntfy": 4096}  # where the server takes less than apprise allows
_LEVELS: tuple[Level, ...] = "info", "warning", "error"
_MAX_LINES = 60
_MAX_LINE_LENGTH = 700
_MAX_PICTURES = 4
_LEFT_OUT = "Earlier lines are left out. The run's log has them."
# Some services act on a mention or a link even in plain text. A zero-width space prevents that.
_ACTIVE = re.compile(r"(?<!\w)@(?=\w)|<(?=[@#!])|\](?=\()")

_ENCODING = (
    "In a password, write special characters in percent form: %40 for @, %2F for /, %3A for :, "
    "%23 for #, %3F for ? and %25 for %."
)
_NOT_ACCEPTED = f"Check the user name, the password or the token. {_ENCODING}"
_UNKNOWN = "the server does not know this address. Copy the URL from the service again."
_TOO_OFTEN = "the server limits how often it can be called."
# The first that is among an exception's causes explains it.
_CAUSES: dict[type[BaseException], str] = {
    smtplib.SMTPAuthenticationError: f"the mail server refused the login. {_NOT_ACCEPTED}",
    smtplib.SMTPRecipientsRefused: "the mail server refused the recipient. Check that address.",
    smtplib.SMTPSenderRefused: "the mail server refused the sender. Check that address.",
    requests.exceptions.ProxyError: "the proxy could not be used. Check this computer's proxy.",
    ssl.SSLError: "no secure connection could be made. Check the computer's date, and that the "
    "server offers encryption on that port.",
    socket.gaierror: "the server's name was not found. Check the URL, and that this computer is "
    f"online. {_ENCODING}",
    ConnectionRefusedError: "the server refused the connection. Check its name and its port.",
    TimeoutError: "the server did not answer in time. A firewall may block it.",
    ConnectionError: "the connection was cut. Check the URL and the network.",
}
_STATUS_ADVICE = {
    401: _NOT_ACCEPTED,
    403: _NOT_ACCEPTED,
    404: "It does not know this address. Copy the URL from the service again.",
    413: "The message is too large for it.",
    429: "It limits how often it can be called.",
}
# Healthchecks gives these answers with status 200, although it has not counted the request.
_IGNORED_BEATS = {b"OK (not found)": _UNKNOWN, b"OK (rate limited)": _TOO_OFTEN}


@dataclass
class _Trace:
    """What the libraries told of a call. apprise gives the cause of a failure only to its log."""

    status: int | None = None
    errors: list[BaseException] = field(default_factory=list)


_trace: ContextVar[_Trace | None] = ContextVar("trace", default=None)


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

    def body(self, max_bytes: int) -> str:
        """Return the text. A service may refuse a long one, so the oldest lines give way."""
        heading, *lines = map(_plain, (self.heading, *self.lines))
        text = "\n".join([heading, *lines])
        while len(text.encode()) > max_bytes and len(lines) > 1:
            del lines[0]
            text = "\n".join([heading, _LEFT_OUT, *lines])
        if len(text.encode()) <= max_bytes:
            return text
        return lines[-1].encode()[:max_bytes].decode(errors="ignore")


def _plain(text: str) -> str:
    text = printable(text)
    if len(text) > _MAX_LINE_LENGTH:
        text = f"{text[: _MAX_LINE_LENGTH // 2]}…{text[-_MAX_LINE_LENGTH // 2 :]}"
    return _ACTIVE.sub("\\g<0>\N{ZERO WIDTH SPACE}", text)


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
        if service is None and re.match(
            r"msteams:|https://[^/]*\.office\.com/", url, re.IGNORECASE
        ):
            raise InputError(
                f"Alert URL {number} is an incoming webhook of Teams, which is outdated. "
                "Make a webhook with the Workflows app in Teams, and give its address."
            )
        if service is None:
            raise InputError(
                f"Alert URL {number} is not one that apprise understands. It is not shown here, "
                "since it may hold a password. Write it like ntfys://ntfy.sh/TOPIC or "
                f"mailtos://USER:PASSWORD@DOMAIN. {_ENCODING}"
            )
        for name in ("socket_connect_timeout", "socket_read_timeout"):
            if getattr(service, name) == getattr(URLBase, name):  # the URL has not chosen one
                setattr(service, name, _TIMEOUT_S)
        self.label = f"alert URL {number} ({service.service_name})"
        self._takes_pictures = bool(service.attachment_support)
        most = _MAX_BYTES.get(str(service.service_name), service.body_maxlen)
        self._max_bytes = int(_USABLE_SHARE * most)
        self._apprise = Apprise(service, asset=asset)

    def send(self, message: Message) -> None:
        """Deliver a message, without its pictures if the service does not take them."""
        with _without_logs():
            if self._takes_pictures and message.pictures and self._try(message, message.pictures):
                return
        with _without_logs() as trace:
            if self._try(message, ()):
                return
        raise _failure(self.label, _cause_of(trace))

    def _try(self, message: Message, pictures: tuple[bytes, ...]) -> bool:
        files = [
            AttachMemory(content=picture, name=f"positions-{n}.jpg", mimetype="image/jpeg")
            for n, picture in enumerate(pictures, 1)
        ]
        try:
            return bool(
                self._apprise.notify(
                    message.body(self._max_bytes),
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
                if not reply.ok:
                    cause = _cause_of(_Trace(reply.status_code))
                elif not (
                    cause := _IGNORED_BEATS.get(next(reply.iter_content(64), b"").strip(), "")
                ):
                    return
        except Exception as error:  # its message quotes the URL
            cause = _cause_of(_Trace(errors=[error]))
        raise _failure(self.label, cause)


type Address = Service | Heartbeat
"""Somewhere to send a message. Its `label` holds no part of the URL."""


def _failure(label: str, cause: str) -> AlertError:
    return AlertError(f"Sending to {label} failed: {cause}")


def _cause_of(trace: _Trace) -> str:
    """Explain a failure from types and numbers alone, since any text may quote the URL."""
    if status := trace.status:
        advice = _STATUS_ADVICE.get(status, "Check the URL, or try again later.")
        return f"the server answered with error {status}. {advice}"
    errors = list(trace.errors)
    for error in errors:  # the list grows by each error's own causes
        errors += [
            each for each in (error.__cause__, error.__context__) if each and each not in errors
        ]
    causes = (text for kind, text in _CAUSES.items() if any(isinstance(e, kind) for e in errors))
    return next(causes, "it could not be delivered. Check the URL and the network.")


@contextmanager
def _without_logs() -> Iterator[_Trace]:
    """Trace what the libraries log on this thread, in place of passing it to any handler."""
    for name in list(logging.root.manager.loggerDict):
        if name.partition(".")[0] in _LIBRARIES:  # a logger's filter does not see its children
            logging.getLogger(name).addFilter(_is_not_ours)
    token = _trace.set(trace := _Trace())
    try:
        yield trace
    finally:
        _trace.reset(token)


def _is_not_ours(record: logging.LogRecord) -> bool:
    if (trace := _trace.get()) is not None and record.levelno >= logging.WARNING:
        if error := sys.exception():  # apprise warns while it handles the exception
            trace.errors.append(error)
        if found := re.search(r"error=([45]\d\d)\b", record.getMessage()):
            trace.status = int(found[1])
    return trace is None
