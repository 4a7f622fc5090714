"""Find the mark in some frames: roughly by correlation, then exactly by `fit`."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from napari_ipfs.focus.arrays import Floats, Image, bin_pixels, parabola_vertex
from napari_ipfs.focus.lock.fit import Fit, Pose, fit_frames
from napari_ipfs.focus.lock.reference import Reference
from napari_ipfs.focus.lock.thresholds import THRESHOLDS
from napari_ipfs.focus.lock.tiles import SAMPLES_A_SIDE, SIDE, STEP, brightness

_COMPONENTS = 6
_HEIGHTS_TRIED = 9
_LARGEST_GRID = 600
_RICH = 50


def match_frames(
    reference: Reference,
    z_um: Sequence[float],
    images: Sequence[Image],
    expected: Pose,
    *,
    reach_px: float = np.inf,
) -> Fit | None:
    """Measure the mark's focus and place.

    Parameters
    ----------
    reference : Reference
    z_um, images : sequences
        The Z of two or more whole frames, and the frames.
    expected : Pose
        Where to start. It resolves the ambiguity of a straight edge or a periodic pattern.
    reach_px : float
        How far from there the mark may be.

    Returns
    -------
    Fit or None
        None if nothing resembles the mark. A fit may still be poor: see its match.
    """
    shift = _correlate(reference, np.asarray(z_um), images, expected.shift_px, reach_px)
    if shift is None:
        return None
    fit = fit_frames(reference, z_um, images, Pose(shift, expected.rotation_rad))
    is_poor = fit is None or fit.match < THRESHOLDS.sufficient_match
    distance = np.linalg.norm(shift - expected.shift_px) / reference.scale
    if is_poor and STEP < distance < SIDE:
        # A shift between the frames, from shake or tilted light, displaces the correlation's peak.
        in_place = fit_frames(reference, z_um, images, expected)
        return max(filter(None, (fit, in_place)), key=lambda each: each.match, default=None)
    return fit


def _correlate(
    reference: Reference,
    planes: Floats,
    images: Sequence[Image],
    expected_px: Floats,
    reach_px: float,
) -> Floats | None:
    step = STEP * reference.scale
    shape = np.array(images[0].shape)
    origin = reference.corners.min(axis=0)
    reach = np.minimum(reach_px, shape + reference.extent_px)
    first = np.clip(origin + expected_px - reach, 0, shape).astype(int)
    last = np.clip(origin + expected_px + reference.extent_px + reach, 0, shape).astype(int)
    if (last - first).min() < SAMPLES_A_SIDE * step:
        return None
    # Bin large frames to save time, and sooner for a mark with many tiles.
    largest = _LARGEST_GRID / 3 if reference.effective_tiles > _RICH else _LARGEST_GRID
    binning = 2 if (last - first).max() > largest * step else 1
    window = tuple(map(slice, first, last, strict=True))
    seen = _normalise_contrast(
        np.stack(
            [bin_pixels(image[window], step * binning) / brightness(image) for image in images]
        )
    )
    if seen is None:
        return None
    template = bin_pixels(_mosaic(reference), binning)

    # Up to half of the mark may lie outside the frame.
    grid, size = np.array(seen.shape[1:]), np.array(template.shape[1:])
    outside_px = np.maximum(
        -origin - expected_px, origin + expected_px + reference.extent_px - shape
    )
    leeway_px = reach + np.maximum(outside_px, 0)
    overhang = np.minimum(size // 2, (leeway_px // (step * binning)).astype(int) + 1)
    padded = [fft.next_fast_len(int(n), real=True) for n in np.maximum(grid + overhang, size)]
    lags = [np.arange(-o, g - s + o + 1) for o, g, s in zip(overhang, grid, size, strict=True)]
    if not all(map(len, lags)):
        return None
    shifts = [start + lag * step * binning for start, lag in zip(first - origin, lags, strict=True)]
    distance = np.hypot(*np.ix_(shifts[0] - expected_px[0], shifts[1] - expected_px[1]))

    products = fft.rfft2(seen, padded)[:, None] * fft.rfft2(template, padded).conj()
    coefficients = _unit_coefficients(reference, planes)
    spectra = coefficients @ products.reshape(coefficients.shape[1], -1).view(np.float32)
    scores = fft.irfft2(spectra.view(np.complex64).reshape(-1, *products.shape[2:]), padded)
    best = scores.max(axis=0)[np.ix_(*lags)]
    peak = np.unravel_index(np.argmax(best * (distance <= reach_px + step)), best.shape)
    if best[peak] * binning < THRESHOLDS.correlation_sigmas * seen.std():
        return None
    between = [
        _subsample_offset(best[:, peak[1]], peak[0]),
        _subsample_offset(best[peak[0]], peak[1]),
    ]
    at_peak = [shifts[0][peak[0]], shifts[1][peak[1]]]
    return np.asarray(at_peak + np.array(between) * step * binning)


def _normalise_contrast(frames: Floats) -> Floats | None:
    """Keep what differs between frames, and divide it by its local RMS."""
    frames = frames - frames.mean(axis=0)
    frames -= ndimage.uniform_filter(frames, (0, 9, 9))
    energy = np.maximum(ndimage.uniform_filter(np.mean(frames**2, axis=0), 9), 0)
    mean = float(energy.mean())
    return np.asarray(frames / np.sqrt(energy + mean)) if np.isfinite(mean) and mean > 0 else None


def _mosaic(reference: Reference) -> Floats:
    """Lay the tiles of the leading components out as images."""
    step, side = STEP * reference.scale, SAMPLES_A_SIDE
    tiles = reference.components[:, 1 : 1 + _COMPONENTS, 0]
    mosaic = np.zeros((tiles.shape[1], *np.rint(reference.extent_px / step).astype(int)), "f4")
    cells = np.rint((reference.corners - reference.corners.min(axis=0)) / step).astype(int)
    for (row, column), tile in zip(cells, tiles, strict=True):
        mosaic[:, row : row + side, column : column + side] = tile.reshape(-1, side, side)
    return mosaic


def _unit_coefficients(reference: Reference, planes: Floats) -> Floats:
    """Return (trial height, frame × component), scaled so that every trial has energy 1."""
    heights = reference.heights_um
    ranks = np.linspace(0, len(heights) - 1, _HEIGHTS_TRIED + 2)[1:-1]
    middles: Floats = np.interp(ranks, np.arange(len(heights)), heights)
    half_span = np.ptp(planes) / 2
    if half_span > 2 * reference.spacing_um:  # a search: the focus may be near any of the frames
        middles = np.linspace(-half_span, half_span, _HEIGHTS_TRIED)
    kept = slice(1, 1 + _COMPONENTS)
    heights = planes - np.median(planes) + middles[:, None]
    contrast = reference.centred_coefficients(heights)[..., kept]
    overlaps = reference.overlaps[:, kept, kept].sum(axis=0)
    energy = np.sum(contrast @ overlaps * contrast, axis=(1, 2))
    unit = contrast.reshape(len(middles), -1) / np.sqrt(energy + 1e-20)[:, None]
    return np.asarray(unit, dtype=np.float32)


def _subsample_offset(scores: Floats, peak: np.intp) -> float:
    if not 0 < peak < len(scores) - 1:
        return 0.0
    vertex = parabola_vertex((-1, 0, 1), scores[peak - 1 : peak + 2])
    return float(np.clip(vertex.x, -0.5, 0.5)) if vertex.curvature < 0 else 0.0
