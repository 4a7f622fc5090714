"""The options that choose frames, for the `export` and `movie` commands."""

import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import TypedDict

from napari_ipfs.errors import InputError
from napari_ipfs.experiment import FileWarning, quoted
from napari_ipfs.storage import Layout


class Choice(TypedDict):
    """The keyword arguments that choose frames. None chooses all."""

    positions: list[int | str] | None
    channels: Sequence[str] | None
    time_points: Iterator[int] | None


def chosen_frames(
    layout: Layout,
    positions: Sequence[str] | None,
    channels: Sequence[str] | None,
    time_points: str | None,
) -> Choice:
    """Return the choice that the options make."""
    spans = None if time_points is None else [_span(each) for each in time_points.split(",")]
    return {
        "positions": [_position(text, layout) for text in positions] if positions else None,
        "channels": channels or None,
        "time_points": None if spans is None else itertools.chain(*spans),
    }


def _position(text: str, layout: Layout) -> int | str:
    """Read a number as an index, unless only a name fits it."""
    names = [position.name for position in layout.positions]
    if not re.fullmatch(r"\s*\+?[0-9]{1,9}\s*", text):
        return text
    index = int(text)
    if text in names and (text != str(index) or index >= len(names)):
        return text
    if text in names and names[index] != text:
        warnings.warn(
            f"--position {text} is taken as an index, which is that of {quoted(names[index])}. "
            f"The position with the name {quoted(text)} has the index {names.index(text)}.",
            FileWarning,
            stacklevel=1,
        )
    return index


def _span(text: str) -> range:
    number = r"\s*([0-9]{1,9})\s*"
    if match := re.fullmatch(rf"{number}(?:-{number}(?:/{number})?)?", text):
        first, last, step = int(match[1]), int(match[2] or match[1]), int(match[3] or 1)
        if first <= last and step:
            return range(first, last + 1, step)
    raise InputError(
        f"--time-points: {quoted(text)} is not a time point or a range. Write 7, 0-99, or 0-99/5 "
        "for every fifth, with commas between several."
    )
