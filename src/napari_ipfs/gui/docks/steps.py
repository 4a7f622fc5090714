"""The steps of a set-up, the bar that shows which are done, and the line that reports."""

from enum import Enum
from functools import partial
from pkgutil import resolve_name
from typing import NoReturn

from qtpy.QtWidgets import QGridLayout, QSizePolicy, QWidget

from napari_ipfs.acquisition import has_starting_z, marker_on_sample, sites_of
from napari_ipfs.experiment import Followed, Marker
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.limits_dialog import ask_about_old_places
from napari_ipfs.gui.widgets.basic import Text, button, row
from napari_ipfs.gui.workers.job_queue import Abandoned
from napari_ipfs.hardware import StagePosition

_COLUMNS = 3
_STYLE = """
QPushButton { text-align: left; padding: 2px 4px; background: transparent; border-radius: 3px;
              border: 1px solid rgba(138, 143, 152, 110); }
QPushButton:hover { background: rgba(138, 143, 152, 60); }
QPushButton:checked { background: rgba(47, 111, 208, 70); border: 1px solid #2f6fd0; }
"""


class Step(Enum):
    """The steps in their order. The value is the label."""

    MICROSCOPE = "Microscope"
    SAMPLE = "Sample, limits"
    POSITIONS = "Positions"
    MARKERS = "What to follow"
    ACQUISITION = "Acquisition"
    START = "Start"


def is_done(step: Step, session: Session) -> bool:
    """Return whether a step needs nothing more from the user."""
    setup, draft = session.setup, session.setup.draft
    match step:
        case Step.MICROSCOPE:
            return setup.connection is not None
        case Step.SAMPLE:
            return setup.limits is not None
        case Step.POSITIONS:
            return bool(draft.positions) and not setup.places_from and has_starting_z(draft)
        case Step.MARKERS:
            if draft.followed is Followed.CELLS:
                return draft.marker_channel is not None
            checks = [setup.check_of(marker) for marker in draft.markers]
            return (
                bool(checks)
                and draft.followed is not Followed.NOTHING
                and all(check and check.good for check in checks)
                and not any(marker_objection(session, marker) for marker in draft.markers)
            )
        case Step.ACQUISITION:
            return (setup.is_acquisition_seen or session.state.has_run) and not draft.problems()
        case Step.START:
            return session.state.has_run


def marker_objection(session: Session, marker: Marker) -> str | None:
    """Return the objection to a marker that lies on a position, to follow the marker's label."""
    place = StagePosition(marker.x, marker.y, marker.z)
    return marker_on_sample(sites_of(session.setup.draft), place, session.setup.field_um)


def open_step(session: Session, step: Step) -> None:
    """Show a step, in the dock that holds it."""
    if step is not Step.MICROSCOPE and not ask_about_old_places(session):
        return
    is_late = step in (Step.ACQUISITION, Step.START)
    name = "parameters.dock:ParametersDock" if is_late else "markers.dock:MarkersDock"
    # The docks lead to each other, so neither can import the other.
    resolve_name(f"{__package__}.{name}").open_in(session.viewer).show_step(step)


async def send_to_markers(session: Session, title: str, text: str) -> NoReturn:
    """Abandon an action that needs a marker or its light, and offer to go to that step."""
    await session.ask(title, text, "Go to that step", cancel="OK")
    open_step(session, Step.MARKERS)
    raise Abandoned


class StepBar(QWidget):
    """A button for each step, with a tick if the step is done."""

    def __init__(self, session: Session, current: Step) -> None:
        super().__init__()
        self._session, self._current = session, current
        self.setStyleSheet(_STYLE)
        self.buttons = {step: button("", "", partial(self._open, step)) for step in Step}
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(3)
        for index, each in enumerate(self.buttons.values()):
            each.setCheckable(True)
            each.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            grid.addWidget(each, *divmod(index, _COLUMNS))
        session.watch(self._show)

    def set_current(self, step: Step) -> None:
        """Highlight a step."""
        self._current = step
        self._show()

    def _open(self, step: Step) -> None:
        open_step(self._session, step)
        self._show()

    def _show(self) -> None:
        for number, (step, each) in enumerate(self.buttons.items(), 1):
            each.setText(f"{'✓' if is_done(step, self._session) else number} {step.value}")
            each.setChecked(step is self._current)


class StatusLine(QWidget):
    """What is under way or has just happened, with the buttons that stop it or take it back."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.message = Text()
        self.undo_button = button("Undo", "Bring back what was removed or replaced.", self._undo)
        self.stop_button = button("Stop", "Stop what is under way.", session.devices.cancel)
        self.setLayout(row(self.message, self.undo_button, self.stop_button, stretch=self.message))
        session.watch(self._show)

    def _undo(self) -> None:
        self._session.setup.undo()
        self._session.devices.show_message("It is back as it was.", offers_undo=True)

    def _show(self) -> None:
        state = self._session.state
        is_problem = state.message_is_problem and not state.busy_text
        self.message.set_message(state.busy_text or state.message, is_problem=is_problem)
        can_undo = self._session.setup.can_undo and state.can_edit
        self.undo_button.setVisible(can_undo and state.message_offers_undo)
        self.stop_button.setVisible(bool(state.busy_text))
