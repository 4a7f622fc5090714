"""The docks' labels for the settings, which messages name by their keys in the experiment file."""

import re

from napari_ipfs.experiment import (
    Draft,
    FocusSettings,
    FollowSample,
    HardwareLock,
    HardwareSettings,
)

_LABELS = {
    "z_range": "Marker scan range",
    "z_step": "Marker scan step",
    "max_drift": "Largest correction",
    "correct_xy": "Follow sideways too",
    "metric": "Sharpness metric",
    "dead_after": "Recovery time",
    "follow_sample": "Follow the cells",
    "max_xy_offset": "Largest XY offset",
    "fit_peak": "Fit the sharpest Z",
    "channel": "Cells' channel",
    "probe": "Probe the cells",
    "max_offset": "Largest offset",
    "toward_sample": "Direction toward the sample",
    "keep_on": "Never switch",
    "properties": "Device settings",
    "hardware.lock": "Work with a hardware focus lock",
}
_VALUES = {
    "lock": "lock: match reference images",
    "scan": "scan: as in the paper",
    "none": "none: correct nothing",
}
_TIMES = {
    *("watch_interval", "between_positions", "max_delay", "timeout", "move_timeout", "dead_after"),
    *("settle_time", "xy_settle_time", "z_settle_time", "lamp_settle_time"),
}
_KEYS = [
    name
    for model in (FocusSettings, FollowSample, HardwareSettings, HardwareLock)
    for name in model.model_fields
    if "_" in name
]
# Only whole keys are looked up. Users' names stand in quotes and are left alone, as are paths.
_KEY = re.compile(
    r'"[^"]*"|“[^”]*”|(?<![\w/\\.-])(?:focus\.|hardware\.lock\.|hardware\.)?'
    rf"({'|'.join(_KEYS)}|hardware\.lock)(?![\w/\\-]|\.\w)"
)


def setting_label(path: str) -> str:
    """Return the label of a setting's field, given its key or a path such as "focus.z_step"."""
    key = path if path in _LABELS else path.rpartition(".")[2]
    words = " ".join(word.upper() if word in ("z", "xy") else word for word in key.split("_"))
    return _LABELS.get(key, words[0].upper() + words[1:])


def setting_unit(key: str) -> str:
    """Return the unit of a setting that is a number. Each is a time or else a length."""
    return "s" if key in _TIMES else "µm"


def with_labels(message: str) -> str:
    """Return a message in which each key of the experiment file is replaced by its label."""
    return _KEY.sub(lambda key: f"“{setting_label(key[1])}”" if key[1] else key[0], message)


def light_name(draft: Draft) -> str:
    """Return what to call the focus channel. A run with no marker never speaks of markers."""
    return "marker light" if draft.uses_markers else "focus light"


def value_label(value: object) -> str:
    """Return a setting's value in words."""
    if isinstance(value, str):
        return _VALUES.get(value, value)
    if isinstance(value, float | int) and not isinstance(value, bool):
        return f"{value:g}"
    if isinstance(value, list) and all(isinstance(each, str) for each in value):
        return ", ".join(value)
    return "on" if value else "off"
