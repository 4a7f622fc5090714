"""The microscope's device properties in a run: their values at the start, and each change."""

import pandas as pd

from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage.edits import Edit
from napari_ipfs.storage.manifest import Manifest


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
    return pd.DataFrame(rows, columns=["device", "property", "kind", "value", "last_value"])
