"""Uses the plugin as a person would: through menus, real clicks and real dialogs."""

from functools import partial

import numpy as np
from qtpy.QtCore import QMetaObject, QObject, QPoint, Qt, QTimer
from qtpy.QtGui import QKeyEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QAbstractButton, QApplication, QFileDialog, QLabel, QMenu, QPlainTextEdit

from napari_ipfs.experiment import Followed
from napari_ipfs.gui.controllers.connection import connect_virtual
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.steps import Step
from napari_ipfs.simulation import Scene, VirtualMicroscope

MARKERS, PARAMETERS, DRIFT = "Markers", "iPFS parameters", "Drift tracking"
LEFT = Qt.MouseButton.LeftButton
NO_MODIFIER = Qt.KeyboardModifier.NoModifier


class User:
    def __init__(self, viewer, qtbot, folder):
        self.viewer, self.qtbot, self.folder = viewer, qtbot, folder
        self.read = []  # the text of each dialog that was answered
        self.surprises = []
        self.clicks = 0
        self._answers = []
        self._answered = []
        self._timer = QTimer(interval=15)
        self._timer.timeout.connect(self._answer)
        self._timer.start()

    @property
    def session(self):
        return Session.of(self.viewer)

    @property
    def draft(self):
        return self.session.setup.draft

    def connect(self, scene=None, docks=(MARKERS, PARAMETERS, DRIFT), mark_only=True, **options):
        """Open the docks on a virtual microscope that logs the truth, and never waits.

        With `mark_only`, only the pen mark's Z is followed, which keeps a test quick.
        """
        self.scope = VirtualMicroscope(scene or Scene(frame_shape=(128, 128)), **options)
        session = Session(self.viewer)
        session.running.speed = None
        session.microscopes.use(partial(connect_virtual, self.scope))
        self.open_all(docks)
        if mark_only:
            session.setup.draft = self.draft.following(Followed.MARK, sideways=False)
        return self.scope

    def open(self, name):
        menu = self.viewer.window.plugins_menu
        menu.aboutToShow.emit()
        (ours,) = [each for each in menu.findChildren(QMenu) if each.title() == "iPFS"]
        (action,) = [each for each in ours.actions() if each.text() == name]
        action.trigger()
        self.clicks += 3  # Plugins, iPFS and the dock
        dock = self.viewer.window.dock_widgets[f"{name} (iPFS)"]
        self.until(lambda: not dock._docking.isActive())
        self.settle()
        return dock

    def open_all(self, order=(MARKERS, PARAMETERS, DRIFT)):
        docks = {name: self.open(name) for name in order}
        self.markers, self.parameters, self.drift = map(docks.get, (MARKERS, PARAMETERS, DRIFT))
        self.session.setup.set_folder_text(str(self.folder))

    def press(self, button, *answers):
        """Click a button, answer the dialogs that follow, and wait for the devices."""
        assert button.isEnabled(), f"{button.text()} is off"
        self.expect(*answers)
        self.click(button)
        self.settle()

    def click(self, button):
        self.clicks += 1
        QTest.mouseClick(button, LEFT, pos=QPoint(10, button.height() // 2))

    def go_to_step(self, step):
        self.press(self.markers.steps.buttons[step])

    def joystick(self, x, y, z):
        """Move the stage by hand, which the plugin is not told of."""
        core = self.scope.core
        core.setXYPosition(x, y)
        core.setZPosition(z)
        for device in ("XY", "Z"):
            core.waitForDevice(device)

    def keys(self, dock, text):
        """Type into whichever field has the cursor. A tab moves to the next field."""
        dock.activateWindow()  # as the window manager would, which the tests run without
        self.until(dock.isActiveWindow)
        for key in text:
            field = dock.focusWidget()
            if key in "\t\n":
                QTest.keyClick(field, Qt.Key.Key_Tab if key == "\t" else Qt.Key.Key_Return)
            else:
                QApplication.sendEvent(
                    field, QKeyEvent(QKeyEvent.Type.KeyPress, 0, NO_MODIFIER, key)
                )

    def expect(self, *answers):
        """Each is a button's text, a path for a file dialog, or a function of the dialog."""
        self._answers += answers

    def type(self, field, text):
        self.clicks += 1
        field.setFocus()
        field.selectAll()
        QTest.keyClicks(field, text)
        QTest.keyClick(field, Qt.Key.Key_Return)

    def choose(self, box, text):
        index = box.findText(text)
        assert index >= 0, [box.itemText(i) for i in range(box.count())]
        self.clicks += 2
        box.setCurrentIndex(index)
        box.activated.emit(index)
        self.settle()

    def start_live(self):
        self.press(self.markers.source.live_button)
        self.until(lambda: (layer := self.session.live.layer) is not None and layer.visible)

    def click_pixel(self, row, column, *answers):
        self.expect(*answers)
        self.clicks += 1
        QTest.mouseClick(self._canvas, LEFT, pos=self._on_screen(row, column))
        self.qtbot.wait(5)
        self.settle()

    def drag_pixel(self, start, end):
        QTest.mousePress(self._canvas, LEFT, pos=self._on_screen(*start))
        for point in np.linspace(start, end, 4)[1:]:
            self.qtbot.wait(30)  # napari drops moves that come too quickly
            QTest.mouseMove(self._canvas, self._on_screen(*point))
        self.qtbot.wait(30)
        QTest.mouseRelease(self._canvas, LEFT, pos=self._on_screen(*end))
        self.qtbot.wait(5)
        self.settle()

    def pick_marker(self):
        self.go_to_step(Step.MARKERS)
        self.start_live()
        self.click_pixel(64, 64, "Confirm")
        self.press(self.markers.source.live_button)

    def set_times(self, interval_min, duration_min):
        acquisition = self.parameters.acquisition
        for field, minutes in (
            (acquisition.interval, interval_min),
            (acquisition.duration, duration_min),
        ):
            self.choose(field.unit, "min")
            self.type(field.number, str(minutes))

    def until(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition() or self.surprises), timeout=180_000)
        assert not self.surprises

    def until_state(self, word):
        self.until(lambda: self.drift.banner.word.text() == word)
        self.settle()

    def settle(self):
        session = Session._by_viewer.get(id(self.viewer))
        self.until(
            lambda: (
                not self._answers
                and QApplication.activeModalWidget() is None
                and (session is None or (not session.state.is_busy and session.files.is_idle))
                and (session is None or session.live.is_on or session.devices.is_idle)
            )
        )

    def leave(self):
        self._timer.stop()

    @property
    def _canvas(self):
        return self.viewer.window._qt_viewer.canvas.native

    def _on_screen(self, row, column):
        camera, canvas = self.viewer.scene.camera, self._canvas
        world = np.multiply((row, column), self.session.live.layer.scale)
        y, x = (world - camera.center[-2:]) * camera.zoom
        return QPoint(round(canvas.width() / 2 + x), round(canvas.height() / 2 + y))

    def _answer(self):
        dialog = QApplication.activeModalWidget()
        if dialog is None or any(dialog is each for each in self._answered):
            return
        self._answered.append(dialog)
        texts = [label.text() for label in dialog.findChildren(QLabel) if label.isVisible()]
        texts += [view.toPlainText() for view in dialog.findChildren(QPlainTextEdit)]
        self.read.append("\n".join(texts))
        try:
            answer = self._answers.pop(0)
            if callable(answer):
                answer = answer(dialog)
            if isinstance(dialog, QFileDialog):
                dialog.findChild(QObject, "fileNameEdit").setText(str(answer))
                QMetaObject.invokeMethod(dialog, "accept")
            else:
                (button,) = [b for b in dialog.findChildren(QAbstractButton) if b.text() == answer]
                assert button.isEnabled()
                self.clicks += 1
                QTimer.singleShot(0, button.click)
        except Exception as error:
            self.surprises.append((error, self.read[-1]))
            dialog.reject()
