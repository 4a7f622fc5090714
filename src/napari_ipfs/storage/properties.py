"""The microscope's device properties in a run: their values at the start, and each change."""

from typing import Any

import pandas as pd

from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage.edits import Edit
from napari_ipfs.storage.manifest import Manifest

_NAME = ["device", "property"]


class PropertiesChanged(Edit):
    """Some device properties were found to have new values."""

    kind = NoticeKind.SETTING_CHANGED

    changes: list[tuple[str, str, str, str]]
    """The device, the property, its old value and its new one."""


def device_properties(manifest: Manifest, notices: pd.DataFrame) -> pd.DataFrame:
    """Return each property's device, property, kind, value at the start, and last_value."""
    rows = manifest.microscope.get("properties", [])  # formats 1 and 2 have none
    changes = [each for edit in PropertiesChanged.read_all(notices) for each in edit.changes]
    last = {(device, name): new for device, name, _, new in changes}
    rows = [(*row, last.get((row[0], row[1]), row[3])) for row in rows]
    return pd.DataFrame(rows, columns=[*_NAME, "kind", "value", "last_value"])


def property_changes(notices: pd.DataFrame) -> pd.DataFrame:
    """Return each change's time_s, time_point, device, property, old_value and new_value."""
    own = notices[notices["kind"] == PropertiesChanged.kind]
    edits = zip(own["time_s"], own["time_point"], PropertiesChanged.read_all(own), strict=True)
    rows = [(*when, *change) for *when, edit in edits for change in edit.changes]
    return pd.DataFrame(rows, columns=["time_s", "time_point", *_NAME, "old_value", "new_value"])


def device_settings(properties: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Return the last values that are safe to set again, in the form of `hardware.properties`."""
    settings: dict[str, dict[str, Any]] = {}
    for row in properties[properties["kind"] == "setting"].to_dict("records"):
        settings.setdefault(row["device"], {})[row["property"]] = row["last_value"]
    return settings
