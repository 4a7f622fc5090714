"""Setting up a plate, and several dishes, in the Markers dock."""

from dataclasses import replace

import pytest
from qtpy.QtCore import QPoint, QPointF
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QGraphicsView

from napari_ipfs import open_run
from napari_ipfs.acquisition import plan_experiment
from napari_ipfs.experiment import Draft, Limits
from napari_ipfs.gui.docks.steps import Step
from napari_ipfs.simulation import Scene
from tests.gui.docks.test_guided_setup import suggested
from tests.gui.user import LEFT

SMALL = {"frame_shape": (128, 128), "drift_per_hour": 0, "wander": 0}
WELLS = [(900 + 9000 * c, 400 - 9000 * r) for r in range(3) for c in range(4)]
PLATE = """
stage_positions:
  plate: 96-well
  a1_center_xy: [900, 400]
  selected_wells: [[0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2], [0, 1, 2, 3, 0, 1, 2, 3, 0, 1, 2, 3]]
"""
DISHES = Scene(
    **SMALL,
    tilt=(0, 0),
    markers=((0, 0), (40000, 0), (41000, 3000)),
    positions=((900, 400), (4000, 2000), (39000, 900)),
)


def connect(user, scene, markers=1):
    """Start from the scene's true positions, its first markers, and confirmed limits."""
    scope = user.connect(scene)
    draft, setup = Draft.of(scope.experiment(time_points=1)), user.session.setup
    setup.draft = replace(draft, markers=draft.markers[:markers])
    setup.confirm(Limits(draft.focus["z_limits"], "up"))
    user.markers.bring_forward()
    return scope


def z_column(user):
    model = user.markers.positions.model
    return [model.index(row, 3).data() for row in range(model.rowCount())]


def test_a_user_with_two_positions_sees_none_of_it(user):
    connect(user, Scene(**SMALL, positions=((900, 400), (6000, 400))))
    user.go_to_step(Step.POSITIONS)
    user.qtbot.wait(300)
    user.settle()
    assert user.markers.positions.starting_z.height() == 0
    user.go_to_step(Step.MARKERS)
    assert user.markers.carriers.height() == 0
    assert user.markers.map.advised == []


def test_three_focused_wells_give_a_plate_its_z_and_the_run_refines_it(user, tmp_path):
    scope = connect(user, Scene(**SMALL, positions=WELLS, tilt=(5e-4, 3e-4), bow=4))
    positions, panel = user.markers.positions, user.markers.positions.starting_z
    user.go_to_step(Step.POSITIONS)
    (path := tmp_path / "plate.yaml").write_text(PLATE)
    user.press(positions.import_button, path, "Import")
    user.until(lambda: "Z is missing for 12" in panel.status.text())
    assert z_column(user) == ["none"] * 12
    assert not user.markers.steps.buttons[Step.POSITIONS].text().startswith("✓")
    for well in (0, 3, 9):
        user.joystick(*scope.truth.position(well))
        positions.table.selectRow(well)
        user.press(positions.set_button)
    user.until(lambda: "Z is filled in for 9" in panel.status.text())
    assert "only a plane" in panel.status.text()
    true_um = [scope.truth.position(well).z for well in range(12)]
    assert [float(text.lstrip("≈")) for text in z_column(user)] == pytest.approx(true_um, abs=4)
    positions.table.selectRow(6)
    user.press(positions.go_button)
    assert f"≈{scope.core.getZPosition():.1f}" == z_column(user)[6]

    user.press(panel.refine_box)
    user.choose(panel.channel, "GFP")
    user.type(panel.range, "12")
    assert Draft.from_json(user.draft.to_json()).starting_z.refine.range == 12
    user.go_to_step(Step.MARKERS)
    user.until(lambda: len(user.markers.map.advised) > 2)
    assert "add a marker near each of" in user.markers.carriers.advice.text()

    user.press(user.drift.start_button, "Start")
    assert "Refining Z takes about" in user.read[-1]
    user.until(lambda: list(user.folder.glob("*")) and not user.session.state.has_run)
    (folder,) = user.folder.iterdir()
    assert open_run(folder).frames["z_um"].tolist() == pytest.approx(true_um, abs=0.3)


def test_a_list_with_one_z_can_be_cleared_for_filling_in(user):
    connect(user, Scene(**SMALL, positions=WELLS, tilt=(0, 0)))
    panel = user.markers.positions.starting_z
    user.go_to_step(Step.POSITIONS)
    user.press(panel.clear_button, "Clear it")
    assert z_column(user) == ["none"] * 12
    assert panel.fill_box.isChecked()
    assert not panel.clear_button.isVisible()


def test_dishes_are_proposed_accepted_and_kept_when_markers_are_picked(user):
    scope = connect(user, DISHES, markers=2)
    panel, slide_map = user.markers.carriers, user.markers.map
    user.go_to_step(Step.MARKERS)
    user.until(panel.accept_button.isVisible)
    assert [label.toPlainText() for label in slide_map.carrier_labels] == ["dish 1?", "dish 2?"]
    assert [marker.carrier for marker in user.draft.markers] == [None, None]
    user.press(panel.accept_button)
    user.until(lambda: not panel.accept_button.isVisible())
    assert [label.toPlainText() for label in slide_map.carrier_labels] == ["dish 1", "dish 2"]

    user.start_live()
    for index in (1, 2):  # one again, and a new one
        user.joystick(*scope.truth.marker(index))
        if not user.markers.picking.pick_button.isChecked():
            user.press(user.markers.picking.pick_button)
        user.click_pixel(64, 64)
        assert user.draft.markers[index].region
    assert [marker.carrier for marker in user.draft.markers] == ["dish 1", "dish 2", "dish 2"]


