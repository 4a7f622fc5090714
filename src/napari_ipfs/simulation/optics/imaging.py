"""Computes the light that reaches each pixel from an object on the slide."""

import math
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_ipfs.focus import Floats
from napari_ipfs.simulation.optics.objectives import (
    TABLE_LENGTH,
    Channel,
    Image,
    Objective,
    transfer_for,
)

# A tile is drawn once, with a margin, and then shifted and defocused in Fourier space. This is
# exact, because the optics pass no frequency above the pixels' Nyquist limit.
_MARGIN_PX = 52
_ANCHOR_PX = 16
_TAPER_PX = 10
_LARGEST_BLUR_PX = 30
_CACHE_BYTES = 48 * 2**20
_CACHE_BYTES_PER_PIXEL = 64  # where that is more: room for a mark and several positions


@dataclass(frozen=True)
class Grid:
    """Pixel centres on the slide, rotated like the camera."""

    corner_um: tuple[float, float]
    axes: Floats
    """Columns: the directions on the slide of a step right and of a step down."""
    pixel_um: float
    shape: tuple[int, int]

    def around(self, origin_um: tuple[float, float]) -> tuple[Image, Image]:
        """Return the X and Y of every pixel, counted from `origin_um`."""
        rows, columns = np.ogrid[: self.shape[0], : self.shape[1]]
        x_um, y_um = (
            (corner - origin + self.pixel_um * right * columns).astype(np.float32)
            + (self.pixel_um * down * rows).astype(np.float32)
            for corner, origin, (right, down) in zip(
                self.corner_um, origin_um, self.axes, strict=True
            )
        )
        return x_um, y_um

    def to_pixels(self, xy_um: Floats) -> Floats:
        """Return the column and row of points on the slide."""
        return np.asarray((xy_um - self.corner_um) @ self.axes / self.pixel_um)

    @property
    def centre_um(self) -> Floats:
        """The middle of the grid."""
        return np.asarray(self.corner_um + self.axes @ self.shape[::-1] * self.pixel_um / 2)

    @property
    def radius_um(self) -> float:
        """The distance from the middle to a corner."""
        return math.hypot(*self.shape) * self.pixel_um / 2


class Layer(NamedTuple):
    """A thin slice of an object."""

    height_um: float
    """Toward the sample, from the object's own plane."""
    contrast: Image
    """Transmittance minus one, or in fluorescence the emission."""
    phase: Image | None = None
    """The imaginary part of the amplitude transmittance."""


class Drawable(Protocol):
    """An object on the slide at one moment. Equal objects look the same, so they can be cached."""

    def __hash__(self) -> int: ...

    def draw(self, grid: Grid, fluorescence: bool) -> Sequence[Layer]:
        """Return its layers, or none if it is not on the grid."""


class _Spectrum(NamedTuple):
    height_um: float
    contrast: NDArray[np.complex64]
    phase: NDArray[np.complex64] | None


class View(NamedTuple):
    """The objective, the channel and the frame shape of an image."""

    objective: Objective
    channel: Channel
    shape: tuple[int, int]


