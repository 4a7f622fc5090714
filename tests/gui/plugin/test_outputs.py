"""The aligned view, a movie and an export, by mouse."""

import av
import numpy as np
import pytest
import tifffile
import zarr

from napari_ipfs import run
from napari_ipfs.gui.viewer.run_layers import ShownRun
from napari_ipfs.simulation import Scene, VirtualMicroscope
from tests.gui.plugin.test_opened_run import open_in


@pytest.fixture(scope="module")
def drifted(tmp_path_factory):
    """Beads that move sideways with nothing to correct that, and a field with nothing in it."""
    scene = Scene(frame_shape=(96, 96), drift_per_hour=0, xy_drift=(12, -9), empty_positions=(1,))
    scope, folder = VirtualMicroscope(scene), tmp_path_factory.mktemp("runs") / "friday"
    stack = {"z_plan": {"range": 4, "step": 1}}
    experiment = scope.experiment(
        time_points=4,
        interval=1800,
        positions=2,
        channels=("GFP", "BF"),
        sequence=stack,
        method="none",
    )
    return run(experiment, core=scope.core, output=folder, clock=scope.clock)


def test_a_tick_box_aligns_the_view_and_marks_what_it_cannot(user, viewer, until, drifted):
    open_in(viewer, until, drifted.path)
    layers, caption = ShownRun.of(viewer).layers, viewer.canvas.overlays.text
    layers.show_visit(3, 0)
    first = np.asarray(drifted.images(0)[0, 0, 2])

    def likeness():
        shown = viewer.layers["GFP"]._data_view
        return np.corrcoef(shown[20:-20, 20:-20].ravel(), first[20:-20, 20:-20].ravel())[0, 1]

    assert likeness() < 0.5
    user.click(layers.controls.aligned)
    until(lambda: ", aligned" in caption.text)
    until(lambda: likeness() > 0.9)
    layers.show_visit(3, 1)
    assert "NOT ALIGNED" in caption.text
    layers.show_visit(3, 0)
    user.click(layers.controls.aligned)
    until(lambda: "aligned" not in caption.text.lower())
    until(lambda: likeness() < 0.5)


def test_a_movie_has_the_viewers_colours_and_can_be_cancelled(
    user, viewer, until, drifted, tmp_path
):
    outputs = open_in(viewer, until, drifted.path).outputs
    ShownRun.of(viewer).layers.show_visit(0, 0)
    viewer.layers["BF"].visible = False
    viewer.layers["GFP"].colormap = "red"
    viewer.layers["GFP"].contrast_limits = 0, 1  # so that every pixel has the full colour

    def shorten(dialog):
        assert (dialog.options["positions"], dialog.options["channels"]) == ([0], ["GFP"])
        dialog.last.setValue(2)
        return "Save…"

    user.press(outputs.movie_button, shorten, tmp_path / "movie", "Later")
    with av.open(tmp_path / "movie.mp4") as movie:
        frames = [frame.to_ndarray(format="rgb24") for frame in movie.decode(video=0)]
    assert len(frames) == 3
    assert np.median(frames[0], axis=(0, 1)) == pytest.approx((255, 0, 0), abs=12)

    worker = ShownRun.of(viewer).worker
    worker.changed.connect(outputs.cancel_button.click)
    user.press(outputs.movie_button, "Save…", tmp_path / "cancelled")
    until(lambda: not worker.tasks)
    assert [path.name for path in tmp_path.iterdir()] == ["movie.mp4"]


def test_an_export_has_what_was_chosen_and_never_replaces_another(
    user, viewer, until, drifted, tmp_path
):
    outputs = open_in(viewer, until, drifted.path).outputs

    def choose(dialog):
        dialog.positions.clearSelection()
        assert not dialog.buttons["As OME-TIFF…"].isEnabled()
        dialog.positions.setCurrentRow(1)
        dialog.channels.item(0).setSelected(False)
        dialog.first.setValue(2)
        return "As OME-TIFF…"

    for folder in ("friday raw", "friday raw-2"):
        user.press(outputs.export_button, choose, tmp_path, "Later")
        (path,) = (tmp_path / folder).glob("*.tif")
        assert np.array_equal(tifffile.imread(path).squeeze(), drifted.images(1)[2:, 1].compute())


def test_a_montage_and_an_aligned_plate(user, viewer, until, virtual, tmp_path):
    scope = virtual(xy_drift=(12, -9))
    wells = [scope.truth.position(i)._asdict() | {"name": f"A{i + 1}"} for i in range(2)]
    experiment = scope.experiment(
        time_points=2, interval=1800, sequence={"stage_positions": wells}, method="none"
    )
    result = run(experiment, core=scope.core, output=tmp_path / "wells", clock=scope.clock)
    outputs = open_in(viewer, until, result.path).outputs

    def choose_all(answer):
        def choose(dialog):
            dialog.positions.selectAll()
            dialog.aligned.setChecked(True)
            return answer

        return choose

    user.press(outputs.movie_button, choose_all("Save…"), tmp_path / "montage", "Later")
    with av.open(tmp_path / "montage.mp4") as movie:
        frames = list(movie.decode(video=0))
    assert (len(frames), frames[0].width > 1.5 * frames[0].height) == (2, True)

    user.press(outputs.export_button, choose_all("As an OME-Zarr plate…"), tmp_path, "Later")
    (path,) = tmp_path.glob("wells aligned*/**/A/2/0/0")
    exported = zarr.open_array(path)[:].squeeze()
    assert np.array_equal(exported, result.aligned_images(1).compute().squeeze())
    assert not np.array_equal(exported, result.images(1).compute().squeeze())
