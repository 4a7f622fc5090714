"""Calibration from the docks."""

from dataclasses import replace

from napari_ipfs import Calibration, open_run
from napari_ipfs.gui.controllers.calibrator import Calibrator
from napari_ipfs.gui.controllers.connection import connect_virtual
from napari_ipfs.gui.controllers.settings_store import SettingsStore
from napari_ipfs.simulation import Scene

WORN = Scene(frame_shape=(128, 128), backlash=4, sequenceable=True, trigger="none")


def ready(user, scene=WORN):
    scope = user.connect(scene)
    scope.clock.speed = None
    user.session.setup.load(scope.experiment(time_points=1, positions=1))
    user.parameters.bring_forward()
    return scope, user.parameters.calibration


def test_it_is_offered_before_the_first_run_and_applied_and_remembered(user, tmp_path):
    scope, row = ready(user)
    session, saved, progress = user.session, tmp_path / "scope.npz", set()
    session.store.changed.connect(lambda: progress.add(session.state.busy_text))
    assert row.state.text() == "Not calibrated"

    user.press(user.drift.start_button, "Confirm", "Calibrate", "Save…", saved, "Start")
    _, offer, results, _, second_offer = user.read
    assert "has not been calibrated" in offer
    assert "Calibrating, 72%: Tracking known moves…" in progress
    assert "of backlash" in results
    assert "⚠ The drive does not step" in results
    assert "Check these before a run: hardware sequences." in second_offer
    user.until_state("FINISHED")
    found = Calibration.load(saved)
    assert (found.hardware.run_up > 4, found.hardware.sequencing) == (True, False)
    assert open_run(next(user.folder.iterdir())).experiment.hardware == found.hardware

    session.setup.settings_store = SettingsStore()
    later = Calibrator(session.devices)
    assert later.is_applied
    assert later.record.hardware["run_up"] == found.hardware.run_up

    session.setup.load(scope.experiment(hardware={"retries": 7}))
    assert "not in use" in row.state.text()
    user.press(row.apply_button)
    assert user.draft.hardware_settings() == found.hardware.model_copy(update={"retries": 7})
    user.press(row.results_button, "Close")
    assert user.read[-1] == results

    session.microscopes.use(lambda: replace(connect_virtual(scope), config="another.cfg"))
    user.settle()
    assert row.state.text() == "Not calibrated"


def test_stop_or_a_missing_marker_changes_no_setting(user):
    scope, row = ready(user)
    before = user.draft

    def stop_once_it_moves():
        if "Learning" in user.session.state.busy_text:
            user.click(user.parameters.status.stop_button)

    user.session.store.changed.connect(stop_once_it_moves)
    user.press(row.calibrate_button, "Confirm")
    assert not scope.core.getShutterOpen()
    assert scope.core.getPosition("Z") < 1275
    assert (user.draft.hardware, row.state.text()) == (before.hardware, "Not calibrated")

    user.session.setup.draft = user.draft.with_marker(0, None)
    user.press(row.calibrate_button, "OK")
    assert "Pick one on a pen mark" in user.read[-1]
