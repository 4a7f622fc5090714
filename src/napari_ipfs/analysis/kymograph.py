"""Sharpness against time and Z."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from napari_ipfs.analysis.stack import Finding
from napari_ipfs.focus import Floats

_MAX_ROWS = 512


class Raster(NamedTuple):
    """A kymograph on an even grid: rows of ascending Z, and a column for each time point."""

    values: NDArray[np.float32]
    """From 0 to 1 in each column. NaN where there is no frame."""
    first_z_um: float
    """The middle of the first row."""
    step_um: float


@dataclass(eq=False)
class Kymograph:
    """The sharpness of one position in one channel, or of one marker, at each time point.

    Z is relative to `centre_um`. Whatever has not been measured is NaN.
    """

    name: str
    offsets_um: Floats
    """Relative Z of each plane, in the order of acquisition."""
    sharpness: NDArray[np.float32]
    """Time points by planes."""
    time_s: Floats
    centre_um: Floats
    """Absolute Z at which the focus was expected."""
    best_um: Floats
    """Relative Z of the best focus: for a position, the focus error. At an edge, a bound."""
    findings: NDArray[np.int8]
    """A `Finding` for each time point."""

    @classmethod
    def empty(cls, name: str, offsets_um: Floats, time_point_count: int) -> Self:
        """Return a kymograph with no measurements."""
        return cls(
            name=name,
            offsets_um=offsets_um,
            sharpness=np.full((time_point_count, len(offsets_um)), np.nan, np.float32),
            time_s=np.full(time_point_count, np.nan),
            centre_um=np.full(time_point_count, np.nan),
            best_um=np.full(time_point_count, np.nan),
            findings=np.full(time_point_count, Finding.MISSING, np.int8),
        )

    def trace_um(self, *, absolute: bool = False) -> Floats:
        """Return the best focus at each time point."""
        return self.best_um + self.centre_um if absolute else self.best_um.copy()

    def raster(self, *, absolute: bool = False) -> Raster:
        """Return the picture, in which each cell shows the plane nearest to it."""
        columns = np.flatnonzero(np.isfinite(self.sharpness).any(axis=1))
        shifts = self.centre_um[columns] if absolute else np.zeros(columns.size)
        low, high = (shifts.min(), shifts.max()) if columns.size else (0.0, 0.0)
        first = low + self.offsets_um.min()
        span = float(high + self.offsets_um.max() - first)
        step = max(float(np.diff(np.unique(self.offsets_um)).min()), span / (_MAX_ROWS - 1))
        rows_um = first + step * np.arange(round(span / step) + 1)

        planes = self._nearest_plane(rows_um[:, None] - shifts)
        values = np.full((rows_um.size, len(self.time_s)), np.nan, np.float32)
        scaled = _stretch(self.sharpness[columns], self.findings[columns] == Finding.FLAT)
        values[:, columns] = np.where(planes >= 0, scaled[np.arange(columns.size), planes], np.nan)
        return Raster(values, float(first), step)

    def plane_at(self, time_point: int, z_um: float, *, absolute: bool = False) -> int | None:
        """Return the index of the plane that is shown at a place, or None in a gap."""
        if not 0 <= time_point < len(self.time_s):
            return None
        relative_um = z_um - self.centre_um[time_point] if absolute else z_um
        plane = int(self._nearest_plane(np.asarray(relative_um)))
        return plane if plane >= 0 and np.isfinite(self.sharpness[time_point, plane]) else None

    def _nearest_plane(self, relative_um: Floats) -> NDArray[np.intp]:
        """Return plane indices, and -1 more than half a step beyond the ends."""
        heights, planes = np.unique(self.offsets_um, return_index=True)
        beyond = np.pad(heights, 1, mode="reflect", reflect_type="odd")
        borders = (beyond[:-1] + beyond[1:]) / 2
        return np.asarray(np.r_[-1, planes, -1][np.searchsorted(borders, relative_um)])


def _stretch(curves: NDArray[np.float32], is_flat: NDArray[np.bool_]) -> NDArray[np.float32]:
    """Scale each curve from 0 to 1, so that a sample that grows or bleaches stays readable."""
    low = np.nanmin(curves, axis=1, keepdims=True, initial=np.inf)
    high = np.nanmax(curves, axis=1, keepdims=True, initial=-np.inf)
    # Noise must not be stretched until it looks like a peak.
    span = np.where(is_flat[:, None], np.maximum(np.abs(high), high - low), high - low)
    return np.asarray((curves - low) / np.where(span > 0, span, 1), np.float32)
