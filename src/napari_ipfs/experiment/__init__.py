"""What the user asks for: the settings of an experiment, and the readers of the user's files.

`parsing` turns a file into text, tables and numbers, `validation` builds the models from those, and
`position_lists` reads the positions that other programs have saved. `mda_settings` and
`plate_map` read two more kinds of file.
"""

from napari_ipfs.experiment.carriers import (
    chosen_carrier,
    enclosing_names,
    markers_by_carrier,
    nearest_carrier,
)
from napari_ipfs.experiment.draft import Draft, Followed, changed
from napari_ipfs.experiment.mda_settings import read_mda_file, read_mda_settings
from napari_ipfs.experiment.model import Experiment, parse_experiment
from napari_ipfs.experiment.parsing import (
    MEGABYTE,
    FileWarning,
    NumberStyle,
    Table,
    decode_leniently,
    errors_in_file,
    errors_prefixed_with,
    find_table,
    parse_seconds,
    quoted,
    read_text,
)
from napari_ipfs.experiment.plate_map import condition_of, read_plate_map, well_of
from napari_ipfs.experiment.position_lists import (
    SUFFIXES,
    PositionList,
    read_position_list,
    read_positions,
    split_marker,
)
from napari_ipfs.experiment.presets import PRESETS, Preset, fastest_drift_um_per_s, preset_for
from napari_ipfs.experiment.settings import (
    Direction,
    FocusSettings,
    FollowSample,
    HardwareLock,
    HardwareSettings,
    Marker,
    MarkerChannel,
    Region,
    Settings,
)
from napari_ipfs.experiment.stacks import MARK_SEARCH_UM, Limits, Stack, propose_limits
from napari_ipfs.experiment.starting_z import FocusedPoint, RefineZ, StartingZ
from napari_ipfs.experiment.units import implausible_settings, looks_like_mm, spacing_near_origin
from napari_ipfs.experiment.validation import MAX_POSITIONS, check_polygon, to_builtin

__all__ = [
    "MARK_SEARCH_UM",
    "MAX_POSITIONS",
    "MEGABYTE",
    "PRESETS",
    "SUFFIXES",
    "Direction",
    "Draft",
    "Experiment",
    "FileWarning",
    "FocusSettings",
    "FocusedPoint",
    "FollowSample",
    "Followed",
    "HardwareLock",
    "HardwareSettings",
    "Limits",
    "Marker",
    "MarkerChannel",
    "NumberStyle",
    "PositionList",
    "Preset",
    "RefineZ",
    "Region",
    "Settings",
    "Stack",
    "StartingZ",
    "Table",
    "changed",
    "check_polygon",
    "chosen_carrier",
    "condition_of",
    "decode_leniently",
    "enclosing_names",
    "errors_in_file",
    "errors_prefixed_with",
    "fastest_drift_um_per_s",
    "find_table",
    "implausible_settings",
    "looks_like_mm",
    "markers_by_carrier",
    "nearest_carrier",
    "parse_experiment",
    "parse_seconds",
    "preset_for",
    "propose_limits",
    "quoted",
    "read_mda_file",
    "read_mda_settings",
    "read_plate_map",
    "read_position_list",
    "read_positions",
    "read_text",
    "spacing_near_origin",
    "split_marker",
    "to_builtin",
    "well_of",
]
