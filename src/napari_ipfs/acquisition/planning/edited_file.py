"""Turns an edit of a run's experiment.yaml into a revision, or names what cannot be changed."""

import re
from collections import defaultdict
from collections.abc import Iterator

import useq
from pydantic import BaseModel

from napari_ipfs.acquisition.planning.plan import Plan
from napari_ipfs.acquisition.planning.revision import (
    PlanChange,
    RevisablePlan,
    coordinates,
    imaging_methods,
)
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Experiment, Stack, quoted, to_builtin
from napari_ipfs.storage import PlanRevision, PositionLayout
from napari_ipfs.wording import short_list

_CHANGEABLE = {
    "sequence.time_plan",
    "sequence.stage_positions",
    "position_carriers",
    "focus.follow_sample",
}
_MOST_NAMED = 10
_DEFAULT_NAME = re.compile(r"Pos\d+(_tile\d+)?")


def revision_for_edit(current: RevisablePlan, edited: Experiment, time_point: int) -> PlanRevision:
    """Return the revision that makes the run follow an edited experiment, or refuse the edit."""
    pairs = zip(current.experiment.sequence.channels, edited.sequence.channels, strict=False)
    exposures_ms = {
        old.config: new.exposure
        for old, new in pairs
        if old.config == new.config and new.exposure and new.exposure != old.exposure
    }
    unchanged, current = current, current.with_settings(PlanChange(exposures=exposures_ms))
    refused = list(_changed_settings(current.experiment, edited, ""))
    # Planned with the run's own settings, so that a changed channel is named only once.
    own = {name: getattr(edited.sequence, name) for name in ("time_plan", "stage_positions")}
    sequence = current.experiment.sequence.replace(**own)
    before = current.plan_of(current.experiment)
    accepted = {"sequence": sequence, "position_carriers": edited.position_carriers}
    after = current.plan_of(current.experiment.model_copy(update=accepted))
    kept = _match(before.positions, after.positions)
    removed = [i for i in range(len(before.positions)) if i not in kept]
    new = sorted(set(range(len(after.positions))) - set(kept.values()))
    refused += _changed_positions(before, after, kept, removed, new)
    if refused:
        raise InputError(
            f"A run that has begun cannot change {short_list(refused, _MOST_NAMED, '; ')}. Undo "
            "that, and your other edits will be applied. The time plan, the channels' exposures "
            "and follow_sample can change, and positions can be added or removed. To move a "
            "position, pause the run."
        )
    visited = {i: p for i, p in enumerate(current.plan.positions) if p.dropped_at is None}
    found = _match(tuple(before.positions[i] for i in removed), tuple(visited.values()))
    indices = list(visited)
    typed = _typed_positions(current.experiment, edited, after)
    added = [
        each.model_copy(
            update={
                "name": _unused_name(each.name, len(current.plan.positions) + number),
                "drift_um": None if index in typed else (0.0, 0.0, 0.0),
            }
        )
        for number, (index, each) in enumerate(zip(new, current.as_added(after, new), strict=True))
    ]
    dropped = sorted(indices[i] for i in found.values())
    return unchanged.revision(edited, added, dropped, time_point, exposures_ms)


def _changed_settings(old: object, new: object, key: str) -> Iterator[str]:
    if key in _CHANGEABLE:
        return
    if isinstance(old, BaseModel) and type(old) is type(new):
        for name in type(old).model_fields:
            inner = f"{key}.{name}".lstrip(".")
            yield from _changed_settings(getattr(old, name), getattr(new, name), inner)
    elif isinstance(old, tuple) and isinstance(new, tuple) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from _changed_settings(*pair, f"{key}[{index}]")
    elif old != new and repr(before := to_builtin(old)) != repr(to_builtin(new)):  # NaN is equal
        yield key if isinstance(before, dict | list | None) else f"{key} (it was {quoted(before)})"


def _match(old: tuple[PositionLayout, ...], new: tuple[PositionLayout, ...]) -> dict[int, int]:
    """Pair the positions that have the same coordinates, first those with the same name too."""
    pairs: dict[int, int] = {}
    for key in (lambda p: (coordinates(p), p.name), coordinates):
        free, taken = defaultdict(list), set(pairs.values())
        for index, position in enumerate(new):
            if index not in taken:
                free[key(position)].append(index)
        for index, position in enumerate(old):
            if index not in pairs and free[key(position)]:
                pairs[index] = free[key(position)].pop(0)
    return dict(sorted(pairs.items()))


def _changed_positions(
    before: Plan, after: Plan, kept: dict[int, int], removed: list[int], new: list[int]
) -> Iterator[str]:
    old_methods, new_methods = imaging_methods(before), imaging_methods(after)
    for i, j in kept.items():
        old_name, new_name = before.positions[i].name, after.positions[j].name
        if old_name != new_name and not _DEFAULT_NAME.fullmatch(new_name):
            yield f"the name of position {quoted(old_name)}"
        if (old_methods[i], before.lock_offsets[i]) != (new_methods[j], after.lock_offsets[j]):
            yield f"how position {quoted(old_name)} is imaged"
        if before.carriers.get(old_name) != after.carriers.get(new_name):
            yield f"the carrier of position {quoted(old_name)}"
    if list(kept.values()) != sorted(kept.values()):
        yield "the order of the positions"
    names = {after.positions[j].name for j in new}
    places = {coordinates(after.positions[j])[:2] for j in new}
    for position in (before.positions[i] for i in removed):
        if position.name in names or coordinates(position)[:2] in places:
            place = ", ".join(f"{value:.12g}" for value in coordinates(position))
            yield f"the coordinates of position {quoted(position.name)} (they were {place})"


def _typed_positions(old: Experiment, edited: Experiment, plan: Plan) -> set[int]:
    """Return the positions whose Z the user has just read from the microscope.

    The others, such as the wells of a plate, come from coordinates that date from the start.
    """
    entries = edited.sequence.stage_positions
    if isinstance(entries, useq.WellPlatePlan):
        return set()
    known = {(entry.x, entry.y, entry.z) for entry in old.sequence.stage_positions}
    typed = set()
    for index, entry in enumerate(entries):
        z_plan = Stack.at(entry, edited.sequence).z_plan
        uses_z = entry.z is not None and (z_plan is None or z_plan.is_relative)
        if uses_z and (entry.x, entry.y, entry.z) not in known:
            typed.add(index)
    return {frame.position for frame in plan.frames if frame.useq_index["p"] in typed}


def _unused_name(name: str, index: int) -> str:
    """A default name counts the entries of the file, and a dropped position may have it."""
    return f"Pos{index}" if re.fullmatch(r"Pos\d+", name) else name
