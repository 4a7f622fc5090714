"""Decides when each time point starts, and when the markers are measured."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import median

from napari_ipfs.acquisition.session.jumps import JumpCheck
from napari_ipfs.acquisition.session.pause import SEARCH_AFTER_GAP_S
from napari_ipfs.acquisition.session.positions import CorrectedPositions
from napari_ipfs.acquisition.session.property_log import READING_S, PropertyLog
from napari_ipfs.acquisition.session.state import Interruption, MarkerRound, RunState
from napari_ipfs.acquisition.status import Activity, Status
from napari_ipfs.hardware.watchdog import waiting_for
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import TimePointRow, format_duration
from napari_ipfs.tracking import FocusState, Tracker

_SHORTEST_WATCH_INTERVAL_S = 0.01
_SHUTTER_RETRY_S = 2.0
_LEAST_READING_S = 0.005
_SLEPT = (
    "The computer slept for {gap}, and nothing was imaged or measured meanwhile. The run "
    "continues. Switch sleep off in the computer's power settings."
)
_UNCOUNTED = " The times in the tables leave that gap out. A change of the date looks the same."


class Scheduler:
    """Keeps the time plan, and knows how far the run has come.

    The first time point starts as soon as the microscope is ready, and that fixes when the others
    are due. A late time point moves none of the others. Every wait may raise `PauseRequested`.
    """

    def __init__(
        self,
        run: RunState,
        tracker: Tracker,
        positions: CorrectedPositions,
        properties: PropertyLog,
    ) -> None:
        self.next_time_point = 0
        """The first time point that has not started."""
        self.time_points_done = 0
        self.lateness_s = 0.0
        """How late the latest time point started."""
        self.callback_s = 0.0
        """The time to allow for the user's function before each time point."""
        self.was_disturbed = False
        """The user's function has been called since the markers were measured."""
        self.jumps = JumpCheck(run, tracker)
        self._run, self._clock, self._control = run, run.clock, run.control
        self._tracker, self._positions, self._properties = tracker, positions, properties
        self._times_s, self._focus = run.plan.times_s, run.focus
        self._origin_s: float | None = None
        self._latest_start: tuple[int, float] | None = None
        """The latest time point that has started, and when it was due."""
        self._measured_at_s = -math.inf
        self._measuring = _RecentDurations()
        self._approaching = _RecentDurations()

    @property
    def status(self) -> Status:
        """A snapshot, which is safe to take from any thread."""
        now, times_s, origin_s = self._clock.now(), self._times_s, self._origin_s
        count = len(times_s)

        def time_to(time_point: int) -> float | None:
            if origin_s is None or time_point >= count:
                return None
            return max(origin_s + times_s[time_point] - now, 0.0)

        return Status(
            activity=self._control.activity,
            state=self._tracker.state,
            time_points_done=self.time_points_done,
            time_point_count=count,
            time_s=now,
            next_time_point_in_s=time_to(self.next_time_point),
            end_in_s=time_to(count - 1),
            lateness_s=self.lateness_s,
        )

    def due_s(self, time_point: int) -> float:
        """Return when a time point should start."""
        assert self._origin_s is not None
        return self._origin_s + self._times_s[time_point]

    def set_due(self, time_point: int, due_s: float) -> None:
        """Make a time point due at this time, and keep the intervals."""
        self._origin_s = due_s - self._times_s[time_point]

    def apply(self, record: object) -> None:
        """Count the intervals from each time point that starts, and go on from an interruption."""
        if isinstance(record, TimePointRow):
            self._latest_start = record.time_point, record.due_s
            self.set_due(*self._latest_start)
            self.next_time_point, self.lateness_s = record.time_point + 1, record.lateness_s
            self.jumps.expect_frames(record.time_point, self._measured_at_s)
        elif isinstance(record, MarkerRound):
            self._measured_at_s = record.rows[-1].time_s
        elif isinstance(record, Interruption):
            self.next_time_point = record.last + 1
            self.time_points_done = record.last + record.is_finished

    def set_times(self, times_s: tuple[float, ...]) -> None:
        """Take another time plan for the time points that have not started."""
        self._times_s = times_s
        if self._latest_start:
            self.set_due(*self._latest_start)
        self.reschedule_if_overdue()

    def reschedule_if_overdue(self) -> None:
        """If a pause or a stop made the next time point overdue, continue from now."""
        upcoming, now = self.next_time_point, self._clock.now()
        if self._origin_s is None or upcoming >= len(self._times_s) or self.due_s(upcoming) >= now:
            return
        is_under_way = self.time_points_done < upcoming
        lead_s = 0.0 if is_under_way else self._lead_s + self.callback_s
        self.set_due(self.time_points_done, now + lead_s)

    def learn_markers(self, *, is_resumed: bool) -> None:
        """Learn the markers, and on a resume find those that were learnt before."""
        self._control.activity = Activity.MEASURING
        began_s = self._clock.now()
        self._tracker.learn()
        self._measured_at_s = self._clock.now()
        if is_resumed:
            self.measure_now(SEARCH_AFTER_GAP_S)
        self._measuring.initial_s = self._clock.now() - began_s
        self.reschedule_if_overdue()

    def measure_until_callback(self, time_point: int) -> None:
        """Measure the markers now and then, until it is time for the user's function."""
        self._control.raise_if_paused()
        if self._origin_s is not None:
            self._watch_until(lambda: self.due_s(time_point) - self._lead_s - self.callback_s)

    def measure_until_due(self, time_point: int) -> None:
        """Measure the markers now and then in the interval, and last just before the time point."""
        self._control.raise_if_paused()
        if self._origin_s is None:
            if self.was_disturbed:
                self._properties.check(_LEAST_READING_S)
                self.measure_now(self._focus.max_delay)
            return
        due_s = self.due_s(time_point)
        if not self._tracker.markers:
            self._watch_until(lambda: due_s - self._lead_s)
            return
        while True:
            last_start_s = self._watch_until(lambda: due_s - self._lead_s)
            self._measure(last_start_s, max(due_s, self._clock.now()) + self._focus.max_delay)
            # The first measurement has not been timed yet, so it may have started far too early.
            if due_s - self._clock.now() < max(3 * self._lead_s, 1.0):
                return

    def measure_between_positions(self) -> None:
        """Measure the markers if the last measurement is older than the settings allow."""
        self._control.raise_if_paused()
        oldest_s = self._focus.between_positions
        if oldest_s is not None and self._clock.now() - self._measured_at_s >= oldest_s:
            is_locked = self._tracker.state == FocusState.LOCKED
            self.measure_now(self._focus.max_delay if is_locked else 0.0)

    def measure_now(self, search_timeout_s: float) -> None:
        """Measure the markers, and search for lost ones this long."""
        if self._tracker.markers:
            now = self._clock.now()
            self._measure(now, now + search_timeout_s)

    def warn_if_slept(self) -> bool:
        """Warn, once, that the computer has slept. Return whether the clock counted that time."""
        counted_s, uncounted_s = self._clock.take_gaps_s()
        if gap_s := counted_s + uncounted_s:
            self._run.notifier.warn(
                NoticeKind.SLEEP,
                "slept",
                _SLEPT + _UNCOUNTED * bool(uncounted_s),
                gap_s=gap_s,
                uncounted_s=uncounted_s,
                gap=format_duration(gap_s),
            )
        return bool(counted_s)

    @contextmanager
    def timing_approach(self) -> Iterator[None]:
        """Time the move to the first position, so that the next measurement leaves room for it."""
        began_s = self._clock.now()
        yield
        self._approaching.add(self._clock.now() - began_s)

    def wait_until_due(self, time_point: int) -> TimePointRow:
        """Wait until a time point is due, and return the record that starts it."""
        if self._origin_s is None:
            self.set_due(time_point, self._clock.now())
        self._wait_until(due_s := self.due_s(time_point))
        now = self._clock.now()
        return TimePointRow(time_point, due_s, now, max(now - due_s, 0.0), self._tracker.state)

    @property
    def _lead_s(self) -> float:
        """How long before a time point its last measurement must start."""
        measuring_s = self._measuring.allowance_s if self._tracker.markers else 0.0
        return measuring_s + self._approaching.allowance_s

    def _watch_until(self, end_s: Callable[[], float]) -> float:
        """Make the extra measurements that fit before a time, which they may change. Return it."""
        interval_s = max(self._focus.watch_interval, _SHORTEST_WATCH_INTERVAL_S)
        while self._tracker.markers:
            gap_s = _SHORTEST_WATCH_INTERVAL_S if self._tracker.is_searching else interval_s
            start_s = max(self._measured_at_s + gap_s, self._clock.now())
            if start_s > (latest_end_s := end_s() - self._measuring.allowance_s):
                break
            self._wait_until(start_s)
            self._measure(latest_end_s, latest_end_s)
        self._wait_until(end_s() - 2 * READING_S)
        self._properties.check(max((end_s() - self._clock.now()) / 2, _LEAST_READING_S))
        self._wait_until(end_s())
        return end_s()

    def _measure(self, soft_deadline_s: float, hard_deadline_s: float) -> None:
        self._control.activity = Activity.MEASURING
        began_s = self._clock.now()
        self._tracker.measure(soft_deadline_s, hard_deadline_s)
        self.was_disturbed = False
        self._measured_at_s = self._clock.now()
        if not self._tracker.is_searching:
            self._measuring.add(self._measured_at_s - began_s)
        self.jumps.check(self._measured_at_s)
        self._positions.take_back_missed_drift()
        if self.time_points_done < self.next_time_point:
            self.jumps.expect_frames(self.time_points_done, self._measured_at_s)

    def _wait_until(self, time_s: float) -> None:
        self._control.activity = Activity.WAITING
        microscope = self._run.microscope
        if time_s - self._clock.now() > _SHUTTER_RETRY_S:  # something may have switched a light on
            microscope.lights.invalidate_cache(by_user=False)
            microscope.camera.light_off_or_warn()
        while (remaining_s := time_s - self._clock.now()) > 1e-6:
            microscope.retry.cancel.raise_if_canceled()
            self._control.raise_if_paused()
            if microscope.lights.maybe_on:
                microscope.camera.light_off_or_warn()
                microscope.retry.sleep(min(_SHUTTER_RETRY_S, time_s - self._clock.now()))
            else:
                with waiting_for(expected_s=remaining_s):
                    self._clock.sleep(remaining_s)
        if self.warn_if_slept():
            self.reschedule_if_overdue()


class _RecentDurations:
    """How long a step has taken lately."""

    _HEADROOM = 1.1
    _MARGIN_S = 0.02

    def __init__(self) -> None:
        self.initial_s = 0.0
        """The time to allow until the step has been timed."""
        self._durations_s: deque[float] = deque(maxlen=7)

    def add(self, duration_s: float) -> None:
        self._durations_s.append(duration_s)

    @property
    def allowance_s(self) -> float:
        """The time to allow for the next step. A single long search does not count."""
        if not self._durations_s:
            return self.initial_s + self._MARGIN_S
        usual_s = 3 * median(self._durations_s)
        longest_s = max(duration for duration in self._durations_s if duration <= usual_s)
        return longest_s * self._HEADROOM + self._MARGIN_S
