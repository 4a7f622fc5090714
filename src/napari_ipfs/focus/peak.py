"""The peak of a sharpness curve: where it is, how well it is known, and whether it is there."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, signal, special

from napari_ipfs.errors import InputError

_Floats = NDArray[np.float64]

_FALSE_ALARM = 1e-4  # the chance that noise alone passes one test of significance
_RIVAL_HEIGHT = 0.15  # a second peak counts if it stands this share of the curve's span high
_FEW_PLANES = 8  # below this, a curve cannot show its own noise
_ASSUMED_NOISE = 0.01
_REACH = 3.0  # planes further than this many widths from the peak have no say
_MAX_TAIL = 2.0


@dataclass(frozen=True, kw_only=True)
class Peak:
    """What a sharpness curve says about focus. Trust `z_um` only if `found`."""

    z_um: float
    """The peak, or the sharpest plane if none was found."""
    uncertainty_um: float = float("nan")
    """One standard deviation. NaN if none was found."""
    at_edge: bool = False
    """The curve rises to the end where `z_um` is, so the peak may lie beyond it."""
    flat: bool = False
    """The curve could be noise alone."""
    rival_z_um: float | None = None
    """Where a second, lower peak is."""

    @property
    def found(self) -> bool:
        """Whether the curve was seen to fall on both sides."""
        return not (self.at_edge or self.flat)

    @property
    def two_peaks(self) -> bool:
        """Whether a second peak stands clear of the noise."""
        return self.rival_z_um is not None


class _Bell(NamedTuple):
    centre: float
    uncertainty: float
    residuals: _Floats
    noise: float
    freedom: float


def find_peak(
    z_um: ArrayLike, sharpness: ArrayLike, *, fit: bool = True, noise: float | None = None
) -> Peak:
    """Find the peak of a sharpness curve.

    Parameters
    ----------
    z_um, sharpness : (planes,) arrays
        In any order and at any spacing. Planes that are not finite are left out.
    fit : bool
        Fit a bell of free width and tails. Otherwise take the sharpest plane, as in the paper.
    noise : float, optional
        The scatter of `sharpness`, as a fraction of its highest value. Used only with fewer than
        eight planes, which cannot show their own; 1% if absent.
    """
    z, values = _tidy(z_um, sharpness)
    if z.size == 0:
        return Peak(z_um=float("nan"), flat=True)
    sharpest = float(z[np.argmax(values)])
    span, size = float(np.ptp(values)), float(np.abs(values).max())
    if span <= 1e-9 * size:
        return Peak(z_um=sharpest, flat=True)
    y = (values - values.min()) / span
    if z.size < _FEW_PLANES:
        scatter = max(_ASSUMED_NOISE if noise is None else noise, 1e-9) * size / span
        peak = _peak_of_few(z, y, scatter)
    else:
        peak = _peak_of_many(z, y)
    if fit or not peak.found:
        return peak
    if sharpest in (z[0], z[-1]):
        return Peak(z_um=sharpest, at_edge=True, rival_z_um=peak.rival_z_um)
    rounding = _step_at(z, sharpest) / np.sqrt(12)
    error = np.hypot(peak.uncertainty_um, max(rounding, abs(sharpest - peak.z_um)))
    return Peak(z_um=sharpest, uncertainty_um=float(error), rival_z_um=peak.rival_z_um)


def _tidy(z_um: ArrayLike, sharpness: ArrayLike) -> tuple[_Floats, _Floats]:
    """Return the finite planes in ascending order, with repeats of a plane averaged."""
    z, values = np.asarray(z_um, dtype=float), np.asarray(sharpness, dtype=float)
    if z.ndim != 1 or z.shape != values.shape:
        raise InputError(
            f"The planes have shape {z.shape} and their sharpness {values.shape}. Give one "
            "sharpness for each plane."
        )
    finite = np.isfinite(z) & np.isfinite(values)
    planes, plane_of, counts = np.unique(z[finite], return_inverse=True, return_counts=True)
    return planes, np.asarray(np.bincount(plane_of, values[finite]) / counts, dtype=float)


def _step_at(z: _Floats, place: float) -> float:
    return float(np.interp(place, z, np.gradient(z)))


def _peak_of_few(z: _Floats, y: _Floats, noise: float) -> Peak:
    top = int(np.argmax(y))
    if noise > 1 / 3:
        return Peak(z_um=float(z[top]), flat=True)
    if top in (0, z.size - 1):
        return Peak(z_um=float(z[top]), at_edge=True)
    first, last, rival = _basin(z, y, noise)
    z, y = z[first:last], y[first:last]
    bell = _fit_bell(z, y, noise)
    # So few planes do not pin down the bell's shape, which moves its centre a little.
    error = np.hypot(bell.uncertainty, 0.05 * _step_at(z, bell.centre))
    return Peak(z_um=bell.centre, uncertainty_um=float(error), rival_z_um=rival)


def _peak_of_many(z: _Floats, y: _Floats) -> Peak:
    sharpest = float(z[np.argmax(y)])
    roughness = _roughness(z, y)
    first, last, rival = _basin(z, y, roughness)
    if last - first < _FEW_PLANES:
        # The noise that the whole curve shows stands in for that of so short a stretch.
        few = _peak_of_few(z[first:last], y[first:last], roughness)
        if roughness > 0.03:
            return Peak(z_um=sharpest, flat=True)
        return Peak(**{**vars(few), "rival_z_um": rival})
    z, y = z[first:last], y[first:last]
    bell = _fit_bell(z, y)
    rising, falling = (
        float(np.sum((y - optimize.isotonic_regression(y, increasing=way).x) ** 2))
        for way in (True, False)
    )
    misfit = float(np.sum(bell.residuals**2))
    threshold = special.stdtrit(z.size - 4, _FALSE_ALARM) ** 2 * misfit / (z.size - 4)
    if min(rising, falling) > threshold and z[0] < bell.centre < z[-1]:
        return Peak(z_um=bell.centre, uncertainty_um=bell.uncertainty, rival_z_um=rival)
    if np.sum((y - y.mean()) ** 2) - misfit > 1.5 * threshold:
        return Peak(z_um=float(z[-1 if rising < falling else 0]), at_edge=True, rival_z_um=rival)
    return Peak(z_um=sharpest, flat=True)


def _roughness(z: _Floats, y: _Floats) -> float:
    """Estimate the noise from how each plane misses the cubic through its four neighbours."""
    near_z, near_y = (np.lib.stride_tricks.sliding_window_view(a, 5) for a in (z, y))
    gaps = near_z[:, :, None] - near_z[:, None, :] + np.eye(5)
    weights = 1 / gaps.prod(axis=2)
    misses = np.abs(np.vecdot(weights, near_y)) / np.linalg.norm(weights, axis=1)
    return float(np.percentile(misses, 68))


def _basin(z: _Floats, y: _Floats, noise: float) -> tuple[int, int, float | None]:
    """Return the planes between the valleys around the highest peak, and its chief rival."""
    top = int(np.argmax(y))
    peaks = signal.find_peaks(np.pad(y, 1), prominence=max(_RIVAL_HEIGHT, 8 * noise))[0] - 1
    rivals = [int(i) for i in peaks if y[min(i, top) : max(i, top) + 1].min() < y[i]]
    below = max((i for i in rivals if i < top), default=None)
    above = min((i for i in rivals if i > top), default=None)
    first = 0 if below is None else below + int(np.argmin(y[below:top]))
    last = z.size if above is None else top + int(np.argmin(y[top : above + 1])) + 1
    return first, last, float(z[max(rivals, key=lambda i: y[i])]) if rivals else None


def _bell(u: _Floats, tail: float) -> _Floats:
    """Return a Gaussian for a tail near 0, and a Lorentzian for a tail of 1."""
    return np.asarray(np.exp(-np.log1p(tail * u**2) / tail))


def _fit_bell(z: _Floats, y: _Floats, noise: float | None = None) -> _Bell:
    step, length = float(np.median(np.diff(z))), float(z[-1] - z[0])
    centres = np.linspace(z[0], z[-1], min(2 * z.size - 1, 61))
    centres = np.append(centres, z[np.argmax(y)])
    widths = np.geomspace(0.7 * step, 2 * length, 10)
    shapes = _bell((z - centres[:, None, None]) / widths[:, None], 1.0)
    shapes -= shapes.mean(axis=2, keepdims=True)
    scores = shapes @ y / np.linalg.norm(shapes, axis=2).clip(1e-12)
    i, j = np.unravel_index(np.argmax(scores), scores.shape)
    centre, width = centres[i], widths[j]

    def residuals(p: _Floats) -> _Floats:
        shape = _bell((z - centre - p[0] * width) / (width * np.exp(p[1])), 1.0)
        design = np.column_stack([np.ones_like(z), shape])
        return np.asarray(y - design @ np.linalg.lstsq(design, y)[0])

    limits = ([(z[0] - centre) / width - 1e-9, -0.7], [(z[-1] - centre) / width + 1e-9, 0.7])
    solution = optimize.least_squares(residuals, [0.0, 0.0], bounds=limits)
    freedom = max(z.size - 4, 1)
    scatter = max(noise or 0.0, float(np.sqrt(2 * solution.cost / freedom)))
    error = scatter * width / max(float(np.linalg.norm(solution.jac[:, 0])), 1e-12)
    return _Bell(
        float(centre + solution.x[0] * width), float(error), solution.fun, scatter, freedom
    )
