"""The buttons that make something of a run: its report, a movie, an export and its table."""

import codecs
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari import Viewer
from qtpy.QtCore import QUrl
from qtpy.QtGui import QColor, QDesktopServices
from qtpy.QtWidgets import QProgressBar, QWidget

from napari_ipfs.acquisition.manual.run_names import unused_path
from napari_ipfs.analysis import focus_by_visit
from napari_ipfs.atomic_write import replace_file
from napari_ipfs.errors import StorageError
from napari_ipfs.gui.docks.drift.output_dialogs import MovieDialog, SelectionDialog
from napari_ipfs.gui.viewer.run_layers import RunLayers, ShownRun
from napari_ipfs.gui.widgets.basic import button, column, holding, row
from napari_ipfs.gui.widgets.dialogs import ask, choose_folder, choose_new_file, tell
from napari_ipfs.gui.workers.job_queue import error_message
from napari_ipfs.gui.workers.task_worker import Progress
from napari_ipfs.storage import Run, export_ome_tiff, export_plate, has_wells
from napari_ipfs.storage.tables import encode_row

_TIFF, _PLATE = "As OME-TIFF…", "As an OME-Zarr plate…"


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
        for each in self._need_run:
            each.setEnabled(self.run is not None)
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
            self._write("report", partial(_write_report, folder))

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
            self._write("movie", partial(_write_movie, run.path, path, options))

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
            self._write("export", partial(_write_export, write, run.path, parent, options))

    def _choose_file(self, noun: str, name: str) -> Path | None:
        assert self.run is not None
        path = self.run.path.with_name(f"{self.run.path.name} {name}")
        return choose_new_file(self, f"Save {noun}", f"*{path.suffix}", path)

    def _write(self, noun: str, work: Callable[[Progress], Path]) -> None:
        window = self.window()  # the dock may be closed before the end

        def offer(path: Path) -> None:
            if ask(window, f"The {noun} is ready", str(path), "Open it", cancel="Later"):
                QDesktopServices.openUrl(QUrl.fromLocalFile(str(path)))

        def refuse(error: Exception) -> None:
            tell(window, f"The {noun} cannot be written", error_message(error))

        self._worker.start(f"Writing the {noun}", work, offer, refuse)


def _write_report(folder: Path, progress: Progress) -> Path:
    from napari_ipfs.analysis import write_report  # matplotlib is slow to import

    return write_report(folder, progress=progress)


def _write_movie(folder: Path, path: Path, options: dict[str, Any], progress: Progress) -> Path:
    from napari_ipfs.analysis.movie import write_movie  # the encoder is slow to import

    return write_movie(Run(folder), path, overwrite=True, progress=progress, **options)


def _write_export(
    write: Callable[..., object],
    folder: Path,
    parent: Path,
    options: dict[str, Any],
    progress: Progress,
) -> Path:
    output = unused_path(parent, f"{folder.name} {'aligned' if options['aligned'] else 'raw'}")
    write(Run(folder), output, on_progress=lambda done, total: progress(done / total), **options)
    return output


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
