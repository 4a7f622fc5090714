import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QWidget

from napari_ipfs.experiment.draft import Draft
from napari_ipfs.gui.docks.steps import Step
from napari_ipfs.simulation import Scene, VirtualMicroscope

SMALL = Scene(frame_shape=(128, 128), drift_per_hour=0, wander=0)


def z_moves(scope):
    moves = scope.truth.moves
    return moves["target_um"][moves["device"] == "Z"]


def test_nothing_moves_until_the_direction_is_chosen_and_nothing_leaves_the_limits(user):
    scene = SMALL.replace(toward_sample="down")
    sample = VirtualMicroscope(scene).truth.position(0)
    scope = user.connect(scene, stage_um=(0, 0, sample.z))
    setup, stage = user.session.setup, user.markers.stage
    setup.draft = Draft(focus={"channel": "BF"})  # as on a real microscope: nothing is known
    user.go_to_step(Step.POSITIONS)
    user.press(user.markers.positions.add_button)
    user.go_to_step(Step.MARKERS)
    user.start_live()
    find_button = user.markers.picking.find_button

    def hesitate(dialog):
        assert not dialog.up.isChecked()
        assert not dialog.down.isChecked()
        assert not dialog.buttons["Confirm"].isEnabled()
        return "Cancel"

    user.press(stage.steps["X+"], hesitate)
    user.press(find_button, hesitate)
    user.click_pixel(64, 64, "Use it anyway", hesitate)
    assert scope.truth.moves.empty
    assert not user.draft.markers

    def confirm(dialog):
        dialog.down.click()
        return "Confirm"

    user.press(find_button, confirm)
    low, high = setup.limits.z_limits
    assert low == pytest.approx(sample.z - 50, abs=1)
    assert scope.core.getZPosition() == pytest.approx(scope.truth.marker(0).z, abs=1)
    assert z_moves(scope).min() >= sample.z - 0.05, "the search stayed away from the sample"
    assert "A mark is in focus" in user.markers.message.text()
    assert stage.steps["Z−"].text() == "Z− toward"

    user.type(stage.z_step, "100")
    user.press(stage.steps["Z−"])
    user.press(stage.steps["Z−"])
    assert "outside the limits" in user.markers.message.text()
    assert z_moves(scope).between(low, high).all()

    user.press(stage.steps["Y+"])
    user.press(user.markers.positions.add_button)
    _, position = user.draft.positions
    assert (position.x, position.y, position.z) == (0, 20, scope.core.getZPosition())

    # Another objective has another working distance.
    scope.core.setConfig("Objective", "100x")
    count = len(scope.truth.moves)
    user.press(stage.steps["Z+"])
    assert len(scope.truth.moves) == count
    assert setup.limits is None
    assert user.draft.focus["z_range"] < 2
    assert user.parameters.preset.currentText().startswith("100x")

    user.press(user.markers.source.live_button)
    assert not scope.core.getShutterOpen()
    assert scope.core.getAutoShutter()


def test_a_marker_is_judged_mended_dragged_and_removed(user, viewer):
    scope = user.connect(SMALL)
    markers = user.markers
    user.go_to_step(Step.MARKERS)
    user.type(markers.source.exposure, "22")
    user.start_live()
    user.click_pixel(64, 64, "Confirm")
    (card,) = markers.markers.cards
    assert "overexposed" in card.verdict.text()

    user.press(card.exposure_button)
    assert user.draft.marker_channel.exposure < 22
    assert markers.source.exposure.value() == pytest.approx(user.draft.marker_channel.exposure)
    assert "is good" in card.verdict.text()

    before, centre = user.draft.markers[0].region, viewer.scene.camera.center
    by = 12 if before.y < 16 else -12
    start = before.y + 40, before.x + 40
    user.drag_pixel(start, (start[0] + by, start[1]))
    (marker,) = user.draft.markers
    assert (marker.region.x, marker.region.y) == (before.x, before.y + by)
    assert viewer.scene.camera.center == centre

    user.press(markers.picking.pick_button)
    user.click_pixel(70, 60)
    assert user.draft.markers[0].region != marker.region
    assert len(user.draft.markers) == 1, "a second click at one place makes no twin"

    markers.positions.table.selectRow(0)
    user.press(markers.positions.go_button)
    assert scope.core.getXYPosition() == pytest.approx((900, 400))
    assert not viewer.layers["followed region"].visible
    user.press(card.go_button)
    assert scope.core.getZPosition() == pytest.approx(user.draft.markers[0].z, abs=0.03)
    assert viewer.layers["followed region"].visible

    viewer.layers.remove("live")
    user.until(lambda: not user.session.live.is_on)
    user.settle()
    assert not scope.core.getShutterOpen()
    user.press(card.remove_button)
    assert user.draft.markers == ()


def test_an_imported_list_can_give_the_marker_and_its_names_stay_text(user, tmp_path):
    user.connect(SMALL)
    positions = user.markers.positions
    user.markers.bring_forward()
    listed = tmp_path / "é&.csv"
    listed.write_text(
        "name,x,y,z\n<b>é,0,0,1300\n<img src=x>,900,400,1401\n=1+1,950,400,1401\n", encoding="utf-8"
    )

    def plainly(answer):
        def read(dialog):
            for label in dialog.findChildren(QLabel):
                assert label.textFormat() == Qt.TextFormat.PlainText
            return answer

        return read

    user.press(positions.import_button, listed, plainly("All are positions"))
    assert len(user.draft.positions) == 3
    assert not user.draft.markers

    user.press(positions.import_button, listed, "The first is the marker")
    assert "<b>é" in user.read[-1]
    assert [marker.name for marker in user.draft.markers] == ["<b>é"]
    assert [positions.model.index(i, 0).data() for i in range(2)] == ["<img src=x>", "=1+1"]
    assert positions.map.markers == [(0, 0)]
    assert positions.map.positions == [(900, 400), (950, 400)]

    (card,) = user.markers.markers.cards
    user.press(card.check_button, plainly("Confirm"))
    assert 'Marker "<b>é" is good' in card.verdict.text()
    for widget in user.session.window.findChildren(QWidget):
        assert "<b>é" not in widget.toolTip()
        if isinstance(widget, QLabel) and "<b>é" in widget.text():
            assert widget.textFormat() == Qt.TextFormat.PlainText

    draft = user.draft
    listed.write_text("name,x,y,z\na,0,zero,1300\n", encoding="utf-8")
    user.press(positions.import_button, listed, plainly("OK"))
    assert "zero" in user.read[-1]
    assert user.draft is draft
