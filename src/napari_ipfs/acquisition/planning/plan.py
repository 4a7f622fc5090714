"""Turns a useq sequence into the frames of one time point, and the times of all.

useq's own events are not used. Listing them takes seconds, and they drop a channel's Z offset
where there is no Z plan, and centre a stack on zero where a position has no Z.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, NamedTuple, cast

import useq

from napari_ipfs.acquisition.planning.carriers import chosen_carriers
from napari_ipfs.acquisition.planning.starting_z import with_starting_z
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import (
    MAX_POSITIONS,
    Experiment,
    Marker,
    Stack,
    check_polygon,
    quoted,
)
from napari_ipfs.experiment.carriers import carrier_of
from napari_ipfs.hardware import CAMERA, ChannelSetup
from napari_ipfs.storage import ChannelLayout, PositionLayout

MAX_TIME_POINTS = 1_000_000
MAX_FRAMES_PER_TIME_POINT = 500_000


_NO_Z = "has no Z.", "Focus on it and record Z, or use starting_z."
_NO_XY = "has no X or no Y, so it could not be found again.", "Give both."
_OWN_TIMES = "has a time plan of its own.", "Use one for the whole run."
_AXIS_NAMES = {"t": "time", "p": "positions", "g": "the grid", "c": "channels", "z": "Z"}


class PlannedFrame(NamedTuple):
    """A sample frame of a time point."""

    position: int
    channel: int
    plane: int
    offset_um: float
    """Height above the position's Z: the plane's and the channel's together."""
    every: int
    setup: ChannelSetup
    useq_index: dict[str, int]


class Visit(NamedTuple):
    """Frames in a row at one position."""

    position: int
    frames: tuple[PlannedFrame, ...]
    between_stacks: bool
    """No stack is half taken when it starts."""


@dataclass(frozen=True)
class Plan:
    """What a run will image. Each tile of a grid is a position."""

    times_s: tuple[float, ...]
    positions: tuple[PositionLayout, ...]
    lock_offsets: tuple[float | None, ...]
    frames: tuple[PlannedFrame, ...]
    """Those of the first time point, in order. Later ones leave some channels out."""
    keep_light_on_across: frozenset[str]
    carriers: Mapping[str, str] = field(default_factory=dict)
    """By a position's name, the carrier that the user chose for it."""
    focused_at: tuple[tuple[float, float] | None, ...] = ()
    """The place at which each position's Z was focused, if there is one."""
    without_z: frozenset[int] = frozenset()
    """The positions whose Z is 0 only because none was given."""
    warnings: tuple[str, ...] = ()

    def positions_by_carrier(self, markers: Sequence[Marker]) -> dict[str | None, list[int]]:
        """Return the indices of the positions on each carrier."""
        indices: dict[str | None, list[int]] = {}
        for index, p in enumerate(self.positions):
            carrier = carrier_of(p.name, p.x_um, p.y_um, markers, self.carriers)
            indices.setdefault(carrier, []).append(index)
        return indices

    @property
    def names(self) -> list[str]:
        """The name of each position."""
        return [position.name for position in self.positions]

    @property
    def setups(self) -> list[ChannelSetup]:
        """The distinct channel setups."""
        return list(dict.fromkeys(frame.setup for frame in self.frames))

    @property
    def frame_count(self) -> int:
        """The number of sample frames in the whole run."""
        spans = [position.time_points(len(self.times_s)) for position in self.positions]
        return sum(
            len(spans[f.position][-spans[f.position].start % f.every :: f.every])
            for f in self.frames
        )

    def reach_um(self, position: int) -> tuple[float, float]:
        """Return how far below and above its Z a position is imaged."""
        layout = self.positions[position]
        offsets = [layout.planes_um[z] + c.z_offset_um for c in layout.channels for z in c.planes]
        return min(offsets), max(offsets)

    def visits(self, time_point: int | None) -> list[Visit]:
        """Return the frames of a time point, or with None all of them, grouped by position."""
        due = list(self.frames)
        if time_point is not None:
            is_part = [position.is_part_of(time_point) for position in self.positions]
            due = [f for f in due if is_part[f.position] and time_point % f.every == 0]
        left = Counter(frame[:2] for frame in due)
        begun: set[tuple[int, int]] = set()
        visits = []
        for position, group in groupby(due, key=lambda frame: frame.position):
            visits.append(Visit(position, tuple(group), between_stacks=not begun))
            for stack in (frame[:2] for frame in visits[-1].frames):
                left[stack] -= 1
                (begun.add if left[stack] else begun.discard)(stack)
        return visits


