"""Compares the fine detail in a triplet with that in the reference, as a Z scan would.

The fit compares images, so its focus moves when the mark or the illumination changes the way in
which the image blurs. The Z with the most detail moves less. The way in which the detail has
changed also shows the cause: ink that dissolves loses its detail in focus, while another aperture
of illumination mostly changes the frames that are out of focus.

Notes
-----
Let E_f be the energy of the Laplacian in frame f, and s(h) the logarithm of that energy in the
reference, at a height h. Three frames determine a, b and the offset δ in::

    log E_f = a + (1 + b) (s(h_f) − δ ds/dh(h_f))

The errors are a jackknife over the tiles.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from napari_ipfs.focus.arrays import Floats
from napari_ipfs.focus.lock.reference import Reference
from napari_ipfs.focus.lock.thresholds import THRESHOLDS
from napari_ipfs.focus.lock.tiles import LAPLACIAN_NOISE, Tiles, laplacian


class Detail(NamedTuple):
    """How the detail differs from the reference's."""

    offset_um: float = 0.0
    """The focus by the peak of detail, less the focus of the fit."""
    in_focus: float = 0.0
    """The logarithm of the factor by which its amplitude has changed in focus."""
    defocused: float = 0.0
    """What is added to that logarithm at one spacing from focus."""


class DetailEstimate(NamedTuple):
    """A `Detail`, and the standard deviation of each of its fields."""

    value: Detail = Detail()
    sigma: Detail = Detail()

    @classmethod
    def usual(cls, estimates: Iterable[DetailEstimate | None]) -> Self:
        """Return the mean and the scatter of some triplets of an unchanged mark."""
        values = np.array([each.value for each in estimates if each])
        if len(values) < 2:
            return cls()
        sigmas = values.std(axis=0, ddof=1) * np.sqrt(1 + 1 / len(values))
        return cls(Detail(*values.mean(axis=0).tolist()), Detail(*sigmas.tolist()))

    def beyond(self, usual: DetailEstimate) -> DetailEstimate:
        """Return the difference from what is usual, with the larger of the two errors."""
        return DetailEstimate(
            Detail(*np.subtract(self.value, usual.value).tolist()),
            Detail(*np.maximum(self.sigma, usual.sigma).tolist()),
        )


def compare_detail(
    reference: Reference, visible: NDArray[np.bool_], heights_um: Floats, tiles: Tiles
) -> DetailEstimate | None:
    """Return the change of detail, or None if the frames cannot show it."""
    spacing_um = reference.spacing_um
    if len(heights_um) != 3 or np.abs(heights_um).max() > THRESHOLDS.detail_reach * spacing_um:
        return None
    components = laplacian(reference.components[visible, :, 0])
    heights_um = np.append(heights_um, spacing_um * np.array([0, -1, 1]))
    model = reference.coefficients_at(heights_um) @ components
    in_z = reference.coefficient_slopes_at(heights_um[:3]) @ components
    expected, slopes = np.sum(model**2, axis=2), 2 * np.sum(model[:, :3] * in_z, axis=2)
    noise = LAPLACIAN_NOISE * components.shape[-1] * tiles.noise_variance()[:, None]
    seen = np.sum(laplacian(tiles.values()) ** 2, axis=2) - noise

    kept = _without_foreign_detail(seen, expected[:, :3])
    if kept.sum() < 3:
        return None
    # Row 0 sums all tiles, and each further row leaves one out.
    terms = np.hstack([seen, slopes, expected], dtype=np.float64)[kept]
    sums = terms.sum(axis=0) - np.vstack([0 * terms[0], terms])
    seen, slopes, expected = np.split(sums, [3, 6], axis=1)
    if not (seen.min() > 0 and expected.min() > 0):
        return None
    shape = np.log(expected / expected[:, [3]])
    design = np.stack([np.ones_like(seen), shape[:, :3], -slopes / expected[:, :3]], axis=-1)
    change = np.log(seen / expected[:, :3])
    level, narrowing, shift = np.sum(np.linalg.pinv(design) * change[:, None], axis=-1).T
    if narrowing.min() <= -1:  # the detail has no peak
        return None
    defocused: Floats = narrowing * shape[:, 4:].mean(1) / 2
    values: Floats = np.array([shift / (1 + narrowing), level / 2, defocused])
    deviations: Floats = values[:, 1:] - values[:, :1]
    errors = np.linalg.norm(deviations, axis=1)
    if abs(values[0, 0]) > THRESHOLDS.max_detail_offset * spacing_um:
        return None
    return DetailEstimate(Detail(*values[:, 0].tolist()), Detail(*errors.tolist()))


def _without_foreign_detail(seen: Floats, expected: Floats) -> NDArray[np.bool_]:
    """Return the tiles whose detail has changed with Z as that of most has, unlike a bubble's."""
    weights = np.sqrt(expected.sum(axis=1)) + 1e-30

    def median(values: Floats) -> float:
        return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))

    floor = 0.1 * median(expected.mean(axis=1)) + 1e-30  # keeps empty tiles from being outliers
    gain = max(median(seen.sum(axis=1) / (expected.sum(axis=1) + floor)), 1e-6)
    change = np.log((np.maximum(seen, 0) / gain + floor) / (expected + floor))
    change -= change.mean(axis=1, keepdims=True)
    distance = np.linalg.norm(change - [median(frame) for frame in change.T], axis=1)
    return np.asarray(distance <= THRESHOLDS.foreign_detail * median(distance))
