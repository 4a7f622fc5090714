"""`method: lock`: match three frames of a marker to its reference stack."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ipfs.experiment import FocusSettings, Marker, Region
from napari_ipfs.focus import Floats, sharpness
from napari_ipfs.focus.lock import THRESHOLDS, LearningTrend, StageMap
from napari_ipfs.tracking.lock import learning
from napari_ipfs.tracking.lock.health import MarkerHealth
from napari_ipfs.tracking.lock.matching import CalibratedReference, CandidateMatch, Matcher
from napari_ipfs.tracking.lock.search import Search
from napari_ipfs.tracking.lock.triplet import REPEATED, FrameTriplet, acquire_triplet
from napari_ipfs.tracking.protocol import MarkerImager, Measurement, Shift

_RENEWED, _TREND = "renewed_", "trend_"
_XY_WARNINGS = {
    0: "did not move in the frame as the stage did, so it corrects no XY drift. Check the stage.",
    1: "shows XY drift in one direction only, as a straight edge does. Choose a corner for both.",
}


class LockMethod:
    """Measures a marker's drift in XYZ. See `DriftMethod`."""

    def __init__(self, imager: MarkerImager, marker: Marker, focus_settings: FocusSettings) -> None:
        self._imager, self._marker, self._focus = imager, marker, focus_settings
        self._health = MarkerHealth(focus_settings.xy_search_radius)
        self._offset_um: Floats = np.zeros(2)
        self._triplet_s = 0.0
        self._trend: LearningTrend | None = None
        self._search = Search(imager, focus_settings)
        # These three belong to the measurement under way.
        self._deadline_s = 0.0
        self._cut_short = False
        self._curve: list[tuple[float, float]] = []

    @property
    def region(self) -> Region:
        """The part of the frame that is measured, while there is no drift."""
        return self._region

    @property
    def stage_map(self) -> StageMap:
        """The camera against the stage, as far as the mark shows it."""
        return self._matcher.original.stage_map

    def learn(self) -> Measurement:
        """Record the reference. Drift is zero at the moment of this call."""
        self._region, candidate, self._trend = learning.learn(
            self._imager, self._marker, self._focus
        )
        self._matcher = Matcher(candidate.calibrated)
        self._curve = self._sharpness_curve(candidate.triplet)
        directions = candidate.calibrated.stage_map.directions
        is_limited = self._focus.correct_xy and directions in _XY_WARNINGS
        warnings = {"xy": _XY_WARNINGS[directions]} if is_limited else {}
        return replace(self._combine([candidate], 0.0), drift=Shift(), warnings=warnings)

    def reference(self) -> Mapping[str, NDArray[Any]]:
        """Return the reference as plain arrays, with its renewal if the mark has changed."""
        matcher, region = self._matcher, self._region
        arrays = matcher.original.to_arrays()
        arrays["region"] = np.array([region.x, region.y, region.width, region.height])
        if matcher.calibrated is not matcher.original:
            arrays |= {
                _RENEWED + key: array for key, array in matcher.calibrated.to_arrays().items()
            }
        if self._trend:  # the zero is not refined yet
            arrays |= {_TREND + key: np.array(each) for key, each in self._trend._asdict().items()}
        return arrays

    def use_reference(self, reference: Mapping[str, NDArray[Any]]) -> None:
        """Use a stored reference instead of `learn`. This moves nothing."""
        x, y, width, height = map(int, reference["region"])
        self._region = Region(x=x, y=y, width=width, height=height)
        renewed = {key[len(_RENEWED) :]: reference[key] for key in reference if _RENEWED in key}
        self._matcher = Matcher(
            CalibratedReference.from_arrays(reference),
            CalibratedReference.from_arrays(renewed) if renewed else None,
        )
        trend: list[Any] = [reference.get(_TREND + key) for key in LearningTrend._fields]
        self._trend = None if trend[0] is None else LearningTrend(*trend)

    def apply(self, stored: Measurement) -> None:
        """Note how the mark looked in a stored measurement."""
        self._matcher.gain, self._matcher.match = stored.contrast, stored.match
        self._health.count(stored.contrast, stored.match / self._matcher.calibrated.match)

    def measure(self, expected: Shift, deadline_s: float) -> Measurement:
        """Measure the total drift, and search until the deadline if the mark is not there."""
        self._deadline_s, self._cut_short, self._curve = deadline_s, False, []
        if self._search.deferred:
            (drift, moves_left), self._search.deferred = self._search.deferred, None
            triplet, candidate = self._find_at(drift)
            found = self._recenter(candidate, expected, moves_left)
        elif self._search.is_probe_due:
            triplet, found = self._try_probe(expected)
        else:
            triplet, candidate = self._find_at(expected)
            found = self._recenter(candidate, expected, THRESHOLDS.max_centring_moves)
            if not found and not triplet.has_no_signal:
                self._search.not_found(triplet, self._matcher.calibrated, expected)
        if not found and not triplet.has_no_signal:
            while not found and self._search.next_probe and self._has_time():
                _, found = self._try_probe(expected)
        if not found:
            return self._lost(triplet)

        self._search = Search(self._imager, self._focus)
        candidates = self._repeat_if_noisy(found)
        if is_refined := self._refine_zero(candidates[-1]):
            candidates = [each._replace(calibrated=self._matcher.original) for each in candidates]
        correction_um = self._correction_um(candidates)
        measurement = self._combine(candidates, correction_um)
        self._matcher.remember(candidates[-1])
        warnings = self._health.update(candidates[-1])
        renewed = self._health.needs_renewal and self._renew(candidates[-1], correction_um)
        note = "the reference was renewed" if renewed else ""
        return replace(
            measurement,
            contrast=self._matcher.gain,
            warnings=warnings,
            note=note,
            cut_short=self._cut_short,
            renewed=renewed or is_refined,
        )

    def _refine_zero(self, found: CandidateMatch) -> bool:
        """Fit the baseline again, once enough time has passed to show the rate of the drift."""
        trend, time_s = self._trend, found.triplet.time_s
        if trend is None or time_s < trend.refinable_from_s:
            return False
        self._trend = None
        if self._matcher.calibrated is not self._matcher.original:
            return False
        self._matcher.move_zero(trend.baseline((time_s, found.fit.focus_um)))
        return True

    def _try_probe(self, expected: Shift) -> tuple[FrameTriplet, CandidateMatch | None]:
        probe = self._search.next_probe
        assert probe is not None
        triplet = self._acquire(*probe)
        self._search.probe_done(triplet)
        x, y = map(float, triplet.offset_um)
        candidate = self._matcher.find_candidate(triplet, Shift(x, y, expected.z), nearby=False)
        return triplet, self._recenter(candidate, expected, THRESHOLDS.max_centring_moves)

    def _recenter(
        self, candidate: CandidateMatch | None, expected: Shift, moves_left: int
    ) -> CandidateMatch | None:
        """Move toward a candidate until it is centred. Return its last accepted match, if any."""
        centred, in_view = THRESHOLDS.centred
        accepted = None
        while candidate is not None:
            is_accepted = self._matcher.is_accepted(candidate, expected)
            accepted = candidate if is_accepted else accepted
            if not moves_left or (is_accepted and not self._is_far_from_centre(candidate)):
                break
            moves_left -= 1
            if not self._has_time():
                if not accepted:
                    self._search.deferred = candidate.drift, moves_left
                break
            _, candidate = self._find_at(candidate.drift)
            if candidate and candidate.off_centre < centred and candidate.fit.visible > in_view:
                moves_left = 0  # another move would not improve the view
        return accepted

    def _is_far_from_centre(self, candidate: CandidateMatch) -> bool:
        """Return whether the stage could show the mark much nearer to its place in the frame."""
        calibrated, triplet, _ = candidate
        centred_um = self._within_radius(np.array(candidate.drift[:2]))
        displacement_px = calibrated.stage_map.px_per_um @ (centred_um - triplet.offset_um)
        return bool(np.linalg.norm(displacement_px) > 3 * self._matcher.tolerance_px)

    def _repeat_if_noisy(self, first: CandidateMatch) -> list[CandidateMatch]:
        """Take more triplets until their weighted mean is precise enough."""
        candidates = [first]
        goal_um = THRESHOLDS.target_sigma * first.spacing_um
        for _ in range(THRESHOLDS.max_triplets - 1):
            is_precise = sum((goal_um / each.random_sigma_um) ** 2 for each in candidates) >= 1
            if is_precise or not self._has_time():
                break
            aim = candidates[-1].drift
            _, again = self._find_at(aim)
            if again and self._matcher.is_accepted(again, aim):
                noise_um = np.hypot(again.random_sigma_um, first.random_sigma_um)
                has_jumped = abs(again.drift.z - aim.z) > THRESHOLDS.repeat_jump_sigmas * (
                    noise_um + goal_um
                )
                candidates = [again] if has_jumped else [*candidates, again]
        return candidates

    def _correction_um(self, candidates: list[CandidateMatch]) -> float:
        """Cross-check the fit by the peak of detail, and return what to add to its focus."""
        last = candidates[-1]
        correction_um = float(np.mean([each.correction_um for each in candidates]))
        is_small = last.change_sigma_um < THRESHOLDS.close_check * last.spacing_um
        if last.is_overgrown or is_small or not self._has_time():
            return correction_um
        # A change moves the focus of fine detail least, and that detail shows only near focus.
        spacing_um = THRESHOLDS.close_spacing * last.spacing_um
        close = self._acquire(last.fit.focus_um + correction_um, spacing_um, last.triplet.offset_um)
        fit = close.match(last.calibrated.reference, last.fit.pose, self._matcher.tolerance_px)
        if fit is None or fit.detail is None:
            return correction_um
        offset_um = fit.focus_um + fit.detail.value.offset_um - last.fit.focus_um
        if abs(offset_um) > THRESHOLDS.max_detail_offset * last.spacing_um:
            return correction_um
        weight = 1 / (1 + (fit.detail.sigma.offset_um / last.change_sigma_um) ** 2)
        return correction_um + weight * (offset_um - correction_um)

    def _renew(self, last: CandidateMatch, correction_um: float) -> bool:
        if not self._has_time(learning.TRIPLETS_PER_RENEWAL):
            return False
        self._health.renewal_tried()
        if calibrated := learning.renew(self._imager, last, correction_um):
            self._matcher.renew(calibrated)
        return calibrated is not None

    def _find_at(self, drift: Shift) -> tuple[FrameTriplet, CandidateMatch | None]:
        """Take a triplet where this drift would put the mark, and match it."""
        calibrated = self._matcher.calibrated
        displacement_px = calibrated.stage_map.px_per_um @ (np.array(drift[:2]) - self._offset_um)
        if (
            np.linalg.norm(displacement_px)
            > THRESHOLDS.stage_deadband_px * calibrated.reference.scale
        ):
            wanted_um = self._offset_um + calibrated.stage_map.move_um(displacement_px)
            self._offset_um = self._within_radius(wanted_um)
        centre_um = calibrated.baseline.z_um + drift.z
        triplet = self._acquire(centre_um, calibrated.reference.spacing_um, self._offset_um)
        return triplet, self._matcher.find_candidate(triplet, drift)

    def _acquire(self, centre_um: float, spacing_um: float, offset_um: Floats) -> FrameTriplet:
        """Take a triplet, and take it once more if it has a defect."""
        for is_retake in (False, True):
            triplet = acquire_triplet(self._imager, centre_um, spacing_um, offset_um)
            self._triplet_s = triplet.duration_s
            self._curve += self._sharpness_curve(triplet)
            is_defective = triplet.defect and (triplet.defect != REPEATED or triplet.has_no_signal)
            if is_retake or not is_defective or not self._has_time():
                break
        return triplet

    def _within_radius(self, offset_um: Floats) -> Floats:
        """Return the nearest stage offset that `xy_search_radius` allows."""
        radius_um, distance = self._focus.xy_search_radius, float(np.linalg.norm(offset_um))
        return offset_um * (radius_um / distance * (1 - 1e-12) if distance > radius_um else 1)

    def _has_time(self, triplets: float = 1) -> bool:
        """Return whether these triplets fit before the deadline. If not, note that as a cut."""
        needed_s = THRESHOLDS.time_margin * triplets * self._triplet_s
        has_time = self._imager.now() + needed_s < self._deadline_s
        self._cut_short |= not has_time
        return has_time

    def _sharpness_curve(self, triplet: FrameTriplet) -> list[tuple[float, float]]:
        metric, normalize = self._focus.metric, self._focus.normalize
        return [
            (frame.z_um, sharpness(frame.image[self._region.slices], metric, normalize=normalize))
            for frame in triplet.frames
        ]

    def _lost(self, triplet: FrameTriplet) -> Measurement:
        has_places_left = bool(self._search.deferred or self._search.next_probe)
        return Measurement(
            drift=None,
            curve=tuple(self._curve),
            image=triplet.images[len(triplet.frames) // 2][self._region.slices].copy(),
            searching=has_places_left and not triplet.has_no_signal,
            note=triplet.defect or "nothing matches the reference",
        )

    def _combine(self, candidates: list[CandidateMatch], correction_um: float) -> Measurement:
        """Average the triplets of one measurement, weighted by their inverse variances."""
        calibrated, triplet, fit = last = candidates[-1]
        weights = np.array([each.random_sigma_um**-2 for each in candidates])
        drift = np.average([each.drift for each in candidates], axis=0, weights=weights)
        drift[2] += correction_um
        z_errors_um = [
            weights.sum() ** -0.5,
            fit.focus_sigma_um if last.is_changed else 0.0,  # averaging does not reduce that
            THRESHOLDS.applied_scatter * calibrated.baseline.repeatability_um,
            THRESHOLDS.drive_step_error_um,
            calibrated.baseline.sigma_um + last.change_sigma_um,
        ]
        nearest = min(triplet.frames, key=lambda frame: abs(frame.z_um - fit.focus_um)).image
        size = np.array([self._region.height, self._region.width])
        corner = np.rint(np.add((self._region.y, self._region.x), fit.pose.shift_px))
        top, left = np.clip(corner.astype(int), 0, nearest.shape - size)
        return Measurement(
            drift=Shift(*map(float, drift)),
            z_uncertainty_um=float(np.linalg.norm(z_errors_um)),
            xy_uncertainty_um=last.xy_sigma_um,
            match=fit.match,
            curve=tuple(self._curve),
            image=nearest[top : top + size[0], left : left + size[1]].copy(),
        )
