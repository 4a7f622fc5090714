"""Channels with a binning of their own: stored in their own size, and overlaid."""

import numpy as np
import pytest
import yaozarrs
from bioio import BioImage
from skimage.registration import phase_cross_correlation

from napari_ipfs import Experiment, FocusEngine, InputError, PlanChange, resume
from napari_ipfs.acquisition import check_experiment
from napari_ipfs.analysis import focus_by_visit, write_report
from napari_ipfs.gui.viewer.data.axes import RunAxes
from napari_ipfs.gui.viewer.data.lazy_arrays import ChannelFrames
from napari_ipfs.simulation import Scene, VirtualMicroscope
from napari_ipfs.simulation.truth import Truth
from napari_ipfs.storage import FrameReader
from napari_ipfs.storage.manifest import position_path
from tests.acquisition.mid_run import on_frame
from tests.audit import indices, lost_frames

STACK = {"z_plan": {"range": 4, "step": 1}}


def binned(scope, binning, **settings):
    settings = {"time_points": 3, "positions": 1, "watch_interval": 600} | settings
    return Experiment.model_validate({**dict(scope.experiment(**settings)), "binning": binning})


def run_in(folder, scope, experiment):
    return FocusEngine(scope.core, experiment, folder, clock=scope.clock).run()


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    """A run whose first channel is binned. It lost rows in a power cut, and gained a position."""
    scope = VirtualMicroscope(Scene(frame_shape=(96, 128)))
    experiment = binned(
        scope, {"GFP": 2}, channels=["GFP", "BF"], sequence=STACK, follow_sample={"channel": "GFP"}
    )
    folder = tmp_path_factory.mktemp("binning") / "run"
    engine = FocusEngine(scope.core, experiment, folder, clock=scope.clock)
    on_frame(scope, engine.cancel, t=1, c=1, z=0)
    engine.run()
    table = folder / "frames.csv"
    table.write_bytes(b"".join(table.read_bytes().splitlines(keepends=True)[:13]))
    change = PlanChange(add_positions=[scope.truth.position(1)._asdict()])
    return scope, resume(folder, core=scope.core, clock=scope.clock, change=change)


def test_every_frame_is_stored_as_the_camera_gave_it(resumed):
    scope, run = resumed
    assert (run.summary.outcome, lost_frames(run)) == ("completed", [])
    assert len(list(run.path.glob("unlisted/p0_t1_c0_*"))) >= 2
    truth = scope.truth.frames.set_index("checksum")["channel"]
    for time_point, position, channel, plane in indices(run.frames):
        frame = np.asarray(run.images(position, channel)[time_point, plane])
        assert frame.shape == [(48, 64), (96, 128)][channel]
        assert truth[Truth.checksum(frame)] == ["GFP", "BF"][channel]
    assert set(run.frames["position"]) == {0, 1}
    assert str(scope.core.getProperty("Camera", "Binning")) == "1"


