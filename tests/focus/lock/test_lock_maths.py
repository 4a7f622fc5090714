import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_ipfs.focus.lock.baseline import LearningTrend
from napari_ipfs.focus.lock.depth import DepthSurvey
from napari_ipfs.focus.lock.fit import Pose
from napari_ipfs.focus.lock.locate import match_frames
from napari_ipfs.focus.lock.reference import build_reference
from napari_ipfs.focus.lock.stage_map import fit_stage_map
from napari_ipfs.focus.lock.tiles import Tiles, in_frame, tile_corners
from tests.tracking.toy_view import FOCUS_UM, ToyView

ZERO_POSE = Pose(np.zeros(2))
OFFSETS = np.array([(0, 0), (2, 0), (9, 0), (-9, 0), (0, 9), (0, -9), (0, 0)], dtype=float)
TIMES = np.array([4.0, 13, 14, 15, 16, 17, 18])


@pytest.fixture(scope="module")
def reference():
    view = ToyView(noise=False, photons=30000)
    stack = ((height, view.render(FOCUS_UM + height)) for height in np.arange(-8, 8.1, 0.5))
    return build_reference(stack, tile_corners((0, 0, 96, 96), (96, 96), 1), scale=1, spacing_um=2)


@given(st.floats(-4, 4), st.floats(-20, 20), st.floats(-20, 20), st.floats(0.1, 2))
def test_any_drift_and_lamp_are_recovered(reference, z_um, down, along, lamp):
    view = ToyView(noise=False, photons=30000 * lamp, pixel_um=1, drift=(along, down, z_um))
    planes = FOCUS_UM + np.array([-2, 0, 2])
    fit = match_frames(reference, planes, [view.render(z) for z in planes], ZERO_POSE)
    assert fit.focus_um == pytest.approx(FOCUS_UM + z_um, abs=0.02)
    assert fit.pose.shift_px == pytest.approx((down, along), abs=0.05)
    assert fit.match > 0.97


@pytest.mark.parametrize("value", [0, 500, np.nan])
def test_flat_frames_match_nothing(reference, value):
    assert match_frames(reference, [-2, 0, 2], np.full((3, 96, 96), value), ZERO_POSE) is None


@given(st.integers(22, 300), st.integers(22, 300), st.data())
def test_every_box_gets_tiles_that_can_be_sampled(rows, columns, data):
    x, y = data.draw(st.integers(0, columns - 16)), data.draw(st.integers(0, rows - 16))
    box = x, y, data.draw(st.integers(16, columns - x)), data.draw(st.integers(16, rows - y))
    corners = tile_corners(box, (rows, columns), 1)
    assert len(corners)
    assert in_frame(corners, (rows, columns), 1).all()


@pytest.mark.parametrize("scale", [1, 2])
def test_tiles_know_their_slope_and_noise(scale):
    images = np.random.default_rng(0).normal(size=(3, 300, 300))
    corners = tile_corners((20, 20, 260, 260), (300, 300), scale) + 0.2
    tiles = Tiles(images, [1, 1, 1], corners, scale)
    moved = Tiles(images, [1, 1, 1], corners + np.array([0.01, 0]), scale)
    assert (moved.values() - tiles.values()) / 0.01 == pytest.approx(tiles.slopes()[0], abs=0.005)
    assert tiles.noise_variance().mean() == pytest.approx(tiles.values().var(), rel=0.12)


@given(st.floats(0.25, 30), st.floats(-3, 3))
def test_the_survey_finds_focus_and_depth_in_few_frames(depth_um, off):
    view = ToyView(side=48, depth_um=depth_um, noise=False)
    survey = DepthSurvey(FOCUS_UM + off * depth_um, 0.5, (-400, 600), away=-1)
    frames = 0
    while (z_um := survey.next_plane()) is not None:
        image = view.render(z_um)
        survey.add(z_um, image, image)
        frames += 1
    depth = survey.result()
    assert abs(depth.centre_um - FOCUS_UM) < 0.25 * depth_um
    assert 0.7 < depth.half_width_um / depth_um < 1.6  # widest from a start far out of focus
    assert frames < 30


@given(st.floats(0.05, 2), st.floats(-np.pi, np.pi), st.booleans())
def test_the_stage_map_inverts_any_camera_while_the_slide_drifts(pixel_um, angle, mirrored):
    cos, sin, sign = np.cos(angle), np.sin(angle), -1 if mirrored else 1
    camera = np.array([[cos, sin], [-sign * sin, sign * cos]]) / pixel_um
    shifts = (OFFSETS - np.outer(TIMES, [0.01, 0])) @ camera.T
    stage_map = fit_stage_map(TIMES, OFFSETS, shifts, np.eye(2))
    offset, drift = np.array([3.0, 1.0]), np.array([5.0, -2.0])
    assert stage_map.drift_um(offset, camera @ (offset - drift)) == pytest.approx(drift, abs=1e-4)


def test_a_stage_with_one_dead_axis_measures_the_other():
    stage_map = fit_stage_map(TIMES, OFFSETS, OFFSETS * [3, 0], np.eye(2))
    assert stage_map.drift_um(np.zeros(2), np.array([-6.0, 9.0])) == pytest.approx([2, 0])
    assert stage_map.sigma_um(np.zeros(2), np.eye(2)) > 1


@given(st.floats(0.005, 0.05), st.floats(-0.002, 0.002))
def test_zero_is_before_any_drift_and_ignores_a_tilt(rate, tilt):
    focus = 100 + rate * TIMES + tilt * OFFSETS[:, 0]
    baseline = LearningTrend(0, TIMES, focus, np.full(7, 0.001), OFFSETS, 0.1).baseline()
    assert baseline.z_um == pytest.approx(100, abs=0.001)


def test_a_drift_that_later_turns_back_does_not_move_the_zero():
    times_s = np.array([8.0, 17, 19, 21, 23, 25, 26])
    focus = 100 + 0.0017 * times_s + [0, 0.002, -0.002, 0.001, 0.002, -0.002, 0]
    trend = LearningTrend(0, times_s, focus, np.full(7, 0.002), OFFSETS, 0.1)
    assert trend.baseline((1500, 100.0)).z_um == pytest.approx(100, abs=0.006)


def test_after_a_jump_only_the_first_look_is_zero():
    focus = 100 + 2.0 * (TIMES > 14.5)
    assert LearningTrend(0, TIMES, focus, np.full(7, 0.001), OFFSETS, 0.1).baseline().z_um == 100
