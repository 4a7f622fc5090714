"""The Z planes that a sequence images at a position, and the Z limits to propose around them."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import useq

from napari_ipfs.experiment.settings import Direction

MARK_SEARCH_UM = 200.0
"""The greatest distance from the sample to a mark. Across a coverslip it is about 100 µm."""


class Stack(NamedTuple):
    """A position's own Z plan and channels, or the sequence's where the position has none."""

    z_plan: useq.AnyZPlan | None
    channels: Sequence[useq.Channel]
    position_z_um: float | None

    @classmethod
    def at(cls, position: useq.Position, sequence: useq.MDASequence) -> Self:
        """Return the stack at one of a sequence's positions."""
        own = position.sequence or sequence
        return cls(own.z_plan or sequence.z_plan, own.channels or sequence.channels, position.z)

    def heights_um(self) -> tuple[float | None, list[float]]:
        """Return the Z that the planes count from, and the height of each plane above that Z.

        The Z is 0 for an absolute plan, and None if the position needs a Z and has none.
        """
        if self.z_plan is None:
            return self.position_z_um, [0.0]
        origin_um = self.position_z_um if self.z_plan.is_relative else 0.0
        return origin_um, [float(z) for z in self.z_plan]


class Limits(NamedTuple):
    """How far the objective may go, and which way the sample is."""

    z_limits: tuple[float, float]
    toward_sample: Direction


def propose_limits(
    heights_um: Iterable[float], toward_sample: Direction, max_drift_um: float
) -> Limits:
    """Return limits around heights that are known to be safe, in whole µm.

    Toward the sample, the limit allows for the drift only. Away from the sample the objective
    cannot hit anything, so that limit also allows for the search for a mark.
    """
    sign = 1 if toward_sample == "up" else -1
    closeness = [sign * height for height in heights_um]
    near = math.ceil(max(closeness)) + math.floor(max_drift_um)
    far = math.floor(min(closeness) - MARK_SEARCH_UM - max_drift_um)
    low, high = sorted((float(sign * near), float(sign * far)))
    return Limits((low, high), toward_sample)
