"""Each of the lock's guards prevents a fault: the fault appears once the guard is switched off."""

import inspect
import re
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from benchmarks.focus import Case, Outcome, run_once
from napari_ipfs import Marker
from napari_ipfs.errors import MarkerError
from napari_ipfs.focus.lock import THRESHOLDS, Detail, DetailEstimate, fit_stage_map, locate
from napari_ipfs.simulation import SCENARIOS, Scene
from napari_ipfs.tracking.lock import learning
from napari_ipfs.tracking.lock.matching import Matcher
from napari_ipfs.tracking.protocol import Shift
from tests.tracking.toy_view import FOCUS_UM, ToyView, draw, learned, measure

Z_ONLY = {"xy_search_radius": 0}
NEAR_FOCUS = (FOCUS_UM - 10, FOCUS_UM + 10)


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


def test_a_resumed_lock_refines_its_zero_as_an_uninterrupted_one_does():
    view, lock = learned(side=64, rate_um_per_s=-0.003, z_error_um=0.05)
    learnt, resumed = lock.reference(), view.lock()
    resumed.use_reference(learnt)
    view.time_s, view.z_error_um = view.time_s + 600, 0
    for method in (lock, resumed):
        measure(view, method)
    zero_um = lock.reference()["zero"][0]
    assert resumed.reference()["zero"][0] == pytest.approx(zero_um, abs=0.002)
    assert abs(learnt["zero"][0] - zero_um) > 0.01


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


def test_a_stage_that_only_trembles_is_not_driven(switch_off):
    def move_um():
        return np.linalg.norm(fitted_map(0.05 * np.eye(2)).move_um(np.array([0, 10])))

    assert move_um() == 0
    switch_off(min_shift_px=0)
    assert move_um() > 100


def test_another_object_beside_the_mark_does_not_bend_the_map(switch_off):
    def scale_error():
        view, other = ToyView(side=64), ToyView(side=64, seed=4, kind="disc")
        render = view.render
        view.render = lambda z, xy: other.render(z, (0, 1)) if xy[0] > 3 else render(z, xy)
        (lock := view.lock()).learn()
        return np.abs(lock.stage_map.px_per_um + view.px_per_um).max() * view.pixel_um

    assert scale_error() < 0.02
    switch_off(calibration_match=(0, 0.95))
    assert scale_error() > 0.1


def test_camera_dust_does_not_widen_the_depth_of_a_speck(switch_off):
    def spacing_um():
        _, lock = learned(Z_ONLY, kind="speck", dirt=1, side=128, photons=1500)
        return lock.reference()["spacing_um"]

    assert spacing_um() < 2
    switch_off(survey_block_change=0)
    assert spacing_um() > 2


def test_most_of_bare_glass_is_not_fitted(switch_off, monkeypatch):
    def fit_count():
        view, lock = learned(Z_ONLY, side=64)
        view.show(0 * view.cover)
        with monkeypatch.context() as patch:
            patch.setattr(locate, "fit_frames", fit := mock.Mock(wraps=locate.fit_frames))
            measure(view, lock)
        return fit.call_count

    guarded = fit_count()
    switch_off(correlation_sigmas=0)
    assert fit_count() > 1.5 * guarded


def test_a_mark_that_hardly_resembles_its_own_stack_is_refused(switch_off):
    def learn():
        view = ToyView(photons=20000)
        ink, frames = view.cover, view.frames
        covered = 0.2 * ink + 0.5 * draw("texture", len(ink), seed=2)

        def covered_in_triplets(planes_um, *offset):
            view.show(covered if len(planes_um) == 3 else 0.5 * ink)
            return frames(planes_um, *offset)

        view.frames = covered_in_triplets
        return view.lock(**Z_ONLY).learn()

    with pytest.raises(MarkerError, match="does not look the same twice"):
        learn()
    switch_off(candidate_match=0)
    assert learn().match < 0.2


def overgrow(view):
    view.show(0.38 * view.cover + 0.7 * draw("texture", len(view.cover), seed=2))


def out_of_bounds(view):
    view.drift = (0, 0, 22)


@pytest.mark.parametrize(
    ("change", "guard"),
    [
        (out_of_bounds, {"candidate_gain": (0, 0)}),
        (overgrow, {"centred": (0, 2)}),
    ],
    ids=["its distant blur", "a match that is centred and refused"],
)
def test_a_hopeless_candidate_is_not_given_more_light(switch_off, change, guard):
    def frame_count():
        view, lock = learned(Z_ONLY, photons=20000, z_bounds=NEAR_FOCUS)
        change(view)
        result = measure(view, lock)
        assert result.drift is None
        return len(result.curve)

    guarded = frame_count()
    switch_off(**guard)
    assert frame_count() > guarded


