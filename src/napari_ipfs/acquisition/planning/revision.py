"""Changes the plan of a run that has begun. No position or time point ever gets another index."""

import itertools
import logging
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import useq

from napari_ipfs.acquisition.planning.plan import (
    MAX_FRAMES_PER_TIME_POINT,
    MAX_TIME_POINTS,
    Plan,
    axis_order,
    frames_by_position,
    make_plan,
    plan_experiment,
    planned_times_s,
)
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import (
    MAX_POSITIONS,
    Experiment,
    FollowSample,
    chosen_carrier,
    parse_experiment,
    quoted,
    to_builtin,
)
from napari_ipfs.focus import name_positions
from napari_ipfs.storage import AddedPosition, PlanRevision, PositionLayout, format_duration

_logger = logging.getLogger(__name__)

_LONGEST_INTERVAL_S = 365 * 86400.0


@dataclass(frozen=True, kw_only=True)
class PlanChange:
    """A change to a run's plan. It applies from the next time point that has not begun.

    It is checked when it is given to `resume` or to `FocusEngine.change_plan`.

    Attributes
    ----------
    add_time_points
        How many time points to add at the end.
    """

    add_time_points: int = 0
    interval: float | None = None
    """The time between all the remaining time points, in seconds."""
    add_positions: Sequence[Any] = ()
    """Positions in any form that `stage_positions` takes, where they are in focus now."""
    drop_positions: Sequence[int | str] = ()
    """The indices or names of positions that are not to be visited again."""
    exposures: Mapping[str, float] = field(default_factory=dict, hash=False)
    """New exposures in milliseconds, by the name of the channel."""
    follow_sample: bool | Mapping[str, Any] | FollowSample | None = None
    """True or False switches the following of the samples. Settings switch it on, and replace
    those of the same name."""


