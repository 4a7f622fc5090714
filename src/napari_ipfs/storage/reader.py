"""Reads a run folder, finished or still being written."""

import logging
from collections.abc import Mapping
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import dask.array as da
import numpy as np
import pandas as pd
import zarr
from numpy.typing import NDArray

from napari_ipfs.errors import InputError, StorageError
from napari_ipfs.experiment import Experiment
from napari_ipfs.focus.lock import StageMap
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import manifest as names
from napari_ipfs.storage import properties
from napari_ipfs.storage.edits import MarkerReplaced
from napari_ipfs.storage.files import read_file
from napari_ipfs.storage.frames import FrameReader, at_full_size
from napari_ipfs.storage.images import open_image
from napari_ipfs.storage.manifest import Layout, Manifest, read_manifest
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


class Run:
    """A run folder. Images are lazy, and each table is read again on each access.

    `run`, `resume` and `open_run` return one. Reading a damaged table raises `StorageError`.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        self._manifest_path = self.path / names.MANIFEST
        self._stamp = self._manifest_stamp()
        self._manifest = read_manifest(self.path)
        self._experiments: dict[int, Experiment] = {}

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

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

    def images(self, position: int, channel: int | None = None) -> da.Array:
        """Return a position's images as TCZYX. Frames that were not taken are zero.

        A channel with more binning than the others is enlarged, by repeating its pixels.

        Parameters
        ----------
        position
            Its index.
        channel
            An index on the C axis, to get that channel alone as TZYX, in its own size.

        Raises
        ------
        IndexError
            If there is no such position.
        """
        layout, count = self.layout, len(self.layout.positions)
        if not -count <= position < count:
            raise IndexError(f"There is no position {position}: the run has {count}.")
        place, own_size = layout.positions[position], dict[int, da.Array]()
        for binning, channels in place.channels_by_binning.items():
            image = _lazy(_position_array(self, position % count, binning))
            if channel is None and image.shape[1:] == layout.shape(position)[1:]:
                return image
            own_size |= {index: image[:, rank] for rank, index in enumerate(channels)}
        if channel is not None:
            return own_size[range(len(own_size))[channel]]
        chunks, meta = (1, 1, *layout.frame_shape), np.empty((0,) * 4, layout.dtype)
        enlarged = [
            own_size[c].map_blocks(at_full_size, each.binning, chunks[2:], chunks=chunks, meta=meta)
            for c, each in enumerate(place.channels)
        ]
        return da.stack(enlarged, axis=1)  # type: ignore[no-any-return]

    def aligned_images(
        self, position: int | str, *, z: Literal["plane", "max", "stack"] = "plane"
    ) -> da.Array:
        """Return a position's images as TCYX, with the measured motion of its sample removed.

        A visit that could not be measured is as it was taken, and `alignment` tells which those
        are. What has left the field is zero, and so are frames that were not taken. If the run
        did not follow its samples, they are measured when an image is first computed.

        Parameters
        ----------
        position
            Its index or its name.
        z
            "plane" interpolates the plane that the user chose, "max" gives the maximum projection,
            and "stack" gives the whole aligned stack as TCZYX.

        Raises
        ------
        InputError
            If there is no such position, or the run has no frames.
        """
        from napari_ipfs.storage.aligned import AlignedFrames  # which is built on this module

        index = self.layout.position_index(position)
        if self.frames.empty:
            raise InputError(f'"{self.path}" has no frames, so there is nothing to align.')
        return AlignedFrames(self).lazy(index, z)

    def alignment(self, position: int | str) -> pd.DataFrame:
        """Return a row for each visit to a position, with what `aligned_images` removes.

        The columns are `time_point`, `height_um`, `row_px`, `column_px` and `aligned`. A shift
        that could not be measured is NaN, and `aligned` is then false.

        Parameters
        ----------
        position
            Its index or its name.
        """
        from napari_ipfs.storage.aligned import AlignedFrames

        index, aligned = self.layout.position_index(position), AlignedFrames(self)
        taken = pd.Index(self.frames.query(f"position == {index}")["time_point"]).unique()
        aligned.measure([index], lambda _: None)
        table = aligned.shifts(index).reindex(taken).reset_index()
        return table.assign(aligned=[aligned.is_aligned(index, t) for t in taken])

    def marker_images(self, marker: int) -> da.Array:
        """Return a marker's region at each time point as TYX, zero where there is none.

        Parameters
        ----------
        marker
            Its place in the experiment's list.
        """
        marker = range(len(self.experiment.markers))[marker]
        generations: list[da.Array] = [
            _lazy(array)[:, 0, 0] for array in _marker_arrays(self, marker)
        ]
        if len(generations) == 1:
            return generations[0]
        # A replacement has a region of its own size, and images at later time points.
        height, width = np.max([(1, 1), *(array.shape[1:] for array in generations)], axis=0)
        shape = self.layout.time_point_count, height, width
        images = da.zeros(shape, dtype=np.uint16, chunks=(1, -1, -1))
        for array in generations:
            padding = (0, 0), (0, height - array.shape[1]), (0, width - array.shape[2])
            images = da.maximum(images, da.pad(array, padding).rechunk(images.chunks))
        return images  # type: ignore[no-any-return]

    @property
    def frames(self) -> pd.DataFrame:
        """A row for each sample frame on disk."""
        table, unlisted = _read_frames(self)
        if unlisted:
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
        is_change = notices["kind"].isin(_CHANGES) & (notices["level"] == "info")
        return notices.loc[is_change, ["time_s", "time_point", "kind", "text"]].reset_index(
            drop=True
        )

    @property
    def device_properties(self) -> pd.DataFrame:
        """A row for each property of each device: its kind, and its first and last value."""
        return properties.device_properties(self.manifest, self.notices)

    @property
    def property_changes(self) -> pd.DataFrame:
        """A row for each change of a device's property that the run did not make itself."""
        return properties.property_changes(self.notices)

    @property
    def device_settings(self) -> dict[str, dict[str, str]]:
        """The devices' settings, in the form that `hardware.properties` of an experiment takes."""
        return properties.device_settings(self.device_properties)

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


