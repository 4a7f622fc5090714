"""Measures all of a run's stacks, in tasks that hold one frame each."""

import hashlib
import importlib.metadata
import logging
import math
from collections.abc import Callable, Iterator
from concurrent.futures import as_completed
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_ipfs.analysis.samples import SampleKymographs, Series
from napari_ipfs.analysis.schedulers import executor_for
from napari_ipfs.analysis.stack import Finding, SharpnessReader, best_focus
from napari_ipfs.atomic_write import replace_file
from napari_ipfs.focus import Floats
from napari_ipfs.storage import FRAME_INDEX, Run

_logger = logging.getLogger(__name__)

Progress = Callable[[float], None]

# A task is large enough to outweigh its overhead, and small enough to repeat as a run grows.
_TASK_BYTES = 256_000_000
_TASK_STACKS = 64
_DIGEST_BYTES = hashlib.sha256().digest_size
_RESULT_COLUMNS = 2  # the best focus and the finding come before the planes' sharpness


@dataclass(frozen=True)
class _Block:
    """The stacks of one task. The grouping depends only on the run's layout."""

    frames: NDArray[np.int64]
    """Rows of time point, position, channel and plane, sorted."""
    offsets_um: dict[Series, Floats]
    path: Path
    """The file of its results in the run's cache."""
    context: bytes
    """What those results depend on, besides the frames."""

    def stacks(self) -> Iterator[tuple[int, Series, list[int]]]:
        """Yield the time point, the series and the planes of each stack."""
        starts = np.flatnonzero(np.diff(self.frames[:, :3], axis=0).any(axis=1)) + 1
        for rows in np.split(self.frames, starts):
            time_point, position, channel, _ = rows[0].tolist()
            yield time_point, (position, channel), rows[:, 3].tolist()

    def measure(self, source: SharpnessReader) -> tuple[Floats, bool]:
        """Return the stacks' results end to end, and whether every frame could be read."""
        results, all_read = [], True
        for time_point, (position, channel), planes in self.stacks():
            offsets_um = self.offsets_um[position, channel]
            curve = np.full(offsets_um.size, np.nan, np.float32)
            curve[planes] = [source.sharpness(position, (time_point, channel, z)) for z in planes]
            all_read &= bool(np.isfinite(curve[planes]).all())
            results.append(np.r_[np.array(best_focus(offsets_um, curve)), curve])
        return np.concatenate(results), all_read

    def fill(self, kymographs: SampleKymographs, results: Floats) -> None:
        """Put the results into their kymographs."""
        for time_point, series, _ in self.stacks():
            kymograph = kymographs[series]
            row, results = np.split(results, [_RESULT_COLUMNS + kymograph.offsets_um.size])
            kymograph.best_um[time_point], kymograph.findings[time_point] = row[:_RESULT_COLUMNS]
            kymograph.sharpness[time_point] = row[_RESULT_COLUMNS:]

    def fill_from_cache(self, kymographs: SampleKymographs) -> bool:
        """Fill in the cached results. Return False if they are absent, damaged or out of date."""
        try:
            content = self.path.read_bytes()
        except OSError as error:
            _logger.debug("No cached result is used: %s", error)
            return False
        digest, values = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if is_valid := digest == self._digest(values):
            self.fill(kymographs, np.frombuffer(values, "<f8"))
        return is_valid

    def cache(self, results: Floats) -> None:
        """Keep the results, if the folder can be written."""
        values = results.astype("<f8").tobytes()
        try:
            self.path.parent.mkdir(exist_ok=True)
            replace_file(self.path, self._digest(values) + values)
        except OSError as error:
            _logger.info("A result cannot be cached: %s", error)

    def _digest(self, values: bytes) -> bytes:
        inputs = hashlib.sha256(self.context + self.frames.tobytes())
        return hashlib.sha256(inputs.digest() + values).digest()


