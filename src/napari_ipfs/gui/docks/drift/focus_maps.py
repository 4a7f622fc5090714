"""Maps of the focus at each position, now and at every visit. Colour is never the only sign."""

import math
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qtpy.QtCore import QPoint, QRect, Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QColor, QMouseEvent, QPainter, QPaintEvent, QResizeEvent
from qtpy.QtWidgets import QWidget

from napari_ipfs.analysis import describe_visit
from napari_ipfs.gui.viewer.run_monitor import Focus, Overview, PositionStatus
from napari_ipfs.gui.widgets.basic import shorten, tooltip
from napari_ipfs.gui.widgets.pictures import glyph

_STYLES = {
    Focus.OUT: ("#d92d20", "close-thick"),
    Focus.CHECK: ("#b86e00", "exclamation-thick"),
    Focus.IN: ("#1b7340", "check-bold"),
    Focus.UNMEASURED: ("#6b7280", "help"),
    Focus.WAITING: ("#406b7280", "circle-small"),
    Focus.DROPPED: ("#406b7280", "minus"),
}
_URGENT = Focus.OUT, Focus.CHECK
_ROW_PX, _SMALLEST_PX, _MOST_HEIGHT_PX = 24, 5, 72
_NAMED_COLUMNS, _MOST_NAMED_TILES = 4, 12
_SMALLEST_SIGN_PX = 12
_NAMES_IN_SUMMARY = 3
# Where visits share a pixel, the one that comes last here is shown.
_ORDER = Focus.WAITING, Focus.IN, Focus.UNMEASURED, Focus.OUT
_RANKS = {focus.value: rank for rank, focus in enumerate(_ORDER)}
_VISIT_PX, _MOST_VISITS_PX = 14, 56
_NAMES_PX, _AXIS_PX = 62, 14
_SMALLEST_MARKED_PX = 6
_Cell = tuple[Any, int]
"""A time point, which is None for the latest, and a position."""


class _Map(QWidget):
    visit_clicked = Signal(object, int)

    def __init__(self) -> None:
        super().__init__()
        self.setMouseTracking(True)
        self.setCursor(Qt.CursorShape.PointingHandCursor)

    def mouseMoveEvent(self, event: QMouseEvent | None) -> None:  # noqa: N802
        """Explain the cell under the mouse."""
        cell = self._cell_at(event.pos()) if event else None
        self.setToolTip(tooltip(self._explain(*cell) if cell else ""))

    def mouseReleaseEvent(self, event: QMouseEvent | None) -> None:  # noqa: N802
        """Report the cell that was clicked."""
        if event and (cell := self._cell_at(event.pos())):
            self.visit_clicked.emit(*cell)

    def _cell_at(self, point: QPoint) -> _Cell | None:
        raise NotImplementedError

    def _explain(self, time_point: Any, position: int) -> str:
        raise NotImplementedError


