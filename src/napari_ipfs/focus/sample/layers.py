"""Finds the height of a thin layer in a stack, whatever its cells look like.

Let b(z) be the band-passed image of a tile. Three planes around the layer give the tile's height:

- A sample that glows or absorbs, or is seen in phase contrast, has a *peak* of the energy |b|².
  The height is the vertex of the parabola through the logarithms of the three energies.
- An unstained sample in bright field has a *null*: b is proportional to the defocus, by the
  transport of intensity equation [1]_. The height is where ⟨b(z), b₃ − b₁⟩ passes through zero.

A layer is a mode of the tiles' heights [2]_. All clear tiles count alike, so that bright debris
cannot outweigh the sample.

References
----------
.. [1] M. R. Teague, "Deterministic phase retrieval: a Green's function solution", J. Opt. Soc. Am.
   73, 1434 (1983).
.. [2] Y. Cheng, "Mean shift, mode seeking, and clustering", IEEE Trans. Pattern Anal. Mach. Intell.
   17, 790 (1995).
"""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from napari_ipfs.focus.arrays import Floats
from napari_ipfs.focus.sample.energy import BandEnergy
from napari_ipfs.focus.sample.stack import radius_of

Contrast = Literal["peak", "null"]

_SIGNIFICANCE = 5.0  # standard deviations
_FAINT = 0.12  # of the strongest energy nearby. A fainter signal may be only the blur of that.
_BANDWIDTH = 0.35  # of a layer's width
_TILES_PER_VALUE = 4  # the tiles overlap


class Layer(NamedTuple):
    """A group of tiles that are in focus at the same height."""

    height_um: float
    uncertainty_um: float
    """One standard deviation, from the scatter of the tiles and from any widening."""
    width_um: float
    """The distance over which its image changes: σ for a peak."""
    share: float
    """Its share of the tiles that have a signal."""
    spread_um: float
    """Three quarters of all heights in the stack are within this distance of it."""
    centre: Floats
    """The mean row and column of its tiles, as shares of the field."""
    radius: float
    """Its size, as `radius_of` gives it."""


class _Heights(NamedTuple):
    """An entry for each triple of planes in each tile."""

    z_um: Floats
    error_um: Floats
    width_um: Floats
    is_valid: NDArray[np.bool_]


def signal_tiles(energy: BandEnergy) -> NDArray[np.bool_]:
    """Return the tiles whose energy changes with Z. That of dust on the camera does not."""
    strongest, change = energy.signal.max(axis=0), np.ptp(energy.signal, axis=0)
    changes = (change > _SIGNIFICANCE * energy.signal_error.max(axis=0)) & (
        change > _FAINT * strongest
    )
    nearby = ndimage.maximum_filter(strongest * changes, size=5)
    return np.asarray(changes & (strongest >= _FAINT * nearby) & ~energy.saturated.any(axis=0))


def find_layers(
    energy: BandEnergy, z_um: Floats, contrast: Contrast, lag: int, width_um: float | None = None
) -> list[Layer]:
    """Return the layers that have this kind of contrast.

    Parameters
    ----------
    energy, z_um
        The stack, and the rising heights of its planes.
    contrast
        What a layer in focus looks like.
    lag
        The three planes that are compared are this many apart.
    width_um
        The width of the layer that was seen before, if any. A wider tile holds more than one
        height, and the excess counts as its error.
    """
    tiles = signal_tiles(energy)
    if len(z_um) <= 2 * lag or not tiles.any():
        return []
    if contrast == "peak":
        found = _peaks(energy, tiles, z_um, lag)
    else:
        found = _nulls(energy, tiles, z_um, lag, is_known=width_um is not None)
    if not found.is_valid.any():
        return []
    places = np.argwhere(tiles)[found.is_valid.nonzero()[1]]
    heights_um, errors_um, widths_um = (each[found.is_valid] for each in found[:3])
    usual_um = width_um or float(np.median(widths_um))
    bandwidth_um = _BANDWIDTH * usual_um
    excess_um2 = np.maximum(widths_um**2 - usual_um**2, 0)
    weights = 1 / (1 + (errors_um**2 + excess_um2) / (_BANDWIDTH * bandwidth_um) ** 2)

    layers = []
    for mode_um in _modes(heights_um, weights, bandwidth_um):
        for _ in range(12):  # mean shift
            kernel = weights * np.exp(-0.5 * ((heights_um - mode_um) / bandwidth_um) ** 2) + 1e-300
            kernel /= kernel.sum()
            mode_um = float(kernel @ heights_um)
        squares_um2 = (heights_um - mode_um) ** 2
        is_member = squares_um2 <= max(bandwidth_um**2, float(squares_um2.min()))
        members = np.zeros(tiles.shape)
        members[tuple(places[is_member].T)] = 1
        count = int(members.sum())
        # The variance of an M-estimate, which is large where the mode is flat.
        sharpness = max(1 - float(kernel @ squares_um2) / bandwidth_um**2, 0.1)
        variances_um2: Floats = np.maximum(squares_um2, errors_um**2)
        variance = float(np.dot(kernel**2, variances_um2)) / sharpness**2
        variance *= min(_TILES_PER_VALUE, count) * int(is_member.sum()) / count
        own_width_um = float(kernel @ widths_um)
        # All tiles may hold the same second layer, so this error does not average out.
        variance += max(own_width_um - (width_um or math.inf), 0) ** 2
        layer = Layer(
            height_um=mode_um,
            uncertainty_um=math.sqrt(variance),
            width_um=own_width_um,
            share=float(count / tiles.sum()),
            spread_um=math.sqrt(np.quantile(squares_um2, 0.75)),
            centre=(np.argwhere(members).mean(axis=0) + 1) / np.add(tiles.shape, 1),
            radius=radius_of(members, tiles.shape),
        )
        layers.append(layer)
    return layers


