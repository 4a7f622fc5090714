"""The report's plots. Each function returns a data URI."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from napari_ipfs.analysis.kymograph import Kymograph
from napari_ipfs.analysis.report.canvas import (
    ALARM_COLOUR,
    BAND_COLOUR,
    GAP_COLOUR,
    TimeUnit,
    add_colour_bar,
    colour,
    embedded,
    panels,
    thinned,
)
from napari_ipfs.analysis.run_analysis import Bending, RunAnalysis
from napari_ipfs.analysis.stack import Finding
from napari_ipfs.analysis.statistics import Spread, density_of
from napari_ipfs.analysis.visits import Reason
from napari_ipfs.focus import Floats
from napari_ipfs.storage import locked_rounds

MAX_LINES = 10
MAX_MARKERS = 20
_MAX_ERROR_BARS = 200
_MAP_CELLS = 25
_MAP_ROWS = 250
_HISTOGRAM_BINS = 60
_ERROR = "Focus error (µm)"


def drift_figure(analysis: RunAnalysis) -> str:
    """Plot each marker's drift, in XY too where that was measured, and the time without lock."""
    drift = analysis.drift.drop_duplicates(["round", "marker"], keep="last")
    time = TimeUnit.up_to(analysis.end_s)
    has_xy = drift["xy_uncertainty_um"].notna().any()
    all_axes = panels(2 if has_xy else 1)
    for marker, rows in list(drift.groupby("marker"))[:MAX_MARKERS]:
        x, line_colour = rows["time_s"].to_numpy() / time.unit_s, colour(int(str(marker)))
        _line(all_axes[0], x, rows["dz_um"].to_numpy(), line_colour)
        if has_xy:
            _line(all_axes[1], x, np.hypot(*rows[["dx_um", "dy_um"]].to_numpy().T), line_colour)
    rounds = locked_rounds(drift, analysis.run.manifest)
    times = np.r_[rounds["time_s"], analysis.end_s] / time.unit_s
    spans = times[np.flatnonzero(np.diff(np.r_[0, ~rounds["locked"], 0]))].reshape(-1, 2)
    for axes, label in zip(all_axes, ["Drift in Z (µm)", "Drift in XY (µm)"], strict=False):
        axes.broken_barh(
            [(start, end - start) for start, end in spans],
            (0, 1),
            transform=axes.get_xaxis_transform(),
            color=GAP_COLOUR,
            zorder=0,
        )
        axes.set(xlabel=time.label, ylabel=label)
    if has_xy:  # so that noise does not look like drift
        all_axes[1].set_ylim(0, max(all_axes[1].get_ylim()[1], 1.0))
    return embedded(all_axes[0])


def error_figure(analysis: RunAnalysis) -> str:
    """Plot the focus error against time: lines for a few positions, and a map for many."""
    time, tolerance_um = TimeUnit.up_to(analysis.end_s), analysis.visits["tolerance_um"].min()
    visits = analysis.visits
    error = analysis.by_position(visits["error_um"])
    if len(error) <= MAX_LINES:
        (axes,) = panels()
        x = analysis.times_s / time.unit_s
        axes.axhspan(-tolerance_um, tolerance_um, color=BAND_COLOUR, zorder=0)
        bounds = analysis.by_position(visits["reason"] == Reason.BEYOND_STACK) == 1
        for position, (own, is_bound) in enumerate(zip(error, bounds, strict=True)):
            _line(axes, x, np.where(is_bound, np.nan, own), colour(position))
            axes.plot(x[is_bound], own[is_bound], "x", color=colour(position), ms=4)
        axes.set(xlabel=time.label, ylabel=_ERROR)
        return embedded(axes)

    (axes,) = panels(height_in=3.6, colour_bars=True)
    rows, size = _worst_of_each_group(error)
    borders, limits = (
        np.arange(len(rows) + 1, dtype=np.float64) * size - 0.5,
        (-2 * tolerance_um, 2 * tolerance_um),
    )
    image = _map(axes, time.edges(analysis.times_s), borders, rows, "RdBu_r", limits)
    axes.set(xlabel=time.label, ylabel="Position")
    add_colour_bar(axes, image, _ERROR)
    return embedded(axes)


