"""Asks what to make of a run, and writes it: its report, a movie, an export or its table."""

import codecs
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari import Viewer
from qtpy.QtCore import QUrl
from qtpy.QtGui import QColor, QDesktopServices
from qtpy.QtWidgets import QCheckBox, QFormLayout, QListWidget, QProgressBar, QWidget

from napari_ipfs.acquisition.manual.run_names import unused_path
from napari_ipfs.analysis import focus_by_visit, write_movie, write_report
from napari_ipfs.atomic_write import replace_file
from napari_ipfs.errors import StorageError
from napari_ipfs.gui.viewer.run_layers import RunLayers, ShownRun
from napari_ipfs.gui.viewer.view_bar import View
from napari_ipfs.gui.widgets.basic import Text, button, column, count_box, holding, row, set_enabled
from napari_ipfs.gui.widgets.dialogs import Question, ask, choose_folder, choose_new_file, tell
from napari_ipfs.gui.workers.job_queue import Progress, Task, action, error_message
from napari_ipfs.storage import Run, export_ome_tiff, export_plate, has_wells
from napari_ipfs.storage.tables import encode_row

_TIFF, _PLATE = "As OME-TIFF…", "As an OME-Zarr plate…"
_LIST_PX = 110
_USUAL_FPS, _HIGHEST_FPS = 10, 60


class Outputs(QWidget):
    """While one of these is being written, a progress bar stands in place of the buttons."""

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        self._worker = ShownRun.of(viewer).worker
        self._layers: RunLayers | None = None
        self.report_button = button(
            "Report", "Write a page on how well a run kept focus.", self._report
        )
        self.movie_button = button(
            "Save movie…", "Write an MP4 of one position, or a montage.", self._save_movie
        )
        self.export_button = button(
            "Export…", "Write files for Fiji and other programs.", self._export
        )
        self.table_button = button(
            "Table…", "Save the focus of each visit as a CSV file.", self._save_table
        )
        self.progress = QProgressBar()
        self.cancel_button = button("Cancel", "Stop writing. No file is left.", self._cancel)
        self._need_run = self.movie_button, self.export_button, self.table_button
        self._buttons = holding(row(self.report_button, *self._need_run))
        self._busy = holding(row(self.progress, self.cancel_button, stretch=self.progress))
        self.setLayout(column(self._buttons, self._busy))
        self._worker.changed.connect(self._show_task)
        self.show_run(None)

    @property
    def run(self) -> Run | None:
        """The run that is shown."""
        source = self._layers.contents.source if self._layers else None
        return source if isinstance(source, Run) else None

    def show_run(self, layers: RunLayers | None) -> None:
        """Offer the outputs of this run. With none, a report can still be made of any folder."""
        self._layers = layers
        set_enabled(self.run is not None, *self._need_run)
        self._show_task()

    def _show_task(self) -> None:
        task = next((each for each in self._worker.tasks if each.label), None)
        self._buttons.setVisible(task is None)
        self._busy.setVisible(task is not None)
        if task:
            self.progress.setFormat(f"{task.label}: %p%")
            self.progress.setValue(task.percent)

    def _cancel(self) -> None:
        for task in self._worker.tasks:
            task.token.cancel()

    def _report(self) -> None:
        if folder := self.run.path if self.run else choose_folder(self, "Choose a run"):
            self._write("report", lambda progress: write_report(folder, progress=progress))

    def _save_table(self) -> None:
        if (run := self.run) and (path := self._choose_file("the table", "focus.csv")):
            self._write("table", partial(_write_table, Run(run.path), path))

    def _save_movie(self) -> None:
        if not (self._layers and (run := self.run)):
            return
        dialog, shown = MovieDialog(self, self._layers), self._layers.channel_layers
        if not dialog.ask():
            return
        options = dialog.options
        shown = {name: layer for name, layer in shown.items() if name in options["channels"]}
        options["contrast"] = {name: tuple(layer.contrast_limits) for name, layer in shown.items()}
        options["colours"] = {
            name: layer.colormap.map(np.linspace(0, 1, 256) ** layer.gamma)
            for name, layer in shown.items()
        }
        if path := self._choose_file("the movie", "movie.mp4"):
            write = partial(write_movie, run.path, path, overwrite=True, **options)
            self._write("movie", lambda progress: write(progress=progress))

    def _export(self) -> None:
        if not (self._layers and (run := self.run)):
            return
        text = "OME-TIFF files open in Fiji. The run folder is not changed."
        formats = [_TIFF, _PLATE] if has_wells(run.layout) else [_TIFF]
        dialog = SelectionDialog(self, self._layers, "Export images", text, *formats)
        if not (answer := dialog.ask()):
            return
        options = dialog.options
        options["colours"] = {
            name: QColor.fromRgbF(*layer.colormap.colors[-1][:3]).name()
            for name, layer in self._layers.channel_layers.items()
            if name in options["channels"]
        }
        if parent := choose_folder(self, "Export into a new folder in", str(run.path.parent)):
            write = export_plate if answer == _PLATE else export_ome_tiff
            name = f"{run.path.name} {'aligned' if options['aligned'] else 'raw'}"

            def work(progress: Progress) -> Path:
                output = unused_path(parent, name)
                write(Run(run.path), output, on_progress=lambda n, of: progress(n / of), **options)
                return output

            self._write("export", work)

    def _choose_file(self, noun: str, name: str) -> Path | None:
        assert self.run is not None
        path = self.run.path.with_name(f"{self.run.path.name} {name}")
        return choose_new_file(self, f"Save {noun}", f"*{path.suffix}", path)

    @action
    async def _write(self, noun: str, work: Callable[[Progress], Path]) -> None:
        window = self.window()  # the dock may be closed before the end

        def refuse(error: Exception) -> None:
            tell(window, f"The {noun} cannot be written", error_message(error))

        path = await self._worker.run(Task(f"Writing the {noun}"), work, refuse)
        if ask(window, f"The {noun} is ready", str(path), "Open it", cancel="Later"):
            QDesktopServices.openUrl(QUrl.fromLocalFile(str(path)))


def _write_table(run: Run, path: Path, progress: Progress) -> Path:
    visits = focus_by_visit(run, progress=progress)
    names = [position.name for position in run.layout.positions]
    visits.insert(2, "position_name", [names[index] for index in visits["position"]])
    visits.insert(3, "condition", visits["position_name"].map(run.experiment.condition_of))
    rows = tuple(visits.columns), *visits.itertuples(index=False)
    try:
        replace_file(path, codecs.BOM_UTF8 + b"".join(map(encode_row, rows)))  # for Excel
    except OSError as error:
        raise StorageError(
            f'"{path}" cannot be written ({error.strerror}). Check that the disk has room, and '
            "that the file is not open in another program."
        ) from error
    return path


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
        has_both = bool(_selected(self.positions) and _selected(self.channels))
        set_enabled(has_both, *self.buttons.values())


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
