"""Predicts one coordinate of a sample from its measurements so far.

Some samples creep steadily, some wander, and some stand still while only the measurement scatters.
So a Kalman filter of place and velocity runs with a range of process noises side by side, and each
counts by how likely it has found the recent measurements [1]_.

References
----------
.. [1] D. T. Magill, "Optimal adaptive estimation of sampled stochastic processes", IEEE Trans.
   Autom. Control 10, 434 (1965).
"""

import itertools
import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from napari_ipfs.focus.arrays import Floats

# Standard deviations for one interval, in units of the scale: the random walk of the place, the
# first velocity, and the change of the velocity as a share of that. The last is the share of a
# measurement's error that is new each time. The rest persists, so averaging cannot remove it.
_WALK, _SPEED, _TURN, _NOISE = np.array(
    list(itertools.product(np.geomspace(0.003, 1, 6), (0, 0.1, 0.3, 1), (0.02, 0.2), (0.3, 1)))
).T
MEMORY = 12
"""Errors are averaged over about this many measurements."""
_JUMP = 4.0  # standard deviations
_HORIZON = 3.0
"""A velocity is trusted for this many times the latest interval."""


@dataclass(frozen=True)
class Motion:
    """The filter of one coordinate. `scale` is a large move for one interval."""

    scale: float
    time_s: float = math.nan
    """Of the latest measurement."""
    start: float = 0.0
    interval_s: float = 0.0
    uncertainty: float = math.nan
    """Of the latest measurement."""
    unit_s: float = 0.0
    _count: int = 0
    _mean_square: float = 0.0
    _state: Floats = field(default_factory=lambda: np.zeros((2, _WALK.size)))
    """Each model's place, counted from `start`, and its velocity."""
    _covariance: Floats = field(default_factory=lambda: np.outer((0, 0, 1), _SPEED**2))
    """The variance of the place, the covariance and the variance of the velocity."""
    _log_likelihood: Floats = field(default_factory=lambda: np.zeros(_WALK.size))
    before_jump: Self | None = None
    """The filter as it was, if the latest measurement was a jump."""

    def predict(self, time_s: float | None = None) -> float:
        """Return the place at a time, or else at the latest measurement."""
        ahead = self.intervals_ahead(time_s) if time_s and self._count else 0.0
        weights = np.exp(self._log_likelihood - self._log_likelihood.max())
        place = np.average(self._state[0] + ahead * self._state[1], weights=weights)
        return self.start + self.scale * float(place)

    def error(self, time_s: float) -> float:
        """Return the RMS of the recent surprises, or NaN if they say nothing about that time."""
        if not self._count or time_s - self.time_s > _HORIZON * self.interval_s:
            return math.nan
        # A surprise holds the measurement's own noise, which the frames do not suffer. If the
        # surprises are smaller than that, the rest of its error persists, and they do suffer it.
        return math.sqrt(max(abs(self._mean_square - self.uncertainty**2), self.uncertainty**2 / 4))

    def is_jump(self, time_s: float, place: float, uncertainty: float) -> bool:
        """Return whether a measurement is far outside what the recent surprises allow."""
        usual = math.sqrt(self._mean_square) if self._count else self.scale / 2
        return abs(place - self.predict(time_s)) > _JUMP * max(usual, uncertainty)

    def updated(self, time_s: float, place: float, uncertainty: float) -> Self:
        """Return the filter after a measurement."""
        interval_s = time_s - self.time_s if time_s > self.time_s else self.interval_s
        own = replace(self, unit_s=self.unit_s or interval_s, before_jump=None)
        elapsed = (time_s - self.time_s) / own.unit_s if time_s > self.time_s else 0.0
        ahead = own.intervals_ahead(time_s) if elapsed else 0.0
        (x, v), (xx, xv, vv) = self._state, self._covariance
        vv = vv + elapsed * (_TURN * _SPEED) ** 2
        xx, xv = xx + 2 * ahead * xv + ahead**2 * vv + elapsed * _WALK**2, xv + ahead * vv
        residual = (place - self.start) / self.scale - x - ahead * v
        noise = (_NOISE * uncertainty / self.scale) ** 2 + 1e-12
        squares = residual**2 / (xx + noise)
        # Student's t distribution, so that one jump does not decide between the models.
        log_likelihood = -0.5 * np.log(xx + noise) - (_JUMP + 1) / 2 * np.log1p(squares / _JUMP)
        # A jump moves the place, and says nothing about the velocity.
        xx = xx + np.where(squares > _JUMP**2, residual**2 * squares, 0)
        to_place, to_velocity = xx / (xx + noise), xv / (xx + noise)
        surprise, count = place - self.predict(time_s), self._count + 1
        mean_square = self._mean_square + (surprise**2 - self._mean_square) / min(count, MEMORY)
        return replace(
            own,
            time_s=time_s,
            interval_s=interval_s,
            _count=count,
            _mean_square=mean_square,
            uncertainty=uncertainty,
            _state=np.array([x + ahead * v + to_place * residual, v + to_velocity * residual]),
            _covariance=np.array([to_place * noise, to_velocity * noise, vv - to_velocity * xv]),
            _log_likelihood=(1 - 1 / MEMORY) * self._log_likelihood + log_likelihood,
            before_jump=own if self.is_jump(time_s, place, uncertainty) else None,
        )

    def intervals_ahead(self, time_s: float) -> float:
        """Return for how many intervals the velocity counts at a time."""
        elapsed_s = min(time_s - self.time_s, _HORIZON * self.interval_s or math.inf)
        return elapsed_s / self.unit_s if self.unit_s else 0.0
