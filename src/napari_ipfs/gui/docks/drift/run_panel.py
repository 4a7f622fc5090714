"""The focus of each position, the drift plot and the notices of a run, under way or opened."""

from typing import cast

from napari import Viewer
from qtpy.QtCore import Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QColor, QIcon
from qtpy.QtWidgets import QListWidget, QListWidgetItem, QVBoxLayout, QWidget

from napari_ipfs.gui.controllers.labels import with_labels
from napari_ipfs.gui.docks.drift.banner import Banner
from napari_ipfs.gui.docks.drift.focus_maps import FocusMap, VisitMap, summary
from napari_ipfs.gui.docks.drift.outputs import Outputs
from napari_ipfs.gui.drift_plot.widget import DriftPlot
from napari_ipfs.gui.viewer.run_layers import RunLayers
from napari_ipfs.gui.viewer.run_monitor import Overview
from napari_ipfs.gui.widgets.basic import Text, column
from napari_ipfs.gui.widgets.pictures import glyph
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import NoticeRow

_STANDALONE_TITLE = "Drift"
_SIGNS = {
    "info": ("information-outline", "#8a8f98"),
    "warning": ("alert", "#d98e00"),
    "error": ("close-octagon", "#e5484d"),
}
_TINT = 50
_MOST_NOTICES = 200


class RunPanel(QWidget):
    """A click on a tile, the map or the plot shows that position or time point on the canvas."""

    changed = Signal()

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        self.layers: RunLayers | None = None
        self.summary, self.focus_map, self.plot = Text(), FocusMap(), DriftPlot()
        self.visit_map, self.notices, self.outputs = VisitMap(), NoticeList(), Outputs(viewer)
        parts = self.summary, self.focus_map, self.visit_map, self.plot, self.notices, self.outputs
        self.setLayout(column(*parts, stretch=self.plot))
        self.focus_map.visit_clicked.connect(self._show_visit)
        self.visit_map.visit_clicked.connect(self._show_visit)
        self.plot.time_point_clicked.connect(self._show_time_point)
        self._show_overview()

    def show_run(self, layers: RunLayers | None) -> None:
        """Follow this run, or none."""
        if layers is self.layers:
            return
        if self.layers:
            self.layers.monitor.changed.disconnect(self._show_overview)
        self.layers = layers
        if layers:
            layers.monitor.changed.connect(self._show_overview)
        self.outputs.show_run(layers)
        self.plot.show_run(layers.contents.source if layers else None)
        self._show_overview()

    def _show_overview(self) -> None:
        overview = self.layers.monitor.overview if self.layers else Overview()
        self.summary.set_message(summary(overview.statuses))
        self.focus_map.show_statuses(overview.statuses)
        self.visit_map.show_overview(overview)
        self.notices.show_notices(overview.notices)
        self.changed.emit()

    def _show_visit(self, time_point: int | None, position: int) -> None:
        if self.layers:
            self.layers.show_visit(time_point, position)

    def _show_time_point(self, time_point: int) -> None:
        if self.layers:
            self.layers.show_time_point(time_point)


class NoticeList(QListWidget):
    """The run's stored notices. Qt shows list items as plain text, so users' names are safe."""

    def __init__(self) -> None:
        super().__init__()
        self._shown: tuple[NoticeRow, ...] = ()
        self._icons = {level: QIcon(glyph(*sign)) for level, sign in _SIGNS.items()}
        self.setWordWrap(True)
        self.setTextElideMode(Qt.TextElideMode.ElideNone)
        self.setResizeMode(QListWidget.ResizeMode.Adjust)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setVerticalScrollMode(QListWidget.ScrollMode.ScrollPerPixel)
        self.setSelectionMode(QListWidget.SelectionMode.NoSelection)
        self.setFixedHeight(80)

    def show_notices(self, notices: tuple[NoticeRow, ...]) -> None:
        """Show the latest notices, newest first."""
        if notices is not self._shown:
            self._shown = notices
            self.clear()
            for notice in notices[-_MOST_NOTICES:]:
                self._add(notice)

    def _add(self, notice: NoticeRow) -> None:
        hours, minutes = divmod(int(notice.time_s // 60), 60)
        is_note = notice.kind == NoticeKind.NOTE
        text = f"Note: {notice.message}" if is_note else with_labels(notice.message)
        item = QListWidgetItem(self._icons[notice.level], f"{hours} h {minutes:02} min: {text}")
        if notice.level != "info":
            tint = QColor(_SIGNS[notice.level][1])
            tint.setAlpha(_TINT)
            item.setBackground(tint)
        self.insertItem(0, item)


class _StandalonePanel(RunPanel):
    rank = -1
    """Our docks that open later join it as tabs."""

    def __init__(self, viewer: Viewer, layers: RunLayers) -> None:
        super().__init__(viewer)
        self.banner = Banner()
        cast("QVBoxLayout", self.layout()).insertWidget(0, self.banner)
        self.setMinimumWidth(360)
        self.changed.connect(lambda: self.banner.show_state(self.layers, None))
        self.show_run(layers)


def open_standalone_panel(viewer: Viewer, layers: RunLayers) -> None:
    """Show a run in a dock of its own. Opening the Drift dock would connect to a microscope."""
    close_standalone_panel(viewer)
    panel = _StandalonePanel(viewer, layers)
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
