"""Makes the pictures that show frames of the virtual microscope."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from napari_ipfs import run
from napari_ipfs.focus import sharpness
from napari_ipfs.simulation import Scene, VirtualMicroscope

GOOD, BAD = "#1b7a34", "#b3261e"


def marks(picture: Path) -> None:
    """Show a good view of a mark, and four bad ones."""
    views = {
        "Good: a sharp edge": _view_of_mark(),
        "No edge in view": _view_of_mark(x_um=150),
        "Out of focus": _view_of_mark(z_um=18),
        "Overexposed": _view_of_mark(exposure_ms=60),
        "Cells grow on it": _view_of_mark(
            sample="colony", mark_depth=1, invasion_from=0, time_s=14_000
        ),
    }
    figure = Figure(figsize=(10, 2.3), layout="constrained")
    for axes, (title, frame) in zip(figure.subplots(1, len(views)), views.items(), strict=True):
        axes.imshow(frame, cmap="gray", vmin=0, vmax=np.iinfo(frame.dtype).max)
        axes.set_title(title, color=GOOD if title.startswith("Good") else BAD)
        axes.set(xticks=[], yticks=[])
    figure.savefig(picture, dpi=90)


def _view_of_mark(
    x_um: float = 0, z_um: float = 0, exposure_ms: float = 10, time_s: float = 0, **scene: object
) -> np.ndarray:
    scope = VirtualMicroscope(Scene(**scene))
    scope.clock.sleep(time_s)
    marker, core = scope.truth.marker(), scope.core
    core.setXYPosition(marker.x + x_um, marker.y)
    core.setPosition(marker.z + z_um)
    core.setExposure(exposure_ms)
    core.waitForSystem()
    return core.snap()


def comparison(picture: Path, time_points: int = 30) -> None:
    """Show the same colony over time, with and without tracking."""
    rows = {"Without": "none", "With\nnapari-ipfs": "lock"}
    shown = np.linspace(0, time_points - 1, 5).round().astype(int)
    figure = Figure(figsize=(9, 3.7), layout="constrained")
    for row, (label, method) in zip(figure.subplots(2, len(shown)), rows.items(), strict=True):
        scope = VirtualMicroscope(Scene(sample="colony", objective="40x"))
        experiment = scope.experiment(
            time_points=time_points, positions=1, channels=["GFP"], method=method
        )
        with tempfile.TemporaryDirectory() as scratch:
            result = run(
                experiment, core=scope.core, output=Path(scratch, "run"), clock=scope.clock
            )
            frames = result.images(0)[shown, 0, 0].compute()
        if method == "none":
            low, high = frames[0].min(), frames[0].max()
        row[0].set_ylabel(label, rotation=0, ha="right", va="center", size=12)
        for axes, time_point, frame in zip(row, shown, frames, strict=True):
            axes.imshow(frame, cmap="gray", vmin=low, vmax=high)
            axes.set(xticks=[], yticks=[])
            if method == "none":
                axes.set_title(f"{time_point / 6:.1f} h")
    figure.savefig(picture, dpi=90)


def kymographs(picture: Path, time_points: int = 30) -> None:
    """Show sharpness against time and Z on a shrinking pad, without and with following."""
    heights_um = np.linspace(-5, 5, 21)
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    titles = {"The pen mark only": None, "The pen mark and the cells": {}}
    for axes, title in zip(figure.subplots(1, 2, sharey=True), titles, strict=True):
        scope = VirtualMicroscope(Scene(pad_shrinkage=4, frame_shape=(128, 128)))
        experiment = scope.experiment(
            time_points=time_points,
            positions=1,
            sequence={"z_plan": {"relative": heights_um.tolist()}},
            watch_interval=600,
            follow_sample=titles[title],
        )
        with tempfile.TemporaryDirectory() as folder:
            result = run(experiment, core=scope.core, output=folder, clock=scope.clock)
            stacks = result.images(0)[:, 0].compute()
        values = np.array([[sharpness(frame) for frame in stack] for stack in stacks]).T
        values = (values - values.min(axis=0)) / np.ptp(values, axis=0)
        axes.pcolormesh(np.arange(time_points) / 6, heights_um, values)
        axes.set(title=title, xlabel="Time (h)", ylabel="Relative Z (µm)")
        axes.label_outer()
    figure.savefig(picture, dpi=90)
