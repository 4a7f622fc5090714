"""The camera's region and binning, other programs' files, and a folder of adapters that fits."""

import json

import numpy as np
import pytest

from napari_ipfs import open_run, run
from napari_ipfs.gui.docks.steps import Step
from napari_ipfs.hardware import connect
from tests.experiment.test_other_programs_files import MAF, MDA
from tests.gui.docks.test_drift_dock import STEADY
from tests.hardware.test_connect import demo_config  # noqa: F401


def test_a_region_and_a_binning_reach_the_live_view_the_marker_and_the_run(user, viewer):
    scope = user.connect(STEADY.replace(frame_shape=(256, 256)))
    user.go_to_step(Step.MARKERS)
    user.start_live()
    user.click_pixel(128, 128, "Confirm")
    user.press(user.markers.next_button)
    dock, live, (before,) = user.parameters, user.session.live, user.draft.markers
    user.press(dock.images.add_button)

    def choose(dialog):
        dialog.sides[0].setValue(200)
        dialog.binning["GFP"].setCurrentText("2 × 2")
        return "Apply"

    user.press(dock.camera_button, choose)
    assert "192 × 256 pixels. GFP: binned 2 × 2" in dock.images.details.text()
    region = user.draft.markers[0].region
    assert (region.x, region.y) == (max(before.region.x - 32, 0), before.region.y)
    assert region.x + region.width == min(before.region.x + before.region.width - 32, 192)
    user.press(dock.images.channels[0].live_button)
    user.until(lambda: live.exposure)
    assert live.layer.data.shape == (256, 192)
    assert np.array_equal(live.layer.data[::2], live.layer.data[1::2])

    user.set_times(10, 10)
    user.press(dock.start_button, "Start")
    user.until_state("FINISHED")
    stored = open_run(user.session.running.stored.path)
    assert [channel.binning for channel in stored.layout.positions[0].channels] == [2, 1]
    assert {
        viewer.layers[each.config].data.shape[-2:] for each in user.draft.sequence.channels
    } == {(256, 192)}
    assert scope.truth.sample_frames["focus_error_um"].abs().max() < 0.3
    assert (scope.core.getImageWidth(), scope.core.getProperty("Camera", "Binning")) in (
        (256, 1),
        (256, "1"),
    )


def test_mda_settings_a_leica_list_and_a_plate_map_are_imported(user, tmp_path):
    user.connect(STEADY)
    panel, positions = user.markers.positions, user.draft.positions
    (settings := tmp_path / "AcqSettings.txt").write_text(json.dumps(MDA), encoding="utf-8")
    user.press(user.parameters.load_button, settings, "Use them")
    assert [row.preset.currentText() for row in user.parameters.images.channels] == ["GFP", "BF"]
    assert user.draft.sequence.time_plan.num_timepoints() == 3
    assert user.draft.positions == positions

    user.go_to_step(Step.POSITIONS)
    (plate_map := tmp_path / "map.csv").write_text("well,condition\nB2,drug é\n", encoding="utf-8")
    user.press(panel.conditions_button, plate_map, "OK")
    assert "No position is named after one of its wells" in user.read[-1]
    (leica := tmp_path / "list.maf").write_text(MAF, encoding="utf-8")
    user.press(panel.import_button, leica, "All are positions")
    assert user.draft.positions[0].z == pytest.approx(1401.5)
    assert panel.model.setData(panel.model.index(0, 0), "B2")
    user.press(panel.conditions_button, plate_map)
    assert panel.model.index(0, 0).data() == "B2 (drug é)"
    assert user.draft.likely_experiment().condition_of("B2") == "drug é"


def test_a_micro_manager_folder_that_fits_is_offered(user, demo_config, monkeypatch):  # noqa: F811
    kept = []
    monkeypatch.setattr(connect, "use_micromanager", kept.append)
    user.connect(STEADY)
    user.markers.bring_forward()
    user.press(user.markers.source.load_button, demo_config, "Use the folder that fits")
    assert "device interface version" in user.read[-1]
    assert user.session.setup.connection.name == "scope.cfg"
    assert len(kept) == 1


def test_a_shutter_is_exempted_and_an_earlier_runs_settings_are_copied(user, tmp_path):
    scope = user.connect(STEADY.replace(safety_shutter=True))
    experiment = scope.experiment(time_points=1, method="none")
    earlier = run(experiment, core=scope.core, output=tmp_path / "earlier", clock=scope.clock)
    panel = user.parameters.devices
    user.parameters.bring_forward()
    user.parameters._folds["hardware"].expand(animate=False)
    user.qtbot.wait(50)  # for the layout
    (safety,) = [box for box in panel.lights if "Safety" in box.text()]
    user.click(safety)
    assert user.draft.hardware_settings().keep_on == ("Safety",)
    user.press(panel.copy_button, earlier.path)
    assert user.draft.hardware_settings().properties == earlier.device_settings != {}
    assert "Never switch: Safety; Device settings: on" in user.parameters.unusual.text()
    binned = {"Camera": {"Binning": "2"}}
    user.session.setup.draft = user.draft.with_hardware(properties=binned)
    user.session.live.start()
    user.until(lambda: user.session.live.layer is not None)
    assert user.session.live.layer.data.shape == (64, 64), "the live view has the run's settings"
    user.session.live.stop()
    user.press(panel.clear_button)
    assert user.draft.hardware_settings().properties is None