def test_the_user_can_override_the_proposal(user):
    connect(user, DISHES, markers=2)
    panel = user.markers.carriers
    user.go_to_step(Step.MARKERS)
    user.until(panel.accept_button.isVisible)

    def put(dialog, rows, name):
        for index, item in enumerate(dialog.items):
            item.setSelected(index in rows)
        dialog.name.setEditText(name)
        user.click(dialog.put_button)

    def regroup(dialog):
        put(dialog, [3], "<b>treated")
        assert "No marker is on" in dialog.problem.text()
        put(dialog, [1, 3], "<b>treated")
        return "Apply"

    user.press(panel.edit_button, regroup)
    experiment = user.draft.experiment()
    assert [marker.carrier for marker in experiment.markers] == ["dish 1", "<b>treated"]
    assert experiment.position_carriers == {"Pos1": "<b>treated"}

    user.press(panel.edit_button, lambda dialog: user.click(dialog.one_button) or "Apply")
    assert [marker.carrier for marker in user.draft.markers] == [None, None]
    assert user.draft.position_carriers is None
    user.until(lambda: not user.markers.map.carrier_labels)
    assert not panel.accept_button.isVisible()


def select_all_wells(panel):
    view = panel.wells.findChild(QGraphicsView).viewport()
    QTest.mousePress(view, LEFT, pos=QPoint(3, 3))
    QTest.mouseMove(view, end := view.rect().bottomRight() - QPoint(3, 3))
    QTest.mouseRelease(view, LEFT, pos=end)


def test_a_24_well_plate_with_four_fields_is_set_up_by_mouse(user, web_requests):
    scope = user.connect(Scene(**SMALL))
    markers = user.markers
    user.joystick(*(a1 := scope.truth.position(0)))
    user.go_to_step(Step.SAMPLE)
    user.press(markers.next_button, "Confirm")
    user.press(markers.positions.plate_button)
    panel = markers.positions.open_plate
    assert not markers.next_button.isEnabled()
    user.qtbot.wait(100)  # for the layout
    select_all_wells(panel)
    for field in (panel.rows, panel.columns):
        user.type(field, "2")
    user.press(panel.set_button)
    user.press(panel.set_button)
    assert "0.0 mm from well A1" in markers.message.text(), "the stage has not moved"
    user.press(panel.virtual_button, "Confirm")  # the tilt leads beyond the first limits
    user.press(panel.set_button)
    user.press(panel.virtual_button)
    user.press(panel.set_button)
    assert markers.scroll_area.verticalScrollBar().maximum() == 0
    user.press(markers.next_button)
    assert markers.steps.buttons[Step.POSITIONS].text().startswith("✓")

    experiment = user.draft.likely_experiment()
    tiles = plan_experiment(experiment, user.session.setup.field_of_view_um).positions
    assert len(tiles) == 96
    true_um = [a1.z + 0.002 * (p.x_um - a1.x) - 0.001 * (p.y_um - a1.y) for p in tiles]
    assert [p.z_um for p in tiles] == pytest.approx(true_um, abs=0.1)
    low, high = user.session.setup.limits.z_limits
    assert scope.truth.moves["z_um"].between(low, high).all()

    user.qtbot.wait(300)
    plot = markers.map.findChild(QGraphicsView)
    on_screen = {
        p.name: plot.mapFromScene(plot.view.mapViewToScene(QPointF(p.x, p.y)))
        for p in user.draft.positions
    }
    assert on_screen["A1"].y() < on_screen["D1"].y()
    assert on_screen["A1"].x() < on_screen["A6"].x()
    QTest.mouseClick(plot.viewport(), LEFT, pos=on_screen["C4"])
    assert user.draft.positions[markers.positions.table.selected].name == "C4"

    user.press(markers.positions.plate_button)
    assert panel.is_complete, "the picker opens on the plate as it was set"
    assert len(panel.wells.currentSelection()) == 24
    assert web_requests == []


def test_the_blue_button_leads_through_a_virtual_plate_to_its_mark(user):
    scope = user.connect(Scene(**SMALL))
    markers = user.markers
    user.joystick(*scope.truth.position(0))
    user.go_to_step(Step.SAMPLE)
    user.press(markers.next_button, "Confirm")
    user.press(markers.positions.plate_button)
    user.qtbot.wait(100)  # for the layout
    select_all_wells(markers.positions.open_plate)
    user.press(suggested(markers))
    user.press(suggested(markers), "Confirm")
    for label in ("Set here", "Move there", "Set here", "Use these wells"):
        assert suggested(markers).text() == label
        user.press(suggested(markers))
    status = markers.positions.starting_z.status
    user.until(lambda: "Z is filled in for 21" in status.text())
    assert "far outside" not in status.text(), "three corners cover the fourth"
    assert markers.status.undo_button.isVisible()

    user.press(suggested(markers))
    for _ in ("Start live view", "Move to the pen mark", "Find mark"):
        user.press(suggested(markers))
    assert "A mark is in focus" in markers.message.text()
    assert not markers.status.undo_button.isVisible(), "it would undo the plate, not the search"
