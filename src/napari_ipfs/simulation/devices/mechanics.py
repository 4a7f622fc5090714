"""A motorised axis with a finite speed, backlash and ringing."""

import math
from dataclasses import dataclass

_RINGING_UM = 1.5
_RINGING_HZ = 7.0


@dataclass
class Axis:
    """One motor. Its encoder measures neither the backlash nor the random error of the load."""

    target_um: float
    speed_um_per_s: float
    overhead_s: float
    resolution_um: float = 0.0
    backlash_um: float = 0.0
    """The signed offset of the load from the motor after a move away from the sample."""
    settle_s: float = 0.0
    """How long the load rings after a move, until 1% of the amplitude is left."""

    def __post_init__(self) -> None:
        self.place(self.target_um)

    def place(self, position_um: float) -> None:
        """Set the position instantly, with no backlash offset."""
        self.target_um = self._from_um = self._to_um = self._load_from_um = position_um
        self._start_s = self.arrival_s = self.idle_s = float("-inf")
        self._scatter_um = 0.0

    def travel_time_s(self, target_um: float, time_s: float) -> float:
        """Return how long a move takes if there is no fault."""
        return self.overhead_s + abs(target_um - self.encoder_um(time_s)) / self.speed_um_per_s

    def move(
        self,
        target_um: float,
        time_s: float,
        busy_s: float,
        *,
        lag_s: float = 0.0,
        reach: float = 1.0,
        error_um: float = 0.0,
    ) -> None:
        """Start a move that covers the fraction `reach`, and lasts `lag_s` longer than `busy_s`."""
        self._load_from_um = self._geared_um(time_s)
        self._from_um = self.encoder_um(time_s)
        self.target_um = target_um
        end_um = target_um + (1 - reach) * (self._from_um - target_um)
        if self.resolution_um:
            end_um = round(end_um / self.resolution_um) * self.resolution_um
        if end_um != self._from_um:
            self._scatter_um = error_um
        self._to_um = end_um
        self._start_s, self.idle_s = time_s, time_s + busy_s
        self.arrival_s = self.idle_s + lag_s

    def stop(self, time_s: float) -> None:
        """Halt where it is."""
        self.move(self.encoder_um(time_s), time_s, busy_s=0)

    def encoder_um(self, time_s: float) -> float:
        """Return the position that the device reports."""
        if time_s >= self.arrival_s:
            return self._to_um
        done = max(time_s - self._start_s, 0) / max(self.arrival_s - self._start_s, 1e-9)
        return self._from_um + done * (self._to_um - self._from_um)

    def load_um(self, time_s: float) -> float:
        """Return the true position."""
        return self._geared_um(time_s) + self._scatter_um + self._ringing_um(time_s)

    def _ringing_um(self, time_s: float) -> float:
        since_s = time_s - self.arrival_s
        if not 0 <= since_s < 3 * self.settle_s:
            return 0.0
        amplitude_um = min(max(self._to_um - self._from_um, -_RINGING_UM), _RINGING_UM)
        decay = math.pow(100, -since_s / self.settle_s)
        return amplitude_um * decay * math.cos(2 * math.pi * _RINGING_HZ * since_s)

    def _geared_um(self, time_s: float) -> float:
        motor_um = self.encoder_um(time_s)
        low_um, high_um = sorted((motor_um, motor_um + self.backlash_um))
        return min(max(self._load_from_um, low_um), high_um)
