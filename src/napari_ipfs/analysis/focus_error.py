"""The focus error of the sample, and whether it is within the tolerance."""

import numpy as np

from napari_ipfs.analysis.kymograph import Kymograph
from napari_ipfs.analysis.stack import Finding
from napari_ipfs.focus import Floats

# This many stacks in a row are a trend. A single stack may show only a passing particle.
_TREND = 3
_TWO_PEAKED_SHARE = 0.25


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
