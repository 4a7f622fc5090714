"""Measures how far a sample has moved in X, Y and Z, by matching a stack to an earlier one.

X and Y are at the peak of the correlation in 3D. For Z, let the stack s(z) be the earlier one,
t(z − δ), plus anything that is unrelated to it. Then

    A(δ) = Σ ⟨s(z₂), t(z₁ − δ)⟩ − ⟨s(z₁), t(z₂ − δ)⟩,

summed over pairs of neighbouring planes, is zero at the true δ. It holds no product of a frame with
itself, so noise, a change of brightness, new cells and dust on the camera do not bias it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import fft, ndimage
from scipy.interpolate import CubicSpline, make_interp_spline

from napari_ipfs.focus.arrays import Floats, bin_pixels, parabola_vertex
from napari_ipfs.focus.sample.energy import flicker_gains
from napari_ipfs.focus.sample.stack import MIN_PLANES, SampleStack, radius_of

_SIDE_PX = 192  # after binning. It bounds the time, and the memory for each position.
_BAND_PX = 1.2, 6.0
_STATIC_WEIGHT = 0.1  # of what is the same in all planes, which may be dust on the camera
_MIN_CORRELATION = 0.3  # at the expected place. Far from there, twice as much is needed.
_COHERENT_CHANGE = 0.1  # the share of a sample's own change that looks like a shift
_MAX_WALK_PX = 4
_STEPS_PER_PLANE = 16


class Match(NamedTuple):
    """How far the sample has moved since an earlier stack. What cannot be measured is NaN."""

    correlation: float
    radius: float
    """The size of what matches, as `radius_of` gives it."""
    shift_px: Floats
    xy_uncertainty_px: float
    shift_um: float = math.nan
    uncertainty_um: float = math.nan


@dataclass(frozen=True)
class Detail:
    """The binned and band-passed planes of a stack, evenly spaced."""

    planes: Floats
    first_um: float
    step_um: float
    corner_px: Floats
    """The row and column of its first pixel, in pixels of the run's full size."""
    pixel_px: float
    """The side of one of its pixels, in the same unit."""

    @classmethod
    def of(cls, stack: SampleStack, corner_px: Floats, step_um: float | None = None) -> Self:
        """Filter a rising stack. It keeps its usual step, unless another is given."""
        side = max(stack.planes[0].shape)
        binning = max(math.ceil(side / _SIDE_PX), 2 if side > _SIDE_PX / 3 else 1)
        small = np.array([bin_pixels(plane, binning) for plane in stack.planes])
        small *= flicker_gains(small)[:, None, None]
        fine, broad = (ndimage.gaussian_filter(small, px, axes=(1, 2)) for px in _BAND_PX)
        band, z_um = np.nan_to_num(fine - broad, posinf=0, neginf=0), np.asarray(stack.z_um)
        if len(z_um) > 1:
            step_um = step_um or float(np.median(z_um[1:] - z_um[:-1]))
            even_um = np.arange(float(z_um[0]), float(z_um[-1]) + step_um / 4, step_um)
            band = make_interp_spline(z_um, band, k=1)(even_um)
        # What is much brighter than the rest, as debris may be, counts only by its area.
        energy: Floats = ndimage.gaussian_filter((band**2).mean(axis=0), _BAND_PX[1])
        floor = float(energy.mean()) + 1e-30
        band /= (energy + floor) ** 0.5
        planes = band.astype(np.float16)
        return cls(planes, float(z_um[0]), step_um or 0.0, corner_px, binning * stack.binning)

    def match(self, key: Self, expected_px: Floats) -> Match | None:
        """Return the shift since an earlier stack, or None if the sample is not recognised."""
        ours: Floats = self.planes.astype(np.float32)
        theirs: Floats = key.planes.astype(np.float32)
        corners_px = self.corner_px - key.corner_px
        if ours.shape[1:] != theirs.shape[1:] or min(ours.shape[1:]) < 2 * _MAX_WALK_PX:
            return None
        planes, lag, prior = _whole_shift(ours, theirs, (expected_px - corners_px) / self.pixel_px)
        ours, theirs = _overlap(ours, theirs, (0, *lag))
        if min(ours.shape[1:]) < 2 * _MAX_WALK_PX:
            return None
        s, t = _overlap(ours, theirs, (planes, 0, 0))
        rest, peak, width_px = _peak(_correlation(s, t))
        correlation = peak / math.sqrt(np.square(s).sum() * np.square(t).sum() + 1e-30)
        if correlation * prior < _MIN_CORRELATION or abs(rest).max() > _MAX_WALK_PX - 1:
            return None
        radius = radius_of((s * t).sum(axis=0), self.planes.shape[1:])
        shift_px = corners_px + (lag + rest) * self.pixel_px
        error_px = _error_in_widths(correlation) * width_px * self.pixel_px
        match = Match(correlation, radius, shift_px, error_px)
        if min(len(ours), len(theirs)) < MIN_PLANES:
            return match

        # In oblique light the image walks sideways with defocus, which must not look like Z.
        above, below = _correlation(s[1:], t[:-1]), _correlation(s[:-1], t[1:])
        walk, height, _ = _peak(above + below[::-1, ::-1])
        walk *= height > peak / 2 and abs(walk).max() > 0.1
        ours, theirs = _sheared(ours, rest - planes * walk, walk), _sheared(theirs, 0 * rest, walk)
        if not (found := _along_z(ours, theirs)):
            return match
        shift, error = found
        return match._replace(
            shift_px=shift_px + (shift - planes) * walk * self.pixel_px,
            shift_um=self.first_um - key.first_um + shift * self.step_um,
            uncertainty_um=error * self.step_um,
        )


