"""Takes a few frames of a sample in the marker's light, just before a visit."""

import math
from collections.abc import Callable, Iterable

from napari_ipfs.focus import Image
from napari_ipfs.focus.sample import (
    MIN_PLANES,
    PROBE,
    Outcome,
    SampleFollower,
    SampleProblem,
    SampleStack,
)
from napari_ipfs.tracking.protocol import MarkerImager

PROBE_FRAMES = 3
"""The usual number of frames. A sample that has moved far takes more."""
PROBE_LEARNING_FRAMES = 5

_CENTRED_STEPS = 0.75
_MAX_FRAMES = 15
_SEARCH_STEPS = 2


class Probe:
    """One probe: a stack that grows outward from the prediction until the sample lies inside it.

    Parameters
    ----------
    imager
        Images the position.
    follower
        The position's estimator.
    expected_z_um
        The Z at which the plane to keep should be.
    z_bounds_um
        The lowest and highest Z that the position may be imaged at.
    """

    def __init__(
        self,
        imager: MarkerImager,
        follower: SampleFollower,
        expected_z_um: float,
        z_bounds_um: tuple[float, float],
    ) -> None:
        self._imager = imager
        self._follower = follower
        self._z_um, self._step_um = expected_z_um, follower.step_um
        margin_um = PROBE_LEARNING_FRAMES // 2 * self._step_um
        self._low_um = max(imager.z_bounds[0], z_bounds_um[0] - margin_um)
        self._high_um = min(imager.z_bounds[1], z_bounds_um[1] + margin_um)
        self._frames: dict[int, Image] = {}

    def measure(self, look: Callable[[SampleStack], Outcome]) -> Outcome | None:
        """Return what `look` makes of the frames, or None if the limits leave no room for them."""
        reference, failures = self._follower.references.get(PROBE), self._follower.failures[PROBE]
        reach = (PROBE_FRAMES if reference else PROBE_LEARNING_FRAMES) // 2
        # The planes lie as those of the reference did, so that interpolation errors cancel.
        middle = (
            round(reference.layer.zero_um / self._step_um) if reference and reference.layer else 0
        )
        self._take(range(middle - reach, middle + reach + 1))
        if len(self._frames) < MIN_PLANES:
            self._take((middle - 2, middle + 2))
        if len(self._frames) < MIN_PLANES:
            return None
        while True:
            heights_um = [step * self._step_um for step in self._frames]
            stack = SampleStack(list(self._frames.values()), heights_um, self._imager.saturation)
            outcome, low, high = look(stack), min(self._frames), max(self._frames)
            # Far from focus there are faint false layers.
            if math.isfinite(outcome.height_um) and not self._follower.is_doubtful(outcome.look):
                moved = middle + outcome.height_um / self._step_um
                if low + 1 - _CENTRED_STEPS <= moved <= high - 1 + _CENTRED_STEPS:
                    return outcome
                low, high = min(low, round(moved) - 1), max(high, round(moved) + 1)
            # To spare the cells, a search is repeated only after 1, 2, 4, 8 and so on failures.
            elif reference and outcome.look.note != SampleProblem.SATURATED:
                reach = _SEARCH_STEPS * (failures.bit_count() <= 1)
                low, high = low - reach, high + reach
            # A peak may be only the side of an unstained sample's null, so that is looked for too.
            elif len(self._frames) == PROBE_LEARNING_FRAMES and _has_a_peak(outcome):
                low, high = low - _SEARCH_STEPS, high + _SEARCH_STEPS
            if high - low >= _MAX_FRAMES or not self._take(range(low, high + 1)):
                return outcome

    def _take(self, steps: Iterable[int]) -> bool:
        """Take the planes that are allowed and still missing, and return whether there were any."""
        planes = {
            z_um: step
            for step in sorted(steps, reverse=self._imager.toward_sample < 0)
            if step not in self._frames
            and self._low_um <= (z_um := self._z_um + step * self._step_um) <= self._high_um
        }
        for frame in self._imager.frames(planes):
            self._frames[planes[frame.z_um]] = frame.image
        return bool(planes)


def _has_a_peak(outcome: Outcome) -> bool:
    layer = outcome.reference.layer if outcome.reference else None
    return layer is not None and layer.contrast == "peak"
