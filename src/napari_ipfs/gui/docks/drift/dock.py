"""The Drift dock."""

from functools import partial

import napari
from qtpy.QtWidgets import QLineEdit, QProgressBar

from napari_ipfs.gui.controllers.state import Owner
from napari_ipfs.gui.docks.base import Dock
from napari_ipfs.gui.docks.destination import Destination
from napari_ipfs.gui.docks.drift.alerts_dialog import AlertsButton
from napari_ipfs.gui.docks.drift.banner import Banner
from napari_ipfs.gui.docks.drift.resume_flow import resume_run
from napari_ipfs.gui.docks.drift.run_panel import RunPanel, close_standalone_panel
from napari_ipfs.gui.docks.drift.start_flow import start_run
from napari_ipfs.gui.docks.drift.times_form import change_times
from napari_ipfs.gui.docks.steps import Step, open_step
from napari_ipfs.gui.viewer.run_layers import ShownRun
from napari_ipfs.gui.widgets.basic import (
    Text,
    add_to,
    button,
    combo,
    holding,
    row,
    set_enabled,
    set_highlighted,
    set_visible,
)
from napari_ipfs.gui.widgets.dialogs import Question, ask, choose_folder
from napari_ipfs.gui.workers.job_queue import action
from napari_ipfs.storage import format_duration

_SPEEDS = (1.0, 60.0, 600.0, 1800.0)
_THIS_RUN, _ANOTHER_RUN = "This run", "Another run…"


