"""The guided set-up: its steps, the plan in view, and the preview before Start."""

import numpy as np
import pytest
from qtpy.QtWidgets import QLabel, QPushButton, QTabBar

from napari_ipfs import open_run
from napari_ipfs.experiment import Draft
from napari_ipfs.gui.docks.steps import Step
from napari_ipfs.simulation import Scene
from tests.gui.user import DRIFT, MARKERS, PARAMETERS

TWO = Scene(frame_shape=(128, 128), positions=((900, 400), (1300, 400)), drift_per_hour=0, wander=0)


def suggested(dock):
    """Return the one button that is highlighted."""
    buttons = dock.findChildren(QPushButton)
    (only,) = [each for each in buttons if each.isVisible() and "#2f6fd0" in each.styleSheet()]
    return only


def ticked(dock):
    return [step for step, each in dock.steps.buttons.items() if each.text().startswith("✓")]


def test_fifteen_clicks_lead_from_the_menu_to_a_run_with_two_positions(user, viewer):
    scope = user.connect(TWO, docks=(MARKERS,), stage_um=(5000, 0, 1000), mark_only=False)
    scope.core.setConfig("Channel", "GFP")
    # Only what is known of any microscope when it connects: its channel, and its bright field.
    first = Draft(focus={k: v for k, v in user.draft.focus.items() if k != "toward_sample"})
    user.session.setup.draft = first.with_sequence(channels=user.draft.sequence.channels)
    markers = user.markers
    assert ticked(markers) == [Step.MICROSCOPE]

    def press(button, *answers):
        assert not button.visibleRegion().isEmpty(), f"{button.text()} is not in view"
        user.press(button, *answers)

    def raise_z(dialog):
        user.click(dialog.up)
        return "Confirm"

    press(suggested(markers))
    assert user.session.live.is_on
    user.joystick(*scope.truth.position(0))
    press(suggested(markers), raise_z)
    press(suggested(markers))
    user.joystick(*scope.truth.position(1))
    press(markers.positions.add_button)
    press(suggested(markers))
    user.joystick(0, 0, scope.truth.position(1).z)
    user.until(lambda: suggested(markers).text() == "Find mark")  # once the stage has been read
    press(suggested(markers))
    assert "Click the edge" in markers.instruction.text()
    user.click_pixel(64, 64)
    assert ticked(markers) == list(Step)[:4]
    press(suggested(markers))

    parameters = viewer.window.dock_widgets[f"{PARAMETERS} (iPFS)"]
    assert not user.session.live.is_on
    user.session.running.speed = 30.0
    assert parameters.focusWidget() is parameters.acquisition.interval.number
    user.keys(parameters, "5\n\t\t0.25\n\t\tMG1655: 37 °C")
    press(suggested(parameters), "Start")
    assert "Light dose on the cells" in user.read[-1]
    assert "No frame is saturated" in user.read[-1]
    user.until(lambda: user.session.state.status.time_points_done)

    assert user.clicks <= 15
    assert ticked(parameters) == list(Step)
    assert not viewer.window.dock_widgets[f"{DRIFT} (iPFS)"].visibleRegion().isEmpty()
    run = open_run(user.session.running.stored.path)
    assert run.experiment.focus.correct_xy
    assert run.experiment.focus.follow_sample.xy
    assert run.path.name.endswith("-MG1655-37-°C")
    assert run.experiment.sequence.time_plan.num_timepoints() == 4
    places = [(p.x_um, p.y_um, p.z_um) for p in run.layout.positions]
    assert np.allclose(places, [scope.truth.position(index) for index in range(2)], atol=0.05)


def test_the_blue_button_leads_to_a_marker_on_the_virtual_microscope(user):
    markers = user.markers = user.open(MARKERS)
    user.press(suggested(markers))
    assert user.session.live.is_on
    user.until(lambda: user.viewer.canvas.overlays.scale_bar.visible)
    user.press(suggested(markers), "Confirm")
    user.press(suggested(markers))
    z_up = markers.stage.steps["Z+"]
    user.qtbot.wait(50)  # for the layout
    place = z_up.mapTo(markers, z_up.rect().center())
    assert suggested(markers).text() == "Move to the pen mark"
    user.press(suggested(markers))
    user.press(suggested(markers))
    assert "Click the edge" in markers.instruction.text()
    user.qtbot.wait(50)
    assert z_up.mapTo(markers, z_up.rect().center()) == place, "no button slides under the mouse"


