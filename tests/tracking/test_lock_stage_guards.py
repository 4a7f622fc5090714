"""Each threshold of the lock's moves and of its search prevents a fault."""

import numpy as np
import pytest

from napari_ipfs.focus import DriftField
from napari_ipfs.tracking.protocol import Shift
from tests.tracking.test_lock_search import search
from tests.tracking.toy_view import FOCUS_UM, ToyView, draw, learned, measure

Z_ONLY = {"xy_search_radius": 0}
NEAR_FOCUS = (FOCUS_UM - 20, FOCUS_UM + 20)


def scale_error(view):
    (lock := view.lock()).learn()
    return np.abs(lock.stage_map.px_per_um + view.px_per_um).max() * view.pixel_um


def test_a_stage_that_moves_nothing_is_not_sent_far(assert_prevented):
    def farthest_um():
        view, _ = learned({"xy_search_radius": 2000}, side=64, stage_moves=False)
        return np.abs(np.array(view.visits)[:, :2]).max()

    assert_prevented(farthest_um, 41, largest_move_um=np.inf)


@pytest.mark.parametrize(
    "guard", [{"move_in_frames": 0.02}, {"calibration_precision": np.inf}], ids=str
)
def test_a_rough_stage_is_mapped_by_enough_long_moves(assert_prevented, guard):
    def error():
        return np.mean(
            [scale_error(ToyView(side=64, seed=s, stage_error_um=0.3)) for s in range(4)]
        )

    assert_prevented(error, 0.085, **guard)


@pytest.mark.parametrize("guard", [{"move_growth": np.inf}, {"max_trial_moves": 1}], ids=str)
def test_a_first_move_that_sticks_does_not_cost_the_map(assert_prevented, guard):
    def unmeasured_directions():
        view = ToyView(pixel_um=0.15)
        render = view.render
        view.render = lambda z_um, xy_um: render(z_um, xy_um * (np.abs(xy_um).max() > 1.5))
        (lock := view.lock()).learn()
        return 2 - lock.stage_map.directions

    assert_prevented(unmeasured_directions, 0.5, **guard)


def test_small_drift_moves_no_stage_and_takes_one_triplet(assert_prevented):
    def frame_count():
        view, lock = learned(side=64)
        view.drift = (0.5, 0.5, 0)
        return len(measure(view, lock).curve)

    assert_prevented(frame_count, 4, in_place_px=0)


def test_the_stage_does_not_follow_the_noise_of_a_still_mark(assert_prevented):
    def place_count():
        view, lock = learned(side=64)
        view.visits, drift = [], Shift()
        for _ in range(5):
            drift = measure(view, lock, drift).drift
        return len({visit[:2] for visit in view.visits})

    assert_prevented(place_count, 1.5, stage_deadband_px=0)


def test_a_mark_that_a_probe_finds_is_centred_and_measured(assert_prevented):
    def error_um():
        view, lock = learned(Z_ONLY, side=64)
        view.drift = (0, 0, 30)
        return abs((measure(view, lock).drift or Shift()).z - 30)

    assert_prevented(error_um, 0.1, max_centring_moves=0)


def test_a_poor_match_nearby_does_not_hide_the_mark(assert_prevented):
    def error_um():
        view = ToyView(side=128)
        view.show(draw("blot", 384, radius=16))
        (lock := view.lock()).learn()
        view.show(np.roll(view.cover, 40, axis=1) + draw("disc", 384, radius=13))
        return abs(measure(view, lock, seconds=3).drift.x - 40 * view.pixel_um)

    assert_prevented(error_um, 0.5, sufficient_match=0)


def test_a_straight_edge_does_not_hold_back_the_other_markers(assert_prevented):
    def error_um():
        field, results = DriftField([(0, 0), (0, 100)]), {}
        for index, kind in enumerate(("edge", "blot")):
            view, lock = learned(kind=kind)
            view.drift = (-0.872, 1.8, 0)
            found = measure(view, lock)
            results[index] = found.drift, found.z_uncertainty_um, found.xy_uncertainty_um
        field.update(results)
        return np.linalg.norm(np.subtract(field.at(0, 100)[:2], view.drift[:2]))

    assert_prevented(error_um, 0.1, along_edge_error_um=0.001)


@pytest.mark.parametrize(
    ("optics", "radius_um", "drift", "guard"),
    [
        ({"kind": "speck", "photons": 20000}, 25, (8, 10, 0), {"field_overlap": 0}),
        ({"depth_um": 0.7}, 40, (29, 0, 14), {"further_z_searches": 0}),
    ],
    ids=["between two fields", "far in XY and in Z"],
)
def test_the_search_reaches_the_mark(assert_prevented, optics, radius_um, drift, guard):
    def error_um():
        view, lock = learned(
            {"xy_search_radius": radius_um}, side=64, z_bounds=NEAR_FOCUS, **optics
        )
        view.drift = drift
        return np.linalg.norm(np.subtract(search(view, lock).drift or Shift(), drift))

    assert_prevented(error_um, 0.5, **guard)


def test_a_search_in_a_wide_radius_ends(switch_off):
    switch_off(max_fields=25)
    view, lock = learned({"xy_search_radius": 2000}, side=64, z_bounds=NEAR_FOCUS)
    view.drift, view.visits = (5000, 0, 0), []
    assert search(view, lock).drift is None
    assert len({visit[:2] for visit in view.visits}) == 1 + 25


def test_the_first_failed_search_is_repeated_at_once(assert_prevented):
    def error_um():
        view, lock = learned(Z_ONLY, side=64, depth_um=0.7, z_bounds=NEAR_FOCUS)
        view.drift = (0, 0, 45)
        search(view, lock)
        view.drift = (0, 0, 18)
        return abs((measure(view, lock).drift or Shift()).z - 18)

    assert_prevented(error_um, 0.1, first_rest_count=(1000, 1000))
