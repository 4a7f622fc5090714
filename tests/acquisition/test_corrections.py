"""What the markers' drift does to the positions, and what the user is told of it."""

import numpy as np
import pytest


def test_xy_drift_moves_the_positions_only_beyond_the_dead_band(virtual, engine_for):
    scope = virtual(xy_drift=(6, 0), duration_s=3600)
    frames = (
        engine_for(scope, time_points=7, positions=1, correct_xy=True, xy_deadband=2.5).run().frames
    )
    true_um = np.array([scope.truth.drift(900, 400, time_s).x for time_s in frames["time_s"]])
    expected_um = np.where(true_um > 2.5, true_um, 0)
    assert 2 < np.count_nonzero(expected_um) < 6
    assert frames["correction_x_um"].to_numpy() == pytest.approx(expected_um, abs=0.2)


def test_a_run_warns_of_bending_and_of_a_position_outside_the_markers(virtual, engine_for):
    markers = (0, 0), (4000, 0), (0, 4000), (-4000, 0), (0, -4000)
    scope = virtual(markers=markers, positions=((0, 900), (20000, 0)), bending=8, duration_s=1200)
    notices = engine_for(scope, time_points=3).run().notices.set_index("kind")["message"]
    assert "bends more than the markers can follow" in notices["bending"]
    assert notices["coverage"].startswith('Position "Pos1": far outside the markers')


def test_a_scan_claims_no_xy_drift(virtual, engine_for):
    drift = engine_for(virtual(), time_points=2, positions=1, method="scan").run().drift
    assert drift["measured"].all()
    assert drift[["dx_um", "dy_um"]].isna().all(axis=None)
