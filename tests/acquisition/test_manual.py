import re
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_ipfs import InputError, LimitError, Marker, MarkerError
from napari_ipfs.acquisition.manual.control import ManualControl
from napari_ipfs.acquisition.manual.focus_changes import focus_changes, follow_focus_changes
from napari_ipfs.acquisition.manual.run_names import new_run_folder
from napari_ipfs.cancel import Canceled, CancelToken
from napari_ipfs.clock import SystemClock
from napari_ipfs.experiment.draft import Draft
from napari_ipfs.experiment.settings import HardwareSettings
from napari_ipfs.experiment.stacks import Limits
from napari_ipfs.hardware.discovery import read_microscope_info
from napari_ipfs.hardware.light_path import ChannelSetup
from napari_ipfs.simulation import Scene, VirtualMicroscope

LIMITS = Limits((1100, 1450), "up")
GFP = ChannelSetup(("Channel", "GFP"), 77.0)


def take_control(scope, limits=LIMITS, **options):
    experiment = scope.experiment()
    control = ManualControl(scope.core, limits, experiment.hardware, scope.clock, **options)
    return control, experiment.focus


def test_without_limits_it_looks_but_never_moves(virtual):
    scope = virtual()
    control, focus = take_control(scope, None)
    assert control.look(GFP).shape == (96, 96)
    for move in (
        lambda: control.step(5, 0, 0),
        lambda: control.go_to(0, 0, 1300),
        lambda: control.find_mark(-200, focus),
        lambda: control.pick((48, 48), focus),
        lambda: control.check(Marker(x=0, y=0, z=1300), focus),
    ):
        with pytest.raises(LimitError, match="confirmed"):
            move()
    assert scope.truth.moves.empty


@settings(max_examples=10)
@given(st.lists(st.floats(-400, 400), max_size=5), st.booleans())
def test_a_step_arrives_unless_it_would_leave_the_limits(steps, piezo):
    scope = VirtualMicroscope(Scene(frame_shape=(16, 16), piezo=piezo))
    control, _ = take_control(scope)
    low, high = LIMITS.z_limits
    for step in [*steps, 1, -2, 400]:
        x, _, z, _ = control.place()
        if low <= z + step <= high:
            control.step(step, 0, step)
            x, z = x + step, z + step
        else:
            with pytest.raises(LimitError):
                control.step(step, 0, step)
        assert control.place()[:3:2] == pytest.approx((x, z), abs=0.05)
    assert scope.truth.moves["z_um"].between(*LIMITS.z_limits).all()


def test_the_settings_come_back_even_after_a_cancel(virtual):
    scope = virtual(marker_shutter=True)
    core = scope.core

    def state():
        channel = core.getCurrentConfig("Channel")
        lights = core.getShutterOpen("Lamp"), core.getShutterOpen("Shutter")
        return channel, core.getExposure(), core.getAutoShutter(), lights

    def cancel_soon():
        if len(scope.truth.frames) > 3:
            raise Canceled

    core.setConfig("Channel", "Phase")
    before = state()
    control, focus = take_control(scope, cancel=CancelToken(cancel_soon))
    control.look(GFP)
    assert state() != before
    with pytest.raises(Canceled):
        control.check(Marker(x=0, y=0, z=1300), focus)
    control.release()
    assert state() == before


def test_a_search_that_finds_nothing_goes_back(virtual):
    scope = virtual(mark_hidden=(0, 1), stage_um=(0, 0, 1400))
    control, focus = take_control(scope)
    with pytest.raises(MarkerError, match="No mark"):
        control.find_mark(-150, focus)
    assert control.place().z == pytest.approx(1400)
    assert scope.truth.moves["z_um"].max() <= 1400


def test_a_preset_that_moves_a_stage_is_not_looked_in(demo_core):
    demo_core.defineConfig("Channel", "Ram", "Z", "Position", "250")
    control = ManualControl(demo_core, None, HardwareSettings(), SystemClock())
    with pytest.raises(InputError, match="could not guard"):
        control.look(ChannelSetup(("Channel", "Ram")))
    assert demo_core.getZPosition() == 0


def test_a_survey_finds_bright_field_and_does_not_guess_the_direction(virtual):
    core = virtual().core
    core.setConfig("Channel", "GFP")
    found = read_microscope_info(core)
    assert (found.channel.config, found.likely_marker_channel.config) == ("GFP", "BF")
    assert "20x" in found.objective
    assert found.directions == {"Z": None}


@pytest.mark.parametrize(
    ("presets", "expected"),
    [(("DAPI", "FITC", "Phalloidin"), None), (("DAPI", "Ph2"), "Ph2"), (("DIC", "BF"), "BF")],
)
def test_the_marker_light_never_defaults_to_fluorescence(virtual, presets, expected):
    found = replace(read_microscope_info(virtual().core), presets={"Channel": presets})
    assert getattr(found.likely_marker_channel, "config", None) == expected


@pytest.mark.parametrize(
    ("name", "ending"),
    [("", ""), ("MG1655 0.5 µM", "-MG1655-0.5-µM"), ("../a\\b:c?. ", "-..-a-b-c"), ("*", "")],
)
def test_a_runs_name_gives_a_new_folder_that_windows_accepts(tmp_path, name, ending):
    folder = new_run_folder(tmp_path, name)
    assert folder.parent == tmp_path
    assert re.fullmatch(r"run-\d{4}-\d\d-\d\d-\d{4}" + re.escape(ending), folder.name)
    folder.mkdir()
    assert not new_run_folder(tmp_path, name).exists()


@pytest.mark.parametrize("jump_um", [0, 2])
def test_a_move_of_the_slide_is_told_from_noise_and_followed(virtual, jump_um):
    scope = virtual(drift_per_hour=0, wander=0, jumps=((0.5, 0, 0, jump_um),))
    control, focus = take_control(scope)
    marker, _ = control.pick((48, 48), focus)
    draft = Draft.of(scope.experiment()).with_marker(0, marker)
    scope.clock.sleep(scope.scene.duration_s)
    moves = focus_changes([marker], {0: control.check(marker, focus)}, focus.z_step)
    assert bool(moves) == bool(jump_um)
    if moves:
        followed = follow_focus_changes(draft, moves)
        assert followed.positions[0].z == pytest.approx(scope.truth.position(0).z, abs=0.1)
        assert followed.markers[0].z == pytest.approx(marker.z + jump_um, abs=0.1)
