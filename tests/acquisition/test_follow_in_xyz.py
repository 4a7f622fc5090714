"""Samples are followed sideways too, and are judged by what was really measured."""

import numpy as np
import pytest

from benchmarks import real_samples
from napari_ipfs import InputError, PlanChange, open_run, resume
from napari_ipfs.acquisition import check_experiment
from napari_ipfs.analysis import RunAnalysis, focus_by_visit, verdict_of
from tests.acquisition.mid_run import on_frame, while_paused

STACK = {"z_plan": {"range": 4, "step": 1}}
CRAWLING = {"duration_s": 3600, "crawl": (9, -6), "camera_angle": 33, "camera_mirrored": True}
SHORT = {"time_points": 6, "positions": 1}


def last_errors_um(scope):
    """The true errors of the last frame: sideways, and in Z."""
    last = scope.truth.sample_frames.iloc[-1]
    return np.hypot(last["x_error_um"], last["y_error_um"]), last["focus_error_um"]


@pytest.mark.parametrize(
    ("sequence", "probe"), [(STACK, "auto"), ({}, "auto"), ({}, "never")], ids=str
)
def test_a_crawling_sample_stays_where_it_was_in_the_field(virtual, engine_for, sequence, probe):
    scope = virtual(**CRAWLING, markers=())
    follow = {"xy": True, "probe": probe}
    result = engine_for(scope, sequence=sequence, follow_sample=follow, **SHORT).run()
    assert last_errors_um(scope)[0] < 0.4  # of 9 µm
    last = result.sample_focus.iloc[-1]
    assert (last["offset_x_um"], last["offset_y_um"]) == pytest.approx((7.5, -5), abs=0.4)


def test_a_sample_is_followed_no_farther_than_the_setting_allows(virtual, engine_for):
    scope = virtual(**CRAWLING, markers=())
    follow = {"xy": True, "max_xy_offset": 1}
    result = engine_for(scope, sequence=STACK, follow_sample=follow, **SHORT).run()
    moved_um = np.hypot(result.frames["correction_x_um"], result.frames["correction_y_um"])
    assert moved_um.max() == pytest.approx(1)
    assert "xy drift" in set(result.notices["kind"])


def test_the_tiles_of_a_grid_move_together(virtual, engine_for):
    scope = virtual(**CRAWLING, markers=())
    grid = STACK | {"grid_plan": {"rows": 1, "columns": 2, "overlap": 50}}
    frames = engine_for(scope, sequence=grid, follow_sample={"xy": True}, **SHORT).run().frames
    moves_um = frames.groupby("time_point")["correction_x_um"]
    assert (moves_um.nunique() == 1).all()
    assert moves_um.first().iloc[-1] == pytest.approx(7.5, abs=0.4)


@pytest.mark.parametrize("binning", [{}, {"GFP": 2}], ids=["full size", "binned"])
def test_a_region_is_followed_across_a_resume_that_switches_xy_on(virtual, engine_for, binning):
    scope = virtual(**CRAWLING, markers=(), frame_shape=(128, 128))
    follow = {"channel": "GFP", "regions": {"Pos0": {"x": 32, "y": 32, "width": 64, "height": 64}}}
    settings = {"sequence": STACK, "channels": ["BF", "GFP"], "follow_sample": follow}
    experiment = scope.experiment(**settings, **SHORT).model_copy(update={"binning": binning})
    engine = engine_for(scope, experiment)
    on_frame(scope, engine.cancel, t=3, c=1, z=4)
    engine.run()
    assert last_errors_um(scope)[0] > 5
    change = PlanChange(follow_sample={"xy": True}, exposures={"GFP": 80})
    result = resume(engine.folder, core=scope.core, clock=scope.clock, change=change)
    assert last_errors_um(scope)[0] < 0.5
    assert result.sample_focus["note"].tolist() == ["learnt", *[""] * 5]


class Microglia(real_samples.RealSample):
    """The whole field of the time-lapse, with its own motion left in."""

    frame_shape, step_planes, _middle_plane, _own_motion = (110, 191), 2, 37, np.zeros((1, 3))


# The cell's path is that of its centre of mass above a threshold, in the whole stacks.
@pytest.mark.parametrize(
    ("region", "planes", "px"),
    [((140, 37, 48, 48), -6, (-10, -32)), ((0, 10, 80, 96), 0, (0, 0))],
    ids=["the cell", "the structure"],
)
def test_a_region_chooses_between_a_real_cell_and_what_it_passes(
    real_data, engine_for, region, planes, px
):
    sample = Microglia("", real_samples.load("live_microglia").stacks, 0.5)
    scope = real_samples.microscope_with(sample, "rests", seed=1)
    regions = {"Pos0": dict(zip(("x", "y", "width", "height"), region, strict=True))}
    settings = {"sequence": {"z_plan": {"range": 10, "step": 1}}, "time_points": 11, "positions": 1}
    result = engine_for(scope, follow_sample={"xy": True, "regions": regions}, **settings).run()
    last = result.sample_focus.iloc[-1]
    assert 2 * last["offset_um"] == pytest.approx(planes, abs=1.5)
    moved_px = np.hypot(last["offset_x_um"], last["offset_y_um"]) / real_samples.PIXEL_UM
    assert moved_px == pytest.approx(np.hypot(*px), abs=6)
    assert np.hypot(last["shift_row_px"], last["shift_column_px"]) < 48 / 4  # it is in view


