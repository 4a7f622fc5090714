"""Fit the reference to a few frames, in Z and across the frame.

Only the differences between the frames are fitted. Dust, shading and fixed pattern on the camera
are the same in each, so they cancel, as does anything far out of focus. Each tile has its own
gain and weight, so that a tile spoilt by a bubble or a cell loses its vote.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import helmert

from napari_ipfs.focus.lock.reference import Reference
from napari_ipfs.focus.lock.tiles import (
    SAMPLES,
    SAMPLES_PER_INDEPENDENT,
    Floats,
    Image,
    Tiles,
    brightness,
    in_frame,
)

_MAX_STEPS = 8
_MODEL_ERROR = 0.03  # of a tile's signal: what even a perfect tile is allowed to miss by
_GAIN_SPREAD = 0.3  # between tiles, from shading and uneven fading
_TINY = 1e-14

_FAINTEST = 0.08  # a mark far out of focus is a faint likeness of any distant plane
_WORTH_BENDING = 0.3
_UNCHANGED = 0.995
_BENDING_STEPS = 3

# The unknowns, in order. Then come the flicker and the shake of the frames against each other.
_FOCUS, _SHIFT, _TURN, _GAIN, _FIXED = 0, slice(1, 3), 3, 4, 5


class Place(NamedTuple):
    """Where the mark is in the frame, against where it was in the reference."""

    shift_px: Floats
    """(rows, columns)."""
    turn: float = 0.0
    """About the middle of the tiles (radians)."""


@dataclass(frozen=True, kw_only=True)
class Fit:
    """The best match of the reference to some frames, which may be a poor one."""

    focus_um: float
    """The Z at which the reference's centre now lies."""
    place: Place
    focus_sigma_um: float
    shift_covariance: Floats
    """(2, 2), in square pixels."""
    match: float
    """The share of the visible mark that looks as in the reference, noise aside (0 to 1)."""
    best_match: float
    """The same, for its best quarter. High where the mark is partly hidden, but unchanged."""
    significance: float
    """How far the likeness stands above chance, in standard deviations."""
    gain: float
    """The mark's contrast, as a fraction of the reference's."""
    visible: float
    """The share of the reference's tiles that lie in the frame."""


def fit_frames(
    reference: Reference, z_um: Sequence[float], images: Sequence[Image], start: Place
) -> Fit | None:
    """Fit the reference to two or more whole frames, from a place within about two pixels.

    Any focus that the reference spans is found. Returns None if nothing resembles the mark.
    """
    planes = np.asarray(z_um, dtype=np.float64)
    levels = [brightness(image) for image in images]
    arms = (reference.corners - reference.corners.mean(axis=0))[:, ::-1] * [-1, 1]
    shift, turn = np.array(start.shift_px, dtype=np.float64), start.turn
    focus = 0.0
    problem = None
    for steps_taken in range(_MAX_STEPS):
        corners = reference.corners + shift + turn * arms
        visible = in_frame(corners, images[0].shape, reference.scale)
        if problem is not None:
            visible &= problem.visible  # a tile on the frame's border must not come and go
        if not visible.any():
            return None
        tiles = Tiles(images, levels, corners[visible], reference.scale)
        values = tiles.values()
        values -= values.mean(axis=1, keepdims=True)
        if not np.isfinite(values).all() or not values.any():
            return None
        if problem is None:
            focus = _coarse_focus(reference, visible, planes, values)
        if problem is None or not np.array_equal(visible, problem.visible):
            problem = _Problem(reference, visible, arms, tiles.noise_variance(), len(planes))
        step = problem.step(planes - focus, values, turn)
        if step is None or (steps_taken and problem.gain < _FAINTEST):
            return None
        focus += float(np.clip(step[_FOCUS], -reference.spacing_um, reference.spacing_um))
        shift += np.clip(step[_SHIFT], -1.5 * reference.scale, 1.5 * reference.scale)
        turn += step[_TURN]
        moved_px = np.abs(step[_SHIFT] + step[_TURN] * arms).max() / reference.scale
        if moved_px < 0.1 and abs(step[_FOCUS]) < 0.003 * reference.spacing_um:
            break
    assert problem is not None
    fit = problem.result(focus, Place(shift, float(turn)), step)
    if min(fit.match, 2 * fit.gain) < _WORTH_BENDING or fit.best_match > _UNCHANGED:
        return fit

    # Where oil has eaten the edge back, each tile's own shift would pass for some defocus.
    corners = (reference.corners + shift + turn * arms)[problem.visible]
    own_px = np.zeros_like(corners)
    for _ in range(_BENDING_STEPS):
        moved_px = own_px + problem.own_shifts(own_px)
        inside = in_frame(corners + moved_px, images[0].shape, reference.scale)
        own_px[inside] = moved_px[inside]
        if not in_frame(corners + own_px, images[0].shape, reference.scale).all():
            return fit
        values = Tiles(images, levels, corners + own_px, reference.scale).values()
        step = problem.step(planes - focus, values - values.mean(axis=1, keepdims=True), turn)
        if step is None:
            return fit
        focus += float(step[_FOCUS])
    bent = problem.result(focus, fit.place, step)
    is_near = abs(focus - fit.focus_um) < 0.2 * reference.spacing_um
    return replace(fit, focus_um=focus, focus_sigma_um=bent.focus_sigma_um) if is_near else fit


