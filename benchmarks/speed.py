"""Speed at full size: storing frames, keeping time, opening a run, and starting the command."""

import argparse
import logging
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import Any

import mm_test_adapters
import numpy as np
from numpy.typing import NDArray
from pymmcore_plus import CMMCorePlus
from scipy import ndimage

from benchmarks.pages import publish, table
from napari_ipfs import Experiment, run
from napari_ipfs.clock import SystemClock
from napari_ipfs.simulation import Scene, VirtualMicroscope

FOCUS_UM = 100
BLURS = 8
ROUNDS = 7


class FocusedCore(CMMCorePlus):
    """Puts a texture whose blur depends on Z into the middle of each frame.

    The demo camera shows the same picture at every Z, so a run would never trust its sequences.
    """

    def __init__(self, side: int) -> None:
        super().__init__()
        noise = np.random.default_rng(0).uniform(0, 4000, (min(side, 512),) * 2)
        self._textures = [ndimage.gaussian_filter(noise, 1 + b).astype("u2") for b in range(BLURS)]
        self._sequence_um: list[float] = []

    def loadStageSequence(self, drive: str, steps_um: Sequence[float]) -> None:  # noqa: N802
        """Remember the planes."""
        self._sequence_um = list(steps_um)
        super().loadStageSequence(drive, steps_um)

    def getImage(self, *args: Any, **options: Any) -> NDArray[Any]:  # noqa: N802
        """Return a single frame."""
        return self._textured(super().getImage(*args, **options), self.getPosition())

    def popNextImage(self, **options: Any) -> NDArray[Any]:  # noqa: N802
        """Return a frame of a sequence."""
        return self._textured(super().popNextImage(**options), self._sequence_um.pop(0))

    def _textured(self, image: NDArray[Any], z_um: float) -> NDArray[Any]:
        texture = self._textures[int(abs(z_um - FOCUS_UM)) % BLURS]
        middle = slice((len(image) - len(texture)) // 2, (len(image) + len(texture)) // 2)
        image[middle, middle] = texture
        return image


def demo_core(side: int, *, shows_focus: bool = False) -> CMMCorePlus:
    """Return Micro-Manager's C++ demo devices, with a camera that spends no time drawing."""
    core = FocusedCore(side) if shows_focus else CMMCorePlus()
    core.setDeviceAdapterSearchPaths([str(mm_test_adapters.device_adapter_path())])
    devices = {"Hub": "DHub", "Camera": "DCam", "Z": "DStage", "XY": "DXYStage", "Wheel": "DWheel"}
    for label, device in (devices | {"Shutter": "DShutter"}).items():
        core.loadDevice(label, "DemoCamera", device)
        if label != "Hub":
            core.setParentLabel(label, "Hub")
    core.initializeAllDevices()
    core.setCameraDevice("Camera")
    core.setFocusDevice("Z")
    core.setXYStageDevice("XY")
    core.setShutterDevice("Shutter")
    core.defineConfig("Channel", "BF", "Wheel", "State", "0")
    for name in ("OnCameraCCDXSize", "OnCameraCCDYSize"):
        core.setProperty("Camera", name, side)
    core.setProperty("Camera", "PixelType", "16bit")
    core.setProperty("Camera", "Mode", "Color Test Pattern")
    core.snapImage()
    core.setProperty("Camera", "FastImage", 1)
    return core


def demo_experiment(time_points: int, interval_s: float, planes: int) -> Experiment:
    """Return stacks at one position, with default settings and no markers."""
    sequence = {
        "time_plan": {"interval": interval_s, "loops": time_points},
        "stage_positions": [(0, 0, FOCUS_UM)],
        "channels": [{"config": "BF", "exposure": 10}],
        "z_plan": {"range": planes - 1, "step": 1},
    }
    focus = {"channel": "BF", "z_limits": (0, 200), "toward_sample": "up", "method": "none"}
    return Experiment.model_validate({"sequence": sequence, "focus": focus})


def seconds(action: Callable[[Path], Any]) -> float:
    """Time an action that writes into a new folder."""
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        action(Path(scratch, "run.ome.zarr"))
        return time.perf_counter() - start


def frames_per_s(core: CMMCorePlus, acquire: Callable[[Path], Any]) -> float:
    """Return the rate from the camera's first frame of the sample until the run has returned."""
    log: list[tuple[str, float]] = []
    signals = {
        "event": core.mda.events.eventStarted,
        "snap": core.events.imageSnapped,
        "sequence": core.events.sequenceAcquisitionStarted,
        "frame": core.mda.events.frameReady,
    }
    with ExitStack() as stack:
        for name, signal in signals.items():

            def note(*_: object, name: str = name) -> None:
                log.append((name, time.perf_counter()))

            signal.connect(note)
            stack.callback(signal.disconnect, note)
        acquire(Path(stack.enter_context(tempfile.TemporaryDirectory()), "run.ome.zarr"))
        end_s = time.perf_counter()
    names = [name for name, _ in log]
    _, start_s = log[names.index("event") + 1]
    return names.count("frame") / (end_s - start_s)


def frame_rates(core: CMMCorePlus, experiment: Experiment, rounds: int) -> list[str]:
    """Compare the two engines in pairs of runs. They take turns to go first."""
    engines: dict[str, Callable[[Path], Any]] = {
        "ours": lambda folder: run(experiment, core=core, output=folder),
        "stock": lambda folder: core.mda.run(experiment.sequence, output=folder),
    }
    pairs = [
        {name: frames_per_s(core, engines[name]) for name in sorted(engines, reverse=turn % 2 > 0)}
        for turn in range(rounds)
    ]
    ratios = [pair["ours"] / pair["stock"] for pair in pairs]
    return [
        *(f"{median(pair[name] for pair in pairs):.0f}" for name in engines),
        f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})",
    ]


