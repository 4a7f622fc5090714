"""Each position follows its own sample, on top of the markers."""

import numpy as np
import pytest

from napari_ipfs import FocusEngine, InputError, PlanChange, open_run, resume
from napari_ipfs.acquisition import check_experiment
from napari_ipfs.analysis import RunAnalysis, verdict_of
from napari_ipfs.simulation import DriftTrace, Fault
from tests.acquisition.mid_run import on_frame, while_paused
from tests.audit import lost_frames, misfiled_frames, unsafe_moves

STACK = {"z_plan": {"range": 4, "step": 1}}
HOUR = {"duration_s": 3600}
SINKING = {"sample_trace": DriftTrace(([0, 7200], [0, -4.8]))}
FOLLOW = {"follow_sample": {}, "time_points": 7, "positions": 1}


def errors_um(scope, result):
    """The true error of each stack's middle plane, by time point and position."""
    truth = scope.truth.sample_frames.set_index("time_s")["focus_error_um"]
    frames = result.frames
    taken = truth.iloc[truth.index.get_indexer(frames["time_s"], method="nearest")]
    frames = frames.assign(error_um=taken.to_numpy())
    return frames.groupby(["time_point", "position"])["error_um"].mean().unstack().to_numpy()


def warnings_of(result):
    notices = result.notices.query("kind == 'sample' and level == 'warning'")
    return [message for message in notices["message"] if "is not followed" in message]


@pytest.mark.parametrize("channel", ["GFP", "BF", "Phase"])
def test_stacks_follow_a_colony_that_grows_rearranges_and_bleaches(virtual, engine_for, channel):
    scene = {"sample": "colony", "objective": "40x", "rearranges": True, "bleaching": 0.9}
    scope = virtual(**HOUR, **scene, pad_shrinkage=1.8)
    result = engine_for(scope, channels=[channel], sequence=STACK, **FOLLOW).run()
    assert np.abs(errors_um(scope, result)[-2:]).max() < 0.2
    assert len(scope.truth.sample_frames) == len(result.frames)  # no extra light
    assert result.sample_focus["measured"][2:].all()
    assert warnings_of(result) == []
    assert misfiled_frames(result, scope.truth.frames) == []


@pytest.mark.parametrize("sequence", [STACK, {}], ids=["stacks", "probes"])
@pytest.mark.parametrize("toward", ["up", "down"])
def test_the_plane_that_the_user_chose_is_kept(virtual, engine_for, sequence, toward):
    scope = virtual(**SINKING, toward_sample=toward)
    x, y, z = scope.truth.position(0)
    beside = sequence | {"stage_positions": [{"x": x, "y": y, "z": z + 0.8}]}
    result = engine_for(scope, sequence=beside, **FOLLOW).run()
    errors = errors_um(scope, result)[:, 0]
    assert errors[-2:] == pytest.approx(errors[0], abs=0.15)
    assert errors[0] == pytest.approx(0.8, abs=0.35)


def test_a_probe_is_repeated_after_a_large_step_and_is_never_filed(virtual, engine_for):
    scope = virtual(sample_trace=DriftTrace(([0, 1400, 1500], [0, 0, 6])))
    result = engine_for(scope, **FOLLOW).run()
    assert np.abs(errors_um(scope, result)).max() < 0.15
    frame_counts = result.sample_focus["frame_count"].tolist()
    assert frame_counts[:3] + frame_counts[4:] == [5, 3, 3, 3, 3, 3]
    assert set(result.frames["channel_name"]) == {"GFP"}
    assert (lost_frames(result), misfiled_frames(result, scope.truth.frames)) == ([], [])
    assert not scope.core.getShutterOpen()


@pytest.mark.parametrize(
    ("scene", "exposure_ms", "cause"),
    [
        ({"empty_positions": (0,)}, None, "looks empty"),
        ({"empty_positions": (0,), "debris": 0.7}, None, "position"),
        ({"sample_thickness": 14, "rearranges": True}, None, "position"),
        ({}, 50_000, "saturated"),
    ],
    ids=["empty", "debris", "thick", "saturated"],
)
def test_an_unclear_sample_stays_on_the_markers_and_is_warned_of_once(
    virtual, engine_for, scene, exposure_ms, cause
):
    scope = virtual(**HOUR, **scene, frame_shape=(128, 128), wander=0, drift_per_hour=0)
    channel = {"config": "GFP"} | ({"exposure": exposure_ms} if exposure_ms else {})
    result = engine_for(scope, channels=[channel], sequence=STACK, **FOLLOW).run()
    assert (result.sample_focus["applied_offset_um"] == 0).all()
    (warning,) = warnings_of(result)
    assert cause in warning
    assert '"Pos0"' in warning


