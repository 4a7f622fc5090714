"""Takes a triplet, which is three frames of a marker evenly spaced in Z, and checks it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from napari_ipfs.focus import Floats, Image, is_repeated_frame
from napari_ipfs.focus.lock import THRESHOLDS, Fit, Pose, Reference, brightness, match_frames
from napari_ipfs.tracking.protocol import MarkerFrame, MarkerImager

BLANK = "the frames are blank"
OVEREXPOSED = "the frames are overexposed"
UNSTEADY = "the light changed between frames"
REPEATED = "the camera repeated a frame"


@dataclass(frozen=True, eq=False)
class FrameTriplet:
    """The frames, with where and when they were taken."""

    frames: tuple[MarkerFrame, ...]
    offset_um: Floats
    time_s: float
    duration_s: float
    defect: str
    """What is wrong with the frames, if anything is."""

    @property
    def centre_um(self) -> float:
        """The Z of the middle frame."""
        return self.frames[len(self.frames) // 2].z_um

    @property
    def images(self) -> list[Image]:
        """The whole frames."""
        return [frame.image for frame in self.frames]

    @property
    def has_no_signal(self) -> bool:
        """Whether the frames carry no image at all, so that a search would be pointless."""
        if self.defect != REPEATED:
            return self.defect in (BLANK, OVEREXPOSED)
        # Repeated noise means a frozen camera. A noise-free camera may just see bare glass.
        row = self.images[0][len(self.images[0]) // 2].astype(float)
        return bool(np.median(np.abs(np.diff(row, 2))) > THRESHOLDS.frozen_noise)

    def match(self, reference: Reference, expected: Pose, reach_px: float = np.inf) -> Fit | None:
        """Return the fit of the reference, or None if it is too poor to be a candidate."""
        if len(self.frames) < 3 or self.defect not in ("", REPEATED):
            return None
        planes = [frame.z_um for frame in self.frames]
        fit = match_frames(reference, planes, self.images, expected, reach_px=reach_px)
        if (
            fit
            and fit.significance >= THRESHOLDS.candidate_significance
            and fit.match >= THRESHOLDS.candidate_match
        ):
            return fit
        return None


def acquire_triplet(
    imager: MarkerImager, centre_um: float, spacing_um: float, offset_um: Floats
) -> FrameTriplet:
    """Take three frames around a Z. They are shifted or brought closer to fit the Z bounds."""
    low, high = imager.z_bounds
    spacing_um = min(spacing_um, (high - low) / 2)
    centre_um = min(max(centre_um, low + spacing_um), high - spacing_um)
    planes = plan_planes(imager, centre_um, spacing_um, np.array([-1.0, 0.0, 1.0]))
    start_s = imager.now()
    frames = tuple(acquire_planes(imager, planes, offset_um))
    duration_s = imager.now() - start_s
    defect = find_defect([frame.image for frame in frames], imager.saturation)
    return FrameTriplet(frames, np.array(offset_um), start_s + duration_s / 2, duration_s, defect)


def acquire_valid_triplet(
    imager: MarkerImager, centre_um: float, spacing_um: float, offset_um: Floats
) -> FrameTriplet:
    """Take a triplet, with a few more attempts while it has a defect."""
    for _ in range(THRESHOLDS.max_attempts):
        if not (triplet := acquire_triplet(imager, centre_um, spacing_um, offset_um)).defect:
            break
    return triplet


def find_defect(images: Sequence[Image], saturation: float) -> str:
    """Return what is wrong with some consecutive frames, or an empty string."""
    levels = [brightness(image) for image in images]
    if not np.isfinite(levels).all():
        return BLANK
    if any(level >= THRESHOLDS.overexposed_level * saturation for level in levels):
        return OVEREXPOSED
    if any(level == 1 and not image.any() for level, image in zip(levels, images, strict=True)):
        return BLANK
    if max(levels, default=1) > THRESHOLDS.unsteady_ratio * min(levels, default=1):
        return UNSTEADY
    if any(is_repeated_frame(*pair) for pair in pairwise(images)):
        return REPEATED
    return ""


def plan_planes(
    imager: MarkerImager, centre_um: float, spacing_um: float, heights: Floats
) -> Floats:
    """Return the Z at some heights (in spacings) from a centre, inside the Z bounds.

    Each is rounded to 0.1 µm, or less at a fine spacing, so that a stepping drive can reach it.
    """
    grid_um = 0.1 / 2 ** max(0.0, np.ceil(np.log2(0.5 / spacing_um)))
    planes_um = np.round(np.rint((centre_um + spacing_um * heights) / grid_um) * grid_um, 9)
    return np.asarray(np.clip(planes_um, *imager.z_bounds))


def acquire_planes(
    imager: MarkerImager, planes_um: Floats, offset_um: Floats
) -> Iterator[MarkerFrame]:
    """Image the planes in order toward the sample, which needs no backlash move between them."""
    ordered = sorted(map(float, planes_um), reverse=imager.toward_sample < 0)
    return imager.frames(ordered, (float(offset_um[0]), float(offset_um[1])))