@dataclass(frozen=True)
class RevisablePlan:
    """The plan of a run, and the experiment that describes it to the user.

    They can differ, because a sequence cannot leave out one tile of a grid. So the plan is the
    first experiment's with each revision applied, and is never made from a later experiment.
    """

    experiment: Experiment
    plan: Plan
    field_um: tuple[float, float] | None
    has_xy_stage: bool

    def revised(self, revision: PlanRevision) -> RevisablePlan:
        """Return the plan with a revision applied."""
        experiment, plan = parse_experiment(revision.experiment), self.plan
        plan = _with_exposures(plan, revision.exposures_ms)
        frames, order = list(plan.frames), axis_order(experiment.sequence)
        entry = max((frame.useq_index["p"] for frame in frames), default=-1)
        by_position = frames_by_position(plan)
        for number, added in enumerate(revision.added):
            frames += [
                frame._replace(
                    position=len(plan.positions) + number,
                    useq_index=frame.useq_index | {"p": entry + 1 + number},
                )
                for frame in by_position[added.like]
            ]
        frames.sort(key=lambda frame: [frame.useq_index.get(axis, 0) for axis in order])
        chosen = {
            a.name: chosen_carrier(a.name, experiment.position_carriers) for a in revision.added
        }
        plan = replace(
            plan,
            times_s=planned_times_s(experiment.sequence.time_plan),
            positions=revision.applied_to(plan.positions),
            lock_offsets=(*plan.lock_offsets, *(added.lock_offset for added in revision.added)),
            frames=tuple(frames),
            # A new position may have the name of a dropped one, but does not get its carrier.
            carriers={name: c for name, c in {**plan.carriers, **chosen}.items() if c},
            focused_at=(*plan.focused_at, *(added.given_um[:2] for added in revision.added)),
            without_z=plan.without_z.difference(revision.dropped),
        )
        _require_at_most(len(plan.positions), MAX_POSITIONS, "positions")
        _require_at_most(len(frames), MAX_FRAMES_PER_TIME_POINT, "frames in a time point")
        return replace(self, experiment=experiment, plan=plan)

    def with_settings(self, change: PlanChange) -> RevisablePlan:
        """Return the plan with a change's exposures and following, or refuse them."""
        data, names = (
            to_builtin(self.experiment),
            sorted({s.name for s in self.plan.setups if s.preset}),
        )
        if not isinstance(change.exposures, Mapping):
            raise InputError('Give exposures by the name of the channel, such as {"GFP": 20}.')
        for name, exposure in change.exposures.items():
            if name not in names:
                raise InputError(
                    f"The run images no channel {quoted(name)}. Its channels are: "
                    f"{', '.join(map(quoted, names)) or 'none'}."
                )
            if (
                isinstance(exposure, bool)
                or not isinstance(exposure, Real)
                or not 0 < exposure < math.inf
            ):
                raise InputError(
                    f"The exposure of {quoted(name)} cannot be {quoted(exposure)}. Give "
                    "milliseconds, above 0."
                )
        exposures_ms = {name: float(exposure) for name, exposure in change.exposures.items()}
        entries = data["sequence"].get("stage_positions")
        own = [entry.get("sequence") for entry in entries] if isinstance(entries, list) else []
        for sequence in filter(None, [data["sequence"], *own]):
            for channel in sequence.get("channels") or ():
                if channel["config"] in exposures_ms:
                    channel["exposure"] = exposures_ms[channel["config"]]
        if (follow := to_builtin(change.follow_sample)) is not None:
            before = data["focus"].get("follow_sample") or {}
            follow = before | follow if isinstance(follow, dict) else follow
            data["focus"]["follow_sample"] = (
                before if follow is True else None if follow is False else follow
            )
        plan = _with_exposures(self.plan, exposures_ms)
        return replace(self, experiment=parse_experiment(data), plan=plan)

    def revision_for(self, change: PlanChange, time_point: int) -> PlanRevision:
        """Return the revision that makes a change from a time point on, or refuse the change."""
        experiment = self.with_settings(change).experiment
        if change.add_time_points or change.interval is not None:
            time_plan = _changed_time_plan(self.plan.times_s, change, time_point)
            experiment = _with_sequence(experiment, time_plan=time_plan)
        dropped = sorted({self._find(position) for position in change.drop_positions})
        entries = _with_sequence(experiment, stage_positions=list(change.add_positions))
        added: list[AddedPosition] = []
        for entry in entries.sequence.stage_positions:
            named = entry.replace(name=entry.name or f"Pos{len(self.plan.positions) + len(added)}")
            tiles = self._plan_entry(named)
            added += tiles
            experiment = self._listing(experiment, named, tiles)
        for index in dropped:
            experiment = self._not_listing(experiment, self.plan.positions[index])
        return self.revision(experiment, added, dropped, time_point, change.exposures)

    def revision(
        self,
        experiment: Experiment,
        added: Sequence[AddedPosition],
        dropped: Sequence[int],
        time_point: int,
        exposures_ms: Mapping[str, float],
    ) -> PlanRevision:
        """Return a revision. Its description is empty if it changes nothing."""
        before_s, after_s = self.plan.times_s, planned_times_s(experiment.sequence.time_plan)
        if len(after_s) < time_point:
            raise InputError(
                f"The run cannot end after {len(after_s)} time points, because {time_point} have "
                "begun. Ask for at least that many."
            )
        parts = []
        if len(after_s) != len(before_s):
            parts.append(f"the run has {len(after_s)} time points in place of {len(before_s)}")
        before, after = (_intervals_s(times, time_point) for times in (before_s, after_s))
        if after and after != (before + _intervals_s(before_s, 0)[-1:] * len(after))[: len(after)]:
            intervals = ", then ".join(format_duration(s) for s, _ in itertools.groupby(after))
            parts.append(f"the interval is {intervals}")
        names = self.plan.names + [p.name for p in added]
        new = range(len(self.plan.positions), len(names))
        for indices, what in (new, "added"), (dropped, "dropped"):
            if indices:
                verb = "is" if len(indices) in (1, len(names)) else "are"
                parts.append(f"{name_positions(indices, names)} {verb} {what}")
        changed_ms = {
            setup.name: float(exposures_ms[setup.name])
            for setup in self.plan.setups
            if exposures_ms.get(setup.name, setup.exposure_ms) != setup.exposure_ms
        }
        parts += [f"the exposure of {quoted(name)} is {ms:g} ms" for name, ms in changed_ms.items()]
        parts += _following(self.experiment.focus.follow_sample, experiment.focus.follow_sample)
        return PlanRevision(
            time_point=time_point,
            description="; ".join(parts),
            experiment=to_builtin(experiment),
            added=tuple(added),
            dropped=tuple(dropped),
            exposures_ms=changed_ms,
        )

    def plan_of(self, experiment: Experiment) -> Plan:
        """Return the plan that an experiment would have as a new run."""
        return plan_experiment(experiment, self.field_um, has_xy_stage=self.has_xy_stage)

    def as_added(self, plan: Plan, indices: Sequence[int]) -> list[AddedPosition]:
        """Return some positions of another plan. Each must be imaged like one of this run."""
        known = {method: index for index, method in enumerate(imaging_methods(self.plan))}
        methods, added = imaging_methods(plan), []
        for index in indices:
            position = plan.positions[index]
            if methods[index] not in known:
                raise InputError(
                    f"Position {quoted(position.name)} cannot be added, because no position of "
                    "the run has the same channels, planes and properties. Give it those of "
                    "another position, or image it in a new run."
                )
            added.append(
                AddedPosition(
                    name=position.name,
                    given_um=(position.x_um, position.y_um, position.z_um),
                    lock_offset=plan.lock_offsets[index],
                    like=known[methods[index]],
                )
            )
        return added

    def _find(self, position: int | str) -> int:
        positions = self.plan.positions
        found = [i for i, each in enumerate(positions) if position in (i, each.name)]
        if not found or isinstance(position, bool):
            raise InputError(
                f"The run has no position {quoted(position)}. Give a name, or an index from 0 to "
                f"{len(positions) - 1}."
            )
        visited = [index for index in found if positions[index].dropped_at is None]
        if not visited:
            raise InputError(f"Position {quoted(positions[found[0]].name)} is dropped already.")
        if len(visited) > 1:
            raise InputError(
                f"Several positions are named {quoted(position)}. Give the index of one: "
                f"{', '.join(map(str, visited))}."
            )
        return visited[0]

    def _plan_entry(self, entry: useq.Position) -> list[AddedPosition]:
        """Return the positions for one entry of `stage_positions`: several, if there is a grid."""
        sequence = self.experiment.sequence.replace(stage_positions=[entry])
        grid = (entry.sequence and entry.sequence.grid_plan) or sequence.grid_plan
        if grid is not None and not grid.is_relative:
            raise InputError("The run's grid has absolute coordinates, so it takes no position.")
        if entry.z is None or not all(map(math.isfinite, (entry.x or 0, entry.y or 0, entry.z))):
            raise InputError(f"Position {quoted(entry.name)} needs an X, a Y and a Z.")
        plan = make_plan(
            sequence, self.field_um, has_xy_stage=self.has_xy_stage, binning=self.experiment.binning
        )
        # An absolute stack is centred on the given Z too.
        return [
            tile.model_copy(update={"given_um": (*tile.given_um[:2], entry.z)})
            for tile in self.as_added(plan, range(len(plan.positions)))
        ]

    def _listing(
        self, experiment: Experiment, entry: useq.Position, tiles: Sequence[AddedPosition]
    ) -> Experiment:
        entries = experiment.sequence.stage_positions
        if isinstance(entries, useq.WellPlatePlan):
            return experiment
        expected = [*map(coordinates, self.plan_of(experiment).positions)]
        return self._if_faithful(
            experiment, [*entries, entry], expected + [tile.given_um for tile in tiles]
        )

    def _not_listing(self, experiment: Experiment, position: PositionLayout) -> Experiment:
        entries, plan = experiment.sequence.stage_positions, self.plan_of(experiment)
        places = list(map(coordinates, plan.positions))
        found = [i for i, place in enumerate(places) if place == coordinates(position)]
        if isinstance(entries, useq.WellPlatePlan) or len(entries) != len(places) or not found:
            return experiment
        index = max(found, key=lambda i: plan.positions[i].name == position.name)
        # The names that came from the order of the list would change.
        named = [e.replace(name=p.name) for e, p in zip(entries, plan.positions, strict=True)]
        del named[index], places[index]
        chosen = {
            k: v for k, v in (experiment.position_carriers or {}).items() if k != position.name
        }
        return self._if_faithful(experiment, named, places, position_carriers=chosen or None)

    def _if_faithful(
        self,
        experiment: Experiment,
        entries: Sequence[useq.Position],
        places: Sequence[tuple[float, float, float]],
        **settings: object,
    ) -> Experiment:
        """Return the experiment with these entries if they plan these places, else unchanged."""
        try:
            changed = _with_sequence(
                experiment.model_copy(update=settings), stage_positions=entries
            )
            is_faithful = list(map(coordinates, self.plan_of(changed).positions)) == places
        except InputError as error:
            _logger.info("The experiment file cannot show a change of positions: %s", error)
            return experiment
        return changed if is_faithful else experiment


