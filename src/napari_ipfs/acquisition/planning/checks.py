"""Checks an experiment against a microscope before anything moves."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from pymmcore_plus import CMMCorePlus, DeviceType
from useq import MDAEvent

from napari_ipfs.acquisition.planning.carriers import carrier_warnings
from napari_ipfs.acquisition.planning.estimate import FRAME_S, RunEstimate, estimate_run
from napari_ipfs.acquisition.planning.marker_advice import marker_advice
from napari_ipfs.acquisition.planning.plan import Plan, plan_experiment
from napari_ipfs.acquisition.planning.plausibility import find_doubts
from napari_ipfs.acquisition.planning.sample_plan import region_warnings, sample_warnings
from napari_ipfs.acquisition.planning.setup_checks import check_lights, check_setup
from napari_ipfs.acquisition.planning.travel_checks import check_travel
from napari_ipfs.errors import InputError, IPFSError
from napari_ipfs.experiment import Experiment, HardwareLock, HardwareSettings
from napari_ipfs.focus import describe_repeated, repeated_places
from napari_ipfs.hardware import (
    ChannelSetup,
    FrameFormat,
    Microscope,
    configured_direction,
    find_drives,
    require_camera,
    require_name,
    toward_sample_sign,
)
from napari_ipfs.hardware.properties import require_values, set_properties
from napari_ipfs.storage import RESERVE_BYTES, check_unused, format_duration


@dataclass
class CheckResult:
    """What was found. Any error stops the run; warnings do not."""

    errors: list[IPFSError] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    mistakes: list[str] = field(default_factory=list)
    """Those of the warnings that would be errors if the run had not begun."""
    advice: Callable[[], Iterable[str]] = tuple
    """Gives advice on where to put markers, which is worked out only if it is wanted."""
    plan: Plan | None = None
    estimate: RunEstimate | None = None

    def raise_first(self) -> None:
        """Raise the first error, if there is one."""
        if self.errors:
            raise self.errors[0]

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Note an error, and go on to the next check."""
        try:
            yield
        except IPFSError as error:
            if str(error) not in map(str, self.errors):
                self.errors.append(error)


def check_experiment(
    experiment: Experiment,
    core: CMMCorePlus,
    output: Path | None = None,
    *,
    field_um: tuple[float, float] | None = None,
    stack_rest_um: float | None = None,
    revised: Plan | None = None,
) -> CheckResult:
    """Check all that can be checked by asking. Changes nothing on the microscope.

    A resume gives the width and height that its grids were spaced by, and where its stack drive
    rested. Otherwise they are read from the devices. `revised` is checked in place of the
    experiment's own plan, for a run that is in `output` already.
    """
    result = CheckResult()
    microscope = frame_format = None
    with result.collecting():
        require_camera(core)
        frame_format = FrameFormat.of(core)
        field_um = field_um or field_of_view_um(experiment, frame_format)
    with result.collecting():
        focus, drive = experiment.focus, find_drives(core, experiment.hardware).focus_drive
        # It never moves, so any direction will do, and a missing one hides no other error.
        direction = configured_direction(core, drive) or "up"
        microscope = Microscope(core, focus.z_limits, direction, experiment.hardware)
        if stack_rest_um is not None:
            microscope.stack_rest_um = stack_rest_um
        toward_sample_sign(core, drive, focus.toward_sample)
    with result.collecting():
        has_xy_stage = bool(core.getXYStageDevice())
        result.plan = revised or plan_experiment(experiment, field_um, has_xy_stage=has_xy_stage)
    plan = result.plan
    if microscope:
        for setup in all_setups(experiment, plan):
            with result.collecting():
                check_setup(microscope, setup)
        if not result.errors:
            with result.collecting():
                result.warnings += check_lights(microscope, all_setups(experiment, plan))
    with result.collecting():
        _check_setup_event(experiment)
    with result.collecting():
        _check_hardware_lock(core, experiment.hardware.lock)
    if plan:
        is_resume = stack_rest_um is not None  # a run that has begun must be able to finish
        result.warnings += plan.warnings
        for doubt in find_doubts(experiment, plan, field_um):
            if doubt.is_certain and not is_resume:
                result.errors.append(InputError(doubt.message))
            else:
                result.warnings.append(doubt.message)
                result.mistakes += [doubt.message] if doubt.is_certain else []
        result.advice = partial(marker_advice, plan, experiment.followed_markers)
    if plan and microscope:
        with result.collecting():
            check_travel(experiment, microscope, plan)
            _check_positions(experiment, microscope, plan)
    if frame_format and (following := experiment.focus.follow_sample):
        result.warnings += region_warnings(following, _frame_shape(experiment, frame_format))
    if plan and frame_format:
        with result.collecting():
            cameras = {} if result.errors else {s: s.camera_count(core) for s in plan.setups}
            result.estimate = estimate_run(
                experiment, plan, frame_format, core.getExposure(), cameras
            )
    if output is not None:
        with result.collecting():
            if revised is None:
                check_unused(output)
            _check_folder(output, result.estimate.size_bytes if result.estimate else 0)
    if plan and result.estimate and not result.errors:
        result.warnings += _warnings(experiment, core, plan, result.estimate)
        visited = [position for position in plan.positions if position.dropped_at is None]
        places = [position.place for position in visited]
        if repeated := repeated_places(places, min(field_um) if field_um else None):
            result.warnings.append(describe_repeated(repeated, [p.name for p in visited]))
    return result


