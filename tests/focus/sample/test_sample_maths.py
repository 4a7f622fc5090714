"""The sample's focus on a simple optical model that shares nothing with the virtual microscope."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import ndimage

from benchmarks import sample_stacks
from napari_ipfs.focus.sample import (
    FRAME,
    STACK,
    SampleFollower,
    SampleProblem,
    SampleReference,
    SampleStack,
)
from napari_ipfs.focus.sample.motion import Motion

Z_UM = np.arange(-2.0, 3)


def stack(kind, seed, height_um, brightness=1.0):
    """Dots at one height. They blur with defocus, and clear ones gain contrast in proportion."""
    random = np.random.default_rng(seed)
    dots = np.zeros((128, 128))
    dots[tuple(random.integers(0, 128, (2, 150)))] = 1
    planes = []
    for defocus_um in Z_UM - height_um:
        if kind == "clear":
            blurred = ndimage.gaussian_laplace(dots, np.hypot(2, 0.7 * defocus_um))
            light = 4000 * (1 + 15 * defocus_um * blurred)
        else:
            blurred = ndimage.gaussian_filter(dots, np.hypot(1.2, 1.8 * defocus_um))
            light = 50 + 20_000 * blurred if kind == "glowing" else 4000 * np.exp(-3 * blurred)
        planes.append(100 + random.poisson(brightness * light.clip(0)).astype(np.uint16))
    return SampleStack(planes, list(Z_UM), 65535)


def follow(*stacks, region=None, source=STACK):
    """The looks of a follower that is given stacks, all imaged at one place, ten minutes apart."""
    follower, looks = SampleFollower(5, stacks[0].planes[0].shape, region), []
    for index, each in enumerate(stacks):
        outcome = follower.look(600.0 * index, source, {"GFP": each}, np.zeros(3))
        if outcome.reference:  # as after a resume
            stored = SampleReference.from_arrays(outcome.reference.to_arrays())
            follower.remember(outcome._replace(reference=stored))
        follower.apply(outcome.look)
        looks.append(outcome.look)
    return follower, looks


def tissue(shift, seed=0):
    """A part of a volume that has no sharpest plane, moved by some planes, rows and columns."""
    volume = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(24, 128, 128)), (1, 3, 3)
    )
    moved = ndimage.shift(volume / volume.std(), shift, mode="grid-wrap")[9:14, 16:-16, 16:-16]
    return SampleStack(np.random.default_rng(seed).poisson(300 * np.exp(moved / 2)), Z_UM, 65535)


def blobs(*places):
    """Small clumps, each with its own height, row, column and look."""
    planes, (rows, columns) = np.full((5, 128, 128), 100.0), np.indices((128, 128))
    for height_um, row, column, seed in places:
        spots = np.random.default_rng(seed).normal((row, column), 4, (12, 2))
        for plane, sigma in zip(planes, np.hypot(1.3, 1.5 * (Z_UM - height_um)), strict=True):
            for y, x in spots:
                plane += (
                    4000 / sigma**2 * np.exp(-(np.hypot(rows - y, columns - x) ** 2) / 2 / sigma**2)
                )
    return SampleStack(np.random.default_rng(0).poisson(planes), Z_UM, 65535)


@settings(max_examples=20)
@given(
    kind=st.sampled_from(["glowing", "dark", "clear"]),
    first_um=st.floats(-0.8, 0.8),
    move_um=st.floats(-1, 1),
    brightness=st.floats(0.5, 1.5),
    seed=st.integers(0, 1000),
)
def test_a_move_is_measured_on_other_cells(kind, first_um, move_um, brightness, seed):
    later = stack(kind, seed + 1, first_um + move_um, brightness)
    _, (_, look) = follow(stack(kind, seed, first_um), later)
    assert look.offset_um == pytest.approx(move_um, abs=0.2)
    assert look.sharpest_um == pytest.approx(first_um + move_um, abs=0.25)


@settings(max_examples=10)
@given(planes=st.floats(-2, 2), rows=st.floats(-15, 15), columns=st.floats(-15, 15))
def test_a_thick_sample_is_measured_on_all_three_axes(planes, rows, columns):
    _, (_, look) = follow(tissue((0, 0, 0)), tissue((planes, rows, columns), seed=1))
    assert look.offset_um == pytest.approx(planes, abs=0.1)
    assert look.place_px == pytest.approx((rows, columns), abs=0.5)


def test_a_thick_sample_has_no_sharpest_plane():
    assert np.isnan(follow(tissue((0, 0, 0)))[1][0].sharpest_um)


def test_a_single_plane_shows_only_x_and_y():
    planes = [tissue(shift).planes[2:3] for shift in ((0, 0, 0), (0, 6, -9))]
    _, (_, look) = follow(*(SampleStack(each, [0], 65535) for each in planes), source=FRAME)
    assert look.place_px == pytest.approx((6, -9), abs=0.5)
    assert np.isnan(look.offset_um)


@pytest.mark.parametrize(("region", "speed"), [((10, 5, 40, 40), 7), ((70, 45, 40, 40), 0)])
def test_a_region_stays_with_its_content(region, speed):
    stacks = [blobs((0.2 * t, 30, 25 + 7 * t, 1), (0, 90, 65, 2)) for t in range(8)]
    _, looks = follow(*stacks, region=region)
    assert looks[-1].place_px == pytest.approx((0, 7 * speed), abs=1)
    assert looks[-1].offset_um == pytest.approx(1.4 * bool(speed), abs=0.15)


def test_a_region_follows_a_cell_whose_outline_moves_while_its_parts_stay():
    random, (rows, columns), frames = np.random.default_rng(0), np.indices((128, 128)), []
    parts = ndimage.gaussian_filter(random.normal(size=(128, 128)), 1.5)
    for column in range(36, 76, 4):
        outline = np.exp(-((np.hypot(rows - 60, columns - column) / 16) ** 4))
        frames.append(SampleStack([random.poisson(2000 * (1 + parts * outline))], [0], 65535))
    _, looks = follow(*frames, region=(28, 4, 64, 64), source=FRAME)
    assert looks[-1].place_px == pytest.approx((0, 36), abs=3)


def test_an_object_that_has_left_its_stack_is_given_no_height():
    _, (_, look) = follow(blobs((0, 60, 30, 1)), blobs((4, 60, 30, 2)), region=(36, 6, 48, 48))
    assert np.isnan(look.offset_um)


def test_a_small_object_far_away_counts_only_when_it_is_seen_again():
    here, there = blobs((0, 30, 30, 1)), blobs((1, 70, 60, 1))
    _, looks = follow(here, here, there, there)
    assert looks[2].note == SampleProblem.NOT_RECOGNISED
    assert (looks[3].offset_um, *looks[3].place_px) == pytest.approx((1, 40, 30), abs=0.3)


@pytest.mark.parametrize(("after", "expected_um"), [(blobs(), 0), (blobs((1.3, 30, 30, 1)), 1.3)])
def test_a_jump_is_taken_back_unless_the_next_look_finds_the_sample(after, expected_um):
    here, jumped = blobs((0, 30, 30, 1)), blobs((1.3, 30, 30, 1))
    assert follow(here, here, here, jumped)[0].predict(2400)[0] == pytest.approx(1.3, abs=0.15)
    follower, _ = follow(here, here, here, jumped, after)
    assert follower.predict(3000)[0] == pytest.approx(expected_um, abs=0.15)


def test_a_hidden_sample_is_expected_to_go_on_for_three_intervals_with_no_stated_error():
    follower, _ = follow(*(blobs((0.2 * t, 30, 30, 1)) for t in range(5)), blobs())
    places_um = [follower.predict(600 * t)[0] for t in (6, 7, 20)]
    assert places_um == pytest.approx([1.2, 1.4, 1.4], abs=0.1)
    assert np.isnan(follower.error_um(600 * 6))


@given(
    arrays.arrays(
        st.sampled_from([np.uint8, np.uint16]),
        st.tuples(st.integers(3, 6), st.integers(1, 70), st.integers(1, 70)),
    )
)
def test_any_frames_give_a_problem_or_a_finite_offset(planes):
    frames = SampleStack(list(planes), list(range(len(planes))), np.iinfo(planes.dtype).max)
    follower, (_, look) = follow(frames, frames)
    assert look.note or np.isfinite([look.offset_um, look.uncertainty_um]).all()
    assert np.isfinite(follower.predict(1200)).all()


def test_flicker_and_dust_on_the_camera_are_no_sample():
    random = np.random.default_rng(0)
    dust = np.exp(-8 * ndimage.gaussian_filter(1.0 * (random.random((128, 128)) < 0.003), 2))
    planes = [random.poisson(8000 * gain * dust) for gain in (1, 1.06, 0.95, 1.03, 0.98)]
    assert follow(SampleStack(planes, Z_UM, 65535))[1][0].note == SampleProblem.EMPTY


@settings(max_examples=30)
@given(rate=st.floats(-1, 1), step_um=st.floats(-8, 8))
def test_a_creep_is_predicted_and_a_step_is_not_taken_for_one(rate, step_um):
    motion = Motion(1, 0)
    for index in range(1, 30):
        motion = motion.updated(600 * index, rate * index + step_um * (index >= 20), 0.01)
    assert motion.predict(600 * 30) == pytest.approx(rate * 30 + step_um, abs=0.05)


@pytest.mark.parametrize(("walk_um", "noise_um"), [(0.3, 0.01), (0, 0.1), (0.1, 0.1)])
def test_the_stated_error_is_within_a_factor_of_two_of_the_true_one(walk_um, noise_um):
    random, motion, results = np.random.default_rng(1), Motion(1, 0), []
    for index, true_um in enumerate(np.cumsum(random.normal(0, walk_um, 300)), 1):
        results.append((motion.predict(index) - true_um, motion.error(index)))
        motion = motion.updated(index, true_um + random.normal(0, noise_um), noise_um)
    error_um, stated_um = np.sqrt(np.mean(np.square(results[1:]), axis=0))
    assert 0.5 < stated_um / error_um < 2


def test_real_stacks_are_measured_to_a_quarter_of_a_step(real_data):
    trials = {
        t.name: sample_stacks.errors_in_steps(t) for t in sample_stacks.trials(real_data / "sweeps")
    }
    measured = [errors for errors in trials.values() if np.isfinite(errors).mean() >= 0.75]
    assert len(measured) >= len(trials) - 1  # one shows only the flank of its cells' peak
    assert max(np.sqrt(np.nanmean(errors**2)) for errors in measured) <= 0.25