class FocusMap(_Map):
    """A tile for each position, in the run's order. They shrink, so hundreds fit a few lines."""

    def __init__(self) -> None:
        super().__init__()
        self.statuses: tuple[PositionStatus, ...] = ()
        self._columns, self._width_px, self._height_px = 1, 1, 1
        self._signs = {focus: glyph(sign, "white", 32) for focus, (_, sign) in _STYLES.items()}

    def show_statuses(self, statuses: tuple[PositionStatus, ...]) -> None:
        """Replace what is shown."""
        self.statuses = statuses
        self._arrange()
        self.update()

    def tile(self, position: int) -> QRect:
        """Return where a position is drawn."""
        row, column = divmod(position, self._columns)
        gap = 2 if self._height_px >= _SMALLEST_SIGN_PX else 1
        corner = column * self._width_px, row * self._height_px
        return QRect(*corner, self._width_px - gap, self._height_px - gap)

    def resizeEvent(self, event: QResizeEvent | None) -> None:  # noqa: N802
        """Use the new width."""
        self._arrange()

    def paintEvent(self, event: QPaintEvent | None) -> None:  # noqa: N802
        """Draw the tiles."""
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
            painter.setPen(QColor("white"))
            for position, status in enumerate(self.statuses):
                self._paint_tile(painter, self.tile(position), status)

    def _paint_tile(self, painter: QPainter, tile: QRect, status: PositionStatus) -> None:
        painter.fillRect(tile, QColor(_STYLES[status.focus][0]))
        if self._height_px >= _SMALLEST_SIGN_PX:
            sign = QRect(tile.x(), tile.y(), tile.height(), tile.height())
            painter.drawPixmap(sign.adjusted(1, 1, -1, -1), self._signs[status.focus])
        elif status.focus in _URGENT:
            painter.fillRect(tile.adjusted(1, 1, -1, -1), QColor("white"))
        if len(self.statuses) <= _MOST_NAMED_TILES:
            room = tile.adjusted(tile.height() + 2, 0, -2, 0)
            name = painter.fontMetrics().elidedText(
                shorten(status.name, 60), Qt.TextElideMode.ElideMiddle, room.width()
            )
            painter.drawText(room, Qt.AlignmentFlag.AlignVCenter, name)

    def _arrange(self) -> None:
        count, width = len(self.statuses), max(self.width(), _ROW_PX)
        if count <= _MOST_NAMED_TILES:
            self._columns = max(min(count, _NAMED_COLUMNS), 1)
            self._width_px, self._height_px = width // self._columns, _ROW_PX
        else:
            sides = range(_SMALLEST_PX, _ROW_PX + 1)
            fitting = (s for s in sides if s * math.ceil(count / (width // s)) <= _MOST_HEIGHT_PX)
            self._width_px = self._height_px = max(fitting, default=_SMALLEST_PX)
            self._columns = width // self._width_px
        self.setFixedHeight(self._height_px * math.ceil(count / self._columns))

    def _cell_at(self, point: QPoint) -> _Cell | None:
        column = point.x() // self._width_px
        position = point.y() // self._height_px * self._columns + column
        is_inside = 0 <= column < self._columns and 0 <= position < len(self.statuses)
        return (None, position) if is_inside else None

    def _explain(self, time_point: None, position: int) -> str:
        status = self.statuses[position]
        return f"{status.name}: {status.focus.value}. {status.reason}"


def summary(statuses: tuple[PositionStatus, ...]) -> str:
    """Count the positions of each kind, and name those that need attention."""
    counts, parts = Counter(status.focus for status in statuses), []
    for focus in filter(counts.get, Focus):
        parts.append(f"{counts[focus]} {focus.value}")
        if focus in _URGENT:
            names = [shorten(each.name, 16) for each in statuses if each.focus is focus]
            more = ", …" * (len(names) > _NAMES_IN_SUMMARY)
            parts[-1] += f" ({', '.join(names[:_NAMES_IN_SUMMARY])}{more})"
    return f"Positions: {', '.join(parts)}." if parts else ""


class VisitMap(_Map):
    """Positions against time, coloured by the judgement of their focus.

    A visit that is out of focus is never hidden by its neighbours, however many there are.
    """

    def __init__(self) -> None:
        super().__init__()
        self._overview = Overview()
        self._ranks = np.zeros((0, 0), np.int8)
        font = self.font()
        font.setPixelSize(_VISIT_PX - 4)
        self._font = font

    def show_overview(self, overview: Overview) -> None:
        """Replace what is shown."""
        self._overview, visits, rows = overview, overview.visits, len(overview.statuses)
        self._ranks = np.zeros((rows, overview.time_point_count), np.int8)
        if not visits.empty:
            self._ranks[visits["position"], visits["time_point"]] = visits["judgement"].map(_RANKS)
        self.setVisible(self._ranks.size > 0)
        self.setFixedHeight(min(rows * _VISIT_PX, _MOST_VISITS_PX) + _AXIS_PX)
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
            if len(names) * _VISIT_PX > area.height():
                names = ["Positions"]
            for position, name in enumerate(names):
                text = painter.fontMetrics().elidedText(
                    " ".join(name.split()), Qt.TextElideMode.ElideRight, _NAMES_PX - 4
                )
                painter.drawText(QRect(0, position * _VISIT_PX, _NAMES_PX, _VISIT_PX), 0, text)

    @property
    def _area(self) -> QRect:
        return self.rect().adjusted(_NAMES_PX, 0, 0, -_AXIS_PX)

    def _paint_visits(self, painter: QPainter, is_drawn: NDArray[np.bool_], focus: Focus) -> None:
        """Draw each unbroken series of a position's visits as one bar."""
        edges = np.argwhere(np.diff(is_drawn, axis=1, prepend=False, append=False))
        colour = QColor(_STYLES[focus][0])
        for position, first, _, end in edges.reshape(-1, 4).tolist():
            bar = self.cell(first, position).united(self.cell(end - 1, position))
            has_room = bar.height() >= _SMALLEST_MARKED_PX
            painter.fillRect(bar.adjusted(0, 0, 0, -has_room), colour)
            if focus is Focus.OUT and has_room:  # a stripe, so that colour is not essential
                painter.fillRect(bar.x(), bar.center().y() - 1, bar.width(), 2, QColor("white"))

    def _cell_at(self, point: QPoint) -> _Cell | None:
        area = self._area
        if not self._ranks.size or not area.contains(point):
            return None
        rows = _drawn_at(point.y(), area.height(), self._ranks.shape[0])
        columns = _drawn_at(point.x() - area.x(), area.width(), self._ranks.shape[1])
        ranks = self._ranks[rows, columns]
        row, column = divmod(int(ranks.argmax()), ranks.shape[1])
        cell = columns.start + column, rows.start + row
        return cell if self._overview.visit(*cell) else None

    def _explain(self, time_point: int, position: int) -> str:
        name = self._overview.statuses[position].name
        visit = self._overview.visit(time_point, position)
        return f"{name}, time point {time_point}: {visit.judgement}. {describe_visit(visit)}"


def _drawn_at(pixel: int, pixel_count: int, count: int) -> slice:
    """Return the cells that `VisitMap.cell` puts on a pixel, along one axis."""
    first, end = (-(-each * count // pixel_count) for each in (pixel, pixel + 1))
    return slice(min(first, end - 1), end)
