"""Reads a table of a run that a spreadsheet has opened and saved again."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from math import inf, nan
from typing import Any, get_type_hints

from napari_ipfs.experiment import NumberStyle, Table, decode_leniently, find_table, quoted
from napari_ipfs.storage.rows import Row, column_sets

# Spreadsheets save these words in the user's language.
_TRUE = (
    "true 1 yes y wahr vrai verdadero verdadeiro vero waar sant sann sand tosi prawda pravda igaz "
    "истина"
)
_FALSE = (
    "false 0 no n falsch faux falso onwaar falskt usann falsk epätosi fałsz nepravda hamis ложь"
)
_BOOLEANS = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)
_UNKNOWN = "", "nan", "na", "n/a", "#n/a", "null", "none", "-"
_NOT_FINITE = dict.fromkeys(_UNKNOWN, nan) | {"inf": inf, "-inf": -inf}
_LARGEST_UM = 1e7


def parse_resaved(row_type: type[Row], content: bytes) -> list[Row]:
    """Return the rows, or raise a ValueError that names the line.

    Any delimiter, decimal commas, other columns and another order of the columns are accepted.
    """

    def is_header(cells: list[str]) -> bool:
        return tuple(_columns(row_type, cells)) in column_sets(row_type)

    errors = []
    # Only messages depend on the encoding, since the names come from the manifest.
    for text in _readings(decode_leniently(content)):
        try:
            if table := find_table(text, is_header):
                return _parse(row_type, table, text.count("\n"))
        except ValueError as error:
            errors.append(error)
    raise errors[0] if errors else ValueError("Its columns are not the ones that were written.")


def _readings(text: str) -> Iterator[str]:
    """Yield the text, and what it was if a spreadsheet has taken each line for one cell."""
    yield text
    for delimiter in ";\t":
        with suppress(csv.Error):
            rows = (next(csv.reader([line], delimiter=delimiter)) for line in text.split("\n"))
            yield "\n".join(delimiter.join(cells).rstrip(delimiter) for cells in rows)


def _columns(row_type: type[Row], header: list[str]) -> dict[str, int]:
    """Return the place in a header of each of our columns that it names."""
    names = [re.sub("[ -]", "_", cell.lower()) for cell in header]
    return {name: names.index(name) for name in row_type._fields if name in names}


def _parse(row_type: type[Row], table: Table, last_whole_line: int) -> list[Row]:
    types, columns = get_type_hints(row_type), _columns(row_type, table.header).items()
    rows = list(table.rows(allow_extra_cells=True))
    numbers = {row[index] for name, index in columns if types[name] is float for _, row in rows}
    style = NumberStyle(numbers, comma_locale=table.delimiter == ";" and "," in "".join(numbers))
    parsed = []
    for line, row in rows:
        try:
            parsed.append(row_type(*(_value(n, types[n], row[i], style) for n, i in columns)))
        except ValueError as error:
            if line <= last_whole_line:  # otherwise it has no line end, and was cut short
                raise ValueError(f"Line {line}: {error}") from None
    return parsed


def _value(name: str, kind: type, cell: str, style: NumberStyle) -> Any:
    if kind is str:
        return cell.removeprefix("'")
    if kind is bool:
        if cell.lower() not in _BOOLEANS:
            raise ValueError(f"{name} is {quoted(cell)}, and must be True or False.")
        return _BOOLEANS[cell.lower()]
    if kind is float and cell.lower() in _NOT_FINITE:
        return _NOT_FINITE[cell.lower()]
    value = style.parse(cell)
    if kind is int and not value.is_integer():
        raise ValueError(f"{name} is {quoted(cell)}, which is not a whole number.")
    if name.endswith("_um") and abs(value) > _LARGEST_UM:
        raise ValueError(f"{name} is {quoted(cell)}, so its decimal point was lost.")
    return kind(value)
