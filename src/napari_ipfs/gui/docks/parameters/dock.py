"""The Parameters dock, which holds the last two steps of a set-up."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import napari
import useq
from qtpy.QtGui import QIcon
from qtpy.QtWidgets import QCheckBox, QWidget
from superqt import QCollapsible

from napari_ipfs.acquisition import has_focus_stacks
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import (
    PRESETS,
    Draft,
    Experiment,
    FocusSettings,
    FollowSample,
    HardwareLock,
    HardwareSettings,
    Preset,
    Settings,
    read_mda_file,
)
from napari_ipfs.gui.controllers.connection import micromanager_mda, micromanager_window
from napari_ipfs.gui.controllers.labels import light_name, setting_label
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.base import Dock
from napari_ipfs.gui.docks.calibration import CalibrationRow
from napari_ipfs.gui.docks.destination import Destination
from napari_ipfs.gui.docks.drift.dock import DriftDock
from napari_ipfs.gui.docks.drift.start_flow import start_run
from napari_ipfs.gui.docks.follow_panel import FollowPanel
from napari_ipfs.gui.docks.limits_dialog import LimitsRow, require_limits
from napari_ipfs.gui.docks.parameters.camera_dialog import edit_camera
from napari_ipfs.gui.docks.parameters.devices_panel import DevicesPanel
from napari_ipfs.gui.docks.parameters.images_panel import ImagesPanel
from napari_ipfs.gui.docks.parameters.settings_form import SettingsForm
from napari_ipfs.gui.docks.parameters.timing_panel import EstimateLabel, TimingPanel
from napari_ipfs.gui.docks.steps import StatusLine, Step, StepBar
from napari_ipfs.gui.widgets.basic import (
    Text,
    add_to,
    button,
    column,
    combo,
    fill,
    heading,
    holding,
    row,
    set_enabled,
    set_highlighted,
    set_visible,
    with_tip,
)
from napari_ipfs.gui.widgets.dialogs import ask, choose_file, choose_new_file, tell
from napari_ipfs.gui.widgets.pictures import glyph
from napari_ipfs.gui.workers.job_queue import action

_COMMON = ("method", "z_range", "z_step", "max_drift")
_ELSEWHERE = ("toward_sample", "correct_xy", "xy")
_KINDS = "Experiments (*.yaml *.yml *.json)"
_LOADED_KINDS = "Experiments and MDA settings (*.yaml *.yml *.json *.txt)"
_REPLACES = "Its channels, stack and times replace those here. The positions stay."
_RUNNING = "Pause the run to change an exposure, or what is followed."
_PAUSED = (
    "The run is paused. You can change the exposures, and what is followed. The changes apply "
    "when you go back to the run and press Continue."
)
_MdaSettings = tuple[useq.MDASequence, tuple[str, ...]]
"""The sequence, and notes on what was left out."""


class ParametersDock(Dock):
    """What to image, and how to follow the markers."""

    title = tab_title = "iPFS parameters"
    _is_raised = False

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        session = self.session
        self._presets: list[Preset] = []
        self.steps = StepBar(session, Step.ACQUISITION)
        self.acquisition = TimingPanel(session)
        self.images = ImagesPanel(session)
        self.edit_button = button(
            "Edit…", "Grids, phases of time, and more choices for channels and stacks.", self._edit
        )
        self.camera_button = button(
            "Camera…",
            "The camera's region, and each channel's binning.",
            partial(edit_camera, session),
        )
        self.in_run = Text()
        self.take_over_button = button(
            "Take over the plan in the MDA tab…",
            "Use the plan that you made in napari-micromanager.",
            self._take_over,
        )
        self.follow = FollowPanel(session)
        self.following_cost = Text()
        self.following = _form_of_others(session, "focus.follow_sample", FollowSample)
        self.unusual = Text()
        self.destination = Destination(session)
        self.preset = combo(
            "Sets the markers' scan and the largest correction to suit an objective."
        )
        self.calibration = CalibrationRow(session)
        self.common = SettingsForm(session, "focus", FocusSettings, _COMMON)
        self.rare = _form_of_others(session, "focus", FocusSettings)
        self.hardware = _form_of_others(session, "hardware", HardwareSettings)
        self.lock = _form_of_others(session, "hardware.lock", HardwareLock)
        self._forms = self.common, self.rare, self.following, self.hardware, self.lock
        self.devices = DevicesPanel(session)
        tip = HardwareSettings.model_fields["lock"].description or ""
        self.has_lock = with_tip(QCheckBox(setting_label("hardware.lock")), tip)
        self.figures = EstimateLabel(session)
        self._estimate = holding(column(heading("What to expect"), self.figures))
        self.load_button = button(
            "Load…",
            "Open an experiment file, or Micro-Manager's saved MDA settings.",
            self._load,
        )
        self.save_button = button(
            "Save…", "Write the experiment file that napari-ipfs run takes.", self._save
        )
        self.start_button = button(
            "",
            "Take one frame of every position and channel, check them, and then start the run.",
            self._start,
        )
        set_highlighted(self.start_button, True)
        self.status = StatusLine(session)
        focus = self.common, self.rare, self.following, LimitsRow(session)
        self._folds = {
            "focus": _folded("Advanced: focus", *focus),
            "hardware": _folded(
                "Advanced: hardware", self.devices, self.hardware, self.has_lock, self.lock
            ),
        }
        self._lay_out()
        self.preset.activated.connect(self._use_preset)
        self.has_lock.clicked.connect(self._toggle_lock)
        session.setup.changed.connect(self._show)
        session.store.changed.connect(self._show_state)
        self._show()

    def show_step(self, step: Step) -> None:
        """Put the cursor in the step's first field."""
        self.steps.set_current(step)
        field = self.destination.name if step is Step.START else self.acquisition.interval.number
        if self.session.state.has_run and self.images.channels:
            field = self.images.channels[0].exposure
        self.scroll_area.ensureWidgetVisible(field)
        field.setFocus()
        field.selectAll()

    def on_raised(self, is_raised: bool) -> None:
        """Count the acquisition as done once the user has had it in view."""
        if not is_raised and self._is_raised:
            self.session.live.stop()
        self._is_raised = is_raised
        if is_raised:
            self.session.setup.note_acquisition_seen()
            self._show_state()

    @action
    async def _load(self) -> None:
        """Open an experiment file, or the MDA settings that Micro-Manager has saved."""
        if not (path := choose_file(self, "Load an experiment", _LOADED_KINDS)):
            return
        session, message = self.session, f'Loaded "{path.name}".'
        refuse = session.refusal("The experiment cannot be loaded", is_about_file=True)
        found = await session.files.run(partial(_read_plan, path), refuse)
        if session.state.has_run:
            return
        if isinstance(found, Experiment):
            session.setup.load(found)
            session.devices.show_message(message)
        else:
            text = "\n\n".join([_REPLACES, *found[1]])
            await session.ask("Use these MDA settings?", text, "Use them")
            session.change(session.setup.draft.with_acquisition(found[0]), message)

    @action
    async def _save(self) -> None:
        """Write an experiment file, once its limits are confirmed."""
        if path := choose_new_file(self, "Save the experiment", _KINDS, Path("experiment.yaml")):
            session = self.session
            await require_limits(session)
            draft = session.setup.draft
            refuse = session.refusal("The experiment cannot be saved", is_about_file=True)
            await session.files.run(lambda: draft.experiment().to_file(path), refuse)
            session.devices.show_message(f'Saved "{path.name}".')

    def _lay_out(self) -> None:
        title, page = heading("Images"), self.column
        buttons = self.images.add_button, self.camera_button, self.edit_button
        self.add_header(self.steps)
        add_to(page, self.in_run, self.take_over_button, self.acquisition, self.destination)
        add_to(page, row(title, *buttons, stretch=title), self.images)
        add_to(page, self.follow, self.following_cost)
        add_to(page, row("Objective", self.preset, stretch=self.preset), self.calibration)
        add_to(page, self._estimate, self.unusual, *self._folds.values())
        page.addStretch()
        self.add_footer(self.status)
        self.add_footer(self.start_button, self.load_button, self.save_button)

    def _show(self) -> None:
        setup = self.session.setup
        draft, problems = setup.draft, setup.draft.problems()
        for form in self._forms:
            form.show_values(problems)
        self.has_lock.setChecked(draft.hardware.get("lock") is not None)
        for part, fold in self._folds.items():
            if any(path.startswith(f"{part}.") for path in problems):
                fold.expand(animate=False)
        self.following_cost.setText(_following_cost(draft))
        unusual = "; ".join(setup.unusual_settings)
        self.unusual.set_message(unusual and f"Changed under Advanced: {unusual}.")
        self._show_presets(setup.preset, draft.focus)
        self._show_state()

    def _show_presets(self, own: Preset | None, focus: Mapping[str, Any]) -> None:
        named = [*([(f"{own.name} (in place)", own)] if own else []), *PRESETS.items()]
        self._presets = [preset for _, preset in named]
        fits = [preset.focus_settings.items() <= focus.items() for preset in self._presets]
        other = "own settings" if "z_range" in focus else "unknown: choose one"
        fill(self.preset, [*(name for name, _ in named), other], [*fits, True].index(True))

    def _show_state(self) -> None:
        session, state = self.session, self.session.state
        plan = self.acquisition, self.edit_button, self.take_over_button, self.load_button
        choices = self.preset, self.has_lock, self.devices, self.destination
        set_enabled(state.can_edit, *plan, *choices, *self._forms)
        before_run = self.images.add_button, self.acquisition, self.destination, self._estimate
        set_visible(not state.has_run, *before_run)
        advice = _PAUSED if state.is_paused else _RUNNING
        self.in_run.set_message(advice if state.has_run else "")
        self.take_over_button.setVisible(micromanager_window(session.viewer) is not None)
        self.start_button.setEnabled(state.can_set_up or state.has_run)
        self.start_button.setText("Back to the run →" if state.has_run else "Preview and start…")
        self.camera_button.setEnabled(state.can_set_up)
        self.save_button.setEnabled(state.can_use_devices or session.setup.limits is not None)

    def _start(self) -> None:
        show_run = partial(DriftDock.open_in, self.session.viewer)
        if self.session.state.has_run:
            show_run()
        else:
            start_run(self.session, with_preview=True, on_begun=show_run)

    def _edit(self) -> None:
        from napari_ipfs.gui.docks.parameters.sequence_editor import edit_sequence  # slow to import

        setup = self.session.setup
        info, field_um = setup.microscope_info, setup.field_of_view_um
        presets = info.presets if info else {}
        sequence = edit_sequence(self.session.window, setup.draft.sequence, presets, field_um)
        if sequence is not None:
            setup.draft = replace(setup.draft, sequence=sequence)

    def _take_over(self) -> None:
        from napari_ipfs.gui.docks.parameters.sequence_editor import take_over  # slow to import

        setup, window = self.session.setup, self.session.window
        title = "The plan cannot be taken over"
        if not (setup.connection and setup.connection.kind == "shared"):
            tell(window, title, "Choose napari-micromanager as the microscope first, in step 1.")
            return
        if (editor := micromanager_mda(self.session.viewer)) is None:
            tell(window, title, "Press MDA in napari-micromanager's toolbar, and make a plan.")
            return
        try:
            sequence = take_over(editor, setup.draft.sequence)
        except ValueError as error:
            tell(window, title, str(error))
            return
        names = ", ".join(channel.config for channel in sequence.channels) or "none"
        text = (
            f"Time points: {sequence.time_plan.num_timepoints() if sequence.time_plan else 1}\n"
            f"Positions: {len(sequence.stage_positions)}\n"
            f"Channels: {names}\n"
            f"Planes: {sequence.z_plan.num_positions() if sequence.z_plan else 1}\n\n"
            "This replaces the plan here. Start the run here too: the MDA tab's own Run button "
            "does not keep the focus."
        )
        if ask(window, "Take over the plan?", text, "Take it over"):
            setup.draft = replace(setup.draft, sequence=sequence)

    def _use_preset(self, index: int) -> None:
        if index < len(self._presets):
            setup = self.session.setup
            setup.draft = setup.draft.with_focus(**self._presets[index].focus_settings)

    def _toggle_lock(self, is_on: bool) -> None:
        setup = self.session.setup
        setup.draft = setup.draft.with_hardware(lock={} if is_on else None)


