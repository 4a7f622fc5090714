"""Exposures, the following and notes during a run, and one answer about its focus everywhere."""

import re

import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLineEdit

from napari_ipfs import open_run
from napari_ipfs.alerts import NOTIFY_VARIABLE
from napari_ipfs.analysis import read_status
from napari_ipfs.gui.docks.drift.outputs import SelectionDialog
from napari_ipfs.gui.viewer.run_monitor import Focus
from napari_ipfs.simulation import Fault
from tests.gui.docks.test_drift_dock import STEADY

STACK = {"z_plan": {"range": 4, "step": 1}}


def start_and_pause(user, experiment):
    user.session.setup.load(experiment)
    user.session.running.speed = 30.0
    user.press(user.drift.start_button, "Confirm", "Start")
    user.until(lambda: user.session.state.status.time_points_done == 1)
    user.press(user.drift.pause_button)
    user.until_state("PAUSED")


def finish(user):
    running = user.session.running
    running.speed = None
    user.drift.bring_forward()
    user.press(user.drift.pause_button)
    user.until(lambda: running.layers.monitor.verdict)
    user.until_state("FINISHED")
    return open_run(running.stored.path)


def note(text):
    def type_it(dialog):
        dialog.findChild(QLineEdit).setText(text)
        return "Add"

    return type_it


def test_an_exposure_is_set_by_eye_in_a_pause_and_notes_reach_the_plot(user):
    scope = user.connect(STEADY)
    drift, dock = user.drift, user.parameters
    channels = [{"config": "GFP", "exposure": 5000}]
    start_and_pause(user, scope.experiment(time_points=3, channels=channels, watch_interval=600))
    user.press(drift.note_button, note(" "), "OK")
    assert "A note is a text" in user.read[-1]
    user.press(drift.note_button, note("<b>z_step drug added"))

    user.press(drift.exposures_button)
    (line,), meter = dock.images.channels, dock.images.meter
    assert not line.preset.isEnabled()
    assert ("is paused" in dock.in_run.text(), dock.figures.isVisible()) == (True, False)
    user.press(line.live_button)
    user.until(lambda: "Saturated" in meter.verdict.text())
    user.press(meter.use_button)
    user.type(line.exposure, "40")
    user.until(lambda: "GFP at 40 ms" in meter.verdict.text())
    assert dock.follow.answer.count() == 2, "a run keeps its markers"
    user.choose(dock.follow.answer, "the pen mark and the cells")
    user.press(dock.start_button)
    assert not drift.pause_button.visibleRegion().isEmpty()

    run = finish(user)
    assert list(run.frames["exposure_ms"]) == [5000, 5000, 40, 40, 40, 40]
    assert set(run.sample_focus["time_point"]) == {1, 2}
    assert Focus.CHECK not in [each.focus for each in drift.panel.focus_map.statuses]
    noted, changed = run.changes["text"]
    assert noted == "<b>z_step drug added"
    assert ("is 40 ms" in changed, "samples are followed" in changed) == (True, True)
    assert drift.panel.notices.findItems(f"Note: {noted}", Qt.MatchFlag.MatchEndsWith)
    user.until(lambda: len(drift.panel.plot.changes.data))
    assert drift.panel.plot.changes.getData()[0][0] == pytest.approx(run.changes["time_s"][0])
    assert "note&nbsp;or&nbsp;change" in drift.panel.plot.legend.text()


def test_a_change_that_the_run_refuses_leaves_it_paused(user):
    scope = user.connect(STEADY)
    start_and_pause(user, scope.experiment(time_points=2, watch_interval=600))
    setup, good = user.session.setup, user.draft
    setup.draft = good.with_focus(follow_sample={"channel": "DAPI"})
    user.press(user.drift.pause_button, "OK")
    assert ("cannot continue" in user.read[-1], "DAPI" in user.read[-1]) == (True, True)
    assert user.drift.banner.word.text() == "PAUSED"
    setup.draft = good
    assert finish(user).changes.empty


def test_a_position_set_out_of_focus_gets_one_answer_everywhere(user, inbox, monkeypatch):
    monkeypatch.setenv(NOTIFY_VARIABLE, inbox.url)
    scope = user.connect(STEADY)
    settings = {"sequence": STACK, "follow_sample": {}, "watch_interval": 600}
    start_and_pause(user, scope.experiment(time_points=5, channels=("GFP", "BF"), **settings))
    drift, panel, (x, y, z) = user.drift, user.markers.positions, scope.truth.position(1)
    user.press(drift.positions_button)
    panel.table.selectRow(1)
    user.joystick(x, y, z + 6)
    user.press(panel.set_button, "Keep my Z")
    run = finish(user)

    assert [each.focus for each in drift.panel.focus_map.statuses] == [Focus.IN, Focus.OUT]
    verdict = user.session.running.layers.monitor.verdict
    assert verdict.grade == "bad"
    assert verdict.headline in drift.banner.detail.text()
    status = read_status(run)
    assert status.positions_out_of_focus == ("Pos1",)
    stored = list(run.notices.query("level == 'warning'")["message"])
    assert [text for text in stored if "Pos1" in text]
    assert [warning.message for warning in status.warnings] == stored
    rows = [drift.panel.notices.item(row) for row in range(drift.panel.notices.count())]
    assert sum(row.background().style() != Qt.BrushStyle.NoBrush for row in rows) == len(stored)
    user.until(lambda: "Run completed" in inbox.text)
    assert verdict.headline in inbox.messages[-1]["message"]


def test_the_aligned_view_keeps_up_with_a_run(user, viewer):
    scope = user.connect(STEADY)
    settings = {"positions": 1, "sequence": STACK, "watch_interval": 600}
    start_and_pause(user, scope.experiment(time_points=2, **settings))
    layers, caption = user.session.running.layers, viewer.canvas.overlays.text
    user.click(layers.controls.aligned)
    user.until(lambda: re.search("time point 0, .*, aligned$", caption.text))
    finish(user)
    user.until(lambda: re.search("time point 1, .*, aligned$", caption.text))
    assert SelectionDialog(None, layers, "", "", "Export").options["aligned"]


def test_a_device_that_fails_in_a_pause_is_stored_in_the_run(user):
    scope = user.connect(STEADY)
    start_and_pause(user, scope.experiment(time_points=2, watch_interval=600))
    scope.faults = [Fault("failed_snap")]
    user.press(user.markers.source.live_button)
    user.until(lambda: user.session.state.message_is_problem)
    shown, scope.faults = user.session.state.message, []
    assert shown in finish(user).notices.query("level == 'warning'")["message"].tolist()
