"""Finds what a plan could do, but what its author cannot have meant."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import useq

from napari_ipfs.acquisition.planning.plan import Plan, axis_order, grid_with_field
from napari_ipfs.acquisition.planning.refinement import refine_reach_um
from napari_ipfs.experiment import (
    MARK_SEARCH_UM,
    Experiment,
    Marker,
    implausible_settings,
    looks_like_mm,
    quoted,
    spacing_near_origin,
)
from napari_ipfs.storage import format_duration

_MAX_TRAVEL_UM = 1_000_000.0
_MAX_TRAVEL_MM = 300.0
_MAX_GRID_MM = 30.0
_FAR_FROM_ORIGIN_UM = 2000.0
_FINEST_STEP_UM = 0.005
_SHORT_EXPOSURE_MS = 0.1
_LONGEST_EXPOSURE_MS = 3_600_000.0
_USUAL_FIELD_UM = 100.0
_MAX_LEVEL_SPAN_UM = 3000.0
_MAX_TILT = 0.01
_THICKEST_GLASS_UM = 1000.0  # a slide, as the Z drive measures it
_USE_SURFACE = "Focus on three or more of them, and give those as starting_z.points"


class Doubt(NamedTuple):
    """Something that looks like a mistake. If it is certain to be one, a new run is refused."""

    message: str
    is_certain: bool = True


def find_doubts(
    experiment: Experiment, plan: Plan, field_um: tuple[float, float] | None
) -> list[Doubt]:
    """Return all that looks like a mistake, each once."""
    sequence = experiment.sequence
    own = [position.sequence for position in sequence.stage_positions if position.sequence]
    settings = implausible_settings(experiment.focus, experiment.hardware)
    doubts = [Doubt(f"{path}: {message}") for path, message in settings.items()]
    doubts += [*_time_plan(sequence.time_plan), *_plate(sequence.stage_positions)]
    for part in (sequence, *own):
        doubts += [*_stack(part), *_grid(part.grid_plan, field_um), *_exposures(part)]
    for part in own:
        doubts += _ignored_settings(part, sequence)
    doubts += _ignored_places(sequence)
    doubts += _units(experiment, plan, min(field_um or (_USUAL_FIELD_UM,)))
    doubts += _heights(experiment, plan)
    return list(dict.fromkeys(doubts))


def _time_plan(time_plan: useq.AnyTimePlan | None) -> Iterator[Doubt]:
    phases = time_plan.phases if isinstance(time_plan, useq.MultiPhaseTimePlan) else [time_plan]
    for phase in phases:
        if isinstance(phase, useq.TIntervalDuration) and phase.duration and phase.loops < 2:
            duration, interval = (t.total_seconds() for t in (phase.duration, phase.interval))
            yield Doubt(
                f"The duration ({format_duration(duration)}) is shorter than the interval "
                f"({format_duration(interval)}), so nothing would be repeated. Lengthen the "
                "duration, and check its unit. In a file, a number with no unit is seconds, and "
                "loops: 1 gives a single time point."
            )


def _stack(sequence: useq.MDASequence) -> Iterator[Doubt]:
    match z_plan := sequence.z_plan:
        case useq.ZRangeAround():
            height_um = z_plan.range
        case useq.ZTopBottom():
            height_um = z_plan.top - z_plan.bottom
        case useq.ZAboveBelow():
            height_um = abs(z_plan.above) + abs(z_plan.below)
        case _:
            return
    if height_um > 0 and (z_plan.num_positions() < 2 or z_plan.step > 2 * height_um):
        yield Doubt(
            f"A stack of {height_um:g} µm has a step of {z_plan.step:g} µm, which gives no stack "
            "of that height. Both are in µm: lower the step, or remove the Z plan."
        )
    elif height_um > 0 and z_plan.step < _FINEST_STEP_UM:
        yield Doubt(f"A stack has a step of {z_plan.step:g} µm. Give its height and step in µm.")
    elif sequence.channels and not any(channel.do_stack for channel in sequence.channels):
        yield Doubt("No channel has do_stack on, so only the middle plane is imaged.", False)


def _exposures(sequence: useq.MDASequence) -> Iterator[Doubt]:
    for channel in sequence.channels:
        if channel.exposure and not _SHORT_EXPOSURE_MS <= channel.exposure <= _LONGEST_EXPOSURE_MS:
            yield Doubt(
                f"The exposure of {quoted(channel.config)} is {channel.exposure:g} ms. Check that "
                "you gave it in ms.",
                channel.exposure > _LONGEST_EXPOSURE_MS,
            )


def _ignored_settings(own: useq.MDASequence, sequence: useq.MDASequence) -> Iterator[Doubt]:
    """Refuse the settings of a position's own sequence that only the whole run can have."""
    plans = {"g": own.grid_plan, "c": own.channels, "z": own.z_plan}
    orders = (
        [axis for axis in order if plans.get(axis)]
        for order in (own.axis_order, axis_order(sequence))
    )
    ignored = {
        "setup": own.setup is not None,
        "axis_order": "axis_order" in own.model_fields_set and next(orders) != next(orders),
        "keep_shutter_open_across": own.keep_shutter_open_across
        not in ((), sequence.keep_shutter_open_across),
    }
    for key in filter(ignored.get, ignored):
        yield Doubt(
            f"A position's own sequence sets {key}, which only the whole sequence can. Move it "
            "there, or remove it. A position's properties can set a device for that position.",
            key != "keep_shutter_open_across",  # that one changes no frame
        )


