"""A dish or slide that moves on its own, the drift across it, and the state of its markers."""

from collections.abc import Mapping, Sequence
from enum import StrEnum

import numpy as np

from napari_ipfs.experiment import Marker
from napari_ipfs.focus import DriftField, Floats, group_by_gaps, separation_error_um, stretch_um
from napari_ipfs.tracking.protocol import Measurement

_MIN_SIGMA_UM = 0.01
_ADVICE = "If they are on separate dishes or slides, give each of those its own carrier."


class FocusState(StrEnum):
    """How far the correction can be trusted."""

    STARTING = "starting"
    """The markers have not been measured yet."""
    LOCKED = "locked"
    """The last round measured at least one marker."""
    SEARCHING = "searching"
    """No marker was found, and there are places left to look. The last correction is held."""
    HOLDING = "holding"
    """No marker can be measured. The last correction is held."""
    FOLLOWING = "following"
    """No marker is used, and each position follows its own sample."""
    OFF = "off"
    """The method is none, and the samples are not followed."""


class Carrier:
    """The markers that share one surface, one state and one search.

    `indices` are those of its own markers in `markers`, which are all the markers of the run.
    """

    def __init__(self, name: str | None, indices: Sequence[int], markers: Sequence[Marker]) -> None:
        self.name = name
        self.indices = tuple(indices)
        self.field = DriftField([(markers[index].x, markers[index].y) for index in indices])
        self.state = FocusState.STARTING
        self._markers = {index: markers[index] for index in indices}
        self._found: dict[int, Measurement] = {}

    @property
    def label(self) -> str:
        """The name of the carrier in messages."""
        return "the unnamed carrier" if self.name is None else f'carrier "{self.name}"'

    def update(self, found: Mapping[int, Measurement]) -> None:
        """Update the surface from a round's measurements. Other carriers' markers are ignored."""
        self._found = {index: found[index] for index in self.indices if index in found}
        self.field.update(
            {
                own: (result.drift, result.z_uncertainty_um, result.xy_uncertainty_um)
                for own, index in enumerate(self.indices)
                if (result := found.get(index)) and result.drift is not None
            }
        )

    def replace(self, index: int, marker: Marker) -> None:
        """Continue the surface with another marker in the place of this one."""
        self._markers[index] = marker
        self._found.pop(index, None)
        self.field.replace(self.indices.index(index), (marker.x, marker.y))

    def is_suspect(self, index: int) -> bool:
        """Tell whether a marker is ignored because the carrier's other markers contradict it."""
        return self.indices.index(index) in self.field.suspects

    def separation_warning(self, position_xy_um: Floats, tolerance_um: float) -> str:
        """Return a warning, or "" if the markers move as one as far as the last round shows.

        A difference in Z counts if it would put a position more than `tolerance_um` out of focus.
        """
        found = {index: each for index, each in self._found.items() if not self.is_suspect(index)}
        if len(found) < 2:
            return ""
        xy_um = np.array([(self._markers[index].x, self._markers[index].y) for index in found])
        drift_um = np.array([result.drift for result in found.values()])
        has_xy = np.isfinite([result.xy_uncertainty_um for result in found.values()])
        if change_um := stretch_um(xy_um[has_xy], drift_um[has_xy, :2]):
            return (
                f"The distance between two markers has changed by {change_um:.0f} µm, which one "
                f"rigid carrier does not allow, so the corrections may be wrong. {_ADVICE}"
            )
        z_um, groups = drift_um[:, 2], group_by_gaps(xy_um, position_xy_um)
        sigma_um = np.fmax([result.z_uncertainty_um for result in found.values()], _MIN_SIGMA_UM)
        error_um = separation_error_um(xy_um, z_um, sigma_um, groups, position_xy_um)
        if error_um <= tolerance_um:
            return ""
        high = int(z_um.argmax())
        low = int(np.where(groups != groups[high], z_um, np.inf).argmin())
        labels = [self._markers[index].label(index) for index in found]
        return (
            f"{labels[high]} and {labels[low]} lie far apart, and their drift differs by "
            f"{z_um[high] - z_um[low]:.1f} µm. That is corrected as a tilt or bend of one "
            f"carrier. {_ADVICE} Otherwise positions are up to {error_um:.1f} µm out of focus, and "
            "more as the difference grows."
        )
