"""A run's drift and warnings, reduced to what a small plot can show. Runs off the GUI thread."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_ipfs.analysis import ThinLine, thin_line
from napari_ipfs.focus import Floats
from napari_ipfs.gui.viewer.data.source import Source, marker_labels, short_marker_labels
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import DriftRow, NoticeRow, Run, SampleFocusRow, TableTail

Span = tuple[float, float]

_MOST_POINTS = 300
_MOST_SAMPLE_POINTS = 1200  # of all positions together
_MOST_NAMED_POSITIONS = 6
_MOST_FULL_LABELS = 3
_SAMPLE_QUANTITIES = {"sample": "offset_um", "x": "offset_x_um", "y": "offset_y_um"}
_SAMPLE_COLUMNS = ["time_s", "time_point", "uncertainty_um", *_SAMPLE_QUANTITIES.values()]
_SIGMAS = {"dz_um": "z_uncertainty_um", "dx_um": "xy_uncertainty_um", "dy_um": "xy_uncertainty_um"}
_QUANTITIES = {"z": "dz_um", "x": "dx_um", "y": "dy_um", "match": "match"}
_COLUMNS = ["time_s", "time_point", *_QUANTITIES.values(), "z_uncertainty_um", "xy_uncertainty_um"]
_Rows = NDArray[np.void]


class DriftUpdate(NamedTuple):
    """All that the plot draws."""

    labels: dict[int, str]
    lines: dict[int, dict[str, ThinLine]]
    samples: list[tuple[str, dict[str, ThinLine]]]
    """The samples' offsets from the markers' correction, each with its label."""
    events: pd.DataFrame
    """The warnings, and the user's notes and changes: time_s, text and is_change."""
    end_s: float