def open_run(path: str | PathLike[str]) -> Run:
    """Open a run folder, finished or still running. No image is read until it is computed.

    Parameters
    ----------
    path
        The run folder.

    Raises
    ------
    StorageError
        If it is not a run folder, is damaged, or needs a later version of napari-ipfs.

    Examples
    --------
    >>> from napari_ipfs import open_run
    >>> run = open_run("friday")
    >>> run.images(0).ndim  # time, channel, Z, Y and X
    5
    """
    return Run(path)


def edited_experiment(folder: Path, known: Experiment) -> Experiment | None:
    """Return the experiment in a run folder's experiment.yaml, if it is not the known one."""
    path = folder / names.EXPERIMENT
    if not path.exists():
        return None

    def read() -> Experiment:
        try:
            return Experiment.from_file(path)
        except InputError:
            read_file(path)  # waits for a network share that failed for a moment
            return Experiment.from_file(path)

    try:
        experiment = read()
    except OSError as error:
        raise StorageError(f'"{path}" cannot be read ({error.strerror}). Check the disk.') from None
    except InputError as error:
        raise InputError(f"{error} To keep the run's plan as it is, delete that file.") from None
    return None if experiment == known else experiment


def _position_array(run: Run, position: int, binning: int) -> zarr.Array[Any]:
    """Return the TCZYX zarr array of one binning, which shows new frames as they are written."""
    array = open_image(names.position_path(run.path, position, binning))
    if array is None:  # the run was killed while it made its folder
        layout = run.layout
        channels = layout.positions[position].channels_by_binning[binning]
        time_points, _, planes, _, _ = layout.shape(position)
        shape = time_points, len(channels), planes, *layout.channel_shape(position, channels[0])
        return zarr.zeros(shape, dtype=layout.dtype, chunks=(1, 1, 1, *shape[3:]))
    return array


def _marker_arrays(run: Run, marker: int) -> list[zarr.Array[Any]]:
    """Return a TCZYX zarr array for each generation of a marker that has images."""
    paths = (names.marker_path(run.path, marker, g) for g in range(generation_count(run, marker)))
    return [array for array in map(open_image, paths) if array is not None]


def objective_of(run: Run) -> str | None:
    """Return the label of the objective, if the run recorded it."""
    return " ".join(map(str, run.manifest.microscope.get("objectives", {}).values())) or None


def position_labels(run: Run) -> list[str]:
    """Return each position's name, with its condition if a plate map gives one."""
    condition_of = run.experiment.condition_of
    pairs = ((each.name, condition_of(each.name)) for each in run.layout.positions)
    return [f"{name} ({condition})" if condition else name for name, condition in pairs]


def generation_count(run: Run, marker: int) -> int:
    """Return a marker's number of references: one, plus one for each replacement."""
    return names.count_references(run.path, marker)


def read_reference(run: Run, marker: int, generation: int) -> dict[str, NDArray[Any]]:
    """Return the arrays of a marker's reference."""
    return _read_arrays(names.reference_path(run.path, marker, generation))


def read_sample_reference(run: Run, position: int, source: str) -> dict[str, NDArray[Any]]:
    """Return the arrays of a sample's reference."""
    return _read_arrays(names.sample_reference_path(run.path, position, source))


def read_stage_map(run: Run) -> StageMap | None:
    """Return how the camera was turned against the stage, or None if that was not measured."""
    path = run.path / names.STAGE_MAP
    return StageMap.from_arrays(_read_arrays(path)) if path.exists() else None


def _read_arrays(path: Path) -> dict[str, NDArray[Any]]:
    with np.load(path, allow_pickle=False) as file:
        return dict(file)


def unlisted_frame(run: Run) -> bytes:
    """Return the row of a frame that was stored but not yet listed when the run was killed."""
    return _read_frames(run)[1]


def _read_frames(run: Run) -> tuple[pd.DataFrame, bytes]:
    folder = run.path
    listed = TableTail(folder, FrameRow).read_new()
    try:
        line, line_end, _ = read_file(folder / names.PENDING_FRAME).partition(b"\n")
        index = decode_rows(FrameRow, line + line_end)[FRAME_INDEX].to_numpy()[0]
    except (OSError, ValueError, IndexError) as error:  # usually, no frame was being written
        _logger.debug("%s holds no row: %r", names.PENDING_FRAME, error)
        return listed, b""
    time_point, position, channel, plane = index.tolist()
    stored = FrameReader.of(folder, run.layout).locate(position, (time_point, channel, plane)).path
    is_listed = (listed[FRAME_INDEX].to_numpy() == index).all(axis=1).any()
    return listed, line + line_end if stored.is_file() and not is_listed else b""


def _set_names(
    table: pd.DataFrame, column: str, keys: list[str], by_key: Mapping[Any, str]
) -> None:
    rows = zip(*(table[key].tolist() for key in keys), strict=True)
    known = list(map(by_key.get, rows, table[column].tolist(), strict=True))
    table[column] = pd.Series(known, index=table.index, dtype=table[column].dtype)


def _lazy(array: zarr.Array[Any]) -> da.Array:
    # A fresh name each time, so that no cache serves a frame from before it was written.
    lazy: da.Array = da.from_array(
        array, chunks=array.chunks, name=False, inline_array=True, meta=np.empty(0, array.dtype)
    )
    return lazy
