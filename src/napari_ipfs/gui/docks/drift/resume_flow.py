"""The questions between the Resume button and a run that continues."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

from napari_ipfs.acquisition import FocusEngine, PlanChange, planned_times_s
from napari_ipfs.errors import CoordinatesError
from napari_ipfs.experiment import Experiment, Limits
from napari_ipfs.gui.controllers.labels import with_labels
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.drift.times_form import TimesForm
from napari_ipfs.gui.docks.limits_dialog import describe_limits
from napari_ipfs.gui.workers.job_queue import Abandoned, action
from napari_ipfs.hardware import MicroscopeInfo
from napari_ipfs.storage import edited_experiment, has_begun, open_run

_RESUME, _RESUME_PAUSED = "Resume", "Resume and pause"
_CANNOT = "The run cannot be resumed"


@action
async def resume_run(session: Session, folder: Path) -> None:
    """Offer to resume a run that stopped, or to add time points to one that has finished."""
    setup, refuse = session.setup, session.refusal(_CANNOT)
    run = await session.devices.release_and_run("Reading the run…", partial(_read, folder), refuse)
    if (connection := setup.connection) is None:
        return
    lines = [f'"{folder.name}" will be resumed on this microscope: {connection.name}.']
    if limits := _limits_of(run.experiment, setup.microscope_info):
        lines.append(f"{describe_limits(limits)}.")
    lines.append(
        "\nThe stage will move to its places. Its settings replace those in the docks. To "
        f"add, drop or refocus positions first, press {_RESUME_PAUSED}."
    )
    if run.is_edited:
        lines.append("\nIts experiment.yaml was edited, and those edits are applied too.")
    elif run.is_finished:
        lines.append("\nThe run has finished. Add time points to continue it.")
    text, times_s = "\n".join(lines), planned_times_s(run.experiment.sequence.time_plan)
    form = TimesForm(times_s, min(run.time_points_taken, len(times_s)))
    if answer := form.ask(session.window, "Resume the run?", text, _RESUME, _RESUME_PAUSED):
        engine = await _checked_engine(session, folder, form.change)
        limits = _limits_of(run.experiment, setup.microscope_info)
        assert limits, "The engine refuses to guess the direction."
        setup.load(run.experiment)
        setup.confirm(limits)
        session.running.begin(engine, pauses=answer == _RESUME_PAUSED)


async def _checked_engine(
    session: Session, folder: Path, change: PlanChange | None, *, trusts: bool = False
) -> FocusEngine:
    """Check the run against the microscope, and ask if the stage may have been re-zeroed."""
    if (connection := session.setup.connection) is None:
        raise Abandoned

    def prepare() -> FocusEngine | CoordinatesError:
        session.alerts.prepare()
        core, clock = connection.core, connection.clock
        try:
            return FocusEngine.resuming(
                core, folder, clock=clock, trust_coordinates=trusts, change=change
            )
        except CoordinatesError as error:
            return error

    refuse = session.refusal(_CANNOT)
    found = await session.devices.release_and_run("Checking the run…", prepare, refuse)
    if isinstance(found, FocusEngine):
        return found
    text, choice = with_labels(str(found)), "The coordinates still hold: resume"
    await session.ask("Was the stage re-zeroed?", text, choice, is_risky=True)
    return await _checked_engine(session, folder, change, trusts=True)


def _limits_of(experiment: Experiment, info: MicroscopeInfo | None) -> Limits | None:
    direction = experiment.focus.toward_sample
    if direction is None and info:
        direction = info.directions.get(experiment.hardware.focus_drive or info.focus_drive)
    return Limits(experiment.focus.z_limits, direction) if direction else None


class _StoppedRun(NamedTuple):
    experiment: Experiment
    time_points_taken: int
    is_finished: bool
    is_edited: bool


def _read(folder: Path) -> _StoppedRun:
    run = open_run(folder)
    edited = edited_experiment(run.path, run.experiment)
    # A run that has begun keeps its limits and its markers, whatever its file says now.
    experiment = edited if edited and not has_begun(run) else run.experiment
    summary = run.summary
    taken, is_finished = summary.time_points_taken, summary.outcome == "completed"
    return _StoppedRun(experiment, taken, is_finished, edited is not None)
