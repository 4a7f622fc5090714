"""The plate picker: the kind of plate, its wells, the fields in each, and where it lies."""

import math
from dataclasses import replace

import useq
from qtpy.QtCore import QSignalBlocker, Signal  # type: ignore[attr-defined]
from qtpy.QtWidgets import QPushButton, QSizePolicy, QWidget

from napari_ipfs.acquisition import Plate, with_plate
from napari_ipfs.errors import InputError
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.markers.position_actions import focused_place, read_stage, report_set
from napari_ipfs.gui.docks.moves import move_on_virtual_slide
from napari_ipfs.gui.widgets.basic import (
    Text,
    button,
    column,
    combo,
    count_box,
    fill,
    length_box,
    row,
    set_enabled,
)
from napari_ipfs.gui.workers.job_queue import action

_USUAL_PLATE = "24-well"
_MOST_FIELDS_A_SIDE = 30
_WIDEST_SPACING_UM = 20_000
_LEAST_HEIGHT_PX = 170
_SAME_WELL_UM = 1000


class PlatePanel(QWidget):
    """Edits a `Plate`, which changes the draft only on `apply`.

    pymmcore-widgets' plate calibration is not used, because its moves ignore the Z limits.
    """

    changed = Signal()

    def __init__(self, session: Session) -> None:
        from napari_ipfs.gui.widgets.useq_widgets import WellPlateWidget  # slow to import

        super().__init__()
        self._session, self._setup = session, session.setup
        self.plate = Plate(useq.WellPlate.from_str(_USUAL_PLATE))
        self.wells = WellPlateWidget()
        self.wells.setMinimumHeight(_LEAST_HEIGHT_PX)
        self.wells.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        if layout := self.wells.layout():
            layout.setContentsMargins(0, 0, 0, 0)
            layout.setSpacing(4)
        self.rows = count_box(1, 1, _MOST_FIELDS_A_SIDE, "The rows of fields in each well.")
        self.columns = count_box(1, 1, _MOST_FIELDS_A_SIDE, "The columns of fields in each well.")
        self.spacing = length_box(0, 0, _WIDEST_SPACING_UM, "From one field's centre to the next.")
        self.spacing.setDecimals(0)
        self.spacing.setSingleStep(100)
        self.spacing.setSpecialValueText("side by side")
        self.spacing.setSuffix(" µm apart")
        self.spacing.setFixedWidth(200)
        self.well = combo("The well that is under the objective.")
        self.set_button = button("Set here", "Record this place as the well's centre.", self._teach)
        self.virtual_button = button(
            "Move there",
            "The virtual microscope has no joystick, so this moves to the well and focuses.",
            self._go_to_virtual_well,
        )
        fields = row("Fields in each well", self.rows, "×", self.columns)
        spacing = row(title := Text("The fields lie"), self.spacing, stretch=title)
        teaching = row("Well", self.well, self.virtual_button, self.set_button, stretch=self.well)
        self.setLayout(column(teaching, self.wells, fields, spacing, stretch=self.wells))
        self.wells.valueChanged.connect(self._select)
        session.store.changed.connect(self._show_state)

    @property
    def is_complete(self) -> bool:
        """Whether wells are selected, and the plate's place is known."""
        return bool(self.plate.wells) and self.plate.next_to_teach() is None

    @property
    def instruction(self) -> str:
        """What the user should do now."""
        if not self.plate.wells:
            return "Choose the kind of plate. Then click or drag over the wells to image."
        known = ", ".join(map(self.plate.name, self.plate.known))
        if (well := self.plate.next_to_teach()) is None:
            return f"The plate's place and height are known from {known}. Choose the fields."
        text = f"Move to the centre of well {self.plate.name(well)}, focus on the cells, and press"
        if not known and (connection := self._setup.connection) and connection.virtual:
            text = f"On this virtual plate, well {self.plate.name(well)} is here. Focus, and press"
        return f"{text} Set here. Three wells give the place and the tilt of the plate." + (
            f" Set so far: {known}." if known else ""
        )

    @property
    def suggested(self) -> QPushButton | None:
        """The button to press next, unless the user must act elsewhere."""
        if not self.plate.wells:
            return None
        place, taught = self._session.state.place, self.plate.taught.values()
        is_at_taught = place and any(
            math.dist(place[:2], each[:2]) < _SAME_WELL_UM for each in taught
        )
        if not is_at_taught:
            return self.set_button
        return None if self.virtual_button.isHidden() else self.virtual_button

    def read_draft(self) -> None:
        """Show the plate that the draft has, if any."""
        draft = self._setup.draft
        self.plate = plate = Plate.of(draft) or Plate(self.plate.kind)
        selected = tuple(zip(*plate.wells, strict=True)) or None
        with QSignalBlocker(self.wells):
            self.wells.setValue(
                {"plate": plate.kind, "a1_center_xy": (0, 0), "selected_wells": selected}
            )
        if plate.wells and isinstance(grid := draft.sequence.grid_plan, useq.GridRowsColumns):
            self.rows.setValue(grid.rows)
            self.columns.setValue(grid.columns)
            self.spacing.setValue(grid.fov_width or 0)
        self._show()

    def apply(self) -> bool:
        """Replace the draft's positions by the wells, and return whether that was possible."""
        setup, apart_um = self._setup, self.spacing.value() or None
        grid = useq.GridRowsColumns(
            rows=self.rows.value(),
            columns=self.columns.value(),
            fov_width=apart_um,
            fov_height=apart_um,
        )
        fields = grid if grid.num_positions() > 1 else None
        each = f", with {grid.rows} × {grid.columns} fields in each" if fields else ""
        try:
            draft = with_plate(setup.draft, self.plate, fields, setup.field_of_view_um)
        except InputError as error:
            self._session.devices.show_error(error)
            return False
        self._session.change(draft, f"The positions are now {len(draft.positions)} wells{each}.")
        return True

    def _select(self, plan: useq.WellPlatePlan) -> None:
        wells = tuple((int(r), int(c)) for r, c in self.wells.currentSelection())
        is_same_kind = plan.plate == self.plate.kind
        self.plate = replace(self.plate, wells=wells) if is_same_kind else Plate(plan.plate, wells)
        self._show()

    def _show(self) -> None:
        plate, wanted = self.plate, self.plate.next_to_teach()
        names = [plate.name(well) + " ✓" * (well in plate.taught) for well in plate.wells]
        kept = min(max(self.well.currentIndex(), 0), len(names) - 1)
        fill(self.well, names, plate.wells.index(wanted) if wanted else kept)
        self._show_state()
        self.changed.emit()

    def _show_state(self) -> None:
        connection, can_set = self._setup.connection, self._session.state.can_set_up
        self.virtual_button.setVisible(bool(connection and connection.virtual and self.plate.known))
        can_set &= bool(self.plate.wells)
        set_enabled(can_set, self.well, self.set_button, self.virtual_button)

    @action
    async def _teach(self) -> None:
        session, well = self._session, self.plate.wells[self.well.currentIndex()]
        place, image = await read_stage(session)
        try:
            kind = self.plate.with_taught(well, place).kind
        except InputError as error:
            session.devices.show_error(error)
            return
        place = await focused_place(session, place, image)
        if kind == self.plate.kind:  # the user may have chosen another during the check
            self.plate = replace(self.plate, taught={**self.plate.taught, well: place})
            self._show()
            await report_set(session, f"Well {self.plate.name(well)}", place)

    def _go_to_virtual_well(self) -> None:
        plate = self.plate
        start, well = plate.known[0], plate.wells[self.well.currentIndex()]
        place, (pitch_x, pitch_y) = plate.taught[start], plate.kind.well_spacing
        dx, dy = 1000 * pitch_x * (well[1] - start[1]), 1000 * pitch_y * (start[0] - well[0])
        move_on_virtual_slide(self._session, place, place.x + dx, place.y + dy)
