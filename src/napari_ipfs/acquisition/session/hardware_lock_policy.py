"""Decides whether to accept the Z that a hardware lock finds at a position."""

import math

from napari_ipfs.acquisition.session.positions import CorrectedPositions, Target
from napari_ipfs.acquisition.session.state import RunState, is_handover
from napari_ipfs.hardware import DeviceFault, StagePosition
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import FrameRow, SampleFocusRow
from napari_ipfs.tracking import FocusState
from napari_ipfs.tracking.calibration import offset_moves_objective

# At a position's first visit, a hardware lock that is this far from the saved Z is suspect.
_DISAGREEMENT_UM = 0.7
_FAR = (
    'The hardware lock holds position "{subject}" {um:.1f} µm from its saved Z plus the drift, and '
    "is followed. If that is not meant, check the position's offset."
)


class HardwareLockPolicy:
    """Lets the hardware lock start from the markers' correction, and checks where it ends."""

    def __init__(self, run: RunState, positions: CorrectedPositions) -> None:
        self._run, self._positions = run, positions
        self._microscope, self._notifier = run.microscope, run.notifier
        self._last_difference_um: dict[int, float] = {}
        """By position, how far the hardware lock last was from the markers' correction."""
        self._sample_offset_um: dict[int, float] = {}
        self._checked: set[int] = set()
        self._wrong_offset: set[int] = set()
        """The positions at which an ignored offset leaves the hardware lock out of focus."""
        self._obeys_offset: bool | None = None

    def refine(self, position: int, target: Target, *, markers_locked: bool) -> Target:
        """Return the target with the hardware lock's Z, or unchanged if that Z is not trusted."""
        lock = self._microscope.hardware_lock
        assert lock is not None
        try:
            target = self._refine(position, target, markers_locked=markers_locked)
            problem = ""
        except DeviceFault as fault:
            if fault.device != lock.settings.device:
                raise
            problem = str(fault)
        instead = "The markers' correction is used alone."
        if self._positions.state(position) == FocusState.FOLLOWING:
            instead = "The position follows its sample alone."
        elif not markers_locked:
            instead = "No marker is being measured, so its frames may be out of focus."
        self._notifier.warn_once(
            bool(problem),
            NoticeKind.HARDWARE_LOCK,
            position,
            f'The hardware lock is not used at position "{self._positions.name(position)}". '
            f"{problem} {instead}",
        )
        return target

    def apply(self, record: object) -> None:
        """Recall from the frames of a stopped run where the hardware lock was accepted.

        The next Z is accepted as a new start if the user may have refocused or moved the slide.
        """
        if isinstance(record, SampleFocusRow):
            self._sample_offset_um[record.position] = record.applied_offset_um
        elif isinstance(record, FrameRow):
            self._recall(record)
        elif is_handover(record):
            self._last_difference_um.clear()
            self._wrong_offset.clear()
            self._checked.clear()

    def _recall(self, frame: FrameRow) -> None:
        position, unknown = frame.position, math.nan if self._run.focus.follow_sample else 0.0
        if self._notifier.is_warning_of(NoticeKind.HARDWARE_LOCK, position):  # it was not used
            return
        self._checked.add(position)
        target = self._positions.target(position)
        lock_um = frame.correction_z_um - self._sample_offset_um.get(position, unknown)
        if frame.state == FocusState.LOCKED and not target.at_limit and math.isfinite(lock_um):
            self._last_difference_um[position] = lock_um - target.correction.z

    def _refine(self, position: int, target: Target, *, markers_locked: bool) -> Target:
        """Return the refined target, or raise a DeviceFault that names the hardware lock."""
        lock = self._microscope.hardware_lock
        assert lock is not None
        device = lock.settings.device
        if lock.defect:
            raise DeviceFault(device, lock.defect)
        if position not in self._wrong_offset:
            z = self._microscope.engage_hardware_lock(target.place)
            if position not in self._checked:
                z = self._check_first_visit(position, target.place, z)
        if position in self._wrong_offset:
            raise DeviceFault(device, f'"{device}" accepts an offset, but does not move for it.')

        difference_um = z - target.place.z
        dz = target.correction.z + difference_um
        low, high = self._positions.room_um(position)
        if not low <= dz <= high:
            raise DeviceFault(device, f'"{device}" asks for a Z past max_drift or z_limits.')
        if markers_locked and not target.at_limit:
            # A slide bends slowly, so a step that the markers did not see is another surface.
            step_um = abs(difference_um - self._last_difference_um.get(position, difference_um))
            if step_um > self._run.focus.z_range:
                message = f'"{device}" has stepped by {step_um:.1f} µm against the markers.'
                raise DeviceFault(device, message)
            self._last_difference_um[position] = difference_um
        place, correction = target.place._replace(z=z), target.correction._replace(z=dz)
        return Target(place, correction, math.nan, False, target.drift_um, True)

    def _check_first_visit(self, position: int, place: StagePosition, z: float) -> float:
        """If the hardware lock is not where the user put the position, test its offset."""
        offset, distance_um = place.lock_offset, abs(z - place.z)
        if offset is not None and distance_um > _DISAGREEMENT_UM:
            # Only the user's own offsets are known to be safe.
            offsets = offset, self._positions.start_lock_offset, *self._positions.lock_offsets
            known = [each for each in offsets if each is not None]
            other = max(known, key=lambda each: abs(each - offset))
            if self._obeys_offset is None and other != offset:
                found = place._replace(z=z)
                self._obeys_offset = offset_moves_objective(self._microscope, found, other)
                z = self._microscope.engage_hardware_lock(place)
            if self._obeys_offset is False:
                self._wrong_offset.add(position)
        if distance_um > 2 * _DISAGREEMENT_UM and position not in self._wrong_offset:
            name = self._positions.name(position)
            self._notifier.warn(NoticeKind.HARDWARE_LOCK, "far", _FAR, name, um=distance_um)
        self._checked.add(position)
        return z
