"""Follows markers on the microscope. It knows no run folder and no schedule.

`tracker` measures a set of markers with a `DriftMethod` from `protocol`: either `lock` or `scan`.
Each `carrier` has its own surface and state.
A method sees the microscope only through `marker_imager`. `marker_check` judges a mark before a
run, `stage_mapping` measures the camera against the stage, and `sample` follows each position's
own sample.
"""

from napari_ipfs.tracking.carrier import Carrier, FocusState
from napari_ipfs.tracking.marker_check import MarkerCheck, check_marker, find_focus
from napari_ipfs.tracking.marker_imager import MicroscopeImager
from napari_ipfs.tracking.protocol import Measurement, Shift
from napari_ipfs.tracking.sample.offset import (
    Base,
    BaseKind,
    SampleOffset,
    SharedMotion,
    StageAxes,
    within_reach,
)
from napari_ipfs.tracking.sample.probe import PROBE_FRAMES, PROBE_LEARNING_FRAMES, Probe
from napari_ipfs.tracking.sample.search import find_sample, search_frame_count, sharper_z_um
from napari_ipfs.tracking.scan.z_scan import scan_plane_count
from napari_ipfs.tracking.tracker import TrackedMarker, Tracker

__all__ = [
    "PROBE_FRAMES",
    "PROBE_LEARNING_FRAMES",
    "Base",
    "BaseKind",
    "Carrier",
    "FocusState",
    "MarkerCheck",
    "Measurement",
    "MicroscopeImager",
    "Probe",
    "SampleOffset",
    "SharedMotion",
    "Shift",
    "StageAxes",
    "TrackedMarker",
    "Tracker",
    "check_marker",
    "find_focus",
    "find_sample",
    "scan_plane_count",
    "search_frame_count",
    "sharper_z_um",
    "within_reach",
]
