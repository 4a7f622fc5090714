"""The focus error of the sample, and whether it is within the tolerance."""

import numpy as np

from napari_ipfs.analysis.kymograph import Kymograph
from napari_ipfs.analysis.stack import Finding
from napari_ipfs.focus import Floats

# This many stacks in a row are a trend. A single stack may show only a passing particle.
_TREND = 3
_TWO_PEAKED_SHARE = 0.25
# A user may choose either of two peaks. Each is within this many tolerances of the valley.
_PEAKS_FROM_VALLEY = 3


def is_two_peaked(kymograph: Kymograph) -> bool:
    """Tell whether this sample's sharpness usually has two peaks."""
    findings = kymograph.findings
    pairs = findings[np.isin(findings, [Finding.PEAK, Finding.TWO_PEAKS])] == Finding.TWO_PEAKS
    # The first stacks are enough, because drift soon moves one of the peaks out of the stack.
    return bool(pairs.size and (pairs.mean() > _TWO_PEAKED_SHARE or pairs[:_TREND].all()))


def measured_error_um(kymograph: Kymograph) -> Floats:
    """Return the focus error at each time point, NaN where it is unknown or only bounded."""
    # Stacks with one peak and with two cannot be compared, so only the usual kind is used.
    usual = Finding.TWO_PEAKS if is_two_peaked(kymograph) else Finding.PEAK
    return np.where(kymograph.findings == usual, kymograph.best_um, np.nan)


def start_error_um(kymograph: Kymograph) -> float:
    """Return the focus error of the first stack, or NaN if it is unknown."""
    return float(measured_error_um(kymograph)[0])


def started_out_of_focus(kymograph: Kymograph, tolerance_um: float) -> bool:
    """Tell whether the sample was out of focus from the start."""
    reach = _PEAKS_FROM_VALLEY if is_two_peaked(kymograph) else 1
    return abs(start_error_um(kymograph)) > reach * tolerance_um


def departure_um(kymograph: Kymograph, tolerance_um: float) -> Floats:
    """Return how far the sample has left its focus at each time point, NaN where unknown.

    A user may save a position away from the sharpest plane on purpose, so any error between zero
    and the initial error counts as no departure. A peak at the edge of a stack gives only a lower
    bound, which is used only if it exceeds the tolerance.
    """
    start_um = np.nan_to_num(start_error_um(kymograph))
    at_edge = kymograph.findings == Finding.EDGE
    error_um = np.where(at_edge, kymograph.best_um, measured_error_um(kymograph))
    best_um = start_um if is_two_peaked(kymograph) else 0.0  # a valley is not the best focus
    departure = error_um - np.clip(error_um, min(start_um, best_um), max(start_um, best_um))
    return np.where(at_edge & (np.abs(departure) <= tolerance_um), np.nan, departure)


def leaving_focus(kymograph: Kymograph, tolerance_um: float) -> str | None:
    """Return a warning if the latest stacks are out of focus although the markers are locked."""
    latest = np.flatnonzero(kymograph.findings != Finding.MISSING)[-_TREND:]
    if latest.size < _TREND or not kymograph.locked[latest].all():
        return None
    departure = departure_um(kymograph, tolerance_um)
    if not (np.abs(departure) <= tolerance_um).any():  # it was never seen in focus
        return None
    departure = departure[latest]
    at_edge = kymograph.findings[latest] == Finding.EDGE
    sides = np.sign(np.where(at_edge, kymograph.best_um[latest], departure))
    if not ((at_edge | (np.abs(departure) > tolerance_um)).all() and abs(sides.sum()) == _TREND):
        return None
    side = "above" if sides[-1] > 0 else "below"
    where = (
        f"at the edge of its stack, or {side} it"
        if at_edge[-1]
        else f"{abs(kymograph.best_um[latest[-1]]):.1f} µm {side} the expected focus"
    )
    return (
        f'The sample at "{kymograph.name}" is leaving focus although the markers are locked: it '
        f"is sharpest {where}. The slide may be bending, or the pad shrinking. Pause and move "
        "the position."
    )
