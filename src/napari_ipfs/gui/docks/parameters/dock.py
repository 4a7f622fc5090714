"""The Parameters dock, which holds the last two steps of a set-up."""

from collections.abc import Iterable, Mapping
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
    Followed,
    FollowSample,
    HardwareLock,
    HardwareSettings,
    Preset,
    preset_for,
    read_mda_file,
)
from napari_ipfs.gui.controllers.connection import micromanager_mda, micromanager_window
from napari_ipfs.gui.controllers.labels import light_name
from napari_ipfs.gui.docks.base import Dock
from napari_ipfs.gui.docks.calibration import CalibrationRow
from napari_ipfs.gui.docks.destination import Destination
from napari_ipfs.gui.docks.drift.dock import DriftDock
from napari_ipfs.gui.docks.drift.start_flow import StartFlow
from napari_ipfs.gui.docks.follow_panel import FollowPanel
from napari_ipfs.gui.docks.limits_dialog import describe_limits, review_limits, with_limits
from napari_ipfs.gui.docks.parameters.camera_dialog import edit_camera
from napari_ipfs.gui.docks.parameters.devices_panel import DevicesPanel
from napari_ipfs.gui.docks.parameters.images_panel import ImagesPanel
from napari_ipfs.gui.docks.parameters.settings_form import SettingsForm
from napari_ipfs.gui.docks.parameters.timing_panel import EstimateLabel, TimingPanel
from napari_ipfs.gui.docks.steps import StatusLine, Step, StepBar
from napari_ipfs.gui.widgets.basic import (
    Text,
    button,
    column,
    combo,
    fill,
    heading,
    holding,
    row,
    set_highlighted,
    tooltip,
)
from napari_ipfs.gui.widgets.dialogs import ask, choose_file, choose_new_file, tell
from napari_ipfs.gui.widgets.icons import glyph
from napari_ipfs.gui.workers.job_queue import error_message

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
        self._start_flow = StartFlow(session, on_begun=partial(DriftDock.open_in, session.viewer))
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
        self.following = SettingsForm(FollowSample, _other_fields(FollowSample.model_fields))
        self.unusual = Text()
        self.destination = Destination(session)
        self.preset = combo(
            "Sets the markers' scan and the largest correction to suit an objective."
        )
        self.calibration = CalibrationRow(session)
        self.common = SettingsForm(FocusSettings, _COMMON)
        self.rare = SettingsForm(FocusSettings, _other_fields(FocusSettings.model_fields))
        self.hardware = SettingsForm(HardwareSettings, _other_fields(HardwareSettings.model_fields))
        self.devices = DevicesPanel(session)
        self.has_lock = QCheckBox("Work with a hardware focus lock")
        self.has_lock.setToolTip(tooltip(HardwareSettings.model_fields["lock"].description or ""))
        self.lock = SettingsForm(HardwareLock, HardwareLock.model_fields)
        self.limits = Text()
        self.limits_button = button(
            "Limits…", "Review how far the objective may go.", partial(review_limits, session)
        )
        self.figures = EstimateLabel(session)
        self._estimate = holding(column(heading("What to expect"), self.figures))
        self.load_button = button(
            "Load…",
            "Open an experiment file, or Micro-Manager's saved MDA settings.",
            self._choose_experiment,
        )
        self.save_button = button(
            "Save…", "Write the experiment file that napari-ipfs run takes.", self._choose_name
        )
        self.start_button = button(
            "",
            "Take one frame of every position and channel, check them, and then start the run.",
            self._start,
        )
        set_highlighted(self.start_button, True)
        self.status = StatusLine(session)
        limits_row = holding(row(self.limits, self.limits_button, stretch=self.limits))
        self._folds = {
            "focus": _folded("Advanced: focus", self.common, self.rare, self.following, limits_row),
            "hardware": _folded(
                "Advanced: hardware", self.devices, self.hardware, self.has_lock, self.lock
            ),
        }
        self._lay_out()
        self.preset.activated.connect(self._use_preset)
        self.common.edited.connect(self._set_focus)
        self.rare.edited.connect(self._set_focus)
        self.hardware.edited.connect(self._set_hardware)
        self.lock.edited.connect(self._set_lock)
        self.following.edited.connect(self._set_following)
        self.has_lock.clicked.connect(self._toggle_lock)
        session.setup.changed.connect(self._show)
        session.state_changed.connect(self._show_state)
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

    def load(self, path: Path) -> None:
        """Open an experiment file, or the MDA settings that Micro-Manager has saved."""
        setup = self.session.setup

        def use(found: Experiment | _MdaSettings) -> None:
            if self.session.state.has_run:
                return
            message = f'Loaded "{path.name}".'
            if isinstance(found, Experiment):
                setup.load(found)
                self.session.devices.show_message(message)
            elif ask(
                self, "Use these MDA settings?", "\n\n".join([_REPLACES, *found[1]]), "Use them"
            ):
                self.session.change(setup.draft.with_acquisition(found[0]), message)

        fail = partial(self._refuse, "The experiment cannot be loaded")
        self.session.files.submit(partial(_read_plan, path), use, fail)

    def save(self, path: Path) -> None:
        """Write an experiment file, once its limits are confirmed."""

        def write() -> None:
            draft = self.session.setup.draft
            self.session.files.submit(
                lambda: draft.experiment().to_file(path),
                lambda _: self.session.devices.show_message(f'Saved "{path.name}".'),
                partial(self._refuse, "The experiment cannot be saved"),
            )

        with_limits(self.session, write)

    def _lay_out(self) -> None:
        title = heading("Images")
        page = self.column
        self.add_header(self.steps)
        page.addWidget(self.in_run)
        page.addWidget(self.take_over_button)
        page.addWidget(self.acquisition)
        page.addWidget(self.destination)
        page.addLayout(
            row(title, self.images.add_button, self.camera_button, self.edit_button, stretch=title)
        )
        for part in (self.images, self.follow, self.following_cost):
            page.addWidget(part)
        page.addLayout(row("Objective", self.preset, stretch=self.preset))
        page.addWidget(self.calibration)
        page.addWidget(self._estimate)
        page.addWidget(self.unusual)
        for fold in self._folds.values():
            page.addWidget(fold)
        page.addStretch()
        self.add_footer(self.status)
        self.add_footer(self.start_button, self.load_button, self.save_button)

    def _show(self) -> None:
        setup = self.session.setup
        draft, problems = setup.draft, setup.draft.problems()
        drives = list(setup.microscope_info.directions) if setup.microscope_info else []
        lock = draft.hardware.get("lock")
        for form in (self.common, self.rare):
            form.show_values(draft.focus, _under("focus", problems))
        self.hardware.show_values(draft.hardware, _under("hardware", problems), drives)
        self.lock.show_values(lock or {}, _under("hardware.lock", problems), drives)
        self.lock.setVisible(lock is not None)
        self.has_lock.setChecked(lock is not None)
        for part, fold in self._folds.items():
            if _under(part, problems):
                fold.expand(animate=False)
        following = draft.focus.get("follow_sample")
        self.following.show_values(following or {}, _under("focus.follow_sample", problems))
        self.following.setVisible(following is not None)
        self.following_cost.setText(_following_cost(draft))
        self.limits.setText(describe_limits(setup.limits))
        unusual = "; ".join(setup.unusual_settings)
        self.unusual.set_message(unusual and f"Changed under Advanced: {unusual}.")
        self._show_presets(
            setup.microscope_info.objective if setup.microscope_info else "", draft.focus
        )
        self._show_state()

    def _show_presets(self, objective: str, focus: Mapping[str, Any]) -> None:
        own = preset_for(objective)
        named = [*([(f"{own.name} (in place)", own)] if own else []), *PRESETS.items()]
        self._presets = [preset for _, preset in named]
        fits = [preset.focus_settings.items() <= focus.items() for preset in self._presets]
        items: list[tuple[str, object]] = [(name, None) for name, _ in named]
        other = "own settings" if "z_range" in focus else "unknown: choose one"
        fill(self.preset, [*items, (other, None)], [*fits, True].index(True))

    def _show_state(self) -> None:
        session = self.session
        can_edit = session.state.can_edit
        plan = self.acquisition, self.edit_button, self.take_over_button
        forms = self.common, self.rare, self.following, self.devices, self.hardware, self.lock
        choices = self.preset, self.has_lock, self.destination
        for control in (*plan, *forms, *choices, self.load_button):
            control.setEnabled(can_edit)
        for part in (self.images.add_button, self.acquisition, self.destination, self._estimate):
            part.setVisible(not session.state.has_run)
        advice = _PAUSED if session.state.is_paused else _RUNNING
        self.in_run.set_message(advice if session.state.has_run else "")
        self.take_over_button.setVisible(micromanager_window(session.viewer) is not None)
        self.start_button.setEnabled(session.state.can_set_up or session.state.has_run)
        self.start_button.setText(
            "Back to the run →" if session.state.has_run else "Preview and start…"
        )
        for control in (self.limits_button, self.camera_button):
            control.setEnabled(session.state.can_set_up)
        self.save_button.setEnabled(
            session.state.can_use_devices or session.setup.limits is not None
        )

    def _start(self) -> None:
        if self.session.state.has_run:
            DriftDock.open_in(self.session.viewer)
        else:
            self._start_flow.start(with_preview=True)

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

    def _set_focus(self, name: str, value: object) -> None:
        before = self.session.setup.draft
        draft = before.with_focus(**{name: value})
        if name == "method":
            followed: Followed = (
                Followed.BOTH if before.followed is Followed.NOTHING else before.followed
            )
            followed = Followed.NOTHING if value == "none" else followed
            draft = draft.following(followed, sideways=before.follows_sideways)
        self.session.setup.draft = draft

    def _set_following(self, name: str, value: object) -> None:
        following = self.session.setup.draft.focus["follow_sample"]
        self._set_focus("follow_sample", {**following, name: value})

    def _set_hardware(self, name: str, value: object) -> None:
        self.session.setup.draft = self.session.setup.draft.with_hardware(**{name: value})

    def _set_lock(self, name: str, value: object) -> None:
        lock = {**self.session.setup.draft.hardware["lock"], name: value}
        if value is None and HardwareLock.model_fields[name].default is not None:
            lock[name] = ""
        self._set_hardware("lock", lock)

    def _toggle_lock(self, is_on: bool) -> None:
        self._set_hardware("lock", {} if is_on else None)

    def _choose_experiment(self) -> None:
        if path := choose_file(self, "Load an experiment", _LOADED_KINDS):
            self.load(path)

    def _choose_name(self) -> None:
        if path := choose_new_file(self, "Save the experiment", _KINDS, Path("experiment.yaml")):
            self.save(path)

    def _refuse(self, title: str, error: Exception) -> None:
        tell(self.session.window, title, error_message(error))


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


def _other_fields(names: Iterable[str]) -> list[str]:
    return [name for name in names if name not in (*_COMMON, *_ELSEWHERE)]


def _under(part: str, problems: Mapping[str, str]) -> dict[str, str]:
    start = f"{part}."
    return {
        path.removeprefix(start): text for path, text in problems.items() if path.startswith(start)
    }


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
