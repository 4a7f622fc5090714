"""How fast the virtual microscope is: `python -m benchmarks.virtual_microscope [--quick]`."""

import argparse
import time

from benchmarks.pages import publish, table
from napari_ipfs.simulation import Scene, VirtualMicroscope


def measure(side: int, frames: int) -> tuple[float, float]:
    """Return the processor time (ms) to the first frame, and for each plane of a scan after it."""
    started = time.process_time()
    core = VirtualMicroscope(Scene(frame_shape=(side, side))).core
    core.snap()
    ready = time.process_time()
    for _ in range(frames):
        core.setRelativePosition(5 / frames)
        core.waitForDevice("Z")
        core.snap()
    return 1000 * (ready - started), 1000 * (time.process_time() - ready) / frames


def main(arguments: list[str] | None = None) -> None:
    """Print a table of times by frame size."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small size only")
    quick = parser.parse_args(arguments).quick
    rows = []
    for side, frames in [(64, 10)] if quick else [(128, 400), (256, 400), (512, 100), (2048, 8)]:
        first_ms, frame_ms = measure(side, frames)
        rows.append([f"{side}×{side}", f"{first_ms:.0f}", f"{frame_ms:.1f}"])
    figures = table(["Frame", "To the first frame (ms)", "Each further frame (ms)"], rows)
    publish("virtual_microscope", figures, quick=quick)


if __name__ == "__main__":
    main()
