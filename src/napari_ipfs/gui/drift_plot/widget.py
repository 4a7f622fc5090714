"""The plot of a run's drift."""

import html
from collections.abc import Iterator

import numpy as np
from qtpy.QtCore import QEvent, QPointF, QSize, Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QPalette, QResizeEvent
from qtpy.QtWidgets import QLabel, QSizePolicy, QWidget

from napari_ipfs.gui.widgets.plots import TimePlot

# pyqtgraph uses whichever Qt binding is loaded, so qtpy has to choose first.
import pyqtgraph as pg  # isort: skip

from napari_ipfs.gui.drift_plot.series import DriftSeries, DriftUpdate, Span
from napari_ipfs.gui.drift_plot.styles import DrawnLine, MarkerStyle
from napari_ipfs.gui.viewer.data.source import Source
from napari_ipfs.gui.widgets.basic import column
from napari_ipfs.gui.widgets.plots import ClickablePlot
from napari_ipfs.gui.workers.poller import Poller
from napari_ipfs.wording import clock_time

# Each panel's title, share of the height, and least range, so that noise does not fill it.
_PANELS = {
    "z": ("Marker<br>Z (µm)", 4, 1.0),
    "sample": ("Sample<br>Z (µm)", 4, 1.0),
    "xy": ("X and Y<br>(µm)", 3, 1.0),
    "match": ("Marker<br>match", 2, 0.2),
}
_PANEL_OF = {"z": "z", "x": "xy", "y": "xy", "match": "match", "sample": "sample"}
_AXIS_WIDTH_PX = 62
_PANEL_PX, _TIMELINE_PX = 62, 34
_HOVER_PX = 7
_MOST_MESSAGES = 5
_MOST_FLAGS = 100
_CHANGE_COLOUR = "#2f8fe0"
_CHANGE_LEGEND = f'<span style="color:{_CHANGE_COLOUR}">▼</span>&nbsp;note&nbsp;or&nbsp;change'


