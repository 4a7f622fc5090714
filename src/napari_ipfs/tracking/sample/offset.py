"""The offset of each position from the correction beneath it."""

import math
from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple, Self

import numpy as np

from napari_ipfs.focus import Floats
from napari_ipfs.focus.lock import StageMap
from napari_ipfs.focus.sample import STEPS_PER_Z_RANGE, Look, SampleFollower
from napari_ipfs.tracking.carrier import FocusState
from napari_ipfs.tracking.protocol import Shift


class BaseKind(StrEnum):
    """Where the correction beneath the offset comes from."""

    MARKERS = "markers"
    HELD = "held"
    """No marker can be measured, so the offset takes up all the drift."""
    NONE = "none"
    """The same, in a run that has no marker."""
    HARDWARE_LOCK = "hardware lock"


class Base(NamedTuple):
    """The Z correction that an offset is added to."""

    kind: BaseKind
    z_um: float
    markers_um: float
    """The markers' drift, which differs from `z_um` under a hardware lock."""

    @classmethod
    def of_markers(cls, state: str, drift_um: float) -> Self:
        """Return the base that the markers give in a `FocusState`."""
        kind = BaseKind.MARKERS
        if state in (FocusState.SEARCHING, FocusState.HOLDING):
            kind = BaseKind.HELD
        elif state in (FocusState.FOLLOWING, FocusState.OFF):
            kind = BaseKind.NONE
        return cls(kind, drift_um, drift_um)

    def room_um(self, total_um: tuple[float, float], max_offset: float) -> tuple[float, float]:
        """Return the lowest and highest offset, given those of the whole correction."""
        low, high = total_um[0] - self.z_um, total_um[1] - self.z_um
        reach_um = math.inf if self.kind == BaseKind.NONE else max_offset
        return min(max(-reach_um, low), high), max(min(reach_um, high), low)


class StageAxes:
    """Converts between stage offsets and a follower's places. With no map, X and Y are zero."""

    def __init__(self, stage_map: StageMap | None, frame_shape: tuple[int, ...]) -> None:
        # The sample's place moves against the image's content when the stage moves.
        self._px_per_um = -(stage_map.for_shape(frame_shape) if stage_map else StageMap()).px_per_um

    def place(self, offset: Shift) -> Floats:
        """Return Z, and then the rows and columns."""
        return np.array([offset.z, *self._px_per_um @ offset[:2]])

    def offset(self, place: Floats) -> Shift:
        """Return the stage offset at which a place is imaged."""
        x_um, y_um = (np.linalg.pinv(self._px_per_um) @ place[1:]).tolist()
        return Shift(x_um, y_um, float(place[0]))


def within_reach(offset: Shift, reach_um: float) -> Shift:
    """Return an offset that goes no farther sideways than this."""
    share = reach_um / max(math.hypot(offset.x, offset.y), reach_um)
    return Shift(share * offset.x, share * offset.y, offset.z)


class SharedMotion:
    """The motion that the samples of a carrier have in common: the median of their steps."""

    def __init__(self) -> None:
        self.measured = np.zeros(3)
        """The sum of the steps up to the latest measurements."""
        self.predicted = np.zeros(3)

    def advance(self, time_s: float, offsets: Sequence[SampleOffset]) -> None:
        """Take in the last time point's measurements. Call it once for each time point."""
        steps = np.array([offset.take_step(time_s) for offset in offsets])
        steps = np.ma.median(np.ma.masked_invalid(steps), axis=0).filled(0)
        self.measured = self.measured + steps[0]
        self.predicted = self.measured + steps[1]
        for offset in offsets:
            offset.join(self)


class SampleOffset:
    """A sample's place, which stays right when its base changes or it cannot be seen."""

    def __init__(self, follower: SampleFollower) -> None:
        self.follower = follower
        self._base: Base | None = None
        self._before_loss_um = 0.0
        self._previous = np.full(3, np.nan)
        self._shared = SharedMotion()
        self._shared_when_seen: Floats | None = None

    def predict(self, time_s: float, after: Look | None = None) -> Floats:
        """Return the sample's place. With no marker, one that is not seen follows the others."""
        follower = self.follower.after(after) if after else self.follower
        place = follower.predict(time_s)
        is_on_markers = not self._base or self._base.kind not in (BaseKind.HELD, BaseKind.NONE)
        if is_on_markers or self._shared_when_seen is None:
            return place
        moved = self._shared.predicted - self._shared_when_seen
        return np.where(follower.is_seen, place, follower.predict() + moved)

    def take_step(self, time_s: float) -> Floats:
        """Return the step since the last call, and the one to expect by a time. Unknown is NaN."""
        place = np.where(self.follower.is_seen, self.follower.predict(), np.nan)
        previous, self._previous = self._previous, place
        return np.array([place - previous, self.follower.predict(time_s) - place])

    def join(self, shared: SharedMotion) -> None:
        """Note how far the carrier has moved, for the time when this sample is not seen."""
        before = shared.predicted if self._shared_when_seen is None else self._shared_when_seen
        self._shared_when_seen = np.where(self.follower.is_seen, shared.measured, before)
        self._shared = shared

    def set_base(self, time_s: float, base: Base) -> None:
        """Count from this base from now on. Nothing that it corrects is corrected again."""
        previous, self._base = self._base or base, base
        # A held correction changes if the markers were found and lost again between two visits.
        was_found = base.kind == BaseKind.HELD and abs(previous.z_um - base.z_um) > 1e-6
        if previous.kind == base.kind and not was_found:
            return
        offset_um = float(self.follower.predict(time_s)[0])
        no_step_um = offset_um + previous.z_um - base.z_um
        if previous.kind == BaseKind.HELD:
            # A marker that contradicts the sample by more than z_range has seen the slide jump.
            z_range_um = STEPS_PER_Z_RANGE * self.follower.step_um
            agrees = abs(no_step_um - self._before_loss_um) <= z_range_um
            offset_um = no_step_um if agrees and self.follower.is_seen[0] else self._before_loss_um
        elif BaseKind.HARDWARE_LOCK in (previous.kind, base.kind):
            offset_um = no_step_um + base.markers_um - previous.markers_um
        self._before_loss_um, self._shared_when_seen = offset_um, self._shared.measured
        if self.follower.is_started:
            self.follower.set_offset(offset_um)
            self._previous[0] += offset_um - self._previous[0]  # an unknown one stays unknown