def _error_in_widths(correlation: float) -> float:
    """Return the error that the sample's own change brings, in widths of the correlation's peak."""
    return _COHERENT_CHANGE * math.sqrt(max(1 - correlation**2, 0.01)) / correlation**2


def _whole_shift(ours: Floats, theirs: Floats, expected: Floats) -> tuple[int, Floats, float]:
    """Return the planes and pixels by which the stacks correlate best, and that place's weight."""
    shape = [fft.next_fast_len(int(1.5 * side), real=True) for side in ours.shape[1:]]
    rows, columns = (fft.fftfreq(side, 1 / side) for side in shape)
    squares = np.add.outer((rows - expected[0]) ** 2, (columns - expected[1]) ** 2)
    prior = (1 + np.exp(-squares / (2 * (max(ours.shape[1:]) / 10) ** 2))) / 2
    spectra = fft.rfft2(ours, shape), fft.rfft2(theirs, shape).conj()
    grams = [np.tensordot(each, each, ((1, 2), (1, 2))) for each in (ours, theirs)]
    least = min(len(ours), len(theirs), 2)
    peaks = []
    for shift in range(least - len(theirs), len(ours) - least + 1):
        a = slice(max(shift, 0), min(len(ours), len(theirs) + shift))
        b = slice(a.start - shift, a.stop - shift)
        count = a.stop - a.start
        static = (1 - _STATIC_WEIGHT) / count
        product = (spectra[0][a] * spectra[1][b]).sum(axis=0)
        product -= static * spectra[0][a].sum(axis=0) * spectra[1][b].sum(axis=0)
        first, second = (g.trace() - static * g.sum() for g in (grams[0][a, a], grams[1][b, b]))
        scores = fft.irfft2(product, shape) * prior
        # A few planes agree by chance more easily than many do.
        score = scores.max() * math.sqrt(count / max(float(first) * float(second), 1e-30))
        peaks.append((score, shift, np.unravel_index(scores.argmax(), shape)))
    _, shift, (row, column) = max(peaks)
    return shift, np.array([rows[row], columns[column]]), float(prior[row, column])


def _overlap(ours: Floats, theirs: Floats, shift: tuple[float, ...]) -> tuple[Floats, Floats]:
    """Return the parts of two stacks that show the same content."""
    ours = ours[tuple(slice(max(round(each), 0), None) for each in shift)]
    theirs = theirs[tuple(slice(max(-round(each), 0), None) for each in shift)]
    common = tuple(slice(side) for side in np.minimum(ours.shape, theirs.shape))
    return ours[common], theirs[common]


def _correlation(ours: Floats, theirs: Floats) -> Floats:
    """Return the correlation of two stacks for sideways lags of up to `_MAX_WALK_PX`."""
    shape = [fft.next_fast_len(side + _MAX_WALK_PX, real=True) for side in ours.shape[1:]]
    spectrum = (fft.rfft2(ours, shape) * fft.rfft2(theirs, shape).conj()).sum(axis=0)
    lags = np.arange(-_MAX_WALK_PX, _MAX_WALK_PX + 1)
    return np.asarray(fft.irfft2(spectrum, shape)[lags][:, lags], dtype=np.float64)


