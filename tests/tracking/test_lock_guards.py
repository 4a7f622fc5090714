"""Each of the lock's guards prevents a fault: the fault appears once the guard is switched off."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.focus import Case, Outcome, run_once
from napari_ipfs import Marker
from napari_ipfs.focus.lock import THRESHOLDS, fit_stage_map
from napari_ipfs.simulation import SCENARIOS, Scene
from napari_ipfs.tracking.lock import learning
from napari_ipfs.tracking.lock.matching import Matcher
from napari_ipfs.tracking.protocol import Shift
from tests.tracking.toy_view import FOCUS_UM, ToyView, learned, measure


@pytest.fixture
def switch_off(monkeypatch):
    def switch(**values):
        for name, value in values.items():
            monkeypatch.setitem(vars(THRESHOLDS), name, value)

    return switch


def first_match(view):
    return learning.learn(view, Marker(x=0, y=0, z=FOCUS_UM), view.lock()._focus)[1]


@pytest.fixture(scope="module")
def good_match():
    return first_match(ToyView(side=64))


@pytest.mark.parametrize(
    ("spacings_off", "expected_spacings", "changes", "guard"),
    [
        (0, 0, {"focus_sigma_um": 0.5}, {"max_sigma": np.inf}),
        (4, 4, {}, {"max_off_centre": np.inf}),
        (2, 2, {"gain": 0.6}, {"outside_gain_change": np.inf}),
        (2, 2, {"match": 0.7}, {"outside_match": 0}),
        (0, 5, {"match": 0.4}, {"z_jump": np.inf}),
    ],
    ids=["noisy", "far from the frames", "fainter", "less alike", "weak after a jump"],
)
def test_a_doubtful_fit_is_not_reported(
    good_match, switch_off, spacings_off, expected_spacings, changes, guard
):
    fit, spacing_um = good_match.fit, good_match.spacing_um
    fit = replace(fit, focus_um=fit.focus_um + spacings_off * spacing_um, **changes)
    candidate, expected = good_match._replace(fit=fit), Shift(z=expected_spacings * spacing_um)
    assert not Matcher(good_match.calibrated).is_accepted(candidate, expected)
    switch_off(**guard)
    assert Matcher(good_match.calibrated).is_accepted(candidate, expected)


def test_a_worn_mark_is_accepted_after_a_jump(good_match, switch_off):
    matcher, expected = Matcher(good_match.calibrated), Shift(z=5 * good_match.spacing_um)
    matcher.remember(worn := good_match._replace(fit=replace(good_match.fit, match=0.45)))
    assert matcher.is_accepted(worn, expected)
    switch_off(match_decline=1)
    assert not matcher.is_accepted(worn, expected)


def fitted_map(px_per_um, drift_px_per_s=(0, 0)):
    offsets_um = np.array([(0, 0), (5, 0), (-5, 0), (0, 5), (0, -5), (3, 3), (-3, 3), (0, 0)])
    times_s = np.arange(len(offsets_um)) * 2.0
    shifts_px = offsets_um @ np.transpose(px_per_um) + np.outer(times_s, drift_px_per_s)
    shifts_px += np.random.default_rng(0).normal(0, 0.01, shifts_px.shape)
    return fit_stage_map(times_s, offsets_um, shifts_px, np.eye(2))


def test_xy_drift_during_learning_does_not_bend_the_map(switch_off):
    assert np.abs(fitted_map(3 * np.eye(2), (0.2, 0)).origin_px).max() < 0.05
    switch_off(drift_model_gain=np.inf)
    assert np.abs(fitted_map(3 * np.eye(2), (0.2, 0)).origin_px).max() > 1


def test_a_dead_axis_with_a_little_crosstalk_is_not_driven(switch_off):
    def move_um():
        return np.linalg.norm(fitted_map(np.diag([3, 0.15])).move_um(np.array([0, 10])))

    assert move_um() < 0.1
    switch_off(axis_ratio=0)
    assert move_um() > 50


def test_a_jump_between_repeated_triplets_is_not_averaged(switch_off):
    def error_um():
        view, lock = learned(side=64, photons=150)
        view.visits = []

        def jump(image):
            view.drift = (0, 0, 1.8 * (len(view.visits) >= 3))
            return image

        view.corrupt = jump
        return abs(measure(view, lock).drift.z - 1.8)

    assert error_um() < 0.15
    switch_off(repeat_jump_sigmas=np.inf)
    assert error_um() > 0.15


@pytest.mark.parametrize(
    ("scenario", "guard", "bound_um"),
    [("bubbles", {"foreign_detail": 1e9}, 0.03), ("condensation", {"close_check": 1e9}, 0.22)],
)
def test_the_check_by_detail_needs_its_guards(switch_off, scenario, guard, bound_um):
    def error_um():
        run_once(Case(scenario), SCENARIOS[scenario].scene, 11, "lock", 10, outcome := Outcome())
        return outcome.rms_um("focus_error_um")

    assert error_um() < bound_um
    switch_off(**guard)
    assert error_um() > bound_um


def test_a_slide_that_falls_steadily_leaves_no_offset(switch_off):
    def offset_um(seed):
        view, lock = learned(seed=seed, side=64, rate_um_per_s=-0.003, z_error_um=0.05)
        view.time_s += 60
        is_stored_again = measure(view, lock).renewed
        view.z_error_um, resumed = 0, view.lock()
        resumed.use_reference(lock.reference())
        assert is_stored_again
        return measure(view, resumed).drift.z - view.true_drift[2]

    assert abs(np.mean([offset_um(seed) for seed in range(6)])) < 0.02
    switch_off(lasting_rate=(0, 0.3))
    assert np.mean([offset_um(seed) for seed in range(6)]) > 0.03


def test_the_lock_is_ahead_of_a_fitted_scan_while_the_slide_falls():
    scene = Scene(frame_shape=(96, 96), mark_size=20, duration_s=1800, drift_per_hour=-14, wander=0)
    lock, scan = Outcome(), Outcome()
    run_once(Case("clean"), scene, 1, "lock", 3, lock)
    run_once(Case("clean"), scene, 1, "fitted", 3, scan)
    assert lock.rms_um("focus_error_um") < min(scan.rms_um("focus_error_um"), 0.03)


def test_a_jump_after_the_learning_is_not_taken_for_its_rate():
    view, lock = learned(side=64, z_error_um=0.05)
    view.time_s, view.drift, view.z_error_um = view.time_s + 60, (0, 0, 2.5), 0
    assert measure(view, lock).drift.z == pytest.approx(2.5, abs=0.05)


def test_a_resumed_lock_expects_the_mark_as_faded_as_it_was_last_seen():
    view, lock = learned(side=64, photons=40000)
    ink = view.cover
    view.show(0.4 * ink)
    last = measure(view, lock)
    view.show(0.12 * ink)
    unaware, resumed = view.lock(), view.lock()
    for method in (unaware, resumed):
        method.use_reference(lock.reference())
    resumed.apply(last)
    assert measure(view, resumed, seconds=2).drift is not None
    assert measure(view, unaware, seconds=2).drift is None