class DriftDock(Dock):
    """Start, watch, pause, stop and resume a run, and write its report."""

    title = "Drift tracking"

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        session = self.session
        self._shown_run = ShownRun.of(session.viewer)
        self.banner = Banner()
        self.progress = QProgressBar()
        self.times = Text()
        self.alerts_button = AlertsButton(session)
        self.panel = RunPanel(session.viewer)
        self.destination = Destination(session)
        self.speed = combo("How fast time passes on the virtual microscope.")
        for speed in _SPEEDS:
            self.speed.addItem(f"{speed:g} × real time" if speed > 1 else "real time", speed)
        self._make_buttons()
        self._speed_row = holding(row("Virtual microscope at", self.speed, stretch=self.speed))
        self._while_idle = self.start_button, self.resume_button
        self._while_running = self.pause_button, self.retract_button, self.note_button
        changes = self.positions_button, self.exposures_button, self.times_button
        self._changes = holding(row(*changes))
        # Above the banner, whose height varies, so that these never move or scroll away.
        buttons = holding(row(*self._while_idle, *self._while_running, self.stop_button))
        self.add_header(buttons)
        progress = holding(row(self.progress))
        add_to(self.column, self.banner, self.destination, self._changes)
        add_to(self.column, row(progress, self.alerts_button, stretch=progress), self.times)
        add_to(self.column, self.show_button, self.panel, self._speed_row, stretch=self.panel)

        self.speed.activated.connect(self._set_speed)
        self.panel.changed.connect(self._show_progress)
        session.store.ticked.connect(self._show_progress)
        close_standalone_panel(session.viewer)
        session.watch(self._show_state, self._shown_run.changed, session.running.shown)

    def _make_buttons(self) -> None:
        running, start = self.session.running, partial(start_run, self.session)
        self.start_button = button("Start", "Check the experiment, and run it.", start)
        self.resume_button = button(
            "Resume…",
            "Continue a run that stopped, or add time points to a finished one.",
            self._resume,
        )
        self.pause_button = button(
            "Pause",
            "Pause after this position, to refocus or to change the run.",
            self._pause,
        )
        self.retract_button = button(
            "Take slide off",
            "Pause, and back the objective off to its Z limit.",
            partial(running.pause, retract=True),
        )
        self.times_button = button(
            "Times…",
            "Add time points, or change the interval.",
            partial(change_times, self.session),
        )
        self.positions_button = button(
            "Positions…",
            "Refocus, add or drop positions.",
            partial(open_step, self.session, Step.POSITIONS),
        )
        self.exposures_button = button(
            "Exposures, following…",
            "Change a channel's exposure, or whether the cells are followed.",
            partial(open_step, self.session, Step.ACQUISITION),
        )
        self.note_button = button(
            "Add note…", "Record an event, such as adding a drug, with its time.", self._add_note
        )
        self.stop_button = button("Stop", "End the run, and park the objective.", self._stop)
        self.show_button = button(
            "Show this run's images", "Put the run back on the canvas.", self._show_images
        )

    @property
    def _opened(self) -> bool:
        """Whether the dock describes a run that the user has opened. An active run comes first."""
        session = self.session
        return not session.state.has_run and self._shown_run.layers not in (
            None,
            session.running.layers,
        )

    def _show_state(self) -> None:
        session, running = self.session, self.session.running
        state, connection = session.state, session.setup.connection
        set_enabled(state.can_set_up, *self._while_idle, self.destination)
        set_enabled(state.owner is Owner.RUN or state.is_paused, *self._while_running)
        self.start_button.setText("Start a new run" if state.outcome else "Start")
        self.pause_button.setText("Continue" if state.is_paused else "Pause")
        self._changes.setVisible(state.is_paused)
        self._changes.setEnabled(state.can_use_devices)
        set_highlighted(self.pause_button, state.is_paused)
        can_stop = state.owner is not Owner.STOPPING if state.has_run else state.is_busy
        self.stop_button.setEnabled(can_stop)
        set_visible(not state.has_run, *self._while_idle)
        set_visible(state.has_run, *self._while_running)
        self._speed_row.setVisible(
            connection is not None and connection.kind == "virtual" and not state.is_paused
        )
        self.speed.setCurrentIndex(self.speed.findData(running.speed))
        own = running.layers if running.stored else None
        self.panel.show_run(self._shown_run.layers if self._opened else own)
        self.destination.setVisible(not state.has_run and self.panel.layers is None)
        self.show_button.setVisible(own is not None and not own.is_shown and not self._opened)
        self._show_progress()

    def _show_progress(self) -> None:
        state, status, layers = self.session.state, self.session.state.status, self.panel.layers
        self.banner.show_state(layers, None if self._opened else state)
        self.progress.setVisible(status.time_point_count > 0 and not self._opened)
        self.progress.setMaximum(max(len(state.times_s), 1))
        self.progress.setValue(status.time_points_done)
        self.progress.setFormat("%v of %m time points complete")
        parts = []
        if state.is_used_by_run:
            if status.next_time_point_in_s is not None:
                parts.append(f"Next time point in {_countdown(status.next_time_point_in_s)}")
            if status.end_in_s is not None:
                parts.append(f"end in {format_duration(status.end_in_s)}")
            if status.lateness_s >= 1:
                parts.append(f"{format_duration(status.lateness_s)} late")
        # In a run the line keeps its room, so that the plot does not jump.
        self.times.set_message(", ".join(parts) or state.busy_text or " " * state.is_used_by_run)

    @action
    async def _resume(self) -> None:
        session = self.session
        if shown := self.panel.outputs.run:
            text = f'The run that is shown here is "{shown.path.name}".'
            if await session.ask("Resume which run?", text, _THIS_RUN, _ANOTHER_RUN) == _THIS_RUN:
                resume_run(session, shown.path)
                return
        if folder := choose_folder(self, "Choose the run to resume", session.setup.folder_text):
            resume_run(session, folder)

    @action
    async def _pause(self) -> None:
        session = self.session
        if not session.state.is_paused:
            session.running.pause()
            return
        if session.state.owner is Owner.RETRACTED:
            text = "The objective will return to the sample, and look for its focus."
            await session.ask("Is the slide back?", text, "Continue", is_risky=True)
        session.running.proceed(session.refusal("The run cannot continue"))

    @action
    async def _add_note(self) -> None:
        session, field = self.session, QLineEdit()
        text = "It is stored with the present time, and shown in the plot, the report and movies."
        question = Question(session.window, "Add a note", text, "Add")
        question.body.addWidget(field)
        field.setPlaceholderText("for example, drug added")
        field.setFocus()
        if question.ask():
            add = partial(session.running.add_note, field.text())
            await session.files.run(add, session.refusal("The note was not added"))

    def _stop(self) -> None:
        text = "The objective backs away from the slide. The frames are kept, and you can resume."
        if not self.session.state.has_run:
            self.session.devices.cancel()
        elif ask(self, "Stop the run?", text, "Stop", cancel="Keep running", is_risky=True):
            self.session.running.stop()

    def _set_speed(self) -> None:
        self.session.running.speed = self.speed.currentData()

    def _show_images(self) -> None:
        if layers := self.session.running.layers:
            layers.show()


def _countdown(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return (
        f"{minutes} min {rest} s"
        if 0 < minutes < 10
        else format_duration(seconds if minutes else rest)
    )
