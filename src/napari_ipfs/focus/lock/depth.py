"""Finds where a mark is in focus, and over what depth, from as few frames as possible.

The lock is told neither the aperture nor the pixel size, so this depth is its unit of Z.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_ipfs.focus.arrays import Floats, Image, bin_pixels
from napari_ipfs.focus.lock.thresholds import THRESHOLDS
from napari_ipfs.focus.lock.tiles import brightness

_BLOCK = 8
_NOISE_GAIN = 0.0249  # the variance that the band-pass leaves of white noise


class Depth(NamedTuple):
    """The range of Z in which a mark shows detail."""

    centre_um: float
    half_width_um: float
    """The distance from the centre at which the energy of the detail has fallen by half."""
    scale: int
    """The binning at which that detail is best seen."""


class DepthSurvey:
    """Chooses planes with a doubling step, until the peak of detail lies inside their range.

    A transparent object has a peak on each side of its focus. They count as one.
    """

    def __init__(
        self, start_um: float, step_um: float, bounds_um: tuple[float, float], away: int
    ) -> None:
        self._start, self._step, self._bounds, self._away = start_um, step_um, bounds_um, away
        self._energies: dict[float, list[Floats]] = {}
        self._noises: list[list[float]] = []
        self._scales: list[int] = []

    def add(self, z_um: float, region: Image, frame: Image) -> None:
        """Measure the detail of the marker's region in a frame."""
        finest = -(-max(region.shape) // 1024)
        self._scales = [finest] + [
            finest * 2**k for k in (1, 2, 3) if min(region.shape) >= 32 * finest * 2**k
        ]
        image = np.nan_to_num(bin_pixels(region, finest) / brightness(frame))
        measured = []
        for _ in self._scales:
            measured.append(_detail(image))
            image = bin_pixels(image, 2)
        self._energies[z_um] = [blocks for blocks, _ in measured]
        self._noises.append([noise for _, noise in measured])

    def next_plane(self) -> float | None:
        """Return the next Z to image, or None when the survey is complete."""
        if not self._energies:
            return self._start
        if len(self._noises) >= THRESHOLDS.survey_max_frames:  # frames, which may repeat a Z
            return None
        z, energy, _, prominence = self._curve()
        # Go equally far on both sides, since a transparent object has a second peak.
        least = abs(z[np.argmax(energy)] - self._start)
        unfinished = []
        for side in (self._away, -self._away):
            end, bound = (z[-1], self._bounds[1]) if side > 0 else (z[0], self._bounds[0])
            reach = abs(end - self._start)
            is_past_peak = prominence > THRESHOLDS.survey_faint_peak and _has_fallen(energy[::side])
            if end != bound and not (is_past_peak and reach > 0.99 * least and reach > 0):
                unfinished.append((round(reach, 6), side))
        if unfinished:  # the shorter side, so that the nearer peak is the one found
            reach, side = min(unfinished, key=lambda item: item[0])
            return float(np.clip(self._start + side * max(2 * reach, self._step), *self._bounds))
        if prominence <= THRESHOLDS.survey_faint_peak:
            return None
        low, high = _half_crossings(z, energy)
        gaps = np.diff(z) * ((z[1:] > low) & (z[:-1] < high))
        widest = int(np.argmax(gaps))
        if gaps[widest] > max(THRESHOLDS.survey_largest_gap * (high - low), 0.02):
            return float(z[widest] + gaps[widest] / 2)
        return None

    def result(self) -> Depth | None:
        """Return the depth, or None if nothing changes with focus."""
        z, energy, scale, prominence = self._curve()
        if prominence <= THRESHOLDS.survey_faint_peak or len(z) < 3:
            return None
        low, high = _half_crossings(z, energy)
        cut_short = (low == z[0]) != (high == z[-1])
        if not cut_short:
            return Depth((low + high) / 2, (high - low) / 2, scale)
        peak = float(z[np.argmax(energy)])
        return Depth(peak, max(peak - low, high - peak), scale)

    def _curve(self) -> tuple[Floats, Floats, int, float]:
        """Return Z, energy, scale and prominence, at the finest scale that has a clear peak."""
        z = np.array(sorted(self._energies))
        by_scale = zip(*(self._energies[plane] for plane in z), strict=True)
        energies = np.column_stack(
            [_mean_of_changing_blocks(np.array(blocks)) for blocks in by_scale]
        )
        floor = (
            np.median(self._noises, axis=0) + THRESHOLDS.survey_floor * energies.min(axis=0) + 1e-14
        )
        prominence = np.ptp(energies, axis=0) / floor
        best = int(np.argmax(np.minimum(prominence, THRESHOLDS.survey_clear_peak)))
        return z, energies[:, best], self._scales[best], float(prominence[best])


def _mean_of_changing_blocks(blocks: Floats) -> Floats:
    """Average (plane, block) over the blocks that change most, which leaves out camera dust."""
    change = np.ptp(blocks, axis=0)
    return np.asarray(
        blocks[:, change >= THRESHOLDS.survey_block_change * change.max()].mean(axis=1),
        dtype=np.float64,
    )


def _detail(image: Floats) -> tuple[Floats, float]:
    """Return the energy of fine detail in each block, and what noise alone would give."""
    smooth = ndimage.gaussian_filter(image, 1.2, truncate=3)
    band = smooth - ndimage.gaussian_filter(smooth, 2.1, truncate=3)
    blocks = bin_pixels(band[3:-3, 3:-3] ** 2, _BLOCK).ravel()
    checkerboard = np.diff(np.diff(image, axis=0)[::2], axis=1)[:, ::2]
    noise = _NOISE_GAIN * float(np.mean(checkerboard**2)) / 4
    return blocks, noise


def _has_fallen(energy: Floats) -> bool:
    """Return whether the curve's last point is well past its peak."""
    peak, end = energy.max(), energy[-1]
    if len(energy) < 3:
        return False
    # One low point may be the dip between two peaks.
    if max(end, energy[-2]) < THRESHOLDS.survey_fallen * peak:
        return True
    # Dust and noise add a floor, so also stop where the fall levels out.
    last_step, level = THRESHOLDS.survey_plateau
    return bool(abs(energy[-2] - end) < last_step * (peak - end) and end < level * peak)


def _half_crossings(z: Floats, energy: Floats) -> tuple[float, float]:
    """Return the outermost Z at which the energy is half way up, or else the curve's ends."""
    floor = energy.min()
    half = (energy.max() + floor) / 2
    first, last = np.flatnonzero(energy >= half)[[0, -1]]
    low, high = z[first], z[last]
    if first > 0:
        low = np.interp(half, energy[[first - 1, first]], z[[first - 1, first]])
    if last < len(z) - 1:
        high = np.interp(half, energy[[last + 1, last]], z[[last + 1, last]])
    return float(low), float(high)
