"""Follows one position's sample in X, Y and Z.

Each stack is measured in several ways, and each gives a value with a variance, or nothing.
`registration` matches it to the first stack and to the latest ones. `layers` finds the height of a
thin sample, which works even if all of its cells have changed. `centre` finds the object that a
user's region holds. The weighted mean goes to a filter for each axis (`motion`), which predicts the
next visit. A surprise must be confirmed. A small object far from the prediction may be debris, so
it counts only if the next look finds it again. Any other jump is followed at once, and is taken
back if the next look finds nothing.
"""

import copy
import logging
import math
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from napari_ipfs.focus.arrays import Floats
from napari_ipfs.focus.sample.motion import MEMORY, Motion
from napari_ipfs.focus.sample.reference import NOWHERE, Pixels, Reading, SampleReference, Window
from napari_ipfs.focus.sample.registration import Match
from napari_ipfs.focus.sample.stack import SampleProblem, SampleStack

_logger = logging.getLogger(__name__)

LEARNT = "learnt"
PROBE, STACK, FRAME = "probe", "stack", "frame"
STEPS_PER_Z_RANGE = 4
"""This makes a step about 0.6 depths of field."""

_PLANES_TO_CONFIRM = 7
_NEAR = 0.1  # of the frame's shorter side


class Look(NamedTuple):
    """The outcome of one look at a sample. What was not measured is NaN.

    Places count from where the position would be imaged if its sample were not followed.
    """

    time_s: float
    source: str
    """`PROBE`, `STACK`, or `FRAME` for fewer planes than show Z."""
    channel: str = ""
    frame_count: int = 0
    note: str = ""
    """`LEARNT`, or why the sample was not measured."""
    offset_um: float = math.nan
    place_px: Pixels = NOWHERE
    uncertainty_um: float = math.nan
    xy_uncertainty_px: float = math.nan
    sharpest_um: float = math.nan


class Outcome(NamedTuple):
    """A look, and what the follower should remember of its images."""

    look: Look
    reference: SampleReference | None
    sighting: Floats | float = math.nan
    """Where something was seen that may or may not be the sample."""
    height_um: float = math.nan
    """Where the plane to keep was measured to be, among the stack's own heights."""


