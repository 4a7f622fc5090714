"""Several dishes on one stage, each of which moves on its own."""

import numpy as np
import pytest

from napari_ipfs import Experiment, InputError, Marker, PlanChange, open_run, resume
from napari_ipfs.acquisition import check_experiment, propose_carriers
from napari_ipfs.simulation import DriftTrace
from tests.acquisition.mid_run import on_frame
from tests.acquisition.test_interventions import while_paused

POSITIONS = (4500, 400), (35500, 400)


def dishes(virtual, *, markers=((0, 0), (40000, 0)), positions=POSITIONS, **right):
    carriers = (
        {"name": "left", "centre": (0, 0)},
        {"name": "right", "centre": (40000, 0), **right},
    )
    return virtual(
        markers=markers, positions=positions, carriers=carriers, duration_s=24000, tilt=(0, 0)
    )


def short(scope, **settings):
    return scope.experiment(
        **{"time_points": 5, "interval": 6000, "watch_interval": 6000, **settings}
    )


def without_carriers(experiment):
    markers = tuple(marker.model_copy(update={"carrier": None}) for marker in experiment.markers)
    return experiment.model_copy(update={"markers": markers})


def messages(run, kind):
    return list(run.notices.query("kind == @kind")["message"])


def test_each_dish_stays_in_focus_and_in_place_across_a_resume(virtual, engine_for, tmp_path):
    scope = dishes(virtual, settling=-6, xy_drift=(8, -4))
    engine = engine_for(scope, short(scope, correct_xy=True, xy_deadband=0))
    on_frame(scope, engine.cancel, t=2, p=0)
    engine.run()
    run = resume(tmp_path / "run", core=scope.core, clock=scope.clock)
    truth = scope.truth.sample_frames
    assert len(truth) == 10
    assert truth["focus_error_um"].abs().max() < scope.depth_of_field_um / 30
    assert truth[["x_error_um", "y_error_um"]].abs().max(axis=None) < 0.3
    assert set(run.frames["state"]) == {"locked"}
    assert messages(run, "carrier") == []


@pytest.mark.parametrize(
    ("motion", "sign"), [({"settling": -6}, "differs by"), ({"xy_drift": (70, 0)}, "distance")]
)
def test_dishes_with_no_carrier_are_warned_of_once(virtual, engine_for, motion, sign):
    scope = dishes(virtual, **motion)
    (warning,) = messages(engine_for(scope, without_carriers(short(scope))).run(), "carrier")
    assert sign in warning


def test_dishes_that_drift_alike_are_not_warned_of(virtual, engine_for):
    scope = dishes(virtual)
    run = engine_for(scope, without_carriers(short(scope, time_points=3))).run()
    assert messages(run, "carrier") == []


def test_a_lost_dish_holds_while_the_other_stays_locked(virtual, engine_for):
    scope = dishes(virtual, jumps=((0.3, 0, 0, -60),))
    run = engine_for(scope, short(scope, xy_search_radius=0, max_drift=20)).run()
    left, right = (run.frames.query("position == @p") for p in (0, 1))
    assert set(left["state"]) == {"locked"}
    assert list(right["state"] == "locked") == [True, True, False, False, False]
    assert right["correction_z_um"].iloc[1:].nunique() == 1
    assert scope.truth.sample_frames.query("site == 0")["focus_error_um"].abs().max() < 0.1
    assert run.time_points["state"].iloc[-1] != "locked"
    assert run.summary.time_without_lock_s == pytest.approx(12000, abs=100)
    assert 'carrier "right"' in messages(run, "state")[-1]
    assert not any("stand in" in message for message in messages(run, "marker"))


def test_a_position_that_was_focused_while_its_marker_was_lost_is_warned_of(virtual, engine_for):
    rising = DriftTrace(([0, 3000], [0, 10]))
    scope = virtual(duration_s=3000, trace=rising, mark_hidden=(0.1, 0.5))
    engine = engine_for(scope, time_points=5, max_delay=0, xy_search_radius=0)
    on_frame(scope, engine.pause, t=2, p=1)
    with while_paused(engine):
        engine.move_position(0, *scope.truth.position(0))
        engine.change_plan(PlanChange(add_positions=[scope.truth.position(2)]))
    run = open_run(engine.folder)
    assert set(run.frames.query("time_point == 4")["state"]) == {"locked"}
    errors_um = scope.truth.sample_frames["focus_error_um"].abs()
    # The slide rose by 1.8 µm between the refocusing and the marker's return, which nothing saw.
    assert list(errors_um[-3:]) == pytest.approx([1.8, 0, 1.8], abs=0.3)
    (lost,), (warning,) = messages(run, "jump"), messages(run, "drift missed")
    assert "right after time point 0" in lost
    assert '"Pos0", "Pos2"' in warning


