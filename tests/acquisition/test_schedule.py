import numpy as np
import pytest

from napari_ipfs.simulation import DriftTrace


@pytest.mark.parametrize("method", ["lock", "scan"])
def test_a_measurement_ends_just_before_each_time_point_which_is_on_time(
    virtual, engine_for, method
):
    result = engine_for(virtual(), method=method, time_points=5, watch_interval=200).run()
    time_points = result.time_points
    assert np.diff(time_points["due_s"]) == pytest.approx(600)
    assert time_points["lateness_s"].max() < 0.05
    last_measured_s = result.drift.groupby("time_point")["time_s"].max()
    assert (time_points["time_s"] - last_measured_s).between(0, 3).all()
    assert list(result.drift.groupby("time_point").size()[2:]) == [3, 3, 3]


def test_a_watch_interval_of_zero_scans_all_through_the_pause(virtual, engine_for):
    result = engine_for(virtual(), method="scan", interval=60, watch_interval=0).run()
    drift = result.drift
    scan_s = np.diff(drift["time_s"]).min()
    assert (drift["time_point"] == 2).sum() >= 60 // scan_s - 2
    assert result.summary.worst_lateness_s < 0.05  # none was started that did not fit


def test_with_no_pause_it_still_measures_and_no_time_point_is_dropped(virtual, engine_for):
    result = engine_for(virtual(), method="scan", interval=2, time_points=5).run()
    assert list(result.drift["time_point"]) == [0, 1, 2, 3, 4]
    assert len(result.frames) == 10
    assert result.time_points["lateness_s"].is_monotonic_increasing
    assert result.summary.worst_lateness_s == result.frames["lateness_s"].max() > 20
    assert {"check", "late"} <= set(result.notices["kind"])


def test_a_change_of_date_does_not_move_the_schedule(virtual, engine_for):
    scope = virtual()

    def change_the_date():
        scope.clock.epoch_utc -= 3600

    scope.core.mda.events.frameReady.connect(change_the_date)
    frames = engine_for(scope, positions=1).run().frames
    assert np.diff(frames["time_s"]) == pytest.approx(600, abs=0.05)


def test_measuring_between_positions_follows_a_long_time_point(virtual, engine_for):
    scope = virtual(trace=DriftTrace(([0, 60, 600], [0, 0, 27])))
    stack = {"z_plan": {"range": 20, "step": 0.5}}
    engine = engine_for(
        scope, time_points=2, interval=120, positions=6, sequence=stack, between_positions=0
    )
    result = engine.run()
    middles = scope.truth.sample_frames.iloc[20::41]
    assert middles["focus_error_um"].abs().max() < 0.6  # a whole time point drifts by 4 µm
    stacks = result.frames.groupby(["time_point", "position"])["time_s"].agg(["min", "max"])
    for time_s in result.drift["time_s"]:
        assert not ((stacks["min"] < time_s) & (time_s < stacks["max"])).any()


def test_a_lost_marker_holds_delays_no_more_than_allowed_and_locks_again(virtual, engine_for):
    scope = virtual(duration_s=4800, mark_hidden=(0.2, 0.6))
    engine = engine_for(scope, time_points=8, positions=1, max_delay=10)
    heard = []
    engine.notified.connect(heard.append)
    result = engine.run()
    frames = result.frames
    assert list(frames["state"] == "locked") == [True] * 2 + [False] * 3 + [True] * 3
    assert frames["correction_z_um"][1:5].nunique() == 1
    assert result.summary.worst_lateness_s < 13
    assert result.summary.time_without_lock_s == pytest.approx(1800, abs=300)
    states = [notice.message.split(":")[0] for notice in heard if notice.kind == "state"]
    assert (states[0], states[-1]) == ("Locked", "Locked")
    assert {"Searching", "Holding"} & set(states)
    log = (result.path / "run.log").read_text(encoding="utf-8")
    assert all(notice.message in log for notice in heard)


def test_a_listener_that_fails_does_not_end_the_run(virtual, engine_for):
    engine = engine_for(virtual(), time_points=1)
    engine.notified.connect(lambda notice: 1 / 0)
    assert engine.run().summary.outcome == "completed"
