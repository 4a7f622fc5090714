"""Ordinary slips, made in a real viewer, which must not spoil a run."""

import pytest
from qtpy.QtCore import Qt

from napari_ipfs import open_run
from napari_ipfs.experiment import Draft, Limits
from napari_ipfs.gui.docks.steps import Step
from napari_ipfs.simulation import Scene
from tests.gui.docks.test_drift_dock import start_slowly
from tests.gui.user import MARKERS, PARAMETERS

STEADY = Scene(
    frame_shape=(128, 128), positions=((900, 400), (1300, 400)), drift_per_hour=0, wander=0
)


def names(user):
    return [site.name for site in user.markers.positions.model.sites]


def test_set_here_in_a_pause_cannot_silently_move_the_wrong_position(user):
    scope = user.connect(STEADY)
    user.pick_marker()
    start_slowly(user)
    user.press(user.drift.pause_button)
    user.until_state("PAUSED")
    panel, running = user.markers.positions, user.session.running
    before = user.session.state.sites

    panel.table.selectRow(0)
    user.joystick(0, 0, 1300)
    user.press(panel.set_button, "Cancel")
    assert '"Pos0" would move by 985 µm in XY and 101.' in user.read[-1]
    user.joystick(900, 400, before[0].z - 30)
    user.press(panel.set_button, "Cancel")
    assert user.session.state.sites == before

    user.joystick(1300, 400, before[1].z + 1)
    user.press(panel.set_button, "Set the one in view")
    assert '"Pos1" is in view, but "Pos0" is selected' in user.read[-1]
    assert panel.table.selected == 1

    user.go_to_step(Step.MARKERS)
    user.press(user.markers.markers.cards[0].go_button)
    user.start_live()
    user.click_pixel(64, 64)  # an armed click would ask which marker to replace

    running.speed = None
    assert user.drift.pause_button.text() == "Continue"
    user.press(user.drift.pause_button)
    user.until_state("FINISHED")
    last = open_run(running.stored.path).frames.tail(2)
    assert list(last["x_um"]) == [900, 1300]
    assert list(last["z_um"]) == pytest.approx([before[0].z, before[1].z + 1], abs=0.1)
    assert f"Z {scope.core.getZPosition():.2f} µm" in user.markers.stage.reading.text()


def test_the_table_follows_the_stage_and_keeps_its_names(user):
    scope = user.connect(STEADY.replace(positions=((900, 400), (1300, 400), (1700, 400))))
    user.go_to_step(Step.POSITIONS)
    panel = user.markers.positions
    model, table = panel.model, panel.table
    assert not panel.set_button.isEnabled(), "no position is in view, so none is selected"
    user.start_live()
    user.joystick(*scope.truth.position(1))
    user.until(lambda: table.selected == 1)

    user.press(panel.add_button, "Refocus it")
    assert names(user) == ["Pos0", "Pos1", "Pos2"]
    blank, taken = (model.index(row, 0).data(Qt.ItemDataRole.DecorationRole) for row in (0, 1))
    assert taken.toImage() != blank.toImage()

    user.press(panel.remove_button)
    assert names(user) == ["Pos0", "Pos2"]
    user.press(panel.add_button)
    assert names(user) == ["Pos0", "Pos2", "Pos3"]
    assert not model.setData(model.index(0, 0), "Pos2")
    assert "Another position" in user.markers.message.text()
    assert model.setData(model.index(0, 0), "<b>wt")
    assert [position.name for position in user.draft.positions] == ["<b>wt", "Pos2", "Pos3"]
    assert [label.toPlainText() for label in panel.map.labels] == names(user)


def test_a_click_picks_a_marker_only_when_armed_and_not_on_the_cells(user):
    scope = user.connect(STEADY.replace(sample="colony"))
    markers, live = user.markers, user.session.live
    user.go_to_step(Step.POSITIONS)
    user.start_live()
    assert live.channel_setup.name == "GFP"
    user.click_pixel(64, 64)
    assert scope.truth.moves.empty

    user.go_to_step(Step.MARKERS)
    assert live.channel_setup.name == "BF"
    user.joystick(*scope.truth.position(0))
    user.click_pixel(64, 64, "Cancel")
    assert 'lies on position "Pos0"' in user.read[-1]
    assert not user.draft.markers

    user.click_pixel(64, 64, "Use it anyway", "Confirm")
    (card,) = markers.markers.cards
    assert card.verdict.text().startswith('⚠ Marker 0 lies on position "Pos0"')
    assert not markers.steps.buttons[Step.MARKERS].text().startswith("✓")
    user.press(user.drift.start_button, "Cancel")
    assert "Marker 0 lies on position" in user.read[-1]
    user.press(card.remove_button)

    user.go_to_step(Step.MARKERS)
    user.joystick(*scope.truth.marker(0))
    user.start_live()
    user.press(markers.picking.find_button)
    assert "A mark is in focus at Z = 1300" in markers.message.text(), "it was sharp already"
    user.click_pixel(64, 64)
    draft = user.draft
    assert len(draft.markers) == 1
    user.click_pixel(30, 30)
    assert user.draft is draft, "a good marker disarms the click"


