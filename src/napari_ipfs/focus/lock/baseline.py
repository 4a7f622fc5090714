"""Estimates a marker's focus at the start of learning, during which the slide keeps drifting."""

import math
from typing import NamedTuple

import numpy as np

from napari_ipfs.focus.arrays import Floats
from napari_ipfs.focus.lock.thresholds import THRESHOLDS


class FocusBaseline(NamedTuple):
    """The focus that counts as no drift."""

    z_um: float
    sigma_um: float
    """The error of `z_um`, which is common to all measurements."""
    repeatability_um: float
    """The random error that the focus drive adds to a triplet."""


class LearningTrend(NamedTuple):
    """The focus in each triplet of the learning, which began at `start_s`."""

    start_s: float
    times_s: Floats
    """(triplet,), ascending."""
    focus_um: Floats
    sigmas_um: Floats
    offsets_um: Floats
    """(triplet, 2): where the XY stage was."""
    jump_um: float
    """If the residual is larger than this and a single step explains it, the slide has jumped."""

    @property
    def refinable_from_s(self) -> float:
        """From this time on, a measurement shows the rate far better than the learning did."""
        return float(self.start_s + 2 * (self.times_s[-1] - self.start_s))

    def baseline(self, later: tuple[float, float] | None = None) -> FocusBaseline:
        """Fit ``focus = z + rate × time + tilt · offset`` by least squares, and return z.

        The learning is too short to tell a steady fall from the scatter of the drive. `later` is
        the time and the focus of a later measurement, which does tell. After a jump, only the first
        triplet is used.
        """
        noise = float(np.sqrt(np.mean(self.sigmas_um**2)))
        mean_s, focus_um = float(self.times_s.mean()), self.focus_um
        design = np.column_stack([np.ones(len(focus_um)), self.times_s - mean_s, self.offsets_um])
        inverse = np.linalg.pinv(design)
        solution = inverse @ focus_um
        dof = len(design) - np.linalg.matrix_rank(design)
        scatter = np.sqrt(np.sum((focus_um - design @ solution) ** 2) / dof) if dof else 0.0
        is_scattered = scatter > max(self.jump_um, THRESHOLDS.step_sigmas * noise)
        if is_scattered and _step_model_rms(focus_um) < scatter / 2:
            return FocusBaseline(float(focus_um[0]), math.hypot(noise, 0.1 * self.jump_um), 0.0)

        sigma = max(float(scatter), noise)
        mean_sigma, rate_sigma = sigma * np.linalg.norm(inverse[:2], axis=1)
        chance, change = THRESHOLDS.lasting_rate
        priors = [
            (0.0, deviation, (1 - chance) * share) for deviation, share in THRESHOLDS.drift_rates
        ]
        if later:
            later_s, later_um = later[0] - mean_s, later[1] - solution[0]
            # A mean rate near zero may hide ups and downs, which are as fast as the usual drift.
            usual_rate = THRESHOLDS.drift_rates[0][0]
            deviation = math.hypot(change * later_um / later_s, sigma / later_s, usual_rate)
            priors.append((later_um / later_s, deviation, chance))
        rate, rate_sigma = _posterior_rate(solution[1], rate_sigma, max(dof, 1), np.array(priors))
        return FocusBaseline(
            float(solution[0] - rate * (mean_s - self.start_s)),
            math.hypot(mean_sigma, rate_sigma * (mean_s - self.start_s)),
            math.sqrt(sigma**2 - noise**2),
        )


def _posterior_rate(rate: float, sigma: float, dof: int, priors: Floats) -> tuple[float, float]:
    """Return the mean and the deviation of the drift rate, under a mixture of Gaussian priors.

    Each prior is a row of mean, deviation and share. Without them, the scatter of a worn drive
    would be extrapolated as drift. The likelihood is Student's, because `sigma` comes from only a
    few triplets.
    """
    centres, deviations, shares = priors.T
    variances = deviations**2 + sigma**2
    surprises = (rate - centres) ** 2 / (dof * variances)
    weights = shares * variances**-0.5 * (1 + surprises) ** (-(dof + 1) / 2)
    shrinkage = deviations**2 / variances
    means = centres + shrinkage * (rate - centres)
    mean = np.average(means, weights=weights)
    variance = np.average(shrinkage * sigma**2 + (means - mean) ** 2, weights=weights)
    return float(mean), float(np.sqrt(variance))


def _step_model_rms(values: Floats) -> float:
    """Return the RMS that is left by the best split into an earlier and a later level."""
    splits = (np.split(values, [count]) for count in range(1, len(values)))
    squares = min(sum(len(part) * part.var() for part in parts) for parts in splits)
    return float(np.sqrt(squares / len(values)))
