"""Corrects each position: its saved coordinates plus the drift, inside the limits."""

import math
from typing import NamedTuple

import numpy as np

from napari_ipfs.acquisition.session.jumps import NOTICEABLE_SHARE
from napari_ipfs.acquisition.session.state import RunState
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import FocusSettings
from napari_ipfs.focus import Floats, name_positions
from napari_ipfs.hardware import StagePosition
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import DriftMissed, PositionMoved, PositionsRefined
from napari_ipfs.tracking import Carrier, FocusState, Shift, Tracker
from napari_ipfs.wording import short_list

# Warn when the first share of the room for drift is used. Warn again only after the drift has
# fallen below the second.
_NEARLY_USED = 0.8
_WELL_CLEAR = 0.7
# A scan reaches about 2.5 depths of field, so this share of z_range is about a tenth of one.
_NOTICEABLE = 0.04


class Target(NamedTuple):
    """Where to image a position now."""

    place: StagePosition
    correction: Shift
    error_um: float
    at_limit: bool
    """The drift is more than the limits let us follow."""
    drift_um: float = 0.0
    """The markers' Z drift here, whatever the limits."""
    by_hardware_lock: bool = False
    """The hardware lock has set Z, in place of the markers."""


def drift_to_correct(
    tracker: Tracker, focus: FocusSettings, x: float, y: float, carrier: str | None
) -> tuple[Shift, float]:
    """Return the drift at a place as far as the settings correct it, and the error of its Z."""
    drift, error_um = tracker.drift_at(x, y, carrier)
    if not focus.correct_xy or math.hypot(drift.x, drift.y) <= focus.xy_deadband:
        drift = Shift(z=drift.z)
    return drift, error_um


def correction_room_um(
    z: float, z_range: tuple[float, float], max_drift: float
) -> tuple[float, float]:
    """Return the lowest and highest correction that keep a Z in a range."""
    low, high = z_range
    return min(max(low - z, -max_drift), high - z), max(min(high - z, max_drift), low - z)


