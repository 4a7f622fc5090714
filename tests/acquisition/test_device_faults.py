import pytest

from benchmarks.faults import WRONG, measure
from napari_ipfs import DeviceError, open_run
from napari_ipfs.simulation import DriftTrace, Fault
from tests.audit import indices, lost_frames, misfiled_frames, unsafe_moves, with_truth

STACK = {"z_plan": {"range": 2, "step": 1}}
LATER = (300, 1e9)


def assert_sound(result, scope):
    assert lost_frames(result) == []
    assert misfiled_frames(result, scope.truth.frames) == []
    assert unsafe_moves(result, scope.truth.moves) == []


@pytest.mark.parametrize(
    "fault",
    [
        Fault("failed_snap", rate=0.1),
        Fault("repeated_frame", rate=0.1, between=LATER),
        Fault("timeout", device="Filter", rate=0.1),
        Fault("timeout", device="Z", rate=0.1),
        Fault("timeout", device="XY", rate=0.1),
        Fault("timeout", device="Shutter", rate=0.1),
        Fault("lag", rate=0.5),
        Fault("no_arrival", rate=0.1),
        Fault("slow_move", device="XY"),
    ],
    ids=lambda fault: f"{fault.kind} {fault.device}",
)
def test_a_passing_fault_costs_no_frame(virtual, engine_for, fault):
    scope = virtual(faults=[fault])
    engine = engine_for(scope, channels=["GFP", "BF"], sequence=STACK, hardware={"retries": 4})
    result = engine.run()
    assert len(scope.truth.faults) > 0
    assert result.skipped.empty
    assert_sound(result, scope)
    assert not with_truth(result, scope.truth.frames)["true_moving"].any()


@pytest.mark.parametrize("kind", ["failed_snap", "repeated_frame"])
def test_a_frame_that_keeps_failing_is_skipped_alone_with_its_reason(virtual, engine_for, kind):
    scope = virtual(faults=[Fault(kind, calls=[2, 3, 4], between=LATER)])
    result = engine_for(scope, sequence=STACK, method="none").run()
    assert indices(result.skipped) == [(1, 0, 0, 1)]
    assert '"Camera" failed to take a frame' in result.skipped["reason"][0]
    assert not result.images(0)[1, 0, 1].compute().any()
    assert "1 skipped" in result.notices["message"].iloc[-1]
    assert_sound(result, scope)


def test_a_stage_that_does_not_arrive_gives_no_frame_and_no_approach(virtual, engine_for):
    scope = virtual(faults=[Fault("no_arrival", device="XY", calls=range(1, 5), between=LATER)])
    result = engine_for(scope, sequence=STACK, method="none", hardware={"retries": 0}).run()
    assert indices(result.skipped)[:1] == [(1, 0, 0, 0)]
    assert set(result.skipped["position"]) == {0}
    assert_sound(result, scope)


def test_a_frame_dropped_from_a_hardware_sequence_shifts_nothing(virtual, engine_for):
    scope = virtual(sequenceable=True, faults=[Fault("dropped_frame", calls=[2])])
    result = engine_for(scope, sequence=STACK).run()
    assert result.skipped.empty
    assert result.notices["message"].str.contains("one by one").sum() == 1
    assert_sound(result, scope)


@pytest.mark.parametrize("method", ["lock", "scan"])
@pytest.mark.parametrize(
    "kind", ["blank_frame", "dark_frame", "saturated_frame", "repeated_frame", "failed_snap"]
)
def test_useless_marker_frames_leave_the_last_good_correction(virtual, engine_for, method, kind):
    scope = virtual(
        trace=DriftTrace(([0, 3000], [0, 5])), faults=[Fault(kind, between=(900, 1500))]
    )
    result = engine_for(scope, positions=1, method=method).run()
    drift, frames = result.drift, result.frames.set_index("time_point")
    assert not drift.loc[drift["time_s"].between(900, 1500), "measured"].any()
    assert result.time_points["state"][2] in ("holding", "searching")
    if 2 in frames.index:
        assert frames["z_um"][2] == frames["z_um"][1]
    assert frames["correction_z_um"][3] == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize("device", ["Camera", "XY", "Z", "Filter", "Shutter"])