def offset_figure(analysis: RunAnalysis, positions: Sequence[int]) -> str:
    """Plot the measured offsets of some samples, with their uncertainties."""
    (axes,) = panels()
    time, rows = TimeUnit.up_to(analysis.end_s), analysis.offsets
    axes.axhline(0, color=GAP_COLOUR, zorder=0)
    x = analysis.times_s / time.unit_s
    for rank, position in enumerate(positions):
        own = rows[rows["position"] == position].set_index("time_point").reindex(range(x.size))
        offset_um = own["offset_um"].to_numpy(float)
        uncertainty_um = own["uncertainty_um"].to_numpy(float)
        _line(axes, x, offset_um, colour(rank))
        bars = slice(None, None, -(-x.size // _MAX_ERROR_BARS) or 1)
        low, high = (offset_um + side * uncertainty_um for side in (-1, 1))
        axes.vlines(x[bars], low[bars], high[bars], color=colour(rank), alpha=0.5)
    axes.set(xlabel=time.label, ylabel="Sample offset (µm)")
    return embedded(axes)


def xy_figure(analysis: RunAnalysis, distances: Mapping[str, pd.DataFrame]) -> str:
    """Plot a panel for each label. Its table has time points as rows and positions as columns."""
    time, all_axes = TimeUnit.up_to(analysis.end_s), panels(len(distances))
    for axes, (label, table) in zip(all_axes, distances.items(), strict=True):
        for rank, own in enumerate(table.reindex(range(analysis.times_s.size)).to_numpy(float).T):
            _line(axes, analysis.times_s / time.unit_s, own, colour(rank))
        axes.set(xlabel=time.label, ylabel=label, ylim=(0, None))
    return embedded(all_axes[0])


def kymograph_figure(kymograph: Kymograph, analysis: RunAnalysis) -> str:
    """Plot a kymograph in relative and in absolute Z, with the best focus on top."""
    time, count = TimeUnit.up_to(analysis.end_s), analysis.times_s.size
    x = analysis.times_s / time.unit_s
    edge = kymograph.findings[:count] == Finding.EDGE
    all_axes = panels(2, height_in=2.2)
    for axes, absolute in zip(all_axes, (False, True), strict=True):
        values, first_um, step_um = kymograph.raster(absolute=absolute)
        z_um = first_um + step_um * (np.arange(len(values) + 1, dtype=np.float64) - 0.5)
        _map(axes, time.edges(analysis.times_s), z_um, values[:, :count], "viridis", (0, 1))
        trace_um = kymograph.trace_um(absolute=absolute)[:count]
        _line(axes, x, np.where(edge, np.nan, trace_um), "black")
        axes.plot(x[edge], trace_um[edge], "x", color=ALARM_COLOUR, ms=4)
        axes.set(xlabel=time.label, ylabel="Z (µm)" if absolute else "Relative Z (µm)")
    return embedded(all_axes[0])


def histogram_figure(sets: Sequence[tuple[Floats, Spread, str]], label: str) -> str:
    """Plot sets of values, each in its colour, with its density estimate and FWHM."""
    (axes,) = panels(height_in=2.6)
    reach_um = [
        np.nanpercentile(values, [0.1, 99.9]) + 3 * spread.bandwidth_um * np.array([-1, 1])
        for values, spread, _ in sets
    ]
    bins = np.linspace(np.min(reach_um), np.max(reach_um), _HISTOGRAM_BINS + 1)
    for values, spread, line_colour in sets:
        counts = np.histogram(values[np.isfinite(values)], bins)[0]
        bars = counts / spread.size / np.diff(bins)
        x, density = density_of(values, spread.bandwidth_um)
        if len(sets) > 1:  # a narrow set would dwarf the others
            bars, density = bars / bars.max(), density / density.max()
        axes.stairs(bars, bins, fill=True, color=line_colour, alpha=0.3)
        axes.plot(*thinned(x, density), color=line_colour)
        half = density.max() / 2
        axes.plot(x[density >= half][[0, -1]], [half, half], "|-", color="black", lw=1)
    height = "Relative frequency" if len(sets) > 1 else "Density (1/µm)"
    axes.set(xlabel=label, ylabel=height, xlim=bins[[0, -1]], ylim=(0, None))
    return embedded(axes)


def comparison_figure(runs: Sequence[tuple[Floats, Floats, str]]) -> str:
    """Plot each run's median error against time, inside the range of its positions."""
    (axes,) = panels()
    time = TimeUnit.up_to(max(float(times_s.max(initial=0)) for times_s, _, _ in runs))
    axes.axhline(0, color=GAP_COLOUR, zorder=0)
    for times_s, error_um, line_colour in runs:
        known = np.isfinite(error_um).any(axis=0)
        levels: Floats = np.full((3, times_s.size), np.nan)
        measured_um: Floats = error_um[:, known]
        levels[:, known] = np.nanpercentile(measured_um, [0, 50, 100], axis=0)
        low, middle, high = levels
        axes.fill_between(times_s / time.unit_s, low, high, color=line_colour, alpha=0.25, lw=0)
        _line(axes, times_s / time.unit_s, middle, line_colour)
    axes.set(xlabel=time.label, ylabel=_ERROR)
    return embedded(axes)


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

    (axes,) = panels(height_in=4.4, colour_bars=True)
    extent = low[0] / 1000, high[0] / 1000, low[1] / 1000, high[1] / 1000
    image = axes.imshow(surface, cmap, norm, origin="lower", extent=extent, interpolation="bicubic")
    axes.plot(*positions.T / 1000, "+", color="black", ms=7 if len(positions) < 100 else 2)
    fill_colours = cmap(norm(bending.dz_um - mean_um))
    marker_x, marker_y = bending.xy_um.T / 1000
    axes.scatter(marker_x, marker_y, s=110, c=fill_colours, edgecolors="black", zorder=3)
    axes.set(xlabel="Stage X (mm)", ylabel="Stage Y (mm)")
    axes.apply_aspect()
    add_colour_bar(axes, image, "Drift in Z about its mean (µm)")
    return embedded(axes)


def _map(
    axes: Axes,
    x: Floats,
    y: Floats,
    values: Floats,
    colours: str,
    limits: tuple[float, float],
) -> ScalarMappable:
    """Fill the axes with cells between these borders, grey where there is no value."""
    axes.set(facecolor=GAP_COLOUR, xlim=x[[0, -1]], ylim=y[[0, -1]])
    cells = np.ma.masked_invalid(values)
    return axes.pcolorfast(x, y, cells, cmap=colours, norm=Normalize(*limits))


def _line(axes: Axes, x: Floats, y: Floats, line_colour: str) -> None:
    x, y = thinned(x, y)
    known = np.pad(np.isfinite(y), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]  # a line would not show these
    axes.plot(x, y, color=line_colour, lw=1.2, marker=".", ms=4, markevery=alone.tolist())


def _worst_of_each_group(error_um: Floats) -> tuple[Floats, int]:
    """Reduce the rows to fit the map, keeping each group's worst. Also return the group size."""
    size = -(-len(error_um) // _MAP_ROWS)
    padded = np.pad(error_um, ((0, -len(error_um) % size), (0, 0)), constant_values=np.nan)
    groups = padded.reshape(-1, size, error_um.shape[1])
    worst = np.nan_to_num(np.abs(groups), nan=-1).argmax(axis=1, keepdims=True)
    return np.take_along_axis(groups, worst, axis=1)[:, 0], size
