"""Time is injected, so that 40 simulated hours run in seconds on the same code."""

import sys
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
        """Return the monotonic time in seconds, with any time that the computer has slept."""
        if sys.platform == "linux":  # its usual clock stops during sleep
            return time.clock_gettime(time.CLOCK_BOOTTIME)
        return time.monotonic()

    def utc(self) -> float:
        """Return seconds since 1970."""
        return time.time()

    def sleep(self, seconds: float) -> None:
        """Sleep, but never so long that a cancel would feel slow."""
        time.sleep(min(max(seconds, 0.0), self._LONGEST_SLEEP_S))


class RunClock:
    """A clock that reads the time since the start of the run, and notices gaps in it."""

    _STEP_S = 20.0
    _LEAST_GAP_S = 30.0

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._origin_s = clock.now()
        self._date_offset_s = clock.utc() - clock.now()
        self._overslept_s = 0.0

    def set(self, now_s: float) -> None:
        """Make it read this time now."""
        self._origin_s = self._clock.now() - now_s
        self.take_gaps_s()

    def now(self) -> float:
        """Return the seconds since the start of the run."""
        return self._clock.now() - self._origin_s

    def utc(self) -> float:
        """Return seconds since 1970."""
        return self._clock.utc()

    def sleep(self, seconds: float) -> None:
        """Let time pass, in steps, so that one that takes far too long can be told."""
        seconds, began_s = min(seconds, self._STEP_S), self._clock.now()
        self._clock.sleep(seconds)
        if (excess_s := self._clock.now() - began_s - seconds) > self._LEAST_GAP_S:
            self._overslept_s += excess_s

    def take_gaps_s(self) -> tuple[float, float]:
        """Return for how long the computer has slept since the last call, as two parts.

        This clock has counted the first. The second is how far the date has run ahead of it.
        """
        before_s, self._date_offset_s = self._date_offset_s, self._clock.utc() - self._clock.now()
        counted_s, self._overslept_s = self._overslept_s, 0.0
        ahead_s = self._date_offset_s - before_s
        return counted_s, ahead_s if ahead_s > self._LEAST_GAP_S else 0.0
