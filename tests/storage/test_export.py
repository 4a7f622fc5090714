import shutil
import tracemalloc
from datetime import UTC, datetime

import numpy as np
import ome_types
import pytest
import tifffile
from bioio import BioImage
from filelock import FileLock

from napari_ipfs import Experiment
from napari_ipfs.errors import InputError, StorageError
from napari_ipfs.experiment.parsing.text import FileWarning
from napari_ipfs.storage import export
from napari_ipfs.storage.export import export_ome_tiff
from napari_ipfs.storage.images import chunk_path
from napari_ipfs.storage.manifest import (
    ChannelLayout,
    Layout,
    Manifest,
    PositionLayout,
    position_path,
)
from napari_ipfs.storage.rows import FrameRow
from napari_ipfs.storage.run import open_run
from napari_ipfs.storage.writer import RunWriter

CHANNELS = (ChannelLayout(name="BF", planes=(0, 1, 2)), ChannelLayout(name="<GFP> é", planes=(1,)))
TAKEN = [(t, c, z) for t in range(2) for c in range(2) for z in CHANNELS[c].planes]


def pixels(position, t, c, z, shape=(6, 8)):
    return (np.indices(shape)[1] + 1000 * position + 300 * t + 100 * c + 10 * z).astype(np.uint16)


def write_run(folder, names=("left",), taken=TAKEN, planes_um=(-0.5, 0, 0.5), **layout):
    """A run of 50 time points that stopped after the frames `taken`."""
    place = {"x_um": 1, "y_um": 2, "z_um": 3, "planes_um": planes_um, "channels": CHANNELS}
    defaults = {"frame_shape": (6, 8), "pixel_size_um": 0.325, "dtype": "uint16", "bit_depth": 12}
    layout = Layout(
        time_point_count=50,
        interval_s=600,
        positions=[PositionLayout(name=name, **place) for name in names],
        **defaults | layout,
    )
    started = datetime(2026, 1, 2, 3, 4, 5, tzinfo=UTC)
    experiment = Experiment(
        sequence={},
        markers=[{"x": 0, "y": 0, "z": 0}],
        focus={"channel": "BF", "z_limits": (-9, 9)},
    ).model_dump(mode="json")
    manifest = Manifest(written_by="test", started=started, experiment=experiment, layout=layout)
    writer = RunWriter.create(folder, manifest, "")
    blank = FrameRow(*(kind() for kind in FrameRow.__annotations__.values()))
    for position in range(len(names)):
        for t, c, z in taken:
            row = blank._replace(time_point=t, position=position, channel=c, plane=z)
            row = row._replace(time_s=617.5 * t + c + z / 4, x_um=1.0, z_um=3.0 + t)
            writer.add_frame(row, pixels(position, t, c, z, layout.frame_shape))
    writer.close()
    writer.raise_if_failed()
    return open_run(folder)


def expected_images(position):
    images = np.zeros((2, 2, 3, 6, 8), np.uint16)
    for at in TAKEN:
        images[at] = pixels(position, *at)
    return images


@pytest.fixture
def run(tmp_path):
    return write_run(tmp_path / "run", names=("left", "right"))


@pytest.mark.parametrize("big", [False, True])
def test_real_readers_find_pixels_scale_and_channels(run, tmp_path, monkeypatch, big):
    if big:
        monkeypatch.setattr(export, "CLASSIC_TIFF_BYTES", 12 * 6 * 8 * 2)
    paths = export_ome_tiff(run, tmp_path / "new" / "tiff")
    assert [path.name for path in paths] == ["p0000_left.ome.tif", "p0001_right.ome.tif"]
    for position, path in enumerate(paths):
        with tifffile.TiffFile(path) as tiff:
            assert (tiff.is_ome, tiff.is_bigtiff, tiff.series[0].axes) == (True, big, "TCZYX")
            np.testing.assert_array_equal(tiff.asarray(), expected_images(position))
        image = BioImage(path)
        np.testing.assert_array_equal(image.data, expected_images(position))
        assert tuple(image.physical_pixel_sizes) == (0.5, 0.325, 0.325)
        assert image.channel_names == ["BF", "<GFP> é"]


def test_only_frames_that_were_taken_have_a_time_and_a_place(run, tmp_path):
    (path,) = export_ome_tiff(run, tmp_path, positions=[1])
    (image,) = ome_types.from_xml(tifffile.tiffcomment(path), validate=True).images
    planes = {(p.the_t, p.the_c, p.the_z): (p.delta_t, p.position_z) for p in image.pixels.planes}
    assert planes == {(t, c, z): (617.5 * t + c + z / 4, 3 + t) for t, c, z in TAKEN}
    assert image.acquisition_date.replace(tzinfo=UTC) == run.started
    assert image.pixels.planes[0].position_z_unit.value == "µm"


def test_an_unknown_scale_is_not_made_up(tmp_path):
    run = write_run(tmp_path / "run", planes_um=(0, 1, 5), pixel_size_um=None)
    (path,) = export_ome_tiff(run, tmp_path)
    assert tuple(BioImage(path).physical_pixel_sizes) == (None, None, None)


def test_awkward_names_stay_text_and_make_safe_files(tmp_path):
    names = ["A1/x", "CON", "=1+1", "<b>é", "same", "same", "..", "a\x01:*?", "é" * 300]
    run = write_run(tmp_path / "run", names=names, taken=TAKEN[:1])
    paths = export_ome_tiff(run, tmp_path / "tiff")
    stems = ["_A1_x", "_CON", "_1_1", "_b_é", "_same", "_same", "", "_a", "_" + "é" * 40]
    assert paths == [tmp_path / "tiff" / f"p000{n}{stem}.ome.tif" for n, stem in enumerate(stems)]
    stored = [ome_types.from_tiff(path).images[0].name for path in paths]
    assert stored == [name.replace("\x01", " ") for name in names]


