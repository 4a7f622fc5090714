"""Which markers and positions share a carrier: a dish or slide that moves on its own."""

import math
import re
from collections.abc import Mapping, Sequence

from napari_ipfs.experiment.settings import Marker

# What is added to the name of a well for each point in it, and to a position for each tile.
_SUFFIXES = (re.compile(r"_tile\d+\Z"), re.compile(r"_\d{4,}\Z"))


def markers_by_carrier(markers: Sequence[Marker]) -> dict[str | None, list[int]]:
    """Return the indices of each carrier's markers. Markers that name no carrier share one."""
    indices: dict[str | None, list[int]] = {}
    for index, marker in enumerate(markers):
        indices.setdefault(marker.carrier, []).append(index)
    return indices


def carrier_of(
    name: str, x: float, y: float, markers: Sequence[Marker], chosen: Mapping[str, str] | None
) -> str | None:
    """Return the carrier that was chosen for a position, or else that of its nearest marker."""
    return chosen_carrier(name, chosen) or nearest_carrier(markers, x, y)


def nearest_carrier(markers: Sequence[Marker], x: float, y: float) -> str | None:
    """Return the carrier of the marker that is nearest to a place."""
    nearest = min(markers, key=lambda marker: math.hypot(marker.x - x, marker.y - y), default=None)
    return nearest.carrier if nearest else None


def chosen_carrier(position_name: str, position_carriers: Mapping[str, str] | None) -> str | None:
    """Return the carrier that the user chose for a position, or for what it is a part of."""
    chosen = position_carriers or {}
    return next((chosen[name] for name in enclosing_names(position_name) if name in chosen), None)


def enclosing_names(position_name: str) -> list[str]:
    """Return a position's name, then those of the position or well that it is a part of."""
    names = [position_name]
    for suffix in _SUFFIXES:
        if suffix.search(names[-1]):
            names.append(suffix.sub("", names[-1]))
    return names
