"""The objective: limits, the order of moves, and parking."""

import math
import tempfile
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymmcore_plus import FocusDirection

from benchmarks.faults import random_setup
from napari_ipfs import DeviceError, LimitError, run
from napari_ipfs.experiment.settings import HardwareSettings
from napari_ipfs.hardware.microscope import Microscope
from napari_ipfs.simulation import DriftTrace, Fault, Scene, VirtualMicroscope
from tests.audit import lost_frames, misfiled_frames, unsafe_moves, with_truth

STACK = {"z_plan": {"range": 2, "step": 1}}


@pytest.mark.parametrize("seed", range(10_000, 10_010))
def test_random_scenes_and_faults_stay_inside_the_limits(seed):
    scope, experiment = random_setup(seed, time_points=3)
    with tempfile.TemporaryDirectory() as scratch:
        result = run(experiment, core=scope.core, output=Path(scratch, "run"), clock=scope.clock)
        assert set(result.frames["time_point"]) == {0, 1, 2}
        assert unsafe_moves(result, scope.truth.moves) == []
        assert lost_frames(result) == []
        assert (result.frames["correction_z_um"].abs() <= experiment.focus.max_drift).all()


@given(
    places=st.lists(
        st.tuples(
            st.sampled_from([0, 900, 5000]),
            st.floats(1280, 1420) | st.sampled_from([1290, 1410, math.nan, math.inf]),
            st.floats(-8, 8),
        ),
        max_size=8,
    ),
    toward=st.sampled_from(["up", "down"]),
    piezo=st.booleans(),
    start=st.sampled_from([1200, 1350, 1500]),
)
def test_no_sequence_of_moves_leaves_the_limits_or_crosses_high(places, toward, piezo, start):
    scope = VirtualMicroscope(Scene(frame_shape=(32, 32), piezo=piezo), stage_um=(0, 0, start))
    drives = {"focus_drive": "Z", "stack_drive": "Piezo" if piezo else None}
    hardware = HardwareSettings(retract_distance=30, **drives)
    microscope = Microscope(scope.core, (1290, 1410), toward, hardware, scope.clock)
    sign, was_z = microscope.toward_sample, start
    for x, z, offset in places:
        scope.truth.clear()
        try:
            microscope.move_to(x, 0, z, offset)
        except LimitError:
            assert scope.truth.moves.empty
            continue
        moves = scope.truth.moves
        assert moves.loc[moves["device"] != "XY", "z_um"].between(1290, 1410).all()
        ends = (was_z, z) if piezo else (was_z, z + offset)
        assert (
            sign * moves.loc[moves["device"] == "XY", "z_um"] <= min(sign * e for e in ends)
        ).all()
        was_z = ends[1]
    scope.truth.clear()
    microscope.back_off()
    assert scope.truth.moves["z_um"].between(1290, 1410).all()


def test_a_long_move_is_made_retracted(virtual):
    scope = virtual(stage_um=(0, 0, 1400))
    hardware = HardwareSettings(retract_distance=60, long_move=2000)
    microscope = Microscope(scope.core, (1200, 1500), "up", hardware, scope.clock)
    microscope.move_to(1000, 0, 1400)
    microscope.move_to(9000, 0, 1410)
    moves = scope.truth.moves
    assert list(moves.loc[moves["device"] == "XY", "z_um"]) == [1398, 1340]


@pytest.mark.parametrize("method", ["lock", "scan"])
def test_drift_past_z_limits_is_warned_of_and_imaged_at_the_limit(virtual, engine_for, method):
    scope = virtual(trace=DriftTrace(([0, 6000], [0, 20])))
    top = scope.truth.position(0).z + 11
    engine = engine_for(
        scope, time_points=9, positions=1, sequence=STACK, z_limits=(1280, top), method=method
    )
    result = engine.run()
    assert scope.truth.moves["z_um"].max() <= top
    frames, warnings = result.frames, result.notices.query("kind == 'limit'")
    at_limit = frames[frames["state"] == "at limit"]
    assert at_limit["correction_z_um"].to_numpy() == pytest.approx(10, abs=1e-3)
    assert warnings["time_s"].iloc[0] < at_limit["time_s"].min()
    assert lost_frames(result) == []


@pytest.mark.parametrize("method", ["lock", "scan"])
def test_no_correction_or_search_exceeds_max_drift(virtual, engine_for, method):
    scope = virtual(trace=DriftTrace(([0, 9000], [0, 22])))
    result = engine_for(scope, time_points=15, positions=1, max_drift=15, method=method).run()
    assert 12 < result.frames["correction_z_um"].max() <= 15
    assert (result.curves["z_um"] - 1300).abs().max() <= 15.001
    assert result.notices["message"].str.contains("max_drift").any()
    assert result.frames["state"].iloc[-1] in ("at limit", "searching", "holding")


