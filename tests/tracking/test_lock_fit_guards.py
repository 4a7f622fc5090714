"""Each threshold of the lock's fit and of its uncertainty prevents a fault."""

import json

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from benchmarks.focus import Case, Outcome, run_once
from napari_ipfs.simulation import SCENARIOS
from tests.tracking.test_lock import replay_errors_um, rms
from tests.tracking.toy_view import ToyView, draw, learned, measure

Z_ONLY = {"xy_search_radius": 0}


def visits(change=None, **optics):
    """Learn a mark and change it. Return measurements of random drifts, and their Z errors."""
    view, lock = learned(Z_ONLY, **optics)
    if change:
        change(view)
    results, errors_um = [], []
    for drift_um in np.random.default_rng(1).normal(0, 0.5, 6):
        view.drift = (0, 0, drift_um)
        results.append(result := measure(view, lock, seconds=6))
        errors_um.append(result.drift.z - drift_um if result.drift else np.inf)
    return results, np.array(errors_um)


def shake(view):
    render = view.render
    view.render = lambda z_um, xy_um: render(z_um, xy_um + view.random.normal(0, 0.3, 2))


def cover_with_cells(view):
    cells = ToyView(noise=False, offset=0, photons=1000, drift=(0, 0, 2))
    cells.show(0.6 * draw("texture", 288, seed=3) * (np.arange(288) < 134))
    render = view.render
    view.render = lambda z, xy: ((render(z, xy) - 100.0) * cells.render(z) / 1000 + 100).round()


def fade_from_one_side(view):
    view.show(view.cover * np.clip(np.linspace(-0.8, 1.9, 288), 0.1, 1))


def soften(view):
    view.show(0.6 * ndimage.gaussian_filter(view.cover, 1.2))


@pytest.mark.parametrize("guard", [{"max_steps": 1}, {"nuisance_sigmas": (0.05, 1e-6)}], ids=str)
def test_the_fit_undoes_a_shake_between_frames(assert_prevented, guard):
    assert_prevented(lambda: rms(visits(shake)[1]), 0.03, **guard)


def test_a_fit_that_has_converged_needs_no_second_triplet(assert_prevented):
    def frame_count():
        return sum(len(result.curve) for result in visits(photons=20000)[0])

    assert_prevented(frame_count, 19, converged=(np.inf, np.inf))


@pytest.mark.parametrize("guard", [{"outlier_energy": 1e9}, {"good_tile_quantile": 0.825}], ids=str)
def test_tiles_under_cells_have_little_influence(assert_prevented, guard):
    def error_um():
        return rms(visits(cover_with_cells, photons=20000)[1])

    assert_prevented(error_um, 0.015, **guard)


@pytest.mark.parametrize(
    ("change", "optics", "guard"),
    [
        (fade_from_one_side, {"photons": 20000}, {"gain_spread": 1e-4}),
        (None, {"photons": 100}, {"noise_allowance": 0}),
    ],
    ids=["uneven fading", "noise"],
)
def test_the_same_shape_still_matches(assert_prevented, change, optics, guard):
    def mismatch():
        return 1 - np.mean([result.match for result in visits(change, **optics)[0]])

    assert_prevented(mismatch, 0.05, **guard)


def test_a_single_tile_does_not_break_the_fit(switch_off):
    assert learned(Z_ONLY, side=24)[1].reference()["corners"].shape == (1, 2)
    switch_off(prior_sigmas=(10, 5, np.inf))
    with pytest.raises(np.linalg.LinAlgError):
        learned(Z_ONLY, side=24)


@pytest.mark.parametrize("guard", [{"change_error": (0, 0)}, {"fading_change": (0, 0)}], ids=str)
def test_ink_that_softens_states_its_error(assert_prevented, guard):
    def understatement():
        results, errors_um = visits(soften, photons=20000)
        return rms(errors_um) / rms([result.z_uncertainty_um for result in results])

    assert_prevented(understatement, 0.7, **guard)


def test_another_aperture_does_not_move_the_focus(assert_prevented):
    def error_um():
        return rms(visits(lambda view: setattr(view, "depth_um", 1.4), photons=20000)[1])

    assert_prevented(error_um, 0.012, illumination_error=0)


@pytest.mark.parametrize(
    ("change", "guard"),
    [
        (None, {"illumination_change": (0, 1e-9)}),
        (lambda view: setattr(view, "walk_px", 0.5), {"tilt_px": 0}),
    ],
    ids=["noise", "a slight tilt"],
)
def test_harmless_light_gives_no_warning(assert_prevented, change, guard):
    def warning_count():
        return sum(len(result.warnings) for result in visits(change)[0])

    assert_prevented(warning_count, 0.5, **guard)


def test_an_oversampled_mark_is_binned(assert_prevented):
    def frame_count():
        return sum(len(result.curve) for result in visits(psf_px=6, side=160, photons=500)[0])

    assert_prevented(frame_count, 30, survey_clear_peak=0)


def test_fading_ink_is_followed_to_the_end(assert_prevented):
    def error_um():
        scene, outcome = SCENARIOS["fading-ink"].scene, Outcome()
        run_once(Case("fading-ink"), scene, 5, "lock", 8, outcome, **Z_ONLY)
        return outcome.rms_um("focus_error_um")

    assert_prevented(error_um, 0.1, tile_signal=(0, 0))


def test_stripes_do_not_widen_the_uncertainty(assert_prevented):
    def stated_um():
        scene, outcome = SCENARIOS["stripes"].scene, Outcome()
        run_once(Case("stripes"), scene, 5, "lock", 8, outcome, **Z_ONLY)
        return outcome.rms_um("stated_um")

    assert_prevented(stated_um, 0.06, tolerated_light=0)


# The bounds lie between the measured errors with and without each threshold.
@pytest.mark.parametrize(
    ("number", "guard", "bound_planes"),
    [
        (1, {"tile_count": (1, 192)}, 0.75),
        (2, {"model_error": 0}, 0.56),
        (3, {"detail_bias": (0, 0)}, 0.3),
    ],
    ids=str,
)
def test_real_marks_need_the_allowances_of_the_fit(
    real_data, assert_prevented, number, guard, bound_planes
):
    facts = json.loads((real_data / "stacks" / "stacks.json").read_text(encoding="utf-8"))
    name, fact = list(facts.items())[number]
    heights_um = np.array(fact["z_um"]) - fact["z_um"][fact["focus_plane"]]
    images, step_um = tifffile.imread(real_data / "stacks" / name), np.median(np.diff(heights_um))
    even, odd = ((heights_um[first::2], images[first::2]) for first in (0, 1))

    def error_planes():
        errors_um = replay_errors_um(even, odd, step_um * np.array([0.3, -1, 2, 0.7]))
        return rms(np.nan_to_num(errors_um, nan=np.inf)) / step_um

    assert_prevented(error_planes, bound_planes, **guard)
