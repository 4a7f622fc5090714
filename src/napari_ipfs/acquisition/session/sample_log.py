"""Tells the user of the samples that cannot be followed, with one warning for each problem."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from napari_ipfs.focus import name_positions
from napari_ipfs.focus.sample import FRAME, SampleProblem
from napari_ipfs.notices import Notice, NoticeKind, Notifier
from napari_ipfs.storage import PositionMoved, SampleFocusRow

NO_ROOM = "no room"
DEVICE_FAULT = "device fault"
AT_LIMIT = "at limit"
BLURRED = "blurred"

# A position is warned of again only after it has been followed this many times in a row.
_SUCCESSES_TO_WARN_AGAIN = 10
_NOT_FOLLOWED = "The sample's focus is not followed at {where}: "
_HOLDS = " Its offset follows its last trend briefly, and is then held until the sample is clear."
_LOOK = " Pause the run and look at the sample."
_WARNINGS: dict[str, str] = {
    SampleProblem.EMPTY: f"{_NOT_FOLLOWED}the field looks empty, or is far out of focus.{_HOLDS}",
    SampleProblem.SATURATED: f"{_NOT_FOLLOWED}the images are saturated. Lower "
    f"the exposure.{_HOLDS}",
    SampleProblem.NOT_RECOGNISED: f"{_NOT_FOLLOWED}what is in view is not clearly the same sample "
    f"as before. It may be debris or a second layer of cells.{_HOLDS}",
    NO_ROOM: f"{_NOT_FOLLOWED}z_limits and max_drift leave no room for a probe.{_HOLDS}",
    DEVICE_FAULT: f"{_NOT_FOLLOWED}a device failed during its probe or its stack.{_HOLDS}",
    AT_LIMIT: f"{_NOT_FOLLOWED}the sample has moved farther than max_offset, max_drift or z_limits "
    f"allow, so it may be out of focus.{_LOOK}",
    BLURRED: "The plane that is kept at {where} is not the one in which the sample is sharpest. If "
    "you did not choose that plane, pause the run and focus again.",
}


class SampleWarnings:
    """Gives each warning once for a position, also across a resume."""

    def __init__(self, notifier: Notifier, sharp_within_um: float) -> None:
        self._notifier = notifier
        self._sharp_within_um = sharp_within_um
        self._warned: defaultdict[int, set[str]] = defaultdict(set)
        self._successes: Counter[int] = Counter()
        self._rows: defaultdict[int, list[SampleFocusRow]] = defaultdict(list)
        """Each position's looks in its latest time point."""

    def apply(self, record: object) -> None:
        """Note a look, a warning that was given, or a position that starts afresh."""
        if isinstance(record, SampleFocusRow):
            rows = self._rows[record.position]
            if rows and rows[0].time_point != record.time_point:
                self._successes[record.position] += 1
                self._successes[record.position] *= not _problem(rows)
                if self._successes[record.position] >= _SUCCESSES_TO_WARN_AGAIN:
                    self._warned[record.position] &= {AT_LIMIT, BLURRED}
                rows.clear()
            rows.append(record)
        elif isinstance(record, PositionMoved):
            self._warned.pop(record.position, None)
            self._rows.pop(record.position, None)
        elif isinstance(record, Notice) and record.kind == NoticeKind.SAMPLE:
            problem, positions = record.detail.get("problem"), record.detail.get("positions")
            for position in positions if problem and isinstance(positions, list) else ():
                self._warned[position].add(_group(str(problem)))

    def warn(self, names: Sequence[str], at_limit: set[int], failures: Mapping[int, int]) -> None:
        """Warn at the end of a time point. `failures` counts each position's failed looks."""
        found: defaultdict[str, list[int]] = defaultdict(list)
        for position, count in failures.items():
            rows = self._rows[position]
            problem = AT_LIMIT if position in at_limit else _problem(rows)
            distances_um = [abs(row.sharpest_um - row.offset_um) for row in rows if row.measured]
            if distances_um and all(um > self._sharp_within_um for um in distances_um):
                problem = problem or BLURRED
            # One piece of debris is no reason for a warning.
            is_passing = problem == SampleProblem.NOT_RECOGNISED and count < 2
            if problem and not is_passing and _group(problem) not in self._warned[position]:
                found[problem].append(position)
        for problem, positions in found.items():
            self._notifier.warn(
                NoticeKind.SAMPLE,
                f"sample {problem}",
                _WARNINGS[problem],
                names[positions[0]],
                positions=positions,
                problem=problem,
                where=name_positions(positions, names),
            )


def _problem(rows: Sequence[SampleFocusRow]) -> str:
    """Return why the looks of one visit did not find the sample, or nothing if they did."""
    rows = [row for row in rows if row.source != FRAME] or rows
    if not rows or any(row.measured or math.isfinite(row.shift_row_px) for row in rows):
        return ""
    return rows[0].note if rows[0].note in _WARNINGS else SampleProblem.NOT_RECOGNISED


def _group(problem: str) -> str:
    """The reasons for not seeing a sample share one warning."""
    return problem if problem in (AT_LIMIT, BLURRED) else ""
