"""Measures the accuracy of tracking, with moves that the method is not told about."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import signal

from napari_ipfs.focus import Floats
from napari_ipfs.tracking.calibration.probe import MarkerProbe
from napari_ipfs.tracking.calibration.stages import EXCURSION_UM
from napari_ipfs.tracking.marker_imager import MicroscopeImager
from napari_ipfs.tracking.protocol import DriftMethod, MarkerFrame, Shift

_Z_MOVES = (0.1, -0.2, 0.3, -0.4, 0.5, -0.6, 0.4, -0.3, 0.2, -0.1)  # parts of z_range
_XY_MOVE_UM = 3.0
_SEARCH_S = 5.0
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


class DisplacedImager(MicroscopeImager):
    """Adds a displacement to every move, so that a method sees the opposite drift."""

    displacement = Shift()

    def frames(
        self, planes_um: Iterable[float], offset_xy_um: tuple[float, float] = (0.0, 0.0)
    ) -> Iterator[MarkerFrame]:
        """Image the marker at the displaced planes, and label the frames with those asked for."""
        dx, dy, dz = self.displacement
        asked_um = {float(z) + dz: float(z) for z in planes_um}
        for frame in super().frames(asked_um, (offset_xy_um[0] + dx, offset_xy_um[1] + dy)):
            yield frame._replace(z_um=asked_um[frame.z_um])


class KnownMoves(NamedTuple):
    """X, Y and Z (µm), one row for each move. NaN where the marker was not measured."""

    moves_um: Floats
    errors_um: Floats
    returns_um: Floats
    """X and Y after each return from far away, with steady drift taken out."""
    xy_repeatability_um: float
    """The standard deviation of those returns, on each axis."""


def measure_known_moves(
    method: DriftMethod, imager: DisplacedImager, probe: MarkerProbe
) -> KnownMoves:
    """Alternate displaced measurements with plain ones, which follow the true drift."""
    has_xy = bool(probe.microscope.drives.xy_stage)
    low, high = imager.z_bounds
    reach_um = min(imager.focus.z_range, (probe.z_um(0) - low) / 2, (high - probe.z_um(0)) / 2)
    expected = Shift()

    def measure(displacement: Shift) -> Floats:
        imager.displacement = displacement
        try:
            result = method.measure(expected, imager.now() + _SEARCH_S)
        finally:
            imager.displacement = Shift()
        drift = np.array(result.drift or (math.nan,) * 3)
        if math.isnan(result.xy_uncertainty_um):
            drift[:2] = math.nan
        return drift

    moves, displaced, plain = [], [], []
    for index in range(len(_Z_MOVES) + 1):
        x, y = (has_xy * part(index * _GOLDEN_ANGLE) for part in (math.cos, math.sin))
        probe.approach(0, (EXCURSION_UM * x, EXCURSION_UM * y))
        plain.append(measure(Shift()))
        if math.isfinite(plain[-1][2]):
            expected = Shift(z=float(plain[-1][2]))
        if index < len(_Z_MOVES):
            z = round(reach_um * _Z_MOVES[index], 1)
            moves.append(Shift(round(_XY_MOVE_UM * x, 1), round(_XY_MOVE_UM * y, 1), z))
            displaced.append(measure(moves[-1]))
    drift_um = (np.array(plain[:-1]) + plain[1:]) / 2
    returns_um = np.array([row[:2] for row in plain if np.isfinite(row).all()]).reshape(-1, 2)
    scatter_um = math.nan
    if len(returns_um) > 2:
        returns_um = signal.detrend(returns_um, axis=0)
        scatter_um = math.sqrt(returns_um.var(axis=0, ddof=2).mean())
    errors_um = np.array(displaced) + moves - drift_um
    return KnownMoves(np.array(moves), errors_um, returns_um, scatter_um)
