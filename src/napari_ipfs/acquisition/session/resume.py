"""Checks that a stopped run can continue on this microscope."""

import math
from typing import Self

from pydantic import BaseModel

from napari_ipfs.acquisition.session.property_log import PropertyLog, PropertyRow
from napari_ipfs.errors import CoordinatesError, InputError
from napari_ipfs.hardware import Microscope, SavedSettings
from napari_ipfs.hardware.lights import Switch
from napari_ipfs.storage import Layout, Run

# A stage that was just zeroed reads this close to 0.
_ZERO_UM = 1.0
# A stage this far from all that the run visits was moved, or counts from elsewhere.
_FAR_UM = 2000.0


class MicroscopeRecord(BaseModel):
    """The microscope at the start of a run, as the manifest keeps it."""

    settings: SavedSettings
    objectives: dict[str, str]
    field_um: tuple[float, float] | None
    stack_rest_um: float
    stage_um: tuple[float, float, float]
    lock_offset: float | None = None
    properties: list[PropertyRow] = []
    lights_found_on: list[tuple[Switch, str]] = []

    @classmethod
    def of(cls, run: Run) -> Self:
        """Read a run's record."""
        return cls.model_validate(run.manifest.microscope)


def elapsed_s(run: Run, utc_s: float) -> float:
    """Return the run's time now. It never goes back, even if the computer's date has."""
    tables = run.frames, run.drift, run.notices, run.time_points
    latest_s = max(float(table["time_s"].to_numpy().max(initial=0.0)) for table in tables)
    return max(utc_s - run.started.timestamp(), latest_s)


def check_resumable(run: Run, microscope: Microscope, time_point_count: int) -> None:
    """Raise unless the run is unfinished and the microscope looks as the run left it."""
    if run.summary.outcome == "completed" and time_point_count <= run.layout.time_point_count:
        raise InputError(
            f'"{run.path}" is complete, so there is nothing to resume. To continue it, add time '
            "points."
        )
    record = MicroscopeRecord.of(run)
    for turret, objective in microscope.objectives().items():
        if record.objectives.get(turret, objective) != objective:
            raise InputError(
                f'The run used the objective "{record.objectives[turret]}", but "{objective}" is '
                "in place. Select the run's, then resume."
            )
    PropertyLog(microscope, run).require_same_optics()


def check_coordinates(run: Run, microscope: Microscope) -> None:
    """Raise if the stage looks re-zeroed since the run stopped."""
    if reason := _rezero_reason(run, microscope, MicroscopeRecord.of(run)):
        x, y, z = microscope.position()
        raise CoordinatesError(
            f"The stage reads ({x:g}, {y:g}, {z:g}), {reason}. If it was re-zeroed, the run's "
            "positions and limits point to the wrong places. Restore the coordinates, or confirm "
            "that they still hold."
        )


def check_same_frames(stored: Layout, present: Layout) -> None:
    """Raise unless the camera gives frames that fit the run's images."""
    has_scales = stored.pixel_size_um and present.pixel_size_um

    def describe(layout: Layout) -> str:
        channels = sum(len(position.channels) for position in layout.positions)
        shapes = {c.frame_shape or layout.frame_shape for p in layout.positions for c in p.channels}
        sizes = " and ".join(f"{width}×{height}" for height, width in sorted(shapes))
        scale = f" of {layout.pixel_size_um:.3g} µm pixels" if has_scales else ""
        return f"{sizes} {layout.dtype} ({channels} in C){scale}"

    if stored.positions and describe(stored) != describe(present):
        raise InputError(
            f"The run's frames are {describe(stored)}, but the camera now gives "
            f"{describe(present)}. Set the camera as it was, then resume."
        )


def _rezero_reason(run: Run, microscope: Microscope, record: MicroscopeRecord) -> str:
    """Return why the coordinates look re-zeroed, if they do."""
    x, y, z = here = microscope.position()
    as_at_start = math.dist(here, record.stage_um) <= _ZERO_UM
    if as_at_start and run.time_points.empty and run.drift.empty:  # it stopped before it moved
        return ""
    focus = run.experiment.focus
    sites = [(marker.x, marker.y, marker.z) for marker in run.experiment.markers]
    sites += [(p.x_um, p.y_um, p.z_um) for p in run.layout.positions]
    xs, ys, zs = zip(*sites, strict=True)
    low, high = microscope.z_bounds
    if not low - _ZERO_UM <= z <= high + _ZERO_UM:
        return "outside the run's z_limits"
    reach_um = focus.max_drift + run.experiment.hardware.park_distance
    if abs(z) <= _ZERO_UM and min(map(abs, zs)) > reach_um and min(abs(low), abs(high)) > _ZERO_UM:
        return "with Z at zero, far from every marker and position"
    if not microscope.drives.xy_stage or as_at_start:
        return ""
    if max(min(xs) - x, x - max(xs), min(ys) - y, y - max(ys)) > _FAR_UM:
        return "far from every marker and position"
    # The run is never closer to the sample than the place that it is at or is heading for.
    could_be_at_origin = any(
        math.hypot(site_x, site_y) <= focus.xy_search_radius
        and microscope.toward_sample * (z - site_z) <= focus.max_drift
        for site_x, site_y, site_z in sites
    )
    if math.hypot(x, y) <= _ZERO_UM and not could_be_at_origin:
        return "with X and Y at zero, where the run did not leave it"
    return ""
