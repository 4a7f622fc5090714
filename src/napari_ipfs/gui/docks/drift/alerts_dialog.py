"""Where the user sets up alerts, and tests them."""

import os
from collections.abc import Callable

from qtpy.QtWidgets import QCheckBox, QLineEdit, QPushButton

from napari_ipfs.alerts import HEARTBEAT_VARIABLE, NOTIFY_VARIABLE, Alerts
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.widgets.basic import Text, add_to, button, row, set_enabled, tooltip
from napari_ipfs.gui.widgets.dialogs import Question
from napari_ipfs.gui.workers.job_queue import Abandoned, action, error_message, result_of

_SAVE = "Save"
_INTRODUCTION = (
    "Get the warnings of a run, its end and a daily picture of the positions on your phone. The "
    "URLs are kept with your own settings on this computer, and never in a run or an experiment."
)
_NOTIFY_HELP = (
    "Send to these URLs, with spaces between them. For the ntfy app, write ntfys://ntfy.sh/TOPIC. "
    "For email, write mailtos://USER:PASSWORD@DOMAIN. For Slack or Teams, paste the webhook."
)
_HEARTBEAT_HELP = (
    "Heartbeat (optional). This URL is requested after each time point, so that a service such as "
    "Healthchecks.io can tell you if the computer dies."
)


class AlertsButton(QPushButton):
    """Says whether alerts are on, and opens their dialog."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.setToolTip(tooltip("Send a run's warnings to your phone, by email or to a chat."))
        self.clicked.connect(self._open)
        session.alerts.changed.connect(self._show_state)
        self._show_state()

    def _open(self) -> None:
        AlertsDialog(self._session).ask()

    def _show_state(self) -> None:
        self.setText("Alerts: on" if self._session.alerts.is_on else "Alerts: off")


class AlertsDialog(Question):
    """Saves only URLs that can be used. They are hidden, since others may see the screen."""

    def __init__(self, session: Session) -> None:
        super().__init__(session.window, "Alerts", _INTRODUCTION, _SAVE)
        self._session = session
        self._is_open = True
        self.notify = _secret_field(session.alerts.notify, NOTIFY_VARIABLE)
        self.heartbeat = _secret_field(session.alerts.heartbeat, HEARTBEAT_VARIABLE)
        self.reveal = QCheckBox("Show the URLs")
        self.test_button = button("Send a test", "Send a message to each URL now.", self._test)
        self.test_button.setAutoDefault(False)
        self.result_text = Text()
        add_to(self.body, Text(_NOTIFY_HELP), self.notify, Text(_HEARTBEAT_HELP), self.heartbeat)
        add_to(self.body, row(self.reveal, self.test_button, stretch=self.reveal), self.result_text)
        self.body.addStretch()
        self.reveal.toggled.connect(self._reveal)

    def done(self, result: int) -> None:
        """Close, and ignore the answer to any test that is still under way."""
        self._is_open = False
        super().done(result)

    @action
    async def _choose(self, choice: str) -> None:
        texts = self._texts()
        self._session.alerts.use(*texts, await self._try("Checking…", lambda alerts: None))
        super()._choose(choice)

    @action
    async def _test(self) -> None:
        alerts = await self._try("Sending…", Alerts.send_test)
        self._show(f"✓ A test was sent to {alerts.describe()}. Check that it has arrived.")

    async def _try(self, busy_text: str, test: Callable[[Alerts], None]) -> Alerts:
        notify, heartbeat = self._texts()

        def work() -> Alerts:
            test(alerts := Alerts.from_environment(notify, heartbeat=heartbeat))
            return alerts

        self._show(busy_text, is_busy=True)
        outcome = await self._session.alerts.jobs.outcome_of(work)
        if not self._is_open:
            raise Abandoned
        return result_of(outcome, lambda error: self._show(error_message(error), is_problem=True))

    def _texts(self) -> tuple[str, str]:
        return self.notify.text().strip(), self.heartbeat.text().strip()

    def _show(self, text: str, *, is_problem: bool = False, is_busy: bool = False) -> None:
        self.result_text.set_message(text, is_problem=is_problem)
        set_enabled(not is_busy, self.test_button, self.buttons[_SAVE])
        self.fit_height()

    def _reveal(self, is_shown: bool) -> None:
        for field in (self.notify, self.heartbeat):
            field.setEchoMode(field.EchoMode.Normal if is_shown else field.EchoMode.Password)


def _secret_field(text: str, variable: str) -> QLineEdit:
    field = QLineEdit(text)
    field.setEchoMode(field.EchoMode.Password)
    if os.environ.get(variable):
        field.setPlaceholderText(f"Taken from {variable}")
    return field
