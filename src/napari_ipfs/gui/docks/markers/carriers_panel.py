"""Proposes carriers and places for markers, on the map. It is hidden if it has nothing to say."""

from functools import partial

from qtpy.QtWidgets import QWidget

from napari_ipfs.acquisition import MarkerLayout, marker_layout, with_carriers
from napari_ipfs.experiment import quoted
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.markers.carriers_dialog import CarriersDialog
from napari_ipfs.gui.docks.markers.slide_map import SlideMap
from napari_ipfs.gui.widgets.basic import Text, button, column, row

_MOST_NAMES = 9
_NOTHING = MarkerLayout({}, (), False, ())


class CarriersPanel(QWidget):
    """A proposal changes nothing until the user accepts it."""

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
        session.state_changed.connect(self._show_controls)
        self._show_controls()

    @property
    def _marker_places(self) -> list[tuple[float, float]]:
        return [(marker.x, marker.y) for marker in self._setup.draft.markers]

    def _update(self) -> None:
        setup, propose = self._setup, self._declined != self._marker_places
        self._session.files.submit(
            partial(marker_layout, setup.draft, setup.field_of_view_um, propose=propose),
            self._show,
            lambda error: self._show(_NOTHING),  # the estimate shows the error
        )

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
            names = ", ".join(quoted(site.name) for site in layout.advised[:_MOST_NAMES])
            more = len(layout.advised) - _MOST_NAMES
            names += f" and {more} more" if more > 0 else ""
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
