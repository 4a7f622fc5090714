"""Z limits to propose. They are never used until the user has confirmed them."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from napari_ipfs.experiment.settings import Direction

MARK_SEARCH_UM = 200.0
"""A mark on the far side of a coverslip lies some 100 µm from the sample, and no more than this."""


class Limits(NamedTuple):
    """How far the objective may go, and which way the sample is."""

    z_limits: tuple[float, float]
    toward_sample: Direction


def propose_limits(
    heights_um: Iterable[float], toward_sample: Direction, max_drift_um: float
) -> Limits:
    """Return limits around heights that are known to be safe, in whole µm.

    Toward the sample there is room for the drift and no more. Away from it, where nothing can be
    hit, there is also room to look for a mark.
    """
    sign = 1 if toward_sample == "up" else -1
    closeness = [sign * height for height in heights_um]
    near = math.ceil(max(closeness)) + math.floor(max_drift_um)
    far = math.floor(min(closeness) - MARK_SEARCH_UM - max_drift_um)
    low, high = sorted((float(sign * near), float(sign * far)))
    return Limits((low, high), toward_sample)
