"""A map of a run's visits, positions against time, coloured by the judgement of their focus."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from qtpy.QtCore import QPoint, QRect, Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QColor, QMouseEvent, QPainter, QPaintEvent
from qtpy.QtWidgets import QWidget

from napari_ipfs.analysis import describe_visit
from napari_ipfs.gui.docks.drift.focus_map import STYLES
from napari_ipfs.gui.viewer.run_monitor import Focus, Overview
from napari_ipfs.gui.widgets.basic import tooltip

# Where visits share a pixel, the one that comes last here is shown.
_ORDER = Focus.WAITING, Focus.IN, Focus.UNMEASURED, Focus.OUT
_RANKS = {focus.value: rank for rank, focus in enumerate(_ORDER)}
_ROW_PX, _MOST_HEIGHT_PX = 14, 56
_NAMES_PX, _AXIS_PX = 62, 14
_SMALLEST_MARKED_PX = 6


class VisitMap(QWidget):
    """A visit that is out of focus is never hidden by its neighbours, however many there are."""

    visit_clicked = Signal(int, int)
    """The time point and the position."""

    def __init__(self) -> None:
        super().__init__()
        self._overview = Overview()
        self._ranks = np.zeros((0, 0), np.int8)
        self.setMouseTracking(True)
        self.setCursor(Qt.CursorShape.PointingHandCursor)
        font = self.font()
        font.setPixelSize(_ROW_PX - 4)
        self._font = font

    def show_overview(self, overview: Overview) -> None:
        """Replace what is shown."""
        self._overview, visits, rows = overview, overview.visits, len(overview.statuses)
        self._ranks = np.zeros((rows, overview.time_point_count), np.int8)
        if not visits.empty:
            self._ranks[visits["position"], visits["time_point"]] = visits["judgement"].map(_RANKS)
        self.setVisible(self._ranks.size > 0)
        self.setFixedHeight(min(rows * _ROW_PX, _MOST_HEIGHT_PX) + _AXIS_PX)
        self.update()

    def cell(self, time_point: int, position: int) -> QRect:
        """Return where a visit is drawn. It has at least one pixel."""
        area, (rows, columns) = self._area, self._ranks.shape
        left, right = (area.width() * (time_point + side) // columns for side in (0, 1))
        top, bottom = (area.height() * (position + side) // rows for side in (0, 1))
        return QRect(area.x() + left, top, max(right - left, 1), max(bottom - top, 1))

    def paintEvent(self, event: QPaintEvent | None) -> None:  # noqa: N802
        """Draw the visits, the positions' names if they fit, and the ends of the time axis."""
        if not self._ranks.size:
            return
        area, align = self._area, Qt.AlignmentFlag
        with QPainter(self) as painter:
            painter.setFont(self._font)
            for rank, focus in enumerate(_ORDER):
                self._paint_visits(painter, self._ranks == rank, focus)
            axis = QRect(area.x(), area.height(), area.width(), _AXIS_PX)
            painter.drawText(axis, align.AlignLeft, "0")
            painter.drawText(axis, align.AlignHCenter, "focus at each time point")
            painter.drawText(axis, align.AlignRight, str(self._ranks.shape[1] - 1))
            names = [status.name for status in self._overview.statuses]
            if len(names) * _ROW_PX > area.height():
                names = ["Positions"]
            for position, name in enumerate(names):
                text = painter.fontMetrics().elidedText(
                    " ".join(name.split()), Qt.TextElideMode.ElideRight, _NAMES_PX - 4
                )
                painter.drawText(QRect(0, position * _ROW_PX, _NAMES_PX, _ROW_PX), 0, text)

    def mouseMoveEvent(self, event: QMouseEvent | None) -> None:  # noqa: N802
        """Explain the visit under the mouse."""
        text = ""
        if event and (visit := self._visit_at(event.pos())):
            name = self._overview.statuses[visit.position].name
            text = f"{name}, time point {visit.time_point}: {visit.judgement}. "
            text += describe_visit(visit)
        self.setToolTip(tooltip(text))

    def mouseReleaseEvent(self, event: QMouseEvent | None) -> None:  # noqa: N802
        """Report the visit that was clicked."""
        if event and (visit := self._visit_at(event.pos())):
            self.visit_clicked.emit(visit.time_point, visit.position)

    @property
    def _area(self) -> QRect:
        return self.rect().adjusted(_NAMES_PX, 0, 0, -_AXIS_PX)

    def _paint_visits(self, painter: QPainter, is_drawn: NDArray[np.bool_], focus: Focus) -> None:
        """Draw each unbroken series of a position's visits as one bar."""
        edges = np.argwhere(np.diff(is_drawn, axis=1, prepend=False, append=False))
        colour = QColor(STYLES[focus][0])
        for position, first, _, end in edges.reshape(-1, 4).tolist():
            bar = self.cell(first, position).united(self.cell(end - 1, position))
            has_room = bar.height() >= _SMALLEST_MARKED_PX
            painter.fillRect(bar.adjusted(0, 0, 0, -has_room), colour)
            if focus is Focus.OUT and has_room:  # a stripe, so that colour is not essential
                painter.fillRect(bar.x(), bar.center().y() - 1, bar.width(), 2, QColor("white"))

    def _visit_at(self, point: QPoint) -> Any:
        """Return the row of the visit that is shown at a point, if there is one."""
        area = self._area
        if not self._ranks.size or not area.contains(point):
            return None
        rows = _drawn_at(point.y(), area.height(), self._ranks.shape[0])
        columns = _drawn_at(point.x() - area.x(), area.width(), self._ranks.shape[1])
        ranks = self._ranks[rows, columns]
        row, column = divmod(int(ranks.argmax()), ranks.shape[1])
        return self._overview.visit(columns.start + column, rows.start + row)


def _drawn_at(pixel: int, pixel_count: int, count: int) -> slice:
    """Return the cells that `VisitMap.cell` puts on a pixel, along one axis."""
    first, end = (-(-each * count // pixel_count) for each in (pixel, pixel + 1))
    return slice(min(first, end - 1), end)