def test_starting_with_the_mark_does_not_leave_the_sample_outside_the_limits(user):
    scope = user.connect(STEADY)
    markers, setup = user.markers, user.session.setup
    setup.draft = Draft(focus={"toward_sample": "up"})
    user.go_to_step(Step.MARKERS)
    user.start_live()
    user.click_pixel(64, 64)
    assert "Focus on the sample" in markers.message.text()
    assert not markers.picking.find_button.isEnabled()
    user.press(markers.next_button)
    assert markers.step is Step.SAMPLE

    user.press(markers.next_button, "Confirm")  # though it is the mark that is in focus
    assert "not the pen mark" in user.read[-1]
    sample = scope.truth.position(0)
    user.joystick(*sample)

    def propose(dialog):
        dialog.propose_button.click()
        return "Confirm"

    user.press(markers.positions.add_button, "Review the limits…", propose)
    assert setup.limits.z_limits[1] == pytest.approx(sample.z + 50, abs=1)

    user.press(markers.next_button)
    assert "Choose the marker light" in markers.instruction.text()
    user.choose(markers.source.channel, "BF")
    user.joystick(0, 0, 1300 + 8)
    setup.draft = user.draft.with_focus(max_drift=6)
    user.click_pixel(64, 64)
    verdict = markers.markers.cards[0].verdict.text()
    assert "out of focus" in verdict
    assert "limits" not in verdict


def test_remove_takes_the_next_row_or_several_and_can_be_undone(user):
    scope = user.connect(Scene(frame_shape=(128, 128)))
    panel, undo = user.markers.positions, user.markers.status.undo_button
    user.joystick(*scope.truth.position(0))
    user.go_to_step(Step.POSITIONS)
    user.press(panel.add_button, "Refocus it")
    before = user.draft
    panel.table.selectRow(3)
    user.press(panel.remove_button)
    user.press(panel.remove_button)
    assert names(user) == ["Pos0", "Pos1", "Pos2", "Pos5"]
    panel.table.selectAll()
    assert not panel.go_button.isEnabled()
    user.press(panel.remove_button)
    assert names(user) == []
    for _ in range(3):
        user.press(undo)
    assert user.draft is before
    assert not undo.isVisible()


def test_the_cells_beside_a_position_are_not_taken_for_the_mark_without_a_question(user):
    scope = user.connect(STEADY)
    user.go_to_step(Step.MARKERS)
    user.start_live()
    x, y, z = scope.truth.position(0)
    for place in ((x + 100, y, z), (0, 0, z)):  # the sample, and the mark's blurred shadow
        user.joystick(*place)
        user.click_pixel(64, 64, "Cancel")
        assert "at the height of your cells" in user.read[-1]
    assert not user.draft.markers


def test_set_here_out_of_focus_asks_and_in_focus_makes_no_sweep(user):
    scope = user.connect(STEADY)
    user.session.setup.confirm(Limits((1200, 1450), "up"))
    user.go_to_step(Step.POSITIONS)
    panel, (x, y, z) = user.markers.positions, scope.truth.position(1)
    panel.table.selectRow(1)
    user.joystick(x, y, z)
    user.press(panel.set_button)
    assert len(scope.truth.frames) < 15  # with those that test the camera; a sweep takes 26
    for error_um, answer, kept_um in ((6, "Keep my Z", 6), (-6, "Use the sharpest Z", 0)):
        user.session.setup.draft = user.draft.with_position(1, user.draft.positions[1].replace(z=z))
        user.joystick(x, y, z + error_um)
        user.press(panel.set_button, answer)
        assert user.draft.positions[1].z == pytest.approx(z + kept_um, abs=0.5)
        assert scope.core.getZPosition() == pytest.approx(z + kept_um, abs=0.5)
    assert not scope.core.getShutterOpen()


def test_the_next_day_asks_about_the_slide_and_shows_what_was_changed_under_advanced(user, viewer):
    user.connect(STEADY)
    user.pick_marker()
    user.choose(user.parameters.common.fields["method"].native, "none: correct nothing")

    def restart():
        viewer.window.remove_dock_widget("all")
        user.session.close()
        user.connect(STEADY, mark_only=False)
        user.markers.bring_forward()
        assert not user.markers.steps.buttons[Step.POSITIONS].text().startswith("✓")

    restart()
    assert "Method: none" in user.parameters.unusual.text()
    user.press(user.markers.next_button, "Cancel")
    assert (user.markers.step, user.session.live.is_on) == (Step.MICROSCOPE, False)
    user.press(user.drift.start_button, "Same slide: keep them", "Cancel")
    assert "2 positions and 1 marker are remembered from" in user.read[-2]
    assert user.markers.steps.buttons[Step.POSITIONS].text().startswith("✓")

    restart()
    user.press(user.markers.steps.buttons[Step.MARKERS], "New slide: remove them")
    assert not user.draft.markers
    assert "Nothing will be kept in focus" in user.markers.instruction.text()
    user.pick_marker()
    assert user.draft.experiment().followed_markers
    assert user.session.setup.unusual_settings == []


def test_a_decimal_comma_is_read_and_a_duration_below_the_interval_is_pointed_out(user):
    user.connect(STEADY, docks=(MARKERS, PARAMETERS))
    timing = user.parameters.acquisition
    user.set_times("0,25", "0.2")
    assert user.draft.sequence.time_plan.interval.total_seconds() == 15
    assert "shorter than the interval" in timing.phases.text()
    user.type(timing.duration.number, "1,5")
    assert user.draft.sequence.time_plan.num_timepoints() == 7
    assert timing.phases.isHidden()


def test_set_here_asks_if_the_image_shows_nothing(user):
    scope = user.connect(STEADY)
    user.session.setup.confirm(Limits((1200, 1450), "up"))
    user.go_to_step(Step.POSITIONS)
    before, (x, y, z) = user.draft, scope.truth.position(1)
    user.joystick(x + 200, y, z - 50)  # as low as the objective is after a run
    user.press(user.markers.positions.add_button, "Cancel")
    assert "dark or empty here" in user.read[-1]
    assert user.draft is before
