"""The words that say what the canvas and the kymographs show."""

import math
from collections.abc import Sequence
from typing import Any

from napari_ipfs.analysis import Judgement, Reason
from napari_ipfs.gui.viewer.data.axes import RunAxes, Sliders
from napari_ipfs.gui.viewer.data.source import MARKER, Subject
from napari_ipfs.gui.viewer.display.layer_specs import MARKER_IMAGE, Role
from napari_ipfs.gui.viewer.run_feed import ViewUpdate
from napari_ipfs.gui.widgets.basic import shorten
from napari_ipfs.wording import clock_time

_NAME_LENGTH = 40


def caption(
    update: ViewUpdate, shown: Role, place: Sliders, has_frames: dict[Role, bool], visit: Any
) -> str:
    """Describe the canvas.

    `has_frames` says which visible layers have a frame at this place, and `visit` is its row of
    `focus_by_visit`, if it has one.
    """
    axes = update.contents.axes
    if shown.kind == "kymograph" or axes is None:
        return _describe_kymograph(update, shown.subject)
    begun_s = update.begun_s[place.time_point]
    when = "not taken" if math.isnan(begun_s) else clock_time(begun_s)
    moment = f"time point {place.time_point}, {when}"
    if shown == MARKER_IMAGE:
        return f"{_marker(update)}, {moment}" + "\nNo image" * (not has_frames.get(shown, True))
    if update.request.all_positions:
        is_assumed = (
            update.contents.tiling and update.contents.tiling.has_grid and not axes.stage_map
        )
        note = "\nThe camera's rotation was not measured, so the tiles may not join."
        return (
            f"All positions, {moment}{_alignment(update, place, range(axes.shape[1]))}"
            + note * bool(is_assumed)
        )
    position = axes.layout.positions[place.position]
    title, plane = (
        shorten(update.contents.positions[place.position], _NAME_LENGTH),
        axes.plane_at(place),
    )
    if plane is not None and len(position.planes_um) > 1:
        title += f", z = {position.planes_um[plane]:.4g} µm"
    notes = [
        f"{shorten(role.subject, _NAME_LENGTH)}: {note}"
        for role, has_frame in has_frames.items()
        if role.subject and (note := _exception(axes, role.subject, place, has_frame))
    ]
    return "\n".join(
        [f"{title}, {moment}{_alignment(update, place, [place.position])}", *notes, *_doubts(visit)]
    )


def kymograph_title(update: ViewUpdate, subject: Subject) -> str:
    """Name a kymograph."""
    name = _marker(update)
    if subject is not MARKER:
        position = update.contents.positions[update.position]
        name = f"{shorten(position, _NAME_LENGTH)}, {shorten(subject, _NAME_LENGTH)}"
    return f"{name}: {'sharpness' if subject in update.pictures else 'no stack'}"


def _alignment(update: ViewUpdate, place: Sliders, positions: Sequence[int]) -> str:
    """Say that the images are aligned, which of them are not, and which are older."""
    axes, time_point = update.contents.axes, place.time_point
    assert axes is not None
    due = [each for each in positions if axes.layout.positions[each].is_part_of(time_point)]
    taken = [each for each in due if update.newest and (time_point, each) <= update.newest]
    text = ""
    if (aligned := update.aligned) and len(positions) == 1 == len(taken):
        remark = aligned.remark(taken[0], time_point)
        text = f"\n{remark.upper()}" if remark else ", aligned"
    elif aligned and taken:
        raw = [each for each in taken if not aligned.is_aligned(each, time_point)]
        text = ", aligned" + f"\nNOT ALIGNED: {_names(update, raw)}" * bool(raw)
    if update.request.following and 0 < len(taken) < len(due):
        text += f"\nAt the time point before: {_names(update, due[len(taken) :])}"
    return text


def _names(update: ViewUpdate, positions: Sequence[int]) -> str:
    return shorten(", ".join(update.contents.positions[each] for each in positions), _NAME_LENGTH)


def _doubts(visit: Any) -> list[str]:
    """Say why a visit's frames are doubtful. Having no stack or probe is no reason."""
    if visit is None:
        return []
    doubts = [f"Warning: the images are {visit.image_fault}"] * bool(visit.image_fault)
    if visit.judgement == Judgement.OUT_OF_FOCUS:
        doubts.append("OUT OF FOCUS")
    elif visit.judgement == Judgement.NOT_MEASURED and visit.reason != Reason.NO_EVIDENCE:
        doubts.append("Focus not measured")
    return doubts


def _marker(update: ViewUpdate) -> str:
    return shorten(update.contents.markers.get(update.request.marker, ""), _NAME_LENGTH)


def _describe_kymograph(update: ViewUpdate, subject: Subject) -> str:
    title = kymograph_title(update, subject)
    if (picture := update.pictures.get(subject)) is None:
        return title
    (low_um, high_um), (start, end) = picture.z_span_um, map(clock_time, update.axis.span_s)
    return f"{title}\nUp: Z from {low_um:.5g} to {high_um:.5g} µm. Across: {start} to {end}"


def _exception(axes: RunAxes, channel: str, place: Sliders, has_frame: bool) -> str:
    """Say how a channel differs from the plane and the time that the caption names."""
    if (index := axes.frame_at(channel, place)) is None:
        return "not imaged here"
    if not has_frame:
        return "no frame"
    if index[0] != place.time_point:
        return f"time point {index[0]}"
    return "one plane" if index[2] != axes.plane_at(place) else ""
