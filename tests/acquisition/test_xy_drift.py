import json

import pytest

from napari_ipfs import PlanChange, resume
from tests.acquisition.mid_run import on_frame, while_paused

FIELD_UM = 96 * 0.293
DRIFTING = {"xy_drift": (16, -12), "duration_s": 6000, "camera_angle": 33}  # 2 µm a time point


def warnings(result):
    rows = result.notices.query("kind == 'xy drift'")
    return [(row.time_point, json.loads(row.detail)) for row in rows.itertuples()]


def test_uncorrected_drift_is_warned_of_early_and_at_half_the_field(virtual, engine_for):
    result = engine_for(virtual(**DRIFTING), time_points=9).run()
    (early_at, early), (late_at, late) = warnings(result)
    assert (early_at, early["code"], early["positions"]) == (2, "xy drift", [0, 1])
    assert early["um"] == pytest.approx(4, abs=0.3)
    assert late_at in (7, 8)
    assert late["share"] == pytest.approx(2 * late_at / FIELD_UM, abs=0.02)


def test_corrected_drift_is_not(virtual, engine_for):
    assert warnings(engine_for(virtual(**DRIFTING), correct_xy=True).run()) == []


def test_drift_counts_from_where_the_user_last_put_a_sample_across_a_resume(virtual, engine_for):
    scope = virtual(jumps=((0.25, 6, 0, 0),), duration_s=6000)
    engine = engine_for(scope, time_points=7, positions=1)
    on_frame(scope, engine.pause, t=3)
    on_frame(scope, engine.cancel, t=4, p=0)
    with while_paused(engine):
        engine.move_position(0, *scope.truth.position(0))
        engine.change_plan(PlanChange(add_positions=[scope.truth.position(1)]))
    result = resume(engine.folder, core=scope.core, clock=scope.clock)
    assert [time_point for time_point, _ in warnings(result)] == [3]
    assert "xy drift" in "".join(result.notices.query("kind == 'cleared'")["detail"])
