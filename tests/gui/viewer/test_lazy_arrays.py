import numpy as np
import pytest
from napari.components import ViewerModel

from napari_ipfs.gui.viewer.data.axes import RunAxes, Sliders
from napari_ipfs.gui.viewer.data.lazy_arrays import ChannelFrames, MarkerFrames
from napari_ipfs.storage import FrameReader
from napari_ipfs.storage.colours import colormaps_for, limits_of, widened
from napari_ipfs.storage.manifest import ChannelLayout, Layout, PositionLayout


def reader_of(recording):
    return FrameReader.of(recording.path, recording.layout)


def frames_of(recording, name):
    return ChannelFrames(reader_of(recording), RunAxes(recording.layout), name)


def axes_for(planes_um, channels=("GFP",)):
    planes = tuple(range(len(planes_um)))
    channels = tuple(ChannelLayout(name=name, planes=planes) for name in channels)
    position = PositionLayout(
        name="", x_um=0, y_um=0, z_um=0, planes_um=planes_um, channels=channels
    )
    sizes = {"frame_shape": (2, 2), "dtype": "uint8", "bit_depth": 8, "pixel_size_um": None}
    return RunAxes(Layout(time_point_count=1, interval_s=1, positions=(position,), **sizes))


def test_a_short_descending_stack_is_centred_and_runs_upward(record):
    run = record()
    run.time_point(1)
    stamps = [0, *(run.stamp(1, 1, 0, plane) for plane in (2, 1, 0)), 0]
    assert frames_of(run, "GFP")[1, 1, :, 0, 0].tolist() == stamps


def test_a_sparse_channel_fills_its_levels_and_time_points_but_not_its_losses(record):
    run = record()
    run.time_point(0)
    run.time_point(2, without=[(0, 1, 2)])
    first_pixels = frames_of(run, "BF")[:4, :, :, 0, 0]
    assert (first_pixels[:2, 0] == run.stamp(0, 0, 1, 2)).all()
    assert not first_pixels[2:].any()
    assert not first_pixels[:, 1].any()


@pytest.mark.parametrize(
    "key",
    [
        0,
        -11,
        (1, 0, 2),
        (slice(0, 2), 0),
        (..., 3),
        (1, ..., slice(None, None, -2), 5),
        (slice(0),),
    ],
)
def test_indexing_agrees_with_the_stored_images(record, key):
    run = record()
    run.time_point(0)
    run.time_point(1)
    whole = np.asarray(frames_of(run, "GFP"))
    np.testing.assert_array_equal(whole[:, 0], run.run.images(0)[:, 0])
    np.testing.assert_array_equal(frames_of(run, "GFP")[key], whole[key], strict=True)


def test_a_frame_that_was_cut_short_is_black(record):
    run = record()
    run.time_point(0)
    frames = frames_of(run, "GFP")
    frames.stored_at(Sliders(0, 0, 2)).path.write_bytes(b"\xff" * 10)
    assert not frames[0, 0, 2].any()


def test_a_replaced_marker_has_a_region_of_its_own(record):
    run = record()
    run.marker_image(0, 5, shape=(4, 8))
    run.marker_image(1, 7, generation=1, shape=(6, 4))
    frames = MarkerFrames(reader_of(run), RunAxes(run.layout), 0, {0: (4, 8), 1: (6, 4)})
    np.testing.assert_array_equal(frames[:, 1, 3], run.run.marker_images(0))


@pytest.mark.parametrize(("step", "count"), [(0.1, 4), (0.1, 7), (0.2, 15), (0.35, 2)])
def test_the_z_slider_reaches_every_plane(step, count):
    axes = axes_for(tuple(round(step * (i - (count - 1) / 2), 9) for i in range(count)))
    viewer = ViewerModel()
    viewer.add_image(np.zeros((*axes.shape, 2, 2)), **axes.placement(1.0))
    assert viewer.dims.nsteps[2] == count
    viewer.dims.set_current_step(2, count - 1)
    assert viewer.dims.point[2] == pytest.approx(step * (count - 1) / 2)
    assert axes.place_at(viewer.dims.point).level == count - 1


def test_an_uneven_stack_and_an_unknown_pixel_size_claim_no_unit():
    assert set(axes_for((0.0, 1.0, 5.0)).placement(1.0)["units"]) == {"pixel"}


def test_a_channel_that_is_used_twice_is_two_layers():
    assert list(axes_for((0.0,), ("GFP", "GFP", "")).channels) == ["GFP", "GFP (2)", "Camera"]


@pytest.mark.parametrize(
    ("names", "colours"),
    [
        (["EGFP", "mCherry", "DAPI", "Phase"], ["green", "magenta", "bop blue", "gray"]),
        (["BF_low", "488nm", "Cy5", "YFP"], ["gray", "green", "bop purple", "yellow"]),
        (["BF red", "BF green", "BF blue"], ["red", "green", "blue"]),
        (["one", "FITC", "two"], ["magenta", "green", "cyan"]),
        (["one"], ["gray"]),
    ],
)
def test_colours(names, colours):
    assert list(colormaps_for(names).values()) == colours


def test_contrast_ignores_a_hot_pixel_and_widens_only_for_a_real_change():
    frame = np.random.default_rng(0).integers(100, 200, (128, 128))
    frame[5, 5] = 65535
    assert limits_of(frame) == (100, 199)
    assert limits_of(np.zeros((8, 8))) is None
    assert widened((100, 200), (95, 210)) == (100, 200)
    assert widened((100, 200), (110, 400)) == (100, 400)
