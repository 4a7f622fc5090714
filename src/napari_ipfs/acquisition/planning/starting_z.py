"""Gives wells and tiles their Z, from a surface through the points that the user has focused."""

from collections.abc import Iterator, Mapping, Sequence, Set

import numpy as np

from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Experiment, FocusedPoint, enclosing_names, quoted
from napari_ipfs.experiment.carriers import carrier_of
from napari_ipfs.focus import Floats, HeightFit, fit_heights, spans_places
from napari_ipfs.storage import PositionLayout

Point = tuple[float, float, float]

# As shares of z_range, which is about 2.5 depths of field.
_FOCUSING_ERROR = 0.1
_POOR_FIT = 0.4
_MAX_FLAT_SPAN_UM = 10_000.0
_MAX_SLOPE = 0.02
_REMEDY = "Focus more points."


def with_starting_z(
    experiment: Experiment,
    saved: Sequence[PositionLayout],
    by_carrier: Mapping[str | None, list[int]],
    focused_at: Sequence[tuple[float, float] | None],
    without_z: Set[int],
) -> tuple[tuple[PositionLayout, ...], tuple[str, ...]]:
    """Give the surface's Z to each position that was not focused itself. Also return warnings.

    The tiles around a focused position keep its Z, and add the surface's slope and bend. `Plan`
    describes the last three arguments.
    """
    assert experiment.starting_z is not None
    given = _points_by_carrier(experiment.starting_z.points, saved, experiment)
    positions, warnings = list(saved), []
    is_used, z_range_um = False, experiment.focus.z_range
    for carrier, indices in by_carrier.items():
        anchors = {i: anchor for i in indices if (anchor := focused_at[i])}
        places = {i: (positions[i].x_um, positions[i].y_um) for i in indices}
        open_places = {i: xy for i, xy in places.items() if anchors.get(i) != xy}
        points = given.get(carrier) or sorted({(*anchors[i], positions[i].z_um) for i in anchors})
        is_optional = carrier not in given and without_z.isdisjoint(indices)
        if not open_places or (is_optional and not _spans(points, list(places.values()))):
            continue
        is_used = True
        prefix = f"Starting Z on carrier {quoted(carrier)}: " if carrier else "Starting Z: "
        wanted = list(dict.fromkeys([*open_places.values(), *anchors.values()]))
        if problem := _surface_problem(points, wanted):
            raise InputError(prefix + problem)
        fit = fit_heights(np.array(points), np.array(wanted), _FOCUSING_ERROR * z_range_um)
        surface = dict(zip(wanted, fit.z_um.round(3).tolist(), strict=True))
        for i, xy in open_places.items():
            offset_um = positions[i].z_um - surface[anchors[i]] if i in anchors else 0.0
            positions[i] = positions[i].model_copy(update={"z_um": surface[xy] + offset_um})
        found = _fit_warnings(np.array(points), np.array(wanted), fit, _POOR_FIT * z_range_um)
        warnings += [prefix + warning for warning in found]
    if given and not is_used:
        raise InputError(
            "starting_z.points would change nothing, because every position has its own Z or an "
            "absolute Z plan. Use a relative Z plan and leave out the positions' Z."
        )
    return tuple(positions), tuple(warnings)


def _surface_problem(points_um: Sequence[Point], place_xy_um: Sequence[tuple[float, float]]) -> str:
    """Return why focused points (X, Y, Z) do not fix a surface under some places, or nothing."""
    if len(points_um) < 3:
        return (
            f"A surface needs three or more focused points, and there are {len(points_um)}. Focus "
            "on wells or tiles near the corners."
        )
    if not _spans(points_um, place_xy_um):
        return (
            "The focused points lie nearly in one line or place, so the slope under the positions "
            "is unknown. Focus on wells or tiles near the corners."
        )
    return ""


def _spans(points_um: Sequence[Point], place_xy_um: Sequence[tuple[float, float]]) -> bool:
    return spans_places(np.reshape(points_um, (-1, 3))[:, :2], np.array(place_xy_um))


def _points_by_carrier(
    points: Sequence[FocusedPoint], positions: Sequence[PositionLayout], experiment: Experiment
) -> dict[str | None, list[Point]]:
    named: dict[str, list[int]] = {}
    for index, position in enumerate(positions):
        for name in enclosing_names(position.name):
            named.setdefault(name, []).append(index)
    grouped: dict[str | None, list[Point]] = {}
    for point in points:
        name, x, y = "", point.x or 0.0, point.y or 0.0
        if point.position is not None:
            parts = [positions[index] for index in named.get(point.position, ())]
            if not parts or len({part.name for part in parts}) < len(parts):
                raise InputError(
                    f"starting_z has a point at {quoted(point.position)}, which is not the name of "
                    "exactly one position or selected well. Correct the name, or give x and y."
                )
            x, y = np.mean([(part.x_um, part.y_um) for part in parts], axis=0).tolist()
            name = parts[0].name
        carrier = carrier_of(name, x, y, experiment.markers, experiment.position_carriers)
        grouped.setdefault(carrier, []).append((x, y, point.z))
    return grouped


def _fit_warnings(
    points: Floats, places: Floats, fit: HeightFit, tolerance_um: float
) -> Iterator[str]:
    span_um = float(np.hypot(*np.ptp(np.vstack([points[:, :2], places]), axis=0)))
    if fit.outlier is not None:
        x, y, z = points[fit.outlier]
        yield f"The point at ({x:.0f}, {y:.0f}, {z:g}) contradicts the others. Focus on it again."
    if np.ptp(points[:, 2]) > _MAX_SLOPE * span_um + tolerance_um:
        yield (
            f"The points differ by {np.ptp(points[:, 2]):.0f} µm in Z, which is more than a tilt "
            "usually explains. Check their Z."
        )
    if count := sum(fit.is_outside):
        yield (
            f"{count} positions lie far outside the focused points, where the tilt is not "
            "followed. Focus on points near the corners."
        )
    elif np.isnan(fit.error_um).all():
        if span_um > _MAX_FLAT_SPAN_UM:
            yield (
                f"The points give only a plane, but over {span_um / 1000:.0f} mm a plate or slide "
                f"usually bows. {_REMEDY}"
            )
    elif (error_um := fit.error_um.max()) > tolerance_um:
        x, y = places[fit.error_um.argmax()]
        yield (
            f"The surface fits poorly: its Z is uncertain by {error_um:.1f} µm near ({x:.0f}, "
            f"{y:.0f}). {_REMEDY}"
        )
