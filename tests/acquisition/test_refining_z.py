"""The pass that refines each position's Z on its sample, before the first time point."""

import numpy as np
import pytest

from napari_ipfs import CoordinatesError, Experiment, resume
from napari_ipfs.acquisition import check_experiment
from napari_ipfs.simulation import Fault
from tests.acquisition.mid_run import while_paused


def misfocused(scope, errors_um, refine=None, **settings):
    """Return an experiment whose positions are off by these distances."""
    experiment = scope.experiment(**{"time_points": 2, "watch_interval": 600, **settings})
    places = [scope.truth.position(index) for index in range(len(errors_um))]
    positions = [(x, y, z + error) for (x, y, z), error in zip(places, errors_um, strict=True)]
    sequence = experiment.sequence.replace(stage_positions=positions)
    changes = {"sequence": sequence, "starting_z": {"refine": refine or {}}}
    return Experiment(**{**dict(experiment), **changes})


def stored_errors_um(scope, run):
    """Return how far each stored frame was from the focus, by time point and position."""
    truth = scope.truth.sample_frames.set_index("time_s")["focus_error_um"]
    nearest = truth.index.get_indexer(run.frames["time_s"], method="nearest")
    frames = run.frames.assign(error_um=truth.to_numpy()[nearest])
    return frames.pivot(index="time_point", columns="position", values="error_um").to_numpy()


def warnings(run):
    return " ".join(run.notices.query("level == 'warning' and kind == 'sample'")["message"])


@pytest.mark.parametrize(
    ("scene", "refine"),
    [
        ({"sample": "colony", "camera_dust": 5}, {}),
        ({"toward_sample": "down", "backlash": 1}, {"channel": "GFP"}),
        ({"marker_channel": "Phase", "piezo": True}, {"range": 25}),
    ],
)
def test_each_position_is_imaged_where_its_sample_was_found(virtual, engine_for, scene, refine):
    scope = virtual(**scene)
    run = engine_for(scope, misfocused(scope, [8, -6.3, 0], refine)).run()
    assert stored_errors_um(scope, run) == pytest.approx(np.zeros((2, 3)), abs=0.25)
    assert warnings(run) == ""
    assert not scope.core.getShutterOpen()


def test_positions_with_nothing_in_reach_are_listed_and_keep_their_z(virtual, engine_for):
    scope = virtual(empty_positions=(0, 3), marker_channel="Phase")
    run = engine_for(scope, misfocused(scope, [2, 19, 4, -1])).run()
    assert stored_errors_um(scope, run)[-1] == pytest.approx([2, 19, 0, -1], abs=0.2)
    assert 'at positions "Pos0", "Pos3". The field looks empty' in warnings(run)
    assert 'at position "Pos1". Nothing comes into focus' in warnings(run)


def test_the_search_stays_inside_the_limits(virtual, engine_for):
    scope = virtual(tilt=(0, 0))
    experiment = misfocused(scope, [-9], {"range": 1e9}, z_limits=(1280, 1397), max_drift=30)
    run = engine_for(scope, experiment).run()
    assert scope.truth.moves["z_um"].max() <= 1397
    assert scope.truth.sample_frames["z_um"].min() == pytest.approx(1361, abs=0.1)
    assert 'at position "Pos0"' in warnings(run)


def test_a_z_that_leaves_no_room_for_the_stack_is_not_taken(virtual, engine_for):
    scope, stack = virtual(tilt=(0, 0)), {"z_plan": {"range": 20, "step": 10}}
    run = engine_for(scope, misfocused(scope, [-5], z_limits=(1280, 1408), sequence=stack)).run()
    assert "leave no room" in warnings(run)
    assert run.frames["z_um"].max() == pytest.approx(1405, abs=0.5)


def test_a_channels_offset_is_not_added_twice(virtual, engine_for):
    scope, channels = virtual(), [{"config": "GFP", "z_offset": 3}]
    run = engine_for(scope, misfocused(scope, [2], {"channel": "GFP"}, channels=channels)).run()
    assert np.abs(stored_errors_um(scope, run)).max() < 0.2


def test_the_drift_during_the_pass_is_not_counted_twice(virtual, engine_for):
    scope = virtual(drift_per_hour=15, wander=0, frame_time_s=2.5)
    run = engine_for(scope, misfocused(scope, [3] * 6)).run()
    assert scope.truth.drift(0, 0, run.frames["time_s"].min()).z > 1.5
    assert np.abs(stored_errors_um(scope, run)).max() < 0.4


