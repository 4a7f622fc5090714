"""Interpolates the Z drift of the markers across the slide, by Gaussian process regression."""

import itertools
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from napari_ipfs.focus.arrays import Floats

# The amplitude of each kernel, in standard deviations of the markers' drift.
_OFFSET, _TILT = 30.0, 10.0
_BOWS = np.geomspace(1e-3, 3, 8)
_RIPPLES = np.geomspace(4e-3, 4, 7)
_RIPPLE_LENGTH = 2.0  # in radii of the markers
# Factors by which the stated uncertainties may be too small, and the prior odds of each.
_NOISE_SCALE_PRIOR = {1.0: 1.0, 5.0: 0.02, 25.0: 0.005}
_HYPERPARAMETER_GRID = np.array(list(itertools.product(_BOWS, _RIPPLES, _NOISE_SCALE_PRIOR)))
_LOG_PRIOR = np.log([_NOISE_SCALE_PRIOR[factor] for factor in _HYPERPARAMETER_GRID[:, 2]])
# Glass is stiff, so a ripple that is larger than the bow is unlikely.
_LOG_PRIOR -= 2 * np.log1p(_HYPERPARAMETER_GRID[:, 1] / _HYPERPARAMETER_GRID[:, 0])

# How far tilt and bending are extrapolated, as a fraction of the markers' span on each axis.
_TILT_MARGIN, _BEND_MARGIN = 1.0, 0.15
# Close markers that disagree imply a steep bow. The surface may therefore pass the highest and
# lowest marker by at most this many times their difference, which still allows any plane.
_OVERSHOOT = 3.0
_MIN_RADIUS_UM = 200.0  # markers much closer together than this act as one marker
_NEAR_UM = 2000.0


class MarkerGeometry:
    """Coordinates along the principal axes of the markers, in units of their radius."""

    def __init__(self, xy_um: Floats) -> None:
        self._centre = xy_um.mean(axis=0)
        offsets = xy_um - self._centre
        self._radius = max(float(np.linalg.norm(offsets, axis=1).max()), _MIN_RADIUS_UM)
        self._axes = np.linalg.eigh(offsets.T @ offsets)[1] / self._radius
        self.points = self.point(xy_um)
        self._low, self._high = self.points.min(axis=0), self.points.max(axis=0)
        self.span = self._high - self._low

    def point(self, xy_um: Floats) -> Floats:
        """Convert stage coordinates to these coordinates."""
        return np.asarray((xy_um - self._centre) @ self._axes)

    def clip(self, point: Floats, margin: Floats) -> Floats:
        """Return the nearest point in the markers' bounding box, widened by `margin`."""
        return point.clip(self._low - margin, self._high + margin)

    def is_far(self, xy_um: Floats) -> bool:
        """Tell whether a point is outside the markers by half their span and by at least 2 mm."""
        point = self.point(xy_um)
        margin = np.maximum(self.span / 2, _NEAR_UM / self._radius)
        return bool((self.clip(point, margin) != point).any())


