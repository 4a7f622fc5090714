"""Measures the markers, and estimates the drift anywhere on their carriers."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from napari_ipfs.errors import InputError, MarkerError
from napari_ipfs.experiment import (
    FocusSettings,
    FollowSample,
    Marker,
    markers_by_carrier,
    nearest_carrier,
)
from napari_ipfs.focus import short_tour
from napari_ipfs.focus.lock import StageMap
from napari_ipfs.hardware import ChannelSetup, DeviceFault, Microscope
from napari_ipfs.notices import Finding, Level, NoticeKind, Notifier
from napari_ipfs.tracking.calibration import MarkerProbe, measure_backlash
from napari_ipfs.tracking.carrier import Carrier, FocusState
from napari_ipfs.tracking.lock.method import LockMethod
from napari_ipfs.tracking.marker_imager import MicroscopeImager
from napari_ipfs.tracking.protocol import DriftMethod, MarkerImager, Measurement, Shift
from napari_ipfs.tracking.scan.method import ScanMethod
from napari_ipfs.tracking.stage_mapping import map_stage

_logger = logging.getLogger(__name__)

DRIFT_METHODS: dict[str, Callable[[MarkerImager, Marker, FocusSettings], DriftMethod]] = {
    "lock": LockMethod,
    "scan": ScanMethod,
}

# The keys of a reference that the tracker adds to those of the method.
_PRIOR_DRIFT = "prior_drift_um"
_BACKLASH = "drive_backlash_um"

_NO_MAP = (
    "The samples are not followed in X and Y, because no image moved clearly with the stage. Check "
    "that the first positions show something in focus, and that the XY stage moves. Then pause the "
    "run and continue it."
)
_FAR = (
    "{subject} is sharpest about {um:.0f} µm from its saved Z. Only later drift is corrected. If "
    "the slide has moved since you saved the positions, they are out of focus by as much: refocus "
    "them."
)
_ON_OTHER_CARRIER = (
    "The mark that replaces {subject} counts as being on {own}, but it is nearer to {other}. If it "
    "is on that one, replace it again."
)
_WORST_FIRST = FocusState.HOLDING, FocusState.SEARCHING, FocusState.STARTING, FocusState.LOCKED
_STATE_MESSAGES = {
    FocusState.LOCKED: "Locked{where}: the markers are being measured, and the drift is corrected.",
    FocusState.SEARCHING: "Searching{where}: no marker is in sight. The last correction is held.",
    FocusState.HOLDING: "Holding{where}: no marker can be measured, so imaging continues at the "
    "last correction and may be out of focus. Pause to look at the slide, or to replace a marker.",
}


@dataclass
class TrackedMarker:
    """A marker, the method that measures it, and its latest drift."""

    index: int
    marker: Marker
    method: DriftMethod
    imager: MicroscopeImager
    generation: int
    """How many markers had this index before it."""
    prior_drift: Shift
    """The drift when it was learnt. Its method measures the drift since then."""
    drift: Shift
    is_learnt: bool = False
    is_found: bool = True
    """The latest round measured it."""
    backlash_um: float | None = None
    """`Microscope.backlash_um` when it was learnt, which a resume needs for the same run-up."""

    @property
    def label(self) -> str:
        """The name of the marker in messages."""
        return self.marker.label(self.index)

    def condition(self, fault: str) -> str:
        """Identify a fault of this mark, which a mark that replaces it does not have."""
        return f"{fault} {self.index}_{self.generation}"

    def reference(self) -> dict[str, NDArray[Any]]:
        """Return the arrays that `Tracker.use_reference` needs."""
        arrays = {**self.method.reference(), _PRIOR_DRIFT: np.array(self.prior_drift)}
        if self.backlash_um is not None:
            arrays[_BACKLASH] = np.array(self.backlash_um)
        return arrays


class TrackerListener(Protocol):
    """Receives each result at once, so that a round that is interrupted loses nothing."""

    def marker_learnt(self, tracked: TrackedMarker) -> None:
        """Receive a marker whose reference was just recorded."""

    def marker_replaced(self, tracked: TrackedMarker, round_number: int) -> None:
        """Receive a marker that has taken the place of another."""

    def marker_measured(
        self, tracked: TrackedMarker, result: Measurement, round_number: int
    ) -> None:
        """Receive a measurement, whose drift is the total since the start."""


class Tracker:
    """Follows a set of markers. Drift is always the total since the start, never a sum of steps.

    A round measures every marker once. Round 0 learns them. Each carrier has its own surface,
    state and search, and the markers of one carrier never stand in for those of another.

    Parameters
    ----------
    markers, focus
        The markers, and how to measure them.
    microscope
        The microscope that images them.
    notifier
        Receives the warnings and the changes of state.
    listener
        Receives the references and the measurements.
    before_frame
        Called before each marker frame. It may raise to interrupt a round.
    """

    def __init__(
        self,
        markers: Sequence[Marker],
        focus: FocusSettings,
        microscope: Microscope,
        notifier: Notifier,
        listener: TrackerListener,
        before_frame: Callable[[], None] = lambda: None,
    ) -> None:
        self._focus = focus
        self._microscope = microscope
        self._clock = microscope.clock
        self._notifier = notifier
        self._listener = listener
        self._before_frame = before_frame
        self.markers = [self._track(i, marker, 0, Shift()) for i, marker in enumerate(markers)]
        self.carriers = {
            name: Carrier(name, indices, markers)
            for name, indices in markers_by_carrier(markers).items()
        }
        # Replacing a marker must not move a position to another carrier.
        self._original_markers = tuple(markers)
        self._tour = self._plan_tour()
        self.is_searching = False
        """A marker is lost, and there are places left to look for it."""
        self.round_number = 0
        self.stage_map: StageMap | None = None
        """The camera against the stage, for the frames of the positions, if it is known."""

    @property
    def state(self) -> FocusState:
        """The state of the carrier that is worst off."""
        states = {carrier.state for carrier in self.carriers.values()}
        if not states:
            return FocusState.FOLLOWING if self._focus.follow_sample else FocusState.OFF
        return next(state for state in _WORST_FIRST if state in states)

    def set_following(self, settings: FollowSample | None) -> None:
        """Take note that the user has changed whether the samples are followed."""
        self._focus = self._focus.model_copy(update={"follow_sample": settings})

    def learn(self) -> None:
        """Record the reference of each marker that has none yet. This corrects nothing."""
        for carrier in self.carriers.values():
            for index in carrier.indices:
                if self.markers[index].is_learnt:
                    continue
                if index != carrier.indices[0]:
                    # The slide drifts meanwhile, which must not look like bending.
                    first = self.markers[carrier.indices[0]]
                    drift = self._measure_marker(first, {}, self._clock.now()).drift
                    first.drift = drift or first.drift
                    marker = self.markers[index].marker
                    self.markers[index] = self._track(index, marker, 0, first.drift)
                learnt = self._learn_marker(self.markers[index])
                self._report(self.markers[index], learnt)
                self._warn_if_far_from_saved_z(self.markers[index], learnt)
                self._set_state(carrier, FocusState.LOCKED)

    def map_stage(self, setup: ChannelSetup, places: Sequence[Marker]) -> None:
        """Set `stage_map` for a channel, from the learnt markers or else from these places."""
        methods = [tracked.method for tracked in self.markers]
        learnt = [method.stage_map for method in methods if isinstance(method, LockMethod)]
        sites = [*(tracked.marker for tracked in self.markers[:1]), *places]
        self.stage_map = map_stage(
            self._microscope, self._focus, setup, sites, learnt, self._before_frame
        )
        if self._focus.follow_sample and self._focus.follow_sample.xy:
            self._notifier.warn_once(not self.stage_map, NoticeKind.SAMPLE, "stage map", _NO_MAP)

    def measure(self, soft_deadline_s: float, hard_deadline_s: float) -> None:
        """Measure every marker.

        A marker that was lost before is searched for until the soft deadline, provided that
        another marker of its carrier was found. Any other marker is searched for until the hard
        deadline. Carriers that need a search share the time.
        """
        self.round_number += 1
        results: dict[int, Measurement] = {}
        try:
            if len(self.markers) > 1:  # each is tried once before any is searched for
                for index in self._tour:
                    self._try_marker(index, self._clock.now(), results)
            done = {index for index, result in _found(results).items() if not result.cut_short}
            carriers = self._in_turn(list(self.carriers.values()))
            unfinished = [carrier for carrier in carriers if not done.issuperset(carrier.indices)]
            for rank, carrier in enumerate(unfinished):
                now_s, shares = self._clock.now(), len(unfinished) - rank
                soft_s, hard_s = (
                    min(now_s + (deadline_s - now_s) / shares, deadline_s)
                    for deadline_s in (soft_deadline_s, hard_deadline_s)
                )
                self._search(carrier, soft_s, hard_s, results)
        finally:  # a measurement that was reported counts, even if the round was interrupted
            self.apply_round(_found(results))
        self.is_searching = any(result.searching for result in results.values())
        for carrier in self.carriers.values():
            self._update_states(carrier, results)

    def verify(self) -> dict[int, float]:
        """Look once at each marker that is not lost, and return the Z drift of those found.

        Nothing is recorded, and the correction does not change.
        """
        drifts_um = {}
        for tracked in (self.markers[index] for index in self._tour):
            if tracked.is_found:
                expected = tracked.drift.minus(tracked.prior_drift)
                if drift := tracked.method.measure(expected, self._clock.now()).drift:
                    drifts_um[tracked.index] = drift.z + tracked.prior_drift.z
        return drifts_um

    def carrier_at(self, x: float, y: float, name: str | None = None) -> Carrier | None:
        """Return the named carrier, or else that of the nearest marker. None with no markers."""
        if not self.carriers:
            return None
        if name is None:
            return self.carriers[nearest_carrier(self._original_markers, x, y)]
        if name not in self.carriers:
            raise InputError(f'No marker is on the carrier "{name}". Check its name.')
        return self.carriers[name]

    def drift_at(self, x: float, y: float, carrier: str | None = None) -> tuple[Shift, float]:
        """Return the drift of the carrier at a place, and the standard deviation of its Z (µm).

        That is NaN if it is unknown, as it is with one marker, which cannot see its carrier bend.
        """
        own = self.carrier_at(x, y, carrier)
        if own is None:
            return Shift(), np.nan
        estimate = own.field.at(x, y)
        error_um = float(estimate.error_um) if len(own.indices) > 1 else np.nan
        return Shift(*map(float, estimate[:3])), error_um

    def replace_marker(self, index: int, marker: Marker) -> None:
        """Follow another mark on this marker's carrier, with no step in the correction."""
        old, carrier = self.markers[index], self._carrier_of(index)
        if marker.carrier not in (None, carrier.name):
            raise MarkerError(
                f'{old.label} is on {carrier.label}, so a mark on carrier "{marker.carrier}" '
                "cannot replace it."
            )
        nearest = self.carrier_at(marker.x, marker.y)
        if nearest and nearest is not carrier and marker.carrier is None:
            self._notifier.warn(
                NoticeKind.CARRIER,
                "other carrier",
                _ON_OTHER_CARRIER,
                old.label,
                own=carrier.label,
                other=nearest.label,
            )
        marker = marker.model_copy(update={"carrier": carrier.name})
        tracked = self._track(index, marker, old.generation + 1, _drift_under(marker, carrier))
        result = self._learn_marker(tracked)
        self.round_number += 1
        self._install(tracked)
        self._listener.marker_replaced(tracked, self.round_number)
        self._report(tracked, result)

    def use_reference(
        self, index: int, marker: Marker, generation: int, reference: Mapping[str, NDArray[Any]]
    ) -> None:
        """Use a reference that was recorded earlier, in place of learning. Moves nothing."""
        tracked = self._track(index, marker, generation, Shift(*reference[_PRIOR_DRIFT].tolist()))
        tracked.method.use_reference(reference)
        if _BACKLASH in reference:
            tracked.backlash_um = self._microscope.backlash_um = float(reference[_BACKLASH])
        tracked.is_learnt = True
        self._install(tracked)

    def apply_round(self, found: Mapping[int, Measurement]) -> None:
        """Update the drift from the markers that one round found, by their index."""
        for index, result in found.items():
            assert result.drift is not None
            self.markers[index].drift = result.drift
        for carrier in self.carriers.values():
            carrier.update(found)

    def _carrier_of(self, index: int) -> Carrier:
        return self.carriers[self._original_markers[index].carrier]

    def _plan_tour(self) -> list[int]:
        return short_tour(np.array([(each.marker.x, each.marker.y) for each in self.markers]))

    def _in_turn[T](self, items: Sequence[T]) -> list[T]:
        """Let each item go first in turn, since the first search may use all the time."""
        turn = self.round_number % len(items)
        return [*items[turn:], *items[:turn]]

    def _search(
        self, carrier: Carrier, soft_s: float, hard_s: float, results: dict[int, Measurement]
    ) -> None:
        """Measure each of a carrier's markers whose result in this round can still improve."""
        for index in self._in_turn([index for index in self._tour if index in carrier.indices]):
            is_needed = self.markers[index].is_found or not _found(results, carrier)
            deadline_s = hard_s if is_needed else soft_s
            earlier, has_time = results.get(index), self._clock.now() < deadline_s
            if earlier and earlier.drift is not None:
                is_worthwhile = earlier.cut_short and has_time
            else:
                is_worthwhile = earlier is None or is_needed or has_time
            if is_worthwhile:
                self._try_marker(index, deadline_s, results)

    def _try_marker(self, index: int, deadline_s: float, results: dict[int, Measurement]) -> None:
        """Measure a marker, and add the result to those of the round. A find is never dropped."""
        found = _found(results, self._carrier_of(index))
        result = self._measure_marker(self.markers[index], found, deadline_s)
        if index not in found:
            results.pop(index, None)  # keeps them in the order in which they were found
        if index not in found or result.drift is not None:
            results[index] = result

    def _track(
        self, index: int, marker: Marker, generation: int, prior_drift: Shift
    ) -> TrackedMarker:
        imager = MicroscopeImager(
            self._microscope,
            marker,
            self._focus,
            prior_drift_um=prior_drift.z,
            before_frame=self._before_frame,
        )
        method = DRIFT_METHODS[self._focus.method](imager, marker, self._focus)
        return TrackedMarker(index, marker, method, imager, generation, prior_drift, prior_drift)

    def _install(self, tracked: TrackedMarker) -> None:
        self.markers[tracked.index] = tracked
        if tracked.generation:
            self._carrier_of(tracked.index).replace(tracked.index, tracked.marker)
            self._tour = self._plan_tour()

    def _learn_marker(self, tracked: TrackedMarker) -> Measurement:
        microscope = self._microscope
        known_um = microscope.backlash_um
        needs_backlash = microscope.hardware.run_up and (known_um is None or math.isnan(known_um))
        if needs_backlash:
            microscope.backlash_um = math.nan  # so the reference is taken with the longest run-up
        try:
            with self._microscope.retry.extra_retries():  # one lost frame would cost them all
                result = self._learn_in_steady_light(tracked)
                if needs_backlash and result.image is not None:
                    self._measure_backlash(tracked, result)
        except MarkerError as error:
            text = " ".join(filter(None, [str(error), self._lack_of_run_up(tracked)]))
            raise MarkerError(f"{tracked.label} {text}") from error
        except DeviceFault as fault:
            message = f"{tracked.label} could not be learnt: {fault} Check that device."
            raise DeviceFault(fault.device, message) from fault
        tracked.backlash_um = microscope.backlash_um
        self._listener.marker_learnt(tracked)
        tracked.is_learnt = True
        return result

    def _learn_in_steady_light(self, tracked: TrackedMarker) -> Measurement:
        """Learn a marker. Blame it for a failure only if the lamp is not the cause."""
        try:
            return tracked.method.learn()
        except MarkerError:
            try:
                lamp = self._microscope.lamp.measure()
            finally:
                self._microscope.camera.light_off_or_warn()
            if not (lamp and lamp.time_s):
                raise
        return tracked.method.learn()

    def _measure_backlash(self, tracked: TrackedMarker, learnt: Measurement) -> None:
        """Set the microscope's backlash. If it cannot be measured, the longest run-up stays."""
        microscope = self._microscope
        probe = MarkerProbe(tracked.imager, tracked.method.region, learnt)
        try:
            microscope.backlash_um = measure_backlash(probe).value_um
        except DeviceFault as fault:
            _logger.warning("The backlash was not measured: %s", fault)
        finally:
            microscope.camera.light_off_or_warn()
        backlash_um, run_up_um = microscope.backlash_um, microscope.run_up_um
        if backlash_um is not None and run_up_um > microscope.hardware.run_up:
            found = (
                "could not be measured" if math.isnan(backlash_um) else f"is {backlash_um:.1f} µm"
            )
            message = (
                f"The focus drive's backlash {found}, so run_up is raised to {run_up_um:g} µm."
            )
            self._notifier.emit("info", NoticeKind.DEVICE, message)
        if lack := self._lack_of_run_up(tracked):
            wording = "The focus may be wrong. {cause}"
            self._notifier.warn(NoticeKind.LIMIT, "run-up", wording, tracked.label, cause=lack)

    def _lack_of_run_up(self, tracked: TrackedMarker) -> str:
        """Return advice if the backlash is unknown, and a limit cuts the marker's run-up short."""
        microscope = self._microscope
        far_um = microscope.z_bounds[0 if microscope.toward_sample > 0 else 1]
        room_um, run_up_um = abs(tracked.marker.z - far_um), microscope.run_up_um
        if not math.isnan(microscope.backlash_um or 0.0) or room_um >= run_up_um:
            return ""
        return (
            f"{tracked.label} is only {room_um:.1f} µm from the Z limit that is farther from the "
            "sample. If the focus drive has backlash, that is too little to measure and cancel it. "
            f"Move that limit to {run_up_um:g} µm from the marker, and start again."
        )

    def _warn_if_far_from_saved_z(self, tracked: TrackedMarker, learnt: Measurement) -> None:
        """Drift is zero at the start, so an earlier move of the slide is never corrected."""
        sharpest_um, _ = max(learnt.curve, key=lambda plane: plane[1], default=(math.nan, 0))
        if (distance_um := abs(sharpest_um - tracked.marker.z)) > self._focus.z_range:
            self._notifier.warn(
                NoticeKind.JUMP, "far from saved z", _FAR, tracked.label, um=distance_um
            )

    def _previous_drift(self, tracked: TrackedMarker) -> Shift:
        """Return a marker's drift before this round. The other markers predict a lost one."""
        carrier = self._carrier_of(tracked.index)
        if tracked.is_found or len(carrier.indices) == 1:
            return tracked.drift
        return _drift_under(tracked.marker, carrier)

    def _measure_marker(
        self, tracked: TrackedMarker, found: dict[int, Measurement], deadline_s: float
    ) -> Measurement:
        expected = self._previous_drift(tracked)
        if found:  # the slide has moved about as it did under the marker that was measured last
            index = tracked.index if tracked.index in found else next(reversed(found))
            before = self._previous_drift(self.markers[index])
            expected = expected.plus((found[index].drift or before).minus(before))
        try:
            result = tracked.method.measure(expected.minus(tracked.prior_drift), deadline_s)
        except DeviceFault as fault:
            self._notifier.warn(
                NoticeKind.DEVICE,
                "not measured",
                "{subject} was not measured: {cause}",
                tracked.label,
                cause=str(fault),
            )
            result = Measurement(drift=None, note=str(fault))
        return self._report(tracked, result)

    def _report(self, tracked: TrackedMarker, result: Measurement) -> Measurement:
        """Count a measurement's drift from the start, pass it on, and return it."""
        if result.drift is not None:
            result = replace(result, drift=result.drift.plus(tracked.prior_drift))
        self._listener.marker_measured(tracked, result, self.round_number)
        for code, text in result.warnings.items():
            values = {"marker": tracked.index, "text": text}
            finding = Finding(code, "{subject} {text}", tracked.label, values)
            self._notifier.warn_once(True, NoticeKind.MARKER, tracked.condition(code), finding)
        return result

    def _update_states(self, carrier: Carrier, results: Mapping[int, Measurement]) -> None:
        any_found = bool(_found(results, carrier))
        for index in carrier.indices:
            self._update_marker_state(self.markers[index], results[index], others_found=any_found)
        is_searching = any(results[index].searching for index in carrier.indices)
        lost_state = FocusState.SEARCHING if is_searching else FocusState.HOLDING
        self._set_state(carrier, FocusState.LOCKED if any_found else lost_state)

    def _update_marker_state(
        self, tracked: TrackedMarker, result: Measurement, *, others_found: bool
    ) -> None:
        is_found = result.drift is not None
        if is_found and not tracked.is_found:
            self._notifier.emit("info", NoticeKind.MARKER, f"{tracked.label} was found again.")
        reason = f" ({result.note.rstrip('.')})" if result.note else ""
        others = " The other markers are used in its place." if others_found else ""
        values = {"marker": tracked.index, "reason": reason, "others": others}
        lost = Finding("marker lost", "{subject} is lost{reason}.{others}", tracked.label, values)
        self._notifier.warn_once(not is_found, NoticeKind.MARKER, tracked.condition("lost"), lost)
        tracked.is_found = is_found
        self._notifier.warn_once(
            self._carrier_of(tracked.index).is_suspect(tracked.index),
            NoticeKind.MARKER,
            tracked.index,
            f"{tracked.label} contradicts the others, and is not used until it agrees again.",
        )

    def _set_state(self, carrier: Carrier, state: FocusState) -> None:
        if state == carrier.state:
            return
        carrier.state = state
        level: Level = "info" if state == FocusState.LOCKED else "warning"
        values: dict[str, object] = {"state": self.state, "where": ""}
        if len(self.carriers) > 1:
            values |= {
                "where": f" on {carrier.label}",
                "carrier": carrier.name,
                "carrier_state": state,
            }
        finding = Finding(state.value, _STATE_MESSAGES[state], carrier.name or "", values)
        self._notifier.report(level, NoticeKind.STATE, finding)


def _found(
    results: Mapping[int, Measurement], carrier: Carrier | None = None
) -> dict[int, Measurement]:
    """Return the results that have a drift: all of them, or those of one carrier."""
    own = carrier.indices if carrier else results
    return {i: result for i, result in results.items() if i in own and result.drift is not None}


def _drift_under(marker: Marker, carrier: Carrier) -> Shift:
    return Shift(*map(float, carrier.field.at(marker.x, marker.y)[:3]))
