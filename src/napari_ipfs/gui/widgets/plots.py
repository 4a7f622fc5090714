"""The pyqtgraph widgets that the docks and the viewer build their plots from."""

import math
from typing import Any

import numpy as np
from qtpy.QtCore import QPoint, QPointF, QSize, Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QMouseEvent, QWheelEvent
from qtpy.QtWidgets import QApplication

# pyqtgraph uses whichever Qt binding is loaded, so qtpy has to choose first.
import pyqtgraph as pg  # isort: skip

_SECONDS = {"s": 1, "min": 60, "h": 3600}


class ClickablePlot(pg.GraphicsLayoutWidget):  # type: ignore[misc]
    """pyqtgraph itself takes a click for a drag if it lasts half a second and moves one pixel."""

    point_clicked = Signal(QPointF)
    """A click of the left button, in the scene's coordinates."""
    reset_clicked = Signal()
    """A click of another button, or a double click."""

    def __init__(self) -> None:
        super().__init__()
        self._pressed_at: QPoint | None = None

    def mousePressEvent(self, event: QMouseEvent) -> None:  # noqa: N802
        """Note where a click may have begun."""
        super().mousePressEvent(event)
        self._pressed_at = event.pos()

    def mouseDoubleClickEvent(self, event: QMouseEvent) -> None:  # noqa: N802
        """Report a double click."""
        super().mouseDoubleClickEvent(event)
        self.reset_clicked.emit()

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:  # noqa: N802
        """Report a click, unless the mouse was dragged."""
        super().mouseReleaseEvent(event)
        start, self._pressed_at = self._pressed_at, None
        if start is None:
            return
        if (event.pos() - start).manhattanLength() >= QApplication.startDragDistance():
            return
        if event.button() == Qt.MouseButton.LeftButton:
            self.point_clicked.emit(self.mapToScene(start))
        else:
            self.reset_clicked.emit()


class StaticPlot(pg.GraphicsView):  # type: ignore[misc]
    """A plot without axes that fits its range to its items, and cannot be panned or zoomed."""

    clicked = Signal(QPointF)
    """A press of the mouse, in the plot's coordinates."""

    def __init__(self, *items: pg.GraphicsObject) -> None:
        super().__init__(background=(128, 128, 128, 40))  # visible in both themes
        self.view = pg.ViewBox(enableMouse=False, enableMenu=False, defaultPadding=0.08)
        self.setCentralItem(self.view)
        self.setAntialiasing(True)
        self.setInteractive(False)
        self.setCacheMode(self.CacheModeFlag.CacheNone)  # or the old theme shows through
        for item in items:
            self.view.addItem(item)

    def sizeHint(self) -> QSize:  # noqa: N802
        """Ask for little room, so that the dock fits a small screen."""
        return QSize(84, 56)

    def mousePressEvent(self, event: QMouseEvent) -> None:  # noqa: N802
        """Report a press."""
        self.clicked.emit(self.view.mapSceneToView(self.mapToScene(event.pos())))

    def wheelEvent(self, event: QWheelEvent) -> None:  # noqa: N802
        """Let the wheel scroll the dock."""
        event.ignore()


class RoundAxis(pg.AxisItem):  # type: ignore[misc]
    """An axis with few, round ticks. At the bottom it is time, in a unit that fits."""

    def tickValues(self, low: float, high: float, size: float) -> list[Any]:  # noqa: N802
        """Return the ticks for a range that is `size` pixels long."""
        if self.orientation == "bottom":
            self._texts = dict(time_ticks(low, high, max(int(size // 55), 2)))
        else:
            self._texts = {at: f"{at:g}" for at in ticks(low, high, max(int(size // 26), 3))}
        return [(1.0, list(self._texts))]

    def tickStrings(self, values: list[float], *_: float) -> list[str]:  # noqa: N802
        """Return the texts of those ticks."""
        return [self._texts[value] for value in values]


class TimePlot(pg.PlotItem):  # type: ignore[misc]
    """A plot against time, with round ticks and no menu."""

    def __init__(self, left_axis_px: int) -> None:
        axes = {side: RoundAxis(side) for side in ("left", "bottom")}
        super().__init__(axisItems=axes, enableMenu=False)
        self.hideButtons()
        axes["left"].setWidth(left_axis_px)
        axes["left"].enableAutoSIPrefix(False)

    def label_axes(self, title: str, ink: str) -> None:
        """Draw the axes in a colour, with a title on the left unless that is empty."""
        for axis in map(self.getAxis, ("left", "bottom")):
            axis.setPen(ink)
            axis.setTextPen(ink)
        if title:
            self.setLabel("left", title, color=ink, **{"font-size": "8pt"})


def ticks(low: float, high: float, most: int) -> list[float]:
    """Return at most `most` round numbers from `low` to `high`."""
    if not high > low:
        return [low]
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    for step in power * np.array([1, 2, 5, 10, 20]):
        first, last = math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9)
        if last - first < most:
            break
    return [round(float(step * index), 9) for index in range(first, last + 1)]


def time_ticks(start_s: float, end_s: float, most: int) -> list[tuple[float, str]]:
    """Return round times in seconds, each with its text."""
    unit = _unit_for(end_s - start_s)
    size = _SECONDS[unit]
    return [(at * size, f"{at:g} {unit}") for at in ticks(start_s / size, end_s / size, most)]


def _unit_for(seconds: float) -> str:
    return "s" if seconds < 180 else "min" if seconds < 3 * 3600 else "h"
