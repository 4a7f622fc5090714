"""Moves the stages, inside the Z limits."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

from pymmcore_plus import CMMCorePlus, DeviceType

from napari_ipfs.cancel import CancelToken
from napari_ipfs.clock import Clock, SystemClock
from napari_ipfs.errors import LimitError
from napari_ipfs.experiment import Direction, HardwareLock, HardwareSettings
from napari_ipfs.hardware.camera import Camera, Frame, ImageSink
from napari_ipfs.hardware.discovery import find_drives, objective_labels, toward_sample_sign
from napari_ipfs.hardware.hardware_lock import LEAST_MOVE_UM, HardwareLockControl
from napari_ipfs.hardware.light_path import LightPath
from napari_ipfs.hardware.lights import Lights
from napari_ipfs.hardware.retry import BadResponseError, DeviceFault, RetryPolicy
from napari_ipfs.hardware.settling import LampTimer
from napari_ipfs.hardware.stage_move import complete_move
from napari_ipfs.hardware.travel import declared_travel_um
from napari_ipfs.notices import NoticeKind, Notifier

_logger = logging.getLogger(__name__)

LONGEST_RUN_UP_UM = 20.0
"""The run-up while the backlash is being measured, and afterwards if that failed."""

_ROUNDING_UM = 1e-6
# A hardware lock starts this far from the expected focus, so that its response can be seen. The
# second distance is for when the focus happens to be at the first.
_LOCK_STARTS_UM = (1.0, 3.0)
# A hardware lock that is on undoes a step of this size within this time.
_FREE_STEP_UM = 2.0
_FREE_WAIT_S = 2.5


class StagePosition(NamedTuple):
    """A position's stage coordinates, and the offset of its hardware lock."""

    x: float
    y: float
    z: float
    lock_offset: float | None = None


