"""Chooses what the page shows. However large the run, the page stays small."""

import importlib.metadata
from collections.abc import Sequence
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from napari_ipfs.analysis.kymograph import Kymograph
from napari_ipfs.analysis.report import figures
from napari_ipfs.analysis.report.filmstrips import filmstrips, marker_thumbnails
from napari_ipfs.analysis.report.methods import CITATION, methods_paragraph
from napari_ipfs.analysis.run_analysis import RunAnalysis
from napari_ipfs.analysis.samples import SampleKymographs
from napari_ipfs.analysis.stack import Finding
from napari_ipfs.analysis.statistics import spread_of
from napari_ipfs.analysis.verdict import verdict_of
from napari_ipfs.analysis.visits import Judgement, count_judgements, describe_visit
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import AlignedFrames, counted, format_duration

SIGNATURE = "<!DOCTYPE html><!-- napari-ipfs report: the next one may replace this file -->"

_MAX_SAMPLE_KYMOGRAPHS = 12
_MAX_MARKER_KYMOGRAPHS = 8
_MAX_BENDING_MAPS = 6
_MAX_FILMSTRIPS = 18
_MAX_SMALL_FILMSTRIPS = 400
_MAX_ROWS = 100
_MAX_SETTINGS_LINES = 300
_NOTABLE_XY_PX = 2
_INTERRUPTIONS = [NoticeKind.RESUMED, NoticeKind.PAUSED, NoticeKind.CONTINUED]


