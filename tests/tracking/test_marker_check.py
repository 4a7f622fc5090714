import math

import numpy as np
import pytest

from napari_ipfs.errors import InputError, MarkerError
from napari_ipfs.experiment.settings import Region
from napari_ipfs.hardware.microscope import Microscope
from napari_ipfs.simulation import Scene, VirtualMicroscope
from napari_ipfs.tracking.marker_check import check_marker, find_focus
from napari_ipfs.tracking.marker_imager import MicroscopeImager

STILL = Scene(frame_shape=(96, 96), drift_per_hour=0, wander=0)


def set_up(scene, marker=None, **settings):
    scope = VirtualMicroscope(STILL.replace(**scene))
    experiment = scope.experiment(**settings)
    focus, marker = experiment.focus, experiment.markers[0].model_copy(update=marker)
    microscope = Microscope(scope.core, focus.z_limits, focus.toward_sample, clock=scope.clock)
    return scope, MicroscopeImager(microscope, marker, focus), marker, focus


def check(marker=None, settings=None, **scene):
    return check_marker(*set_up(scene, marker, **(settings or {}))[1:], 10.0)


def kinds(result):
    return [problem.kind for problem in result.problems]


@pytest.mark.parametrize("method", ["lock", "scan"])
def test_a_good_mark(method):
    result = check({"name": "left"}, {"method": method})
    assert (result.good, result.problems, result.suggested_exposure_ms) == (True, (), None)
    assert result.message.startswith('Marker "left" is good: expect about 0.0')
    assert result.thumbnail.shape == (result.region.height, result.region.width)
    assert result.precision_um < check(None, {"method": method}, light=0.03).precision_um


def test_it_tells_how_far_a_mark_has_moved():
    assert check(jumps=[(0, 0, 0, 7)], marker={"z": 1300}).z_focus_um == pytest.approx(
        check().z_focus_um + 7, abs=0.1
    )


@pytest.mark.parametrize(("light", "kind"), [(3, "overexposed"), (0.012, "dim")])
def test_the_suggested_exposure_cures_a_bad_one(light, kind):
    result = check(light=light)
    assert (result.good, kinds(result)[0]) == (False, kind)
    assert f"to about {result.suggested_exposure_ms:g} ms" in result.message
    assert check(light=light * result.suggested_exposure_ms / 10).good


def test_bare_glass():
    result = check({"x": 400.0}, shading=0.3)
    assert (result.good, kinds(result), result.z_focus_um) == (False, ["no_edge"], None)
    assert math.isnan(result.precision_um)


def test_a_scan_too_short_to_see_a_fall_is_flat():
    focus_um = check().z_focus_um
    assert kinds(check({"z": focus_um}, {"z_range": 0.05, "z_step": 0.01})) == ["flat"]


def test_a_mark_whose_focus_is_out_of_bounds():
    result = check({"z": 1306.0}, {"max_drift": 4})
    assert kinds(result) == ["out_of_range"]
    assert "z_limits" not in result.message, "they are not the cause"
    assert "z_limits" in check({"z": 1306.0}, {"z_limits": (1303, 1480)}).message


@pytest.mark.parametrize(("method", "good"), [("lock", True), ("scan", False)])
def test_two_peaks_matter_only_to_the_scan(method, good):
    result = check(None, {"method": method}, mark="scratch")
    assert (result.good, kinds(result)) == (good, ["two_peaks"])
    assert "two peaks" in result.message


def test_errors_name_the_marker():
    with pytest.raises(MarkerError, match=r"^Marker 0 has a region that reaches outside"):
        check({"region": Region(x=90, y=0, width=16, height=16)})


@pytest.mark.parametrize(
    "scene",
    [{}, {"toward_sample": "down"}, {"flicker": 0.03, "camera_dust": 5}, {"objective": "40x"}],
)
def test_finding_the_mark_from_the_sample(scene):
    scope, view, marker, focus = set_up(scene, max_drift=200)
    sample_um = marker.z + 100 * view.toward_sample
    found_um = find_focus(view, sample_um, -130 * view.toward_sample, focus)
    assert found_um == pytest.approx(marker.z, abs=0.8)
    depths = (sample_um - scope.truth.frames["z_um"]) * view.toward_sample
    assert depths.between(0, 130.1).all()


@pytest.mark.parametrize("objective", ["20x", "40x"])
@pytest.mark.parametrize("defocus_um", [0, -1, 12])
def test_finding_a_mark_that_is_already_sharp_or_nearly_so(objective, defocus_um):
    _, view, marker, focus = set_up({"objective": objective}, max_drift=200)
    found_um = find_focus(view, marker.z + defocus_um, -200, focus)
    assert found_um == pytest.approx(marker.z, abs=0.8)


def test_a_sample_that_is_sharper_than_the_mark_does_not_win():
    _, view, marker, focus = set_up({}, max_drift=200)
    cells = np.random.default_rng(0).normal(0, 9000, (48, 48)).repeat(2, 0).repeat(2, 1)
    frames = view.frames
    view.frames = lambda planes: (
        frame._replace(image=frame.image + cells / (1 + (frame.z_um - 1396) ** 2 / 9))
        for frame in frames(planes)
    )
    assert find_focus(view, 1400, -130, focus) == pytest.approx(marker.z, abs=0.8)


@pytest.mark.parametrize(
    ("distance", "error", "cause"),
    [
        (-70, MarkerError, "No mark came into focus"),
        (200, MarkerError, "no room"),
        (0, InputError, "covers nothing"),
        (math.nan, InputError, "covers nothing"),
    ],
)
def test_finding_nothing(distance, error, cause):
    _, view, _, focus = set_up({}, max_drift=110)
    with pytest.raises(error, match=cause):
        find_focus(view, 1400, distance, focus)
