"""Tells from a single frame of the sample whether it is saturated, dark, empty or out of focus.

Notes
-----
The test of focus needs no second plane and no history. The response of a sharp edge to a Laplacian
is the same at every scale, and that of a small object is greatest at a fine scale. Blur of width b
weakens the response at each scale s < b by about (s/b)². So a frame is out of focus if its fine
response is a small share of its strongest, whatever its contrast. That keeps unstained cells in
bright field, which are faint but fine in focus, from raising an alarm. Where noise hides the
fine response, a dim frame gets the benefit of the doubt.

For speed, only a few windows are examined, where a small overview shows the most structure. One
sharp window is enough. The test finds a gross error, of many depths of field, and cannot show that
a frame is in focus.
"""

from collections.abc import Callable, Iterator, Sequence
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_ipfs.focus.arrays import Floats, Image, bin_pixels, shrink
from napari_ipfs.focus.quality import saturated_share

_SATURATED_SHARE = 0.01  # of the frame
_SATURATED_SHARE_OF_OBJECTS = 0.5  # of the bright pixels, for a sparse sample
_FEWEST_SATURATED = 20
_SAMPLED_SIDE = 256
_USUAL_BIT_DEPTHS = (8, 10, 11, 12, 14, 15, 16)
_DARK_LEVEL = 0.03  # of the camera's range, which is above the usual black levels

_FINEST_UM = 0.4  # smaller pixels are binned, since cells have little contrast below this size
_USUAL_BINNING = 2  # where the pixel size is unknown
_SMALLEST_SIDE = 32
_WINDOW_SIDE = 128
_LONGEST_WINDOW = 512  # before binning
_WINDOWS = 5
_OVERVIEW_SIDE = 256
_SCALES = (2, 4, 8, 16)  # in pixels of that size; single ones show mostly noise
_SIGNIFICANT_SIGMAS = 5.5
_NOISE_BIAS_SIGMAS = 2.0  # the least that noise adds to the highest of many responses
_LEAST_CONTRAST = 0.002  # of the level; the illumination is never more even than this
_CORRELATED_NOISE = 2.5  # how much more noise than expected may survive binning
_FINE_SCALE = 4
_SHARP_SHARE = 0.3  # of the strongest response; a sharp disc gives about 0.45
_MINOR_SHARE = 0.15  # of the frame's strongest response; weaker detail may be dirt
_ROUNDING_NOISE = 0.3
_DUST_TOLERANCE = 0.25  # how much the contrast of a speck may differ between two frames
_SPOT_GAIN = 6.0
_SPOT_SIGMAS = 4.2
_FEWEST_SPOT_PIXELS = 7  # noise alone gives less than one in a window

_THUMBNAIL_SIDE = 64
_CANDIDATE_CORRELATION = 0.8
_SAME_VIEW_RESIDUAL = 0.03  # of the strongest feature


class ImageFault(StrEnum):
    """What is wrong with an image. The values are stored in notices, so they never change."""

    SATURATED = "saturated"
    DARK = "dark"
    """Nothing stands out from the noise, and there is almost no light."""
    EMPTY = "empty"
    """There is light, but nothing stands out. A sample far out of focus looks the same."""
    OUT_OF_FOCUS = "out of focus"
    DUPLICATE = "duplicate"
    """It shows the same place as another position. One frame alone never has this fault."""


