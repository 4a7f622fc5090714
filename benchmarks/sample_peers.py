"""What other programs do to follow a sample. Each has a prediction, and settings to choose from.

On the real samples they are given a perfect marker, a perfect stage and the camera's true angle.
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize_scalar
from skimage.filters import threshold_otsu
from skimage.registration import phase_cross_correlation

from benchmarks.real_samples import MOTIONS, PHOTONS, PLANES, TIME_POINTS, RealSample, band_pass
from napari_ipfs.focus import sharpness

Camera = Callable[[float], np.ndarray]
"""Takes a frame, some steps from where the sample is expected."""

BRENT_FRAMES = 8


class CentreOfMass:
    """Keeps the centre of what is brighter than Otsu's threshold where it was."""

    looks_first = False

    def __init__(self, blur_px: float) -> None:
        self._blur_px, self._first = blur_px, None

    def offset(self, camera: Camera) -> np.ndarray:
        """Return how far the sample is from where it was expected."""
        stack = ndimage.gaussian_filter([camera(z) for z in PLANES], self._blur_px, axes=(1, 2))
        centre = np.array(ndimage.center_of_mass(stack * (stack > threshold_otsu(stack.ravel()))))
        self._first = centre if self._first is None else self._first
        return centre - self._first


class Correlation:
    """Correlates each stack in 3D with the first one, or with the one before."""

    looks_first = False

    def __init__(self, reference: str, whitening: str | None) -> None:
        self._is_chained, self._whitening = reference == "previous", whitening
        self._key, self._key_offset = None, np.zeros(3)

    def offset(self, camera: Camera) -> np.ndarray:
        """Return how far the sample is from where it was expected."""
        detail = band_pass(np.array([camera(z) for z in PLANES]))
        detail = np.pad(detail, ((0, len(PLANES)), (0, 0), (0, 0)))  # or Z would wrap around
        self._key = detail if self._key is None else self._key
        shift, *_ = phase_cross_correlation(
            detail, self._key, upsample_factor=20, normalization=self._whitening
        )
        offset = self._key_offset + shift * (1, 2, 2)
        if self._is_chained:
            self._key, self._key_offset = detail, offset
        return offset


class Brent:
    """Searches for the sharpest plane before each visit, and keeps the first distance from it."""

    looks_first = True

    def __init__(self, reach: float, metric: str) -> None:
        self._reach, self._first = reach, None
        self._sharpness = sharpness if metric == "redondo" else lambda x: band_pass(x).var()

    def offset(self, camera: Camera) -> np.ndarray:
        """Return how far the sample is from where it was expected."""
        centre = self._first or 0.0
        found = minimize_scalar(
            lambda z: -self._sharpness(camera(z)),
            bounds=(centre - self._reach, centre + self._reach),
            options={"xatol": self._reach / 50, "maxiter": BRENT_FRAMES},
        )
        self._first = found.x if self._first is None else self._first
        return np.array([found.x - self._first, 0, 0])


def _grid(peer: type, **choices: tuple) -> list[tuple[Callable, float]]:
    """Return each choice of settings, with each share of a surprise that the velocity takes."""
    settings = (dict(zip(choices, each, strict=True)) for each in product(*choices.values()))
    return [(partial(peer, **each), gain) for each in settings for gain in (0.2, 0.5)]


PEERS = {
    "Centre of mass": _grid(CentreOfMass, blur_px=(0, 2)),
    "3D correlation": _grid(
        Correlation, reference=("first", "previous"), whitening=(None, "phase")
    ),
    "Brent search": _grid(Brent, reach=(1, 3), metric=("redondo", "band-pass")),
}


def play(sample: RealSample, motion: str, make: Callable, gain: float, seed: int) -> np.ndarray:
    """Return the error of each visit after the first, in steps, rows and columns."""
    peer, random = make(), np.random.default_rng(seed)
    place, velocity, errors = np.zeros(3), np.zeros(3), []
    for time_point in range(TIME_POINTS):
        error = place - np.multiply(MOTIONS[motion], time_point)

        def camera(z: float, time_point=time_point, error=error) -> np.ndarray:
            light = PHOTONS * sample.image(time_point, np.add(error, (z, 0, 0)))
            return light + np.sqrt(light) * random.standard_normal(light.shape, np.float32)

        surprise = peer.offset(camera)
        errors.append(error + peer.looks_first * surprise)
        velocity += gain * surprise
        place += surprise + velocity
    return np.array(errors[1:])
