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
from napari_ipfs.gui.widgets.dialogs import Question, ask
from napari_ipfs.storage import edited_experiment, has_begun, open_run

_RESUME, _RESUME_PAUSED = "Resume", "Resume and pause"


class _StoppedRun(NamedTuple):
    folder: Path
    experiment: Experiment
    time_points_taken: int
    is_finished: bool
    is_edited: bool


class ResumeFlow:
    """Reads the run, asks the user, and then checks the run against the microscope."""

    def __init__(self, session: Session) -> None:
        self._session, self._setup, self._devices = session, session.setup, session.devices
        self._refuse = partial(session.refuse, "The run cannot be resumed")

    def resume(self, folder: Path) -> None:
        """Offer to resume a run that stopped, or to add time points to one that has finished."""
        self._devices.release_and_run(
            "Reading the run…", partial(_read, folder), self._confirm, self._refuse
        )

    def _confirm(self, run: _StoppedRun) -> None:
        if (connection := self._setup.connection) is None:
            return
        lines = [f'"{run.folder.name}" will be resumed on this microscope: {connection.name}.']
        if limits := self._limits_of(run.experiment):
            lines.append(f"{describe_limits(limits)}.")
        lines.append(
            "\nThe stage will move to its places. Its settings replace those in the docks. To "
            f"add, drop or refocus positions first, press {_RESUME_PAUSED}."
        )
        if run.is_edited:
            lines.append("\nIts experiment.yaml was edited, and those edits are applied too.")
        elif run.is_finished:
            lines.append("\nThe run has finished. Add time points to continue it.")
        question = Question(
            self._session.window, "Resume the run?", "\n".join(lines), _RESUME, _RESUME_PAUSED
        )
        times_s = planned_times_s(run.experiment.sequence.time_plan)
        form = TimesForm(times_s, min(run.time_points_taken, len(times_s)))
        question.body.addWidget(form)
        form.take_focus()
        if answer := question.ask():
            self._begin(run, form.change, pauses=answer == _RESUME_PAUSED)

    def _begin(
        self, run: _StoppedRun, change: PlanChange | None, *, pauses: bool, trusts: bool = False
    ) -> None:
        if (connection := self._setup.connection) is None:
            return

        def prepare() -> FocusEngine:
            self._session.alerts.prepare()
            core, clock = connection.core, connection.clock
            return FocusEngine.resuming(
                core, run.folder, clock=clock, trust_coordinates=trusts, change=change
            )

        def begin(engine: FocusEngine) -> None:
            limits = self._limits_of(run.experiment)
            assert limits, "The engine refuses to guess the direction."
            self._setup.load(run.experiment)
            self._setup.confirm(limits)
            self._session.running.begin(engine, pauses=pauses)

        def on_error(error: Exception) -> None:
            if not isinstance(error, CoordinatesError):
                self._refuse(error)
            elif ask(
                self._session.window,
                "Was the stage re-zeroed?",
                with_labels(str(error)),
                "The coordinates still hold: resume",
                is_risky=True,
            ):
                self._begin(run, change, pauses=pauses, trusts=True)

        self._devices.release_and_run("Checking the run…", prepare, begin, on_error)

    def _limits_of(self, experiment: Experiment) -> Limits | None:
        direction, info = experiment.focus.toward_sample, self._setup.microscope_info
        if direction is None and info:
            direction = info.directions.get(experiment.hardware.focus_drive or info.focus_drive)
        return Limits(experiment.focus.z_limits, direction) if direction else None


def _read(folder: Path) -> _StoppedRun:
    run = open_run(folder)
    edited = edited_experiment(run.path, run.experiment)
    # A run that has begun keeps its limits and its markers, whatever its file says now.
    experiment = edited if edited and not has_begun(run) else run.experiment
    summary = run.summary
    taken, is_finished = summary.time_points_taken, summary.outcome == "completed"
    return _StoppedRun(folder, experiment, taken, is_finished, edited is not None)
