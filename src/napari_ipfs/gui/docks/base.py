"""What the three docks have in common: the session, and their place in the window."""

from itertools import count
from typing import ClassVar, Self

import napari
from qtpy.QtCore import QEvent, QSize, Qt
from qtpy.QtWidgets import QDockWidget, QLabel, QMainWindow, QSizePolicy, QVBoxLayout, QWidget

from napari_ipfs.gui.controllers.connection import micromanager_mda
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.widgets.basic import column, row, scrolling
from napari_ipfs.gui.workers.timers import delayed

_WIDTH = 390
_RANKS = count()


class Dock(QWidget):
    """A column that scrolls if the screen is short. The three docks appear as tabs."""

    title: ClassVar[str]
    """The dock's display name in napari.yaml."""
    tab_title: ClassVar[str] = ""
    """What the window calls it, if that is not napari's "Title (iPFS)"."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self.rank = next(_RANKS)
        """The order of opening, which is also the order of the tabs."""
        self.session = Session.of(napari_viewer)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.setMinimumWidth(_WIDTH)
        page = QWidget()
        self.column = QVBoxLayout(page)
        self.column.setContentsMargins(6, 2, 6, 2)
        self.column.setSpacing(3)
        self.scroll_area = scrolling(page)
        self._frame = column(self.scroll_area, stretch=self.scroll_area)
        self.setLayout(self._frame)
        self._docking = delayed(self, 0, self._tabify)
        self._retitling = delayed(self, 0, self._retitle)
        self._narrowing = delayed(self, 0, self._narrow_beside_mda)
        self._holder: QDockWidget | None = None
        self._window_size: QSize | None = None

    @classmethod
    def open_in(cls, viewer: napari.Viewer) -> Self:
        """Open this dock, unless it is open, and show its tab."""
        docked = viewer.window.dock_widgets.values()
        if (dock := next((each for each in docked if isinstance(each, cls)), None)) is None:
            # Named as the Plugins menu names it, which add_plugin_dock_widget does not do.
            viewer.window.add_dock_widget(dock := cls(viewer), name=f"{cls.title} (iPFS)")
            dock._tabify()
        dock.bring_forward()
        return dock

    def event(self, event: QEvent | None) -> bool:
        """Join the other docks when napari adds this one to its window."""
        if event is not None and event.type() == QEvent.Type.ParentChange:
            if window := self._main_window():
                self.session.guard(window)
            self._window_size = QSize(*self.session.viewer.window.geometry()[2:])
            self._watch_holder()
            self._docking.start()
        return super().event(event)

    def on_raised(self, is_raised: bool) -> None:
        """React when this dock comes into view, or is closed or covered by another tab."""

    def add_header(self, *widgets: QWidget) -> None:
        """Add widgets that stay in view above the column."""
        header = column(*widgets)
        header.setContentsMargins(6, 6, 6, 0)
        self._frame.insertLayout(0, header)

    def add_footer(self, *widgets: QWidget) -> None:
        """Add a row that stays in view below the column. Its first widget takes the spare room."""
        footer = row(*widgets, stretch=widgets[0])
        footer.setContentsMargins(6, 0, 6, 4)
        self._frame.addLayout(footer)

    def bring_forward(self) -> None:
        """Show this dock's tab."""
        if holder := self.parentWidget():
            holder.show()
            holder.raise_()

    def _watch_holder(self) -> None:
        holder = self.parentWidget()
        if not isinstance(holder, QDockWidget):
            self.on_raised(False)
        elif holder is not self._holder:
            self._holder = holder
            holder.visibilityChanged.connect(self.on_raised)
            holder.visibilityChanged.connect(self._narrow_soon)
            # napari makes a new title bar at each of these.
            holder.topLevelChanged.connect(self._retitle_soon)
            holder.dockLocationChanged.connect(self._retitle_soon)

    def _narrow_soon(self) -> None:
        self._narrowing.start()

    def _narrow_beside_mda(self) -> None:
        """Keep napari-micromanager's wide MDA tab from taking the canvas while it is covered."""
        window, mda = self._main_window(), micromanager_mda(self.session.viewer)
        holder = mda.parentWidget() if mda else None
        if window is None or mda is None or not isinstance(holder, QDockWidget):
            return
        is_covered = any(
            isinstance(tab.widget(), Dock) and not tab.visibleRegion().isEmpty()
            for tab in window.tabifiedDockWidgets(holder)
        )
        # At 0, Qt returns to the minimum that the widget asks for.
        if mda.minimumWidth() != (minimum := int(is_covered)):
            mda.setMinimumWidth(minimum)
            if is_covered:
                holder.setMinimumWidth(minimum)  # a dock's own minimum never shrinks by itself
                _update_layout(holder, window)
                window.resizeDocks([self._holder or holder], [_WIDTH], Qt.Orientation.Horizontal)

    def _retitle_soon(self) -> None:
        self._retitling.start()

    def _retitle(self) -> None:
        if not isinstance(holder := self.parentWidget(), QDockWidget) or not self.tab_title:
            return
        holder.setWindowTitle(self.tab_title)
        if isinstance(label := getattr(holder.titleBarWidget(), "title", None), QLabel):
            label.setText(self.tab_title)

    def _main_window(self) -> QMainWindow | None:
        holder = self.parentWidget()
        window = holder.parentWidget() if isinstance(holder, QDockWidget) else None
        return window if isinstance(window, QMainWindow) else None

    def _is_earlier(self, other: QWidget | None, mda: QWidget | None) -> bool:
        """Return whether a widget is one of our docks that opened first, or the tall MDA tab."""
        return getattr(other, "rank", self.rank) < self.rank or bool(mda and other is mda)

    def _tabify(self) -> None:
        """Make this dock a tab. napari stacks docks, which leaves no room on a small screen."""
        holder, window = self.parentWidget(), self._main_window()
        if window is None or not isinstance(holder, QDockWidget):
            return
        self.session.guard(window)
        self._retitle()
        area, mda = window.dockWidgetArea(holder), micromanager_mda(self.session.viewer)
        others = [
            other
            for other in window.findChildren(QDockWidget)
            if self._is_earlier(other.widget(), mda)
            and window.dockWidgetArea(other) == area
            and not other.isFloating()
        ]
        if others and not window.tabifiedDockWidgets(holder):
            window.tabifyDockWidget(others[0], holder)
            self.bring_forward()
            if self._window_size and not window.isMaximized():
                # While the docks were stacked, they may have pushed the window off the screen.
                _update_layout(window)
                window.resize(self._window_size)
        window.resizeDocks([holder], [_WIDTH], Qt.Orientation.Horizontal)


def _update_layout(*widgets: QWidget) -> None:
    for layout in filter(None, (widget.layout() for widget in widgets)):
        layout.invalidate()
        layout.activate()
