import gc
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qtpy.QtCore import QPoint, QPointF, Qt

from napari_ipfs import FocusEngine
from napari_ipfs.analysis import MarkerKymographs
from napari_ipfs.gui.viewer.run_layers import RunLayers
from napari_ipfs.gui.viewer.run_monitor import Focus
from napari_ipfs.gui.viewer.view_bar import View
from tests.gui.mouse import click_unsteadily
from tests.gui.recording import single_planes


def shown(layer):
    """Return the first pixel of what napari has on the screen."""
    return layer._data_view[0, 0]


def caption(viewer):
    overlay = viewer.canvas.overlays.text
    return overlay.text if overlay.visible else ""


def visible(viewer):
    return [layer.name for layer in viewer.layers if layer.visible]


def latest_visits(layers):
    return [status.time_point for status in layers.monitor.overview.statuses]


def choose(qtbot, layers, view):
    qtbot.waitUntil(layers.controls.buttons[view].isVisible, timeout=60_000)
    qtbot.mouseClick(layers.controls.buttons[view], Qt.MouseButton.LeftButton)


def fills_canvas(viewer, layer):
    size = np.multiply(layer.data.shape[-2:], layer.scale[-2:]) * viewer.scene.camera.zoom
    return 0.95 < np.max(size / viewer.canvas.size) <= 1


def click_plot(qtbot, layers, subject, time_s, z_um):
    plot = layers.controls.plot
    at = plot.mapFromScene(plot.panels[subject].vb.mapViewToScene(QPointF(time_s, z_um)))
    click_unsteadily(plot.viewport(), at)


def delete(viewer, layers):
    viewer.layers.selection = layers
    viewer.layers.remove_selected()


def point_in(layer, time_s, z_um):
    """Return where a time and a height lie in a kymograph, in its pixels."""
    spans = layer.metadata["napari_ipfs"]
    (start_s, end_s), (low_um, high_um) = spans["time_s"], spans["z_um"]
    fractions = (high_um - z_um) / (high_um - low_um), (time_s - start_s) / (end_s - start_s)
    return tuple((np.array(fractions) * layer.data.shape).astype(int))


def click(qtbot, viewer, layer, pixel, *, drag_px=0):
    canvas, camera = viewer.window._qt_viewer.canvas.native, viewer.scene.camera
    y, x = (np.multiply(pixel, layer.scale[-2:]) - camera.center[1:]) * camera.zoom
    at = canvas.rect().center() + QPoint(round(x), round(y))
    qtbot.mousePress(canvas, Qt.MouseButton.LeftButton, pos=at)
    if drag_px:
        qtbot.mouseMove(canvas, at + QPoint(0, drag_px))
    qtbot.mouseRelease(canvas, Qt.MouseButton.LeftButton, pos=at + QPoint(0, drag_px))


def test_frames_stream_in_and_are_followed_until_the_user_scrolls(viewer, record, until):
    run = record()
    layers = RunLayers(viewer, run.path)
    gfp, bf = viewer.layers["GFP"], viewer.layers["BF"]
    assert visible(viewer) == ["BF", "GFP"]
    assert viewer.canvas.overlays.scale_bar.visible
    assert viewer.dims.axis_labels == ("time point", "position", "z", "y", "x")
    assert viewer.dims.nsteps[:3] == (12, 2, 5)
    assert (gfp.colormap.name, gfp.scale[-1], str(gfp.units[-1])) == ("green", 0.5, "micrometer")

    # The place on the screen was black before its frames were written.
    assert shown(gfp) == 0
    run.begin(0)
    run.frame(0, 0, 0, 2)
    until(lambda: shown(gfp) == run.stamp(0, 0, 0, 2))
    until(lambda: caption(viewer) == "<b>é {x}, z = 0 µm, time point 0, 0:00:00\nBF: no frame")
    until(lambda: fills_canvas(viewer, gfp))
    assert 1000 <= gfp.contrast_limits[0] < gfp.contrast_limits[1] <= 10_000
    run.frame(0, 0, 1, 2)
    until(lambda: shown(bf) == run.stamp(0, 0, 1, 2))

    run.time_point(1)
    until(lambda: shown(gfp) == run.stamp(1, 1, 0, 1))
    viewer.dims.set_current_step(2, 3)
    assert layers.controls.follow.isChecked()
    viewer.dims.set_current_step(1, 0)
    assert not layers.controls.follow.isChecked()
    until(lambda: caption(viewer).endswith("time point 1, 0:10:00\nBF: time point 0"))

    gfp.contrast_limits = 5, 50
    run.time_point(2)
    until(lambda: latest_visits(layers) == [2, 2])
    assert viewer.dims.current_step[:3] == (1, 0, 3)
    layers.controls.follow.click()
    until(lambda: shown(gfp) == run.stamp(2, 1, 0, 0))
    assert gfp.contrast_limits == [5, 50]

    layers.show_time_point(9)
    assert viewer.dims.current_step[0] == 2
    layers.show_time_point(1)
    assert viewer.dims.current_step[0] == 1
    assert not layers.controls.follow.isChecked()