def test_a_new_position_does_not_get_the_carrier_of_a_dropped_namesake(virtual, engine_for):
    scope = dishes(virtual, settling=-6)
    experiment = short(scope, time_points=2, positions=1)
    experiment = experiment.model_copy(update={"position_carriers": {"Pos0": "left"}})
    folder = engine_for(scope, experiment).run().path
    on_the_right = scope.truth.position(1)._asdict() | {"name": "Pos0"}
    change = PlanChange(add_time_points=1, drop_positions=[0], add_positions=[on_the_right])
    resume(folder, core=scope.core, clock=scope.clock, change=change)
    assert scope.truth.sample_frames["site"].tolist() == [0, 0, 1]
    assert scope.truth.sample_frames["focus_error_um"].abs().max() < 0.2


def test_a_dish_that_jumps_is_searched_for_before_the_time_point(virtual, engine_for):
    scope = dishes(virtual, jumps=((0.3, 0, 0, -25),))
    run = engine_for(scope, short(scope, time_points=3)).run()
    assert set(run.frames["state"]) == {"locked"}
    assert scope.truth.sample_frames["focus_error_um"].abs().max() < 0.2


def test_the_user_can_put_a_position_on_a_farther_markers_carrier(virtual, engine_for):
    scope = dishes(virtual, markers=((14000, 0), (40000, 0)), positions=((22000, 0),), settling=-6)
    fields = dict(short(scope, time_points=3))
    experiment = Experiment(**{**fields, "position_carriers": {"Pos0": "right"}})
    run = engine_for(scope, experiment).run()
    assert scope.truth.sample_frames["focus_error_um"].abs().max() < 0.1
    assert run.experiment.position_carriers == {"Pos0": "right"}

    with pytest.raises(ValueError, match='no marker is on "rihgt"'):
        Experiment(**{**fields, "position_carriers": {"Pos0": "rihgt"}})
    misnamed = Experiment(**{**fields, "position_carriers": {"Pos7": "right"}})
    with pytest.raises(InputError, match='"Pos7", but no position'):
        check_experiment(misnamed, scope.core).raise_first()


@pytest.mark.parametrize("named", [None, "left"])
def test_a_replacement_stays_on_the_carrier_of_the_old_marker(virtual, engine_for, tmp_path, named):
    scope = dishes(virtual, markers=((0, 0), (40000, 0), (39000, 0)), settling=-6)
    experiment = short(scope)
    engine = engine_for(scope, experiment.model_copy(update={"markers": experiment.markers[:2]}))
    on_frame(scope, engine.pause, t=1, p=1)
    on_frame(scope, engine.cancel, t=3, p=1)
    with while_paused(engine):
        engine.replace_marker(1, Marker(**scope.truth.marker(2)._asdict(), carrier=named))
    run = resume(tmp_path / "run", core=scope.core, clock=scope.clock)
    assert scope.truth.sample_frames["focus_error_um"].abs().max() < 0.15
    last_site = scope.truth.frames.query("kind == 'marker'")["site"].iloc[-1]
    assert last_site == (1 if named else 2)
    assert any("old marker is kept" in m for m in messages(run, "marker")) == bool(named)


def test_markers_are_visited_around_the_slide_and_not_across_it(virtual, engine_for):
    scope = virtual(markers=((0, 0), (4000, 4000), (4000, 0), (0, 4000)))
    drift = engine_for(scope, time_points=2, positions=1).run().drift
    assert list(drift.query("round == 1")["marker"][:4]) in ([0, 2, 1, 3], [0, 3, 1, 2])


def test_a_carrier_that_looks_like_a_typing_error_is_warned_of(virtual):
    scope = virtual()
    markers = [{"x": x, "y": 0, "z": 1300, "carrier": c} for x, c in enumerate(["a", "A ", None])]
    experiment = Experiment(**{**dict(scope.experiment()), "markers": markers})
    warnings = " ".join(check_experiment(experiment, scope.core).warnings)
    assert "Marker 2 names no carrier" in warnings
    assert '"a" and "A " count as separate' in warnings


WELLS = [(9000 * x, 9000 * y) for x in range(12) for y in range(8)]
TWO = [(900, 400), (1300, 400), (39000, 900), (41000, 400)]


@pytest.mark.parametrize(
    ("markers", "positions", "expected"),
    [
        ([(0, 0), (40000, 0), (0, 3000)], TWO, ["dish 1", "dish 2", "dish 1"]),
        ([(0, 0), (40000, 0)], [], ["dish 1", "dish 2"]),
        ([(0, 0), (10000, 0)], [], [None, None]),
        ([(0, 0), (0, 9000)], TWO[:2], [None, None]),
        (np.add(WELLS[::19], 2000), WELLS, [None] * 6),
        ([], TWO, []),
    ],
)
def test_carriers_are_proposed_from_the_gaps(markers, positions, expected):
    assert propose_carriers([Marker(x=x, y=y, z=0) for x, y in markers], positions) == expected


def test_a_proposal_keeps_the_users_names():
    markers = [Marker(x=0, y=0, z=0), Marker(x=40000, y=0, z=0, carrier="dish 1")]
    assert propose_carriers(markers, TWO) == ["dish 2", "dish 1"]
