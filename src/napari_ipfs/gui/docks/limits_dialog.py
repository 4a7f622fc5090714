"""Asks the user to confirm the Z limits and the direction, before the plugin moves anything."""

from collections.abc import Sequence
from functools import partial

from qtpy.QtWidgets import QDoubleSpinBox, QRadioButton, QWidget

from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Direction, Draft, Limits, propose_limits
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.widgets.basic import Text, add_to, button, number_box, row, set_enabled
from napari_ipfs.gui.widgets.dialogs import Question, ask
from napari_ipfs.gui.workers.job_queue import Abandoned, action
from napari_ipfs.storage import counted

_CONFIRM = "Confirm"
_NEW_SLIDE, _SAME_SLIDE = "New slide: remove them", "Same slide: keep them"
_FAR_UM = 1e6


async def require_limits(session: Session) -> None:
    """Wait until the limits are confirmed, and ask for them if necessary."""
    if session.setup.limits is None:
        await review_limits(session)


async def review_limits(session: Session, also_um: Sequence[float] = ()) -> None:
    """Show the limits, proposed from the Z of the stage, markers and positions, and `also_um`.

    The action is abandoned unless the user confirms them.
    """
    setup, refuse = session.setup, session.refusal("The limits cannot be proposed")
    if not ask_about_old_places(session):
        raise Abandoned
    heights = await session.devices.run(
        "Reading the stage…", lambda control: (control.place().z, control.stack_height_um), refuse
    )
    if setup.microscope_info is None:
        raise Abandoned
    drive = setup.focus_drive
    configured = setup.microscope_info.directions.get(drive)
    try:
        dialog = LimitsDialog(session.window, setup.draft, drive, configured, *heights, also_um)
    except InputError as error:
        refuse(error)
        raise Abandoned from None
    if not dialog.ask():
        raise Abandoned
    setup.confirm(dialog.limits)


