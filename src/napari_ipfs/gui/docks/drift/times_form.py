"""Adds time points to a run that has begun, or changes its interval."""

from collections.abc import Sequence

import numpy as np
from qtpy.QtWidgets import QFormLayout, QWidget

from napari_ipfs.acquisition import PlanChange
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.widgets.basic import Text, count_box
from napari_ipfs.gui.widgets.dialogs import Question
from napari_ipfs.gui.widgets.time_field import TimeField
from napari_ipfs.storage import format_duration

_MOST_ADDED = 1_000_000


class TimesForm(QWidget):
    """The fields, and what the rest of the run will then be."""

    def __init__(self, times_s: Sequence[float], done: int) -> None:
        super().__init__()
        self._count, self._done = len(times_s), done
        self._intervals_s = np.diff(times_s)
        self._remaining_s = self._intervals_s[max(done - 1, 0) :]
        self._last_s = self._intervals_s[-1] if self._intervals_s.size else 0.0
        self._next_s = round(float(next(iter(self._remaining_s), self._last_s)), 6)
        self.more = count_box(0, 0, _MOST_ADDED, "How many time points to add at the end.")
        self.more.setKeyboardTracking(True)
        self.interval = TimeField("The time between all the remaining time points.")
        self.interval.show_seconds(self._next_s)
        self.interval.number.setKeyboardTracking(True)
        self.result = Text()
        form = QFormLayout(self)
        form.setContentsMargins(0, 0, 0, 0)
        form.addRow("Add time points", self.more)
        form.addRow("Interval", self.interval)
        form.addRow(self.result)
        self.more.valueChanged.connect(self._show_result)
        self.interval.edited.connect(self._show_result)
        self._show_result()

    @property
    def change(self) -> PlanChange | None:
        """What the user has asked for, or None if that is nothing."""
        interval_s = None if self.interval.seconds == self._next_s else self.interval.seconds
        change = PlanChange(add_time_points=self.more.value(), interval=interval_s)
        return None if change == PlanChange() else change

    def ask(self, parent: QWidget | None, title: str, text: str, *choices: str) -> str | None:
        """Show the form in a question, with the cursor in the number of time points."""
        question = Question(parent, title, text, *choices)
        question.body.addWidget(self)
        self.more.setFocus()
        self.more.selectAll()
        return question.ask()

    def _show_result(self) -> None:
        more, change = self.more.value(), self.change
        rest_s = self._remaining_s.sum() + more * self._last_s
        if change and change.interval is not None:
            rest_s = (self._remaining_s.size + more) * change.interval
        text = f"{self._done} of {self._count + more} time points are done."
        if self._done < self._count + more:
            text += f" The rest take about {format_duration(float(rest_s))}."
        self.result.setText(text)


def change_times(session: Session) -> None:
    """Ask how the times of the paused run are to change, and send that to the run."""
    form = TimesForm(session.state.times_s, session.state.status.time_points_done)
    text = "The change applies when the run continues. The frames so far are kept."
    if form.ask(session.window, "Change the times", text, "Change") and (change := form.change):
        refuse = session.refusal("The times cannot be changed")
        session.running.change_plan(change, "The times change when the run continues.", refuse)
