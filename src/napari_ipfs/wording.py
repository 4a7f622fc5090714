"""Puts values into words, for the messages of every package."""

from collections.abc import Iterable


def short_list(items: Iterable[str], most: int, separator: str = ", ") -> str:
    """Return "a, b and 3 more", with at most `most` of the items."""
    items = list(items)
    more = len(items) - most
    return separator.join(items[:most]) + (f" and {more:,} more" if more > 0 else "")


def clock_time(seconds: float) -> str:
    """Return the time since the start as h:mm:ss."""
    minutes, second = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"


def printable(text: str) -> str:
    """Return text as one line, with no control characters."""
    return "".join(each if each.isprintable() else " " for each in text)
