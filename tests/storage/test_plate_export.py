"""The OME-NGFF plate and the translations, checked with other people's validator and readers."""

import errno

import numpy as np
import pytest
import useq
import zarr
from napari_ome_zarr import napari_get_reader
from ome_zarr_models.v05 import HCS, Image

from napari_ipfs import InputError, StorageError, run
from napari_ipfs.experiment import FileWarning
from napari_ipfs.storage import export_plate, has_wells, plate_export
from napari_ipfs.storage.manifest import position_path
from tests.storage.test_export import write_run


def translation_um(image):
    (dataset,) = image.ome_attributes.multiscales[0].datasets
    return dataset.coordinateTransformations[1].translation[-2:]


def test_a_plate_is_valid_and_holds_each_field(eventful, tmp_path):
    seen = []
    path = export_plate(eventful, tmp_path, on_progress=lambda *done: seen.append(done))
    assert seen == [(done, 90) for done in range(1, 91)]
    group = zarr.open_group(path, mode="r")
    hcs = HCS.from_zarr(group)
    plate = hcs.ome_attributes.plate
    wells = [(well.path, well.rowIndex, well.columnIndex) for well in plate.wells]
    assert wells == [("B/2", 1, 1), ("C/11", 2, 10)]
    assert [len(well.ome_attributes.well.images) for well in hcs.well_groups] == [2, 1]
    for position, field in enumerate(["B/2/0", "B/2/1", "C/11/0"]):
        place = eventful.layout.positions[position]
        assert translation_um(Image.from_zarr(group[field])) == [place.y_um, place.x_um]
        np.testing.assert_array_equal(group[field]["0"], eventful.images(position))
    own = group["B/2/1"].attrs["napari_ipfs"]
    assert ["Condition", "10 µM <drug>"] in own["details"]
    exposures = np.array(own["planes"]["data"])[:, own["planes"]["columns"].index("exposure_ms")]
    assert set(exposures) == {40, 20, 5}


def test_napari_opens_a_plate_of_the_size_that_the_experiment_names(virtual, tmp_path):
    scope = virtual(frame_shape=(32, 32))
    plan = useq.WellPlatePlan(plate=24, a1_center_xy=(0, 0), selected_wells=([0, 0], [0, 1]))
    experiment = scope.experiment(time_points=1, method="none", sequence={"stage_positions": plan})
    z = scope.truth.position(0).z
    corners = (0, 0), (20000, 0), (0, -20000)
    start = {"starting_z": {"points": [{"x": x, "y": y, "z": z} for x, y in corners]}}
    experiment = type(experiment).model_validate(dict(experiment) | start)
    result = run(experiment, core=scope.core, output=tmp_path / "run", clock=scope.clock)
    path = str(export_plate(result, tmp_path))
    ((pyramid, _, _),) = napari_get_reader(path)(path)
    stitched = np.asarray(pyramid[0]).squeeze()
    assert stitched.shape == (4 * 32, 6 * 32)
    np.testing.assert_array_equal(stitched[:32, 32:64], np.squeeze(result.images(1)))


def test_a_runs_own_images_are_valid_and_stand_at_their_places(eventful):
    place, pixel_um = eventful.layout.positions[1], eventful.layout.pixel_size_um
    for binning, offset_um in ((1, 0), (2, pixel_um / 2)):
        image = Image.from_zarr(zarr.open_group(position_path(eventful.path, 1, binning), mode="r"))
        assert translation_um(image) == [place.y_um + offset_um, place.x_um + offset_um]


def test_positions_in_no_well(tmp_path):
    mixed = write_run(tmp_path / "run", names=("left", "a01-Site_3"))
    assert has_wells(mixed.layout)
    assert not has_wells(write_run(tmp_path / "slide", names=("Pos1",)).layout)
    with pytest.raises(InputError, match="named after their wells"):
        export_plate(mixed, tmp_path, positions=["left"])
    with pytest.warns(FileWarning, match="in no well, and are left out: 0"):
        assert (export_plate(mixed, tmp_path) / "A" / "1" / "0").is_dir()


def test_a_plate_is_whole_or_absent_and_never_replaced(eventful, tmp_path, monkeypatch):
    def cancel(done, total):
        if done == 40:
            raise KeyboardInterrupt

    def full(path, content):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "plate.ome.zarr.0a1b2c3d.partial" / "B").mkdir(parents=True)  # from a kill
    with pytest.raises(KeyboardInterrupt):
        export_plate(eventful, tmp_path, on_progress=cancel)
    with monkeypatch.context() as patch:
        patch.setattr(plate_export, "write_synced", full)
        with pytest.raises(StorageError, match="No space left"):
            export_plate(eventful, tmp_path)
    assert not list(tmp_path.iterdir())
    export_plate(eventful, tmp_path, time_points=[0])
    with pytest.raises(FileExistsError, match="never overwritten"):
        export_plate(eventful, tmp_path)
