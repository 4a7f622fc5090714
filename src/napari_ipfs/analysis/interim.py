"""Measures a run's stored stacks by their sharpness."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from napari_ipfs.analysis import focus_error
from napari_ipfs.analysis.measure_stacks import cached_stacks
from napari_ipfs.analysis.stack import Finding
from napari_ipfs.storage import Run


class StoredStacks:
    """Measures each stack once."""

    def __init__(self, run: Run) -> None:
        self._run, self._layout, self._kymographs = run, run.layout, cached_stacks(run)

    def measure(self, stop: Callable[[], bool]) -> pd.DataFrame:
        """Return a row for each whole stack."""
        if self._run.layout != self._layout:
            self._layout, self._kymographs = self._run.layout, cached_stacks(self._run)
        self._kymographs.add(self._run.frames, stop)
        rows = []
        for (p, c), k in self._kymographs.items():
            error = focus_error.measured_error_um(k)
            sharpest = np.where(k.findings == Finding.EDGE, np.copysign(np.inf, k.best_um), error)
            dz = error - np.nan_to_num(error[0])
            sigma = np.ptp(k.offsets_um) / k.offsets_um.size / 10
            sigma *= 1.5 if focus_error.is_two_peaked(k) else 1
            name = self._layout.positions[p].channels[c].name
            rows += [
                (
                    t,
                    p,
                    name,
                    np.isfinite(dz[t]),
                    dz[t],
                    sigma,
                    sharpest[t],
                    "learnt" if t == 0 and np.isfinite(dz[t]) else "no layer",
                )
                for t in np.flatnonzero(np.isfinite(k.sharpness).all(axis=1))
            ]
        columns = ["time_point", "position", "channel_name", "measured", "dz_um"]
        return pd.DataFrame(rows, columns=[*columns, "uncertainty_um", "sharpest_um", "note"])
