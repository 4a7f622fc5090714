"""How a run is going, read from its folder while another program writes it."""

import json
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal

import pandas as pd

from napari_ipfs.analysis.verdict import describe_focus
from napari_ipfs.analysis.visits import Judgement, VisitTable, count_judgements, latest_visits
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import Progress, Run, is_being_written, read_progress

RunState = Literal["running", "paused", "stalled", "dead", "completed", "canceled", "errored"]

_LATEST_WARNINGS = 10
_MEASURING_S = 20.0


@dataclass(frozen=True)
class RunWarning:
    """A warning or an error that the run has given."""

    time: datetime
    level: str
    kind: str
    message: str


@dataclass(frozen=True)
class RunStatus:
    """A snapshot of a run folder. docs/command.md describes the fields."""

    state: RunState
    is_live: bool
    computer: str | None
    focus_state: str | None
    sample_focus: str
    visits: dict[str, int]
    positions_out_of_focus: tuple[str, ...]
    time_points_taken: int
    time_points_planned: int
    frames_taken: int
    frames_skipped: int
    started: datetime
    last_frame_time: datetime | None
    next_time_point: datetime | None
    expected_end: datetime | None
    warning_count: int
    warnings: tuple[RunWarning, ...]


def read_status(run: Run) -> RunStatus:
    """Return the state of a run, which may be going on in another program or computer."""
    # In this order, a run that ends meanwhile is seen as ended, and never as dead.
    progress = read_progress(run.path)
    is_written = is_being_written(run.path, progress)
    summary, notices, frames = run.summary, run.notices, run.frames
    state: RunState
    if summary.outcome != "unfinished":
        state = summary.outcome
    else:
        state = _live_state(progress, notices) if is_written else "dead"
    is_live = is_written and summary.outcome == "unfinished"

    def moment(time_s: float) -> datetime:
        return (run.started + timedelta(seconds=float(time_s))).astimezone(UTC)

    def expected(in_s: float | None) -> datetime | None:
        if progress is None or in_s is None or state != "running":
            return None
        return progress.updated + timedelta(seconds=in_s)

    warnings = notices[notices["level"] != "info"]
    latest = warnings[["time_s", "level", "kind", "message"]].tail(_LATEST_WARNINGS)
    table = VisitTable(run)
    visits = table.read(_MEASURING_S)
    out = latest_visits(visits).query(f"judgement == '{Judgement.OUT_OF_FOCUS}'")["position"]
    unread = " Some stacks are not measured yet. The report measures them all." * table.is_behind
    return RunStatus(
        state=state,
        is_live=is_live,
        computer=progress.computer if progress else None,
        focus_state=_focus_state(notices),
        sample_focus=describe_focus(visits) + unread,
        visits=count_judgements(visits),
        positions_out_of_focus=tuple(run.layout.positions[position].name for position in out),
        time_points_taken=summary.time_points_taken,
        time_points_planned=summary.time_points_planned,
        frames_taken=summary.frames_taken,
        frames_skipped=summary.frames_skipped,
        started=moment(0),
        last_frame_time=None if frames.empty else moment(frames["time_s"].max()),
        next_time_point=expected(progress.next_time_point_in_s if progress else None),
        expected_end=expected(progress.end_in_s if progress else None),
        warning_count=len(warnings),
        warnings=tuple(RunWarning(moment(t), *rest) for t, *rest in latest.itertuples(index=False)),
    )


def _live_state(progress: Progress | None, notices: pd.DataFrame) -> RunState:
    stalls = _last_of(notices, NoticeKind.STALL)
    if (progress and progress.is_stale) or (stalls is not None and stalls["level"] == "warning"):
        return "stalled"
    pauses = _last_of(notices, NoticeKind.PAUSED, NoticeKind.CONTINUED)
    return "paused" if pauses is not None and pauses["kind"] == NoticeKind.PAUSED else "running"


def _focus_state(notices: pd.DataFrame) -> str | None:
    for detail in reversed(notices.loc[notices["kind"] == NoticeKind.STATE, "detail"].tolist()):
        with suppress(ValueError, KeyError, TypeError):  # not every such notice has a state
            return str(json.loads(detail)["state"])
    return None


def _last_of(notices: pd.DataFrame, *kinds: NoticeKind) -> pd.Series[str] | None:
    """Return the last notice of these kinds since the run was last resumed."""
    rows = notices[notices["kind"].isin([*kinds, NoticeKind.RESUMED])]
    return None if rows.empty or rows["kind"].iloc[-1] == NoticeKind.RESUMED else rows.iloc[-1]
