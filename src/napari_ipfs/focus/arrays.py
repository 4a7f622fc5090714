"""Array types and small operations that several algorithms share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats = NDArray[np.floating[Any]]
Image = NDArray[Any]
"""Pixels of any real type, as (rows, columns)."""


class Vertex(NamedTuple):
    """The turning point of a parabola."""

    x: float
    """The middle point's x if the points lie on a straight line."""
    curvature: float
    """The second derivative: negative at a maximum, and positive at a minimum."""


def parabola_vertex(x: Floats | Sequence[float], y: Floats) -> Vertex:
    """Return the vertex of the parabola through three points, whose `x` is ascending."""
    left, right = float(x[1] - x[0]), float(x[2] - x[1])
    before, middle, after = y
    second_difference = right * before - (left + right) * middle + left * after
    if second_difference == 0 or before == middle == after:
        return Vertex(float(x[1]), 0.0)
    asymmetry = right**2 * before - left**2 * after + (left**2 - right**2) * middle
    return Vertex(
        float(x[1]) + float(asymmetry / (2 * second_difference)),
        2 * float(second_difference) / (left * right * (left + right)),
    )


def bin_pixels(images: Image, binning: int, dtype: DTypeLike = np.float32) -> Floats:
    """Average squares of pixels in the last two axes.

    Rows and columns that do not fill a square are left out.
    """
    rows, columns = (side - side % binning for side in images.shape[-2:])
    strips = np.zeros((*images.shape[:-2], rows // binning, columns), dtype)
    for row in range(binning):
        strips += images[..., row:rows:binning, :columns]
    return np.asarray(sum(strips[..., column::binning] for column in range(binning)) / binning**2)


def shrink(image: Image, side: int, dtype: DTypeLike = np.float32) -> Floats:
    """Bin a frame as far as leaves its shorter side at least this long."""
    return bin_pixels(image, max(min(image.shape) // side, 1), dtype)


def rms(values: Floats) -> float:
    """Return the root mean square, or NaN if there are no values."""
    return float(np.sqrt(np.mean(values**2))) if values.size else float("nan")


def is_repeated_frame(image: Image, previous: Image) -> bool:
    """Tell whether two frames are identical, as they are when a camera has frozen."""
    # Most frames differ everywhere, so comparing a few rows first saves time.
    return np.array_equal(image[::8], previous[::8]) and np.array_equal(image, previous)
