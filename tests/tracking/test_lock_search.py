"""The lock when the mark is not where it should be."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from napari_ipfs import Marker
from napari_ipfs.tracking.lock import learning
from napari_ipfs.tracking.lock.matching import CandidateMatch, Matcher
from napari_ipfs.tracking.protocol import Shift
from tests.tracking.toy_view import FOCUS_UM, ToyView, draw, learned, measure

Z_ONLY = {"xy_search_radius": 0}


def search(view, lock, seconds=30, calls=40):
    """Measure until the lock finds the mark or gives up, holding it to every deadline."""
    for _ in range(calls):
        start_s = view.now()
        result = measure(view, lock, seconds=seconds)
        assert view.now() - start_s <= max(seconds, 0.91)
        if not result.searching:
            return result
    raise AssertionError("It is still searching.")


@pytest.mark.parametrize("depth_um", [0.25, 2])
@pytest.mark.parametrize("jump_um", [-30, 30])
def test_a_jump_is_found_within_the_default_delay(depth_um, jump_um):
    view, lock = learned(depth_um=depth_um, dirt=1, side=64)
    view.drift = (1, 2, jump_um)
    assert measure(view, lock).drift.z == pytest.approx(jump_um, abs=depth_um / 30)


@pytest.mark.parametrize("toward", [1, -1])
def test_the_search_goes_away_from_the_sample_first_and_no_further_than_the_mark(toward):
    view, lock = learned(depth_um=0.6, toward_sample=toward, side=64)
    view.drift, view.visits = (0, 0, 25 * toward), []
    assert measure(view, lock).drift
    nearness = [toward * (z - FOCUS_UM) for _, _, z in view.visits]
    assert nearness.index(min(nearness)) < np.argmax(np.array(nearness) > 10)
    assert min(nearness) < -47
    assert max(nearness) < 32


@pytest.mark.parametrize("seconds", [0, 2.5])
def test_a_search_goes_on_from_call_to_call(seconds):
    view, lock = learned(side=64)
    view.drift = (0, 0, 30)
    assert measure(view, lock, seconds=seconds).searching
    found = search(view, lock, seconds).drift
    assert found.z == pytest.approx(30, abs=0.1)  # no time was left to centre the frames on it
    assert measure(view, lock, found, seconds).drift.z == pytest.approx(30, abs=0.02)


def test_with_one_triplet_at_a_time_the_search_alternates_with_the_expected_place():
    view, lock = learned(Z_ONLY, side=64)
    view.drift = (0, 0, 30)
    results = [measure(view, lock, seconds=0)]
    while results[-1].searching:
        results.append(measure(view, lock, seconds=0))
    planes_um = [[z for z, _ in result.curve] for result in results]
    expected_um, first_probe_um, again_um, second_probe_um = planes_um[:4]
    assert expected_um == again_um != first_probe_um != second_probe_um != expected_um
    assert np.ptp(planes_um[-2]) > 2 * np.ptp(planes_um[-1])  # a probe's find is confirmed at once
    assert results[-1].drift.z == pytest.approx(30, abs=0.1)

    view.show(0 * view.cover)
    given_up = search(view, lock)
    assert (given_up.drift, given_up.searching) == (None, False)


@pytest.mark.parametrize("drift", [(25, -10, 0), (-22, 14, -20), (45, 0, 15)])
def test_a_slide_put_back_in_another_field_is_found(drift):
    view, lock = learned({"xy_search_radius": 60}, angle=1)
    view.drift = drift
    assert search(view, lock).drift == pytest.approx(drift, abs=0.06)
    assert max(np.hypot(x, y) for x, y, _ in view.visits) <= 60


@pytest.mark.parametrize("impostor", ["disc", "texture", "edge", "speck"])
def test_something_else_that_is_sharp_is_not_accepted(impostor):
    view, lock = learned(Z_ONLY, dirt=1)
    view.show(draw(impostor, 288, seed=5, radius=18))
    view.drift = (0, 0, 4)
    result = search(view, lock)
    assert result.drift is None
    assert result.note == "nothing matches the reference"


def test_a_mark_out_of_bounds_is_not_guessed_at():
    view, lock = learned(Z_ONLY, z_bounds=(FOCUS_UM - 10, FOCUS_UM + 10))
    view.drift = (0, 0, 22)
    assert search(view, lock).drift is None


@pytest.mark.parametrize(
    ("corrupt", "note"),
    [
        (lambda image, _: 0 * image, "blank"),
        (lambda image, _: np.full_like(image, 65535), "overexposed"),
        (lambda _, frozen: frozen, "repeated"),
    ],
)
def test_a_camera_with_no_signal_gives_no_drift_and_no_search(corrupt, note):
    view, lock = learned(side=64)
    frozen = view.render(FOCUS_UM)
    view.corrupt, view.visits = lambda image: corrupt(image, frozen), []
    result = measure(view, lock)
    assert (result.drift, result.searching) == (None, False)
    assert note in result.note
    assert max(abs(z - FOCUS_UM) for _, _, z in view.visits) < 3
    view.corrupt = None
    assert abs(measure(view, lock).drift.z) < 0.03


def test_with_the_lamp_off_the_search_is_short():
    view, lock = learned(side=64)
    view.photons, view.visits = 0, []
    assert search(view, lock).drift is None
    assert len(view.visits) < 70


# A first frame that repeats the visit before is for the camera to notice.
@pytest.mark.parametrize(
    ("which", "fault"),
    [*product([1, 2, 3], ["dark", "half the light"]), (2, "repeat"), (3, "repeat")],
)
def test_one_corrupt_frame_never_gives_a_wrong_number(which, fault):
    view, lock = learned(Z_ONLY, side=64)
    view.drift, view.visits, last = (0, 0, 0.5), [], [None]

    def corrupt(image):
        corrupted = {"dark": image // 40, "repeat": last[0], "half the light": image * 0.6}[fault]
        last[0] = corrupted if len(view.visits) == which else image
        return last[0]

    view.corrupt = corrupt
    assert measure(view, lock).drift.z == pytest.approx(0.5, abs=0.05)


def test_a_long_absence_costs_little_light_and_ends_in_a_lock():
    view, lock = learned({"xy_search_radius": 20}, side=64)
    cover = view.cover
    view.show(0 * cover)
    assert search(view, lock).drift is None
    start_s, view.visits = view.now(), []
    while view.now() < start_s + 2 * 3600:
        view.time_s += 120
        assert measure(view, lock, Shift(), 100).drift is None
    assert 0.3 * len(view.visits) < 0.1 * 2 * 3600
    assert min(z for _, _, z in view.visits) < FOCUS_UM - 40  # it did start over

    view.show(cover)
    view.drift = (3, 0, -14)
    assert measure(view, lock).drift == pytest.approx(view.drift, abs=0.05)


def test_a_mark_that_comes_back_in_bounds_is_found_at_the_next_visit():
    view, lock = learned(Z_ONLY, z_bounds=(FOCUS_UM - 20, FOCUS_UM + 20))
    view.drift, held = (0, 0, 45), Shift(z=19)
    assert measure(view, lock, held).drift is None
    view.drift = (0, 0, 0)
    assert measure(view, lock, held).drift.z == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize(
    ("offset_um", "match", "significance", "is_accepted"),
    [(0, 0.7, 16, True), (40, 0.7, 16, False), (40, 0.7, 200, True), (40, 0.97, 16, True)],
)
def test_a_weak_match_far_away_must_stand_well_above_chance(
    offset_um, match, significance, is_accepted
):
    view = ToyView(kind="texture")
    _, (calibrated, triplet, fit), _ = learning.learn(
        view, Marker(x=0, y=0, z=FOCUS_UM), view.lock()._focus
    )
    elsewhere = replace(triplet, offset_um=np.array([offset_um, 0.0]))
    candidate = CandidateMatch(
        calibrated, elsewhere, replace(fit, match=match, significance=significance)
    )
    assert Matcher(calibrated).is_accepted(candidate, Shift()) == is_accepted
