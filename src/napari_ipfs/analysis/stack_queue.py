"""Chooses which stacks to measure next, since a whole run can be 150 GB."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from napari_ipfs.analysis.kymograph import Kymograph
from napari_ipfs.analysis.measure_stacks import cached_stacks
from napari_ipfs.analysis.stack import Finding
from napari_ipfs.storage import Run

PIXELS_PER_BATCH = 30_000_000
_MAX_FRAMES_PER_BATCH = 80
_MOST_MISSING_SHARE = 0.25


class StackQueue:
    """Measures the stacks of the position that is looked at, unless a report has cached them."""

    def __init__(self, run: Run) -> None:
        self._measured = cached_stacks(run)
        self.kymographs = {series: _whole(each) for series, each in self._measured.items()}
        """The stacks that are complete enough to show. A changed one is a new object."""
        self.is_behind = False
        pixels = math.prod(run.layout.frame_shape)
        self._frames_per_batch = min(max(PIXELS_PER_BATCH // pixels, 1), _MAX_FRAMES_PER_BATCH)
        self._waiting: pd.DataFrame | None = None

    def add(self, frames: pd.DataFrame) -> None:
        """Take the new rows of the frames table."""
        if not frames.empty:
            new = self._measured.record_frames(frames)
            self._waiting = pd.concat([self._waiting, new], ignore_index=True)

    def measure(self, position: int) -> None:
        """Measure one batch of a position's frames."""
        if (waiting := self._waiting) is None:
            return
        wanted = waiting.index[waiting["position"] == position]
        self.is_behind = False
        if wanted.empty:
            return
        unread = [row for row in waiting.loc[wanted].itertuples() if not self._is_measured(row)]
        batch = [row.Index for row in unread[: self._frames_per_batch]]
        self.is_behind = len(unread) > len(batch)
        self._waiting = waiting.drop(batch if self.is_behind else wanted)
        changed = self._measured.add(waiting.loc[batch])
        self.kymographs |= {series: _whole(self._measured[series]) for series in changed}

    def _is_measured(self, frame: Any) -> bool:
        sharpness = self._measured[frame.position, frame.channel].sharpness
        return bool(np.isfinite(sharpness[frame.time_point, frame.plane]))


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
