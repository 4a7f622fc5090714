"""Interpolates the sample's height between points that the user has focused."""

from typing import NamedTuple

import numpy as np

from napari_ipfs.focus.arrays import Floats
from napari_ipfs.focus.gaussian_process import GaussianProcessSurface, MarkerGeometry
from napari_ipfs.focus.outlier import find_outlier

_MAX_POINTS = 200  # the fit's cost grows with their cube
_MIN_WIDTH_UM = 100.0
_MAX_REACH_ACROSS = 10.0  # in widths of the points
# The surface follows a tilt for one span of the points. Three corners thus cover the fourth.
_TILT_REACH = 1.1


class HeightFit(NamedTuple):
    """The heights at some places, and how far they can be trusted (µm)."""

    z_um: Floats
    error_um: Floats
    """One standard deviation. NaN if there are no more points than a plane needs."""
    is_outside: list[bool]
    """The place lies far outside the points, where the surface levels off."""
    outlier: int | None
    """The point that a smooth surface through the others contradicts, if any."""


def spans_places(point_xy_um: Floats, place_xy_um: Floats) -> bool:
    """Tell whether points fix the slope in each direction in which the places are spread."""
    if len(point_xy_um) < 3:
        return False
    offsets = point_xy_um - point_xy_um.mean(axis=0)
    axes = np.linalg.eigh(offsets.T @ offsets)[1]
    widths_um = np.ptp(point_xy_um @ axes, axis=0)
    needed_um = np.ptp(np.vstack([point_xy_um, place_xy_um]) @ axes, axis=0)
    is_covered = needed_um <= np.maximum(_MAX_REACH_ACROSS * widths_um, _MIN_WIDTH_UM)
    return bool(is_covered.all())


def fit_heights(points_um: Floats, place_xy_um: Floats, sigma_um: float) -> HeightFit:
    """Return the heights of a smooth surface through points (X, Y, Z) of this uncertainty.

    It is the surface that interpolates the drift between markers: a plane, and as much of a bow
    and of finer bends as the points show.
    """
    used = np.unique(np.linspace(0, len(points_um) - 1, _MAX_POINTS).round().astype(int))
    xy_um, z_um, sigmas_um = points_um[used, :2], points_um[used, 2], np.full(len(used), sigma_um)
    surface, geometry = GaussianProcessSurface(xy_um, z_um, sigmas_um), MarkerGeometry(xy_um)
    heights_um, errors_um = np.reshape([surface.at(xy) for xy in place_xy_um], (-1, 2)).T
    if np.isnan(surface.cross_validation_rms_um):
        errors_um = np.full_like(errors_um, np.nan)
    outlier = find_outlier(xy_um, z_um, sigmas_um)
    points, reach = geometry.point(place_xy_um), _TILT_REACH * geometry.span
    beyond = (geometry.clip(points, reach) != points).any(axis=1)
    is_outside = [
        bool(far) and geometry.is_far(xy) for far, xy in zip(beyond, place_xy_um, strict=True)
    ]
    return HeightFit(
        heights_um, errors_um, is_outside, None if outlier is None else int(used[outlier])
    )
