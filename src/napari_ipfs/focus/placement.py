"""Chooses where markers would tell most about the drift at a set of positions."""

from typing import NamedTuple

import numpy as np

from napari_ipfs.focus.arrays import Floats
from napari_ipfs.focus.gaussian_process import MarkerGeometry, prior_covariance
from napari_ipfs.focus.grouping import thinned_indices

_CANDIDATES_A_SIDE = 16
_NOISE = 0.01  # of a marker, in units of the bending
_EXCHANGE_PASSES = 3


class Placement(NamedTuple):
    """Where to add markers, and the share of a typical tilt and bend that stays uncorrected."""

    positions: list[int]
    """A marker should go beside each of these positions."""
    share_before: float
    share_after: float


def place_markers(
    position_xy_um: Floats, marker_xy_um: Floats, *, target_share: float, most_markers: int
) -> Placement:
    """Add markers until the uncorrected share falls to the target, or there are `most_markers`.

    The share is the RMS posterior standard deviation of the drift surface at the positions,
    relative to the RMS spread of the drift between them. Each marker is added where it lowers that
    most, and those that were added are then moved in turn to their best place ([1]_).

    References
    ----------
    .. [1] J. Sacks, W. J. Welch, T. J. Mitchell and H. P. Wynn, "Design and analysis of computer
       experiments", Statistical Science 4, 409-423 (1989).
    """
    candidates = thinned_indices(position_xy_um, _CANDIDATES_A_SIDE)
    count, places = len(candidates), position_xy_um[candidates]
    prior = prior_covariance(MarkerGeometry(places).point(np.vstack([places, marker_xy_um])))
    spread = np.diag(prior)[:count].mean() - prior[:count, :count].mean()
    if count < 2:
        return Placement([], 0.0, 0.0)
    existing = list(range(count, len(prior)))

    def posterior(added: list[int]) -> Floats:
        seen = existing + added
        between = prior[:count, seen]
        noisy = prior[np.ix_(seen, seen)] + _NOISE**2 * np.eye(len(seen))
        return np.asarray(prior[:count, :count] - between @ np.linalg.solve(noisy, between.T))

    def share(added: list[int]) -> float:
        variance = float(posterior(added).diagonal().mean())
        return float(np.sqrt(max(variance, 0.0) / spread))

    def best_addition(added: list[int]) -> int:
        covariance = posterior(added)
        return int(np.argmax((covariance**2).sum(axis=0) / (np.diag(covariance) + _NOISE**2)))

    added: list[int] = []
    while share(added) > target_share and len(existing + added) < most_markers:
        added.append(best_addition(added))
        for _ in range(_EXCHANGE_PASSES * len(added)):
            added = [*added[1:], best_addition(added[1:])]
    return Placement(sorted(candidates[added].tolist()), share([]), share(added))
