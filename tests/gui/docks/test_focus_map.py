import pytest
from qtpy.QtCore import Qt

from napari_ipfs.gui.docks.drift.focus_maps import FocusMap, summary
from napari_ipfs.gui.viewer.run_monitor import Focus, PositionStatus


def statuses(count, out=()):
    return tuple(
        PositionStatus(f"P{p}", Focus.OUT if p in out else Focus.IN, "", 0) for p in range(count)
    )


@pytest.mark.parametrize("count", [1, 12, 13, 96, 600])
def test_every_position_has_a_tile_in_a_few_lines(qtbot, count):
    tiles = FocusMap()
    qtbot.addWidget(tiles)
    tiles.setFixedWidth(378)
    tiles.show_statuses(statuses(count, out=[count - 1]))
    assert tiles.height() <= 72
    picture = tiles.grab().toImage()
    colours = [picture.pixelColor(tiles.tile(p).topLeft()).name() for p in range(count)]
    assert colours == ["#1b7340"] * (count - 1) + ["#d92d20"]
    with qtbot.waitSignal(tiles.visit_clicked) as clicked:
        qtbot.mouseClick(tiles, Qt.MouseButton.LeftButton, pos=tiles.tile(count - 1).center())
    assert clicked.args == [None, count - 1]


def test_the_summary_begins_with_the_positions_that_need_attention():
    text = summary(statuses(384, out=[5, 70, 71, 300]))
    assert text == "Positions: 4 out of focus (P5, P70, P71, …), 380 in focus."
