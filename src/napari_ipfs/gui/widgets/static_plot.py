"""A small pyqtgraph plot for a dock."""

from qtpy.QtCore import QPointF, QSize, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QMouseEvent, QWheelEvent

# pyqtgraph uses whichever Qt binding is loaded, so qtpy has to choose first.
import pyqtgraph as pg  # isort: skip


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
