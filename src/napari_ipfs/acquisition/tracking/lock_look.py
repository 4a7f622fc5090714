"""A look: three frames of a marker, evenly spaced in Z."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from napari_ipfs.acquisition.tracking.follower import MarkerFrame, MarkerView
from napari_ipfs.focus.lock.fit import Fit, Place
from napari_ipfs.focus.lock.locate import match_frames
from napari_ipfs.focus.lock.reference import Reference
from napari_ipfs.focus.lock.tiles import Floats, Image

_SIGNIFICANT = 7.0
_LEAST_MATCH = 0.2


@dataclass(frozen=True, eq=False)
class Look:
    """The frames, with where and when they were taken."""

    frames: tuple[MarkerFrame, ...]
    offset_um: Floats
    time_s: float
    duration_s: float

    @property
    def centre_um(self) -> float:
        """The Z of the middle frame."""
        return self.frames[len(self.frames) // 2].z_um

    @property
    def images(self) -> list[Image]:
        """The whole frames."""
        return [frame.image for frame in self.frames]

    @property
    def repeats_a_frame(self) -> bool:
        """Whether the camera gave the same picture twice running."""
        return any(
            np.array_equal(first[::8], second[::8]) and np.array_equal(first, second)
            for first, second in pairwise(self.images)
        )

    def match(self, reference: Reference, expected: Place, reach_px: float = np.inf) -> Fit | None:
        """Return the fit of the reference, or None unless it is a likeness worth following up."""
        if len(self.frames) < 3:
            return None
        planes = [frame.z_um for frame in self.frames]
        fit = match_frames(reference, planes, self.images, expected, reach_px=reach_px)
        if fit and fit.significance >= _SIGNIFICANT and fit.match >= _LEAST_MATCH:
            return fit
        return None


def take_look(view: MarkerView, centre_um: float, spacing_um: float, offset_um: Floats) -> Look:
    """Take three frames about a Z, moved or drawn together as far as the Z bounds require."""
    low, high = view.z_bounds
    spacing_um = min(spacing_um, (high - low) / 2)
    centre_um = min(max(centre_um, low + spacing_um), high - spacing_um)
    planes = np.clip(centre_um + spacing_um * np.array([-1, 0, 1]), low, high)
    start_s = view.now()
    frames = tuple(view.frames(toward_sample(view, planes), as_pair(offset_um)))
    duration_s = view.now() - start_s
    return Look(frames, np.array(offset_um), start_s + duration_s / 2, duration_s)


def toward_sample(view: MarkerView, planes_um: Iterable[float]) -> list[float]:
    """Return planes in the order that needs no run-up between them."""
    return sorted(map(float, planes_um), reverse=view.toward_sample < 0)


def as_pair(offset_um: Floats) -> tuple[float, float]:
    """Return an offset as `MarkerView.frames` takes it."""
    return float(offset_um[0]), float(offset_um[1])


def within_radius(offset_um: Floats, radius_um: float) -> Floats:
    """Return the nearest offset that is allowed."""
    distance = float(np.linalg.norm(offset_um))
    return offset_um * (radius_um / distance * (1 - 1e-12)) if distance > radius_um else offset_um
