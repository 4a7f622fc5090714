"""Real stacks as the sample of a virtual microscope, with a motion that is imposed and so known."""

import json
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import pairwise

import numpy as np
import tifffile
from scipy import interpolate, ndimage
from skimage.registration import phase_cross_correlation

from benchmarks.scan import DATA
from napari_ipfs.focus import bin_pixels
from napari_ipfs.simulation import Scene, VirtualMicroscope
from napari_ipfs.simulation.optics import OBJECTIVES, Imager
from napari_ipfs.simulation.slide.specimen import Specimen

# Stacks of one object, or of one kind of tissue, are in the same half.
HALVES = {
    "tuning": (
        "conf_chromosomes",
        "conf_epithelium_coarse",
        "conf_monolayer_nuclei",
        "conf_nucleus_pair",
        "wf_nucleus_pair",
        "conf_plant_nuclei",
        "conf_spots",
        "trans_neurons_a",
    ),
    "checking": (
        "conf_fly_nuclear_envelopes",
        "conf_golgi",
        "conf_nuclei_deep",
        "conf_plant_walls",
        "conf_pollen",
        "live_fly_pole_ch0",
        "live_fly_pole_ch1",
        "wf_bacterium_protein",
    ),
}
MOTIONS = {"rests": (0, 0, 0), "sinks": (-0.3, 0, 0), "crawls": (-0.3, -3, 4)}
"""For each time point: steps, rows and columns."""

TIME_POINTS = 11
INTERVAL_S = 600.0
PLANES = np.arange(-3, 4)
PHOTONS = 5000
PIXEL_UM = OBJECTIVES["20x"].pixel_um

_FRAME_SIDES = 64, 160
_STEP_CORRELATION = 0.6
_WARP_PX = 0.3  # RMS, for each time point
_BLEACHING = 0.03
_ELECTRONS_AT_UNIT_LIGHT = {"GFP": 8000, "BF": 14000}
_SITE_UM = 900, 400


def band_pass(planes: np.ndarray) -> np.ndarray:
    """Bin by 2, and keep the detail between Gaussians of 1.2 and 6 pixels."""
    small = bin_pixels(planes, 2)
    fine, broad = (ndimage.gaussian_filter(small, sigma, axes=(-2, -1)) for sigma in (1.2, 6))
    return fine - broad


@dataclass
class RealSample:
    """A stack or a time-lapse that can be seen at any defocus. Depths are in steps."""

    name: str
    stacks: np.ndarray
    """TZYX, with 1 at the brightest."""
    plane_um: float | None

    @cached_property
    def step_planes(self) -> float:
        """The distance over which the detail keeps a correlation of 0.6, if seven steps fit."""
        detail = band_pass(self.stacks[0])
        longest = (len(detail) - 1) / (len(PLANES) + 1)
        before = 1.0
        for lag in range(1, int(longest) + 2):
            now = np.corrcoef(detail[lag:].ravel(), detail[:-lag].ravel())[0, 1]
            if now < _STEP_CORRELATION:
                return min(lag - (_STEP_CORRELATION - now) / (before - now), longest)
            before = now
        return longest

    @property
    def step_um(self) -> float:
        """The true length of a step if the source gives it, within what a stage can do."""
        return round(float(np.clip(self.step_planes * (self.plane_um or np.inf), 0.3, 2)), 1)

    @property
    def frame_shape(self) -> tuple[int, int]:
        """The camera's rows and columns. A smaller stack is continued by its mirror image."""
        return tuple(np.clip(self.stacks.shape[2:], *_FRAME_SIDES).tolist())

    def image(self, time_point: int, offset: np.ndarray) -> np.ndarray:
        """Return the light when the stage is off by some steps, rows and columns."""
        spline, own_motion = self._time_point(time_point)
        plane = self._middle_plane + own_motion[0] + offset[0] * self.step_planes
        inside = np.clip(plane, spline.x[0], spline.x[-1])
        image = spline(inside)
        if beyond := abs(plane - inside) / self.step_planes:  # what was not recorded only blurs
            image = ndimage.gaussian_filter(image, 4 * beyond)
        is_single = len(self.stacks) == 1
        places = self._pixels + (offset + own_motion)[1:, None, None]
        places = places + is_single * time_point * self._warp_px
        image = ndimage.map_coordinates(image, places, order=1, mode="mirror")
        return image.clip(0) * (1 - _BLEACHING) ** (is_single * time_point)

    @cached_property
    def _middle_plane(self) -> float:
        energy = band_pass(self.stacks[0]).var(axis=(1, 2))
        reach = (PLANES[-1] + 1) * self.step_planes
        middle = np.average(np.arange(len(energy)), weights=energy)
        return float(np.clip(middle, reach, len(energy) - 1 - reach))

    @cached_property
    def _pixels(self) -> np.ndarray:
        corner = np.subtract(self.stacks.shape[2:], self.frame_shape) / 2
        return np.indices(self.frame_shape) + corner[:, None, None]

    @cached_property
    def _warp_px(self) -> np.ndarray:
        """A smooth deformation that moves the frame nowhere on average."""
        noise = np.random.default_rng(0).normal(size=self._pixels.shape)
        warp = ndimage.gaussian_filter(noise, 12, axes=(1, 2), mode="wrap")
        warp -= warp.mean(axis=(1, 2), keepdims=True)
        return _WARP_PX * warp / warp.std()

    @cached_property
    def _own_motion(self) -> np.ndarray:
        """Planes, rows and columns at each time point, from the whole stacks."""
        detail = band_pass(self.stacks)
        steps = [
            phase_cross_correlation(after, before, upsample_factor=20, normalization=None)[0]
            for before, after in pairwise(detail)
        ]
        return np.cumsum([np.zeros(3), *steps], axis=0) * (1, 2, 2)

    @cached_property
    def _splines(self) -> list[interpolate.CubicSpline]:
        """A single stack alternates its even and odd planes, so two visits share no noise."""
        planes = np.arange(self.stacks.shape[1])
        if len(self.stacks) > 1:
            return [interpolate.CubicSpline(planes, stack) for stack in self.stacks[:TIME_POINTS]]
        return [interpolate.CubicSpline(planes[i::2], self.stacks[0, i::2]) for i in (0, 1)]

    def _time_point(self, index: int) -> tuple[interpolate.CubicSpline, np.ndarray]:
        own_motion = self._own_motion[index % len(self._own_motion)]
        return self._splines[index % len(self._splines)], own_motion


