"""A tile for each position that shows whether it is in focus, by a sign as well as a colour."""

import math
from collections import Counter

from qtpy.QtCore import QPoint, QRect, Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QColor, QMouseEvent, QPainter, QPaintEvent, QResizeEvent
from qtpy.QtWidgets import QWidget

from napari_ipfs.gui.viewer.display.ticks import shorten
from napari_ipfs.gui.viewer.run_monitor import Focus, PositionStatus
from napari_ipfs.gui.widgets.basic import tooltip
from napari_ipfs.gui.widgets.icons import glyph

STYLES = {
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


class FocusMap(QWidget):
    """The tiles, in the order of the run. They shrink, so that hundreds fit a few lines."""

    position_clicked = Signal(int)

    def __init__(self) -> None:
        super().__init__()
        self.statuses: tuple[PositionStatus, ...] = ()
        self._columns, self._width_px, self._height_px = 1, 1, 1
        self._signs = {focus: glyph(sign, "white", 32) for focus, (_, sign) in STYLES.items()}
        self.setMouseTracking(True)
        self.setCursor(Qt.CursorShape.PointingHandCursor)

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

    def mouseMoveEvent(self, event: QMouseEvent | None) -> None:  # noqa: N802
        """Explain the tile under the mouse."""
        text = ""
        if event and (position := self._position_at(event.pos())) is not None:
            status = self.statuses[position]
            text = f"{status.name}: {status.focus.value}. {status.reason}"
        self.setToolTip(tooltip(text))

    def mouseReleaseEvent(self, event: QMouseEvent | None) -> None:  # noqa: N802
        """Report the tile that was clicked."""
        if event and (position := self._position_at(event.pos())) is not None:
            self.position_clicked.emit(position)

    def _paint_tile(self, painter: QPainter, tile: QRect, status: PositionStatus) -> None:
        painter.fillRect(tile, QColor(STYLES[status.focus][0]))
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

    def _position_at(self, point: QPoint) -> int | None:
        column = point.x() // self._width_px
        position = point.y() // self._height_px * self._columns + column
        is_inside = 0 <= column < self._columns and 0 <= position < len(self.statuses)
        return position if is_inside else None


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
