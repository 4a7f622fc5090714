"""The buttons that make something of a run: its report, a movie, an export and its table."""

import codecs
from collections.abc import Callable
from functools import partial
from pathlib import Path

from napari import Viewer
from qtpy.QtCore import QUrl
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import QFileDialog, QProgressBar, QWidget

from napari_ipfs.analysis import focus_by_visit
from napari_ipfs.atomic_write import replace_file
from napari_ipfs.errors import StorageError
from napari_ipfs.gui.viewer.run_layers import RunLayers, ShownRun
from napari_ipfs.gui.widgets.basic import button, column, holding, row
from napari_ipfs.gui.widgets.dialogs import ask, choose_folder, tell
from napari_ipfs.gui.workers.job_queue import error_message
from napari_ipfs.gui.workers.task_worker import Progress
from napari_ipfs.storage import Run
from napari_ipfs.storage.tables import encode_row


class Outputs(QWidget):
    """While one of these is being written, a progress bar stands in place of the buttons."""

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        self._worker = ShownRun.of(viewer).worker
        self._layers: RunLayers | None = None
        self.report_button = button(
            "Report", "Write a page on how well a run kept focus.", self._report
        )
        self.table_button = button(
            "Save table…", "Save the focus of each visit as a CSV file.", self._save_table
        )
        self.progress = QProgressBar()
        self.cancel_button = button("Cancel", "Stop writing. No file is left.", self._cancel)
        self._need_run = (self.table_button,)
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

    def _choose_file(self, noun: str, name: str) -> Path | None:
        assert self.run is not None
        folder = self.run.path
        path = folder.with_name(f"{folder.name} {name}")
        dialog = QFileDialog(self, f"Save {noun}", str(path), f"*{path.suffix}")
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setDefaultSuffix(path.suffix)
        return Path(dialog.selectedFiles()[0]) if dialog.exec() else None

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
