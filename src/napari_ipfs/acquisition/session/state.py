"""The state of a run, which changes only when a stored record is applied to it.

A record is a row of a table, a notice, or the edit that a notice stores. The live run applies each
as it stores it, and a resume applies them all again in the order of their times.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from napari_ipfs.acquisition.planning.plan import Plan
from napari_ipfs.acquisition.session.edit_queue import EditQueue
from napari_ipfs.acquisition.session.notice_log import NoticeLog
from napari_ipfs.acquisition.session.pause import RunControl
from napari_ipfs.clock import RunClock
from napari_ipfs.experiment import FocusSettings
from napari_ipfs.hardware import Microscope
from napari_ipfs.notices import Notice, NoticeKind
from napari_ipfs.storage import (
    FRAME_INDEX,
    DriftRow,
    FrameRow,
    Layout,
    MarkerReplaced,
    NoticeRow,
    Row,
    Run,
    RunWriter,
    SampleFocusRow,
    SkippedRow,
    TimePointRow,
    edit_in,
)

_CUT_SHORT = "The run stopped in the middle of this position."
_NOT_STORED = "It was not stored: the disk failed, or the computer lost power."
_HANDOVERS = NoticeKind.CONTINUED, NoticeKind.CANCELED, NoticeKind.COMPLETED


class Part(Protocol):
    """Something that holds a part of a run's state."""

    def apply(self, record: object) -> None:
        """Change the state for a record, if it matters here. This calls no device."""


class MarkerRound(NamedTuple):
    """The rows of one round of the drift table."""

    rows: list[DriftRow]
    is_learning: bool
    """It learnt markers, and so corrected nothing."""


@dataclass
class RunState:
    """What the parts of a run share. It stores each record, and applies it to the `parts`."""

    editor: EditQueue
    control: RunControl
    microscope: Microscope
    clock: RunClock
    writer: RunWriter
    notifier: NoticeLog

    def __post_init__(self) -> None:
        self.parts: list[Part] = [self.notifier]
        self.notifier.on_recorded = self._apply

    @property
    def plan(self) -> Plan:
        """The plan in force, which the user may change in a pause."""
        return self.editor.current.plan

    @property
    def focus(self) -> FocusSettings:
        """The focus settings in force."""
        return self.editor.current.experiment.focus

    @property
    def layout(self) -> Layout:
        """The layout of the stored images."""
        return self.writer.manifest.layout

    def record(self, row: Row) -> None:
        """Store a row and apply it. A notice or an edit takes the same way when it is emitted."""
        self.writer.add_rows([row])
        self._apply(row)

    def replay(self, run: Run, time_s: float) -> None:
        """Apply the records of a stopped run, and list the frames that it is too late to take."""
        for record in _stored_records(run):
            self._apply(record)
        stop = Interruption(run)
        self.writer.add_rows(stop.skipped_rows(time_s))
        self._apply(stop)

    def _apply(self, record: object) -> None:
        if isinstance(record, Notice):
            record = edit_in(record.kind, record.detail) or record
        for part in self.parts:
            part.apply(record)


def is_handover(record: object) -> bool:
    """Return whether a record says that the user has had the microscope, and so the slide."""
    return isinstance(record, Notice) and record.kind in _HANDOVERS


def _stored_records(run: Run) -> list[object]:
    """Return the records in order. At equal times, a measurement precedes what it led to."""

    def rows(row_type: Any, table: pd.DataFrame) -> Iterator[Any]:
        return map(row_type._make, table.itertuples(index=False))

    rounds: dict[int, list[DriftRow]] = {}
    for row in rows(DriftRow, run.drift):
        rounds.setdefault(row.round, []).append(row)
    learning = {0, *(edit.round for edit in MarkerReplaced.read_all(run.notices))}
    timed: list[tuple[float, object]] = [
        (own[-1].time_s, MarkerRound(own, number in learning)) for number, own in rounds.items()
    ]
    for row in rows(NoticeRow, run.notices):
        detail = json.loads(row.detail or "{}")
        timed.append((row.time_s, Notice(row.time_s, row.level, row.kind, row.message, detail)))
    for row_type, table in (TimePointRow, run.time_points), (SampleFocusRow, run.sample_focus):
        timed += [(row.time_s, row) for row in rows(row_type, table)]
    if run.experiment.hardware.lock:  # each visit's first frame shows where that lock focused
        firsts = run.frames.drop_duplicates(["time_point", "position"])
        timed += [(row.time_s, row) for row in rows(FrameRow, firsts)]
    return [record for _, record in sorted(timed, key=lambda each: each[0])]


class Interruption:
    """Where a run stopped. Writes are queued, so earlier time points can lack frames too."""

    def __init__(self, run: Run) -> None:
        self._layout = run.layout
        self._recorded = recorded = pd.concat([run.frames[FRAME_INDEX], run.skipped[FRAME_INDEX]])
        # A power cut takes the end of each table, and not the same amount of each.
        tables = recorded, run.time_points
        self.last = max(int(table["time_point"].to_numpy().max(initial=-1)) for table in tables)
        """The last time point that was begun, or -1."""
        self.begun = set(recorded["position"][recorded["time_point"] == self.last])
        """Its positions that cannot be taken again, since no stack may span the stop."""
        due = {index[1] for index in _due(self._layout, self.last)}
        self.is_finished = due <= self.begun

    def skipped_rows(self, time_s: float) -> list[SkippedRow]:
        """Return a row for each missing frame that it is too late to take."""
        recorded, rows = self._recorded, []
        counts = recorded["time_point"].value_counts().to_dict()
        due_counts = np.zeros(self.last + 1, int)
        for position in self._layout.positions:
            span = position.time_points(self.last + 1)
            for channel in position.channels:
                first = span.start + -span.start % channel.every
                due_counts[first : span.stop : channel.every] += len(channel.planes)
        for time_point, due in enumerate(due_counts):
            if counts.get(time_point, 0) == due:
                continue
            known = set(recorded[recorded["time_point"] == time_point].itertuples(index=False))
            is_last = time_point == self.last
            rows += [
                SkippedRow(*index, time_s, _CUT_SHORT if is_last else _NOT_STORED)
                for index in _due(self._layout, time_point)
                if index not in known and (not is_last or index[1] in self.begun)
            ]
        return rows


def _due(layout: Layout, time_point: int) -> Iterator[tuple[int, int, int, int]]:
    for p, position in enumerate(layout.positions):
        for c, channel in enumerate(position.channels):
            if position.is_part_of(time_point) and time_point % channel.every == 0:
                yield from ((time_point, p, c, plane) for plane in channel.planes)
