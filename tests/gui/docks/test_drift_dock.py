import math
import re
import threading
from functools import partial

import pytest
from qtpy.QtCore import Qt

from napari_ipfs import open_run
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.steps import Step
from napari_ipfs.simulation import Fault, Scene
from tests.gui.user import DRIFT, MARKERS

STEADY = Scene(
    frame_shape=(128, 128), positions=((900, 400), (1300, 400)), drift_per_hour=0, wander=0
)


def start_slowly(user, *answers):
    """Start a run that takes its first time point and then waits for a long time."""
    user.type(user.parameters.rare.fields["watch_interval"].native, "600")
    user.set_times(10, 20)
    user.session.running.speed = 30.0
    user.press(user.drift.start_button, "Start", *answers)
    user.until(lambda: user.session.state.status.time_points_done == 1)


def log_device_calls(core, monkeypatch):
    threads = []

    def logged(call, *args):
        threads.append(threading.current_thread().name)
        return call(*args)

    for name in ("getPosition", "getXYPosition", "getProperty", "getStateLabel", "snapImage"):
        monkeypatch.setattr(core, name, partial(logged, getattr(core, name)))
    return threads


def test_a_run_is_paused_changed_and_finished_whatever_is_closed(user, viewer, monkeypatch):
    scope = user.connect(STEADY.replace(markers=((0, 0), (400, 0)), jumps=((0.1, 0, 0, 3),)))
    threads = log_device_calls(scope.core, monkeypatch)
    user.pick_marker()
    taught = [position.z for position in user.draft.positions]
    scope.clock.speed = None
    scope.clock.sleep(0.1 * scope.scene.duration_s)
    start_slowly(user, "Shift the positions")
    assert re.search(r"Marker 0 has moved by \+(2\.9|3\.0)\d µm", user.read[-1])
    assert [p.z - 3 for p in user.draft.positions] == pytest.approx(taught, abs=0.1)
    assert "MainThread" not in threads

    threads.clear()
    markers, drift = user.markers, user.drift
    assert drift.banner.word.text() == "LOCKED"
    assert re.match(r"Next time point in \d+ (min|s)\b", drift.times.text())
    assert not markers.stage.steps["Z+"].isEnabled()
    assert not markers.source.live_button.isEnabled()
    assert not user.parameters.common.isEnabled()
    viewer.layers["live"].visible = True
    user.click_pixel(64, 64)
    viewer.window.remove_dock_widget(markers)
    viewer.window.remove_dock_widget(drift)
    viewer.layers.clear()
    markers = user.markers = user.open(MARKERS)
    drift = user.drift = user.open(DRIFT)
    assert drift.banner.word.text() == "LOCKED"
    user.until(lambda: drift.panel.notices.count() >= 2)
    assert set(threads) <= {"napari-ipfs run"}

    user.press(drift.retract_button)
    user.until_state("RETRACTED")
    assert scope.core.getZPosition() == user.session.setup.limits.z_limits[0]

    markers.positions.table.selectRow(1)
    user.press(markers.positions.go_button)
    assert drift.banner.word.text() == "PAUSED"
    assert scope.core.getZPosition() == pytest.approx(scope.truth.position(1).z, abs=0.15)
    user.press(markers.stage.steps["Z+"])
    user.press(markers.positions.set_button)

    user.go_to_step(Step.MARKERS)
    user.press(markers.markers.cards[0].go_button)
    user.type(markers.stage.xy_step, "400")
    user.press(markers.stage.steps["X+"])
    user.start_live()
    user.press(markers.picking.pick_button)
    user.click_pixel(64, 64, "Replace")
    assert user.draft.markers[0].x == 400

    user.press(drift.retract_button)
    user.until_state("RETRACTED")
    assert not user.session.live.is_on
    user.press(drift.pause_button, "Cancel")
    assert user.session.state.is_paused
    user.session.running.speed = None
    user.press(drift.pause_button, "Continue")
    user.until_state("FINISHED")

    run = open_run(user.session.running.stored.path)
    assert {"retracted", "position moved", "marker replaced"} <= set(run.notices["kind"])
    errors = scope.truth.sample_frames["focus_error_um"]
    # The frames in between are those with which Set here checked the focus.
    assert len(run.frames) == 6
    assert [*errors[:2], *errors[-4:]] == pytest.approx([0, 0, 0, 2, 0, 2], abs=0.2)
    frames = scope.truth.frames
    assert frames["site"][frames["kind"] == "marker"].iloc[-1] == 1


