"""The processor time and memory that the lock needs, on frames from the virtual microscope."""

import argparse
import time
from collections.abc import Iterable, Iterator

import numpy as np

from benchmarks.pages import publish
from napari_ipfs.hardware.microscope import Microscope
from napari_ipfs.simulation import Scene, VirtualMicroscope
from napari_ipfs.tracking.lock.method import LockMethod
from napari_ipfs.tracking.marker_imager import MicroscopeImager
from napari_ipfs.tracking.protocol import MarkerFrame, Shift


class _TimedImager(MicroscopeImager):
    """Keeps count of the time spent simulating frames, which is not the lock's."""

    simulating_s = 0.0

    def frames(
        self, planes_um: Iterable[float], offset_xy_um: tuple[float, float] = (0.0, 0.0)
    ) -> Iterator[MarkerFrame]:
        start_s = time.process_time()
        frames = list(super().frames(planes_um, offset_xy_um))
        self.simulating_s += time.process_time() - start_s
        return iter(frames)

    def computing_s(self) -> float:
        return time.process_time() - self.simulating_s


def main(arguments: list[str] | None = None) -> None:
    """Print the figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small frames")
    quick = parser.parse_args(arguments).quick
    side, repeats = (96, 2) if quick else (2048, 15)
    scope = VirtualMicroscope(Scene(frame_shape=(side, side), mark_size=120, xy_repeatability=0.2))
    experiment = scope.experiment(positions=0)
    focus, marker = experiment.focus, experiment.markers[0]
    microscope = Microscope(scope.core, focus.z_limits, focus.toward_sample, clock=scope.clock)
    view = _TimedImager(microscope, marker, focus)
    lock = LockMethod(view, marker, focus)

    start_s = view.computing_s()
    lock.learn()
    learning_s, learning_frames = view.computing_s() - start_s, len(scope.truth.frames)
    times_s, drift = [], Shift()
    for _ in range(repeats):
        scope.clock.sleep(600)
        start_s = view.computing_s()
        drift = lock.measure(drift, view.now() + focus.max_delay).drift or drift
        times_s.append(view.computing_s() - start_s)

    region = lock.region
    megabytes = sum(array.nbytes for array in lock.reference().values()) / 1e6
    figures = (
        f"- Frames of {side} × {side}, with a region of {region.width} × {region.height}\n"
        f"- Learning: {learning_frames} frames, {learning_s:.1f} s, {megabytes:.1f} MB kept\n"
        f"- A measurement: median {np.median(times_s) * 1e3:.0f} ms, worst "
        f"{max(times_s) * 1e3:.0f} ms."
    )
    publish("focus_speed", figures, quick=quick)


if __name__ == "__main__":
    main()
