"""Finds the travel that a stage declares. The core has no call for it, so its properties tell."""

import math
import re

from pymmcore_plus import CMMCorePlus

from napari_ipfs.hardware.properties import as_number, read_property

_UNITS_UM = {"mm": 1000.0, "nm": 0.001}
_ABOUT_TRAVEL = {"lim", "limit", "pos", "position", "travel", "range"}
_FILLERS = {"x", "y", "z", "um", "m", "microns", "stage", "axis", "soft", "software", *_UNITS_UM}
_LOWER = {"lower", "low", "min", "minimum", "negative"}
_UPPER = {"upper", "high", "max", "maximum", "positive"}
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_REVERSAL = re.compile(r"(?i)transpose|polarity")


def declared_length_um(core: CMMCorePlus, stage: str) -> float:
    """Return the length of a Z drive's travel, from a property such as "PiezoTravelRange(um)"."""
    for name in core.getDevicePropertyNames(stage):
        words = set(map(str.lower, _WORD.findall(name)))
        if words & {"travel", "range"} and words <= {"piezo", "travel", "range", *_FILLERS}:
            return _scale(words) * (as_number(read_property(core, (stage, name))) or math.inf)
    return math.inf


def _scale(words: set[str]) -> float:
    return next((um for unit, um in _UNITS_UM.items() if unit in words), 1.0)


def declared_travel_um(core: CMMCorePlus, stage: str, axis: str = "z") -> tuple[float, float]:
    """Return the lowest and highest place on an axis. An end that is not declared is infinite.

    They are the limits of a property such as "Position", or the values of properties such as
    "LowerLimX(mm)" and "Stage High Position(um)".
    """
    lows, highs = [-math.inf], [math.inf]
    for name in core.getDevicePropertyNames(stage):
        if _REVERSAL.search(name) and read_property(core, (stage, name)) in ("1", "Reversed"):
            return -math.inf, math.inf  # the limits are then not in the coordinates that we use
        words = set(map(str.lower, _WORD.findall(name)))
        if (words & {"x", "y", "z"} or {"z"}) != {axis}:
            continue
        scale, rest = _scale(words), words - _FILLERS - _ABOUT_TRAVEL
        if rest <= {"set"} and words & {"pos", "position", axis}:
            if core.hasPropertyLimits(stage, name):
                lows.append(scale * core.getPropertyLowerLimit(stage, name))
                highs.append(scale * core.getPropertyUpperLimit(stage, name))
        elif len(rest) == 1 and rest <= _LOWER | _UPPER and words & {*_ABOUT_TRAVEL, axis}:
            value = as_number(read_property(core, (stage, name)))
            (lows if rest <= _LOWER else highs).extend([] if value is None else [scale * value])
    # A drive that counts against its voltage has its ends swapped, and unset ends are equal.
    low, high = sorted((max(lows), min(highs)))
    return (low, high) if low < high else (-math.inf, math.inf)
