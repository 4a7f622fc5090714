"""The lock while the mark is where it should be, on optics that it was told nothing about."""

import io
import json

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from scipy.interpolate import interp1d

from napari_ipfs.errors import MarkerError
from napari_ipfs.experiment.settings import Region
from napari_ipfs.tracking.protocol import Shift
from tests.tracking.toy_view import FOCUS_UM, ToyView, draw, learned, measure


def follow(view, lock, visits=5):
    """Drift at random, and return the measurements and their errors."""
    random = np.random.default_rng(1)
    results, errors, drift = [], [], Shift()
    steps = np.array([3 * view.pixel_um, 3 * view.pixel_um, 0.3 * view.depth_um])
    for _ in range(visits):
        view.drift = view.drift + steps * random.normal(size=3)
        results.append(measure(view, lock, drift))
        drift = results[-1].drift
        errors.append(drift - view.true_drift)
    return results, np.array(errors)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(
    "optics",
    [
        {},
        {"depth_um": 0.25, "pixel_um": 0.05, "side": 64},
        {"depth_um": 30, "pixel_um": 2, "psf_px": 0.7},
        {"noise": False},
        {"toward_sample": -1, "kind": "texture"},
        {"dirt": 1, "walk_px": 2, "angle": 1, "mirrored": True, "photons": 12000},
        {"light": "emitting", "flicker": 0.03},
        {"light": "phase", "photons": 30000},
    ],
    ids=str,
)
def test_three_frames_give_a_hundredth_of_the_depth(optics):
    view, lock = learned(**optics)
    results, errors = follow(view, lock)
    assert rms(errors[:, 2]) < view.depth_um / 100
    assert rms(errors[:, :2]) < 0.1 * view.pixel_um
    assert [len(result.curve) for result in results] == [3] * 5
    assert all(result.match > 0.9 and not result.warnings for result in results)
    assert len({result.image.shape for result in results}) == 1


@pytest.mark.parametrize(
    "optics",
    [
        {"photons": 180, "saturation": 255, "offset": 0},
        {"photons": 400, "saturation": 255, "offset": 0},
        {"kind": "speck"},
        {"psf_px": 6, "side": 160, "photons": 500},
    ],
    ids=["8 bit", "clipped", "one speck", "oversampled"],
)
def test_a_poor_marker_still_serves(optics):
    view, lock = learned(**optics)
    assert rms(follow(view, lock)[1][:, 2]) < view.depth_um / 30


def test_dim_light_takes_more_frames_unless_time_is_up():
    view, lock = learned(photons=60, flicker=0.03)
    patient, cut_short = measure(view, lock), measure(view, lock, seconds=0)
    assert len(patient.curve) > len(cut_short.curve) == 3
    assert patient.z_uncertainty_um < cut_short.z_uncertainty_um
    assert (patient.cut_short, cut_short.cut_short) == (False, True)
    assert abs(patient.drift.z) < view.depth_um / 20


@pytest.mark.parametrize("cause", [{"photons": 300}, {"z_error_um": 0.05}], ids=str)
def test_the_uncertainty_is_honest(cause):
    scores = []
    for seed in range(4):
        view, lock = learned(seed=seed, side=64, **cause)
        results, errors = follow(view, lock, 8)
        scores += list(errors[:, 2] / [result.z_uncertainty_um for result in results])
    assert 0.5 < rms(scores) < 1.5


@pytest.mark.parametrize("off_um", [-6, 5])
def test_a_marker_learned_out_of_focus_starts_at_no_drift(off_um):
    view = ToyView(dirt=1)
    lock = view.lock(off_um)
    assert lock.learn().drift == Shift()
    assert abs(measure(view, lock).drift.z) < 0.03


def test_drift_during_learning_counts_from_its_start():
    view, lock = learned(rate_um_per_s=0.02)
    result = measure(view, lock)
    assert view.true_drift[2] > 0.35
    assert result.drift.z == pytest.approx(view.true_drift[2], abs=0.035)


@pytest.mark.parametrize("frame", range(18, 56, 3))
@pytest.mark.parametrize("jump_um", [2.0, -1.0])
def test_a_jump_while_learning_does_not_corrupt_the_reference(frame, jump_um):
    view = ToyView()

    def jump(image):
        view.drift = (0, 0, jump_um * (len(view.visits) > frame))
        return image

    view.corrupt = jump
    lock = view.lock()
    lock.learn()
    assert measure(view, lock).drift.z == pytest.approx(jump_um, abs=0.04)


@pytest.mark.parametrize(("low", "high"), [(-1, 1), (-40, 0), (-0.2, 30)])
def test_tight_and_one_sided_bounds(low, high):
    view, lock = learned(z_bounds=(FOCUS_UM + low, FOCUS_UM + high))
    view.drift = (0, 0, 0.8 if high > 0 else -0.8)
    assert measure(view, lock).drift.z == pytest.approx(view.drift[2], abs=0.05)


