"""The state that a viewer's three docks share. It lasts as long as the viewer."""

from collections.abc import Callable
from typing import Any, ClassVar

import napari
from qtpy.QtCore import QCoreApplication, QEvent, QObject, QTimer
from qtpy.QtWidgets import QMainWindow, QWidget

from napari_ipfs.cancel import Canceled
from napari_ipfs.experiment import Draft
from napari_ipfs.gui.controllers.alert_controller import AlertController
from napari_ipfs.gui.controllers.calibrator import Calibrator
from napari_ipfs.gui.controllers.connection_controller import ConnectionController
from napari_ipfs.gui.controllers.device_queue import DeviceQueue
from napari_ipfs.gui.controllers.experiment_model import ExperimentModel
from napari_ipfs.gui.controllers.labels import with_labels
from napari_ipfs.gui.controllers.live_view import LiveView
from napari_ipfs.gui.controllers.run_controller import RunController
from napari_ipfs.gui.controllers.settings_store import SettingsStore
from napari_ipfs.gui.controllers.state import State, StateStore
from napari_ipfs.gui.widgets.dialogs import ask, tell
from napari_ipfs.gui.workers.job_queue import Abandoned, JobQueue, OnError, error_message
from napari_ipfs.gui.workers.timers import delayed

_AFTER_EDITS_MS = 150


class Session(QObject):
    """Owns the controllers, and shuts them down safely when napari closes."""

    _by_viewer: ClassVar[dict[int, Session]] = {}

    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__()
        self.viewer = viewer
        self.window: QMainWindow | None = None
        self.setup = ExperimentModel(SettingsStore())
        self.store = StateStore(self.setup)
        self.devices = DeviceQueue(self.setup, self.store)
        self.microscopes = ConnectionController(viewer, self.devices)
        self.live = LiveView(viewer, self.devices)
        self.running = RunController(viewer, self.devices)
        self.calibrator = Calibrator(self.devices)
        self.alerts = AlertController(self.setup.settings_store, self.running)
        self.files = JobQueue("files")
        """For file access and calculations that would freeze the window."""
        self._by_viewer[id(viewer)] = self
        self.running.beginning.connect(self.live.reserve_preview)
        self.store.changed.connect(self._hide_live_view_during_run)
        # If its preview is deleted, napari-micromanager adds it again at the run's next frame.
        viewer.layers.events.inserted.connect(self._hide_live_view_during_run)
        if application := QCoreApplication.instance():
            application.aboutToQuit.connect(self.close)

    @classmethod
    def of(cls, viewer: napari.Viewer) -> Session:
        """Return a viewer's session. A new one connects to the default microscope."""
        viewer = getattr(viewer, "__wrapped__", viewer)  # napari gives each dock its own proxy
        if (session := cls._by_viewer.get(id(viewer))) is None:
            session = cls(viewer)
            session.microscopes.use_default()
        return session

    @property
    def state(self) -> State:
        """The snapshot that the docks draw."""
        return self.store.state

    def watch(self, show: Callable[[], object], *signals: Any) -> None:
        """Call a widget's method now, and at each change of the draft or the state, or a signal."""
        for signal in (self.setup.changed, self.store.changed, *signals):
            signal.connect(show)
        show()

    def after_edits(self, owner: QObject, update: Callable[[], object]) -> None:
        """Call a widget's slow method soon, and again each time that the user stops editing."""
        timer = delayed(owner, _AFTER_EDITS_MS, update)
        self.setup.changed.connect(timer.start)
        timer.start()

    def change(self, draft: Draft, message: str) -> None:
        """Make a change that loses something, say so, and offer to undo it."""
        self.setup.change_undoably(draft)
        self.devices.show_message(message, offers_undo=True)

    def refusal(self, title: str, *, is_about_file: bool = False) -> OnError:
        """Return a function that shows an error in a dialog. A cancel needs no dialog.

        Settings are named as the docks label them, unless the user must find them in a file.
        """

        def refuse(error: Exception) -> None:
            if not isinstance(error, Canceled):
                text = error_message(error)
                tell(self.window, title, text if is_about_file else with_labels(text))

        return refuse

    async def ask(
        self, title: str, text: str, *choices: str, cancel: str = "Cancel", is_risky: bool = False
    ) -> str:
        """Return the user's choice. A cancel abandons the action."""
        if answer := ask(self.window, title, text, *choices, cancel=cancel, is_risky=is_risky):
            return answer
        raise Abandoned

    def guard(self, window: QMainWindow) -> None:
        """Intercept the closing of napari's window."""
        if self.window is None:
            self.window = window
            QObject.installEventFilter(window, self)

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:  # noqa: N802
        """Ask before closing the window during a run, and wait until the run has stopped."""
        if event is None or event.type() != QEvent.Type.Close or self.window is None:
            return False
        if _canvas_is_closed(self.window):
            self.close()
            return False
        if self.state.has_run and not ask(
            self.window,
            "Stop the run?",
            "Closing napari stops the run. The objective is parked, the frames taken so far are "
            "kept, and the run can be resumed.",
            "Stop and close",
            cancel="Keep running",
            is_risky=True,
        ):
            event.ignore()
            return True
        self.running.stop_and_wait()
        self.live.stop()
        QTimer.singleShot(0, self._close_if_window_did)  # napari may still refuse to close
        return False

    def close(self) -> None:
        """Stop any run, park, switch the light off and store the settings."""
        if self._by_viewer.get(id(self.viewer)) is not self:
            return
        del self._by_viewer[id(self.viewer)]
        self.live.stop()
        self.devices.close()
        self.running.close()
        self.alerts.close()
        self.files.close()
        self.setup.remember()
        self.microscopes.close()

    def _hide_live_view_during_run(self) -> None:
        if self.state.is_used_by_run:
            self.live.hide()

    def _close_if_window_did(self) -> None:
        try:
            is_open = self.window is not None and self.window.isVisible()
        except RuntimeError:  # Qt has deleted it already
            is_open = False
        if not is_open:
            self.close()


def _canvas_is_closed(window: QMainWindow) -> bool:
    """Return whether a script's `viewer.close()` has already closed the canvas."""
    central = window.centralWidget()
    children = central.children() if central else []
    return not any(isinstance(child, QWidget) and child.isVisible() for child in children)