class Imager:
    """Images objects through a microscope whose camera may be rotated and mirrored."""

    def __init__(self, angle_degrees: float, mirrored: bool) -> None:
        cos, sin = math.cos(math.radians(angle_degrees)), math.sin(math.radians(angle_degrees))
        self.axes = np.array([[cos, -sin], [sin, cos]]) * [-1 if mirrored else 1, 1]
        self._tiles: OrderedDict[Hashable, tuple[list[_Spectrum], int]] = OrderedDict()
        self._cached_bytes = 0

    def image(
        self, drawable: Drawable, view: View, centre_um: tuple[float, float], defocus_um: float
    ) -> Image | None:
        """Return the contrast that an object gives each pixel, or None if it is out of view."""
        # Far from focus the blur would outgrow the margin, so coarser pixels are used.
        blur_px = view.objective.blur_um(view.channel, defocus_um) / view.objective.pixel_um
        scale = 2 ** math.ceil(math.log2(max(blur_px / _LARGEST_BLUR_PX, 1)))
        pixel_um = view.objective.pixel_um * scale
        rows, columns = (-(-side // scale) + (scale > 1) for side in view.shape)
        shape = _padded(rows), _padded(columns)

        first_px = self.axes.T @ centre_um / pixel_um - (np.array(view.shape[::-1]) - 1) / 2 / scale
        anchor_px = np.round(first_px / _ANCHOR_PX) * _ANCHOR_PX
        corner_x, corner_y = self.axes @ (anchor_px - _MARGIN_PX) * pixel_um
        grid = Grid((corner_x, corner_y), self.axes, pixel_um, shape)
        transfer = transfer_for(view.objective, view.channel, pixel_um)
        in_band, radius = _band(shape, transfer.cutoff * pixel_um)
        key = (drawable, view.objective, view.channel, scale, shape, *anchor_px)
        spectra = self._spectra(key, drawable, grid, view.channel == "GFP", in_band)
        while self._cached_bytes > max(
            _CACHE_BYTES, _CACHE_BYTES_PER_PIXEL * math.prod(view.shape)
        ):
            self._cached_bytes -= self._tiles.popitem(last=False)[1][1]
        if not spectra:
            return None

        total = np.zeros(radius.size, np.complex64)
        for layer in spectra:
            absorption, phase = transfer.at(defocus_um - layer.height_um)
            total += layer.contrast * absorption.take(radius)
            if layer.phase is not None:
                total += layer.phase * phase.take(radius)
        spectrum = np.zeros(in_band.shape, np.complex64)
        spectrum[in_band] = total
        right_px, down_px = first_px - anchor_px + _MARGIN_PX
        spectrum *= np.exp(2j * np.pi * down_px * fft.fftfreq(shape[0])).astype("c8")[:, None]
        spectrum = fft.ifft(spectrum, axis=0, overwrite_x=True)[:rows]
        spectrum *= np.exp(2j * np.pi * right_px * fft.rfftfreq(shape[1])).astype("c8")
        image: Image = fft.irfft(spectrum, shape[1], axis=1)[:, :columns]
        return image if scale == 1 else _enlarge(image, scale, view.shape)

    def _spectra(
        self,
        key: Hashable,
        drawable: Drawable,
        grid: Grid,
        fluorescence: bool,
        band: NDArray[np.bool_],
    ) -> list[_Spectrum]:
        if key in self._tiles:
            self._tiles.move_to_end(key)
            return self._tiles[key][0]
        spectra = []
        size = 2**12  # empty tiles count too, so that they are eventually evicted
        for height_um, contrast, phase in drawable.draw(grid, fluorescence):
            taper = _taper(grid.shape)
            of_contrast = fft.rfft2(contrast * taper)[band]
            of_phase = None if phase is None else fft.rfft2(phase * taper)[band]
            spectra.append(_Spectrum(height_um, of_contrast, of_phase))
            size += of_contrast.nbytes * (1 if phase is None else 2)
        self._tiles[key] = spectra, size
        self._cached_bytes += size
        return spectra


def _padded(side: int) -> int:
    return int(fft.next_fast_len(side + 2 * _MARGIN_PX, real=True))


@lru_cache(maxsize=16)
def _band(shape: tuple[int, int], cutoff: float) -> tuple[NDArray[np.bool_], NDArray[np.intp]]:
    """Return the frequencies that the optics pass, and their places in a transfer table."""
    radius = np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])) / cutoff
    in_band = radius < 1
    return in_band, np.rint(radius[in_band] * (TABLE_LENGTH - 1)).astype(np.intp)


@lru_cache(maxsize=8)
def _taper(shape: tuple[int, int]) -> Image:
    """Fade a tile out at its rim, which would otherwise ring where it wraps around."""
    from_rim = (np.minimum(np.arange(side), np.arange(side)[::-1]) for side in shape)
    down, right = (np.sin(np.pi / 2 * np.minimum(px / _TAPER_PX, 1)) ** 2 for px in from_rim)
    return np.outer(down, right).astype(np.float32)


def _enlarge(image: Image, scale: int, shape: tuple[int, int]) -> Image:
    for side in shape:
        index, part = np.divmod(np.arange(side), scale)
        share = (part / scale).astype(np.float32)[:, None]
        image = (image[index] * (1 - share) + image[index + 1] * share).T
    return image