class LimitsRow(QWidget):
    """The limits, and the button that reviews them."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self.text = session, Text()
        review = partial(action(review_limits), session)
        self.review_button = button("Limits…", "Review how far the objective may go.", review)
        self.setLayout(row(self.text, self.review_button, stretch=self.text))
        session.watch(self._show)

    def _show(self) -> None:
        self.text.setText(describe_limits(self._session.setup.limits))
        self.review_button.setEnabled(self._session.state.can_set_up)


def ask_about_old_places(session: Session) -> bool:
    """Ask once whether remembered positions and markers still apply. Return False for a cancel."""
    setup, draft = session.setup, session.setup.draft
    if not setup.places_from or session.state.has_run:
        return True
    text = (
        f"{counted(len(draft.positions), 'position')} and {counted(len(draft.markers), 'marker')} "
        f"are remembered from {setup.places_from}. They apply only if the same slide is on the "
        "microscope, and it has not been moved. The channels and times are kept in either case."
    )
    answer = ask(
        session.window, "Is this the same slide?", text, _NEW_SLIDE, _SAME_SLIDE, is_risky=True
    )
    if answer:
        setup.confirm_places(still_apply=answer == _SAME_SLIDE)
    return answer is not None


def describe_limits(limits: Limits | None) -> str:
    """Return the limits as one line of text."""
    if limits is None:
        return "Z limits: not confirmed yet"
    low, high = limits.z_limits
    return f"Z {low:g} to {high:g} µm, {limits.toward_sample} is toward the sample"


class LimitsDialog(Question):
    """The Z limits. A direction is preselected only if the configuration or experiment gives it."""

    def __init__(
        self,
        parent: QWidget | None,
        draft: Draft,
        drive: str,
        configured: Direction | None,
        stage_um: float,
        stack_um: float,
        also_um: Sequence[float] = (),
    ) -> None:
        self._max_drift_um = draft.focus_settings().max_drift
        self._stage_um = stage_um + stack_um
        self._sites_um = [height + stack_um for height in (*draft.heights_um(), *also_um)]
        text = f'"{drive}" is at {self._stage_um:.1f} µm'
        text += ", with the stack drive added." if stack_um else "."
        if self._sites_um:
            places = "markers and positions" if draft.markers else "positions"
            low, high = min(self._sites_um), max(self._sites_um)
            text += f" The {places} lie from {low:.1f} to {high:.1f} µm."
        else:
            text += " Your cells must be in focus now, and not the pen mark."
        if also_um and (old := draft.focus.get("z_limits")):
            text += (
                f" A place at {also_um[0]:.1f} µm is outside the present limits of {old[0]:g} to "
                f"{old[1]:g} µm, so wider ones are proposed."
            )
        text += (
            " No move of this plugin ever leaves the limits. Choose them so that the objective "
            "cannot touch the slide."
        )
        super().__init__(parent, "Confirm the Z limits", text, _CONFIRM, is_risky=True)
        self.up = QRadioButton("Raising Z brings the objective closer to the sample")
        self.down = QRadioButton("Lowering Z brings the objective closer to the sample")
        self.low, self.high = _height_box(), _height_box()
        self._verdict = Text()
        hint = Text(
            "The hardware configuration says so."
            if configured
            else "Not sure? Turn the focus knob away from the slide, and watch what Z does."
        )
        tip = "Propose limits around the stage and everything that will be imaged."
        self.propose_button = button("Propose", tip, self._propose)
        heights = row("Z from", self.low, "to", self.high, self.propose_button)
        add_to(self.body, self.up, self.down, hint, heights, self._verdict)
        self.body.addStretch()
        self.setMinimumHeight(300)

        direction = configured or draft.focus.get("toward_sample")
        for choice, meaning in ((self.up, "up"), (self.down, "down")):
            choice.setChecked(direction == meaning)
            choice.setEnabled(configured is None)
            choice.clicked.connect(self._propose)
        self._propose()
        if direction and not also_um and (stored := draft.focus.get("z_limits")):
            self._show(*stored)
        self.low.valueChanged.connect(self._validate)
        self.high.valueChanged.connect(self._validate)
        self._validate()

    @property
    def limits(self) -> Limits:
        """What the dialog shows."""
        direction: Direction = "up" if self.up.isChecked() else "down"
        return Limits((self.low.value(), self.high.value()), direction)

    @property
    def _has_direction(self) -> bool:
        return self.up.isChecked() or self.down.isChecked()

    def _propose(self) -> None:
        if self._has_direction:
            heights = [self._stage_um, *self._sites_um]
            proposal = propose_limits(heights, self.limits.toward_sample, self._max_drift_um)
            self._show(*proposal.z_limits)
        self._validate()

    def _show(self, low: float, high: float) -> None:
        self.low.setValue(low)
        self.high.setValue(high)

    def _validate(self) -> None:
        (low, high), direction = self.limits
        set_enabled(self._has_direction, self.low, self.high)
        self.buttons[_CONFIRM].setEnabled(self._has_direction and low < high)
        if not self._has_direction:
            self._verdict.set_message("Choose the direction, and limits will be proposed.")
        elif low >= high:
            self._verdict.set_message("The lowest Z must be below the highest.", is_problem=True)
        elif not all(low <= height <= high for height in self._sites_um):
            self._verdict.set_message(
                "Part of what will be imaged lies outside. Propose gives limits around it.",
                is_problem=True,
            )
        elif not low <= self._stage_um <= high:
            self._verdict.set_message(
                "The stage is outside these limits. If its Z was re-zeroed since they were "
                "chosen, they and the positions point to the wrong heights.",
                is_problem=True,
            )
        else:
            room = high - self._stage_um if direction == "up" else self._stage_um - low
            self._verdict.set_message(
                f"The objective may come {room:.0f} µm closer to the sample than now."
            )


def _height_box() -> QDoubleSpinBox:
    box = number_box(-_FAR_UM, _FAR_UM, " µm", "")
    box.setKeyboardTracking(True)
    box.setMinimumWidth(140)
    return box
