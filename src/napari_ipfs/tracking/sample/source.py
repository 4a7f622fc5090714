"""Turns the stacks of one position, or its probes, into measurements of its offset."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from napari_ipfs.focus.sample import SampleProblem, SampleReading, SampleReference, SampleStack

_logger = logging.getLogger(__name__)


# A sample that appears late may be debris, so it must first stay at one height.
_CONFIRMATIONS = 3
_STEADY = 0.25  # of its width
_LONGEST_BACKOFF = 8


def evaluate[T](
    method: Callable[[SampleStack, float], T], stack: SampleStack, offset_um: float
) -> T | SampleProblem:
    """Learn or measure a stack. Images that defeat the mathematics must not end the run."""
    try:
        return method(stack, offset_um)
    except ArithmeticError, IndexError, ValueError:
        _logger.exception("A sample's stack could not be evaluated.")
        return SampleProblem.NO_LAYER


class SampleResult(NamedTuple):
    """The outcome of one look at a sample."""

    channel: str
    frame_count: int
    offset_um: float = math.nan
    uncertainty_um: float = math.nan
    problem: SampleProblem | None = None
    is_learnt: bool = False
    """This look recorded the reference, so its offset is right by definition."""


@dataclass
class SampleSource:
    """A position's reference in one channel, from the attempts to learn it onward."""

    reference: SampleReference | None = None
    channel: str = ""
    failures: int = 0
    """How many looks in a row have failed, or were skipped."""
    _confirmations_left: int = 0
    _last_um: float = 0.0

    @property
    def is_confirmed(self) -> bool:
        """Whether there is a reference that can be trusted."""
        return self.reference is not None and not self._confirmations_left

    @property
    def is_worth_searching(self) -> bool:
        """Whether to spend more than the usual light and time. This gets rarer as looks fail."""
        return self.failures in (0, 1, 2, 4) or self.failures % _LONGEST_BACKOFF == 0

    def should_learn(self) -> bool:
        """Return whether to try to learn the sample now, and count a turn that is skipped."""
        should_learn = self.is_worth_searching
        self.failures += not should_learn
        return should_learn

    def learn(self, stacks: Mapping[str, SampleStack], offset_um: float) -> SampleResult:
        """Learn the sample from the best of these channels, with the plane to keep at an offset."""
        learnt = {
            name: evaluate(SampleReference.learn, stack, offset_um)
            for name, stack in stacks.items()
        }
        usable = {name: each for name, each in learnt.items() if isinstance(each, SampleReference)}
        if not usable:
            # "Empty" is the least telling of the problems.
            channel = min(learnt, key=lambda name: learnt[name] == SampleProblem.EMPTY)
            problem = learnt[channel]
            assert isinstance(problem, SampleProblem)
            return self._fail(channel, len(stacks[channel].z_um), problem)
        self.channel = min(usable, key=lambda name: usable[name].cost_um)
        self.reference, self._last_um = usable[self.channel], offset_um
        frame_count = len(stacks[self.channel].z_um)
        if self.failures:
            self._confirmations_left = _CONFIRMATIONS
            return self._fail(self.channel, frame_count, SampleProblem.NOT_RECOGNISED)
        return SampleResult(self.channel, frame_count, offset_um, is_learnt=True)

    def measure(self, stack: SampleStack, expected_um: float) -> SampleResult:
        """Measure the offset in a stack of the reference's channel."""
        assert self.reference is not None
        return self.accept(evaluate(self.reference.measure, stack, expected_um), len(stack.z_um))

    def accept(self, reading: SampleReading | SampleProblem, frame_count: int) -> SampleResult:
        """Take in what the reference measured."""
        assert self.reference is not None
        if self._confirmations_left:
            steady_um = _STEADY * self.reference.width_um
            if isinstance(reading, SampleProblem) or (
                abs(reading.offset_um - self._last_um) > steady_um
            ):
                self.reference = None
            else:
                self._last_um = reading.offset_um
                self._confirmations_left -= 1
        if isinstance(reading, SampleProblem):
            return self._fail(self.channel, frame_count, reading)
        if not self.is_confirmed:
            return self._fail(self.channel, frame_count, SampleProblem.NOT_RECOGNISED)
        self.failures = 0
        return SampleResult(self.channel, frame_count, reading.offset_um, reading.uncertainty_um)

    def _fail(self, channel: str, frame_count: int, problem: SampleProblem) -> SampleResult:
        self.failures += 1
        return SampleResult(channel, frame_count, problem=problem)
