import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from napari_ipfs.errors import InputError
from napari_ipfs.focus.surface import DriftField

ANGLES = np.arange(6) * np.pi / 3
SEVEN = np.vstack([[0, 0], 5000 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])])
GRID = 4000.0 * (np.indices((3, 3)).reshape(2, -1).T - 1)
TRIANGLE = np.array([[0, 0], [6000, 0], [1000, 5000]])
AMONG = np.random.default_rng(0).uniform(-3000, 3000, (20, 2))
LAYOUTS = st.lists(
    st.tuples(*[st.sampled_from([0, 1, 3000, 6000]) | st.floats(-5e4, 5e4)] * 2),
    min_size=1,
    max_size=9,
)


def tilt(xy):
    return 1 + xy @ (4e-4, -3e-4)


def bow(xy):
    x, y = xy.T / 5000
    return tilt(xy) + 4 * x**2 + 2 * y**2 - 1.5 * x * y


def feed(field, heights, sigma=0.02, without=()):
    sigmas = np.broadcast_to(sigma, len(heights))
    field.update(
        {i: ((0, 0, z), sigmas[i], np.nan) for i, z in enumerate(heights) if i not in without}
    )
    return field


def heights(field, places=AMONG):
    return np.array([field.at(*xy).z for xy in places])


def test_there_is_no_drift_before_a_measurement():
    field = DriftField(SEVEN)
    field.update({})
    assert field.at(1, 2)[:3] == (0, 0, 0)
    assert np.isnan([field.at(1, 2).error_um, field.bending_um]).all()


@given(LAYOUTS, st.lists(st.floats(-50, 50), min_size=1, max_size=3))
def test_markers_that_agree_give_their_drift_at_once(layout, drifts):
    field = DriftField(layout)
    for drift in drifts:
        field.update({i: ((drift, -1, drift), 0.01 * (i + 1), 0.1) for i in range(len(layout))})
        assert field.at(7000, -90000)[:3] == pytest.approx((drift, -1, drift), abs=1e-9)


@given(LAYOUTS, st.integers(0, 100))
@example([(0, 0), (5401, 19172), (3513, 183), (2176, 20), (3000, 0), (0, 20038)], 27)
def test_the_surface_is_tame_whatever_the_markers_say(layout, seed):
    rng = np.random.default_rng(seed)
    field = feed(DriftField(layout), rng.uniform(-1, 1, len(layout)), rng.uniform(0, 0.1))
    for place in (*layout, (0, 2000), (3000, 10_000), (1e7, -1e7)):
        estimate = field.at(*place)
        assert abs(estimate.z) <= 1 + 3 * 2
        assert estimate.error_um >= 0


def test_three_markers_give_a_plane_beyond_their_triangle_too():
    field = feed(DriftField(TRIANGLE), tilt(TRIANGLE))
    places = AMONG + 2000
    assert heights(field, places) == pytest.approx(tilt(places), abs=0.002)
    assert np.isnan(field.bending_um)


@pytest.mark.parametrize("line", [[0, 4000], [0, 1500, 4000], [0, 0, 1000, 3000, 4000]])
def test_markers_in_a_line_give_a_slope_along_it_only(line):
    field = feed(DriftField(np.outer(line, (0.6, 0.8))), np.divide(line, 1000))
    assert field.at(1200, 1600).z == pytest.approx(2, abs=0.005)
    assert field.at(1200 - 4000, 1600 + 3000).z == pytest.approx(2, abs=0.005)


def test_a_bow_along_a_crooked_line_is_not_a_steep_tilt_across_it():
    field = feed(DriftField([(-4000, 0), (0, 15), (4000, 0)]), [0, 2, 0])
    assert heights(field, [(0, -1000), (0, 1000)]) == pytest.approx(2, abs=0.2)


def test_markers_at_one_place_are_weighted_by_uncertainty():
    field = feed(DriftField([(5, 5), (5, 5)]), [1.0, 1.1], sigma=[0.1, 0.2])
    assert field.at(900, 0).z == pytest.approx(1.02, abs=1e-4)


def test_an_uncertain_marker_hardly_counts():
    field = feed(DriftField(GRID), tilt(GRID) + 0.8 * np.eye(9)[2], 0.02 + np.eye(9)[2])
    assert heights(field, GRID) == pytest.approx(tilt(GRID), abs=0.01)


@pytest.mark.parametrize("shape", [bow, lambda xy: 8 * np.sum((xy / 5000) ** 2, axis=1)])
def test_seven_markers_follow_a_bow(shape):
    noise = np.random.default_rng(0).normal(0, 0.02, 7)
    field = feed(DriftField(SEVEN), shape(SEVEN) + noise)
    assert heights(field) == pytest.approx(shape(AMONG), abs=0.05)
    assert field.bending_um < 0.1
    assert not field.suspects


@pytest.mark.parametrize("angle", [0, 0.3, 1, 2])
def test_a_bow_that_is_not_quite_quadratic_is_still_a_bow(angle):
    def dome(xy):
        turned = (xy @ (1, 1j)) * np.exp(1j * angle) / 5000
        return tilt(xy) + 6 * np.cos(1.2 * turned.real - 0.2) * np.cos(0.9 * turned.imag)

    field = feed(DriftField(SEVEN), dome(SEVEN))
    assert np.sqrt(np.mean((heights(field) - dome(AMONG)) ** 2)) < 0.22
    assert field.bending_um < 1


