"""The positions: going to one, recording one, and importing a list."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QWidget

from napari_ipfs.acquisition import Site, sites_of
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import SUFFIXES, PositionList, read_position_list, split_marker
from napari_ipfs.focus import Image
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.markers.position_actions import PositionActions
from napari_ipfs.gui.docks.markers.positions_table import PositionsModel, PositionsTable
from napari_ipfs.gui.docks.markers.slide_map import XY, SlideMap
from napari_ipfs.gui.docks.markers.starting_z_panel import StartingZPanel
from napari_ipfs.gui.widgets.basic import button, column, row
from napari_ipfs.gui.widgets.dialogs import ask, choose_file, tell
from napari_ipfs.gui.workers.job_queue import error_message
from napari_ipfs.hardware import StagePosition

_FIRST_IS_MARKER = "The first is the marker"
_ALL_POSITIONS = "All are positions"


class PositionsPanel(QWidget):
    """The table of positions, whose selection follows the stage. The dock places its `map`."""

    def __init__(self, session: Session, actions: PositionActions) -> None:
        super().__init__()
        self._session, self._actions = session, actions
        self._listed: tuple[object, object] = None, None
        self._followed: StagePosition | None = None
        self.model = PositionsModel(session)
        self.table = PositionsTable(self.model)
        self.add_button = button(
            "Add here", "Record this place, in focus, as a new position.", actions.add
        )
        self.import_button = button(
            "Import…",
            "Read a position list from another program or a spreadsheet.",
            self._choose_list,
        )
        self.go_button = button("Go to", "Move to the selected position.", self._go)
        self.set_button = button(
            "Set here", "Move or refocus the selected position to here.", self._set
        )
        self.remove_button = button("Remove", "Do not image the selected position.", self._remove)
        self.starting_z = StartingZPanel(session)
        self.starting_z.fitted.connect(self._use_filled_z)
        self.map = SlideMap()
        adding = row(self.add_button, self.import_button, stretch=self.add_button)
        editing = row(self.go_button, self.set_button, self.remove_button)
        self.setLayout(column(adding, self.table, editing, self.starting_z, stretch=self.table))
        selection = self.table.selectionModel()
        assert selection is not None
        selection.selectionChanged.connect(self._show_selection)
        session.live.located.connect(self._on_live_frame)
        session.setup.changed.connect(self._show)
        session.state_changed.connect(self._show)
        self._show()

    def import_list(self, path: Path) -> None:
        """Read a position list, and ask how to import it."""
        named_drive = self._session.setup.draft.hardware.get("focus_drive")
        self._session.files.submit(
            partial(read_position_list, path, focus_drive=named_drive),
            partial(self._offer, path),
            lambda error: tell(
                self._session.window, "The list cannot be read", error_message(error)
            ),
        )

    def _on_live_frame(self, place: StagePosition, frame: Image) -> None:
        if self.isVisible():  # another step may show the marker light
            self._actions.fill_in_thumbnail(place, frame)

    def _use_filled_z(self, filled_um: Mapping[XY, float]) -> None:
        self.model.filled_z_um = filled_um
        self._show()

    def _show(self) -> None:
        session = self._session
        listed = session.setup.draft, session.state.has_run and session.state.sites
        if any(new is not old for new, old in zip(listed, self._listed, strict=True)):
            self._listed, self._followed = listed, None
            self._list(self._actions.sites)
        place = None if session.state.is_used_by_run else session.state.place
        if place != self._followed:
            self._followed = place
            self.model.in_view = self._actions.in_view(place) if place else None
            is_renaming = self.table.state() == self.table.State.EditingState
            if self.model.in_view is not None and not is_renaming:
                self.table.selectRow(self.model.in_view)
                self.table.scrollTo(self.model.index(self.model.in_view, 0))
        if viewport := self.table.viewport():
            viewport.update()
        self._show_selection()

    def _list(self, sites: list[Site]) -> None:
        if sites != self.model.sites:
            selected, has_same_rows = self.table.selected, len(sites) == len(self.model.sites)
            self.model.set_sites(sites)
            if selected is not None and has_same_rows:
                self.table.selectRow(selected)
        markers = self._session.setup.draft.markers
        self.map.show_sites(
            [(m.name or f"Marker {index}", (m.x, m.y)) for index, m in enumerate(markers)],
            [(site.name, xy) for site in sites if (xy := _xy(site))],
        )

    def _show_selection(self) -> None:
        index, place = self.table.selected, self._followed
        is_ready = self._session.state.can_use_devices
        can_edit = self._session.state.can_set_up
        self.add_button.setEnabled(is_ready)
        self.import_button.setEnabled(can_edit)
        for control in (self.go_button, self.set_button, self.remove_button):
            control.setEnabled(is_ready and index is not None)
        chosen = None if index is None else _xy(self.model.sites[index])
        self.map.show_selection(chosen, (place.x, place.y) if place else None)

    def _go(self) -> None:
        if (index := self.table.selected) is not None:
            self._actions.go_to(index, self.model.filled_z(index))

    def _set(self) -> None:
        if (index := self.table.selected) is not None:
            self._actions.set(index)

    def _remove(self) -> None:
        if (index := self.table.selected) is not None:
            self._actions.remove(index)

    def _choose_list(self) -> None:
        kinds = f"Position lists ({' '.join(f'*{suffix}' for suffix in SUFFIXES)})"
        if path := choose_file(self, "Import positions", kinds):
            self.import_list(path)

    def _offer(self, path: Path, found: PositionList) -> None:
        setup, positions = self._session.setup, found.positions
        drive = setup.focus_drive
        lines = [f'"{path.name}" has {len(positions)} entries.', *found.notes]
        if found.focus_drive and drive and found.focus_drive != drive:
            lines.append(
                f'⚠ Its Z is that of "{found.focus_drive}", but "{drive}" is the focus drive here. '
                "If they are different drives, choose the right one under Advanced: hardware."
            )
        if count := len(setup.draft.positions):
            lines.append(f"They replace the {count} positions that are set now.")
        try:
            marker, rest = split_marker(positions)
        except InputError:
            choices: tuple[str, ...] = ("Import",)
        else:
            choices = (_ALL_POSITIONS, _FIRST_IS_MARKER)
            lines.append(
                f"In lists made for the iPFS script, the first entry is the marker. Here that is "
                f"{f'“{marker.name}” ' if marker.name else ''}at X {marker.x:g}, Y {marker.y:g}, "
                f"Z {marker.z:g} µm."
                + (" It would replace the markers." if setup.draft.markers else "")
            )
        answer = ask(self._session.window, "Import positions", "\n\n".join(lines), *choices)
        if answer is None or self._session.state.has_run:
            return
        draft = setup.draft.without_references({site.name for site in sites_of(setup.draft)})
        if answer == _FIRST_IS_MARKER:
            draft, positions = draft.with_markers([marker]), rest
        setup.draft = draft.with_sequence(stage_positions=positions)


def _xy(site: Site) -> XY | None:
    return None if site.x is None or site.y is None else (site.x, site.y)