def test_the_stage_follows_the_mark_out_of_its_first_field():
    view, lock = learned(angle=2.2, mirrored=True)
    drift = Shift()
    for step in range(1, 13):
        view.drift = (3.0 * step, -2.0 * step, 0.1 * step)
        drift = measure(view, lock, drift).drift
        assert drift == pytest.approx(view.drift, abs=0.04)
    assert view.visits[-1][:2] == pytest.approx(view.drift[:2], abs=4)


def test_the_stage_stays_inside_the_radius():
    view, lock = learned({"xy_search_radius": 4})
    view.drift = (7, 0, 0)
    result = measure(view, lock, Shift(7, 0, 0))
    assert result.drift.x == pytest.approx(7, abs=0.05)
    assert "beyond xy_search_radius" in result.warnings["leaving"]
    assert max(np.hypot(x, y) for x, y, _ in view.visits) <= 4


def test_a_rough_stage_shows_in_the_xy_uncertainty():
    view, lock = learned(stage_error_um=0.5)
    results, errors = follow(view, lock)
    assert all(0.3 < result.xy_uncertainty_um < 0.9 for result in results)
    assert rms(errors[:, 2]) < view.depth_um / 100


def test_a_stage_that_moves_nothing_leaves_xy_unmeasured():
    view, lock = learned(stage_moves=False)
    results, errors = follow(view, lock)
    assert all(r.drift[:2] == (0, 0) and np.isnan(r.xy_uncertainty_um) for r in results)
    assert rms(errors[:, 2]) < view.depth_um / 100


def test_a_straight_edge_gives_only_the_drift_across_it():
    view, lock = learned(kind="edge")
    results, errors = follow(view, lock)
    assert all(result.xy_uncertainty_um > 1 for result in results)
    assert rms(errors[:, :2] @ [0.9, 0.436]) < 0.05
    assert rms(errors[:, 2]) < view.depth_um / 100


def test_a_fading_mark_is_followed_with_one_warning():
    view, lock = learned(photons=20000)
    cover, warnings = view.cover, []
    for left in np.geomspace(0.9, 0.04, 16):
        view.show(cover * left)
        result = measure(view, lock)
        assert abs(result.drift.z) < 0.15
        warnings += [(left, *warning) for warning in result.warnings.items()]
    assert {code for _, code, _ in warnings} == {"fading"}
    left, _, text = warnings[0]
    assert text.startswith("is fading")
    assert left > 0.4


def test_an_eroded_mark_is_recorded_again_without_creep_and_survives_a_resume():
    view, lock = learned(side=128, photons=20000)
    results = []
    for radius in np.linspace(38.4, 28, 22):
        view.show(draw("blot", 384, radius=radius))
        results.append(measure(view, lock))
    assert any(result.renewed and result.note for result in results)
    assert max(abs(result.drift.z) for result in results) < view.depth_um / 30

    restored = view.lock()
    restored.use_reference(lock.reference())
    assert abs(measure(view, restored).drift.z) < view.depth_um / 30


def test_a_reference_is_plain_arrays_that_find_a_moved_slide():
    view, lock = learned(angle=0.5)
    file = io.BytesIO()
    np.savez(file, **lock.reference())
    file.seek(0)
    restored, visits = view.lock(), len(view.visits)
    restored.use_reference(dict(np.load(file, allow_pickle=False)))
    assert (restored.region, len(view.visits)) == (lock.region, visits)
    view.drift = (8, -5, 14)
    view.show(ndimage.rotate(view.cover, 2, reshape=False, order=1))
    assert measure(view, restored).drift == pytest.approx(view.drift, abs=0.06)


