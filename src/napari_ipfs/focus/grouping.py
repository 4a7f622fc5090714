"""Groups markers into dishes, by where they lie and how they move, and orders their visits."""

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist, pdist

from napari_ipfs.focus.arrays import Floats
from napari_ipfs.focus.gaussian_process import GaussianProcessSurface, MarkerGeometry

Groups = NDArray[np.intp]

_MIN_GAP_UM = 5000.0
_MIN_GAP_WITHOUT_POSITIONS_UM = 20_000.0  # wider than the glass of a 35 mm dish
_MIN_GAP_RATIO = 1.5
# Positions are thinned to one in each cell of a grid, which bounds the memory.
_CELL_UM, _MAX_CELLS_A_SIDE = 500.0, 60
_NOISE_SIGMAS = 3.0
# Polystyrene expands by about this much from room temperature to 37 °C.
_MAX_STRAIN = 1.2e-3
_STAGE_ERROR_UM = 5.0
_MIN_GAIN_UM = 1.0


def group_by_gaps(marker_xy_um: Floats, position_xy_um: Floats) -> Groups:
    """Return a group number for each marker, counting from 0 in the order of the markers.

    Markers and positions are clustered together by single linkage. The result is the finest
    division in which the gaps between the groups are clearly wider than any gap inside a group,
    and every group has a marker and a position. If there is none, all markers are in group 0.
    """
    count = len(marker_xy_um)
    if count < 2:
        return np.zeros(count, dtype=np.intp)
    positions = _thinned(position_xy_um)
    tree = linkage(np.vstack([marker_xy_um, positions]), "single")
    gaps_um = np.append(0.0, tree[:, 2])
    narrowest_um = _MIN_GAP_UM if len(positions) else _MIN_GAP_WITHOUT_POSITIONS_UM
    for inside_um, between_um in zip(gaps_um[-count:], gaps_um[1 - count :], strict=False):
        if between_um < max(narrowest_um, _MIN_GAP_RATIO * inside_um):
            continue
        labels = fcluster(tree, (inside_um + between_um) / 2, "distance").tolist()
        numbers = {label: n for n, label in enumerate(dict.fromkeys(labels[:count]))}
        if not len(positions) or set(labels[count:]) == set(numbers):
            return np.array([numbers[label] for label in labels[:count]])
    return np.zeros(count, dtype=np.intp)


def separation_error_um(
    marker_xy_um: Floats, z_um: Floats, sigma_um: Floats, groups: Groups, position_xy_um: Floats
) -> float:
    """Return the largest error of one surface at the positions, if the groups move separately.

    It is 0 if the markers' Z drift shows that they do not: that is, if a single plane fits more
    markers than it needs within their noise, or better than an offset for each group does.
    """
    numbers = np.unique(groups)
    if len(numbers) < 2 or not len(position_xy_um):
        return 0.0
    design = np.column_stack([np.ones(len(z_um)), MarkerGeometry(marker_xy_um).points])
    plane, _, rank, _ = np.linalg.lstsq(design, z_um, rcond=1e-2)
    plane_residual = np.std(z_um - design @ plane)
    means = {number: z_um[groups == number].mean() for number in numbers}
    offset_residual = np.std(z_um - [means[number] for number in groups])
    noise = _NOISE_SIGMAS * float(np.median(sigma_um))
    if rank < len(z_um) and plane_residual <= max(noise, offset_residual):
        return 0.0
    whole = GaussianProcessSurface(marker_xy_um, z_um, sigma_um)
    parts = {
        number: GaussianProcessSurface(marker_xy_um[own], z_um[own], sigma_um[own])
        for number in numbers
        for own in [groups == number]
    }
    places = _thinned(position_xy_um)
    nearest = groups[cdist(places, marker_xy_um).argmin(axis=1)]
    return max(
        abs(whole.at(xy)[0] - parts[number].at(xy)[0])
        for xy, number in zip(places, nearest, strict=True)
    )


def stretch_um(marker_xy_um: Floats, drift_xy_um: Floats) -> float:
    """Return the largest change in the distance between two markers that no one carrier allows.

    It is 0 if thermal expansion and the stage's own error can explain every change.
    """
    before_um = pdist(marker_xy_um)
    changes_um = np.abs(pdist(marker_xy_um + drift_xy_um) - before_um)
    return float(changes_um[changes_um > _STAGE_ERROR_UM + _MAX_STRAIN * before_um].max(initial=0))


def thinned_indices(xy_um: Floats, cells_a_side: int) -> Groups:
    """Return the index of one place in each occupied cell of a grid."""
    cell_um = max(_CELL_UM, float(np.ptp(xy_um, axis=0).max()) / cells_a_side)
    return np.unique(np.floor(xy_um / cell_um), axis=0, return_index=True)[1]


def _thinned(xy_um: Floats) -> Floats:
    return xy_um[thinned_indices(xy_um, _MAX_CELLS_A_SIDE)] if len(xy_um) else np.empty((0, 2))


def short_tour(xy_um: Floats) -> list[int]:
    """Return an order of the places that makes a short round trip, and starts at the first.

    The given order is improved by reversing parts of it until no reversal shortens it (2-opt,
    [1]_). The result is therefore never longer than the given order.

    References
    ----------
    .. [1] G. A. Croes, "A method for solving traveling-salesman problems", Operations Research 6,
       791-812 (1958).
    """
    order = np.arange(len(xy_um))
    while len(order) > 3:
        here, after = xy_um[order], xy_um[np.roll(order, -1)]
        legs = np.linalg.norm(after - here, axis=1)
        gains = np.triu(legs[:, None] + legs - cdist(here, here) - cdist(after, after), 2)
        first, last = np.unravel_index(gains.argmax(), gains.shape)
        if gains[first, last] < _MIN_GAIN_UM:
            break
        order[first + 1 : last + 1] = order[last:first:-1]
    return [int(index) for index in order]
