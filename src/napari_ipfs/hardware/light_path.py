"""Switches between channels, and gives the user's settings back afterwards."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, Self

from pydantic import BaseModel
from pymmcore_plus import CMMCorePlus, DeviceType
from pymmcore_plus.experimental.unicore import UniMMCore

from napari_ipfs.errors import InputError
from napari_ipfs.experiment import MarkerChannel
from napari_ipfs.hardware.camera import (
    Camera,
    FrameFormat,
    allowed_binnings,
    binning_factor,
    combined_cameras,
)
from napari_ipfs.hardware.lights import Lit, Switch
from napari_ipfs.hardware.properties import Property, set_property
from napari_ipfs.hardware.retry import BadResponseError, RetryPolicy
from napari_ipfs.hardware.watchdog import heartbeat

CAMERA: Property = ("Core", "Camera")
SHUTTER: Property = ("Core", "Shutter")

Roi = tuple[int, int, int, int]

# A wheel's State and Label are two names of one setting.
_SYNONYMS = {"State": "Label", "Label": "State"}


@dataclass(frozen=True)
class ChannelSetup:
    """How the microscope is set for a frame. What it leaves open stays as the user had it."""

    preset: tuple[str, str] | None = None
    """A configuration group and one of its presets."""
    exposure_ms: float | None = None
    properties: tuple[tuple[str, str, Any], ...] = ()
    """Set after the preset."""
    role: Literal["channel", "position", "marker", "opening", "properties"] = field(
        default="channel", compare=False
    )
    """What the setup is for. It is "position" if a position has added properties."""
    position: str = field(default="", compare=False)
    """That position's name."""
    roi: Roi | None = None
    """The camera's region."""
    binning: int | None = None
    """The camera's binning. Its region is scaled, so that it sees the same field."""

    @classmethod
    def for_markers(cls, channel: MarkerChannel) -> Self:
        """Return the setup of the marker channel."""
        return cls((channel.group, channel.config), channel.exposure, role="marker")

    @property
    def name(self) -> str:
        """The preset's name."""
        return self.preset[1] if self.preset else "Default"

    @property
    def description(self) -> str:
        """What a message calls it."""
        place = f' at position "{self.position}"' if self.role == "position" else ""
        return f'channel "{self.name}"{place}'

    def source_of(self, prop: Property) -> str:
        """Return the part of the experiment that sets a property, to begin a sentence."""
        if self.role == "opening":
            return "The sequence's setup"
        if self.role == "properties":
            return "hardware.properties"
        if self.role == "marker":
            return f'The marker channel "{self.name}"'
        if self.role == "position" and any(each[:2] == prop for each in self.properties):
            return f'Position "{self.position}"'
        return f'Channel "{self.name}"'

    def camera_count(self, core: CMMCorePlus) -> int:
        """Return how many cameras it will expose together, as far as the properties tell."""
        values = self.values(core)
        camera = values.get(CAMERA, core.getCameraDevice())
        slots = [n for n in core.getDevicePropertyNames(camera) if n.startswith("Physical Camera")]
        used = [values.get((camera, slot)) or core.getProperty(camera, slot) for slot in slots]
        return max(sum(name != "Undefined" for name in used), 1)

    def values(self, core: CMMCorePlus, camera: str | None = None) -> dict[Property, Any]:
        """Return every property that it sets. `camera` is used unless it selects one."""
        preset = core.getConfigData(*self.preset) if self.preset else ()
        values = {(device, name): value for device, name, value in (*preset, *self.properties)}
        if self.binning:
            camera = values.get(CAMERA) or camera or core.getCameraDevice()
            allowed = allowed_binnings(core, camera)
            if self.binning not in allowed:
                raise InputError(
                    f'{self.source_of(CAMERA)} has a binning of {self.binning}, but "{camera}" '
                    f"offers only {', '.join(map(str, allowed))}. Choose one of those."
                )
            if core.hasProperty(camera, "Binning"):
                values[camera, "Binning"] = allowed[self.binning]
        return values


class SavedSettings(BaseModel):
    """The settings that a run may change, as they were at one moment."""

    properties: list[tuple[str, str, str]]
    exposures_ms: dict[str, float]
    roi: Roi
    binning: str | None
    auto_shutter: bool
    other_regions: dict[str, tuple[str | None, Roi]] = {}
    """The binning and the region of each other camera that is used."""

    @property
    def values(self) -> dict[Property, str]:
        """The value of each property."""
        return {(device, name): value for device, name, value in self.properties}


