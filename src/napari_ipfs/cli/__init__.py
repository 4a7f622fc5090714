"""The `napari-ipfs` command.

Each command imports what it needs when it is called, so that `--help` is quick.
"""

import logging
import re
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from napari_ipfs.errors import CoordinatesError, InputError, IPFSError
from napari_ipfs.wording import printable

app = typer.Typer(
    help="Keep a long microscope time-lapse in focus by following a pen mark.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ExperimentFile = Annotated[Path, typer.Argument(metavar="EXPERIMENT", help="An experiment file.")]
RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]
Config = Annotated[
    Path, typer.Option(metavar="SCOPE.cfg", help="A Micro-Manager hardware configuration.")
]
Notify = Annotated[
    list[str] | None,
    typer.Option(
        metavar="URL",
        help="Send alerts to this apprise URL. May be repeated. By default NAPARI_IPFS_NOTIFY.",
    ),
]
Heartbeat = Annotated[
    str | None,
    typer.Option(
        metavar="URL", help="Request this after each time point. By default NAPARI_IPFS_HEARTBEAT."
    ),
]
Positions = Annotated[
    list[str] | None, typer.Option(metavar="NAME|N", help="Only this position. May be repeated.")
]
Channels = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Only this channel. May be repeated.")
]
TimePoints = Annotated[
    str | None,
    typer.Option(metavar="LIST", help="Only these, such as 0,10-20, or 0-99/5 for every fifth."),
]
_ALIGNED = "Remove the sample's measured motion, or take the frames as they are."


@app.command()
def demo(
    scenario: Annotated[str, typer.Option(metavar="NAME", help="The scene to show.")] = "colony",
    headless: Annotated[bool, typer.Option("--headless", help="Do not open napari.")] = False,
    output: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the run here.")] = None,
    list_scenarios: Annotated[bool, typer.Option("--list", help="List the scenes.")] = False,
) -> None:
    """Watch hours of drift being corrected on a virtual microscope."""
    from napari_ipfs.cli.demonstration import demonstrate, describe_scenarios

    if list_scenarios:
        typer.echo(describe_scenarios())
    else:
        demonstrate(scenario, output, headless=headless)


@app.command()
def check(
    experiment: ExperimentFile,
    config: Config,
    output: Annotated[Path | None, typer.Option(metavar="DIR", help="A folder to check.")] = None,
    adapters: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A Micro-Manager folder to try, and to keep if it works."),
    ] = None,
) -> None:
    """Load the configuration, check an experiment and say what it will cost."""
    from napari_ipfs import Experiment
    from napari_ipfs.acquisition import check_experiment
    from napari_ipfs.hardware import AdapterError, load_microscope, remember_adapters

    loaded = Experiment.from_file(experiment)
    try:
        core = load_microscope(config, adapters)
    except AdapterError as problem:
        if not (problem.fitting and sys.stdin and sys.stdin.isatty()):
            raise
        _print_error(problem)
        adapters = problem.fitting[0]
        typer.confirm(f'Use "{printable(str(adapters))}" from now on?', abort=True)
        core = load_microscope(config, adapters)
    if adapters:
        typer.echo(printable(remember_adapters(adapters)))
    result = check_experiment(loaded, core, output)
    for line in result.estimate.describe() if result.estimate else ():
        typer.echo(line)
    for warning in result.warnings:
        typer.echo(f"Warning: {printable(warning)}")
    for advice in () if result.errors else result.advice():
        typer.echo(f"Advice: {printable(advice)}")
    for error in result.errors:
        _print_error(error)
    if result.errors:
        raise typer.Exit(2)
    typer.echo("Ready to run.")


@app.command()
def calibrate(
    experiment: ExperimentFile,
    config: Config,
    output: Annotated[
        Path | None, typer.Option(metavar="FILE.npz", help="Save the results and frames here.")
    ] = None,
    plots: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="By default a temporary file.")
    ] = None,
) -> None:
    """Test the microscope on the first marker, and print the hardware settings to use."""
    from napari_ipfs.cli.calibration import calibrate_and_report

    calibrate_and_report(experiment, config, output, plots)