class CorrectedPositions:
    """The positions of one run, with the user's changes to them."""

    def __init__(self, run: RunState, tracker: Tracker) -> None:
        self._run, self._tracker = run, tracker
        self._focus, self._notifier = run.focus, run.notifier
        self.start_lock_offset: float | None = None
        """For positions with no offset, once another position's offset could reach them."""
        self._saved: list[StagePosition] = []
        self._moved: set[int] = set()
        self._held_um: dict[int, Shift] = {}
        """For positions that the user focused while their markers were lost, the drift then."""
        self._missed_um: dict[int, Shift] = {}
        """For those positions, the drift that the markers showed when they returned."""
        self.add_new()

    @property
    def lock_offsets(self) -> list[float | None]:
        """Each position's offset of the hardware lock."""
        return [place.lock_offset for place in self._saved]

    def add_new(self) -> None:
        """Take in the plan's new positions, which the layout has with the drift taken out."""
        plan, layout = self._run.plan, self._run.layout
        for index in range(len(self._saved), len(plan.positions)):
            new, offset = layout.positions[index], plan.lock_offsets[index]
            self._saved.append(StagePosition(new.x_um, new.y_um, new.z_um, offset))

    def apply(self, record: object) -> None:
        """Change the positions as an edit says."""
        if isinstance(record, PositionMoved):
            self._saved[record.position] = StagePosition(*record.saved)
            self._moved.add(record.position)
            self._missed_um.pop(record.position, None)
            self._held_um.pop(record.position, None)
            if record.held_um is not None:
                self._held_um[record.position] = Shift(*record.held_um)
        elif isinstance(record, DriftMissed):
            for position, missed_um in record.missed_um.items():
                self._held_um.pop(position, None)
                self._missed_um[position] = Shift(*missed_um)
        elif isinstance(record, PositionsRefined):
            for position in record.z_um.keys() - self._moved:
                self._saved[position] = self._saved[position]._replace(z=record.z_um[position])

    def target(self, position: int) -> Target:
        """Return a position's target, always from its saved coordinates and the total drift."""
        saved = self._saved[position]
        if saved.lock_offset is None and any(p.lock_offset is not None for p in self._saved):
            saved = saved._replace(lock_offset=self.start_lock_offset)
        drift, error_um = self._drift(position, saved)
        drift = drift.minus(self._missed_um.get(position, Shift()))
        low, high = self.room_um(position)
        dz = min(max(drift.z, low), high)
        place = StagePosition(saved.x + drift.x, saved.y + drift.y, saved.z + dz, saved.lock_offset)
        return Target(place, Shift(drift.x, drift.y, dz), error_um, dz != drift.z, drift.z)

    def uncorrected_xy_um(self, position: int) -> Floats:
        """Return the markers' drift in X and Y at a position, less what is corrected of it."""
        saved = self._saved[position]
        drift, _ = self._tracker.drift_at(saved.x, saved.y, self._chosen_carrier(position))
        return np.array(drift.minus(self._drift(position, saved)[0])[:2])

    def is_held(self, position: int) -> bool:
        """Return whether all the markers of a position's carrier are lost."""
        return self.state(position) in (FocusState.SEARCHING, FocusState.HOLDING)

    def state(self, position: int) -> FocusState:
        """Return the state of a position's own carrier."""
        carrier = self.carrier(position)
        return carrier.state if carrier else self._tracker.state

    def carrier(self, position: int) -> Carrier | None:
        """Return the carrier that a position is on, or None if no markers are followed."""
        saved = self._saved[position]
        return self._tracker.carrier_at(saved.x, saved.y, self._chosen_carrier(position))

    def room_um(self, position: int) -> tuple[float, float]:
        """Return the lowest and highest Z correction that a position may get."""
        z = self._saved[position].z
        return correction_room_um(z, self.z_range_um(position), self._focus.max_drift)

    def check(self, position: int, place: StagePosition) -> None:
        """Raise unless the position can be imaged at this place."""
        if not 0 <= position < len(self._saved):
            raise InputError(f"There is no position {position}: the run has {len(self._saved)}.")
        low, high = self.z_range_um(position)
        if not (low <= place.z <= high and math.isfinite(place.x) and math.isfinite(place.y)):
            raise InputError(
                f"{self._label(position)} cannot be imaged at ({place.x:g}, {place.y:g}, "
                f"{place.z:g}). To stay inside z_limits its Z must be from {low:g} to {high:g} µm."
            )

    def move(self, position: int, place: StagePosition) -> None:
        """Image a position at this place from now on, counting only further drift."""
        drift, _ = self._drift(position, place)
        offset = (
            self._saved[position].lock_offset if place.lock_offset is None else place.lock_offset
        )
        edit = PositionMoved(
            position=position,
            saved=(*Shift(*place[:3]).minus(drift), offset),
            held_um=drift if self.is_held(position) else None,
        )
        message = f"{self._label(position)} is now at ({place.x:g}, {place.y:g}, {place.z:g})."
        self._notifier.emit("info", edit.kind, message, edit.detail())

    def is_settled(self, position: int) -> bool:
        """Tell whether the user has moved or dropped a position in this run."""
        return position in self._moved or self._run.plan.positions[position].dropped_at is not None

    def take_back_missed_drift(self) -> None:
        """When markers return, keep the positions that were focused without them where they are."""
        missed_um = {
            index: self._drift(index, self._saved[index])[0].minus(held_um)
            for index, held_um in self._held_um.items()
            if self.state(index) == FocusState.LOCKED
        }
        if not missed_um:
            return
        largest_um = max(abs(each.z) for each in missed_um.values())
        names = name_positions(sorted(missed_um), self._run.plan.names)
        self._notifier.emit(
            "warning" if largest_um > NOTICEABLE_SHARE * self._focus.z_range else "info",
            DriftMissed.kind,
            f"You focused {names} while the markers were lost. They are back, and have drifted by "
            f"up to {largest_um:.1f} µm, which is not corrected there a second time. If the slide "
            "moved after you focused, pause the run and focus again.",
            DriftMissed(missed_um=dict(missed_um)).detail(),
        )

    def warn(self) -> None:
        """Tell the user when the drift nears a limit, or the markers cannot follow the slide."""
        focus, layouts = self._focus, self._run.plan.positions
        carriers = [
            None if p.dropped_at is not None else self.carrier(i) for i, p in enumerate(layouts)
        ]
        estimates = {
            index: carrier.field.at(place.x, place.y)
            for index, (carrier, place) in enumerate(zip(carriers, self._saved, strict=True))
            if carrier
        }
        if not estimates:
            return
        largest_um = max(abs(estimate.z) for estimate in estimates.values())
        self._warn_nearing(
            "max_drift",
            largest_um / focus.max_drift,
            f"The drift has reached {largest_um:.1f} µm, and no more than max_drift "
            f"({focus.max_drift:g} µm) is corrected. Check that the slide is clamped.",
        )
        used, worst = max((self._limits_used(i, e.z), i) for i, e in estimates.items())
        self._warn_nearing(
            "z_limits",
            used,
            f"The drift is bringing {self._label(worst)} close to z_limits. Past them it will "
            "be imaged at the limit, out of focus.",
        )
        self._notifier.warn_once(
            used > 1 or largest_um > focus.max_drift,
            NoticeKind.LIMIT,
            "reached",
            "The drift is more than the limits allow. Positions that would pass them are imaged "
            'at the limit, and their frames are marked "at limit".',
        )
        if outside := [f'"{self.name(i)}"' for i, each in estimates.items() if each.outside]:
            self._notifier.warn_once(
                True,
                NoticeKind.COVERAGE,
                None,
                f"Position {short_list(outside, 1)}: far outside the markers, where a tilt or a "
                "bend of the slide is not followed. Place markers around the positions.",
            )
        for carrier in filter(None, dict.fromkeys(carriers)):
            own = [place for place, on in zip(self._saved, carriers, strict=True) if on is carrier]
            self._warn_of_shape(carrier, own)

    def _warn_of_shape(self, carrier: Carrier, places: list[StagePosition]) -> None:
        """Warn if one smooth surface through the carrier's markers may not describe it."""
        z_range, bending_um = self._focus.z_range, carrier.field.bending_um
        which = f" of {carrier.label}" if len(self._tracker.carriers) > 1 else ""
        # A scan reaches about 2.5 depths of field, so this is about half of one.
        self._warn_nearing(
            carrier.label,
            _NEARLY_USED * bending_um / (z_range / 5),
            f"The slide bends more than the markers{which} can follow: they predict each other "
            f"only to {bending_um:.2f} µm. More markers, closer to the positions, would help.",
            NoticeKind.BENDING,
        )
        xy_um = np.array([(place.x, place.y) for place in places])
        if message := carrier.separation_warning(xy_um, _NOTICEABLE * z_range):
            self._notifier.warn_once(True, NoticeKind.CARRIER, carrier.name, message)

    def _warn_nearing(
        self, subject: str, used: float, message: str, kind: NoticeKind = NoticeKind.LIMIT
    ) -> None:
        if used >= _NEARLY_USED or used < _WELL_CLEAR:
            self._notifier.warn_once(used >= _NEARLY_USED, kind, subject, message)

    def _limits_used(self, position: int, dz: float) -> float:
        """Return the part of a position's room inside z_limits that this drift takes."""
        low, high = self.z_range_um(position)
        z = self._saved[position].z
        return abs(dz) / max(high - z if dz > 0 else z - low, 1e-9)

    def _chosen_carrier(self, position: int) -> str | None:
        return self._run.plan.carriers.get(self.name(position))

    def _drift(self, position: int, place: StagePosition) -> tuple[Shift, float]:
        carrier = self._chosen_carrier(position)
        return drift_to_correct(self._tracker, self._focus, place.x, place.y, carrier)

    def z_range_um(self, position: int) -> tuple[float, float]:
        """Return the lowest and highest Z at which all of a position's planes are allowed."""
        below, above = self._run.plan.reach_um(position)
        low, high = self._run.microscope.z_bounds
        return low - min(below, 0), high - max(above, 0)

    def name(self, position: int) -> str:
        """Return the name of a position."""
        return self._run.plan.positions[position].name

    def _label(self, position: int) -> str:
        return f'Position "{self.name(position)}"'