def field_of_view_um(experiment: Experiment, frame: FrameFormat) -> tuple[float, float] | None:
    """Return the width and height that the camera will see, if the pixel size is known."""
    (height, width), size = _frame_shape(experiment, frame), frame.pixel_size_um
    return (width * size, height * size) if size else None


def _frame_shape(experiment: Experiment, frame: FrameFormat) -> tuple[int, ...]:
    setup = experiment.sequence.setup
    return (setup.roi.height, setup.roi.width) if setup and setup.roi else frame.shape


def opening_setups(hardware: HardwareSettings, event: MDAEvent | None) -> list[ChannelSetup]:
    """Return what is set once, before the run: `hardware.properties`, and the sequence's setup."""
    devices = (hardware.properties or {}).items()
    values = tuple((device, *each) for device, own in devices for each in own.items())
    own = ChannelSetup(properties=values, role="properties")
    if event is None:
        return [own, ChannelSetup()]
    preset = (event.channel.group, event.channel.config) if event.channel else None
    properties = tuple((device, name, str(value)) for device, name, value in event.properties or ())
    box = event.roi
    roi = (box.offset_x, box.offset_y, box.width, box.height) if box else None
    return [own, ChannelSetup(preset, event.exposure, properties, role="opening", roi=roi)]


def all_setups(experiment: Experiment, plan: Plan | None) -> list[ChannelSetup]:
    """Return every way that the run will set the light path."""
    marker_setup = ChannelSetup.for_markers(experiment.focus.channel)
    opening = opening_setups(experiment.hardware, experiment.sequence.setup)
    return [marker_setup, *opening, *(plan.setups if plan else ())]


def set_opening_state(microscope: Microscope, setups: Sequence[ChannelSetup]) -> None:
    """Apply the `opening_setups`. A light that they switch on is on in every exposure."""
    properties, opening = setups
    values, _ = microscope.lights.split(properties.values(microscope.core))
    set_properties(microscope.core, microscope.retry, values)
    require_values(microscope.core, values)
    microscope.light_path.select(opening)
    microscope.lights.common = microscope.light_path.lit_by(setups)


def _check_setup_event(experiment: Experiment) -> None:
    event = experiment.sequence.setup
    if event and (event.slm_image or {event.x_pos, event.y_pos, event.z_pos} != {None}):
        raise InputError(
            "The sequence's setup may set a channel, an exposure, properties and a roi. Take its "
            "stage position or SLM image out."
        )


def _check_hardware_lock(core: CMMCorePlus, lock: HardwareLock | None) -> None:
    if lock is None:
        return
    require_name("device", lock.device, core.getLoadedDevices())
    if lock.switch_property is None and core.getAutoFocusDevice() != lock.device:
        raise InputError(
            f'"{lock.device}" is not the configuration\'s autofocus device. Make it so, or give '
            "hardware.lock a switch_property and a status_property."
        )
    for name in filter(None, (lock.switch_property, lock.status_property)):
        require_name(f'"{lock.device}" property', name, core.getDevicePropertyNames(lock.device))
    if lock.switch_property and (
        allowed := core.getAllowedPropertyValues(lock.device, lock.switch_property)
    ):
        for value in (lock.on_value, lock.off_value):
            require_name(f"{lock.switch_property} value", value, map(str, allowed))
    if lock.full_focus and lock.switch_property:
        raise InputError("hardware.lock has both full_focus and a switch_property. Remove one.")
    if lock.offset_drive:
        require_name("Z drive", lock.offset_drive, core.getLoadedDevicesOfType(DeviceType.Stage))


