"""The devices that `virtual.cfg` names: the default scene in real time, for any UniMMCore.

A configuration file builds each device with no arguments, so this module holds their shared `Rig`.
The camera is loaded first and creates a new `Rig`, which the other devices then use.

Users' configuration files name this module and its classes, so they must not be moved or renamed.
"""

from pathlib import Path
from typing import ClassVar

from napari_ipfs.clock import SystemClock
from napari_ipfs.simulation.devices import camera, stages, switches
from napari_ipfs.simulation.devices.rig import Rig
from napari_ipfs.simulation.scene import Scene

CONFIG_FILE = Path(__file__).with_name("virtual.cfg")
"""A hardware configuration that loads the virtual microscope. `virtual.yaml` beside it fits it."""


class _Standalone:
    """Gives a device the shared rig."""

    _shared: ClassVar[Rig | None] = None

    def __init__(self) -> None:
        if isinstance(self, camera.Camera) or _Standalone._shared is None:
            _Standalone._shared = Rig(Scene(frame_time_s=0.01), 0, SystemClock(), log=False)
        super().__init__(_Standalone._shared)  # type: ignore[call-arg]


class Camera(_Standalone, camera.Camera):
    """The camera of a virtual microscope."""


class XYStage(_Standalone, stages.XYStage):
    """The XY stage of a virtual microscope."""


class ZDrive(_Standalone, stages.ZDrive):
    """The focus drive of a virtual microscope."""


class Shutter(_Standalone, switches.Shutter):
    """The shutter of a virtual microscope."""


class FilterTurret(_Standalone, switches.FilterTurret):
    """The filter turret of a virtual microscope."""


class Nosepiece(_Standalone, switches.Nosepiece):
    """The objectives of a virtual microscope."""
