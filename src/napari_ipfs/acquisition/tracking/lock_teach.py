"""Record a marker's reference, and tie it to the stage."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from napari_ipfs.acquisition.tracking.follower import MarkerView
from napari_ipfs.acquisition.tracking.lock_anchor import Anchor, Sighting
from napari_ipfs.acquisition.tracking.lock_calibration import Station, visit_stations
from napari_ipfs.acquisition.tracking.lock_look import Look, as_pair, take_look, toward_sample
from napari_ipfs.errors import MarkerError
from napari_ipfs.experiment.settings import FocusSettings, Marker, Region
from napari_ipfs.focus.lock.depth import Depth, DepthSurvey
from napari_ipfs.focus.lock.fit import Fit, Place, fit_frames
from napari_ipfs.focus.lock.reference import MIN_PLANES, Reference, build_reference
from napari_ipfs.focus.lock.stage_map import fit_stage_map
from napari_ipfs.focus.lock.tiles import (
    MARGIN,
    SIDE,
    Floats,
    Image,
    brightness,
    in_frame,
    tile_corners,
)
from napari_ipfs.focus.lock.zero import find_zero
from napari_ipfs.focus.region import choose_region

_SPACING_IN_HALF_WIDTHS = 1.3
# In spacings. Close where the looks fall, and sparse where the image changes slowly.
_HALF_STACK = np.array([0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 1.8, 2.2, 2.7, 3.3, 4.0, 5.0])
_HEIGHTS = np.concatenate([-_HALF_STACK[::-1], [0.0], _HALF_STACK])
_JUMP = 0.15  # spacings
_STILL = Place(np.zeros(2))

LOOKS_IN_A_RENEWAL = len(_HEIGHTS) / 3 + 2


def teach(view: MarkerView, marker: Marker, focus: FocusSettings) -> tuple[Region, Sighting]:
    """Learn a marker. Returns its region, and a look at it with the new anchor."""
    start_s = view.now()
    low, high = view.z_bounds
    region, depth = _survey(view, marker, focus)
    spacing = min(_SPACING_IN_HALF_WIDTHS * depth.half_width_um, (high - low) / 4)
    # Looks must stay inside the stack, even where a bound cuts it short.
    centre = min(max(depth.centre_um, low + 1.5 * spacing), high - 1.5 * spacing)

    looks = [take_look(view, centre, spacing, np.zeros(2))]
    shape = looks[0].images[0].shape
    box = (region.x, region.y, region.width, region.height)
    corners = tile_corners(box, shape, depth.scale).astype(float)
    for _ in range(2):
        reference, look, moved_um = _record(view, looks[-1], centre, corners, depth.scale, spacing)
        looks.append(look)
        if abs(moved_um) < _JUMP * spacing:
            break
        centre += moved_um  # the slide may have jumped in mid-stack

    fits = [look.match(reference, _STILL, SIDE * depth.scale) for look in looks]
    home = fits[-1]
    if home is None or looks[-1].repeats_a_frame:
        raise MarkerError(
            "does not look the same twice, so it cannot be recognised. Choose a mark that is "
            "fixed to the glass, with its edge in view, or give it more light."
        )
    stations = [
        Station(look.time_s, look.offset_um, fit)
        for look, fit in zip(looks, fits, strict=True)
        if fit
    ]
    stations += visit_stations(view, reference, home, min(shape), focus.xy_search_radius)
    offsets = np.array([station.offset_um for station in stations])
    zero = find_zero(
        np.array([station.time_s - start_s for station in stations]),
        np.array([station.fit.focus_um for station in stations]),
        np.array([station.fit.focus_sigma_um for station in stations]),
        offsets,
        jump_um=_JUMP * spacing / 3,
    )
    shifts = np.array([station.fit.place.shift_px for station in stations])
    stage_map = fit_stage_map(offsets, shifts, reference.measurable_directions())
    return region, Sighting(Anchor(reference, zero, stage_map, home.match), looks[-1], home)


def renew(view: MarkerView, last: Sighting) -> Anchor | None:
    """Record the mark as it looks now, and carry zero drift over from the old reference.

    Returns None if the two cannot be tied together.
    """
    old = last.anchor
    scale, spacing = old.reference.scale, old.reference.spacing_um
    # Only where the mark was, or next to it: not whatever has grown nearby.
    around = SIDE * scale * np.array([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]])
    corners = np.unique((old.reference.corners[:, None] + around).reshape(-1, 2), axis=0)
    corners += np.rint(last.fit.place.shift_px)
    corners = corners[in_frame(corners, last.look.images[0].shape, scale)]
    if not len(corners):
        return None
    reference, after, moved_um = _record(
        view, last.look, last.fit.focus_um, corners, scale, spacing
    )
    pairs: list[tuple[Fit, Fit]] = []
    for look in (last.look, after):
        before_fit = look.match(old.reference, last.fit.place, SIDE * scale)
        new_fit = look.match(reference, _STILL, SIDE * scale)
        if before_fit is None or new_fit is None or new_fit.match < before_fit.match:
            return None
        pairs.append((before_fit, new_fit))
    if abs(moved_um) > _JUMP * spacing:
        return None

    # Both references judge the same frames, so the stage's own errors cancel.
    step_um = np.mean([new.focus_um - was.focus_um for was, new in pairs])
    step_px = np.mean([new.place.shift_px - was.place.shift_px for was, new in pairs], axis=0)
    sigma_um = np.hypot(old.zero.sigma_um, np.mean([was.focus_sigma_um for was, _ in pairs]))
    return Anchor(
        reference,
        old.zero._replace(z_um=float(old.zero.z_um + step_um), sigma_um=float(sigma_um)),
        replace(old.stage_map, origin_px=old.stage_map.origin_px + step_px),
        pairs[-1][1].match,
    )


def _record(
    view: MarkerView, before: Look, centre_um: float, corners: Floats, scale: int, spacing_um: float
) -> tuple[Reference, Look, float]:
    """Record a stack after one look and before another.

    Returns the reference, the second look, and how far the focus moved between the two.
    """
    planes = np.unique(np.clip(centre_um + spacing_um * _HEIGHTS, *view.z_bounds))
    planes = planes[np.diff(planes, prepend=-np.inf) > 0.1 * spacing_um]
    times_s = {}

    def stack() -> Iterator[tuple[float, Image]]:
        for frame in view.frames(toward_sample(view, planes), as_pair(before.offset_um)):
            times_s[frame.z_um] = view.now()
            yield frame.z_um - centre_um, np.nan_to_num(frame.image)
        if len(times_s) < MIN_PLANES:
            raise MarkerError("has no room to be recorded. Widen z_limits, or raise max_drift.")

    reference = build_reference(stack(), corners, scale=scale, spacing_um=spacing_um)
    after = take_look(view, centre_um, spacing_um, before.offset_um)
    first, second = (
        fit_frames(reference, [frame.z_um for frame in look.frames], look.images, _STILL)
        for look in (before, after)
    )
    if first is None or second is None:
        return reference, after, 0.0
    moved_um = second.focus_um - first.focus_um
    if after.time_s > before.time_s:
        taken_s = np.array([times_s[z] for z in sorted(times_s)])
        drift_um = moved_um * (taken_s - taken_s.mean()) / (after.time_s - before.time_s)
        heights = reference.heights_um - drift_um
        if np.all(np.diff(heights) > 0):
            reference = replace(reference, heights_um=heights)
    return reference, after, moved_um


def _survey(view: MarkerView, marker: Marker, focus: FocusSettings) -> tuple[Region, Depth]:
    """Find the marker's region, and where and how deep its focus is."""
    low, high = view.z_bounds
    if low >= high:
        raise MarkerError("has no room to move in Z. Widen z_limits, or raise max_drift.")
    start = min(max(marker.z, low), high)
    images: dict[float, Image] = {}

    def image_at(z_um: float) -> Image:
        if z_um not in images:
            images[z_um] = next(view.frames([z_um])).image
        return images[z_um]

    def depth_in(region: Region) -> Depth | None:
        survey = DepthSurvey(start, focus.z_step, (low, high), -view.toward_sample)
        while (z_um := survey.next_plane()) is not None:
            survey.add(z_um, image_at(z_um)[region.slices], image_at(z_um))
        return survey.result()

    first = image_at(start)
    _check_frame(first, marker.region)
    region = marker.region or _region_around(first)
    depth = depth_in(region)
    if marker.region is None:
        # Dust on the camera is as sharp as any mark, but does not change with focus.
        centre = depth.centre_um + depth.half_width_um / 2 if depth else start
        near = images[min(images, key=lambda z: abs(z - centre))]
        far = images[max(images, key=lambda z: abs(z - centre))]
        changing = _region_around(2 + near / brightness(near) - far / brightness(far))
        if max(abs(changing.x - region.x), abs(changing.y - region.y)) > region.width / 4:
            other = depth_in(changing)
            region, depth = (changing, other) if other else (region, depth)
    if depth is None:
        raise MarkerError(_why_featureless(first[region.slices], images, view.saturation))
    return region, depth


def _region_around(image: Image) -> Region:
    x, y, width, height = choose_region(
        image, size=np.maximum(np.array(image.shape[::-1]) // 2, 256)
    )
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


def _why_featureless(region: Image, images: dict[float, Image], saturation: float) -> str:
    first, *others = images.values()
    if np.mean(region >= saturation) > 0.5:
        return "is overexposed: most of its region is at the camera's maximum. Lower the exposure."
    if region.max() == region.min():
        return "gives a blank frame. Check the lamp, the shutter and the marker channel."
    if all(np.array_equal(first, other) for other in others):
        return "gives the same frame at every Z. Check the camera and the focus drive."
    return (
        f"shows nothing that changes with focus between {min(images):g} and {max(images):g} µm. "
        "Put the mark's edge in view and in focus, and check the light."
    )
