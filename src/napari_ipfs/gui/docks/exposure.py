"""Setting an exposure by eye: the live view's saturation, and the exposure that it suggests."""

from qtpy.QtWidgets import QProgressBar, QWidget

from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.widgets.basic import Text, button, column, row, set_style, with_tip

_BAR_STYLE = "QProgressBar::chunk {{ background: {}; }}"
_GOOD, _POOR, _SATURATED = "#2fa365", "#d98e00", "#e5484d"


def set_exposure(session: Session, channel: int, exposure_ms: float) -> None:
    """Change the exposure of one of the sequence's channels, and show a frame with it."""
    session.setup.draft = session.setup.draft.with_channel(channel, exposure=exposure_ms)
    session.live.show_channel(channel)
    if session.state.has_run:
        session.devices.show_message("The exposure changes when the run continues.")


class ExposureMeter(QWidget):
    """How bright the newest frame of a sample's channel is. It is hidden while there is none."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._live = session, session.live
        self.bar = with_tip(
            QProgressBar(), "The brightest parts of the image, in the camera's range."
        )
        self.bar.setTextVisible(False)
        self.bar.setFixedHeight(10)
        self.use_button = button("", "Set the channel's exposure to this value.", self._use)
        self.verdict = Text()
        self.verdict.reserve_lines(2)
        reading = column(self.bar, self.verdict)
        self.setLayout(row(reading, self.use_button, stretch=reading))
        session.watch(self._show, self._live.shown, self._live.changed)

    def _show(self) -> None:
        reading, state = self._live.exposure, self._session.state
        self.setVisible(reading is not None)
        if reading is None:
            return
        colour = _SATURATED if reading.saturated_share else _POOR if reading.suggested_ms else _GOOD
        set_style(self.bar, _BAR_STYLE.format(colour))
        self.bar.setValue(round(100 * reading.level))
        name = self._live.channel_setup.name
        self.verdict.setText(f"{name} at {reading.exposure_ms:g} ms. {reading.describe()}")
        self.use_button.setVisible(reading.suggested_ms is not None)
        self.use_button.setEnabled(state.can_adjust)
        self.use_button.setText(f"Use {reading.suggested_ms or 0:g} ms")

    def _use(self) -> None:
        reading, channel = self._live.exposure, self._live.channel
        if reading and reading.suggested_ms and channel is not None:
            set_exposure(self._session, channel, reading.suggested_ms)
