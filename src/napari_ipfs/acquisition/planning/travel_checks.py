"""Checks that every place of a run is inside the travel that its stages declare."""

from collections.abc import Iterator
from functools import cache, partial

from napari_ipfs.acquisition.planning.plan import Plan
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Experiment
from napari_ipfs.hardware import Microscope
from napari_ipfs.hardware.travel import declared_length_um, declared_travel_um


def check_travel(experiment: Experiment, microscope: Microscope, plan: Plan) -> None:
    """Raise if a marker, a position or a plane of a stack is out of a stage's reach."""
    travel_um = cache(partial(declared_travel_um, microscope.core))
    drives = microscope.drives
    for label, stage, axis, place_um in _targets(experiment, microscope, plan):
        low, high = travel_um(stage, axis) if stage else (place_um, place_um)
        if not low - 1e-6 <= place_um <= high + 1e-6:
            advice = "Correct its coordinates, or make its stack shallower."
            if stage == drives.stack_drive:
                advice = (
                    f"Stacks are taken around {microscope.stack_rest_um:g} µm, where that drive "
                    "rests. Move it to the middle of its travel, or make the stack shallower."
                )
            elif stage == drives.focus_drive and not microscope.hardware.focus_drive:
                advice += " If Z belongs to another drive, name that in hardware.focus_drive."
            raise InputError(
                f'{label} needs "{stage}" at {axis.upper()} = {place_um:g} µm, but its travel is '
                f"{low:g} to {high:g} µm. {advice}"
            )
    drive = drives.stack_drive or drives.focus_drive
    length_um = declared_length_um(microscope.core, drive)
    for index, position in enumerate(plan.positions):
        if (depth_um := max(reach := plan.reach_um(index)) - min(reach)) > length_um:
            raise InputError(
                f'The stack of position "{position.name}" is {depth_um:g} µm deep, but the travel '
                f'of "{drive}" is {length_um:g} µm. Make the stack shallower.'
            )


def _targets(
    experiment: Experiment, microscope: Microscope, plan: Plan
) -> Iterator[tuple[str, str, str, float]]:
    """Yield what is imaged, a stage, an axis, and a place that the stage must reach."""
    drives, sign = microscope.drives, -1 if microscope.hardware.stack_drive_reversed else 1
    stages = drives.xy_stage, drives.xy_stage, drives.focus_drive
    for index, marker in enumerate(experiment.followed_markers):
        for target in zip(stages, "xyz", (marker.x, marker.y, marker.z), strict=True):
            yield marker.label(index), *target
    for index, position in enumerate(plan.positions):
        if position.dropped_at is not None or index in plan.without_z:
            continue
        label, place = f'Position "{position.name}"', (position.x_um, position.y_um, position.z_um)
        for target in zip(stages, "xyz", place, strict=True):
            yield label, *target
        for offset_um in plan.reach_um(index):
            if drives.stack_drive:
                yield label, drives.stack_drive, "z", microscope.stack_rest_um + sign * offset_um
            else:
                yield label, drives.focus_drive, "z", position.z_um + offset_um
