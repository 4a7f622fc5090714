"""The measures of sharpness in the paper and its supplement."""

from collections.abc import Callable
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from napari_ipfs.errors import InputError
from napari_ipfs.focus.arrays import Floats, Image
from napari_ipfs.metric import Metric

_STRIP_PIXELS = 32 * 2048  # a strip and its temporaries stay in the processor's cache
_FRACTIONAL_BINS = 256


def sharpness(image: ArrayLike, metric: Metric = "redondo", *, normalize: bool = False) -> float:
    """Measure how sharp a frame is.

    Parameters
    ----------
    image : (rows, columns) or (rows, columns, 3 or 4) array
        Of any real type. A colour frame is measured in grey.
    metric : str
        A filter, whose response is squared and summed over the pixels that have all their
        neighbours; "variance", which is the variance over the mean; or "entropy", that of the
        histogram in bits.
    normalize : bool
        Measure the frame divided by its mean intensity. A black frame gives 0.

    Returns
    -------
    float
        NaN if a pixel is not finite.

    References
    ----------
    Djafer-Cherif and Waclaw, arXiv:2511.20890: the sections on the sharpness function and on
    precautions, and the supplement.
    """
    if metric not in get_args(Metric):
        raise InputError(f"There is no metric {metric!r}. Use {', '.join(get_args(Metric))}.")
    frame = to_grey(image)
    if frame.dtype.kind == "f" and not np.isfinite(frame).all():
        return float("nan")
    if metric == "entropy":
        averaged = np.ndim(image) == 3 and np.asarray(image).dtype.kind != "f"
        value = _entropy(np.rint(frame) if averaged else frame)
    elif metric == "variance":
        mean = _mean(frame)
        value = float(frame.var(dtype=np.float64)) / mean if mean else 0.0
    else:
        value = _filter_energy(frame, metric)
    if not normalize:
        return value
    mean = _mean(frame)
    return float(per_unit_light(value, mean, metric)) if mean else 0.0


def per_unit_light(value: ArrayLike, mean: ArrayLike, metric: Metric) -> Floats:
    """Return what a sharpness would be, had the frame been divided by its mean intensity."""
    values, means = np.asarray(value, np.float64), np.asarray(mean, np.float64)
    if metric == "entropy":
        # The histogram is the same, but each bin is narrower by that factor.
        return values - np.log2(means)
    return values / means ** (1 if metric == "variance" else 2)


def to_grey(image: ArrayLike) -> Image:
    """Return a grey frame as it is, and the mean of a colour frame's red, green and blue."""
    frame = np.asarray(image)
    if frame.dtype.kind in "buif" and frame.size:
        if frame.ndim == 2:
            return frame
        if frame.ndim == 3 and frame.shape[2] in (1, 3, 4):
            return np.asarray(frame[..., :3].mean(axis=2, dtype=np.float64))
    raise InputError(
        f"An array of shape {frame.shape} and type {frame.dtype} is not a frame. Give rows by "
        "columns of numbers, with any colours last."
    )


def _mean(frame: Image) -> float:
    return abs(float(frame.mean(dtype=np.float64)))


def _filter_energy(frame: Image, metric: str) -> float:
    respond, lost = _FILTERS[metric]
    rows, columns = frame.shape
    if min(rows, columns) <= lost:
        raise InputError(
            f"A frame of {columns} × {rows} pixels is too small for the {metric} metric. Give at "
            f"least {lost + 1} × {lost + 1}."
        )
    # float32 holds every response to 16-bit pixels exactly.
    exact = np.float32 if frame.dtype.kind != "f" and frame.itemsize <= 2 else np.float64
    height = max(8, _STRIP_PIXELS // columns)
    total = 0.0
    for top in range(0, rows - lost, height):
        response = respond(frame[top : top + height + lost].astype(exact, order="C"))
        total += float(np.vecdot(response, response).sum(dtype=np.float64))
    return total


def _redondo(strip: Floats) -> Floats:
    # NumPy is fastest on contiguous memory. Values that wrap around a row's end are cut off.
    columns = strip.shape[1]
    flat = strip.ravel()
    response = flat[columns - 1 : -columns - 1] * -3
    response += flat[columns + 1 : -columns + 1]
    response += flat[: -2 * columns]
    response += flat[2 * columns :]
    return response.reshape(-1, columns)[:, 1:-1]


def _gradient(strip: Floats, side: int, middle: int) -> Floats:
    across = strip[:, 2:] - strip[:, :-2]
    down = strip[2:] - strip[:-2]
    x = side * (across[:-2] + across[2:]) + middle * across[1:-1]
    y = side * (down[:, :-2] + down[:, 2:]) + middle * down[:, 1:-1]
    return np.abs(x) + np.abs(y)


def _laplacian(strip: Floats) -> Floats:
    sides = strip[:, :-2] + strip[:, 2:]
    return 2 * (sides[:-2] + sides[2:]) - 8 * strip[1:-1, 1:-1]


def _blur(strip: Floats) -> Floats:
    across = strip[:, :-2] + 2 * strip[:, 1:-1] + strip[:, 2:]
    return (across[:-2] + 2 * across[1:-1] + across[2:]) / 16


# Each filter, and how many rows and columns its response is smaller than the frame.
_FILTERS: dict[str, tuple[Callable[[Floats], Floats], int]] = {
    "redondo": (_redondo, 2),
    "sobel": (lambda strip: _gradient(strip, 1, 2), 2),
    "scharr": (lambda strip: _gradient(strip, 3, 10), 2),
    "laplacian": (_laplacian, 2),
    "log": (lambda strip: _laplacian(_blur(strip)), 4),
}


def _entropy(frame: Image) -> float:
    """Return the entropy of the histogram. If all pixels are integers, each value has a bin."""
    if np.array_equal(frame, np.rint(frame)):
        counts = np.unique(frame, return_counts=True)[1]
    else:
        counts = np.histogram(frame.astype(np.float64), _FRACTIONAL_BINS)[0]
    shares = counts[counts > 0] / frame.size
    return float(np.sum(shares * np.log2(1 / shares)))
