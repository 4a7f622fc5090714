"""The public interface of the virtual microscope."""

from collections.abc import Mapping, Sequence
from typing import Any

from pymmcore_plus.experimental.unicore import UniMMCore

from napari_ipfs.clock import Clock
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Experiment
from napari_ipfs.simulation.clock import VirtualClock
from napari_ipfs.simulation.devices.camera import EXPOSURES_MS
from napari_ipfs.simulation.devices.core import VirtualCore
from napari_ipfs.simulation.devices.rig import Rig
from napari_ipfs.simulation.faults import Fault, Faults
from napari_ipfs.simulation.optics import OBJECTIVES, Channel
from napari_ipfs.simulation.scene import Scene
from napari_ipfs.simulation.truth import Point, Truth

_Z_ROOM_UM = 80.0


class VirtualMicroscope:
    """A microscope made of pymmcore-plus Python devices, with a drifting slide on it.

    Parameters
    ----------
    scene
        The microscope, the slide and what happens to it.
    seed
        Chooses the mark, the sample, the drift, the noise and the faults.
    clock
        The source of time. By default a `VirtualClock` on which waiting takes no real time.
    faults
        What goes wrong with the devices.
    stage_um
        Where X, Y and Z start. By default the first marker is in view and in focus.
    log
        Keep the logs of `truth`, which grow with every frame and move.

    Attributes
    ----------
    core
        The pymmcore-plus core that controls the devices.
    truth
        Where everything truly is, and what was truly imaged.

    Raises
    ------
    InputError
        If a fault names a device that this scene lacks.
    """

    def __init__(
        self,
        scene: Scene | None = None,
        *,
        seed: int = 0,
        clock: Clock | None = None,
        faults: Sequence[Fault] = (),
        stage_um: tuple[float, float, float] | None = None,
        log: bool = True,
    ) -> None:
        self.scene = scene or Scene()
        self.clock = clock or VirtualClock()
        start = None if stage_um is None else Point(*stage_um)
        self._rig = Rig(self.scene, seed, self.clock, start, log)
        self.core: UniMMCore = VirtualCore(self._rig)
        self.truth: Truth = self._rig.truth
        self.faults = faults

    @property
    def faults(self) -> Sequence[Fault]:
        """The faults to inject. Setting them resets the call counts and revives dead devices."""
        return self._rig.injector.faults

    @faults.setter
    def faults(self, faults: Sequence[Fault]) -> None:
        devices = [label for label in self.core.getLoadedDevices() if label != "Core"]
        for fault in faults:
            if fault.device not in (None, *devices):
                raise InputError(
                    f'A fault names the device "{fault.device}". Choose from {", ".join(devices)}.'
                )
        self._rig.injector.use(Faults(*faults))

    @property
    def depth_of_field_um(self) -> float:
        """λ/NA² of the scene's objective."""
        return OBJECTIVES[self.scene.objective].depth_of_field_um

    def experiment(
        self,
        *,
        time_points: int | None = None,
        interval: float = 600.0,
        positions: int | None = None,
        channels: Sequence[Channel | Mapping[str, Any]] = ("GFP",),
        sequence: Mapping[str, Any] | None = None,
        hardware: Mapping[str, Any] | None = None,
        **focus: Any,
    ) -> Experiment:
        """Return an experiment whose markers and positions have their true, current coordinates.

        Parameters
        ----------
        time_points
            By default, enough to fill the scene's duration.
        interval
            Between time points (s).
        positions
            How many of the scene's positions to image. By default, all.
        channels
            Names of presets, or the fields of useq channels.
        sequence, hardware
            Fields to set in these parts of the experiment, such as `z_plan`.
        **focus
            Fields to set in the focus settings, such as `method`.
        """
        scene, truth = self.scene, self.truth
        if positions is not None and not 0 <= positions <= len(scene.positions):
            raise InputError(
                f"The scene has {len(scene.positions)} positions, so {positions} cannot be imaged. "
                "Ask for fewer, or give the scene more."
            )
        if time_points is None:
            time_points = max(round(scene.duration_s / interval), 1) if interval > 0 else 1
        markers = [truth.marker(index) for index in range(len(scene.markers))]
        places = [truth.position(index) for index in range(len(scene.positions))]
        carriers = [scene.carrier_at(*site) for site in scene.markers]
        heights_um = [point.z for point in markers + places]
        objective = OBJECTIVES[self._rig.objective_for(scene.marker_channel)]
        plan = {
            "time_plan": {"interval": interval, "loops": time_points},
            "stage_positions": [_rounded(point) for point in places[:positions]],
            "channels": [_channel(channel) for channel in channels if places[:positions]],
        }
        defaults = {
            "channel": _channel(scene.marker_channel),
            "z_limits": (round(min(heights_um) - _Z_ROOM_UM), round(max(heights_um) + _Z_ROOM_UM)),
            "toward_sample": scene.toward_sample,
            "z_range": objective.z_range_um,
            "z_step": objective.z_step_um,
        }
        return Experiment.model_validate(
            {
                "sequence": plan | dict(sequence or {}),
                "markers": [
                    {**_rounded(point), "carrier": carrier and carrier.name}
                    for point, carrier in zip(markers, carriers, strict=True)
                ],
                "focus": defaults | focus,
                "hardware": _hardware(scene) | dict(hardware or {}),
            }
        )


def _rounded(point: Point) -> dict[str, float]:
    return {axis: round(value_um, 4) for axis, value_um in zip("xyz", point, strict=True)}


def _channel(channel: Channel | Mapping[str, Any]) -> dict[str, Any]:
    fields: dict[str, Any] = {"config": channel} if isinstance(channel, str) else dict(channel)
    return {"group": "Channel", "exposure": EXPOSURES_MS.get(fields["config"]), **fields}


def _hardware(scene: Scene) -> dict[str, Any]:
    hardware: dict[str, Any] = {"lamp_settle_time": scene.lamp_settle_s}
    if scene.piezo:
        hardware |= {"focus_drive": "Z", "stack_drive": "Piezo"}
    if scene.hardware_lock:
        hardware["lock"] = {
            "device": "PFS",
            "switch_property": "State",
            "status_property": "Status",
            "offset_drive": "PFSOffset",
        }
    return hardware
