"""Learns a marker, and renews its reference when the mark has changed.

Learning has four steps: survey the depth of the mark, record a reference stack, calibrate the
stage, and fit the baseline. `docs/lock.md` describes them.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_ipfs.errors import MarkerError
from napari_ipfs.experiment import FocusSettings, Marker, Region
from napari_ipfs.focus import MAX_SIDE, Floats, Image, choose_region
from napari_ipfs.focus.arrays import shrink
from napari_ipfs.focus.lock import (
    MARGIN,
    MIN_PLANES,
    SIDE,
    THRESHOLDS,
    Depth,
    DepthSurvey,
    DetailEstimate,
    Fit,
    LearningTrend,
    Pose,
    Reference,
    brightness,
    build_reference,
    has_stripes,
    in_frame,
    remove_stripes,
    tile_corners,
)
from napari_ipfs.tracking.lock.matching import CalibratedReference, CandidateMatch
from napari_ipfs.tracking.lock.stage_calibration import (
    CalibrationPoint,
    acquire_calibration_points,
    map_stage,
)
from napari_ipfs.tracking.lock.triplet import (
    REPEATED,
    FrameTriplet,
    acquire_planes,
    acquire_valid_triplet,
    find_defect,
    plan_planes,
)
from napari_ipfs.tracking.protocol import MarkerImager

_logger = logging.getLogger(__name__)

# In spacings. The planes are dense where triplets fall, and sparse where the image changes slowly.
_HALF_STACK = np.array([0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 1.8, 2.2, 2.7, 3.3, 4.0, 5.0])
_HEIGHTS = np.concatenate([-_HALF_STACK[::-1], [0.0], _HALF_STACK])
_OVERVIEW_SIDE = 256
_LEAST_REGION_SIDE = 256
_ZERO_POSE = Pose(np.zeros(2))

TRIPLETS_PER_RENEWAL = len(_HEIGHTS) / 3 + 2


def learn(
    imager: MarkerImager, marker: Marker, focus: FocusSettings, *, may_repeat: bool = True
) -> tuple[Region, CandidateMatch, LearningTrend]:
    """Learn a marker. Return its region, a first match to the new reference, and its trend."""
    start_s = imager.now()
    low, high = imager.z_bounds
    region, depth, survey_detail = _survey(imager, marker, focus)
    spacing = min(THRESHOLDS.spacing_in_half_widths * depth.half_width_um, (high - low) / 3.5)
    # Triplets must stay inside the stack, even where a Z bound shortens it.
    centre = min(max(depth.centre_um, low + 1.5 * spacing), high - 1.5 * spacing)
    triplets = [acquire_valid_triplet(imager, centre, spacing, np.zeros(2))]
    # A jump during the survey looks like a peak, but the mark is no longer sharp there.
    if may_repeat and _most_detail(triplets[-1]) < THRESHOLDS.survey_detail_left[0] * survey_detail:
        return learn(imager, marker, focus, may_repeat=False)

    shape, scale = triplets[0].images[0].shape, depth.scale
    box = (region.x, region.y, region.width, region.height)
    tiles = tile_corners(box, shape, scale).astype(float)
    is_last_try = False
    for attempt in range(1, THRESHOLDS.max_attempts + 1):
        is_last_try |= attempt == THRESHOLDS.max_attempts
        reference, triplet, moved_um = _record(imager, triplets[-1], centre, tiles, scale, spacing)
        triplets.append(triplet)
        if not (abs(moved_um) < THRESHOLDS.jump * spacing or is_last_try):
            centre += float(np.nan_to_num(moved_um))  # the slide may have jumped in mid-stack
            continue
        if triplet.defect or (home := triplet.match(reference, _ZERO_POSE)) is None:
            raise MarkerError(_no_match_message(depth, spacing, low, high, focus))
        around = acquire_calibration_points(
            imager, reference, home, min(shape), focus.xy_search_radius
        )
        # A jump near the middle of the stack shows only as scatter in the calibration points.
        focus_um = [home.focus_um, *(point.fit.focus_um for point in around)]
        if np.std(focus_um) < THRESHOLDS.jump * spacing or is_last_try:
            break
        centre, is_last_try = focus_um[-1], True  # a coarse drive would scatter at every try
        triplets.append(acquire_valid_triplet(imager, centre, spacing, np.zeros(2)))

    # A jump within the first triplet is taken for a small one, and leaves the stack far from focus.
    least_share = THRESHOLDS.survey_detail_left[attempt > 1]
    if may_repeat and _most_detail(triplets[-1]) < least_share * survey_detail:
        return learn(imager, marker, focus, may_repeat=False)

    fits = [triplet.match(reference, _ZERO_POSE) for triplet in triplets]
    points = [
        CalibrationPoint(triplet.time_s, triplet.offset_um, fit)
        for triplet, fit in zip(triplets, fits, strict=True)
        if fit and not triplet.defect
    ]
    points += around
    trend = LearningTrend(
        start_s,
        np.array([point.time_s for point in points]),
        np.array([point.fit.focus_um for point in points]),
        np.array([point.fit.focus_sigma_um for point in points]),
        np.array([point.offset_um for point in points]),
        jump_um=THRESHOLDS.jump * spacing / 3,
    )
    stage_map = map_stage(points, reference.directions, start_s)
    assert home is not None
    usual_detail = DetailEstimate.usual(point.fit.detail for point in points)
    calibrated = CalibratedReference(
        reference, trend.baseline(), stage_map, home.match, home.best_match, usual_detail
    )
    return region, CandidateMatch(calibrated, triplets[-1], home), trend


def _most_detail(triplet: FrameTriplet) -> float:
    return max(_coarse_detail(_overview(image)) for image in triplet.images)


def _advice_for_more_room(room_um: float, focus: FocusSettings) -> str:
    """Name the Z limits only if they, and not `max_drift`, are what narrows the marker's range."""
    if room_um < 2 * focus.max_drift - 1e-6:
        return "Its range ends at one of z_limits. Widen them only if that is safe."
    return "Choose a thinner mark with a sharper edge, or raise max_drift."


