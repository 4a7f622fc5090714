"""The energy of one band of spatial frequencies, in each tile of each plane of a stack."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_ipfs.focus.arrays import Floats, Image, bin_pixels

TILE_STEP_PX = 8
"""Tiles are twice this wide, and overlap by half. It counts binned pixels."""
MAX_SIDE_PX = 384
"""At most this many binned pixels are used along each side, which bounds the time."""

# Derived for the difference of Gaussians of 1 and 2 px: the share of white noise that it passes,
# and the number of independent values of that noise in a tile.
_NOISE_GAIN = 0.0358
_VALUES_PER_TILE = 40
_MAX_SATURATED = 0.1
_STATIC_CHANGE = 0.001  # the share of its energy by which a fixed pattern may seem to change
_LARGEST_FLICKER = 0.25
_TRANSMITTED_LIGHT_CONTRAST = 0.25


class BandEnergy(NamedTuple):
    """Mean squares of the band-passed planes. Each array is (planes, tile rows, tile columns)."""

    signal: Floats
    """With the noise taken off."""
    noise: Floats
    saturated: Floats
    """The share of each tile's pixels that are at the camera's maximum."""
    band: Floats
    """The band-passed planes themselves, as (planes, rows, columns)."""

    @property
    def shows_something(self) -> bool:
        """Whether any tile has a signal. In a stack it must change with Z, unlike camera dust."""
        power, lag = self.signal + self.noise, len(self.band) // 2
        # In focus, detail as fine as a pixel is taken for noise. So the calmer planes count.
        noise = np.quantile(self.noise, 0.25, axis=0)
        if lag:
            power = power[lag:] + power[:-lag] - 2 * self.products(lag)
            noise = 2 * noise + _STATIC_CHANGE * self.signal.max(axis=0)
        return bool(((power > 3 * noise) & (self.saturated.mean(axis=0) < _MAX_SATURATED)).any())

    @property
    def signal_error(self) -> Floats:
        """One standard deviation of `signal`."""
        variance = self.noise * (self.noise + 2 * np.maximum(self.signal, 0))
        return np.asarray(np.sqrt(2 * variance / _VALUES_PER_TILE))

    def products(self, lag: int) -> Floats:
        """Return the mean product of planes that are `lag` apart, in which their noise cancels."""
        pairs = zip(self.band, self.band[lag:], strict=False)
        return np.array([_tile_means(a * b, TILE_STEP_PX) for a, b in pairs])


def band_energy(
    planes: Sequence[Image], binning: int, centre: tuple[float, float], saturation: float
) -> BandEnergy:
    """Measure a band whose scale is 1 to 2 binned pixels.

    Parameters
    ----------
    planes
        Grey frames, with at least `2 * TILE_STEP_PX * binning` pixels along each side.
    binning
        The side of the squares of pixels that are averaged first.
    centre
        The row and column around which a large frame is cropped.
    saturation
        The camera's highest grey level.
    """
    step_px = TILE_STEP_PX * binning
    rows, columns = (
        _crop(side, middle, MAX_SIDE_PX * binning, step_px)
        for side, middle in zip(planes[0].shape, centre, strict=True)
    )
    crops = [plane[rows, columns] for plane in planes]
    binned = np.array([bin_pixels(crop, binning) for crop in crops])
    gains = flicker_gains(binned)[:, None, None]
    binned *= gains
    fine = ndimage.gaussian_filter(binned, 1, axes=(1, 2), truncate=3)
    band = fine - ndimage.gaussian_filter(fine, np.sqrt(3), axes=(1, 2), truncate=3)
    energy = np.array([_tile_means(np.square(plane), TILE_STEP_PX) for plane in band])
    stride = max(binning, 2)
    noise = np.array([_tile_means(_noise_squares(c, stride), step_px // stride) for c in crops])
    noise = noise * gains**2 * _NOISE_GAIN / binning**2
    # Rounding errors are the noise of a frame that has no other.
    noise = np.maximum(noise, 1e-10 * float(binned.mean()) ** 2 + 1e-30)
    saturated = np.zeros_like(energy)
    for index, crop in enumerate(crops):
        if crop.max() >= saturation:
            saturated[index] = _tile_means(crop >= saturation, step_px)
    return BandEnergy(energy - noise, noise, saturated, band)


def busiest_place(plane: Image) -> tuple[float, float]:
    """Return the row and column around which a crop of `MAX_SIDE_PX` holds the most detail."""
    binning = 8
    small = bin_pixels(plane, binning)
    detail = np.abs(ndimage.gaussian_laplace(small, 1))
    # A window that falls off toward its rim leaves a growing sample room on every side.
    density = ndimage.gaussian_filter(detail, MAX_SIDE_PX / binning / 4, mode="constant")
    row, column = np.unravel_index(density.argmax(), density.shape)
    return float(row * binning), float(column * binning)


def _crop(side: int, middle: float, longest: int, multiple: int) -> slice:
    length = min(side, longest) // multiple * multiple
    start = int(np.clip(middle - length / 2, 0, side - length)) if side > longest else 0
    return slice(start, start + length)


def is_transmitted(planes: Image) -> bool:
    """Tell whether frames have the bright background and the low contrast of transmitted light."""
    contrasts = planes.std(axis=(-2, -1)) - _TRANSMITTED_LIGHT_CONTRAST * planes.mean(axis=(-2, -1))
    return bool((contrasts < 0).all())


def flicker_gains(planes: Floats) -> Floats:
    """Return the factors that give all planes the same mean, if the means differ by flicker.

    Where the optics section the sample, as in a confocal, the mean itself peaks at the focus.
    """
    means: Floats = planes.mean(axis=(1, 2), dtype=np.float64)
    mean, lowest, highest = float(means.mean()), float(means.min()), float(means.max())
    is_flicker = highest - lowest < _LARGEST_FLICKER * mean or is_transmitted(planes)
    if not (is_flicker and lowest > 0):
        return np.ones(len(means), np.float32)
    return (mean / means).astype(np.float32)


def _noise_squares(plane: Image, stride: int) -> Floats:
    """Estimate the noise's variance from the checkerboard pattern, which optics barely pass."""
    upper, lower = (
        np.subtract(rows[:, ::stride], rows[:, 1::stride], dtype=np.float32)
        for rows in (plane[::stride], plane[1::stride])
    )
    return np.asarray(np.square(upper - lower) / 4)


def _tile_means(image: Image, step_px: int) -> Floats:
    blocks = bin_pixels(image, step_px).astype(np.float64)
    return np.asarray((blocks[:-1, :-1] + blocks[1:, :-1] + blocks[:-1, 1:] + blocks[1:, 1:]) / 4)
