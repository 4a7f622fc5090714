"""`method: lock`: match three frames of a marker to its reference stack."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ipfs.acquisition.tracking import lock_teach
from napari_ipfs.acquisition.tracking.follower import MarkerView, Measurement, Shift
from napari_ipfs.acquisition.tracking.lock_anchor import Anchor, Sighting
from napari_ipfs.acquisition.tracking.lock_look import Look, take_look, within_radius
from napari_ipfs.acquisition.tracking.lock_search import Search
from napari_ipfs.experiment.settings import FocusSettings, Marker, Region
from napari_ipfs.focus.lock.fit import Place
from napari_ipfs.focus.lock.tiles import Floats
from napari_ipfs.focus.sharpness import sharpness

# Uncertainties, in spacings. A spacing is about one depth of field.
_GOOD_ENOUGH = 1 / 70
_USELESS = 1 / 10
_MAX_LOOKS = 5
_MAX_APPROACHES = 4

# A likeness is less often chance where the mark was expected than anywhere else.
_MATCH_IN_PLACE = 0.3
_MATCH_ELSEWHERE = 0.6

_SLACK_PX = 8  # the stage follows the mark once it is this far off
_FADED = 0.6
_CHANGED = 0.8


class LockFollower:
    """Measures a marker's drift in XYZ. See `Follower`."""

    def __init__(self, view: MarkerView, marker: Marker, focus_settings: FocusSettings) -> None:
        self._view, self._marker, self._focus = view, marker, focus_settings
        self._offset_um: Floats = np.zeros(2)
        self._unexplained = Place(np.zeros(2))  # what the stage cannot take out
        self._gain = 1.0
        self._match = 1.0
        self._look_s = 0.0
        self._lead: Shift | None = None  # a likeness that there was no time to follow up
        self._search: Search | None = None
        self._changed_visits = 0
        self._warned: set[str] = set()
        self._curve: list[tuple[float, float]] = []

    @property
    def region(self) -> Region:
        """The part of the frame that is measured, while there is no drift."""
        return self._region

    def teach(self) -> Measurement:
        """Record the reference. Drift is zero at the moment of this call."""
        self._region, sighting = lock_teach.teach(self._view, self._marker, self._focus)
        self._original = self._anchor = sighting.anchor
        self._curve = []
        self._note_frames(sighting.look)
        return replace(self._combine([sighting]), drift=Shift())

    def reference(self) -> Mapping[str, NDArray[Any]]:
        """Return the reference as plain arrays, with its renewal if the mark has changed."""
        arrays = self._original.to_arrays()
        arrays["region"] = np.array(list(self._region.model_dump().values()))
        if self._anchor is not self._original:
            arrays |= {f"renewed_{key}": array for key, array in self._anchor.to_arrays().items()}
        return arrays

    def restore(self, reference: Mapping[str, NDArray[Any]]) -> None:
        """Take up a stored reference in place of `teach`."""
        x, y, width, height = map(int, reference["region"])
        self._region = Region(x=x, y=y, width=width, height=height)
        self._original = self._anchor = Anchor.from_arrays(reference)
        renewed = {
            key.removeprefix("renewed_"): reference[key]
            for key in reference
            if key.startswith("renewed_")
        }
        if renewed:
            self._anchor = Anchor.from_arrays(renewed)

    def measure(self, expected: Shift, deadline_s: float) -> Measurement:
        """Measure the total drift, and search until the deadline if the mark is not there."""
        self._curve = []
        target, self._lead = self._lead or expected, None
        glance = self._look_at(target)
        found = self._close_in(self._recognise(glance, target), expected, deadline_s)
        if found is None:
            found = self._go_on_searching(glance, expected, deadline_s)
        if found is None:
            return self._lost(glance)
        self._search = None
        sightings = self._repeat_if_noisy(found, deadline_s)
        measurement = self._combine(sightings)
        return self._watch_for_change(sightings[-1], measurement, deadline_s)

    def _look_at(self, drift: Shift) -> Look:
        anchor, xy = self._anchor, np.array(drift[:2])
        stage_map = anchor.stage_map
        astray_px = stage_map.px_per_um @ (xy - self._offset_um)
        if np.linalg.norm(astray_px) > _SLACK_PX * anchor.reference.scale:
            wanted = self._offset_um + stage_map.move_um(astray_px)
            self._offset_um = within_radius(wanted, self._focus.xy_search_radius)
        return self._take(anchor.zero.z_um + drift.z, anchor.reference.spacing_um, self._offset_um)

    def _take(self, centre_um: float, spacing_um: float, offset_um: Floats) -> Look:
        look = take_look(self._view, centre_um, spacing_um, offset_um)
        self._look_s = look.duration_s
        self._note_frames(look)
        return look

    def _note_frames(self, look: Look) -> None:
        metric, normalize = self._focus.metric, self._focus.normalize
        self._curve += [
            (frame.z_um, sharpness(frame.image[self._region.slices], metric, normalize=normalize))
            for frame in look.frames
        ]

    def _has_time(self, deadline_s: float, looks: float = 1) -> bool:
        return self._view.now() + looks * self._look_s < deadline_s

    def _expected_place(self, anchor: Anchor, look: Look, drift: Shift) -> Place:
        shift_px = anchor.stage_map.shift_px(look.offset_um, np.array(drift[:2]))
        return Place(shift_px + self._unexplained.shift_px, self._unexplained.turn)

    def _recognise(self, look: Look, drift: Shift, *, nearby: bool = True) -> Sighting | None:
        """Match a look near the expected place, and over the whole frame if that is poor."""
        trials = [(self._anchor, np.inf)]
        if nearby:
            trials.insert(0, (self._anchor, 3 * self._tolerance_px()))
            if self._anchor is not self._original:
                trials.append((self._original, np.inf))
        best = None
        for anchor, reach_px in trials:
            fit = look.match(anchor.reference, self._expected_place(anchor, look, drift), reach_px)
            if fit and (best is None or fit.match > best.fit.match + 0.05):
                best = Sighting(anchor, look, fit)
            if best and best.fit.match > 0.8 * self._match:
                break
        return best

    def _tolerance_px(self) -> float:
        stage_map = self._anchor.stage_map
        landing_px = stage_map.repeatability_um * float(np.linalg.norm(stage_map.px_per_um, 2))
        return 6 * self._anchor.reference.scale + 3 * landing_px

    def _close_in(
        self, sighting: Sighting | None, expected: Shift, deadline_s: float
    ) -> Sighting | None:
        """Follow a likeness until it is well centred, and return it only if it is the mark."""
        for remaining in reversed(range(_MAX_APPROACHES)):
            if sighting is None:
                return None
            trusted = self._is_the_mark(sighting, expected)
            if trusted and not self._could_do_better(sighting):
                return sighting
            if not remaining or not self._has_time(deadline_s):
                self._lead = sighting.drift if remaining and not trusted else None
                return sighting if trusted else None
            aim = sighting.drift
            was_centred = sighting.off_centre < 0.3 and sighting.fit.visible > 0.9
            following = self._recognise(self._look_at(aim), aim)
            if following is None or not self._is_the_mark(following, expected):
                if was_centred and remaining < _MAX_APPROACHES - 1:
                    return None
            sighting = following
        return None

    def _is_the_mark(self, sighting: Sighting, expected: Shift) -> bool:
        anchor, look, fit = sighting
        spacing = anchor.reference.spacing_um
        if abs(look.frames[0].z_um - look.centre_um) > 1.01 * spacing or look.repeats_a_frame:
            return False
        astray_px = fit.place.shift_px - self._expected_place(anchor, look, expected).shift_px
        in_place = np.linalg.norm(astray_px) < self._tolerance_px()
        needed = _MATCH_IN_PLACE if in_place else _MATCH_ELSEWHERE * min(self._match + 0.2, 1)
        if sighting.off_centre > 1:
            # From one side, a fainter mark near focus resembles a stronger one further off.
            if sighting.off_centre > 3.5 or not 0.8 < fit.gain / self._gain < 1.25:
                return False
            needed = max(needed, 0.85 * self._match)
        return (
            fit.match >= max(needed, _MATCH_IN_PLACE)
            and fit.visible >= (0.25 if in_place else 0.4)
            and sighting.z_sigma_um < _USELESS * spacing
        )

    def _could_do_better(self, sighting: Sighting) -> bool:
        """Return whether a look centred on this one's result would be worth its frames."""
        anchor, look, fit = sighting
        spacing = anchor.reference.spacing_um
        low, high = self._view.z_bounds
        reachable_um = min(max(fit.focus_um, low + spacing), high - spacing)
        if abs(reachable_um - look.centre_um) > 0.7 * spacing:
            if sighting.z_sigma_um > _GOOD_ENOUGH * spacing:
                return True
        centred_um = within_radius(np.array(sighting.drift[:2]), self._focus.xy_search_radius)
        astray_px = np.linalg.norm(anchor.stage_map.px_per_um @ (centred_um - look.offset_um))
        return bool(astray_px > 3 * self._tolerance_px())

    def _repeat_if_noisy(self, first: Sighting, deadline_s: float) -> list[Sighting]:
        sightings = [first]
        goal_um = _GOOD_ENOUGH * first.anchor.reference.spacing_um
        for _ in range(_MAX_LOOKS - 1):
            if sum((goal_um / each.z_sigma_um) ** 2 for each in sightings) >= 1:
                break
            if not self._has_time(deadline_s):
                break
            aim = sightings[-1].drift
            again = self._recognise(self._look_at(aim), aim)
            if again and self._is_the_mark(again, aim):
                apart = abs(again.drift.z - aim.z) / np.hypot(again.z_sigma_um, first.z_sigma_um)
                sightings = [*sightings, again] if apart < 5 else [again]  # never across a jump
        return sightings

    def _go_on_searching(self, glance: Look, expected: Shift, deadline_s: float) -> Sighting | None:
        if self._search is None:
            focus = self._focus
            self._search = Search(self._view, self._anchor, focus.z_range, focus.xy_search_radius)
        self._search.resume(glance, self._anchor.zero.z_um + expected.z)
        while (probe := self._search.next_probe()) and self._has_time(deadline_s):
            look = self._take(*probe)
            self._search.done(look)
            here = Shift(*look.offset_um, expected.z)
            likeness = self._recognise(look, here, nearby=False)
            if found := self._close_in(likeness, expected, deadline_s):
                return found
        return None

    def _lost(self, glance: Look) -> Measurement:
        assert self._search is not None
        region = glance.frames[len(glance.frames) // 2].image[self._region.slices]
        if np.mean(region >= self._view.saturation) > 0.9:
            note = "the frames are overexposed"
        elif region.min() == region.max():
            note = "the frames are blank"
        elif glance.repeats_a_frame:
            note = "the camera repeated a frame"
        else:
            note = "nothing matches the reference"
        return Measurement(
            drift=None,
            curve=tuple(self._curve),
            image=region.copy(),
            searching=bool(self._lead or self._search.next_probe()),
            note=note,
        )

    def _combine(self, sightings: list[Sighting]) -> Measurement:
        """Average the looks of one visit, and remember how the mark looked."""
        anchor, look, fit = last = sightings[-1]
        weights = np.array([each.z_sigma_um**-2 for each in sightings])
        drift = Shift(*map(float, np.average([each.drift for each in sightings], 0, weights)))
        # Errors that come from the mark, and not from noise, are the same in every look.
        seen_um = np.hypot(weights.sum() ** -0.5, 0.3 * last.z_sigma_um)
        drive_um = anchor.zero.repeatability_um / np.sqrt(len(sightings))

        self._anchor, self._gain, self._match = anchor, fit.gain, fit.match
        mapped_px = anchor.stage_map.shift_px(look.offset_um, np.array(last.drift[:2]))
        directions = anchor.reference.measurable_directions()
        left_px = directions.T @ directions @ (fit.place.shift_px - mapped_px)
        self._unexplained = Place(left_px, fit.place.turn)

        nearest = min(look.frames, key=lambda frame: abs(frame.z_um - fit.focus_um)).image
        size = np.array([self._region.height, self._region.width])
        moved = [self._region.y, self._region.x] + fit.place.shift_px
        top, left = np.clip(np.rint(moved).astype(int), 0, nearest.shape - size)
        return Measurement(
            drift=drift,
            z_uncertainty_um=float(np.linalg.norm([seen_um, drive_um, anchor.zero.sigma_um])),
            xy_uncertainty_um=last.xy_sigma_um,
            match=fit.match,
            curve=tuple(self._curve),
            image=nearest[top : top + size[0], left : left + size[1]].copy(),
        )

    def _watch_for_change(
        self, last: Sighting, measurement: Measurement, deadline_s: float
    ) -> Measurement:
        """Warn of a mark that fades or changes, and renew a reference that has gone stale."""
        fit, note = last.fit, ""
        worries = {}
        if fit.gain < _FADED:
            worries["fading"] = (
                f"is fading: it has {fit.gain:.0%} of its contrast left. It is still followed. "
                "If oil is dissolving the ink, use a scratch or an oil-proof mark next time."
            )
        changed = fit.match < _CHANGED * last.anchor.match
        self._changed_visits = self._changed_visits + 1 if changed else 0
        if self._changed_visits >= 2:
            worries["changing"] = (
                f"is changing: only {fit.match:.0%} of it looks as it did. It is still followed. "
                "Look for bubbles, cells or dissolving ink."
            )
            # Bubbles and cells leave part of the mark as it was. Then the old reference is best.
            all_over = fit.best_match < 0.9 * last.anchor.match
            if all_over and self._has_time(deadline_s, lock_teach.LOOKS_IN_A_RENEWAL):
                self._changed_visits = -3  # a renewal that fails is not tried at every visit
                if renewed := lock_teach.renew(self._view, last):
                    self._anchor, self._gain, self._match = renewed, 1.0, renewed.match
                    self._unexplained = self._unexplained._replace(turn=0.0)
                    note = "the reference was renewed"
        if np.hypot(*last.drift[:2]) > self._focus.xy_search_radius:
            worries["leaving"] = (
                "has drifted beyond xy_search_radius, and will be lost if it leaves the frame."
            )
        worry = next((key for key in worries if key not in self._warned), None)
        if worry:
            self._warned.add(worry)
        return replace(measurement, note=note, warning=worries[worry] if worry else "")
