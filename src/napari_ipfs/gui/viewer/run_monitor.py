"""How a run is doing, as its folder tells: the focus of each visit, the notices and the verdict."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import Enum
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from napari.utils.notifications import show_warning
from qtpy.QtCore import QObject, Signal  # type: ignore[attr-defined]

from napari_ipfs.analysis import (
    Judgement,
    RunAnalysis,
    Verdict,
    VisitTable,
    describe_visit,
    latest_visits,
    verdict_of,
)
from napari_ipfs.gui.workers.job_queue import Progress, Task, TaskWorker, action, error_message
from napari_ipfs.gui.workers.poller import Poller
from napari_ipfs.storage import (
    NoticeRow,
    Outcome,
    Run,
    TableTail,
    is_being_written,
    outcome_of,
    position_labels,
    read_progress,
)

_BATCH_S = 0.5


class Focus(Enum):
    """What a position's tile says, the most urgent first. The value is shown to the user."""

    OUT = Judgement.OUT_OF_FOCUS.value
    CHECK = "to check"
    """The run has warned of its images."""
    IN = Judgement.IN_FOCUS.value
    UNMEASURED = Judgement.NOT_MEASURED.value
    WAITING = "not imaged yet"
    DROPPED = "dropped"


class PositionStatus(NamedTuple):
    """A position's focus at its latest visit."""

    name: str
    focus: Focus
    reason: str
    time_point: int
    """The latest visit, or -1."""


@dataclass(frozen=True, eq=False)
class Overview:
    """A run at one moment. A part that has not changed is the same object as before."""

    visits: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The table of `focus_by_visit`."""
    statuses: tuple[PositionStatus, ...] = ()
    notices: tuple[NoticeRow, ...] = ()
    outcome: Outcome | None = None
    """How the run ended. It is "unfinished" if it was killed, and None while it goes on."""
    share_judged: float = 0.0
    time_point_count: int = 0

    def visit(self, time_point: int, position: int) -> Any:
        """Return a row of `visits` as a named tuple, or None if there was no such visit."""
        if (visits := self.visits).empty:
            return None
        found = visits[(visits["time_point"] == time_point) & (visits["position"] == position)]
        return next(found.itertuples(index=False), None)


class OverviewReader:
    """Reads what is new in a run folder. Runs off the GUI thread."""

    def __init__(self, run: Run) -> None:
        self._run, self._table, self._tail = run, VisitTable(run), TableTail(run.path, NoticeRow)
        is_alive = is_being_written(run.path, read_progress(run.path))
        self._overview = Overview(outcome=None if is_alive else "unfinished")

    def read(self) -> Overview:
        """Return the overview, which is the same object until something changes."""
        overview = self._overview
        if not (new := self._tail.read_new()).empty:
            notices = *overview.notices, *map(NoticeRow._make, new.itertuples(index=False))
            outcome = outcome_of(pd.DataFrame(notices))
            is_alive = outcome == "unfinished" and (overview.notices or not overview.outcome)
            overview = replace(overview, notices=notices, outcome=None if is_alive else outcome)
        if (visits := self._table.read(_BATCH_S)) is not overview.visits:
            overview = replace(
                overview,
                visits=visits,
                statuses=_statuses(visits, self._run),
                share_judged=self._table.share_done,
                time_point_count=self._run.layout.time_point_count,
            )
        self._overview = overview
        return overview


class RunMonitor(QObject):
    """Keeps a run's overview current, and finds its verdict once it has ended."""

    changed = Signal()

    def __init__(self, folder: Path | None, worker: TaskWorker) -> None:
        super().__init__()
        self.folder = folder
        self.overview = Overview()
        self.verdict: Verdict | None = None
        self._worker = worker
        self._reader: OverviewReader | None = None
        self._judging = Task("")
        self._poller = Poller(self, self._read, self._show, show_warning)

    def stop(self) -> None:
        """Read nothing more."""
        self._poller.stop()
        self._forget_verdict()

    def _read(self) -> Overview:
        if self.folder is None:  # the script's logs
            return self.overview
        self._reader = self._reader or OverviewReader(Run(self.folder))
        return self._reader.read()

    def _show(self, overview: Overview) -> Iterator[None]:
        if overview is not self.overview:
            self.overview = overview
            self._forget_verdict()
            self.changed.emit()
        if self.folder and overview.share_judged < 1:
            self._poller.wake()
        elif self.folder and overview.outcome and not self.verdict and not self._worker.tasks:
            self._judge(self.folder)
        yield

    @action
    async def _judge(self, folder: Path) -> None:
        def work(progress: Progress) -> Verdict:
            return verdict_of(RunAnalysis(Run(folder), None, progress))

        self._judging = Task("")
        self._keep(await self._worker.run(self._judging, work, self._fail))

    def _forget_verdict(self) -> None:
        self.verdict = None
        self._judging.token.cancel()

    def _keep(self, verdict: Verdict) -> None:
        self.verdict = verdict
        self.changed.emit()

    def _fail(self, error: Exception) -> None:
        self._keep(Verdict("caution", f"The focus could not be judged. {error_message(error)}", []))


def _statuses(visits: pd.DataFrame, run: Run) -> tuple[PositionStatus, ...]:
    judged: dict[Any, Any] = {v.position: v for v in latest_visits(visits).itertuples(index=False)}
    last = visits.groupby("position")["time_point"].max()
    names, statuses = position_labels(run), []
    for index, position in enumerate(run.layout.positions):
        focus, reason = Focus.WAITING, ""
        if position.dropped_at is not None:
            focus = Focus.DROPPED
            reason = f"It is not imaged from time point {position.dropped_at} on."
        elif visit := judged.get(index):
            focus = Focus(visit.judgement)
            focus = Focus.CHECK if visit.image_fault and focus is not Focus.OUT else focus
            reason = f"Time point {visit.time_point}: {describe_visit(visit)}"
        statuses.append(PositionStatus(names[index], focus, reason, int(last.get(index, -1))))
    return tuple(statuses)
