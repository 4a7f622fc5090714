"""Append-only CSV tables that survive a kill and are safe to open in a spreadsheet.

A row is exactly one line. A table that a spreadsheet has saved again is read too, and is put back
into this form before a run continues it.
"""

import csv
import io
import logging
import math
from functools import cache
from pathlib import Path
from typing import Any, get_args, get_type_hints

import pandas as pd

from napari_ipfs.errors import StorageError
from napari_ipfs.storage.files import AppendedFile, read_file
from napari_ipfs.storage.manifest import EARLIER
from napari_ipfs.storage.resaved import parse_resaved
from napari_ipfs.storage.rows import FILE_NAMES, NoticeRow, Row, column_sets
from napari_ipfs.storage.summary import Outcome, outcome_of

_logger = logging.getLogger(__name__)

# A spreadsheet would run text that starts with one of these. The apostrophe is the escape.
_NEEDS_ESCAPE = ("=", "+", "-", "@", "'")
_CONTROL_TO_SPACE = dict.fromkeys(range(32), " ")
# This much of what was read is read again, to see that the file is still the same one.
_OVERLAP_BYTES = 256


def encode_row(values: tuple[Any, ...]) -> bytes:
    """Return one line of CSV."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(map(_encode_value, values))
    return line.getvalue().encode("utf-8", "replace")


def _encode_value(value: Any) -> Any:
    if isinstance(value, str):
        text = value.translate(_CONTROL_TO_SPACE)
        return "'" + text if text.lstrip().startswith(_NEEDS_ESCAPE) else text
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.12g}"
    return value


def decode_rows(row_type: type[Row], lines: bytes) -> pd.DataFrame:
    """Return whole lines of our own CSV, with no header, as a typed table, or raise ValueError."""
    if b"\r" in lines:
        raise ValueError("Its lines end in another way.")
    if not lines:
        return _empty_table(row_type).copy()  # type: ignore[arg-type]  # a class is hashable
    return _decode(row_type, with_new_columns(row_type, lines))


@cache
def _empty_table(row_type: type[Row]) -> pd.DataFrame:
    return _decode(row_type, b"")


def _cells(line: bytes) -> list[str]:
    return next(csv.reader([line.decode("utf-8", "replace").replace("\r", " ")]), [])


def with_new_columns(row_type: type[Row], lines: bytes) -> bytes:
    """Add the default of each column that is newer than these lines."""
    count = len(_cells(lines[: lines.find(b"\n")]))
    if count not in map(len, column_sets(row_type)[1:]):
        return lines
    defaults = [row_type._field_defaults[name] for name in row_type._fields[count:]]
    return lines.replace(b"\n", encode_row(("", *defaults)))


def _decode(row_type: type[Row], lines: bytes) -> pd.DataFrame:
    types = get_type_hints(row_type)
    table = pd.read_csv(
        io.BytesIO(encode_row(row_type._fields) + lines),
        dtype=dict(types),
        index_col=False,
        keep_default_na=False,
        na_values={name: [""] for name, kind in types.items() if kind is float},
    )
    for name, kind in types.items():
        if kind is str and b"'" in lines:
            table[name] = table[name].str.removeprefix("'")
    return table


def table_file(folder: Path, row_type: type[Row]) -> AppendedFile:
    """Return the file through which a run appends to one of its tables."""

    def repair(content: bytes) -> bytes:
        return encode_row(row_type._fields) + _read_table(folder, row_type, content)[0]

    return AppendedFile(folder / FILE_NAMES[row_type], folder / EARLIER, repair)


class TableTail:
    """Reads a table that may still be growing, each row once."""

    def __init__(self, folder: Path, row_type: type[Row]) -> None:
        self._folder = folder
        self._path = folder / FILE_NAMES[row_type]
        self._row_type = row_type
        self._row_count = 0
        self._offset = 0
        self._overlap = b""
        """The bytes before `_offset`."""

    def read_new(self) -> pd.DataFrame:
        """Return the rows that were added since the last call."""
        try:
            table = self._read_appended() if self._offset else None
            if table is None:
                content = read_file(self._path)
                _, table = _read_table(self._folder, self._row_type, content)
                if self._row_count:
                    table = table.iloc[self._row_count :].reset_index(drop=True)
                self._offset, self._overlap = len(content), content[-_OVERLAP_BYTES:]
        except FileNotFoundError:  # the run was killed before it made its tables
            return decode_rows(self._row_type, b"")
        self._row_count += len(table)
        return table

    def _read_appended(self) -> pd.DataFrame | None:
        """Return the new rows, or None if the whole file must be read again."""
        content = read_file(self._path, self._offset - len(self._overlap))
        if content == self._overlap:
            return decode_rows(self._row_type, b"")
        if not (content.startswith(self._overlap) and self._overlap.endswith(b"\n")):
            return None
        lines = _whole_lines(content)[len(self._overlap) :]
        try:
            table = decode_rows(self._row_type, lines)
        except ValueError as error:
            _logger.info('"%s" was changed by another program: %s', self._path, error)
            return None
        self._offset += len(lines)
        self._overlap = (self._overlap + lines)[-_OVERLAP_BYTES:]
        return table


def _read_table(folder: Path, row_type: type[Row], content: bytes) -> tuple[bytes, pd.DataFrame]:
    """Return the complete rows of a table's file: as we would write them, and decoded."""
    path = folder / FILE_NAMES[row_type]
    if encode_row(row_type._fields).startswith(content.rstrip(b"\0")):
        return b"", decode_rows(row_type, b"")
    for columns in column_sets(row_type):
        if content.startswith(header := encode_row(columns)):
            lines = _whole_lines(content)[len(header) :]
            last = content[len(header) + len(lines) :]
            if _is_complete(folder, row_type, len(columns), last):
                lines += last + b"\n"
            try:
                return with_new_columns(row_type, lines), decode_rows(row_type, lines)
            except ValueError as error:
                _logger.info('"%s" was changed by another program: %s', path, error)
    try:
        lines = b"".join(map(encode_row, parse_resaved(row_type, content)))
        return lines, decode_rows(row_type, lines)
    except ValueError as error:
        raise StorageError(
            f'"{path}" is damaged, or was saved by another program. {error} Correct the file, or '
            "restore it from a copy."
        ) from error


def _whole_lines(content: bytes) -> bytes:
    return content[: content.rfind(b"\n") + 1]


def _is_complete(folder: Path, row_type: type[Row], count: int, line: bytes) -> bool:
    """Return whether a last line with no line end was left by an editor, and not by a crash."""
    cells = _cells(line)
    if len(cells) != count or line.count(b'"') % 2 or b"\0" in line:
        return False
    # Its last value could still be cut short, unless the run was ended properly.
    if row_type is NoticeRow:
        return bool(cells[-1]) or cells[3] in get_args(Outcome)
    return outcome_of(TableTail(folder, NoticeRow).read_new()) in ("completed", "canceled")
