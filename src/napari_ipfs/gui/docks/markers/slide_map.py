"""A map of the slide: markers, positions, the area that the markers cover, and the stage."""

from collections.abc import Sequence

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QPainterPath, QPolygonF
from qtpy.QtWidgets import QGraphicsPathItem, QLabel, QWidget
from scipy.spatial import ConvexHull, QhullError

from napari_ipfs.experiment import Marker
from napari_ipfs.gui.widgets.basic import shorten

import pyqtgraph as pg  # isort: skip  (after qtpy, which chooses the Qt binding)

from napari_ipfs.acquisition import MarkerLayout, Plate, well_centres
from napari_ipfs.experiment import Draft
from napari_ipfs.gui.widgets.basic import row, tooltip
from napari_ipfs.gui.widgets.plots import StaticPlot

XY = tuple[float, float]
Named = Sequence[tuple[str, XY]]

_ORANGE, _BLUE, _GREY = "#d98e00", "#2f8fe0", "#8a8f98"  # readable in both themes
_GREEN = "#2fa365"
_LEGEND = (_ORANGE, "◆", "marker"), (_BLUE, "●", "position"), (_GREY, "✚", "stage")
_SMALLEST_SPAN_UM = 200.0
_MARGIN = 0.05  # around a carrier, of the whole map
_LONGEST_BAR_PX = 80
_MOST_LABELS = 24  # more would hide each other
_LONGEST_LABEL = 14
_TIP = (
    "Click a position to select it. Three or more markers follow the slide's tilt and bend inside "
    "the shaded area."
)


