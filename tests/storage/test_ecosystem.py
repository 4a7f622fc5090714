"""A run's images, opened by other people's readers."""

import numpy as np
import pytest
import yaozarrs
from bioio import BioImage
from napari_ome_zarr import napari_get_reader

import napari_ipfs
from napari_ipfs.simulation import Scene, VirtualMicroscope
from napari_ipfs.storage.export import export_ome_tiff
from napari_ipfs.storage.manifest import marker_path, position_path


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    scope = VirtualMicroscope(Scene(frame_shape=(96, 128)))
    experiment = scope.experiment(
        time_points=2,
        positions=2,
        channels=["GFP", {"config": "BF", "do_stack": False}],
        sequence={"z_plan": {"range": 1, "step": 0.5}},
        method="scan",
        watch_interval=600,
    )
    folder = tmp_path_factory.mktemp("ecosystem") / "run"
    return napari_ipfs.run(experiment, core=scope.core, output=folder, clock=scope.clock)


@pytest.fixture(scope="module")
def images(run):
    images = run.images(1).compute()
    assert images.shape == (2, 2, 3, 96, 128)
    assert images[:, 0].any(axis=(-2, -1)).all()
    return images


def test_images_are_valid_ome_zarr(run):
    for path in (position_path(run.path, 1), marker_path(run.path, 0, 0)):
        assert yaozarrs.validate_zarr_store(path).ome_metadata().version == "0.5"


def test_napari_ome_zarr_opens_a_position(run, images):
    path = str(position_path(run.path, 1))
    layers = napari_get_reader(path)(path)
    assert [options["name"].split()[-1] for _, options, _ in layers] == ["GFP", "BF"]
    for channel, (pyramid, options, kind) in enumerate(layers):
        np.testing.assert_array_equal(pyramid[0], images[:, channel])
        assert kind == "image"
        assert list(options["scale"]) == [600, 0.5, *[run.layout.pixel_size_um] * 2]


@pytest.mark.parametrize("exported", [False, True], ids=["OME-Zarr", "OME-TIFF"])
def test_bioio_opens_a_position(run, images, tmp_path, exported):
    image = BioImage(export_ome_tiff(run, tmp_path)[1] if exported else position_path(run.path, 1))
    np.testing.assert_array_equal(image.get_image_data("TCZYX"), images)
    assert image.channel_names == ["GFP", "BF"]
    assert tuple(image.physical_pixel_sizes) == (0.5, *[run.layout.pixel_size_um] * 2)


def test_both_readers_open_a_marker(run):
    path, expected = str(marker_path(run.path, 0, 0)), run.marker_images(0).compute()
    assert expected.any()
    np.testing.assert_array_equal(BioImage(path).get_image_data("TYX"), expected)
    ((pyramid, _, _),) = napari_get_reader(path)(path)
    np.testing.assert_array_equal(np.squeeze(pyramid[0]), expected)
