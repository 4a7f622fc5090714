"""The choice of microscope, of the markers' light, and the live view's switch."""

from pathlib import Path

from qtpy.QtWidgets import QWidget

from napari_ipfs.gui.controllers.connection import connect_virtual
from napari_ipfs.gui.controllers.labels import light_name
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.exposure import set_exposure
from napari_ipfs.gui.docks.steps import Step
from napari_ipfs.gui.widgets.basic import (
    Text,
    button,
    column,
    combo,
    exposure_box,
    fill,
    holding,
    row,
    set_enabled,
    set_visible,
    show_value,
)
from napari_ipfs.gui.widgets.dialogs import ask, choose_file, choose_folder
from napari_ipfs.hardware import AdapterError, MicroscopeInfo

_USE_FITTING, _CHOOSE_FOLDER = "Use the folder that fits", "Choose a folder…"


class MicroscopePanel(QWidget):
    """Chooses the microscope and the marker channel, and starts the live view."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self._step = Step.MICROSCOPE
        self._view: int | None = 0
        """The channel that the user looks at the sample in. None is the marker light."""
        self.description = Text()
        self.microscope = combo("The microscope that the three docks drive.")
        self.load_button = button(
            "Load .cfg…", "Load a Micro-Manager hardware configuration.", self._choose_configuration
        )
        self.channel = combo("The light that the focus is measured in. Bright field suits most.")
        self.channel.setPlaceholderText("choose one")
        self.exposure = exposure_box("The exposure that the focus is measured with.")
        self.live_button = button("Start live view", "Show what the camera sees.", self._toggle)
        self.view = combo("The light of the live view. Use a sample's channel to focus on it.")
        self._choice_row = holding(row(self.microscope, self.load_button, stretch=self.microscope))
        self._light_name = Text(wrap=False)
        light = row(self._light_name, self.channel, self.exposure, stretch=self.channel)
        self._light_row = holding(light)
        self.view_exposure = exposure_box("This channel's exposure, in the run too.")
        self._view_row = holding(row("in", self.view, self.view_exposure, stretch=self.view))
        live = row(self.live_button, self._view_row, stretch=self._view_row)
        self.setLayout(column(self._choice_row, self.description, self._light_row, live))

        self.microscope.activated.connect(self._connect)
        self.channel.activated.connect(self._set_channel)
        self.exposure.valueChanged.connect(self._set_channel)
        self.view.activated.connect(self._choose_view)
        self.view_exposure.valueChanged.connect(self._set_view_exposure)
        session.setup.changed.connect(self._show_setup)
        session.store.changed.connect(self._show_state)
        session.live.changed.connect(self._show_state)
        self._show_setup()

    def show_step(self, step: Step) -> None:
        """Show the controls that a step needs. Markers are always seen in the marker light."""
        self._step = step
        set_visible(step is Step.MICROSCOPE, self._choice_row, self.description)
        self._light_row.setVisible(step is Step.MARKERS)
        self._view_row.setVisible(step in (Step.SAMPLE, Step.POSITIONS))
        self.live_button.setVisible(step is not Step.MICROSCOPE)
        self._session.live.select(None if step is Step.MARKERS else self._view)
        self._show_setup()

    def _show_setup(self) -> None:
        setup = self._session.setup
        presets = setup.microscope_info.presets if setup.microscope_info else {}
        choices = [(group, name) for group, names in presets.items() for name in names]
        channel = setup.draft.marker_channel
        chosen = (channel.group, channel.config) if channel else None
        if chosen and chosen not in choices:
            choices.append(chosen)
        usual = next(iter(presets), None)
        items = [(n if group == usual else f"{group}: {n}", [group, n]) for group, n in choices]
        fill(self.channel, items, choices.index(chosen) if chosen else -1)
        exposure = (channel and channel.exposure) or setup.camera_exposure_ms
        show_value(self.exposure, exposure or self.exposure.value())
        channels = setup.draft.sequence.channels
        shown = len(channels) if self._view is None else min(self._view, len(channels))
        names = [*(each.config for each in channels), f"the {light_name(setup.draft)}"]
        self._light_name.setText(light_name(setup.draft).capitalize())
        fill(self.view, names, shown)
        self.view_exposure.setVisible(shown < len(channels))
        if shown < len(channels):
            exposure = channels[shown].exposure or setup.camera_exposure_ms
            show_value(self.view_exposure, exposure or 0.0)
        self.description.setText(_describe(setup.microscope_info, setup.focus_drive))
        self._show_state()

    def _show_state(self) -> None:
        session = self._session
        connection, microscopes = session.setup.connection, session.microscopes
        items = [("Virtual microscope", "virtual")]
        if microscopes.can_share or (connection and connection.kind == "shared"):
            items.append(("napari-micromanager", "shared"))
        is_own = connection is not None and connection.kind == "configuration"
        if path := (connection.config if connection and is_own else microscopes.last_configuration):
            items.append((Path(path).name, "configuration"))
        kinds = [kind for _, kind in items]
        fill(self.microscope, items, kinds.index(connection.kind) if connection else -1)
        set_enabled(session.state.can_edit, self.microscope, self.load_button)
        set_enabled(session.state.can_set_up, self.channel, self.exposure)
        self.view_exposure.setEnabled(session.state.can_adjust)
        self.live_button.setEnabled(session.live.is_on or session.state.can_use_devices)
        self.live_button.setText("Stop live view" if session.live.is_on else "Start live view")

    def _toggle(self) -> None:
        live = self._session.live
        (live.stop if live.is_on else live.start)()

    def _choose_view(self, index: int) -> None:
        self._view = index if index < self.view.count() - 1 else None
        self.show_step(self._step)

    def _set_view_exposure(self, exposure_ms: float) -> None:
        set_exposure(self._session, self.view.currentIndex(), exposure_ms)

    def _set_channel(self) -> None:
        if (chosen := self.channel.currentData()) is not None:
            channel = {"group": chosen[0], "config": chosen[1], "exposure": self.exposure.value()}
            self._session.setup.draft = self._session.setup.draft.with_focus(channel=channel)

    def _connect(self) -> None:
        microscopes, connection = self._session.microscopes, self._session.setup.connection
        kind = self.microscope.currentData()
        if connection is not None and kind == connection.kind:
            return
        if kind == "virtual":
            microscopes.use(connect_virtual)
        elif kind == "shared":
            microscopes.use_shared()
        else:
            self._load(Path(microscopes.last_configuration))

    def _choose_configuration(self) -> None:
        microscopes = self._session.microscopes
        kinds = "Micro-Manager configurations (*.cfg)"
        if path := choose_file(self, "Load a configuration", kinds, microscopes.last_configuration):
            self._load(path)

    def _load(self, path: Path, adapters: Path | None = None) -> None:
        session, title = self._session, "The microscope is not connected"

        def refuse(error: Exception) -> None:
            if not isinstance(error, AdapterError):
                session.refusal(title)(error)
                return
            choices = [_USE_FITTING] * bool(error.fitting) + [_CHOOSE_FOLDER]
            answer = ask(session.window, title, str(error), *choices)
            if answer == _USE_FITTING:
                self._load(path, error.fitting[0])
            elif answer and (folder := choose_folder(self, "Choose Micro-Manager's folder")):
                self._load(path, folder)

        session.microscopes.load(path, refuse, adapters)


def _describe(info: MicroscopeInfo | None, focus_drive: str) -> str:
    if info is None:
        return ""
    (height, width), pixel_um = info.frame.shape, info.frame.pixel_size_um
    size = f"of {pixel_um:.3g} µm" if pixel_um else "of unknown size"
    return (
        f"Objective: {info.objective or 'not reported'}\n"
        f"Camera: {width} × {height} pixels {size}\n"
        f"Focus drive: {focus_drive or 'none'}"
    )
