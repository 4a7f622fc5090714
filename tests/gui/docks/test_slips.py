"""Ordinary slips, made in a real viewer, which must not spoil a run."""

import pytest
from qtpy.QtCore import Qt

from napari_ipfs import open_run
from napari_ipfs.experiment import Draft
from napari_ipfs.gui.docks.steps import Step
from napari_ipfs.simulation import Scene
from tests.gui.docks.test_drift_dock import start_slowly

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
    assert not panel.remove_button.isEnabled(), "a double click removes only one"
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
