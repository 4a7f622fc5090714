"""What goes into a movie or an export."""

from collections.abc import Sequence
from typing import Any

from qtpy.QtWidgets import QCheckBox, QFormLayout, QListWidget, QWidget

from napari_ipfs.gui.viewer.run_layers import RunLayers
from napari_ipfs.gui.viewer.view_bar import View
from napari_ipfs.gui.widgets.basic import Text, count_box, row
from napari_ipfs.gui.widgets.dialogs import Question

_LIST_PX = 110
_USUAL_FPS, _HIGHEST_FPS = 10, 60


class SelectionDialog(Question):
    """Chooses positions, channels and time points, raw or aligned."""

    def __init__(
        self, parent: QWidget | None, layers: RunLayers, title: str, text: str, *choices: str
    ) -> None:
        super().__init__(parent, title, text, *choices)
        contents, visits = layers.contents, layers.monitor.overview.visits
        assert contents.axes is not None
        last = contents.axes.shape[0] - 1 if visits.empty else int(visits["time_point"].max())
        self._channel_names = contents.channels
        self.positions, self.channels = _list_of(contents.positions), _list_of(contents.channels)
        self.first = count_box(0, 0, last, "The first time point.")
        self.last = count_box(last, 0, last, "The last time point.")
        self.aligned = QCheckBox("Aligned, so that the sample stands still")
        self.aligned.setChecked(layers.controls.aligned.isChecked())
        self.form = QFormLayout()
        self.form.addRow(row("Positions", "Channels"))
        self.form.addRow(row(self.positions, self.channels))
        self.form.addRow(Text("Drag, or click with Ctrl, to select several."))
        self.form.addRow("Time points", row(self.first, "to", self.last))
        self.form.addRow(self.aligned)
        self.body.addLayout(self.form)
        self.first.valueChanged.connect(self.last.setMinimum)
        for each in (self.positions, self.channels):
            each.itemSelectionChanged.connect(self._require_selection)

    @property
    def options(self) -> dict[str, Any]:
        """The choice, as the arguments that the writers take."""
        return {
            "positions": _selected(self.positions),
            "channels": [self._channel_names[index] for index in _selected(self.channels)],
            "time_points": range(self.first.value(), self.last.value() + 1),
            "aligned": self.aligned.isChecked(),
        }

    def _require_selection(self) -> None:
        for choice in self.buttons.values():
            choice.setEnabled(bool(_selected(self.positions) and _selected(self.channels)))


class MovieDialog(SelectionDialog):
    """It begins with what the canvas shows."""

    def __init__(self, parent: QWidget | None, layers: RunLayers) -> None:
        text = "It has the viewer's colours and contrast. Several positions make a montage."
        super().__init__(parent, layers, "Save a movie", text, "Save…")
        self.aligned.setChecked(True)
        self.projection = QCheckBox("The maximum of each Z stack, in place of one plane")
        self.fps = count_box(_USUAL_FPS, 1, _HIGHEST_FPS, "The speed of the movie.")
        assert layers.contents.axes is not None
        if layers.contents.axes.shape[2] > 1:
            self.form.addRow(self.projection)
        self.form.addRow("Time points a second", self.fps)
        if layers.view is not View.ALL_POSITIONS:
            self.positions.clearSelection()
            self.positions.setCurrentRow(layers.position)
        for index, name in enumerate(self._channel_names):
            if name in layers.hidden_channels and (item := self.channels.item(index)):
                item.setSelected(False)

    @property
    def options(self) -> dict[str, Any]:
        """The choice, as the arguments of `write_movie`."""
        return super().options | {
            "projection": self.projection.isChecked(),
            "fps": self.fps.value(),
        }


def _list_of(names: Sequence[str]) -> QListWidget:
    made = QListWidget()
    made.addItems(names)
    made.setSelectionMode(QListWidget.SelectionMode.ExtendedSelection)
    made.setFixedHeight(_LIST_PX)
    made.setStyleSheet("::item:selected { background: #2f6fd0; color: white; }")
    made.selectAll()
    return made


def _selected(box: QListWidget) -> list[int]:
    return sorted(index.row() for index in box.selectedIndexes())
