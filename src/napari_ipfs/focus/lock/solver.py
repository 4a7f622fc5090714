"""Gauss-Newton steps that bring the reference on to the tiles of some frames."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import helmert

from napari_ipfs.focus.lock.reference import Reference
from napari_ipfs.focus.lock.tiles import SAMPLES, SAMPLES_PER_INDEPENDENT, Floats

# The unknowns, in order. Then come the flicker and the shake of the frames against each other.
FOCUS, SHIFT, TURN, _GAIN, _FIXED = 0, slice(1, 3), 3, 4, 5

_MODEL_ERROR = 0.03  # of a tile's signal: what even a perfect tile is allowed to miss by
_GAIN_SPREAD = 0.3  # between tiles, from shading and uneven fading
_TINY = 1e-14


class Quality(NamedTuple):
    """How well the last step fitted. `Fit` describes the fields."""

    focus_variance: float
    shift_covariance: Floats
    match: float
    best_match: float
    significance: float


class Solver:
    """Works on each tile's scalar products, and weighs each tile by how well it fits.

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
        columns[:, 2, :, FOCUS] = -1
        columns[:, 3, :, 1] = columns[:, 4, :, 2] = -1
        columns[:, 3:, :, TURN] = -arms[visible][:, :, None]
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
            pull[TURN] -= self._prior[TURN] * (turn + unknowns[TURN])
            pull[_FIXED:] -= self._prior[_FIXED:] * unknowns[_FIXED:]
            self._covariance = np.linalg.inv(self._curvatures.sum(axis=0) + np.diag(self._prior))
            unknowns += self._covariance @ pull
            unknowns[_GAIN] = 1
        self._between_frames = unknowns[_FIXED:]
        return unknowns

    def own_shifts(self, so_far_px: Floats) -> Floats:
        """Return the step by which each tile alone would move, held back to about a pixel."""
        pixel = self._reference.scale
        curvatures = self._curvatures[:, SHIFT, SHIFT] + np.eye(2) / pixel**2
        pulls = self._pulls[:, SHIFT] - so_far_px / pixel**2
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

    def quality(self) -> Quality:
        """Judge the last step."""
        # The tiles' disagreement shows errors that noise does not explain. Each is left out in
        # turn, since a tile that dominates the fit hides its own error.
        without = np.linalg.inv(self._covariance) - self._curvatures
        moves = np.linalg.solve(without, self._pulls[:, :, None])[:, :, 0]
        scatter = moves.T @ moves
        shift_covariance = max(
            scatter[SHIFT, SHIFT], 0.5 * self._covariance[SHIFT, SHIFT], key=np.trace
        )
        focus_variance = max(scatter[FOCUS, FOCUS], 0.5 * self._covariance[FOCUS, FOCUS])

        unexplained = np.maximum(self._residual - 1.3 * self._noise, 0)
        present = np.minimum(3 * self._gains / self.gain, 1)
        matches = present * self._signal / (self._signal + unexplained)
        shares = np.sqrt(self._signal)
        odds = self._likeness / np.sqrt(np.maximum(1 - self._likeness**2, 0.01))
        independent = self._count / SAMPLES_PER_INDEPENDENT
        return Quality(
            focus_variance=float(focus_variance),
            shift_covariance=shift_covariance,
            match=float(np.average(matches, weights=shares)),
            best_match=float(np.quantile(matches, 0.75, weights=shares, method="inverted_cdf")),
            significance=float(odds @ shares / np.linalg.norm(shares) * np.sqrt(independent)),
        )