def _no_match_message(
    depth: Depth, spacing_um: float, low_um: float, high_um: float, focus: FocusSettings
) -> str:
    if depth.half_width_um > max(spacing_um, (high_um - low_um) / 3):
        return (
            f"changes too little between {low_um:g} and {high_um:g} µm to be tracked. "
            + _advice_for_more_room(high_um - low_um, focus)
        )
    return (
        "does not look the same twice, so it cannot be recognised. Choose a mark that is fixed to "
        "the glass, with its edge in view, or give it more light."
    )


def renew(
    imager: MarkerImager, last: CandidateMatch, correction_um: float
) -> CalibratedReference | None:
    """Record the mark as it looks now, and carry zero drift over from the old reference.

    `correction_um` is what was added to the focus of the last fit. Returns None if the two
    references do not agree well enough.
    """
    old = last.calibrated
    scale, spacing = old.reference.scale, old.reference.spacing_um
    # Use only the old tiles and their neighbours, to leave out anything that has grown nearby.
    around = SIDE * scale * np.array([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]])
    corners = np.unique((old.reference.corners[:, None] + around).reshape(-1, 2), axis=0)
    corners += np.rint(last.fit.pose.shift_px)
    corners = corners[in_frame(corners, last.triplet.images[0].shape, scale)]
    if not len(corners):
        return None
    try:
        reference, after, moved_um = _record(
            imager, last.triplet, last.fit.focus_um, corners, scale, spacing
        )
    except MarkerError as error:
        _logger.warning("The reference was not renewed, because the marker %s", error)
        return None
    pairs: list[tuple[Fit, Fit]] = []
    for triplet in (last.triplet, after):
        before_fit = triplet.match(old.reference, last.fit.pose, SIDE * scale)
        new_fit = triplet.match(reference, _ZERO_POSE, SIDE * scale)
        if (
            before_fit is None
            or new_fit is None
            or new_fit.match < THRESHOLDS.renewal_match * before_fit.match
        ):
            return None
        pairs.append((before_fit, new_fit))
    if not abs(moved_um) <= THRESHOLDS.jump * spacing or _has_foreign_objects(
        old.reference, reference
    ):
        return None

    # Both references are fitted to the same frames, so the stage's errors cancel.
    step_um = np.mean([new.focus_um - was.focus_um for was, new in pairs]) - correction_um
    step_px = np.mean([new.pose.shift_px - was.pose.shift_px for was, new in pairs], axis=0)
    sigma_um = old.baseline.sigma_um + last.change_sigma_um  # correlated errors add linearly
    return CalibratedReference(
        reference,
        old.baseline._replace(z_um=float(old.baseline.z_um + step_um), sigma_um=float(sigma_um)),
        replace(
            old.stage_map,
            origin_px=old.stage_map.origin_px + step_px,
            repeatability_um=float(np.nan_to_num(last.xy_sigma_um)),
        ),
        pairs[-1][1].match,
        pairs[-1][1].best_match,
        old.usual_detail._replace(value=DetailEstimate.usual(new.detail for _, new in pairs).value),
    )