def _grid(grid: object, field_um: tuple[float, float] | None) -> Iterator[Doubt]:
    if isinstance(grid, useq.RandomPoints):
        if (count := len({(point.x, point.y) for point in grid})) < grid.num_points:
            yield Doubt(
                f"Only {count} of {grid.num_points} random points fit into their area. Enlarge "
                "max_width and max_height, which are in µm, or ask for fewer."
            )
        return
    match grid:
        case useq.GridWidthHeight():
            size_um = max(grid.width, grid.height)
        case useq.GridFromEdges():
            size_um = max(abs(grid.right - grid.left), abs(grid.top - grid.bottom))
        case useq.GridFromPolygon():
            size_um = float(np.ptp(grid.vertices, axis=0).max())
        case _:
            return
    width_um = grid_with_field(grid, field_um).fov_width or _USUAL_FIELD_UM
    if 0 < size_um < min(_MAX_GRID_MM, width_um / 4):
        yield Doubt(
            f"A grid is only {size_um:g} µm across, so it would be a single tile. Give its size "
            "in µm and not in mm, or remove it."
        )


def _ignored_places(sequence: useq.MDASequence) -> Iterator[Doubt]:
    if sequence.grid_plan is None or sequence.grid_plan.is_relative:
        return
    # useq has dropped their X and Y, so only another Z or other settings could be meant.
    plain = [p for p in sequence.stage_positions if not (p.sequence or p.properties)]
    if (count := len(plain)) > 1:
        yield Doubt(
            f"The grid has absolute coordinates, so the same tiles would be imaged for all {count} "
            "positions. Give it as rows and columns, or give each position a grid of its own.",
            len({position.z for position in plain}) < count,
        )


def _plate(plate: object) -> Iterator[Doubt]:
    if not isinstance(plate, useq.WellPlatePlan):
        return
    if not len(plate.selected_well_indices):
        yield Doubt("The plate has no selected wells. Select some, or leave selected_wells out.")
    points = plate.well_points_plan
    if isinstance(points, useq.GridRowsColumns) and points.rows * points.columns > 1:
        if not (points.fov_width and points.fov_height):
            yield Doubt(
                "The grid in each well has no field size, so its tiles would be 1 µm apart. Give "
                "it a fov_width and a fov_height."
            )
    elif isinstance(points, useq.RandomPoints) and math.isinf(points.max_width + points.max_height):
        pass  # useq fits these to the well
    else:
        yield from _grid(points, None)
    if all(0 < abs(value) <= _MAX_TRAVEL_MM and value % 1 for value in plate.a1_center_xy):
        yield Doubt("The plate's a1_center_xy looks like mm, but it is read as µm.", False)


def _units(experiment: Experiment, plan: Plan, field_um: float) -> Iterator[Doubt]:
    saved = experiment.sequence.stage_positions
    listed = [] if isinstance(saved, useq.WellPlatePlan) else saved
    positions = [(p.x, p.y) for p in listed if p.x is not None and p.y is not None]
    markers = [(marker.x, marker.y) for marker in experiment.followed_markers]
    pairs = ("positions", positions, markers), ("markers", markers, positions)
    for what, places, others in pairs:
        spacing_um = spacing_near_origin(places)
        if spacing_um is None or spacing_um >= field_um / 4:
            continue
        are_others_far = min((math.hypot(*xy) for xy in others), default=0) > _FAR_FROM_ORIGIN_UM
        yield Doubt(
            f"The {what} lie near the origin and only {spacing_um:.2g} µm apart, so they show the "
            "same field. If their X and Y are in mm, multiply them by 1000, or call a list's "
            'columns "x (mm)" and "y (mm)".',
            looks_like_mm(places) or are_others_far,
        )
    everything = markers + [(position.x_um, position.y_um) for position in plan.positions]
    if everything and (span_um := np.ptp(everything, axis=0).max()) > _MAX_TRAVEL_UM:
        yield Doubt(
            f"The markers and positions are spread over {span_um / 1e6:.3g} m, more than a stage "
            "travels. Give X and Y in µm, and a plate's well_spacing in mm."
        )


