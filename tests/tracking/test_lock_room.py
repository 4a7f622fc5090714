"""The lock in an imperfect room, on optics that share nothing with the virtual microscope."""

import numpy as np
import pytest

from napari_ipfs.tracking.protocol import Shift
from tests.tracking.test_lock import follow, rms
from tests.tracking.toy_view import ToyView, learned, measure


def stripes(depth, period_px):
    def light(random, rows, columns):
        return 1 + depth * np.sin(2 * np.pi * (rows / period_px + random.random()))

    return light


def pulses(random, rows, columns):
    return 1 - 0.12 * ((rows / 23 + random.random()) % 1 < 0.3)


def shadow(random, rows, columns):
    row, column = random.uniform(10, 86, 2)
    return 1 - 0.1 * np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * 18**2))


def lit_by(light, **optics):
    view = ToyView(**optics)
    rows, columns = np.mgrid[: view.side, : view.side]
    view.corrupt = lambda image: (
        (image - view.offset) * light(view.random, rows, columns) + view.offset
    ).round()
    lock = view.lock()
    lock.learn()
    return view, lock


@pytest.mark.parametrize(
    "light",
    [stripes(0.06, 50), stripes(0.06, 11), pulses, shadow],
    ids=["wide stripes", "fine stripes", "pulses", "shadow"],
)
def test_uneven_light_costs_no_accuracy(light):
    view, lock = lit_by(light)
    results, errors = follow(view, lock, 6)
    assert rms(errors[:, 2]) < view.depth_um / 70
    assert rms(errors[:, 2]) < 2 * rms([result.z_uncertainty_um for result in results])
    assert not any(result.warnings for result in results)


def test_deep_fine_stripes_are_not_taken_for_the_detail_of_the_mark():
    view, lock = lit_by(stripes(0.2, 17))
    assert rms(follow(view, lock, 6)[1][:, 2]) < view.depth_um / 20


def test_shake_between_frames_is_not_taken_for_defocus_or_for_a_tilt():
    view = ToyView()
    render = view.render
    view.render = lambda z_um, stage_um: render(z_um, stage_um + view.random.normal(0, 0.3, 2))
    lock = view.lock()
    lock.learn()
    results, errors = follow(view, lock, 10)
    assert rms(errors[:, 2]) < view.depth_um / 70
    assert not any(result.warnings for result in results)


def test_a_drive_that_scatters_is_averaged_and_not_taken_for_drift():
    errors_um = []
    for seed in range(4):
        view, lock = learned(seed=seed, side=64, z_error_um=0.1)
        results, errors = follow(view, lock, 3)
        assert all(len(result.curve) > 3 for result in results)
        errors_um += errors[:, 2].tolist()
    assert rms(errors_um) < 0.75 * view.z_error_um


def test_a_cone_of_light_that_tilts_is_named_and_costs_no_accuracy():
    view, lock = learned()
    results = []
    for view.walk_px in np.linspace(0.25, 2.5, 10):
        results.append(measure(view, lock))
    assert {code for result in results for code in result.warnings} == {"tilt"}
    assert "illumination has tilted" in results[-1].warnings["tilt"]
    assert max(abs(result.drift.z) for result in results) < view.depth_um / 70


@pytest.mark.parametrize("factor", [0.7, 1.4])
def test_another_aperture_is_named_and_counted_in_the_uncertainty(factor):
    view, lock = learned(photons=20000)
    before = measure(view, lock)
    view.depth_um *= factor
    results = [measure(view, lock) for _ in range(4)]
    assert {code for result in results for code in result.warnings} == {"aperture"}
    assert "illumination has changed" in results[-1].warnings["aperture"]
    assert all(result.z_uncertainty_um > 5 * before.z_uncertainty_um for result in results)
    assert all(abs(result.drift.z) < 0.05 for result in results)


def test_a_reference_from_before_the_check_of_detail_still_serves():
    view, lock = learned()
    restored = view.lock()
    restored.use_reference({k: v for k, v in lock.reference().items() if k != "usual_detail"})
    view.drift = (1, -1, 0.7)
    results = [measure(view, restored, Shift()) for _ in range(3)]
    assert results[-1].drift == pytest.approx(view.drift, abs=0.03)
    assert not any(result.warnings for result in results)
