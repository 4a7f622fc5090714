"""The positions: going to one, recording one, and importing a list."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from qtpy.QtCore import QItemSelectionModel, Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtWidgets import QApplication, QWidget

from napari_ipfs.acquisition import Site, site_near
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import (
    SUFFIXES,
    condition_of,
    read_plate_map,
    read_position_list,
    split_marker,
)
from napari_ipfs.focus import Image
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.markers.canvas_clicks import CanvasClicks
from napari_ipfs.gui.docks.markers.plate_panel import PlatePanel
from napari_ipfs.gui.docks.markers.position_actions import (
    add_position,
    fill_in_thumbnail,
    remove_positions,
    set_position,
    set_position_region,
)
from napari_ipfs.gui.docks.markers.positions_table import PositionsModel, PositionsTable
from napari_ipfs.gui.docks.markers.slide_map import XY, SlideMap
from napari_ipfs.gui.docks.markers.starting_z_panel import StartingZPanel
from napari_ipfs.gui.docks.moves import go_to_position
from napari_ipfs.gui.widgets.basic import button, column, holding, row, set_enabled, set_visible
from napari_ipfs.gui.widgets.dialogs import choose_file, tell
from napari_ipfs.gui.workers.job_queue import action
from napari_ipfs.hardware import StagePosition

_FIRST_IS_MARKER = "The first is the marker"
_ALL_POSITIONS = "All are positions"


class PositionsPanel(QWidget):
    """The table of positions, whose selection follows the stage. The dock places its `map`."""

    changed = Signal()
    """The plate picker has opened, closed or changed."""

    def __init__(self, session: Session, canvas: CanvasClicks) -> None:
        super().__init__()
        self._session, self._canvas = session, canvas
        self._listed: tuple[object, object] = None, None
        self._name_in_view: str | None = None
        self._plate: PlatePanel | None = None
        self.model = PositionsModel(session)
        self.table = PositionsTable(self.model)
        self.add_button = button(
            "Add here",
            "Record this place, in focus, as a new position.",
            partial(add_position, session),
        )
        self.plate_button = button("Plate…", "Choose the wells of a plate.", self._toggle_plate)
        self.import_button = button(
            "Import…",
            "Read a position list from another program or a spreadsheet.",
            self._import,
        )
        self.conditions_button = button(
            "Conditions…",
            "Read a plate map: a spreadsheet that says what is in each well.",
            self._choose_plate_map,
        )
        self.go_button = button("Go to", "Move to the selected position.", self._go)
        self.set_button = button(
            "Set here", "Move or refocus the selected position to here.", self._set
        )
        self.region_button = button(
            "Region", "Follow only a part of the selected position's image.", self._toggle_region
        )
        self.remove_button = button("Remove", "Do not image the selected positions.", self._remove)
        self.starting_z = StartingZPanel(session)
        self.starting_z.fitted.connect(self._use_filled_z)
        self.map = SlideMap()
        self.map.clicked.connect(self._select_near)
        self._adding = self.add_button, self.import_button, self.conditions_button
        adding = row(self.add_button, self.plate_button, *self._adding[1:], stretch=self.add_button)
        editing = row(self.go_button, self.set_button, self.region_button, self.remove_button)
        self._list_part = holding(column(self.table, editing, self.starting_z, stretch=self.table))
        self._column = column(adding, self._list_part, stretch=self._list_part)
        self.setLayout(self._column)
        selection = self.table.selectionModel()
        assert selection is not None
        selection.selectionChanged.connect(self._show_selection)
        session.live.located.connect(self._on_live_frame)
        session.watch(self._show)

    @property
    def open_plate(self) -> PlatePanel | None:
        """The plate picker, while it is open."""
        return self._plate if self._list_part.isHidden() else None

    def use_plate(self) -> None:
        """Take the positions from the plate picker, and close it."""
        if self._plate and self._plate.apply():
            self._toggle_plate()

    def _toggle_plate(self) -> None:
        if self._plate is None:
            self._plate = PlatePanel(self._session)
            self._plate.changed.connect(self.changed)
            self._column.addWidget(self._plate, 1)
        is_open = not self._list_part.isHidden()
        self.plate_button.setText("← Back to the list" if is_open else "Plate…")
        self._plate.setVisible(is_open)
        set_visible(not is_open, self._list_part, *self._adding)
        if is_open:
            self._plate.read_draft()
        self.changed.emit()

    def _on_live_frame(self, place: StagePosition, frame: Image) -> None:
        if self.isVisible():  # another step may show the marker light
            fill_in_thumbnail(self._session, place, frame)

    def _use_filled_z(self, filled_um: Mapping[XY, float]) -> None:
        self.model.filled_z_um = filled_um
        self._show()

    def _show(self) -> None:
        session = self._session
        listed = session.setup.draft, session.state.has_run and session.state.sites
        if any(new is not old for new, old in zip(listed, self._listed, strict=True)):
            self._listed = listed
            self._list(session.store.sites)
        if session.state.has_run and self.open_plate:
            self._toggle_plate()
        self.model.in_view = in_view = session.store.site_in_view(self._place)
        name = None if in_view is None else self.model.sites[in_view].name
        if name != self._name_in_view:
            self._name_in_view = name
            if in_view is not None and self.table.state() != self.table.State.EditingState:
                self._select(in_view)
        if viewport := self.table.viewport():
            viewport.update()
        self._show_selection()

    @property
    def _place(self) -> StagePosition | None:
        return None if self._session.state.is_used_by_run else self._session.state.place

    def _select(self, index: int, *, adds: bool = False) -> None:
        flags, cell = QItemSelectionModel.SelectionFlag, self.model.index(index, 0)
        if selection := self.table.selectionModel():
            selection.setCurrentIndex(
                cell, (flags.Toggle if adds else flags.ClearAndSelect) | flags.Rows
            )
        self.table.scrollTo(cell)

    def _select_near(self, x: float, y: float) -> None:
        if (index := site_near(self.model.sites, StagePosition(x, y, 0.0), math.inf)) is not None:
            adds = QApplication.keyboardModifiers() & Qt.KeyboardModifier.ControlModifier
            self._select(index, adds=bool(adds))

    def _list(self, sites: list[Site]) -> None:
        if sites != self.model.sites:
            selected = self.table.selected_rows
            self.model.set_sites(sites)
            if selected and sites:  # after Remove, this is the next row
                self._select(min(selected[0], len(sites) - 1))
        self.map.show_plate(draft := self._session.setup.draft)
        self.map.show_sites(draft.markers, [(s.name, xy) for s in sites if (xy := _xy(s))])

    def _show_selection(self) -> None:
        state, draft, place = self._session.state, self._session.setup.draft, self._place
        chosen = [self.model.sites[index] for index in self.table.selected_rows]
        self.add_button.setEnabled(state.can_use_devices)
        set_enabled(state.can_set_up, self.import_button, self.plate_button, self.conditions_button)
        set_enabled(state.can_use_devices and len(chosen) == 1, self.go_button, self.set_button)
        self.remove_button.setEnabled(state.can_use_devices and bool(chosen))
        follows_cells = draft.focus.get("follow_sample") is not None
        self.region_button.setVisible(follows_cells and draft.sequence.grid_plan is None)
        self.region_button.setEnabled(state.can_set_up and len(chosen) == 1)
        has_region = len(chosen) == 1 and chosen[0].name in draft.regions
        self.region_button.setText("Clear region" if has_region else "Region")
        self.map.show_selection(
            [_xy(site) for site in chosen], (place.x, place.y) if place else None
        )

    @action
    async def _toggle_region(self) -> None:
        if (index := self.table.selected) is None:
            return
        session, name = self._session, self.model.sites[index].name
        if name in session.setup.draft.regions:
            self._canvas.draw_region(None)
            set_position_region(session, name, None)
        else:
            await go_to_position(session, index, self.model.filled_z(index))
            session.live.start()
            self._canvas.draw_region(name)

    @action
    async def _go(self) -> None:
        if (index := self.table.selected) is not None:
            await go_to_position(self._session, index, self.model.filled_z(index))

    def _set(self) -> None:
        if (index := self.table.selected) is not None:
            set_position(self._session, index)

    def _remove(self) -> None:
        if indices := self.table.selected_rows:
            remove_positions(self._session, indices)

    @action
    async def _choose_plate_map(self) -> None:
        session, kinds = self._session, "Plate maps (*.csv *.tsv *.txt *.xlsx)"
        if not (path := choose_file(self, "Read a plate map", kinds)):
            return
        refuse = session.refusal("The plate map cannot be read")
        conditions = await session.files.run(partial(read_plate_map, path), refuse)
        sites = session.store.sites
        if not (count := sum(bool(condition_of(site.name, conditions)) for site in sites)):
            text = f'No position is named after one of its wells, such as "{min(conditions)}".'
            tell(session.window, "The plate map does not fit", f"{text} Press Plate… first.")
        elif not session.state.has_run:
            draft = replace(session.setup.draft, conditions=conditions)
            session.change(draft, f"{count} of {len(sites)} positions have a condition.")

    @action
    async def _import(self) -> None:
        session, setup = self._session, self._session.setup
        kinds = f"Position lists ({' '.join(f'*{suffix}' for suffix in SUFFIXES)})"
        if not (path := choose_file(self, "Import positions", kinds)):
            return
        found = await session.files.run(
            partial(read_position_list, path, focus_drive=setup.draft.hardware.get("focus_drive")),
            session.refusal("The list cannot be read", is_about_file=True),
        )
        positions, drive = found.positions, setup.focus_drive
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
        answer = await session.ask("Import positions", "\n\n".join(lines), *choices)
        if session.state.has_run:
            return
        draft = setup.draft
        if answer == _FIRST_IS_MARKER:
            draft, positions = draft.with_markers([marker]), rest
        self._session.change(
            draft.with_other_positions(positions), f'The positions of "{path.name}" were imported.'
        )


def _xy(site: Site) -> XY | None:
    return None if site.x is None or site.y is None else (site.x, site.y)