def describe_run(
    analysis: RunAnalysis, aligned: AlignedFrames, kymographs: SampleKymographs, run_count: int
) -> dict[str, Any]:
    """Draw a run. The more runs share the page, the fewer kymographs each gets."""
    run = analysis.run
    focus, has_markers = run.experiment.focus, bool(run.experiment.followed_markers)
    settings = run.experiment.to_yaml().splitlines()
    methods = [focus.method] * has_markers + ["following the sample"] * bool(focus.follow_sample)
    methods += ["hardware lock"] * bool(run.experiment.hardware.lock)
    if len(settings) > _MAX_SETTINGS_LINES:
        # The positions are the long part, and the focus settings come after them.
        half = _MAX_SETTINGS_LINES // 2
        settings[half:-half] = ["# ... experiment.yaml in the run folder has the rest"]
    count = count_judgements(analysis.visits)
    return {
        "name": run.path.name,
        "started": f"{run.started:%Y-%m-%d %H:%M %Z}",
        "duration": analysis.end_s,
        "method": ", ".join(methods) or "none",
        "has_markers": has_markers,
        "verdict": verdict_of(analysis),
        "times_s": analysis.times_s,
        "error_um": analysis.error_um,
        "spread": spread_of(analysis.error_um),
        "judged": count[Judgement.IN_FOCUS] + count[Judgement.OUT_OF_FOCUS],
        "out": count[Judgement.OUT_OF_FOCUS],
        "filmstrips": filmstrips(
            analysis, aligned, _MAX_FILMSTRIPS // run_count, _MAX_SMALL_FILMSTRIPS // run_count
        ),
        "offsets": _offsets(analysis),
        "xy": _xy_motion(analysis, aligned),
        "conditions": _conditions(analysis),
        "errors": _errors(analysis),
        "sample": _sample(analysis, kymographs, max(_MAX_SAMPLE_KYMOGRAPHS // run_count, 1)),
        "markers": _markers(analysis, max(_MAX_MARKER_KYMOGRAPHS // run_count, 1)),
        "notices": _notices(analysis.notices),
        "changes": _changes(analysis),
        "properties": run.device_properties.to_dict("records"),
        "property_changes": _first_rows(run.property_changes),
        "skipped": _skipped(analysis.skipped),
        "methods": methods_paragraph(analysis),
        "settings": "\n".join(settings),
    }


def render(runs: Sequence[dict[str, Any]]) -> str:
    """Return the page. Every value is escaped on its way in."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"um": _micrometres, "duration": format_duration, "counted": counted}
    return SIGNATURE + environment.get_template("page.html").render(
        runs=runs,
        comparison=_comparison(runs) if len(runs) > 1 else None,
        colour=figures.colour,
        citation=CITATION,
        version=importlib.metadata.version("napari-ipfs"),
    )


def _micrometres(value: float) -> str:
    if not np.isfinite(value):
        return "–"
    return f"{value:z.{3 if abs(value) < 0.1 else 2}f}".replace("-", "−")


def _has_frames(kymograph: Kymograph) -> bool:
    return bool(np.isfinite(kymograph.sharpness).any())


def _errors(analysis: RunAnalysis) -> dict[str, Any] | None:
    visits = analysis.visits
    if (visits["source"] == "").all():
        return None
    worst = visits[visits["position"].isin(analysis.worst_first[:_MAX_ROWS])]
    rows = []
    for position in np.unique(worst["position"]).tolist():
        own = worst[worst["position"] == position]
        doubtful = own[own["judgement"] != Judgement.IN_FOCUS]
        problem = describe_visit(doubtful.iloc[-1]) if len(doubtful) else ""
        spread = spread_of(analysis.error_um[position])
        rows.append((analysis.labels[position], spread, count_judgements(own), problem))
    return {
        "figure": figures.error_figure(analysis) if visits["error_um"].notna().any() else None,
        "key": analysis.labels if len(analysis.names) <= figures.MAX_LINES else None,
        "histogram": figures.histogram_figure([analysis.error_um]),
        "count": count_judgements(visits),
        "total": visits["position"].nunique(),
        "rows": rows,
    }


def _sample(
    analysis: RunAnalysis, kymographs: SampleKymographs, max_kymographs: int
) -> dict[str, Any] | None:
    filled = [series for series, kymograph in kymographs.items() if _has_frames(kymograph)]
    if not filled:
        return None
    worst = sorted(filled, key=lambda series: analysis.worst_first.index(series[0]))
    shown = [kymographs[series] for series in sorted(worst[:max_kymographs])]
    drawn = {k: (k.name, figures.kymograph_figure(k, analysis)) for k in shown}
    return {
        "total": len(filled),
        "kymographs": [drawn[k] for k in drawn if np.isfinite(k.best_um).any()],
        "empty_kymographs": [drawn[k] for k in drawn if not np.isfinite(k.best_um).any()],
    }


def _offsets(analysis: RunAnalysis) -> dict[str, Any] | None:
    """Plot the followed samples that moved most."""
    table = analysis.offsets.set_index(["time_point", "position"])
    offset_um, uncertainty_um = (table[name].unstack() for name in ("offset_um", "uncertainty_um"))
    largest_um = offset_um.abs().where(uncertainty_um.notna()).max().dropna()
    return _most_moved(analysis, largest_um, {"Sample offset (µm)": offset_um}, uncertainty_um)


def _xy_motion(analysis: RunAnalysis, aligned: AlignedFrames) -> dict[str, Any] | None:
    """Plot the samples that moved most in X and Y: in their frames, and as the stage followed."""
    pixel_um, rows = analysis.run.layout.pixel_size_um, analysis.run.sample_focus
    shifts = {position: aligned.shifts(position) for position in range(len(analysis.names))}
    left = pd.DataFrame({p: np.hypot(s["row_px"], s["column_px"]) for p, s in shifts.items()})
    followed = rows.assign(um=np.hypot(rows["applied_x_um"], rows["applied_y_um"]))
    followed_um = followed.groupby(["time_point", "position"])["um"].max().unstack()
    largest_px = left.max().fillna(0).add(followed_um.max() / (pixel_um or 1), fill_value=0)
    tables = {f"Motion in the frames ({'µm' if pixel_um else 'pixels'})": left * (pixel_um or 1)}
    if (followed["um"] > 0).any():
        tables["Followed by the stage (µm)"] = followed_um
    return _most_moved(analysis, largest_px[largest_px > _NOTABLE_XY_PX], tables)


def _most_moved(
    analysis: RunAnalysis,
    largest: pd.Series,
    tables: dict[str, pd.DataFrame],
    uncertainties: pd.DataFrame | None = None,
) -> dict[str, Any] | None:
    if not (plotted := sorted(largest.nlargest(figures.MAX_LINES).index)):
        return None
    return {
        "figure": figures.motion_figure(analysis, plotted, tables, uncertainties),
        "key": [analysis.labels[position] for position in plotted],
        "total": len(largest),
        "panels": len(tables),
    }


def _conditions(analysis: RunAnalysis) -> dict[str, Any]:
    names = pd.Series(analysis.names).map(analysis.run.experiment.condition_of)
    groups = analysis.visits.groupby(analysis.visits["position"].map(names[names != ""]))
    rows = [
        {"name": name, "positions": own["position"].nunique(), "counts": count_judgements(own)}
        for name, own in groups
    ]
    return _first_rows(pd.DataFrame(rows))


def _markers(analysis: RunAnalysis, max_kymographs: int) -> dict[str, Any] | None:
    if analysis.drift.empty:
        return None
    shown = dict(list(analysis.markers.items())[: figures.MAX_MARKERS])
    filled = [k for k in analysis.markers.values() if _has_frames(k) and analysis.times_s.size]
    worst = sorted(filled, key=lambda k: -int(np.sum(k.findings > Finding.PEAK)))[:max_kymographs]
    bendings = sorted(analysis.bendings, key=lambda bending: -bending.dz_um.std())
    return {
        "total": len(analysis.markers),
        "key": [kymograph.name for kymograph in shown.values()],
        "figure": figures.drift_figure(analysis),
        "spread": spread_of(analysis.steps_um),
        "histogram": figures.histogram_figure([analysis.steps_um], "Step (µm)"),
        "kymographs": [
            (k.name, figures.kymograph_figure(k, analysis)) for k in filled if k in worst
        ],
        "pictures": [(k.name, marker_thumbnails(analysis, index)) for index, k in shown.items()],
        "bending_count": len(bendings),
        "bendings": [
            (bending, figures.bending_figure(bending, analysis.tolerance.um))
            for bending in bendings[:_MAX_BENDING_MAPS]
        ],
    }


def _first_rows(table: pd.DataFrame) -> dict[str, Any]:
    return {"rows": table[:_MAX_ROWS].to_dict("records"), "more": len(table[_MAX_ROWS:])}


def _changes(analysis: RunAnalysis) -> dict[str, Any]:
    notices = analysis.notices.rename(columns={"message": "text"})
    is_interruption = notices["kind"].isin(_INTERRUPTIONS) & (notices["level"] == "info")
    changes = pd.concat([analysis.run.changes, notices[is_interruption]])
    return _first_rows(changes.sort_values("time_s", kind="stable"))


def _notices(notices: pd.DataFrame) -> dict[str, Any]:
    groups = notices[notices["level"] != "info"].groupby(["level", "message"], as_index=False)
    rows = groups.agg(first_s=("time_s", "min"), times=("time_s", "size"))
    # Errors sort first, so that a flood of warnings cannot push one out.
    return _first_rows(rows.sort_values(["level", "first_s"]))


def _skipped(skipped: pd.DataFrame) -> dict[str, Any]:
    rows = skipped.groupby("reason", as_index=False).agg(
        frames=("time_point", "size"),
        first=("time_point", "min"),
        last=("time_point", "max"),
        positions=("position", "nunique"),
    )
    return _first_rows(rows.sort_values("frames", ascending=False))


def _comparison(runs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    times_s, errors_um = ([run[name] for run in runs] for name in ("times_s", "error_um"))
    histogram = figures.histogram_figure(errors_um)
    return {
        "figure": histogram and figures.comparison_figure(times_s, errors_um),
        "histogram": histogram,
    }
