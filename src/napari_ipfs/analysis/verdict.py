"""Says in plain words whether a run stayed in focus, and claims only what was measured."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Literal, NamedTuple

import pandas as pd

from napari_ipfs.analysis.run_analysis import RunAnalysis
from napari_ipfs.analysis.stack import FEWEST_PLANES
from napari_ipfs.analysis.statistics import spread_of
from napari_ipfs.analysis.visits import Judgement, Reason, count_judgements
from napari_ipfs.experiment import markers_by_carrier, quoted
from napari_ipfs.focus import (
    ImageFault,
    ImageFinding,
    describe_findings,
    describe_repeated,
    name_positions,
)
from napari_ipfs.storage import counted, format_duration, time_without_lock_s

Grade = Literal["good", "caution", "bad", "unmeasured"]

_FEW_SHARE = 0.05
_MAX_IMAGE_REASONS = 12
_RUINOUS_SATURATION = 0.1
_NOTABLE_XY_SHARE, _RUINOUS_XY_SHARE = 0.1, 0.5  # of the field's side
_FAULT_WORDS = {ImageFault.DUPLICATE: "repeated", ImageFault.OUT_OF_FOCUS: "blurred"}
_ENDINGS = {
    "canceled": "The run was canceled",
    "errored": "An error stopped the run",
    "unfinished": "The run is still going, or was killed,",
}
_ONLY_GLASS = (
    " The markers show only how the glass moved under them, and not a sample that left the glass."
)
_UNMEASURED = {
    Reason.PLANES_DIFFER: "the chosen plane was not the sharpest one, and the sample was within "
    "the tolerance of only one of them",
    Reason.UNCERTAIN: "the measurement was too uncertain to tell. The steps of a stack may be too "
    "large, or the Z drive may not settle or repeat well",
    Reason.BLURRED: "the chosen plane was kept, but the images were blurred",
    Reason.NOT_FOUND: "the sample was not recognised. The field may have been empty, changed or "
    "far out of focus",
    Reason.SKIPPED: "no frame could be taken",
    Reason.NO_EVIDENCE: "there was no probe, and no complete stack that could be read",
}


class Verdict(NamedTuple):
    """The answer, and the reasons for it."""

    grade: Grade
    headline: str
    reasons: list[str]


def verdict_of(analysis: RunAnalysis) -> Verdict:
    """Judge a run. Only measurements of the sample itself can give the grade "good"."""
    parts = _about_images, _about_xy, _about_sample, _about_following, _about_markers, _about_run
    reasons = [reason for part in parts for reason in part(analysis)]
    grade, headline = _answer(analysis)
    summaries = [text for text in (_image_summary(analysis), _xy_summary(analysis)) if text]
    if analysis.frames.empty or not summaries:
        return Verdict(grade, headline, reasons)
    is_lost = analysis.xy_drift.share >= _RUINOUS_XY_SHARE
    is_bad = grade == "bad" or is_lost or _many_images_are_useless(analysis)
    return Verdict("bad" if is_bad else "caution", " ".join([*summaries, headline]), reasons)


def describe_focus(visits: pd.DataFrame) -> str:
    """Sum up the table of visits in one sentence."""
    count = count_judgements(visits)
    good, out = count[Judgement.IN_FOCUS], count[Judgement.OUT_OF_FOCUS]
    if out:
        return f"The sample was out of focus in {out:,} of {counted(good + out, 'measured visit')}."
    if good and good == len(visits):
        return "The sample stayed in focus."
    if good:
        return (
            f"The sample was in focus wherever that could be measured: at {good:,} of "
            f"{counted(len(visits), 'visit')} to a position."
        )
    if _is_away_from_sharpest(visits):
        return "The sample was not imaged at its sharpest plane, and may be out of focus."
    return "The sample's focus was not measured."


def _is_away_from_sharpest(visits: pd.DataFrame) -> bool:
    return bool((visits["reason"] == Reason.PLANES_DIFFER).any())


def _answer(analysis: RunAnalysis) -> tuple[Grade, str]:
    if not analysis.names and len(analysis.measurements):
        return "unmeasured", "Only markers were imaged, so there is no sample to judge."
    if analysis.frames.empty:
        return "unmeasured", "No frame of the sample was taken."
    visits = analysis.visits
    count, headline = count_judgements(visits), describe_focus(visits)
    good, out = count[Judgement.IN_FOCUS], count[Judgement.OUT_OF_FOCUS]
    if out:
        return "caution" if out <= _FEW_SHARE * (good + out) else "bad", headline
    if not good and not _is_away_from_sharpest(visits):
        is_doubtful = (visits["reason"] == Reason.UNCERTAIN).any()
        if is_doubtful or _unlocked_frames(analysis) or _uncertain_frames(analysis):
            return "caution", "The sample's focus was not measured, and may have been lost."
        return "unmeasured", headline
    if good < len(visits):
        return "caution", headline
    if analysis.outcome != "completed" or _missed_time_points(analysis) or len(analysis.skipped):
        return "caution", "The sample was in focus when it was imaged, but the run is incomplete."
    return "good", headline


def _image_summary(analysis: RunAnalysis) -> str:
    faults = [(finding.position, finding.fault) for _, finding in analysis.image_faults]
    faults += [(position, ImageFault.DUPLICATE) for position in analysis.images.repeated]
    if not faults:
        return ""
    present = {fault for _, fault in faults}
    *others, last = (_FAULT_WORDS.get(f, str(f)) for f in ImageFault if f in present)
    kinds = f"{', '.join(others)} or {last}" if others else last
    count, total = len({position for position, _ in faults}), len(analysis.run.layout.positions)
    return f"Images are {kinds} at {count:,} of {counted(total, 'position')}."


def _xy_summary(analysis: RunAnalysis) -> str:
    if (share := analysis.xy_drift.share) < _NOTABLE_XY_SHARE:
        return ""
    return f"The sample drifted sideways by {share:.0%} of the field or more."


def _about_xy(analysis: RunAnalysis) -> Iterator[str]:
    if _xy_summary(analysis) and len(analysis.frames):
        by_markers = "correct_xy, or " * bool(analysis.run.experiment.followed_markers)
        yield (
            f"At least {analysis.xy_drift.um:.0f} µm of drift in X and Y was not corrected, so a "
            "part of the sample left the field. To correct it in a later run, switch on "
            f"{by_markers}xy in follow_sample."
        )


def _many_images_are_useless(analysis: RunAnalysis) -> bool:
    """Tell whether more than a few visits had a ruined channel, or showed the sample in none."""
    visits: dict[tuple[int, int], list[ImageFinding | None]] = defaultdict(list)
    for (time_point, position, _), finding in analysis.images.findings.items():
        is_fault = analysis.is_image_fault(time_point, finding)
        visits[time_point, position].append(finding if is_fault else None)
    useless = sum(
        all(f and f.fault is not ImageFault.SATURATED for f in faults)
        or any(f and f.saturated_share > _RUINOUS_SATURATION for f in faults)
        for faults in visits.values()
    )
    return useless > _FEW_SHARE * len(visits)


def _about_images(analysis: RunAnalysis) -> Iterator[str]:
    names = analysis.names
    groups = defaultdict(list)
    for time_point, finding in analysis.image_faults:
        groups[finding.channel, finding.fault].append((time_point, finding))
    for group in list(groups.values())[:_MAX_IMAGE_REASONS]:
        first, times_s = group[0][0], analysis.times_s
        when = ", first seen at the start" if first == 0 else ""
        if 0 < first < times_s.size:
            when = f", first seen at {format_duration(times_s[first])}"
        yield describe_findings([finding for _, finding in group], names, when)
    if (more := len(groups) - _MAX_IMAGE_REASONS) > 0:
        yield f"The images have {counted(more, 'other fault')}."
    if analysis.images.repeated:
        yield describe_repeated(analysis.images.repeated, names)


def _about_following(analysis: RunAnalysis) -> Iterator[str]:
    rows = analysis.offsets.dropna(subset="uncertainty_um")
    if len(rows):
        sources = " and ".join(f"{source}s" for source in sorted(set(rows["source"])))
        yield (
            f"The sample itself was followed at {counted(rows['position'].nunique(), 'position')}, "
            f"with {counted(len(rows), 'measurement')} from {sources}. It moved by up to "
            f"{rows['offset_um'].abs().max():.1f} µm beyond the correction that it started from, "
            f"and a measurement was typically uncertain by {rows['uncertainty_um'].median():.2f} "
            "µm."
        )


def _about_sample(analysis: RunAnalysis) -> Iterator[str]:
    visits = analysis.visits
    if analysis.frames.empty:
        return
    channels = (c for position in analysis.run.layout.positions for c in position.channels)
    has_stacks = any(len(channel.planes) >= FEWEST_PLANES for channel in channels)
    if not has_stacks and (visits["source"] == "").all():
        yield (
            "One plane cannot show where the sample is sharpest, and this run has no stacks of "
            f"three planes or more.{_ONLY_GLASS * bool(analysis.run.experiment.followed_markers)} "
            "To check a later run, add a small stack in one channel, or follow the sample."
        )
        return
    yield from _about_losses(analysis)
    if spread := spread_of(analysis.error_um):
        yield (
            f"The error from the chosen plane was {spread.rms_um:.2f} µm RMS, and at most "
            f"{spread.largest_um:.2f} µm, in {counted(spread.size, 'stack')} that measured it."
        )
    if spread := spread_of(visits["sharpest_um"]):
        yield f"The error from the sharpest plane was at most {spread.largest_um:.2f} µm."
    yield f"The tolerance is {analysis.tolerance.um:.2g} µm: {analysis.tolerance.basis}."
    if (widest_um := visits["tolerance_um"].max()) > analysis.tolerance.um:
        yield f"For a sample with no sharpest plane it is {widest_um:.2g} µm: a tenth of its stack."
    for reason, cause in _UNMEASURED.items():
        if len(rows := visits[visits["reason"] == reason]):
            yield f"At {counted(len(rows), 'visit')} to {_named(analysis, rows)}, {cause}."


def _about_losses(analysis: RunAnalysis) -> Iterator[str]:
    out = analysis.visits[analysis.visits["judgement"] == Judgement.OUT_OF_FOCUS]
    if out.empty:
        return
    first, last = analysis.times_s[out["time_point"].iloc[[0, -1]]]
    when = f"at {format_duration(first)}"
    if last > first:
        when = f"first {when} and last at {format_duration(last)}"
    yield f"It was out of focus at {_named(analysis, out)}, {when}."
    if beyond := int((out["reason"] == Reason.BEYOND_STACK).sum()):
        yield (
            f"At {counted(beyond, 'visit')} the sharpest plane was beyond the planes that were "
            "taken. The size of those errors is unknown, so the figures below are too low."
        )
    locked = analysis.frames.loc[analysis.frames["state"] == "locked", ["time_point", "position"]]
    if count := len(out.merge(locked.drop_duplicates())):
        yield (
            f"The markers were locked for {count:,} of those visits. So either the position was "
            "set out of focus, or the sample and the markers moved apart: the slide bent or "
            "tilted, the pad shrank, the sample grew thicker, or something other than the mark was "
            "followed."
        )


def _about_markers(analysis: RunAnalysis) -> Iterator[str]:
    experiment, good = analysis.run.experiment, analysis.measurements
    if not experiment.followed_markers:
        if not experiment.focus.follow_sample:
            what = "No marker was followed" if experiment.markers else "Nothing was followed"
            alone = ", so the hardware lock worked alone" if experiment.hardware.lock else ""
            yield f"{what} (the method is none){alone}."
        return
    if good.empty:
        yield "No marker was measured."
        return
    markers = counted(len(experiment.markers), "marker")
    yield (
        f"The run followed {markers} through a drift of up to {good['dz_um'].abs().max():.1f} µm, "
        f"with {counted(len(good), 'measurement')}."
    )
    if unlocked_s := time_without_lock_s(analysis.drift, analysis.run.manifest, analysis.end_s):
        where = " on at least one carrier" * (len(markers_by_carrier(experiment.markers)) > 1)
        yield f"No marker could be measured{where} for {format_duration(unlocked_s)}."
    last = analysis.drift.drop_duplicates("marker", keep="last")
    if lost := int((~last["measured"]).sum()):
        yield f"At the end, {counted(lost, 'marker')} could not be found."
    if unlocked := _unlocked_frames(analysis):
        yield (
            f"{counted(unlocked, 'frame')} had a correction that was held from earlier, or cut "
            "short by a limit. The state column of frames.csv tells which."
        )
    if uncertain := _uncertain_frames(analysis):
        yield (
            f"For {counted(uncertain, 'frame')}, the markers left the correction uncertain by more "
            f"than {analysis.tolerance.um:.2g} µm. More markers, nearer the positions, would help."
        )
    if len(experiment.markers) == 1 and len(analysis.frames):
        yield (
            "One marker cannot show a tilt or a bend of the slide, so bending is not included in "
            "its correction. The marker's own precision is not the focus error of the sample."
        )
    carriers = markers_by_carrier(experiment.markers)
    single = [quoted(name) for name, own in carriers.items() if name and len(own) == 1]
    if single and len(carriers) > 1 and len(analysis.frames):
        yield (
            f"There is only one marker on {', '.join(single)}, so a tilt or a bend of such a "
            "carrier is not included in its correction."
        )


def _about_run(analysis: RunAnalysis) -> Iterator[str]:
    begun = analysis.time_points_begun
    planned = counted(analysis.run.layout.time_point_count, "time point")
    if ending := _ENDINGS.get(analysis.outcome):
        yield f"{ending} with {begun:,} of {planned} begun."
    elif missed := _missed_time_points(analysis):
        yield f"{missed:,} of {planned} could not be taken."
    if skipped := len(analysis.skipped):
        yield f"{counted(skipped, 'frame')} had to be skipped."
    for revision in analysis.run.manifest.revisions:
        yield f"The plan was changed at time point {revision.time_point}: {revision.description}."


def _missed_time_points(analysis: RunAnalysis) -> int:
    return analysis.run.layout.time_point_count - analysis.time_points_begun


def _unlocked_frames(analysis: RunAnalysis) -> int:
    return int((~analysis.frames["state"].isin(["locked", "off", "following"])).sum())


def _uncertain_frames(analysis: RunAnalysis) -> int:
    return int((analysis.frames["correction_error_um"] > analysis.tolerance.um).sum())


def _named(analysis: RunAnalysis, visits: pd.DataFrame) -> str:
    """Name the positions of some visits, the one with the most first."""
    return name_positions(visits["position"].value_counts().index.tolist(), analysis.names)
