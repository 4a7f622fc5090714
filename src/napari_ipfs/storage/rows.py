"""The rows of a run's tables. A field is a column; `time_s` counts from the run's start.

A new column goes last and has a default, which the rows of older folders get. A new table reads
as empty in an older folder.
"""

import math
from typing import NamedTuple


class FrameRow(NamedTuple):
    """A sample frame that is on disk. The first four fields are its index."""

    time_point: int
    position: int
    channel: int
    plane: int
    position_name: str
    channel_name: str
    time_s: float
    x_um: float
    y_um: float
    z_um: float
    correction_x_um: float
    correction_y_um: float
    correction_z_um: float
    correction_error_um: float
    """Estimated error of the Z correction (one standard deviation); empty if unknown."""
    state: str
    lateness_s: float
    """How late its time point began."""
    exposure_ms: float = math.nan
    """Empty if the channel leaves the exposure to the camera."""


FRAME_INDEX = list(FrameRow._fields[:4])


class SkippedRow(NamedTuple):
    """A sample frame that was due and could not be taken or stored."""

    time_point: int
    position: int
    channel: int
    plane: int
    time_s: float
    reason: str


class TimePointRow(NamedTuple):
    """The start of a time point."""

    time_point: int
    due_s: float
    time_s: float
    lateness_s: float
    state: str


class DriftRow(NamedTuple):
    """A measurement of one marker. The drift is empty where it was not measured."""

    measurement: int
    round: int
    """Measurements with the same round were combined into one correction."""
    time_point: int
    """The time point that came next, or that was under way."""
    time_s: float
    marker: int
    marker_name: str
    measured: bool
    dx_um: float
    dy_um: float
    dz_um: float
    z_um: float
    """The marker's saved Z plus its drift."""
    z_uncertainty_um: float
    xy_uncertainty_um: float
    match: float
    sharpness: float
    frame_count: int
    at_edge: bool
    note: str
    contrast: float = math.nan
    """The mark's contrast, as a share of that in its reference."""


class CurveRow(NamedTuple):
    """One frame of a marker measurement."""

    measurement: int
    marker: int
    time_s: float
    z_um: float
    sharpness: float


class SampleFocusRow(NamedTuple):
    """A look at one position's sample. Offsets count from `base_um`."""

    time_point: int
    position: int
    position_name: str
    time_s: float
    source: str
    """stack, probe, or frame for a single plane, which shows only X and Y."""
    channel_name: str
    measured: bool
    offset_um: float
    """Where the plane to keep was. Empty if it was not measured."""
    uncertainty_um: float
    """One standard deviation. Empty in the row that learnt the sample."""
    applied_offset_um: float
    """Where the position was imaged. `offset_um` less this is the focus error of its frames."""
    base: str
    """markers, held, hardware lock, or none in a run with no marker."""
    base_um: float
    markers_um: float
    frame_count: int
    note: str
    """learnt, or why the sample was not measured."""
    sharpest_um: float = math.nan
    """Where a thin sample was sharpest. It is infinite if that was beyond the planes."""
    offset_x_um: float = math.nan
    """Where the sample was along the stage's X, from where the markers put the position."""
    offset_y_um: float = math.nan
    """The same along Y."""
    applied_x_um: float = math.nan
    """Where the position was imaged along X. It is 0 unless `xy` has been on."""
    applied_y_um: float = math.nan
    """The same along Y."""
    shift_row_px: float = math.nan
    """How far down the sample was in the visit's frames, from where it was at first."""
    shift_column_px: float = math.nan
    """How far to the right it was."""
    xy_uncertainty_px: float = math.nan
    """One standard deviation of each of those two."""


class NoticeRow(NamedTuple):
    """Something that the user was told."""

    time_s: float
    time_point: int
    level: str
    """info, warning or error."""
    kind: str
    """A fixed word to filter on, such as state, marker, device or completed."""
    message: str
    detail: str
    """JSON with the values behind the message, or empty."""


Row = FrameRow | SkippedRow | TimePointRow | DriftRow | CurveRow | SampleFocusRow | NoticeRow

FILE_NAMES: dict[type[Row], str] = {
    FrameRow: "frames.csv",
    SkippedRow: "skipped.csv",
    TimePointRow: "time_points.csv",
    DriftRow: "drift.csv",
    CurveRow: "curves.csv",
    SampleFocusRow: "sample_focus.csv",
    NoticeRow: "notices.csv",
}


def column_sets(row_type: type[Row]) -> list[tuple[str, ...]]:
    """Return the columns that a table has today, and then those that it may have had."""
    fields = row_type._fields
    return [fields[: len(fields) - newer] for newer in range(len(row_type._field_defaults) + 1)]
