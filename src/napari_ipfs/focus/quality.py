"""Checks whether a mark is a good marker, and says what to change if it is not."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from napari_ipfs.focus.arrays import Image
from napari_ipfs.focus.peak import Peak
from napari_ipfs.focus.region import edge_contrast, pixel_noise

Kind = Literal["overexposed", "dim", "no_edge", "unsteady", "out_of_range", "flat", "two_peaks"]

_TARGET_LEVEL = 0.5  # of the camera's range, for the bright parts, as the paper advises
_MAX_SATURATED = 0.01
_HOPELESSLY_SATURATED = 0.9
_DIM_LEVEL = 0.1
_MIN_SIGNAL_TO_NOISE = 20.0
_MIN_CONTRAST = 0.02
_MAX_EXPOSURE_FACTOR = 20.0
_STAGE_REPEATABILITY_UM = 0.01


@dataclass(frozen=True)
class MarkerProblem:
    """One thing wrong with a marker."""

    kind: Kind
    text: str
    """What is wrong and what to do, as the rest of a sentence that starts with its label."""
    stops_scan: bool = False
    """The scan cannot follow the marker at all."""
    scan_only: bool = False
    """The problem does not affect the lock."""


def judge_marker(
    image: Image,
    peak: Peak,
    saturation: float,
    *,
    exposure_ms: float | None = None,
    defect: str = "",
) -> list[MarkerProblem]:
    """List what is wrong with a marker, causes before their effects.

    Parameters
    ----------
    image : (rows, columns) array
        The marker's region, nearest focus.
    peak : Peak
        The peak of the marker's scan.
    saturation : float
        The highest grey level that the camera can report.
    exposure_ms : float, optional
        If given, the advice includes a better exposure.
    defect : str
        What was wrong with the scan's frames. Empty if nothing was.
    """
    factor = exposure_factor(image, saturation)
    target = f" to about {better_exposure(exposure_ms, factor):g} ms" if exposure_ms else ""
    no_edge = edge_contrast(image) < _MIN_CONTRAST
    problems = []
    if factor < 1:
        share = saturated_share(image, saturation)
        text = (
            f"is overexposed: {share:.0%} of its region is at the camera's maximum. Lower the "
            f"exposure{target}."
        )
        problems.append(
            MarkerProblem("overexposed", text, no_edge or share > _HOPELESSLY_SATURATED)
        )
    elif factor > 1:
        text = (
            f"is dim: its bright parts reach {_bright_level(image) / saturation:.1%} of the "
            f"camera's range. Check that the light is on, and raise the exposure{target}."
        )
        problems.append(MarkerProblem("dim", text, no_edge))

    if no_edge:
        text = (
            "has no edge in view. Focus on the mark, and move the stage until the border between "
            "ink and glass crosses its region."
        )
        return [*problems, MarkerProblem("no_edge", text, stops_scan=True)]
    if defect:
        text = f"could not be scanned: {defect}. Check the camera and the lamp."
        return [*problems, MarkerProblem("unsteady", text, stops_scan=True)]
    return problems + _judge_peak(peak)


def _judge_peak(peak: Peak) -> list[MarkerProblem]:
    problems = []
    if peak.second_z_um is not None:
        low, high = sorted((peak.z_um, peak.second_z_um))
        text = (
            f"has two peaks of sharpness, at {low:.1f} and {high:.1f} µm, and the focus may jump "
            "between them. Use the default method, which copes with that, or choose an opaque mark."
        )
        problems.append(MarkerProblem("two_peaks", text, not peak.found, scan_only=True))
    elif peak.at_edge:
        text = (
            f"is out of focus: it is still getting sharper at {peak.z_um:.1f} µm, where the search "
            "ends. Focus on the mark and pick it again."
        )
        problems.append(MarkerProblem("out_of_range", text, stops_scan=True))
    elif peak.flat:
        text = (
            "has a flat sharpness curve: no plane is clearly the sharpest. Focus on the mark, "
            "choose a finer part of its edge, or raise z_range."
        )
        problems.append(MarkerProblem("flat", text, stops_scan=True))
    return problems


def saturated_share(image: Image, saturation: float) -> float:
    """Return the share of the pixels that are at the camera's maximum."""
    # Some cameras stop a little short of their nominal maximum, as 12 bits shifted to 16 do.
    return float(np.mean(image >= 0.998 * saturation))


def exposure_factor(image: Image, saturation: float) -> float:
    """Return what to multiply the exposure by: exactly 1 if it is good as it is."""
    share = saturated_share(image, saturation)
    if share > _MAX_SATURATED:
        # The true level is unknown, but the more pixels are saturated, the higher it is.
        return _TARGET_LEVEL * (1 - 0.8 * share)
    level = _bright_level(image)
    signal = level - float(np.percentile(image, 0.1))
    # A few percent of a 16-bit range can be enough light, so the signal-to-noise ratio decides.
    if level < _DIM_LEVEL * saturation and signal <= _MIN_SIGNAL_TO_NOISE * pixel_noise(image):
        return min(_TARGET_LEVEL * saturation / max(level, 1e-9), _MAX_EXPOSURE_FACTOR)
    return 1.0


def better_exposure(exposure_ms: float, factor: float) -> float:
    """Return the exposure times `factor`, to two figures."""
    return float(f"{exposure_ms * factor:.2g}")


def lock_precision_um(z_um: Sequence[float], images: Sequence[Image]) -> float:
    """Estimate the scatter of a match of three frames to a reference, from a scan's images.

    It is the pixel noise divided by the image's Z gradient, combined with a stage's repeatability.
    NaN if there are fewer than four images, or they do not change.
    """
    scaled = [image / np.float32(max(abs(image.mean()), 1e-9)) for image in images]
    rates = []
    for k in range(len(scaled) - 3):
        # The two slopes share no frame, so noise adds nothing to their product.
        inner = (scaled[k + 2] - scaled[k + 1]) / (z_um[k + 2] - z_um[k + 1])
        outer = (scaled[k + 3] - scaled[k]) / (z_um[k + 3] - z_um[k])
        rates.append(float(np.vdot(inner, outer)))
    if not rates or (rate := float(np.median(rates))) <= 0:
        return float("nan")
    noise = pixel_noise(scaled[len(scaled) // 2])
    return float(np.hypot(noise / np.sqrt(rate), _STAGE_REPEATABILITY_UM))


def _bright_level(image: Image) -> float:
    return float(np.percentile(image, 99.9))