def _peak(surface: Floats) -> tuple[Floats, float, float]:
    """Return the lag, the height and the width of the peak of such a correlation."""
    inner, near = surface[1:-1, 1:-1], np.arange(-1, 2)
    row, column = (int(each) + 1 for each in np.unravel_index(inner.argmax(), inner.shape))
    down = parabola_vertex(near + float(row), surface[row + near, column])
    right = parabola_vertex(near + float(column), surface[row, column + near])
    place = np.clip([down.x, right.x], 0, 2 * _MAX_WALK_PX)
    height = float(ndimage.map_coordinates(surface, place[:, None], mode="nearest")[0])
    curvature = max(-max(down.curvature, right.curvature), 1e-30)
    return place - _MAX_WALK_PX, height, math.sqrt(abs(height) / curvature)


def _sheared(planes: Floats, first: Floats, walk: Floats) -> Floats:
    """Undo a sideways shift that grows from plane to plane, and return each plane as a row."""
    shape = planes.shape[1:]
    if not (first.any() or walk.any()):
        return planes.reshape(len(planes), -1)
    spectra = [
        ndimage.fourier_shift(fft.rfft2(plane), -first - index * walk, n=shape[1])
        for index, plane in enumerate(planes)
    ]
    return np.asarray(fft.irfft2(spectra, shape)).reshape(len(planes), -1)


def _along_z(ours: Floats, theirs: Floats) -> tuple[float, float] | None:
    """Return δ and its uncertainty, both counted in planes."""
    shifts = np.arange(1 - len(theirs), len(ours) - 1, 1 / _STEPS_PER_PLANE)
    heights = np.arange(len(ours)) - shifts[:, None]
    # A plane fades out within half a step beyond the earlier stack, so that A is continuous.
    overlaps = (1 - 2 * abs(heights - heights.clip(0, len(theirs) - 1))).clip(0)
    weights = CubicSpline(np.arange(len(theirs)), np.eye(len(theirs)))(heights)
    # By shift, the product of each plane with the earlier stack at each plane's height.
    cross = np.einsum("ij,skj->sik", ours @ theirs.T, weights)
    matched = (cross.diagonal(0, 1, 2) * overlaps).sum(axis=1)
    energies = np.square(ours).sum(axis=1)
    their_energies = (weights @ (theirs @ theirs.T) * weights).sum(axis=2)
    energy, their_energy = overlaps @ energies, (overlaps * their_energies).sum(axis=1)
    correlation = matched / np.sqrt(abs(energy * their_energy) + 1e-30)

    by_pair = cross.diagonal(-1, 1, 2) - cross.diagonal(1, 1, 2)
    pairs = overlaps[:, 1:] * overlaps[:, :-1]
    asymmetry = (by_pair * pairs).sum(axis=1)
    before, after = asymmetry[:-1], asymmetry[1:]
    # A true zero also falls if the weights stay as they are.
    falls = ((by_pair[:-1] - by_pair[1:]) * pairs[1:]).sum(axis=1)
    is_zero = (before > 0) & (after <= 0) & (falls > 0) & (pairs[1:].sum(axis=1) > 0.9)
    scores = is_zero * (correlation * np.sqrt(energy / (energies.sum() + 1e-30)))[:-1]
    best = int(scores.argmax())
    if scores[best] < _MIN_CORRELATION / 2 or correlation[best] < _MIN_CORRELATION:
        return None
    fall = before[best] - after[best]
    width = math.sqrt(2 * matched[best] / falls[best] / _STEPS_PER_PLANE)
    error = _error_in_widths(float(correlation[best : best + 2].max())) * width
    shift = float(shifts[best] + before[best] / fall / _STEPS_PER_PLANE)
    # The less the planes differ, the less exact is a shift that leaves some without a partner.
    unmatched = min(len(ours), len(theirs)) - overlaps[best].sum()
    return shift, math.hypot(
        error, _COHERENT_CHANGE * unmatched * min(width, len(ours)) ** 2 / len(ours) / 2
    )
