"""One command to a stage, and the wait until it has truly been carried out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pymmcore_plus import CMMCorePlus

from napari_ipfs.acquisition.patience import Patience

# A reading within this part of the tolerance needs no second look.
_SPOT_ON = 0.04
_SECOND_LOOK_S = 0.05
# A stage that has not covered half of a small step gets this long to start.
_SLOW_START_S = 1.5


@dataclass(frozen=True)
class Move:
    """A move whose target has passed the guards."""

    device: str
    send: Callable[[], None]
    read: Callable[[], Sequence[float]]
    target_um: Sequence[float]
    tolerance_um: float
    settle_time_s: float

    def make(self, core: CMMCorePlus, patience: Patience) -> None:
        """Send the command, and return when the stage has settled at its target."""
        step_um = self._distance_um()
        self.send()
        patience.wait_for(lambda: not core.deviceBusy(self.device), "still busy")
        idle_at_s = patience.clock.now()

        # Some stages say that they are idle while they move, so only the readings count.
        def has_arrived() -> bool:
            before_um = self._distance_um()
            if before_um <= _SPOT_ON * self.tolerance_um:
                return True
            patience.sleep(_SECOND_LOOK_S)
            after_um = self._distance_um()
            has_started = after_um < step_um / 2 or patience.clock.now() - idle_at_s > _SLOW_START_S
            return has_started and before_um <= after_um <= self.tolerance_um

        patience.wait_for(has_arrived, "not at its target")
        patience.sleep(self.settle_time_s)

    def _distance_um(self) -> float:
        return math.dist(self.read(), self.target_um)
