"""Reads a table of a run that a spreadsheet has opened and saved again."""

import csv
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from math import nan
from typing import Any, get_type_hints

from napari_ipfs.experiment import NumberStyle, Table, decode_text, find_table, quoted
from napari_ipfs.storage.rows import Row

# Spreadsheets save these words in the user's language.
_TRUE = (
    "true 1 yes y wahr vrai verdadero verdadeiro vero waar sant sann sand tosi prawda pravda igaz "
    "истина"
)
_FALSE = (
    "false 0 no n falsch faux falso onwaar falskt usann falsk epätosi fałsz nepravda hamis ложь"
)
_BOOLEANS = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)
_UNKNOWN = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_LARGEST_UM = 1e7


def parse_resaved(row_type: type[Row], content: bytes) -> list[tuple[Any, ...]]:
    """Return the values of each row, or raise a ValueError that names the line.

    Any delimiter, decimal commas, other columns and another order of the columns are accepted.
    """

    def is_header(cells: list[str]) -> bool:
        return set(row_type._fields) <= set(_column_names(cells))

    errors = []
    # Only messages depend on the encoding, since the names come from the manifest.
    for text in _readings(decode_text(content, "", never_refuse=True)):
        try:
            if table := find_table(text, is_header):
                return _parse(row_type, table, text.count("\n"))
        except ValueError as error:
            errors.append(error)
    raise errors[0] if errors else ValueError("its columns are not the ones that were written")


def _readings(text: str) -> Iterator[str]:
    """Yield the text, and what it was if a spreadsheet has taken each line for one cell."""
    yield text
    for delimiter in ";\t":
        with suppress(csv.Error):
            rows = (next(csv.reader([line], delimiter=delimiter)) for line in text.split("\n"))
            yield "\n".join(delimiter.join(cells).rstrip(delimiter) for cells in rows)


def _column_names(header: list[str]) -> list[str]:
    return [re.sub("[ -]", "_", cell.lower()) for cell in header]


def _parse(row_type: type[Row], table: Table, last_whole_line: int) -> list[tuple[Any, ...]]:
    types, names = get_type_hints(row_type), _column_names(table.header)
    columns = {name: names.index(name) for name in types}
    rows = list(table.rows(allow_extra_cells=True))
    numbers = {row[columns[name]] for name in types if types[name] is float for _, row in rows}
    style = NumberStyle(numbers, comma_locale=table.delimiter == ";" and "," in "".join(numbers))
    parsers = {columns[name]: _parser(name, kind, style) for name, kind in types.items()}
    values = []
    for line, row in rows:
        try:
            values.append(tuple(parse(row[column]) for column, parse in parsers.items()))
        except ValueError as error:
            if line <= last_whole_line:  # otherwise it has no line end, and was cut short
                raise ValueError(f"line {line}: {error}") from None
    return values


def _parser(name: str, kind: type, style: NumberStyle) -> Callable[[str], Any]:
    def parse_float(cell: str) -> float:
        text = cell.lower()
        if text in _UNKNOWN:
            return nan
        value = float(text) if text.lstrip("-") == "inf" else style.parse(cell)
        if name.endswith("_um") and _LARGEST_UM < abs(value) < float("inf"):
            raise ValueError(f"{name} is {quoted(cell)}, so its decimal point was lost")
        return value

    def parse_int(cell: str) -> int:
        if whole := re.fullmatch(r"[+-]?\d+", cell):
            return int(whole[0])
        if not (value := style.parse(cell)).is_integer():
            raise ValueError(f"{name} is {quoted(cell)}, which is not a whole number")
        return int(value)

    def parse_bool(cell: str) -> bool:
        if (value := _BOOLEANS.get(cell.lower())) is None:
            raise ValueError(f"{name} is {quoted(cell)}, and must be True or False")
        return value

    def parse_text(cell: str) -> str:
        return cell.removeprefix("'")

    parsers: dict[type, Callable[[str], Any]] = {float: parse_float, int: parse_int}
    return (parsers | {bool: parse_bool, str: parse_text})[kind]
