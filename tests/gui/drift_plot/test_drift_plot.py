import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qtpy.QtCore import QPointF
from qtpy.QtGui import QTextDocumentFragment

from napari_ipfs.analysis import thin_line
from napari_ipfs.gui.drift_plot.series import DriftSeries
from napari_ipfs.gui.drift_plot.styles import MarkerStyle
from napari_ipfs.gui.drift_plot.widget import DriftPlot
from tests.gui.mouse import click_unsteadily
from tests.gui.recording import single_planes


@pytest.fixture
def plot(qtbot):
    plot = DriftPlot()
    qtbot.addWidget(plot)
    plot.resize(330, 250)
    with qtbot.waitExposed(plot):
        plot.show()
    yield plot
    plot.show_run(None)


def plain(rich_text):
    return QTextDocumentFragment.fromHtml(rich_text).toPlainText()


def place_of(plot, panel, time_s, value):
    return plot.canvas.mapFromScene(panel.vb.mapViewToScene(QPointF(time_s, value)))


def test_drift_streams_in_with_its_uncertainty_and_its_gaps(plot, record, until):
    run = record(markers=("<b>é", "right"))
    plot.show_run(run.run)
    for time_point, dz_um in enumerate([0.0, 1.0, None, 3.0, None]):
        run.measure(time_point, dz_um)
    run.measure(4, -1.0, marker=1, has_xy=False)
    until(lambda: (1, "z") in plot.lines)
    assert set(plot.lines) == {(0, "z"), (0, "x"), (0, "y"), (0, "match"), (1, "z")}
    drawn = plot.lines[0, "z"]
    assert drawn.curve.yData.tolist() == [0, 1, 3]
    assert drawn.curve.opts["connect"].tolist() == [True, False, False]
    assert drawn.bars.yData[-2:] == pytest.approx([2.9, 3.1])
    assert "<b>é" in plain(plot.legend.text())
    plot.show_run(None)
    assert not plot.panels["z"].items


def test_a_crowded_legend_gives_only_the_name_or_the_number_of_each_marker(plot, record, until):
    run = record(markers=("left", None, "Marker pen", None))
    plot.show_run(run.run)
    run.measure(0, 0.0)
    until(lambda: plot.lines)
    entries = plain(plot.legend.text()).replace("\xa0", " ")
    assert entries.startswith('● "left"  ■ 1  ▲ "Marker pen"  ◆ 3')


def test_a_click_gives_the_time_point_and_a_warning_its_message(plot, record, until, qtbot):
    run = record()
    for time_point in range(8):
        run.measure(time_point, 0.1 * time_point)
    run.notice(600, "info", "Locked.")
    run.notice(3000, "warning", 'Marker "<b>é" is lost.')
    plot.show_run(run.run)
    until(lambda: len(plot.flags.data))
    qtbot.wait(50)  # for the layout
    assert plot.flags.getData()[0].tolist() == [3000]

    screen = plot.canvas.viewport()
    with qtbot.waitSignal(plot.time_point_clicked) as clicked:
        at = place_of(plot, plot.panels["z"], 1900, 0.3)
        click_unsteadily(screen, at)
    assert clicked.args == [3]

    def tip_at(time_s):
        plot.canvas.scene().sigMouseMoved.emit(plot.timeline.vb.mapViewToScene(QPointF(time_s, 0)))
        return plain(plot.canvas.toolTip())

    assert tip_at(3000) == '0:50:00 Marker "<b>é" is lost.'
    assert tip_at(600) == ""


def test_a_damaged_table_is_explained_and_read_once_mended(plot, record, until):
    run = record()
    run.measure(0, 0.0)
    table = run.path / "drift.csv"
    whole = table.read_bytes()
    table.write_bytes(whole.replace(b"dz_um", b"other"))
    plot.show_run(run.run)
    until(lambda: "is damaged" in plot.legend.text())
    table.write_bytes(whole)
    until(lambda: plot.lines and "is damaged" not in plot.legend.text())


def test_no_line_is_drawn_over_a_stop_and_zooming_keeps_what_is_in_view(record):
    run = record()
    for time_point in (0, 1, 2, 3, 7, 8):
        run.measure(time_point, float(time_point))
    run.notice(1000, "info", "Resumed.", kind="resumed")
    series = DriftSeries(run.run)
    assert series.read(None).lines[0]["z"].joined.tolist() == [1, 0, 1, 0, 1, 0]
    assert series.read(None) is None
    assert series.read((1000, 1500)).lines[0]["z"].y.tolist() == [1, 2, 3]


@given(st.integers(1, 5000), st.integers(0, 2**16))
def test_thinning_hides_no_outlier_and_no_gap(count, seed):
    random = np.random.default_rng(seed)
    time_s, values = np.arange(count + 2.0), random.standard_cauchy(count + 2)
    gap = random.integers(1, count + 1)
    values[gap] = np.nan
    line = thin_line(time_s, values, 300, np.zeros(count + 2), np.zeros(count + 1, bool))
    assert len(line.y) <= 300
    assert (line.low.min(), line.high.max()) == (np.nanmin(values), np.nanmax(values))
    (broken,) = line.x[:-1][~line.joined[:-1]]
    assert abs(broken - gap) <= 1 + 2 * count / 299


def test_sixteen_markers_differ_in_shape():
    styles = [MarkerStyle(rank, on_dark=True) for rank in range(16)]
    assert len({(style.symbol, style.is_hollow) for style in styles}) == 16


def test_sample_offsets_are_plotted_by_name_or_together(plot, record, until):
    run = record(positions=single_planes(8))
    run.measure(0, 0.0)
    for time_point in range(3):
        run.sample_focus(time_point, 1, 0.5 * time_point, 0.2)
    plot.show_run(run.run)
    until(lambda: (-1, "sample") in plot.lines)
    drawn = plot.lines[-1, "sample"]
    assert drawn.curve.yData.tolist() == [0, 0.5, 1]
    assert drawn.bars.yData[-2:] == pytest.approx([0.8, 1.2])
    assert "P1" in plain(plot.legend.text())
    titles = {name: panel.getAxis("left").labelText for name, panel in plot.panels.items()}
    assert [titles[name].split("<")[0] for name in ("z", "sample")] == ["Marker", "Sample"]
    assert plot.panels["sample"].scene() is not None

    for position in range(8):
        run.sample_focus(3, position, -position, 0.2)
    until(lambda: "8\xa0positions" in plot.legend.text().replace("&nbsp;", "\xa0"))
    until(lambda: len(plot.lines[-1, "sample"].curve.yData) == 11)
    assert plot.lines[-1, "sample"].curve.opts["connect"].sum() == 3, "none joins two positions"
