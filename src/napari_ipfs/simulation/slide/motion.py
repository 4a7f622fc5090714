"""Where the slide is at any time."""

import numpy as np
from numpy.typing import NDArray

from napari_ipfs.focus import Floats
from napari_ipfs.simulation.scene import Scene, random_stream
from napari_ipfs.simulation.trace import DriftTrace

MARK_Z_UM = 1300.0
"""Z of a mark at the origin, before any drift."""

_WANDER_STEP_S = 600.0
_WANDER_STEPS = 30 * 144


class Slide:
    """The drift and shape of a slide.

    A point of the slide is identified by the stage XY that showed it at time zero.
    """

    def __init__(self, scene: Scene, seed: int) -> None:
        self._scene = scene
        self.toward_sample = 1 if scene.toward_sample == "up" else -1
        self._trace = scene.trace or _wandering_trace(scene, seed)
        self._markers = np.array(scene.markers, dtype=float).reshape(-1, 2)
        sites = np.array(scene.markers + scene.positions, dtype=float)
        self._centre = sites.mean(axis=0)
        self._radius_um = max(float(np.hypot(*(sites - self._centre).T).max()), 1.0)
        self._tilt_angle, self._bow_angle = random_stream(seed, "bending").uniform(0, 2 * np.pi, 2)
        bends = self._bend(*sites.T)
        self._bend_mean = float(bends.mean())
        self._bend_um = scene.bending / (float(bends.std()) or 1.0)
        self._sag_um = -self.toward_sample * scene.bow / (np.ptp(self._bow(*sites.T)) or 1.0)
        if len(self._trace) > 1:
            self._kriging = np.linalg.pinv(self._covariance(self._markers[:, None]))

    def shift_xy(self, x_um: float, y_um: float, time_s: float) -> tuple[float, float]:
        """Return how far the glass at a place has moved sideways."""
        return self._rigid_motion(x_um, y_um, time_s)[:2]

    def place_under(self, x_um: float, y_um: float, time_s: float) -> tuple[float, float]:
        """Return the point of the slide that a stage position shows."""
        shift_x, shift_y = self.shift_xy(x_um, y_um, time_s)
        return x_um - shift_x, y_um - shift_y

    def crawl_xy(self, time_s: float) -> tuple[float, float]:
        """Return how far the sample has moved across the glass."""
        (x_um, y_um), progress = self._scene.crawl, self._scene.progress(time_s)
        return x_um * progress, y_um * progress

    def drift_z(self, x_um: float, y_um: float, time_s: float) -> float:
        """Return how far the glass has moved in Z."""
        progress = self._scene.progress(time_s)
        curves = self._trace.at(time_s)
        drift_um = float(curves.mean())
        if len(curves) > 1:  # exact at each marker, and smooth between them
            covariance = self._covariance(np.array([x_um, y_um]))
            drift_um += float(covariance @ self._kriging @ (curves - drift_um))
        if self._bend_um:
            bend = float(self._bend(np.array(x_um), np.array(y_um))) - self._bend_mean
            drift_um += self._bend_um * bend * progress
        return drift_um + self._rigid_motion(x_um, y_um, time_s)[2]

    def mark_z(self, x_um: float, y_um: float, time_s: float) -> float:
        """Return the Z that focuses a mark."""
        slope_x, slope_y = self._scene.tilt
        z_um = MARK_Z_UM + slope_x * x_um + slope_y * y_um
        if carrier := self._scene.carrier_at(x_um, y_um):
            z_um += carrier.height
        if self._sag_um:
            z_um += float(self._sag_um * (self._bow(np.array(x_um), np.array(y_um)) - 1))
        return z_um + self.drift_z(x_um, y_um, time_s)

    def glass_z(self, x_um: float, y_um: float, time_s: float) -> float:
        """Return the Z that focuses the sample's side of the glass."""
        return self.mark_z(x_um, y_um, time_s) + self.toward_sample * self._scene.mark_depth

    def sample_z(self, x_um: float, y_um: float, time_s: float) -> float:
        """Return the Z that focuses the sample."""
        gap_um = self._scene.pad_shrinkage * self._scene.progress(time_s)
        z_um = self.glass_z(x_um, y_um, time_s) + self.toward_sample * gap_um
        if trace := self._scene.sample_trace:
            distances_um = np.hypot(*np.subtract(self._scene.positions, (x_um, y_um)).T)
            z_um += float(trace.at(time_s)[distances_um.argmin() % len(trace)])
        return z_um

    def _rigid_motion(self, x_um: float, y_um: float, time_s: float) -> tuple[float, float, float]:
        """The steady XY drift and the jumps of the scene, and the motion of the place's carrier."""
        scene = self._scene
        progress = scene.progress(time_s)
        steady, jumps = [(*scene.xy_drift, 0.0)], scene.jumps
        if carrier := scene.carrier_at(x_um, y_um):
            steady.append((*carrier.xy_drift, carrier.settling))
            jumps += carrier.jumps
        moves = [(x * progress, y * progress, z * progress) for x, y, z in steady]
        moves += [(x, y, z) for when, x, y, z in jumps if progress >= when]
        x, y, z = map(sum, zip(*moves, strict=True))
        return x, y, z

    def _bend(self, x_um: Floats, y_um: Floats) -> Floats:
        """A tilt and a bow."""
        tilt = (self._relative(x_um, y_um) * np.exp(1j * self._tilt_angle)).real
        return np.asarray(tilt + 2 * self._bow(x_um, y_um), dtype=np.float64)

    def _bow(self, x_um: Floats, y_um: Floats) -> Floats:
        """An oval, off-centre bow that no polynomial fits exactly."""
        turned = self._relative(x_um, y_um) * np.exp(1j * self._bow_angle)
        along: Floats = np.cos(1.2 * (turned.real - 0.15))
        across: Floats = np.cos(0.9 * turned.imag)
        return along * across

    def _relative(self, x_um: Floats, y_um: Floats) -> NDArray[np.complex128]:
        offset_um = x_um - self._centre[0] + 1j * (y_um - self._centre[1])
        return np.asarray(offset_um / self._radius_um, dtype=np.complex128)

    def _covariance(self, xy_um: Floats) -> Floats:
        distance = 3 * np.linalg.norm(xy_um - self._markers, axis=-1) / self._radius_um
        return np.asarray((1 + distance) * np.exp(-distance))


def _wandering_trace(scene: Scene, seed: int) -> DriftTrace:
    """A month of drift like the paper's: a steady creep, a slow wander and rare steps."""
    random = random_stream(seed, "wander")
    increments = random.normal(0, 0.25, _WANDER_STEPS)
    steps = random.random(_WANDER_STEPS) < 0.03
    increments += (
        steps * random.choice([-1, 1], _WANDER_STEPS) * random.uniform(1, 2.2, _WANDER_STEPS)
    )
    increments[0] = 0
    wander = np.convolve(increments, 0.97 ** np.arange(300))[:_WANDER_STEPS]
    times_s = _WANDER_STEP_S * np.arange(_WANDER_STEPS)
    return DriftTrace((times_s, scene.drift_per_hour * times_s / 3600 + scene.wander * wander))
