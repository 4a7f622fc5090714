"""A run that is opened later, in a napari that knows nothing of it."""

import numpy as np
import pandas as pd
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QMenu

from napari_ipfs.gui.docks.drift.focus_maps import VisitMap
from napari_ipfs.gui.viewer.run_monitor import Focus, Overview, PositionStatus
from tests.gui.recording import POSITIONS
from tests.gui.user import LEFT


def open_in(viewer, until, path):
    viewer.open(path, plugin="napari-ipfs")
    until(lambda: "Drift" in viewer.window.dock_widgets)
    return viewer.window.dock_widgets["Drift"]


def test_it_shows_its_name_verdict_warnings_and_visits(user, viewer, record, until, tmp_path):
    named = POSITIONS[0].model_copy(update={"name": "=A1"})
    run = record(positions=[named], conditions={"=A1": "drug é"})
    for time_point in range(4):
        run.time_point(time_point, focus_um=1.6 * (time_point == 2))
    run.notice(700, "warning", "The lamp flickers.")
    run.notice(1900, "info", "Stopped.", "canceled")
    panel = open_in(viewer, until, run.path)
    until(lambda: "out of focus" in panel.banner.detail.text())
    assert panel.banner.detail.text().startswith('"run 0". It was stopped.')
    assert panel.banner.detail.text().endswith("1 warning below.")
    assert panel.notices.findItems("The lamp flickers.", Qt.MatchFlag.MatchEndsWith)

    visits, caption = panel.visit_map, viewer.canvas.overlays.text
    picture = visits.grab().toImage()
    colours = [picture.pixelColor(visits.cell(t, 0).topLeft()).name() for t in range(4)]
    assert colours == ["#1b7340", "#1b7340", "#d92d20", "#1b7340"]
    for time_point in (2, 1):
        user.qtbot.mouseClick(visits, LEFT, pos=visits.cell(time_point, 0).center())
        assert viewer.dims.current_step[0] == time_point
        assert caption.text.startswith("=A1 (drug é)")
        assert ("OUT OF FOCUS" in caption.text) == (time_point == 2)

    user.press(panel.outputs.table_button, tmp_path / "visits", "Later")
    table = pd.read_csv(tmp_path / "visits.csv")
    assert table["judgement"].tolist() == ["in focus", "in focus", "out of focus", "in focus"]
    assert table[["position_name", "condition"]].iloc[0].tolist() == ["'=A1", "drug é"]

    height_px = panel.plot.height()
    viewer.window.plugins_menu.aboutToShow.emit()
    (ours,) = [m for m in viewer.window.plugins_menu.findChildren(QMenu) if m.title() == "iPFS"]
    menu = ours.actions()
    assert menu[0].text() == "Set up a time-lapse"
    for _ in range(2):
        menu[0].trigger()
        until(lambda: list(viewer.window.dock_widgets)[-1] == "Markers (iPFS)")
    assert list(viewer.window.dock_widgets) == ["iPFS view", "Drift", "Markers (iPFS)"]
    assert user.session.window.tabifiedDockWidgets(panel.parentWidget())
    panel.parentWidget().raise_()
    until(lambda: panel.plot.height() > height_px - 50)


@pytest.mark.parametrize(("positions", "time_points"), [(3, 7), (384, 40), (5, 3000)])
def test_one_bad_visit_among_many_shows_and_can_be_clicked(qtbot, positions, time_points):
    visits = pd.DataFrame(np.ndindex(time_points, positions), columns=["time_point", "position"])
    bad = time_points // 3, positions // 2
    visits["judgement"] = np.where((visits == list(bad)).all(axis=1), "out of focus", "in focus")
    statuses = (PositionStatus("P", Focus.IN, "", 0),) * positions
    shown = VisitMap()
    qtbot.addWidget(shown)
    shown.setFixedWidth(378)
    shown.show_overview(Overview(visits, statuses, time_point_count=time_points))
    corner = shown.cell(*bad).topLeft()
    assert shown.grab().toImage().pixelColor(corner).name() == "#d92d20"
    with qtbot.waitSignal(shown.visit_clicked) as clicked:
        qtbot.mouseClick(shown, LEFT, pos=corner)
    assert tuple(clicked.args) == bad