class GaussianProcessSurface:
    r"""A smooth surface through the Z drift of the markers in one round.

    Parameters
    ----------
    xy_um : (markers, 2) array
    z_um, sigma_um : (markers,) arrays
        The drift and its standard deviation.
    extra_sigma_um : (markers,) array or float
        Further uncertainty, which adds to the stated error but does not change the surface.

    Notes
    -----
    For points :math:`p, q` in `MarkerGeometry` and standardised drift :math:`z`, the kernel is the
    sum of an offset, a tilt, a quadratic bow and a local ripple (Matérn 5/2):

    .. math::

        k(p, q) = a_0^2 + a_1^2 \, p \cdot q + a_2^2 (p \cdot q)^2
            + a_3^2 (1 + d + d^2 / 3) e^{-d}, \quad d = \sqrt{5} \, |p - q| / \ell

    With :math:`K_{ij} = k(p_i, p_j) + \delta_{ij} s^2 \sigma_i^2`, the surface is the posterior
    mean :math:`v^T z`, where :math:`v = K^{-1} k(p_i, p)` is adjusted to sum to 1 ([1]_, chapter
    2). The hyperparameters :math:`\theta = (a_2, a_3, s)` are geometric means over a grid,
    weighted by their posterior ([1]_, chapter 5):

    .. math::

        \log P(\theta | z) = \log P(\theta) - (z^T K^{-1} z + \log \det K) / 2 + \text{const}

    Markers that lie in a plane thus give a plane. The stated variance is
    :math:`k'(p, p) - 2 v^T k'(p_i, p) + v^T K' v`, for a kernel :math:`k'` with more bending.

    References
    ----------
    .. [1] C. E. Rasmussen and C. K. I. Williams, "Gaussian Processes for Machine Learning", MIT
       Press (2006).
    """

    def __init__(
        self, xy_um: Floats, z_um: Floats, sigma_um: Floats, extra_sigma_um: Floats | float = 0.0
    ) -> None:
        self._geometry = MarkerGeometry(xy_um)
        self._mean_weights = sigma_um**-2 / np.sum(sigma_um**-2)
        self._mean = float(z_um[0] + self._mean_weights @ (z_um - z_um[0]))
        self._unit = max(float(z_um.std()), 1e-3 * float(sigma_um.min()))
        self._z = (z_um - self._mean) / self._unit
        margin_um = _OVERSHOOT * np.ptp(z_um)
        self._bounds_um = float(z_um.min() - margin_um), float(z_um.max() + margin_um)
        self._noise = (sigma_um / self._unit) ** 2 + 1e-9
        points = self._geometry.points
        kernels = _kernels(points, points, points)

        posterior = self._hyperparameter_posterior(kernels)
        # The mean, unlike the most probable value, changes smoothly from one round to the next.
        bow, ripple, noise_scale = np.exp(posterior @ np.log(_HYPERPARAMETER_GRID))
        self._variances = np.array([_TILT, bow, ripple]) ** 2
        self._inverse = np.linalg.inv(
            _OFFSET**2
            + np.tensordot(self._variances, kernels, 1)
            + np.diag(self._noise * noise_scale**2)
        )
        # The fit allows any tilt, but the error assumes a tilt like the measured one. It also
        # assumes ripple between the markers, because no real bow is exactly quadratic.
        bow, ripple, noise_scale = np.sqrt(posterior @ _HYPERPARAMETER_GRID**2)
        self._error_variances = np.array([1.0, bow**2, ripple**2 + bow**2])
        noise = np.diag(self._noise * noise_scale**2 + (extra_sigma_um / self._unit) ** 2)
        self._error_covariance = np.tensordot(self._error_variances, kernels, 1) + noise

    def at(self, xy_um: Floats, *, bend_margin: float = _BEND_MARGIN) -> tuple[float, float]:
        """Return the height at a point, and its standard deviation."""
        geometry = self._geometry
        point = geometry.point(xy_um)
        for_tilt = np.array([geometry.clip(point, _TILT_MARGIN * geometry.span), point])
        for_bend = np.array([geometry.clip(point, bend_margin * geometry.span), point])
        kernels = _kernels(for_tilt, for_bend, geometry.points)
        weights = self._inverse @ (_OFFSET**2 + self._variances @ kernels[:, 0])
        weights += (1 - weights.sum()) * self._mean_weights

        radius_sq = point @ point
        variance = self._error_variances @ (radius_sq, radius_sq**2, 1.0) + weights @ (
            self._error_covariance @ weights - 2 * self._error_variances @ kernels[:, 1]
        )
        fitted = self._mean + self._unit * float(weights @ self._z)
        height = min(max(fitted, self._bounds_um[0]), self._bounds_um[1])
        error = self._unit * max(float(variance), 0.0) ** 0.5
        return height, float(np.hypot(error, fitted - height))

    @cached_property
    def cross_validation_rms_um(self) -> float:
        """The RMS of the leave-one-out residuals, less the part that noise explains.

        NaN if there are no more markers than a tilt needs. See Rasmussen and Williams, 5.4.2.
        """
        directions = int(np.sum(self._geometry.span > 0.1))
        if self._z.size <= directions + 1:
            return float("nan")
        # A marker that the other markers cannot predict gets a low weight.
        precision = np.diag(self._inverse)
        residuals = self._inverse @ self._z / precision
        from_noise = self._inverse**2 @ self._noise / precision**2
        excess = float(np.average(residuals**2 - from_noise, weights=precision))
        return float(self._unit * np.sqrt(max(excess, 0.0)))

    def _hyperparameter_posterior(self, kernels: Floats) -> Floats:
        """Return the probability of each row (bow, ripple, noise scale) of the grid."""
        varying = np.array([*kernels[1:], np.diag(self._noise)])
        fixed = _OFFSET**2 + _TILT**2 * kernels[0]
        covariances = fixed + np.tensordot(_HYPERPARAMETER_GRID**2, varying, 1)
        mahalanobis_sq = np.linalg.solve(covariances, self._z) @ self._z
        log_posterior = _LOG_PRIOR - (mahalanobis_sq + np.linalg.slogdet(covariances)[1]) / 2
        posterior = np.exp(log_posterior - log_posterior.max())
        return np.asarray(posterior / posterior.sum())


def prior_covariance(points: Floats) -> Floats:
    """Return the covariance of a drift whose tilt, bow and ripple are equally large."""
    return np.asarray(_OFFSET**2 + _kernels(points, points, points).sum(axis=0))


def _kernels(for_tilt: Floats, for_bend: Floats, markers: Floats) -> Floats:
    """Return the tilt, bow and ripple kernels of unit amplitude, as (3, points, markers)."""
    distance = np.sqrt(5) / _RIPPLE_LENGTH * cdist(for_bend, markers)
    ripple = (1 + distance + distance**2 / 3) * np.exp(-distance)
    return np.array([for_tilt @ markers.T, (for_bend @ markers.T) ** 2, ripple])
