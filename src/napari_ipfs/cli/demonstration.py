"""The demo: in napari where that can open, and otherwise in the terminal."""

import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import typer
from numpy.typing import NDArray

from napari_ipfs.acquisition import FocusEngine
from napari_ipfs.cli.progress import report_with_progress, run_with_progress
from napari_ipfs.errors import InputError
from napari_ipfs.simulation import SCENARIOS, VirtualMicroscope
from napari_ipfs.storage import check_unused

_QT_BINDINGS = "PyQt6", "PySide6", "PyQt5"
_QT_PROBE = "from qtpy.QtWidgets import QApplication; QApplication([])"
# Stacks, so that the report can show the focus as the sample itself saw it.
_SETTINGS = {"watch_interval": 300, "sequence": {"z_plan": {"range": 6, "step": 1}}}


def describe_scenarios() -> str:
    """Return a line for each scene."""
    return "\n".join(f"{name:17} {each.description}" for name, each in SCENARIOS.items())


def demonstrate(scenario: str, output: Path | None, *, headless: bool) -> None:
    """Show a scene being kept in focus."""
    if scenario not in SCENARIOS:
        raise InputError(f'There is no scenario "{scenario}". Choose from: {", ".join(SCENARIOS)}.')
    if output is not None:
        check_unused(output)
    if not headless:
        if (obstacle := _obstacle_to_napari()) is None:
            from napari_ipfs.gui.plugin.demo import open_demo

            open_demo(scenario, output)
            return
        typer.echo(f"{obstacle} Running in the terminal.")
    _compare(scenario, output)


def _obstacle_to_napari() -> str | None:
    if not any(map(find_spec, _QT_BINDINGS)):
        return "To see the demo in napari, install napari-ipfs with its gui extra."
    # In a process of its own, because Qt aborts when it has no display or lacks a library.
    probe = subprocess.run([sys.executable, "-c", _QT_PROBE], capture_output=True, check=False)
    return (
        "Qt cannot open a window: no display, or a missing library." if probe.returncode else None
    )


def _compare(scenario: str, output: Path | None) -> None:
    typer.echo(f"Virtual microscope: {SCENARIOS[scenario].description}")
    with tempfile.TemporaryDirectory(prefix="napari-ipfs-") as scratch:
        folder = output or Path(scratch, "demo")
        tracked_um = _focus_errors_um(scenario, "lock", folder)
        untracked_um = _focus_errors_um(scenario, "none", Path(scratch, "untracked"))
        for label, errors_um in (("with", tracked_um), ("without", untracked_um)):
            rms_um, last_um = np.sqrt(np.mean(errors_um**2)), abs(errors_um[-1])
            typer.echo(
                f"Simulated focus error {label} tracking: "
                f"{rms_um:.3f} µm RMS, {last_um:.3f} µm at the end"
            )
        page = None if output else Path(tempfile.mkdtemp(prefix="napari-ipfs-"), "report.html")
        report_with_progress([folder], page)


def _focus_errors_um(name: str, method: str, folder: Path) -> NDArray[np.float64]:
    """Run a scene, and return the true focus error at the middle of each stack."""
    scenario = SCENARIOS[name]
    microscope = VirtualMicroscope(scenario.scene)
    positions = None if len(scenario.scene.markers) > 1 else 2
    settings = {**_SETTINGS, **scenario.settings, "method": method, "positions": positions}
    if method == "none":
        settings |= {"sequence": {}, "correct_xy": False, "follow_sample": None}
    experiment = scenario.experiment(microscope, **settings)
    engine = FocusEngine(microscope.core, experiment, folder, clock=microscope.clock)
    result = run_with_progress(engine) if method == "lock" else engine.run()
    truth = microscope.truth.sample_frames
    truth = truth[truth["channel"] == "GFP"]  # probes are in another light
    planes = len(result.layout.positions[0].planes_um)
    middles = truth.iloc[planes // 2 :: planes]
    return np.asarray(middles.loc[middles["visible"], "focus_error_um"], dtype=np.float64)
