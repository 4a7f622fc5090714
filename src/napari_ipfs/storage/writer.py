"""Writes a run folder, in order, on a thread of its own."""

import io
import logging
import math
import queue
import shutil
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

import numpy as np
from filelock import FileLock, Timeout
from numpy.typing import NDArray

from napari_ipfs.atomic_write import remove_temporary, rename_with_retries, retry_io
from napari_ipfs.errors import InputError, StorageError
from napari_ipfs.experiment import Experiment
from napari_ipfs.focus.lock import StageMap
from napari_ipfs.storage import manifest as names
from napari_ipfs.storage.colours import colours_for
from napari_ipfs.storage.files import (
    AppendedFile,
    OpenFile,
    drop_from_cache,
    exists,
    read_file,
    write_synced,
    write_whole,
)
from napari_ipfs.storage.frames import FrameReader
from napari_ipfs.storage.images import (
    ChunkPaths,
    FrameIndex,
    chunk_bytes,
    create_image,
    has_image,
    partial_chunk_path,
    remove_partial_files,
    set_time_point_count,
    stored_frames,
)
from napari_ipfs.storage.manifest import Manifest, PlanRevision
from napari_ipfs.storage.reader import edited_experiment, read_stage_map, unlisted_frame
from napari_ipfs.storage.reuse import check_unused, set_aside_attempt
from napari_ipfs.storage.rows import FILE_NAMES, FRAME_INDEX, FrameRow, Row, SkippedRow
from napari_ipfs.storage.run import Run
from napari_ipfs.storage.tables import TableTail, encode_row, table_file, with_new_columns

_QUEUE_LENGTH = 16  # room for a usual stack, so that the next can be taken meanwhile
_PIXEL_THREADS = 4  # each spends most of its time waiting for its frame to be synced
# The newest frames stay in the system's cache, for the viewer. Older ones would only fill it,
# and writing into memory that was just freed takes much less time.
_CACHED_PIXELS = 2**26
_LOCK_TIMEOUT_S = 1.0
# Kept free, so that the tables can still say why a run stopped.
RESERVE_BYTES = 20_000_000

_logger = logging.getLogger(__name__)


