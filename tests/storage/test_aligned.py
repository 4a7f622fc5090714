"""Aligned images. What remains of the motion is measured here, without our own estimator."""

import pickle
import shutil
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from skimage.registration import phase_cross_correlation

from napari_ipfs import Experiment, InputError, open_run, run
from napari_ipfs.simulation import Scene, VirtualMicroscope
from napari_ipfs.storage import AlignedFrames, export_ome_tiff, frames
from napari_ipfs.storage.aligned import _sampled_at
from napari_ipfs.storage.sample_shifts import SampleShifts
from tests.acquisition.mid_run import on_frame
from tests.storage.test_export import TAKEN, expected_images, write_run

COUNT = 8


def moving_sample(sample="beads", **scene):
    """It moves by (4, −3) pixels and by 0.3 planes of 1 µm at each time point."""
    scene = {"frame_shape": (128, 128), "wander": 0, "drift_per_hour": 0, "sample": sample} | scene
    pixel_um = VirtualMicroscope(Scene(**scene)).core.getPixelSizeUm()
    crawl = 4 * COUNT * pixel_um, -3 * COUNT * pixel_um
    motion = {"duration_s": 600 * COUNT, "crawl": crawl, "pad_shrinkage": 0.3 * COUNT}
    return VirtualMicroscope(Scene(**scene | motion), seed=3)


def experiment_for(scope, **settings):
    stack = {"z_plan": {"range": 8, "step": 1}}
    defaults = {"time_points": COUNT, "positions": 1, "method": "none", "sequence": stack}
    return scope.experiment(**defaults | settings)


def acquire(folder, scope, **settings):
    return run(experiment_for(scope, **settings), core=scope.core, output=folder, clock=scope.clock)


def shifts_px(images):
    """Each image against the first, in the middle of the field."""
    images = np.asarray(images, float)[:, 32:-32, 32:-32]
    window = np.outer(*map(np.hanning, images.shape[1:]))
    first, *later = ((image - image.mean()) * window for image in images)
    options = {"upsample_factor": 20, "normalization": None}
    return np.array([phase_cross_correlation(first, image, **options)[0] for image in later])


def rms(shifts):
    return np.sqrt(np.mean(np.sum(shifts**2, axis=1)))


def sharpest_planes(stacks):
    energy = np.asarray(stacks, float)[..., 32:-32, 32:-32].var(axis=(-2, -1))
    weights = np.clip(energy - 0.6 * energy.max(axis=1, keepdims=True), 0, None)
    return weights @ np.arange(energy.shape[1]) / weights.sum(axis=1)


@pytest.fixture(scope="module")
def moved(tmp_path_factory):
    channels = ["GFP", {"config": "BF", "do_stack": False}]
    return acquire(tmp_path_factory.mktemp("aligned") / "run", moving_sample(), channels=channels)


def test_under_a_pixel_remains_of_a_sample_that_was_not_followed(moved):
    before = [zlib.crc32(path.read_bytes()) for path in sorted(moved.path.glob("images/*/0/*"))]
    raw, images = moved.images(0), moved.aligned_images("Pos0")
    assert (images.shape, images.dtype) == ((COUNT, 2, 128, 128), raw.dtype)
    assert np.hypot(*shifts_px(raw[:2, 0, 4])[0]) == pytest.approx(5, abs=0.5)
    assert rms(shifts_px(images[:, 0])) < 1
    assert rms(shifts_px(moved.aligned_images(0, z="max")[:, 0])) < 1
    np.testing.assert_array_equal(images[0], raw[0, :, 4])
    assert moved.alignment(0)["aligned"].tolist() == [True] * COUNT
    after = [zlib.crc32(path.read_bytes()) for path in sorted(moved.path.glob("images/*/0/*"))]
    assert after == before


def test_the_sample_stays_at_its_plane(moved):
    stack = moved.aligned_images(0, z="stack").compute()
    assert np.ptp(sharpest_planes(moved.images(0)[:, 0])) > 1.8
    assert np.ptp(sharpest_planes(stack[:, 0])) < 0.35
    np.testing.assert_array_equal(stack[:, :, 4], moved.aligned_images(0))


@pytest.mark.parametrize(
    "settings",
    [{"follow_sample": {}}, {"sequence": {}}],
    ids=["followed in Z", "one plane"],
)
def test_other_runs_are_aligned_too(tmp_path, settings):
    result = acquire(tmp_path / "run", moving_sample(), **settings)
    assert rms(shifts_px(result.aligned_images(0)[:, 0])) < 1


def test_channels_of_different_binning_move_together(tmp_path, engine_for):
    scope = moving_sample()
    data = dict(experiment_for(scope, time_points=3, channels=["GFP", "BF"]))
    result = engine_for(scope, Experiment.model_validate(data | {"binning": {"GFP": 2}})).run()
    images = result.aligned_images(0).compute()
    assert max(rms(shifts_px(images[:, channel])) for channel in (0, 1)) < 1


def test_an_export_holds_the_aligned_stack_and_says_so(moved, tmp_path):
    (path,) = export_ome_tiff(moved, tmp_path, aligned=True)
    assert path.name == "p0000_Pos0_aligned.ome.tif"
    np.testing.assert_array_equal(tifffile.imread(path), moved.aligned_images(0, z="stack"))
    assert "Aligned in X, Y and Z" in tifffile.tiffcomment(path)


