"""Recorded Z drift, to be replayed."""

import csv
import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from napari_ipfs.errors import InputError


class DriftTrace:
    """Z against time: one curve for the whole slide, or one for each marker.

    Each curve is a pair of arrays, times (s) and Z (µm). It counts from its first point,
    is interpolated linearly, and holds its last value.
    """

    def __init__(self, *curves: tuple[ArrayLike, ArrayLike]) -> None:
        if not curves:
            raise InputError("The drift trace is empty. Give at least one time and Z.")
        self._curves = [_from_first_point(*curve) for curve in curves]

    def __len__(self) -> int:
        return len(self._curves)

    @property
    def duration_s(self) -> float:
        """The time of the last point."""
        return max(float(times_s[-1]) for times_s, _ in self._curves)

    def at(self, time_s: float) -> NDArray[np.float64]:
        """Return the drift of each curve (µm)."""
        return np.array([np.interp(time_s, *curve) for curve in self._curves])

    @classmethod
    def from_csv(cls, path: str | Path, *, series: str = "marker") -> Self:
        """Read the columns `z_um` and `time_h` or `time_s`.

        A `series` column selects the rows to use. A `marker_id` column splits them into one
        curve for each marker, in order of first appearance.
        """
        try:
            with Path(path).open(encoding="utf-8-sig", newline="") as file:
                reader = csv.DictReader(file, skipinitialspace=True)
                reader.fieldnames = [name.strip() for name in reader.fieldnames or ()]
                rows = [(reader.line_num, row) for row in reader]
        except (OSError, UnicodeError, csv.Error) as error:
            raise InputError(f"Cannot read {path}: {error}. Give a UTF-8 CSV file.") from error
        time_column, unit_s = _time_column(path, reader.fieldnames)

        curves: dict[str, tuple[list[float], list[float]]] = defaultdict(lambda: ([], []))
        for line, row in rows:
            blank = not any(str(cell or "").strip() for cell in row.values())
            if blank or (row.get("series", series) or "").strip() != series:
                continue
            try:
                time_s, z_um = float(row[time_column]) * unit_s, float(row["z_um"])
            except (TypeError, ValueError):
                time_s = z_um = math.nan
            surplus = any(row.get(None, ()))  # as when decimal commas split the numbers
            if surplus or not math.isfinite(time_s + z_um):
                raise InputError(f"Line {line} of {path} needs numbers for {time_column} and z_um.")
            times_s, heights_um = curves[row.get("marker_id", "")]
            times_s.append(time_s)
            heights_um.append(z_um)
        if not curves:
            raise InputError(f'{path} has no rows of the series "{series}". Name another series.')
        return cls(*curves.values())


def _time_column(path: str | Path, columns: Sequence[str]) -> tuple[str, float]:
    for name, unit_s in (("time_s", 1.0), ("time_h", 3600.0)):
        if name in columns and "z_um" in columns:
            return name, unit_s
    raise InputError(f"{path} needs comma-separated columns z_um and time_h (or time_s).")


def _from_first_point(
    times_s: ArrayLike, z_um: ArrayLike
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    times, z = np.asarray(times_s, dtype=float), np.asarray(z_um, dtype=float)
    if times.ndim != 1 or times.shape != z.shape or not times.size:
        raise InputError("A drift trace needs one Z for each time, and at least one of each.")
    if not np.isfinite(times + z).all() or (np.diff(times) <= 0).any():
        raise InputError("A drift trace needs finite numbers, with the times in rising order.")
    return times - times[0], z - z[0]