def test_following_that_is_switched_on_in_a_pause_measures_the_camera_first(virtual, engine_for):
    scope = virtual(**CRAWLING)
    engine = engine_for(scope, sequence=STACK, method="none", **SHORT)
    on_frame(scope, engine.pause, t=0, z=4)
    with while_paused(engine):
        engine.change_plan(PlanChange(follow_sample={"xy": True}))
    result = open_run(engine.folder)
    assert last_errors_um(scope)[0] < 2.5  # it is learnt after 1.8 of 9 µm
    assert result.frames["state"].iloc[[0, -1]].tolist() == ["off", "following"]


def test_a_region_outside_the_frame_is_warned_of_before_the_run(virtual):
    scope, follow = virtual(), {"regions": {"Pos0": {"x": 900, "y": 0, "width": 32, "height": 32}}}
    warnings = check_experiment(scope.experiment(follow_sample=follow), scope.core).warnings
    assert any('"Pos0" reaches outside' in each for each in warnings)


def test_a_region_needs_its_position(virtual, engine_for):
    follow = {"regions": {"Pos9": {"x": 0, "y": 0, "width": 32, "height": 32}}}
    with pytest.raises(InputError, match='"Pos9", but no position'):
        engine_for(virtual(), follow_sample=follow).run()


def test_with_no_marker_an_empty_field_follows_its_neighbour_past_max_offset(virtual, engine_for):
    scope = virtual(markers=(), drift_per_hour=-4, wander=0, empty_positions=(1,))
    result = engine_for(scope, follow_sample={"max_offset": 1}, time_points=7).run()
    assert abs(last_errors_um(scope)[1]) < 0.3  # of 4 µm
    assert not result.notices["message"].str.contains("marker").any()


@pytest.mark.parametrize("follow", [{"follow_sample": {}}, {}], ids=["followed", "not followed"])
def test_a_thick_sample_is_judged_by_its_stack(virtual, engine_for, follow):
    scope = virtual(sample_thickness=30, duration_s=1800, pad_shrinkage=1.6, frame_shape=(64, 64))
    deep = {"z_plan": {"range": 24, "step": 2}}
    visits = focus_by_visit(engine_for(scope, sequence=deep, positions=1, **follow).run())
    assert set(visits["judgement"]) == {"in focus"}
    assert visits["error_um"].iloc[-1] == pytest.approx(0 if follow else 1.6, abs=0.2)


@pytest.mark.parametrize(
    ("scene", "settings", "saved_off_um", "grades"),
    [
        ({"pad_shrinkage": 1.1}, {"sequence": {"z_plan": {"range": 8, "step": 1}}}, -1, None),
        ({"pad_shrinkage": 2}, {"sequence": {"z_plan": {"range": 10, "step": 5}}}, 0, None),
        ({}, {"follow_sample": {}}, 5, {"caution", "bad"}),
        ({"z_settle_s": 1.0}, {"follow_sample": {}}, 0, None),
        ({"z_repeatability": 0.8}, {"follow_sample": {}}, 0, None),
        (
            {"sample_thickness": 10},
            {"sequence": {"z_plan": {"range": 8, "step": 1}}},
            0,
            {"good", "caution"},
        ),
    ],
    ids=["saved off", "coarse stack", "far off", "ringing", "scatter", "thick"],
)
def test_the_verdict_agrees_with_the_truth(
    virtual, engine_for, scene, settings, saved_off_um, grades
):
    scope = virtual(**scene, duration_s=3000, mark_size=25, seed=1)
    x, y, z = scope.truth.position(0)
    saved = {"stage_positions": [{"x": x, "y": y, "z": z + saved_off_um}]}
    sequence = settings.get("sequence", {}) | saved
    result = engine_for(scope, **settings | SHORT | {"sequence": sequence}).run()
    assert verdict_of(RunAnalysis(result)).grade in (grades or {"caution", "bad", "unmeasured"})


def test_clutter_over_a_sample_in_focus_is_not_called_out_of_focus(virtual, engine_for):
    scope = virtual(debris=0.3, second_layer=(0.3, 3), duration_s=6000)
    result = engine_for(scope, sequence=STACK, follow_sample={}, time_points=10, positions=1).run()
    judgements = focus_by_visit(result)["judgement"].tolist()
    assert "out of focus" not in judgements
    assert judgements.count("in focus") >= 4
