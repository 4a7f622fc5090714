"""Keeps the user's URLs for alerts, and watches each run with them."""

import os
from contextlib import ExitStack
from threading import Thread

from napari.utils.notifications import show_warning
from qtpy.QtCore import QObject, Signal  # type: ignore[attr-defined]

from napari_ipfs.acquisition import FocusEngine
from napari_ipfs.alerts import HEARTBEAT_VARIABLE, NOTIFY_VARIABLE, Alerts
from napari_ipfs.gui.controllers.run_controller import RunController
from napari_ipfs.gui.controllers.settings_store import SettingsStore
from napari_ipfs.gui.workers.job_queue import JobQueue

_NOTIFY, _HEARTBEAT = "alerts/notify", "alerts/heartbeat"


class AlertController(QObject):
    """The URLs belong to the user and not to an experiment. They may change during a run."""

    changed = Signal()
    _failed = Signal(str)

    def __init__(self, store: SettingsStore, running: RunController) -> None:
        super().__init__()
        self.notify, self.heartbeat = store.get(_NOTIFY), store.get(_HEARTBEAT)
        self.jobs = JobQueue("alerts")
        """For tests of the URLs, which wait for the network."""
        self._store = store
        self._alerts = Alerts()
        self._engine: FocusEngine | None = None
        self._watching = ExitStack()
        self._finishing: list[Thread] = []
        self._failed.connect(self._show_failure)
        running.beginning.connect(self._watch)
        running.ended.connect(self._stop_watching)

    @property
    def is_on(self) -> bool:
        """Whether there is a URL, here or in the environment."""
        variables = (os.environ.get(name, "") for name in (NOTIFY_VARIABLE, HEARTBEAT_VARIABLE))
        return any(text.strip() for text in (self.notify, self.heartbeat, *variables))

    def prepare(self) -> None:
        """Check the URLs before a run, or raise. This takes a moment, and any thread may do it."""
        is_demo = self._store.is_read_only
        self._alerts = (
            Alerts() if is_demo else Alerts.from_environment(self.notify, heartbeat=self.heartbeat)
        )

    def use(self, notify: str, heartbeat: str, alerts: Alerts) -> None:
        """Remember these URLs, from which `alerts` was made, and use them from now on."""
        is_new = (notify, heartbeat) != (self.notify, self.heartbeat)
        self.notify, self.heartbeat, self._alerts = notify, heartbeat, alerts
        self._store.set(_NOTIFY, notify)
        self._store.set(_HEARTBEAT, heartbeat)
        if is_new and self._engine:
            self._watch(self._engine)
        self.changed.emit()

    def close(self) -> None:
        """Wait briefly for the last messages."""
        self.jobs.close()
        self._stop_watching()
        for thread in self._finishing:
            thread.join()

    def _watch(self, engine: FocusEngine) -> None:
        self._stop_watching()
        self._engine = engine
        self._watching.enter_context(self._alerts.watching(engine, self._failed.emit))

    def _stop_watching(self) -> None:
        self._engine = None
        thread = Thread(target=self._watching.pop_all().close, name="napari-ipfs alerts")
        thread.start()  # it waits for the network
        self._finishing = [*(each for each in self._finishing if each.is_alive()), thread]

    def _show_failure(self, text: str) -> None:
        show_warning(text)  # the run has ended, so it could not store this
