"""Lets the user say which dish or slide each marker and position is on."""

from contextlib import suppress

from qtpy.QtWidgets import QHeaderView, QTreeWidget, QTreeWidgetItem, QWidget

from napari_ipfs.acquisition import marker_layout, sites_of, with_carriers
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Draft, chosen_carrier, quoted
from napari_ipfs.gui.docks.markers.slide_map import SlideMap
from napari_ipfs.gui.widgets.basic import Text, button, combo, row
from napari_ipfs.gui.widgets.dialogs import Question

_TEXT = (
    "A carrier is a dish or slide that can move on its own. Each needs a marker. A position is on "
    "the carrier of its nearest marker, unless you put it on another."
)
_LONGEST_NAME = 60


class CarriersDialog(Question):
    """Edits a copy of the draft, which is in `draft` afterwards."""

    def __init__(
        self, parent: QWidget | None, draft: Draft, field_um: tuple[float, float] | None
    ) -> None:
        super().__init__(parent, "Carriers", _TEXT, "Apply")
        self.draft, self._field_um, self._sites = draft, field_um, sites_of(draft)
        self.list = QTreeWidget()
        self.list.setHeaderLabels(["Marker or position", "Is on"])
        self.list.setRootIsDecorated(False)
        self.list.setSelectionMode(QTreeWidget.SelectionMode.ExtendedSelection)
        if header := self.list.header():
            header.setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        labels = [f"◆ {marker.label(index)}" for index, marker in enumerate(draft.markers)]
        labels += [f"● {site.name}" for site in self._sites]
        self.items = [QTreeWidgetItem([label]) for label in labels]
        self.list.addTopLevelItems(self.items)
        self.name = combo("Choose a carrier, or type the name of a new one.")
        self.name.setEditable(True)
        if field := self.name.lineEdit():
            field.setMaxLength(_LONGEST_NAME)
        self.put_button = button("Put", "Put the selected rows on this carrier.", self._put)
        self.one_button = button("All on one", "They are on one plate or slide.", self._unite)
        self.problem, self.map = Text(), SlideMap()
        self.map.setMinimumHeight(130)
        self.setMinimumHeight(520)
        self.body.addWidget(self.list, 1)
        controls = "Put the selected on", self.name, self.put_button, self.one_button
        self.body.addLayout(row(*controls, stretch=self.name))
        self.put_button.setDefault(True)
        self.body.addWidget(self.problem)
        self.body.addWidget(self.map)
        self.map.show_sites(
            [(m.name or f"Marker {index}", (m.x, m.y)) for index, m in enumerate(draft.markers)],
            [(site.name, (site.x or 0.0, site.y or 0.0)) for site in self._sites],
        )
        self.map.show_advice(False)
        self.map.show_selection([], None)
        self._show()

    def _put(self) -> None:
        name, markers = self.name.currentText().strip(), self.draft.markers
        selected = [item.isSelected() for item in self.items]
        if not (name and any(selected)):
            self.problem.set_message("Select some rows, and name a carrier.", is_problem=True)
            return
        carriers = [name if selected[i] else marker.carrier for i, marker in enumerate(markers)]
        if name not in carriers:
            message = f"No marker is on {quoted(name)}. Put one on it first."
            self.problem.set_message(message, is_problem=True)
            return
        sites = zip(self._sites, selected[len(markers) :], strict=True)
        chosen = {site.name: name for site, is_selected in sites if is_selected}
        # Markers that are left without a name are on a dish too.
        rest = next(f"dish {n}" for n in range(1, len(markers) + 2) if f"dish {n}" not in carriers)
        self.draft = with_carriers(
            self.draft,
            [carrier or rest for carrier in carriers],
            {**(self.draft.position_carriers or {}), **chosen},
        )
        self._show()

    def _unite(self) -> None:
        self.draft = with_carriers(self.draft, [None] * len(self.draft.markers), {})
        self._show()

    def _show(self) -> None:
        draft = self.draft
        texts = [marker.carrier or "" for marker in draft.markers]
        for index, (site, position) in enumerate(zip(self._sites, draft.positions, strict=True)):
            carrier = draft.carrier_of(index, position) or ""
            is_chosen = chosen_carrier(site.name, draft.position_carriers)
            texts.append(carrier if is_chosen or not carrier else f"{carrier} (nearest marker)")
        for item, text in zip(self.items, texts, strict=True):
            item.setText(1, text)
        self.name.clear()
        self.name.addItems(list(dict.fromkeys(filter(None, texts[: len(draft.markers)]))))
        self.problem.set_message("")
        with suppress(InputError):  # the estimate says why the sequence cannot be planned
            self.map.show_layout(marker_layout(draft, self._field_um, propose=False))