def test_a_run_is_checked_stopped_resumed_and_ended_by_closing_napari(user, viewer):
    scope = user.connect(STEADY)
    drift, running, core = user.drift, user.session.running, scope.core
    user.pick_marker()

    good = user.draft
    user.session.setup.draft = good.with_sequence(channels=["GPF"])
    moves = len(scope.truth.moves)
    user.press(drift.start_button, "OK")
    assert 'Did you mean "GFP"?' in user.read[-1]
    assert len(scope.truth.moves) == moves
    assert not user.folder.exists()
    user.session.setup.draft = good

    start_slowly(user)
    user.press(drift.stop_button, "Keep running")
    assert user.session.state.has_run
    user.press(drift.stop_button, "Stop")
    user.until_state("STOPPED")

    core.setXYPosition(9000, 9000)
    core.waitForDevice("XY")
    moves = len(scope.truth.moves)
    user.press(drift.resume_button, "This run", "Resume", "Cancel")
    assert "re-zeroed" in user.read[-1]
    assert len(scope.truth.moves) == moves
    user.press(drift.resume_button, "This run", "Resume", "The coordinates still hold: resume")
    user.until_state("LOCKED")

    window = user.session.window
    user.expect("Keep running")
    assert not window.close()
    assert user.session.state.has_run
    user.expect("Stop and close")
    folder, limits = running.stored.path, user.session.setup.limits
    assert window.close()
    assert open_run(folder).summary.outcome == "canceled"
    assert list(open_run(folder).notices["kind"]).count("resumed") == 1
    assert limits.z_limits[0] <= core.getZPosition() <= scope.truth.position(0).z - 45
    assert not core.getShutterOpen()
    user.until(lambda: id(viewer) not in Session._by_viewer)
    type(viewer)._instances.discard(viewer)


def test_a_dead_camera_is_explained_and_a_script_can_close_a_running_viewer(user, viewer):
    scope = user.connect(STEADY)
    user.session.setup.load(scope.experiment(time_points=50, method="none"))
    scope.faults = [Fault("dead", device="Camera", between=(300, math.inf))]
    user.press(user.drift.start_button, "Confirm", "Start anyway")
    user.until_state("FAILED")
    assert '"Camera" keeps failing' in user.drift.banner.detail.text()
    user.session.store.update(failure="A very long explanation. " * 40)
    stop, detail = user.drift.stop_button, user.drift.banner.detail
    user.qtbot.waitUntil(
        lambda: detail.height() >= detail.heightForWidth(detail.width()), timeout=20_000
    )
    assert stop.visibleRegion().boundingRect() == stop.rect()
    user.until(
        lambda: user.drift.panel.notices.findItems("keeps failing", Qt.MatchFlag.MatchContains)
    )

    scope.faults = []
    user.session.running.speed = 30.0
    folder = user.session.running.stored.path
    user.press(user.drift.resume_button, "Another run…", folder, "Resume")
    user.until_state("NOT TRACKING")
    user.until(lambda: user.session.running.stored)
    viewer.close()
    assert open_run(folder).summary.outcome == "canceled"
    assert not scope.core.mda.is_running()


def test_going_on_with_another_objective_is_refused_and_can_be_tried_again(user):
    scope = user.connect(STEADY)
    user.pick_marker()
    start_slowly(user)
    user.press(user.drift.pause_button)
    user.until_state("PAUSED")
    scope.core.setConfig("Objective", "100x")
    user.press(user.drift.pause_button)
    user.until(lambda: "1 warning" in user.drift.banner.detail.text())
    user.until(user.drift.pause_button.isEnabled)
    scope.core.setConfig("Objective", "20x")
    user.session.running.speed = None
    user.press(user.drift.pause_button)
    user.until_state("FINISHED")
