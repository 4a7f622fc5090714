"""The table of positions: a thumbnail, a name and the coordinates of each."""

from collections.abc import Mapping, Sequence
from typing import Any

from qtpy.QtCore import QAbstractTableModel, QModelIndex, QSize, Qt
from qtpy.QtGui import QColor, QFont, QPixmap
from qtpy.QtWidgets import QHeaderView, QTableView

from napari_ipfs.acquisition import Site, with_position_name
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import condition_of
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.moves import THUMBNAIL_PX
from napari_ipfs.gui.widgets.pictures import thumbnail

_HEADERS = "Name", "X (µm)", "Y (µm)", "Z (µm)"
_NUMBER_WIDTH_PX = 68
_FEWEST_ROWS = 4
_NO_PARENT = QModelIndex()
_Role = Qt.ItemDataRole


class PositionsModel(QAbstractTableModel):
    """Qt shows a table's cells as plain text, so users' names are safe here."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.sites: Sequence[Site] = ()
        self.in_view: int | None = None
        """The position under the objective, which is shown in bold."""
        self.filled_z_um: Mapping[tuple[float, float], float] = {}
        """By X and Y, the Z that `starting_z` gives the positions that have none."""
        self._blank = QPixmap(THUMBNAIL_PX, THUMBNAIL_PX)
        self._blank.fill(QColor(128, 128, 128, 50))

    def set_sites(self, sites: Sequence[Site]) -> None:
        """Show these positions."""
        self.beginResetModel()
        self.sites = sites
        self.endResetModel()

    def filled_z(self, index: int) -> float | None:
        """Return the Z that a position gets from the others, if it has none of its own."""
        _, x, y, z = self.sites[index]
        return self.filled_z_um.get((x or 0.0, y or 0.0)) if z is None else None

    def rowCount(self, parent: QModelIndex = _NO_PARENT) -> int:  # noqa: N802
        """Return the number of positions."""
        return 0 if parent.isValid() else len(self.sites)

    def columnCount(self, parent: QModelIndex = _NO_PARENT) -> int:  # noqa: N802
        """Return the number of columns."""
        return len(_HEADERS)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> Any:  # noqa: N802
        """Return a column's title."""
        is_title = role == _Role.DisplayRole and orientation == Qt.Orientation.Horizontal
        return _HEADERS[section] if is_title else None

    def flags(self, index: QModelIndex) -> Qt.ItemFlag:
        """Let a name be edited, except during a run."""
        can_edit = index.column() == 0 and not self._session.state.has_run
        flags = super().flags(index)
        return flags | Qt.ItemFlag.ItemIsEditable if can_edit else flags

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        """Return a cell's text, picture or font."""
        site, column = self.sites[index.row()], index.column()
        if role in (_Role.DisplayRole, _Role.EditRole):
            value = site[column]
            if column == 0:
                condition = condition_of(site.name, self._session.setup.draft.conditions)
                return f"{value} ({condition})" if condition and role != _Role.EditRole else value
            if column == 3 and (filled := self.filled_z(index.row())) is not None:
                return f"≈{filled:.1f}"
            return "none" if value is None else f"{value:.{2 if column == 3 else 0}f}"
        if role == _Role.DecorationRole and column == 0:
            image = self._session.setup.thumbnail_of(site)
            return self._blank if image is None else thumbnail(image, THUMBNAIL_PX)
        if role == _Role.TextAlignmentRole and column:
            return Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
        if role == _Role.FontRole and column == 0 and index.row() == self.in_view:
            font = QFont()
            font.setBold(True)
            return font
        return None

    def setData(self, index: QModelIndex, value: Any, role: int = 0) -> bool:  # noqa: N802
        """Rename a position."""
        setup = self._session.setup
        if self._session.state.has_run:
            return False
        try:
            setup.draft = with_position_name(setup.draft, index.row(), value)
        except InputError as error:
            self._session.devices.show_error(error)
            return False
        return True


class PositionsTable(QTableView):
    """The view of a `PositionsModel`, in which whole rows are selected."""

    def __init__(self, model: PositionsModel) -> None:
        super().__init__()
        self.setModel(model)
        self.setSelectionBehavior(QTableView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QTableView.SelectionMode.ExtendedSelection)
        self.setEditTriggers(
            QTableView.EditTrigger.DoubleClicked | QTableView.EditTrigger.EditKeyPressed
        )
        self.setIconSize(QSize(THUMBNAIL_PX, THUMBNAIL_PX))
        self.setShowGrid(False)
        self.setWordWrap(False)
        self.setMinimumHeight(_FEWEST_ROWS * (THUMBNAIL_PX + 2) + 28)
        rows, columns = self.verticalHeader(), self.horizontalHeader()
        assert rows is not None
        assert columns is not None
        rows.hide()
        rows.setDefaultSectionSize(THUMBNAIL_PX + 2)
        columns.setDefaultSectionSize(_NUMBER_WIDTH_PX)
        columns.setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        columns.setHighlightSections(False)

    def sizeHint(self) -> QSize:  # noqa: N802
        """Ask for little room, so that the dock fits a small screen."""
        return QSize(200, self.minimumHeight())

    @property
    def selected(self) -> int | None:
        """The selected row, if only one is."""
        return rows[0] if len(rows := self.selected_rows) == 1 else None

    @property
    def selected_rows(self) -> list[int]:
        """The selected rows, in their order."""
        return sorted({index.row() for index in self.selectedIndexes()})
