"""Writes a benchmark's figures into its block of docs/benchmarks.md."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
_BLOCK = re.compile(r"<!-- begin (?P<name>.+?) -->\n(?P<figures>.*?)<!-- end -->", re.DOTALL)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a Markdown table."""
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def blocks() -> dict[str, str]:
    """Return the page's figures by name. A name is a module, and perhaps a part of its output."""
    found = _BLOCK.finditer(PAGE.read_text(encoding="utf-8"))
    return {block["name"]: block["figures"].strip() for block in found}


def with_block(text: str, name: str, content: str) -> str:
    """Return a page's text with new content in the block of that name."""
    new = f"<!-- begin {name} -->\n\n{content.strip()}\n\n<!-- end -->"
    return _BLOCK.sub(lambda block: new if block["name"] == name else block[0], text)


def publish(name: str, figures: str, *, quick: bool) -> None:
    """Print figures, and put them in the block of that name unless the run was quick."""
    print(f"{figures}\n", flush=True)
    if name not in blocks():
        raise LookupError(f"{PAGE.name} needs the lines <!-- begin {name} --> and <!-- end -->.")
    if not quick:
        text = with_block(PAGE.read_text(encoding="utf-8"), name, figures)
        PAGE.write_text(text, encoding="utf-8", newline="\n")