def test_the_plan_is_edited_in_view_and_says_what_following_the_cells_costs(user):
    user.connect(TWO, mark_only=False)
    dock = user.parameters
    dock.bring_forward()
    images = dock.images
    assert [row.preset.currentText() for row in images.channels] == ["GFP"]
    user.press(images.add_button)
    user.choose(images.channels[1].preset, "Phase")
    user.type(images.channels[1].exposure, "7")
    user.press(images.channels[0].remove_button)
    assert [(c.config, c.exposure) for c in user.draft.sequence.channels] == [("Phase", 7)]
    assert "three frames" in dock.following_cost.text()

    images.has_stack.click()
    user.type(images.spacing, "0.3")
    user.type(images.planes, "7")
    assert list(user.draft.sequence.z_plan) == pytest.approx(0.3 * np.arange(-3, 4))
    assert "no extra light" in dock.following_cost.text()
    user.choose(dock.follow.answer, "the pen mark only")
    assert user.draft.focus_settings().follow_sample is None

    window = user.session.window
    titles = [bar.tabText(i) for bar in window.findChildren(QTabBar) for i in range(bar.count())]
    assert PARAMETERS in titles
    shown = [
        each.text() for each in window.findChildren(QLabel) if each.visibleRegion().rectCount()
    ]
    assert PARAMETERS in shown
    for jargon in ("parameters (iPFS)", "Marker scan", "metric", "Dead after"):
        assert not [text for text in (*titles, *shown) if jargon in text]


def test_the_preview_names_a_saturated_channel_and_a_position_out_of_focus(user):
    scope = user.connect(TWO)
    user.pick_marker()
    good, (first, second) = user.draft, user.draft.positions
    user.session.setup.draft = good.with_sequence(
        stage_positions=[first, second.replace(z=second.z - 100, name="<b>low")],
        channels=[*good.sequence.channels, {"config": "BF", "exposure": 200}],
        z_plan={"range": 4, "step": 1},
    )

    def look(dialog):
        assert not dialog.sheet.pixmap().isNull()
        assert dialog.cancel_button.isDefault()
        assert list(dialog.buttons) == ["Start anyway", "Calibrate", "Set up alerts…"]
        return "Cancel"

    user.press(user.drift.start_button, "Preview", look)
    assert 'Channel "BF" is saturated at every position' in user.read[-1]
    assert [line for line in user.read[-1].splitlines() if '"GFP"' in line and "<b>low" in line]
    assert "Follow the cells too" in user.read[-1]
    assert len(scope.truth.sample_frames) == 4
    assert not scope.core.getShutterOpen()
    assert not user.folder.exists()

    user.session.setup.draft = good.with_focus(follow_sample={})
    user.press(user.parameters.start_button, "Cancel")
    assert "⚠" not in user.read[-1]
    assert "The sample's focus" not in user.read[-1]


def test_the_position_in_view_gets_its_thumbnail_from_the_live_view(user):
    user.connect(TWO)
    setup, (first, second) = user.session.setup, user.markers.positions.model.sites
    user.markers.bring_forward()
    user.go_to_step(Step.POSITIONS)
    user.joystick(first.x, first.y, first.z - 30)
    user.start_live()
    user.until(lambda: user.session.state.place.z < first.z - 20)
    assert setup.thumbnail_of(first) is None, "this is not the position's plane"
    user.joystick(first.x, first.y, first.z)
    user.until(lambda: setup.thumbnail_of(first) is not None)
    assert setup.thumbnail_of(second) is None