class FrameQuality:
    """The checks of one frame.

    Parameters
    ----------
    image : (rows, columns) or (rows, columns, colours) array
        Of a colour frame, the brightest colour is judged. A frame with a side of fewer than 32
        pixels is checked only for saturation.
    bit_depth : int
        The camera's. A camera that stops at a lower usual depth is noticed too.
    pixel_size_um : float, optional
        At the sample. It sets how fine the detail of a sharp image is expected to be.
    """

    def __init__(self, image: Image, *, bit_depth: int, pixel_size_um: float | None = None) -> None:
        if image.ndim == 3:
            image = image[..., int(np.argmax(image[::8, ::8, :3].mean(axis=(0, 1))))]
        if image.dtype.kind == "f":
            image = np.nan_to_num(image, posinf=0.0, neginf=0.0)
        self.image, self._bit_depth = image, bit_depth
        binning = max(round(_FINEST_UM / pixel_size_um), 1) if pixel_size_um else _USUAL_BINNING
        self._binning = min(binning, min(image.shape) // _SMALLEST_SIDE)
        self.saturated_share = _clipped_share(image, bit_depth)
        """The share of the pixels at the camera's maximum, or 0 if too few are to matter."""

    def fault(self, *elsewhere: FrameQuality) -> ImageFault | None:
        """Return what is wrong with the frame, if anything.

        `elsewhere` are frames of other places in the same channel. What one of them shows too is
        on the camera, such as dust, which is sharp at any focus. It is ignored.
        """
        if self.saturated_share:
            return ImageFault.SATURATED
        if not self._binning:
            return None
        frames = [self, *(frame for frame in elsewhere if frame.image.shape == self.image.shape)]
        overviews, step = [frame.overview[0] for frame in frames], self.overview[1]
        side = min(_WINDOW_SIDE * self._binning, max(_LONGEST_WINDOW, 80 * self._binning))
        strongest, is_blurred, has_spots = 0.0, False, False
        for window in _windows(overviews, step, self.image.shape, side):
            detail = _detail([frame.image[window] for frame in frames], self._binning)
            strongest = max(strongest, detail.strongest)
            # Beside something blurred and stronger, only clearly sharp detail counts.
            is_clear = detail.fine > max(
                2 * _SHARP_SHARE * detail.strongest, _MINOR_SHARE * strongest
            )
            if is_clear or detail.fine > _SHARP_SHARE * strongest:
                return None
            is_blurred |= detail.fine_at_most < _SHARP_SHARE * detail.strongest
            has_spots |= detail.has_spots
        if is_blurred or (strongest and not has_spots and not self.is_dark):
            return ImageFault.OUT_OF_FOCUS
        if strongest or has_spots:
            return None
        return ImageFault.DARK if self.is_dark else ImageFault.EMPTY

    @property
    def is_dark(self) -> bool:
        """Whether the frame has little light on average, as is usual in fluorescence."""
        return bool(self.overview[0].mean() < _DARK_LEVEL * (2**self._bit_depth - 1))

    @property
    def thumbnail(self) -> Floats | None:
        """About 64 pixels along the shorter side, for `SeenViews`. None for a tiny frame."""
        return shrink(self.overview[0], _THUMBNAIL_SIDE) if self._binning else None

    @cached_property
    def overview(self) -> tuple[Floats, int]:
        """A small copy without hot pixels, and its binning, which is even."""
        image = self.image
        half_step = max(max(image.shape) // (2 * _OVERVIEW_SIDE), 1)
        step = 2 * min(half_step, min(image.shape) // _SMALLEST_SIDE)
        rows, columns = (side // step for side in image.shape)
        total = np.zeros((rows, columns * step), np.float32)
        for row in range(0, step, 2):
            upper, lower = (image[r : rows * step : step, : columns * step] for r in (row, row + 1))
            total += np.minimum(upper, lower)
        weights = np.full(step, 2 / step**2, np.float32)
        return (total.reshape(-1, step) @ weights).reshape(rows, columns), step


def _clipped_share(image: Image, bit_depth: int) -> float:
    step = max(min(image.shape[:2]) // _SAMPLED_SIDE, 1)
    sample = np.ascontiguousarray(image[::step, ::step])
    highest, ceiling = float(sample.max()), 2**bit_depth - 1
    if highest + 1 in (2**depth for depth in _USUAL_BIT_DEPTHS):
        share = float(np.mean(sample == highest))
    else:
        share = saturated_share(sample, ceiling) if highest <= ceiling else 0.0
    if share > _SATURATED_SHARE:
        return share
    if share * sample.size < _FEWEST_SATURATED:
        return 0.0
    # Hot pixels stand alone, and those of a saturated object have saturated neighbours.
    rows, columns = (index * step for index in np.nonzero(sample == highest)[:2])
    if np.mean(image[rows, columns - 1] == highest) < 0.5:
        return 0.0
    bright = np.mean(sample > (highest + float(np.median(sample[::4, ::4]))) / 2)
    return share if share > _SATURATED_SHARE_OF_OBJECTS * bright else 0.0


def _windows(
    overviews: Sequence[Floats], step: int, shape: tuple[int, ...], side: int
) -> Iterator[tuple[slice, slice]]:
    """Yield the parts of a frame that have the most structure, the best first."""
    structure = np.pad(_response(overviews), 1)
    # A faint, large object stands out only after more averaging.
    coarse = np.pad(_response([bin_pixels(overview, 4) for overview in overviews]), 1)
    part = structure[: 4 * coarse.shape[0], : 4 * coarse.shape[1]]
    np.maximum(part, 3 * coarse.repeat(4, 0).repeat(4, 1), out=part)
    for _ in range(_WINDOWS):
        if structure.max() <= 0:
            return
        centre = np.unravel_index(np.argmax(structure), structure.shape)
        top, left = (
            max(min(int(index) * step - side // 2, size - side), 0)
            for index, size in zip(centre, shape, strict=True)
        )
        yield slice(top, top + side), slice(left, left + side)
        structure[top // step : (top + side) // step, left // step : (left + side) // step] = 0


def _without_hot_pixels(window: Image) -> Image:
    """Limit each pixel to the brightest of its four neighbours. The border is dropped."""
    above_or_below = np.maximum(window[:-2, 1:-1], window[2:, 1:-1])
    beside = np.maximum(window[1:-1, :-2], window[1:-1, 2:])
    return window[1:-1, 1:-1].clip(max=np.maximum(above_or_below, beside))


class _Detail(NamedTuple):
    """A window's responses. The first two are 0 unless they stand out from the noise."""

    strongest: float
    fine: float
    fine_at_most: float
    has_spots: bool


def _detail(windows: Sequence[Image], binning: int) -> _Detail:
    """Measure the first window at each scale, without what another window shares."""
    levels = [bin_pixels(_without_hot_pixels(window), binning) for window in windows]
    middle = tuple(slice(max(side // 2 - 48, 0), side // 2 + 48) for side in windows[0].shape)
    unbinned = _noise(windows[0][middle].astype(np.float32))
    least = max(unbinned, 0.0 if windows[0].dtype.kind == "f" else _ROUNDING_NOISE) / binning
    # Binned pixels show noise that is correlated, but they take a dense texture for noise too.
    noise = float(np.clip(_noise(levels[0]), least, _CORRELATED_NOISE * least))
    floor = _LEAST_CONTRAST * abs(float(levels[0].mean()))
    strongest = fine = fine_at_most = 0.0
    finest = levels
    for scale in _SCALES:
        levels = [bin_pixels(level, 2) for level in levels]
        if min(levels[0].shape) < 5:
            break
        peak = float(_response(levels).max())
        if peak > _SIGNIFICANT_SIGMAS * noise / scale + floor:
            strongest = max(strongest, peak)
        if scale <= _FINE_SCALE:
            fine, fine_at_most = (
                strongest,
                max(strongest, peak - _NOISE_BIAS_SIGMAS * noise / scale),
            )
    has_spots = bool(fine) or _has_spots(finest, max(_SPOT_SIGMAS * noise, _SPOT_GAIN * floor))
    return _Detail(strongest, fine, fine_at_most, has_spots)


def _response(images: Sequence[Floats]) -> Floats:
    """Return the size of the first image's Laplacian, without what another image shares."""
    own, *others = _filtered(images, _laplacian)
    response = np.abs(own)
    for shared in others:
        unshared = np.abs(own - shared) - _DUST_TOLERANCE * np.abs(shared)
        response = np.clip(unshared, 0, response) * (2 * shared * own < own * own)
    return np.asarray(response)


def _has_spots(images: Sequence[Floats], threshold: float) -> bool:
    """Look for objects too faint for the Laplacian, such as thin, unstained cells in focus."""
    own, *others = (np.abs(response) for response in _filtered(images, _spots))
    # This is the noise again, unless it is correlated, as after compression or demosaicing.
    threshold = max(threshold, _SPOT_SIGMAS * float(np.median(own[::2, ::2])) / 0.7)
    if others:
        own *= ~ndimage.maximum_filter(np.min(others, axis=0) > 0.6 * threshold, 7)
    return int(np.sum(own > threshold)) >= _FEWEST_SPOT_PIXELS


def _filtered(images: Sequence[Floats], band: Callable[[Floats], Floats]) -> Iterator[Floats]:
    """Filter each image, and scale it to the brightness of the first."""
    levels = [float(image.mean()) for image in images]
    for image, level in zip(images, levels, strict=True):
        yield _without_stripes(band(image)) * np.float32(levels[0] / level if level > 0 else 1)


def _spots(image: Floats) -> Floats:
    """Filter for small objects, with the same gain for noise as `_laplacian`."""
    band = ndimage.gaussian_filter(image, 1.4, truncate=3) - ndimage.uniform_filter(image, 13)
    return np.asarray(band[3:-3, 3:-3] * np.float32(_SPOT_GAIN))


def _without_stripes(response: Floats) -> Floats:
    """Remove the offsets of a camera's rows and columns, in place."""
    response -= response.mean(axis=0)
    response -= response.mean(axis=1, keepdims=True)
    return response


def _laplacian(image: Floats) -> Floats:
    """Return each pixel minus the mean of its four neighbours. The border is dropped."""
    around = image[:-2, 1:-1] + image[2:, 1:-1] + image[1:-1, :-2] + image[1:-1, 2:]
    return np.asarray(image[1:-1, 1:-1] - around / 4)


def _noise(image: Floats) -> float:
    """Return the noise of `_laplacian`, from a difference that smooth structure hardly affects."""
    differences = np.abs(np.diff(np.diff(image, 2, axis=0), 2, axis=1))
    typical = differences[differences <= 4 * differences.mean()].mean()
    # The kernel multiplies the noise by 6, and the mean of |x| is 0.8 sigma.
    return float(typical / (6 * 0.8) * 1.25**0.5)


class SeenViews:
    """Recognises a frame that shows the same place as one of the last `capacity` frames."""

    def __init__(self, capacity: int = 512) -> None:
        self._capacity = capacity
        self._count = 0
        self._views: dict[int, tuple[int, Floats]] = {}
        self._signatures: Floats | None = None

    def match(self, key: int, thumbnail: Floats) -> int | None:
        """Return the key of an earlier frame with the same content, or remember this one."""
        view = _laplacian(ndimage.gaussian_filter(thumbnail, 1.5))[2:-2, 2:-2]
        signature = view[::2, ::2].ravel()
        signature = signature / max(float(np.linalg.norm(signature)), 1e-12)
        if self._signatures is None:
            self._signatures = np.zeros((self._capacity, signature.size), np.float32)
        if self._views:
            correlations = self._signatures[: len(self._views)] @ signature
            best = int(np.argmax(correlations))
            other_key, other = self._views[best]
            is_candidate = correlations[best] > _CANDIDATE_CORRELATION
            if is_candidate and _is_same_view(view, other, _noise(thumbnail)):
                return other_key
        slot, self._count = self._count % self._capacity, self._count + 1
        self._signatures[slot], self._views[slot] = signature, (key, view)
        return None


def _is_same_view(view: Floats, other: Floats, thumbnail_noise: float) -> bool:
    """Tell whether a change of brightness and a small shift explain every difference.

    Correlation is not enough: dust on the camera, or the traps of a microfluidic chip, are the same
    at every position, and may be much stronger than the cells.
    """
    mean = (view + other) / 2
    terms = np.stack([term[1:-1, 1:-1].ravel() for term in (mean, *np.gradient(mean))], axis=1)
    difference = (view - other)[1:-1, 1:-1].ravel()
    residual = difference - terms @ np.linalg.lstsq(terms, difference)[0]
    # The filter leaves 2.5% of the noise, and each of the two frames has its own.
    noise = 0.025 * 2**0.5 * thumbnail_noise
    allowed = _SIGNIFICANT_SIGMAS * noise + _SAME_VIEW_RESIDUAL * np.abs(mean).max()
    return bool(np.abs(residual).max() <= allowed)
