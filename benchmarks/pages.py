"""Writes a benchmark's tables into the manual."""

from pathlib import Path

END = "<!-- end of what it writes -->"


def rewrite(page: Path, begin: str, tables: str) -> None:
    """Replace what lies between the page's two marks."""
    text = page.read_text(encoding="utf-8")
    before, after = text[: text.index(begin)], text[text.index(END) :]
    page.write_text(f"{before}{begin}\n\n{tables.strip()}\n\n{after}", encoding="utf-8")
