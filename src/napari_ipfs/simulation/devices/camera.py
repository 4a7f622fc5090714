"""The virtual camera, and the faults of the illumination that it sees."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from pymmcore_plus.experimental.unicore import CameraDevice

from napari_ipfs.simulation.clock import sleep_fully
from napari_ipfs.simulation.devices.rig import USUAL_LASER_POWER, Rig
from napari_ipfs.simulation.devices.sensor import FULL_WELL_ELECTRONS, Sensor
from napari_ipfs.simulation.faults import FaultKind
from napari_ipfs.simulation.optics import OBJECTIVES, Channel, Image, Magnification, View
from napari_ipfs.simulation.optics.objectives import Objective
from napari_ipfs.simulation.scene import Scene
from napari_ipfs.simulation.truth import Point

EXPOSURES_MS: dict[Channel, float] = {"BF": 10.0, "Phase": 10.0, "GFP": 50.0}
"""Exposures that suit the channels at the usual light."""

_ELECTRONS_PER_MS: dict[Channel, float] = {"BF": 1400.0, "Phase": 1000.0, "GFP": 160.0}
_FRAME_FAULTS: tuple[FaultKind, ...] = (
    "blank_frame",
    "dark_frame",
    "saturated_frame",
    "repeated_frame",
)
_SHADOWS_PER_AREA = 0.05  # in a square whose side is a shadow's radius
_BINNINGS = (1, 2, 4)
_LIVE_PERIOD_S = 0.05  # of real time, so that a fast clock does not flood the viewer

_GetBuffer = Callable[[Sequence[int], DTypeLike], NDArray[Any]]


class Camera(CameraDevice):
    """A camera with a region of interest, binning and sequence acquisition.

    With `beside`, a beam splitter gives it the same light as the camera of that label.
    """

    def __init__(self, rig: Rig, *, beside: str = "") -> None:
        super().__init__()
        self._beside = beside
        self._rig = rig
        self.sensors = [Sensor(rig.scene, rig.seed, EXPOSURES_MS[rig.channel])]
        """Those that it controls. It reports the settings of the first."""
        self._last: NDArray[Any] = np.empty(0)
        self._waiting: list[NDArray[Any]] = []
        self.set_property_allowed_values("Binning", _BINNINGS)
        self.register_property("BitDepth", default_value=rig.scene.bit_depth, is_read_only=True)

    def initialize(self) -> None:
        """Give this camera noise of its own."""
        self._random = self._rig.random(self.get_label())

    def set_property_value(self, prop_name: str, value: Any) -> None:
        """Take the binning as text too, which is how presets and widgets give it."""
        super().set_property_value(prop_name, int(value) if prop_name == "Binning" else value)

    def get_exposure(self) -> float:
        """Return the exposure (ms)."""
        return self.sensors[0].exposure_ms

    def set_exposure(self, exposure: float) -> None:
        """Set the exposure (ms)."""
        self._rig.injector.check_query(self.get_label())
        if not 0 <= float(exposure) < math.inf:
            raise ValueError(f"The exposure cannot be {exposure} ms.")
        self.sensors[0].exposure_ms = float(exposure)
        self.core.events.exposureChanged.emit(self.get_label(), float(exposure))

    def get_binning(self) -> int:
        """Return the binning."""
        return self.sensors[0].binning

    def set_binning(self, binning: int) -> None:
        """Set the binning. A change clears the region, as on most cameras."""
        for sensor in self.sensors:
            if int(binning) != sensor.binning:
                sensor.binning = int(binning)
                sensor.roi = sensor.whole

    def get_roi(self) -> tuple[int, int, int, int]:
        """Return x, y, width and height in binned pixels."""
        return self.sensors[0].roi

    def set_roi(self, x: int, y: int, width: int, height: int) -> None:
        """Read out only part of the chip."""
        for sensor in self.sensors:
            _, _, columns, rows = sensor.whole
            if not (0 <= x < x + width <= columns and 0 <= y < y + height <= rows):
                raise ValueError(
                    f"The region {x, y, width, height} is not on the {columns}×{rows} chip."
                )
            sensor.roi = (x, y, width, height)

    def clear_roi(self) -> None:
        """Read out the whole chip."""
        for sensor in self.sensors:
            sensor.roi = sensor.whole

    def shape(self) -> tuple[int, int] | tuple[int, int, int]:
        """Return the shape of a frame."""
        _, _, width, height = self.get_roi()
        return (height, width, 3) if self._rig.scene.colour else (height, width)

    def dtype(self) -> DTypeLike:
        """Return the type of a pixel."""
        return self.sensors[0].dtype

    def start_sequence(self, n: int | None, get_buffer: _GetBuffer) -> Iterator[Mapping[str, Any]]:
        """Take `n` frames, or live frames until stopped. A snap is a sequence of one."""
        # Not a generator itself, so that a failure to start reaches the caller's thread.
        self._rig.injector.check_command(self.get_label())
        if self._rig.injector.fault_occurs("failed_snap", self.get_label()):
            raise RuntimeError(f'Error in device "{self.get_label()}": the snap failed')
        return self._deliver(self._live() if n is None else self._burst(n), get_buffer)

    @staticmethod
    def _deliver(
        frames: Iterator[NDArray[Any]], get_buffer: _GetBuffer
    ) -> Iterator[Mapping[str, Any]]:
        for frame in frames:
            get_buffer(frame.shape, frame.dtype)[...] = frame
            yield {}

    def _live(self) -> Iterator[NDArray[Any]]:
        while True:
            due_s = time.perf_counter() + _LIVE_PERIOD_S
            yield self._expose("", live=True)
            time.sleep(max(due_s - time.perf_counter(), 0.005))

    def _burst(self, count: int) -> Iterator[NDArray[Any]]:
        rig, label = self._rig, self.get_label()
        for _ in range(count):
            if step := rig.triggered:
                step()
            if count > 1 and rig.injector.fault_occurs("dropped_frame", label):
                self._expose("dropped_frame")
            else:
                occurred = [
                    kind for kind in _FRAME_FAULTS if rig.injector.fault_occurs(kind, label)
                ]
                frame = self._expose(occurred[0] if occurred else "")
                # The oldest frame that waits is handed out. A new size empties the queue.
                lag = rig.scene.camera_lag if count > 1 or rig.scene.lags_in_snaps else 0
                waiting = [each for each in self._waiting if each.shape == frame.shape]
                self._waiting = [*waiting, frame][-rig.scene.camera_lag - 1 :]
                yield self._waiting[0] if lag else frame

    def _expose(self, fault: str, *, live: bool = False) -> NDArray[Any]:
        """Image the slide as it is at the start of the frame, then let the frame's time pass."""
        rig = self._rig
        end_s = rig.now() + max(rig.scene.frame_time_s, self.get_exposure() / 1000)
        frame = self.capture(fault, live=live)
        sleep_fully(rig.clock, end_s - rig.now())
        return frame

    def capture(self, fault: str, *, live: bool = False) -> NDArray[Any]:
        """Image the slide as it is now, and take no time."""
        rig, scene, exposure_ms = self._rig, self._rig.scene, self.get_exposure()
        with rig.mutex:
            time_s, stage, channel = rig.now(), rig.stage(), rig.channel
            view = View(_objective_at(scene, rig.objective, time_s), channel, scene.frame_shape)
            light = rig.brightness(self._beside or self.get_label(), exposure_ms / 1000)
            laser_power = rig.laser_power
            state = {"moving": rig.moving(), "locked": rig.hardware_lock.holds(time_s)}

        if any(scene.vibration):
            shake_um = self._random.normal(0, np.repeat(scene.vibration, (2, 1)))
            stage = Point(*np.add(stage, shake_um).tolist())
        electrons = np.ones(view.shape, np.float32)
        if fault == "saturated_frame":
            electrons *= 2 * FULL_WELL_ELECTRONS / 0.15  # even in the weakest colour
        else:
            if light and fault not in ("blank_frame", "dark_frame"):
                electrons = rig.specimen.light(view, stage, time_s)
                if channel != "GFP" and (scene.stripes or scene.shadows):
                    electrons *= _uneven_light(scene, self._random)
            flicker = max(1 + scene.flicker * self._random.normal(), 0)
            dose = light * scene.light * flicker * exposure_ms * _ELECTRONS_PER_MS[channel]
            dose *= laser_power / USUAL_LASER_POWER if channel == "GFP" else 1
            electrons *= 0 if fault == "dark_frame" else dose
        frame = self.sensors[0].read(electrons, channel == "GFP", self._random)
        if fault == "repeated_frame":
            frame, fault = (self._last, fault) if self._last.shape == frame.shape else (frame, "")
        if fault != "dropped_frame":
            self._last = frame

        if not live:
            rig.truth.record_frame(
                time_s,
                stage,
                frame,
                channel=channel,
                camera=self.get_label(),
                objective=rig.objective,
                exposure_ms=exposure_ms,
                light=light,
                laser_power=laser_power,
                fault=fault,
                **state,
            )
        return frame


