"""The relation between the camera and the XY stage: scale, rotation and mirroring."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_ipfs.focus.arrays import Floats
from napari_ipfs.focus.lock.thresholds import THRESHOLDS


@dataclass(frozen=True, eq=False)
class StageMap:
    """Turns a shift in the frame into a move of the stage. The default measures no direction.

    Stage vectors are (x, y) in µm, and shifts (rows, columns) in pixels.
    """

    px_per_um: Floats = field(default_factory=lambda: np.zeros((2, 2)))
    """What a stage move does to the image. Zero along any direction that cannot be measured."""
    origin_px: Floats = field(default_factory=lambda: np.zeros(2))
    """The shift with no drift and no offset."""
    repeatability_um: float = 0.0
    """How far the stage lands from where it is sent: one standard deviation, on each axis."""
    relative_error: float = 0.0
    frame_shape: tuple[int, ...] = ()
    """Of the frames whose pixels are meant. The map of a marker's reference leaves it empty."""

    @property
    def directions(self) -> int:
        """How many directions are measured: 2, 1 at a straight edge, or 0."""
        return int(np.linalg.matrix_rank(self.px_per_um, rtol=1e-6))

    def for_shape(self, frame_shape: tuple[int, ...]) -> Self:
        """Return the map for frames that show the same field with another binning."""
        scale = frame_shape[1] / (self.frame_shape or frame_shape)[1]
        return replace(
            self,
            px_per_um=scale * self.px_per_um,
            origin_px=scale * self.origin_px,
            frame_shape=tuple(frame_shape[:2]),
        )

    def shift_px(self, offset_um: Floats, drift_um: Floats) -> Floats:
        """Return where the mark is expected in the frame."""
        return np.asarray(self.origin_px + self.px_per_um @ (offset_um - drift_um))

    def move_um(self, shift_px: Floats) -> Floats:
        """Return the shortest stage move that shifts the image by this much."""
        return np.asarray(np.linalg.pinv(self.px_per_um, rtol=1e-6) @ shift_px)

    def drift_um(self, offset_um: Floats, shift_px: Floats) -> Floats:
        """Return the offset that would put the mark back where it was."""
        return self.move_um(self.px_per_um @ offset_um - (shift_px - self.origin_px))

    def sigma_um(self, shift_px: Floats, shift_covariance: Floats) -> float:
        """Return the uncertainty of `drift_um` on each axis, or NaN if neither is measured."""
        if self.directions < 2:
            return THRESHOLDS.along_edge_error_um if self.directions else float("nan")
        inverse = np.linalg.inv(self.px_per_um)
        seen = np.trace(inverse @ shift_covariance @ inverse.T) / 2
        scaled = self.relative_error * np.linalg.norm(inverse @ (shift_px - self.origin_px))
        return float(np.sqrt(seen + scaled**2 + self.repeatability_um**2))

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Return the map as plain arrays."""
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        """Undo `to_arrays`."""
        return cls(
            np.asarray(arrays["px_per_um"]),
            np.asarray(arrays["origin_px"]),
            float(arrays["repeatability_um"]),
            float(arrays["relative_error"]),
            tuple(map(int, arrays.get("frame_shape", ()))),
        )


def fit_stage_map(
    times_s: Floats, offsets_um: Floats, shifts_px: Floats, directions: Floats
) -> StageMap:
    """Fit the map to the mark's shifts at some stage offsets.

    Parameters
    ----------
    times_s : (triplet,) array
        In order. Drift is zero at time 0.
    offsets_um, shifts_px : (triplet, 2) arrays
    directions : (1 or 2, 2) array
        Unit rows: the directions of the frame in which the mark shows a shift.
    """
    if len(times_s) < 5:
        return StageMap()
    # Triplets with no move between them share the stage's error, so only the last is used.
    moved = np.append(np.diff(offsets_um, axis=0).any(axis=1), True)
    design = np.column_stack([np.ones(len(offsets_um)), offsets_um, times_s])[moved]
    if len(design) < 5 or np.linalg.matrix_rank(design[:, :3]) < 3:
        return StageMap()
    shifts = shifts_px[moved] @ directions.T @ directions
    still, drifting = _regress(design[:, :3], shifts), _regress(design, shifts)
    solution, squares, dof, variances = (
        drifting if drifting[1] < still[1] / THRESHOLDS.drift_model_gain else still
    )
    scatter_px = np.sqrt(squares / (dof * len(directions)))
    slope_error = scatter_px * np.sqrt(variances[1:3].max())

    left, gains, right = np.linalg.svd(solution[1:3].T)
    least = max(
        THRESHOLDS.axis_significance * slope_error,
        THRESHOLDS.min_shift_px / np.abs(offsets_um).max(),
        THRESHOLDS.axis_ratio * gains[0],
    )
    responds = gains > least
    if not responds.any():
        return StageMap()
    gain = gains[responds].mean()
    # Add the origin's error, and a margin for a scatter that comes from only a few moves.
    repeatability = scatter_px / gain * np.sqrt((1 + variances[0]) * (1 + 2 / dof))
    return StageMap(
        (left * gains * responds) @ right, solution[0], repeatability, slope_error / gain
    )


def _regress(design: Floats, shifts: Floats) -> tuple[Floats, float, int, Floats]:
    """Return the solution, its squared residual and degrees of freedom, and its variances."""
    inverse = np.linalg.pinv(design)
    solution = inverse @ shifts
    squares = float(np.sum((shifts - design @ solution) ** 2))
    return solution, squares, len(design) - design.shape[1], np.sum(inverse**2, axis=1)
