"""Writes, reads and exports the run folder. No other package knows its format.

`RunWriter` writes a folder and `Run` opens one. For a run that is still growing, `FrameReader`
reads single frames and `TableTail` reads new rows. docs/run-folder.md describes the format.
"""

from napari_ipfs.storage.aligned import AlignedFrames
from napari_ipfs.storage.colours import Limits, colormaps_for, limits_of, widened
from napari_ipfs.storage.edits import (
    DriftMissed,
    Edit,
    MarkerReplaced,
    PositionMoved,
    PositionsRefined,
    edit_in,
)
from napari_ipfs.storage.export import export_ome_tiff
from napari_ipfs.storage.frames import FrameReader, StoredFrame, at_full_size
from napari_ipfs.storage.images import FrameIndex
from napari_ipfs.storage.liveness import Progress, ProgressFile, is_being_written, read_progress
from napari_ipfs.storage.manifest import (
    EXPERIMENT,
    MANIFEST,
    UNLISTED,
    AddedPosition,
    ChannelLayout,
    Layout,
    Manifest,
    PlanRevision,
    PositionLayout,
    is_evenly_spaced,
)
from napari_ipfs.storage.plate_export import export_plate, has_wells
from napari_ipfs.storage.properties import PropertiesChanged
from napari_ipfs.storage.reader import (
    edited_experiment,
    generation_count,
    objective_of,
    position_labels,
    read_reference,
    read_sample_reference,
    read_stage_map,
    tolerance_of,
)
from napari_ipfs.storage.reuse import check_unused, has_begun
from napari_ipfs.storage.rows import (
    FRAME_INDEX,
    CurveRow,
    DriftRow,
    FrameRow,
    NoticeRow,
    Row,
    SampleFocusRow,
    SkippedRow,
    TimePointRow,
)
from napari_ipfs.storage.run import Run, open_run
from napari_ipfs.storage.sample_shifts import (
    SampleShifts,
    look_in,
    planes_to_measure,
    read_stacks,
    stack_of,
)
from napari_ipfs.storage.script_logs import (
    ScriptLogs,
    is_script_log,
    read_script_logs,
    write_script_logs,
)
from napari_ipfs.storage.summary import (
    Outcome,
    counted,
    format_duration,
    locked_rounds,
    outcome_of,
    time_points_begun,
    time_without_lock_s,
)
from napari_ipfs.storage.tables import TableTail
from napari_ipfs.storage.writer import RESERVE_BYTES, RunWriter

__all__ = [
    "EXPERIMENT",
    "FRAME_INDEX",
    "MANIFEST",
    "RESERVE_BYTES",
    "UNLISTED",
    "AddedPosition",
    "AlignedFrames",
    "ChannelLayout",
    "CurveRow",
    "DriftMissed",
    "DriftRow",
    "Edit",
    "FrameIndex",
    "FrameReader",
    "FrameRow",
    "Layout",
    "Limits",
    "Manifest",
    "MarkerReplaced",
    "NoticeRow",
    "Outcome",
    "PlanRevision",
    "PositionLayout",
    "PositionMoved",
    "PositionsRefined",
    "Progress",
    "ProgressFile",
    "PropertiesChanged",
    "Row",
    "Run",
    "RunWriter",
    "SampleFocusRow",
    "SampleShifts",
    "ScriptLogs",
    "SkippedRow",
    "StoredFrame",
    "TableTail",
    "TimePointRow",
    "at_full_size",
    "check_unused",
    "colormaps_for",
    "counted",
    "edit_in",
    "edited_experiment",
    "export_ome_tiff",
    "export_plate",
    "format_duration",
    "generation_count",
    "has_begun",
    "has_wells",
    "is_being_written",
    "is_evenly_spaced",
    "is_script_log",
    "limits_of",
    "locked_rounds",
    "look_in",
    "objective_of",
    "open_run",
    "outcome_of",
    "planes_to_measure",
    "position_labels",
    "read_progress",
    "read_reference",
    "read_sample_reference",
    "read_script_logs",
    "read_stacks",
    "read_stage_map",
    "stack_of",
    "time_points_begun",
    "time_without_lock_s",
    "tolerance_of",
    "widened",
    "write_script_logs",
]