def _coarse_focus(
    reference: Reference, visible: NDArray[np.bool_], planes: Floats, values: Floats
) -> float:
    """Try every height. Each tile has one vote, however bright what is in it."""
    heights = reference.heights_um
    middles = np.interp(np.arange(0, len(heights) - 0.9, 1 / 3), np.arange(len(heights)), heights)
    candidates = np.median(planes) - middles
    contrast = reference.contrast(planes - candidates[:, None])
    products = values @ reference.components[visible, :, 0].transpose(0, 2, 1)
    shared = products.reshape(len(values), -1) @ contrast.reshape(len(candidates), -1).T
    squares = (contrast.transpose(0, 2, 1) @ contrast).reshape(len(candidates), -1)
    model = reference.overlaps[visible].reshape(len(values), -1) @ squares.T
    seen = np.sum(values**2, axis=(1, 2))[:, None]
    votes = np.maximum(shared, 0).astype(np.float64) ** 2 / (
        np.abs(model).astype(np.float64) * seen + _TINY**2
    )
    return float(candidates[np.argmax(votes.sum(axis=0))])


class _Problem:
    """Gauss-Newton steps with robust weights, worked on each tile's scalar products.

    A tile holds five images a frame: the frame, the model, and the model's slopes in Z, down and
    along. Every vector here is a set of coefficients for those.
    """

    def __init__(
        self,
        reference: Reference,
        visible: NDArray[np.bool_],
        arms: Floats,
        noise_variance: Floats,
        frames: int,
    ) -> None:
        self.visible = visible
        self._reference = reference
        self._components = np.ascontiguousarray(reference.components[visible].swapaxes(1, 2))
        self._count = (frames - 1) * (SAMPLES - 1)
        self._noise = self._count * noise_variance + _TINY
        self._centring = np.tile(np.eye(frames) - 1 / frames, (5, 5))

        others = frames - 1
        columns = np.zeros((len(noise_variance), 5, frames, _FIXED + 3 * others))
        columns[:, 2, :, _FOCUS] = -1
        columns[:, 3, :, 1] = columns[:, 4, :, 2] = -1
        columns[:, 3:, :, _TURN] = -arms[visible][:, :, None]
        columns[:, 1, :, _GAIN] = 1
        for index, kind in enumerate((1, 3, 4)):
            first = _FIXED + index * others
            columns[:, kind, :, first : first + others] = helmert(frames).T
        self._columns = columns.reshape(len(noise_variance), 5 * frames, -1)
        self._data = np.repeat([1.0, 0, 0, 0, 0], frames)

        # What is known beforehand. It keeps a straight edge or a lone speck solvable.
        pixel = reference.scale
        spreads = [10 * reference.spacing_um, 5 * pixel, 5 * pixel, 0.02, 10.0]
        spreads += [0.05] * others + [0.5 * pixel] * 2 * others
        self._prior = 1 / np.array(spreads) ** 2
        self._between_frames = np.zeros(3 * others)

    def step(self, heights_um: Floats, values: Floats, turn: float) -> Floats | None:
        """Return the change to the unknowns, or None if no tile resembles the model."""
        mixture = self._reference.mixture(heights_um)
        model = mixture @ self._components
        in_z = self._reference.mixture_slope(heights_um) @ self._components[:, 0]
        images = np.concatenate(
            [values, model[:, 0], in_z, model[:, 1], model[:, 2]], axis=1, dtype=np.float64
        )
        products = (images @ images.transpose(0, 2, 1)) * self._centring
        on_columns = products @ self._columns
        normal = self._columns.transpose(0, 2, 1) @ on_columns
        on_data = self._data @ on_columns
        seen = products @ self._data @ self._data

        unknowns = np.zeros(len(self._prior))
        unknowns[_GAIN], unknowns[_FIXED:] = 1, self._between_frames
        for _ in range(2):
            on_model = normal @ unknowns
            if not self._weigh(seen, on_data @ unknowns, on_model @ unknowns):
                return None
            gains = self._gains
            self._pulls = (self._weights * gains)[:, None] * (on_data - gains[:, None] * on_model)
            coupled = on_model[:, :, None] * on_model[:, None, :] / self._stiffness[:, None, None]
            self._curvatures = (self._weights * gains**2)[:, None, None] * (normal - coupled)
            pull = self._pulls.sum(axis=0)
            pull[_TURN] -= self._prior[_TURN] * (turn + unknowns[_TURN])
            pull[_FIXED:] -= self._prior[_FIXED:] * unknowns[_FIXED:]
            self._covariance = np.linalg.inv(self._curvatures.sum(axis=0) + np.diag(self._prior))
            unknowns += self._covariance @ pull
            unknowns[_GAIN] = 1
        self._between_frames = unknowns[_FIXED:]
        return unknowns

    def own_shifts(self, so_far_px: Floats) -> Floats:
        """Return the step by which each tile alone would move, held back to about a pixel."""
        pixel = self._reference.scale
        curvatures = self._curvatures[:, _SHIFT, _SHIFT] + np.eye(2) / pixel**2
        pulls = self._pulls[:, _SHIFT] - so_far_px / pixel**2
        return np.clip(np.linalg.solve(curvatures, pulls[:, :, None])[:, :, 0], -pixel, pixel)

    def _weigh(self, seen: Floats, shared: Floats, model: Floats) -> bool:
        """Give each tile a gain and a weight, from the energies of frames and model."""
        model = np.maximum(model, 0) + _TINY
        self._likeness = shared / np.sqrt(model * (np.maximum(seen, 0) + _TINY))
        votes = np.maximum(self._likeness, 0) ** 4 / (np.maximum(seen, 0) + _TINY)
        if not votes.any():
            return False
        self.gain = float(votes @ shared / (votes @ model))
        self._signal = self.gain**2 * model

        least = np.maximum(seen - shared**2 / model, 0)
        expected = self._noise + _MODEL_ERROR**2 * self._signal
        expected *= max(1.0, float(np.quantile(least / expected, 0.3)))
        per_sample = SAMPLES_PER_INDEPENDENT / self._count
        restraint = per_sample * np.maximum(expected, least) / (_GAIN_SPREAD * self.gain) ** 2
        self._stiffness = model + restraint
        self._gains = np.clip((shared + restraint * self.gain) / self._stiffness, 0, 3 * self.gain)
        self._residual = np.maximum(seen - 2 * self._gains * shared + self._gains**2 * model, 0)
        self._weights = 1 / (per_sample * expected * (1 + (self._residual / (3 * expected)) ** 2))
        return True

    def result(self, focus_um: float, place: Place, last_step: Floats) -> Fit:
        """Judge the last step."""
        # The tiles' disagreement shows errors that noise does not explain. Each is left out in
        # turn, since a tile that dominates the fit hides its own error.
        without = np.linalg.inv(self._covariance) - self._curvatures
        moves = np.linalg.solve(without, self._pulls[:, :, None])[:, :, 0]
        scatter = moves.T @ moves
        shift_covariance = max(
            scatter[_SHIFT, _SHIFT], 0.5 * self._covariance[_SHIFT, _SHIFT], key=np.trace
        )
        focus_variance = max(scatter[_FOCUS, _FOCUS], 0.5 * self._covariance[_FOCUS, _FOCUS])

        unexplained = np.maximum(self._residual - 1.3 * self._noise, 0)
        present = np.minimum(3 * self._gains / self.gain, 1)
        matches = present * self._signal / (self._signal + unexplained)
        shares = np.sqrt(self._signal)
        odds = self._likeness / np.sqrt(np.maximum(1 - self._likeness**2, 0.01))
        independent = self._count / SAMPLES_PER_INDEPENDENT
        return Fit(
            focus_um=focus_um,
            place=place,
            focus_sigma_um=float(np.sqrt(focus_variance + (last_step[_FOCUS] / 2) ** 2)),
            shift_covariance=shift_covariance,
            match=float(np.average(matches, weights=shares)),
            best_match=float(np.quantile(matches, 0.75, weights=shares, method="inverted_cdf")),
            significance=float(odds @ shares / np.linalg.norm(shares) * np.sqrt(independent)),
            gain=self.gain,
            visible=float(self.visible.mean()),
        )
