"""Reads the sheets of an Excel workbook as delimited text, so that one reader serves both."""

import csv
import io
import logging
import warnings
import zipfile
from contextlib import closing
from datetime import date, time, timedelta
from itertools import islice
from typing import Any, NamedTuple

from napari_ipfs.errors import InputError
from napari_ipfs.experiment.parsing.text import MEGABYTE

_logger = logging.getLogger(__name__)

_MAX_UNPACKED_BYTES = 200 * MEGABYTE
_MAX_COLUMNS = 100
_MAX_ROWS = 1_048_576  # Excel's own limit


class Sheet(NamedTuple):
    """A visible sheet as tab-separated text, with a line for each of its rows."""

    name: str
    text: str
    has_dates: bool
    """Some cells are dates, which a spreadsheet also makes of names such as 1-2."""


def is_workbook(data: bytes) -> bool:
    """Tell whether a file is a zip archive, as an .xlsx file is."""
    return data.startswith(b"PK\x03\x04")


def read_sheets(data: bytes) -> list[Sheet]:
    """Return the visible sheets. A formula gives the result that was saved with it."""
    import openpyxl  # slow to import, and seldom needed

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise InputError("The workbook is too large. Save the list's sheet as CSV.")
        with (
            warnings.catch_warnings(action="ignore", category=UserWarning),  # about its styles
            closing(openpyxl.load_workbook(io.BytesIO(data), True, data_only=True)) as results,
            closing(openpyxl.load_workbook(io.BytesIO(data), True)) as formulas,
        ):
            visible = [sheet for sheet in results.worksheets if sheet.sheet_state == "visible"]
            return [_sheet(sheet, formulas[sheet.title]) for sheet in visible]
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        _logger.info("A workbook could not be read.", exc_info=error)
        raise InputError(
            "This is not an .xlsx workbook, or it is damaged. Save the sheet as CSV or as .xlsx."
        ) from None


def _sheet(results: Any, formulas: Any) -> Sheet:
    text, has_dates = io.StringIO(), False
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for sheet in (results, formulas):
        sheet.reset_dimensions()  # some programs state too small a size
    rows = (sheet.iter_rows(max_col=_MAX_COLUMNS) for sheet in (results, formulas))
    for row, written in islice(zip(*rows, strict=True), _MAX_ROWS):
        writer.writerow(map(_text, row, written, strict=True))
        has_dates = has_dates or any(isinstance(c.value, date | time | timedelta) for c in row)
    return Sheet(results.title, text.getvalue(), has_dates)


def _text(cell: Any, written: Any) -> str:
    value = cell.value
    if value is None:  # a formula that was never calculated must not pass for an empty cell
        is_uncalculated = written.data_type == "f" and cell.data_type != "str"
        return str(written.value) if is_uncalculated else ""
    if type(value) is int and set(cell.number_format) == {"0"}:  # shown with leading zeros
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, float) and len(repr(value).partition(".")[2]) == 3:
        return f"{value!r}0"  # or 1.234 could be taken for a thousand
    return " ".join(str(value).splitlines())
