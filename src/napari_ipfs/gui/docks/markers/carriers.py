"""Proposes carriers and places for markers, and lets the user say what is on each carrier."""

from contextlib import suppress
from functools import partial

from qtpy.QtWidgets import QHeaderView, QTreeWidget, QTreeWidgetItem, QWidget

from napari_ipfs.acquisition import MarkerLayout, marker_layout, sites_of, with_carriers
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Draft, chosen_carrier, quoted
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.markers.slide_map import SlideMap
from napari_ipfs.gui.widgets.basic import Text, add_to, button, column, combo, row
from napari_ipfs.gui.widgets.dialogs import Question
from napari_ipfs.gui.workers.job_queue import action
from napari_ipfs.wording import short_list

_MOST_NAMES = 9
_NOTHING = MarkerLayout({}, (), False, ())
_TEXT = (
    "A carrier is a dish or slide that can move on its own. Each needs a marker. A position is on "
    "the carrier of its nearest marker, unless you put it on another."
)
_LONGEST_NAME = 60


class CarriersPanel(QWidget):
    """It is hidden if it has nothing to say. A proposal changes nothing until it is accepted."""

    def __init__(self, session: Session, slide_map: SlideMap) -> None:
        super().__init__()
        self._session, self._setup, self._map = session, session.setup, slide_map
        self._layout = _NOTHING
        self._declined: object = None
        """The places of the markers when the user put them all on one carrier."""
        self.summary, self.advice = Text(), Text()
        self.accept_button = button(
            "Follow each on its own", "Give each group its own correction.", self._accept
        )
        self.edit_button = button(
            "Carriers…", "Choose which dish or slide each marker and position is on.", self._edit
        )
        self.setLayout(column(self.summary, row(self.accept_button, self.edit_button), self.advice))
        session.after_edits(self, self._update)
        session.watch(self._show_controls)

    @property
    def _marker_places(self) -> list[tuple[float, float]]:
        return [(marker.x, marker.y) for marker in self._setup.draft.markers]

    @action
    async def _update(self) -> None:
        setup, propose = self._setup, self._declined != self._marker_places
        work = partial(marker_layout, setup.draft, setup.field_of_view_um, propose=propose)
        # The estimate shows any error.
        self._show(await self._session.files.run(work, lambda error: self._show(_NOTHING)))

    def _show(self, layout: MarkerLayout) -> None:
        self._layout = layout
        self._map.show_layout(layout)
        self._show_controls()

    def _show_controls(self) -> None:
        layout, can_edit = self._layout, not self._session.state.has_run
        summary = advice = ""
        if layout.is_proposal:
            summary = (
                f"These look like {len(layout.carriers)} carriers: dishes or slides that move "
                "separately. So far they share one correction."
            )
        elif len(layout.carriers) > 1:
            summary = f"{len(layout.carriers)} carriers (dishes or slides) are followed separately."
        if layout.advised:
            names = short_list((quoted(site.name) for site in layout.advised), _MOST_NAMES)
            advice = f"To follow a tilt and a bend, add a marker near each of {names} (◇)."
        self.summary.set_message(summary if can_edit else "", is_problem=layout.is_proposal)
        self.advice.set_message(advice if can_edit else "")
        self.accept_button.setVisible(can_edit and layout.is_proposal)
        self.edit_button.setVisible(can_edit and len(layout.markers) > 1)

    def _proposed(self) -> list[str | None]:
        """Return each marker's carrier as the map shows it, unless the markers have changed."""
        markers, shown = self._setup.draft.markers, self._layout.markers
        is_current = self._layout.is_proposal and self._marker_places == [(m.x, m.y) for m in shown]
        return [marker.carrier for marker in (shown if is_current else markers)]

    def _accept(self) -> None:
        self._setup.draft = with_carriers(self._setup.draft, self._proposed(), {})

    def _edit(self) -> None:
        setup = self._setup
        shown = with_carriers(setup.draft, self._proposed(), setup.draft.position_carriers or {})
        dialog = CarriersDialog(self._session.window, shown, setup.field_of_view_um)
        if dialog.ask():
            is_one = not any(marker.carrier for marker in dialog.draft.markers)
            self._declined = self._marker_places if is_one else None
            setup.draft = dialog.draft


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
        controls = "Put the selected on", self.name, self.put_button, self.one_button
        parts = self.list, row(*controls, stretch=self.name), self.problem, self.map
        add_to(self.body, *parts, stretch=self.list)
        self.put_button.setDefault(True)
        places = [(site.name, (site.x or 0.0, site.y or 0.0)) for site in self._sites]
        self.map.show_sites(draft.markers, places)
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
        for site, carrier in zip(self._sites, draft.carriers, strict=True):
            is_chosen = chosen_carrier(site.name, draft.position_carriers)
            texts.append(carrier + " (nearest marker)" * (not is_chosen) if carrier else "")
        for item, text in zip(self.items, texts, strict=True):
            item.setText(1, text)
        self.name.clear()
        self.name.addItems(list(dict.fromkeys(filter(None, texts[: len(draft.markers)]))))
        self.problem.set_message("")
        with suppress(InputError):  # the estimate says why the sequence cannot be planned
            self.map.show_layout(marker_layout(draft, self._field_um, propose=False))
