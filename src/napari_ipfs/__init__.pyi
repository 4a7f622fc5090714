from .acquisition import FocusEngine, FocusTracker, PlanChange, Status, calibrate, resume, run
from .alerts import Alerts
from .errors import (
    AlertError,
    CoordinatesError,
    DeviceError,
    InputError,
    IPFSError,
    LimitError,
    MarkerError,
    StorageError,
)
from .experiment import Experiment, Marker, read_mda_settings, read_plate_map, read_positions
from .notices import Notice
from .storage import Run, open_run
from .tracking.calibration import Calibration

__all__ = [
    "AlertError",
    "Alerts",
    "Calibration",
    "CoordinatesError",
    "DeviceError",
    "Experiment",
    "FocusEngine",
    "FocusTracker",
    "IPFSError",
    "InputError",
    "LimitError",
    "Marker",
    "MarkerError",
    "Notice",
    "PlanChange",
    "Run",
    "Status",
    "StorageError",
    "calibrate",
    "open_run",
    "read_mda_settings",
    "read_plate_map",
    "read_positions",
    "resume",
    "run",
]
