import math

import numpy as np
import pytest

from napari_ipfs.errors import MarkerError
from napari_ipfs.experiment.settings import Region
from napari_ipfs.hardware.microscope import Microscope
from napari_ipfs.simulation import Scene, VirtualMicroscope
from napari_ipfs.tracking.marker_imager import MicroscopeImager
from napari_ipfs.tracking.protocol import MarkerFrame, Shift
from napari_ipfs.tracking.scan.method import ScanMethod

STILL = Scene(frame_shape=(64, 64), drift_per_hour=0, wander=0, duration_s=1000)
PLANES = 21


class SpoiledView(MicroscopeImager):
    """Records the planes asked for, and lets a test spoil the frames."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.planes = []
        self.spoil = lambda z, image: image

    def frames(self, planes_um, offset_xy_um=(0.0, 0.0)):
        for z, image in super().frames(planes_um, offset_xy_um):
            self.planes.append(z)
            yield MarkerFrame(z, self.spoil(z, image))


class Bench:
    """A marker on a slide that jumps by `jump` half way through its story."""

    def __init__(self, jump=0.0, scene=STILL, marker=None, **focus):
        self.scope = VirtualMicroscope(scene.replace(jumps=[(0.5, 0, 0, jump)]))
        experiment = self.scope.experiment(method="scan", **focus)
        self.focus = experiment.focus
        self.marker = experiment.markers[0].model_copy(update=marker)
        microscope = Microscope(
            self.scope.core, self.focus.z_limits, self.focus.toward_sample, clock=self.scope.clock
        )
        self.view = SpoiledView(microscope, self.marker, self.focus)
        self.follower = ScanMethod(self.view, self.marker, self.focus)

    def learn(self):
        self.taught = self.follower.learn()
        self.scope.clock.sleep(500)
        return self

    def measure(self, expected=0.0, seconds=math.inf):
        self.view.planes.clear()
        return self.follower.measure(Shift(z=expected), self.view.now() + seconds)


@pytest.mark.parametrize(("direction", "step"), [("up", 0.5), ("down", -0.5)])
def test_one_scan_toward_the_sample_measures_the_total_drift(direction, step):
    bench = Bench(11.3, STILL.replace(toward_sample=direction)).learn()
    assert len(bench.view.planes) == PLANES
    result = bench.measure(expected=10)
    assert np.diff(bench.view.planes) == pytest.approx([step] * (PLANES - 1))
    assert result.drift == pytest.approx((0, 0, 11.3), abs=0.06)
    assert result.z_uncertainty_um < 0.06
    assert result.image.shape == bench.taught.image.shape
    assert (result.at_edge, result.searching, result.note) == (False, False, "")


@pytest.mark.parametrize("defocus", [2, -4, 8])
def test_drift_is_zero_where_the_marker_was_left_out_of_focus(defocus):
    bench = Bench(marker={"z": 1300 + defocus}).learn()
    assert bench.taught.drift == (0, 0, 0)
    assert bench.measure().drift.z == pytest.approx(0, abs=0.08)


@pytest.mark.parametrize("metric", ["sobel", "scharr", "laplacian", "log", "variance", "entropy"])
def test_every_metric_follows_the_mark(metric):
    bench = Bench(1.3, STILL.replace(frame_shape=(96, 96)), metric=metric).learn()
    assert bench.measure().drift.z == pytest.approx(1.3, abs=0.2)


def test_the_plain_scan_moves_in_whole_steps():
    result = Bench(1.1, fit_peak=False).learn().measure()
    assert result.drift.z % 0.5 == 0
    assert abs(result.drift.z - 1.1) < 2 * result.z_uncertainty_um < 1


def test_normalizing_removes_flicker():
    bench = Bench(1.3, STILL.replace(flicker=0.05), normalize=True).learn()
    assert bench.measure().drift.z == pytest.approx(1.3, abs=0.06)


def test_a_peak_past_the_edge_is_flagged_and_recentred():
    result = Bench(7).learn().measure()
    assert result.drift.z == pytest.approx(7, abs=0.1)
    assert (result.at_edge, len(result.curve)) == (True, 2 * PLANES)


def test_with_no_time_recentring_goes_on_at_the_next_call():
    bench = Bench(7).learn()
    first = bench.measure(seconds=8)
    assert (first.drift, first.at_edge, first.searching) == (None, True, True)
    assert len(first.curve) == PLANES
    assert bench.measure(seconds=0).drift.z == pytest.approx(7, abs=0.1)


@pytest.mark.parametrize("jump", [-30, 30])
def test_a_jump_is_found_even_at_one_scan_a_visit(jump):
    bench = Bench(jump, max_drift=35).learn()
    results = (bench.measure(seconds=0) for _ in range(24))
    drift = next(result.drift for result in results if result.drift)
    assert drift.z == pytest.approx(jump, abs=0.2)


@pytest.mark.parametrize(("direction", "away"), [("up", -1), ("down", 1)])
def test_a_lost_mark_is_sought_away_from_the_sample_first(direction, away):
    scene = STILL.replace(toward_sample=direction, slide_removed=(0.4, 0.7))
    bench = Bench(0, scene, max_drift=15).learn()
    result = bench.measure()
    reach = away * (np.array(bench.view.planes) - 1300)
    assert (result.drift, result.searching) == (None, False)
    assert (reach.max(), reach.min()) == pytest.approx((15, -15), abs=0.5)
    assert reach.argmax() < np.argmax(reach < -6)
    bench.scope.clock.sleep(300)
    assert bench.measure().drift.z == pytest.approx(0, abs=0.06)


def test_a_search_stops_by_the_deadline():
    bench = Bench(0, STILL.replace(slide_removed=(0.4, 1))).learn()
    start = bench.view.now()
    assert bench.measure(seconds=20).searching
    assert 10 < bench.view.now() - start <= 20


def test_a_peak_beyond_the_bounds_is_never_reported():
    assert Bench(9, max_drift=7).learn().measure().drift is None


@pytest.mark.parametrize("z_um", [1300, 1291])
def test_something_else_that_is_sharp_is_not_the_mark(z_um):
    bench = Bench(max_drift=12).learn()
    cells = np.random.default_rng(0).normal(0, 8000, (32, 32)).repeat(2, 0).repeat(2, 1)
    bench.view.spoil = lambda z, image: 30000 + cells / (1 + (z - z_um) ** 2 / 9)
    assert bench.measure().drift is None


@pytest.mark.parametrize(
    ("spoil", "note"),
    [
        (lambda rng, first: rng.poisson(100, first.shape), "dark"),
        (lambda rng, first: np.zeros_like(first), "dark"),
        (lambda rng, first: np.full_like(first, 65535), "saturated"),
        (lambda rng, first: np.full_like(first, 20000), "blank"),
        (lambda rng, first: first, "repeats"),
        (lambda rng, first: rng.poisson(rng.normal(30000, 1000), first.shape), "no peak"),
        (lambda rng, first: rng.poisson(first * rng.normal(1, 0.03)), "no peak"),
    ],
)
def test_frames_that_show_no_peak_give_no_drift(spoil, note):
    bench, rng = Bench(max_drift=10).learn(), np.random.default_rng(0)
    bench.view.spoil = lambda z, image: spoil(rng, bench.taught.image)
    result = bench.measure()
    assert result.drift is None
    assert note in result.note
    assert (len(result.curve) > PLANES) == (note == "no peak")  # it never searches unseeing
    with pytest.raises(MarkerError):
        ScanMethod(bench.view, bench.marker, bench.focus).learn()


@pytest.mark.parametrize("gain", [0, 0.02, 1.9, 100])
def test_one_bad_frame_is_left_out(gain):
    bench = Bench(1.3).learn()
    bench.view.spoil = lambda z, image: (
        (image * float(gain)).clip(max=65535) if len(bench.view.planes) == 12 else image
    )
    assert bench.measure().drift.z == pytest.approx(1.3, abs=0.06)


def test_a_fading_mark_is_followed_and_reported():
    bench = Bench().learn()
    warnings = []
    for ink in (0.7, 0.45, 0.3, 0.2):
        bench.view.spoil = lambda z, image, ink=ink: ink * image + (1 - ink) * 30000
        result = bench.measure()
        assert result.drift.z == pytest.approx(0, abs=0.1)
        warnings.append(list(result.warnings))
    assert warnings == [[], ["fading"], ["fading"], ["fading"]]


def test_a_stored_reference_measures_the_same_drift(tmp_path):
    region = Region(x=4, y=8, width=56, height=48)
    bench = Bench(2.2, marker={"region": region}).learn()
    np.savez(tmp_path / "reference.npz", **bench.follower.reference())
    bench.follower = ScanMethod(bench.view, bench.marker, bench.focus)
    with np.load(tmp_path / "reference.npz") as reference:
        bench.follower.use_reference(reference)
    assert bench.follower.region == region
    assert bench.measure().drift.z == pytest.approx(2.2, abs=0.1)


def test_a_region_outside_the_frame_is_refused_with_the_light_off():
    bench = Bench(marker={"region": Region(x=40, y=0, width=32, height=32)})
    with pytest.raises(MarkerError, match="outside the frame of 64 × 64"):
        bench.learn()
    assert not bench.scope.core.getShutterOpen()
