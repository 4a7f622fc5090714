"""Draws one figure for each method, from frames of the virtual microscope."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from napari_ipfs import run
from napari_ipfs.focus import find_peak, sharpness
from napari_ipfs.simulation import Scene, VirtualMicroscope

DRIFT_PER_HOUR_UM = 1.3
SPACING_UM = 2.0


def _drifting_mark() -> VirtualMicroscope:
    """Return a microscope whose mark drifts steadily, and whose frames take almost no time."""
    return VirtualMicroscope(Scene(drift_per_hour=DRIFT_PER_HOUR_UM, wander=0, frame_time_s=0.01))


def _frames(scope: VirtualMicroscope, heights_um: ArrayLike) -> np.ndarray:
    """Return frames of the mark, at heights above its focus at the start."""
    core, zero_um, frames = scope.core, scope.truth.marker(time_s=0).z, []
    for height_um in [np.min(heights_um) - 2, *heights_um]:  # the first takes up the backlash
        core.setPosition(zero_um + height_um)
        core.waitForSystem()
        frames.append(core.snap())
    return np.array(frames[1:], dtype=float)


def lock(picture: Path) -> None:
    """Show three frames less their mean, and their squared distance from the reference."""
    scope, step_um = _drifting_mark(), 0.1
    heights_um = np.arange(-60, 61) * step_um
    reference = _frames(scope, heights_um)
    scope.clock.sleep(3600)
    true_um = scope.truth.drift(0, 0).z
    triplet = _frames(scope, [-SPACING_UM, 0, SPACING_UM])
    triplet -= triplet.mean(axis=0)
    gap = round(SPACING_UM / step_um)
    centres = np.arange(gap, len(reference) - gap)
    models = (reference[[centre - gap, centre, centre + gap]] for centre in centres)
    mismatch = [np.sum((triplet - model + model.mean(axis=0)) ** 2) for model in models]

    figure = Figure(figsize=(10, 3), layout="constrained")
    *views, plot = figure.subplots(1, 4, width_ratios=[1, 1, 1, 1.7])
    reach = np.quantile(np.abs(triplet), 0.999)
    for axes, frame, height_um in zip(views, triplet, (-SPACING_UM, 0, SPACING_UM), strict=True):
        axes.imshow(frame, cmap="gray", vmin=-reach, vmax=reach)
        axes.set(xticks=[], yticks=[], title=f"Frame at {height_um:g} µm")
    plot.plot(-heights_um[centres], mismatch / np.sum(triplet**2))
    plot.axvline(true_um, color="black", linestyle=":", label="True drift")
    plot.set(xlabel="Assumed drift (µm)", ylabel="Mismatch", ylim=(0, None))
    plot.legend()
    figure.savefig(picture, dpi=90)


def scan(picture: Path) -> None:
    """Show two scans that are an hour apart, and the peaks that are fitted to them."""
    scope, heights_um = _drifting_mark(), np.linspace(-5, 5, 21)
    figure = Figure(figsize=(6.5, 3), layout="constrained")
    axes, scale = figure.subplots(), None
    for label in ("At the start", f"After a drift of {DRIFT_PER_HOUR_UM} µm"):
        values = np.array([sharpness(frame) for frame in _frames(scope, heights_um)])
        scale = scale or values.max()
        (line,) = axes.plot(heights_um, values / scale, "o", label=label)
        axes.axvline(find_peak(heights_um, values).z_um, color=line.get_color())
        scope.clock.sleep(3600)
    axes.set(xlabel="Z from the saved marker (µm)", ylabel="Relative sharpness")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(picture, dpi=90)


def sample_filter(picture: Path, time_points: int = 30) -> None:
    """Show what is measured of a colony on a shrinking pad, and where it is then imaged."""
    scene = Scene(sample="colony", pad_shrinkage=4, debris=0.2, frame_shape=(128, 128))
    scope = VirtualMicroscope(scene, seed=1)
    experiment = scope.experiment(
        time_points=time_points,
        positions=1,
        sequence={"z_plan": {"range": 4, "step": 1}},
        watch_interval=600,
        follow_sample={},
    )
    with tempfile.TemporaryDirectory() as folder:
        rows = run(experiment, core=scope.core, output=folder, clock=scope.clock).sample_focus
    hours = rows["time_s"] / 3600
    figure = Figure(figsize=(6.5, 3), layout="constrained")
    axes = figure.subplots()
    axes.step(hours, rows["applied_offset_um"], where="mid", label="Predicted, and imaged")
    error_um = 2 * rows["uncertainty_um"]
    axes.errorbar(hours, rows["offset_um"], error_um, fmt=".", label="Measured, ± 2 σ")
    axes.set(xlabel="Time (h)", ylabel="Offset from the marker (µm)")
    axes.legend()
    figure.savefig(picture, dpi=90)
