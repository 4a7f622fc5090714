"""Follows the tutorial in a real viewer, and photographs each step."""

from collections.abc import Callable
from pathlib import Path

from PIL import Image
from qtpy.QtCore import QPoint
from qtpy.QtGui import QPainter
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QAbstractButton, QApplication, QGraphicsView, QWidget

from napari_ipfs.gui.plugin.launcher import SetUpLauncher
from tests.gui.user import LEFT, MARKERS, User

Answer = str | Callable[[QWidget], str]


class Tutorial:
    """Does what the tutorial says, on the microscope that the plugin starts with."""

    def __init__(self, user: User, folder: Path) -> None:
        self.labels: list[str] = []
        """The labels of the buttons that were pressed."""
        self._user, self._folder = user, folder

    def follow(self) -> Path:
        """Go from the Plugins menu to the report, and return the report's page."""
        user = self._user
        self._open()
        session = user.session
        usual_speed, session.running.speed = session.running.speed, None

        self._press("Start live view →")
        user.until(lambda: session.live.layer is not None)
        self._press("The sample is in focus: set the Z limits…", self._confirm("limits", "Confirm"))
        self._photograph("positions")

        self._press("Next: what to follow →")
        self._press("Move to the pen mark")
        self._press("Find mark")
        user.click_pixel(128, 200)
        self._photograph("marker")

        self._press("Next: acquisition →")
        parameters = user.viewer.window.dock_widgets["iPFS parameters (iPFS)"]
        user.type(parameters.acquisition.interval.number, "20")
        user.type(parameters.acquisition.duration.number, "180")
        self._press("Z stack")
        self._photograph("acquisition")

        self._press("Preview and start…", self._confirm("preview", "Start"))
        for done in (3, 6, 9):  # in parts, because each wait has a time limit
            user.until(lambda done=done: session.state.status.time_points_done >= done)
        session.running.speed = usual_speed
        user.until(lambda: session.running.layers.monitor.verdict)
        self._photograph("run")

        self._press("Report", "Later")
        return session.running.stored.path / "report.html"

    def pick_wells(self) -> None:
        """Drag over half of a plate in the plate picker, and photograph that."""
        user = self._user
        self._open()
        self._press("Start live view →")
        user.until(lambda: user.session.live.layer is not None)
        self._press("The sample is in focus: set the Z limits…", "Confirm")
        self._press("Plate…")
        user.qtbot.wait(300)  # for the layout
        panel = user.markers.positions.open_plate
        wells = panel.wells.findChild(QGraphicsView).viewport()
        corner = QPoint(wells.width() - 3, wells.height() // 2 - 3)
        QTest.mousePress(wells, LEFT, pos=QPoint(3, 3))
        QTest.mouseMove(wells, corner)
        QTest.mouseRelease(wells, LEFT, pos=corner)
        for field in (panel.rows, panel.columns):
            user.type(field, "2")
        self._photograph("plate")

    def _open(self) -> None:
        self._user.open_all([MARKERS])  # which is all that the menu's first entry does
        self.labels.append(f"Plugins > iPFS > {SetUpLauncher.title}")

    def _press(self, label: str, *answers: Answer) -> None:
        buttons = self._user.session.window.findChildren(QAbstractButton)
        (button,) = [b for b in buttons if b.text() == label and not b.visibleRegion().isEmpty()]
        self.labels.append(label)
        self._user.press(button, *answers)

    def _confirm(self, name: str, label: str) -> Answer:
        def answer(dialog: QWidget) -> str:
            self._photograph(name)
            self.labels.append(label)
            return label

        return answer

    def _photograph(self, name: str) -> None:
        self._user.qtbot.wait(1000)  # for the layers and the plots to catch up
        window = self._user.session.window
        picture = window.grab()
        if dialog := QApplication.activeModalWidget():
            painter = QPainter(picture)
            painter.drawPixmap(window.mapFromGlobal(dialog.mapToGlobal(QPoint())), dialog.grab())
            painter.end()
        path = self._folder / f"{name}.png"
        picture.save(str(path))
        # A palette makes the file three times smaller.
        Image.open(path).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(path)
