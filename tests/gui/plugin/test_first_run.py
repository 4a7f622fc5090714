"""The main path, as a newcomer walks it."""

import re
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest
from npe2 import PluginManifest
from qtpy.QtCore import QObject, Qt, QUrl, Slot
from qtpy.QtGui import QDesktopServices
from skimage.io import imread

from docs.pictures.demo import take_screenshot
from napari_ipfs import open_run
from napari_ipfs.errors import InputError, StorageError
from napari_ipfs.focus import sharpness
from napari_ipfs.gui.docks.base import Dock
from napari_ipfs.gui.docks.drift.dock import DriftDock
from napari_ipfs.gui.docks.steps import Step
from napari_ipfs.gui.plugin.demo import open_demo, start_demo
from napari_ipfs.simulation import SCENARIOS
from tests.gui.user import DRIFT, MARKERS, PARAMETERS


class Browser(QObject):
    opened = None

    @Slot(QUrl)
    def open(self, url):
        self.opened = url.toLocalFile()


def test_from_the_plugins_menu_to_a_finished_run(user, viewer, web_requests):
    user.open_all()
    connection = user.session.setup.connection
    assert connection.kind == "virtual"
    truth = connection.virtual.truth
    truth.logging = True
    user.session.running.speed = None

    user.go_to_step(Step.MARKERS)
    user.press(user.markers.picking.virtual_button, "Confirm")
    user.press(user.markers.picking.find_button)
    user.start_live()
    assert viewer.layers["live"].data.shape == (256, 256)
    viewer.add_points(name="another layer is active", units="um")
    user.click_pixel(128, 200)
    (marker,) = user.draft.markers
    assert marker.z == pytest.approx(truth.marker(0).z, abs=1)
    ink = viewer.layers["live"].data[marker.region.slices] < viewer.layers["live"].data.mean()
    assert 0.2 < ink.mean() < 0.8, "the region straddles the mark's edge"
    assert marker.region.x > 100, "on the side that was clicked"
    corners = viewer.layers["followed region"].data[0] + 0.5
    assert corners.min(axis=0) == pytest.approx([marker.region.y, marker.region.x])
    (card,) = user.markers.markers.cards
    assert "is good" in card.verdict.text()
    assert len(card.curve.points) >= 21
    assert not card.thumbnail.pixmap().isNull()

    user.parameters.bring_forward()
    user.set_times(60, 120)

    def add_a_stack(dialog):
        editor = dialog._editor
        editor.tab_wdg.setChecked(editor.z_plan, True)
        editor.z_plan.step.setValue(2.5)
        table = editor.stage_positions.table()
        for _ in range(4):
            table.removeRow(2)
        return "Apply"

    user.press(user.parameters.edit_button, add_a_stack)
    user.until(lambda: "30 frames" in user.parameters.figures.text())
    assert "A correction takes about" in user.parameters.figures.text()
    assert "Fastest drift" in user.parameters.figures.text()

    user.drift.bring_forward()
    user.press(user.drift.start_button, "Start")
    assert "3 time points" in user.read[-1]
    assert "Virtual microscope" in user.read[-1]
    user.until_state("FINISHED")

    (folder,) = user.folder.iterdir()
    run, frames = open_run(folder), truth.sample_frames
    assert user.drift.progress.value() == 3
    assert run.drift["dz_um"].abs().max() > 0.5
    errors = frames["focus_error_um"].to_numpy().reshape(3, 2, 5)[:, :, 2]
    assert np.abs(errors).max() < 0.25

    sample = viewer.layers["GFP"]
    assert sample.data.shape == (3, 2, 5, 256, 256)
    shown = [truth.checksum(np.asarray(sample.data[index])) for index in np.ndindex(3, 2, 5)]
    assert shown == list(frames["checksum"])
    assert not viewer.layers["live"].visible
    user.until(lambda: viewer.dims.current_step[0] == 2)
    user.until(lambda: np.asarray(viewer.layers["Marker"].data).std() > 0)
    user.until(lambda: np.nan_to_num(viewer.layers["GFP kymograph"].data).max() > 0)
    user.until(lambda: np.nan_to_num(viewer.layers["Marker kymograph"].data).max() > 0)
    user.drift.panel.plot.time_point_clicked.emit(1)
    assert viewer.dims.current_step[0] == 1

    window = user.session.window
    assert (window.width(), window.height()) == (1366, 768)
    assert min(viewer.canvas.size) > 550
    for dock in (user.markers, user.parameters, user.drift):
        dock.bring_forward()
        bars = dock.scroll_area.horizontalScrollBar(), dock.scroll_area.verticalScrollBar()
        user.until(lambda bars=bars: [bar.maximum() for bar in bars] == [0, 0])
    assert web_requests == []


