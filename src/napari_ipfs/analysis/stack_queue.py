"""Chooses which stacks to measure next, since a whole run can be 150 GB."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from napari_ipfs.analysis.focus_error import leaving_focus
from napari_ipfs.analysis.kymograph import Kymograph
from napari_ipfs.analysis.measure_stacks import cached_stacks
from napari_ipfs.analysis.samples import Series
from napari_ipfs.analysis.stack import Finding
from napari_ipfs.analysis.visits import tolerance_of
from napari_ipfs.storage import Run

PIXELS_PER_BATCH = 30_000_000
_MAX_FRAMES_PER_BATCH = 80
# The warning compares a position's latest stacks with its first.
_FIRST_STACKS = 3
_LAST_STACKS = 2  # the very last may be incomplete
_MOST_MISSING_SHARE = 0.25


class StackQueue:
    """Measures the position that is looked at, and every stack that comes while it is open.

    Of the other positions' older stacks, only the first and the last are measured at once. The
    rest wait until the user views them, unless a report has left them in the run's cache.
    """

    def __init__(self, run: Run) -> None:
        self._measured = cached_stacks(run)
        self.kymographs = {series: _whole(each) for series, each in self._measured.items()}
        """The stacks that are complete enough to show. A changed one is a new object."""
        self.is_behind = False
        self._tolerance_um = tolerance_of(run).um
        pixels = math.prod(run.layout.frame_shape)
        self._frames_per_batch = min(max(PIXELS_PER_BATCH // pixels, 1), _MAX_FRAMES_PER_BATCH)
        self._waiting: pd.DataFrame | None = None
        self._last_old_time_point = -1
        self._leaving: set[Series] = set()

    def add(self, frames: pd.DataFrame) -> None:
        """Take the new rows of the frames table. The first call gives those from before."""
        if self._waiting is None:
            self._waiting = self._of_stacks(frames)
            self._last_old_time_point = frames["time_point"].to_numpy().max(initial=-1)
        elif not frames.empty:
            self._waiting = pd.concat([self._waiting, self._of_stacks(frames)], ignore_index=True)

    def measure(self, position: int) -> tuple[set[Series], list[str]]:
        """Measure one batch of frames. Return the kymographs that changed, and any new warnings."""
        waiting = self._waiting
        if waiting is None or waiting.empty:
            self.is_behind = False
            return set(), []
        is_seen = (waiting["position"] == position).to_numpy()
        is_urgent = waiting["is_urgent"].to_numpy(bool)
        wanted = waiting.index[is_urgent].append(waiting.index[is_seen & ~is_urgent])
        batch = wanted[: self._frames_per_batch]
        self.is_behind = len(wanted) > len(batch)
        if batch.empty:
            return set(), []
        self._waiting = waiting.drop(batch)
        changed = self._measured.add(waiting.loc[batch])
        self.kymographs |= {series: _whole(self._measured[series]) for series in changed}
        return changed, self._warnings(changed)

    def _of_stacks(self, frames: pd.DataFrame) -> pd.DataFrame:
        frames = self._measured.record_frames(frames)
        if self._waiting is not None:
            return frames.assign(is_urgent=True)
        of_series = frames.groupby(["position", "channel"])["time_point"]
        is_first = of_series.rank(method="dense") <= _FIRST_STACKS
        is_last = of_series.rank(method="dense", ascending=False) <= _LAST_STACKS
        time_points, planes = frames["time_point"].to_numpy(), frames["plane"].to_numpy()
        is_cached = np.zeros(len(frames), bool)
        for series, rows in frames.groupby(["position", "channel"]).indices.items():
            sharpness = self._measured[tuple(np.array(series).tolist())].sharpness
            is_cached[rows] = np.isfinite(sharpness[time_points[rows], planes[rows]])
        return frames.assign(is_urgent=is_first | is_last)[~is_cached]

    def _warnings(self, changed: set[Series]) -> list[str]:
        warnings = []
        for series in sorted(changed):
            kymograph = self.kymographs[series]
            last = np.flatnonzero(kymograph.findings != Finding.MISSING).max(initial=-1)
            if last <= self._last_old_time_point:  # warn only about stacks taken since opening
                continue
            warning = leaving_focus(kymograph, self._tolerance_um)
            if warning is None:
                self._leaving.discard(series)
            elif series not in self._leaving:
                self._leaving.add(series)
                warnings.append(warning)
        return warnings


def _whole(kymograph: Kymograph) -> Kymograph:
    """Leave out a stack that is under way or was cut short: its sharpest plane is a false peak."""
    missing = np.isnan(kymograph.sharpness).mean(axis=1)
    is_partial = missing > _MOST_MISSING_SHARE
    newest = np.flatnonzero(missing < 1)[-1:]
    is_partial[newest] = missing[newest] > 0
    return replace(
        kymograph,
        sharpness=np.where(is_partial[:, None], np.float32(np.nan), kymograph.sharpness),
        best_um=np.where(is_partial, np.nan, kymograph.best_um),
        findings=np.where(is_partial, np.int8(Finding.MISSING), kymograph.findings),
    )
