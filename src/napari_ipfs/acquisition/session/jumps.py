"""Tells the user of a sudden move of the slide that frames may have missed."""

import logging
from typing import NamedTuple

from napari_ipfs.acquisition.session.state import MarkerRound, RunState, is_handover
from napari_ipfs.cancel import PauseRequested
from napari_ipfs.errors import DeviceError
from napari_ipfs.notices import Notice, NoticeKind
from napari_ipfs.storage import TimePointRow, format_duration
from napari_ipfs.tracking import Tracker

_logger = logging.getLogger(__name__)

# A scan reaches about 2.5 depths of field, so this share of z_range is about half of one.
NOTICEABLE_SHARE = 0.2
# Steady drift stays below this, even while a microscope warms up.
_FASTEST_DRIFT_UM_PER_S = 30 / 3600
_LOST = "lost after frames"


class _Before(NamedTuple):
    """A marker's last measurement before some frames."""

    time_point: int
    time_s: float
    drift_um: float


class JumpCheck:
    """Compares each marker's measurements before and after frames.

    A jump with no frame between its two measurements does no harm, and is not reported.
    """

    def __init__(self, run: RunState, tracker: Tracker) -> None:
        self._tracker, self._notifier = tracker, run.notifier
        self._least_um = NOTICEABLE_SHARE * run.focus.z_range
        self._before: dict[int, _Before] = {}
        self._jumps: list[tuple[float, float, int, int]] = []
        """The size, duration, time point and marker of each jump that is not reported yet."""
        self._lost_after = -1
        """The latest time point after which the loss of a carrier was reported."""

    def expect_frames(self, time_point: int, measured_at_s: float) -> None:
        """Note that frames are about to be taken with the latest round's measurements."""
        for tracked in self._tracker.markers:
            if tracked.is_found:
                self._before[tracked.index] = _Before(time_point, measured_at_s, tracked.drift.z)

    def apply(self, record: object) -> None:
        """Compare the rounds of a run that stopped, and note what the user was told of them."""
        if is_handover(record):  # the user may have moved the slide
            self._before.clear()
        elif isinstance(record, MarkerRound):
            found = {row.marker: row.dz_um for row in record.rows if row.measured}
            self._compare(record.rows[-1].time_s, found)
        elif isinstance(record, TimePointRow):  # runs of the first format reported no jump
            self._jumps.clear()
        elif isinstance(record, Notice) and record.kind == NoticeKind.JUMP:
            self._jumps.clear()
            if record.detail.get("code") == _LOST:
                self._lost_after = int(str(record.detail["time_point"]))

    def check(self, now_s: float) -> None:
        """Warn if the round that has just ended shows a jump."""
        found = (tracked for tracked in self._tracker.markers if tracked.is_found)
        self._check(now_s, {tracked.index: tracked.drift.z for tracked in found})

    def check_last_frames(self, now_s: float) -> None:
        """Look at the markers once more, because no measurement follows the run's last frames."""
        try:
            if self._before:
                self._check(now_s, self._tracker.verify())
        except (DeviceError, PauseRequested) as error:  # nothing here may fail the run
            _logger.info("The markers were not measured after the last time point: %r", error)

    def _compare(self, now_s: float, drifts_um: dict[int, float]) -> None:
        for index, drift_um in drifts_um.items():
            if before := self._before.pop(index, None):
                step_um, within_s = abs(drift_um - before.drift_um), now_s - before.time_s
                if step_um > self._least_um + _FASTEST_DRIFT_UM_PER_S * within_s:
                    self._jumps.append((step_um, within_s, before.time_point, index))

    def _check(self, now_s: float, drifts_um: dict[int, float]) -> None:
        self._compare(now_s, drifts_um)
        if self._jumps:
            step_um, within_s, time_point, index = max(self._jumps)
            self._warn(
                "jump",
                time_point,
                f"{self._tracker.markers[index].label} moved by {step_um:.1f} µm in Z within "
                f"{format_duration(within_s)}. Frames of time point {time_point} were taken in "
                "that time, and may be out of focus.",
            )
        for carrier in self._tracker.carriers.values():
            lost = [self._before[index] for index in carrier.indices if index in self._before]
            is_lost = lost and drifts_um.keys().isdisjoint(carrier.indices)
            if is_lost and (time_point := max(lost).time_point) > self._lost_after:
                self._warn(
                    _LOST,
                    time_point,
                    f"No marker of a slide or dish was found right after time point {time_point}. "
                    "If it has jumped, frames of that time point may be out of focus.",
                )

    def _warn(self, code: str, time_point: int, message: str) -> None:
        advice = "Check that the slide is clamped, and that nothing touches the microscope."
        self._notifier.warn(
            NoticeKind.JUMP, code, "{text} " + advice, text=message, time_point=time_point
        )
