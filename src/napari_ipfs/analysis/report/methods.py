"""A paragraph for the methods section of a paper, from what a run recorded."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from napari_ipfs.analysis.run_analysis import RunAnalysis
from napari_ipfs.analysis.statistics import spread_of
from napari_ipfs.analysis.visits import Reason, count_judgements
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import (
    ChannelLayout,
    PositionLayout,
    counted,
    format_duration,
    objective_of,
)
from napari_ipfs.storage.selection import frames_with_exposures

CITATION = (
    "I. Djafer-Cherif and B. Waclaw, An Affordable Fiducial Marker Strategy for Reliable "
    "Autofocus in Long-Term Live Microscopy, arXiv:2511.20890."
)
_MAX_LISTED = 6
_INTERVENTIONS = {
    NoticeKind.PAUSED: "the run was paused",
    NoticeKind.RESUMED: "the run was stopped and resumed",
    NoticeKind.POSITION_MOVED: "a position was moved or refocused by hand",
    NoticeKind.MARKER_REPLACED: "a marker was replaced",
    NoticeKind.PLAN_CHANGED: "the plan of the acquisition was changed",
}


def methods_paragraph(analysis: RunAnalysis) -> str:
    """Describe the acquisition, the focusing and the analysis."""
    parts = _acquisition, _channels, _focusing, _following, _interventions, _analysis
    return " ".join(sentence for part in parts for sentence in part(analysis))


def _listed(items: Iterable[str], last_word: str = "and") -> str:
    *others, last = dict.fromkeys(items)
    if len(others) >= _MAX_LISTED:
        others, last = others[: _MAX_LISTED - 1], f"{len(others) - _MAX_LISTED + 2} others"
    return f"{', '.join(others)} {last_word} {last}" if others else last


def _exact_duration(seconds: float) -> str:
    unit_s, unit = (3600, "h") if seconds % 3600 == 0 else (60, "min")
    return f"{seconds / unit_s:g} {unit}" if seconds % 60 == 0 else f"{seconds:g} s"


def _acquisition(analysis: RunAnalysis) -> Iterator[str]:
    run, layout = analysis.run, analysis.run.layout
    subject = counted(len(layout.positions), "position") if layout.positions else "only the markers"
    objective = f' and the objective "{name}"' if (name := objective_of(run)) else ""
    yield (
        f"We imaged {subject} at {counted(analysis.time_points_begun, 'time point')} over "
        f"{format_duration(analysis.end_s)} with {run.manifest.written_by}{objective}."
    )
    if conditions := Counter(filter(None, map(run.experiment.condition_of, analysis.names))):
        groups = (f"{name} ({counted(count, 'position')})" for name, count in conditions.items())
        yield f"The conditions included {_listed(groups)}."
    planned_s = np.diff(
        list(islice(run.experiment.sequence.time_plan or (), analysis.times_s.size))
    )
    if planned_s.size:
        paces = (
            f"every {_exact_duration(s)}" if s else "without a wait" for s in planned_s.round(3)
        )
        late_s = analysis.time_points["lateness_s"].max()
        late = f", and began up to {format_duration(late_s)} late" if late_s > 1 else ""
        yield f"Time points were due {_listed(paces, 'and later')}{late}."


def _channels(analysis: RunAnalysis) -> Iterator[str]:
    layout = analysis.run.layout
    if not layout.positions:
        return
    height, width = layout.frame_shape
    scale = f" of {layout.pixel_size_um:.4g} µm" if layout.pixel_size_um else ""
    yield f"Frames had {width} × {height} pixels{scale}, at {layout.bit_depth} bits."
    frames = frames_with_exposures(analysis.run).dropna(subset="exposure_ms")
    used_ms = frames.groupby(["position", "channel"])["exposure_ms"].unique().to_dict()
    descriptions = (
        _describe_channel(position, channel, used_ms.get((p, c), ()))
        for p, position in enumerate(layout.positions)
        for c, channel in enumerate(position.channels)
    )
    yield f"We acquired {_listed(descriptions)}."


def _describe_channel(
    position: PositionLayout, channel: ChannelLayout, exposures_ms: Iterable[float]
) -> str:
    parts = []
    if exposures := [f"{ms:g} ms" for ms in exposures_ms]:
        parts.append(f"exposure {_listed(exposures, 'and later')}")
    if (count := len(channel.planes)) == 1:
        parts.append("one plane")
    elif position.z_step_um:
        parts.append(f"{count} planes {position.z_step_um:g} µm apart")
    else:
        parts.append(f"{count} planes over {np.ptp(position.planes_um):g} µm")
    if channel.z_offset_um:
        parts.append(f"offset by {channel.z_offset_um:g} µm in Z")
    if channel.binning > 1:
        parts.append(f"binned by a further factor of {channel.binning}")
    if channel.every > 1:
        parts.append(f"once in {channel.every} time points")
    return f"{channel.name or 'images'} ({'; '.join(parts)})"


def _focusing(analysis: RunAnalysis) -> Iterator[str]:
    experiment = analysis.run.experiment
    focus = experiment.focus
    if experiment.followed_markers:
        exposure = f" at {focus.channel.exposure:g} ms" if focus.channel.exposure else ""
        pace = f"every {focus.watch_interval:g} s" if focus.watch_interval else "continuously"
        rounds = analysis.drift.query("time_point > 0").groupby("time_point")["round"].nunique()
        between = f" and {pace} in between" if rounds.median() >= 2 else ""
        yield (
            f"Drift in {'X, Y and Z' if focus.correct_xy else 'Z'} was followed with the "
            f"imPerfect Focus System (Djafer-Cherif and Waclaw), from "
            f"{counted(len(experiment.markers), 'marker')} imaged in {focus.channel.config}"
            f"{exposure} before each time point{between}."
        )
        if focus.method == "lock":
            yield "Each measurement matched three frames or more to a reference stack."
        else:
            planes = f"±{focus.z_range:g} µm in steps of {focus.z_step:g} µm"
            choice = "a fitted peak" if focus.fit_peak else "the highest plane"
            normalized = ", normalized by mean intensity" if focus.normalize else ""
            yield (
                f"Each measurement scanned {planes} and took {choice} of the "
                f"{focus.metric} sharpness{normalized}."
            )
    if lock := experiment.hardware.lock:
        yield f'The hardware focus lock "{lock.device}" was engaged at each position if it held.'
    elif not (experiment.followed_markers or focus.follow_sample):
        yield "Drift was not corrected."


def _following(analysis: RunAnalysis) -> Iterator[str]:
    focus, rows = analysis.run.experiment.focus, analysis.offsets
    if focus.follow_sample is None:
        return
    rows = rows.dropna(subset="uncertainty_um")
    if rows.empty:
        yield "No position received an offset from its own sample, because none was measured."
        return
    sources = []
    if len(stacks := rows[rows["source"] == "stack"]):
        sources.append(f"its stacks ({', '.join(dict.fromkeys(stacks['channel_name']))})")
    if len(probes := rows[rows["source"] == "probe"]):
        sources.append(
            f"probes of {probes['frame_count'].mean():.1f} frames on average, taken in "
            f"{focus.channel.config} just before each visit"
        )
    yield (
        f"At {counted(rows['position'].nunique(), 'position')}, a Z offset of at most "
        f"{focus.follow_sample.max_offset:g} µm was added to keep the plane chosen at the start. "
        f"It was measured on the sample itself, from {' or from '.join(sources)}, with a median "
        f"uncertainty of {rows['uncertainty_um'].median():.2f} µm (one standard deviation, "
        f"n = {len(rows):,})."
    )
    if focus.follow_sample.xy:
        yield (
            "The stage also followed each sample in X and Y, by at most "
            f"{focus.follow_sample.max_xy_offset:g} µm."
        )


def _interventions(analysis: RunAnalysis) -> Iterator[str]:
    notices, positions = analysis.notices, analysis.run.layout.positions
    counts = notices["kind"][notices["level"] == "info"].value_counts()
    done = [
        f"{words} {'once' if counts[kind] == 1 else f'{counts[kind]} times'}"
        for kind, words in _INTERVENTIONS.items()
        if kind in counts
    ]
    if done:
        yield f"During the experiment, {_listed(done)}."
    changed = analysis.run.property_changes[["device", "property"]].to_numpy()
    if names := [f"{name} of {device}" for device, name in changed]:
        yield f"These settings of the devices changed during the run: {_listed(names)}."
    if added := sum(position.added_at > 0 for position in positions):
        yield f"Of the positions, {added:,} joined after the start."
    if dropped := [str(p.dropped_at) for p in positions if p.dropped_at is not None]:
        yield (
            f"We stopped imaging {counted(len(dropped), 'position')} early, after "
            f"{_listed(dropped, 'or')} of the time points."
        )
    if skipped := len(analysis.skipped):
        due = counted(skipped + len(analysis.frames), "frame")
        yield f"Of {due}, {skipped:,} could not be taken."
    if analysis.outcome != "completed":
        planned = counted(analysis.run.layout.time_point_count, "time point")
        yield f"The run had not completed its plan of {planned}."


def _analysis(analysis: RunAnalysis) -> Iterator[str]:
    visits = analysis.visits
    good, out, unknown = count_judgements(visits).values()
    if not good + out:
        yield "The focus of the sample itself could not be judged."
        return
    tolerances = _listed((f"{um:.2g} µm" for um in np.unique(visits["tolerance_um"])), "or")
    yield (
        f"Of {counted(len(visits), 'visit')} to a position, {good:,} were in focus, {out:,} were "
        f"out of focus and {unknown:,} could not be judged, with a tolerance of {tolerances}."
    )
    if spread := spread_of(analysis.error_um):
        yield (
            "The focus error, measured in the sample's stacks from the plane chosen at the start, "
            f"was {spread.rms_um:.2f} µm RMS (n = {spread.size:,}, whether in focus or not)."
        )
        if beyond := int((visits["reason"] == Reason.BEYOND_STACK).sum()):
            yield (
                f"This is a lower bound, because it leaves out {counted(beyond, 'visit')} at which "
                "the sample was beyond the end of the stack."
            )