def _heights(experiment: Experiment, plan: Plan) -> Iterator[Doubt]:
    sequence, markers = experiment.sequence, experiment.followed_markers
    ignored = {p.z for p in sequence.stage_positions if not (p.sequence and p.sequence.z_plan)}
    if sequence.z_plan and not sequence.z_plan.is_relative and len(ignored - {None, 0}) > 1:
        yield Doubt(
            "The positions have different Z, which the absolute Z plan ignores. To use them, give "
            "the Z plan as a range.",
            False,
        )
    for carrier, indices in plan.positions_by_carrier(markers).items():
        own = [marker for marker in markers if marker.carrier == carrier]
        if wells := [index for index in indices if index in plan.without_z]:
            low, high = experiment.focus.z_limits
            yield Doubt(
                f"The plate has no Z for {len(wells)} positions, so they would be imaged at Z = 0. "
                "Focus on three or more wells, and give those as starting_z.points.",
                not low <= 0 <= high or any(abs(marker.z) > MARK_SEARCH_UM for marker in own),
            )
            continue
        if not experiment.hardware.lock:  # which finds each position's Z itself
            for group in _sharing_one_z(plan, indices):
                yield from _one_z(experiment, plan, group, own)
        at_zero = [plan.positions[i].name for i in indices if not plan.positions[i].z_um]
        if at_zero and own and min(abs(m.z) for m in own) > _THICKEST_GLASS_UM + MARK_SEARCH_UM:
            others = "".join(f", {quoted(name)}" for name in at_zero[1:])
            yield Doubt(
                f"Position {quoted(at_zero[0])}{others}: Z is exactly 0, and the markers are near "
                f"Z = {own[0].z:.0f} µm, so its Z was never recorded. Focus on it, or leave its Z "
                "out and use starting_z."
            )


def _sharing_one_z(plan: Plan, indices: list[int]) -> list[list[int]]:
    """Return the whole carrier if it is level, or else each of its grids that is."""
    grids: dict[object, list[int]] = {}
    for index in indices:
        grids.setdefault(plan.focused_at[index], []).append(index)

    def is_level(group: list[int]) -> bool:
        return len(group) > 1 and len({plan.positions[index].z_um for index in group}) == 1

    return [indices] if is_level(indices) else list(filter(is_level, grids.values()))


def _one_z(
    experiment: Experiment, plan: Plan, group: list[int], markers: Sequence[Marker]
) -> Iterator[Doubt]:
    positions = [plan.positions[index] for index in group]
    xy_um = np.array([(position.x_um, position.y_um) for position in positions])
    span_um = float(np.hypot(*np.ptp(xy_um, axis=0)))
    starting_z = experiment.starting_z
    if span_um < _MAX_LEVEL_SPAN_UM or (starting_z and starting_z.points):
        return
    start = f"{len(group)} positions that are spread over {span_um / 1000:.0f} mm share one Z"
    advice = f"{_USE_SURFACE}, with a relative Z plan."
    low_um, high_um = plan.reach_um(group[0])
    difference_um = float(np.ptp(xy_um @ _slope(markers)))
    focus, refine = experiment.focus, starting_z and starting_z.refine
    reach_um = refine_reach_um(refine, focus) if refine else focus.z_range
    if difference_um > high_um - low_um + 2 * reach_um:
        yield Doubt(
            f"{start}, but the markers show a tilt of {difference_um:.0f} µm across them. {advice}"
        )
    elif not refine:
        yield Doubt(
            f"{start}, so a slight tilt would put most of them out of focus. {advice}", False
        )


def _slope(markers: Sequence[Marker]) -> tuple[float, float]:
    """Return the slope of the glass, or zero if the markers do not clearly show one."""
    places = np.reshape([(marker.x, marker.y, marker.z) for marker in markers], (-1, 3))
    if len(places) < 2 or np.hypot(*np.ptp(places[:, :2], axis=0)) < _MAX_LEVEL_SPAN_UM:
        return 0.0, 0.0
    places = places - places.mean(axis=0)
    x, y = np.linalg.lstsq(places[:, :2], places[:, 2], rcond=0.2)[0]
    # A steeper slope more likely means that the markers are on different sides of the glass.
    return (float(x), float(y)) if math.hypot(x, y) < _MAX_TILT else (0.0, 0.0)