def _has_foreign_objects(old: Reference, new: Reference) -> bool:
    """Return whether much of the new detail is in focus where none of the old was."""
    old_um, old_detail = old.sharpest_heights_um()
    new_um, new_detail = new.sharpest_heights_um()
    low, high = np.quantile(old_um, (0.1, 0.9), weights=old_detail, method="inverted_cdf")
    margin_um = THRESHOLDS.foreign_distance * old.spacing_um
    is_foreign = (new_um < low - margin_um) | (new_um > high + margin_um)
    return bool(np.average(is_foreign, weights=new_detail) > THRESHOLDS.foreign_share)


def _record(
    imager: MarkerImager,
    before: FrameTriplet,
    centre_um: float,
    corners: Floats,
    scale: int,
    spacing_um: float,
) -> tuple[Reference, FrameTriplet, float]:
    """Record a stack between two triplets, and correct its heights for the drift between them.

    Returns the reference, the second triplet, and that drift, which is NaN if either triplet does
    not match.
    """
    planes = np.unique(plan_planes(imager, centre_um, spacing_um, _HEIGHTS))
    planes = planes[np.diff(planes, prepend=-np.inf) > 0.1 * spacing_um]
    times_s = {}

    def stack() -> Iterator[tuple[float, Image]]:
        last = before.images[-1]
        for frame in acquire_planes(imager, planes, before.offset_um):
            if not find_defect([last, frame.image], imager.saturation):
                times_s[frame.z_um], last = imager.now(), frame.image
                yield frame.z_um - centre_um, np.nan_to_num(last, posinf=0, neginf=0)
        if len(times_s) < MIN_PLANES:
            raise MarkerError(
                "gives too few usable frames to be recorded. Check the camera and the lamp, and "
                "that z_limits leave room around the marker."
            )

    reference = build_reference(stack(), corners, scale=scale, spacing_um=spacing_um)
    after = acquire_valid_triplet(imager, centre_um, spacing_um, before.offset_um)
    first, second = (triplet.match(reference, _ZERO_POSE) for triplet in (before, after))
    if first is None or second is None:
        return reference, after, np.nan
    moved_um = second.focus_um - first.focus_um
    if after.time_s > before.time_s:
        taken_s = np.array([times_s[z] for z in sorted(times_s)])
        drift_um = moved_um * (taken_s - taken_s.mean()) / (after.time_s - before.time_s)
        heights = reference.heights_um - drift_um
        if np.all(np.diff(heights) > 0):
            reference = replace(reference, heights_um=heights)
    return reference, after, moved_um


