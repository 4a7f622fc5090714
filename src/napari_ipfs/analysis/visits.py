"""The one judgement of each visit's focus, which the status, the docks, alerts and reports show.

A visit has up to two errors: from the plane that the user chose, and from the plane in which a thin
sample is sharpest. It is in focus if both are within the tolerance by two standard deviations, and
out of focus if both are beyond it by as much. Anything else is not measured.
"""

import json
import math
import time
from collections.abc import Callable, Iterable
from enum import StrEnum
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from napari_ipfs.analysis.image_review import stored_findings
from napari_ipfs.focus import ImageFault
from napari_ipfs.focus.sample import LEARNT, PROBE
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import (
    FrameRow,
    Layout,
    NoticeRow,
    PositionMoved,
    Run,
    SampleFocusRow,
    SampleShifts,
    SkippedRow,
    TableTail,
    tolerance_of,
)

_VISIT = ["time_point", "position"]
_SIGMAS = 2
# A sample with no sharpest plane is in focus as long as its stack still covers nearly all of it.
_THICK_SHARE_OF_STACK = 0.1


class Judgement(StrEnum):
    """Whether a visit was in focus."""

    IN_FOCUS = "in focus"
    OUT_OF_FOCUS = "out of focus"
    NOT_MEASURED = "not measured"


class Reason(StrEnum):
    """Why a visit has its judgement."""

    MEASURED = "measured"
    BEYOND_STACK = "beyond the stack"
    PLANES_DIFFER = "planes differ"
    UNCERTAIN = "uncertain"
    BLURRED = "blurred"
    NOT_FOUND = "not found"
    SKIPPED = "skipped"
    NO_EVIDENCE = "no evidence"


_WORDS = {
    Reason.MEASURED: "The {source} shows an error of {error_um:+.2f} ± {uncertainty_um:.2f} µm "
    "from the chosen plane.",
    Reason.BEYOND_STACK: "The sharpest plane is beyond the end of the {source}.",
    Reason.PLANES_DIFFER: "The chosen plane is not the sharpest one. The error is {error_um:+.2f} "
    "µm from the chosen plane, and {sharpest_um:+.2f} µm from the sharpest plane.",
    Reason.UNCERTAIN: "The {source} shows an error of {error_um:+.2f} ± {uncertainty_um:.2f} µm "
    "from the chosen plane, which may be on either side of {tolerance_um:.2g} µm.",
    Reason.BLURRED: "The chosen plane was kept, but the run has warned of blurred images.",
    Reason.NOT_FOUND: "The {source} does not show where the sample is ({note}).",
    Reason.SKIPPED: "No frame could be taken.",
    Reason.NO_EVIDENCE: "Only a stack or a probe of the sample can show its focus.",
}


def focus_by_visit(
    run: Run | str | PathLike[str], *, progress: Callable[[float], object] | None = None
) -> pd.DataFrame:
    """Judge the focus of each visit, which is one position at one time point.

    A run that followed its samples is judged by its own measurements. The stacks of any other run
    are measured now, in the same way.

    Parameters
    ----------
    run
        A run or its folder, finished or not.
    progress
        Called with the fraction done. It may raise, to cancel.

    Returns
    -------
    DataFrame
        A row for each visit: `time_point`, `position`, `error_um` (where the sample was, minus
        where it was imaged), `uncertainty_um` (one standard deviation), `source` ("stack", "probe"
        or empty) and `judgement` ("in focus", "out of focus" or "not measured"). `measured_from`
        tells whether the error is from the "chosen plane" or the "sharpest plane". The manual's
        page on the report describes the other columns.

    Raises
    ------
    StorageError
        If the folder is not a run.
    """
    return VisitTable(run if isinstance(run, Run) else Run(run)).read_all(progress)


