"""Holds the changes that the user asks of a run, from another thread, until they can be made."""

import threading
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from napari_ipfs.acquisition.planning.checks import CheckResult, check_experiment
from napari_ipfs.acquisition.planning.edited_file import revision_for_edit
from napari_ipfs.acquisition.planning.plan import Plan
from napari_ipfs.acquisition.planning.revision import PlanChange, RevisablePlan
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Experiment, Marker, errors_in_file
from napari_ipfs.hardware import Microscope, StagePosition
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import EXPERIMENT, PlanRevision, RunWriter, edited_experiment

DriftAt = Callable[[float, float, str | None], tuple[float, float, float]]
"""Returns the drift now at an X and a Y, given the carrier that the user chose, if any."""

_EDITS_LOST = (
    "The run stopped before the positions or markers that you changed in the pause took effect. "
    "After resuming, pause and change them again."
)


class MovePosition(NamedTuple):
    """Image a position at the place where it is in focus now."""

    position: int
    place: StagePosition


class ReplaceMarker(NamedTuple):
    """Follow another mark in the place of a marker."""

    old: int
    marker: Marker


class EditQueue:
    """Holds the plan of a run, and the user's edits that wait until the markers are measured."""

    def __init__(self, current: RevisablePlan, folder: Path, microscope: Microscope) -> None:
        self.lock = threading.RLock()
        """Held while a change is checked or applied, since the user's thread makes the requests."""
        self.current = current
        """The plan in force."""
        self.draft = current
        """The plan as it will be once the waiting revisions are applied."""
        self._folder = folder
        self._microscope = microscope
        self.pending: list[MovePosition | ReplaceMarker | PlanRevision] = []
        self._warnings: list[str] = []
        self._in_file = current.experiment
        """What experiment.yaml held when it was last accepted."""

    @property
    def _revisions(self) -> list[PlanRevision]:
        return [edit for edit in self.pending if isinstance(edit, PlanRevision)]

    def add(self, edit: MovePosition | ReplaceMarker) -> None:
        """Queue an edit that was checked, in place of any earlier one of the same thing."""
        with self.lock:
            kept = (e for e in self.pending if not (isinstance(e, type(edit)) and e[0] == edit[0]))
            self.pending = [*kept, edit]

    def request(self, change: PlanChange | None, time_point: int) -> None:
        """Accept any edit of experiment.yaml and then a change, or raise `InputError`."""
        with self.lock:
            if edited := edited_experiment(self._folder, self._in_file):
                with errors_in_file(EXPERIMENT):
                    if self._revisions and self.draft.experiment != self._in_file:
                        raise InputError("It was edited while other changes were waiting.")
                    self._accept(revision_for_edit(self.draft, edited, time_point))
                self._in_file = edited
            if change:
                self._accept(self.draft.revision_for(change, time_point))

    def request_edited_file(self, time_point: int) -> None:
        """Accept any edit of experiment.yaml. If it is refused, warn and keep the plan."""
        try:
            self.request(None, time_point)
        except (InputError, OSError) as error:
            wording = "{cause} The run continues without the edits in that file."
            self._microscope.notifier.warn(
                NoticeKind.PLAN_CHANGED, "refused", wording, cause=str(error)
            )

    def revise(self, writer: RunWriter, drift_at: DriftAt) -> list[PlanRevision]:
        """Store the waiting revisions together, and put them in force. Return them as requested."""
        with self.lock:
            if not (requested := self._revisions):
                return []
            revisions = [_with_drift(each, drift_at, self.draft.plan) for each in requested]
            writer.revise(revisions, self.draft.plan.times_s, self.draft.experiment)
            self.current, self._in_file = self.draft, self.draft.experiment
            self.pending = [edit for edit in self.pending if not isinstance(edit, PlanRevision)]
            warnings, self._warnings = self._warnings, []
        for revision in revisions:
            message = f"From time point {revision.time_point}, {revision.description}."
            if any(any(added.drift_um or ()) for added in revision.added):
                message += " The new coordinates are taken to be in focus now."
            detail = {"exposures_ms": dict(revision.exposures_ms)}
            self._microscope.notifier.emit("info", NoticeKind.PLAN_CHANGED, message, detail)
        for warning in warnings:
            self._microscope.notifier.warn(NoticeKind.CHECK, "check", "{text}", text=warning)
        return requested

    def warn_of_unapplied(self, writer: RunWriter) -> None:
        """At the end of a run, tell the user of each change that did not take effect."""
        messages = [
            f"The run stopped before this change took effect: {revision.description}. Ask for it "
            f"again when you resume, unless it is in {EXPERIMENT}."
            for revision in self._revisions
        ]
        if len(self.pending) > len(messages):
            self._microscope.notifier.warn(NoticeKind.PAUSED, "edits lost", _EDITS_LOST)
        try:
            if writer.is_experiment_file_touched() and edited_experiment(
                self._folder, self._in_file
            ):
                messages.append(
                    f"{EXPERIMENT} was edited during the run, and the edits were not applied. To "
                    "apply them, resume the run."
                )
        except InputError as error:
            messages.append(str(error))
        for message in messages:
            self._microscope.notifier.warn(
                NoticeKind.PLAN_CHANGED, "not applied", "{text}", text=message
            )

    def _check(self, experiment: Experiment, plan: Plan, checks_space: bool) -> CheckResult:
        core, rest_um = self._microscope.core, self._microscope.stack_rest_um
        folder = self._folder if checks_space else None
        return check_experiment(experiment, core, folder, stack_rest_um=rest_um, revised=plan)

    def _accept(self, revision: PlanRevision) -> None:
        if not revision.description:
            return
        draft = self.draft.revised(revision)
        before, after = (_remaining(each.plan, revision.time_point) for each in (self.draft, draft))
        if not draft.experiment.followed_markers and not any(
            position.dropped_at is None for position in after.positions
        ):
            raise InputError("That would leave nothing to image. Stop the run instead.")
        # A change that saves space is never refused for lack of space.
        result = self._check(draft.experiment, after, after.frame_count > before.frame_count)
        result.raise_first()
        known = self._check(self.draft.experiment, before, False)
        if len(result.mistakes) > len(known.mistakes):
            raise InputError(next(m for m in result.mistakes if m not in known.mistakes))
        self._warnings += [warning for warning in result.warnings if warning not in known.warnings]
        self.draft = draft
        self.pending.append(revision)


def _remaining(plan: Plan, time_point: int) -> Plan:
    """Return the rest of a plan as a plan of its own, with at least one time point."""
    positions = tuple(
        position.model_copy(
            update={"added_at": 0, "dropped_at": None if position.dropped_at is None else 0}
        )
        for position in plan.positions
    )
    return replace(plan, times_s=plan.times_s[max(time_point - 1, 0) :], positions=positions)


def _with_drift(revision: PlanRevision, drift_at: DriftAt, plan: Plan) -> PlanRevision:
    added = []
    for each in revision.added:
        drift_um = each.drift_um or drift_at(*each.given_um[:2], plan.carriers.get(each.name))
        added.append(each.model_copy(update={"drift_um": drift_um}))
    return revision.model_copy(update={"added": tuple(added)})
