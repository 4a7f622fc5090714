"""The lights that are never switched, and the device settings that a run starts with."""

from functools import partial

from qtpy.QtWidgets import QCheckBox, QWidget

from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.widgets.basic import Text, button, column, row, set_count, tooltip, with_tip
from napari_ipfs.gui.widgets.dialogs import choose_folder
from napari_ipfs.gui.workers.job_queue import action
from napari_ipfs.storage import counted, open_run


class DevicesPanel(QWidget):
    """Edits `keep_on` and `properties`, which a `SettingsForm` cannot show."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._setup = session, session.setup
        self.lights: list[QCheckBox] = []
        self._names: list[str] = []
        self._boxes, self.summary = column(), Text()
        self.copy_button = button(
            "Copy from a run…", "Use the power, gain and speed of an earlier run.", self._copy
        )
        self.clear_button = button("Clear", "Set no property.", partial(self._use, None))
        settings = row(self.summary, self.copy_button, self.clear_button, stretch=self.summary)
        self.setLayout(column(settings, self._boxes))
        session.watch(self._show)

    def _show(self) -> None:
        info, hardware = self._setup.microscope_info, self._setup.draft.hardware
        kept_on, properties = hardware.get("keep_on", ()), hardware.get("properties") or {}
        self._names = list(dict.fromkeys([*(info.lights if info else ()), *kept_on]))
        set_count(self.lights, len(self._names), self._boxes, self._make_box)
        for box, name in zip(self.lights, self._names, strict=True):
            box.setText(f'Never switch "{name}"'.replace("&", "&&"))
            box.setChecked(name in kept_on)
        lines = [f"{d}-{name}: {v}" for d, own in properties.items() for name, v in own.items()]
        self.summary.setText(counted(len(lines), "device setting"))
        self.summary.setToolTip(tooltip("; ".join(lines)))
        self.clear_button.setVisible(bool(lines))

    def _make_box(self, _index: int) -> QCheckBox:
        tip = "For a shutter in series with another, such as a safety shutter."
        box = with_tip(QCheckBox(), tip)
        box.clicked.connect(self._keep_on)
        return box

    def _keep_on(self) -> None:
        names = [
            name for box, name in zip(self.lights, self._names, strict=True) if box.isChecked()
        ]
        self._setup.draft = self._setup.draft.with_hardware(keep_on=names)

    @action
    async def _copy(self) -> None:
        if folder := choose_folder(self, "Choose a run", self._setup.folder_text):
            session, refuse = self._session, self._session.refusal("The settings cannot be copied")
            self._use(await session.files.run(lambda: open_run(folder).device_settings, refuse))

    def _use(self, properties: dict[str, dict[str, str]] | None) -> None:
        if not self._session.state.has_run:
            count = sum(map(len, (properties or {}).values()))
            message = f"The run will start with {counted(count, 'device setting')}."
            self._session.change(self._setup.draft.with_hardware(properties=properties), message)