class SlideMap(QWidget):
    """Drawn in stage coordinates, with Y running down. A plate has its well A1 at the top left."""

    clicked = Signal(float, float)
    """The stage's X and Y under a click."""

    def __init__(self) -> None:
        super().__init__()
        self.setMinimumHeight(84)
        self.setToolTip(tooltip(_TIP))
        self.markers: Sequence[XY] = ()
        self.positions: Sequence[XY] = ()
        self.labels: list[pg.TextItem] = []
        self.carrier_labels: list[pg.TextItem] = []
        self.advised: Sequence[XY] = ()
        self._covered, self._outlines = QGraphicsPathItem(), QGraphicsPathItem()
        self._covered.setPen(pg.mkPen(_ORANGE, style=Qt.PenStyle.DashLine))
        self._covered.setBrush(pg.mkBrush(_ORANGE + "32"))
        self._positions = pg.ScatterPlotItem(size=7, pen=None, brush=_BLUE)
        self._chosen = pg.ScatterPlotItem(size=13, pen=pg.mkPen(_BLUE, width=1.5), brush=None)
        self._markers = pg.ScatterPlotItem(symbol="d", size=13, pen=None, brush=_ORANGE)
        self._stage = pg.ScatterPlotItem(symbol="+", size=20, pen=None, brush=_GREY)
        self._advised = pg.ScatterPlotItem(
            symbol="d", size=15, pen=pg.mkPen(_ORANGE, width=1.5), brush=None
        )
        self._wells, self._tiles = QGraphicsPathItem(), QGraphicsPathItem()
        self._wells.setPen(pg.mkPen(_GREY))
        self._tiles.setPen(pg.mkPen(_BLUE))
        self._has_wells = False
        areas = self._wells, self._tiles, self._covered, self._outlines
        sites = self._positions, self._advised
        plot = StaticPlot(*areas, *sites, self._chosen, self._stage, self._markers)
        plot.clicked.connect(lambda point: self.clicked.emit(point.x(), point.y()))
        self._view = plot.view
        self._view.setAspectLocked()
        self._view.invertY()
        self._bar = pg.ScaleBar(1, width=2, brush=_GREY, offset=(-24, 22))
        self._bar.text.setColor(_GREY)
        self._bar.setParentItem(self._view)
        self._view.sigTransformChanged.connect(self._update_scale_bar)
        self._legend = QLabel()
        self.setLayout(row(plot, self._legend, stretch=plot))

    def show_plate(self, draft: Draft) -> None:
        """Draw the wells of a draft, if it has any. Call it before `show_sites`."""
        centres, plate, outlines = well_centres(draft), Plate.of(draft), QPainterPath()
        self._has_wells = bool(centres)
        if plate is not None:
            size_um = np.multiply(plate.kind.well_size, 1000)
            draw = outlines.addEllipse if plate.kind.circular_wells else outlines.addRect
            for centre in centres.values():
                draw(QRectF(*(centre - size_um / 2), *size_um))
        self._wells.setPath(outlines)
        x_per_column, y_per_row = 0.0, 0.0
        if len(centres) > 1:
            wells, places = (np.array(list(each), float) for each in (centres, centres.values()))
            slopes = np.linalg.lstsq(wells - wells.mean(axis=0), places - places.mean(axis=0))[0]
            x_per_column, y_per_row = slopes[1, 0], slopes[0, 1]
        self._view.invertX(bool(x_per_column < 0))
        self._view.invertY(bool(y_per_row >= 0))

    def show_sites(self, markers: Sequence[Marker], named_positions: Named) -> None:
        """Draw the markers and the positions, with their names."""
        named_markers = [(m.name or f"Marker {i}", (m.x, m.y)) for i, m in enumerate(markers)]
        self.markers = [place for _, place in named_markers]
        self.positions = positions = [place for _, place in named_positions]
        signs = _LEGEND if markers else _LEGEND[1:]
        lines = (f'<font color="{colour}">{sign}</font> {name}' for colour, sign, name in signs)
        self._legend.setText("<br>".join(lines))
        if self._has_wells:  # the first and the last show which way the plate lies
            named_positions = [*named_positions[:1], *named_positions[1:][-1:]]
        named = [
            (shorten(name, _LONGEST_LABEL), place, colour)
            for sites, colour in ((named_markers, _ORANGE), (named_positions, _BLUE))
            for name, place in (sites if len(sites) <= _MOST_LABELS else ())
        ]
        self._replace_labels(self.labels, named, anchor_y=-0.05)
        self._markers.setData(*_columns(self.markers))
        self._positions.setData(*_columns(positions))

    def show_layout(self, layout: MarkerLayout) -> None:
        """Draw each carrier, the area that its markers cover, and where more markers should go."""
        named, covered, outlines = [], QPainterPath(), QPainterPath()
        everything = _columns([place for places in layout.carriers.values() for place in places])
        margin_um = _MARGIN * max(np.ptp(everything, axis=1)) if everything.size else 0.0
        for carrier, places in layout.carriers.items():
            covered.addPolygon(_hull([(m.x, m.y) for m in layout.markers if m.carrier == carrier]))
            covered.closeSubpath()
            if len(layout.carriers) > 1:
                box = QPolygonF([QPointF(*place) for place in places]).boundingRect()
                box.adjust(-margin_um, -margin_um, margin_um, margin_um)
                outlines.addRoundedRect(box, margin_um, margin_um)
                if carrier and len(layout.carriers) <= _MOST_LABELS:
                    text = shorten(carrier, _LONGEST_LABEL) + "?" * layout.is_proposal
                    named.append((text, (box.center().x(), box.top()), _GREEN))
        self._replace_labels(self.carrier_labels, named, anchor_y=0.9)
        style = Qt.PenStyle.DashLine if layout.is_proposal else Qt.PenStyle.SolidLine
        self._outlines.setPen(pg.mkPen(_GREEN, width=1.5, style=style))
        self._outlines.setPath(outlines)
        self._covered.setPath(covered)
        tiles = QPainterPath()
        for tile in layout.tiles:
            tiles.addRect(*tile)
        self._tiles.setPath(tiles)
        self.advised = [(site.x or 0.0, site.y or 0.0) for site in layout.advised]
        self._advised.setData(*_columns(self.advised))

    def show_advice(self, is_shown: bool) -> None:
        """Show or hide the places that are advised for markers."""
        self._advised.setVisible(is_shown)

    def show_selection(self, chosen: Sequence[XY | None], stage: XY | None) -> None:
        """Mark the chosen positions and the stage, and fit the map to all that it shows."""
        self._chosen.setData(*_columns(chosen))
        self._stage.setData(*_columns([stage]))
        box = self._wells.path().boundingRect().united(self._tiles.path().boundingRect())
        corners = [] if box.isNull() else [(box.left(), box.top()), (box.right(), box.bottom())]
        if (sites := _columns([*self.markers, *self.positions, *corners, stage])).size:
            centre = (sites.min(axis=1) + sites.max(axis=1)) / 2
            half = np.maximum(np.ptp(sites, axis=1), _SMALLEST_SPAN_UM) / 2
            x_range, y_range = np.column_stack([centre - half, centre + half])
            self._view.setRange(
                xRange=x_range, yRange=y_range, padding=0.08 if self._has_wells else 0.3
            )

    def _replace_labels(
        self, labels: list[pg.TextItem], named: Sequence[tuple[str, XY, str]], anchor_y: float
    ) -> None:
        while labels:
            self._view.removeItem(labels.pop())
        for text, place, colour in named:
            labels.append(label := pg.TextItem(text, colour, anchor=(0.5, anchor_y)))
            label.setPos(*place)
            self._view.addItem(label, ignoreBounds=True)

    def _update_scale_bar(self) -> None:
        um_per_px = self._view.viewRect().width() / max(self._view.width(), 1)
        self._bar.size = bar_um = 10 ** np.floor(np.log10(_LONGEST_BAR_PX * um_per_px))
        self._bar.text.setText(pg.siFormat(bar_um / 1e6, suffix="m"))
        self._bar.updateBar()


def _hull(places: Sequence[XY]) -> QPolygonF:
    try:
        corners = [places[i] for i in ConvexHull(places).vertices] if places else []
    except QhullError:  # too few, or in a line
        corners = sorted(places)
    return QPolygonF([QPointF(*corner) for corner in corners])


def _columns(sites: Sequence[XY | None]) -> np.ndarray:
    """Return a row of X and a row of Y, without the sites that are None."""
    return np.array([site for site in sites if site], float).reshape(-1, 2).T