def frames_by_position(plan: Plan) -> dict[int, list[PlannedFrame]]:
    """Return the frames of each position, in order."""
    frames: dict[int, list[PlannedFrame]] = {}
    for frame in plan.frames:
        frames.setdefault(frame.position, []).append(frame)
    return frames


def plan_experiment(
    experiment: Experiment, field_um: tuple[float, float] | None, *, has_xy_stage: bool = True
) -> Plan:
    """Plan an experiment: its sequence, with all that the other settings say of the positions."""
    fills_z = experiment.starting_z is not None
    plan = make_plan(
        experiment.sequence,
        field_um,
        has_xy_stage=has_xy_stage,
        fills_z=fills_z,
        binning=experiment.binning,
    )
    channels = {setup.name for setup in plan.setups}
    if unknown := [name for name in experiment.binning or () if channels and name not in channels]:
        raise InputError(
            f"binning names the channel {quoted(unknown[0])}, which the sequence does not have. "
            f"Its channels are {', '.join(map(quoted, sorted(channels)))}."
        )
    plan = replace(plan, carriers=chosen_carriers(plan.names, experiment.position_carriers or {}))
    if not fills_z:
        return plan
    by_carrier = plan.positions_by_carrier(experiment.markers)
    positions, warnings = with_starting_z(
        experiment, plan.positions, by_carrier, plan.focused_at, plan.without_z
    )
    return replace(plan, positions=positions, warnings=warnings, without_z=frozenset())


def make_plan(
    sequence: useq.MDASequence,
    field_um: tuple[float, float] | None,
    *,
    has_xy_stage: bool = True,
    fills_z: bool = False,
    binning: Mapping[str, int] | None = None,
) -> Plan:
    """Plan a sequence for a camera that sees this width and height, or refuse it.

    With `fills_z`, positions may lack Z, and the caller must give them one.
    """
    order = axis_order(sequence)
    positions: list[PositionLayout] = []
    lock_offsets: list[float | None] = []
    frames: list[PlannedFrame] = []
    focused_at: list[tuple[float, float] | None] = []
    without_z: set[int] = set()
    _check_entries(sequence, has_xy_stage=has_xy_stage, fills_z=fills_z)
    for p, position in enumerate(_stage_positions(sequence)):
        label = f'Position "{position.name}"' if position.name else f"Position {p}"
        own = position.sequence or useq.MDASequence()
        stack = Stack.at(position, sequence)
        z_um, planes_um = _planes(label, stack)
        channels: Sequence[useq.Channel | None] = stack.channels or [None]
        layouts = tuple(_channel_layout(channel, len(planes_um)) for channel in channels)
        setups = [
            _channel_setup(channel, position, position.name or f"Pos{p}", binning or {})
            for channel in channels
        ]
        grid = own.grid_plan or sequence.grid_plan
        autofocus = own.autofocus_plan or sequence.autofocus_plan
        has_z = bool(stack.z_plan)
        is_absolute = stack.z_plan is not None and not stack.z_plan.is_relative
        # useq gives the wells of a plate Z = 0.
        is_bare_well = position.plate_row is not None and not position.z
        lacks_z = not is_absolute and (position.z is None or is_bare_well)
        has_anchor = not lacks_z and (grid is None or grid.is_relative)
        anchor = (position.x or 0.0, position.y or 0.0) if has_anchor else None
        used = {"p": True, "g": grid is not None, "c": channels[0] is not None, "z": has_z}
        for g, (x, y) in enumerate(_tiles(label, position, grid, field_um)):
            for c, layout in enumerate(layouts):
                for z in layout.planes:
                    index = {a: i for a, i in zip("pgcz", (p, g, c, z), strict=True) if used[a]}
                    offset = planes_um[z] + layout.z_offset_um
                    frames.append(
                        PlannedFrame(len(positions), c, z, offset, layout.every, setups[c], index)
                    )
                _limit(len(frames), MAX_FRAMES_PER_TIME_POINT, "frames in a time point")
            focused_at.append((x, y) if is_absolute else anchor)
            if lacks_z:
                without_z.add(len(positions))
            name = (position.name or f"Pos{p}") + (f"_tile{g}" if grid is not None else "")
            positions.append(
                PositionLayout(
                    name=name, x_um=x, y_um=y, z_um=z_um, planes_um=planes_um, channels=layouts
                )
            )
            lock_offsets.append(autofocus.autofocus_motor_offset if autofocus else None)
            _limit(len(positions), MAX_POSITIONS, "positions")
    frames.sort(key=lambda frame: [frame.useq_index.get(axis, 0) for axis in order])
    return Plan(
        times_s=planned_times_s(sequence.time_plan),
        positions=tuple(positions),
        lock_offsets=tuple(lock_offsets),
        frames=tuple(frames),
        keep_light_on_across=frozenset(sequence.keep_shutter_open_across),
        focused_at=tuple(focused_at),
        without_z=frozenset(without_z),
    )


