"""The report's plots. Each function returns a data URI.

They never hold a user's text, which matplotlib would parse as mathematics and may have no
glyphs for. Names go in the page's captions and keys. pyplot is avoided: it is not thread-safe.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_hex
from matplotlib.figure import Figure

from napari_ipfs.analysis.kymograph import Kymograph
from napari_ipfs.analysis.run_analysis import Bending, RunAnalysis
from napari_ipfs.analysis.sheets import data_uri
from napari_ipfs.analysis.stack import Finding
from napari_ipfs.analysis.statistics import density_of, spread_of
from napari_ipfs.analysis.thinning import thin_line
from napari_ipfs.analysis.visits import Reason
from napari_ipfs.focus import Floats
from napari_ipfs.storage import locked_rounds

MAX_LINES = 10
MAX_MARKERS = 20
_MAX_POINTS = 2000
_MAP_CELLS = 25
_MAP_ROWS = 250
_HISTOGRAM_BINS = 60
_ERROR = "Focus error (µm)"
_WIDTH_IN = 9.6
_DPI = 130
_MARGINS_IN = {"left": 0.8, "right": 0.25, "bottom": 0.5, "top": 0.3, "between": 0.9}
_COLOUR_BAR_IN = 0.85
_GAP_COLOUR, _BAND_COLOUR, _ALARM_COLOUR = "#d5d8dc", "#dff0e0", "#d62728"
_COLOURS = [to_hex(colormaps["tab20"](i)) for i in (*range(0, 20, 2), *range(1, 20, 2))]


def colour(index: int) -> str:
    """Return the colour of a marker, position or run, the same in every figure."""
    return _COLOURS[index % len(_COLOURS)]


def drift_figure(analysis: RunAnalysis) -> str:
    """Plot each marker's drift, in XY too where that was measured, and the time without lock."""
    drift = analysis.drift.drop_duplicates(["round", "marker"], keep="last")
    unit_s, time = _time_unit(analysis.end_s)
    has_xy = bool(drift["xy_uncertainty_um"].notna().any())
    all_axes = _panels(time, ["Drift in Z (µm)"] + ["Drift in XY (µm)"] * has_xy)
    for marker, rows in list(drift.groupby("marker"))[:MAX_MARKERS]:
        x, line_colour = rows["time_s"].to_numpy() / unit_s, colour(int(str(marker)))
        _line(all_axes[0], x, rows["dz_um"].to_numpy(), line_colour)
        if has_xy:
            _line(all_axes[1], x, np.hypot(*rows[["dx_um", "dy_um"]].to_numpy().T), line_colour)
    rounds = locked_rounds(drift, analysis.run.manifest)
    times = np.r_[rounds["time_s"], analysis.end_s] / unit_s
    ends = times[np.flatnonzero(np.diff(np.r_[0, ~rounds["locked"], 0]))].reshape(-1, 2)
    spans = [(start, end - start) for start, end in ends]
    for axes in all_axes:
        whole_height = axes.get_xaxis_transform()
        axes.broken_barh(spans, (0, 1), transform=whole_height, color=_GAP_COLOUR, zorder=0)
    if has_xy:  # so that noise does not look like drift
        all_axes[1].set_ylim(0, max(all_axes[1].get_ylim()[1], 1.0))
    return _embedded(all_axes[0])


def error_figure(analysis: RunAnalysis) -> str:
    """Plot the focus error against time: lines for a few positions, and a map for many."""
    visits, (unit_s, time) = analysis.visits, _time_unit(analysis.end_s)
    x, tolerance_um = analysis.times_s / unit_s, visits["tolerance_um"].min()
    error = analysis.by_position(visits["error_um"])
    if len(error) <= MAX_LINES:
        (axes,) = _panels(time, [_ERROR])
        axes.axhspan(-tolerance_um, tolerance_um, color=_BAND_COLOUR, zorder=0)
        bounds = analysis.by_position(visits["reason"] == Reason.BEYOND_STACK) == 1
        for position, (own, is_bound) in enumerate(zip(error, bounds, strict=True)):
            _line(axes, x, np.where(is_bound, np.nan, own), colour(position))
            axes.plot(x[is_bound], own[is_bound], "x", color=colour(position), ms=4)
        return _embedded(axes)

    (axes,) = _panels(time, ["Position"], 3.6, _COLOUR_BAR_IN)
    rows, size = _worst_of_each_group(error)
    norm = Normalize(-2 * tolerance_um, 2 * tolerance_um)
    _add_colour_bar(axes, _map(axes, x, -0.5, size, rows, "RdBu_r", norm), _ERROR)
    return _embedded(axes)


