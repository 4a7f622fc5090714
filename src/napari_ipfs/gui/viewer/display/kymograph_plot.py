"""The kymographs with their axes. napari's canvas cannot give time and Z scales of their own."""

import html
from typing import Any

import numpy as np
from napari.utils.theme import get_theme
from qtpy.QtCore import QPointF, QRectF, Qt, Signal  # type: ignore[attr-defined]

from napari_ipfs.gui.widgets.plots import TimePlot

# pyqtgraph uses whichever Qt binding is loaded, so qtpy has to choose first.
import pyqtgraph as pg  # isort: skip

from napari_ipfs.gui.viewer.data.source import Subject
from napari_ipfs.gui.viewer.display.captions import kymograph_title
from napari_ipfs.gui.viewer.run_feed import ViewUpdate
from napari_ipfs.gui.widgets.plots import ClickablePlot

_MOST_ROWS = 2


class KymographPanel(TimePlot):
    """One kymograph, its best focus, and a line at the time point that is shown."""

    def __init__(self) -> None:
        super().__init__(left_axis_px=56)
        self.setMouseEnabled(x=False, y=False)
        self.vb.setBackgroundColor((128, 128, 128, 70))
        self.image = pg.ImageItem(axisOrder="row-major")
        self.dots = pg.ScatterPlotItem(size=4, pen=None, brush="#e8112d")
        self.pointer = pg.InfiniteLine(pen=pg.mkPen("w", style=Qt.PenStyle.DashLine))
        self._drawn: object = None
        for item in (self.image, self.dots, self.pointer):
            self.addItem(item)

    def draw(self, update: ViewUpdate, subject: Subject, layer: Any, ink: str) -> None:
        """Draw the kymograph in the colours and the contrast of its layer."""
        picture, title = update.pictures.get(subject), kymograph_title(update, subject)
        state = picture, title, layer.colormap.name, layer.contrast_limits, ink
        if state == self._drawn:
            return
        self._drawn = state
        self.setTitle(html.escape(title), color=ink, size="9pt")
        self.label_axes("Stage Z (µm)" if update.request.absolute else "Z (µm)", ink)
        self.image.setVisible(picture is not None)
        self.dots.setData(*(picture.dots.T if picture else ([], [])))
        start_s, end_s = update.axis.span_s
        low_um, high_um = picture.z_span_um if picture else (-1, 1)
        self.setRange(xRange=(start_s, end_s), yRange=(low_um, high_um), padding=0)
        if picture:
            colours = (255 * layer.colormap.map(np.linspace(0, 1, 256))).astype(np.uint8)
            self.image.setImage(picture.values[::-1], levels=layer.contrast_limits, lut=colours)
            self.image.setRect(QRectF(start_s, low_um, end_s - start_s, high_um - low_um))


class KymographPlot(ClickablePlot):
    """A panel for each kymograph layer."""

    clicked = Signal(object, float, float)
    """The subject, the time (s) and Z (µm)."""

    def __init__(self) -> None:
        super().__init__()
        self.panels: dict[Subject, KymographPanel] = {}
        self.ci.setContentsMargins(0, 0, 12, 0)
        self.ci.setSpacing(0)
        self.setCursor(Qt.CursorShape.PointingHandCursor)
        self.point_clicked.connect(self._on_click)
        self._theme = ""

    def draw(
        self, update: ViewUpdate, layers: dict[Subject, Any], time_point: int, theme: str
    ) -> None:
        """Draw what has changed."""
        if list(layers) != list(self.panels):
            self.ci.clear()
            self.panels = {subject: KymographPanel() for subject in layers}
            for rank, panel in enumerate(self.panels.values()):
                self.ci.addItem(panel, rank % _MOST_ROWS, rank // _MOST_ROWS)
        if theme != self._theme:
            self._theme, colours = theme, get_theme(theme)
            self._ink = colours.text.as_hex()
            self.setBackground(colours.background.as_hex())
        has_column = update.contents.axes is not None and time_point < len(update.axis.starts_s)
        for subject, panel in self.panels.items():
            panel.draw(update, subject, layers[subject], self._ink)
            panel.pointer.setVisible(has_column)
            panel.pointer.setValue(update.axis.middles_s[time_point] if has_column else 0)

    def _on_click(self, at: QPointF) -> None:
        for subject, panel in self.panels.items():
            if panel.vb.sceneBoundingRect().contains(at):
                point = panel.vb.mapSceneToView(at)
                self.clicked.emit(subject, point.x(), point.y())
