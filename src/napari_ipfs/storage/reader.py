"""Reads the plan, the tables and the references of a run, finished or still being written."""

import logging
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_ipfs.errors import InputError, StorageError
from napari_ipfs.experiment import Experiment, preset_for
from napari_ipfs.focus.lock import StageMap
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import manifest as names
from napari_ipfs.storage.edits import MarkerReplaced
from napari_ipfs.storage.files import exists, read_file
from napari_ipfs.storage.frames import FrameReader
from napari_ipfs.storage.manifest import Layout, Manifest, read_manifest
from napari_ipfs.storage.properties import PropertiesChanged, device_properties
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
from napari_ipfs.storage.summary import Summary, outcome_of, time_points_begun, time_without_lock_s
from napari_ipfs.storage.tables import TableTail, decode_rows

_logger = logging.getLogger(__name__)

_STEPS_IN_A_DEPTH_OF_FIELD = 5
_ROW_ORDER: dict[type[Row], list[str]] = {
    FrameRow: ["time_point", "time_s"],
    TimePointRow: ["time_point"],
    DriftRow: ["measurement"],
    CurveRow: ["measurement"],
    NoticeRow: ["time_s"],
}
_CHANGES = (
    NoticeKind.NOTE,
    NoticeKind.PLAN_CHANGED,
    NoticeKind.POSITION_MOVED,
    NoticeKind.MARKER_REPLACED,
)