@pytest.mark.parametrize("first", range(0, 13, 3))
def test_corrupt_frames_while_learning_do_no_harm(first):
    view = ToyView(side=64)
    last = [np.zeros((64, 64), np.uint16)]

    def corrupt(image):
        number, place = divmod(len(view.visits) - 1, 13)
        corrupted = [0 * image, image // 40, last[0], np.full_like(image, 65535)][number % 4]
        last[0] = corrupted if place == first else image
        return last[0]

    view.corrupt = corrupt
    lock = view.lock()
    lock.learn()
    view.corrupt = None
    assert rms(follow(view, lock)[1][:, 2]) < view.depth_um / 70


@pytest.mark.parametrize(
    ("optics", "region", "words"),
    [
        ({"corrupt": np.zeros_like}, None, "blank frame"),
        ({"photons": 1e7}, None, "overexposed"),
        ({"corrupt": lambda _: np.eye(96)}, None, "same frame at every Z"),
        ({"kind": "none", "dirt": 1}, None, "nothing that changes|not look the same"),
        ({"side": 20}, None, "at least 22"),
        ({"z_bounds": (100, 100)}, None, "no room"),
        ({}, Region(x=60, y=0, width=64, height=64), "leaves the camera"),
    ],
)
def test_a_marker_that_cannot_be_tracked_is_refused(optics, region, words):
    with pytest.raises(MarkerError, match=words):
        ToyView(**optics).lock(region=region).learn()


@pytest.mark.parametrize(("max_drift", "names_limits"), [(2, False), (50, True)])
def test_wider_limits_are_advised_only_if_they_narrow_the_range(max_drift, names_limits):
    view = ToyView(depth_um=12, z_bounds=(FOCUS_UM - 2, FOCUS_UM + 2))
    with pytest.raises(MarkerError, match="changes too little") as refusal:
        view.lock(max_drift=max_drift).learn()
    assert ("z_limits" in str(refusal.value)) == names_limits


def test_only_the_chosen_region_counts():
    view, region = ToyView(kind="texture"), Region(x=0, y=20, width=40, height=60)
    lock = view.lock(region=region)
    assert lock.learn().image.shape == (60, 40)
    view.corrupt = lambda image: np.where(np.arange(96) > 48, image[::-1], image)
    assert measure(view, lock).match > 0.95


def replay_errors_um(learning, measuring, drifts_um):
    """Learn on one stack of (heights, images), and measure some drifts on another."""

    def show(heights_um, images):
        stack = interp1d(heights_um + FOCUS_UM, images.astype("f4"), axis=0)
        view.render = lambda z, _: stack(np.clip(z - view.drift[2], *stack.x[[0, -1]])).round()

    low, high = learning[0][[0, -1]] + FOCUS_UM
    view = ToyView(z_bounds=(max(low, 0), min(high, 300)))
    lock = view.lock()
    show(*learning)
    lock.learn()
    show(*measuring)
    errors_um = []
    for drift_um in drifts_um:
        view.drift = (0, 0, drift_um)
        drift = measure(view, lock).drift
        errors_um.append(drift.z - drift_um if drift else np.nan)
    return np.abs(errors_um)


# Alternate planes are too far apart to interpolate well, so the bounds are the measured errors
# with a margin, and not targets.
@pytest.mark.parametrize(("number", "bound_planes"), list(enumerate([0.9, 1.0, 0.7, 0.35])))
def test_real_stacks_are_measured_on_planes_that_were_not_learned(real_data, number, bound_planes):
    facts = json.loads((real_data / "stacks" / "stacks.json").read_text(encoding="utf-8"))
    name, fact = list(facts.items())[number]
    heights_um = np.array(fact["z_um"]) - fact["z_um"][fact["focus_plane"]]
    images, step_um = tifffile.imread(real_data / "stacks" / name), np.median(np.diff(heights_um))
    even, odd = ((heights_um[first::2], images[first::2]) for first in (0, 1))
    errors_um = replay_errors_um(even, odd, step_um * np.array([0.3, -1, 2]))
    assert errors_um.max() < bound_planes * step_um


def test_a_real_sweep_learned_on_one_exposure_is_measured_on_another(real_data):
    first, second, _ = tifffile.imread(real_data / "sweeps" / "beads_sweep_fine.tif")
    heights_um = np.arange(len(first)) - 48.0
    errors_um = replay_errors_um((heights_um, first), (heights_um, second), [0.3, -1, 2])
    assert errors_um.max() < 0.1


@pytest.mark.parametrize(
    ("optics", "words"),
    [({"kind": "edge"}, "one direction"), ({"stage_moves": False}, "no XY drift"), ({}, "")],
)
def test_correct_xy_warns_of_what_it_cannot_see(optics, words):
    result = ToyView(**optics).lock(correct_xy=True).learn()
    assert words in result.warnings.get("xy", "")
    assert bool(result.warnings) == bool(words)
    assert np.isnan(result.xy_uncertainty_um) == (words == "no XY drift")


def test_a_grid_is_not_taken_at_the_wrong_repeat():
    view = ToyView(side=128, angle=0.3)
    lines = np.arange(384) % 24 < 5
    view.show(np.maximum(*np.meshgrid(lines, lines)).astype(float))
    lock = view.lock()
    lock.learn()
    view.drift = (2, -1, 0.5)
    assert measure(view, lock).drift == pytest.approx(view.drift, abs=0.1)


def test_a_coarse_focus_drive_shows_in_the_uncertainty():
    view = ToyView(depth_um=1)
    render = view.render
    view.render = lambda z_um, stage_um: render(0.5 * round(z_um / 0.5), stage_um)
    lock = view.lock()
    lock.learn()
    for drift_um in np.linspace(-0.6, 0.6, 7):
        view.drift = (0, 0, drift_um)
        result = measure(view, lock, Shift(z=drift_um))
        assert abs(result.drift.z - drift_um) < 3 * result.z_uncertainty_um < 1
