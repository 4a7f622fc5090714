"""The focus error of the scan over the 40 hours of real drift in the paper."""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.pages import publish, table
from napari_ipfs import run
from napari_ipfs.simulation import DriftTrace, Scene, VirtualMicroscope

DATA = Path(os.environ.get("NAPARI_IPFS_DATA", Path(__file__).parents[2] / "shared" / "data"))
TRACE = DATA / "paper" / "drift_20x_40h.csv"
CASES = {
    "Fitted peak": ({}, {}),
    "Not tracked": ({}, {"method": "none"}),
    "Fitted peak, 3% flicker": ({"flicker": 0.03}, {}),
    "Fitted peak, 3% flicker, `normalize`": ({"flicker": 0.03}, {"normalize": True}),
}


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
    if not TRACE.is_file():
        print("The drift trace is absent. Set NAPARI_IPFS_DATA to the folder of the real data.")
        return
    side, time_points = (64, 3) if quick else (256, 240)
    scene = Scene(trace=DriftTrace.from_csv(TRACE), duration_s=40 * 3600, frame_shape=(side, side))
    rows = []
    for name, (changes, settings) in list(CASES.items())[: 1 if quick else None]:
        errors = focus_errors_um(
            scene.replace(**changes), time_points=time_points, **{"method": "scan", **settings}
        )
        rms, worst = np.sqrt(np.mean(errors**2)), np.abs(errors).max()
        rows.append([name, f"{rms:.3f}", f"{worst:.2f}"])
    publish("scan", table(["Case", "RMS error (µm)", "Worst (µm)"], rows), quick=quick)


if __name__ == "__main__":
    main()
