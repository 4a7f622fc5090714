"""Recognises settings and stage coordinates that were written in the wrong unit."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from napari_ipfs.experiment.settings import FocusSettings, HardwareSettings

# The least value above zero, the most, and the unit. The models themselves take any value, so that
# every stored experiment still opens.
_PLAUSIBLE = {
    "focus.z_range": (0.1, 1000, "µm"),
    "focus.z_step": (0.002, 200, "µm"),
    "focus.channel.exposure": (0, 10_000, "ms"),
    "focus.max_delay": (0, 21_600, "s"),
    "focus.max_drift": (0.1, 10_000, "µm"),
    "focus.xy_deadband": (0, 200, "µm"),
    "focus.xy_search_radius": (0.5, 20_000, "µm"),
    "focus.follow_sample.max_offset": (0.05, 5000, "µm"),
    "focus.follow_sample.max_xy_offset": (0.5, 20_000, "µm"),
    "hardware.run_up": (0.01, 500, "µm"),
    "hardware.park_distance": (0.1, 25_000, "µm"),
    "hardware.retract_distance": (0.1, 25_000, "µm"),
    "hardware.xy_settle_time": (0, 30, "s"),
    "hardware.z_settle_time": (0, 30, "s"),
    "hardware.lamp_settle_time": (0, 60, "s"),
    "hardware.xy_tolerance": (0.01, 1000, "µm"),
    "hardware.z_tolerance": (0.001, 100, "µm"),
    "hardware.move_timeout": (0, 3600, "s"),
    "hardware.dead_after": (0, 21_600, "s"),
    "hardware.lock.timeout": (0, 600, "s"),
    "hardware.lock.settle_time": (0, 60, "s"),
}
_LEAST_Z_ROOM_UM = 1.0
_MAX_TRAVEL_MM = 300.0
_STAGE_PRECISION_UM = 3.0
_WIDEST_WELL_PITCH_MM = 40.0
_FEWEST_WELLS = 6


def implausible_settings(focus: FocusSettings, hardware: HardwareSettings) -> dict[str, str]:
    """Return a message for each setting that no microscope needs, by paths like "focus.z_step"."""
    found = {}
    for path, (least, most, unit) in _PLAUSIBLE.items():
        part, *names = path.split(".")
        value: Any = focus if part == "focus" else hardware
        for name in names:
            value = value and getattr(value, name)
        if value and not least <= value <= most:
            bound = f"at least {least:g}" if value < least else f"at most {most:g}"
            found[path] = f"It is {value:g} {unit}. Check the unit, and give {bound} {unit}."
    if (room_um := focus.z_limits[1] - focus.z_limits[0]) < _LEAST_Z_ROOM_UM:
        found["focus.z_limits"] = f"They are only {room_um:g} µm apart. Give them in µm."
    return found


def spacing_near_origin(xy: Iterable[tuple[float, float]]) -> float | None:
    """Return the usual distance between neighbours, if all places could be on a stage in mm."""
    places = np.unique(np.reshape(list(xy), (-1, 2)), axis=0)
    if len(places) < 2 or np.abs(places).max() > _MAX_TRAVEL_MM:
        return None
    return float(np.median(KDTree(places).query(places, k=2)[0][:, 1]))


def looks_like_mm(xy: Iterable[tuple[float, float]]) -> bool:
    """Tell whether places make sense in mm, and hardly any in µm.

    They then lie near the origin, have decimals, and are either closer together than a stage
    repeats, or many and spaced like the wells of a plate.
    """
    places = set(xy)
    spacing = spacing_near_origin(places)
    if spacing is None or not any(value % 1 for place in places for value in place):
        return False
    is_like_plate = len(places) >= _FEWEST_WELLS and spacing <= _WIDEST_WELL_PITCH_MM
    return spacing < _STAGE_PRECISION_UM or is_like_plate
