"""A mark's image at every height: principal components, with cubic splines as coefficients."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from napari_ipfs.focus.arrays import Floats, Image
from napari_ipfs.focus.lock.stack import sample_stack
from napari_ipfs.focus.lock.thresholds import THRESHOLDS
from napari_ipfs.focus.lock.tiles import SAMPLES_PER_INDEPENDENT, SIDE, brightness

MIN_PLANES = 4


@dataclass(frozen=True, eq=False)
class Reference:
    """A reference stack, kept only in the tiles that change with focus.

    A *height* is a frame's Z less the Z of the stack's centre (µm).
    """

    heights_um: Floats
    """(plane,), ascending."""
    coefficients: Floats
    """(plane, component). Component 0 is the mean, with all that is fixed to the camera."""
    components: Floats
    """(tile, component, 3, sample): the values, and their derivatives by row and by column."""
    corners: Floats
    """(tile, 2), in camera pixels."""
    scale: int
    spacing_um: float
    """The distance between the three frames of a triplet."""
    level: float
    """The mean grey level of its frames, by which each was divided."""

    @cached_property
    def _splines(self) -> CubicSpline:
        return CubicSpline(self.heights_um, self.coefficients)

    @cached_property
    def overlaps(self) -> Floats:
        """(tile, component, component): the scalar products of the components."""
        values = self.components[:, :, 0]
        return np.asarray(values @ values.transpose(0, 2, 1))

    @cached_property
    def effective_tiles(self) -> float:
        """About how many tiles share the signal. A lone speck has one to four."""
        energy: Floats = np.einsum("tcc->t", self.overlaps[:, 1:, 1:], dtype=np.float64)
        return float(np.sqrt(energy).sum()) ** 2 / float(energy.sum())

    @property
    def extent_px(self) -> Floats:
        """The rows and columns that the tiles span."""
        return np.asarray(np.ptp(self.corners, axis=0) + SIDE * self.scale)

    def coefficients_at(self, heights_um: Floats) -> Floats:
        """Return (..., component). Beyond its ends, the stack looks like its last plane."""
        inside = np.clip(heights_um, self.heights_um[0], self.heights_um[-1])
        return np.asarray(self._splines(inside), dtype=np.float32)

    def coefficient_slopes_at(self, heights_um: Floats) -> Floats:
        """Return the change of `coefficients_at` per µm."""
        inside = np.clip(heights_um, self.heights_um[0], self.heights_um[-1])
        slope = self._splines(inside, 1) * (inside == heights_um)[..., None]
        return np.asarray(slope, dtype=np.float32)

    def centred_coefficients(self, heights_um: Floats) -> Floats:
        """Return the coefficients of frames at heights (..., frame), less their mean."""
        coefficients = self.coefficients_at(heights_um)
        return np.asarray(coefficients - coefficients.mean(axis=-2, keepdims=True))

    @cached_property
    def directions(self) -> Floats:
        """Unit rows for the directions in which a shift shows: only one at a straight edge."""
        triplet = self.centred_coefficients(self.spacing_um * np.array([-1.0, 0.0, 1.0]))
        slopes = np.einsum("fc,tcds->dfts", triplet, self.components[:, :, 1:], optimize=True)
        flat = slopes.reshape(2, -1).astype(np.float64)
        strength, directions = np.linalg.eigh(flat @ flat.T)
        return np.asarray(directions.T[strength > THRESHOLDS.edge_ratio * strength[-1]])

    @cached_property
    def asymmetry(self) -> float:
        """How much the two sides of focus differ: little for ink, more for a transparent mark."""
        below, above = self.coefficients_at(self.spacing_um * np.array([-1.0, 1.0]))
        odd = np.einsum("c,tcs->ts", above - below, self.components[:, :, 0]).ravel()
        even = np.einsum("c,tcds->dts", above + below, self.components).reshape(3, -1)
        odd -= np.linalg.lstsq(even[1:].T, odd)[0] @ even[1:]  # a sideways shift does not count
        return float(min(np.linalg.norm(odd) / (np.linalg.norm(even[0]) + 1e-30), 1))

    def sharpest_heights_um(self) -> tuple[Floats, Floats]:
        """Return the height about which each tile shows most detail, and how much that is."""
        slopes = self.components[:, :, 1:].reshape(*self.components.shape[:2], -1)
        overlaps = slopes @ slopes.transpose(0, 2, 1)
        detail = np.einsum(
            "pc,tcd,pd->tp", self.coefficients, overlaps, self.coefficients, optimize=True
        )
        detail -= detail.min(axis=1, keepdims=True)
        weights = detail**2 * np.gradient(self.heights_um) + 1e-60
        return weights @ self.heights_um / weights.sum(axis=1), detail.max(axis=1)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Return the reference as plain arrays."""
        arrays = {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}
        arrays["mixtures"] = arrays.pop("coefficients")  # the key in stored runs
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        """Undo `to_arrays`."""
        return cls(
            heights_um=np.asarray(arrays["heights_um"]),
            coefficients=np.asarray(arrays["mixtures"]),
            components=np.asarray(arrays["components"]),
            corners=np.asarray(arrays["corners"]),
            scale=int(arrays["scale"]),
            spacing_um=float(arrays["spacing_um"]),
            level=float(arrays["level"]),
        )