def latest_visits(visits: pd.DataFrame) -> pd.DataFrame:
    """Return the visit that tells each position's present focus.

    That is its latest visit with evidence, until the time point after the next evidence was due.
    """
    seen = visits[visits["reason"] != Reason.NO_EVIDENCE]
    due = seen["time_point"] + seen.groupby("position")["time_point"].diff().fillna(1)
    now = visits.groupby("position")["time_point"].transform("max")
    ordered = pd.concat([visits, seen[due >= now[seen.index]]])
    return ordered.drop_duplicates("position", keep="last").sort_values("position")


def count_judgements(visits: pd.DataFrame) -> dict[str, int]:
    """Return the number of visits with each judgement."""
    return {str(each): int((visits["judgement"] == each).sum()) for each in Judgement}


def describe_visit(visit: Any) -> str:
    """Explain the judgement in a row of the table, given as a Series or a named tuple."""
    values = visit.to_dict() if isinstance(visit, pd.Series) else visit._asdict()
    fault = f" The run has warned of images that are {values['image_fault']}."
    is_news = values["image_fault"] and values["reason"] != Reason.BLURRED
    return _WORDS[values["reason"]].format_map(values) + (fault if is_news else "")


class VisitTable:
    """The table of `focus_by_visit` for a run that may be growing. Each row is read only once.

    With `positions`, the stacks of the other positions are not measured.
    """

    def __init__(self, run: Run, positions: Iterable[int] | None = None) -> None:
        self.is_behind = False
        """The last `read` ran out of time before it had measured every stack."""
        self.share_done = 0.0
        self._run = run
        self._tolerance_um = tolerance_of(run).um
        self._shifts = SampleShifts(run)
        self._positions = None if positions is None else list(positions)
        self._tails = {
            row: TableTail(run.path, row)
            for row in (FrameRow, SkippedRow, SampleFocusRow, NoticeRow)
        }
        self._rows: dict[type, pd.DataFrame] = {}
        self._table: pd.DataFrame | None = None

    def read(self, max_s: float = math.inf) -> pd.DataFrame:
        """Return the table, the same object if it is unchanged. Stacks get about `max_s`."""
        if self._read_rows() or self.is_behind or self._table is None:
            layout = self._run.layout
            visits = self._visits(layout).merge(self._looks(max_s), how="left", on=_VISIT)
            scatter_um, notices = _scatter_um(self._rows[SampleFocusRow]), self._rows[NoticeRow]
            self._table = _judge(visits, layout, self._tolerance_um, scatter_um, notices)
            self.share_done = (self._table["source"] != "").mean() if self.is_behind else 1.0
        return self._table

    def read_all(self, progress: Callable[[float], object] | None = None) -> pd.DataFrame:
        """Return the table with every stack measured. `progress` may raise, to cancel."""
        while True:
            visits = self.read(max_s=1.0)
            if progress:
                progress(self.share_done)
            if not self.is_behind:
                return visits

    def _read_rows(self) -> bool:
        has_changed = False
        for row_type, tail in self._tails.items():
            rows = tail.read_new()
            has_changed |= not rows.empty
            if row_type in (FrameRow, SkippedRow):
                rows = rows[[*_VISIT, "time_s"]].drop_duplicates(_VISIT)
            if row_type is SampleFocusRow:  # `SampleShifts` reads the rest
                is_probe = (rows["source"] == PROBE) & rows["measured"]
                rows = rows.loc[is_probe, [*_VISIT, "note", "offset_um"]]
            if row_type not in self._rows:
                self._rows[row_type] = rows
            elif not rows.empty:
                self._rows[row_type] = pd.concat([self._rows[row_type], rows], ignore_index=True)
        return has_changed

    def _visits(self, layout: Layout) -> pd.DataFrame:
        taken, skipped = self._rows[FrameRow], self._rows[SkippedRow]
        visits = pd.concat([taken.assign(is_taken=True), skipped.assign(is_taken=False)])
        is_planned = visits["time_point"].between(0, layout.time_point_count - 1)
        is_planned &= visits["position"].between(0, len(layout.positions) - 1)
        return visits[is_planned].drop_duplicates(_VISIT).sort_values(_VISIT)

    def _looks(self, max_s: float) -> pd.DataFrame:
        """Return the best measurement of each visit, with heights from where it was imaged."""
        end = time.monotonic() + max_s
        looks = self._shifts.heights(self._positions, lambda: time.monotonic() > end)
        self.is_behind = self._shifts.is_behind
        columns = ["source", "channel_name", "error_um", "uncertainty_um", "sharpest_um", "note"]
        return looks.rename(columns={"height_um": "error_um"})[[*_VISIT, *columns]]