def test_a_pause_asks_for_the_live_view_before_refocusing(user):
    scope = user.connect(TWO)
    running, markers = user.session.running, user.markers
    user.session.setup.load(scope.experiment(time_points=2, interval=3600, watch_interval=3600))
    running.speed = 30.0
    user.press(user.drift.start_button, "Confirm", "Start")
    user.until(lambda: user.session.state.status.time_points_done == 1)
    user.press(user.drift.pause_button)
    user.until_state("PAUSED")
    markers.bring_forward()
    assert "not live" in markers.instruction.text()
    assert suggested(markers) is markers.source.live_button
    user.start_live()
    assert "Set here" in markers.instruction.text()
    running.speed = None
    user.press(user.drift.pause_button)
    user.until_state("FINISHED")


def test_a_first_start_does_not_log_damaged_settings(user, caplog):
    with caplog.at_level("INFO", logger="napari_ipfs"):
        user.connect(TWO, docks=(MARKERS,))
    assert "damaged" not in caplog.text


def test_an_exposure_is_set_by_eye_at_a_position(user):
    scope = user.connect(TWO)
    user.pick_marker()
    user.press(user.markers.next_button)
    images, live = user.parameters.images, user.session.live
    (line,), meter = images.channels, images.meter
    user.type(line.exposure, "5000")
    assert not live.layer.visible, "the pen mark is not shown for the cells' exposure"
    user.press(line.live_button)
    user.until(lambda: "GFP at 5000 ms. Saturated" in meter.verdict.text())
    user.choose(images.position, "Pos1")
    assert scope.core.getXYPosition() == pytest.approx((1300, 400))
    while live.exposure.suggested_ms:
        suggested_ms = live.exposure.suggested_ms
        user.press(meter.use_button)
        user.until(lambda: live.exposure.exposure_ms == suggested_ms)  # noqa: B023
    assert "Good" in meter.verdict.text()
    assert user.draft.sequence.channels[0].exposure == line.exposure.value() < 5000
    assert live.layer.data.max() < 2**16 - 1
    user.markers.bring_forward()
    user.settle()
    assert not scope.core.getShutterOpen()


def test_the_cells_alone_are_followed_in_a_region_with_no_marker(user):
    scope = user.connect(TWO.replace(drift_per_hour=4), mark_only=False)
    markers = user.markers
    user.go_to_step(Step.POSITIONS)
    markers.positions.table.selectRow(1)
    user.press(markers.positions.region_button, "Confirm")
    user.until(lambda: user.session.live.layer is not None)
    user.drag_pixel((100, 110), (20, 30))
    region = user.draft.regions["Pos1"]
    assert (region.x, region.y, region.width, region.height) == pytest.approx(
        (30, 20, 80, 80), abs=2
    )
    assert user.viewer.layers["followed region"].visible

    user.press(markers.next_button)
    user.choose(markers.follow.answer, "the cells only")
    assert not markers.picking.isVisible()
    assert Step.MARKERS in ticked(markers)
    user.press(suggested(markers))
    assert not user.parameters.calibration.calibrate_button.isVisible(), "it needs a marker"
    user.set_times(10, 50)
    user.press(user.parameters.start_button, "Start")
    user.until_state("FINISHED")
    run = open_run(user.session.running.stored.path)
    assert not run.experiment.markers
    assert "Followed: the cells only, in X and Y too" in user.read[-1]
    assert markers.parentWidget().windowTitle() == "iPFS set-up"
    user.until(lambda: user.drift.panel.plot.lines)
    assert user.drift.panel.plot.panels["z"].scene() is None
    assert [text for text in user.read if "marker" in text.lower()] == []
    for dock in (markers, user.parameters, user.drift):
        dock.bring_forward()
        user.qtbot.wait(50)
        parts = [each for kind in (QLabel, QPushButton) for each in dock.findChildren(kind)]
        texts = [each.text() for each in parts if not each.visibleRegion().isEmpty()]
        assert [text for text in texts if "marker" in text.lower()] == []
    assert not run.notices["message"].str.contains("marker", case=False).any()
    assert run.experiment.focus.follow_sample.regions == {"Pos1": region}
    assert scope.truth.sample_frames.query("channel == 'GFP'")["focus_error_um"].abs().max() < 1
