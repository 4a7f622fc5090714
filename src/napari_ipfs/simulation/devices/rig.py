"""The physical state that the virtual devices share."""

import math
import threading
from collections.abc import Callable

import numpy as np

from napari_ipfs.clock import Clock
from napari_ipfs.simulation.clock import VirtualClock
from napari_ipfs.simulation.devices.hardware_lock import HardwareLockModel
from napari_ipfs.simulation.devices.mechanics import Axis
from napari_ipfs.simulation.faults import FaultInjector, FaultKind
from napari_ipfs.simulation.optics import Channel, Magnification
from napari_ipfs.simulation.scene import Scene, random_stream
from napari_ipfs.simulation.slide.motion import Slide
from napari_ipfs.simulation.slide.specimen import Specimen
from napari_ipfs.simulation.truth import Point, Truth

USUAL_LASER_POWER = 5.0

_SLOW_MOVE_S = 8.0
_LAG_S = 1.0
_SHORT_REACH = 0.5
_LONGEST_POLL_S = 0.5


class Rig:
    """A microscope stand with a slide on it."""

    def __init__(
        self, scene: Scene, seed: int, clock: Clock, start: Point | None = None, log: bool = True
    ) -> None:
        self.scene, self.seed, self.clock = scene, seed, clock
        self._origin_s = 0.0 if isinstance(clock, VirtualClock) else clock.now()
        self.mutex = threading.RLock()
        """Held to read or change the state, but never while time passes."""
        self.slide = Slide(scene, seed)
        self.specimen = Specimen(scene, seed, self.slide)
        self.truth = Truth(scene, self.slide, self.now, log)
        self.injector = FaultInjector(seed, clock, self.truth)

        start = start or (self.truth.marker() if scene.markers else self.truth.position())
        backlash_um = self.slide.toward_sample * scene.backlash
        self.x, self.y = Axis(start.x, 10_000, 0.05), Axis(start.y, 10_000, 0.05)
        self.z = Axis(start.z, 1000, 0.01, scene.z_resolution, backlash_um)
        self.x.settle_s = self.y.settle_s = scene.xy_settle_s
        self.z.settle_s = scene.z_settle_s
        self.piezo = Axis(0.0, 20_000, 0.003, 0.001)
        self._scatter = self.random("stage")
        moves_piezo = "moves_piezo" in scene.lock_quirks
        held, self._not_held = (self.piezo, self.z) if moves_piezo else (self.z, self.piezo)
        self.hardware_lock = HardwareLockModel(scene, held, self._glass_z, self.random("lock"))
        self.triggered: Callable[[], None] | None = None
        """Steps a drive through its sequence, before each frame of the camera's."""

        self.channel: Channel = scene.marker_channel
        self.objective: Magnification = self.objective_for(self.channel)
        self.laser_power = USUAL_LASER_POWER
        self.opened_s: dict[str, float] = {"Safety": 0.0} if scene.safety_shutter else {}
        """When each open shutter was opened."""
        self.auto_shutter: Callable[[], str | None] = lambda: self.shutter_for(self.channel)
        """The shutter that the core would open for a frame. UniMMCore does not do so itself."""

    def now(self) -> float:
        """Return the time in the scene."""
        return self.clock.now() - self._origin_s

    def random(self, purpose: str) -> np.random.Generator:
        """Return a random stream that depends on the start time, so a resume gets new noise."""
        later_ms = round(self.now() * 1000) if isinstance(self.clock, VirtualClock) else 0
        return random_stream(self.seed, purpose, later_ms)

    def shutter_for(self, channel: Channel) -> str:
        """Return the shutter that lights a channel."""
        return "Lamp" if self.scene.marker_shutter and channel != "GFP" else "Shutter"

    def switch_light(self, device: str, *, is_on: bool) -> None:
        """Open or close a shutter, or switch a light source."""
        self.injector.check_command(device)
        with self.mutex:
            if is_on:
                self.opened_s.setdefault(device, self.now())
            else:
                self.opened_s.pop(device, None)

    def is_lit(self, device: str) -> bool:
        """Tell whether a shutter is open, or a light source is on."""
        self.injector.check_query(device)
        return device in self.opened_s

    def camera_for(self, channel: Channel) -> str:
        """Return the camera that a channel's light goes to."""
        return "Camera2" if self.scene.marker_camera and channel != "GFP" else "Camera"

    def objective_for(self, channel: Channel) -> Magnification:
        """Return the objective of a channel."""
        return (channel != "GFP" and self.scene.marker_objective) or self.scene.objective

    def brightness(self, camera: str, exposure_s: float) -> float:
        """Return the fraction of the full light that reaches a camera in an exposure begun now."""
        shutter = self.shutter_for(self.channel)
        lit = shutter in self.opened_s or shutter == self.auto_shutter()
        for device, is_fitted in ("LED", self.scene.led), ("Safety", self.scene.safety_shutter):
            lit &= not is_fitted or self.channel != "GFP" or device in self.opened_s
        if not lit or camera != self.camera_for(self.channel):
            return 0.0
        lit_s = self.now() - self.opened_s.get(shutter, self.now()) + exposure_s / 2
        lit_s -= self.scene.lamp_delay_s
        if lit_s < 0 or not self.scene.lamp_settle_s:
            return float(lit_s >= 0)
        return float(1 - 0.6 * 60 ** (-lit_s / self.scene.lamp_settle_s))

    def stage(self) -> Point:
        """Return the true stage position, including backlash and the piezo."""
        time_s = self.now()
        self.hardware_lock.follow(time_s)
        z_um = self.z.load_um(time_s) + self.piezo.load_um(time_s)
        return Point(self.x.load_um(time_s), self.y.load_um(time_s), z_um)

    def moving(self) -> bool:
        """Tell whether any drive is truly moving."""
        return self.now() < max(axis.arrival_s for axis in (self.x, self.y, self.z, self.piezo))

    def move(self, device: str, *goals: tuple[Axis, float], triggered: bool = False) -> None:
        """Log a command to a drive, and start the move.

        A step that is `triggered` by the camera has no faults, because software could not see them.
        """
        if not all(math.isfinite(target_um) for _, target_um in goals):
            raise RuntimeError(f'Error in device "{device}": the position is not a number')
        with self.mutex:
            self.hardware_lock.follow(self.now())
            targets = {id(axis): target_um for axis, target_um in goals}
            x, y, z, piezo = (
                targets.get(id(axis), axis.target_um)
                for axis in (self.x, self.y, self.z, self.piezo)
            )
            sideways = id(self.x) in targets
            target_um = math.nan if sideways else goals[0][1]
            self.truth.record_move(device, target_um, Point(x, y, z + piezo), self.moving())
        if not triggered:
            self.injector.check_command(device)

        def has_fault(kind: FaultKind) -> bool:
            return not triggered and self.injector.fault_occurs(kind, device)

        with self.mutex:
            time_s = self.now()
            if not sideways:
                self.hardware_lock.switch_off(time_s)
            busy_s = max(axis.travel_time_s(target_um, time_s) for axis, target_um in goals)
            busy_s = _SLOW_MOVE_S if has_fault("slow_move") else busy_s
            lag_s = _LAG_S if has_fault("lag") else 0.0
            reach = _SHORT_REACH if has_fault("no_arrival") else 1.0
            for axis, target_um in goals:
                scatter_um = self._scatter.normal(0, self.scene.xy_repeatability) if sideways else 0
                if axis is self.z and self.scene.z_repeatability:
                    scatter_um = self._scatter.normal(0, self.scene.z_repeatability)
                axis.move(target_um, time_s, busy_s, lag_s=lag_s, reach=reach, error_um=scatter_um)

    def busy_until(self, device: str, idle_s: float) -> bool:
        """Tell whether a device is busy. Advance a virtual clock, so that `waitForDevice` ends."""
        self.injector.check_query(device)
        if isinstance(self.clock, VirtualClock) and self.now() < idle_s:
            self.clock.sleep(min(idle_s - self.now() + 1e-9, _LONGEST_POLL_S))
        return self.now() < idle_s

    def _glass_z(self, time_s: float) -> float:
        if self.scene.during(self.scene.slide_removed, time_s):
            return math.nan
        x_um, y_um = self.slide.place_under(self.x.load_um(time_s), self.y.load_um(time_s), time_s)
        return self.slide.glass_z(x_um, y_um, time_s) - self._not_held.load_um(time_s)
