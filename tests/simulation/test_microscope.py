import pickle

import numpy as np
import pytest

from napari_ipfs.errors import InputError
from napari_ipfs.simulation import SCENARIOS, DriftTrace, Scene, VirtualClock

STEADY = {"xy_repeatability": 0, "z_repeatability": 0, "z_resolution": 0.025, "vibration": (0, 0)}


def covariance(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_scenario_is_taught_at_its_true_focus(bench, name):
    scope = bench(SCENARIOS[name].scene, frame_shape=(96, 96), **STEADY)
    assert SCENARIOS[name].experiment(scope, method="scan").focus.method == "scan"
    experiment = SCENARIOS[name].experiment(scope)
    scope.core.setExposure(experiment.focus.channel.exposure)
    for marker in experiment.markers[-1:]:
        mark = scope.look(marker, channel=experiment.focus.channel.config)
        assert mark.max() > 1.5 * mark.min()
    sample = scope.look(experiment.sequence.stage_positions[-1], channel="GFP")
    assert sample.max() > 2 * sample.min()
    frames = scope.truth.frames
    sites = {"marker": len(scope.scene.markers) - 1, "position": len(scope.scene.positions) - 1}
    assert list(zip(frames.kind, frames.site, strict=True)) == [
        s for s in sites.items() if s[1] >= 0
    ]
    assert np.abs(frames[["focus_error_um", "x_error_um", "y_error_um"]].to_numpy()).max() < 0.02
    assert experiment.sequence.time_plan.loops == 30


@pytest.mark.parametrize(
    ("name", "changed"),
    [("clean", False), ("bubbles", True), ("invasion", True), ("fading-ink", True)],
)
def test_what_spoils_a_mark_shows_within_the_run(bench, name, changed):
    scope = bench(SCENARIOS[name].scene, frame_shape=(128, 128), noise=False, z_resolution=0)
    before = scope.look(scope.truth.marker())
    scope.skip_to(0.8)
    difference = np.abs(scope.look(scope.truth.marker()) - before) / before.max()
    assert ((difference > 0.1).mean() > 0.02) == changed


@pytest.mark.parametrize(("name", "when"), [("mark-gone", 0.5), ("slide-removed", 0.4)])
def test_a_mark_goes_and_comes_back(bench, name, when):
    scope = bench(SCENARIOS[name].scene, frame_shape=(64, 64))
    images = []
    for progress in (0, when, 0.8):
        scope.skip_to(progress)
        images.append(scope.look(scope.truth.marker()))
    assert list(scope.truth.frames.visible) == [True, False, True]
    assert images[1].std() < 0.02 * images[1].mean()
    assert covariance(images[0], images[2]) > 0.999


def test_a_crawling_sample_leaves_the_glass_behind(bench):
    scope = bench(crawl=(12, -6), **STEADY)
    taught, mark = scope.truth.position(), scope.truth.marker()
    before = scope.look(taught, channel="GFP")
    scope.skip_to(0.5)
    assert covariance(before, scope.look(taught, channel="GFP")) < 0.3
    assert covariance(before, scope.look(scope.truth.position(), channel="GFP")) > 0.99
    left = scope.truth.frames.iloc[1]
    assert (left.x_error_um, left.y_error_um) == pytest.approx((-6, 3), abs=0.05)
    assert scope.truth.marker() == mark


def test_the_truth_tells_the_errors_of_a_stage_left_behind(bench):
    scope = bench(xy_drift=(10, -4), jumps=[(0.2, 0, 0, 30)], pad_shrinkage=2, tilt=(0, 0))
    taught = scope.truth.position(1)
    scope.skip_to(0.5)
    assert scope.truth.drift(0, 0) == pytest.approx((5, -2, 30))
    scope.look(taught)
    row = scope.truth.sample_frames.iloc[0]
    assert (row.site, row.x_error_um, row.y_error_um, row.focus_error_um) == pytest.approx(
        (1, -5, 2, -31), abs=0.01
    )


def test_the_bending_has_its_stated_size_and_is_no_plane(bench):
    scope = bench(SCENARIOS["bending"].scene)
    sites = np.array(scope.scene.markers + scope.scene.positions)
    z = np.array([scope.truth.drift(x, y, scope.scene.duration_s).z for x, y in sites])
    plane = np.column_stack([sites, np.ones(len(sites))])
    assert z.std() == pytest.approx(2.2)
    assert (z - plane @ np.linalg.lstsq(plane, z)[0]).std() > 0.8


def test_a_seed_fixes_every_pixel(bench):
    first, again, other = (bench(seed=seed).core.snap() for seed in (4, 4, 5))
    assert np.array_equal(first, again)
    assert covariance(first, other) < 0.99


def test_a_second_microscope_goes_on_where_the_first_stopped(bench):
    scene = SCENARIOS["xy-drift"].scene.replace(frame_shape=(64, 64))
    first = bench(scene, seed=7)
    first.skip_to(0.6)
    before = first.look(first.truth.marker())
    second = bench(
        pickle.loads(pickle.dumps(scene)),
        seed=7,
        clock=VirtualClock(start_s=first.clock.now()),
        stage_um=(*first.core.getXYPosition(), first.core.getPosition()),
    )
    assert second.truth.position(2) == first.truth.position(2)
    assert 0.999 < covariance(before, second.core.snap()) < 1


def test_the_logs_can_be_switched_off(bench):
    scope = bench(log=False)
    scope.look(scope.truth.position())
    assert scope.truth.frames.empty
    assert scope.truth.moves.empty


def test_an_experiment_takes_overrides_and_matches_the_hardware(bench):
    scope = bench(piezo=True, hardware_lock=True)
    experiment = scope.experiment(
        time_points=3,
        positions=2,
        channels=["GFP", {"config": "BF", "do_stack": False}],
        sequence={"z_plan": {"range": 2, "step": 1}},
        hardware={"retries": 5},
        max_drift=20,
    )
    assert len(list(experiment.sequence)) == 3 * 2 * 4
    assert experiment.focus.max_drift == 20
    hardware = experiment.hardware
    assert (hardware.retries, hardware.stack_drive, hardware.lock.device) == (5, "Piezo", "PFS")
    with pytest.raises(InputError, match="has 6 positions"):
        scope.experiment(positions=7)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"objective": "60x"}, "objective"),
        ({"flikker": 0.1}, "flikker"),
        ({"frame_shape": (4096, 64)}, "16 to 2048"),
        ({"markers": [], "positions": []}, "at least one"),
        ({"trace": DriftTrace(([0], [0]), ([0], [0]))}, "2 curves"),
    ],
)
def test_a_bad_scene_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        Scene(**fields)
