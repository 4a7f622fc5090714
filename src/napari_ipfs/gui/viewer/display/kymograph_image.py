"""Draws a kymograph at a fixed size against true time, so a long run costs no more to show."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from napari_ipfs.analysis import Kymograph
from napari_ipfs.focus import Floats

PICTURE_SHAPE = 210, 720
_MOST_DOTS = 300
_FEWEST_COLUMNS = 10
_GROWTH = 1.5


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The span of time that each time point's column covers."""

    starts_s: Floats
    ends_s: Floats
    span_s: tuple[float, float]

    @classmethod
    def of(cls, begun_s: Floats, interval_s: float) -> Self:
        """Lay out the columns from when each time point began, which is NaN if it has not."""
        begun = np.flatnonzero(np.isfinite(begun_s))
        times_s = np.maximum.accumulate(begun_s[begun])  # a clock may have been set back
        if not begun.size:
            begun, times_s = np.zeros(1, int), np.zeros(1)
        steps_s = np.diff(times_s[-4:]) / np.diff(begun[-4:])
        step_s = max(float(np.median(steps_s)) if steps_s.size else interval_s or 1.0, 1e-3)
        # One column more than has begun: markers are measured for it during the interval.
        count = min(int(begun[-1]) + 2, len(begun_s))
        edges = np.arange(count + 1)
        beyond: Floats = (edges - int(begun[-1])).clip(0).astype(float)
        edges_s: Floats = np.interp(edges, begun, times_s)
        edges_s += step_s * beyond
        widths_s = np.diff(edges_s)
        # A column is not stretched over a stop.
        beside_s = np.maximum(np.r_[step_s, widths_s[:-1]], np.r_[widths_s[1:], step_s])
        widths_s = np.where(widths_s > 2 * beside_s, beside_s, widths_s)

        # The axis grows in steps up to the planned end, so that the picture mostly stands still.
        needed_s = max(float(edges_s[-1] - edges_s[0]), min(_FEWEST_COLUMNS, len(begun_s)) * step_s)
        planned_s = edges_s[-1] - edges_s[0] + (len(begun_s) - count) * step_s
        rounded_s = _GROWTH ** np.ceil(np.log(needed_s) / np.log(_GROWTH))
        span_s = float(edges_s[0]), float(edges_s[0] + min(rounded_s, planned_s))
        return cls(edges_s[:-1], edges_s[:-1] + widths_s, span_s)

    def time_points_at(self, across: Floats) -> NDArray[np.intp]:
        """Return the time point at each fraction of the width, and -1 where there is none."""
        times_s = self.span_s[0] + across * (self.span_s[1] - self.span_s[0])
        found = np.searchsorted(self.starts_s, times_s, side="right") - 1
        return np.where(times_s < self.ends_s[found], found, -1)

    def across(self, time_s: Floats | float) -> Floats:
        """Return times as fractions of the width."""
        return np.asarray((time_s - self.span_s[0]) / (self.span_s[1] - self.span_s[0]))

    @property
    def middles_s(self) -> Floats:
        """The middle of each column."""
        return (self.starts_s + self.ends_s) / 2


@dataclass(frozen=True, eq=False)
class KymographImage:
    """A kymograph as it is shown: high Z at the top, and NaN for a gap."""

    values: NDArray[np.float32]
    z_span_um: tuple[float, float]
    dots: Floats
    """The best focus: rows of time (s) and Z (µm)."""
    kymograph: Kymograph
    absolute: bool
    every: int

    @classmethod
    def of(cls, kymograph: Kymograph, axis: TimeAxis, *, absolute: bool, every: int = 1) -> Self:
        """Draw a kymograph. A stack that is due at every nth time point is n columns wide."""
        height, width = PICTURE_SHAPE
        raster = kymograph.raster(absolute=absolute)
        columns = axis.time_points_at((np.arange(width) + 0.5) / width)
        row_count = len(raster.values)
        rows = ((np.arange(height)[::-1] + 0.5) * row_count / height).astype(int)
        values = raster.values[:, np.maximum(columns, 0) // every * every][rows]
        values[:, columns < 0] = np.nan
        low_um = raster.first_z_um - raster.step_um / 2
        high_um = low_um + row_count * raster.step_um

        best_um = kymograph.trace_um(absolute=absolute)[: len(axis.starts_s)]
        found = np.flatnonzero((best_um >= low_um) & (best_um <= high_um))
        if found.size > _MOST_DOTS:  # keep the largest error of each group
            stray_um = np.abs(np.nan_to_num(kymograph.best_um[found]))
            group = np.arange(found.size) * _MOST_DOTS // found.size
            order = np.lexsort((-stray_um, group))
            found = found[order[np.unique(group, return_index=True)[1]]]
        dots = np.column_stack([axis.middles_s[found], best_um[found]])
        return cls(values, (low_um, high_um), dots, kymograph, absolute, every)

    def frame_at(self, axis: TimeAxis, time_s: float, z_um: float) -> tuple[int, int | None] | None:
        """Return the time point at a place, and the plane unless it is a gap."""
        (column,) = axis.time_points_at(axis.across(np.array([time_s]))).tolist()
        if column < 0:
            return None
        time_point = column // self.every * self.every
        return time_point, self.kymograph.plane_at(time_point, z_um, absolute=self.absolute)