class DriftSeries:
    """The measurements so far. Each row of the tables is read once."""

    def __init__(self, source: Source) -> None:
        is_crowded = len(labels := marker_labels(source)) > _MOST_FULL_LABELS
        self._labels = short_marker_labels(source) if is_crowded else labels
        self._rows: dict[int, _Rows] = {}
        self._sample_rows: dict[int, _Rows] = {}
        self._position_names: dict[int, str] = {}
        self._events = pd.DataFrame({"time_s": [], "text": [], "is_change": np.empty(0, bool)})
        self._resumes_s: list[float] = []
        self._end_s = 0.0
        self._is_drawn = False
        self._span: Span | None = None
        self._tails = None
        if isinstance(source, Run):
            self._run = source
            self._tails = [
                TableTail(source.path, row) for row in (DriftRow, NoticeRow, SampleFocusRow)
            ]
        else:
            self._add_drift(source.drift)

    def read(self, span_s: Span | None) -> DriftUpdate | None:
        """Return what to draw between two times, or None if that has not changed."""
        if self._tails:
            self._add_drift(self._tails[0].read_new())
            if not (notices := self._tails[1].read_new()).empty:
                self._add_notices(notices, self._run.changes)
            self._add_samples(self._tails[2].read_new())
        if self._is_drawn and span_s == self._span:
            return None
        self._is_drawn, self._span = True, span_s
        lines = {marker: self._lines(rows, span_s) for marker, rows in self._rows.items()}
        samples = self._sample_lines(span_s)
        return DriftUpdate(self._labels, lines, samples, self._events, self._end_s)

    def time_point_at(self, time_s: float) -> int | None:
        """Return the time point of the measurement that is nearest to a time."""
        if not (groups := self._rows or self._sample_rows):
            return None
        rows = np.concatenate(list(groups.values()))
        return int(rows["time_point"][np.abs(rows["time_s"] - time_s).argmin()])

    def _add_drift(self, drift: pd.DataFrame) -> None:
        if drift.empty:
            return
        self._append(self._rows, drift[_COLUMNS], drift["marker"])

    def _add_samples(self, table: pd.DataFrame) -> None:
        if not table.empty:
            self._position_names |= zip(table["position"], table["position_name"], strict=True)
            self._append(
                self._sample_rows, table.reindex(columns=_SAMPLE_COLUMNS), table["position"]
            )

    def _append(self, groups: dict[int, _Rows], table: pd.DataFrame, keys: pd.Series[int]) -> None:
        rows = table.to_records(index=False)
        for key in np.unique(keys).tolist():
            groups[key] = np.concatenate([groups.get(key, rows[:0]), rows[keys.to_numpy() == key]])
        self._end_s = max(self._end_s, rows["time_s"].max())
        self._is_drawn = False

    def _add_notices(self, notices: pd.DataFrame, changes: pd.DataFrame) -> None:
        self._resumes_s += notices["time_s"][notices["kind"] == NoticeKind.RESUMED].tolist()
        warnings = notices[notices["level"] != "info"].rename(columns={"message": "text"})
        parts = (
            self._events[~self._events["is_change"]],
            warnings.assign(is_change=False),
            changes.assign(is_change=True),
        )
        self._events = pd.concat(parts, join="inner", ignore_index=True)
        self._end_s = max(self._end_s, notices["time_s"].max())
        self._is_drawn = False

    def _lines(self, rows: _Rows, span_s: Span | None) -> dict[str, ThinLine]:
        rows = _within(rows, span_s)
        time_s = rows["time_s"]
        is_stopped = self._is_resumed(time_s) | (np.diff(rows["time_point"]) > 1)
        lines = {}
        for name, column in _QUANTITIES.items():
            sigma = _sigma(rows, _SIGMAS.get(column))
            if line := thin_line(time_s, rows[column], _MOST_POINTS, sigma, is_stopped):
                lines[name] = line
        return lines

    def _sample_lines(self, span_s: Span | None) -> list[tuple[str, dict[str, ThinLine]]]:
        """Return the lines of each position, or broken lines for all if there are many."""
        most = int(np.clip(_MOST_SAMPLE_POINTS // max(len(self._sample_rows), 1), 4, _MOST_POINTS))
        samples: list[tuple[str, dict[str, ThinLine]]] = []
        for position, all_rows in sorted(self._sample_rows.items()):
            lines, within = {}, _within(all_rows, span_s)
            for name, column in _SAMPLE_QUANTITIES.items():
                # A visit may have one row for Z and another for XY, which is no gap.
                has_value = np.isfinite(within[column])
                is_measured = np.isin(within["time_point"], within["time_point"][has_value])
                rows = within[has_value | ~is_measured]
                time_s = rows["time_s"]
                sigma = _sigma(rows, "uncertainty_um" if name == "sample" else None)
                if line := thin_line(time_s, rows[column], most, sigma, self._is_resumed(time_s)):
                    lines[name] = line
            samples += [(self._position_names[position], lines)] if lines else []
        if len(samples) <= _MOST_NAMED_POSITIONS:
            return samples
        joined = {}
        for name in _SAMPLE_QUANTITIES:
            if parts := [lines[name] for _, lines in samples if name in lines]:
                joined[name] = ThinLine(*map(np.concatenate, zip(*parts, strict=True)))
        return [(f"{len(samples)} positions", joined)]

    def _is_resumed(self, time_s: Floats) -> NDArray[np.bool_]:
        return np.asarray(np.diff(np.searchsorted(self._resumes_s, time_s, side="right")) != 0)


def _sigma(rows: _Rows, column: str | None) -> Floats:
    sigma: Floats = rows[column].astype(float) if column else np.zeros(len(rows))
    sigma[~np.isfinite(sigma)] = 0.0
    return sigma


def _within(rows: _Rows, span_s: Span | None) -> _Rows:
    """Return the rows in a span and one more on each side, so that the lines run to the edges."""
    first, last = np.searchsorted(rows["time_s"], span_s or (-np.inf, np.inf))
    return rows[max(first - 1, 0) : last + 1]
