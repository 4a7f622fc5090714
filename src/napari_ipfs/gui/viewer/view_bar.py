"""The bar below the canvas, which chooses the view and holds the plot of the kymographs."""

from enum import Enum
from functools import partial

from qtpy.QtCore import Signal  # type: ignore[attr-defined]
from qtpy.QtWidgets import QButtonGroup, QCheckBox, QSizePolicy, QVBoxLayout, QWidget

from napari_ipfs.gui.viewer.data.source import Contents
from napari_ipfs.gui.viewer.display.kymograph_plot import KymographPlot
from napari_ipfs.gui.widgets.basic import (
    add_to,
    button,
    combo,
    fill,
    holding,
    row,
    shorten,
    with_tip,
)
from napari_ipfs.gui.widgets.strip import set_strip_height

_PLOT_SHARE = 0.42


class View(Enum):
    """The ways to look at a run. The value is the button's text."""

    SAMPLE = "Sample"
    ALL_POSITIONS = "All positions"
    KYMOGRAPHS = "Kymographs"
    MARKER = "Marker"


_TIPS = {
    View.SAMPLE: "One position, filling the canvas.",
    View.ALL_POSITIONS: "Every position, with the tiles of a grid joined. Click one to open it.",
    View.KYMOGRAPHS: "Sharpness against time and Z. Click a point to see its frame.",
    View.MARKER: "The marker, in the frame nearest focus at each time point.",
}


class ViewBar(QWidget):
    """The view, whether to follow the run, which marker to show, and the kymographs' Z."""

    chosen = Signal(View)

    def __init__(self, contents: Contents) -> None:
        super().__init__()
        self.buttons = {v: button(v.value, _TIPS[v], partial(self.chosen.emit, v)) for v in View}
        self._group = QButtonGroup(self)
        for each in self.buttons.values():
            each.setCheckable(True)
            each.setStyleSheet(":checked { background: #1f5fa8; color: white; }")
            self._group.addButton(each)
        tip = "Show the newest frame. Moving the time or the position slider stops this."
        self.follow = with_tip(QCheckBox("Newest"), tip)
        self.follow.setChecked(True)
        tip = "Shift each time point so that the sample stands still. The stored frames stay raw."
        self.aligned = with_tip(QCheckBox("Aligned"), tip)
        tip = (
            "Draw the kymographs against the stage's Z, which shows the drift. Otherwise Z "
            "counts from where the focus was expected, which shows the error."
        )
        self.absolute = with_tip(QCheckBox("Absolute Z"), tip)
        self.absolute.setChecked(contents.axes is None)
        self.marker = combo("The marker whose image and kymograph are shown.")
        self.plot = KymographPlot()
        spare = holding(row(self.marker))
        parts = *self.buttons.values(), spare, self.absolute, self.aligned, self.follow
        self._row = holding(row(*parts, stretch=spare))
        # The bar must not widen the window on a small screen.
        self._row.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        column = QVBoxLayout(self)
        column.setContentsMargins(4, 2, 4, 2)
        column.setSpacing(2)
        add_to(column, self._row, self.plot, stretch=self.plot)

    def show_view(self, view: View, contents: Contents) -> None:
        """Mark a view as chosen, and offer only the controls that have an effect in it."""
        axes, is_plotted = contents.axes, view is View.KYMOGRAPHS
        markers = [(shorten(label, 30), index) for index, label in contents.markers.items()]
        fill(self.marker, markers, max(self.marker.currentIndex(), 0))
        self.buttons[view].setChecked(True)
        has_grid = contents.tiling and contents.tiling.has_grid
        self.buttons[View.ALL_POSITIONS].setText("Mosaic" if has_grid else View.ALL_POSITIONS.value)
        for widget, is_useful in (
            (self.buttons[View.SAMPLE], contents.channels),
            (self.buttons[View.ALL_POSITIONS], axes and axes.shape[1] > 1),
            (self.buttons[View.KYMOGRAPHS], contents.kymographs),
            (self.buttons[View.MARKER], axes and contents.markers),
            (self.marker, len(markers) > 1 and (is_plotted or view is View.MARKER)),
            (self.absolute, is_plotted),
            (self.aligned, contents.channels and view is not View.MARKER),
            (self.follow, axes),
            (self.plot, is_plotted),
        ):
            widget.setHidden(not is_useful)
        window = self.window()
        plot_px = round(_PLOT_SHARE * window.height()) if is_plotted and window else 0
        set_strip_height(self, self._row.sizeHint().height() + 6 + plot_px)
