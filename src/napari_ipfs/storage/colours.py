"""A colour for each channel from its name, and contrast limits from its pixels."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import ImageColor

from napari_ipfs.errors import InputError
from napari_ipfs.experiment import quoted

Limits = tuple[float, float]

# The first match wins. Red dyes are magenta, which colour-blind users can tell from green.
_PATTERNS = {
    "red": r" red$",  # the planes of a colour camera
    "green": r" green$",
    "blue": r" blue$",
    "gray": r"\b(bf|dic|ph\d?|pc|dia|tl|trans\w*|camera)\b|bright|phase|white",
    "cyan": r"cfp|cyan|cerulean|turquoise",
    "bop blue": r"dapi|hoechst|bfp|blue|\buv\b|(?<!\d)(350|365|385|395|405)(?!\d)",
    "yellow": r"yfp|yellow|venus|citrine|ypet|(?<!\d)51[45](?!\d)",
    "bop purple": r"cy5|cy7|irfp|far.?red|(?<!\d)(63[35]|64[07])(?!\d)",
    "magenta": r"rfp|cherry|tomato|scarlet|kate|tritc|cy3|red|rhod|\bpi\b|(?<!\d)5[5-9]\d(?!\d)",
}
_GREEN = r"gfp|fitc|green|neon|gcamp|(?<!\d)(470|475|488)(?!\d)"
_SPARE = ("green", "magenta", "cyan", "yellow", "bop orange", "bop blue")
# The brightest colour of each napari colormap that is not the web's colour of that name.
_BRIGHTEST = {
    "gray": "#ffffff",
    "green": "#00ff00",
    "bop blue": "#20adf8",
    "bop orange": "#f8ad20",
    "bop purple": "#942094",
}
DIM_GRAY = "#999999"
"""For transmitted light below other channels, so that their colours show on it."""


def colormaps_for(names: Iterable[str]) -> dict[str, str]:
    """Return a napari colormap for each channel. An unknown one gets a colour that is free."""
    known = {name: _colormap_for(name.lower().replace("_", " ")) for name in names}
    if list(known.values()) == [None]:
        return dict.fromkeys(known, "gray")
    spare = [colour for colour in _SPARE if colour not in known.values()]
    return {name: colour or (spare.pop(0) if spare else "gray") for name, colour in known.items()}


def colours_for(names: Iterable[str], given: Mapping[str, str] | None = None) -> dict[str, str]:
    """Return each channel's colour as "#rrggbb": the given one, or else that of its colormap."""
    colours = {}
    for name, colormap in colormaps_for(names).items():
        colour = (given or {}).get(name, colormap)
        try:
            colours[name] = "#" + bytes(ImageColor.getrgb(_BRIGHTEST.get(colour, colour))[:3]).hex()
        except ValueError:
            raise InputError(
                f"{quoted(colour)} is not a colour. Give one such as magenta or #00ff00."
            ) from None
    return colours


def _colormap_for(name: str) -> str | None:
    for colour, pattern in (*_PATTERNS.items(), ("green", _GREEN)):
        if re.search(pattern, name):
            return colour
    return None


def limits_of(frame: NDArray[Any]) -> Limits | None:
    """Return contrast limits that ignore hot pixels, or None for a frame with no contrast."""
    stride = max(1, max(frame.shape) // 512)
    pixels = frame[::stride, ::stride]
    low, high = np.percentile(pixels, (0.1, 99.95))
    if not high > low:
        low, high = pixels.min(), pixels.max()
    return (float(low), float(high)) if high > low else None


def widened(limits: Limits | None, seen: Limits) -> Limits:
    """Return limits that hold `seen` too. They stay as they are for a small excess."""
    if limits is None:
        return seen
    slack = 0.2 * (limits[1] - limits[0])
    if seen[0] > limits[0] - slack and seen[1] < limits[1] + slack:
        return limits
    return min(limits[0], seen[0]), max(limits[1], seen[1])
