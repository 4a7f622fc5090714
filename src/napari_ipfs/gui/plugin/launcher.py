"""The first entry of the plugin's menu, which says where to begin."""

import napari
from qtpy.QtWidgets import QWidget

from napari_ipfs.gui.docks.markers.dock import MarkersDock
from napari_ipfs.gui.workers.timers import delayed


class SetUpLauncher(QWidget):
    """Opens the Markers dock in its own place.

    napari's menu lists only widgets. Under a second name, it would open a second Markers dock.
    """

    title = "Set up a time-lapse"

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self._viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        delayed(self, 0, self._open_markers_dock).start()

    def _open_markers_dock(self) -> None:
        self._viewer.window.remove_dock_widget(self)
        self.deleteLater()
        MarkersDock.open_in(self._viewer)
