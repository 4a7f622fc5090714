"""Messages to the user about a run. Their kinds are stored, so the values never change."""

import logging
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal

Level = Literal["info", "warning", "error"]
Detail = Mapping[str, object]

_logger = logging.getLogger("napari_ipfs")
_LOG_LEVELS = {"info": logging.INFO, "warning": logging.WARNING, "error": logging.ERROR}


class NoticeKind(StrEnum):
    """What a notice is about."""

    STARTED = "started"
    RESUMED = "resumed"
    COMPLETED = "completed"
    CANCELED = "canceled"
    ERRORED = "errored"
    PAUSED = "paused"
    RETRACTED = "retracted"
    CONTINUED = "continued"
    POSITION_MOVED = "position moved"
    DRIFT_MISSED = "drift missed"
    Z_REFINED = "z refined"
    MARKER_REPLACED = "marker replaced"
    PLAN_CHANGED = "plan changed"
    NOTE = "note"
    SETTING_CHANGED = "setting changed"
    CLEARED = "cleared"
    CHECK = "check"
    SLEEP = "sleep"
    LATE = "late"
    STATE = "state"
    MARKER = "marker"
    JUMP = "jump"
    XY_DRIFT = "xy drift"
    SAMPLE = "sample"
    IMAGE = "image"
    LIMIT = "limit"
    COVERAGE = "coverage"
    BENDING = "bending"
    CARRIER = "carrier"
    DEVICE = "device"
    RETRY = "retry"
    STALL = "stall"
    HARDWARE_LOCK = "hardware lock"
    SKIPPED = "skipped"
    PARKING = "parking"
    CALLBACK = "callback"
    ALERT = "alert"


OUTCOMES = NoticeKind.COMPLETED, NoticeKind.CANCELED, NoticeKind.ERRORED
"""The kinds of the notice that ends a run."""


@dataclass(frozen=True)
class Finding:
    """Something that was found out. Code reads its fields, and `str` gives it in words."""

    code: str
    """Fixed words for what was found, such as "marker lost"."""
    wording: str
    """A constant template for `str.format`, which is given `subject` and the values."""
    subject: str = ""
    """The name of the marker, position, carrier or device that it is about."""
    values: Detail = field(default_factory=dict)
    """Whatever JSON can hold."""

    def __str__(self) -> str:
        return self.wording.format(subject=self.subject, **self.values)

    @property
    def detail(self) -> Detail:
        """What is stored of it."""
        return {"code": self.code, "subject": self.subject, **self.values}


@dataclass(frozen=True)
class Notice:
    """A warning, a change of state, or the end of the run.

    Attributes
    ----------
    level
        "info", "warning" or "error".
    message
        What happened, and what to do.
    """

    time_s: float
    """Seconds since the start of the run."""
    level: Level
    kind: str
    """A fixed word to filter on, such as state, marker, device or completed."""
    message: str
    detail: Detail = field(default_factory=dict, compare=False, repr=False)
    """The values behind the message. Its "code" tells the faults of one kind apart."""


class Notifier:
    """Sends notices to the `napari_ipfs` logger. A run extends it to store them too."""

    def __init__(self) -> None:
        self._active_warnings: dict[tuple[str, str], str] = {}

    def emit(
        self, level: Level, kind: NoticeKind, message: str, detail: Detail | None = None
    ) -> None:
        """Pass on one notice. `detail` holds the values behind the message."""
        _logger.log(_LOG_LEVELS[level], "%s", message)

    def report(self, level: Level, kind: NoticeKind, finding: Finding) -> None:
        """Pass on a finding."""
        self.emit(level, kind, str(finding), finding.detail)

    def warn(
        self, kind: NoticeKind, code: str, wording: str, subject: str = "", **values: object
    ) -> None:
        """Pass on a warning, given the fields of its `Finding`."""
        self.report("warning", kind, Finding(code, wording, subject, values))

    def warn_once(
        self, condition: bool, kind: NoticeKind, subject: Hashable, message: Finding | str
    ) -> None:
        """Warn when a condition becomes true, and not again until it has been false.

        The kind and `str(subject)` identify the condition. They are the code of a plain message.
        """
        key = kind, str(subject)
        if not condition:
            if key in self._active_warnings:
                self._clear(*key)
        elif key not in self._active_warnings:
            self._active_warnings[key] = str(message)
            detail = message.detail if isinstance(message, Finding) else {"code": str(subject)}
            self.emit("warning", kind, str(message), {**detail, "once": str(subject)})

    def is_warning_of(self, kind: NoticeKind, subject: Hashable) -> bool:
        """Return whether a condition of `warn_once` is true."""
        return (kind, str(subject)) in self._active_warnings

    def _clear(self, kind: str, subject: str) -> None:
        del self._active_warnings[kind, subject]
