"""What the tracker asks of a method, and what a method may ask of the microscope."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from napari_ipfs.experiment import Region


class Shift(NamedTuple):
    """A displacement in stage coordinates (µm): add it to a saved position to follow it."""

    x: float = 0.0
    y: float = 0.0
    z: float = 0.0

    def plus(self, other: Shift) -> Shift:
        """Return the sum of two shifts."""
        return Shift(self.x + other.x, self.y + other.y, self.z + other.z)

    def minus(self, other: Shift) -> Shift:
        """Return the difference of two shifts."""
        return Shift(self.x - other.x, self.y - other.y, self.z - other.z)


class MarkerFrame(NamedTuple):
    """A whole camera frame in grey levels, with the Z that was commanded for it."""

    z_um: float
    image: NDArray[Any]


class MarkerImager(Protocol):
    """The microscope as a method sees it: one marker, in the marker channel."""

    @property
    def z_bounds(self) -> tuple[float, float]:
        """The lowest and highest Z allowed here, from `z_limits` and `max_drift`."""

    @property
    def toward_sample(self) -> int:
        """+1 if raising Z brings the objective closer to the sample, else -1."""

    @property
    def saturation(self) -> float:
        """The highest grey level that the camera can report."""

    def now(self) -> float:
        """Return the time in seconds, on the scale that deadlines use."""

    def frames(
        self, planes_um: Iterable[float], offset_xy_um: tuple[float, float] = (0.0, 0.0)
    ) -> Iterator[MarkerFrame]:
        """Image the marker at each Z in turn, with the stage offset from its saved XY.

        Planes outside `z_bounds` are left out. Each is approached toward the sample, so
        that order is the quickest. A frame is taken only when the iterator is advanced.
        Device faults and cancels arrive as exceptions, which a method lets pass.
        """


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """The outcome of one measurement of a marker.

    `drift` is None unless the marker was recognised and its focus measured.
    """

    drift: Shift | None
    z_uncertainty_um: float = float("nan")
    """One standard deviation."""
    xy_uncertainty_um: float = float("nan")
    """One standard deviation. NaN where XY was not measured."""
    match: float = float("nan")
    """Similarity to the reference, up to 1. NaN for the scan."""
    contrast: float = float("nan")
    """The mark's contrast, as a share of that in the reference that is now in use."""
    curve: tuple[tuple[float, float], ...] = ()
    """Z (µm) and sharpness of each frame taken."""
    image: NDArray[Any] | None = None
    """The marker's region in the frame nearest focus. Its shape never changes."""
    at_edge: bool = False
    """A scan peaked at its edge, and had to be re-centred."""
    searching: bool = False
    """The marker is lost, and there are places left to look when time allows."""
    cut_short: bool = False
    """Found, but the deadline cut short further frames that would have improved it."""
    renewed: bool = False
    """The method's `reference` has changed, and should be stored again."""
    note: str = ""
    """Why there is no drift, or what was unusual, for the drift table."""
    warnings: Mapping[str, str] = field(default_factory=dict)
    """By a fixed word for each fault of the marker, the rest of a sentence that starts with its
    label: "is fading: ...". The tracker tells the user of each fault once."""


class DriftMethod(Protocol):
    """Measures the drift of one marker. Built as `cls(imager, marker, focus_settings)`."""

    @property
    def region(self) -> Region:
        """The part of the frame that is measured. Known after `learn` or `use_reference`."""

    def learn(self) -> Measurement:
        """Learn the marker as it is now, which defines zero drift.

        Raises MarkerError, worded like `Measurement.warnings`, if it cannot be tracked.
        """

    def measure(self, expected: Shift, deadline_s: float) -> Measurement:
        """Measure the total drift since `learn`, looking first where it is `expected`.

        The first frames are always taken. Anything further stops by the deadline, and
        continues from there at the next call.
        """

    def reference(self) -> Mapping[str, NDArray[Any]]:
        """Return what `learn` recorded of the mark, as plain arrays for the run folder."""

    def use_reference(self, reference: Mapping[str, NDArray[Any]]) -> None:
        """Use a stored reference in place of `learn`. It holds no drift, and this moves nothing."""

    def apply(self, stored: Measurement) -> None:
        """Note the match and the contrast of a stored measurement, as `measure` does of its own."""