class RunReader:
    """What a run folder holds besides its images. Each table is read again on each access."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._manifest_path = self.path / names.MANIFEST
        self._stamp = self._manifest_stamp()
        self._manifest = read_manifest(self.path)
        self._experiments: dict[int, Experiment] = {}

    @property
    def manifest(self) -> Manifest:
        """The contents of run.json, which is read again after the plan has changed."""
        if (stamp := self._manifest_stamp()) not in (None, self._stamp):
            manifest = read_manifest(self.path)
            self._manifest, self._stamp, self._experiments = manifest, stamp, {}
        return self._manifest

    @property
    def experiment(self) -> Experiment:
        """The experiment, with the changes that the user has made to its plan."""
        return self._experiment(len(self.manifest.revisions))

    @property
    def first_experiment(self) -> Experiment:
        """The experiment as the run was started."""
        return self._experiment(0)

    @property
    def started(self) -> datetime:
        """The moment that every `time_s` counts from."""
        return self.manifest.started

    @property
    def layout(self) -> Layout:
        """The positions, their channels and planes, and the frames' shape and scale."""
        return self.manifest.layout

    @property
    def frames(self) -> pd.DataFrame:
        """A row for each sample frame on disk."""
        table = TableTail(self.path, FrameRow).read_new()
        if unlisted := unlisted_frame(self, table):
            table = pd.concat([table, decode_rows(FrameRow, unlisted)], ignore_index=True)
        return self._as_written(FrameRow, table)

    @property
    def drift(self) -> pd.DataFrame:
        """A row for each marker measurement."""
        return self._table(DriftRow)

    @property
    def curves(self) -> pd.DataFrame:
        """A row for each frame of each marker measurement: sharpness against Z."""
        return self._table(CurveRow)

    @property
    def sample_focus(self) -> pd.DataFrame:
        """A row for each measurement of a position's own sample. Empty if none is followed."""
        return self._table(SampleFocusRow)

    @property
    def skipped(self) -> pd.DataFrame:
        """A row for each sample frame that could not be taken or stored, with the reason."""
        return self._table(SkippedRow)

    @property
    def time_points(self) -> pd.DataFrame:
        """A row for each time point begun: when it was due, and how late it was."""
        return self._table(TimePointRow)

    @property
    def notices(self) -> pd.DataFrame:
        """A row for each warning, change of state and change by the user."""
        return self._table(NoticeRow)

    @property
    def changes(self) -> pd.DataFrame:
        """A row for each of the user's notes and changes: time_s, time_point, kind and text."""
        notices = self.notices.rename(columns={"message": "text"})
        changes = notices[notices["kind"].isin(_CHANGES) & (notices["level"] == "info")]
        return changes[["time_s", "time_point", "kind", "text"]].reset_index(drop=True)

    @property
    def device_properties(self) -> pd.DataFrame:
        """A row for each property of each device: its kind, and its first and last value."""
        return device_properties(self.manifest, self.notices)

    @property
    def property_changes(self) -> pd.DataFrame:
        """A row for each change of a device's property that the run did not make itself."""
        own = self.notices.query(f"kind == '{PropertiesChanged.kind}'")
        edits = zip(own["time_s"], own["time_point"], PropertiesChanged.read_all(own), strict=True)
        rows = [(*when, *change) for *when, edit in edits for change in edit.changes]
        columns = ["time_s", "time_point", "device", "property", "old_value", "new_value"]
        return pd.DataFrame(rows, columns=columns)

    @property
    def device_settings(self) -> dict[str, dict[str, str]]:
        """The devices' settings, in the form that `hardware.properties` of an experiment takes."""
        settings: dict[str, dict[str, str]] = {}
        for row in self.device_properties.query("kind == 'setting'").to_dict("records"):
            settings.setdefault(row["device"], {})[row["property"]] = row["last_value"]
        return settings

    @property
    def summary(self) -> Summary:
        """How the run went, so far."""
        time_points, frames = self.time_points, self.frames
        return Summary(
            outcome=outcome_of(self.notices),
            time_points_taken=time_points_begun(time_points, frames),
            time_points_planned=self.layout.time_point_count,
            frames_taken=len(frames),
            frames_skipped=len(self.skipped),
            time_without_lock_s=time_without_lock_s(
                self.drift, self.manifest, frames["time_s"].to_numpy().max(initial=0.0)
            ),
            worst_lateness_s=float(time_points["lateness_s"].to_numpy().max(initial=0.0)),
        )

    def _manifest_stamp(self) -> tuple[int, int] | None:
        try:
            status = self._manifest_path.stat()
        except OSError as error:
            _logger.debug("The manifest is taken to be unchanged: %s", error)
            return None
        return status.st_mtime_ns, status.st_size

    def _experiment(self, revision_count: int) -> Experiment:
        manifest, known = self.manifest, self._experiments
        if revision_count not in known:
            data = [manifest.experiment, *(each.experiment for each in manifest.revisions)]
            known[revision_count] = Experiment.model_validate(data[revision_count])
        return known[revision_count]

    def _table(self, row_type: type[Row]) -> pd.DataFrame:
        return self._as_written(row_type, TableTail(self.path, row_type).read_new())

    def _as_written(self, row_type: type[Row], table: pd.DataFrame) -> pd.DataFrame:
        """Undo what a spreadsheet may have done: sorted the rows, or made the name 007 a 7."""
        order = _ROW_ORDER.get(row_type)
        if order and not table[order[0]].is_monotonic_increasing:
            table = table.sort_values(order, kind="stable", ignore_index=True)
        positions = self.layout.positions
        if "position_name" in table:
            by_position = {(p,): position.name for p, position in enumerate(positions)}
            _set_names(table, "position_name", ["position"], by_position)
        if row_type is FrameRow:
            by_channel = {
                (p, c): channel.name
                for p, position in enumerate(positions)
                for c, channel in enumerate(position.channels)
            }
            _set_names(table, "channel_name", ["position", "channel"], by_channel)
        if row_type is DriftRow:
            for index, marker in enumerate(self.manifest.experiment.get("markers", ())):
                table.loc[table["marker"] == index, "marker_name"] = marker.get("name") or ""
            for edit in MarkerReplaced.read_all(self.notices):
                is_later = (table["marker"] == edit.index) & (table["round"] >= edit.round)
                table.loc[is_later, "marker_name"] = edit.marker.name or ""
        return table


