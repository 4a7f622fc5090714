"""Time is injected, so that 40 simulated hours run in seconds on the same code."""

import time
from typing import Protocol


class Clock(Protocol):
    """A source of time for a run."""

    def now(self) -> float:
        """Return seconds from any origin. Never jumps when the date is changed."""

    def utc(self) -> float:
        """Return seconds since 1970. Dates a run and measures the gap before a resume."""

    def sleep(self, seconds: float) -> None:
        """Let time pass. May return early, so that the caller can look for a cancel."""


class SystemClock:
    """Real time."""

    _LONGEST_SLEEP_S = 0.05

    def now(self) -> float:
        """Return the monotonic time in seconds."""
        return time.monotonic()

    def utc(self) -> float:
        """Return seconds since 1970."""
        return time.time()

    def sleep(self, seconds: float) -> None:
        """Sleep, but never so long that a cancel would feel slow."""
        time.sleep(min(max(seconds, 0.0), self._LONGEST_SLEEP_S))


class RunClock:
    """A clock that reads the time since the start of the run."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._origin_s = clock.now()

    def set(self, now_s: float) -> None:
        """Make it read this time now."""
        self._origin_s = self._clock.now() - now_s

    def now(self) -> float:
        """Return the seconds since the start of the run."""
        return self._clock.now() - self._origin_s

    def utc(self) -> float:
        """Return seconds since 1970."""
        return self._clock.utc()

    def sleep(self, seconds: float) -> None:
        """Let time pass."""
        self._clock.sleep(seconds)
