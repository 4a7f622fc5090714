"""The run's warnings and changes of state, newest first."""

from qtpy.QtCore import Qt
from qtpy.QtGui import QColor, QIcon
from qtpy.QtWidgets import QListWidget, QListWidgetItem

from napari_ipfs.gui.controllers.state import StateStore
from napari_ipfs.gui.widgets.icons import glyph
from napari_ipfs.notices import Notice

_SIGNS = {
    "info": ("information-outline", "#8a8f98"),
    "warning": ("alert", "#d98e00"),
    "error": ("close-octagon", "#e5484d"),
}
_TINT = 50
_MOST_NOTICES = 200


class NoticeList(QListWidget):
    """The list of notices. Qt shows list items as plain text, so users' names are safe here."""

    def __init__(self, store: StateStore) -> None:
        super().__init__()
        self._store = store
        self._shown: tuple[Notice, ...] = ()
        self._icons = {level: QIcon(glyph(*sign)) for level, sign in _SIGNS.items()}
        self.setWordWrap(True)
        self.setTextElideMode(Qt.TextElideMode.ElideNone)
        self.setResizeMode(QListWidget.ResizeMode.Adjust)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setVerticalScrollMode(QListWidget.ScrollMode.ScrollPerPixel)
        self.setSelectionMode(QListWidget.SelectionMode.NoSelection)
        self.setFixedHeight(96)
        store.changed.connect(self._show)
        self._show()

    def _show(self) -> None:
        if (notices := self._store.state.notices) is not self._shown:
            self._shown = notices
            self.clear()
            for notice in notices[-_MOST_NOTICES:]:
                self._add(notice)

    def _add(self, notice: Notice) -> None:
        hours, minutes = divmod(int(notice.time_s // 60), 60)
        item = QListWidgetItem(self._icons[notice.level], f"{hours}:{minutes:02}  {notice.message}")
        if notice.level != "info":
            tint = QColor(_SIGNS[notice.level][1])
            tint.setAlpha(_TINT)
            item.setBackground(tint)
        self.insertItem(0, item)