def test_a_second_layer_and_debris_do_not_draw_the_focus(virtual, engine_for):
    clutter = {"second_layer": (0.6, 3), "debris": 0.5, "frame_shape": (128, 128)}
    scope = virtual(duration_s=4800, pad_shrinkage=1.4, **clutter)
    result = engine_for(scope, sequence=STACK, **FOLLOW).run()
    assert np.abs(errors_um(scope, result)).max() < 0.2  # of 1 µm
    assert result.sample_focus["measured"].sum() >= 6
    analysis = RunAnalysis(result)
    assert analysis.visits["judgement"].tolist()[:6] == ["in focus"] * 6
    assert verdict_of(analysis).grade in ("good", "caution")


@pytest.mark.parametrize("sequence", [STACK, {}], ids=["stacks", "probes"])
@pytest.mark.parametrize("limit", ["max_offset", "max_drift", "z_limits"])
def test_the_offset_passes_no_limit(virtual, engine_for, limit, sequence):
    scope = virtual(**HOUR, pad_shrinkage=6, wander=0, drift_per_hour=0)
    top = scope.truth.position(0).z + 4 + (2 if sequence else 0)
    settings = {
        "max_offset": {"follow_sample": {"max_offset": 4}},
        "max_drift": {"max_drift": 4, "z_range": 4},
        "z_limits": {"z_limits": (1250, top)},
    }[limit]
    result = engine_for(scope, sequence=sequence, **FOLLOW | settings).run()
    assert 3.9 < result.sample_focus["applied_offset_um"].max() <= 4.02
    bounded = "applied_offset_um" if limit == "max_offset" else "base_um + applied_offset_um"
    assert result.sample_focus.eval(bounded).max() <= 4.001
    assert unsafe_moves(result, scope.truth.moves) == []
    assert warnings_of(result)
    if sequence:  # a probe may not look past the limits, so it loses the sample there
        assert result.frames["state"].iloc[-1] == "at limit"
        assert "farther than max_offset" in warnings_of(result)[0]


@pytest.mark.parametrize("sequence", [STACK, {}], ids=["stacks", "probes"])
def test_samples_keep_the_focus_while_the_marker_is_lost(virtual, engine_for, sequence):
    rising = DriftTrace(([0, 6000], [0, 4]))
    scope = virtual(duration_s=6000, trace=rising, mark_hidden=(0.15, 0.75), empty_positions=(1,))
    settings = FOLLOW | {"time_points": 10, "positions": 2, "max_delay": 0, "xy_search_radius": 0}
    result = engine_for(scope, sequence=sequence, **settings).run()
    assert list(result.time_points["state"][[1, 7, 9]] == "locked") == [True, False, True]
    errors = errors_um(scope, result)
    assert np.abs(errors[:, 0]).max() < 0.5
    assert np.abs(errors[:, 1]).max() < 0.6  # the empty position follows the other one
    assert np.abs(errors[-1]).max() < 0.15


def test_with_a_hardware_lock_nothing_is_corrected_twice(virtual, engine_for):
    rising = DriftTrace(([0, 3600], [0, 6]))
    faults = [Fault("lock_fails", between=(2300, 2500))]
    scope = virtual(**SINKING, trace=rising, hardware_lock=True, lock_noise=0, faults=faults)
    result = engine_for(scope, **FOLLOW).run()
    looks = result.sample_focus
    assert set(looks["base"]) == {"hardware lock", "markers"}
    assert np.abs(errors_um(scope, result)[1:] - errors_um(scope, result)[0]).max() < 0.2
    assert looks["offset_um"].iloc[-1] == pytest.approx(-2.4, abs=0.4)


def test_a_refocus_in_a_pause_sets_the_plane_to_keep_also_after_a_resume(
    virtual, engine_for, tmp_path
):
    scope = virtual(**SINKING)
    engine = engine_for(scope, sequence=STACK, **FOLLOW | {"time_points": 8})
    on_frame(scope, engine.pause, t=1, z=4)
    on_frame(scope, engine.cancel, t=4, z=4)
    with while_paused(engine):
        x, y, z = scope.truth.position(0)
        engine.move_position(0, x, y, z + 1)
    scope.core.mda.events.frameReady.disconnect()
    result = resume(tmp_path / "run", core=scope.core, clock=scope.clock)
    assert result.sample_focus["note"].tolist().count("learnt") == 2
    errors = scope.truth.sample_frames["focus_error_um"].to_numpy().reshape(-1, 5).mean(axis=1)
    assert errors[-1] == pytest.approx(errors[2], abs=0.15)
    assert errors[2] > 0.9