@pytest.mark.parametrize("stop_in_the_pass", [True, False])
def test_a_resume_keeps_the_results_and_searches_only_the_rest(
    virtual, engine_for, tmp_path, stop_in_the_pass
):
    scope = virtual(frame_time_s=2.5, empty_positions=(0,))
    engine = engine_for(scope, misfocused(scope, [1, 6, -6, 5]))
    if stop_in_the_pass:
        engine.notified.connect(lambda notice: "2 of 4" in notice.message and engine.cancel())
    else:
        scope.core.mda.events.frameReady.connect(lambda: engine.cancel())
    assert len(engine.run().frames) == (not stop_in_the_pass)
    run = resume(tmp_path / "run", core=scope.core, clock=scope.clock)
    assert stored_errors_um(scope, run)[-1] == pytest.approx([1, 0, 0, 0], abs=0.25)
    searched = scope.truth.sample_frames.query("channel == 'BF'").groupby("site").size()
    assert searched.tolist() == [25, 26, 26, 26]
    assert warnings(run).count('"Pos0"') == 1


@pytest.mark.parametrize("start_um", [None, (0, 0, 0)])
def test_a_rezeroed_stage_is_noticed_after_a_stop_in_the_pass(virtual, engine_for, start_um):
    scope = virtual(stage_um=start_um)
    engine = engine_for(scope, misfocused(scope, [1]))
    longer = misfocused(scope, [1], time_points=3)
    engine.notified.connect(lambda notice: "1 of 1" in notice.message and engine.cancel())
    folder = engine.run().path
    longer.to_file(folder / "experiment.yaml")
    rezeroed = virtual(stage_um=(0, 0, 0))
    with pytest.raises(CoordinatesError):
        resume(folder, core=rezeroed.core, clock=rezeroed.clock)
    assert rezeroed.truth.moves.empty
    assert len(resume(folder, core=scope.core, clock=scope.clock).frames) == 3


def test_a_position_that_the_user_focuses_in_a_pause_is_left_alone(virtual, engine_for):
    scope = virtual(frame_time_s=2.5)
    engine = engine_for(scope, misfocused(scope, [5, 5, 5]))
    engine.notified.connect(lambda notice: "1 of 3" in notice.message and engine.pause())
    with while_paused(engine):
        x, y, z = scope.truth.position(2)
        engine.move_position(2, x=x, y=y, z=z + 2)
    last_um = scope.truth.sample_frames["focus_error_um"].tail(3)
    assert last_um.tolist() == pytest.approx([0, 0, 2], abs=0.25)


def test_no_z_is_saved_while_the_drift_is_unknown(virtual, engine_for):
    scope = virtual(frame_time_s=2.5, duration_s=1000, mark_hidden=(0.2, 0.9))
    run = engine_for(scope, misfocused(scope, [3] * 3, xy_search_radius=0, max_drift=20)).run()
    assert '"Pos2". The markers were lost' in warnings(run)


def test_a_device_fault_costs_only_that_position(virtual, engine_for):
    scope = virtual(frame_time_s=2.5)
    engine = engine_for(scope, misfocused(scope, [4, 4, 4]))

    def fail_for_a_while(notice):
        if "1 of 3" in notice.message:
            scope.faults = [Fault("failed_snap", calls=range(10, 14))]

    engine.notified.connect(fail_for_a_while)
    run = engine.run()
    assert 'at position "Pos1". A device failed' in warnings(run)
    assert stored_errors_um(scope, run)[-1] == pytest.approx([0, 4, 0], abs=0.25)


def test_check_states_the_time_and_the_light_that_the_pass_takes(virtual, engine_for):
    scope = virtual()
    experiment = misfocused(scope, [0, 0], {"channel": "GFP"}, time_points=1)
    estimate = check_experiment(experiment, scope.core).estimate
    engine_for(scope, experiment).run()
    searched = scope.truth.sample_frames.iloc[:-2]
    assert estimate.refine_frames == len(searched) / 2
    assert estimate.refine_exposure_s == pytest.approx(searched["exposure_ms"].sum() / 2000)
    assert estimate.refine_s == pytest.approx(np.ptp(searched["time_s"]), rel=0.3)
    assert "Refining Z takes about" in " ".join(estimate.describe())


@pytest.mark.parametrize(
    ("refine", "message"),
    [({"channel": "RFP"}, 'Choose from "GFP"'), ({"range": 2}, "at least 7.5 µm")],
)
def test_a_pass_that_cannot_work_is_refused(virtual, refine, message):
    scope = virtual()
    (error,) = check_experiment(misfocused(scope, [0], refine), scope.core).errors
    assert message in str(error)
