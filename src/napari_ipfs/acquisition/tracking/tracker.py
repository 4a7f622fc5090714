"""Measures the markers, records what it saw, and knows the drift anywhere on the slide."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import NDArray

from napari_ipfs.acquisition.journal import Journal
from napari_ipfs.acquisition.microscope import Microscope
from napari_ipfs.acquisition.patience import DeviceFault
from napari_ipfs.acquisition.status import FocusState, Level
from napari_ipfs.acquisition.tracking.follower import Follower, MarkerView, Measurement, Shift
from napari_ipfs.acquisition.tracking.lock import LockFollower
from napari_ipfs.acquisition.tracking.scan import ScanFollower
from napari_ipfs.acquisition.tracking.view import MicroscopeView
from napari_ipfs.errors import MarkerError
from napari_ipfs.experiment.model import Experiment
from napari_ipfs.experiment.settings import FocusSettings, Marker
from napari_ipfs.focus.surface import DriftField
from napari_ipfs.storage.reader import Run, generation_count, read_reference
from napari_ipfs.storage.rows import CurveRow, DriftRow
from napari_ipfs.storage.writer import RunWriter

FOLLOWERS: dict[str, Callable[[MarkerView, Marker, FocusSettings], Follower]] = {
    "lock": LockFollower,
    "scan": ScanFollower,
}

MARKER_REPLACED = "marker replaced"
_TEACHING_TRIES = 5

_STATE_MESSAGES = {
    FocusState.LOCKED: "Locked: the focus is being measured and corrected.",
    FocusState.SEARCHING: "Searching: no marker is in sight. The last correction is held.",
    FocusState.HOLDING: "Holding: no marker can be measured, so imaging goes on at the last "
    "correction and may be out of focus. Pause to look at the slide, or to replace a marker.",
}


@dataclass
class _Tracked:
    index: int
    marker: Marker
    follower: Follower
    generation: int
    prior_drift: Shift
    """The run's drift when this marker was taught, from which its follower counts."""
    drift: Shift
    is_taught: bool = False
    is_good: bool = True
    image: NDArray[Any] | None = None

    @property
    def label(self) -> str:
        return self.marker.label(self.index)


