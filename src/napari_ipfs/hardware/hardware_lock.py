"""Switches a hardware focus lock, such as Nikon's PFS, and confirms each command.

Adapters accept commands and drop them, report "locked" early or for ever, and refresh the Z reading
only once a second while the lock is on. So no command and no status is believed on its own.
"""

import logging
from collections.abc import Callable
from functools import cached_property
from statistics import median

import numpy as np
from pymmcore_plus import CMMCorePlus

from napari_ipfs.experiment import HardwareLock
from napari_ipfs.hardware.retry import BadResponseError, DeviceFault, RetryPolicy
from napari_ipfs.notices import NoticeKind, Notifier

_logger = logging.getLogger(__name__)

LEAST_MOVE_UM = 0.3
"""A smaller change of Z may be the jitter of a hardware lock, and not its response."""

_OFF_SENDS = 2
_READING_INTERVAL_S = 0.04
_READINGS_AVERAGED = 5
_STEADY_UM = 0.15
# Zeiss's Definite Focus applies an offset only in fullFocus, and only with this method.
_METHOD, _APPLY = "Focus Method", "Apply"


class HardwareLockControl:
    """A lock named by its properties, or else Micro-Manager's autofocus device.

    Parameters
    ----------
    is_used
        Whether it will be engaged. The status of a lock that is only kept off is not read.
    drive_is_free
        Moves the focus drive a little, and tells whether it stayed there.
    """

    def __init__(
        self,
        core: CMMCorePlus,
        settings: HardwareLock,
        retry: RetryPolicy,
        notifier: Notifier,
        *,
        is_used: bool,
        drive_is_free: Callable[[], bool],
    ) -> None:
        self.settings = settings
        self.defect = ""
        """Why it is never engaged again, as a sentence. Empty while it is trusted."""
        self.longest_settling_s = 0.0
        """The longest time that its Z has gone on changing after it reported that it holds."""
        self._core = core
        self._retry = retry
        self._notifier = notifier
        self._is_used = is_used
        self._drive_is_free = drive_is_free
        self._known_off = False
        self._locked_means_in_tolerance = False
        self._offset: float | None = None

    @property
    def may_be_on(self) -> bool:
        """Whether it is not known to be off."""
        return not self._known_off

    @cached_property
    def _has_method(self) -> bool:
        lock = self.settings
        return lock.switch_property is None and self._core.hasProperty(lock.device, _METHOD)

    @property
    def _focuses_once(self) -> bool:
        return self._is_used and (self.settings.full_focus or self._has_method)

    def is_on(self) -> bool:
        """Ask the device whether it is switched on."""
        lock = self.settings
        if lock.switch_property is None:
            return self._core.isContinuousFocusEnabled()
        return str(self._core.getProperty(lock.device, lock.switch_property)) == lock.on_value

    def offset(self) -> float | None:
        """Return its offset, if it has one."""
        if self.settings.offset_drive:
            return self._core.getPosition(self.settings.offset_drive)
        return self._core.getAutoFocusOffset() if self.settings.switch_property is None else None

    def set_offset(self, offset: float) -> None:
        """Set its offset. It is switched off first, so that the objective does not follow."""
        self.release()
        if drive := self.settings.offset_drive:
            self._core.setPosition(drive, offset)
            self._retry.wait_for(lambda: not self._core.deviceBusy(drive), "still busy")
        else:
            self._core.setAutoFocusOffset(offset)
        self._offset = offset
        if not self._focuses_once:  # such a lock reports an offset only once it has applied it
            self.confirm_offset(offset)

    def confirm_offset(self, offset: float | None) -> None:
        """Raise unless it reports this offset. Some locks reset theirs when they first engage."""
        if offset is None:
            return
        # The unit is the device's own. One whose offsets are large may count in whole steps.
        tolerance = min(max(0.005 * abs(offset), 0.05), 0.5)

        def is_taken() -> bool:
            reading = self.offset()
            return reading is None or abs(reading - offset) <= tolerance

        failure = f"it did not take the offset {offset:g}"
        self._retry.wait_for(is_taken, failure, self.settings.timeout / 2)

    def engage(self, read_z: Callable[[], object] = lambda: None) -> None:
        """Switch it on and wait until it says that it holds, calling `read_z` meanwhile."""
        self.release()
        if self.defect:
            raise DeviceFault(self.settings.device, self.defect)
        if self._focuses_once:
            self._focus_once()
            return
        self._known_off = False
        self._switch(on=True)

        def holds() -> bool:
            read_z()
            return self.is_on() and self._says_locked()

        self._retry.wait_for(holds, "not locked", self.settings.timeout)

    def settled_z(self, read_z: Callable[[], float], start_um: float) -> float:
        """Return the Z that it holds, once the readings have been steady for `settle_time`.

        A reading that is still at `start_um` may be stale, so it counts only after `timeout`.
        """
        clock, count = self._retry.clock, _READINGS_AVERAGED
        began_s = clock.now()
        times_s: list[float] = []
        readings: list[float] = []
        while True:
            times_s.append(clock.now() - began_s)
            readings.append(read_z())
            z, is_late = median(readings[-count:]), times_s[-1] > self.settings.timeout
            first = int(np.searchsorted(times_s, times_s[-1] - self.settings.settle_time)) - count
            if first >= 0 and (is_late or abs(z - start_um) > LEAST_MOVE_UM):
                jitter_um = float(np.median(np.abs(np.diff(readings[first:]))))
                tolerance_um = max(_STEADY_UM, 1.5 * jitter_um)
                if abs(median(readings[first : first + count]) - z) <= tolerance_um:
                    break
            if times_s[-1] > self.settings.timeout + 2 * self.settings.settle_time:
                raise BadResponseError(f"its Z was still changing after {times_s[-1]:.0f} s")
            self._retry.sleep(_READING_INTERVAL_S)
        if not (self._focuses_once or self._says_locked()):
            raise BadResponseError("it lost the glass again")
        is_away = np.abs(np.subtract(readings, z)) > 2 * tolerance_um
        self.longest_settling_s = max(self.longest_settling_s, times_s[int(np.argmin(is_away))])
        return z

    def release(self) -> None:
        """Switch it off. If its readings do not confirm that, test whether it holds the drive."""
        if self._known_off:
            return
        if not any(self._switch_off() for _ in range(_OFF_SENDS)):
            if not self._drive_is_free():
                raise BadResponseError("it stays on, and the focus drive is not moved against it")
            # Such a status clears once the step has taken the focus out of the lock's tolerance.
            self._locked_means_in_tolerance = not (self.is_on() or self._says_locked())
            self._known_off = self._locked_means_in_tolerance
            if self._known_off:
                return
            self.defect = (
                f'The status of "{self.settings.device}" cannot be trusted: it reads on or locked '
                "after it was switched off."
            )
            message = (
                f"{self.defect} It does not hold the objective, and is not engaged again. Restart "
                "the hardware lock before the next run."
            )
            self._notifier.warn_once(True, NoticeKind.HARDWARE_LOCK, "status", message)
        self._known_off = True

    def invalidate_cache(self) -> None:
        """Assume that it may be on, because the user has had the microscope."""
        self._known_off = False

    def _focus_once(self) -> None:
        core, device = self._core, self.settings.device
        if (offset := self.offset() if self._offset is None else self._offset) is not None:
            self.set_offset(offset)  # it is forgotten each time that it has been applied
        method = core.getProperty(device, _METHOD) if self._has_method else None
        self._known_off = False
        try:
            if method:
                core.setProperty(device, _METHOD, _APPLY)
            core.fullFocus()
            self._retry.wait_for(lambda: not core.deviceBusy(device), "still busy")
        finally:
            if method:
                core.setProperty(device, _METHOD, method)

    def _switch_off(self) -> bool:
        """Send the command, and return whether the readings confirm it."""
        self._switch(on=False)
        has_status = self._is_used and not self._locked_means_in_tolerance
        try:
            self._retry.wait_for(
                lambda: not (self.is_on() or (has_status and self._says_locked())),
                "still on or locked",
                self.settings.timeout / _OFF_SENDS,
            )
        except BadResponseError as error:
            _logger.info('"%s" was switched off, but is %s.', self.settings.device, error)
            return False
        return True

    def _switch(self, *, on: bool) -> None:
        lock = self.settings
        if lock.switch_property is None:
            self._core.enableContinuousFocus(on)
        else:
            value = lock.on_value if on else lock.off_value
            self._core.setProperty(lock.device, lock.switch_property, value)

    def _says_locked(self) -> bool:
        lock = self.settings
        if lock.status_property is None:
            return self._core.isContinuousFocusLocked()
        return str(self._core.getProperty(lock.device, lock.status_property)) == lock.locked_value