def edited_experiment(folder: Path, known: Experiment) -> Experiment | None:
    """Return the experiment in a run folder's experiment.yaml, if it is not the known one."""
    path = folder / names.EXPERIMENT

    def read() -> Experiment:
        try:
            return Experiment.from_file(path)
        except InputError:
            read_file(path)  # waits for a network share that failed for a moment
            return Experiment.from_file(path)

    try:
        experiment = read() if exists(path) else known
    except OSError as error:
        raise StorageError(f'"{path}" cannot be read ({error.strerror}). Check the disk.') from None
    except InputError as error:
        raise InputError(f"{error} To keep the run's plan as it is, delete that file.") from None
    return None if experiment == known else experiment


def objective_of(run: RunReader) -> str | None:
    """Return the label of the objective, if the run recorded it."""
    return " ".join(map(str, run.manifest.microscope.get("objectives", {}).values())) or None


class Tolerance(NamedTuple):
    """The focus error that still counts as in focus, and how it was chosen."""

    um: float
    basis: str


def tolerance_of(run: RunReader) -> Tolerance:
    """Return half the depth of field."""
    if preset := preset_for(objective_of(run)):
        return Tolerance(
            preset.depth_of_field_um / 2, f"half the depth of field of a {preset.name} objective"
        )
    return Tolerance(
        run.experiment.focus.z_step * _STEPS_IN_A_DEPTH_OF_FIELD / 2,
        "half the depth of field, taken as five times z_step since the objective is unknown",
    )


def position_labels(run: RunReader) -> list[str]:
    """Return each position's name, with its condition if a plate map gives one."""
    condition_of = run.experiment.condition_of
    pairs = ((each.name, condition_of(each.name)) for each in run.layout.positions)
    return [f"{name} ({condition})" if condition else name for name, condition in pairs]


def generation_count(run: RunReader, marker: int) -> int:
    """Return a marker's number of references: one, plus one for each replacement."""
    return names.count_references(run.path, marker)


def read_reference(run: RunReader, marker: int, generation: int) -> dict[str, NDArray[Any]]:
    """Return the arrays of a marker's reference."""
    return _read_arrays(names.reference_path(run.path, marker, generation))


def read_sample_reference(run: RunReader, position: int, source: str) -> dict[str, NDArray[Any]]:
    """Return the arrays of a sample's reference."""
    return _read_arrays(names.sample_reference_path(run.path, position, source))


def read_stage_map(run: RunReader) -> StageMap | None:
    """Return how the camera was turned against the stage, or None if that was not measured."""
    path = run.path / names.STAGE_MAP
    return StageMap.from_arrays(_read_arrays(path)) if exists(path) else None


def _read_arrays(path: Path) -> dict[str, NDArray[Any]]:
    with np.load(path, allow_pickle=False) as file:
        return dict(file)


def unlisted_frame(run: RunReader, listed: pd.DataFrame) -> bytes:
    """Return the row of a frame that was stored but not yet listed when the run was killed."""
    folder = run.path
    try:
        line, line_end, _ = read_file(folder / names.PENDING_FRAME).partition(b"\n")
        index = decode_rows(FrameRow, line + line_end)[FRAME_INDEX].to_numpy()[0]
    except (OSError, ValueError, IndexError) as error:  # usually, no frame was being written
        _logger.debug("%s holds no row: %r", names.PENDING_FRAME, error)
        return b""
    time_point, position, channel, plane = index.tolist()
    stored = FrameReader.of(folder, run.layout).locate(position, (time_point, channel, plane)).path
    is_listed = (listed[FRAME_INDEX].to_numpy() == index).all(axis=1).any()
    is_unlisted = not is_listed and exists(stored) and not stored.is_dir()
    return line + line_end if is_unlisted else b""


def _set_names(
    table: pd.DataFrame, column: str, keys: list[str], by_key: Mapping[Any, str]
) -> None:
    rows = zip(*(table[key].tolist() for key in keys), strict=True)
    known = list(map(by_key.get, rows, table[column].tolist(), strict=True))
    table[column] = pd.Series(known, index=table.index, dtype=table[column].dtype)