def test_all_positions_and_the_marker_have_views_of_their_own(viewer, record, until, qtbot):
    run = record(markers=("left", "right"))
    run.time_point(0)
    run.marker_image(0, 77)
    run.marker_image(0, 88, marker=1)
    layers = RunLayers(viewer, run.path)
    gfp, names = viewer.layers["GFP"], [layer.name for layer in viewer.layers]
    viewer.layers["BF"].visible = False

    choose(qtbot, layers, View.ALL_POSITIONS)
    until(lambda: shown(gfp) == run.stamp(0, 0, 0, 2) and fills_canvas(viewer, gfp))
    assert gfp._data_view[0, 33] == run.stamp(0, 1, 0, 1)
    assert viewer.layers["Position names"].text.values.tolist() == ["<b>é {x}", "B"]
    run.time_point(1)
    until(lambda: gfp._data_view[0, 33] == run.stamp(1, 1, 0, 1))
    until(lambda: caption(viewer) == "All positions, time point 1, 0:10:00")
    viewer.dims.set_current_step(0, 0)
    until(lambda: gfp._data_view[0, 33] == run.stamp(0, 1, 0, 1))
    click(qtbot, viewer, gfp, (12, 16))
    assert layers.controls.buttons[View.SAMPLE].isChecked()
    assert (gfp._data_view.shape, shown(gfp)) == ((24, 32), run.stamp(0, 0, 0, 2))
    assert [layer.name for layer in viewer.layers] == names

    choose(qtbot, layers, View.MARKER)
    marker = viewer.layers["Marker"]
    assert visible(viewer) == ["Marker"]
    until(lambda: shown(marker) == 77 and fills_canvas(viewer, marker))
    layers.controls.marker.setCurrentIndex(1)
    until(lambda: (shown(marker), caption(viewer)) == (88, 'Marker "right", time point 0, 0:00:00'))
    choose(qtbot, layers, View.SAMPLE)
    assert visible(viewer) == ["GFP"], "the channel that the user hid stays hidden"


