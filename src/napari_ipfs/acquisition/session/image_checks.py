"""Checks the sample's frames as they are taken, and warns of each fault once."""

import logging
from collections import Counter, defaultdict, deque
from concurrent.futures import Executor, Future
from typing import Any, cast

from napari_ipfs.acquisition.planning.plan import PlannedFrame
from napari_ipfs.acquisition.session.state import RunState
from napari_ipfs.focus import (
    Image,
    ImageFault,
    ImageFinding,
    ImageInspector,
    describe_findings,
    distinct_names,
    name_positions,
)
from napari_ipfs.notices import Finding, Notice, NoticeKind

_logger = logging.getLogger(__name__)

# A fault is reported again only after this many good visits, so that a doubtful case stays quiet.
_VISITS_TO_RECOVER = 10
# After this many warnings of one fault in one channel, each must cover as many positions as all
# those before it. A plate that slowly bleaches then gives a few warnings, and not hundreds.
_PROMPT_WARNINGS = 4
# The run waits for the checks only if this many frames are held in memory for them.
_MOST_UNCHECKED = 32

_ENDED = "A fault of the images that was reported at {subject} has ended."

_Group = tuple[str, ImageFault]


class ImageChecks:
    """Warns at once of the first position with a fault, and of the rest after the time point.

    The frames are checked in order by `worker`, which has one thread, so that no check keeps the
    light on or delays the next frame. Warnings are given on the caller's thread.
    """

    def __init__(self, run: RunState, worker: Executor) -> None:
        self._run, self._worker = run, worker
        self._unchecked: deque[Future[None]] = deque()
        self._finished: list[int] = []
        """The positions whose last frame was added, and whose findings are not collected yet."""
        layout, size_um = run.layout, run.layout.pixel_size_um
        self._inspector = ImageInspector(
            [position.place for position in run.plan.positions],
            bit_depth=layout.bit_depth,
            pixel_size_um=size_um,
            field_um=size_um and size_um * min(layout.frame_shape),
        )
        self._good_visits: dict[tuple[int, str], dict[ImageFault, int]] = defaultdict(dict)
        self._waiting: dict[_Group, list[ImageFinding]] = defaultdict(list)
        self._warned_now: set[_Group] = set()
        self._warnings: Counter[_Group] = Counter()
        self._positions_named: Counter[_Group] = Counter()
        self._ended: list[tuple[int, str, ImageFault]] = []
        self._has_failed = False

    def add_new(self) -> None:
        """Take in the plan's new positions."""
        self.warn_of_finished()
        self._inspector.set_places([position.place for position in self._run.plan.positions])

    def apply(self, record: object) -> None:
        """Note the faults that were warned of. A channel with a new exposure is judged afresh."""
        if isinstance(record, Notice) and record.kind == NoticeKind.PLAN_CHANGED:
            for (_, channel), known in self._good_visits.items():
                if channel in cast(dict[str, float], record.detail.get("exposures_ms", {})):
                    known.clear()
        if isinstance(record, Notice) and record.kind == NoticeKind.IMAGE:
            findings = cast(list[dict[str, Any]], record.detail.get("findings", []))
            groups = Counter((each["channel"], ImageFault(each["fault"])) for each in findings)
            self._warnings.update(groups.keys())
            self._positions_named.update(groups)
            for position, channel, fault in cast(list[Any], record.detail.get("ended", [])):
                self._good_visits[position, channel].pop(ImageFault(fault), None)
            for each in findings:
                known = self._good_visits[each["position"], each["channel"]]
                known.setdefault(_family(ImageFault(each["fault"])), 0)

    def add_image(self, planned: PlannedFrame, image: Image) -> None:
        """Start to check an image, which must not change afterwards."""
        position = self._run.plan.positions[planned.position]
        channel = distinct_names([each.name for each in position.channels])[planned.channel]
        is_main = planned.plane == position.main_plane(planned.channel)
        binning = round(self._run.layout.frame_shape[1] / image.shape[1])
        self._wait_for_checks(_MOST_UNCHECKED)
        self._unchecked.append(
            self._worker.submit(
                self._inspector.add,
                planned.position,
                channel,
                image,
                is_main=is_main,
                binning=binning,
            )
        )

    def finish_position(self, position: int) -> None:
        """Note that a position's last frame of the time point was taken or skipped."""
        self._finished.append(position)

    def warn_of_finished(self) -> None:
        """Wait for the checks of the completed positions, if any, and warn of their faults."""
        while self._finished:
            self._wait_for_checks()
            self._collect(self._finished.pop(0))

    def finish_time_point(self, *, is_last: bool) -> None:
        """Warn of the positions that share a fault with the first one."""
        self.warn_of_finished()
        self._wait_for_checks()
        for position in self._inspector.unfinished:
            self._collect(position)
        for group, findings in list(self._waiting.items()):
            if is_last or self._is_prompt(group) or len(findings) >= self._positions_named[group]:
                self._warn(group)
        if ended := self._ended:
            self._ended = []
            where = name_positions(sorted({each[0] for each in ended}), self._run.plan.names)
            finding = Finding("ended", _ENDED, where, {"ended": ended})
            self._run.notifier.report("info", NoticeKind.IMAGE, finding)
        self._warned_now.clear()
        self._inspector.start_time_point()

    def _wait_for_checks(self, most_left: int = 0) -> None:
        while len(self._unchecked) > most_left:
            # A frame that cannot be checked must not end the run.
            if error := self._unchecked.popleft().exception():
                _logger.debug("A frame could not be checked.", exc_info=error)
                if not self._has_failed:
                    self._has_failed = True
                    wording = "Some images could not be checked. Look at them yourself."
                    self._run.notifier.warn(NoticeKind.IMAGE, "not checked", wording)

    def _collect(self, position: int) -> None:
        for finding in self._inspector.finish(position):
            known = self._good_visits[position, finding.channel]
            if finding.fault is None:
                for fault in known:
                    known[fault] += 1
                    if known[fault] >= _VISITS_TO_RECOVER:
                        self._ended.append((position, finding.channel, fault))
                continue
            fault = _family(finding.fault)
            is_new, known[fault] = fault not in known, 0
            if is_new:
                group = finding.channel, finding.fault
                self._waiting[group].append(finding)
                if group not in self._warned_now and self._is_prompt(group):
                    self._warn(group)

    def _is_prompt(self, group: _Group) -> bool:
        return self._warnings[group] < _PROMPT_WARNINGS

    def _warn(self, group: _Group) -> None:
        findings = self._waiting.pop(group)
        self._warned_now.add(group)
        (channel, fault), values = group, [finding._asdict() for finding in findings]
        text = describe_findings(findings, self._run.plan.names)
        self._run.notifier.warn(
            NoticeKind.IMAGE, fault, "{text}", channel, text=text, findings=values
        )


def _family(fault: ImageFault) -> ImageFault:
    """A sample that fades or drifts passes from one of three faults to the next."""
    return ImageFault.EMPTY if fault in (ImageFault.DARK, ImageFault.OUT_OF_FOCUS) else fault
