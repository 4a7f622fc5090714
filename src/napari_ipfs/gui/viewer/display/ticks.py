"""The axis that the drift plot and the kymographs share, and short texts for titles."""

import math
from typing import Any

import numpy as np
import qtpy  # noqa: F401

# pyqtgraph uses whichever Qt binding is loaded, so qtpy has to choose first.
import pyqtgraph as pg  # isort: skip

_SECONDS = {"s": 1, "min": 60, "h": 3600}


class RoundAxis(pg.AxisItem):  # type: ignore[misc]
    """An axis with few, round ticks. At the bottom it is time, in a unit that fits."""

    def tickValues(self, low: float, high: float, size: float) -> list[Any]:  # noqa: N802
        """Return the ticks for a range that is `size` pixels long."""
        if self.orientation == "bottom":
            self._texts = dict(time_ticks(low, high, max(int(size // 55), 2)))
        else:
            self._texts = {at: f"{at:g}" for at in ticks(low, high, max(int(size // 26), 3))}
        return [(1.0, list(self._texts))]

    def tickStrings(self, values: list[float], *_: float) -> list[str]:  # noqa: N802
        """Return the texts of those ticks."""
        return [self._texts[value] for value in values]


def ticks(low: float, high: float, most: int) -> list[float]:
    """Return at most `most` round numbers from `low` to `high`."""
    if not high > low:
        return [low]
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    for step in power * np.array([1, 2, 5, 10, 20]):
        first, last = math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9)
        if last - first < most:
            break
    return [round(float(step * index), 9) for index in range(first, last + 1)]


def time_ticks(start_s: float, end_s: float, most: int) -> list[tuple[float, str]]:
    """Return round times in seconds, each with its text."""
    unit = _unit_for(end_s - start_s)
    size = _SECONDS[unit]
    return [(at * size, f"{at:g} {unit}") for at in ticks(start_s / size, end_s / size, most)]


def shorten(text: str, most: int) -> str:
    """Return a user's text on one line of at most `most` characters."""
    line = " ".join(text.split())
    return line if len(line) <= most else line[: most - 1] + "…"


def _unit_for(seconds: float) -> str:
    return "s" if seconds < 180 else "min" if seconds < 3 * 3600 else "h"