def under_a_bubble():
    """Return a lock whose mark has faded, and a patterned layer that has formed 3 µm above it."""
    view, lock = learned(Z_ONLY, photons=20000)
    bubble = ToyView(noise=False, offset=0, photons=20000, drift=(0, 0, 3))
    bubble.show(0.5 * draw("texture", 288, seed=3) * draw("disc", 288, radius=24))
    view.show(0.3 * view.cover)
    render = view.render
    view.render = lambda z, xy: (
        (render(z, xy) - 100.0) * bubble.render(z, xy) / 20000 + 100
    ).round()
    return view, lock, bubble


def test_the_detail_of_a_bubble_does_not_correct_the_focus(switch_off):
    assert abs(measure(*under_a_bubble()[:2]).drift.z) < 0.35
    switch_off(max_detail_offset=np.inf)
    assert abs(measure(*under_a_bubble()[:2]).drift.z) > 0.5


def test_a_bubble_is_not_recorded_as_part_of_the_mark(switch_off):
    def pull_um():
        view, lock, bubble = under_a_bubble()
        _, before = measure(view, lock), measure(view, lock)
        bubble.drift = (0, 0, 4)
        return abs(measure(view, lock).drift.z - before.drift.z)

    assert pull_um() < 0.1
    switch_off(foreign_share=1)
    assert pull_um() > 0.15


def renewed_while_a_cell_passes():
    """Return the measurement after one in which a faint mark was due to be recorded again."""
    view, lock = learned(Z_ONLY, side=64, photons=20000)
    faint = 0.3 * view.cover
    cell = 0.3 * np.roll(draw("disc", 192, radius=7), (10, -10), (0, 1))
    view.show(faint)
    measure(view, lock)

    def pass_by(image):
        view.show(faint + cell * (6 <= len(view.visits) < 31))
        return image

    view.visits, view.corrupt = [], pass_by
    measure(view, lock)
    before = len(view.visits)
    return measure(view, lock), len(view.visits) - before


def test_a_cell_that_passes_during_a_renewal_is_not_recorded(switch_off):
    assert renewed_while_a_cell_passes()[0].match > 0.95
    switch_off(renewal_match=0)
    assert renewed_while_a_cell_passes()[0].match < 0.9


def test_a_renewal_that_failed_is_not_repeated_at_once(switch_off):
    assert renewed_while_a_cell_passes()[1] < 10
    switch_off(renewal_interval=0)
    assert renewed_while_a_cell_passes()[1] > 25


def test_a_mark_that_erodes_quickly_is_renewed_before_it_is_lost(switch_off):
    def is_followed():
        view, lock = learned(Z_ONLY, photons=20000, z_bounds=NEAR_FOCUS)
        for radius in np.linspace(28, 20.2, 6):
            view.show(draw("blot", 288, radius=radius))
            drift = measure(view, lock).drift
        return drift is not None

    assert is_followed()
    switch_off(urgent_match=0)
    assert not is_followed()


def test_ink_that_softens_is_not_taken_for_a_change_of_illumination(good_match, switch_off):
    detail = DetailEstimate(Detail(in_focus=-0.6, defocused=0.12))
    softened = good_match._replace(fit=replace(good_match.fit, detail=detail))
    assert softened.illumination_change == 0
    switch_off(softening_share=0)
    assert softened.illumination_change > 1


def test_a_scratch_under_condensation_states_its_error(switch_off):
    def understatement():
        scene = SCENARIOS["condensation"].scene
        scene = scene.replace(mark="scratch", frame_shape=(96, 96), mark_size=20)
        run_once(Case("condensation"), scene, 11, "lock", 4, outcome := Outcome(), **Z_ONLY)
        return outcome.rms_um("focus_error_um") / outcome.rms_um("stated_um")

    assert understatement() < 2
    switch_off(transparent_error=(1, 0))
    assert understatement() > 5


def test_every_threshold_is_derived_or_names_a_test():
    tests = "".join(path.read_text("utf-8") for path in Path(__file__).parents[1].rglob("*.py"))
    notes = dict(re.findall(r'(\w+): .*\n +"""([^"]+)"""', inspect.getsource(type(THRESHOLDS))))
    assert notes.keys() == vars(THRESHOLDS).keys()
    for name, note in notes.items():
        named = re.search(r"\((\w+)\)\.$", note)
        assert "Derived" in note or (named and f"def test_{named[1]}(" in tests), name
