"""The paper's method: the speed of its metric, and its error on the paper's 40 h drift trace."""

import argparse
import os
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.pages import publish, table
from napari_ipfs import run
from napari_ipfs.focus.metrics import sharpness
from napari_ipfs.simulation import DriftTrace, Scene, VirtualMicroscope

DATA = Path(os.environ.get("NAPARI_IPFS_DATA", Path(__file__).parents[2] / "shared" / "data"))
TRACE = DATA / "paper" / "drift_20x_40h.csv"
CASES = {
    "Fitted peak": ({}, {}),
    "Not tracked": ({}, {"method": "none"}),
    "Fitted peak, 3% flicker": ({"flicker": 0.03}, {}),
    "Fitted peak, 3% flicker, `normalize`": ({"flicker": 0.03}, {"normalize": True}),
}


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


def focus_errors_um(scene: Scene, **settings: object) -> np.ndarray:
    """Run a time-lapse with one measurement a time point, and return each frame's true error."""
    microscope = VirtualMicroscope(scene)
    experiment = microscope.experiment(interval=600, watch_interval=600, **settings)
    with tempfile.TemporaryDirectory() as folder:
        run(experiment, core=microscope.core, output=Path(folder) / "run", clock=microscope.clock)
    return microscope.truth.sample_frames["focus_error_um"].to_numpy()


def main(arguments: list[str] | None = None) -> None:
    """Print the figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one short case on small frames")
    quick = parser.parse_args(arguments).quick
    timing = time_redondo(256 if quick else 2048)
    if not TRACE.is_file():
        print(timing)
        print("The drift trace is absent. Set NAPARI_IPFS_DATA to the folder of the real data.")
        return
    side, time_points = (64, 3) if quick else (256, 240)
    scene = Scene(trace=DriftTrace.from_csv(TRACE), duration_s=40 * 3600, frame_shape=(side, side))
    rows = []
    for name, (changes, settings) in list(CASES.items())[: 1 if quick else None]:
        began_s = time.perf_counter()
        errors = focus_errors_um(
            scene.replace(**changes), time_points=time_points, **{"method": "scan", **settings}
        )
        rms, worst = np.sqrt(np.mean(errors**2)), np.abs(errors).max()
        rows.append([name, f"{rms:.3f}", f"{worst:.2f}", f"{time.perf_counter() - began_s:.0f}"])
    errors_table = table(["Case", "RMS error (µm)", "Worst (µm)", "Time to simulate (s)"], rows)
    publish("scan", f"{errors_table}\n\n{timing}", quick=quick)


if __name__ == "__main__":
    main()
