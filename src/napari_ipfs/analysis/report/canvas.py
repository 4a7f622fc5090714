"""Figures that become part of the page.

They never hold a user's text, which matplotlib would parse as mathematics and may have no
glyphs for. Names go in the page's captions and keys. pyplot is avoided: it is not thread-safe.
"""

import base64
import io
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from napari_ipfs.analysis.thinning import thin_line
from napari_ipfs.focus import Floats

GAP_COLOUR = "#d5d8dc"
BAND_COLOUR = "#dff0e0"
ALARM_COLOUR = "#d62728"

_WIDTH_IN = 9.6
_DPI = 130
_MARGINS_IN = {"left": 0.8, "right": 0.25, "bottom": 0.5, "top": 0.3, "between": 0.9}
_COLOUR_BAR_IN = 0.85
_MAX_POINTS = 2000
_COLOURS = [to_hex(colormaps["tab20"](i)) for i in (*range(0, 20, 2), *range(1, 20, 2))]


class TimeUnit(NamedTuple):
    """A unit that suits a run's length."""

    unit_s: float
    label: str

    @classmethod
    def up_to(cls, end_s: float) -> TimeUnit:
        """Choose hours, minutes or seconds."""
        if end_s >= 7200:
            return cls(3600, "Time (h)")
        return cls(60, "Time (min)") if end_s >= 120 else cls(1, "Time (s)")

    def edges(self, times_s: Floats) -> Floats:
        """Return the borders of columns around these times, strictly ascending."""
        times_s = times_s + 1e-6 * np.arange(times_s.size)
        if times_s.size == 1:
            return np.asarray((times_s + np.array([-0.5, 0.5])) / self.unit_s)
        beyond = np.pad(times_s, 1, mode="reflect", reflect_type="odd")
        return np.asarray((beyond[:-1] + beyond[1:]) / 2 / self.unit_s)


def colour(index: int) -> str:
    """Return the colour of a marker, position or run, the same in every figure."""
    return _COLOURS[index % len(_COLOURS)]


def panels(count: int = 1, height_in: float = 2.8, *, colour_bars: bool = False) -> list[Axes]:
    """Return the axes of a new figure, side by side. Fixed margins halve the time to draw."""
    figure = Figure(figsize=(_WIDTH_IN, height_in), dpi=_DPI, facecolor="white")
    figure.set_layout_engine("none")
    FigureCanvasAgg(figure)
    left, right, bottom, top, between = _MARGINS_IN.values()
    bar = _COLOUR_BAR_IN if colour_bars else 0.0
    width = (_WIDTH_IN - left - right - between * (count - 1)) / count - bar
    all_axes = []
    for index in range(count):
        x = left + index * (width + bar + between)
        box = x / _WIDTH_IN, bottom / height_in, width / _WIDTH_IN, 1 - (bottom + top) / height_in
        axes = figure.add_axes(box)
        axes.tick_params(labelsize=9)
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.spines[["top", "right"]].set_visible(False)
        all_axes.append(axes)
    return all_axes


def add_colour_bar(axes: Axes, image: ScalarMappable, label: str) -> None:
    """Put a colour bar in the room that `panels` left for it."""
    box = axes.get_position()
    bar = axes.figure.add_axes((box.x1 + 0.012, box.y0, 0.014, box.height))
    bar.tick_params(labelsize=9)
    axes.figure.colorbar(image, cax=bar, label=label)


def thinned(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return a line with a bounded number of points, which keeps its extremes and its gaps."""
    # Each group gives two extremes, and each extreme may be followed by a gap.
    if x.size <= _MAX_POINTS or not (line := thin_line(x, y, _MAX_POINTS // 4)):
        return x, y
    gaps = np.flatnonzero(np.isnan(y))
    first_gaps = np.unique(np.searchsorted(line.extremes, gaps), return_index=True)[1]
    kept = np.unique(np.r_[0, line.extremes, gaps[first_gaps], x.size - 1])
    return x[kept], y[kept]


def embedded(axes: Axes) -> str:
    """Return the figure of these axes as a data URI."""
    content = io.BytesIO()
    canvas = axes.figure.canvas
    assert isinstance(canvas, FigureCanvasAgg)
    canvas.print_png(content, metadata={"Software": None})  # type: ignore[no-untyped-call]
    return data_uri("png", content.getvalue())


def data_uri(image_format: str, content: bytes) -> str:
    """Return an image as the text that stands for it in a page."""
    return f"data:image/{image_format};base64,{base64.b64encode(content).decode('ascii')}"
