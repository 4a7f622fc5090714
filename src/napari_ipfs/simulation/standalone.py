"""The devices that `virtual.cfg` names: the default scene in real time, for any UniMMCore.

A configuration file builds each device with no arguments, so this module holds their shared `Rig`.
The camera is loaded first and creates a new `Rig`, which the other devices then use.

Users' configuration files name this module and its classes, so they must not be moved or renamed.
"""

from pathlib import Path

from napari_ipfs.clock import SystemClock
from napari_ipfs.simulation.devices import camera, stages, switches
from napari_ipfs.simulation.devices.rig import Rig
from napari_ipfs.simulation.scene import Scene

CONFIG_FILE = Path(__file__).with_name("virtual.cfg")
"""A hardware configuration that loads the virtual microscope. `virtual.yaml` beside it fits it."""

_latest: Rig | None = None


def _rig(*, new: bool = False) -> Rig:
    global _latest
    if new or _latest is None:
        _latest = Rig(Scene(frame_time_s=0.01), 0, SystemClock(), log=False)
    return _latest


class Camera(camera.Camera):
    """The camera of a virtual microscope."""

    def __init__(self) -> None:
        super().__init__(_rig(new=True))


class XYStage(stages.XYStage):
    """The XY stage of a virtual microscope."""

    def __init__(self) -> None:
        super().__init__(_rig())


class ZDrive(stages.ZDrive):
    """The focus drive of a virtual microscope."""

    def __init__(self) -> None:
        super().__init__(_rig())


class Shutter(switches.Shutter):
    """The shutter of a virtual microscope."""

    def __init__(self) -> None:
        super().__init__(_rig())


class FilterTurret(switches.FilterTurret):
    """The filter turret of a virtual microscope."""

    def __init__(self) -> None:
        super().__init__(_rig())


class Nosepiece(switches.Nosepiece):
    """The objectives of a virtual microscope."""

    def __init__(self) -> None:
        super().__init__(_rig())