def grid_with_field[Grid: useq.MultiPointPlan](
    grid: Grid, field_um: tuple[float, float] | None
) -> Grid:
    """Return a grid that is spaced by the camera's field, unless it states its own."""
    if field_um is None:
        return grid
    width, height = grid.fov_width or field_um[0], grid.fov_height or field_um[1]
    return cast(Grid, grid.model_copy(update={"fov_width": width, "fov_height": height}))


def _check_entries(sequence: useq.MDASequence, *, has_xy_stage: bool, fills_z: bool) -> None:
    """Raise an error that names every position that lacks a coordinate or has its own times."""
    faults: dict[tuple[str, str], list[str]] = {}
    for p, position in enumerate(_stage_positions(sequence)):
        name = f'"{position.name}"' if position.name else str(p)
        z_plan = Stack.at(position, sequence).z_plan
        if position.z is None and not fills_z and (z_plan is None or z_plan.is_relative):
            faults.setdefault(_NO_Z, []).append(name)
        if position.sequence and position.sequence.time_plan:
            faults.setdefault(_OWN_TIMES, []).append(name)
        grid = (position.sequence or sequence).grid_plan or sequence.grid_plan
        needs_xy = has_xy_stage and (grid is None or grid.is_relative)
        if needs_xy and None in (position.x, position.y):
            faults.setdefault(_NO_XY, []).append(name)
    messages = []
    for (fault, advice), (first, *others) in faults.items():
        also = f" The same holds for {', '.join(others)}." if others else ""
        messages.append(f"Position {first} {fault}{also} {advice}")
    if messages:
        raise InputError(" ".join(messages))


