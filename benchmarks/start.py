"""What the tests of the devices add to a run: `python -m benchmarks.start`.

Each run is made twice on a virtual clock, with and without the camera's test, the record of the
properties and the reading of the lights. Every reading of a device takes 15 ms, as over a serial
port, and the microscope has 500 such properties.
"""

import argparse
import tempfile
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

from pymmcore_plus.experimental.unicore import GenericDevice

from benchmarks.pages import publish, table
from napari_ipfs import run
from napari_ipfs.simulation import Scene, VirtualMicroscope

_READING_S = 0.015
_WITHOUT = {
    "acquisition.session.property_log.PropertyLog.begin": [],
    "hardware.camera.Camera.check_lag": None,
    "hardware.camera.Camera.check_scale": None,
    "hardware.lights.Lights.read_on": {},
}
_CASES: dict[str, dict[str, Any]] = {
    "0.1 s a frame": {"frame_time_s": 0.1},
    "0.3 s a frame": {},
    "0.3 s a frame, 12 bits, a second light": {"bit_depth": 12, "led": "shutter"},
    "0.3 s a frame, two cameras": {"marker_camera": True},
    "0.1 s a frame, a shutter in series": {"frame_time_s": 0.1, "safety_shutter": True},
}


def measure(scene: dict[str, Any], *, is_tested: bool) -> tuple[float, float]:
    """Return the time (s) to the first sample frame, and from one plane of a stack to the next."""
    scope = VirtualMicroscope(Scene(frame_shape=(64, 64), **scene))
    core, device = scope.core, GenericDevice()
    for index in range(500):
        device.register_property(f"Setting {index}", default_value=0)
    core.loadPyDevice("Controller", device)
    core.initializeDevice("Controller")
    core.updateSystemStateCache()

    def slow(read: Any) -> Any:
        def call(*arguments: str) -> Any:
            if arguments[-1].startswith("Setting") or len(arguments) == 1:
                scope.clock.sleep(_READING_S)
            return read(*arguments)

        return call

    stack = {"z_plan": {"range": 4, "step": 1}}
    experiment = scope.experiment(time_points=1, positions=1, method="none", sequence=stack)
    with ExitStack() as patches, tempfile.TemporaryDirectory() as folder:
        patches.enter_context(patch.object(core, "getProperty", slow(core.getProperty)))
        if is_tested:
            patches.enter_context(patch.object(core, "getShutterOpen", slow(core.getShutterOpen)))
        for name, result in () if is_tested else _WITHOUT.items():
            patches.enter_context(patch(f"napari_ipfs.{name}", return_value=result))
        times_s = run(experiment, core=core, output=folder, clock=scope.clock).frames["time_s"]
    return float(times_s.min()), float(times_s.diff().median())


def main() -> None:
    """Print the added times."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one case; writes nothing")
    quick, rows = parser.parse_args().quick, []
    for name, scene in list(_CASES.items())[: 1 if quick else None]:
        (start_s, plane_s), (bare_start_s, bare_plane_s) = (
            measure(scene, is_tested=is_tested) for is_tested in (True, False)
        )
        rows.append(
            [name, f"{start_s - bare_start_s:.1f}", f"{1000 * (plane_s - bare_plane_s):.0f}"]
        )
    header = ["Microscope", "Added to the start (s)", "Added to a frame (ms)"]
    publish("start", table(header, rows), quick=quick)


if __name__ == "__main__":
    main()
