"""Marks on the glass: ink, dust and scratches, and the bubbles that form on them."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, special

from napari_ipfs.errors import InputError
from napari_ipfs.focus import Floats
from napari_ipfs.simulation.optics import Grid, Image, Layer
from napari_ipfs.simulation.scene import Scene, random_stream

_MAP_PX = 384
_MAP_SPAN = 1.9  # mark diameters
_RELIEF_UM = 0.6
_DENSITY_AND_PHASE = {
    "ink": (3.4, 0.2),
    "fluorescent": (1.5, 0.2),
    "dust": (2.0, 0.5),
    "scratch": (0.25, -0.7),
}


class Mark:
    """The shape of one mark, as maps of depth inside its edge, height and thickness.

    A mark that fits in the field is centred on the marker. A larger mark has its edge there.
    """

    def __init__(self, scene: Scene, seed: int, index: int, field_um: float) -> None:
        self.site_um = scene.markers[index]
        self.kind = scene.mark
        self.size_um = scene.mark_size
        self.seed = int(random_stream(seed, "mark", index).integers(2**32))
        self._field_um = field_um
        self._map_pixel_um = _MAP_SPAN * self.size_um / _MAP_PX
        self._outline = None if scene.mark_image is None else _read_outline(scene.mark_image)
        # Calibrated so that sharpness peaks at 20x are as flat as those of the paper's marks.
        softness_um = 0.6 * float(np.exp(random_stream(self.seed, "edge").normal(0, 0.35)))
        self.softness_um = softness_um if self.kind in ("ink", "fluorescent") else 0.2

    @property
    def reach_um(self) -> float:
        """A distance from the marker's place that holds all of the mark."""
        return _MAP_SPAN * self.size_um

    def sample(self, grid: Grid) -> tuple[Image, Image, Image]:
        """Return depth inside the edge (µm), height (-1 to 1) and a texture of unit variance."""
        x_um, y_um = grid.around(self.site_um)
        row, column = self._site_px
        where = np.array([y_um / self._map_pixel_um + row, x_um / self._map_pixel_um + column])
        inside_um, height, mottle = (
            ndimage.map_coordinates(values, where, order=1, cval=beyond)
            for values, beyond in zip(self._maps, (-1e4, 0, 0), strict=True)
        )
        return inside_um, height, mottle

    def edge_points(self, count: int) -> Floats:
        """Return some points of the edge that are in the marker's field."""
        points = (self._edge_px - self._site_px)[:, ::-1] * self._map_pixel_um
        distance = np.hypot(*points.T)
        near = points[distance <= max(0.45 * self._field_um, distance.min())]
        return np.asarray(random_stream(self.seed, "points").choice(near, count) + self.site_um)

    @cached_property
    def _edge_px(self) -> NDArray[np.intp]:
        solid = self._maps[0] > 0
        if self.kind in ("ink", "fluorescent"):  # the blot, and not a splash beside it
            labels, _ = ndimage.label(solid)
            solid = labels == np.bincount(labels[solid]).argmax()
        return np.argwhere(solid & ~ndimage.binary_erosion(solid))

    @cached_property
    def _site_px(self) -> Floats:
        if self.size_um < 0.8 * self._field_um:
            return np.full(2, _MAP_PX / 2)
        return np.asarray(random_stream(self.seed, "site").choice(self._edge_px), dtype=np.float64)

    @cached_property
    def _maps(self) -> tuple[Image, Image, Image]:
        random = random_stream(self.seed, "shape")
        radius_um = self.size_um / 2
        axis_um = ((np.arange(_MAP_PX) - _MAP_PX / 2) * self._map_pixel_um).astype(np.float32)
        x_um, y_um = axis_um[None, :], axis_um[:, None]

        def roughness(length_um: float) -> Image:
            return _smooth_noise(random, length_um / self._map_pixel_um)

        def specks(count: int, spread_um: float, largest_um: float) -> Image:
            places = random.uniform(-spread_um, spread_um, (count, 2)).tolist()
            radii = (largest_um * random.uniform(0.55, 1, count) ** 2).tolist()
            depth_um = np.full((_MAP_PX, _MAP_PX), -np.inf, np.float32)
            for (x, y), radius in zip(places, radii, strict=True):
                depth_um = np.maximum(depth_um, radius - np.sqrt((x_um - x) ** 2 + (y_um - y) ** 2))
            return depth_um

        if self._outline is not None:
            inside_um = self._outline * self._map_pixel_um
        elif self.kind == "dust":
            inside_um = specks(14, 0.8 * radius_um, 2.5) + 0.3 * roughness(0.8)
        elif self.kind == "scratch":
            inside_um = np.full((_MAP_PX, _MAP_PX), -np.inf, np.float32)
            for angle in (random.uniform(0, np.pi) + np.array([0, 0.15, 1.1])).tolist():
                place = (x_um + 1j * y_um) * complex(np.exp(1j * angle))
                across = np.abs(place.imag - random.uniform(-0.3, 0.3) * radius_um)
                groove = np.minimum(0.7 - across, radius_um - np.abs(place.real))
                inside_um = np.maximum(inside_um, groove)
            inside_um = inside_um + 0.3 * roughness(1.0)
        else:
            blot = 0.9 * radius_um - np.hypot(x_um, y_um * random.uniform(1, 1.3))
            blot += 0.09 * radius_um * roughness(0.25 * radius_um) + 0.6 * roughness(1.8)
            inside_um = np.maximum(blot, specks(7, 1.25 * radius_um, 1.8))
        inside_um = (inside_um + 0.15 * roughness(0.5)).astype(np.float32)
        height = np.tanh(roughness(5.0))
        mottle = (roughness(3.0) + 0.4 * roughness(0.7)) / 1.08
        return inside_um, height, np.asarray(mottle, dtype=np.float32)