@cache
def _descriptions() -> dict:
    return json.loads((DATA / "samples" / "samples.json").read_text(encoding="utf-8"))


@lru_cache(maxsize=1)
def load(name: str) -> RealSample:
    """Read one of the real samples."""
    description = _descriptions()[name]
    stacks = tifffile.imread(DATA / "samples" / f"{name}.tif").reshape(description["shape"])
    stacks = stacks.astype(np.float32)
    return RealSample(name, stacks / stacks.max(), description.get("z_step_um"))


def microscope_with(sample: RealSample, motion: str, seed: int, **changes) -> VirtualMicroscope:
    """Return a microscope with a turned and mirrored camera, whose one position is the sample."""
    steps, rows, columns = np.multiply(MOTIONS[motion], TIME_POINTS)
    fields = {"camera_angle": 33, "camera_mirrored": True} | changes
    axes = Imager(fields["camera_angle"], fields["camera_mirrored"]).axes
    scene = Scene(
        frame_shape=sample.frame_shape,
        positions=(_SITE_UM,),
        duration_s=TIME_POINTS * INTERVAL_S,
        tilt=(0, 0),
        pad_shrinkage=steps * sample.step_um,
        crawl=tuple(axes @ (columns, rows) * PIXEL_UM),
        **fields,
    )
    microscope = VirtualMicroscope(scene, seed=seed)
    rig = microscope._rig  # noqa: SLF001
    rig.specimen = _RealSpecimen(rig, sample)
    return microscope


class _RealSpecimen(Specimen):
    """Shows the real sample at the position, in any light, and the simulated mark at the marker."""

    def __init__(self, rig, sample: RealSample) -> None:
        super().__init__(rig.scene, rig.seed, rig.slide)
        self._truth, self._real = rig.truth, sample

    def light(self, view, stage_um, time_s):
        x_um, y_um, z_um = np.subtract(stage_um, self._truth.position(0, time_s))
        if np.hypot(x_um, y_um) > np.hypot(*_SITE_UM) / 2:
            return super().light(view, stage_um, time_s)
        columns, rows = self._imager.axes.T @ (x_um, y_um) / PIXEL_UM
        offset = np.array([z_um / self._real.step_um, rows, columns])
        image = self._real.image(round(time_s / INTERVAL_S), offset)
        return (image * PHOTONS / _ELECTRONS_AT_UNIT_LIGHT[view.channel]).astype(np.float32)
