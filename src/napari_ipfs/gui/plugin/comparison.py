"""The demo's comparison: the same slide without tracking, beside the tracked run."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from qtpy.QtCore import QObject, Qt

from napari_ipfs.acquisition import run
from napari_ipfs.experiment import Experiment
from napari_ipfs.focus import Floats
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.viewer.data.source import Contents
from napari_ipfs.gui.viewer.display.layer_specs import layer_data
from napari_ipfs.gui.viewer.run_layers import RunLayers
from napari_ipfs.gui.viewer.view_bar import View
from napari_ipfs.gui.widgets.basic import Text
from napari_ipfs.gui.widgets.strip import add_strip, set_strip_height
from napari_ipfs.simulation import VirtualMicroscope
from napari_ipfs.storage import Run, format_duration

TRACKED, UNTRACKED = "With iPFS", "Without iPFS"
_NOTICED_UM = 5.0


class Untracked(NamedTuple):
    """A run without tracking, and its true errors by time point and position."""

    run: Run
    error_um: Floats
    sideways_um: Floats


def run_untracked(microscope: VirtualMicroscope, experiment: Experiment, folder: Path) -> Untracked:
    """Run an experiment that has no tracking, as fast as it goes."""
    result = run(experiment, core=microscope.core, output=folder, clock=microscope.clock)
    layout, frames = result.layout, microscope.truth.sample_frames.tail(len(result.frames))
    errors_um = frames[["focus_error_um", "x_error_um", "y_error_um"]].to_numpy()
    stacks_um = errors_um.reshape(layout.time_point_count, len(layout.positions), -1, 3)
    visits_um = np.median(stacks_um, axis=2)
    return Untracked(result, visits_um[..., 0], np.hypot(visits_um[..., 1], visits_um[..., 2]))


class Comparison(QObject):
    """Uses napari's grid for the two sides, and says in one line what they show."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.line = Text("Simulating the same slide without iPFS first, to compare with…")
        self.line.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self._session, self._viewer = session, session.viewer
        self._untracked: Untracked | None = None
        self._layers: RunLayers | None = None
        self._tracked: Any = None
        self._twin: Any = None
        add_strip(self._viewer, self.line, "Demo", "top")
        set_strip_height(self.line, 2 * self.line.fontMetrics().height() + 8)

    def show_beside_next_run(self, untracked: Untracked) -> None:
        """Wait for the tracked run's layers."""
        self._untracked = untracked
        self._session.running.shown.connect(self._on_run)
        self._session.running.ended.connect(self._describe)

    def _on_run(self) -> None:
        if self._layers is None and (layers := self._session.running.layers):
            self._attach(layers)
        self._describe()

    def _attach(self, layers: RunLayers) -> None:
        assert self._untracked is not None
        self._layers, viewer = layers, self._viewer
        *_, (data, options, _) = layer_data(Contents(self._untracked.run)).values()
        self._tracked = tracked = viewer.layers[options["name"]]
        tracked.name = TRACKED
        self._twin = twin = viewer.add_image(data, **options | {"name": UNTRACKED, "metadata": {}})
        tracked.events.contrast_limits.connect(self._share_contrast)
        for layer in (tracked, twin):
            layer.name_overlay.position, layer.name_overlay.font_size = "top_center", 16
        viewer.canvas.overlays.text.position = "bottom_left"
        viewer.canvas.grid.stride, viewer.canvas.grid.shape = 1, (1, -1)
        viewer.dims.events.point.connect(self._describe)
        layers.displayed.connect(self._arrange)
        layers.hidden.connect(self._leave)
        self._arrange()

    def _share_contrast(self) -> None:
        self._twin.contrast_limits = self._tracked.contrast_limits

    def _arrange(self) -> None:
        layers = self._layers
        is_compared = bool(
            layers and layers.is_shown and layers.view is View.SAMPLE and not layers.is_covered
        )
        self._twin.visible = self._viewer.canvas.grid.enabled = is_compared
        self._twin.name_overlay.visible = self._tracked.name_overlay.visible = is_compared
        self._describe()

    def _leave(self) -> None:
        assert self._layers is not None
        self._layers.displayed.disconnect(self._arrange)
        self._layers.hidden.disconnect(self._leave)
        self._session.running.shown.disconnect(self._on_run)
        self._viewer.dims.events.point.disconnect(self._describe)
        self._arrange()
        self._viewer.canvas.grid.shape = -1, -1
        if self._twin in self._viewer.layers:
            self._viewer.layers.remove(self._twin)
        if holder := self.line.parentWidget():
            holder.hide()

    def _describe(self) -> None:
        axes = self._layers.contents.axes if self._layers else None
        if self._untracked is None or axes is None:
            return
        time_point, position, _ = axes.place_at(self._viewer.dims.point)
        error_um = abs(self._untracked.error_um[time_point, position])
        time = format_duration(time_point * axes.layout.interval_s)
        text = f"After {time} of simulated drift, focus is {error_um:.1f} µm off without iPFS. "
        if (sideways_um := self._untracked.sideways_um[time_point, position]) >= _NOTICED_UM:
            text += f"The sample has moved {sideways_um:.0f} µm sideways. "
        if not self._twin.visible:
            text += "Choose Sample to compare."
        elif self._session.state.has_run:
            text += f"iPFS follows {self._session.setup.draft.followed.value}."
        else:
            text += "Drag the time slider to replay."
        self.line.setText(text)