def test_the_demo_warns_of_a_shrinking_pad_and_ends_with_a_verdict(
    user, viewer, tmp_path, settings_folder, monkeypatch
):
    monkeypatch.setattr("napari_ipfs.gui.plugin.demo._POSITIONS", 1)
    monkeypatch.setattr("napari_ipfs.gui.plugin.demo._SPEED", 7200.0)
    scenario = SCENARIOS["shrinking-pad"]
    short = replace(
        scenario,
        scene=scenario.scene.replace(frame_shape=(128, 128)),
        settings={**scenario.settings, "interval": 2400, "watch_interval": 2400},
    )
    monkeypatch.setattr("napari_ipfs.gui.plugin.demo.SCENARIOS", {"short": short})
    session = start_demo(viewer, "short", tmp_path / "demo", tmp_path)
    user.until(lambda: session.running.layers and session.running.layers.monitor.verdict)
    drift = DriftDock.open_in(viewer)
    assert not user.read, "no dialog covers the result"
    assert drift.banner.word.text() == "FINISHED"
    assert "out of focus" in drift.banner.detail.text()
    user.until(lambda: "1 out of focus" in drift.panel.summary.text())

    browser = Browser()
    QDesktopServices.setUrlHandler("file", browser, "open")
    try:
        user.press(drift.panel.outputs.report_button, "Open it")
        user.until(lambda: browser.opened)
    finally:
        QDesktopServices.unsetUrlHandler("file")

    assert "<html" in Path(browser.opened).read_text(encoding="utf-8")
    assert open_run(tmp_path / "demo").summary.outcome == "completed"
    assert sum(isinstance(each, Dock) for each in viewer.window.dock_widgets.values()) == 3
    user.until(lambda: "warning" in drift.banner.detail.text())
    (warning,) = [
        notice
        for notice in session.running.layers.monitor.overview.notices
        if notice.kind == "sample"
    ]
    assert drift.panel.notices.findItems(warning.message, Qt.MatchFlag.MatchEndsWith)
    session.close()
    assert list(settings_folder.iterdir()) == [], "the demo leaves the user's settings alone"


def test_the_demo_shows_the_colony_sharp_beside_its_blurred_twin(
    user, viewer, tmp_path, record, monkeypatch
):
    monkeypatch.setattr("napari_ipfs.gui.plugin.demo._POSITIONS", 1)
    monkeypatch.setattr("napari_ipfs.gui.plugin.demo._SPEED", None)
    scenario = replace(SCENARIOS["colony"], settings={"interval": 4500, "watch_interval": 2400})
    monkeypatch.setattr("napari_ipfs.gui.plugin.demo.SCENARIOS", {"short": scenario})
    session = start_demo(viewer, "short", tmp_path / "demo", tmp_path)
    user.until(
        lambda: (
            session.running.layers
            and session.running.layers.monitor.verdict
            and viewer.dims.current_step[0] == 3
        )
    )
    assert session.running.layers.monitor.verdict.grade == "good"
    tracked, untracked = (layer for layer in viewer.layers if layer.visible)
    assert (tracked.name, untracked.name) == ("With iPFS", "Without iPFS")
    assert viewer.canvas.grid.actual_shape(viewer.layers) == (1, 2)
    assert tracked.contrast_limits == untracked.contrast_limits
    assert sharpness(tracked._data_view) > 2 * sharpness(untracked._data_view)
    line = viewer.window.dock_widgets["Demo"]
    assert re.search(r"[1-9]\.\d µm off without iPFS", line.text())
    viewer.dims.set_current_step(0, 0)
    assert "0.0 µm off" in line.text()

    viewer.open(record().path, plugin="napari-ipfs")
    user.until(lambda: untracked not in viewer.layers)
    assert not viewer.canvas.grid.enabled
    session.close()


@pytest.mark.parametrize(
    ("name", "words"),
    [("thick", "µm off"), ("crawling", "µm sideways"), ("no-marker", "µm off")],
)
def test_the_demo_shows_samples_that_are_followed(user, viewer, tmp_path, monkeypatch, name, words):
    monkeypatch.setattr("napari_ipfs.gui.plugin.demo._POSITIONS", 1)
    monkeypatch.setattr("napari_ipfs.gui.plugin.demo._SPEED", None)
    scenario = SCENARIOS[name]
    short = replace(
        scenario,
        scene=scenario.scene.replace(frame_shape=(128, 128)),
        settings={**scenario.settings, "time_points": 6, "watch_interval": 600},
    )
    monkeypatch.setattr("napari_ipfs.gui.plugin.demo.SCENARIOS", {"short": short})
    session = start_demo(viewer, "short", tmp_path / "demo", tmp_path)
    user.until(lambda: session.running.layers and session.running.layers.monitor.verdict)
    user.until(lambda: viewer.dims.current_step[0] == 5)
    assert session.running.layers.monitor.verdict.grade == "good"
    assert words in viewer.window.dock_widgets["Demo"].text()
    lines = DriftDock.open_in(viewer).panel.plot.lines
    user.until(lambda: (-1, "sample") in lines)
    if name == "crawling":
        user.until(lambda: (-1, "x") in lines and len(lines[-1, "x"].curve.yData) > 4)
        assert lines[-1, "x"].curve.yData[-1] > 4
        assert lines[-1, "y"].curve.yData[-1] < -2
    session.close()


def test_the_manuals_screenshot_can_be_made_in_the_light_theme_too(viewer, tmp_path):
    viewer.theme = "light"
    take_screenshot(viewer, tmp_path / "demo", tmp_path / "window.png", time_points=1)
    picture = imread(tmp_path / "window.png")[..., :3]
    assert picture.shape == (768, 1366, 3)
    assert np.median(picture) > 180
    assert (picture == (0x1B, 0x73, 0x40)).all(axis=-1).sum() > 10_000, "the banner says LOCKED"


def test_the_demo_refuses_before_it_opens_a_window(tmp_path):
    with pytest.raises(InputError, match="Choose from clean"):
        open_demo("spotless", None)
    (tmp_path / "taken.txt").write_text("mine", encoding="utf-8")
    with pytest.raises(StorageError):
        open_demo("clean", tmp_path)


def test_the_manifest_is_valid_and_names_the_docks_as_they_name_themselves():
    manifest = PluginManifest.from_distribution("napari-ipfs")
    manifest.validate_imports()
    widgets = manifest.contributions.widgets
    assert [widget.display_name for widget in widgets] == [
        "Set up a time-lapse",
        MARKERS,
        PARAMETERS,
        DRIFT,
    ]
    commands = {command.id: command.python_name for command in manifest.contributions.commands}
    for widget in widgets:
        assert resolve_name(commands[widget.command]).title == widget.display_name