def test_nothing_is_read_until_it_is_computed(moved, tmp_path, monkeypatch):
    copy = shutil.copytree(moved.path, tmp_path / "copy", ignore=shutil.ignore_patterns("cache"))
    with monkeypatch.context() as patch:
        patch.setattr(frames.StoredFrame, "read", pytest.fail)
        images = open_run(copy).aligned_images(0)
    sent = pickle.loads(pickle.dumps(images))  # as to a dask worker
    np.testing.assert_array_equal(sent[5], moved.aligned_images(0)[5])


def test_a_run_that_is_growing(tmp_path, engine_for):
    scope, seen = moving_sample(), []
    engine = engine_for(scope, experiment_for(scope, time_points=4))

    def look():
        seen.append(open_run(tmp_path / "run").aligned_images(0))
        seen.append(seen[0].compute())

    on_frame(scope, look, t=2, z=3)
    result = engine.run()
    images, early = seen
    assert not early[3].any()
    np.testing.assert_array_equal(images, result.aligned_images(0))
    assert rms(shifts_px(images[:, 0])) < 1


@pytest.fixture
def told(tmp_path, monkeypatch):
    """Give the second visit of a run a shift. Its pixels are x + 300 t + 100 c + 10 z."""

    def write(height_um, column_px, **layout):
        table = pd.DataFrame({"height_um": height_um, "row_px": 0 * column_px}, [1])
        monkeypatch.setattr(SampleShifts, "of", lambda *_: table.assign(column_px=column_px))
        return write_run(tmp_path / "run", **layout)

    return write


@pytest.mark.parametrize("planes_um", [(-0.5, 0, 0.5), (0.5, 0, -0.5)])
def test_a_known_shift(told, planes_um):
    result = told(0.4 * planes_um[2], 2.0, planes_um=planes_um)
    row = np.r_[2:8, np.nan, np.nan]
    plane, top = (result.aligned_images(0, z=z)[1, :, 0].compute() for z in ("plane", "max"))
    np.testing.assert_array_equal(plane, np.nan_to_num([row + 314, row + 410]))
    np.testing.assert_array_equal(top, np.nan_to_num([row + 320, row + 410]))
    stack = result.aligned_images(0, z="stack")[1, :, :, 0, 0].compute()
    assert stack.tolist() == [[306, 316, 322], [0, 412, 0]]


def test_beyond_the_stack_there_is_only_the_nearest_plane(told):
    result = told(3.0, 0.0)
    assert result.aligned_images(0, z="stack")[1, 0, :, 0, 0].compute().tolist() == [0, 320, 0]
    assert result.aligned_images(0)[1, 0, 0, 0].compute() == 320


def test_a_plane_that_was_skipped_is_bridged(told):
    result = told(0.25, 0.0, taken=[at for at in TAKEN if at != (1, 0, 1)])
    assert result.aligned_images(0)[1, 0, 0, 0].compute() == 315


def test_a_visit_that_was_not_measured_is_as_it_was_taken_and_marked(told, tmp_path):
    result = told(np.nan, np.nan)
    np.testing.assert_array_equal(result.aligned_images(0, z="stack")[:2], expected_images(0))
    assert result.alignment(0)[["time_point", "aligned"]].to_numpy().tolist() == [[0, 0], [1, 0]]
    (path,) = export_ome_tiff(result, tmp_path, aligned=True)
    assert 'not aligned">0, 1<' in tifffile.tiffcomment(path)


def test_an_update_tells_whether_anything_is_new(told):
    aligned = AlignedFrames(told(np.nan, 1.0))
    assert [aligned.update(), aligned.update()] == [True, False]
    assert [aligned.remark(0, t) for t in (0, 1)] == ["not aligned", "not aligned in Z"]


@given(st.floats(-30, 30), st.sampled_from([0, 1]))
def test_a_parabola_is_moved_exactly(offset_px, axis):
    places = np.indices((20, 20))[axis].astype(float)
    moved, source = _sampled_at(places**2, offset_px, axis), places + offset_px
    inside = (source >= 1) & (source <= 17)
    np.testing.assert_allclose(moved[inside], source[inside] ** 2, atol=1e-3)
    assert not moved[(source < -0.5) | (source > 19.5)].any()


def test_refusals_name_their_cause(moved, tmp_path):
    with pytest.raises(InputError, match="no position 1"):
        moved.aligned_images(1)
    with pytest.raises(InputError, match='"plane", "max" or "stack"'):
        moved.aligned_images(0, z="mean")
    with pytest.raises(InputError, match="no frames"):
        write_run(tmp_path / "empty", taken=[]).aligned_images(0)


@pytest.mark.parametrize("name", ["v1/lock", "v1/scan", "v2/finished", "v2/interrupted"])
def test_the_released_formats(tmp_path, name):
    old = open_run(shutil.copytree(Path(__file__).parents[1] / "released" / name, tmp_path / "run"))
    for position in range(len(old.layout.positions)):
        is_taken = old.images(position).any(axis=(2, 3, 4)).compute()
        top = old.aligned_images(position, z="max")
        np.testing.assert_array_equal(top.any(axis=(2, 3)), is_taken)
        assert old.alignment(position)["aligned"].any()
