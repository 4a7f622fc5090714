"""Helps to set up plates and dishes: their carriers, starting Z and places for markers."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np

from napari_ipfs.acquisition.manual.sites import Site, sites_of
from napari_ipfs.acquisition.planning.carriers import propose_carriers
from napari_ipfs.acquisition.planning.marker_advice import advise_markers
from napari_ipfs.acquisition.planning.plan import make_plan, plan_experiment
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Draft, Marker, Stack, nearest_carrier
from napari_ipfs.experiment.carriers import carrier_of

XY = tuple[float, float]

_FEWEST_TO_ADVISE = 3
_WIDER_THAN_A_DISH_UM = 20_000.0
_FEWEST_SHARING_Z = 4
_FEWEST_FOCUSED = 3


@dataclass(frozen=True)
class StartingHeights:
    """What a draft's positions get from `starting_z`."""

    missing_count: int
    """How many positions have no Z of their own."""
    filled_um: Mapping[XY, float]
    """The Z that each of those gets, by its X and Y."""
    warnings: Sequence[str] = ()
    problem: str = ""
    """Why the surface cannot be fitted."""


def starting_heights(draft: Draft, field_um: XY | None) -> StartingHeights:
    """Fit the starting Z. Raises an InputError if the sequence cannot be planned at all."""
    bare, positions = make_plan(draft.sequence, field_um, fills_z=True), draft.positions
    tiles: defaultdict[int, set[int]] = defaultdict(set)
    for frame in bare.frames:
        if frame.position in bare.without_z:
            tiles[frame.useq_index["p"]].add(frame.position)
    if draft.starting_z is None:
        return StartingHeights(len(tiles), {})
    try:
        plan = plan_experiment(draft.likely_experiment(), field_um)
    except InputError as error:
        return StartingHeights(len(tiles), {}, problem=str(error))
    filled_um = {
        (position.x or 0.0, position.y or 0.0): fmean(plan.positions[i].z_um for i in tiles[index])
        for index, position in enumerate(positions)
        if index in tiles
    }
    return StartingHeights(len(tiles), filled_um, plan.warnings)


def has_starting_z(draft: Draft) -> bool:
    """Return whether each position has a Z, or there are enough focused points to give it one."""
    heights = [Stack.at(position, draft.sequence).heights_um()[0] for position in draft.positions]
    focused = sum(height is not None for height in heights)
    if focused == len(heights) or draft.starting_z is None:
        return focused == len(heights)
    return (len(draft.starting_z.points) or focused) >= _FEWEST_FOCUSED


def sharing_one_z(draft: Draft) -> list[int]:
    """Return the positions that have the most common Z, if they are too many to be focused."""
    by_z = defaultdict(list)
    for index, site in enumerate(sites_of(draft)):
        if site.z is not None:
            by_z[site.z].append(index)
    most = max(by_z.values(), key=len, default=[])
    return most if len(most) >= _FEWEST_SHARING_Z else []


def without_z(draft: Draft, indices: Sequence[int]) -> Draft:
    """Return the draft with the Z of some positions taken out."""
    chosen = set(indices)
    positions = [p.replace(z=None) if i in chosen else p for i, p in enumerate(draft.positions)]
    return draft.with_sequence(stage_positions=positions)


@dataclass(frozen=True)
class MarkerLayout:
    """The carriers of a draft, and where more markers would help."""

    carriers: Mapping[str | None, Sequence[XY]]
    """The markers and positions of each carrier."""
    markers: Sequence[Marker]
    """The draft's markers, on those carriers."""
    is_proposal: bool
    """The draft names no carrier, and these are what the gaps suggest."""
    advised: Sequence[Site]
    """A marker should go beside each of these positions."""
    tiles: Sequence[tuple[float, float, float, float]] = ()
    """The least X and Y, the width and the height of each field that is imaged."""


def marker_layout(draft: Draft, field_um: XY | None, *, propose: bool = True) -> MarkerLayout:
    """Group a draft's markers and positions. Raises an InputError if it cannot be planned."""
    positions = make_plan(draft.sequence, field_um, fills_z=True).positions
    places, markers = [(p.x_um, p.y_um) for p in positions], draft.markers
    is_unnamed = propose and not any(marker.carrier for marker in markers)
    proposed = propose_carriers(markers, places) if is_unnamed else []
    if any(proposed):
        markers = with_carriers(draft, proposed, {}).markers
    sites: dict[str | None, list[Site]] = {marker.carrier: [] for marker in markers}
    for p in positions:
        carrier = carrier_of(p.name, p.x_um, p.y_um, markers, draft.position_carriers)
        sites.setdefault(carrier, []).append(Site(p.name, p.x_um, p.y_um, None))
    carriers, advised = {}, []
    for carrier, own in sites.items():
        own_markers = [marker for marker in markers if marker.carrier == carrier]
        own_places = [(site.x or 0.0, site.y or 0.0) for site in own]
        carriers[carrier] = [*((marker.x, marker.y) for marker in own_markers), *own_places]
        if _is_worth_advice(own_places, has_marker=bool(own_markers)):
            advised += [own[index] for index in advise_markers(own_places, own_markers).positions]
    width, height = field_um or (0.0, 0.0)
    tiles = [(x - width / 2, y - height / 2, width, height) for x, y in places]
    return MarkerLayout(carriers, markers, any(proposed), advised, tiles)


def with_carriers(
    draft: Draft, of_markers: Sequence[str | None], of_positions: Mapping[str, str]
) -> Draft:
    """Return the draft with a carrier for each marker, and for some positions by their names.

    A position's choice is left out if no marker is on that carrier.
    """
    markers = tuple(
        marker.model_copy(update={"carrier": carrier})
        for marker, carrier in zip(draft.markers, of_markers, strict=True)
    )
    return replace(draft, position_carriers=of_positions).with_markers(markers)


def carrier_for_marker(draft: Draft, index: int, marker: Marker) -> str | None:
    """Return the carrier of a marker that replaces the one at an index, or is added at the end."""
    if index < len(draft.markers):
        return draft.markers[index].carrier
    places = [(site.x or 0.0, site.y or 0.0) for site in sites_of(draft)]
    *others, proposed = propose_carriers([*draft.markers, marker], places)
    if any(others) and others == [each.carrier for each in draft.markers]:
        return proposed
    return nearest_carrier(draft.markers, marker.x, marker.y)


def _is_worth_advice(places: Sequence[XY], *, has_marker: bool) -> bool:
    """Advise on a tilt and a bend only. Anyone knows where to put a single marker."""
    span_um = float(np.hypot(*np.ptp(places, axis=0))) if places else 0.0
    if span_um > _WIDER_THAN_A_DISH_UM:
        return True
    return has_marker and len(places) >= _FEWEST_TO_ADVISE
