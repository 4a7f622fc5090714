"""Keeps users' text from acting on the terminal."""


def printable(text: str) -> str:
    """Return text as one line, with no control characters."""
    return "".join(each if each.isprintable() else " " for each in text)
