"""The kymographs of a run's markers, from its tables alone."""

from typing import Self

import numpy as np
import pandas as pd

from napari_ipfs.analysis.kymograph import Kymograph
from napari_ipfs.analysis.stack import Finding
from napari_ipfs.focus import Floats
from napari_ipfs.storage import DriftRow, Run, ScriptLogs

_MAX_PLANES_A_SIDE = 50
_WAITING_MEASUREMENTS = 64
_MAX_LOGGED_TIME_POINTS = 100_000  # a damaged number must not exhaust the memory


class MarkerKymographs(dict[int, Kymograph]):
    """A kymograph for each marker. A column is its last measurement for that time point.

    A measurement's frames may lie anywhere, so its curve is interpolated between them.
    """

    def __init__(self, run: Run | None = None) -> None:
        self._waiting: tuple[pd.DataFrame, pd.DataFrame] | None = None
        if run is not None and (focus := run.experiment.focus).method != "none":
            offsets_um = _grid_um(focus.z_range, focus.z_step)
            for index, marker in enumerate(run.experiment.markers):
                count = run.layout.time_point_count
                self[index] = Kymograph.empty(marker.label(index), offsets_um, count)

    @classmethod
    def of_logs(cls, logs: ScriptLogs) -> Self:
        """Return the kymographs of the authors' logs, by the script's numbers for its markers."""
        kymographs = cls()
        scans = logs.curves.groupby("measurement")["z_um"].agg(["min", "max", "nunique"])
        scans = scans[scans["nunique"] > 1]
        if scans.empty:
            return kymographs
        spans_um = scans["max"] - scans["min"]
        offsets_um = _grid_um(spans_um.median() / 2, (spans_um / (scans["nunique"] - 1)).median())
        count = int(np.clip(logs.drift["time_point"].max() + 1, 1, _MAX_LOGGED_TIME_POINTS))
        for index in sorted(set(logs.curves["marker"].tolist())):
            kymographs[index] = Kymograph.empty(f"Marker {index}", offsets_um, count)
        # Leave out the scans that the script abandoned when time ran out. They end most time
        # points.
        kymographs.add(logs.drift[logs.drift["measured"]], logs.curves)
        return kymographs

    def add(self, drift: pd.DataFrame, curves: pd.DataFrame) -> set[int]:
        """Add new rows of the drift and curves tables, and return the markers that changed.

        The two tables are written one after the other, so the rows of one measurement may arrive
        in different calls.
        """
        if drift.empty and curves.empty:
            return set()
        if self._waiting is not None:
            drift = pd.concat([self._waiting[0], drift], ignore_index=True)
            curves = pd.concat([self._waiting[1], curves], ignore_index=True)
        rows_of = curves.groupby("measurement").indices
        z_um, sharpness = curves["z_um"].to_numpy(), curves["sharpness"].to_numpy()

        changed, drawn = set(), []
        latest = drift.drop_duplicates(["marker", "time_point"], keep="last")
        for row in map(DriftRow._make, latest.itertuples(index=False)):
            rows = rows_of.get(row.measurement, [])
            if len(rows) < row.frame_count:
                continue
            drawn.append(row.measurement)
            if row.marker in self and 0 <= row.time_point < len(self[row.marker].time_s):
                _draw(self[row.marker], row, z_um[rows], sharpness[rows])
                changed.add(row.marker)

        waiting = latest[~latest["measurement"].isin(drawn)].tail(_WAITING_MEASUREMENTS)
        is_early = curves["measurement"] > drift["measurement"].to_numpy().max(initial=-1)
        is_wanted = curves["measurement"].isin(waiting["measurement"])
        self._waiting = waiting, curves[is_early | is_wanted]
        return changed


def _grid_um(z_range: float, z_step: float) -> Floats:
    side = np.clip(round(z_range / z_step), 1, _MAX_PLANES_A_SIDE)
    return np.linspace(-z_range, z_range, 2 * int(side) + 1)


def _draw(kymograph: Kymograph, row: DriftRow, z_um: Floats, sharpness: Floats) -> None:
    at, offsets_um = row.time_point, kymograph.offsets_um
    if row.time_s < kymograph.time_s[at]:
        return
    finite = np.isfinite(z_um) & np.isfinite(sharpness)
    z_um, first = np.unique(z_um[finite], return_index=True)
    sharpness = sharpness[finite][first]
    centre_um, curve = row.z_um, np.full(offsets_um.size, np.nan)
    if z_um.size:
        half_step_um = (offsets_um[1] - offsets_um[0]) / 2
        is_search = np.ptp(z_um) > np.ptp(offsets_um) + half_step_um
        if not (is_search and row.measured):
            centre_um = float(z_um[0] + z_um[-1]) / 2
        grid_um = centre_um + offsets_um
        seen = (grid_um > z_um[0] - half_step_um) & (grid_um < z_um[-1] + half_step_um)
        curve[seen] = np.interp(grid_um[seen], z_um, sharpness)
    kymograph.sharpness[at], kymograph.time_s[at] = curve, row.time_s
    kymograph.centre_um[at], kymograph.best_um[at] = centre_um, row.z_um - centre_um
    found = Finding.EDGE if row.at_edge else Finding.PEAK
    kymograph.findings[at] = found if row.measured else Finding.FLAT