class MultiCamera(Camera):
    """Exposes several cameras together, as Micro-Manager's Multi Camera does.

    A UniMMCore expects one image from a Python camera, so `VirtualCore` hands out the others.
    """

    def __init__(self, rig: Rig, cameras: Mapping[str, Camera]) -> None:
        super().__init__(rig)
        self.cameras = dict(cameras)
        self.sensors = [camera.sensors[0] for camera in cameras.values()]
        self.snapped: list[NDArray[Any]] = []
        """Each camera's image of the last frame."""
        for slot, label in enumerate(cameras, 1):
            self.register_property(
                f"Physical Camera {slot}", default_value=label, is_read_only=True
            )

    def set_exposure(self, exposure: float) -> None:
        """Set every camera's exposure (ms)."""
        for camera in self.cameras.values():
            camera.set_exposure(exposure)

    def capture(self, fault: str, *, live: bool = False) -> NDArray[Any]:
        """Image the slide with every camera, and return the first one's image."""
        self.snapped = [camera.capture(fault, live=live) for camera in self.cameras.values()]
        return self.snapped[0]

    def start_sequence(self, n: int | None, get_buffer: _GetBuffer) -> Iterator[Mapping[str, Any]]:
        """Take a snap or live frames, or else `n` images, counting those of all cameras."""
        if n is None or n == 1:
            return super().start_sequence(n, get_buffer)
        frames = super().start_sequence(n // len(self.cameras), np.empty)
        return self._interleave(frames, get_buffer)

    def _interleave(
        self, frames: Iterator[object], get_buffer: _GetBuffer
    ) -> Iterator[Mapping[str, Any]]:
        for _ in frames:
            images = list(zip(self.cameras, self.snapped, strict=True))
            for index in self._random.permutation(len(images)):  # whichever is read out first
                label, image = images[index]
                get_buffer(image.shape, image.dtype)[...] = image
                yield {"Camera": label}


def _objective_at(scene: Scene, magnification: Magnification, time_s: float) -> Objective:
    """Return an objective with the scene's aberration, and the condenser as it is at a time."""
    objective = replace(OBJECTIVES[magnification], spherical_waves=scene.spherical_aberration)
    if scene.condenser_na is None:
        return objective
    na = float(np.interp(scene.progress(time_s), scene.condenser_change, scene.condenser_na))
    # Rounding lets successive frames share their transfer function.
    return replace(objective, condenser_na=min(round(na, 3), objective.na))


def _uneven_light(scene: Scene, random: np.random.Generator) -> Image | float:
    """Return the relative light at each pixel of one frame."""
    rows, columns = (np.arange(side, dtype=np.float32) for side in scene.frame_shape)
    light: Image | float = 1.0
    if scene.stripes:
        angle = 2 * math.pi * (rows / scene.stripe_period_px + random.random())
        light = (1 + scene.stripes * np.sin(angle)[:, None]).astype(np.float32)
    if scene.shadows:
        radius = scene.shadow_radius_px
        extent = np.add(scene.frame_shape, 4 * radius)
        count = math.ceil(_SHADOWS_PER_AREA * extent.prod() / radius**2)
        centres = random.random((count, 2)) * extent - 2 * radius
        down, along = (
            np.exp(-0.5 * ((axis - centre[:, None]) / radius) ** 2)
            for axis, centre in zip((rows, columns), centres.T, strict=True)
        )
        light = light * (1 - scene.shadows) ** (down.T @ along).astype(np.float32)
    return light
