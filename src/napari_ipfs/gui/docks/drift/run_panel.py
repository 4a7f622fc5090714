"""The focus of each position and the drift plot, for a run that is under way or was opened."""

from napari import Viewer
from qtpy.QtCore import Signal  # type: ignore[attr-defined]
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_ipfs.gui.docks.drift.focus_map import FocusMap, summary
from napari_ipfs.gui.drift_plot.widget import DriftPlot
from napari_ipfs.gui.viewer.run_layers import RunLayers
from napari_ipfs.gui.widgets.basic import Text

_STANDALONE_TITLE = "Drift"


class RunPanel(QWidget):
    """A click on a tile or on the plot shows that position or that time point on the canvas."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.layers: RunLayers | None = None
        self.summary, self.focus_map, self.plot = Text(), FocusMap(), DriftPlot()
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(4)
        column.addWidget(self.summary)
        column.addWidget(self.focus_map)
        column.addWidget(self.plot, 1)
        self.focus_map.position_clicked.connect(self._show_position)
        self.plot.time_point_clicked.connect(self._show_time_point)
        self._show_statuses()

    def show_run(self, layers: RunLayers | None) -> None:
        """Follow this run, or none."""
        if layers is self.layers:
            return
        if self.layers:
            self.layers.statuses_changed.disconnect(self._show_statuses)
        self.layers = layers
        if layers:
            layers.statuses_changed.connect(self._show_statuses)
        self.plot.show_run(layers.contents.source if layers else None)
        self._show_statuses()

    def _show_statuses(self) -> None:
        statuses = self.layers.statuses if self.layers else ()
        self.summary.set_message(summary(statuses))
        self.focus_map.show_statuses(statuses)
        self.changed.emit()

    def _show_position(self, position: int) -> None:
        if self.layers:
            self.layers.show_position(position)

    def _show_time_point(self, time_point: int) -> None:
        if self.layers:
            self.layers.show_time_point(time_point)


def open_standalone_panel(viewer: Viewer, layers: RunLayers) -> None:
    """Show a run in a dock of its own. Opening the Drift dock would connect to a microscope."""
    close_standalone_panel(viewer)
    panel = RunPanel()
    panel.setMinimumWidth(330)
    panel.show_run(layers)
    viewer.window.add_dock_widget(
        panel, name=_STANDALONE_TITLE, area="right", add_vertical_stretch=False
    )
    layers.hidden.connect(lambda: close_standalone_panel(viewer))


def close_standalone_panel(viewer: Viewer) -> None:
    """Close that dock, if it is open."""
    if isinstance(panel := viewer.window.dock_widgets.get(_STANDALONE_TITLE), RunPanel):
        panel.show_run(None)
        viewer.window.remove_dock_widget(panel)
        panel.deleteLater()
