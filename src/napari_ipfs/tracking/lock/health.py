"""Watch a mark's condition, to warn before it is lost."""

import math
from collections import deque

import numpy as np

from napari_ipfs.focus import Floats
from napari_ipfs.focus.lock import THRESHOLDS
from napari_ipfs.tracking.lock.matching import CandidateMatch


class MarkerHealth:
    """Finds the faults of a mark, and says when the reference should be recorded again."""

    def __init__(self, radius_um: float) -> None:
        self.needs_renewal = False
        self._radius_um = radius_um
        self._faded_count = self._changed_count = self._relit_count = 0
        self._walks_px: deque[Floats] = deque(maxlen=THRESHOLDS.tilt_steadiness[0])
        self._since_renewal = THRESHOLDS.renewal_interval

    def count(self, gain: float, match_share: float) -> None:
        """Count the measurements in a row that show a faded mark, and a changed one."""
        is_changed = match_share < THRESHOLDS.changed_match
        self._faded_count = self._faded_count + 1 if gain < THRESHOLDS.faded_gain else 0
        self._changed_count = self._changed_count + 1 if is_changed else 0

    def update(self, candidate: CandidateMatch) -> dict[str, str]:
        """Record a measurement, and return its `Measurement.warnings`."""
        calibrated, _, fit = candidate
        self._since_renewal += 1
        self.count(fit.gain, fit.match / calibrated.match)
        is_fading = self._faded_count >= THRESHOLDS.confirmations
        is_changing = self._changed_count >= THRESHOLDS.confirmations
        stale_match, stale_gain = THRESHOLDS.stale
        # Bubbles and cells leave part of the mark as it was, or only add to it. The old
        # reference is then the better one.
        is_stale = (
            is_changing
            and fit.best_match < stale_match * calibrated.best_match
            and fit.gain < stale_gain
        )
        is_faint = is_fading and fit.gain < THRESHOLDS.renewal_gain
        has_waited = self._since_renewal > THRESHOLDS.renewal_interval
        is_urgent = fit.match < THRESHOLDS.urgent_match
        self.needs_renewal = (is_stale or is_faint) and (has_waited or is_urgent)

        self._relit_count = self._relit_count + 1 if candidate.illumination_change >= 1 else 0
        self._walks_px.append(fit.walk_px / calibrated.reference.scale)

        warnings = {}
        if self._relit_count >= THRESHOLDS.confirmations:
            warnings["aperture"] = (
                "shows that the illumination has changed: it blurs differently out of focus. It is "
                "still followed, but its focus may be wrong by about "
                f"{candidate.change_sigma_um:.1g} µm. Look for condensation on the lid, and check "
                "the condenser and its aperture."
            )
        if self._is_tilted():
            warnings["tilt"] = (
                "shows that the illumination has tilted: its image moves sideways with focus. It "
                "is still followed. Check the level of the medium, the lid and the condenser."
            )
        # Another aperture changes the contrast and the match of a mark that is intact.
        is_intact = self._relit_count > 0
        if is_fading and calibrated.reference.asymmetry > THRESHOLDS.transparent_error[0]:
            warnings["fading"] = (
                f"has {fit.gain:.0%} of its contrast left. It is still followed. The contrast of a "
                "transparent mark depends on the illumination, so look for condensation on the "
                "lid, and check the condenser."
            )
        elif is_fading and not is_intact:
            warnings["fading"] = (
                f"is fading: it has {fit.gain:.0%} of its contrast left. It is still followed. "
                "If oil is dissolving the ink, use a scratch or an oil-proof mark next time."
            )
        if is_changing and not is_intact:
            warnings["changing"] = (
                f"is changing: only {fit.match:.0%} of it looks as it did. It is still followed. "
                "Look for bubbles, cells or dissolving ink."
            )
        if math.hypot(*candidate.drift[:2]) > self._radius_um > 0:
            warnings["leaving"] = (
                "has drifted beyond xy_search_radius, and will be lost if it leaves the frame. "
                "Check that the slide is clamped."
            )
        return warnings

    def _is_tilted(self) -> bool:
        """Return whether the image moves with focus in a steady way, which vibration does not."""
        count, share = THRESHOLDS.tilt_steadiness
        if len(self._walks_px) < count:
            return False
        size_px = np.linalg.norm(self._walks_px[-1])
        changes_px = np.linalg.norm(np.diff(self._walks_px, axis=0), axis=1)
        return bool(size_px > THRESHOLDS.tilt_px and changes_px.max() < share * size_px)

    def renewal_tried(self) -> None:
        """Delay the next renewal, since a renewal costs as much light as ten triplets."""
        self._since_renewal = self._changed_count = 0
