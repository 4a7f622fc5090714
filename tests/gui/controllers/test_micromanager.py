"""Beside napari-micromanager."""

import numpy as np
import pytest
import useq
from napari.utils.notifications import notification_manager

from napari_ipfs.gui.docks.steps import Step
from napari_ipfs.gui.widgets.pictures import offline_icons
from napari_ipfs.simulation import CONFIG_FILE

napari_micromanager = pytest.importorskip("napari_micromanager")


def test_its_core_and_its_preview_are_shared_even_when_it_replaces_the_core(
    user, viewer, demo_core, monkeypatch
):
    # It would start an IPython kernel, which outlives the test.
    monkeypatch.setattr("napari._qt.qt_viewer.QtViewer.console", None)
    notified = []
    monkeypatch.setattr(notification_manager, "dispatch", notified.append)
    user.open_all()
    setup, source = user.session.setup, user.markers.source
    with offline_icons():
        window = napari_micromanager.MainWindow(viewer, mmcore=demo_core)
        viewer.window.add_dock_widget(window, name="MicroManager", area="top")
        user.until(lambda: setup.connection.core is demo_core)
        user.settle()
        assert source.microscope.currentText() == "napari-micromanager"
        assert not user.draft.positions, "the virtual slide's stay behind"

        user.press(source.load_button, CONFIG_FILE)
        assert window.core is not demo_core
        user.until(lambda: setup.connection and setup.connection.core is window.core)
        user.settle()
    core = window.core
    core.setConfig("Channel", "GFP")

    user.go_to_step(Step.SAMPLE)
    user.start_live()
    assert [layer.name for layer in viewer.layers] == ["preview"]

    def choose_up(dialog):
        dialog.up.click()
        return "Confirm"

    user.press(user.markers.next_button, choose_up)
    user.press(user.markers.next_button)
    user.click_pixel(128, 200)
    assert "is good" in user.markers.markers.cards[0].verdict.text()
    user.press(user.markers.positions.add_button)
    user.press(source.live_button)
    assert core.getCurrentConfig("Channel") == "GFP"
    assert core.getAutoShutter()

    viewer.layers.remove("preview")  # as after loading an experiment, with no live view
    user.set_times(10, 0)
    user.press(user.drift.start_button, "Start anyway")  # the position is on the marker
    user.until_state("FINISHED")
    assert not [layer for layer in viewer.layers if layer.name.startswith("Exp")]
    stored = np.asarray(user.session.running.stored.images(0))
    assert np.array_equal(stored[0, 0, 0], viewer.layers["preview"].data)
    viewer.screenshot(flash=False)  # napari warns when it draws
    assert not [each.message for each in notified if "units" in each.message]
    assert str(viewer.layers.units[-1]) == "micrometer"


@pytest.mark.parametrize("mda_opens_first", [True, False])
def test_the_plan_in_its_mda_tab_is_taken_over_on_a_small_screen(
    user, viewer, demo_core, monkeypatch, mda_opens_first
):
    monkeypatch.setattr("napari._qt.qt_viewer.QtViewer.console", None)
    with offline_icons():
        window = napari_micromanager.MainWindow(viewer, mmcore=demo_core)
        viewer.window.add_dock_widget(window, name="MicroManager", area="top")
        if mda_opens_first:
            window._show_dock_widget("MDA")
        user.open_all()
        dock = user.parameters
        if not mda_opens_first:
            user.press(dock.take_over_button, "OK")
            assert "Press MDA" in user.read[-1]
            window._show_dock_widget("MDA")
        preset = demo_core.getAvailableConfigs("Channel")[-1]
        plan = useq.MDASequence(
            time_plan={"interval": 300, "loops": 7},
            channels=[{"config": preset, "exposure": 33}],
            z_plan={"range": 4, "step": 1},
            axis_order="tpcz",
        )
        viewer.window.dock_widgets["MDA"].setValue(plan)

    user.press(user.markers.positions.add_button)
    ours = user.draft.positions
    user.press(dock.take_over_button, "Take it over")
    sequence = user.draft.sequence
    assert (sequence.time_plan.num_timepoints(), list(sequence.z_plan)) == (7, [-2, -1, 0, 1, 2])
    assert [(each.config, each.exposure) for each in sequence.channels] == [(preset, 33)]
    assert user.draft.positions == ours, "its tab has no positions"
    assert dock.follow.answer.currentText() == "the pen mark and the cells"

    with offline_icons():
        viewer.window.dock_widgets["MDA"].setValue(plan.replace(stage_positions=[(1, 2, 3)]))
    user.press(dock.take_over_button, "Take it over")
    assert [(p.x, p.y, p.z) for p in user.draft.positions] == [(1, 2, 3)]

    user.go_to_step(Step.POSITIONS)
    user.start_live()
    main = user.session.window
    assert (main.width(), main.height()) == (1366, 768)
    user.until(lambda: user.markers.width() < 420)
    assert min(viewer.canvas.size) > 550
    user.until(lambda: user.markers.scroll_area.verticalScrollBar().maximum() == 0)

    mda = viewer.window.dock_widgets["MDA"]
    mda.parentWidget().raise_()
    user.until(lambda: mda.visibleRegion().boundingRect().width() >= mda.minimumSizeHint().width())
