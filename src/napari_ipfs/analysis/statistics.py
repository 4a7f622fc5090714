"""The spread of a set of focus errors or marker steps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

from napari_ipfs.focus import Floats

_MIN_BANDWIDTH_UM = 1e-3
_CELLS_IN_A_BANDWIDTH = 25
_MAX_CELLS = 200_000
_TAIL_BANDWIDTHS = 5


class Spread(NamedTuple):
    """All in µm. The RMS and the percentiles are of the distance from zero."""

    size: int
    mean_um: float
    rms_um: float
    p50_um: float
    p95_um: float
    largest_um: float
    fwhm_um: float
    """Of the kernel density estimate, so never less than 2.355 bandwidths."""
    bandwidth_um: float


def spread_of(values_um: ArrayLike, bandwidth_um: float | None = None) -> Spread | None:
    """Describe the finite values, or return None if there are none."""
    values = _finite(values_um)
    if not values.size:
        return None
    bandwidth_um = bandwidth_um or bandwidth_for(values)
    p50, p95, largest = np.percentile(np.abs(values), [50, 95, 100]).tolist()
    return Spread(
        size=values.size,
        mean_um=float(values.mean()),
        rms_um=float(np.sqrt(np.mean(values**2))),
        p50_um=p50,
        p95_um=p95,
        largest_um=largest,
        fwhm_um=full_width_at_half_maximum(*density_of(values, bandwidth_um)),
        bandwidth_um=bandwidth_um,
    )


def bandwidth_for(values_um: ArrayLike) -> float:
    """Return Silverman's rule of thumb, to two figures so that it can be quoted exactly."""
    values = _finite(values_um)
    quartile_range = float(np.ptp(np.percentile(values, [25, 75])))
    scale = min(float(values.std()), quartile_range / 1.34 or np.inf)
    resolved_um = float(np.ptp(values)) * _CELLS_IN_A_BANDWIDTH / _MAX_CELLS
    return float(f"{max(0.9 * scale * values.size**-0.2, resolved_um, _MIN_BANDWIDTH_UM):.2g}")


def density_of(values_um: ArrayLike, bandwidth_um: float) -> tuple[Floats, Floats]:
    """Return a grid and the Gaussian kernel density on it. The bandwidth is one sigma."""
    values = _finite(values_um)
    step = max(bandwidth_um / _CELLS_IN_A_BANDWIDTH, float(np.ptp(values)) / _MAX_CELLS)
    tail = int(np.ceil(_TAIL_BANDWIDTHS * bandwidth_um / step))
    # A linearly binned estimate. scipy's gaussian_kde rejects a single value or equal values, and
    # its time grows with values times cells.
    share, cells = np.modf((values - values.min()) / step)
    lower = cells.astype(int)
    counts = np.bincount(np.r_[lower, lower + 1], np.r_[1 - share, share])
    kernel = np.exp(-0.5 * (np.arange(-tail, tail + 1) * step / bandwidth_um) ** 2)
    density = signal.convolve(counts, kernel / (kernel.sum() * step * values.size))
    return values.min() + step * (np.arange(density.size) - tail), density


def full_width_at_half_maximum(x: Floats, y: Floats) -> float:
    """Return the distance between the outermost crossings of half the maximum."""
    half = y.max() / 2
    first, last = np.flatnonzero(y >= half)[[0, -1]]
    left = np.interp(half, y[[first - 1, first]], x[[first - 1, first]])
    right = np.interp(half, y[[last + 1, last]], x[[last + 1, last]])
    return float(right - left)


def _finite(values: ArrayLike) -> Floats:
    array = np.asarray(values, dtype=float).ravel()
    return np.asarray(array[np.isfinite(array)])