class DriftPlot(QWidget):
    """Z and XY drift, match and warnings against time, kept current from a run folder."""

    time_point_clicked = Signal(int)

    def __init__(self) -> None:
        super().__init__()
        self.legend = QLabel(self)
        self.legend.setTextFormat(Qt.TextFormat.RichText)
        self.legend.setWordWrap(True)
        self.canvas = ClickablePlot()
        self.canvas.ci.setContentsMargins(0, 4, 14, 0)
        self.canvas.ci.setSpacing(8)
        # Its size hint is its present size, so it would never shrink with the window.
        self.canvas.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.setLayout(column(self.legend, self.canvas, stretch=self.canvas))
        self.setMinimumSize(220, 150)

        self.panels = {name: self._make_panel(has_time_axis=False) for name in _PANELS}
        self.timeline = self._make_panel(has_time_axis=True)
        self.timeline.setFixedHeight(_TIMELINE_PX)
        self.timeline.setYRange(-1, 1)
        self.flags = pg.ScatterPlotItem(symbol="t1", size=11, pen="k", brush="#ffb000")
        self.changes = pg.ScatterPlotItem(symbol="t", size=11, pen="k", brush=_CHANGE_COLOUR)
        self.timeline.addItem(self.flags)
        self.timeline.addItem(self.changes)
        self.lines: dict[tuple[int, str], DrawnLine] = {}
        self._shown_panels: list[str] = []
        self._poller: Poller[DriftUpdate | None] | None = None
        self._series: DriftSeries | None = None
        self._update: DriftUpdate | None = None
        self._span_s: Span | None = None
        self._colours = "", ""
        self.canvas.point_clicked.connect(self._on_click)
        self.canvas.reset_clicked.connect(lambda: self._zoom(None))
        self.canvas.scene().sigMouseMoved.connect(self._on_hover)
        self._take_colours()
        self.show_run(None)

    def show_run(self, source: Source | None) -> None:
        """Plot a run, finished or still running, or the script's logs, or nothing."""
        if self._poller:
            self._poller.stop()
        self._poller = self._series = self._update = self._span_s = None
        self._clear()
        self._arrange()
        self._set_time_range(0, 3600)
        for panel in self.panels.values():
            panel.setYRange(-1, 1)
        self.legend.setText("The drift will be plotted here.")
        if source is None:
            return
        self._series = series = DriftSeries(source)
        self._poller = Poller(
            self,
            lambda: series.read(self._span_s),
            self._show,
            lambda text: self.legend.setText(html.escape(text)),
        )

    def sizeHint(self) -> QSize:  # noqa: N802
        """Ask for little height: the screens of microscopes are small."""
        return QSize(330, 260)

    def resizeEvent(self, event: QResizeEvent | None) -> None:  # noqa: N802
        """Show more or fewer panels."""
        super().resizeEvent(event)
        self._arrange()

    def changeEvent(self, event: QEvent | None) -> None:  # noqa: N802
        """Follow the theme, which napari applies as a style sheet."""
        super().changeEvent(event)
        if event and event.type() in (QEvent.Type.StyleChange, QEvent.Type.PaletteChange):
            self._take_colours()

    def _make_panel(self, *, has_time_axis: bool) -> TimePlot:
        panel = TimePlot(_AXIS_WIDTH_PX)
        panel.disableAutoRange()
        panel.setMouseEnabled(x=True, y=False)
        panel.showAxis("bottom", has_time_axis)
        for side in ("left", "bottom"):
            panel.getAxis(side).setStyle(hideOverlappingLabels=False)
        if has_time_axis:
            panel.getAxis("left").setTicks([])
        panel.vb.sigRangeChangedManually.connect(lambda: self._zoom(panel.viewRange()[0]))
        return panel

    def _take_colours(self) -> None:
        palette = self.palette()
        paper, ink = (
            palette.color(role).name()
            for role in (QPalette.ColorRole.Window, QPalette.ColorRole.WindowText)
        )
        if not hasattr(self, "_colours") or (paper, ink) == self._colours:
            return
        self._colours = paper, ink
        self.canvas.setBackground(paper)
        self.timeline.label_axes("", ink)
        for name, (title, _, _) in _PANELS.items():
            self.panels[name].label_axes(title, ink)
        self._clear()
        if self._update:
            self._draw(self._update)

    def _clear(self) -> None:
        for panel in self.panels.values():
            panel.clear()
        self.lines.clear()
        self.flags.setData([], [])
        self.changes.setData([], [])

    def _arrange(self) -> None:
        """Give the height to the panels that have something to show, as many as are legible."""
        has_markers = self._update and self._update.labels
        used = {_PANEL_OF[quantity] for _, quantity in self.lines}
        used.add("z" if has_markers else "sample")
        most = max((self.height() - self.legend.height() - _TIMELINE_PX) // _PANEL_PX, 2)
        names = [name for name in _PANELS if name in used][:most]
        if names == self._shown_panels:
            return
        self._shown_panels, grid = names, self.canvas.ci
        grid.clear()
        for row in range(len(_PANELS) + 1):
            grid.layout.setRowStretchFactor(row, _PANELS[names[row]][1] if row < len(names) else 0)
        for row, panel in enumerate([*(self.panels[name] for name in names), self.timeline]):
            grid.addItem(panel, row, 0)

    def _show(self, update: DriftUpdate | None) -> Iterator[None]:
        if update:
            self._update = update
            self._draw(update)
            yield

    def _draw(self, update: DriftUpdate) -> None:
        on_dark = self.palette().color(QPalette.ColorRole.Window).lightness() < 128
        # Negative keys keep the samples apart from the markers.
        samples = {-1 - rank: sample for rank, sample in enumerate(update.samples)}
        all_lines = update.lines | {key: lines for key, (_, lines) in samples.items()}
        labels = update.labels | {key: label for key, (label, _) in samples.items()}
        keys = [*sorted({*update.labels, *update.lines}), *samples]
        styles = {key: MarkerStyle(rank, on_dark=on_dark) for rank, key in enumerate(keys)}
        if {key for key, _ in self.lines} - all_lines.keys():
            self._clear()
        bounds: dict[str, list[float]] = {}
        for marker, lines in all_lines.items():
            for quantity, panel in _PANEL_OF.items():
                line = lines.get(quantity)
                if line and (marker, quantity) not in self.lines:
                    drawn = DrawnLine(self.panels[panel], styles[marker], dashed=quantity == "y")
                    self.lines[marker, quantity] = drawn
                if (marker, quantity) in self.lines:
                    self.lines[marker, quantity].draw(line)
                if line:
                    bounds.setdefault(panel, []).extend(
                        map(float, (line.low.min(), line.high.max()))
                    )
        for name, values in bounds.items():
            spare = max(_PANELS[name][2] - np.ptp(values), 0)
            above = 0 if name == "match" else spare / 2  # a match cannot exceed 1
            self.panels[name].setYRange(min(values) - spare + above, max(values) + above, 0.1)
        self._arrange()
        end_s = max(update.end_s, 10.0)
        start_s, end_s = self._span_s or (-0.02 * end_s, 1.03 * end_s)
        self._set_time_range(start_s, end_s)
        times_s, is_change = (update.events[name].to_numpy() for name in ("time_s", "is_change"))
        for flags, at_s in ((self.flags, times_s[~is_change]), (self.changes, times_s[is_change])):
            slots = np.floor(at_s / (end_s - start_s) * _MOST_FLAGS)
            flagged_s = at_s[np.unique(slots, return_index=True)[1]]
            flags.setData(flagged_s, np.zeros_like(flagged_s))
        more = ["X&nbsp;solid,&nbsp;Y&nbsp;dashed"] * ("xy" in self._shown_panels)
        more += [_CHANGE_LEGEND] * bool(is_change.any())
        entries = [styles[key].legend(label, 24) for key, label in labels.items()]
        self.legend.setText("&nbsp; ".join((entries or ["No drift has been measured."]) + more))

    def _set_time_range(self, start_s: float, end_s: float) -> None:
        for panel in (*self.panels.values(), self.timeline):
            panel.setXRange(start_s, end_s, padding=0)

    def _zoom(self, span_s: list[float] | None) -> None:
        self._span_s = (span_s[0], span_s[1]) if span_s else None
        if self._span_s:
            self._set_time_range(*self._span_s)
        if self._poller:
            self._poller.wake()

    def _time_at(self, point: QPointF) -> float | None:
        view = self.timeline.vb
        area = view.sceneBoundingRect()
        return view.mapSceneToView(point).x() if area.left() <= point.x() <= area.right() else None

    def _on_click(self, point: QPointF) -> None:
        time_s = self._time_at(point)
        if time_s is not None and self._series:
            time_point = self._series.time_point_at(time_s)
            if time_point is not None:
                self.time_point_clicked.emit(time_point)

    def _on_hover(self, point: QPointF) -> None:
        time_s, lines = self._time_at(point), []
        if (
            self._update
            and time_s is not None
            and self.timeline.sceneBoundingRect().contains(point)
        ):
            reach_s = _HOVER_PX * self.timeline.vb.viewPixelSize()[0]
            events = self._update.events
            near = events[(events["time_s"] - time_s).abs() <= reach_s]
            shown = zip(near["time_s"][:_MOST_MESSAGES], near["text"], strict=False)
            lines = [f"<b>{clock_time(at_s)}</b> {html.escape(text)}" for at_s, text in shown]
            if len(near) > len(lines):
                lines.append(f"And {len(near) - len(lines)} more. Scroll to zoom in.")
        self.canvas.setToolTip("".join(f"<p>{line}</p>" for line in lines))
