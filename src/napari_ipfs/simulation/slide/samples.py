"""Samples: fluorescent beads and growing colonies, both nearly transparent in bright field."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from napari_ipfs.focus import Floats
from napari_ipfs.simulation.optics import Drawable, Grid, Image, Layer
from napari_ipfs.simulation.scene import random_stream

_PATCH_UM = 100.0
_BEADS_PER_PATCH = 70
_BEAD_RADIUS_UM = 0.5
_CELL_RADIUS_UM = 0.45
_CELL_LENGTH_UM = 1.5  # between the centres of its caps
_AREA_PER_CELL_UM2 = 3.6
_MAX_CELLS = 700

Points = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Beads:
    """Beads scattered over the whole slide, with a cluster at each position."""

    seed: int
    clusters: Points
    exclusions: Points
    exclusion_um: float

    def draw(self, grid: Grid, fluorescence: bool) -> list[Layer]:
        """Return the beads on the grid."""
        low, high = ((grid.centre_um + side * grid.radius_um) // _PATCH_UM for side in (-1, 1))
        patches = itertools.product(*map(range, low.astype(int), high.astype(int) + 1, strict=True))
        groups = [
            (random_stream(self.seed, "beads", *patch).random((_BEADS_PER_PATCH, 2)) + patch)
            * _PATCH_UM
            for patch in patches
        ]
        for index in _near(self.clusters, grid, 30):
            scatter_um = random_stream(self.seed, "cluster", index).normal(0, 4, (8, 2))
            groups.append(scatter_um + self.clusters[index])
        centres = np.concatenate(groups)
        for index in _near(self.exclusions, grid, self.exclusion_um):
            centres = centres[np.hypot(*(centres - self.exclusions[index]).T) > self.exclusion_um]
        thickness = _draw_rods(grid, centres, np.zeros_like(centres), _BEAD_RADIUS_UM)
        return _layers(thickness, fluorescence, density=0.04, phase=0.9)


@dataclass(frozen=True)
class Stacked:
    """Several samples, each at its own height."""

    parts: tuple[tuple[float, Drawable], ...]

    def draw(self, grid: Grid, fluorescence: bool) -> list[Layer]:
        """Return the layers of all parts."""
        return [
            layer._replace(height_um=layer.height_um + height_um)
            for height_um, part in self.parts
            for layer in part.draw(grid, fluorescence)
        ]


@dataclass(frozen=True)
class Colony:
    """A flat colony of rods that grows at its rim."""

    seed: int
    centre_um: tuple[float, float]
    cells: int
    density: float = 0.06

    @staticmethod
    def cells_at(growth: float) -> int:
        """Return the number of cells: 4 at growth 0, half of the maximum at 0.8."""
        odds = math.pow(_MAX_CELLS / 4 - 1, 1 - growth / 0.8)
        return round(_MAX_CELLS / (1 + odds))

    def draw(self, grid: Grid, fluorescence: bool) -> list[Layer]:
        """Return the cells on the grid."""
        order = np.arange(self.cells)
        chance = random_stream(self.seed, "colony").normal(size=(_MAX_CELLS, 3))[: self.cells]
        radius_um = np.sqrt(order * _AREA_PER_CELL_UM2 / np.pi)
        place = radius_um * np.exp(1j * order * np.pi * (3 - math.sqrt(5)))
        place += 0.25 * (chance[:, 0] + 1j * chance[:, 1])
        # Neighbours line up in domains, as in a real colony.
        angle = 1.3 * np.sin(place.real / 5 + self.seed % 7) + np.cos(place.imag / 4)
        half = _CELL_LENGTH_UM / 2 * np.exp(1j * (angle + 0.25 * chance[:, 2]))
        centres = np.column_stack([place.real, place.imag]) + self.centre_um
        halves = np.column_stack([half.real, half.imag])
        thickness = _draw_rods(grid, centres, halves, _CELL_RADIUS_UM)
        return _layers(thickness, fluorescence, density=self.density, phase=0.8)


def _near(places: Points, grid: Grid, reach_um: float) -> list[int]:
    distance = np.hypot(*(np.reshape(places, (-1, 2)) - grid.centre_um).T)
    return [int(index) for index in np.flatnonzero(distance < grid.radius_um + reach_um)]


def _layers(
    thickness: Image | None, fluorescence: bool, *, density: float, phase: float
) -> list[Layer]:
    if thickness is None:
        return []
    if fluorescence:
        return [Layer(0.0, thickness)]
    amplitude = np.exp(-density / 2 * thickness)
    return [Layer(0.0, amplitude**2 - 1, amplitude * np.sin(phase * thickness))]


def _draw_rods(grid: Grid, centres_um: Floats, halves_um: Floats, radius_um: float) -> Image | None:
    """Return the thickness, about 1 on their axes, of rods that span centre ± half."""
    centres = grid.to_pixels(centres_um)
    rows, columns = grid.shape
    shown = ((centres > 0) & (centres < (columns - 1, rows - 1))).all(axis=1)
    if not shown.any():
        return None
    centres, halves = centres[shown], halves_um[shown] @ grid.axes / grid.pixel_um
    # A rod finer than the pixels is widened and thinned, to keep its volume.
    true_radius = radius_um / grid.pixel_um
    radius = max(true_radius, 1.3)
    length = float(np.hypot(*halves[0]))
    gain = true_radius * (true_radius + length) / (radius * (radius + length))

    reach = math.ceil(1.6 * radius + length)
    steps = np.arange(-reach, reach + 1)
    column = np.rint(centres[:, 0]).astype(int)[:, None, None] + steps
    row = np.rint(centres[:, 1]).astype(int)[:, None, None] + steps[:, None]
    right = (column - centres[:, 0, None, None]).astype(np.float32)
    down = (row - centres[:, 1, None, None]).astype(np.float32)
    if length:
        half_right, half_down = halves.T.astype(np.float32)[:, :, None, None]
        along = np.clip((right * half_right + down * half_down) / length**2, -1, 1)
        right, down = right - along * half_right, down - along * half_down
    squared = (right**2 + down**2) / radius**2
    profile = gain * np.exp(-np.minimum(0.5 * squared + squared**2, 30))
    index = np.clip(row, 0, rows - 1) * columns + np.clip(column, 0, columns - 1)
    total = np.bincount(index.ravel(), profile.ravel(), rows * columns).astype(np.float32)
    # Rods that overlap push each other aside rather than pile up.
    return np.asarray(1.3 * np.tanh(total.reshape(grid.shape) / 1.3))
