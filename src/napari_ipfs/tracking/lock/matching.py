"""Decides whether a triplet shows the mark, and converts its fit into drift."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from napari_ipfs.focus.lock import (
    THRESHOLDS,
    Detail,
    DetailEstimate,
    Fit,
    FocusBaseline,
    Pose,
    Reference,
    StageMap,
)
from napari_ipfs.tracking.lock.triplet import FrameTriplet
from napari_ipfs.tracking.protocol import Shift


@dataclass(frozen=True, eq=False)
class CalibratedReference:
    """A reference, with the baseline and the stage map that convert a fit into drift."""

    reference: Reference
    baseline: FocusBaseline
    stage_map: StageMap
    match: float
    """The mark's `Fit.match` when the reference was new."""
    best_match: float
    usual_detail: DetailEstimate
    """The mean and the scatter of `Fit.detail` when the reference was new."""

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Return plain arrays. Their keys are stored in run folders, and must not change."""
        own: dict[str, NDArray[Any]] = {"zero": np.array(self.baseline)}
        own["match"] = np.array([self.match, self.best_match])
        own["usual_detail"] = np.array(self.usual_detail)
        return self.reference.to_arrays() | self.stage_map.to_arrays() | own

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        """Undo `to_arrays`."""
        match, best_match = map(float, arrays["match"])
        usual_detail = arrays.get("usual_detail", np.zeros((2, 3)))  # absent in format 1
        return cls(
            Reference.from_arrays(arrays),
            FocusBaseline(*map(float, arrays["zero"])),
            StageMap.from_arrays(arrays),
            match,
            best_match,
            DetailEstimate(*(Detail(*row) for row in usual_detail.tolist())),
        )


class CandidateMatch(NamedTuple):
    """A triplet in which something resembles the mark."""

    calibrated: CalibratedReference
    triplet: FrameTriplet
    fit: Fit

    @property
    def spacing_um(self) -> float:
        """The spacing of the reference."""
        return self.calibrated.reference.spacing_um

    @property
    def drift(self) -> Shift:
        """The drift, if it is the mark."""
        x, y = self.calibrated.stage_map.drift_um(self.triplet.offset_um, self.fit.pose.shift_px)
        return Shift(float(x), float(y), self.fit.focus_um - self.calibrated.baseline.z_um)

    @property
    def off_centre(self) -> float:
        """How far the focus is from the middle frame, in spacings."""
        return abs(self.fit.focus_um - self.triplet.centre_um) / self.spacing_um

    @property
    def is_changed(self) -> bool:
        """Whether much of the mark is hidden, or no longer looks as it did."""
        return self.fit.match < THRESHOLDS.changed_match * self.calibrated.match

    @property
    def is_overgrown(self) -> bool:
        """Whether the mark has changed but kept its contrast, so that the new detail is foreign."""
        return self.is_changed and self.fit.gain >= THRESHOLDS.stale[1]

    @property
    def random_sigma_um(self) -> float:
        """The Z error that more triplets would reduce: that of the fit and of the focus drive."""
        return float(np.hypot(self.fit.focus_sigma_um, self.calibrated.baseline.repeatability_um))

    @property
    def change_sigma_um(self) -> float:
        """The Z error from a changed mark or illumination, either of which looks like defocus."""
        reference = self.calibrated.reference
        opaque, slope = THRESHOLDS.transparent_error
        of_mark = THRESHOLDS.change_error[0] + slope * max(reference.asymmetry - opaque, 0)
        defocused = detail.value.defocused if (detail := self._detail) else 0.0
        of_light = THRESHOLDS.illumination_error * defocused * min(self.illumination_change, 1)
        return math.hypot(of_mark * self._change, of_light) * self.spacing_um

    @property
    def illumination_change(self) -> float:
        """The evidence that the aperture of the illumination has changed. From 1, it is clear."""
        lost_in_best = self.calibrated.best_match - self.fit.best_match
        lost_in_all = self.calibrated.match - self.fit.match
        is_partly_hidden = self.is_changed and lost_in_best < THRESHOLDS.hidden_share * lost_in_all
        if (detail := self._detail) is None or is_partly_hidden:
            return 0.0
        sigmas, clear = THRESHOLDS.illumination_change
        by_ink = THRESHOLDS.softening_share * max(-detail.value.in_focus, 0)
        return (
            max(abs(detail.value.defocused) - by_ink - sigmas * detail.sigma.defocused, 0) / clear
        )

    @property
    def correction_um(self) -> float:
        """How far to move the focus toward the peak of detail: 0 while nothing has changed."""
        change_um = self.change_sigma_um
        if (detail := self._detail) is None or not change_um:
            return 0.0
        centred, per_spacing = THRESHOLDS.detail_bias
        bias_um = (centred + per_spacing * self.off_centre**2) * change_um
        weight = change_um**2 / (change_um**2 + bias_um**2 + detail.sigma.offset_um**2)
        return weight * detail.value.offset_um

    @property
    def _detail(self) -> DetailEstimate | None:
        if self.is_overgrown or self.fit.detail is None:
            return None
        return self.fit.detail.beyond(self.calibrated.usual_detail)

    @property
    def xy_sigma_um(self) -> float:
        """The XY error on each axis."""
        change_px = THRESHOLDS.change_error[1] * self._change * self.calibrated.reference.scale
        covariance = self.fit.shift_covariance + change_px**2 * np.eye(2)
        return self.calibrated.stage_map.sigma_um(self.fit.pose.shift_px, covariance)

    @property
    def _change(self) -> float:
        in_shape = max(self.calibrated.best_match - self.fit.best_match, 0)
        weight, unfaded_gain = THRESHOLDS.fading_change
        in_contrast = weight * max(unfaded_gain - self.fit.gain, 0)
        return float(np.sqrt(in_shape + in_contrast**2))


class Matcher:
    """Finds and judges candidates, using the references and the last accepted match."""

    def __init__(
        self, original: CalibratedReference, renewed: CalibratedReference | None = None
    ) -> None:
        self.original = original
        self.calibrated = renewed or original
        self.gain = self.match = 1.0
        """Those of the last accepted `Fit`."""
        self._residual_pose = Pose(np.zeros(2))  # the part that the stage cannot correct

    @property
    def tolerance_px(self) -> float:
        """The largest distance from the expected place that still counts as in place."""
        stage_map = self.calibrated.stage_map
        landing_px = stage_map.repeatability_um * float(np.linalg.norm(stage_map.px_per_um, 2))
        return THRESHOLDS.in_place_px * self.calibrated.reference.scale + 3 * landing_px

    def find_candidate(
        self, triplet: FrameTriplet, drift: Shift, *, nearby: bool = True
    ) -> CandidateMatch | None:
        """Return the best candidate near where `drift` puts it, or else anywhere in the frame."""
        trials = [(self.calibrated, 3 * self.tolerance_px)] if nearby else []
        trials.append((self.calibrated, np.inf))
        if self.calibrated is not self.original:  # the cause of the change may have gone
            trials.append((self.original, np.inf))
        best = None
        for calibrated, reach_px in trials:
            pose = self._pose(calibrated, triplet, drift)
            fit = triplet.match(calibrated.reference, pose, reach_px)
            is_better = fit and (best is None or fit.match > best.fit.match)
            if fit and is_better and self._has_enough_contrast(triplet, fit):
                best = CandidateMatch(calibrated, triplet, fit)
            if best and best.fit.match > THRESHOLDS.sufficient_match * self.match:
                break
        return best

    def is_accepted(self, candidate: CandidateMatch, expected: Shift) -> bool:
        """Return whether a candidate can be reported as a measurement.

        A chance match is least likely at the expected place, so more is required elsewhere. Still
        more is required of a small speck, which resembles every other speck.
        """
        calibrated, triplet, fit = candidate
        reference, spacing = calibrated.reference, candidate.spacing_um
        is_a_probe = abs(triplet.frames[0].z_um - triplet.frames[-1].z_um) > 3 * spacing
        if is_a_probe or triplet.defect or fit.focus_sigma_um > THRESHOLDS.max_sigma * spacing:
            return False

        gain_change = max(fit.gain / self.gain, self.gain / fit.gain)
        if candidate.off_centre > 1:
            # From one side, a fainter mark near focus resembles a stronger one further off.
            unchanged = (
                gain_change < THRESHOLDS.outside_gain_change
                and fit.match > THRESHOLDS.outside_match * self.match
            )
            if not unchanged or candidate.off_centre > THRESHOLDS.max_off_centre:
                return False

        error_px = fit.pose.shift_px - self._pose(calibrated, triplet, expected).shift_px
        speck_match, rich_match = THRESHOLDS.match_elsewhere
        visible_in_place, visible_elsewhere = THRESHOLDS.min_visible
        if np.linalg.norm(reference.directions @ error_px) < self.tolerance_px:
            needed = THRESHOLDS.match_in_place
            if abs(candidate.drift.z - expected.z) > THRESHOLDS.z_jump * spacing:
                as_before = min(self.match + THRESHOLDS.match_decline, 1) * calibrated.match
                needed = max(rich_match * as_before, needed)
            return fit.match >= needed and fit.visible >= visible_in_place

        tiles, tile_range = reference.effective_tiles * fit.visible, THRESHOLDS.speck_and_rich_tiles
        needed = float(np.interp(tiles, tile_range, (speck_match, rich_match)))
        is_far = np.linalg.norm(error_px) > THRESHOLDS.far_in_extents * reference.extent_px.max()
        if is_far and fit.significance < THRESHOLDS.far_significance:
            needed = speck_match
        return bool(
            fit.match >= needed * calibrated.match
            and fit.visible >= visible_elsewhere
            and gain_change <= np.interp(tiles, tile_range, THRESHOLDS.gain_change_elsewhere)
        )

    def remember(self, candidate: CandidateMatch) -> None:
        """Record an accepted candidate, with which later ones are compared."""
        self.calibrated, triplet, fit = candidate
        self.gain, self.match = fit.gain, fit.match
        drift_um = np.array(candidate.drift[:2])
        mapped_px = self.calibrated.stage_map.shift_px(triplet.offset_um, drift_um)
        directions = self.calibrated.reference.directions
        left_px = directions.T @ directions @ (fit.pose.shift_px - mapped_px)
        self._residual_pose = Pose(left_px, fit.pose.rotation_rad)

    def move_zero(self, baseline: FocusBaseline) -> None:
        """Continue with a better baseline for the original reference."""
        self.original = self.calibrated = replace(self.original, baseline=baseline)

    def renew(self, calibrated: CalibratedReference) -> None:
        """Continue with a reference that was just recorded."""
        self.calibrated, self.gain, self.match = calibrated, 1.0, calibrated.match
        self._residual_pose = self._residual_pose._replace(rotation_rad=0.0)

    def _has_enough_contrast(self, triplet: FrameTriplet, fit: Fit) -> bool:
        """Reject low-contrast fits: a very blurred mark matches every Z weakly."""
        span_um = abs(triplet.frames[0].z_um - triplet.frames[-1].z_um)
        is_among_frames = abs(fit.focus_um - triplet.centre_um) < 0.75 * span_um
        return fit.gain > THRESHOLDS.candidate_gain[0 if is_among_frames else 1] * self.gain

    def _pose(self, calibrated: CalibratedReference, triplet: FrameTriplet, drift: Shift) -> Pose:
        shift_px = calibrated.stage_map.shift_px(triplet.offset_um, np.array(drift[:2]))
        return Pose(shift_px + self._residual_pose.shift_px, self._residual_pose.rotation_rad)
