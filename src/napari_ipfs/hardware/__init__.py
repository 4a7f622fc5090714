"""The microscope behind its limits. All other code moves the hardware through this package.

`microscope` moves the stages and enforces the Z limits. It owns the `camera`, the
`lights`, the `light_path` and the `hardware_lock`, which call the core through `retry`. All work on
them is done inside a `borrow`, whose `watchdog` notices a call that does not return. `connect` and
`discovery` load a configuration and find out what it contains, `properties` and `travel` read what
the devices declare, and `lag` tests the camera.
"""

from napari_ipfs.hardware import watchdog
from napari_ipfs.hardware.borrow import Borrow
from napari_ipfs.hardware.camera import Frame, FrameFormat, allowed_binnings
from napari_ipfs.hardware.connect import (
    AdapterError,
    explain_load_failure,
    load_microscope,
    remember_adapters,
)
from napari_ipfs.hardware.core_logging import limit_core_logging
from napari_ipfs.hardware.discovery import (
    MicroscopeInfo,
    configured_direction,
    find_drives,
    objective_in_place,
    read_microscope_info,
    require_camera,
    require_name,
    toward_sample_sign,
)
from napari_ipfs.hardware.light_path import CAMERA, ChannelSetup, SavedSettings
from napari_ipfs.hardware.microscope import Microscope, StagePosition
from napari_ipfs.hardware.retry import BadResponseError, DeviceFault, is_device_failure
from napari_ipfs.hardware.settling import Settling, settling_of

limit_core_logging()

__all__ = [
    "CAMERA",
    "AdapterError",
    "BadResponseError",
    "Borrow",
    "ChannelSetup",
    "DeviceFault",
    "Frame",
    "FrameFormat",
    "Microscope",
    "MicroscopeInfo",
    "SavedSettings",
    "Settling",
    "StagePosition",
    "allowed_binnings",
    "configured_direction",
    "explain_load_failure",
    "find_drives",
    "is_device_failure",
    "load_microscope",
    "objective_in_place",
    "read_microscope_info",
    "remember_adapters",
    "require_camera",
    "require_name",
    "settling_of",
    "toward_sample_sign",
    "watchdog",
]