def _survey(
    imager: MarkerImager, marker: Marker, focus: FocusSettings
) -> tuple[Region, Depth, float]:
    """Return the region to measure, its depth, and the most detail that any frame had.

    Raises MarkerError if nothing is in focus.
    """
    low, high = imager.z_bounds
    if low >= high:
        raise MarkerError(f"has no room to move in Z. {_advice_for_more_room(0, focus)}")
    start = min(max(marker.z, low), high)
    frames = _SurveyFrames(imager, start)
    first = frames.at(start)
    _check_frame(first, marker.region)

    def depth_in(region: Region) -> Depth | None:
        curve = DepthSurvey(start, focus.z_step, (low, high), -imager.toward_sample)
        while (z_um := curve.next_plane()) is not None:
            image = first if z_um == start else frames.at(z_um)
            curve.add(z_um, image[region.slices], image)
        return curve.result()

    overviews = frames.overviews
    region = marker.region or _region_around(overviews[start], first.shape)
    depth = depth_in(region)
    if marker.region is None:
        # Dust on the camera is as sharp as any mark, but does not change with focus.
        sharp = depth.centre_um + depth.half_width_um / 2 if depth else start
        near, *_, far = (overviews[z] for z in sorted(overviews, key=lambda z: abs(z - sharp)))
        changing = _region_around(2 + near - far, first.shape)
        is_elsewhere = (
            max(abs(changing.x - region.x), abs(changing.y - region.y)) > region.width / 4
        )
        if is_elsewhere and (other := depth_in(changing)):
            region, depth = changing, other
    if depth is None:
        raise MarkerError(_no_depth_message(first[region.slices], frames, imager.saturation))
    return region, depth, max(map(_coarse_detail, overviews.values()))


def _overview(image: Image) -> Floats:
    """Return a small copy of a frame, with unit brightness."""
    return shrink(image, _OVERVIEW_SIDE) / brightness(image)


def _coarse_detail(overview: Floats) -> float:
    return float(np.var(ndimage.gaussian_laplace(overview, 1.5)))


class _SurveyFrames:
    """Takes single frames, retakes those with a defect, and keeps a small copy of each."""

    def __init__(self, imager: MarkerImager, start_um: float) -> None:
        self._imager = imager
        self._last = self._acquire(start_um)
        self.overviews: dict[float, Floats] = {}
        self.all_repeats = True
        self._has_stripes = False

    def at(self, z_um: float) -> Image:
        for _ in range(THRESHOLDS.max_attempts):
            before, self._last = self._last, self._acquire(z_um)
            defect = find_defect([before, self._last], self._imager.saturation)
            self.all_repeats &= defect == REPEATED
            if not defect:
                break
        if not self.overviews and not defect:  # both frames are then of the starting plane
            self._has_stripes = has_stripes(before, self._last)
        image = remove_stripes(self._last) if self._has_stripes else self._last
        self.overviews[z_um] = _overview(image)
        return image

    def _acquire(self, z_um: float) -> Image:
        (frame,) = self._imager.frames([z_um])
        return np.asarray(np.nan_to_num(frame.image, posinf=0, neginf=0))


def _region_around(overview: Floats, shape: tuple[int, ...]) -> Region:
    binning = shape[0] // len(overview)
    size = np.clip(np.array(shape[::-1]) // 2, _LEAST_REGION_SIDE, MAX_SIDE) // binning
    box = choose_region(overview, size=(int(size[0]), int(size[1])))
    x, y, width, height = (binning * value for value in box)
    return Region(x=x, y=y, width=width, height=height)


def _check_frame(image: Image, region: Region | None) -> None:
    rows, columns = image.shape
    least = SIDE + 2 * MARGIN
    if min(rows, columns) < least:
        raise MarkerError(
            f"cannot be tracked in a frame of {columns} × {rows} pixels. Use at least "
            f"{least} × {least} of the camera."
        )
    if region and (region.x + region.width > columns or region.y + region.height > rows):
        raise MarkerError(
            f"has a region that leaves the camera's {columns} × {rows} pixels. Choose it again, "
            "or leave it out."
        )


def _no_depth_message(region: Image, frames: _SurveyFrames, saturation: float) -> str:
    if np.mean(region >= saturation) > 0.5:
        return "is overexposed: most of its region is at the camera's maximum. Lower the exposure."
    if region.max() == region.min():
        return "gives a blank frame. Check the lamp, the shutter and the marker channel."
    if frames.all_repeats:
        return "gives the same frame at every Z. Check the camera and the focus drive."
    low, high = min(frames.overviews), max(frames.overviews)
    return (
        f"shows nothing that changes with focus between {low:g} and {high:g} µm. "
        "Put the mark's edge in view and in focus, and check the light."
    )
