"""The `calibrate` command."""

import os
import tempfile
from pathlib import Path

import typer
import yaml

from napari_ipfs.acquisition import calibrate
from napari_ipfs.cancel import Canceled, CancelToken, handling_stop_signals
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Experiment
from napari_ipfs.hardware import load_microscope
from napari_ipfs.tracking.calibration import MEASURED_SETTINGS, plot_format
from napari_ipfs.wording import printable


def calibrate_and_report(
    experiment_file: Path, config: Path, output: Path | None, plots: Path | None
) -> None:
    """Calibrate, print the verdict and the settings, and write the files."""
    experiment = Experiment.from_file(experiment_file)
    if plots:
        plot_format(plots)
    for path in filter(None, (output, plots)):
        _require_new_file(path)
    if output and plots and output.resolve() == plots.resolve():
        raise InputError("--output and --plots name the same file. Give each its own.")
    core, cancel = load_microscope(config), CancelToken()

    def show(done: float, step: str) -> None:
        typer.echo(f"{done:4.0%}  {step}")

    try:
        with handling_stop_signals(cancel.cancel):  # a second Ctrl-C must not interrupt the parking
            found = calibrate(experiment, core=core, on_progress=show, cancel=cancel)
    except Canceled:
        raise KeyboardInterrupt from None

    typer.echo(f"\n{found.verdict}\n")
    for finding in found.findings:
        typer.echo(f"{'  OK   ' if finding.is_good else 'CHECK  '}{printable(finding.message)}")
    settings = found.hardware.model_dump(mode="json", exclude_defaults=True)
    settings |= found.hardware.model_dump(mode="json", include=set(MEASURED_SETTINGS))
    typer.echo("\nPut these settings in the experiment file:\n")
    typer.echo(yaml.safe_dump({"hardware": settings}, sort_keys=False))
    plots = plots or Path(tempfile.mkdtemp(prefix="napari-ipfs-"), "calibration.png")
    if output:
        found.save(output)
        typer.echo(f"Results and frames: {printable(str(output))}")
    found.save_plots(plots)
    typer.echo(f"Plots: {printable(str(plots))}")
    if not found.is_good:
        raise typer.Exit(3)


def _require_new_file(path: Path) -> None:
    """Refuse a file now, and not after minutes of measuring."""
    path = path.expanduser()
    if os.path.lexists(path):
        raise InputError(f'"{path}" exists already, and is not overwritten. Choose another name.')
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            f'"{path}" cannot be written ({error.strerror}). Choose another folder.'
        ) from error