def measure_stacks(
    run: Run,
    scheduler: str | None = None,
    progress: Progress | None = None,
    *,
    frames: pd.DataFrame | None = None,
) -> SampleKymographs:
    """Return the kymographs of the run so far. `progress` may raise, to cancel."""
    kymographs = SampleKymographs(run)
    blocks = list(_blocks(run, kymographs, run.frames if frames is None else frames))
    with executor_for(scheduler, run.path) as executor:
        tasks = {
            executor.submit(block.measure, kymographs.source): block
            for block in blocks
            if not block.fill_from_cache(kymographs)
        }
        for done, task in enumerate(as_completed(tasks), len(blocks) - len(tasks) + 1):
            results, all_read = task.result()
            if all_read:  # a folder that is still being copied will have the rest later
                tasks[task].cache(results)
            tasks[task].fill(kymographs, results)
            if progress:
                progress(done / len(blocks))
    if progress and not tasks:
        progress(1.0)
    return kymographs


def cached_stacks(run: Run) -> SampleKymographs:
    """Return the kymographs as far as the cache holds them, reading no frame."""
    kymographs = SampleKymographs(run)
    for block in _blocks(run, kymographs, run.frames):
        block.fill_from_cache(kymographs)
    return kymographs


def focus_errors(
    run: Run | str | PathLike[str],
    *,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Measure where each of a run's stacks is sharpest.

    Parameters
    ----------
    run
        A run, or its folder.
    scheduler, progress
        As for `write_report`.

    Returns
    -------
    DataFrame
        A row for each stack: `time_point`, `position`, `channel`, `time_s`, `error_um` (best
        focus minus expected focus), `z_um` (best focus) and `finding`: "peak", "two peaks",
        "edge" (the true error is at least this), "flat" or "missing" (both with no error).

    Raises
    ------
    StorageError
        If the folder is not a run.
    InputError
        If the scheduler cannot be used.
    """
    run = run if isinstance(run, Run) else Run(run)
    names = [finding.name.lower().replace("_", " ") for finding in Finding]
    kymographs = measure_stacks(run, scheduler, progress)
    rows = [
        (t, *series, k.time_s[t], k.best_um[t], k.best_um[t] + k.centre_um[t], names[k.findings[t]])
        for series, k in kymographs.items()
        for t in np.flatnonzero(np.isfinite(k.time_s))
    ]
    columns = ["time_point", "position", "channel", "time_s", "error_um", "z_um", "finding"]
    return pd.DataFrame(sorted(rows), columns=columns)


def _blocks(run: Run, kymographs: SampleKymographs, frames: pd.DataFrame) -> Iterator[_Block]:
    if (frames := kymographs.record_frames(frames)).empty:
        return
    layout, version = run.layout, importlib.metadata.version("napari-ipfs")
    settings = layout.frame_shape, layout.dtype, run.experiment.focus.normalize
    context = repr((version, run.started.isoformat(), settings)).encode()
    plane_count = max(kymograph.offsets_um.size for kymograph in kymographs.values())
    stack_bytes = plane_count * math.prod(layout.frame_shape) * np.dtype(layout.dtype).itemsize
    size = int(np.clip(_TASK_BYTES // stack_bytes, 1, _TASK_STACKS))
    index = np.unique(frames[FRAME_INDEX].to_numpy("i8"), axis=0)
    ranks = np.zeros(np.max(list(kymographs), axis=0) + 1, np.int64)
    ranks[tuple(np.array(list(kymographs)).T)] = np.arange(len(kymographs))
    numbers = (index[:, 0] * len(kymographs) + ranks[index[:, 1], index[:, 2]]) // size
    numbers, starts = np.unique(numbers, return_index=True)
    for number, rows in zip(numbers, np.split(index, starts[1:]), strict=True):
        offsets_um = {(p, c): kymographs[p, c].offsets_um for p, c in rows[:, 1:3].tolist()}
        yield _Block(rows, offsets_um, run.path / "cache" / f"stacks_{number:06d}.bin", context)
