"""The Markers dock, which holds the first four steps of a set-up."""

from collections.abc import Callable
from functools import partial

import napari
from qtpy.QtWidgets import QPushButton

from napari_ipfs.experiment import Followed
from napari_ipfs.gui.controllers.labels import light_name
from napari_ipfs.gui.docks.base import Dock
from napari_ipfs.gui.docks.drift.dock import DriftDock
from napari_ipfs.gui.docks.exposure import ExposureMeter
from napari_ipfs.gui.docks.follow_panel import FollowPanel
from napari_ipfs.gui.docks.limits_dialog import require_limits
from napari_ipfs.gui.docks.markers.actions import MarkerActions
from napari_ipfs.gui.docks.markers.canvas_clicks import CanvasClicks
from napari_ipfs.gui.docks.markers.carriers import CarriersPanel
from napari_ipfs.gui.docks.markers.marker_cards import MarkerCards
from napari_ipfs.gui.docks.markers.microscope_panel import MicroscopePanel
from napari_ipfs.gui.docks.markers.pick_panel import PickPanel
from napari_ipfs.gui.docks.markers.plate_panel import PlatePanel
from napari_ipfs.gui.docks.markers.positions_panel import PositionsPanel
from napari_ipfs.gui.docks.markers.stage_panel import StagePanel
from napari_ipfs.gui.docks.steps import StatusLine, Step, StepBar, is_done, open_step
from napari_ipfs.gui.widgets.basic import (
    Text,
    add_to,
    button,
    holding,
    row,
    set_highlighted,
    set_visible,
)
from napari_ipfs.gui.workers.job_queue import action

_NEXT = {
    Step.MICROSCOPE: (Step.SAMPLE, "Start live view →"),
    Step.SAMPLE: (Step.POSITIONS, "Next: positions →"),
    Step.POSITIONS: (Step.MARKERS, "Next: what to follow →"),
    Step.MARKERS: (Step.ACQUISITION, "Next: acquisition →"),
}


_NO_MARK = "If your slide has no pen mark to focus on, choose the cells only. "