@app.command()
def run(
    experiment: ExperimentFile,
    config: Config,
    output: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the run.")],
    notify: Notify = None,
    heartbeat: Heartbeat = None,
) -> None:
    """Run an experiment. Ctrl-C stops it cleanly."""
    from napari_ipfs import Alerts, Experiment, FocusEngine
    from napari_ipfs.cli.progress import run_with_progress
    from napari_ipfs.cli.resuming import showing_how_to_resume
    from napari_ipfs.hardware import load_microscope

    alerts = Alerts.from_environment(notify or (), heartbeat=heartbeat)
    loaded = Experiment.from_file(experiment)
    core = load_microscope(config)
    with showing_how_to_resume(output, config, has_urls=bool(notify or heartbeat)):
        run_with_progress(FocusEngine(core, loaded, output), alerts)


@app.command()
def resume(
    folder: RunFolder,
    config: Config,
    trust_coordinates: Annotated[
        bool,
        typer.Option("--trust-coordinates", help="Continue even if the stage looks re-zeroed."),
    ] = False,
    add_time_points: Annotated[
        int, typer.Option(metavar="N", min=0, help="Take this many more. The run may be complete.")
    ] = 0,
    interval: Annotated[
        str | None, typer.Option(metavar="TIME", help="A new interval, such as 300 or 5min.")
    ] = None,
    add_position: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]X,Y,Z", help="A place that is in focus now. May be repeated."),
    ] = None,
    drop_position: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME|N", help="Do not visit this position again. May be repeated."),
    ] = None,
    exposure: Annotated[
        list[str] | None,
        typer.Option(metavar="CHANNEL=MS", help="A channel's new exposure. May be repeated."),
    ] = None,
    follow_sample: Annotated[
        bool | None, typer.Option(help="Start or stop following the samples.", show_default=False)
    ] = None,
    notify: Notify = None,
    heartbeat: Heartbeat = None,
) -> None:
    """Continue a run that stopped, with any change to its plan."""
    from napari_ipfs import Alerts, FocusEngine, PlanChange, open_run
    from napari_ipfs.cli import resuming
    from napari_ipfs.cli.progress import run_with_progress
    from napari_ipfs.experiment import errors_prefixed_with, parse_seconds
    from napari_ipfs.hardware import load_microscope

    alerts = Alerts.from_environment(notify or (), heartbeat=heartbeat)
    stored = open_run(folder)
    with errors_prefixed_with("--interval"):
        interval_s = None if interval is None else parse_seconds(interval)
    change = PlanChange(
        add_time_points=add_time_points,
        interval=interval_s,
        add_positions=[resuming.read_position(text) for text in add_position or ()],
        drop_positions=[resuming.read_index_or_name(t, stored.layout) for t in drop_position or ()],
        exposures=dict(map(resuming.read_exposure, exposure or ())),
        follow_sample=follow_sample,
    )
    core = load_microscope(config)
    try:
        engine = FocusEngine.resuming(
            core, stored.path, trust_coordinates=trust_coordinates, change=change
        )
    except CoordinatesError as error:
        if not sys.stdin.isatty():
            raise CoordinatesError(f"{error} To confirm, add --trust-coordinates.") from error
        if not typer.confirm(f"{error}\nAre the coordinates still valid?"):
            raise typer.Exit(2) from error
        engine = FocusEngine.resuming(core, stored.path, trust_coordinates=True, change=change)
    with resuming.showing_how_to_resume(folder, config, has_urls=bool(notify or heartbeat)):
        run_with_progress(engine, alerts)


@app.command()
def status(
    folder: RunFolder,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Say whether a run is alive, how far it has come, and what it has warned of."""
    from napari_ipfs import open_run
    from napari_ipfs.analysis import read_status
    from napari_ipfs.cli.status import status_json, status_text

    found = read_status(open_run(folder))
    typer.echo(status_json(found) if as_json else status_text(found))


@app.command()
def settings(folder: RunFolder) -> None:
    """Print the devices' settings in a run, to paste into another experiment file."""
    from napari_ipfs import open_run
    from napari_ipfs.experiment.parsing import dump_yaml

    if not (found := open_run(folder).device_settings):
        raise InputError(
            f'"{folder}" has no record of settings. Its devices have none, or an earlier version '
            "of napari-ipfs wrote it."
        )
    typer.echo(dump_yaml({"hardware": {"properties": found}}), nl=False)


@app.command("test-alerts")
def send_test(notify: Notify = None, heartbeat: Heartbeat = None) -> None:
    """Send a test to each URL for alerts."""
    from napari_ipfs import Alerts

    alerts = Alerts.from_environment(notify or (), heartbeat=heartbeat)
    alerts.send_test()
    typer.echo(f"A test was sent to {alerts.describe()}.")


@app.command()
def report(
    folders: Annotated[
        list[Path], typer.Argument(metavar="RUN...", help="A run folder, or several to compare.")
    ],
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", help="By default report.html in the run folder.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Compute on this dask cluster.")
    ] = None,
) -> None:
    """Write one HTML page that says whether a run stayed in focus."""
    from napari_ipfs.cli.progress import report_with_progress

    report_with_progress(folders, output, scheduler)