def test_each_size_is_an_ome_zarr_image_with_its_own_scale(resumed):
    scope, run = resumed
    for binning, name in [(1, "BF"), (2, "GFP")]:
        yaozarrs.validate_zarr_store(path := position_path(run.path, 1, binning))
        image = BioImage(path)
        assert (image.channel_names, image.shape[-1]) == ([name], 128 // binning)
        assert pytest.approx(binning * scope.core.getPixelSizeUm()) == image.physical_pixel_sizes.X


def test_the_reader_gives_all_channels_in_one_size(resumed):
    _, run = resumed
    images, small = run.images(0).compute(), run.images(0, 0).compute()
    assert images.shape == (3, 2, 5, 96, 128)
    np.testing.assert_array_equal(images[:, 0], np.kron(small, np.ones((2, 2))))
    np.testing.assert_array_equal(images[:, 1], run.images(0, 1))
    frame = FrameReader.of(run.path, run.layout).read_full_size(0, (2, 0, 1))
    np.testing.assert_array_equal(frame, images[2, 0, 1])


def test_a_binned_channel_is_followed_and_judged(resumed):
    _, run = resumed
    assert run.sample_focus.query("position == 0 and time_point == 2")["measured"].any()
    visits = focus_by_visit(run).query("position == 0 and time_point == 2")
    assert list(visits["judgement"]) == ["in focus"]
    assert write_report(run).exists()


@pytest.mark.parametrize(("before", "binning"), [(1, 2), (2, 1)])
def test_the_cameras_region_covers_the_same_field(virtual, tmp_path, before, binning):
    scope = virtual(frame_shape=(192, 192))
    scope.core.defineConfig("Channel", "Again", "Filter", "Label", "GFP")
    scope.core.setProperty("Camera", "Binning", before)
    scope.core.setROI(*(region := [side // before for side in (40, 24, 128, 112)]))
    channels = ["GFP", {"config": "Again", "exposure": 50}]
    experiment = binned(scope, {"Again": binning}, channels=channels, time_points=1, method="none")
    run = run_in(tmp_path / "run", scope, experiment)
    assert run.images(0, 1).shape[-2:] == (112 // binning, 128 // binning)
    first, second = run.images(0)[0, :, 0].compute().astype(float)
    shift = phase_cross_correlation(first, second, upsample_factor=10, normalization=None)[0]
    assert np.abs(shift).max() < 0.3
    assert np.corrcoef(first.ravel(), second.ravel())[0, 1] > 0.9
    assert list(scope.core.getROI()) == region


def test_a_position_may_have_a_binning_of_its_own(virtual, engine_for):
    scope = virtual()
    places = [scope.truth.position(index)._asdict() for index in range(2)]
    places[0]["properties"] = [("Camera", "Binning", 2)]
    run = engine_for(scope, time_points=1, sequence={"stage_positions": places}).run()
    assert [run.images(p, 0).shape[-1] for p in (0, 1)] == [48, 96]
    assert (run.images(0).shape[-1], lost_frames(run)) == (96, [])


def test_the_viewer_overlays_the_channels(resumed):
    _, run = resumed
    reader = FrameReader.of(run.path, run.layout)
    for index, name in enumerate(["GFP", "BF"]):
        shown = ChannelFrames(reader, RunAxes(run.layout), name)[2, 0, 1]
        np.testing.assert_array_equal(shown, run.images(0)[2, index, 1])


def test_a_preset_may_set_the_binning_of_real_device_adapters(virtual, demo_core, tmp_path):
    demo_core.defineConfig("Channel", "GFP", "Camera", "Binning", "4")
    demo_core.defineConfig("Channel", "RFP", "Wheel", "State", "2")
    experiment = Experiment.model_validate(
        {
            "sequence": {"stage_positions": [(0, 0, 10)], "channels": ["GFP", "BF", "RFP"]},
            "focus": {
                "channel": "BF",
                "z_limits": (0, 99),
                "toward_sample": "up",
                "method": "none",
            },
            "binning": {"RFP": 2},
        }
    )
    run = FocusEngine(demo_core, experiment, tmp_path / "run").run()
    assert [run.images(0, c).shape[-1] for c in range(3)] == [128, 512, 256]
    assert all(run.images(0, c).any().compute() for c in range(3))


@pytest.mark.parametrize(
    ("binning", "message"), [({"GFP": 3}, "offers only 1, 2, 4"), ({"GPF": 2}, 'are "GFP"')]
)
def test_a_binning_that_cannot_be_set_is_refused(virtual, binning, message):
    scope = virtual()
    (error,) = check_experiment(binned(scope, binning), scope.core).errors
    assert message in str(error)


def test_a_preset_that_loses_the_region_is_refused(virtual, tmp_path):
    scope = virtual(frame_shape=(192, 192))
    scope.core.setROI(0, 0, 128, 128)
    scope.core.defineConfig("Channel", "GFP", "Camera", "Binning", "2")
    with pytest.raises(InputError, match="cannot be overlaid"):
        run_in(tmp_path / "run", scope, binned(scope, None, channels=["BF", "GFP"]))
    assert scope.truth.moves.empty
    assert list(scope.core.getROI()) == [0, 0, 128, 128]