class Tracker:
    """The markers of one run. Drift is always the total since the start, never a sum of steps."""

    def __init__(
        self,
        experiment: Experiment,
        microscope: Microscope,
        writer: RunWriter,
        journal: Journal,
        checkpoint: Callable[[], None],
    ) -> None:
        self._focus = experiment.focus
        self._microscope = microscope
        self._clock = microscope.patience.clock
        self._writer = writer
        self._journal = journal
        self._checkpoint = checkpoint
        markers = experiment.markers if self._focus.method != "none" else ()
        self._tracked = [self._track(i, marker, 0, Shift()) for i, marker in enumerate(markers)]
        self.field = DriftField([(marker.x, marker.y) for marker in markers]) if markers else None
        self.state = FocusState.STARTING if markers else FocusState.OFF
        self.is_searching = False
        """A lost marker has places left to be looked for."""
        self._measurement_count = 0
        self._round = 0

    def teach(self) -> None:
        """Learn each marker that is not known yet."""
        for tracked in self._tracked:
            if not tracked.is_taught:
                self._teach(tracked)
                self._set_state(FocusState.LOCKED)

    def measure(self, soft_deadline_s: float, hard_deadline_s: float) -> bool:
        """Measure every marker, and return whether all were found.

        A marker that was already lost, and that the others stand in for, is looked for until
        the soft deadline. Any other has until the hard one.
        """
        self._round += 1
        found: dict[int, Measurement] = {}
        latest: dict[int, Measurement] = {}

        def look(tracked: _Tracked, deadline_s: float) -> None:
            latest[tracked.index] = result = self._look(tracked, found, deadline_s)
            if result.drift is not None:
                found[tracked.index] = result

        try:
            if len(self._tracked) > 1:  # a glance at all, before any is searched for
                for tracked in self._tracked:
                    look(tracked, self._clock.now())
            # They take turns to go first, since the first search may use all the time.
            turn = self._round % len(self._tracked)
            for tracked in self._tracked[turn:] + self._tracked[:turn]:
                needed = tracked.is_good or not found
                deadline_s = hard_deadline_s if needed else soft_deadline_s
                if tracked.index not in latest or (
                    tracked.index not in found and (needed or self._clock.now() < deadline_s)
                ):
                    look(tracked, deadline_s)
        finally:  # what is in the table counts, even if the round was cut short
            self._combine(found)
        for tracked in self._tracked:
            self._note_standing(tracked, latest[tracked.index], others_found=bool(found))
        self.is_searching = any(result.searching for result in latest.values())
        lost_state = FocusState.SEARCHING if self.is_searching else FocusState.HOLDING
        self._set_state(FocusState.LOCKED if found else lost_state)
        return len(found) == len(self._tracked)

    def store_images(self, time_point: int) -> None:
        """Store how each marker looked at its latest measurement."""
        for tracked in self._tracked:
            if tracked.image is not None:
                self._writer.add_marker_image(
                    tracked.index, tracked.generation, time_point, tracked.image
                )
                tracked.image = None

    def replace_marker(self, index: int, marker: Marker) -> None:
        """Follow another mark in this marker's place, with no step in the correction."""
        assert self.field is not None
        prior_drift = Shift(*self.field.at(marker.x, marker.y)[:3])
        tracked = self._track(index, marker, self._tracked[index].generation + 1, prior_drift)
        self._teach(tracked, announce=True)

    def restore(self, run: Run) -> None:
        """Take up the references, the replacements and the drift of a run that stopped."""
        notices, drift = run.notices, run.drift
        details = notices["detail"][notices["kind"] == MARKER_REPLACED]
        replacements = {detail["round"]: detail for detail in map(json.loads, details)}
        good_rounds: dict[int, dict[int, Measurement]] = {}
        for row in map(DriftRow._make, drift[drift["measured"]].itertuples(index=False)):
            good_rounds.setdefault(row.round, {})[row.marker] = Measurement(
                drift=Shift(row.dx_um, row.dy_um, row.dz_um),
                z_uncertainty_um=row.z_uncertainty_um,
                xy_uncertainty_um=row.xy_uncertainty_um,
            )
        for number in sorted({*good_rounds, *replacements}):
            if detail := replacements.get(number):
                marker, prior = Marker(**detail["marker"]), Shift(*detail["prior_drift"])
                self._install(self._track(detail["index"], marker, detail["generation"], prior))
            elif number:
                self._combine(good_rounds[number])
        self._round = max([0, *drift["round"], *replacements])
        self._measurement_count = len(drift)
        for tracked in self._tracked:
            if tracked.generation < generation_count(run, tracked.index):
                tracked.follower.restore(read_reference(run, tracked.index, tracked.generation))
                tracked.is_taught = True

    def _track(self, index: int, marker: Marker, generation: int, prior_drift: Shift) -> _Tracked:
        view = MicroscopeView(
            self._microscope,
            marker,
            self._focus,
            prior_drift_um=prior_drift.z,
            checkpoint=self._checkpoint,
        )
        follower = FOLLOWERS[self._focus.method](view, marker, self._focus)
        return _Tracked(index, marker, follower, generation, prior_drift, drift=prior_drift)

    def _install(self, tracked: _Tracked) -> None:
        assert self.field is not None
        self._tracked[tracked.index] = tracked
        self.field.replace(tracked.index, (tracked.marker.x, tracked.marker.y))

    def _teach(self, tracked: _Tracked, *, announce: bool = False) -> None:
        for tries_left in reversed(range(_TEACHING_TRIES)):
            try:
                result = tracked.follower.teach()
                break
            except MarkerError as error:
                raise MarkerError(f"{tracked.label} {error}") from error
            except DeviceFault as fault:
                message = f"{tracked.label} could not be learnt: {fault}"
                if not tries_left:
                    raise DeviceFault(fault.device, f"{message} Check that device.") from fault
                self._journal.tell("warning", "device", f"{message} Starting it again.")
        self._writer.add_reference(tracked.index, tracked.generation, tracked.follower.reference())
        tracked.is_taught = True
        if announce:
            self._round += 1
            self._install(tracked)
            marker = tracked.marker
            self._journal.tell(
                "info",
                MARKER_REPLACED,
                f"{tracked.label} is now the mark at ({marker.x:g}, {marker.y:g}, {marker.z:g}).",
                {
                    "index": tracked.index,
                    "round": self._round,
                    "generation": tracked.generation,
                    "marker": marker.model_dump(),
                    "prior_drift": tracked.prior_drift,
                },
            )
        self._record(tracked, result, round_number=self._round if announce else 0)

    def _look(
        self, tracked: _Tracked, found: dict[int, Measurement], deadline_s: float
    ) -> Measurement:
        assert self.field is not None
        marker = tracked.marker
        expected = tracked.drift
        if not tracked.is_good and len(self._tracked) > 1:
            expected = Shift(*self.field.at(marker.x, marker.y)[:3])
        if found:  # the slide has moved about as it did under the marker measured last
            index, result = next(reversed(found.items()))
            assert result.drift is not None
            other = self._tracked[index]
            before = other.drift if other.is_good else self.field.at(other.marker.x, other.marker.y)
            expected = expected.plus(result.drift.minus(Shift(*before[:3])))
        try:
            result = tracked.follower.measure(expected.minus(tracked.prior_drift), deadline_s)
        except DeviceFault as fault:
            self._journal.tell("warning", "device", f"{tracked.label} was not measured: {fault}")
            result = Measurement(drift=None, note=str(fault))
        return self._record(tracked, result, self._round)

    def _record(self, tracked: _Tracked, result: Measurement, round_number: int) -> Measurement:
        """Store a measurement, and return it with its drift counted from the run's start."""
        if result.drift is not None:
            result = replace(result, drift=result.drift.plus(tracked.prior_drift))
        drift = result.drift or Shift(math.nan, math.nan, math.nan)
        number, now = self._measurement_count, self._clock.now()
        self._measurement_count += 1
        row = DriftRow(
            measurement=number,
            round=round_number,
            time_point=self._journal.time_point,
            time_s=now,
            marker=tracked.index,
            marker_name=tracked.marker.name or "",
            measured=result.drift is not None,
            dx_um=float(drift.x),
            dy_um=float(drift.y),
            dz_um=float(drift.z),
            z_um=float(tracked.marker.z - tracked.prior_drift.z + drift.z),
            z_uncertainty_um=float(result.z_uncertainty_um),
            xy_uncertainty_um=float(result.xy_uncertainty_um),
            match=float(result.match),
            sharpness=float(max((value for _, value in result.curve), default=math.nan)),
            frame_count=len(result.curve),
            at_edge=bool(result.at_edge),
            note=result.note,
        )
        self._writer.add_rows([row])
        self._writer.add_rows(
            [CurveRow(number, tracked.index, now, float(z), float(s)) for z, s in result.curve]
        )
        if result.image is not None:
            tracked.image = result.image
        if result.warning:
            self._journal.tell("warning", "marker", f"{tracked.label} {result.warning}")
        return result

    def _combine(self, found: dict[int, Measurement]) -> None:
        assert self.field is not None
        good = {}
        for index, result in found.items():
            assert result.drift is not None
            self._tracked[index].drift = result.drift
            own_drift = result.drift.minus(self._tracked[index].prior_drift)
            good[index] = own_drift, result.z_uncertainty_um, result.xy_uncertainty_um
        self.field.update(good)

    def _note_standing(self, tracked: _Tracked, result: Measurement, *, others_found: bool) -> None:
        is_good = result.drift is not None
        if is_good and not tracked.is_good:
            self._journal.tell("info", "marker", f"{tracked.label} was found again.")
        elif tracked.is_good and not is_good:
            reason = f" ({result.note.rstrip('.')})" if result.note else ""
            cover = " The other markers stand in for it." if others_found else ""
            self._journal.tell("warning", "marker", f"{tracked.label} is lost{reason}.{cover}")
        tracked.is_good = is_good
        assert self.field is not None
        self._journal.warn_while(
            tracked.index in self.field.suspects,
            "marker",
            tracked.index,
            f"{tracked.label} contradicts the others, and is set aside until it agrees again.",
        )

    def _set_state(self, state: FocusState) -> None:
        if state != self.state:
            self.state = state
            level: Level = "info" if state == FocusState.LOCKED else "warning"
            self._journal.tell(level, "state", _STATE_MESSAGES[state], {"state": state})
