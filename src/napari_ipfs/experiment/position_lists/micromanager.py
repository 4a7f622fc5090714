"""Position lists of Micro-Manager 1.4 and 2.0, which are two layouts of JSON."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from napari_ipfs.errors import InputError
from napari_ipfs.experiment.parsing import errors_prefixed_with, parse_number, quoted
from napari_ipfs.experiment.position_lists.entries import (
    PositionList,
    is_lock_offset,
    make_position,
)
from napari_ipfs.experiment.validation import check_position_count

_NAMED_LIKE_FOCUS = re.compile(r"(?<![a-z])z|Z|(?i:focus|piezo|objective)")
_NAMED_LIKE_PIEZO = re.compile(r"piezo|galvo|pifoc|nano", re.IGNORECASE)


@dataclass(frozen=True)
class _Entry:
    label: str
    default_xy: str
    default_z: str
    devices: dict[str, list[float]]

    def names(self, axes: int) -> list[str]:
        return [name for name, values in self.devices.items() if len(values) == axes]

    def value(self, device: str | None) -> float | None:
        return self.devices[device][0] if device in self.devices else None


def is_micromanager(document: object) -> bool:
    """Tell whether a JSON document comes from Micro-Manager."""
    return isinstance(document, dict) and ("POSITIONS" in document or "map" in document)


def read_micromanager(document: dict[str, Any], focus_drive: str | None) -> PositionList:
    """Return the positions. Z comes from `focus_drive`, or from the drive that the file implies."""
    entries = _entries(document)
    single = _unique(name for entry in entries for name in entry.names(axes=1))
    drives = [name for name in single if not is_lock_offset(name)]
    if focus_drive is not None and focus_drive not in drives:
        raise InputError(
            f"{quoted(focus_drive)} is not a focus drive in this list. It has: "
            f"{_listed(drives) or 'none'}."
        )
    focus_drive = focus_drive or _choose_focus_drive(entries, drives)
    offsets = [name for name in single if is_lock_offset(name)]
    offset_drive = offsets[0] if len(offsets) == 1 else None
    positions = [
        make_position(entry.label, *_xy(entry), entry.value(focus_drive), entry.value(offset_drive))
        for entry in entries
    ]
    # A second drive that has the same value at every position needs no warning.
    left_out = [
        name
        for name in single
        if name not in (focus_drive, offset_drive)
        and (focus_drive is None or len({entry.value(name) for entry in entries}) > 1)
    ]
    note = f"The values of {_listed(left_out)} are left out. Name the focus drive if it is one."
    return PositionList(positions, focus_drive, (note,) if left_out else ())


def _entries(document: dict[str, Any]) -> list[_Entry]:
    entries: list[_Entry] = []
    try:
        if "POSITIONS" in document:
            items, read = document["POSITIONS"], _entry_of_version_1
        else:
            items, read = document["map"]["StagePositions"]["array"], _entry_of_version_2
        check_position_count(len(items))
    except KeyError, TypeError:
        raise InputError(
            "This Micro-Manager file is not a position list. Save one from the Stage Position List."
        ) from None
    for number, item in enumerate(items, start=1):
        try:
            with errors_prefixed_with(f"Entry {number}"):
                entries.append(read(item))
        except KeyError, TypeError, AttributeError:
            raise InputError(
                f"Entry {number} is incomplete. Save the list again from Micro-Manager."
            ) from None
    return entries


def _entry_of_version_1(item: dict[str, Any]) -> _Entry:
    devices = {}
    for device in item["DEVICES"]:
        axes = "XY" if _number(device["AXES"]) >= 2 else "X"
        values = [_number(device[axis]) for axis in axes]
        if values == [0] and _number(device.get("Z", 0)):
            raise InputError(
                f"{quoted(device['DEVICE'])} has its value under Z, where Micro-Manager does not "
                "look. Move it to X."
            )
        devices[str(device["DEVICE"])] = values
    texts = (str(item.get(key) or "") for key in ("LABEL", "DEFAULT_XY_STAGE", "DEFAULT_Z_STAGE"))
    return _Entry(next(texts), next(texts), next(texts), devices)


def _entry_of_version_2(item: dict[str, Any]) -> _Entry:
    def text(key: str) -> str:
        return str(item.get(key, {}).get("scalar") or "")

    devices = {
        str(device["Device"]["scalar"]): [_number(v) for v in device["Position_um"]["array"]]
        for device in item["DevicePositions"]["array"]
    }
    return _Entry(text("Label"), text("DefaultXYStage"), text("DefaultZStage"), devices)


def _number(value: object) -> float:
    return parse_number(str(value)) + 0.0  # Micro-Manager writes -0


def _xy(entry: _Entry) -> tuple[float, float]:
    stages = entry.names(axes=2)
    if entry.default_xy in stages:
        stages = [entry.default_xy]
    if not stages:
        raise InputError(
            f"{quoted(entry.label)} has no XY. Mark it again with the XY stage ticked."
        )
    if len(stages) > 1:
        raise InputError(
            f"{quoted(entry.label)} has the XY stages {_listed(stages)} and no default. Save the "
            "list with only one of them ticked."
        )
    x, y = entry.devices[stages[0]]
    return x, y


def _choose_focus_drive(entries: list[_Entry], drives: list[str]) -> str | None:
    declared = _unique(
        entry.default_z
        for entry in entries
        if entry.default_z and not is_lock_offset(entry.default_z)
    )
    if declared:  # if that drive was not recorded, no other drive may replace it
        likely = [name for name in declared if name in drives]
    else:
        likely = [name for name in drives if _NAMED_LIKE_FOCUS.search(name)]
        likely = [name for name in likely if not _NAMED_LIKE_PIEZO.search(name)] or likely
    if len(likely) > 1:
        raise InputError(
            f"Z may be any of {_listed(likely)}. Name the focus drive, or save the list with only "
            "one of them ticked."
        )
    return likely[0] if likely else None


def _unique(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))


def _listed(names: list[str]) -> str:
    return ", ".join(map(quoted, names[:10]))