def _check_positions(experiment: Experiment, microscope: Microscope, plan: Plan) -> None:
    focus, hardware, drives = experiment.focus, experiment.hardware, microscope.drives
    low, high = microscope.z_bounds
    limits = f"z_limits ({focus.z_limits[0]:g} to {focus.z_limits[1]:g} µm"
    limits += f', with "{drives.stack_drive}" added)' if drives.stack_drive else ")"
    markers = experiment.followed_markers
    heights = [(marker.label(index), marker.z) for index, marker in enumerate(markers)]
    for index, position in enumerate(plan.positions):
        label = f'Position "{position.name}"'
        if index not in plan.without_z and position.dropped_at is None:
            heights += [(label, position.z_um + offset) for offset in (0, *plan.reach_um(index))]
    outside = [(label, z) for label, z in heights if not low <= round(z, 6) <= high]
    if outside:
        (label, z), *others = dict(outside).items()
        rest = ", ".join(f"{label} (Z = {z:g})" for label, z in others)
        also = f" The same holds for {rest}." if rest else ""
        raise InputError(
            f"{label} would be imaged at Z = {z:g} µm, outside {limits}.{also} Correct its Z, or "
            "widen the limits if that is safe."
        )
    if not markers and not plan.positions:
        raise InputError("There is nothing to image. Add a position, or a marker to follow.")
    places = {(m.x, m.y) for m in markers} | {(p.x_um, p.y_um) for p in plan.positions}
    moves_in_xy = focus.correct_xy or (focus.follow_sample and focus.follow_sample.xy)
    if not drives.xy_stage and (len(places) > 1 or moves_in_xy):
        raise InputError(
            "The microscope has no XY stage. Give every place the same X and Y and turn correct_xy "
            "and follow_sample.xy off, or load a configuration that has one."
        )
    lock = hardware.lock
    if lock and lock.offset_drive in (drives.focus_drive, drives.stack_drive):
        raise InputError(f'"{lock.offset_drive}" cannot be both a drive and the lock\'s offset.')
    has_offsets = any(offset is not None for offset in plan.lock_offsets)
    if lock and lock.switch_property and not lock.offset_drive and has_offsets:
        raise InputError("The positions have lock offsets. Set hardware.lock.offset_drive.")


def _check_folder(output: Path, size_bytes: int) -> None:
    output = output.absolute()
    parent = next((folder for folder in (output, *output.parents) if os.path.lexists(folder)), None)
    if parent is None:
        raise InputError(
            f'The drive of "{output}" cannot be reached. Connect the drive or the network share, '
            "or choose another folder."
        )
    try:
        # Permissions on network shares cannot be read reliably, so try.
        with tempfile.TemporaryFile(dir=parent):
            free = shutil.disk_usage(parent).free
    except OSError as error:
        raise InputError(
            f'"{output}" cannot be written ({error.strerror}). Choose another folder.'
        ) from error
    if free < size_bytes + RESERVE_BYTES:
        raise InputError(
            f'The run needs {size_bytes / 1e9:.2f} GB, and the disk of "{output}" has '
            f"{free / 1e9:.2f} GB free. Free some space, or choose another disk."
        )


def _warnings(
    experiment: Experiment, core: CMMCorePlus, plan: Plan, estimate: RunEstimate
) -> Iterator[str]:
    focus, hardware = experiment.focus, experiment.hardware
    if estimate.is_interval_too_short:
        markers = f" and the markers {format_duration(estimate.measurement_s)}"
        yield (
            f"At {FRAME_S:g} s a frame, a time point takes {format_duration(estimate.time_point_s)}"
            f"{markers if experiment.followed_markers else ''}, but the interval is "
            f"{format_duration(estimate.shortest_interval_s)}. Nothing is left out, so time points "
            "may be late. Lengthen the interval."
        )
    if focus.follow_sample:
        yield from sample_warnings(plan, focus.follow_sample)
        if focus.correct_xy and not (experiment.followed_markers or focus.follow_sample.xy):
            yield "correct_xy has no effect in this run. To follow in XY, set follow_sample.xy."
    if hardware.lock and estimate.refine_frames:
        yield (
            "The hardware lock sets each position's Z from its offset, so the refined Z is only "
            "where that lock starts from, and is used where it fails."
        )
    if not plan.positions and experiment.sequence.channels:
        yield "The sequence has no positions, so only the markers are imaged."
    drives = [d for d in core.getLoadedDevicesOfType(DeviceType.Stage) if "offset" not in d.lower()]
    named = hardware.stack_drive, hardware.lock and hardware.lock.offset_drive
    if len(set(drives).difference(named)) > 1 and not hardware.focus_drive:
        yield (
            f'There are several Z drives, and "{core.getFocusDevice()}" will be used. If the '
            "positions' Z belongs to another, name that in hardware.focus_drive."
        )
    if not hardware.lock and (
        experiment.sequence.autofocus_plan or any(o is not None for o in plan.lock_offsets)
    ):
        yield "The sequence's hardware autofocus is not used. To use it, set hardware.lock."
    marker_values = ChannelSetup.for_markers(focus.channel).values(core)
    for setup in plan.setups:
        if left_open := [p for p in marker_values if p not in setup.values(core)]:
            yield (
                f'The focus channel sets {"-".join(left_open[0])}, and channel "{setup.name}" '
                "does not. That channel is imaged with the value in place when the run starts."
            )
            break
    yield from carrier_warnings(experiment.followed_markers)
    low, high = focus.z_limits
    for index, marker in enumerate(experiment.followed_markers):
        if min(marker.z - low, high - marker.z) < focus.z_range:
            yield (
                f"{marker.label(index)} is closer than z_range to a Z limit, so its scans are cut "
                "short and little drift can be followed that way."
            )
