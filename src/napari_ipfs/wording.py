"""Phrases that the messages of several packages share."""

from collections.abc import Iterable


def short_list(items: Iterable[str], most: int, separator: str = ", ") -> str:
    """Return "a, b and 3 more", with at most `most` of the items."""
    items = list(items)
    more = len(items) - most
    return separator.join(items[:most]) + (f" and {more:,} more" if more > 0 else "")
