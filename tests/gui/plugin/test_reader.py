import pytest
from napari.utils.theme import get_theme
from qtpy.QtCore import Qt

from napari_ipfs.errors import StorageError
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.plugin.reader import get_reader
from napari_ipfs.gui.viewer.view_bar import View
from napari_ipfs.storage.script_logs import PLANE_LOG, SCAN_LOG, write_script_logs


def dot_count(viewer):
    panels = viewer.window.dock_widgets["iPFS view"].plot.panels
    return sum(len(panel.dots.data) for panel in panels.values())


def test_only_runs_and_logs_are_claimed(record, tmp_path):
    run = record()
    assert get_reader(str(run.path))
    assert get_reader(str(run.path / "run.json"))
    assert get_reader(str(tmp_path / SCAN_LOG))
    for other in (tmp_path, run.path / "drift.csv", run.path / "images" / "p0000.ome.zarr"):
        assert get_reader(str(other)) is None
    assert get_reader([str(run.path)] * 2) is None


def test_another_programs_run_json_is_explained(tmp_path):
    (tmp_path / "run.json").write_text("{}", encoding="utf-8")
    with pytest.raises(StorageError, match="is not from napari-ipfs"):
        get_reader(str(tmp_path))(str(tmp_path))


def test_a_dropped_run_keeps_up_beside_its_plot_in_either_theme(viewer, record, until):
    run = record()
    run.measure(0, 0.0)
    run.time_point(0)
    added = viewer.open(run.path, plugin="napari-ipfs")
    run.measure(1, 2.0)
    run.time_point(1)
    until(lambda: viewer.dims.current_step[:2] == (1, 1))
    assert list(viewer.layers) == added
    assert viewer.layers["GFP"]._data_view[0, 0] == run.stamp(1, 1, 0, 1)
    plot = viewer.window.dock_widgets["Drift"].plot
    until(lambda: plot.lines and plot.lines[0, "z"].curve.yData.tolist() == [0, 2])
    plot.time_point_clicked.emit(0)
    assert viewer.dims.current_step[0] == 0

    def has_theme(name):
        theme = get_theme(name)
        papers = {each.backgroundBrush().color().getRgb()[:3] for each in (plot.canvas, bar.plot)}
        return papers == {theme.background.as_rgb_tuple()}

    bar = viewer.window.dock_widgets["iPFS view"]
    bar.buttons[View.KYMOGRAPHS].click()
    until(lambda: has_theme("dark"))
    viewer.theme = "light"
    until(lambda: has_theme("light"))
    viewer.layers.clear()
    assert not viewer.window.dock_widgets


def test_the_scripts_logs_give_a_plot_and_a_kymograph(viewer, record, until, tmp_path):
    run = record()
    for time_point in range(4):
        run.measure(time_point, float(time_point))
    write_script_logs(run.run, tmp_path)

    assert viewer.open(tmp_path / SCAN_LOG, plugin="napari-ipfs") == []
    until(lambda: "Drift" in viewer.window.dock_widgets)
    viewer.open(tmp_path / PLANE_LOG, plugin="napari-ipfs")
    until(lambda: dot_count(viewer) == 4)
    assert viewer.layers["Marker kymograph"].visible
    assert viewer.layers["Marker kymograph"].metadata["napari_ipfs"]["z_um"] == (1296.5, 1306.5)
    assert list(viewer.window.dock_widgets).count("Drift") == 1
    plot = viewer.window.dock_widgets["Drift"].plot
    until(lambda: plot.lines)
    assert plot.lines[0, "z"].curve.yData.tolist() == [0, 1, 2, 3]


def test_the_sample_is_a_run_that_stayed_in_focus(viewer, until, web_requests):
    viewer.open_sample("napari-ipfs", "time-lapse")
    until(lambda: "iPFS view" in viewer.window.dock_widgets)
    viewer.window.dock_widgets["iPFS view"].buttons[View.KYMOGRAPHS].click()
    until(lambda: dot_count(viewer) == 24)
    until(lambda: viewer.window.dock_widgets["Drift"].summary.text() == "Positions: 2 in focus.")
    kymograph = viewer.layers["GFP kymograph"].data
    assert (kymograph[len(kymograph) // 2] == 1).all()
    assert viewer.layers["GFP"]._data_view.std() > 0
    assert not web_requests


def test_an_opened_run_uses_the_drift_dock_and_replaces_the_last(user, viewer, record, until):
    runs = record(), record(count=3)
    for run in runs:
        run.time_point(0)
    runs[1].time_point(1, focus_um=1.6)
    viewer.open(runs[0].path, plugin="napari-ipfs")
    until(lambda: "Drift" in viewer.window.dock_widgets)
    assert id(viewer) not in Session._by_viewer, "viewing connects to no microscope"
    user.connect()
    drift = user.drift
    until(lambda: drift.panel.summary.text() == "Positions: 2 in focus.")

    added = viewer.open(runs[1].path, plugin="napari-ipfs")
    until(lambda: "out of focus (<b>é {x}" in drift.panel.summary.text())
    assert "Drift" not in viewer.window.dock_widgets
    assert (list(viewer.layers), added[-1].name, viewer.dims.nsteps[0]) == (added, "GFP", 3)
    assert drift.banner.word.text() == "VIEWING"
    assert drift.banner.detail.text() == '"run 1". It is still going.'
    tiles = drift.panel.focus_map
    user.qtbot.mouseClick(tiles, Qt.MouseButton.LeftButton, pos=tiles.tile(0).center())
    assert viewer.dims.current_step[:2] == (1, 0)
    user.press(drift.panel.outputs.report_button, "Later")
    assert (runs[1].path / "report.html").exists()
