"""Before a run: finds a mark's focus, and checks that the mark is a good marker."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import signal

from napari_ipfs.errors import InputError, MarkerError
from napari_ipfs.experiment import FocusSettings, Marker, Region
from napari_ipfs.focus import (
    Image,
    MarkerProblem,
    better_exposure,
    edge_contrast,
    exposure_factor,
    judge_marker,
    lock_precision_um,
    sharpness,
)
from napari_ipfs.focus.arrays import shrink
from napari_ipfs.tracking.protocol import MarkerImager
from napari_ipfs.tracking.scan.z_scan import planes_around, scan_to_peak, take_scan

_MAX_COARSE_PLANES = 150
_COARSE_SIDE = 128
_SAMPLE_DEPTH_UM = 20.0
_FINE_SCANS = 5
_INK_CONTRAST = 0.15  # a mark that is nearly in focus has more, and its distant shadow has less


@dataclass(frozen=True, kw_only=True)
class MarkerCheck:
    """The verdict on a marker."""

    good: bool
    """Nothing is wrong that matters to the method in the settings."""
    problems: tuple[MarkerProblem, ...]
    message: str
    z_focus_um: float | None
    """Where the mark is sharpest now. None if no single peak was seen."""
    z_uncertainty_um: float
    """One standard deviation of `z_focus_um`, for telling whether the mark has moved."""
    region: Region
    thumbnail: Image
    """The region, nearest focus."""
    curve: tuple[tuple[float, float], ...]
    """Z (µm) and sharpness."""
    precision_um: float
    """The scatter to expect of the method in the settings. NaN if it would not work."""
    suggested_exposure_ms: float | None
    """None if the exposure is good as it is."""


def check_marker(
    imager: MarkerImager,
    marker: Marker,
    focus_settings: FocusSettings,
    exposure_ms: float,
    *,
    index: int = 0,
) -> MarkerCheck:
    """Scan a marker, which `imager` images at `exposure_ms`, and report its problems.

    Raises MarkerError if its region is outside the frame, or its Z outside the imager's bounds.
    """
    label = marker.label(index)
    try:
        scan, _ = scan_to_peak(imager, marker.z, focus_settings, marker.region)
    except MarkerError as error:
        raise MarkerError(f"{label} {error}") from None
    peak, image = scan.peak, scan.image
    problems = judge_marker(
        image, peak, imager.saturation, exposure_ms=exposure_ms, defect=scan.defect
    )
    by_scan = focus_settings.method == "scan"
    relevant = [problem for problem in problems if by_scan or not problem.scan_only]

    if any(problem.stops_scan for problem in relevant):
        precision_um = math.nan
    elif by_scan:
        precision_um = math.sqrt(2) * peak.uncertainty_um  # drift is the difference of two peaks
    else:
        planes = [plane for plane in sorted(scan.images) if scan.usable[plane]]
        precision_um = lock_precision_um(
            [scan.curve[plane][0] for plane in planes], [scan.images[plane] for plane in planes]
        )
    seen = not peak.two_peaks and not any(problem.stops_scan for problem in problems)
    factor = exposure_factor(image, imager.saturation)
    message = _format_verdict(label, problems, not relevant, precision_um)
    is_beyond = any(problem.kind == "out_of_range" for problem in problems)
    if is_beyond and _is_at_z_limit(imager, marker, focus_settings, peak.z_um):
        message += " The search ended at one of the z_limits. Widen them only if that is safe."
    return MarkerCheck(
        good=not relevant,
        problems=tuple(problems),
        message=message,
        z_focus_um=peak.z_um if seen else None,
        z_uncertainty_um=peak.uncertainty_um if seen else math.nan,
        region=scan.region,
        thumbnail=image,
        curve=tuple(scan.curve),
        precision_um=precision_um,
        suggested_exposure_ms=None if factor == 1 else better_exposure(exposure_ms, factor),
    )


def _is_at_z_limit(imager: MarkerImager, marker: Marker, focus: FocusSettings, z_um: float) -> bool:
    """Return whether `z_um` is at a bound that the Z limits set, and not `max_drift`."""
    return any(
        abs(z_um - bound) <= focus.z_step and abs(bound - marker.z) < focus.max_drift - 1e-6
        for bound in imager.z_bounds
    )


def _format_verdict(
    label: str, problems: list[MarkerProblem], good: bool, precision_um: float
) -> str:
    if not good:
        return f"{label} " + " It also ".join(problem.text for problem in problems)
    expect = "" if math.isnan(precision_um) else f": expect about {precision_um:.1g} µm of scatter"
    if problems:
        return (
            f"{label} is good{expect}. It has two peaks of sharpness, which does not matter with "
            "the default method."
        )
    return f"{label} is good{expect}."


def find_focus(
    imager: MarkerImager, start_um: float, distance_um: float, focus_settings: FocusSettings
) -> float:
    """Return the Z at which a mark is in focus, between `start_um` and `start_um + distance_um`.

    The start is assumed to be at the sample, so planes close to it count only if there is no mark
    beyond them, and they show an edge as strong as that of ink. Z stays in the imager's bounds,
    and passes the start by one scan at most. Raises MarkerError if no mark is found.
    """
    if not math.isfinite(start_um + distance_um) or distance_um == 0:
        raise InputError(
            f"A search of {distance_um:g} µm from {start_um:g} µm covers nothing. Give the "
            "distance to beyond the mark, negative if it lies at lower Z."
        )
    past_um = start_um + math.copysign(min(abs(distance_um) / 5, _SAMPLE_DEPTH_UM), distance_um)
    low, high = _within_bounds(imager, past_um, start_um + distance_um)
    found_um = _search(imager, low, high, focus_settings) if low < high else None
    if found_um is None:
        found_um = _search_near_start(imager, start_um, past_um, focus_settings)
    if found_um is not None:
        return found_um
    if high <= low:
        raise MarkerError(
            f"A search of {distance_um:g} µm from {start_um:g} µm has no room within "
            f"{imager.z_bounds[0]:g} to {imager.z_bounds[1]:g} µm. Check its direction."
        )
    raise MarkerError(
        f"No mark came into focus between {low:g} and {high:g} µm. Move the stage until the "
        "mark's shadow is in view, and check the light, the distance and its direction."
    )


def _within_bounds(imager: MarkerImager, *ends_um: float) -> tuple[float, float]:
    return max(min(ends_um), imager.z_bounds[0]), min(max(ends_um), imager.z_bounds[1])


def _search_near_start(
    imager: MarkerImager, start_um: float, past_um: float, focus: FocusSettings
) -> float | None:
    """Return the focus of a mark that was sharp, or nearly so, when the search began."""
    low, high = _within_bounds(imager, start_um, past_um)
    planes = np.linspace(low, high, 3)[:: imager.toward_sample].tolist()
    contrasts = [edge_contrast(frame.image) for frame in imager.frames(planes)]
    if max(contrasts, default=0.0) < _INK_CONTRAST:
        return None
    behind_um = start_um - math.copysign(focus.z_range, past_um - start_um)
    return _search(imager, *_within_bounds(imager, behind_um, past_um), focus)


def _search(
    imager: MarkerImager, low: float, high: float, focus_settings: FocusSettings
) -> float | None:
    fine = focus_settings.model_copy(
        update={"metric": "redondo", "normalize": True, "fit_peak": True}
    )
    centres = _coarse_peaks(imager, low, high, focus_settings)
    scanned: list[float] = []
    while centres and len(scanned) < _FINE_SCANS:
        scanned.append(centres.pop(0))
        planes = [z for z in planes_around(imager, scanned[-1], fine) if low <= z <= high]
        scan = take_scan(imager, planes, fine, None)
        if scan.peak.found and not scan.defect and edge_contrast(scan.image) > 0:
            return scan.peak.z_um
        if scan.peak.at_edge and all(abs(scan.peak.z_um - z) > fine.z_step / 2 for z in scanned):
            centres.insert(0, scan.peak.z_um)
    return None


def _coarse_peaks(
    imager: MarkerImager, low: float, high: float, focus: FocusSettings
) -> list[float]:
    """Return the planes of a coarse pass that are sharper than their neighbours, best first."""
    step = min(focus.z_range, 10 * focus.z_step)
    count = int(np.clip(math.ceil((high - low) / step) + 1, 5, _MAX_COARSE_PLANES))
    planes, values = [], []
    for frame in imager.frames(np.linspace(low, high, count)[:: imager.toward_sample].tolist()):
        # Binning widens the peak, so that long steps cannot pass over it.
        coarse = shrink(frame.image, _COARSE_SIDE, float)
        planes.append(frame.z_um)
        values.append(sharpness(coarse, "sobel", normalize=True))
    # The ends are candidates too, after the peaks, because the mark may be within a step of one.
    peaks, shape = signal.find_peaks(values, prominence=0.02 * np.median(values))
    ranked = peaks[np.argsort(-shape["prominences"])].tolist()
    ends = [end for end, inner in ((0, 1), (-1, -2)) if values[end] > 1.02 * values[inner]]
    return [planes[index] for index in ranked[:3] + ends]