def _limit(count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(
            f"The sequence has more than {most:,} {what}, the most that a run can hold. Check "
            "its steps and intervals, or split it into several runs."
        )


def axis_order(sequence: useq.MDASequence) -> list[str]:
    """Return every axis, the slowest first, or refuse the sequence's order."""
    order = [str(axis) for axis in sequence.axis_order]
    plans: dict[str, Any] = {
        "t": sequence.time_plan,
        "p": sequence.stage_positions,
        "g": sequence.grid_plan,
        "c": sequence.channels,
        "z": sequence.z_plan,
    }
    used = {axis for axis, plan in plans.items() if plan is not None and plan != ()}
    if missing := sorted(used - set(order)):
        raise InputError(
            f'axis_order leaves out "{missing[0]}", so {_AXIS_NAMES[missing[0]]} would be '
            'ignored. Add it, as in "tpgcz".'
        )
    first = next((axis for axis in order if axis in used), "t")
    if "t" in used and first != "t":
        raise InputError(
            f"axis_order puts {_AXIS_NAMES[first]} before time, so there would be no intervals "
            'between time points to measure in. Put "t" first, as in "tpgcz".'
        )
    if "g" not in order:  # a position may still have a grid of its own
        order.insert(order.index("p") + 1 if "p" in order else 0, "g")
    return order + [axis for axis in "pcz" if axis not in order]


def planned_times_s(time_plan: useq.AnyTimePlan | None) -> tuple[float, ...]:
    """Return the time of each time point, counted from the first."""
    if time_plan is None:
        return (0.0,)
    phases = time_plan.phases if isinstance(time_plan, useq.MultiPhaseTimePlan) else [time_plan]
    times_s = [0.0]
    for phase in phases:
        if isinstance(phase, useq.TIntervalDuration) and not phase.interval:
            raise InputError("A time plan with an interval of 0 needs loops, not a duration.")
        steps = phase.loops - 1
        interval_s = phase.interval.total_seconds() if steps else 0.0
        if interval_s < 0 or steps < 0:
            raise InputError("The time plan has a negative interval or duration. Correct it.")
        _limit(len(times_s) + steps, MAX_TIME_POINTS, "time points")
        start_s = times_s[-1]
        times_s.extend(start_s + interval_s * step for step in range(1, steps + 1))
    return tuple(times_s)


def _stage_positions(sequence: useq.MDASequence) -> Sequence[useq.Position]:
    positions = sequence.stage_positions
    if isinstance(positions, useq.WellPlatePlan):
        _limit(len(positions), MAX_POSITIONS, "positions")
        return positions.image_positions
    # An absolute grid needs no position. With neither, only the markers are imaged.
    return positions or ([] if sequence.grid_plan is None else [useq.Position()])


def _planes(label: str, stack: Stack) -> tuple[float, tuple[float, ...]]:
    """Return a position's Z, and the height of each plane above it."""
    z_plan = stack.z_plan
    if z_plan is not None:
        _limit(z_plan.num_positions(), MAX_FRAMES_PER_TIME_POINT, "planes in a stack")
    z_um, planes = stack.heights_um()
    if not planes:
        raise InputError(f"{label} has a Z plan with no planes. Check its ends and its step.")
    if z_plan is not None and not z_plan.is_relative:
        z_um = (min(planes) + max(planes)) / 2
        planes = [z - z_um for z in planes]
    return z_um or 0.0, tuple(round(z, 9) for z in planes)


def _tiles(
    label: str,
    position: useq.Position,
    grid: useq.MultiPointPlan | None,
    field_um: tuple[float, float] | None,
) -> Iterator[tuple[float, float]]:
    x, y = position.x or 0.0, position.y or 0.0
    if grid is not None and not grid.is_relative:
        x = y = 0.0
    if grid is None:
        yield x, y
        return
    needs_field = not isinstance(grid, useq.RandomPoints | useq.RelativePosition)
    if needs_field and not (grid.fov_width and grid.fov_height):
        if field_um is None:
            raise InputError(
                f"{label} has a grid, but the pixel size is unknown. Calibrate it in the "
                "configuration, or give the grid a fov_width and a fov_height."
            )
        grid = grid_with_field(grid, field_um)
    check_polygon(grid)
    _limit(grid.num_positions(), MAX_POSITIONS, "positions")
    for tile in grid:
        yield x + (tile.x or 0.0), y + (tile.y or 0.0)


def _channel_layout(channel: useq.Channel | None, plane_count: int) -> ChannelLayout:
    if channel is None:
        return ChannelLayout(name=ChannelSetup().name, planes=tuple(range(plane_count)))
    return ChannelLayout(
        name=channel.config,
        planes=tuple(range(plane_count)) if channel.do_stack else (plane_count // 2,),
        every=channel.acquire_every,
        z_offset_um=channel.z_offset,
    )


def _channel_setup(
    channel: useq.Channel | None,
    position: useq.Position,
    position_name: str,
    binning: Mapping[str, int],
) -> ChannelSetup:
    properties = [(device, name, str(value)) for device, name, value in position.properties or ()]
    if channel and channel.camera:
        properties.append((*CAMERA, channel.camera))
    return ChannelSetup(
        (channel.group, channel.config) if channel else None,
        channel.exposure if channel else None,
        tuple(properties),
        role="position" if position.properties else "channel",
        position=position_name,
        binning=binning.get(channel.config) if channel else None,
    )
