"""Finds the mark in a frame, by its edge. Solid ink and bare glass say nothing of the focus."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage
from skimage.feature import match_template

from napari_ipfs.errors import InputError
from napari_ipfs.focus.arrays import Floats, Image, bin_pixels
from napari_ipfs.focus.metrics import to_grey

MIN_SIDE = 16
MAX_SIDE = 512

_COARSE_SIDE = 96  # binning to about this averages out noise and dust, and sharpens a blurred edge
_NOISE_SIGMAS = 6.0
_CORRELATION_SIDE = 64


class _Edges(NamedTuple):
    strength: Floats
    """The slope of the binned frame, less that of the shading; 0 where it could be noise."""
    binning: int
    level: float
    """How bright the bright parts are."""


def choose_region(
    image: ArrayLike,
    *,
    near_xy: tuple[float, float] | None = None,
    size: int | tuple[int, int] | None = None,
) -> tuple[int, int, int, int]:
    """Choose the part of a frame to measure: the one with the most edge in it.

    Parameters
    ----------
    image : (rows, columns) or (rows, columns, 3 or 4) array
    near_xy : (column, row), optional
        A click. The region is centred on the edge nearest to it.
    size : int or (width, height), optional
        Half the frame if absent, but 96 pixels at least. Never more than 512, or the frame.

    Returns
    -------
    x, y, width, height : int
        Inside the frame. Around the click or the frame's centre if there is no edge.
    """
    frame = to_grey(image)
    shape = np.array(frame.shape)
    if shape.min() < MIN_SIDE:
        raise InputError(
            f"A frame of {shape[1]} × {shape[0]} pixels is too small to hold a marker. Use at "
            f"least {MIN_SIDE} × {MIN_SIDE} of the camera."
        )
    if near_xy is not None and not np.isfinite(near_xy).all():
        raise InputError(f"{near_xy} is not a place in the frame. Give its column and row.")
    wanted = np.maximum(shape // 2, 96) if size is None else np.broadcast_to(size, 2)[::-1]
    sides = np.clip(wanted, MIN_SIDE, np.minimum(shape, MAX_SIDE)).astype(int)

    edges = _find_edges(frame)
    centre = shape / 2 if near_xy is None else np.array(near_xy[::-1], dtype=float)
    if edges.strength.any():
        if near_xy is None:
            cell = _cell_with_most_edge(edges.strength, sides / edges.binning)
        else:
            cell = _nearest_edge_cell(edges.strength, centre / edges.binning - 0.5)
        centre = (cell + 0.5) * edges.binning
    corner = np.rint(centre - sides / 2)
    room = shape - sides
    top, left = corner.clip(0, room)
    return int(left), int(top), int(sides[1]), int(sides[0])


def edge_contrast(image: ArrayLike) -> float:
    """Return roughly the step at the strongest edge, as a fraction of the bright level.

    It is 0 where there is only noise and smooth shading.
    """
    edges = _find_edges(to_grey(image))
    # A unit step, smoothed by a Gaussian of one pixel, has a slope of 1 / sqrt(2 pi).
    return float(edges.strength.max() * np.sqrt(2 * np.pi) / edges.level) if edges.level else 0.0


def pixel_noise(frame: Image) -> float:
    """Return the standard deviation of a pixel's noise, little affected by edges and shading."""
    differences = np.abs(np.diff(np.diff(frame.astype(np.float64), axis=0), axis=1))
    # Use the mean of the lowest 80%, because the median is 0 on an 8-bit camera with little noise.
    # For normal noise that mean is 0.559 sigma, and each difference has twice a pixel's sigma.
    return float(differences[differences <= np.percentile(differences, 80)].mean()) / (2 * 0.559)


def _find_edges(frame: Image) -> _Edges:
    binning = max(1, min(frame.shape) // _COARSE_SIDE)
    coarse = np.nan_to_num(bin_pixels(frame, binning, float), posinf=0.0, neginf=0.0)
    noise = pixel_noise(coarse)
    coarse = ndimage.median_filter(coarse, 3)  # hot pixels
    level = float(np.abs(coarse).max())

    margin = 4
    padded = np.pad(ndimage.gaussian_filter(coarse, 0.5), margin, "reflect", reflect_type="odd")
    slopes = []
    for order in ((1, 0), (0, 1)):
        slope = ndimage.gaussian_filter(padded, 1.0, order)[margin:-margin, margin:-margin]
        slopes.append(slope - np.median(slope))
    strength = np.hypot(*slopes)
    # White noise of unit sigma has a smoothed gradient of 0.2. Shading gives a similar gradient
    # nearly everywhere, so a low percentile measures it.
    floor = max(_NOISE_SIGMAS * 0.2 * noise, 3 * float(np.percentile(strength, 35)), 1e-6 * level)
    return _Edges(np.maximum(strength - floor, 0.0), binning, level)


def _cell_with_most_edge(strength: Floats, sides: Floats) -> NDArray[np.intp]:
    # A Gaussian window centres the edge, so that it stays in the region when the mark drifts.
    density = ndimage.gaussian_filter(strength**1.5, sides / 4, mode="constant")
    return np.array(np.unravel_index(np.argmax(density), density.shape))


def _nearest_edge_cell(strength: Floats, click: Floats) -> NDArray[np.intp]:
    ridge = strength >= 0.8 * ndimage.maximum_filter(strength, 5)
    cells = np.argwhere(ridge & (strength >= 0.25 * strength.max()))
    return np.asarray(cells[np.argmin(np.linalg.norm(cells - click, axis=1))])


def edge_strength(image: Image) -> float:
    """Return the strength of a region's edges, relative to its brightness."""
    level = abs(float(np.mean(image, dtype=np.float64)))
    return float(_band_pass(image, image.shape).std()) / level if level else 0.0


def edge_correlation(mark: Image, frame: Image, x: int, y: int) -> float:
    """Return the best correlation, up to 1, of the edges in `mark` with those in `frame`.

    The mark was cut out at column `x` and row `y`, and may have moved by its own size since.
    """
    rows, columns = mark.shape
    nearby = frame[max(y - rows, 0) : y + 2 * rows, max(x - columns, 0) : x + 2 * columns]
    template, scene = _band_pass(mark, mark.shape), _band_pass(nearby, mark.shape)
    return float(match_template(scene, template, pad_input=True).max())


def _band_pass(image: Image, mark_shape: tuple[int, ...]) -> Floats:
    coarse = bin_pixels(image, max(1, min(mark_shape) // _CORRELATION_SIDE), float)
    fine, broad = (ndimage.gaussian_filter(coarse, sigma) for sigma in (0.8, 2.0))
    return np.asarray(fine - broad)
