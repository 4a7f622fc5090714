"""A virtual microscope: the default where there is no hardware, and the test bench."""

from napari_ipfs.simulation.clock import VirtualClock
from napari_ipfs.simulation.faults import Fault, Faults
from napari_ipfs.simulation.microscope import VirtualMicroscope
from napari_ipfs.simulation.scenarios import SCENARIOS, Scenario
from napari_ipfs.simulation.scene import Scene
from napari_ipfs.simulation.standalone import CONFIG_FILE
from napari_ipfs.simulation.trace import DriftTrace

__all__ = [
    "CONFIG_FILE",
    "SCENARIOS",
    "DriftTrace",
    "Fault",
    "Faults",
    "Scenario",
    "Scene",
    "VirtualClock",
    "VirtualMicroscope",
]