@app.command()
def export(
    folder: RunFolder,
    output: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")],
    position: Positions = None,
    channel: Channels = None,
    time_points: TimePoints = None,
    aligned: Annotated[bool, typer.Option("--aligned/--raw", help=_ALIGNED)] = False,
    plate: Annotated[bool, typer.Option("--plate", help="Write one OME-NGFF plate.")] = False,
    script_logs: Annotated[
        bool, typer.Option("--script-logs", help="Write the paper's script's logs instead.")
    ] = False,
) -> None:
    """Write a run's images as OME-TIFF, for Fiji."""
    from napari_ipfs import open_run
    from napari_ipfs.cli.choices import chosen_frames
    from napari_ipfs.cli.progress import progress_bar
    from napari_ipfs.storage import export_ome_tiff, export_plate, write_script_logs

    stored = open_run(folder)
    if script_logs:
        if channel or time_points or aligned or plate:
            raise InputError("--script-logs writes no images. Leave out the options for images.")
        files = write_script_logs(stored, output)
    else:
        choice = chosen_frames(stored.layout, position, channel, time_points)
        with progress_bar("Exporting") as advance:
            written = (export_plate if plate else export_ome_tiff)(
                stored, output, **choice, aligned=aligned, on_progress=lambda n, of: advance(n / of)
            )
        files = written if isinstance(written, list) else [written]
    for file in files:
        typer.echo(printable(str(file)))


@app.command()
def movie(
    folder: RunFolder,
    output: Annotated[Path, typer.Option(metavar="FILE.mp4", help="The movie to write.")],
    position: Positions = None,
    channel: Channels = None,
    time_points: TimePoints = None,
    aligned: Annotated[bool, typer.Option("--aligned/--raw", help=_ALIGNED)] = True,
    projection: Annotated[
        bool, typer.Option("--projection", help="Show the maximum of each stack.")
    ] = False,
    fps: Annotated[float, typer.Option(metavar="N", help="Time points in a second.")] = 10,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file.")] = False,
) -> None:
    """Write an MP4 movie of one position, or a montage of several."""
    from napari_ipfs import open_run
    from napari_ipfs.analysis import write_movie
    from napari_ipfs.cli.choices import chosen_frames
    from napari_ipfs.cli.progress import progress_bar

    stored = open_run(folder)
    with progress_bar("Writing the movie") as advance:
        file = write_movie(
            stored,
            output,
            **chosen_frames(stored.layout, position, channel, time_points),
            aligned=aligned,
            projection=projection,
            fps=fps,
            overwrite=overwrite,
            progress=advance,
        )
    typer.echo(printable(str(file)))


def main() -> None:
    """Run the command. An error that is meant for the user is one line and a non-zero exit."""
    # The notices of a run are shown with its progress bar, and need no second printing.
    logging.getLogger("napari_ipfs").addHandler(logging.NullHandler())
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a Windows pipe may have no µ
            stream.reconfigure(errors="replace")
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {printable(str(message))}\n"
    try:
        _refuse_stray_urls(sys.argv[1:])
        app(prog_name="napari-ipfs")
    except (IPFSError, OSError) as error:
        _print_error(error)
        sys.exit(2 if isinstance(error, InputError | FileExistsError) else 1)


def _refuse_stray_urls(words: list[str]) -> None:
    """Raise for a URL that no option takes, which a later error would print with its password."""
    option = ""  # the one that takes the next word
    for number, word in enumerate(words, 1):
        value = word
        if word.startswith("-") and not option:
            option, has_value, value = word.partition("=")
            if not has_value:
                option = "" if option == "--trust-coordinates" else option
                continue
        is_url = re.match(r"(-[\w-]*=)?[A-Za-z][\w+.-]+://", value.strip())
        if is_url and option not in ("--notify", "--heartbeat", "--scheduler"):
            raise InputError(
                f"Argument {number} is a URL in a place that takes none. It is not shown here, "
                "since it may hold a password. Put --notify or --heartbeat before each URL."
            )
        option = ""


def _print_error(error: Exception) -> None:
    typer.echo(f"Error: {printable(str(error))}", err=True)
