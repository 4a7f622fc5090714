"""The processor time and memory that the lock, the scan and the sample's follower need."""

import argparse
import time
import timeit
import tracemalloc
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import ndimage

from benchmarks.pages import publish
from napari_ipfs.focus import sharpness
from napari_ipfs.focus.sample import STACK, SampleFollower, SampleStack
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


def time_redondo(side: int) -> str:
    """Describe the best of five timings of Redondo, ours and SciPy's."""
    frame = np.random.default_rng(0).integers(0, 2**16, (side, side), dtype=np.uint16)

    def with_scipy() -> float:
        response = ndimage.correlate(frame, [[0, 1, 0], [-3, 0, 1], [0, 1, 0]], output=np.float64)
        return float(np.sum(response[1:-1, 1:-1] ** 2))

    ours_s, scipy_s = (
        min(timeit.repeat(measure, timer=time.perf_counter, number=1, repeat=5))
        for measure in (lambda: sharpness(frame), with_scipy)
    )
    return (
        f"The Redondo metric of {side} × {side} pixels takes {ours_s * 1e3:.1f} ms, which is "
        f"{scipy_s / ours_s:.0f} times faster than `scipy.ndimage` in float64. The relative "
        f"difference of their results is {abs(sharpness(frame) / with_scipy() - 1):.0e}."
    )


def time_sample_stack(side: int) -> str:
    """Describe what a stack of 11 planes costs the follower: to learn it, and to measure it."""
    random, z_um = np.random.default_rng(0), np.arange(-5, 6) / 2
    dots = 1.0 * (random.random((side, side)) < 0.01)
    light = [ndimage.gaussian_filter(dots, np.hypot(1.5, 2 * z)) for z in z_um]
    follower, times_s, peak_bytes = SampleFollower(5, dots.shape), [], 0
    for index in range(4):
        planes = [random.poisson(100 + 2e4 * np.roll(each, index)).astype("u2") for each in light]
        stacks = {"GFP": SampleStack(planes, z_um, 65535)}
        tracemalloc.start()
        start_s = time.process_time()
        outcome = follower.look(600 * index, STACK, stacks, np.zeros(3))
        times_s.append(time.process_time() - start_s)
        peak_bytes = max(peak_bytes, tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        follower.remember(outcome)
        follower.apply(outcome.look)
    return (
        f"A sample's stack of 11 planes: {times_s[0]:.2f} s to learn, {max(times_s[1:]):.2f} s to "
        f"measure, and {peak_bytes / 1e6:.0f} MB beyond the stack."
    )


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
        f"{max(times_s) * 1e3:.0f} ms.\n- {time_sample_stack(side)}\n- {time_redondo(side)}"
    )
    publish("focus_speed", figures, quick=quick)


if __name__ == "__main__":
    main()