def test_a_dead_device_ends_the_run_with_its_name(virtual, engine_for, tmp_path, device):
    scope = virtual(faults=[Fault("dead", device=device, between=LATER)])
    with pytest.raises(DeviceError, match="keeps failing") as error:
        engine_for(scope, time_points=10).run()
    assert device in str(error.value)
    result = open_run(tmp_path / "run")
    assert result.summary.outcome == "errored"
    assert list(result.frames["time_point"]) == [0, 0]
    assert lost_frames(result, finished=False) == []


def test_a_device_that_is_dead_at_the_end_is_an_error_too(virtual, engine_for):
    scope = virtual(faults=[Fault("dead", device="Camera", between=LATER)])
    with pytest.raises(DeviceError, match="Camera"):
        engine_for(scope, time_points=2, method="none").run()


def test_a_shutter_that_fails_to_close_is_warned_of_and_closed_in_the_interval(virtual, engine_for):
    fault = Fault("timeout", device="Shutter", calls=[2, 3, 4], between=(200, 400))
    scope = virtual(faults=[fault])
    was_open = {}
    sleep = scope.clock.sleep

    def sleep_and_look(seconds):
        if seconds > 10:
            was_open[scope.clock.now()] = scope.core.getShutterOpen("Shutter")
        sleep(seconds)

    scope.clock.sleep = sleep_and_look
    result = engine_for(scope, time_points=2, watch_interval=250).run()
    assert len(scope.truth.faults) == 3
    assert max(was_open) > scope.truth.faults["time_s"].max()
    assert not any(was_open.values())
    told = result.notices[result.notices["message"].str.contains("light may still be on")]
    assert list(told["kind"]) == ["device", "cleared"]


def test_a_noise_free_camera_is_not_taken_for_a_frozen_one(virtual, engine_for):
    scope = virtual(noise=False, drift_per_hour=0, wander=0)
    assert engine_for(scope, positions=1, method="none").run().summary.frames_taken == 4


@pytest.mark.parametrize(("first_seed", "runs"), [(0, 1), (1, 4)])
def test_random_faults_and_real_kills_lose_nothing(first_seed, runs):
    tally = measure(runs=runs, kills=2, first_seed=first_seed)
    assert (tally["kills"], tally["completed"]) == (2, tally["runs"])
    assert tally["faults"] > 0
    assert [tally[name] for name in WRONG] == [0] * len(WRONG)


@pytest.mark.parametrize(("step_um", "calls"), [(0.25, [4]), (1, [4, 5])])
def test_a_step_that_ends_short_within_the_tolerance_is_sent_again(
    virtual, engine_for, step_um, calls
):
    scope = virtual(faults=[Fault("no_arrival", device="Z", calls=calls, between=LATER)])
    fine = {"z_plan": {"range": 4 * step_um, "step": step_um}}
    result = engine_for(scope, time_points=2, positions=1, sequence=fine, method="none").run()
    assert len(scope.truth.faults) == len(calls)
    assert_sound(result, scope)


def test_hardware_sequences_that_keep_failing_are_given_up(virtual, engine_for):
    scope = virtual(sequenceable=True, faults=[Fault("dropped_frame")])
    result = engine_for(scope, sequence=STACK, method="none").run()
    assert result.notices["message"].str.contains("one by one").sum() == 3
    assert len(result.frames) == 24
    assert_sound(result, scope)


@pytest.mark.parametrize(("key", "device"), [("xy_settle_time", "XY"), ("z_settle_time", "Z")])
def test_no_frame_comes_before_the_settling_time(virtual, engine_for, key, device):
    scope = virtual()
    engine_for(scope, time_points=2, sequence=STACK, method="none", hardware={key: 3}).run()
    moved_s = scope.truth.moves.query("device == @device")["time_s"].to_numpy()
    for time_s in scope.truth.sample_frames["time_s"]:
        assert time_s - moved_s[moved_s <= time_s].max() >= 3
