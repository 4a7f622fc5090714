"""A pymmcore-plus core loaded with the virtual devices."""

import weakref
from pathlib import Path
from typing import Any

from numpy.typing import NDArray
from pymmcore_plus.experimental.unicore import Device, UniMMCore

from napari_ipfs.core_shutdown import disconnect_at_exit
from napari_ipfs.simulation.devices.camera import Camera, MultiCamera
from napari_ipfs.simulation.devices.rig import Rig
from napari_ipfs.simulation.devices.stages import LockOffset, XYStage, ZDrive
from napari_ipfs.simulation.devices.switches import (
    CHANNELS,
    FilterTurret,
    HardwareLockControl,
    Laser,
    LightSelector,
    LightSource,
    Nosepiece,
    Shutter,
)
from napari_ipfs.simulation.optics import OBJECTIVES

# The methods that are overridden below carry Micro-Manager's names.
# ruff: noqa: N802, N803

_BUFFERED_FRAMES = 256
_LEDS = {
    "shutter": (Shutter, "State", "1"),
    "switch": (LightSource, "Emission", "On"),
    "selector": (LightSelector, "Label", "470 nm"),
}


class VirtualCore(UniMMCore):
    """A UniMMCore that treats Python devices as MMCore treats real ones.

    A plain UniMMCore knows no bit depth between 8 and 16, no pixel size that depends on the
    objective, no preset that switches the camera or the shutter, and no Multi Camera.
    """

    def __init__(self, rig: Rig) -> None:
        # Given no folder, it would look for Micro-Manager and log an error where there is none.
        super().__init__(mm_path=str(Path(__file__).parent))
        self._rig = rig
        scene = rig.scene
        devices = _devices(rig)
        self._multi_cameras = {
            label: device for label, device in devices.items() if isinstance(device, MultiCamera)
        }
        for label, device in devices.items():
            self.loadPyDevice(label, device)
            self.initializeDevice(label)
        self.setCameraDevice(rig.camera_for(rig.channel))
        self.setShutterDevice(rig.shutter_for(rig.channel))
        self.setXYStageDevice("XY")
        self.setFocusDevice("Piezo" if scene.piezo else "Z")
        self.setAutoShutter(True)
        frame_mb = self.getImageBufferSize() / 2**20
        self.setCircularBufferMemoryFootprint(int(min(max(_BUFFERED_FRAMES * frame_mb, 64), 1024)))
        self._define_presets()
        self.updateSystemStateCache()

        disconnect_at_exit(self)
        core = weakref.proxy(self)
        rig.auto_shutter = lambda: core.getShutterDevice() if core.getAutoShutter() else None

    def _define_presets(self) -> None:
        rig, scene = self._rig, self._rig.scene
        for channel in CHANNELS:
            self.defineConfig("Channel", channel, "Filter", "Label", channel)
            if scene.marker_shutter:
                self.defineConfig("Channel", channel, "Core", "Shutter", rig.shutter_for(channel))
            if scene.marker_camera:
                self.defineConfig("Channel", channel, "Core", "Camera", rig.camera_for(channel))
            if scene.marker_objective:
                label = OBJECTIVES[rig.objective_for(channel)].label
                self.defineConfig("Channel", channel, "Objective", "Label", label)
        if scene.led:
            self.defineConfig("Channel", "GFP", "LED", *_LEDS[scene.led][1:])
        if scene.multi_camera:
            for device, name, value in self.getConfigData("Channel", "GFP"):
                if (device, name) != ("Core", "Camera"):
                    self.defineConfig("Channel", "Both", device, name, value)
            self.defineConfig("Channel", "Both", "Core", "Camera", "Multi")
        self.setChannelGroup("Channel")
        for name, objective in OBJECTIVES.items():
            self.defineConfig("Objective", name, "Objective", "Label", objective.label)
        self.definePixelSizeConfig("Virtual")
        self.setPixelSizeUm("Virtual", OBJECTIVES[scene.objective].pixel_um)

    def _is_virtual(self) -> bool:
        """Tell whether the camera is still virtual. Another configuration may have been loaded."""
        camera = self.getCameraDevice()
        return self.isPyDevice(camera) and self.getDeviceLibrary(camera) == Camera.__module__

    def _multi_camera(self) -> MultiCamera | None:
        return self._multi_cameras.get(self.getCameraDevice())

    def getNumberOfCameraChannels(self) -> int:
        """Return how many images a frame has."""
        multi = self._multi_camera()
        return len(multi.cameras) if multi else super().getNumberOfCameraChannels()

    def getCameraChannelName(self, channelNr: int) -> str:
        """Return the label of one of Multi Camera's cameras."""
        multi = self._multi_camera()
        return list(multi.cameras)[channelNr] if multi else super().getCameraChannelName(channelNr)

    def getImage(self, numChannel: int | None = None, *, fix: bool = True) -> NDArray[Any]:
        """Return the last snap, or one camera's image of it."""
        if numChannel is None:
            return super().getImage(fix=fix)
        multi = self._multi_camera()
        return multi.snapped[numChannel] if multi else super().getImage(numChannel, fix=fix)

    def startSequenceAcquisition(self, *args: Any) -> None:
        """Start a sequence. Each of Multi Camera's cameras takes that many frames."""
        *label, count, interval_ms, stop_on_overflow = args
        if multi := self._multi_cameras.get(label[0] if label else self.getCameraDevice()):
            count *= len(multi.cameras)
        arguments = [*label, count, interval_ms, stop_on_overflow]
        super().startSequenceAcquisition(*arguments)

    def getImageBitDepth(self) -> int:
        """Return the camera's bit depth."""
        return self._rig.scene.bit_depth if self._is_virtual() else super().getImageBitDepth()

    def getPixelSizeUm(self, cached: bool = False) -> float:
        """Return the pixel size for the objective and binning in use."""
        if not self._is_virtual():
            return super().getPixelSizeUm(cached)
        binning = int(self.getProperty(self.getCameraDevice(), "Binning"))
        return OBJECTIVES[self._rig.objective].pixel_um * binning

    def setConfig(self, groupName: str, configName: str) -> None:
        """Apply a preset. A device that fails is not tried again, so that the caller sees it."""
        if not self._is_virtual():
            super().setConfig(groupName, configName)
            return
        for device, name, value in self.getConfigData(groupName, configName):
            self.setProperty(device, name, value)
        self.events.configSet.emit(groupName, configName)


def _devices(rig: Rig) -> dict[str, Device]:
    scene = rig.scene
    camera = Camera(rig)
    devices: dict[str, Device] = {
        "Camera": camera,
        "XY": XYStage(rig),
        "Z": ZDrive(rig),
        "Shutter": Shutter(rig),
        "Filter": FilterTurret(rig),
        "Objective": Nosepiece(rig),
    }
    if scene.piezo:
        devices["Piezo"] = ZDrive(rig, rig.piezo, scene.piezo_travel or (-100, 100))
    if scene.marker_shutter:
        devices["Lamp"] = Shutter(rig)
    if scene.marker_camera:
        devices["Camera2"] = Camera(rig)
    if scene.hardware_lock:
        devices |= {"PFS": HardwareLockControl(rig), "PFSOffset": LockOffset(rig)}
    if scene.multi_camera:
        cameras = {"Camera": camera, "CameraB": Camera(rig, beside="Camera")}
        devices |= {**cameras, "Multi": MultiCamera(rig, cameras)}
    if scene.laser:
        devices["Laser"] = Laser(rig)
    if scene.led:
        devices["LED"] = _LEDS[scene.led][0](rig)
    if scene.safety_shutter:
        devices["Safety"] = Shutter(rig)
    return devices
