"""Opens a run folder, or the logs of the paper's script, that is dropped on napari."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari_ipfs.storage import MANIFEST, is_script_log

if TYPE_CHECKING:
    from napari import Viewer

    from napari_ipfs.gui.viewer.data.source import Source

_NO_LAYERS = [(None,)]


def get_reader(path: str | Sequence[str]) -> Callable[[str], list[Any]] | None:
    """Return the function that reads this path, or None if it is not ours."""
    if not isinstance(path, str | Path):  # a stack of several
        return None
    path_ = Path(path)
    is_run = (path_ if path_.name == MANIFEST else path_ / MANIFEST).is_file()
    return read_layers if is_run or is_script_log(path_) else None


def read_layers(path: str | Path) -> list[Any]:
    """Return the layers. In a viewer, they then follow the run and get a drift plot."""
    # napari asks every reader about every file, so import these only for a file of ours.
    import napari
    from qtpy.QtCore import QTimer

    from napari_ipfs.gui.viewer.data.source import Contents, open_source
    from napari_ipfs.gui.viewer.display.layer_specs import layer_data

    source = open_source(path)
    layers = list(layer_data(Contents(source)).values())
    if (viewer := napari.current_viewer()) is not None:
        # A reader is not given its viewer, and its layers are added after it returns.
        QTimer.singleShot(0, partial(_attach_live_updates, viewer, source, has_layers=bool(layers)))
    return layers or _NO_LAYERS


def _attach_live_updates(viewer: Viewer, source: Source, *, has_layers: bool) -> None:
    from napari_ipfs.gui.docks.base import Dock
    from napari_ipfs.gui.docks.drift.dock import DriftDock
    from napari_ipfs.gui.docks.drift.run_panel import open_standalone_panel
    from napari_ipfs.gui.viewer.display.layer_specs import owner_of
    from napari_ipfs.gui.viewer.run_layers import RunLayers

    owners = (owner_of(layer.metadata) for layer in viewer.layers)
    if has_layers and not any(owner and owner[0] == source.path for owner in owners):
        return  # they were read for another purpose
    layers = RunLayers(viewer, source)
    layers.hidden.connect(layers.close)
    if any(isinstance(each, Dock) for each in viewer.window.dock_widgets.values()):
        DriftDock.open_in(viewer)
    else:
        open_standalone_panel(viewer, layers)
