"""The frames that a sample is measured in, and the reasons why they may show nothing."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple, Self

import numpy as np

from napari_ipfs.focus.arrays import Floats, Image

MIN_PLANES = 3
"""Fewer planes show only X and Y."""
MAX_PLANES = 21
"""Of a longer stack, every second or third plane is enough. This bounds the memory."""
SMALL_RADIUS = 0.25
"""Something whose `radius_of` is under this is an object in the field, and does not fill it."""


class SampleProblem(StrEnum):
    """Why a stack does not show where the sample is."""

    EMPTY = "empty"
    SATURATED = "saturated"
    NO_LAYER = "no layer"
    NOT_RECOGNISED = "not recognised"


class SampleStack(NamedTuple):
    """Frames of one field, and their heights above the place at which it was imaged."""

    planes: Sequence[Image]
    z_um: Sequence[float] | Floats
    saturation: float
    """The camera's highest grey level."""
    binning: float = 1
    """How many pixels of the run's full size one of these pixels is wide."""
    is_mapped: bool = True
    """Its camera is the one that was measured against the stage."""

    def rising(self) -> Self:
        """Return the stack in grey, with the lowest plane first and no height repeated."""
        z_um, order = np.unique(np.asarray(self.z_um, dtype=float), return_index=True)
        planes = [self.planes[index] for index in order.tolist()]
        # The brightest colour, so that a pixel is saturated if any of its colours is.
        grey = [plane[..., :3].max(axis=2) if plane.ndim == 3 else plane for plane in planes]
        return self._replace(planes=grey, z_um=z_um)


def planes_to_use[T](planes: Sequence[T]) -> Sequence[T]:
    """Return at most `MAX_PLANES` of a stack's planes, evenly spread."""
    return planes[:: -(-len(planes) // MAX_PLANES)]


def radius_of(strength: Floats, shape: tuple[int, ...]) -> float:
    """Return the RMS radius of the strong part of a map, as a share of the side of its field.

    That is about 0.4 for something that fills the field.
    """
    places = np.argwhere(strength >= strength.max() / 10)
    return float(np.sqrt(places.var(axis=0).sum())) / max(shape) if places.size else 0.0
