"""Finds the focus of an unknown sample in a long sweep through Z.

Sharpness alone misleads here. Unstained cells in bright field are faintest in focus, phase
contrast has false peaks far from it, and dust on the camera is always sharp. But with any kind of
contrast, the fine detail *changes* fastest from plane to plane near the focus, and equally on both
sides of it. So the focus is the centroid of |b(z + d) − b(z)|², where b is the band-passed image.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_ipfs.focus.arrays import Floats, Image
from napari_ipfs.focus.sample.energy import TILE_STEP_PX, band_energy
from napari_ipfs.focus.sample.stack import SampleProblem

FEWEST_PLANES = 7

_BINNINGS = (1, 2, 4, 8)
_PIXELS_PER_VALUE = 6.4  # of the band-passed noise
# These were set by trial on the simulated samples, and on the real stacks.
_MIN_SIGNIFICANCE = 10.0
_MIN_RISE = 0.15  # of the change far from the focus
_FLOOR_QUANTILE = 0.15
_SMOOTHING_PLANES = 1.2
# As shares of the highest change or energy.
_FOOT = 0.25
_HIGH = 0.5
_MAX_AT_END = 0.5
_MAX_SECOND_PEAK = 0.5


class SweepPeak(NamedTuple):
    """The focus, and the plane of highest contrast, in which it can be checked."""

    z_um: float
    check_z_um: float
    binning: int
    least_energy: float

    def is_confirmed_by(self, plane: Image) -> bool:
        """Tell whether a new frame at `check_z_um` shows the contrast again.

        It does not if the peak was something that floated through the field.
        """
        return bool(np.square(_band([plane], self.binning)).mean() > self.least_energy)


class Sweep:
    """Evenly spaced grey planes of one field. Only a few numbers are kept of each."""

    def __init__(self) -> None:
        self.z_um: list[float] = []
        self._last: list[Image] = []
        self._energy: defaultdict[int, list[float]] = defaultdict(list)
        self._change: defaultdict[int, list[float]] = defaultdict(list)
        self._pixels: dict[int, int] = {}

    def add(self, planes: Sequence[Image], z_um: Sequence[float]) -> None:
        """Continue the sweep with one plane or more."""
        for binning in _BINNINGS:
            if min(planes[0].shape) >= 2 * TILE_STEP_PX * binning:
                band = _band([*self._last, *planes], binning)
                self._energy[binning] += np.square(band[-len(planes) :]).mean(axis=(1, 2)).tolist()
                self._change[binning] += np.square(np.diff(band, axis=0)).mean(axis=(1, 2)).tolist()
                self._pixels[binning] = band[0].size
        self.z_um += z_um
        self._last = [planes[-1]]

    def peak(self) -> SweepPeak | SampleProblem:
        """Return the focus in the finest band that shows anything. It needs `FEWEST_PLANES`."""
        for binning, change in self._change.items():
            floor = float(np.quantile(change, _FLOOR_QUANTILE))
            rise = ndimage.gaussian_filter1d(np.subtract(change, floor), _SMOOTHING_PLANES)
            scatter = np.sqrt(2 * _PIXELS_PER_VALUE / self._pixels[binning])
            if rise.max() > floor * max(_MIN_SIGNIFICANCE * scatter, _MIN_RISE):
                return self._peak_in(binning, rise / rise.max())
        return SampleProblem.EMPTY

    def _peak_in(self, binning: int, change: Floats) -> SweepPeak | SampleProblem:
        energies = np.array(self._energy[binning])
        energy = (energies - energies.min()) / (np.ptp(energies) or 1.0)
        if max(*change[[0, -1]], *energy[[0, -1]]) > _MAX_AT_END:
            return SampleProblem.NO_LAYER
        # The change dips at a peak of energy, and the energy dips at a null. Together they do not.
        foot = max(_FOOT, *change[[0, -1]])
        parts, _ = ndimage.label((change > foot) | (np.minimum(energy[1:], energy[:-1]) > _HIGH))
        is_peak = parts == parts[change.argmax()]
        if change[~is_peak].max(initial=0) > _MAX_SECOND_PEAK:
            return SampleProblem.NOT_RECOGNISED
        middles_um = np.add(self.z_um[1:], self.z_um[:-1]) / 2
        z_um = np.average(middles_um, weights=np.maximum(change - foot, 0) * is_peak)
        least_energy = energies.min() + _HIGH * np.ptp(energies)
        return SweepPeak(float(z_um), self.z_um[energy.argmax()], binning, float(least_energy))


def _band(planes: Sequence[Image], binning: int) -> Floats:
    rows, columns = planes[0].shape
    return band_energy(planes, binning, (rows / 2, columns / 2), np.inf).band