def _read_plan(path: Path) -> Experiment | _MdaSettings:
    if path.suffix.lower() in (".txt", ".xml"):  # so that a faulty file gets that reader's message
        return read_mda_file(path)
    with suppress(InputError):
        return read_mda_file(path)
    return Experiment.from_file(path)


def _following_cost(draft: Draft) -> str:
    if not draft.followed.has_cells:
        return "Cells that move against the glass will not be kept in focus."
    probe = (draft.focus.get("follow_sample") or {}).get("probe", "auto")
    if probe != "always" and has_focus_stacks(draft.sequence):
        return "The cells are followed in their Z stacks, with no extra light."
    if probe == "never":
        return "Following the cells needs a Z stack of three planes or more."
    return f"The cells get three frames of {light_name(draft)} each time."


def _form_of_others(session: Session, path: str, model: type[Settings]) -> SettingsForm:
    """Return a form for the settings of a model that have no field elsewhere."""
    names = [name for name in model.model_fields if name not in (*_COMMON, *_ELSEWHERE)]
    return SettingsForm(session, path, model, names)


def _folded(title: str, *widgets: QWidget) -> QCollapsible:
    fold = QCollapsible(
        title,
        expandedIcon=QIcon(glyph("chevron-down")),
        collapsedIcon=QIcon(glyph("chevron-right")),
    )
    for widget in widgets:
        fold.addWidget(widget)
    for layout in filter(None, (fold.layout(), fold.content().layout())):
        layout.setContentsMargins(0, 0, 0, 0)
    return fold