@pytest.mark.parametrize("toward", ["up", "down"])
@pytest.mark.parametrize("ending", ["completed", "canceled", "errored"])
def test_every_ending_parks_and_restores_the_settings(virtual, engine_for, toward, ending):
    scope = virtual(toward_sample=toward, marker_shutter=True, marker_camera=True)
    core = scope.core
    core.setConfig("Channel", "Phase")
    core.setExposure(33)
    core.setROI(8, 16, 80, 64)
    core.setFocusDirection("Z", FocusDirection.TowardSample if toward == "up" else -1)

    def settings_now():
        devices = core.getCameraDevice(), core.getShutterDevice(), core.getAutoShutter()
        return *devices, core.getCurrentConfig("Channel"), core.getExposure(), list(core.getROI())

    before = settings_now()
    engine = engine_for(scope, toward_sample=None, hardware={"park_distance": 20})

    def end(image, event):
        if event.index["t"] == 1 and ending == "canceled":
            core.mda.cancel()
        if event.index["t"] == 1 and ending == "errored":
            scope.faults = [Fault("failed_snap")]

    core.mda.events.frameReady.connect(end)
    with pytest.raises(DeviceError) if ending == "errored" else nullcontext():
        engine.run()

    assert core.mda.status.finish_reason == ending
    assert settings_now() == before
    assert not core.getShutterOpen("Shutter")
    assert not core.getShutterOpen("Lamp")
    previous, last = scope.truth.moves.iloc[-2:].itertuples()
    assert last.device == "Z"
    assert last.z_um - previous.z_um == pytest.approx(-20 if toward == "up" else 20, abs=0.05)


def test_backlash_and_no_drift_give_no_creep(virtual, engine_for):
    scope = virtual(drift_per_hour=0, wander=0, frame_shape=(64, 64))
    engine_for(scope, time_points=200, interval=20, positions=2).run()
    errors_um = scope.truth.sample_frames["focus_error_um"]
    assert abs(errors_um[-100:].mean() - errors_um[2:102].mean()) < 0.02
    assert errors_um.abs().max() < 0.15


@pytest.mark.parametrize("sequenceable", [False, True])
def test_a_piezo_takes_the_stacks_and_the_limits_bound_the_sum(virtual, engine_for, sequenceable):
    scope = virtual(piezo=True, sequenceable=sequenceable, trace=DriftTrace(([0, 3000], [0, 10])))
    top = scope.truth.position(0).z + 5
    result = engine_for(
        scope, time_points=5, positions=1, sequence=STACK, z_limits=(1250, top)
    ).run()
    moves = scope.truth.moves
    assert set(moves.loc[moves["device"] == "Piezo", "target_um"]) == {-1, 0, 1}
    assert moves["z_um"].max() == pytest.approx(top)
    assert unsafe_moves(result, moves) == []
    assert misfiled_frames(result, scope.truth.frames) == []
    assert scope.core.getPosition("Piezo") == 0


def test_frames_after_a_marker_visit_use_their_own_camera_shutter_and_region(virtual, engine_for):
    scope = virtual(marker_shutter=True, marker_camera=True, lamp_settle_s=2)
    core = scope.core
    core.setConfig("Channel", "GFP")
    core.setProperty("Camera", "Binning", 2)
    core.setROI(4, 4, 40, 32)
    result = engine_for(scope).run()
    frames = scope.truth.frames
    assert set(frames.loc[frames["kind"] == "marker", "camera"]) == {"Camera2"}
    assert set(scope.truth.sample_frames["camera"]) == {"Camera"}
    assert (frames["light"] < 0.94).sum() == 6  # the dark frames of each camera's test
    assert with_truth(result, frames)["true_light"].min() > 0.94
    assert result.images(0).shape[-2:] == (32, 40)
    assert np.abs(scope.truth.sample_frames["focus_error_um"]).max() < 0.15


def test_what_only_the_marker_channel_sets_is_undone_for_the_sample(virtual, engine_for):
    scope = virtual()
    core = scope.core
    core.setConfig("Channel", "GFP")
    core.setExposure(40)
    core.setROI(0, 0, 80, 80)
    core.defineConfig("Focus", "Mark", "Filter", "Label", "BF")
    core.defineConfig("Focus", "Mark", "Camera", "Binning", "2")
    channel = {"group": "Focus", "config": "Mark", "exposure": 2.5}
    result = engine_for(scope, channels=[], channel=channel).run()
    frames = scope.truth.sample_frames
    assert set(zip(frames["channel"], frames["exposure_ms"], strict=True)) == {("GFP", 40)}
    assert result.skipped.empty
    assert result.layout.frame_shape == (80, 80)


def test_with_a_reversed_piezo_the_limits_bound_the_difference(virtual):
    scope = virtual(piezo=True, stage_um=(0, 0, 1380))
    scope.core.setPosition("Piezo", 10)
    scope.core.waitForSystem()
    hardware = HardwareSettings(focus_drive="Z", stack_drive="Piezo", stack_drive_reversed=True)
    microscope = Microscope(scope.core, (1300, 1400), "up", hardware, scope.clock)
    microscope.move_to(0, 0, 1405, 5)
    assert (scope.core.getPosition("Z"), scope.core.getPosition("Piezo")) == (1405, 5)
    with pytest.raises(LimitError):
        microscope.move_to(0, 0, 1405, 5.1)
