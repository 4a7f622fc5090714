"""Changing a run from the docks, in a pause and on a resume."""

import numpy as np
import pytest

from napari_ipfs import open_run
from napari_ipfs.gui.docks.drift.times_form import TimesForm
from napari_ipfs.simulation import Scene

THREE = Scene(
    frame_shape=(128, 128),
    positions=((900, 400), (1300, 400), (1700, 400)),
    drift_per_hour=0,
    wander=0,
)


def names(user):
    return [site.name for site in user.markers.positions.model.sites]


def times(user, answer, more, interval_min=None, expected=""):
    def fill_in(dialog):
        form = dialog.findChild(TimesForm)
        form.more.setValue(more)
        if interval_min:
            form.interval.number.setValue(interval_min)
        assert expected in form.result.text()
        return answer

    return fill_in


def visits(run):
    return run.frames.groupby("position_name")["time_point"].apply(list).to_dict()


def test_times_and_positions_are_changed_in_a_pause_and_after_the_end(user, viewer):
    scope = user.connect(THREE)
    drift, panel, running = user.drift, user.markers.positions, user.session.running
    experiment = scope.experiment(time_points=2, positions=2, interval=600, watch_interval=600)
    user.session.setup.load(experiment)
    running.speed = 30.0
    user.press(drift.start_button, "Confirm", "Start")
    user.until(lambda: user.session.state.status.time_points_done == 1)
    assert not drift.times_button.isVisibleTo(drift)
    user.press(drift.pause_button)
    user.until_state("PAUSED")

    user.press(drift.times_button, times(user, "Change", 1, 5, "1 of 3 time points are done"))
    assert drift.progress.maximum() == 3
    user.joystick(1700, 400, 5000)
    user.press(panel.add_button, "Add it")
    assert "Z limits" in user.markers.message.text()
    user.joystick(*scope.truth.position(2))
    user.press(panel.add_button, "Add it")
    user.press(panel.set_button)
    assert "Continue the run, and pause it again" in user.markers.message.text()
    panel.table.selectRow(0)
    user.press(panel.remove_button, "Cancel")
    assert names(user) == ["Pos0", "Pos1", "Pos2"]
    user.press(panel.remove_button, "Drop it")
    assert names(user) == ["Pos1", "Pos2"]

    # The first row is now the run's second position.
    panel.table.selectRow(0)
    user.press(panel.go_button)
    user.press(user.markers.stage.steps["Z+"])
    user.press(panel.set_button)
    user.markers.bring_forward()
    user.press(user.markers.next_button)
    assert not drift.pause_button.visibleRegion().isEmpty()
    for height_px in (1080, 768):  # the warnings must not stay below the edge of the window
        viewer.window.resize(1366, height_px)
        user.qtbot.wait(200)
    assert drift.scroll_area.verticalScrollBar().maximum() == 0
    running.speed = None
    user.press(drift.pause_button)
    user.until_state("FINISHED")
    run = open_run(running.stored.path)
    assert visits(run) == {"Pos0": [0], "Pos1": [0, 1, 2], "Pos2": [1, 2]}
    # The frames in between are those with which the focus was checked in the pause.
    all_errors_um = scope.truth.sample_frames["focus_error_um"]
    errors_um = [*all_errors_um[:2], *all_errors_um[-4:]]
    assert list(errors_um) == pytest.approx([0, 0, 2, 0, 2, 0], abs=0.2)
    assert np.diff(run.time_points["due_s"])[-1] == pytest.approx(300)
    user.until(lambda: "1 dropped" in drift.panel.summary.text())
    user.until(lambda: viewer.dims.nsteps[:2] == (3, 3))
    assert names(user) == ["Pos1", "Pos2"], "the docks show the plan as it was changed"

    user.press(drift.resume_button, "This run", "Resume", "OK")
    assert "add time points" in user.read[-1]
    user.press(drift.resume_button, "This run", times(user, "Resume and pause", 2, 20, "40 min"))
    user.until_state("PAUSED")
    assert names(user) == ["Pos1", "Pos2"]
    panel.table.selectRow(1)
    user.press(panel.remove_button, "Drop it")
    user.press(drift.pause_button)
    user.until_state("FINISHED")
    assert visits(run) == {"Pos0": [0], "Pos1": [0, 1, 2, 3, 4], "Pos2": [1, 2]}
    assert np.diff(run.time_points["due_s"])[-1] == pytest.approx(1200)

    timing = user.parameters.acquisition
    assert timing.interval.isEnabled(), "a change in one run does not lock the next run's times"
    user.press(timing.one_interval_button)
    assert user.draft.sequence.time_plan.interval.total_seconds() == 1200