def motion_figure(
    analysis: RunAnalysis,
    positions: list[int],
    tables: Mapping[str, pd.DataFrame],
    uncertainties: pd.DataFrame | None = None,
) -> str:
    """Plot a panel for each label. Its table has time points as rows and positions as columns."""
    unit_s, time = _time_unit(analysis.end_s)
    x, all_axes = analysis.times_s / unit_s, _panels(time, list(tables))

    def lines(table: pd.DataFrame | None) -> Floats:
        return pd.DataFrame(table).reindex(range(x.size), columns=positions).to_numpy(float).T

    sigmas = np.nan_to_num(lines(uncertainties))
    for axes, table in zip(all_axes, tables.values(), strict=True):
        axes.axhline(0, color=_GAP_COLOUR, zorder=0)
        for rank, own in enumerate(lines(table)):
            _line(axes, x, own, colour(rank), sigmas[rank])
    return _embedded(all_axes[0])


def kymograph_figure(kymograph: Kymograph, analysis: RunAnalysis) -> str:
    """Plot a kymograph in relative and in absolute Z, with the best focus on top."""
    unit_s, time = _time_unit(analysis.end_s)
    x = analysis.times_s / unit_s
    edge = kymograph.findings[: x.size] == Finding.EDGE
    all_axes = _panels(time, ["Relative Z (µm)", "Z (µm)"], 2.2)
    for axes, absolute in zip(all_axes, (False, True), strict=True):
        values, first_um, step_um = kymograph.raster(absolute=absolute)
        bottom_um = first_um - step_um / 2
        _map(axes, x, bottom_um, step_um, values[:, : x.size], "viridis", Normalize(0, 1))
        trace_um = kymograph.trace_um(absolute=absolute)[: x.size]
        _line(axes, x, np.where(edge, np.nan, trace_um), "black")
        axes.plot(x[edge], trace_um[edge], "x", color=_ALARM_COLOUR, ms=4)
    return _embedded(all_axes[0])


def histogram_figure(sets: Sequence[Floats], label: str = _ERROR) -> str | None:
    """Plot sets of values, each in its colour, with its density estimate and FWHM."""
    spreads = {index: spread for index, each in enumerate(sets) if (spread := spread_of(each))}
    if not spreads:
        return None
    height = "Relative frequency" if len(spreads) > 1 else "Density (1/µm)"
    (axes,) = _panels(label, [height], 2.6)
    reach_um = [
        np.nanpercentile(sets[index], [0.1, 99.9]) + 3 * spread.bandwidth_um * np.array([-1, 1])
        for index, spread in spreads.items()
    ]
    bins = np.linspace(np.min(reach_um), np.max(reach_um), _HISTOGRAM_BINS + 1)
    for index, spread in spreads.items():
        bars = np.histogram(sets[index], bins)[0] / spread.size / np.diff(bins)
        x, density = density_of(sets[index], spread.bandwidth_um)
        if len(spreads) > 1:  # a narrow set would dwarf the others
            bars, density = bars / bars.max(), density / density.max()
        axes.stairs(bars, bins, fill=True, color=colour(index), alpha=0.3)
        axes.plot(x, density, color=colour(index))
        half = density.max() / 2
        axes.plot(x[density >= half][[0, -1]], [half, half], "|-", color="black", lw=1)
    axes.set(xlim=bins[[0, -1]], ylim=(0, None))
    return _embedded(axes)


def comparison_figure(times_s: Sequence[Floats], errors_um: Sequence[Floats]) -> str:
    """Plot each run's median error against time, inside the range of its positions."""
    unit_s, time = _time_unit(np.concatenate(times_s).max(initial=0))
    (axes,) = _panels(time, [_ERROR])
    axes.axhline(0, color=_GAP_COLOUR, zorder=0)
    for index, error_um in enumerate(errors_um):
        x, errors = times_s[index] / unit_s, pd.DataFrame(error_um)
        axes.fill_between(x, errors.min(), errors.max(), color=colour(index), alpha=0.25, lw=0)
        _line(axes, x, errors.median().to_numpy(float), colour(index))
    return _embedded(axes)


def bending_figure(bending: Bending, tolerance_um: float) -> str:
    """Map the markers' drift about its mean, on the surface that is fitted to it."""
    positions = bending.position_xy_um
    places = np.vstack([bending.xy_um, positions])
    extent_um = np.ptp(places, axis=0)
    margin_um = np.maximum(0.08 * extent_um.max(), 0.25 * extent_um.max() - extent_um / 2) + 1
    low, high = places.min(axis=0) - margin_um, places.max(axis=0) + margin_um
    x, y = np.linspace(low, high, _MAP_CELLS).T
    mean_um = bending.dz_um.mean()
    surface = np.array([[bending.field.at(across, up).z for across in x] for up in y]) - mean_um
    reach_um = max(float(np.abs(bending.dz_um - mean_um).max()), tolerance_um)
    norm, cmap = Normalize(-reach_um, reach_um), colormaps["RdBu_r"]

    (axes,) = _panels("Stage X (mm)", ["Stage Y (mm)"], 4.4, _COLOUR_BAR_IN)
    extent = low[0] / 1000, high[0] / 1000, low[1] / 1000, high[1] / 1000
    image = axes.imshow(surface, cmap, norm, origin="lower", extent=extent, interpolation="bicubic")
    axes.plot(*positions.T / 1000, "+", color="black", ms=7 if len(positions) < 100 else 2)
    fill_colours = cmap(norm(bending.dz_um - mean_um))
    marker_x, marker_y = bending.xy_um.T / 1000
    axes.scatter(marker_x, marker_y, s=110, c=fill_colours, edgecolors="black", zorder=3)
    axes.apply_aspect()
    _add_colour_bar(axes, image, "Drift in Z about its mean (µm)")
    return _embedded(axes)


