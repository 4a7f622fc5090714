"""The positions as places on the stage: which one is in view, and edits that keep their names."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import useq

from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Draft, StartingZ, chosen_carrier
from napari_ipfs.hardware import FrameFormat, StagePosition

_USUAL_FIELD_UM = 100.0  # where the pixel size is unknown
_LARGEST_REFOCUS_UM = 10.0
_SAMPLE_DEPTH_UM = 25.0  # a marker's check reaches about this far, and a coverslip is thicker


class Site(NamedTuple):
    """A named position. A coordinate is None if the plan does not give it."""

    name: str
    x: float | None
    y: float | None
    z: float | None

    def distances_um(self, place: StagePosition) -> tuple[float, float]:
        """Return how far a place is in XY and in Z. A missing coordinate counts as no distance."""
        dx, dy, dz = (0.0 if a is None else a - b for a, b in zip(self[1:], place[:3], strict=True))
        return math.hypot(dx, dy), abs(dz)


def sites_of(draft: Draft) -> list[Site]:
    """Return a draft's positions, under the names that a run would give them."""
    return [Site(name, p.x, p.y, p.z) for name, p in zip(draft.names, draft.positions, strict=True)]


def field_width_um(frame: FrameFormat | None) -> float:
    """Return the shorter side of the camera's field of view."""
    if frame is None or not frame.pixel_size_um:
        return _USUAL_FIELD_UM
    return min(frame.shape) * frame.pixel_size_um


def site_near(sites: Sequence[Site], place: StagePosition, radius_um: float) -> int | None:
    """Return the index of the nearest site within a radius in XY. Z decides between equals."""
    near = [
        (site.distances_um(place), index)
        for index, site in enumerate(sites)
        if site.x is not None and site.y is not None
    ]
    if not near:
        return None
    (distance_um, _), index = min(near)
    return index if distance_um <= radius_um else None


def is_large_move(site: Site, place: StagePosition, field_um: float) -> bool:
    """Return whether a position at this place would show other cells, or be more than refocused."""
    xy_um, z_um = site.distances_um(place)
    return xy_um > field_um / 2 or z_um > _LARGEST_REFOCUS_UM


def marker_on_sample(sites: Sequence[Site], place: StagePosition, field_um: float) -> str | None:
    """Return the objection to a marker whose field overlaps a position's, after its label."""
    if (index := site_near(sites, place, field_um)) is None:
        return None
    return (
        f'lies on position "{sites[index].name}". Cells grow and move, so they cannot serve as a '
        "marker, and the marker light would fall on them throughout the run. Choose a pen mark "
        "away from the positions."
    )


def is_at_sample_height(sites: Sequence[Site], place: StagePosition) -> bool:
    """Return whether the cells are about in focus at a place, going by the nearest position."""
    focused = [site for site in sites if site.z is not None]
    index = site_near(focused, place, math.inf)
    return index is not None and focused[index].distances_um(place)[1] < _SAMPLE_DEPTH_UM


def with_position_at(draft: Draft, index: int, place: StagePosition) -> Draft:
    """Return the draft with a position moved to a place, or with a new one after the last.

    If other positions have no Z, they get it from those that have one.
    """
    if index < len(draft.positions):
        position = placed(draft.positions[index], place)
    else:
        position = new_position(draft.names, place)
    draft = draft.with_position(index, position)
    if draft.starting_z is None and any(each.z is None for each in draft.positions):
        return replace(draft, starting_z=StartingZ())
    return draft


def new_position(taken_names: Collection[str], place: StagePosition) -> useq.Position:
    """Return a position at a place, with a name that none of the others has."""
    names = (f"Pos{number}" for number in count(len(taken_names)))
    name = next(name for name in names if name not in taken_names)
    return placed(useq.Position(name=name), place)


def placed(position: useq.Position, place: StagePosition) -> useq.Position:
    """Return a position moved to a place, with the offset of a hardware lock."""
    position = position.replace(x=place.x, y=place.y, z=place.z)
    if place.lock_offset is not None:
        plan = useq.AxesBasedAF(autofocus_motor_offset=place.lock_offset, axes=("p",))
        own = position.sequence or useq.MDASequence()
        position = position.replace(sequence=own.replace(autofocus_plan=plan))
    return position


def without_position(draft: Draft, *indices: int) -> Draft:
    """Return the draft without some positions. The others keep their names."""
    names, gone = draft.names, set(indices)
    kept = [p.replace(name=names[i]) for i, p in enumerate(draft.positions) if i not in gone]
    draft = draft.without_references({names[index] for index in gone})
    return draft.with_sequence(stage_positions=kept)


def with_position_name(draft: Draft, index: int, name: str) -> Draft:
    """Return the draft with a position renamed. Raises InputError if the name is empty or taken."""
    name = name.strip()
    if not name:
        raise InputError("A position needs a name.")
    if any(other == name for i, other in enumerate(draft.names) if i != index):
        raise InputError(f'Another position is named "{name}". Choose a different name.')
    old_name = draft.names[index]
    carrier = chosen_carrier(old_name, draft.position_carriers)
    region = draft.regions.get(old_name)
    draft = draft.without_references({old_name})
    if region:
        draft = draft.with_regions({name: region})
    if carrier:
        draft = replace(draft, position_carriers={**(draft.position_carriers or {}), name: carrier})
    return draft.with_position(index, draft.positions[index].replace(name=name))