def _scatter_um(probes: pd.DataFrame) -> float:
    """Return the error that the Z drive may add to any probed visit, from all of a run's probes.

    Scatter makes successive steps opposite: −⟨Δ₁Δ₂⟩ is the variance of one move, and a visit has
    two. A few probes can hide it by chance, so one standard error of that estimate is added.
    """
    series = [probes["position"], (probes["note"] == LEARNT).groupby(probes["position"]).cumsum()]
    steps = probes["offset_um"].groupby(series).diff()
    # What several positions do together is not the drive. The factor keeps the variance.
    together = steps.groupby(probes["time_point"])
    count = together.transform("count")
    steps = steps.mask(count > 1, (steps - together.transform("mean")) * (1 - 1 / count) ** -0.5)
    if (changes := steps.groupby(series).diff().dropna()).empty:
        return 0.0
    spread = 1.48 * changes.abs().median()  # a standard deviation that ignores a rare jump
    steps = (steps - steps.groupby(series).transform("median")).clip(-2 * spread, 2 * spread)
    variance = -(steps * steps.groupby(series).shift()).mean()
    return math.sqrt(2 * max(variance + spread**2 / 3 / math.sqrt(len(changes)), 0))


def _judge(
    visits: pd.DataFrame,
    layout: Layout,
    tolerance_um: float,
    scatter_um: float,
    notices: pd.DataFrame,
) -> pd.DataFrame:
    visits = visits.fillna({"source": "", "channel_name": "", "note": ""})
    position, is_stack = visits["position"].to_numpy(int), visits["source"].to_numpy() == "stack"
    chosen, sharpest = visits[["error_um", "sharpest_um"]].to_numpy(float).T
    ends = np.reshape([(min(p.planes_um), max(p.planes_um)) for p in layout.positions], (-1, 2))
    low, high = ends[position].T
    # A stack that does not reach the saved focus is meant to have the sample in its middle.
    middle = np.where(is_stack & (low * high > 0), (low + high) / 2, 0.0)
    sharpest, end = sharpest - middle, np.where(sharpest > 0, high, low) - middle

    has_layer = np.isin(position, position[~np.isnan(sharpest)])
    tolerance = np.where(is_stack & ~has_layer, _THICK_SHARE_OF_STACK * (high - low), 0.0)
    tolerance = np.maximum(tolerance, tolerance_um)

    # The visit that defines the chosen plane is taken to be as certain as the one after it.
    stated = visits["uncertainty_um"].astype(float).groupby(position)
    sigma = np.maximum(stated.bfill().to_numpy(), np.where(is_stack, 0.0, scatter_um))
    is_only = is_stack & (np.bincount(position, is_stack)[position] == 1)
    sigma = np.where(np.isnan(sigma) & np.isfinite(sharpest) & is_only, 0.0, sigma)
    sigma = np.where(np.isnan(chosen), np.nan, sigma)
    nearer, farther = (pick(abs(chosen), abs(sharpest)) for pick in (np.fmin, np.fmax))
    is_in = farther + _SIGMAS * sigma <= tolerance
    is_out = nearer - _SIGMAS * sigma > tolerance
    is_beyond = np.isinf(sharpest) & np.where(is_stack, abs(end) > tolerance, np.isnan(chosen))

    faults = _standing_faults(visits, is_in & np.isfinite(sharpest), notices, len(layout.positions))
    is_blurred = is_in & np.isnan(sharpest) & (faults == ImageFault.OUT_OF_FOCUS)
    rules = [
        (~visits["is_taken"].to_numpy(bool), Reason.SKIPPED, Judgement.NOT_MEASURED),
        (visits["source"].to_numpy() == "", Reason.NO_EVIDENCE, Judgement.NOT_MEASURED),
        (is_blurred, Reason.BLURRED, Judgement.NOT_MEASURED),
        (is_in, Reason.MEASURED, Judgement.IN_FOCUS),
        (is_out, Reason.MEASURED, Judgement.OUT_OF_FOCUS),
        (is_beyond, Reason.BEYOND_STACK, Judgement.OUT_OF_FOCUS),
        (np.isnan(sigma), Reason.NOT_FOUND, Judgement.NOT_MEASURED),
        (
            (nearer <= tolerance) & (farther > tolerance),
            Reason.PLANES_DIFFER,
            Judgement.NOT_MEASURED,
        ),
        (np.ones_like(is_in), Reason.UNCERTAIN, Judgement.NOT_MEASURED),
    ]
    conditions, reasons, judgements = zip(*rules, strict=True)
    reason = np.select(conditions, reasons, "")
    is_bound = reason == Reason.BEYOND_STACK
    return visits[_VISIT].assign(
        error_um=np.where(is_bound, np.where(is_stack, end, np.nan), chosen),
        uncertainty_um=np.where(is_bound, np.nan, sigma),
        source=visits["source"],
        judgement=np.select(conditions, judgements, ""),
        measured_from=np.select(
            [is_bound, ~np.isnan(chosen)], ["sharpest plane", "chosen plane"], ""
        ),
        sharpest_um=sharpest,
        tolerance_um=tolerance,
        reason=reason,
        note=visits["note"],
        channel_name=visits["channel_name"],
        image_fault=faults,
    )