def _time_unit(end_s: float) -> tuple[float, str]:
    """Choose hours, minutes or seconds. Return that many seconds, and the label of the axis."""
    if end_s >= 7200:
        return 3600, "Time (h)"
    return (60, "Time (min)") if end_s >= 120 else (1, "Time (s)")


def _panels(
    x_label: str, y_labels: Sequence[str], height_in: float = 2.8, colour_bar_in: float = 0.0
) -> list[Axes]:
    """Return the axes of a new figure, side by side. Fixed margins halve the time to draw."""
    figure = Figure(figsize=(_WIDTH_IN, height_in), dpi=_DPI, facecolor="white")
    figure.set_layout_engine("none")
    left, right, bottom, top, between = _MARGINS_IN.values()
    width = (_WIDTH_IN - left - right - colour_bar_in + between) / len(y_labels) - between
    for index, y_label in enumerate(y_labels):
        x = left + index * (width + between)
        box = x / _WIDTH_IN, bottom / height_in, width / _WIDTH_IN, 1 - (bottom + top) / height_in
        axes = figure.add_axes(box, xlabel=x_label, ylabel=y_label)
        axes.tick_params(labelsize=9)
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.spines[["top", "right"]].set_visible(False)
    return figure.axes


def _add_colour_bar(axes: Axes, image: ScalarMappable, label: str) -> None:
    """Put a colour bar in the room that `_panels` left for it."""
    box = axes.get_position()
    bar = axes.figure.add_axes((box.x1 + 0.012, box.y0, 0.014, box.height))
    bar.tick_params(labelsize=9)
    axes.figure.colorbar(image, cax=bar, label=label)


def _embedded(axes: Axes) -> str:
    """Return the figure of these axes as a data URI."""
    canvas = FigureCanvasAgg(axes.get_figure(root=True))
    canvas.draw()  # type: ignore[no-untyped-call]
    return data_uri(np.asarray(canvas.buffer_rgba())[..., :3], "png")  # type: ignore[no-untyped-call]


def _map(
    axes: Axes, x: Floats, bottom: float, step: float, values: Floats, cmap: str, norm: Normalize
) -> ScalarMappable:
    """Fill the axes with even rows, and a column around each X. Where there is no value is grey."""
    x = x + 1e-9 * np.arange(x.size)  # the borders must ascend strictly
    beyond = np.pad(x, 1, "reflect", reflect_type="odd") if x.size > 1 else x + np.r_[-1, 0, 1]
    x, y = (beyond[:-1] + beyond[1:]) / 2, bottom + step * np.arange(len(values) + 1.0)
    axes.set(facecolor=_GAP_COLOUR, xlim=x[[0, -1]], ylim=y[[0, -1]])
    return axes.pcolorfast(x, y, np.ma.masked_invalid(values), cmap=cmap, norm=norm)


def _line(axes: Axes, x: Floats, y: Floats, line_colour: str, sigma: Floats | float = 0.0) -> None:
    """Draw a bounded number of points, with bars for their uncertainty and for what each hides."""
    if line := thin_line(x, y, _MAX_POINTS, sigma):
        axes.vlines(line.x, line.low, line.high, color=line_colour, alpha=0.5)
        alone = ~line.joined & ~np.roll(line.joined, 1)  # a line would not show these
        axes.plot(line.x[alone], line.y[alone], ".", color=line_colour, ms=4)
        gaps = np.flatnonzero(~line.joined) + 1
        axes.plot(*np.insert([line.x, line.y], gaps, np.nan, axis=1), color=line_colour, lw=1.2)


def _worst_of_each_group(error_um: Floats) -> tuple[Floats, int]:
    """Reduce the rows to fit the map, keeping each group's worst. Also return the group size."""
    size = -(-len(error_um) // _MAP_ROWS)
    padded = np.pad(error_um, ((0, -len(error_um) % size), (0, 0)), constant_values=np.nan)
    groups = padded.reshape(-1, size, error_um.shape[1])
    worst = np.nan_to_num(np.abs(groups), nan=-1).argmax(axis=1, keepdims=True)
    return np.take_along_axis(groups, worst, axis=1)[:, 0], size
