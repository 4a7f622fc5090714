"""A reflection-based focus lock, like Nikon's PFS."""

import math
from collections.abc import Callable

import numpy as np

from napari_ipfs.simulation.devices.mechanics import Axis
from napari_ipfs.simulation.scene import Scene

LOCKED = "Locked in focus"
_SEARCHING = "Focusing"
_FAILED = "Focus lock failed"
_IN_RANGE = "Within range of focus search"
_OUT_OF_RANGE = "Out of focus search range"

_ENGAGE_S = 0.4
_FOLLOW_STEP_S = 30.0
_STALE_S = 1.0
_TOLERANCE_UM = 0.7
_SLOW_APPROACH_S = 0.5  # a time constant


class HardwareLockModel:
    """Holds the objective at an offset from the glass, while that stays within its range.

    Parameters
    ----------
    glass_z
        For a time, the Z drive's position that focuses the glass; NaN with no slide.
    """

    def __init__(
        self,
        scene: Scene,
        drive: Axis,
        glass_z: Callable[[float], float],
        random: np.random.Generator,
    ) -> None:
        self.on = False
        self.offset_um = 0.0
        """What the offset reads."""
        self._held_offset_um = 0.0
        self._quirks = scene.lock_quirks
        self._is_stuck = False
        self._start_um = self._reading_um = self._read_s = 0.0
        self._scene, self.drive, self._glass_z, self._random = scene, drive, glass_z, random
        self._failed = False
        self._engaged_s = math.inf
        self._followed_s = 0.0

    def switch_on(self, time_s: float, *, fails: bool) -> None:
        """Start to search for the glass."""
        if self._is_stuck:
            return
        self._is_stuck = "stuck_status" in self._quirks
        self.on, self._failed = True, fails
        self._start_um = self._reading_um = self.drive.encoder_um(time_s)
        self._read_s = time_s
        self._engaged_s = self._followed_s = max(time_s, self.drive.arrival_s) + _ENGAGE_S

    def switch_off(self, time_s: float) -> None:
        """Leave the objective where it is."""
        self.follow(time_s)
        self.on = self.on and "stays_on" in self._quirks

    def set_offset(self, offset_um: float, time_s: float) -> None:
        """Take a new offset, unless a quirk prevents it."""
        self.follow(time_s)
        if "offset_ignored" not in self._quirks:
            self.offset_um = offset_um
            if "offset_echoed" not in self._quirks:
                self._held_offset_um = offset_um

    def drive_reading_um(self, time_s: float) -> float:
        """Return what the Z drive reports, which may be stale while the lock is on."""
        self.follow(time_s)
        if not (self.on and "stale_z" in self._quirks) or time_s >= self._read_s + _STALE_S:
            self._reading_um, self._read_s = self.drive.encoder_um(time_s), time_s
        return self._reading_um

    def holds(self, time_s: float) -> bool:
        """Tell whether it is locked."""
        self.follow(time_s)
        return self.on and not self._failed and time_s >= self._engaged_s

    def status(self, time_s: float) -> str:
        """Return what its status property says."""
        says_so_early = self.on and "early_status" in self._quirks
        goal_um = self._goal_um(time_s) if "in_tolerance" in self._quirks else None
        is_near = goal_um is not None and abs(goal_um - self.drive.load_um(time_s)) < _TOLERANCE_UM
        if self.holds(time_s) or says_so_early or self._is_stuck or is_near:
            return LOCKED
        if self.on:
            return _SEARCHING if time_s < self._engaged_s else _FAILED
        return _OUT_OF_RANGE if self._goal_um(time_s) is None else _IN_RANGE

    def follow(self, time_s: float) -> None:
        """Follow the glass up to `time_s`, in short steps so that only a jump breaks the lock."""
        while self.on and not self._failed and time_s >= self._followed_s:
            self._followed_s = min(self._followed_s + _FOLLOW_STEP_S, time_s)
            if (goal_um := self._goal_um(self._followed_s)) is None:
                self._failed = True
                return
            if "early_status" in self._quirks:
                left = math.exp((self._engaged_s - self._followed_s) / _SLOW_APPROACH_S)
                goal_um += left * (self._start_um - goal_um)
            self.drive.place(goal_um + self._random.normal(0, self._scene.lock_noise))
            if self._followed_s == time_s:
                return

    def _goal_um(self, time_s: float) -> float | None:
        goal_um = self._glass_z(time_s) + self._held_offset_um
        in_range = abs(goal_um - self.drive.load_um(time_s)) <= self._scene.lock_range
        return goal_um if in_range else None
