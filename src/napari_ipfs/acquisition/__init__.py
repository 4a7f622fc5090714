"""Runs a time-lapse. Start reading at `time_lapse`, which holds the loop.

`planning` turns an experiment into a plan and checks it. `session` holds the parts of a run that
is under way, and `engine` connects it to the core's MDA runner. `manual` serves the user before a
run and in a pause. `focus_tracker` serves a script that does its own acquisition.
"""

import napari_ipfs.hardware  # noqa: F401 - first, because it quiets the logging of later imports
from napari_ipfs.acquisition.calibration import calibrate
from napari_ipfs.acquisition.engine import (
    FocusEngine,
    current_places,
    marker_place,
    pending_plan,
    resume,
    run,
)
from napari_ipfs.acquisition.focus_tracker import FocusTracker
from napari_ipfs.acquisition.manual.control import ManualControl
from napari_ipfs.acquisition.manual.exposure import ExposureReading, read_exposure
from napari_ipfs.acquisition.manual.focus_changes import (
    focus_changes,
    follow_focus_changes,
    refocus_markers,
)
from napari_ipfs.acquisition.manual.plate import Plate, Well, well_centres, with_plate
from napari_ipfs.acquisition.manual.plate_setup import (
    MarkerLayout,
    StartingHeights,
    carrier_for_marker,
    has_starting_z,
    marker_layout,
    sharing_one_z,
    starting_heights,
    with_carriers,
    without_z,
)
from napari_ipfs.acquisition.manual.preview import (
    Preview,
    has_focus_stacks,
    take_preview,
    unmeasured_focus_note,
)
from napari_ipfs.acquisition.manual.run_names import MAX_RUN_NAME_LENGTH, new_run_folder
from napari_ipfs.acquisition.manual.sites import (
    Site,
    field_width_um,
    is_at_sample_height,
    is_large_move,
    marker_on_sample,
    new_position,
    site_near,
    sites_of,
    with_position_at,
    with_position_name,
    without_position,
)
from napari_ipfs.acquisition.planning.carriers import propose_carriers
from napari_ipfs.acquisition.planning.checks import CheckResult, check_experiment, field_of_view_um
from napari_ipfs.acquisition.planning.estimate import estimate_run
from napari_ipfs.acquisition.planning.plan import plan_experiment, planned_times_s
from napari_ipfs.acquisition.planning.refinement import refine_reach_um
from napari_ipfs.acquisition.planning.revision import PlanChange
from napari_ipfs.acquisition.status import Activity, Status

__all__ = [
    "MAX_RUN_NAME_LENGTH",
    "Activity",
    "CheckResult",
    "ExposureReading",
    "FocusEngine",
    "FocusTracker",
    "ManualControl",
    "MarkerLayout",
    "PlanChange",
    "Plate",
    "Preview",
    "Site",
    "StartingHeights",
    "Status",
    "Well",
    "calibrate",
    "carrier_for_marker",
    "check_experiment",
    "current_places",
    "estimate_run",
    "field_of_view_um",
    "field_width_um",
    "focus_changes",
    "follow_focus_changes",
    "has_focus_stacks",
    "has_starting_z",
    "is_at_sample_height",
    "is_large_move",
    "marker_layout",
    "marker_on_sample",
    "marker_place",
    "new_position",
    "new_run_folder",
    "pending_plan",
    "plan_experiment",
    "planned_times_s",
    "propose_carriers",
    "read_exposure",
    "refine_reach_um",
    "refocus_markers",
    "resume",
    "run",
    "sharing_one_z",
    "site_near",
    "sites_of",
    "starting_heights",
    "take_preview",
    "unmeasured_focus_note",
    "well_centres",
    "with_carriers",
    "with_plate",
    "with_position_at",
    "with_position_name",
    "without_position",
    "without_z",
]
