"""What the Start dialog points out, and a resume of a run that is being viewed."""

import logging

from napari_ipfs.gui.viewer.view_bar import View
from napari_ipfs.gui.widgets.basic import problem
from tests.gui.docks.test_drift_dock import STEADY
from tests.gui.docks.test_plan_changes import times


def test_the_start_dialog_tells_of_an_unused_marker_and_offers_alerts(user):
    scope = user.connect(STEADY)
    user.session.setup.load(scope.experiment(time_points=1))
    user.session.setup.draft = user.draft.with_focus(method="none")
    user.press(user.drift.start_button, "Confirm", "Set up alerts…", "Cancel", "Cancel")
    _, start, alerts, again = user.read
    assert "⚠ The marker will not be used" in start
    assert "not the defaults: Method: " in start
    assert "No alerts are set up" in start
    assert (alerts.splitlines()[0], again.splitlines()[0]) == ("Alerts", "Start the run?")


def test_a_run_with_a_dropped_position_is_resumed_quietly_from_its_kymographs(user, caplog):
    scope = user.connect(STEADY)
    session, drift = user.session, user.drift
    stack = {"z_plan": {"range": 4, "step": 2}}
    session.setup.load(scope.experiment(time_points=2, sequence=stack, watch_interval=600))
    session.running.speed = 30.0
    user.press(drift.start_button, "Confirm", "Start")
    user.until(lambda: session.state.status.time_points_done == 1)
    user.press(drift.pause_button)
    user.until_state("PAUSED")
    session.running.drop_position(1)
    user.settle()
    session.running.speed = None
    user.press(drift.pause_button)
    user.until_state("FINISHED")
    session.running.layers.choose(View.KYMOGRAPHS)
    with caplog.at_level(logging.INFO, "napari_ipfs"):
        user.press(drift.resume_button, "This run", times(user, "Resume", 3))
        user.until(lambda: session.state.status.time_points_done == 5)
        user.until(lambda: session.running.layers.monitor.verdict)
        user.press(drift.panel.outputs.report_button, "Later")
    assert [text for text in caplog.messages if "cannot be read" in text] == []


def test_a_run_with_no_marker_does_not_start_if_the_objective_was_turned_meanwhile(user):
    scope = user.connect(STEADY.replace(markers=()))
    user.session.setup.load(scope.experiment(time_points=1, follow_sample={}))

    def turn_and_start(dialog):
        scope.core.setConfig("Objective", "100x")
        return "Start"

    user.press(user.drift.start_button, "Confirm", turn_and_start, "OK")
    assert "its objective has changed" in user.read[-1]
    assert not user.session.state.has_run


def test_a_warning_is_not_a_window_of_its_own(qtbot):
    assert not problem("The marker will not be used.").isVisible()
