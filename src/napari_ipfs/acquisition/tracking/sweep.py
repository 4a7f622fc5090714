"""Taking one scan of a marker, for the paper's method and for the marker check."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ipfs.acquisition.tracking.follower import MarkerFrame, MarkerView
from napari_ipfs.errors import MarkerError
from napari_ipfs.experiment.settings import FocusSettings, Region
from napari_ipfs.focus.peak import Peak, find_peak
from napari_ipfs.focus.region import choose_region
from napari_ipfs.focus.sharpness import sharpness

_KEPT_IMAGES = 48
_WAITING_BYTES = 256 * 2**20
_MAX_RECENTRINGS = 3
_MIN_USABLE_SHARE = 0.7


@dataclass
class Scan:
    """The sharpness of a region in each plane, and the images of the sharpest planes."""

    region: Region
    focus: FocusSettings
    curve: list[tuple[float, float]] = field(default_factory=list)
    """Z (µm) and sharpness, in the order taken."""
    images: dict[int, NDArray[Any]] = field(default_factory=dict)
    """The region, by place in `curve`."""
    sharpest_frame: NDArray[Any] = field(default_factory=lambda: np.empty((0, 0)))
    complete: bool = True
    _levels: list[float] = field(default_factory=list)
    _repeats: list[bool] = field(default_factory=list)
    _previous: NDArray[Any] = field(default_factory=lambda: np.empty((0, 0)))

    def add(self, frame: MarkerFrame) -> None:
        """Measure one more plane."""
        image = frame.image[self.region.slices].copy()
        if image.shape != (self.region.height, self.region.width):
            rows, columns = frame.image.shape
            raise MarkerError(
                f"has a region that reaches outside the frame of {columns} × {rows} pixels. "
                "Move the region inside, or leave it out to have it chosen."
            )
        value = sharpness(image, self.focus.metric, normalize=self.focus.normalize)
        if not any(self.curve[index][1] >= value for index in self.images):
            self.sharpest_frame = frame.image.copy()
        self.images[len(self.curve)] = image
        self.curve.append((frame.z_um, value))
        self._levels.append(float(image.mean(dtype=np.float64)))
        self._repeats.append(np.array_equal(image, self._previous))
        self._previous = image
        if len(self.images) > _KEPT_IMAGES:
            del self.images[min(self.images, key=lambda index: self.curve[index][1])]

    @cached_property
    def usable(self) -> NDArray[np.bool_]:
        """Which frames were neither a repeat of the last, nor taken as the light failed."""
        level = np.median(self._levels)
        lit = np.abs(np.array(self._levels) - level) <= 0.4 * abs(level)
        return np.asarray(lit & ~np.array(self._repeats))

    @property
    def fault(self) -> str:
        """What spoiled too many of the frames, if anything did."""
        if self.usable.mean() >= _MIN_USABLE_SHARE:
            return ""
        if 2 * sum(self._repeats) >= np.sum(~self.usable):
            return "the camera repeats the same frame"
        return "the light changed during the scan"

    @cached_property
    def steady_peak(self) -> Peak:
        """The peak with the brightness divided out, which a flickering lamp cannot fake."""
        z, values = np.array(self.curve)[self.usable].T
        if not self.focus.normalize:
            levels = np.abs(self._levels)[self.usable].clip(1e-12)
            if self.focus.metric == "entropy":
                values = values - np.log2(levels)
            else:
                values = values / levels ** (1 if self.focus.metric == "variance" else 2)
        return find_peak(z, values, fit=self.focus.fit_peak)

    @cached_property
    def peak(self) -> Peak:
        """The peak of the curve as the settings define it, if it is not the lamp's doing."""
        if self.focus.normalize or not self.steady_peak.found:
            return self.steady_peak
        z, values = np.array(self.curve)[self.usable].T
        levels = np.array(self._levels)[self.usable]
        flicker = 2 * levels.std() / max(abs(levels.mean()), 1e-12)
        peak = find_peak(z, values, fit=self.focus.fit_peak, noise=math.hypot(0.01, flicker))
        if not peak.found:
            return self.steady_peak
        # Whatever the lamp moved the peak by is error, even if the curve looks smooth.
        doubt = max(peak.uncertainty_um, abs(peak.z_um - self.steady_peak.z_um) / 1.5)
        return Peak(z_um=peak.z_um, uncertainty_um=doubt, rival_z_um=self.steady_peak.rival_z_um)

    @property
    def image(self) -> NDArray[Any]:
        """The region in the frame nearest the peak."""
        distance = {
            index: (not self.usable[index], abs(self.curve[index][0] - self.peak.z_um))
            for index in self.images
        }
        return self.images[min(distance, key=distance.__getitem__)]


def planes_around(view: MarkerView, centre_um: float, focus: FocusSettings) -> list[float]:
    """Return the planes of a scan that are within bounds, in order toward the sample."""
    reach = math.floor(focus.z_range / focus.z_step + 1e-9)
    low, high = view.z_bounds
    planes = (centre_um + view.toward_sample * k * focus.z_step for k in range(-reach, reach + 1))
    return [z for z in planes if low <= z <= high]


def take_scan(
    view: MarkerView,
    planes_um: list[float],
    focus: FocusSettings,
    region: Region | None,
    deadline_s: float = math.inf,
) -> Scan:
    """Scan the planes. With no region, choose one in the middle plane.

    Raises MarkerError if the region is outside the frame, or no plane is within bounds.
    """
    frames = view.frames(planes_um)
    waiting = _read_ahead(frames, 1 if region else len(planes_um) // 2 + 1)
    if not waiting:
        low, high = view.z_bounds
        raise MarkerError(
            f"lies outside the Z that is allowed, {low:g} to {high:g} µm. Check its Z, z_limits "
            "and max_drift."
        )
    if region is None:
        x, y, width, height = choose_region(waiting[-1].image)
        region = Region(x=x, y=y, width=width, height=height)
    scan = Scan(region, focus)
    for frame in itertools.chain(waiting, frames):
        scan.add(frame)
        if len(scan.curve) < len(planes_um) and view.now() > deadline_s:
            scan.complete = False
            break
    return scan


def scan_to_peak(
    view: MarkerView, centre_um: float, focus: FocusSettings, region: Region | None
) -> tuple[Scan, bool]:
    """Scan, and follow a peak past the edge a few times. Also tell whether that was needed."""
    centres = [centre_um]
    while True:
        scan = take_scan(view, planes_around(view, centres[-1], focus), focus, region)
        edge = scan.peak.z_um
        if (
            not scan.peak.at_edge
            or scan.fault
            or len(centres) > _MAX_RECENTRINGS
            or any(abs(edge - centre) < focus.z_step / 2 for centre in centres)
        ):
            return scan, len(centres) > 1
        centres.append(edge)


def _read_ahead(frames: Iterator[MarkerFrame], count: int) -> list[MarkerFrame]:
    waiting = []
    for frame in itertools.islice(frames, count):
        waiting.append(MarkerFrame(frame.z_um, frame.image.copy()))
        if len(waiting) * frame.image.nbytes > _WAITING_BYTES:
            break
    return waiting
