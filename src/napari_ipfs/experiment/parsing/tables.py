"""Read delimited text, as spreadsheets and scripts save it."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from napari_ipfs.errors import InputError

MAX_TITLE_LINES = 100
_DELIMITERS = "\t;,| "


@dataclass(frozen=True)
class Table:
    """A header, and the text above and below it."""

    title: str
    header: list[str]
    delimiter: str
    header_line: int
    body: str

    def rows(self, *, allow_extra_cells: bool = False) -> Iterator[tuple[int, list[str]]]:
        """Yield each row's line number and cells, trimmed and at least as many as the header has.

        Empty rows, comments and repeats of the header are left out.
        """
        reader = csv.reader(io.StringIO(self.body), delimiter=self.delimiter, skipinitialspace=True)
        width, line = len(self.header), self.header_line
        try:
            for row in reader:
                first, line = line + 1, self.header_line + reader.line_num
                cells = _trimmed(row)
                if not cells or cells == self.header or _is_comment(cells):
                    continue
                if line > first and any(self.delimiter in c and "\n" in c for c in cells):
                    raise InputError(f"Line {first} opens a quote that is not closed. Close it.")
                if len(cells) > width and not allow_extra_cells:
                    raise InputError(
                        f"Line {line} has {len(cells)} values, but the header has {width}. Name "
                        "every column, and look for decimal commas."
                    )
                yield line, cells + [""] * (width - len(cells))
        except csv.Error:
            raise InputError(
                f"Line {line + 1} is too long, or opens a quote. Correct it."
            ) from None


def find_table(text: str, is_header: Callable[[list[str]], bool]) -> Table | None:
    """Return the table under the first line that some delimiter splits into a header."""
    end = 0
    for number, line in enumerate(itertools.islice(io.StringIO(text), MAX_TITLE_LINES), start=1):
        end += len(line)
        if len(line) > 10_000:
            continue
        # A title such as "x y list" must not be taken for the header of a comma-separated table.
        spaced = not re.search("[\t;|]|,(?!\\d)", text[end : end + 2000])
        for delimiter in _DELIMITERS if spaced else _DELIMITERS.strip(" "):
            row = next(csv.reader([line.lstrip("#")], delimiter=delimiter, skipinitialspace=True))
            if is_header(header := _trimmed(row)):
                return Table(text[: end - len(line)], header, delimiter, number, text[end:])
    return None


def _trimmed(row: list[str]) -> list[str]:
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_comment(cells: list[str]) -> bool:
    """Return True for "# a note", and False for a row of data whose name is "#1"."""
    has_numbers = any(re.fullmatch(r"[-+\d.,e]+", cell) for cell in cells[1:])
    return cells[0].startswith("#") and not has_numbers
