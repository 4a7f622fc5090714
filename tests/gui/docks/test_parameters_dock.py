import pytest
import useq
from qtpy.QtWidgets import QPushButton

from napari_ipfs import Experiment
from napari_ipfs.experiment.settings import FocusSettings, FollowSample, HardwareSettings
from napari_ipfs.gui.docks.parameters.sequence_editor import edit_sequence
from napari_ipfs.simulation import CONFIG_FILE
from tests.gui.user import DRIFT, MARKERS, PARAMETERS


def test_settings_are_checked_saved_loaded_and_remembered(user, viewer, tmp_path):
    scope = user.connect()
    dock = user.parameters
    dock.bring_forward()
    assert dock.preset.currentText().startswith("20x")
    elsewhere = {"channel", "z_limits", "toward_sample", "follow_sample", "correct_xy"}
    assert {*dock.common.fields, *dock.rare.fields, *elsewhere} == set(FocusSettings.model_fields)
    assert {*dock.following.fields, "xy", "regions"} == set(FollowSample.model_fields)
    elsewhere = {"lock", "keep_on", "properties", "light_switches"}  # the last is for files only
    assert {*dock.hardware.fields, *elsewhere} == set(HardwareSettings.model_fields)
    assert not dock.rare.isVisible() or dock.rare.visibleRegion().isEmpty()

    z_step = dock.common.fields["z_step"].native
    assert z_step.suffix() == " µm"
    user.type(z_step, "9")
    assert "larger than “Marker scan range”" in dock.common.errors["z_step"].text()
    assert dock.common.errors["z_step"].isVisible()
    user.choose(dock.preset, "40x")
    assert z_step.value() == 0.1
    assert not dock.common.errors["z_step"].isVisible()
    dock.has_lock.click()
    assert "required" in dock.lock.errors["device"].text()
    assert "hardware focus lock: on" in dock.unusual.text()
    dock.has_lock.click()

    user.press(user.drift.start_button, "OK")
    assert "no marker" in user.read[-1]

    original = scope.experiment(
        positions=2,
        z_step=0.12345,
        between_positions=90,
        sequence={
            "time_plan": [{"interval": 60, "loops": 2}, {"interval": 600, "loops": 3}],
            "z_plan": {"relative": [-1, 0, 3]},
            "metadata": {"strain": "MG1655"},
        },
    )
    original.to_file(tmp_path / "in.yaml")
    user.press(dock.load_button, tmp_path / "in.yaml")
    assert user.session.setup.limits is None, "a file's limits are still to be confirmed"
    assert "2 phases" in dock.acquisition.phases.text()
    user.press(dock.edit_button, "Apply")
    user.press(dock.save_button, tmp_path / "out", "Confirm")
    assert Experiment.from_file(tmp_path / "out.yaml").to_yaml() == original.to_yaml()

    (tmp_path / "in.yaml").write_text(original.to_yaml().replace("z_step", "z_stp"), "utf-8")
    user.press(dock.load_button, tmp_path / "in.yaml", "OK")
    assert "z_step" in user.read[-1]

    user.type(dock.common.fields["max_drift"].native, "33")
    draft = user.draft
    viewer.window.remove_dock_widget("all")
    user.session.close()
    user.open_all((DRIFT, PARAMETERS, MARKERS))
    assert user.draft.to_json() == draft.to_json()
    assert user.parameters.common.fields["max_drift"].value == 33
    assert user.session.setup.limits is None

    # Coordinates on one microscope mean nothing on another.
    broken = tmp_path / "broken.cfg"
    broken.write_text("Device,Camera,NoSuchAdapter,Cam\n", encoding="utf-8")
    user.press(user.markers.source.load_button, broken, "Cancel")
    assert "did not load" in user.read[-1]
    assert user.markers.source.microscope.currentText() == "Virtual microscope"
    user.press(user.markers.source.load_button, CONFIG_FILE)
    assert user.markers.source.microscope.currentText() == "virtual.cfg"
    assert not user.draft.markers
    assert not user.draft.positions
    assert "toward_sample" not in user.draft.focus
    assert user.draft.marker_channel.config == "BF"
    user.choose(user.markers.source.microscope, "Virtual microscope")
    assert user.draft.to_json() == draft.to_json()


def test_the_editor_changes_only_what_was_edited_and_cannot_run_or_save(user, web_requests):
    sequence = useq.MDASequence(
        stage_positions=[{"x": 1.23456, "y": 2, "z": 3.0001, "name": "<b>é"}],
        channels=[{"config": "Not on this microscope", "exposure": 5}],
        z_plan={"relative": [0, 1, 5]},
        time_plan={"interval": 5, "loops": 3},
    )

    def lengthen_the_exposure(dialog):
        shown = [each.text() for each in dialog.findChildren(QPushButton) if not each.isHidden()]
        assert not [text for text in shown if text.startswith(("Run", "Save", "Load"))]
        channels = dialog._editor.channels
        assert not channels.act_add_row.icon().pixmap(16).toImage().allGray()
        table = channels.table()
        table.cellWidget(0, table.indexOf(channels.EXPOSURE)).setValue(7)
        return "Apply"

    user.expect(lengthen_the_exposure)
    edited = edit_sequence(None, sequence, {"Channel": ["BF"]}, (10, 10))
    assert "Z plan cannot be shown" in user.read[-1]
    assert edited.channels[0].exposure == pytest.approx(7)
    assert edited.channels[0].config == "Not on this microscope"
    assert edited.replace(channels=sequence.channels) == sequence
    assert web_requests == []
