"""Where one stack of the sample is sharpest."""

from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from napari_ipfs.focus.peak import find_peak
from napari_ipfs.focus.sharpness import sharpness
from napari_ipfs.storage.images import FrameIndex, chunk_path
from napari_ipfs.storage.manifest import position_path
from napari_ipfs.storage.reader import Run

FEWEST_PLANES = 3
_CLEAR_CONTRAST = 1.5  # more than noise or a flickering lamp gives
_HUMP_HEIGHT = 0.2


class Finding(IntEnum):
    """What one column of a kymograph says about focus."""

    MISSING = 0
    """Too few frames were taken to say."""
    PEAK = 1
    TWO_PEAKS = 2
    """As for transparent objects in bright field, which are in focus between the two."""
    EDGE = 3
    """Sharpest at an end, so focus is there or beyond."""
    FLAT = 4
    """No plane stands out, or the marker was lost."""


class FrameSource(NamedTuple):
    """All that is needed to measure a run's frames, small enough to send to another computer."""

    folder: Path
    shape: tuple[int, int]
    dtype: str
    normalize: bool

    @classmethod
    def of(cls, run: Run) -> "FrameSource":
        """Describe a run."""
        layout = run.layout
        return cls(run.path, layout.frame_shape, layout.dtype, run.experiment.focus.normalize)

    def sharpness(self, position: int, index: FrameIndex) -> float:
        """Return a frame's Redondo sharpness, or NaN if its file is absent or cut short."""
        # Not through zarr, which gives zeros for a file that is gone.
        path = chunk_path(position_path(self.folder, position), index)
        try:
            frame = np.fromfile(path, np.dtype(self.dtype).newbyteorder("<")).reshape(self.shape)
            return sharpness(frame, normalize=self.normalize)
        except (OSError, ValueError):
            return float("nan")


def best_focus(z_um: NDArray[np.floating], values: NDArray[np.floating]) -> tuple[float, Finding]:
    """Return where a stack is in focus, between planes. `values` is NaN for a missing frame."""
    taken = np.isfinite(values)
    if np.unique(z_um[taken]).size < FEWEST_PLANES:
        return np.nan, Finding.MISSING
    peak = find_peak(z_um, values)
    if peak.flat or peak.two_peaks:
        humps_um = _humps_um(z_um[taken], values[taken])
        if len(humps_um) in (1, 2) and not peak.at_edge:
            return float(np.mean(humps_um)), Finding.TWO_PEAKS if humps_um[1:] else Finding.PEAK
    if peak.flat:
        return np.nan, Finding.FLAT
    if peak.at_edge:
        is_true_end = peak.z_um in (z_um.min(), z_um.max())
        return (peak.z_um, Finding.EDGE) if is_true_end else (np.nan, Finding.MISSING)
    if peak.rival_z_um is not None:
        return (peak.z_um + peak.rival_z_um) / 2, Finding.TWO_PEAKS
    return peak.z_um, Finding.PEAK


def _humps_um(z_um: NDArray[np.floating], values: NDArray[np.floating]) -> list[float]:
    """Return the tops of a curve that is far from flat, unless one of them is at an end.

    Stacks are often too coarse for a fit, which then takes real structure for noise.
    """
    z_um, first = np.unique(z_um, return_index=True)
    values = values[first].astype(float)
    if values.max() <= _CLEAR_CONTRAST * values.min():
        return []
    padded = np.pad(values, 1, constant_values=values.min())
    tops = signal.find_peaks(padded, prominence=_HUMP_HEIGHT * np.ptp(values))[0] - 1
    if 0 in tops or values.size - 1 in tops:
        return []
    humps_um = []
    for top in tops:
        bend, slope, _ = np.polyfit(
            z_um[top - 1 : top + 2] - z_um[top], values[top - 1 : top + 2], 2
        )
        humps_um.append(
            z_um[top] - (slope / (2 * bend) if np.ptp(values[top - 1 : top + 2]) else 0)
        )
    return humps_um