def coordinates(position: PositionLayout) -> tuple[float, float, float]:
    """Return X, Y and Z."""
    return position.x_um, position.y_um, position.z_um


def imaging_methods(plan: Plan) -> list[Hashable]:
    """Return, for each position, a value that is equal where the frames are taken alike."""
    frames = frames_by_position(plan)
    return [
        (each.planes_um, each.channels, frozenset((f.channel, f.setup) for f in frames[p]))
        for p, each in enumerate(plan.positions)
    ]


def _with_exposures(plan: Plan, exposures_ms: Mapping[str, float]) -> Plan:
    frames = (
        frame._replace(setup=replace(frame.setup, exposure_ms=exposures_ms[frame.setup.name]))
        if frame.setup.name in exposures_ms
        else frame
        for frame in plan.frames
    )
    return replace(plan, frames=tuple(frames))


def _following(before: FollowSample | None, after: FollowSample | None) -> list[str]:
    """Describe a change in how the samples are followed, if there is one."""
    if after == before:
        return []
    if after is None:
        return ["the samples are not followed, and keep the offsets that they have"]
    old = to_builtin(before or FollowSample())
    changed = [
        f"{name} {value}" for name, value in to_builtin(after).items() if old.get(name) != value
    ]
    return ["the samples are followed" + (f" with {', '.join(changed)}" if changed else "")]


