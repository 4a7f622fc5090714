"""The two things that can be viewed: a run, and the logs of the paper's script."""

from os import PathLike
from pathlib import Path

import numpy as np

from napari_ipfs.analysis import FEWEST_PLANES
from napari_ipfs.gui.viewer.data.axes import RunAxes
from napari_ipfs.gui.viewer.data.mosaic import Tiling
from napari_ipfs.storage import (
    MANIFEST,
    Run,
    ScriptLogs,
    is_script_log,
    position_labels,
    read_script_logs,
    read_stage_map,
)

Source = Run | ScriptLogs

MARKER = None
"""Stands for the marker where a channel's name is expected."""
Subject = str | None
"""A channel's name, or `MARKER`."""


class Contents:
    """What a source has to show. When a run's layout grows, new contents replace these."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.markers = marker_labels(source)
        self.positions = position_labels(source) if isinstance(source, Run) else []
        self.axes = axes = _axes_of(source) if isinstance(source, Run) else None
        self.tiling = Tiling(axes) if axes else None
        self.channels = list(axes.channels) if axes else []
        self.kymographs: list[Subject] = [
            name for name in self.channels if axes and _has_stacks(axes, name)
        ]
        if self.markers and (isinstance(source, Run) or not source.curves.empty):
            self.kymographs.append(MARKER)

    def has_layers_of(self, other: Contents) -> bool:
        """Return whether the layers that were made for other contents still fit."""
        if self is other or not (self.axes and other.axes and self.tiling and other.tiling):
            return True
        is_same_tiling = np.array_equal(self.tiling.corners, other.tiling.corners)
        return is_same_tiling and self.axes.layout == other.axes.layout


def open_source(source: str | PathLike[str] | Source) -> Source:
    """Open a run folder, its manifest, or the script's logs."""
    if isinstance(source, Source):
        return source
    path = Path(source)
    if path.name == MANIFEST:
        return Run(path.parent)
    if is_script_log(path) and not (path / MANIFEST).exists():
        return read_script_logs(path)
    return Run(path)


def marker_labels(source: Source) -> dict[int, str]:
    """Return how to name each marker that is measured."""
    if isinstance(source, ScriptLogs):
        return {int(idx): f"Marker {idx}" for idx in sorted(source.drift["marker"].unique())}
    markers = source.experiment.followed_markers
    return {index: marker.label(index) for index, marker in enumerate(markers)}


def short_marker_labels(source: Source) -> dict[int, str]:
    """Return only the name or the number of each marker that is measured."""
    markers = source.experiment.followed_markers if isinstance(source, Run) else ()
    names = {index: f'"{marker.name}"' for index, marker in enumerate(markers) if marker.name}
    return {index: names.get(index, str(index)) for index in marker_labels(source)}


def _axes_of(run: Run) -> RunAxes:
    stage_map = read_stage_map(run)
    return RunAxes(run.layout, stage_map if stage_map and stage_map.directions == 2 else None)


def _has_stacks(axes: RunAxes, name: str) -> bool:
    positions = axes.layout.positions
    return any(
        len(positions[position].channels[channel].planes) >= FEWEST_PLANES
        for position, channel in axes.channels[name].items()
    )