def build_reference(
    stack: Iterable[tuple[float, Image]], corners: NDArray[Any], *, scale: int, spacing_um: float
) -> Reference:
    """Condense a stack into a reference.

    Parameters
    ----------
    stack : iterable of (height in µm, whole frame)
        At least four distinct heights, in any order. Only the part under the tiles is kept.
    corners : (tile, 2) array
        The tiles to choose from.
    scale : int
        See `tiles`.
    spacing_um : float
        The distance between the frames of a triplet.
    """
    corners = np.asarray(corners, dtype=np.float64)
    border = SIDE * scale
    origin = np.maximum(corners.min(axis=0) - border, 0).astype(int)
    window = tuple(map(slice, origin, (corners.max(axis=0) + 2 * border).astype(int), strict=True))
    frames = {height: (image[window].copy(), brightness(image)) for height, image in stack}
    if len(frames) < MIN_PLANES:
        raise ValueError(f"A reference needs {MIN_PLANES} planes, not {len(frames)}.")
    heights = np.array(sorted(frames))
    images, levels = zip(*(frames[height] for height in heights), strict=True)
    planes = sample_stack(heights / spacing_um, images, levels, corners - origin, scale)
    chosen = _informative_tiles(heights, planes[:, :, 0], spacing_um)
    planes = planes[:, chosen]

    mean = planes.mean(axis=0)
    planes -= mean
    values = planes[:, :, 0].reshape(len(heights), -1).astype(np.float64)
    energy, modes = np.linalg.eigh(values @ values.T)
    energy, modes = (
        energy[:0:-1],
        modes[:, :0:-1],
    )  # strongest first; centring made the last one zero
    weights = _wiener_weights(energy, values.shape[1])
    modes = modes[:, : len(weights)]
    kept = np.tensordot((modes * weights).T.astype(np.float32), planes, 1)
    components = np.concatenate([mean[None], kept])
    return Reference(
        heights_um=heights,
        coefficients=np.column_stack([np.ones(len(heights)), modes]),
        components=np.ascontiguousarray(components.swapaxes(0, 1)),
        corners=corners[chosen],
        scale=scale,
        spacing_um=spacing_um,
        level=float(np.median(levels)),
    )


def _wiener_weights(energy: Floats, samples: int) -> Floats:
    """Return the Wiener weight of each leading component, to keep noise out of the Z slope."""
    if len(energy) < THRESHOLDS.max_components:  # too few planes to tell signal from noise
        return np.ones(len(energy))
    # The energies of pure noise spread by this much about their mean (Marchenko and Pastur).
    spread = min(np.sqrt(len(energy) * SAMPLES_PER_INDEPENDENT / samples), 0.5)
    noise = max(float(np.median(energy[len(energy) // 2 :])), 0) / (1 - 0.7 * spread)
    count = np.clip(
        np.count_nonzero(energy > noise * (1 + spread) ** 2),
        2,
        THRESHOLDS.max_components,
    )
    kept: Floats = np.maximum(energy[:count], 1e-30)
    signal_share: Floats = 1 - noise / kept
    return signal_share.clip(min=0)


def _informative_tiles(heights_um: Floats, values: Floats, spacing_um: float) -> NDArray[np.intp]:
    """Return the tiles that change smoothly, and so not by noise, near the stack's centre."""
    nearest = np.argsort(np.abs(heights_um))
    count = max(int(np.sum(np.abs(heights_um) <= 2 * spacing_um)), MIN_PLANES)
    near = values[np.sort(nearest[:count])]
    near = near - near.mean(axis=0)
    total: Floats = np.square(near).mean(axis=(0, 2))
    products: Floats = near[1:] * near[:-1]
    smooth: Floats = products.mean(axis=(0, 2))
    if count < 8:  # widely spaced planes need not correlate with their neighbours
        smooth = total - np.quantile(total, 0.1)
    min_tiles, max_tiles = THRESHOLDS.tile_count
    of_typical, of_own = THRESHOLDS.tile_signal
    order = np.argsort(-smooth)[:max_tiles]
    typical = smooth[order[min(min_tiles, len(order)) // 2]]
    is_informative = smooth[order] > np.maximum(of_typical * typical, of_own * total[order])
    is_informative[:min_tiles] = True
    tiles: NDArray[np.intp] = np.sort(order[is_informative])
    return tiles