class LightPath:
    """Presets, exposures and the camera's region."""

    def __init__(self, core: CMMCorePlus, retry: RetryPolicy, camera: Camera) -> None:
        self._core = core
        self._retry = retry
        self._camera = camera
        self._lights = camera.lights
        self._selected: ChannelSetup | None = None
        self._baseline: SavedSettings | None = None
        self._to_undo: dict[Property, str] = {}
        """Each property that some setup sets, and its value in the setups that do not."""
        self._formats: dict[ChannelSetup, FrameFormat] = {}
        self._lit: dict[ChannelSetup, Lit] = {}
        self.uses_set_config = True
        """If False, a preset is set property by property. The stock MDA engine skips the preset
        that `setConfig` set last, even if its properties have been put back since."""

    def save(self, setups: Iterable[ChannelSetup]) -> SavedSettings:
        """Read all that these setups would change."""
        core = self._core
        all_values = [setup.values(core) for setup in setups]
        touched = dict.fromkeys([CAMERA, SHUTTER, *(p for values in all_values for p in values)])
        used = {values.get(CAMERA) for values in all_values} | {device for device, _ in touched}

        def read() -> SavedSettings:
            cameras = core.getLoadedDevicesOfType(DeviceType.Camera)
            current = core.getCameraDevice()
            return SavedSettings(
                properties=[(*prop, self._get(prop)) for prop in touched],
                exposures_ms={camera: core.getExposure(camera) for camera in cameras},
                roi=self._roi(current),
                binning=self._binning(current),
                auto_shutter=core.getAutoShutter(),
                other_regions={
                    camera: (self._binning(camera), self._roi(camera))
                    for camera in cameras
                    if camera in used and camera != current
                },
            )

        return self._retry.call("Core", "read the settings", read)

    def restore(self, saved: SavedSettings) -> None:
        """Put saved settings back, except those that would switch a light on."""

        def put_back() -> None:
            values, _ = self._lights.split(saved.values)
            with self._lights.watching({device for device, _ in values}):
                self._set(values)
            for camera, (binning, roi) in saved.other_regions.items():
                if self._binning(camera) == binning and self._roi(camera) != roi:
                    self._set({CAMERA: camera})
                    self._set_roi(roi)
                    self._set({CAMERA: saved.values[CAMERA]})
            self._restore_roi(saved)
            for camera, exposure_ms in saved.exposures_ms.items():
                self._core.setExposure(camera, exposure_ms)
            # Multi Camera passes its exposure on to the cameras that it combines.
            for camera, exposure_ms in saved.exposures_ms.items():
                if self._core.getExposure(camera) != exposure_ms:
                    self._core.setExposure(camera, exposure_ms)

        self._selected = None
        try:
            self._retry.call("Core", "restore the settings", put_back)
            self._camera.light_off_or_warn()
        finally:
            self._core.setAutoShutter(saved.auto_shutter)

    def set_baseline(self, baseline: SavedSettings, marker_setup: ChannelSetup) -> None:
        """From now on, fill in from `baseline` whatever one setup sets and another leaves open."""
        self._baseline = baseline
        self._selected = None
        self._formats.clear()
        values, _ = self._lights.split(marker_setup.values(self._core))
        self._to_undo = {prop: baseline.values[prop] for prop in (CAMERA, *values)}

    def frame_format(self, setup: ChannelSetup) -> FrameFormat:
        """Return what the camera gives in a channel. The first call selects that channel."""
        if setup not in self._formats:
            self.select(setup)
            frame = FrameFormat.of(self._core)
            if len({self._roi(camera)[2:] for camera in self._physical_cameras()}) > 1:
                raise InputError(
                    f"The cameras of {setup.description}, {' and '.join(frame.cameras)}, give "
                    "frames of different sizes. Give them the same region and binning."
                )
            if frame.cameras and not self._core.getBytesPerPixel():
                raise InputError(
                    f"The cameras of {setup.description} cannot be read together. Give them the "
                    'same pixel type, and put the first of them in "Physical Camera 1".'
                )
            self._camera.check_scale()
            self._formats[setup] = FrameFormat.of(self._core)
        return self._formats[setup]

    def select(self, setup: ChannelSetup) -> None:
        """Set the microscope for a channel, with the light off meanwhile."""
        if setup != self._selected:
            self._camera.light_off()
            self._selected = None
            self._retry.call(f"Channel {setup.name}", "be set", partial(self._apply, setup))
            self._selected = setup

    def lit_by(self, setups: Iterable[ChannelSetup]) -> Lit:
        """Return the lights that some setups switch on."""
        values = {p: v for setup in setups for p, v in setup.values(self._core).items()}
        return self._lights.split(values)[1]

    def _shutters_of_group(self, group: str) -> set[Switch]:
        setups = (ChannelSetup((group, name)) for name in self._core.getAvailableConfigs(group))
        return {Switch(setup.values(self._core).get(SHUTTER, "")) for setup in setups}

    def invalidate_cache(self) -> None:
        """Assume that any channel may be set, because the user has had the microscope."""
        self._selected = None

    def _apply(self, setup: ChannelSetup) -> None:
        core, baseline = self._core, self._baseline
        lights, camera = self._lights, baseline.values[CAMERA] if baseline else None
        values, lit = lights.split(setup.values(core, camera))
        with lights.watching({device for device, _ in (*values, *self._to_undo)}) as opened:
            if baseline:
                self._undo_other_setups(baseline, values)
            if setup.preset:
                self._set_preset(*setup.preset)
            self._set({(d, n): value for d, n, value in setup.properties if (d, n) in values})
            if setup.binning:
                self._set({prop: value for prop, value in values.items() if prop[1] == "Binning"})
            self._wait(values)
        self._camera.light_off()
        lit = self._lit[setup] = self._lit.get(setup, {}) | opened | lit
        if setup.role == "opening":
            lights.common = lit
        others = (
            self._shutters_of_group(setup.preset[0]) if setup.preset and lights.found_on else ()
        )
        lights.select(setup.preset or setup.name, lit, others)
        overridden = {(device, "Label") for device, name, _ in setup.properties if name == "State"}
        for prop, value in values.items():
            if prop in overridden:
                continue
            # A turret or a wheel can fail without reporting an error.
            if (prop[1] == "Label" or prop in (CAMERA, SHUTTER)) and self._get(prop) != str(value):
                raise BadResponseError(f'{"-".join(prop)} did not reach "{value}"')
        if setup.roi:
            self._set_roi(setup.roi)
        elif baseline:
            self._restore_roi(baseline, setup.binning)
        if setup.exposure_ms is not None:
            core.setExposure(setup.exposure_ms)
        elif baseline and (core.getCameraDevice(), "Exposure") not in values:
            for camera in self._physical_cameras():
                if (camera, "Exposure") not in values and camera in baseline.exposures_ms:
                    core.setExposure(camera, baseline.exposures_ms[camera])

    def _undo_other_setups(self, baseline: SavedSettings, values: dict[Property, Any]) -> None:
        """Put back what other setups have set and this one does not, so that order is no matter."""
        self._set(
            {
                (device, name): value
                for (device, name), value in self._to_undo.items()
                if not {(device, name), (device, _SYNONYMS.get(name))} & values.keys()
            }
        )
        saved = baseline.values
        for prop in values:
            if prop not in self._to_undo:
                self._to_undo[prop] = saved[prop] if prop in saved else self._get(prop)

    def _physical_cameras(self) -> list[str]:
        """Return the current camera, or the cameras that it combines."""
        loaded = self._core.getLoadedDevicesOfType(DeviceType.Camera)
        combined = [name for name in combined_cameras(self._core) if name in loaded]
        return combined or [self._core.getCameraDevice()]

    def _set_preset(self, group: str, preset: str) -> None:
        core = self._core
        values = ChannelSetup((group, preset)).values(core)
        roles = [values[role] for role in (CAMERA, SHUTTER) if role in values]
        # The presets of a UniMMCore cannot choose a Python camera or shutter.
        has_python_role = isinstance(core, UniMMCore) and any(map(core.isPyDevice, roles))
        unlit, _ = self._lights.split(values)
        if self.uses_set_config and not has_python_role and unlit == values:
            core.setConfig(group, preset)
        else:
            self._set(unlit)

    def _restore_roi(self, saved: SavedSettings, new_binning: int | None = None) -> None:
        # A change of binning clears the region on many cameras.
        regions = {**saved.other_regions, saved.values[CAMERA]: (saved.binning, saved.roi)}
        if (camera := self._get(CAMERA)) in regions:
            binning, roi = regions[camera]
            if self._binning(camera) == binning:
                if self._roi(camera) != roi:
                    self._set_roi(roi)
            elif new_binning:
                x, y, width, height = (n * binning_factor(binning) // new_binning for n in roi)
                self._core.clearROI()
                _, _, columns, rows = self._roi(camera)  # a camera may round its binned chip down
                if width < columns or height < rows:
                    self._core.setROI(x, y, min(width, columns - x), min(height, rows - y))

    def _set_roi(self, roi: Roi) -> None:
        self._core.clearROI()
        self._core.setROI(*roi)

    def _roi(self, camera: str) -> Roi:
        x, y, width, height = self._core.getROI(camera)
        return x, y, width, height

    def _binning(self, camera: str) -> str | None:
        return self._get((camera, "Binning")) if self._core.hasProperty(camera, "Binning") else None

    def _get(self, prop: Property) -> str:
        return str(self._core.getProperty(*prop))

    def _set(self, values: dict[Property, Any]) -> None:
        for prop, value in values.items():
            if self._get(prop) != str(value):
                heartbeat()
                set_property(self._core, prop, str(value))
        self._wait(values)

    def _wait(self, properties: Iterable[Property]) -> None:
        devices = {device for device, _ in properties} - {"Core"}
        self._retry.wait_for(lambda: not any(map(self._core.deviceBusy, devices)), "still busy")