def end_nearer_focus(energy: BandEnergy) -> int:
    """Return −1 or 1 if nearly all tiles are sharpest in the lowest or highest plane, or else 0."""
    sharpest = energy.signal.argmax(axis=0)[signal_tiles(energy)]
    for side, plane in (-1, 0), (1, len(energy.signal) - 1):
        if sharpest.size and np.mean(sharpest == plane) > 1 - 2 * _FAINT:
            return side
    return 0


def _triples(values: Floats, lag: int) -> tuple[Floats, Floats, Floats]:
    return values[: -2 * lag], values[lag:-lag], values[2 * lag :]


def _peaks(energy: BandEnergy, tiles: NDArray[np.bool_], z_um: Floats, lag: int) -> _Heights:
    error = energy.signal_error[:, tiles]
    power = np.maximum(energy.signal[:, tiles], 0) + error  # keeps the logarithm out of the noise
    (z1, z2, z3), (log1, log2, log3) = _triples(z_um[:, None], lag), _triples(np.log(power), lag)
    rise, fall = (log2 - log1) / (z2 - z1), (log2 - log3) / (z3 - z2)
    curvature = np.maximum(2 * (rise + fall) / (z3 - z1), 1e-12)
    vertex_um = (z1 + z2) / 2 + rise / curvature
    error1, error2, error3 = _triples(error / power, lag)
    error_um = np.hypot(error1, error3) / (z3 - z1) / curvature
    # The peak is at the middle plane, or else near the first or the last plane of the stack.
    is_valid = (rise > 0) & (fall >= 0)
    is_valid[0] |= (rise[0] <= 0) & (vertex_um[0] > z1[0])
    is_valid[-1] |= (fall[-1] < 0) & (vertex_um[-1] < z3[-1])
    is_valid &= 2 * log2 - log1 - log3 > error2
    is_valid &= power[lag:-lag] > _FAINT * power.max(axis=0)
    return _Heights(vertex_um, error_um, 1 / np.sqrt(curvature), is_valid)


def _nulls(
    energy: BandEnergy, tiles: NDArray[np.bool_], z_um: Floats, lag: int, *, is_known: bool
) -> _Heights:
    z1, z2, z3 = _triples(z_um[:, None], lag)
    e1, e2, e3 = _triples(np.maximum(energy.signal[:, tiles], 0), lag)
    near, outer = energy.products(lag)[:, tiles], energy.products(2 * lag)[:, tiles]
    error = energy.signal_error[:, tiles]
    error1, error2, error3 = _triples(error, lag)
    change, dip = abs(e1 + e3 - 2 * outer) + 1e-30, e1 + e3 - 2 * e2
    # Each plane's projection on b₃ − b₁. The null is between the middle plane and one other.
    middle = near[lag:] - near[:-lag]
    is_below = middle > 0
    other = np.where(is_below, outer - e1, e3 - outer)
    gap_um, span = np.where(is_below, z1 - z2, z3 - z2), abs(middle - other) + 1e-30
    t = abs(middle) / span
    # The energy that is left at the null, as a distance, adds to the width.
    cross, far = np.where(is_below, near[:-lag], near[lag:]), np.where(is_below, e1, e3)
    left = np.maximum((1 - t) ** 2 * e2 + 2 * t * (1 - t) * cross + t**2 * far, 0)
    width_um = (z3 - z1) / 2 * np.sqrt(1 + 4 * left / change)
    error_um = abs(gap_um) * np.hypot(error1, error3) / span

    # If b is linear in z, the energy's second difference is half of |b₃ − b₁|², even with dust.
    is_valid = (dip > change / 4) & (outer < np.minimum(e1, e3) - change / 4)
    # Planes that are far apart leave that range, but two of them have opposite contrast. Only
    # neighbours count, because over a longer distance the contrast also reverses far from focus.
    is_valid |= (lag == 1) & (cross < -np.sqrt(e2 * far) / 2 - error2)
    for end, last in (0, e1[0]), (-1, e3[-1]):  # a known null may be just beyond the stack
        is_valid[end] |= is_known & (last < _FAINT * e2[end])
    is_valid &= change > _SIGNIFICANCE * np.hypot(error1, error3)
    # Far from focus there are false nulls, where the image changes less than it does elsewhere.
    is_valid &= change > 0.6 * change.max(axis=0)
    return _Heights(z2 + t * gap_um, error_um, width_um, is_valid)


def _modes(heights_um: Floats, weights: Floats, bandwidth_um: float) -> list[float]:
    """Return the peaks of the heights' kernel density."""
    low = float(heights_um.min()) - 4 * bandwidth_um
    high = float(heights_um.max()) + 4 * bandwidth_um
    bins = min(int(4 * (high - low) / bandwidth_um), 4000)
    counts, edges = np.histogram(heights_um, bins, (low, high), weights=weights)
    density = ndimage.gaussian_filter1d(counts, bandwidth_um / (edges[1] - edges[0]))
    peaks, _ = signal.find_peaks(density)
    return list((edges[peaks] + edges[peaks + 1]) / 2)