def test_a_click_on_a_kymograph_shows_its_frame(viewer, record, until, qtbot):
    run = record(markers=("left", "right"))
    for time_point in range(6):
        run.measure(time_point, 0.5 * time_point)
        run.measure(time_point, -2.0, marker=1)
        run.marker_image(time_point, 100 + time_point, marker=1)
        run.time_point(time_point, focus_um=0.6, without=[(0, 0, 0)] * (time_point == 3))
    layers = RunLayers(viewer, run.path)
    sample, marker = viewer.layers["GFP kymograph"], viewer.layers["Marker kymograph"]
    until(lambda: viewer.dims.current_step[:2] == (5, 1) and caption(viewer))
    viewer.dims.set_current_step(1, 0)
    height_px = viewer.canvas.size[0]
    choose(qtbot, layers, View.KYMOGRAPHS)
    panels = layers.controls.plot.panels
    until(lambda: panels["GFP"].titleLabel.text == "&lt;b&gt;é {x}, GFP: sharpness")
    until(lambda: viewer.canvas.size[0] < height_px and panels["GFP"].vb.width() > 300)

    assert sample.data[point_in(sample, 900, 1)] == 1
    assert np.isnan(sample.data[point_in(sample, 2100, -2)])
    assert sample.scale[0] * len(sample.data) == pytest.approx(5), "five planes, 1 µm apart"
    assert np.transpose(panels["GFP"].dots.getData())[1] == pytest.approx([900, 0.6], abs=0.2)
    image = panels["GFP"].image
    at = image.mapFromParent(QPointF(900, 1))
    assert image.image[int(at.y()), int(at.x())] == 1

    click_plot(qtbot, layers, "GFP", 1500, 2)
    assert shown(viewer.layers["GFP"]) == run.stamp(2, 0, 0, 4)
    assert panels["GFP"].pointer.value() == 1500
    click_plot(qtbot, layers, "GFP", 2100, -2)  # a gap
    assert viewer.dims.current_step[:3] == (2, 0, 4)

    layers.controls.absolute.click()
    layers.controls.marker.setCurrentIndex(1)
    until(lambda: "right" in panels[None].titleLabel.text and panels["GFP"].viewRange()[1][0] > 9)
    assert marker.data[point_in(marker, 900, 1298)] == 1
    click_plot(qtbot, layers, None, 900, 1298)
    assert (visible(viewer), shown(viewer.layers["Marker"])) == (["Marker"], 101)

    sample.visible = True  # the layer itself, on the canvas
    assert visible(viewer) == ["GFP kymograph"]
    assert not viewer.canvas.overlays.scale_bar.visible
    until(lambda: fills_canvas(viewer, sample))
    click(qtbot, viewer, sample, point_in(sample, 2700, 1401))  # 2 µm of drift by then
    assert shown(viewer.layers["GFP"]) == run.stamp(4, 0, 0, 1)
    choose(qtbot, layers, View.SAMPLE)
    until(lambda: viewer.canvas.size[0] == height_px)


def test_a_new_run_replaces_the_last_which_is_still_judged(viewer, record, until):
    run = record(pixel_size_um=None)
    run.time_point(0)
    first = RunLayers(viewer, run.path)
    gfp = viewer.layers["GFP"]
    assert (gfp.scale[-1], str(gfp.units[-1])) == (1, "pixel")
    delete(viewer, [viewer.layers[name] for name in ("BF", "GFP kymograph")])
    run.time_point(1)
    until(lambda: "time point 1, 0:10:00" in caption(viewer))
    assert shown(gfp) == run.stamp(1, 1, 0, 1)

    first.close()
    live = RunLayers(viewer, run.path)
    assert len(viewer.layers) == 5
    assert viewer.layers["GFP"] is gfp
    until(lambda: viewer.dims.current_step[:2] == (1, 1))

    mine = viewer.add_points(name="mine")
    other = RunLayers(viewer, record(positions=single_planes(1), pixel_size_um=None, count=3).path)
    assert [layer.name for layer in viewer.layers] == ["mine", "Marker kymograph", "Marker", "GFP"]
    assert viewer.dims.nsteps[:3] == (3, 1, 1)
    for time_point in range(2, 6):
        run.time_point(time_point, focus_um=1.6 * (time_point > 2))
    until(lambda: latest_visits(live) == [5, 5])
    assert viewer.dims.current_step[0] == 0

    live.show()
    other.close()
    until(lambda: shown(viewer.layers["GFP"]) == run.stamp(5, 1, 0, 1))
    assert viewer.window.dock_widgets["iPFS view"] is live.controls
    delete(viewer, [layer for layer in viewer.layers if layer is not mine])
    assert not viewer.window.dock_widgets
    assert not caption(viewer)