class RunWriter:
    """The only writer of a run folder, from `create` or `reopen` until `close`.

    Writes are queued and happen in order. One that fails is retried. If it keeps failing,
    `raise_if_failed` raises, and the later ones are tried only once, so that the run ends soon.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.manifest: Manifest
        """The manifest as it is stored."""
        self.frames_set_aside = 0
        self.job_under_way: object = None
        """Stays the same object for as long as one write takes."""
        self._resources = ExitStack()
        self._jobs: queue.Queue[Callable[[], None] | None] = queue.Queue(_QUEUE_LENGTH)
        self._thread = threading.Thread(target=self._work, name="napari-ipfs writer", daemon=True)
        self._pool = self._resources.enter_context(ThreadPoolExecutor(_PIXEL_THREADS))
        self._failure: Exception | None = None
        self._has_failed = threading.Event()
        self._tables = {row_type: table_file(folder, row_type) for row_type in FILE_NAMES}
        self._log = AppendedFile(folder / names.LOG, folder / names.EARLIER)
        self._pending = OpenFile(folder / names.PENDING_FRAME)
        self._chunks = ChunkPaths()
        self._cached: deque[Path] = deque()
        self._stage_map: StageMap | None = None
        self._written_ahead: dict[int, tuple[NDArray[Any], Future[Path]]] = {}
        """By the identity of the array, which is kept so that no other array can get it."""

    @classmethod
    def create(cls, folder: Path, manifest: Manifest, experiment_text: str) -> Self:
        """Start a new run folder."""
        writer = cls(folder)
        with writer._opening():
            check_unused(folder)
            retry_io(partial(folder.mkdir, parents=True, exist_ok=True))
            writer._lock()
            check_unused(folder, holds_lock=True)  # another program may have been quicker
            set_aside_attempt(folder)
            writer._write_manifest(manifest)
            writer._open_files(manifest, experiment_text)
        return writer

    @classmethod
    def reopen(cls, run: Run) -> Self:
        """Continue an existing run folder, and repair what a killed process left incomplete."""
        writer = cls(run.path)
        with writer._opening():
            writer._lock()
            unlisted = unlisted_frame(run, TableTail(run.path, FrameRow).read_new())
            writer._stage_map = read_stage_map(run)
            manifest = run.manifest.model_copy(update={"format_version": names.FORMAT_VERSION})
            if manifest != run.manifest:  # its tables are about to get the new columns
                writer._write_manifest(manifest)
            writer._open_files(manifest, run.experiment.to_yaml())
            writer._resize_images(run.layout.time_point_count)  # it may have died in `revise`
            writer._set_aside_unlisted(run)
            writer._append(writer._tables[FrameRow], with_new_columns(FrameRow, unlisted))
        return writer

    def revise(
        self, revisions: Sequence[PlanRevision], times_s: Sequence[float], experiment: Experiment
    ) -> None:
        """Store revisions of the plan, which lead to these times and this experiment, or raise."""
        self._jobs.put(partial(self._revise, self.manifest.revised(revisions, times_s), experiment))
        self.wait()
        self.raise_if_failed()

    def is_experiment_file_touched(self) -> bool:
        """Return whether experiment.yaml has changed since this writer last read or wrote it."""
        try:
            return read_file(self.folder / names.EXPERIMENT) != self._experiment_file
        except OSError as error:
            _logger.info("%s cannot be read: %s", names.EXPERIMENT, error)
            return False

    def add_rows(self, rows: Sequence[Row]) -> None:
        """Append rows, all of one type, to their table."""
        if rows:
            lines = b"".join(map(encode_row, rows))
            self._jobs.put(partial(self._append, self._tables[type(rows[0])], lines))

    def add_log(self, line: str) -> None:
        """Append a line to the run's log."""
        self._jobs.put(partial(self._append, self._log, line.encode("utf-8", "replace") + b"\n"))

    def add_frame(self, row: FrameRow, frame: NDArray[Any]) -> None:
        """Store a sample frame at the row's index, and only then list it.

        A writeable array is copied, because it could change while it is queued.
        """
        if frame.shape != (shape := self._layout.channel_shape(row.position, row.channel)):
            raise ValueError(f"A frame of {frame.shape} does not fit {shape}.")
        _, written = self._written_ahead.pop(id(frame), (None, None))
        written = written or self._start_writing(row.position, frame)
        self._jobs.put(partial(self._commit_frame, row, written))

    def write_ahead(self, position: int, frame: NDArray[Any]) -> None:
        """Start to write a frame whose index is not certain yet. This never waits.

        The file gets its name only if `add_frame` is later given the same array.
        """
        fits = frame.ndim == 2 and frame.dtype == self._layout.dtype
        if fits and not frame.flags.writeable and id(frame) not in self._written_ahead:
            self._written_ahead[id(frame)] = frame, self._start_writing(position, frame)

    def discard_written_ahead(self) -> None:
        """Remove the files of `write_ahead` that `add_frame` has not asked for."""
        while self._written_ahead:
            _, (_, written) = self._written_ahead.popitem()
            if not written.cancel():
                written.add_done_callback(_remove_result)

    def add_marker_image(
        self, marker: int, generation: int, time_point: int, image: NDArray[Any]
    ) -> None:
        """Store how a marker looked at a time point."""
        path = names.marker_path(self.folder, marker, generation)
        self._jobs.put(lambda: self._retry(self._write_marker_image, path, time_point, image))

    def add_reference(
        self, marker: int, generation: int, arrays: Mapping[str, NDArray[Any]]
    ) -> None:
        """Store a marker's reference, which is needed to find the marker again."""
        self._add_arrays(names.reference_path(self.folder, marker, generation), arrays)

    def add_sample_reference(
        self, position: int, source: str, arrays: Mapping[str, NDArray[Any]]
    ) -> None:
        """Store what is remembered of a position's sample, in place of what was before."""
        self._add_arrays(names.sample_reference_path(self.folder, position, source), arrays)

    def add_stage_map(self, stage_map: StageMap) -> None:
        """Store how the camera is turned against the stage."""
        self._add_arrays(self.folder / names.STAGE_MAP, stage_map.to_arrays())
        self._stage_map = stage_map
        self._jobs.put(self._create_images)  # their translations lie along the camera's axes

    def _add_arrays(self, path: Path, arrays: Mapping[str, NDArray[Any]]) -> None:
        content = io.BytesIO()
        np.savez(content, **dict[str, Any](arrays))
        self._jobs.put(lambda: self._retry(write_whole, path, content.getbuffer()))

    def sync(self) -> None:
        """Make the rows added so far survive a power cut."""
        self._jobs.put(self._sync_tables)

    def when_written(self, action: Callable[[], None]) -> None:
        """Call a quick function on the writer's thread, if all that is queued gets written."""
        self._jobs.put(lambda: None if self._failure else action())

    def wait(self) -> None:
        """Return when everything queued has been written, or has failed."""
        self._jobs.join()

    def require_space(self, needed_bytes: int) -> None:
        """Raise if the disk cannot take this much more."""
        try:
            free = shutil.disk_usage(self.folder).free
        except OSError as error:  # if the disk is really gone, the writes will show it
            _logger.info("The free space could not be read: %s", error)
            return
        if free < needed_bytes + RESERVE_BYTES:
            raise StorageError(
                f'The disk of "{self.folder}" is full: {free / 1e6:.0f} MB are free, and a time '
                f"point needs {needed_bytes / 1e6:.0f} MB. Free some space, then resume the run."
            )

    def raise_if_failed(self) -> None:
        """Raise if any write has failed."""
        if self._failure is not None:
            raise self._storage_error(self._failure) from self._failure

    def close(self) -> None:
        """Finish the queued writes and release the folder's file lock."""
        self.discard_written_ahead()
        if self._thread.is_alive():
            self.sync()
            self._jobs.put(None)
            self._thread.join()
        self._resources.close()

    @contextmanager
    def _opening(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._resources.close()
            if isinstance(error, OSError) and not isinstance(error, StorageError):
                raise self._storage_error(error) from error
            raise
        self._thread.start()

    def _storage_error(self, error: Exception) -> StorageError:
        return StorageError(
            f'Writing to "{self.folder}" failed: {error}. Every frame that frames.csv lists is '
            "safe. Check the disk and its free space, close the run's tables in other programs, "
            "then resume the run."
        )

    def _retry[**P, T](self, action: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        return retry_io(partial(action, *args, **kwargs), give_up=self._has_failed)

    def _fail(self, error: Exception) -> None:
        _logger.info("A write to the run folder failed.", exc_info=error)
        self._failure = self._failure or error
        self._has_failed.set()

    def _append(self, file: AppendedFile, content: bytes) -> None:
        file.add(content)
        self._retry(file.flush)

    def _lock(self) -> None:
        lock = FileLock(self.folder / names.LOCK, thread_local=False)

        def acquire() -> None:
            try:
                # On Windows, a file that a virus scanner holds looks like one that is locked.
                lock.acquire(timeout=_LOCK_TIMEOUT_S)
            except Timeout:
                raise StorageError(
                    f'Another program is writing "{self.folder}". Stop it first, or choose '
                    "another folder."
                ) from None

        def release() -> None:
            try:
                retry_io(lock.release, brief=True)
            except OSError as error:  # the system releases it when this program ends
                _logger.warning("The lock on the run folder could not be released: %s", error)

        self._retry(acquire)
        self._resources.callback(release)

    def _open_files(self, manifest: Manifest, experiment_text: str) -> None:
        for file in (*self._tables.values(), self._log):
            self._resources.callback(file.close)
            self._retry(file.open)
        self._resources.callback(self._pending.close)
        self._retry(self._pending.write_at, 0, b"")
        self._complete_folder(manifest, experiment_text)

    def _write_manifest(self, manifest: Manifest) -> None:
        content = manifest.model_dump_json(indent=1).encode()
        self._retry(write_whole, self.folder / names.MANIFEST, content)

    def _revise(self, manifest: Manifest, experiment: Experiment) -> None:
        """Writing the manifest is what makes the change. A resume completes or undoes the rest."""
        self._resize_images(manifest.layout.time_point_count)
        try:
            is_outdated = edited_experiment(self.folder, experiment) is not None
        except InputError as error:
            _logger.info("The experiment file is replaced: %s", error)
            is_outdated = True
        if is_outdated:  # left in place, it would be taken for an edit that undoes the change
            kept = self.folder / names.EARLIER / f"experiment_{uuid4().hex[:8]}.yaml"
            self._retry(kept.parent.mkdir, exist_ok=True)
            rename_with_retries(self.folder / names.EXPERIMENT, kept)
        self._write_manifest(manifest)
        self._complete_folder(manifest, experiment.to_yaml())

    def _resize_images(self, time_point_count: int) -> None:
        for image in self._retry(lambda: list(self.folder.glob("*/*.ome.zarr"))):
            self._retry(set_time_point_count, image, time_point_count)

    def _complete_folder(self, manifest: Manifest, experiment_text: str) -> None:
        """Create the experiment file and the images of a manifest, where they are missing."""
        self.manifest = manifest
        self._layout = manifest.layout
        self._frames = FrameReader.of(self.folder, manifest.layout)
        path = self.folder / names.EXPERIMENT
        if not self._retry(exists, path):
            self._retry(write_whole, path, experiment_text.encode())
        self._experiment_file = self._retry(path.read_bytes)
        self._create_images()

    def _create_images(self) -> None:
        layout, channel_indices = self._layout, self._layout.channel_indices
        colours = {
            place: colour
            for name, colour in colours_for(channel_indices).items()
            for place in channel_indices[name].items()
        }
        for index, position in enumerate(layout.positions):
            time_point_count, _, plane_count, _, _ = layout.shape(index)
            for binning, channels in position.channels_by_binning.items():
                frame_shape = layout.channel_shape(index, channels[0])
                # A binned pixel's centre is not that of the first pixel in it.
                offset_um = (binning - 1) / 2 * (layout.pixel_size_um or 0.0)
                y_um, x_um = position.translation_um(self._stage_map)
                self._retry(
                    create_image,
                    names.position_path(self.folder, index, binning),
                    name=position.name,
                    shape=(time_point_count, len(channels), plane_count, *frame_shape),
                    dtype=np.dtype(layout.dtype),
                    channels=[(position.channels[c].name, colours[index, c]) for c in channels],
                    brightest=2**layout.bit_depth - 1,
                    interval_s=layout.interval_s if layout.has_one_interval else None,
                    z_step_um=position.z_step_um,
                    pixel_size_um=layout.pixel_size_um and layout.pixel_size_um * binning,
                    translation_um=(y_um + offset_um, x_um + offset_um),
                )

    def _set_aside_unlisted(self, run: Run) -> None:
        """Move frames whose rows were lost in a power cut to `unlisted`, to be taken again."""
        frames = run.frames
        # Rows are lost from the table's end, and the last row may come from frames.pending.
        first = int(frames["time_point"].to_numpy()[:-1].max(initial=0))
        listed = set(frames[FRAME_INDEX].itertuples(index=False, name=None))
        for position, place in enumerate(self._layout.positions):
            for binning, channels in place.channels_by_binning.items():
                image = names.position_path(self.folder, position, binning)
                self._retry(remove_partial_files, image)
                for time_point, rank, plane in self._retry(stored_frames, image, first):
                    if (time_point, position, channels[rank], plane) not in listed:
                        self._set_aside(position, (time_point, channels[rank], plane))

    def _set_aside(self, position: int, index: FrameIndex) -> None:
        name = "p{}_t{}_c{}_z{}_{}.raw".format(position, *index, uuid4().hex[:8])
        self._retry((self.folder / names.UNLISTED).mkdir, exist_ok=True)
        chunk = self._frames.locate(position, index).path
        rename_with_retries(chunk, self.folder / names.UNLISTED / name)
        self.frames_set_aside += 1

    def _work(self) -> None:
        while (job := self._jobs.get()) is not None:
            self.job_under_way = job
            try:
                job()
            except Exception as error:  # later jobs still run, because they may succeed
                self._fail(error)
            finally:
                self.job_under_way = None
                self._jobs.task_done()

    def _start_writing(self, position: int, frame: NDArray[Any]) -> Future[Path]:
        pixels = frame.astype(self._layout.dtype, casting="safe", copy=frame.flags.writeable)
        return self._pool.submit(self._write_partial, position, chunk_bytes(pixels))

    def _write_partial(self, position: int, content: memoryview) -> Path:
        binning = self._layout.positions[position].channels[0].binning  # any of its images will do
        temporary = partial_chunk_path(names.position_path(self.folder, position, binning))
        try:
            self._retry(write_synced, temporary, content)
        except OSError as error:
            self._fail(error)
            remove_temporary(temporary)
            raise
        return temporary

    def _commit_frame(self, row: FrameRow, written: Future[Path]) -> None:
        path = self._frames.locate(row.position, (row.time_point, row.channel, row.plane)).path
        if self._retry(path.is_file):
            raise FileExistsError(f"frame {row[:4]} is already stored")
        line = encode_row(row)
        try:
            on_disk = written.result()
            # If the process is killed after the rename, the row is recovered from this file.
            self._retry(self._pending.write_at, 0, line)
            if path.parent != on_disk.parent:  # as in format version 1, or with another binning
                self._retry(path.parent.mkdir, parents=True, exist_ok=True)
            rename_with_retries(on_disk, path, self._has_failed)
        except OSError as error:
            self._fail(error)  # the cause, even if the table fails too
            if not path.is_file():  # a network drive may rename it and still report an error
                reason = f"It could not be written: {error.strerror or error}."
                skipped = SkippedRow(*row[:4], row.time_s, reason)
                self._append(self._tables[SkippedRow], encode_row(skipped))
                return
        self._append(self._tables[FrameRow], line)
        self._cached.append(path)
        if len(self._cached) * math.prod(self._layout.frame_shape) > _CACHED_PIXELS:
            drop_from_cache(self._cached.popleft())

    def _write_marker_image(self, path: Path, time_point: int, image: NDArray[Any]) -> None:
        # The marker channel may use another camera, and grey levels from colour are fractional.
        pixels = np.clip(np.rint(image.astype(np.float32)), 0, 65535).astype(np.uint16)
        if not has_image(path):
            create_image(
                path,
                name=path.name.partition(".")[0],
                shape=(self._layout.time_point_count, 1, 1, *pixels.shape),
                dtype=pixels.dtype,
                channels=[("marker", "#ffffff")],
                brightest=max(int(pixels.max()), 1),
                interval_s=self._layout.interval_s if self._layout.has_one_interval else None,
            )
        write_whole(self._chunks.of(path, (time_point, 0, 0)), chunk_bytes(pixels))

    def _sync_tables(self) -> None:
        for file in (*self._tables.values(), self._log):
            try:
                self._retry(file.flush, sync=True)
            except OSError as error:  # the others may still succeed
                self._fail(error)


def _remove_result(written: Future[Path]) -> None:
    if written.exception() is None:
        remove_temporary(written.result())
