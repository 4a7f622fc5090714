"""Tests the microscope itself, with images as the evidence.

- `probe` takes single frames of a marker, and `ruler` reads the true Z from them.
- `backlash` and `sequencing` are the tests that every run makes.
- `procedure` is the full calibration. It adds `stages` and `known_moves`, and returns a `result`
  with its `findings`.
"""

from napari_ipfs.tracking.calibration.backlash import measure_backlash
from napari_ipfs.tracking.calibration.probe import MarkerProbe
from napari_ipfs.tracking.calibration.procedure import (
    CalibrationProcedure,
    offset_moves_objective,
    starting_settings,
)
from napari_ipfs.tracking.calibration.result import MEASURED_SETTINGS, Calibration, plot_format
from napari_ipfs.tracking.calibration.sequencing import (
    SEQUENCING_ADVICE,
    SequencingVerdict,
    check_sequencing,
    plane_spectrum,
    planes_to_compare,
    stack_variation,
)

__all__ = [
    "MEASURED_SETTINGS",
    "SEQUENCING_ADVICE",
    "Calibration",
    "CalibrationProcedure",
    "MarkerProbe",
    "SequencingVerdict",
    "check_sequencing",
    "measure_backlash",
    "offset_moves_objective",
    "plane_spectrum",
    "planes_to_compare",
    "plot_format",
    "stack_variation",
    "starting_settings",
]