def test_the_live_view_and_grid_mode_are_undisturbed(viewer, record, until, qtbot):
    run = record()
    run.time_point(0)
    layers = RunLayers(viewer, run.path)
    viewer.canvas.grid.enabled = True
    assert viewer.canvas.grid.actual_shape(viewer.layers) == (1, 2), "a cell for each channel"
    viewer.canvas.grid.enabled = False
    choose(qtbot, layers, View.ALL_POSITIONS)
    until(lambda: caption(viewer))

    preview = viewer.add_image(np.ones((24, 32)), name="preview")  # as napari-micromanager does
    preview.scale = 0.5, 0.5
    assert str(viewer.layers.units[-1]) == "micrometer"
    until(lambda: not caption(viewer))
    assert visible(viewer) == ["BF", "GFP", "preview"]
    viewer.scene.camera.zoom = 3
    run.time_point(1)
    until(lambda: latest_visits(layers) == [1, 1])
    assert viewer.scene.camera.zoom == pytest.approx(3)
    choose(qtbot, layers, View.SAMPLE)
    assert caption(viewer)
    assert not preview.visible


def test_the_sliders_and_the_layers_grow_with_the_run(viewer, record, until):
    run = record()
    manifest = run.path / "run.json"
    whole = manifest.read_bytes()
    first = json.loads(whole)
    first["layout"] |= {"time_point_count": 2, "positions": first["layout"]["positions"][:1]}
    manifest.write_text(json.dumps(first), encoding="utf-8")
    layers = RunLayers(viewer, run.path)
    until(lambda: layers.monitor.overview.statuses)
    assert viewer.dims.nsteps[:2] == (2, 1)
    manifest.write_bytes(whole)
    run.time_point(4)
    until(lambda: shown(viewer.layers["GFP"]) == run.stamp(4, 1, 0, 1))
    until(lambda: latest_visits(layers) == [4, 4])
    assert (viewer.dims.nsteps[:2], len(viewer.layers)) == ((12, 2), 5)
    assert layers.controls.buttons[View.ALL_POSITIONS].isVisible()


def test_a_real_run_whose_pad_shrinks_is_shown_out_of_focus(viewer, virtual, tmp_path, until):
    scope = virtual(pad_shrinkage=4, duration_s=4800)
    experiment = scope.experiment(
        positions=1, sequence={"z_plan": {"range": 10, "step": 2}}, watch_interval=600
    )
    engine = FocusEngine(scope.core, experiment, tmp_path / "run", clock=scope.clock)
    with ThreadPoolExecutor(1) as thread:
        engine.pause()
        running = thread.submit(engine.run)
        try:
            until((tmp_path / "run" / "run.json").exists)
            monitor = RunLayers(viewer, tmp_path / "run").monitor
            until(lambda: caption(viewer))
            engine.proceed()
            until(lambda: running.done() and monitor.verdict and viewer.dims.current_step[0] == 7)
        finally:
            engine.cancel()
    result = running.result()
    assert (monitor.overview.statuses[0].focus, monitor.verdict.grade) == (Focus.OUT, "bad")
    np.testing.assert_array_equal(viewer.layers["GFP"]._data_view, result.images(0)[7, 0, 3])
    viewer.layers["Marker"].visible = True
    marker = result.marker_images(0)[7].compute()
    until(lambda: np.array_equal(viewer.layers["Marker"]._data_view, marker))


def test_streaming_frames_leaves_the_garbage_collection_of_napari_alone(viewer, record, until):
    run, before = record(), gc.get_freeze_count()
    run.time_point(0)
    RunLayers(viewer, run.path)
    until(lambda: caption(viewer))
    run.time_point(1)
    until(lambda: viewer.dims.current_step[0] == 1)
    assert gc.get_freeze_count() == before


def test_time_points_that_a_resume_adds_while_the_run_is_being_opened_are_shown(
    viewer, record, until, monkeypatch
):
    run = record()
    run.time_point(0)
    run.time_point(1)
    manifest = run.path / "run.json"
    whole = manifest.read_bytes()
    first = json.loads(whole)
    first["layout"]["time_point_count"] = 2
    manifest.write_text(json.dumps(first), encoding="utf-8")

    def resume_meanwhile(opened):
        manifest.write_bytes(whole)
        return MarkerKymographs(opened)

    monkeypatch.setattr("napari_ipfs.gui.viewer.run_feed.MarkerKymographs", resume_meanwhile)
    RunLayers(viewer, run.path)
    until(lambda: np.isfinite(viewer.layers["GFP kymograph"].data).any())
    assert viewer.dims.nsteps[0] == 12