class Microscope:
    """The only class that moves the stages. It enforces the Z limits. Making one moves nothing.

    Z means the focus drive's position. With a stack drive, the limits bound the sum of both.
    """

    def __init__(
        self,
        core: CMMCorePlus,
        z_limits: tuple[float, float],
        toward_sample: Direction | None,
        hardware: HardwareSettings | None = None,
        clock: Clock | None = None,
        *,
        cancel: CancelToken | None = None,
        notifier: Notifier | None = None,
    ) -> None:
        self.core = core
        self.hardware = hardware = hardware or HardwareSettings()
        self.drives = find_drives(core, hardware)
        self.toward_sample = toward_sample_sign(core, self.drives.focus_drive, toward_sample)
        self.clock: Clock = clock or SystemClock()
        self.notifier = notifier = notifier or Notifier()
        self.retry = RetryPolicy(hardware, self.clock, cancel or CancelToken(), notifier)
        self.lights = Lights(core, hardware, self.retry, notifier)
        self.camera = Camera(core, self.lights, self.retry, notifier, hardware.lamp_settle_time)
        self.lamp = LampTimer(core, self.camera, self.retry, notifier)
        self.light_path = LightPath(core, self.retry, self.camera)
        # An autofocus device that we do not use must still be off, or it would fight us.
        autofocus = core.getAutoFocusDevice()
        lock = hardware.lock or (HardwareLock(device=autofocus) if autofocus else None)
        self.hardware_lock: HardwareLockControl | None = None
        if lock:
            self.hardware_lock = HardwareLockControl(
                core,
                lock,
                self.retry,
                notifier,
                is_used=hardware.lock is not None,
                drive_is_free=self._focus_drive_is_free,
            )
        self.backlash_um: float | None = None
        """Of the focus drive. NaN while it is being measured, or if it could not be."""
        self.has_moved = False
        self.stack_rest_um = self._read(self.drives.stack_drive) if self.drives.stack_drive else 0.0
        """Where the stack drive stands between stacks."""
        self._z_limits = z_limits
        self._travel_um = declared_travel_um(core, self.drives.focus_drive)
        self._stack_sign = -1 if hardware.stack_drive_reversed else 1
        # The targets that were last reached. A Z is kept only if it was approached properly.
        self._xy: tuple[float, float] | None = None
        self._z: float | None = None
        self._stack_um: float | None = None

    @property
    def z_bounds(self) -> tuple[float, float]:
        """The lowest and highest Z allowed, with the stack drive at rest."""
        return self._reach(self.stack_rest_um)

    @property
    def run_up_um(self) -> float:
        """The run-up in use: the setting, or more if the backlash needs it. 0 stays 0."""
        setting, backlash_um = self.hardware.run_up, self.backlash_um
        if backlash_um is None or not setting:
            return setting
        needed_um = LONGEST_RUN_UP_UM if math.isnan(backlash_um) else 1.25 * backlash_um + 0.5
        return max(setting, round(needed_um, 1))

    def position(self) -> tuple[float, float, float]:
        """Return X, Y and Z as the stages report them. X and Y are 0 with no XY stage."""
        return *self._read_xy(), self._read(self.drives.focus_drive)

    @property
    def stack_height_um(self) -> float:
        """What a stack drive at rest adds to Z, as the limits count it."""
        return self._stack_sign * self.stack_rest_um

    def objectives(self) -> dict[str, str]:
        """Return the objective that each turret has in place."""
        return self.retry.call(
            "Objective turret", "report its position", lambda: objective_labels(self.core)
        )

    def move_to(self, x: float, y: float, z: float, stack_offset_um: float = 0.0) -> None:
        """Go to a place and wait until the stages are there.

        XY is crossed at the height farther from the sample, and Z is approached toward the
        sample. The offset goes to the stack drive if there is one.
        """
        if not (math.isfinite(x) and math.isfinite(y)):
            raise LimitError(f"({x}, {y}) is not a place on the stage.")
        self._checked_z(z + stack_offset_um, self.stack_rest_um)
        if not self.drives.stack_drive:
            self._travel(x, y, z + stack_offset_um)
            return
        self._checked_z(z, self.stack_rest_um)
        if (self._xy, self._z) != ((x, y), z):
            self._rest_stack_drive()
        elif stack_offset_um:  # first, because testing that it has let go moves the focus drive
            self.release_hardware_lock()
        self._travel(x, y, z)
        self._move_stack_drive(self.stack_rest_um + self._stack_sign * stack_offset_um)

    def retreat_to(self, z: float) -> None:
        """Move away from the sample with no run-up, which leaves the backlash in Z."""
        self.release_hardware_lock()
        self._retreat(self._read(self.drives.focus_drive), z, self._stack_position())

    def longest_sequence(self) -> int:
        """Return how many planes the hardware can step through by itself."""
        drive = self.drives.stack_drive or self.drives.focus_drive
        try:
            if self.core.isStageSequenceable(drive):
                return self.core.getStageSequenceMaxLength(drive)
        except RuntimeError as error:
            _logger.info('"%s" is not sequenced, because asking it failed: %s', drive, error)
        return 1

    def take_sequence(
        self, z: float, stack_offsets_um: Sequence[float], on_image: ImageSink | None = None
    ) -> list[Frame]:
        """Let the hardware step through a stack, starting from its first plane."""
        heights = [self._checked_z(z + offset, self.stack_rest_um) for offset in stack_offsets_um]
        if drive := self.drives.stack_drive:
            steps = [self.stack_rest_um + self._stack_sign * offset for offset in stack_offsets_um]
            self._stack_um = None
        else:
            drive, steps = self.drives.focus_drive, heights
            self._z = None
        self.release_hardware_lock()
        self.core.loadStageSequence(drive, steps)
        try:
            self.core.startStageSequence(drive)
            return self.camera.burst(len(steps), on_image)
        finally:
            self.core.stopStageSequence(drive)

    def disarm_sequence(self) -> None:
        """Keep a camera that was abandoned in a hardware sequence from stepping the drive later."""
        if self.longest_sequence() > 1:
            self.core.stopStageSequence(self.drives.stack_drive or self.drives.focus_drive)

    def engage_hardware_lock(self, place: StagePosition) -> float:
        """Go to a place, let the hardware lock focus there, and return the Z that it found.

        If the lock moves the stack drive, that is counted as Z, and the next move hands it over
        to the focus drive. So stacks stay centred in the stack drive's travel.
        """
        lock = self.hardware_lock
        if lock is None:
            raise ValueError("This microscope has no hardware lock.")
        device, (low, high) = lock.settings.device, self.z_bounds
        self._checked_z(place.z, self.stack_rest_um)
        named = self.drives.focus_drive, self.drives.stack_drive, lock.settings.offset_drive
        others = set(self.core.getLoadedDevicesOfType(DeviceType.Stage)).difference(named)
        before = {d: self._read(d) for d in others if "piezo" in d.lower()}
        for distance_um in _LOCK_STARTS_UM:
            start_um = min(max(place.z - self.toward_sample * distance_um, low), high)
            self.move_to(place.x, place.y, start_um)
            z = self._engage(lock, place.lock_offset, start_um)
            if abs(z - start_um) > LEAST_MOVE_UM:
                self._z = None if self._stack_um is None and self.drives.stack_drive else z
                return z
            for drive, was_um in before.items():
                if abs(self._read(drive) - was_um) > LEAST_MOVE_UM:
                    lock.defect = f'"{device}" moves "{drive}". Name that in hardware.stack_drive.'
                    self.release_hardware_lock()
                    self._move(drive, was_um)
                    raise DeviceFault(device, lock.defect)
        raise DeviceFault(
            device, f'"{device}" says that it holds, but does not move the objective.'
        )

    def _engage(self, lock: HardwareLockControl, offset: float | None, start_um: float) -> float:
        device, (low, high) = lock.settings.device, self.z_bounds

        def read_z() -> float:
            z = self._height_um()
            if not low - self.hardware.z_tolerance <= z <= high + self.hardware.z_tolerance:
                raise DeviceFault(device, f'"{device}" drove past z_limits, and was switched off.')
            return z

        def engage() -> float:
            if offset is not None:
                lock.set_offset(offset)
            lock.engage(read_z)
            z = lock.settled_z(read_z, start_um)
            lock.confirm_offset(offset)
            if abs(self._stack_position() - self.stack_rest_um) < LEAST_MOVE_UM / 2:
                self._stack_um = self.stack_rest_um  # the lock may stay on for a single plane
            return z

        self._z = self._stack_um = None
        try:
            # A lock that never engages is no reason to end the run: our correction remains.
            return self.retry.call(device, "engage", engage, essential=False)
        except BaseException:
            try:
                with self.retry.cancel.shielded():
                    lock.release()
            except Exception:  # the next move tries again, and the first error matters more
                _logger.exception("The hardware lock could not be switched off.")
            raise

    def back_off(self, distance_um: float = math.inf) -> None:
        """Move away from the sample, at most to the limit, with no XY move."""
        self.release_hardware_lock()
        here = self._read(self.drives.focus_drive)
        stack_um = self._stack_position()
        self._retreat(here, here - self.toward_sample * distance_um, stack_um)
        self._rest_stack_drive()

    def release_to_user(self) -> None:
        """Leave the microscope ready for the user, and warn of each step that fails."""
        self.camera.release_to_user()
        # A position that the user focuses must be valid with the stack drive at rest.
        for step in (self.release_hardware_lock, self._rest_stack_drive):
            try:
                step()
            except DeviceFault as fault:
                wording = "{cause} Check that device before you move the stage or refocus."
                self.notifier.warn(NoticeKind.DEVICE, "not at rest", wording, cause=str(fault))

    def invalidate_cache(self) -> None:
        """Assume nothing about the state of the devices, because the user has had them."""
        self._xy = self._z = self._stack_um = None
        self.camera.invalidate_cache()
        self.light_path.invalidate_cache()
        if self.hardware_lock:
            self.hardware_lock.invalidate_cache()

    def _travel(self, x: float, y: float, z: float) -> None:
        toward, hardware = self.toward_sample, self.hardware
        here = self._read(self.drives.focus_drive)
        if self._z is not None and abs(here - self._z) > hardware.z_tolerance:
            self._z = None
        xy_distance = math.dist(self._read_xy(), (x, y)) if self.drives.xy_stage else 0.0
        crosses = bool(self.drives.xy_stage) and (
            self._xy != (x, y) or xy_distance > hardware.xy_tolerance
        )
        if not crosses and self._z == z:
            return
        if self.hardware_lock and self.hardware_lock.may_be_on:
            self.release_hardware_lock()
            # While it was on, it may have moved the drive, and the reading may have been stale.
            here, self._z = self._read(self.drives.focus_drive), None

        backlash_is_taken_up = self._z is not None and toward * (z - self._z) >= 0
        low_point = z if backlash_is_taken_up else z - toward * self.run_up_um
        if not backlash_is_taken_up:
            self._warn_if_run_up_is_cut(z)
        if crosses and hardware.retract_distance and xy_distance > hardware.long_move:
            retracted = toward * (min(toward * here, toward * z) - hardware.retract_distance)
            low_point = toward * min(toward * low_point, toward * retracted)
        if crosses:
            self.camera.light_off()
        self._retreat(here if self._z is None else self._z, low_point, self._stack_position())
        if crosses:
            self._xy = None
            self._move(self.drives.xy_stage, x, y)
        self._xy = x, y
        if self._z != z:
            self._move_focus_drive(z)
            self._z = z

    def _warn_if_run_up_is_cut(self, z: float) -> None:
        room_um = abs(z - self.z_bounds[0 if self.toward_sample > 0 else 1])
        if self.backlash_um and self.backlash_um - room_um > self.hardware.z_tolerance:
            self.notifier.warn_once(
                True,
                NoticeKind.LIMIT,
                "run-up",
                f"At Z = {z:.1f} µm, z_limits leave {room_um:.1f} µm for the run-up, but the "
                f"backlash is {self.backlash_um:.1f} µm, so frames there are out of focus. Move "
                "the limit that is farther from the sample.",
            )

    def _focus_drive_is_free(self) -> bool:
        """Step away from the sample once, and return whether no hardware lock undid the step."""
        drive = self.drives.focus_drive
        self._stack_um = None
        here, height_um = self._read(drive), self._height_um()
        low, high = self._reach(self._stack_position())
        z = min(max(here - self.toward_sample * _FREE_STEP_UM, low), high)
        if self.toward_sample * (here - z) < _FREE_STEP_UM / 2:  # no room, so the switch must do
            return not (self.hardware_lock and self.hardware_lock.is_on())
        self._z, self.has_moved = None, True
        self.core.setPosition(drive, z)
        self.retry.sleep(_FREE_WAIT_S)
        return abs(self._height_um() - height_um - (z - here)) < abs(here - z) / 2

    def _height_um(self) -> float:
        """Return the Z that would give the present focus with the stack drive at rest."""
        moved_um = self._stack_sign * (self._stack_position() - self.stack_rest_um)
        return self._read(self.drives.focus_drive) + moved_um

    def _retreat(self, here: float, z: float, stack_um: float) -> None:
        """Go to `z`, or as far as the limits allow, but only if that is away from the sample."""
        low, high = self._reach(stack_um)
        z = min(max(z, low), high)
        if self.toward_sample * (z - here) < 0:
            self._move_focus_drive(z)

    def _move_focus_drive(self, z: float) -> None:
        z = self._checked_z(z, self._stack_position())
        self._z = None
        self._move(self.drives.focus_drive, z)

    def _rest_stack_drive(self) -> None:
        if self.drives.stack_drive:
            try:
                self._move_stack_drive(self.stack_rest_um)
            except LimitError as error:  # from outside the limits, the focus drive must go first
                _logger.info("The stack drive does not return to rest yet: %s", error)

    def _move_stack_drive(self, target_um: float) -> None:
        if self._stack_um == target_um:
            return
        z = self._read(self.drives.focus_drive) if self._z is None else self._z
        self._checked_z(z, target_um)
        self.release_hardware_lock()
        self._stack_um = None
        self._move(self.drives.stack_drive, target_um)
        self._stack_um = target_um

    def _move(self, stage: str, *target_um: float) -> None:
        """Move a drive to a Z that was checked against the limits, or the XY stage to X and Y."""
        core, hardware, retry, is_xy = self.core, self.hardware, self.retry, len(target_um) == 2

        def send() -> None:
            (core.setXYPosition if is_xy else core.setPosition)(stage, *target_um)
            retry.wait_for(lambda: not core.deviceBusy(stage), "still busy")

        def distance_um() -> float:
            place_um = core.getXYPosition(stage) if is_xy else [core.getPosition(stage)]
            return math.dist(place_um, target_um)

        def move() -> None:
            tolerance_um = hardware.xy_tolerance if is_xy else hardware.z_tolerance
            complete_move(send, distance_um, tolerance_um, retry)
            retry.sleep(hardware.xy_settle_time if is_xy else hardware.z_settle_time)

        self.has_moved = True
        task = "reach ({:.1f}, {:.1f})" if is_xy else "reach Z = {:.2f}"
        retry.call(stage, task.format(*target_um), move)

    def release_hardware_lock(self) -> None:
        """Switch any hardware lock off, so that nothing but us moves the objective."""
        if self.hardware_lock:
            self.retry.call(
                self.hardware_lock.settings.device, "switch off", self.hardware_lock.release
            )

    def _read(self, drive: str) -> float:
        def read() -> float:
            if not math.isfinite(z := self.core.getPosition(drive)):
                raise BadResponseError(f"it reports {z}")
            return z

        return self.retry.call(f"{drive} read-out", "report its position", read)

    def _read_xy(self) -> tuple[float, float]:
        if not (stage := self.drives.xy_stage):
            return 0.0, 0.0
        x, y = self.retry.call(
            f"{stage} read-out", "report its position", lambda: self.core.getXYPosition(stage)
        )
        return x, y

    def _stack_position(self) -> float:
        if not self.drives.stack_drive:
            return 0.0
        return self._read(self.drives.stack_drive) if self._stack_um is None else self._stack_um

    def _bounds(self, stack_um: float) -> tuple[float, float]:
        low, high = self._z_limits
        return low - self._stack_sign * stack_um, high - self._stack_sign * stack_um

    def _reach(self, stack_um: float) -> tuple[float, float]:
        """Return the bounds, cut to the travel that the focus drive declares."""
        (low, high), (least, most) = self._bounds(stack_um), self._travel_um
        return max(low, least), min(high, most)

    def _checked_z(self, z: float, stack_um: float) -> float:
        """Return `z`, less any rounding error past a limit, or raise if it is outside."""
        low, high = self._bounds(stack_um)
        if not low - _ROUNDING_UM <= z <= high + _ROUNDING_UM:
            raise LimitError(
                f"Z = {z:.2f} µm is outside the limits, {low:g} to {high:g} µm, so the move was "
                "refused. Widen z_limits only if that is safe."
            )
        return min(max(z, low), high)
