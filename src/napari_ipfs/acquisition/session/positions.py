"""Corrects each position: its saved coordinates plus the drift, inside the limits."""

import math
from typing import NamedTuple

import numpy as np

from napari_ipfs.acquisition.planning.plan import Plan
from napari_ipfs.acquisition.session.jumps import NOTICEABLE_SHARE
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import FocusSettings
from napari_ipfs.focus import name_positions
from napari_ipfs.hardware import StagePosition
from napari_ipfs.notices import NoticeKind, Notifier
from napari_ipfs.storage import AddedPosition, Layout, PositionMoved, PositionsRefined, Run
from napari_ipfs.tracking import Carrier, FocusState, Shift, Tracker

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

    def __init__(
        self,
        plan: Plan,
        focus: FocusSettings,
        z_bounds: tuple[float, float],
        tracker: Tracker,
        notifier: Notifier,
    ) -> None:
        self._plan = plan
        self._focus = focus
        self._z_bounds = z_bounds
        self._tracker = tracker
        self._notifier = notifier
        self._saved = [
            StagePosition(position.x_um, position.y_um, position.z_um, offset)
            for position, offset in zip(plan.positions, plan.lock_offsets, strict=True)
        ]
        self.start_lock_offset: float | None = None
        """For positions with no offset, once another position's offset could reach them."""
        self._has_lock_offsets = any(offset is not None for offset in plan.lock_offsets)
        self._reach_um = [plan.reach_um(index) for index in range(len(plan.positions))]
        self._moved: set[int] = set()
        self._held_drift_um: dict[int, float] = {}
        """For positions that the user focused while their markers were lost, the drift then."""

    @property
    def lock_offsets(self) -> list[float | None]:
        """Each position's offset of the hardware lock."""
        return [place.lock_offset for place in self._saved]

    def set_plan(self, plan: Plan, layout: Layout) -> None:
        """Follow a revised plan. The layout has its new positions with the drift taken out."""
        self._plan = plan
        for index in range(len(self._saved), len(plan.positions)):
            added, offset = layout.positions[index], plan.lock_offsets[index]
            self._saved.append(StagePosition(added.x_um, added.y_um, added.z_um, offset))
            self._reach_um.append(plan.reach_um(index))
            self._has_lock_offsets |= offset is not None
            self._note_if_held(index)

    def drift_at(self, added: AddedPosition, carrier: str | None) -> tuple[float, float, float]:
        """Return the drift now at a position that is about to be added."""
        x, y, z = self._drift_on(carrier, StagePosition(*added.given_um))[0]
        return float(x), float(y), float(z)

    def target(self, position: int) -> Target:
        """Return a position's target, always from its saved coordinates and the total drift."""
        saved = self._saved[position]
        if saved.lock_offset is None and self._has_lock_offsets:
            saved = saved._replace(lock_offset=self.start_lock_offset)
        drift, error_um = self._drift(position, saved)
        low, high = self.room_um(position)
        dz = min(max(drift.z, low), high)
        place = StagePosition(saved.x + drift.x, saved.y + drift.y, saved.z + dz, saved.lock_offset)
        return Target(place, Shift(drift.x, drift.y, dz), error_um, dz != drift.z, drift.z)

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
        self._saved[position] = StagePosition(*Shift(*place[:3]).minus(drift), offset)
        self._has_lock_offsets |= offset is not None
        self._moved.add(position)
        self._note_if_held(position)
        edit = PositionMoved(position=position, saved=self._saved[position])
        message = f"{self._label(position)} is now at ({place.x:g}, {place.y:g}, {place.z:g})."
        self._notifier.emit("info", edit.kind, message, edit.detail())

    def is_settled(self, position: int) -> bool:
        """Tell whether the user has moved or dropped a position in this run."""
        return position in self._moved or self._plan.positions[position].dropped_at is not None

    def set_saved_z(self, position: int, z_um: float) -> None:
        """Give a position the Z that it has with no drift. The caller stores the change."""
        self._saved[position] = self._saved[position]._replace(z=z_um)

    def restore(self, run: Run) -> None:
        """Apply the changes that were made before a run stopped."""
        added_count = sum(len(revision.added) for revision in run.manifest.revisions)
        kept = len(self._saved) - added_count
        del self._saved[kept:], self._reach_um[kept:]
        self.set_plan(self._plan, run.layout)
        for refined in PositionsRefined.read_all(run.notices):  # never after a move
            for position, z_um in refined.z_um.items():
                self.set_saved_z(position, z_um)
        for edit in PositionMoved.read_all(run.notices):
            self._moved.add(edit.position)
            self._saved[edit.position] = place = StagePosition(*edit.saved)
            self._has_lock_offsets |= place.lock_offset is not None

    def warn(self) -> None:
        """Tell the user when the drift nears a limit, or the markers cannot follow the slide."""
        focus, layouts = self._focus, self._plan.positions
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
        self._warn_of_missed_drift({index: estimate.z for index, estimate in estimates.items()})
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
        if outside := [index for index, estimate in estimates.items() if estimate.outside]:
            others = f" and {len(outside) - 1} more" if len(outside) > 1 else ""
            self._notifier.warn_once(
                True,
                NoticeKind.COVERAGE,
                None,
                f"{self._label(outside[0])}{others}: far outside the markers, where a tilt or a "
                "bend of the slide is not followed. Place markers around the positions.",
            )
        for carrier in filter(None, dict.fromkeys(carriers)):
            own = [place for place, on in zip(self._saved, carriers, strict=True) if on is carrier]
            self._warn_of_shape(carrier, own)

    def _note_if_held(self, position: int) -> None:
        self._held_drift_um.pop(position, None)
        if self.state(position) in (FocusState.SEARCHING, FocusState.HOLDING):
            self._held_drift_um[position] = self.target(position).drift_um

    def _warn_of_missed_drift(self, drifts_um: dict[int, float]) -> None:
        """Warn when returning markers add drift that the user has already focused out."""
        steps_um = {
            index: abs(drifts_um[index] - self._held_drift_um.pop(index))
            for index in sorted(self._held_drift_um.keys() & drifts_um.keys())
            if self.state(index) == FocusState.LOCKED
        }
        least_um = NOTICEABLE_SHARE * self._focus.z_range
        if wrong := [index for index, um in steps_um.items() if um > least_um]:
            names = name_positions(wrong, [position.name for position in self._plan.positions])
            self._notifier.emit(
                "warning",
                NoticeKind.JUMP,
                f"You focused {names} while the markers were lost. They are back, and have changed "
                f"the correction by up to {max(steps_um.values()):.1f} µm, so the frames there may "
                "be out of focus by as much. Pause the run and focus again.",
            )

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
        return self._plan.carriers.get(self.name(position))

    def _drift(self, position: int, place: StagePosition) -> tuple[Shift, float]:
        return self._drift_on(self._chosen_carrier(position), place)

    def _drift_on(self, carrier: str | None, place: StagePosition) -> tuple[Shift, float]:
        return drift_to_correct(self._tracker, self._focus, place.x, place.y, carrier)

    def z_range_um(self, position: int) -> tuple[float, float]:
        """Return the lowest and highest Z at which all of a position's planes are allowed."""
        below, above = self._reach_um[position]
        return self._z_bounds[0] - min(below, 0), self._z_bounds[1] - max(above, 0)

    def name(self, position: int) -> str:
        """Return the name of a position."""
        return self._plan.positions[position].name

    def _label(self, position: int) -> str:
        return f'Position "{self.name(position)}"'