@dataclass(frozen=True)
class AgedMark:
    """A mark of which oil has dissolved the fraction `loss`."""

    mark: Mark
    loss: float

    def draw(self, grid: Grid, fluorescence: bool) -> list[Layer]:
        """Return the mark as three layers, weighted by its height at each pixel."""
        if fluorescence and self.mark.kind != "fluorescent":
            return []
        inside_um, height, mottle = self.mark.sample(grid)
        inside_um -= self.loss * self.mark.size_um / 12 * np.exp(0.4 * mottle)
        softness_um = max(self.mark.softness_um * (1 + 2 * self.loss), 0.5 * grid.pixel_um)
        cover = special.expit(inside_um * (1.7 / softness_um))
        cover[cover < 1e-6] = 0  # denormal numbers are slow
        density, phase = _DENSITY_AND_PHASE[self.mark.kind]
        thickness = (1 - self.loss) ** 2 * np.exp(0.22 * mottle)
        absorbed = cover * -np.expm1(-density * thickness)
        delay = np.sqrt(1 - absorbed) * np.sin(phase * cover * thickness)
        layers = []
        for level in (-1, 0, 1):
            distance: Image = np.minimum(abs(height - level), 1)
            share = np.cos(np.pi / 2 * distance) ** 2
            if fluorescence:
                layers.append(Layer(level * _RELIEF_UM, 0.6 * cover * thickness * share))
            else:
                layers.append(Layer(level * _RELIEF_UM, -absorbed * share, delay * share))
        return layers


@dataclass(frozen=True)
class Bubbles:
    """Bubbles on a mark's edge, crisper than the ink and a few µm off its plane."""

    mark: Mark
    growth: float
    """From 0, when the first forms, to 1."""

    def draw(self, grid: Grid, fluorescence: bool) -> list[Layer]:
        """Return the dark rims and Newton's rings of the bubbles that have formed."""
        if fluorescence:
            return []
        count = 7
        random = random_stream(self.mark.seed, "bubbles")
        centres = self.mark.edge_points(count) + random.normal(0, 3, (count, 2))
        final_um = random.uniform(0.09, 0.19, count) * min(self.mark.size_um, 50)
        ages = np.clip(3 * (self.growth - np.linspace(0, 0.6, count)), 0, 1)
        softness_um = max(0.08, 0.3 * grid.pixel_um)
        clear = np.ones(grid.shape, np.float32)
        for (x, y), radius_um in zip(centres, (final_um * np.sqrt(ages)).tolist(), strict=True):
            if radius_um > 0:
                x_um, y_um = grid.around((x, y))
                inside_um = radius_um - np.sqrt(x_um**2 + y_um**2)
                near = inside_um > -12 * softness_um
                depth = inside_um[near]
                rim = special.expit((0.3 * radius_um - depth) / softness_um)
                rings = 0.25 * np.sin(depth * 2.2) ** 2 * (1 - rim)
                clear[near] *= 1 - special.expit(depth / softness_um) * (0.92 * rim + rings)
        return [Layer(-3.5, clear - 1)]


def _smooth_noise(random: np.random.Generator, length_px: float) -> Image:
    """Return a random map of unit variance that varies over `length_px`."""
    shape = (_MAP_PX, _MAP_PX // 2 + 1)
    down, right = (
        np.exp(-np.minimum(2 * (np.pi * length_px * frequency) ** 2, 30)).astype(np.float32)
        for frequency in (fft.fftfreq(_MAP_PX)[:, None], fft.rfftfreq(_MAP_PX))
    )
    spectrum = (random.random((*shape, 2), np.float32) - 0.5).view(np.complex64)[..., 0]
    spectrum[0, 0] = 0
    noise: Image = fft.irfft2(spectrum * (down * right))
    noise /= noise.std()
    return noise


def _read_outline(path: Path) -> Image:
    """Return depth inside the dark part of a picture, in pixels of a mark's map."""
    from skimage import filters, io  # slow to import, and seldom needed

    try:
        picture = np.asarray(io.imread(path), dtype=np.float32)
    except Exception as error:  # each format's reader has errors of its own
        raise InputError(f"Cannot read the mark's picture {path}. Give a PNG or TIFF.") from error
    if picture.ndim == 3 and picture.shape[2] <= 4:
        picture = picture[..., : 3 if picture.shape[2] > 2 else 1].mean(axis=2)
    if picture.ndim != 2 or not np.isfinite(picture).all() or not np.ptp(picture):
        raise InputError(
            f"{path} shows no mark. Give one picture of a dark mark on a light ground."
        )
    threshold = (filters.threshold_otsu(picture) + picture.mean()) / 2
    threshold = min(threshold, (picture.min() + picture.max()) / 2)
    labels, _ = ndimage.label(picture < threshold)
    blot = np.argwhere(labels == np.bincount(labels[labels > 0]).argmax())
    low, high = blot.min(axis=0), blot.max(axis=0)
    step = _MAP_SPAN * ((high - low).max() + 1) / _MAP_PX
    picture = ndimage.gaussian_filter(picture, step / 2) if step > 1 else picture
    corner = (low + high) / 2 - step * _MAP_PX / 2
    dark = threshold > ndimage.affine_transform(
        picture, [step, step], corner, (_MAP_PX, _MAP_PX), cval=float(picture.max())
    )
    if not dark.any():
        raise InputError(f"The mark in {path} is too thin to draw. Give a bolder one.")
    depth = ndimage.distance_transform_edt(dark) - ndimage.distance_transform_edt(~dark)
    return np.asarray(ndimage.gaussian_filter(depth - np.sign(depth) / 2, 0.8), dtype=np.float32)
