"""Fit the reference to a few frames, in Z and across the frame.

Only the differences between the frames are fitted. Dust, shading and fixed pattern on the camera
are the same in each, so they cancel, as does anything far out of focus. Each tile has its own
gain and weight, so that a tile under a bubble or a cell has little influence. See `solver`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ipfs.focus.arrays import Floats, Image
from napari_ipfs.focus.lock.detail import DetailEstimate, compare_detail
from napari_ipfs.focus.lock.reference import Reference
from napari_ipfs.focus.lock.solver import FOCUS, ROTATION, SHIFT, Solver
from napari_ipfs.focus.lock.thresholds import THRESHOLDS
from napari_ipfs.focus.lock.tiles import Tiles, brightness, in_frame


class Pose(NamedTuple):
    """The place of the mark in the frame, relative to its place in the reference."""

    shift_px: Floats
    """(rows, columns)."""
    rotation_rad: float = 0.0
    """The rotation about the centre of the tiles."""


@dataclass(frozen=True, kw_only=True)
class Fit:
    """The best match of the reference to some frames, which may be a poor one."""

    focus_um: float
    """The Z at which the reference's centre now lies."""
    pose: Pose
    focus_sigma_um: float
    shift_covariance: Floats
    """(2, 2), in square pixels."""
    match: float
    """The share of the visible mark that looks as in the reference, noise aside (0 to 1)."""
    best_match: float
    """The same, for its best quarter. High where the mark is partly hidden, but unchanged."""
    significance: float
    """How far the correlation is above chance, in standard deviations."""
    gain: float
    """The mark's contrast, as a fraction of the reference's."""
    visible: float
    """The share of the reference's tiles that lie in the frame."""
    detail: DetailEstimate | None
    """How the fine detail has changed. None if the frames cannot show it."""
    walk_px: Floats
    """(rows, columns): how much further the image moves in one spacing than the reference does."""


def fit_frames(
    reference: Reference, z_um: Sequence[float], images: Sequence[Image], start: Pose
) -> Fit | None:
    """Fit the reference to two or more whole frames, from a place within about two pixels.

    Any focus that the reference spans is found. Returns None if nothing resembles the mark.
    """
    fit, is_light_uneven = _fit(reference, z_um, images, start, allows_uneven_light=True)
    good_match, misfit_left = THRESHOLDS.explained_by_light
    if not is_light_uneven or (fit and fit.match > good_match):
        return fit
    # A mark that fits badly can pass for uneven light, and removing that removes the mark.
    plain, _ = _fit(reference, z_um, images, start, allows_uneven_light=False)
    is_explained = fit and (plain is None or 1 - fit.match < misfit_left * (1 - plain.match))
    return fit if is_explained else plain


def _fit(
    reference: Reference,
    z_um: Sequence[float],
    images: Sequence[Image],
    start: Pose,
    *,
    allows_uneven_light: bool,
) -> tuple[Fit | None, bool]:
    """Return the fit, and whether it left out uneven light."""
    planes = np.asarray(z_um, dtype=np.float64)
    levels = [brightness(image) for image in images]
    rotation_jacobian = (reference.corners - reference.corners.mean(axis=0))[:, ::-1] * [-1, 1]
    shift, rotation_rad = np.array(start.shift_px, dtype=np.float64), start.rotation_rad
    focus, shake_px = 0.0, np.zeros((len(planes), 2))
    converged_px, converged_spacings = THRESHOLDS.converged
    solver = None
    for steps_taken in range(THRESHOLDS.max_steps):
        corners = reference.corners + shift + rotation_rad * rotation_jacobian
        visible = in_frame(corners, images[0].shape, reference.scale)
        if solver is not None:
            visible &= solver.visible  # a tile on the frame's border must not come and go
        if not visible.any():
            return None, False
        tiles = Tiles(images, levels, corners[visible], reference.scale, shake_px)
        values = tiles.values()
        values -= values.mean(axis=1, keepdims=True)
        if not np.isfinite(values).all() or not values.any():
            return None, False
        if solver is None:
            focus = _coarse_focus(reference, visible, planes, values)
        if solver is None or not np.array_equal(visible, solver.visible):
            noise = tiles.noise_variance()
            solver = Solver(
                reference, visible, rotation_jacobian, noise, len(planes), allows_uneven_light
            )
        step = solver.step(planes - focus, tiles, rotation_rad)
        if step is None or (steps_taken and solver.gain < THRESHOLDS.min_gain):
            return None, solver.is_light_uneven
        focus += float(np.clip(step[FOCUS], -reference.spacing_um, reference.spacing_um))
        shift += np.clip(step[SHIFT], -1.5 * reference.scale, 1.5 * reference.scale)
        rotation_rad += step[ROTATION]
        moved_px = np.abs(step[SHIFT] + step[ROTATION] * rotation_jacobian).max() / reference.scale
        shake_px += (shaken_px := solver.take_shake_px())
        if (
            moved_px < converged_px
            and abs(step[FOCUS]) < converged_spacings * reference.spacing_um
            and not shaken_px.any()
        ):
            break
    assert solver is not None
    assert step is not None
    quality = solver.quality()
    focus_variance = quality.focus_variance + (step[FOCUS] / 2) ** 2
    # A dimmer lamp changes the absolute contrast, and less ink in view changes the contrast
    # relative to the frame's mean. Only a change of the mark itself changes both.
    gain = float(np.median([1, solver.gain, solver.gain * np.mean(levels) / reference.level]))
    fit = Fit(
        focus_um=focus,
        pose=Pose(shift, float(rotation_rad)),
        focus_sigma_um=float(np.sqrt(focus_variance)),
        shift_covariance=quality.shift_covariance,
        match=quality.match,
        best_match=quality.best_match,
        significance=quality.significance,
        gain=gain,
        visible=float(visible.mean()),
        walk_px=np.polyfit(planes - focus, shake_px, 1)[0] * reference.spacing_um,
        detail=compare_detail(reference, visible, planes - focus, tiles),
    )
    return fit, solver.is_light_uneven


def _coarse_focus(
    reference: Reference, visible: NDArray[np.bool_], planes: Floats, values: Floats
) -> float:
    """Return the focus with the largest sum of squared correlations over the tiles."""
    heights = reference.heights_um
    middles = np.interp(np.arange(0, len(heights) - 0.9, 1 / 3), np.arange(len(heights)), heights)
    candidates = np.median(planes) - middles
    contrast = reference.centred_coefficients(planes - candidates[:, None])
    products = values @ reference.components[visible, :, 0].transpose(0, 2, 1)
    shared = products.reshape(len(values), -1) @ contrast.reshape(len(candidates), -1).T
    squares = (contrast.transpose(0, 2, 1) @ contrast).reshape(len(candidates), -1)
    model = reference.overlaps[visible].reshape(len(values), -1) @ squares.T
    seen = np.sum(values**2, axis=(1, 2))[:, None]
    scores = np.maximum(shared, 0).astype(np.float64) ** 2 / (
        np.abs(model).astype(np.float64) * seen + 1e-28
    )
    return float(candidates[np.argmax(scores.sum(axis=0))])
