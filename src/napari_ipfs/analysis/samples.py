"""The kymographs of a run's stacks, filled in as frames arrive."""

import numpy as np
import pandas as pd

from napari_ipfs.analysis.kymograph import Kymograph
from napari_ipfs.analysis.stack import FEWEST_PLANES, SharpnessReader, best_focus
from napari_ipfs.storage import FrameReader, PositionLayout, Run

Series = tuple[int, int]
"""A position and a channel."""


class SampleKymographs(dict[Series, Kymograph]):
    """A kymograph for each position and channel that is imaged as a stack."""

    def __init__(self, run: Run) -> None:
        frames = FrameReader.of(run.path, run.layout)
        self.source = SharpnessReader(frames, run.experiment.focus.normalize)
        for p, position in enumerate(run.layout.positions):
            for c, channel in enumerate(position.channels):
                if len({position.planes_um[z] for z in channel.planes}) >= FEWEST_PLANES:
                    self[p, c] = Kymograph.empty(
                        f"{position.name}, {channel.name}",
                        np.array(position.planes_um) - _expected_focus_um(position),
                        run.layout.time_point_count,
                    )

    def add(self, frames: pd.DataFrame) -> set[Series]:
        """Measure the frames in some rows of the frames table, and return what changed.

        A frame that was measured before is not read again.
        """
        changed = set()
        frames = self.record_frames(frames)
        for key, planes in frames.groupby(["time_point", "position", "channel"])["plane"]:
            time_point, position, channel = np.array(key).tolist()
            kymograph = self[position, channel]
            curve = kymograph.sharpness[time_point]
            if new := [plane for plane in planes if np.isnan(curve[plane])]:
                for plane in new:
                    curve[plane] = self.source.sharpness(position, (time_point, channel, plane))
                best = best_focus(kymograph.offsets_um, curve)
                kymograph.best_um[time_point], kymograph.findings[time_point] = best
                changed.add((position, channel))
        return changed

    def record_frames(self, frames: pd.DataFrame) -> pd.DataFrame:
        """Record when and where frames were taken, and return the rows that belong to stacks."""
        used = np.zeros(len(frames), bool)
        time_points, planes = frames["time_point"].to_numpy(), frames["plane"].to_numpy()
        times_s, z_um = frames["time_s"].to_numpy(), frames["z_um"].to_numpy()
        for key, rows in frames.groupby(["position", "channel"]).indices.items():
            if (kymograph := self.get(tuple(np.array(key).tolist()))) is None:
                continue
            index = np.array([time_points[rows], planes[rows]]).T
            rows = np.asarray(rows)[((index >= 0) & (index < kymograph.sharpness.shape)).all(1)]
            at = time_points[rows]
            np.fmin.at(kymograph.time_s, at, times_s[rows])
            kymograph.centre_um[at] = z_um[rows] - kymograph.offsets_um[planes[rows]]
            used[rows] = True
        return frames[used]


def _expected_focus_um(position: PositionLayout) -> float:
    """Return the saved focus, or the stack's middle if the stack does not reach that."""
    low, high = min(position.planes_um), max(position.planes_um)
    return 0.0 if low <= 0 <= high else (low + high) / 2
