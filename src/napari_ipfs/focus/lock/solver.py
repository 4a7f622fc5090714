"""Robust Gauss-Newton registration of the reference to the tiles of some frames.

Notes
-----
Let d_t be the samples of tile t in all frames, and m_t(p) the reference at the same places, each
with its mean over the frames removed. The parameters p are the focus, the shift and the rotation.
Nuisance parameters add the flicker and the shake between frames. With a gain g_t for each tile, the
solver minimises::

    Σ_t w_t |d_t − g_t m_t(p)|² + Σ_t w_t λ_t (g_t − g)² + pᵀ P p

Here g is the common gain, λ_t holds the tile gains near it, and P is a weak diagonal prior. For
the focus and the shift, P only damps the step. The norm leaves out stripes and shadows, as
`uneven_light` describes.

As in Lucas-Kanade registration [1]_, m_t is linearised with its Jacobian J_t. The gains are
eliminated by a Schur complement, which gives the step::

    Δp = (Σ_t H_t + P)⁻¹ (Σ_t b_t − P p)
    b_t = w_t g_t J_tᵀ (d_t − g_t m_t)
    H_t = w_t g_t² (J_tᵀ J_t − J_tᵀ m_t m_tᵀ J_t / (|m_t|² + λ_t))

The weights are recomputed before each step, as in iteratively reweighted least squares [2]_. They
have the Cauchy form, in the residual energy r_t = |d_t − g_t m_t|²::

    w_t = n / (e_t (1 + (r_t / (c e_t))²))

Here e_t is the energy expected from noise and model error, n is the number of independent samples
in a tile, and c is `Thresholds.outlier_energy`.

The covariance is a jackknife over the tiles [3]_::

    C = Σ_t δ_t δ_tᵀ,  δ_t = (Σ_s H_s + P − H_t)⁻¹ b_t

References
----------
.. [1] S. Baker and I. Matthews, "Lucas-Kanade 20 years on: a unifying framework", International
   Journal of Computer Vision 56(3), 221-255 (2004).
.. [2] P. W. Holland and R. E. Welsch, "Robust regression using iteratively reweighted
   least-squares", Communications in Statistics 6(9), 813-827 (1977).
.. [3] B. Efron and C. Stein, "The jackknife estimate of variance", Annals of Statistics 9(3),
   586-596 (1981).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import helmert

from napari_ipfs.focus.arrays import Floats
from napari_ipfs.focus.lock.reference import Reference
from napari_ipfs.focus.lock.thresholds import THRESHOLDS
from napari_ipfs.focus.lock.tiles import SAMPLES, SAMPLES_PER_INDEPENDENT, Tiles
from napari_ipfs.focus.lock.uneven_light import UnevenLight, estimate_uneven_light

# Indices of the parameters. Flicker and shake, in Helmert contrasts, start at `_NUISANCE`.
FOCUS, SHIFT, ROTATION, _GAIN, _NUISANCE = 0, slice(1, 3), 3, 4, 5

_TINY = 1e-14


class Quality(NamedTuple):
    """How well the last step fitted. `Fit` describes the fields."""

    focus_variance: float
    shift_covariance: Floats
    match: float
    best_match: float
    significance: float


class Solver:
    """Takes the steps, using only a small Gram matrix of each tile.

    A tile has five images for each frame: the data, the model, and the model's derivatives by Z,
    row and column. The Jacobian and the data are held as coefficients of those images.
    """

    def __init__(
        self,
        reference: Reference,
        visible: NDArray[np.bool_],
        rotation_jacobian: Floats,
        noise_variance: Floats,
        frames: int,
        allows_uneven_light: bool,
    ) -> None:
        self.visible = visible
        self.is_light_uneven = False
        self._allows_uneven_light = allows_uneven_light
        self._reference = reference
        self._components = np.ascontiguousarray(reference.components[visible].swapaxes(1, 2))
        self._dof = (frames - 1) * (SAMPLES - 1)
        self._noise = self._dof * noise_variance + _TINY
        self._centring = np.tile(np.eye(frames) - 1 / frames, (5, 5))

        contrasts = frames - 1
        jacobian = np.zeros((len(noise_variance), 5, frames, _NUISANCE + 3 * contrasts))
        jacobian[:, 2, :, FOCUS] = -1
        jacobian[:, 3, :, 1] = jacobian[:, 4, :, 2] = -1
        jacobian[:, 3:, :, ROTATION] = -rotation_jacobian[visible][:, :, None]
        jacobian[:, 1, :, _GAIN] = 1
        for index, kind in enumerate((1, 3, 4)):
            first = _NUISANCE + index * contrasts
            jacobian[:, kind, :, first : first + contrasts] = helmert(frames).T
        self._jacobian = jacobian.reshape(len(noise_variance), 5 * frames, -1)
        self._data = np.repeat([1.0, 0, 0, 0, 0], frames)

        # The prior keeps the equations solvable for a straight edge or a single speck.
        pixel = reference.scale
        (focus, shift, rotation), (flicker, shake) = (
            THRESHOLDS.prior_sigmas,
            THRESHOLDS.nuisance_sigmas,
        )
        prior_sigmas = [focus * reference.spacing_um, shift * pixel, shift * pixel, rotation, 10.0]
        prior_sigmas += [flicker] * contrasts + [shake * pixel] * 2 * contrasts
        self._prior = 1 / np.array(prior_sigmas) ** 2
        self._nuisance = np.zeros(3 * contrasts)

    def step(self, heights_um: Floats, tiles: Tiles, rotation_rad: float) -> Floats | None:
        """Return the change to the unknowns, or None if no tile resembles the model."""
        coefficients = self._reference.coefficients_at(heights_um)
        model = coefficients @ self._components
        in_z = self._reference.coefficient_slopes_at(heights_um) @ self._components[:, 0]
        values = tiles.values()
        images = np.concatenate(
            [values, model[:, 0], in_z, model[:, 1], model[:, 2]], axis=1, dtype=np.float64
        )
        uneven = self._uneven_light(tiles.light, values, model[:, 0])
        self.is_light_uneven |= uneven is not None
        gram = ((uneven.remove(images) if uneven else images) @ images.mT) * self._centring
        on_jacobian = gram @ self._jacobian
        normal = self._jacobian.transpose(0, 2, 1) @ on_jacobian
        on_data = self._data @ on_jacobian
        data_energy = gram @ self._data @ self._data

        unknowns = np.zeros(len(self._prior))
        unknowns[_GAIN], unknowns[_NUISANCE:] = 1, self._nuisance
        for _ in range(2):
            on_model = normal @ unknowns
            if not self._update_weights(data_energy, on_data @ unknowns, on_model @ unknowns):
                return None
            gains = self._gains
            self._gradients = (self._weights * gains)[:, None] * (
                on_data - gains[:, None] * on_model
            )
            coupled = (
                on_model[:, :, None] * on_model[:, None, :] / self._gain_precision[:, None, None]
            )
            self._hessians = (self._weights * gains**2)[:, None, None] * (normal - coupled)
            gradient = self._gradients.sum(axis=0)
            gradient[ROTATION] -= self._prior[ROTATION] * (rotation_rad + unknowns[ROTATION])
            gradient[_NUISANCE:] -= self._prior[_NUISANCE:] * unknowns[_NUISANCE:]
            self._covariance = np.linalg.inv(self._hessians.sum(axis=0) + np.diag(self._prior))
            unknowns += self._covariance @ gradient
            unknowns[_GAIN] = 1
        self._nuisance = unknowns[_NUISANCE:]
        return unknowns

    def _uneven_light(self, light: Floats, values: Floats, model: Floats) -> UnevenLight | None:
        """Estimate stripes and shadows from what the model leaves of the frames."""
        if not self._allows_uneven_light:
            return None
        values, model = (each - each.mean(axis=1, keepdims=True) for each in (values, model))
        cross, energy = (np.sum(each * model, axis=(1, 2)) for each in (values, model))
        gains = np.maximum(cross, 0) / (energy + _TINY)
        dof = values.shape[1] - 1
        tolerated = THRESHOLDS.model_error**2 * gains**2 * energy / dof
        residual = values - gains[:, None, None] * model
        return estimate_uneven_light(light, residual, dof, tolerated)

    def take_shake_px(self) -> Floats:
        """Return how far to move the tiles in each frame, if the shake is not linear.

        A small shake stays a nuisance parameter, so that what is fixed to the camera still cancels.
        """
        shake = self._nuisance.reshape(3, -1)[1:]
        size_px = np.linalg.norm(shake) / self._reference.scale
        if size_px < THRESHOLDS.linear_shake_px:
            return np.zeros((shake.shape[1] + 1, 2))
        taken = shake * min(1, THRESHOLDS.shake_step_px / size_px)
        shake -= taken
        return np.asarray(-(taken @ helmert(shake.shape[1] + 1)).T)

    def _update_weights(self, data_energy: Floats, cross: Floats, model: Floats) -> bool:
        """Give each tile a gain and a weight, from the energies of frames and model."""
        model = np.maximum(model, 0) + _TINY
        self._correlation = cross / np.sqrt(model * (np.maximum(data_energy, 0) + _TINY))
        scores = np.maximum(self._correlation, 0) ** 4 / (np.maximum(data_energy, 0) + _TINY)
        if not scores.any():
            return False
        self.gain = float(scores @ cross / (scores @ model))
        self._signal = self.gain**2 * model

        min_residual = np.maximum(data_energy - cross**2 / model, 0)
        expected = self._noise + THRESHOLDS.model_error**2 * self._signal
        expected *= max(
            1.0, float(np.quantile(min_residual / expected, THRESHOLDS.good_tile_quantile))
        )
        per_sample = SAMPLES_PER_INDEPENDENT / self._dof
        gain_prior = (
            per_sample
            * np.maximum(expected, min_residual)
            / (THRESHOLDS.gain_spread * self.gain) ** 2
        )
        self._gain_precision = model + gain_prior
        self._gains = np.clip(
            (cross + gain_prior * self.gain) / self._gain_precision, 0, 3 * self.gain
        )
        self._residual = np.maximum(
            data_energy - 2 * self._gains * cross + self._gains**2 * model, 0
        )
        misfit = self._residual / (THRESHOLDS.outlier_energy * expected)
        self._weights = 1 / (per_sample * expected * (1 + misfit**2))
        return True

    def quality(self) -> Quality:
        """Return the uncertainty and the goodness of fit of the last step."""
        # The tiles' disagreement shows errors that noise does not explain. Each is left out in
        # turn, since a tile that dominates the fit hides its own error.
        without = np.linalg.inv(self._covariance) - self._hessians
        moves = np.linalg.solve(without, self._gradients[:, :, None])[:, :, 0]
        scatter = moves.T @ moves

        unexplained = np.maximum(self._residual - THRESHOLDS.noise_allowance * self._noise, 0)
        present = np.minimum(3 * self._gains / self.gain, 1)
        matches = present * self._signal / (self._signal + unexplained)
        amplitudes = np.sqrt(self._signal)
        t_ratios = self._correlation / np.sqrt(np.maximum(1 - self._correlation**2, 0.01))
        independent = self._dof / SAMPLES_PER_INDEPENDENT
        return Quality(
            focus_variance=float(scatter[FOCUS, FOCUS]),
            shift_covariance=scatter[SHIFT, SHIFT],
            match=float(np.average(matches, weights=amplitudes)),
            best_match=float(np.quantile(matches, 0.75, weights=amplitudes, method="inverted_cdf")),
            significance=float(
                t_ratios @ amplitudes / np.linalg.norm(amplitudes) * np.sqrt(independent)
            ),
        )
