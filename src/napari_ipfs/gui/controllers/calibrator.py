"""Calibrates the microscope, and remembers the result for its configuration and objective."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, date, datetime
from typing import Any, NamedTuple

import numpy as np
from napari.utils.theme import get_theme
from numpy.typing import NDArray
from pydantic import BaseModel, ValidationError
from qtpy.QtCore import QObject, Qt, Signal  # type: ignore[attr-defined]

from napari_ipfs.acquisition import ManualControl
from napari_ipfs.experiment import HardwareLock, HardwareSettings, Settings
from napari_ipfs.gui.controllers.device_queue import DeviceQueue
from napari_ipfs.gui.workers.job_queue import OnError
from napari_ipfs.tracking.calibration import MEASURED_SETTINGS, Calibration

_NAME = "calibration"


class Result(NamedTuple):
    """A calibration, and its plots as an RGB picture."""

    calibration: Calibration
    plots: NDArray[np.uint8]


class Record(BaseModel):
    """What is kept of a calibration between sessions."""

    day: date
    is_good: bool
    verdict: str
    hardware: dict[str, Any]
    """The measured settings only."""
    lock_settle_time: float | None


class Calibrator(QObject):
    """Runs a calibration as a job of the device queue, and puts its settings in the draft."""

    _progressed = Signal(float, str)

    def __init__(self, devices: DeviceQueue) -> None:
        super().__init__()
        self._setup, self._devices = devices.setup, devices
        self._results: dict[str, Result] = {}
        self._progressed.connect(self._show_progress, Qt.ConnectionType.QueuedConnection)

    @property
    def record(self) -> Record | None:
        """The last calibration of this configuration and objective, from any session."""
        try:
            return Record.model_validate_json(self._setup.settings_store.get(_NAME, self._key()))
        except ValidationError:
            return None

    @property
    def result(self) -> Result | None:
        """That calibration in full, if it was made in this session."""
        return self._results.get(self._key())

    @property
    def is_applied(self) -> bool:
        """Whether the draft has the calibrated settings. An edit or a file may replace them."""
        return self._calibrated_hardware() == self._setup.draft.hardware

    async def calibrate(self, theme: str, failed: OnError) -> Result:
        """Calibrate on the first marker, and apply the settings. Plots suit the theme."""
        draft, key, colours = self._setup.draft, self._key(), get_theme(theme)

        def work(control: ManualControl) -> Result:
            found = control.calibrate(draft.experiment(), self._progressed.emit)
            return Result(
                found, found.plots_as_array(colours.background.as_hex(), colours.text.as_hex())
            )

        result = await self._devices.run("Calibrating…", work, failed)
        found, lock = result.calibration, result.calibration.hardware.lock
        record = Record(
            day=datetime.now(UTC).astimezone().date(),
            is_good=found.is_good,
            verdict=found.verdict,
            hardware=found.hardware.model_dump(include=set(MEASURED_SETTINGS)),
            lock_settle_time=lock.settle_time if lock else None,
        )
        self._results[key] = result
        self._setup.settings_store.set(_NAME, record.model_dump_json(), key)
        self.apply()
        return result

    def apply(self) -> None:
        """Put the calibrated settings in the draft."""
        self._setup.draft = replace(self._setup.draft, hardware=self._calibrated_hardware())

    def _calibrated_hardware(self) -> dict[str, Any]:
        """Return the draft's hardware settings, with those that the calibration would change."""
        hardware, record = dict(self._setup.draft.hardware), self.record
        if record is None:
            return hardware
        hardware |= _changes(HardwareSettings, hardware, record.hardware)
        if (lock := hardware.get("lock")) is not None and record.lock_settle_time is not None:
            measured = {"settle_time": record.lock_settle_time}
            hardware["lock"] = {**lock, **_changes(HardwareLock, lock, measured)}
        return hardware

    def _key(self) -> str:
        connection, info = self._setup.connection, self._setup.microscope_info
        return f"{connection.key}\n{info.objective}" if connection and info else ""

    def _show_progress(self, done: float, step: str) -> None:
        if (store := self._devices.store).state.busy_text:
            store.update(busy_text=f"Calibrating, {done:.0%}: {step}…")


def _changes(
    model: type[Settings], present: Mapping[str, Any], measured: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the measured values that differ from those in force. An absent one is its default."""
    return {
        name: measured[name]
        for name, field in model.model_fields.items()
        if name in measured and measured[name] != present.get(name, field.default)
    }
