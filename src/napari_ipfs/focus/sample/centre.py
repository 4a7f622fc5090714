"""Measures how far the centre of a single object has moved.

A cell that crawls changes its shape, and then its parts match best where it used to be. Its centre
is less exact than a match, but its errors do not add up from one stack to the next.
"""

import math

import numpy as np
from scipy import ndimage

from napari_ipfs.focus.arrays import Floats
from napari_ipfs.focus.sample.registration import Detail, Match
from napari_ipfs.focus.sample.stack import SMALL_RADIUS, radius_of

# The errors that a change of shape brings, as shares of the object's radius and of its RMS depth.
_XY_ERROR, _Z_ERROR = 0.1, 0.25


def centre_shift(detail: Detail, key: Detail, expected_px: Floats) -> Match | None:
    """Return the shift since an earlier stack, or None if that stack shows no single object."""
    ours, theirs = (np.square(each.planes, dtype=float) for each in (detail, key))
    outline, side = theirs.sum(axis=0), max(theirs.shape[1:])
    radius = radius_of(outline, outline.shape) * side
    if not 0 < radius <= SMALL_RADIUS * side:
        return None
    corners_px = detail.corner_px - key.corner_px
    before, plane_before, depth = _centre(theirs, ndimage.center_of_mass(outline), radius)
    now, plane, _ = _centre(ours, before + (expected_px - corners_px) / detail.pixel_px, radius)
    return Match(
        correlation=0.0,
        radius=1.0,  # it is the object nearest to the prediction, so it needs no second look
        shift_px=corners_px + (now - before) * detail.pixel_px,
        xy_uncertainty_px=_XY_ERROR * radius * detail.pixel_px,
        shift_um=detail.first_um - key.first_um + (plane - plane_before) * detail.step_um,
        uncertainty_um=_Z_ERROR * depth * detail.step_um,
    )


def _centre(energy: Floats, place: Floats, radius: float) -> tuple[Floats, float, float]:
    """Return the place, the plane and the RMS depth of the object that is nearest to a place.

    Mean shift leaves its neighbours out. It has no plane unless it fades toward both ends.
    """
    pixels, energy = np.indices(energy.shape[1:]).reshape(2, -1).T, energy.reshape(len(energy), -1)
    for _ in range(12):
        squares = ((pixels - place) ** 2).sum(axis=1) / radius**2
        weights = energy * np.exp(-squares / 2) + 1e-300
        weights /= weights.sum()
        place = weights.sum(axis=0) @ pixels
    planes, profile = np.arange(len(energy)), weights.sum(axis=1)
    plane = float(profile @ planes) if profile[[0, -1]].max() < profile.max() / 2 else math.nan
    return place, plane, math.sqrt(profile @ (planes - plane) ** 2)
