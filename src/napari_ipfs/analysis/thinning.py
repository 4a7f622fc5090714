"""Reduces a long line to few points for plotting, without hiding its outliers or gaps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ipfs.focus import Floats


class ThinLine(NamedTuple):
    """A line in which each point is the mean of a group of neighbouring measurements."""

    x: Floats
    y: Floats
    low: Floats
    high: Floats
    """`low` and `high` enclose every measurement of a group, with one standard deviation."""
    joined: NDArray[np.bool_]
    """Whether each point is joined to the next one. It is not if there is a gap."""


def thin_line(
    x: Floats,
    y: Floats,
    max_points: int,
    sigma: Floats | float = 0.0,
    breaks: NDArray[np.bool_] | None = None,
) -> ThinLine | None:
    """Group the measurements into equal intervals of `x`, if there are more than `max_points`.

    Parameters
    ----------
    x, y : (n,) arrays
        `x` is ascending. A value of `y` that is not finite is a gap.
    max_points : int
        The most points that the result may have.
    sigma : (n,) array or float
        The standard deviation of `y`.
    breaks : (n - 1,) array, optional
        True for each further gap between a measurement and the next.

    Returns
    -------
    ThinLine or None
        None if `y` has no finite value.
    """
    kept = np.flatnonzero(np.isfinite(y))
    if not kept.size:
        return None
    starts = indices = np.arange(kept.size)
    gaps_before = kept - indices + (0 if breaks is None else np.r_[0, np.cumsum(breaks)][kept])
    x, y, lower, upper = x[kept], y[kept], (y - sigma)[kept], (y + sigma)[kept]
    if kept.size > max_points:
        intervals = np.floor((x - x[0]) / (np.ptp(x) or 1) * (max_points - 1))
        starts = np.r_[0, np.flatnonzero(np.diff(intervals)) + 1]
    counts = np.diff(starts, append=kept.size)
    low, high = np.minimum.reduceat(lower, starts), np.maximum.reduceat(upper, starts)
    ends = np.append(starts[:-1], kept.size - 1)
    joined = np.append(np.diff(gaps_before[ends]) == 0, False)
    x, y = (np.add.reduceat(values, starts) / counts for values in (x, y))
    return ThinLine(x, y, low, high, joined)
