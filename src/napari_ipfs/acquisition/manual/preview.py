"""Before a run: one frame of every position and channel, and what is wrong with those frames."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import useq

from napari_ipfs.acquisition.manual.control import ManualControl
from napari_ipfs.acquisition.planning.checks import field_of_view_um
from napari_ipfs.acquisition.planning.plan import Plan, PlannedFrame
from napari_ipfs.experiment import Experiment, Stack
from napari_ipfs.focus import (
    Image,
    ImageFault,
    ImageFinding,
    ImageInspector,
    Place,
    describe_findings,
)
from napari_ipfs.focus.sample import MIN_PLANES
from napari_ipfs.hardware import FrameFormat


class PreviewFrame(NamedTuple):
    """One channel at one position."""

    channel: str
    image: Image
    fault: ImageFault | None


@dataclass(frozen=True)
class Preview:
    """The frames of each position of a plan, and a warning for each fault of each channel."""

    frames: list[list[PreviewFrame]]
    warnings: list[str]


def take_preview(
    control: ManualControl,
    experiment: Experiment,
    plan: Plan,
    reduce: Callable[[Image], Image] = lambda image: image,
) -> Preview:
    """Image each channel at each position, in the plane nearest to the position's Z.

    Each frame is checked whole, and kept as `reduce` returns it. A hardware lock is not engaged.
    `control` must have the experiment's hardware settings and setup event.
    """
    camera = FrameFormat.of(control.core)
    field_um = field_of_view_um(experiment, camera)
    inspector = ImageInspector(
        [
            Place(p.x_um, p.y_um, p.z_um, frozenset(channel.name for channel in p.channels))
            for p in plan.positions
        ],
        bit_depth=camera.bit_depth,
        pixel_size_um=camera.pixel_size_um,
        field_um=min(field_um) if field_um else None,
    )
    frames: list[list[PreviewFrame]] = []
    faulty: dict[tuple[str, ImageFault], list[ImageFinding]] = defaultdict(list)
    for index, planned_frames in enumerate(_central_frames(plan)):
        position, images = plan.positions[index], []
        for planned in planned_frames:
            setup, name = planned.setup, position.channels[planned.channel].name
            control.go_to(position.x_um, position.y_um, position.z_um + planned.offset_um)
            image = control.snap(setup)
            inspector.add(index, name, image)
            images.append((name, reduce(image)))
        findings = {finding.channel: finding for finding in inspector.finish(index)}
        frames.append([PreviewFrame(name, image, findings[name].fault) for name, image in images])
        for finding in findings.values():
            if finding.fault:
                faulty[finding.channel, finding.fault].append(finding)
    names = [position.name for position in plan.positions]
    return Preview(frames, [describe_findings(group, names) for group in faulty.values()])


def _central_frames(plan: Plan) -> Iterator[list[PlannedFrame]]:
    stacks: list[dict[int, list[PlannedFrame]]] = [defaultdict(list) for _ in plan.positions]
    for frame in plan.frames:
        stacks[frame.position][frame.channel].append(frame)
    for position, by_channel in zip(plan.positions, stacks, strict=True):
        heights = [abs(height) for height in position.planes_um]
        yield [min(stack, key=lambda frame: heights[frame.plane]) for stack in by_channel.values()]


def has_focus_stacks(sequence: useq.MDASequence) -> bool:
    """Return whether every position has a stack that shows its focus, with no extra light."""
    order = "".join(sequence.axis_order)
    if any(axis in order.partition("z")[2] for axis in "pg"):  # no visit takes a whole stack
        return False
    stacks = (Stack.at(each, sequence) for each in sequence.stage_positions or [useq.Position()])
    return all(
        stack.z_plan is not None
        and stack.z_plan.num_positions() >= MIN_PLANES
        and (not stack.channels or any(channel.do_stack for channel in stack.channels))
        for stack in stacks
    )


def unmeasured_focus_note(experiment: Experiment) -> str | None:
    """Return what the user should know if the run will not follow the sample's own focus."""
    if experiment.focus.follow_sample or not experiment.sequence.stage_positions:
        return None
    if has_focus_stacks(experiment.sequence):
        return (
            "The sample's focus will be measured from its stacks, but not corrected if the sample "
            "moves against the glass. Follow the cells too to correct it, with no extra light."
        )
    return (
        "The sample's focus will not be measured. If the sample moves against the glass, as on a "
        "drying pad, nothing will notice. Follow the cells too, or take a Z stack of at least "
        f"{MIN_PLANES} planes."
    )
