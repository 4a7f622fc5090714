"""Faults to inject into the virtual devices."""

import threading
from collections import Counter
from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass
from typing import Literal, Self, get_args

from napari_ipfs.clock import Clock
from napari_ipfs.errors import InputError
from napari_ipfs.simulation.clock import sleep_fully
from napari_ipfs.simulation.scene import random_stream
from napari_ipfs.simulation.truth import Truth

FaultKind = Literal[
    "timeout",
    "dead",
    "failed_snap",
    "repeated_frame",
    "dropped_frame",
    "blank_frame",
    "dark_frame",
    "saturated_frame",
    "lag",
    "no_arrival",
    "slow_move",
    "lock_fails",
    "stall",
    "hang",
]
# A stall takes real time even on a virtual clock, so it is only injected by name.
_TRANSIENT: tuple[FaultKind, ...] = tuple(
    kind for kind in get_args(FaultKind) if kind not in ("dead", "hang", "stall")
)
_TIMEOUT_S = 5.0
_STALL_S = 120.0
_STALL_REAL_S = 1.5


@dataclass(frozen=True)
class Fault:
    """One kind of fault, and when it occurs. It occurs when all the given conditions hold.

    Parameters
    ----------
    kind
        What goes wrong.
    device
        The label of the device. By default, every device that can have this fault.
    rate
        The probability that it affects a call.
    calls
        The calls that it affects, counted from 1 among those that match `device` and `between`.
    between
        The start and end of the period in which it occurs, in seconds on the microscope's clock.

    Raises
    ------
    InputError
        If the kind is unknown, or the rate is not a probability.
    """

    kind: FaultKind
    _: KW_ONLY
    device: str | None = None
    rate: float = 1.0
    calls: Collection[int] | None = None
    between: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.kind not in get_args(FaultKind):
            kinds = ", ".join(get_args(FaultKind))
            raise InputError(f'There is no fault "{self.kind}". Choose from {kinds}.')
        if not 0 <= self.rate <= 1:
            raise InputError(f"A fault's rate is {self.rate}. Give a chance from 0 to 1.")


class Faults(tuple[Fault, ...]):
    """The faults of one microscope: `Faults(Fault("lag", rate=0.1), ...)`."""

    __slots__ = ()

    def __new__(cls, *faults: Fault) -> Self:
        """Collect the faults."""
        return super().__new__(cls, faults)

    def __getnewargs__(self) -> tuple[Fault, ...]:
        return tuple(self)

    @classmethod
    def random(cls, rate: float) -> Self:
        """Return every kind of fault from which a device soon recovers, each at this rate."""
        return cls(*(Fault(kind, rate=rate) for kind in _TRANSIENT))


class FaultInjector:
    """Decides which calls fail."""

    def __init__(self, seed: int, clock: Clock, truth: Truth) -> None:
        self.faults = Faults()
        self._random = random_stream(seed, "faults", round(truth.now() * 1000))
        self._clock, self._truth = clock, truth
        self._calls: Counter[int] = Counter()
        self._dead: set[str] = set()
        self._lock = threading.Lock()
        self._replaced = threading.Event()

    def use(self, faults: Faults) -> None:
        """Replace the faults, reset the call counts, and revive dead and hanging devices."""
        with self._lock:
            self.faults = faults
            self._calls.clear()
            self._dead.clear()
            self._replaced.set()
            self._replaced = threading.Event()

    def check_query(self, device: str) -> None:
        """Fail a query if the device has died."""
        if device in self._dead:
            raise RuntimeError(f'Error in device "{device}": the device does not respond')

    def check_command(self, device: str) -> None:
        """Fail a command if the device dies or times out, and block it if the device stalls."""
        self._block_if_stalled(device)
        if device not in self._dead and self.fault_occurs("dead", device):
            self._dead.add(device)
        self.check_query(device)
        if self.fault_occurs("timeout", device):
            sleep_fully(self._clock, _TIMEOUT_S)
            raise RuntimeError(f'Error in device "{device}": the command timed out')

    def _block_if_stalled(self, device: str) -> None:
        """Keep a command from returning: for two minutes, or until the faults are replaced."""
        replaced, clock = self._replaced, self._clock
        hangs = self.fault_occurs("hang", device)
        if not hangs and not self.fault_occurs("stall", device):
            return
        end_s = clock.now() + _STALL_S
        while not replaced.is_set() and (left_s := end_s - clock.now()) > 0:
            clock.sleep(left_s)
        # Whatever watches the device does so in real time.
        replaced.wait(None if hangs else _STALL_REAL_S)

    def fault_occurs(self, kind: FaultKind, device: str) -> bool:
        """Count a call that could have this fault, and tell whether the fault occurs."""
        with self._lock:
            time_s, occurred = self._truth.now(), False
            for index, fault in enumerate(self.faults):
                if fault.kind != kind or fault.device not in (None, device):
                    continue
                if fault.between and not fault.between[0] <= time_s < fault.between[1]:
                    continue
                self._calls[index] += 1
                if fault.calls is None or self._calls[index] in fault.calls:
                    occurred |= self._random.random() < fault.rate
            if occurred:
                self._truth.record_fault(device, kind)
            return occurred