def _with_sequence(experiment: Experiment, **values: object) -> Experiment:
    data = to_builtin(experiment)
    data["sequence"] |= to_builtin(values)
    return parse_experiment(data)


def _intervals_s(times_s: Sequence[float], first: int) -> list[float]:
    """Return the interval before each time point, from one on."""
    return [round(b - a, 6) for a, b in itertools.pairwise(times_s[max(first - 1, 0) :])]


def _changed_time_plan(times_s: Sequence[float], change: PlanChange, time_point: int) -> object:
    """Return a time plan that keeps the intervals before a time point."""
    more, interval_s, intervals = change.add_time_points, change.interval, _intervals_s(times_s, 0)
    if isinstance(more, bool) or not isinstance(more, Integral) or more < 0:
        raise InputError(f"{quoted(more)} time points cannot be added. Give a whole number from 1.")
    _require_at_most(len(times_s) + more, MAX_TIME_POINTS, "time points")
    if interval_s is None:
        if not intervals:
            raise InputError("The run has one time point, and so no interval. Give one too.")
        intervals += intervals[-1:] * more
    elif isinstance(interval_s, Real) and 0 <= interval_s <= _LONGEST_INTERVAL_S:
        past = intervals[: max(time_point - 1, 0)]
        intervals = past + [float(interval_s)] * (len(intervals) + more - len(past))
        if intervals == past:
            raise InputError("Every time point has begun, so no interval is left. Add some too.")
    else:
        raise InputError(f"The interval cannot be {quoted(interval_s)}. Give seconds, from 0.")
    phases = [
        {"interval": seconds, "loops": len(list(steps)) + 1}
        for seconds, steps in itertools.groupby(intervals)
    ]
    return phases[0] if len(phases) == 1 else {"phases": phases}


def _require_at_most(count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(f"The run would have more than {most:,} {what}. Start a new run.")