@pytest.mark.parametrize("sequence", [STACK, {}], ids=["stacks", "probes"])
def test_the_offsets_survive_a_resume(virtual, engine_for, tmp_path, sequence):
    scope = virtual(**SINKING)
    engine = engine_for(scope, sequence=sequence, **FOLLOW)
    on_frame(scope, engine.cancel, t=4, **({"z": 4} if sequence else {}))
    engine.run()
    assert open_run(tmp_path / "run").summary.outcome == "canceled"
    scope.core.mda.events.frameReady.disconnect()
    result = resume(tmp_path / "run", core=scope.core, clock=scope.clock)
    assert result.sample_focus["note"].tolist().count("learnt") == 1
    truth = scope.truth.sample_frames.query("channel == 'GFP'")["focus_error_um"].to_numpy()
    assert np.abs(truth.reshape(7, -1).mean(axis=1)[-2:]).max() < 0.15


def test_no_error_is_stated_for_the_first_stack_after_a_long_stop(virtual, engine_for, tmp_path):
    scope = virtual(**SINKING)
    engine = engine_for(scope, sequence=STACK, **FOLLOW | {"time_points": 5})
    on_frame(scope, engine.cancel, t=3, z=4)
    engine.run()
    scope.clock.sleep(3000)
    result = resume(tmp_path / "run", core=scope.core, clock=scope.clock)
    stated_um = result.frames.groupby("time_point")["correction_error_um"].max()
    assert errors_um(scope, result)[4, 0] > 0.5
    assert stated_um[3] < 0.5
    assert np.isnan(stated_um[4])


def test_a_dropped_sample_does_not_steer_the_others_after_a_resume(virtual, engine_for, tmp_path):
    rising = DriftTrace(([0, 6000], [0, 8]))
    scope = virtual(duration_s=6000, trace=rising, mark_hidden=(0.15, 1), empty_positions=(2,))
    settings = FOLLOW | {"time_points": 9, "positions": 3, "max_delay": 0, "xy_search_radius": 0}
    engine = engine_for(scope, **settings)
    on_frame(scope, engine.cancel, t=2, p=2)
    engine.run()
    options = {"core": scope.core, "clock": scope.clock}
    engine = FocusEngine.resuming(
        folder=engine.folder, change=PlanChange(drop_positions=[0]), **options
    )
    on_frame(scope, engine.cancel, t=3, p=2)
    engine.run()
    result = resume(tmp_path / "run", **options)
    assert abs(errors_um(scope, result)[-1, 2]) < 1.2


def test_one_marker_alone_states_no_error_and_says_why(virtual, engine_for):
    result = engine_for(virtual(), time_points=2).run()
    assert result.frames["correction_error_um"].isna().all()
    assert result.sample_focus.empty
    assert result.notices["message"].str.contains("Bending and movement").sum() == 1


def test_the_check_counts_the_probes_and_refuses_an_unknown_channel(virtual):
    scope = virtual()

    def check(sequence, **follow_sample):
        settings = {"time_points": 10, "positions": 2, "sequence": sequence}
        return check_experiment(
            scope.experiment(follow_sample=follow_sample, **settings), scope.core
        )

    assert check(STACK).estimate.probe_frames == 0
    assert check(STACK, probe="always").estimate.probe_frames == 32
    assert check({}).estimate.probe_s == pytest.approx(2 * 3 * 0.3)
    assert "dose of following: about 32 frames" in " ".join(check({}).estimate.describe())
    assert "Add a stack, or allow probes" in check({}, probe="never").warnings[0]
    with pytest.raises(InputError, match='Choose from "GFP"'):
        check(STACK, channel="RFP").raise_first()


def test_a_stack_that_lacks_a_frame_counts_as_not_measured(virtual, engine_for):
    scope = virtual(**SINKING)

    def lose_the_next_frame():
        scope.faults = [Fault("failed_snap", calls=[1, 2, 3])]

    on_frame(scope, lose_the_next_frame, t=2, z=1)
    result = engine_for(scope, sequence=STACK, **FOLLOW | {"time_points": 5}).run()
    assert len(result.skipped) == 1
    assert result.sample_focus["note"].tolist()[2] == "device fault"
    stated_um = result.frames.groupby("time_point")["correction_error_um"].first()
    assert stated_um[2:].isna().tolist() == [False, True, False]


def test_scatter_between_visits_starts_no_long_search_and_hides_no_jump(virtual, engine_for):
    heights_um = [0, 0.2, -0.2, 0.2, -0.2, 6, 6]
    times_s = np.add.outer(600 * np.arange(7), [-200, 200]).ravel().clip(0)
    scope = virtual(**HOUR, sample_trace=DriftTrace((times_s, np.repeat(heights_um, 2))))
    result = engine_for(scope, **FOLLOW).run()
    assert result.sample_focus["frame_count"][1:5].max() <= 8
    assert np.abs(errors_um(scope, result)[5:]).max() < 0.3