def storing(side: int, time_points: int, long_stack: int, rounds: int) -> str:
    """Return the table of frame rates."""
    short, long = f"{time_points} stacks of 11 planes", f"One stack of {long_stack} planes"
    experiments = {
        short: demo_experiment(time_points, 0, 11),
        long: demo_experiment(1, 0, long_stack),
    }
    cases = [
        (short, "No", False),
        (long, "No", False),
        (short, "Yes", True),
        (long, "Yes", True),
        (short, "Yes", False),
    ]
    rows = []
    for name, sequences, shows_focus in cases:
        core = demo_core(side, shows_focus=shows_focus)
        core.setProperty("Z", "UseSequences", sequences)
        if sequences == "Yes":  # the stock engine's sequence overflows a buffer of the usual size
            core.setCircularBufferMemoryFootprint(1 + 11 * time_points * 2 * side**2 // 2**20)
            core.initializeCircularBuffer()
        is_unclear = sequences == "Yes" and not shows_focus
        label = sequences + ", but all planes look alike" * is_unclear
        rows.append([name, label, *frame_rates(core, experiments[name], rounds)])
        core.setCircularBufferMemoryFootprint(32)  # the core itself is not freed soon enough
    header = ["Run", "Hardware sequences", "Ours (frames/s)", "Stock", "Ratio (range)"]
    return table(header, rows)


def lateness(side: int, time_points: int, interval_s: float, frame_s: float) -> str:
    """Run the lock in real time, and see when the first frame of each time point began."""
    clock = SystemClock()
    scene = Scene(frame_shape=(side, side), frame_time_s=frame_s)
    microscope = VirtualMicroscope(scene, clock=clock)
    experiment = microscope.experiment(time_points=time_points, interval=interval_s, positions=1)
    with tempfile.TemporaryDirectory() as folder:
        result = run(experiment, core=microscope.core, output=folder, clock=clock)
        late_ms = 1000 * (result.frames["time_s"] - result.time_points["due_s"])
    return f"median {late_ms.median():.0f} ms, worst {late_ms.max():.0f} ms"


def opening(side: int, time_points: int) -> str:
    """Open a run in a new process, as far as its tables and one frame."""
    core = demo_core(side)
    script = (
        "import sys, time; start = time.perf_counter(); from napari_ipfs import open_run\n"
        "middle = time.perf_counter(); run = open_run(sys.argv[1]); run.frames, run.drift\n"
        "run.images(0)[-1, 0, 0].compute(); print(middle - start, time.perf_counter() - middle)"
    )
    with tempfile.TemporaryDirectory() as folder:
        run(demo_experiment(time_points, 0, 1), core=core, output=folder)
        output = subprocess.check_output([sys.executable, "-c", script, folder], text=True)
    import_s, open_s = map(float, output.split())
    return f"{open_s:.2f} s, after {import_s:.2f} s of imports"


def help_time(rounds: int) -> str:
    """Time the whole process."""
    command = [sys.executable, "-m", "napari_ipfs", "--help"]
    times_s = [seconds(lambda _: subprocess.check_output(command)) for _ in range(rounds)]
    return f"{median(times_s):.2f} s"


def main(arguments: list[str] | None = None) -> None:
    """Print the tables, and write them into the manual unless they are quick ones."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small frames and few of them")
    quick = parser.parse_args(arguments).quick
    logging.getLogger("napari_ipfs").addHandler(logging.NullHandler())
    side, time_points, long_stack, rounds = (96, 2, 20, 1) if quick else (2048, 20, 100, ROUNDS)
    rates = storing(side, time_points, long_stack, rounds)
    late = lateness(side, time_points, *((1, 0) if quick else (8, 0.3)))
    opened = opening(side, 12 * time_points)
    others = [
        ["Lateness of a time point", late],
        [f"Opening a run of {12 * time_points} time points, with a frame", opened],
        ["`napari-ipfs --help`", help_time(rounds)],
    ]
    publish("speed", f"{rates}\n\n{table(['What', 'Measured'], others)}", quick=quick)


if __name__ == "__main__":
    main()
