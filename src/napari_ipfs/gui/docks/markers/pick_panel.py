"""The search for the mark's focus, and the button that makes a click pick a marker."""

from qtpy.QtWidgets import QWidget

from napari_ipfs.experiment import MARK_SEARCH_UM
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.markers.actions import MarkerActions
from napari_ipfs.gui.widgets.basic import button, column, combo, length_box, row, set_enabled

# napari's blue for a pressed button would look like the button to press next.
_ARMED_STYLE = "QPushButton:checked { background: rgba(217, 142, 0, 70); }"


class PickPanel(QWidget):
    """The controls that lead to a new marker."""

    def __init__(self, session: Session, actions: MarkerActions) -> None:
        super().__init__()
        self._session, self._actions = session, actions
        self.distance = length_box(MARK_SEARCH_UM, 5, 2000, "How far to search, inside the limits.")
        self.distance.setDecimals(0)
        self.direction = combo("A mark under the coverslip lies away from the sample.")
        self.direction.addItem("away from sample", -1)
        self.direction.addItem("toward sample", 1)
        self.find_button = button(
            "Find mark", "Search for the focus of the mark whose shadow is in view.", self._find
        )
        self.pick_button = button(
            "Pick marker", "Make a marker of the edge that you click next.", self._toggle
        )
        self.pick_button.setCheckable(True)
        self.setStyleSheet(_ARMED_STYLE)
        self.virtual_button = button(
            "Move to the pen mark",
            "The virtual microscope has no joystick, so this moves X and Y to its mark.",
            actions.go_to_virtual_mark,
        )
        finding = row(self.find_button, self.distance, self.direction, stretch=self.direction)
        self.setLayout(column(self.virtual_button, finding, self.pick_button))
        session.watch(self._show, actions.changed)

    def _show(self) -> None:
        session, actions = self._session, self._actions
        can_move = session.state.can_use_devices and not actions.needs_sample_first
        has_light = session.setup.draft.marker_channel is not None
        self.virtual_button.setVisible(actions.virtual_mark_elsewhere is not None)
        self.virtual_button.setEnabled(can_move)
        set_enabled(can_move and has_light, self.find_button, self.pick_button)
        self.pick_button.setChecked(actions.is_armed)
        self.pick_button.setText(
            "Pick marker: click its edge in the image" if actions.is_armed else "Pick marker"
        )

    def _find(self) -> None:
        self._actions.find_mark(self.direction.currentData() * self.distance.value())

    def _toggle(self) -> None:
        self._actions.arm(not self._actions.is_armed)
        if self._actions.is_armed:
            self._session.live.start()
