"""Finds the peak of a sharpness curve and its uncertainty, and tests that it is significant."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, signal, special

from napari_ipfs.errors import InputError
from napari_ipfs.focus.arrays import Floats, parabola_vertex
from napari_ipfs.focus.peak_fit import fit_peak_profile

_FALSE_ALARM = 5e-5  # the chance that noise alone passes one test of significance
_MIN_PROMINENCE = 0.15  # of a second peak, as a fraction of the curve's range
_FEW_PLANES = 8  # the noise cannot be estimated from fewer planes
_ASSUMED_NOISE = 0.01
_PLAUSIBLE_NOISE = 0.03
_SHAPE_ERROR_STEPS = 0.05  # the error from a peak's unknown shape, when there are few planes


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
    second_z_um: float | None = None
    """Where a second, lower peak is."""

    @property
    def found(self) -> bool:
        """Whether the curve was seen to fall on both sides."""
        return not (self.at_edge or self.flat)

    @property
    def two_peaks(self) -> bool:
        """Whether there is a second peak that is clearly above the noise."""
        return self.second_z_um is not None


def find_peak(
    z_um: ArrayLike, sharpness: ArrayLike, *, fit: bool = True, noise: float | None = None
) -> Peak:
    """Find the peak of a sharpness curve.

    Parameters
    ----------
    z_um, sharpness : (planes,) arrays
        In any order and at any spacing. Planes that are not finite are left out.
    fit : bool
        Locate the peak with `fit_peak_profile`. Otherwise take the sharpest plane, as in the paper.
    noise : float, optional
        The scatter of `sharpness`, as a fraction of its highest value. Used only with fewer than
        eight planes, which are too few to estimate it. The default is 1%.
    """
    z, values = _sorted_planes(z_um, sharpness)
    if z.size == 0:
        return Peak(z_um=float("nan"), flat=True)
    sharpest = float(z[np.argmax(values)])
    span, size = float(np.ptp(values)), float(np.abs(values).max())
    if span <= 1e-9 * size:
        return Peak(z_um=sharpest, flat=True)
    y = (values - values.min()) / span
    if z.size < _FEW_PLANES:
        scatter = max(_ASSUMED_NOISE if noise is None else noise, 1e-9) * size / span
        peak = _peak_of_few(z, y, values, scatter)
    else:
        peak = _peak_of_many(z, y, values)
    if fit or not peak.found:
        return peak
    if sharpest in (z[0], z[-1]):
        return Peak(z_um=sharpest, at_edge=True, second_z_um=peak.second_z_um)
    rounding = _step_at(z, sharpest) / np.sqrt(12)
    error = np.hypot(peak.uncertainty_um, max(rounding, abs(sharpest - peak.z_um)))
    return Peak(z_um=sharpest, uncertainty_um=float(error), second_z_um=peak.second_z_um)


def _sorted_planes(z_um: ArrayLike, sharpness: ArrayLike) -> tuple[Floats, Floats]:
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


def _step_at(z: Floats, z_um: float) -> float:
    return float(np.interp(z_um, z, np.gradient(z)))


def _peak_of_few(z: Floats, y: Floats, values: Floats, noise: float) -> Peak:
    top = int(np.argmax(y))
    if np.ptp(y) < 3 * noise:
        return Peak(z_um=float(z[top]), flat=True)
    first, last, second_peak = _main_peak_range(z, y, noise)
    if top in (0, z.size - 1):
        return Peak(z_um=float(z[top]), at_edge=True, second_z_um=second_peak)
    noise *= float(np.ptp(values) / np.ptp(y))
    centre, error = np.nan, np.nan
    if last - first >= 5:
        centre, error, *_ = fit_peak_profile(
            z[first:last], values[first:last], noise, noise_known=True
        )
    if not z[0] < centre < z[-1]:
        three = slice(top - 1, top + 2)
        centre, error = _vertex(z[three], values[three], noise)
    error = np.hypot(error, _SHAPE_ERROR_STEPS * _step_at(z, centre))
    return Peak(z_um=float(centre), uncertainty_um=float(error), second_z_um=second_peak)


def _vertex(z: Floats, values: Floats, noise: float) -> tuple[float, float]:
    """Return the top of the Gaussian, or else parabola, through three planes, and its error."""
    errors = np.full(3, noise)
    if values.min() > 3 * noise:
        values, errors = np.log(values), noise / values
    top, curvature = parabola_vertex(z, values)
    if curvature >= 0:
        return float(z[1]), float(np.ptp(z))
    # The vertex moves by -L'(top) / curvature per unit of a value with Lagrange polynomial L.
    others = np.array([np.roll(z, 1), np.roll(z, 2)])
    sensitivity = (top - others).sum(axis=0) / (z - others).prod(axis=0) / curvature
    return top, float(np.linalg.norm(sensitivity * errors))


def _peak_of_many(z: Floats, y: Floats, values: Floats) -> Peak:
    sharpest = float(z[np.argmax(y)])
    plausible = float(_PLAUSIBLE_NOISE * np.abs(values).max() / np.ptp(values))
    noise = _estimate_noise(z, y, plausible)
    first, last, second_peak = _main_peak_range(z, y, noise)
    z, y, values = z[first:last], y[first:last], values[first:last]
    if z.size < 5:
        if max(noise, plausible) > _MIN_PROMINENCE:  # too noisy to trust so few planes
            return Peak(z_um=sharpest, flat=True)
        return replace(_peak_of_few(z, y, values, noise), second_z_um=second_peak)

    profile = fit_peak_profile(z, values, float(noise * np.ptp(values) / np.ptp(y)))
    # The peak is significant only if a unimodal curve fits far better than a monotonic one.
    peaked, rising, falling = _unimodal_rss(y), _monotonic_rss(y), _monotonic_rss(-y)
    variance = max((profile.noise * np.ptp(y) / np.ptp(values)) ** 2, peaked / z.size)
    threshold = special.stdtrit(profile.dof + 2, _FALSE_ALARM) ** 2 * variance
    if min(rising, falling) > peaked + threshold and z[0] < profile.centre < z[-1]:
        return Peak(
            z_um=profile.centre, uncertainty_um=profile.uncertainty, second_z_um=second_peak
        )
    if abs(rising - falling) > threshold:
        return Peak(
            z_um=float(z[-1 if rising < falling else 0]), at_edge=True, second_z_um=second_peak
        )
    return Peak(z_um=sharpest, flat=True)


def _monotonic_rss(y: Floats) -> float:
    return float(np.sum((y - optimize.isotonic_regression(y).x) ** 2))


def _unimodal_rss(y: Floats) -> float:
    top = int(np.argmax(y))
    return _monotonic_rss(y[: top + 1]) + _monotonic_rss(-y[top:])


def _estimate_noise(z: Floats, y: Floats, plausible: float) -> float:
    noise, unimodal_rms = _roughness(z, y), float(np.sqrt(_unimodal_rss(y) / z.size))
    if z.size < 2 * _FEW_PLANES:  # a short run of noise can be smooth by chance
        noise = max(noise, min(plausible, unimodal_rms))
    # Roughness overestimates the noise if the peak is only one or two planes wide.
    return min(noise, max(plausible, 3 * unimodal_rms))


def _roughness(z: Floats, y: Floats) -> float:
    """Estimate the noise from each plane's residual to the cubic through its four neighbours."""
    near_z, near_y = (np.lib.stride_tricks.sliding_window_view(a, 5) for a in (z, y))
    gaps = near_z[:, :, None] - near_z[:, None, :] + np.eye(5)
    weights = 1 / gaps.prod(axis=2)
    residuals = np.abs(np.vecdot(weights, near_y)) / np.linalg.norm(weights, axis=1)
    return float(np.median(residuals)) / 0.6745  # the median of |x| for a standard normal x


def _main_peak_range(z: Floats, y: Floats, noise: float) -> tuple[int, int, float | None]:
    """Return the slice between the valleys around the highest peak, and the next peak's Z."""
    top = int(np.argmax(y))
    peaks = signal.find_peaks(np.pad(y, 1), prominence=max(_MIN_PROMINENCE, 8 * noise))[0] - 1
    others = [int(i) for i in peaks if y[min(i, top) : max(i, top) + 1].min() < y[i]]
    below = max((i for i in others if i < top), default=None)
    above = min((i for i in others if i > top), default=None)
    first = 0 if below is None else below + int(np.argmin(y[below:top]))
    last = z.size if above is None else top + int(np.argmin(y[top : above + 1])) + 1
    return first, last, float(z[max(others, key=lambda i: y[i])]) if others else None
