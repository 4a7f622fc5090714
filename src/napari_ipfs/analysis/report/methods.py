"""A paragraph for the methods section of a paper, from what a run recorded."""

from collections.abc import Iterator

from napari_ipfs.analysis.run_analysis import RunAnalysis
from napari_ipfs.analysis.statistics import spread_of
from napari_ipfs.analysis.visits import objective_of
from napari_ipfs.storage import counted, format_duration

CITATION = (
    "I. Djafer-Cherif and B. Waclaw, An Affordable Fiducial Marker Strategy for Reliable "
    "Autofocus in Long-Term Live Microscopy, arXiv:2511.20890."
)


def methods_paragraph(analysis: RunAnalysis) -> str:
    """Describe the acquisition, the focusing and the analysis."""
    parts = _acquisition, _focusing, _following, _analysis
    return " ".join(sentence for part in parts for sentence in part(analysis))


def _acquisition(analysis: RunAnalysis) -> Iterator[str]:
    run = analysis.run
    positions = run.layout.positions
    channels = dict.fromkeys(channel.name for p in positions for channel in p.channels)
    subject = f"{counted(len(positions), 'position')} ({', '.join(channels)})"
    objective = objective_of(run)
    yield (
        f"We imaged {subject if positions else 'only the markers'} at "
        f"{counted(analysis.time_points_begun, 'time point')} over "
        f"{format_duration(analysis.end_s)} with {run.manifest.written_by}"
        + (f' and the objective "{objective}".' if objective else ".")
    )


def _focusing(analysis: RunAnalysis) -> Iterator[str]:
    experiment = analysis.run.experiment
    focus = experiment.focus
    if not experiment.followed_markers:
        if not focus.follow_sample:
            yield "Drift was not corrected from markers."
    else:
        exposure = f" at {focus.channel.exposure:g} ms" if focus.channel.exposure else ""
        pace = f"every {focus.watch_interval:g} s" if focus.watch_interval else "continuously"
        yield (
            f"Drift in {'X, Y and Z' if focus.correct_xy else 'Z'} was followed with the "
            f"imPerfect Focus System (Djafer-Cherif and Waclaw), from "
            f"{counted(len(experiment.markers), 'marker')} imaged in {focus.channel.config}"
            f"{exposure} before each time point and {pace} in between."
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


def _analysis(analysis: RunAnalysis) -> Iterator[str]:
    if spread := spread_of(analysis.error_um):
        yield (
            "The focus error, taken as the distance of each stack from the plane that was chosen "
            f"at the start, was {spread.rms_um:.2f} µm RMS (n = {spread.size:,})."
        )
    elif analysis.offsets["uncertainty_um"].isna().all():
        yield "The focus of the sample itself was not measured."
