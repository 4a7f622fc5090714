"""Puts values into words, for the messages of every package."""

from collections.abc import Iterable


def short_list(items: Iterable[str], most: int, separator: str = ", ") -> str:
    """Return "a, b and 3 more", with at most `most` of the items."""
    items = list(items)
    more = len(items) - most
    return separator.join(items[:most]) + (f" and {more:,} more" if more > 0 else "")


def printable(text: str) -> str:
    """Return text as one line, with no control characters."""
    return "".join(each if each.isprintable() else " " for each in text)
