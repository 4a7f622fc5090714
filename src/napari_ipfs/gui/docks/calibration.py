"""Calibration in the docks: the row with its button, and the window with its results."""

from functools import partial
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QWidget

from napari_ipfs.gui.controllers.calibrator import Result
from napari_ipfs.gui.controllers.labels import setting_label, setting_unit, with_labels
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.limits_dialog import require_limits
from napari_ipfs.gui.docks.steps import send_to_markers
from napari_ipfs.gui.widgets.basic import Text, button, column, holding, problem, row, set_enabled
from napari_ipfs.gui.widgets.dialogs import Question, choose_new_file
from napari_ipfs.gui.widgets.pictures import to_pixmap
from napari_ipfs.gui.workers.job_queue import action

CALIBRATE = "Calibrate"
CALIBRATE_TIP = (
    "Test the stages, the lamp and any hardware lock on the first marker, inside the Z limits, and "
    "set the hardware settings to suit. It usually takes 3 to 5 minutes."
)

_SAVE = "Save…"
_PLOTS_WIDTH_PX = 900


async def calibrate(session: Session) -> None:
    """Calibrate, and show the results until the user closes them."""
    title = "The microscope was not calibrated"
    if not session.setup.draft.markers:
        text = "Calibration uses a marker as its ruler. Pick one on a pen mark first."
        await send_to_markers(session, title, text)
    session.live.stop()
    await require_limits(session)
    result = await session.calibrator.calibrate(session.viewer.theme, session.refusal(title))
    _show_result(session, result)


def calibration_note(session: Session) -> str:
    """Return what to say of the calibration before a run. It is empty if all is well."""
    calibrator = session.calibrator
    if (record := calibrator.record) is None:
        return (
            "This microscope has not been calibrated with this objective. Calibrate tests it in a "
            "few minutes. A run makes only the most important of those tests by itself."
        )
    if not calibrator.is_applied:
        return f"The hardware settings are not those of the calibration of {record.day}."
    return "" if record.is_good else f"Calibrated on {record.day}. {record.verdict}"


class CalibrationRow(QWidget):
    """Says whether the microscope is calibrated, and offers what can be done about it."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.state = Text()
        self.apply_button = button(
            "Apply", "Use the calibrated hardware settings again.", session.calibrator.apply
        )
        self.results_button = button("Results…", "Show the findings and the plots.", self._results)
        start = partial(action(calibrate), session)
        self.calibrate_button = button(CALIBRATE, CALIBRATE_TIP, start)
        buttons = self.apply_button, self.results_button, self.calibrate_button
        self._row = holding(row(self.state, *buttons, stretch=self.state))
        self.setLayout(row(self._row))
        session.watch(self._show)

    def _show(self) -> None:
        session, calibrator = self._session, self._session.calibrator
        record, is_applied = calibrator.record, calibrator.is_applied
        uses_markers = session.setup.draft.uses_markers  # a marker is the calibration's ruler
        self._row.setVisible(uses_markers or record is not None)
        self.calibrate_button.setVisible(uses_markers)
        if record is None:
            self.state.setText("Not calibrated")
        elif not is_applied:
            self.state.setText("The calibrated settings are not in use")
        elif record.is_good:
            self.state.setText(f"✓ Calibrated on {record.day}")
        else:
            self.state.setText(f"⚠ {record.verdict}")
        self.apply_button.setVisible(not is_applied)
        self.results_button.setVisible(is_applied and calibrator.result is not None)
        set_enabled(session.state.can_set_up, self.apply_button, self.calibrate_button)

    def _results(self) -> None:
        if result := self._session.calibrator.result:
            _show_result(self._session, result)


class _ResultDialog(Question):
    def __init__(self, parent: QWidget | None, result: Result) -> None:
        found = result.calibration
        super().__init__(parent, "Calibration", "", _SAVE, cancel="Close", is_risky=True)
        self.buttons[_SAVE].setToolTip("Write one file, which the virtual microscope can replay.")
        width = self.fitting_width(_PLOTS_WIDTH_PX)

        failed = (problem(with_labels(each.message)) for each in found.findings if not each.is_good)
        passed = (f"✓ {with_labels(each.message)}" for each in found.findings if each.is_good)
        texts = Text(found.verdict), *failed, Text("\n".join(passed))
        plots, ratio = to_pixmap(result.plots), self.devicePixelRatioF()
        plots = plots.scaledToWidth(
            round(width * ratio), Qt.TransformationMode.SmoothTransformation
        )
        plots.setDevicePixelRatio(ratio)
        label = QLabel()
        label.setPixmap(plots)
        self.add_page(holding(column(*texts, Text(_describe_settings(result)), label)), width)


def _describe_settings(result: Result) -> str:
    hardware = result.calibration.hardware
    values = [
        f"{setting_label(name)} {getattr(hardware, name):g} {setting_unit(name)}"
        for name in ("run_up", "z_settle_time", "xy_settle_time", "lamp_settle_time")
    ]
    return f"Applied, and remembered for this microscope and objective: {', '.join(values)}."


@action
async def _show_result(session: Session, result: Result) -> None:
    if not _ResultDialog(session.window, result).ask():
        return
    proposal, refuse = Path("calibration.npz"), session.refusal("It cannot be saved")
    if path := choose_new_file(session.window, "Save the calibration", "*.npz", proposal):
        await session.files.run(partial(result.calibration.save, path), refuse)