class SampleFollower:
    """The estimator of one position. A place is Z in µm, then the row and the column in pixels.

    `look` changes nothing, so it may run on another thread. Give its outcome to `remember`, and
    then the look to `apply`. The stored looks and `references` bring the state back.

    Parameters
    ----------
    z_range_um
        The setting `z_range`, which tells the depth of field.
    frame_shape
        The run's full size, whose pixels are meant.
    region
        The part of the frame to follow, at the time when the sample is learnt.
    """

    def __init__(
        self, z_range_um: float, frame_shape: tuple[int, ...], region: Window | None = None
    ) -> None:
        self.region = region
        self.step_um = z_range_um / STEPS_PER_Z_RANGE
        self.references: dict[str, SampleReference] = {}
        self.failures: Counter[str] = Counter()
        """By source, how many looks in a row have failed."""
        self._near_px = _NEAR * min(frame_shape[:2])
        self._motions = [Motion(self.step_um), Motion(self._near_px), Motion(self._near_px)]
        self._trusted: set[str] = set()
        self._sightings: dict[str, Floats | float] = {}
        self._seen_by = [""] * 3
        self._probed_um: list[float] = []
        self._usual_error_um = 0.0

    @property
    def is_seen(self) -> NDArray[np.bool_]:
        """Whether the latest look measured each axis."""
        return np.array([bool(source) for source in self._seen_by])

    @property
    def is_started(self) -> bool:
        """Whether the sample was ever seen."""
        return any(math.isfinite(motion.time_s) for motion in self._motions)

    def predict(self, time_s: float | None = None) -> Floats:
        """Return the sample's place at a time, or else where it was last measured."""
        return np.array([motion.predict(time_s) for motion in self._motions])

    def error_um(self, time_s: float) -> float:
        """Return one standard deviation of the predicted Z, or NaN if it is not known."""
        return self._motions[0].error(time_s) if self.is_seen[0] else math.nan

    def is_doubtful(self, look: Look) -> bool:
        """Return whether a look is much less certain than the last one, as a false layer is.

        A step that goes back on the last one raises the uncertainty too. More planes settle that.
        """
        least_um = self.step_um / 25
        is_unclear = self._image_error_um(look) > 3 * max(self._usual_error_um, least_um)
        is_surprising = look.uncertainty_um > 3 * np.fmax(self._motions[0].uncertainty, least_um)
        return bool(is_unclear or (is_surprising and look.frame_count < _PLANES_TO_CONFIRM))

    def set_offset(self, offset_um: float) -> None:
        """Continue from this Z, under conditions in which the earlier velocity means nothing."""
        self._motions[0] = Motion(self.step_um, self._motions[0].time_s, offset_um)

    def was_measured_at(self, time_s: float) -> list[bool]:
        """Return for each axis whether its latest measurement is from this time."""
        return [motion.time_s == time_s for motion in self._motions]

    def can_look(self, source: str, stacks: Mapping[str, SampleStack]) -> bool:
        """Return whether these stacks include the channel that is followed, or any to learn."""
        reference = self.references.get(source)
        return reference.channel in stacks if reference else bool(stacks)

    def look(
        self,
        time_s: float,
        source: str,
        stacks: Mapping[str, SampleStack],
        imaged_at: Floats,
        expected: Floats | None = None,
    ) -> Outcome:
        """Measure the sample, or learn it.

        Parameters
        ----------
        time_s, source
            When and how the frames were taken.
        stacks
            By channel. `can_look` tells whether they are enough.
        imaged_at
            The place that they were taken at.
        expected
            Where the sample should be, if not at the prediction.
        """
        reference = self.references.get(source)
        if expected is None:
            expected = self.predict(time_s) if self.is_started else imaged_at
        channel = reference.channel if reference else next(iter(stacks))
        look = Look(time_s, source, channel, len(stacks[channel].planes))
        stacks = {name: stack.rising() for name, stack in stacks.items()}
        try:
            if reference:
                outcome = self._measure(look, reference, stacks[channel], imaged_at, expected)
                # What appeared in an empty field and is not seen again was not the sample.
                if not outcome.look.note or source in self._trusted:
                    return outcome
            return self._learn(look, stacks, imaged_at, expected)
        except ArithmeticError, IndexError, ValueError:  # odd images must not end a run
            _logger.exception("A sample's stack could not be evaluated.")
            return Outcome(look._replace(note=SampleProblem.NOT_RECOGNISED), reference)

    def remember(self, outcome: Outcome) -> bool:
        """Keep what a look has learnt of the images. Return whether the reference is a new one."""
        before = self.references.pop(outcome.look.source, None)
        if outcome.reference:
            self.references[outcome.look.source] = outcome.reference
        self._sightings[outcome.look.source] = outcome.sighting
        return outcome.reference is not None and outcome.reference is not before

    def apply(self, look: Look) -> None:
        """Take a look into the prediction."""
        source, values = look.source, np.array([look.offset_um, *look.place_px])
        is_seen = np.isfinite(values)
        if is_seen.any():
            self._trusted.add(source)
        self.failures[source] = 0 if is_seen.any() else self.failures[source] + 1
        if is_seen[0] and math.isfinite(look.uncertainty_um):
            self._usual_error_um = self._image_error_um(look)
        if source == PROBE and is_seen[0]:
            self._probed_um = [*self._probed_um, look.offset_um][-MEMORY:]
        errors = look.uncertainty_um, look.xy_uncertainty_px, look.xy_uncertainty_px
        for axis, (motion, value) in enumerate(zip(self._motions, values.tolist(), strict=True)):
            seen_by = self._seen_by[axis]
            # A visit's own frames count only for what its probe has not measured.
            if seen_by not in ("", source) and (motion.time_s == look.time_s or math.isnan(value)):
                continue
            self._seen_by[axis] = source if is_seen[axis] else ""
            if math.isnan(value):
                if motion.before_jump and look.note in SampleProblem:
                    self._motions[axis] = motion.before_jump
            elif look.note != LEARNT and math.isfinite(motion.time_s):
                self._motions[axis] = motion.updated(look.time_s, value, errors[axis])
            elif not seen_by:
                self._motions[axis] = Motion(motion.scale, look.time_s, value)

    def after(self, look: Look) -> Self:
        """Return a copy that has taken in a look."""
        other = copy.deepcopy(self, {id(self.references): self.references})
        other.apply(look)
        return other

    def _drive_variance(self, source: str, offset_um: float) -> float:
        """Return the variance that the Z drive adds to a probe and to the frames that follow it.

        Its scatter makes successive steps opposite: −⟨Δ₁Δ₂⟩ is the variance of one move.
        """
        steps_um = np.diff([*self._probed_um, offset_um])
        variance = -float(steps_um[1:] @ steps_um[:-1]) / max(len(steps_um) - 1, 1)
        return 2 * variance if source == PROBE and variance > 0 else 0.0

    def _image_error_um(self, look: Look) -> float:
        """Return the part of a new look's uncertainty that is not from the drive."""
        variance = look.uncertainty_um**2 - self._drive_variance(look.source, look.offset_um)
        return math.sqrt(max(variance, 0))

    def _learn(
        self, look: Look, stacks: Mapping[str, SampleStack], imaged_at: Floats, expected: Floats
    ) -> Outcome:
        height_um, row_px, column_px = (expected - imaged_at).tolist()
        at = Reading(height_um, (row_px, column_px))
        learn = partial(
            SampleReference.learn, stacks, widest_um=3 * self.step_um, window=self.region
        )
        learnt = learn(at)
        if isinstance(learnt, SampleProblem):
            return Outcome(look._replace(note=learnt), None)
        look = look._replace(channel=learnt.channel, note=LEARNT)
        if self.failures[look.source]:  # it may be debris, so the next look must confirm it
            if learnt.layer:  # and nobody has chosen a plane of it, so its sharpest one is kept
                at = at._replace(height_um=height_um + learnt.sharpest_um)
                learnt = learn(at)
            sighting = np.array([at.height_um + imaged_at[0], *expected[1:]])
            return Outcome(look, None if isinstance(learnt, SampleProblem) else learnt, sighting)
        look = look._replace(
            offset_um=math.nan if look.source == FRAME else expected[0],
            place_px=(expected[1], expected[2]) if stacks[learnt.channel].is_mapped else NOWHERE,
            sharpest_um=expected[0] + learnt.sharpest_um,
        )
        return Outcome(look, learnt)

    def _measure(
        self,
        look: Look,
        reference: SampleReference,
        stack: SampleStack,
        imaged_at: Floats,
        expected: Floats,
    ) -> Outcome:
        expected_px = (expected - imaged_at)[1:] * stack.is_mapped
        surprise_px = math.hypot(*(motion.error(look.time_s) for motion in self._motions[1:]))
        reach_px = np.fmax(self._near_px, 3 * surprise_px)
        sighting = self._sightings.get(look.source, np.nan) - imaged_at

        def is_near(match: Match) -> bool:
            if not self.failures[look.source]:
                return math.dist(match.shift_px, expected_px) < reach_px
            # After a failure it must be where something was last seen, or have gone on that way.
            return any(
                math.dist(match.shift_px, place[1:]) < reach_px
                and not abs(match.shift_um - place[0]) > self.step_um / 2
                for place in (sighting, 2 * sighting - expected + imaged_at)
            )

        at = Reading(expected[0] - imaged_at[0], (expected_px[0], expected_px[1]))
        found = reference.measure(stack, at, is_near)
        offset_um, error_um = found.height_um + imaged_at[0], found.uncertainty_um
        # A key that was placed by a false jump would confirm that jump for ever.
        if not (found.problem or self._motions[0].is_jump(look.time_s, offset_um, error_um)):
            key_at = found
            if math.isnan(found.xy_uncertainty_px):
                key_at = found._replace(shift_px=at.shift_px, xy_uncertainty_px=float(reach_px))
            reference = reference.renewed(stack, key_at)
        row_px, column_px = found.shift_px + imaged_at[1:] if stack.is_mapped else NOWHERE
        if found.problem:
            look = look._replace(note=found.problem, sharpest_um=found.sharpest_um + imaged_at[0])
            return Outcome(
                look, reference, imaged_at + np.array([found.height_um, *found.shift_px])
            )
        look = look._replace(
            offset_um=offset_um,
            place_px=(row_px, column_px),
            uncertainty_um=math.sqrt(error_um**2 + self._drive_variance(look.source, offset_um)),
            xy_uncertainty_px=found.xy_uncertainty_px,
            sharpest_um=found.sharpest_um + imaged_at[0],
        )
        return Outcome(look, reference, height_um=found.height_um)
