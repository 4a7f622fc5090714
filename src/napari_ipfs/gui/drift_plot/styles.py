"""How one marker is drawn in the drift plot: by its shape as well as its colour."""

import html

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor

from napari_ipfs.analysis import ThinLine
from napari_ipfs.gui.widgets.basic import shorten

# After Okabe and Ito's colours for colour-blind readers, in a shade for each kind of theme.
_ON_DARK = "#56b4e9", "#e69f00", "#2fd0a0", "#e08fc0", "#f0e442", "#ff7b3d", "#b0a0ff"
_ON_LIGHT = "#0072b2", "#b36b00", "#007a59", "#b0478a", "#756c00", "#c43c00", "#5a44c4"
# pyqtgraph's symbol, and the characters for it filled and hollow.
_SHAPES = (
    ("o", "●○"),
    ("s", "■□"),
    ("t1", "▲△"),
    ("d", "◆◇"),
    ("t", "▼▽"),
    ("star", "★☆"),
    ("t2", "▶▷"),
    ("t3", "◀◁"),
)
_SYMBOLS_ON_A_LINE = 6


class MarkerStyle:
    """The colour and the symbol of the nth marker."""

    def __init__(self, rank: int, *, on_dark: bool) -> None:
        colours = _ON_DARK if on_dark else _ON_LIGHT
        self.rank = rank
        self.colour = colours[rank % len(colours)]
        self.symbol, characters = _SHAPES[rank % len(_SHAPES)]
        self.is_hollow = rank // len(_SHAPES) % 2 == 1
        self._character = characters[self.is_hollow]

    def legend(self, label: str, most: int) -> str:
        """Return the marker's entry in the legend, as HTML."""
        text = html.escape(shorten(label, most)).replace(" ", "&nbsp;")
        return f'<span style="color:{self.colour}">{self._character}</span>&nbsp;{text}'


class DrawnLine:
    """One quantity of one marker: a line, bars for its uncertainty, and a few symbols."""

    def __init__(self, plot: pg.PlotItem, style: MarkerStyle, *, dashed: bool) -> None:
        faint = QColor(style.colour)
        faint.setAlpha(110)
        dashes = Qt.PenStyle.DashLine if dashed else Qt.PenStyle.SolidLine
        self._rank = style.rank
        self.bars = pg.PlotCurveItem(pen=pg.mkPen(faint))
        self.curve = pg.PlotCurveItem(pen=pg.mkPen(style.colour, style=dashes), antialias=True)
        brush = pg.mkBrush(None if style.is_hollow else style.colour)
        self.symbols = pg.ScatterPlotItem(
            symbol=style.symbol, size=7, pen=pg.mkPen(style.colour), brush=brush
        )
        for item in (self.bars, self.curve, self.symbols):
            plot.addItem(item)

    def draw(self, line: ThinLine | None) -> None:
        """Replace what is drawn."""
        if line is None:
            for item in (self.bars, self.curve, self.symbols):
                item.setData([], [])
            return
        ends = np.column_stack([line.low, line.high]).ravel()
        self.bars.setData(np.repeat(line.x, 2), ends, connect="pairs")
        self.curve.setData(line.x, line.y, connect=line.joined)
        # Each marker's symbols are at other times, since their lines often coincide.
        stride = max(len(line.y) // _SYMBOLS_ON_A_LINE, 1)
        is_marked = np.arange(len(line.y)) % stride == int(self._rank * 0.382 % 1 * stride)
        is_marked |= ~line.joined & ~np.r_[False, line.joined[:-1]]  # no line would show it
        self.symbols.setData(line.x[is_marked], line.y[is_marked])