def _standing_faults(
    visits: pd.DataFrame, is_sharp: np.ndarray, notices: pd.DataFrame, position_count: int
) -> np.ndarray:
    """Return for each visit the fault of its images that the run last warned of.

    A fault ends when the run says so, when the user moves the position or changes the channel's
    exposure, or when a channel that seemed to show nothing is measured to be sharp.
    """
    faults = np.full(len(visits), "", object)
    rows_of = visits.groupby("position").indices
    time_points, times_s = visits["time_point"].to_numpy(), visits["time_s"].to_numpy()
    channels = visits["channel_name"].to_numpy()
    kinds = PositionMoved.kind, NoticeKind.PLAN_CHANGED, NoticeKind.IMAGE
    edits = notices[notices["kind"].isin(kinds) & (notices["level"] == "info")]
    changes = [
        (json.loads(d or "{}"), t) for d, t in zip(edits["detail"], edits["time_s"], strict=True)
    ]
    for time_point, finding in stored_findings(notices, position_count):
        rows = np.asarray(rows_of.get(finding.position, []), int)
        rows = rows[time_points[rows] >= time_point]
        ends = is_sharp[rows] & (channels[rows] == finding.channel)
        ends &= finding.fault not in (ImageFault.SATURATED, ImageFault.DUPLICATE)
        for change, time_s in changes:
            is_moved = change.get("position") == finding.position
            has_ended = [finding.position, finding.channel] in (
                each[:2] for each in change.get("ended", ())
            )
            is_ours = is_moved or has_ended or finding.channel in change.get("exposures_ms", {})
            if is_ours and rows.size and time_s > times_s[rows[0]]:
                ends |= times_s[rows] >= time_s
        faults[rows[~np.logical_or.accumulate(ends)]] = str(finding.fault)
    return faults
