"""When to image, and what the run will cost in time, disk and light."""

from contextlib import suppress
from functools import partial

import useq
from qtpy.QtWidgets import QWidget

from napari_ipfs.acquisition import estimate_run, field_of_view_um, plan_experiment
from napari_ipfs.experiment import Draft
from napari_ipfs.gui.controllers.labels import with_labels
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.widgets.basic import Text, button, column, form, row, tooltip
from napari_ipfs.gui.widgets.time_field import TimeField
from napari_ipfs.gui.workers.job_queue import action, error_message
from napari_ipfs.hardware import FrameFormat


class TimingPanel(QWidget):
    """The interval and the duration."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.interval = TimeField("From the start of one time point to the start of the next.")
        self.duration = TimeField("From the first time point to the last.")
        self.phases = Text()
        self.one_interval_button = button(
            "Use one interval", "Replace the phases with the times shown above.", self._set_times
        )
        phases = row(self.phases, self.one_interval_button, stretch=self.phases)
        self.setLayout(column(form({"Interval": self.interval, "Duration": self.duration}), phases))
        for field in (self.interval, self.duration):
            field.edited.connect(self._set_times)
        session.setup.changed.connect(self._show)
        self._show()

    def _show(self) -> None:
        draft = self._session.setup.draft
        plan = draft.sequence.time_plan
        if plan is None:
            self.duration.show_seconds(0)
        elif isinstance(plan, useq.MultiPhaseTimePlan):
            with suppress(ZeroDivisionError, IndexError):
                self.interval.show_seconds(plan.phases[-1].interval.total_seconds())
            self.duration.show_seconds(sum(each.duration.total_seconds() for each in plan.phases))
        else:
            with suppress(ZeroDivisionError):  # one time point in a given duration has no interval
                self.interval.show_seconds(plan.interval.total_seconds())
            self.duration.show_seconds(plan.duration.total_seconds())
        count = len(plan.phases) if isinstance(plan, useq.MultiPhaseTimePlan) else 0
        text = f"Time has {count} phases. A change above replaces them." if count else ""
        if is_short := not count and 0 < self.duration.seconds < self.interval.seconds:
            text = "The duration is shorter than the interval, so there is only one time point."
        self.phases.set_message(text, is_problem=is_short)
        self.one_interval_button.setVisible(count > 0)

    def _set_times(self) -> None:
        plan = {"interval": self.interval.seconds, "duration": self.duration.seconds}
        if not plan["interval"]:  # with no interval, a duration gives no count of time points
            before = self._session.setup.draft.sequence.time_plan
            plan = {"interval": 0, "loops": before.num_timepoints() if before else 1}
        self._session.setup.draft = self._session.setup.draft.with_sequence(time_plan=plan)


_USUAL_EXPOSURE_MS = 10.0


class EstimateLabel(Text):
    """Shows the estimate, or the reason why there is none."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.setToolTip(tooltip("Estimated from 0.3 s a frame, as on the paper's microscope."))
        session.after_edits(self, self._estimate)

    @action
    async def _estimate(self) -> None:
        setup = self._session.setup
        if (frame := setup.frame) is None:
            self.set_message("Connect a microscope.")
        elif setup.draft.problems():
            self.set_message("Correct the highlighted settings.")
        else:
            exposure_ms = setup.camera_exposure_ms or _USUAL_EXPOSURE_MS
            work = partial(_describe_estimate, setup.draft, frame, exposure_ms)
            self.set_message(await self._session.files.run(work, self._fail))

    def _fail(self, error: Exception) -> None:
        self.set_message(with_labels(error_message(error)), is_problem=True)


def _describe_estimate(draft: Draft, frame: FrameFormat, exposure_ms: float) -> str:
    experiment = draft.likely_experiment()
    plan = plan_experiment(experiment, field_of_view_um(experiment, frame))
    estimate = estimate_run(experiment, plan, frame, exposure_ms)
    lines = estimate.describe()
    if estimate.is_interval_too_short:
        lines.append("⚠ The interval is too short for all this, so time points will be late.")
    return "\n".join(lines)