def test_bends_too_fine_for_the_markers_show_in_the_error():
    rng = np.random.default_rng(0)
    scores, bending = [], []
    for _ in range(15):
        waves, phases = rng.normal(0, 1 / 4000, (2, 6)), rng.uniform(0, 7, 6)
        field = feed(DriftField(SEVEN), np.sin(SEVEN @ waves + phases).sum(axis=1))
        misses = heights(field) - np.sin(AMONG @ waves + phases).sum(axis=1)
        scores += list(misses / [field.at(*xy).error_um for xy in AMONG])
        bending.append(field.bending_um)
    assert 0.75 < np.mean(np.abs(scores) < 2) < 1  # what lies between markers is only guessed
    assert np.median(bending) > 0.3


def test_far_outside_is_flagged_bounded_and_doubted():
    field = feed(DriftField(SEVEN), bow(SEVEN))
    inside, far, further = (field.at(x, 0) for x in (4000, 1e5, 1e7))
    assert (inside.outside, far.outside) == (False, True)
    assert far.z == pytest.approx(further.z, abs=10)
    assert far.error_um > 100 * inside.error_um
    assert not DriftField([(0, 0)]).at(1700, 800).outside


@pytest.mark.parametrize("layout", [TRIANGLE[:2], TRIANGLE, SEVEN])
def test_dropping_and_readmitting_make_no_step(layout):
    field = feed(DriftField(layout), bow(layout))
    before = heights(field)
    for shift, without in enumerate([{0}, {0}, range(len(layout) - 1), {1}, (), ()]):
        feed(field, bow(layout) + shift, without=without)
        assert heights(field) == pytest.approx(before + shift, abs=1e-6)


def test_a_missing_marker_follows_the_others_without_creeping():
    rng = np.random.default_rng(0)
    field = feed(DriftField(GRID), np.zeros(9))
    for share in np.linspace(0, 1, 100):
        feed(field, share * bow(GRID) + rng.normal(0, 0.02, 9), without={8})
    assert heights(field) == pytest.approx(bow(AMONG), abs=0.08)
    assert field.at(*GRID[8]).error_um > field.at(*GRID[0]).error_um


@pytest.mark.parametrize(("layout", "wrong"), [(SEVEN, [2]), (GRID, [4]), (GRID, [0, 5])])
def test_markers_that_jump_alone_are_set_aside_until_they_return(layout, wrong):
    field = feed(DriftField(layout), bow(layout))
    fault = np.zeros(len(layout))
    for shift, index in enumerate([*wrong, wrong[0]]):
        fault[index] = 6
        feed(field, bow(layout) + shift + fault)
        assert heights(field) == pytest.approx(bow(AMONG) + shift, abs=0.05)
    assert field.suspects == set(wrong)
    assert not feed(field, bow(layout)).suspects


def test_a_marker_that_strays_slowly_is_set_aside():
    field = DriftField(GRID)
    for fault in np.arange(0, 8, 0.25):
        feed(field, tilt(GRID) + fault * np.eye(9)[2])
    assert field.suspects == {2}
    assert heights(field) == pytest.approx(tilt(AMONG), abs=0.15)


def test_a_replaced_marker_makes_no_step_and_is_followed():
    field = feed(DriftField(TRIANGLE), bow(TRIANGLE))
    before, new = heights(field), np.array([[-2000.0, -1000]])
    drift = np.append(heights(field, new), bow(TRIANGLE)[1:])
    field.replace(0, new[0])
    assert heights(field) == pytest.approx(before, abs=1e-12)
    feed(field, drift + tilt(np.vstack([new, TRIANGLE[1:]])))
    assert heights(field) == pytest.approx(before + tilt(AMONG), abs=0.005)


def turned(xy, angle=1e-3):
    return (3, -2) + xy @ [[np.cos(angle) - 1, np.sin(angle)], [-np.sin(angle), np.cos(angle) - 1]]


def feed_xy(field, shifts, sigma=0.05, without=()):
    field.update({i: ((*xy, 0), 0.02, sigma) for i, xy in enumerate(shifts) if i not in without})
    return field


@pytest.mark.parametrize("layout", [TRIANGLE[:2], TRIANGLE, SEVEN])
def test_xy_follows_shift_and_rotation_through_a_drop(layout):
    field = feed_xy(DriftField(layout), turned(layout))
    assert field.at(*AMONG[0])[:2] == pytest.approx(turned(AMONG[0]), abs=1e-4)
    feed_xy(field, turned(layout) + 1, without={0})
    assert field.at(*AMONG[0])[:2] == pytest.approx(turned(AMONG[0]) + 1, abs=1e-4)


def test_xy_noise_is_not_a_rotation():
    field = feed_xy(DriftField([(0, 0), (500, 0)]), [(1, 0.3), (1, -0.3)], sigma=0.5)
    assert field.at(0, 700)[:2] == pytest.approx((1, 0))


def test_xy_outvotes_a_stray_marker():
    field = feed_xy(DriftField(SEVEN), turned(SEVEN) + 20 * np.eye(7)[:, 3:4])
    assert field.at(*AMONG[0])[:2] == pytest.approx(turned(AMONG[0]), abs=0.01)


def test_unmeasured_values_change_nothing():
    field = feed_xy(DriftField([(0, 0)]), [(1, 2)])
    field.update({0: ((0, 0, 3), np.nan, np.nan)})
    field.update({0: ((9, 9, np.nan), 0.1, 0.1)})
    assert field.at(0, 0)[:3] == (1, 2, 3)


def test_bad_input():
    with pytest.raises(InputError, match="one or more"):
        DriftField([])
    with pytest.raises(InputError, match="no marker 3"):
        feed(DriftField(TRIANGLE), [0, 0, 0, 0])
