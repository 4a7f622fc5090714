"""Puts the measurements of a calibration into words, with advice."""

import math
from collections.abc import Iterator

from napari_ipfs.experiment import FocusSettings
from napari_ipfs.hardware import Settling
from napari_ipfs.tracking.calibration.result import (
    Calibration,
    Finding,
    HardwareLockResult,
    format_um,
)
from napari_ipfs.tracking.calibration.sequencing import SEQUENCING_ADVICE, SequencingVerdict

_ROUGH_XY_UM = 2.0
_SLOW_STAGE_S = 2.0
_NOT_SEEN = "could not be measured. Choose a mark with a sharp edge, and leave it room in z_limits."


def judge(found: Calibration, focus: FocusSettings) -> Iterator[Finding]:
    """Yield a finding for each thing that was tested."""
    # A scan reaches about 2.5 depths of field, so this is about a quarter of one.
    allowed_um = focus.z_range / 10
    yield _backlash(found)
    yield _z_error(
        "Z repeatability",
        "The focus drive returns to the same Z",
        found.z_repeatability_um,
        allowed_um,
        "Have the drive serviced, or take stacks that are deep enough to cover it.",
    )
    yield _settling("Z settling", "The focus drive", found.z_settling)
    if found.xy_settling:
        yield _xy_repeatability(found.xy_repeatability_um)
        yield _settling("XY settling", "The XY stage", found.xy_settling)
    yield _lamp(found.lamp_settling)
    if found.sequencing:
        yield _sequencing(found.sequencing)
    if found.hardware_lock:
        yield _hardware_lock(found.hardware_lock)
    yield _z_error(
        "tracking",
        "The marker shows known moves in Z",
        found.z_accuracy_um,
        allowed_um,
        "Choose a mark with a sharper edge, give it more light, and clamp the slide.",
    )
    if lost := sum(math.isnan(error_um) for _, error_um in found.z_errors_um):
        message = f"The marker was lost in {lost} of {len(found.z_errors_um)} known moves."
        yield Finding("tracking", False, f"{message} Choose a larger or sharper mark.")
    if not math.isnan(found.xy_accuracy_um):
        error = format_um(found.xy_accuracy_um)
        message = f"The marker shows known moves in XY with an error of {error}."
        yield Finding("tracking", True, message)


def _backlash(found: Calibration) -> Finding:
    run_up = f"A run_up of {found.hardware.run_up:g} µm"
    if math.isnan(found.z_backlash_um):
        return Finding("Z backlash", False, f"The backlash {_NOT_SEEN} {run_up} is used meanwhile.")
    message = f"The focus drive has {format_um(found.z_backlash_um)} of backlash."
    return Finding("Z backlash", True, f"{message} {run_up} cancels it.")


def _z_error(subject: str, action: str, error_um: float, allowed_um: float, advice: str) -> Finding:
    if math.isnan(error_um):
        return Finding(subject, False, f"The {subject} {_NOT_SEEN}")
    message = f"{action} with an error of {format_um(error_um)}."
    if error_um <= allowed_um:
        return Finding(subject, True, message)
    return Finding(subject, False, f"{message} That is more than a tenth of z_range. {advice}")


def _xy_repeatability(error_um: float) -> Finding:
    subject = "XY repeatability"
    if math.isnan(error_um):
        return Finding(subject, False, "The marker did not show the XY stage's moves. Check both.")
    message = f"The XY stage returns to the same place with an error of {format_um(error_um)}."
    if error_um <= _ROUGH_XY_UM:
        return Finding(subject, True, message)
    advice = "Check that the slide is clamped, and turn on the stage's own backlash correction."
    return Finding(subject, False, f"{message} {advice}")


def _settling(subject: str, device: str, settling: Settling | None) -> Finding:
    if settling is None:
        return Finding(subject, False, f"The {subject} {_NOT_SEEN}")
    if not settling.time_s:
        return Finding(subject, True, f"{device} is at rest by the first frame after a move.")
    message = f"{device} needs {settling.time_s:g} s to come to rest after a move."
    if settling.time_s < _SLOW_STAGE_S:
        return Finding(subject, True, message)
    return Finding(subject, False, f"{message} Check for vibration, and clamp the slide.")


def _lamp(settling: Settling | None) -> Finding:
    if settling is None:
        return Finding("lamp", True, "No shutter is configured, so the light is never switched.")
    if not settling.time_s:
        return Finding("lamp", True, "The light is steady as soon as it is switched on.")
    return Finding(
        "lamp",
        True,
        f"A lamp needs {settling.time_s:g} s to become steady. lamp_settle_time is waited in every "
        "channel, with the light on. If only the marker channel's lamp is slow, leave that setting "
        "at 0, and each run measures and waits for that lamp alone.",
    )


def _sequencing(verdict: SequencingVerdict) -> Finding:
    subject = "hardware sequences"
    if verdict == SequencingVerdict.STEPS:
        return Finding(subject, True, "The drive steps through a hardware sequence.")
    if verdict == SequencingVerdict.UNKNOWN:
        message = "The images did not show whether the drive steps. Each run tests that again."
        return Finding(subject, True, message)
    message = f"The drive {SEQUENCING_ADVICE[verdict]} The new settings turn sequencing off."
    return Finding(subject, False, message)


def _hardware_lock(result: HardwareLockResult) -> Finding:
    subject = "hardware lock"
    if result.problem:
        return Finding(subject, False, f"The hardware lock cannot be used. {result.problem}")
    if result.obeys_offset is False:
        return Finding(
            subject,
            False,
            "The hardware lock accepts an offset, but the objective did not move for it. Check "
            "hardware.lock.offset_drive. If the offset's unit is very small, give two positions "
            "offsets that are 1 µm or more apart, and calibrate again.",
        )
    offset = " and its offset" if result.obeys_offset else ""
    message = (
        f"The hardware lock obeys its commands{offset}, and settles in {result.settling_s:.1f} s."
    )
    return Finding(subject, True, message)
