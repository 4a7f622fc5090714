"""Measures `calibrate`, a run that was not calibrated, and the watchdog, for the manual."""

import argparse
import logging
import tempfile
import threading
from pathlib import Path
from queue import SimpleQueue

import numpy as np

from benchmarks.pages import publish
from napari_ipfs import FocusEngine, Notice, calibrate, run
from napari_ipfs.clock import SystemClock
from napari_ipfs.hardware.watchdog import in_background
from napari_ipfs.simulation import Fault, Scene, VirtualMicroscope

FIRST_SEED = 100
BACKLASHES_UM = (0, 0.5, 1, 2, 3.5, 5, 6.5, 8)
SMALL = Scene(frame_shape=(96, 96))
SCENES = {
    "20×": SMALL,
    "40×, Z reversed": SMALL.replace(objective="40x", toward_sample="down"),
    "100×, Z scatters by 0.02 µm": SMALL.replace(objective="100x", z_repeatability=0.02),
    "A scratch in dim, flickering light": SMALL.replace(mark="scratch", light=0.25, flicker=0.03),
    "A slow lamp": SMALL.replace(lamp_settle_s=0.4),
    "A slow lamp, a hardware lock, and stages that ring for 0.5 s (Z) and 1.8 s (XY)": (
        SMALL.replace(lamp_settle_s=0.4, z_settle_s=0.5, xy_settle_s=1.8, hardware_lock=True)
    ),
}
STALLS = {"Camera": "The camera", "Z": "The focus drive", "": "A function of the user's"}


def calibration_row(name: str, scene: Scene, first_seed: int) -> str:
    """Calibrate one kind of microscope once for each backlash."""
    errors_um, durations_s = [], []
    for seed, backlash_um in enumerate(BACKLASHES_UM, first_seed):
        scope = VirtualMicroscope(scene.replace(backlash=backlash_um), seed=seed)
        found = calibrate(scope.experiment(), core=scope.core, clock=scope.clock)
        errors_um.append(abs(found.z_backlash_um - backlash_um))
        durations_s.append(found.duration_s)
    within = np.less_equal(errors_um, np.maximum(0.1 * np.array(BACKLASHES_UM), 0.1))
    return (
        f"| {name} | {within.sum()} of {len(within)} | {np.max(errors_um):.2f} "
        f"| {min(durations_s) / 60:.1f} to {max(durations_s) / 60:.1f} |"
    )


def run_error_um(backlash_um: float, seed: int) -> float:
    """Return the RMS focus error of the planes of a run with default settings."""
    scope = VirtualMicroscope(Scene(frame_shape=(128, 128), backlash=backlash_um), seed=seed)
    stacks = {"z_plan": {"range": 2, "step": 1}}
    experiment = scope.experiment(time_points=5, positions=2, sequence=stacks, watch_interval=600)
    with tempfile.TemporaryDirectory() as scratch:
        run(experiment, core=scope.core, output=Path(scratch, "run"), clock=scope.clock)
    errors_um = scope.truth.sample_frames["focus_error_um"].to_numpy().reshape(-1, 3) - [-1, 0, 1]
    return float(np.sqrt(np.mean(errors_um**2)))


def stall_row(device: str) -> str:
    """Block a device, or else a listener, for ever in a lit stack, and time the run's response."""
    clock, release = SystemClock(), threading.Event()
    scope = VirtualMicroscope(SMALL, clock=clock)
    stack = {"z_plan": {"range": 2, "step": 1}, "keep_shutter_open_across": ["z"]}
    experiment = scope.experiment(time_points=1, positions=1, method="none", sequence=stack)
    blocked_s: list[float] = []
    notices: SimpleQueue[Notice] = SimpleQueue()

    def block() -> None:
        if not blocked_s:
            blocked_s.append(clock.now())
            if device:
                scope.faults = [Fault("hang", device=device, calls=[1])]
            else:
                release.wait()

    def wait_for(kind: str) -> float:
        while notices.get(timeout=120).kind != kind:
            pass
        return clock.now()

    scope.core.mda.events.frameReady.connect(block)
    with tempfile.TemporaryDirectory() as scratch:
        engine = FocusEngine(scope.core, experiment, Path(scratch, "run"), clock=clock)
        engine.notified.connect(lambda notice: notices.put(notice))
        result = in_background(engine.run)
        told_s = wait_for("stall")
        light = "on" if scope.core.getShutterOpen() else "off"
        engine.cancel()
        stopped_s = wait_for("canceled")
        release.set()
        result.result(120)
    scope.faults = []
    return (
        f"| {STALLS[device]} | {told_s - blocked_s[0]:.0f} | {light} | {stopped_s - told_s:.1f} |"
    )


def main() -> None:
    """Print the tables, and write them to the page if they are whole."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one microscope; writes nothing")
    quick = parser.parse_args().quick
    logging.getLogger("napari_ipfs").addHandler(logging.NullHandler())
    lines = [
        "| Microscope | Backlash within 10% or 0.1 µm | Largest error (µm) | Duration (min) |",
        "|---|---|---|---|",
    ]
    for index, (name, scene) in enumerate(list(SCENES.items())[: 1 if quick else None]):
        lines.append(calibration_row(name, scene, FIRST_SEED + index * len(BACKLASHES_UM)))
    lines += [
        "",
        "| Backlash, with no calibration (µm) | RMS focus error, mean of 4 runs (µm) | Worst run |",
        "|---|---|---|",
    ]
    for backlash_um in (3.5,) if quick else (0.3, 3.5, 8):
        rms_um = [run_error_um(backlash_um, FIRST_SEED + index) for index in range(4)]
        lines.append(f"| {backlash_um} | {np.mean(rms_um):.3f} | {max(rms_um):.3f} |")
    lines += [
        "",
        "| What never returns | Warning after (s) | The light is then | Stop takes (s) |",
        "|---|---|---|---|",
        *map(stall_row, [] if quick else STALLS),
    ]
    publish("calibration", "\n".join(lines), quick=quick)


if __name__ == "__main__":
    main()