class MarkersDock(Dock):
    """Connect, look, move, and pick positions and markers. It shows one step at a time."""

    title, tab_title = "Markers", "iPFS set-up"  # a set-up may have no marker

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        session = self.session
        self.step = Step.MICROSCOPE
        self._was_paused = False
        self._actions = actions = MarkerActions(session)
        self.steps = StepBar(session, self.step)
        self.instruction = Text()
        # If its height changed, another stage button could slide under the mouse.
        self.instruction.reserve_lines(3)
        self.source = MicroscopePanel(session)
        self.stage = StagePanel(session)
        self.picking = PickPanel(session, actions)
        self.markers = MarkerCards(session, actions)
        self._canvas = CanvasClicks(session, actions)
        self.positions = PositionsPanel(session, self._canvas)
        self.follow = FollowPanel(session)
        self.meter = holding(row(ExposureMeter(session)))
        self.map = self.positions.map
        self.carriers = CarriersPanel(session, self.map)
        self.status = StatusLine(session)
        self.message = self.status.message
        self.next_button = button("", "", lambda: self._next()[1]())
        self._marker_parts = self.picking, self.markers, self.carriers
        self.add_header(self.steps, self.instruction)
        add_to(self.column, self.follow, self.source, self.meter, self.stage, *self._marker_parts)
        self.column.addWidget(self.positions, 40)
        self.column.addWidget(self.map, 20)
        self.column.addStretch(1)
        self.add_footer(self.status)
        self.add_footer(self.next_button)
        session.store.changed.connect(self._show_positions_in_a_pause)
        self.follow.answer.activated.connect(self._arm_for_first_marker)
        signals = session.live.changed, actions.changed, self._canvas.changed
        session.watch(self._show, *signals, self.positions.changed)
        self.show_step(Step.POSITIONS if session.state.has_run else self.step)

    def show_step(self, step: Step) -> None:
        """Show the controls of one step."""
        session, self.step = self.session, step
        self.steps.set_current(step)
        self.source.show_step(step)
        self.stage.show_step(step)
        self.positions.setVisible(step is Step.POSITIONS)
        self.meter.setVisible(step is Step.SAMPLE)
        self.follow.setVisible(step is Step.MARKERS)
        self._canvas.draw_region(None)
        self._canvas.listen(step)
        self._arm_for_first_marker()
        session.devices.show_message("")

    def _arm_for_first_marker(self) -> None:
        draft, has_run = self.session.setup.draft, self.session.state.has_run
        is_first = draft.uses_markers and not draft.markers and not has_run
        self._actions.arm(self.step is Step.MARKERS and is_first)

    def on_raised(self, is_raised: bool) -> None:
        """Take clicks, and leave the light on, only while this dock's controls are in view."""
        self._canvas.listen(self.step if is_raised else None)
        if is_raised:
            self.source.show_step(self.step)
        else:
            self.session.live.stop()

    @property
    def _plate(self) -> PlatePanel | None:
        """The plate picker, while it is in use."""
        return self.positions.open_plate if self.step is Step.POSITIONS else None

    def _next(self) -> tuple[str, Callable[[], object]]:
        """Return what the button at the bottom says, and what it does."""
        session = self.session
        if session.state.has_run:
            return "Back to the run →", partial(DriftDock.open_in, session.viewer)
        if self._plate:
            return "Use these wells", self.positions.use_plate
        if self.step is Step.SAMPLE and session.setup.limits is None:
            return "The sample is in focus: set the Z limits…", self._leave_step
        if self.step is Step.MARKERS and self._actions.needs_sample_first:
            return "← Focus on the sample first", partial(self.show_step, Step.SAMPLE)
        return _NEXT[self.step][1], self._leave_step

    @action
    async def _leave_step(self) -> None:
        session, step = self.session, self.step
        if step is Step.SAMPLE:
            await require_limits(session)
        open_step(session, _NEXT[step][0])
        if step is Step.MICROSCOPE and self.step is Step.SAMPLE:
            session.live.start()
        elif step is Step.MARKERS:
            session.live.stop()

    def _show_positions_in_a_pause(self) -> None:
        was_paused, self._was_paused = self._was_paused, self.session.state.is_paused
        if self._was_paused != was_paused:
            self.show_step(Step.POSITIONS)

    def _show(self) -> None:
        session, state = self.session, self.session.state
        instruction, suggested = self._advice()
        self.instruction.setText(instruction)
        plate, picks = self._plate, self.step is Step.MARKERS and session.setup.draft.uses_markers
        self.map.show_advice(picks)
        self.map.setVisible(self.step in (Step.POSITIONS, Step.MARKERS) and not plate)
        set_visible(picks, *self._marker_parts)
        for each in (
            self.next_button,
            self.source.load_button,
            self.source.live_button,
            self.positions.add_button,
            self.picking.virtual_button,
            self.picking.find_button,
            self.picking.pick_button,
            *([plate.set_button, plate.virtual_button] if plate else []),
        ):
            set_highlighted(each, each is suggested)
        self.next_button.setEnabled(
            state.has_run or (state.can_use_devices and (not plate or plate.is_complete))
        )
        self.next_button.setText(self._next()[0])

    def _advice(self) -> tuple[str, QPushButton | None]:
        """Return what to do now, and the button that does it."""
        session = self.session
        connection = session.setup.connection
        if session.state.has_run:
            return self._advice_in_a_run()
        if connection is None:
            if session.state.is_busy:
                return "Connecting to the microscope.", None
            text = "Load your Micro-Manager configuration, in step 1."
            return text, self.source.load_button
        if self.step is Step.MICROSCOPE:
            text = "This is the microscope that will be used. Put your slide on it."
            if connection.kind == "virtual":
                text = "This microscope is simulated, for practice. Load .cfg… connects your own."
            if session.setup.places_from:
                text += f" Positions are remembered from {session.setup.places_from}."
            return text, self.next_button
        if self.step is Step.SAMPLE:
            text = (
                "Focus on your cells with the microscope's own knob. The Z limits, which "
                "protect the objective, are proposed from that height."
            )
            can_go_on = session.live.is_on or is_done(Step.SAMPLE, session)
            return text, self.next_button if can_go_on else self.source.live_button
        if self.step is Step.POSITIONS:
            return self._advice_on_positions()
        return self._advice_on_markers()

    def _advice_on_positions(self) -> tuple[str, QPushButton | None]:
        if plate := self._plate:
            return plate.instruction, self.next_button if plate.is_complete else plate.suggested
        if self._canvas.drawing:
            return "Drag a rectangle around what should be followed, in the live image.", None
        text = "Move to each place that you want to image, focus on it, and press Add here."
        if is_done(Step.POSITIONS, self.session):
            if self.session.setup.draft.positions[0].plate_row is not None:
                text = "The wells are set. Conditions… reads what is in each from a spreadsheet."
            elif (connection := self.session.setup.connection) and connection.virtual:
                text = f"The virtual slide comes with some positions as examples. {text}"
            return text, self.next_button
        if self.session.setup.draft.positions:
            return "Some positions have no Z. Go to one, focus, and press Set here.", None
        return f"{text} For a multi-well plate, press Plate….", self.positions.add_button

    def _advice_on_markers(self) -> tuple[str, QPushButton | None]:
        session, actions, draft = self.session, self._actions, self.session.setup.draft
        if actions.needs_sample_first:
            text = "The Z limits are proposed from the sample's height, so the sample comes first."
            return text, self.next_button
        if draft.marker_channel is None:
            return f"Choose the {light_name(draft)}. It should be transmitted light.", None
        if draft.followed is Followed.CELLS:
            text = (
                "No pen mark is needed. The cells are followed in their Z stacks, or else "
                "in a few frames in the focus light. Each position needs cells from the start."
            )
            return text, self.next_button
        if draft.followed is Followed.NOTHING:
            return "Nothing will be kept in focus. Choose what to follow, or pick a marker.", None
        if actions.is_armed and not session.live.is_on:
            text = _NO_MARK + "Otherwise, start the live view to look for it."
            return text, self.source.live_button
        if actions.is_armed and actions.virtual_mark_elsewhere and not draft.markers:
            return _NO_MARK + "Otherwise, move to the mark.", self.picking.virtual_button
        if actions.is_armed and actions.is_mark_in_focus:
            return "Click the edge of the pen mark in the live image.", None
        if actions.is_armed:
            text = (
                "Move in X and Y until the pen mark's shadow is in view, and press Find mark. If "
                "your slide has no pen mark, choose the cells only."
            )
            return text, self.picking.find_button
        if not draft.markers and not is_done(Step.MARKERS, session):
            return "Press Pick marker, and click the edge of a pen mark.", self.picking.pick_button
        is_checked = all(session.setup.check_of(marker) for marker in draft.markers)
        if is_checked and not is_done(Step.MARKERS, session):
            return "Follow the advice on the marker's card, or remove the marker.", None
        text = "One marker follows the slide's height. Three or more also follow its tilt."
        return text, self.next_button

    def _advice_in_a_run(self) -> tuple[str, QPushButton | None]:
        if not self.session.state.is_paused:
            return "The run has the microscope. Pause it to move or to refocus.", None
        if self.step is Step.MARKERS and not self.session.setup.draft.markers:
            return "Paused. A change of what is followed applies when the run continues.", None
        if self.step is Step.MARKERS:
            text = "Paused. To replace a marker, press Pick marker and click the new mark's edge."
            return text, None
        if not self.session.live.is_on:
            text = "Paused. The image is not live. To refocus a position, start the live view."
            return text, self.source.live_button
        text = (
            "Paused. To refocus a position, go to it, focus, and press Set here. You can also add "
            "and remove positions."
        )
        return text, None