def test_nothing_is_overwritten(run, tmp_path):
    (path,) = export_ome_tiff(run, tmp_path / "tiff", positions=[1])
    path.write_bytes(b"mine")
    with pytest.raises(FileExistsError, match="never overwritten"):
        export_ome_tiff(run, tmp_path / "tiff")
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == b"mine"


def test_an_interrupted_export_leaves_no_half_file(run, tmp_path):
    seen = []

    def stop_in_the_second_file(done, total):
        seen.append((done, total))
        if done == 15:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        export_ome_tiff(run, tmp_path / "tiff", on_progress=stop_in_the_second_file)
    assert seen == [(done, 24) for done in range(1, 16)]
    assert [path.name for path in (tmp_path / "tiff").iterdir()] == ["p0000_left.ome.tif"]


def test_an_export_continues_after_a_kill(run, tmp_path):
    (first,) = export_ome_tiff(run, tmp_path / "[tiff]", positions=[0])
    written, seen = first.stat().st_mtime_ns, []
    first.with_name("p0001_right.ome.tif.0a1b2c3d.partial").write_bytes(b"half")
    paths = export_ome_tiff(run, first.parent, on_progress=lambda done, total: seen.append(done))
    assert (seen, first.stat().st_mtime_ns) == (list(range(13, 25)), written)
    assert sorted(first.parent.iterdir()) == paths
    np.testing.assert_array_equal(tifffile.imread(paths[1]), expected_images(1))
    with pytest.raises(FileExistsError, match="already holds this whole export"):
        export_ome_tiff(run, first.parent)


def test_an_export_of_other_frames_is_not_taken_for_finished(run, tmp_path):
    export_ome_tiff(write_run(tmp_path / "earlier", taken=TAKEN[:5]), tmp_path / "a")
    with pytest.raises(FileExistsError, match="when the run had other frames"):
        export_ome_tiff(run, tmp_path / "a")
    export_ome_tiff(run, tmp_path / "b")
    chunk_path(position_path(run.path, 0), TAKEN[-1]).write_bytes(bytes(96))
    with pytest.raises(FileExistsError, match="already exists"):
        export_ome_tiff(run, tmp_path / "b")


def test_missing_frames_are_black_as_the_warning_says(run, tmp_path):
    for position, lost in enumerate([TAKEN[4:], TAKEN]):
        for at in lost:
            chunk_path(position_path(run.path, position), at).unlink()
    with pytest.warns(FileWarning, match="12 of the frames .* exported black"):
        left, right = map(tifffile.imread, export_ome_tiff(run, tmp_path))
    assert left.shape == right.shape == (2, 2, 3, 6, 8)
    np.testing.assert_array_equal(left[0], expected_images(0)[0])
    assert not left[1].any()
    assert not right.any()


def test_lost_and_damaged_frames_are_reported(run, tmp_path):
    chunk_path(position_path(run.path, 0), (0, 0, 0)).unlink()
    with pytest.warns(FileWarning, match="1 of the frames"):
        export_ome_tiff(run, tmp_path, positions=[0])
    chunk_path(position_path(run.path, 1), (1, 0, 2)).write_bytes(b"torn")
    with pytest.raises(StorageError, match=r"Frame \(1, 0, 2\) of position 1 .* damaged"):
        export_ome_tiff(run, tmp_path, positions=[1])


def test_refusals_name_their_cause(run, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="no position 2"):
        export_ome_tiff(run, tmp_path, positions=[2])
    with pytest.raises(InputError, match="no frames"):
        export_ome_tiff(write_run(tmp_path / "empty", taken=[]), tmp_path)
    with pytest.raises(StorageError, match="cannot be written"):
        export_ome_tiff(run, run.path / "run.json")
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(StorageError, match="Choose another disk"):
        export_ome_tiff(run, tmp_path)


def test_a_choice_that_the_run_lacks(run, tmp_path):
    for choice, cause in [
        ({"positions": ["middle"]}, 'no position "middle"'),
        ({"positions": []}, "no frames of the chosen"),
        ({"channels": ["GFP"]}, 'no channel "GFP". The run has "BF", "<GFP> é"'),
        ({"time_points": range(10**12)}, "no time point 50"),
        ({"time_points": [7]}, "no frames of the chosen"),
        ({"colours": {"BF": "dark"}}, "not a colour"),
    ]:
        with pytest.raises(InputError, match=cause):
            export_ome_tiff(run, tmp_path / "tiff", **choice)
    assert not (tmp_path / "tiff").exists()


def test_nothing_is_written_among_the_raw_images(run):
    before = sorted(run.path.rglob("*"))
    with pytest.raises(InputError, match="raw data"):
        export_ome_tiff(run, position_path(run.path, 0) / "tiff")
    assert sorted(run.path.rglob("*")) == before


def test_an_export_leaves_room_for_a_run_that_is_going_on(run, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=100_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with FileLock(run.path / "run.lock"), pytest.raises(StorageError, match="still needs"):
        export_ome_tiff(run, tmp_path)
    assert export_ome_tiff(run, tmp_path)


def test_planes_are_streamed(tmp_path):
    run = write_run(tmp_path / "run", taken=[(0, 0, 0), (19, 0, 0)], frame_shape=(512, 512))
    tracemalloc.start()
    try:
        (path,) = export_ome_tiff(run, tmp_path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < path.stat().st_size / 5
