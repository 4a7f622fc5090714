"""Each of the lock's guards prevents a fault: the fault appears once the guard is switched off."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.focus import Case, Outcome, run_once
from napari_ipfs import Marker
from napari_ipfs.focus.lock import THRESHOLDS
from napari_ipfs.simulation import SCENARIOS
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


def test_a_jump_after_the_learning_is_not_taken_for_its_rate():
    view, lock = learned(side=64, z_error_um=0.05)
    view.time_s, view.drift, view.z_error_um = view.time_s + 60, (0, 0, 2.5), 0
    assert measure(view, lock).drift.z == pytest.approx(2.5, abs=0.05)
