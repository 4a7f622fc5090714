"""Reads a plate map, which names the condition in each well, and finds a position's condition."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from napari_ipfs.errors import InputError
from napari_ipfs.experiment.carriers import enclosing_names
from napari_ipfs.experiment.parsing import (
    MEGABYTE,
    Table,
    decode_text,
    errors_in_file,
    find_table,
    is_workbook,
    quoted,
    read_bytes,
    read_sheets,
)

# Also the start of a field's name, such as useq's "B2_0003" or Micro-Manager's "B2-Site_3".
_WELL = re.compile(r"([A-Z]{1,2})0?([1-9][0-9]?)(?![^\W_])", re.IGNORECASE | re.ASCII)
_WELL_HEADER = re.compile(r"well(?:[ _]?(?:id|name|position))?", re.IGNORECASE)
_NO_MAP = (
    "This is not a plate map. Write the columns 1, 2, 3 … in a row, and start each row below it "
    'with its letter. Or give two columns under the headers "well" and "condition".'
)


def read_plate_map(path: str | Path) -> dict[str, str]:
    """Read a plate map from a CSV file or an .xlsx workbook.

    Parameters
    ----------
    path
        A table in the shape of the plate, or a list with a column "well".

    Returns
    -------
    dict
        The condition in each well that has one, by names such as "B2". Give it to an experiment as
        its `conditions`.

    Raises
    ------
    InputError
        If the file is faulty or ambiguous.
    """
    with errors_in_file(path):
        data = read_bytes(path, max_bytes=8 * MEGABYTE)
        if is_workbook(data):
            texts = [sheet.text for sheet in read_sheets(data)]
        else:
            texts = [decode_text(data, Path(path).name)]
        tables = [table for text in texts if (table := find_table(text, _is_header))]
        if len(tables) != 1:
            several = "Several sheets hold a plate map. Hide those that you do not want."
            raise InputError(several if tables else _NO_MAP)
        (table,) = tables
        conditions: dict[str, str] = {}
        for line, well, condition in (_grid if _is_grid(table.header) else _list)(table):
            if conditions.setdefault(well, condition) != condition:
                raise InputError(f"Line {line} gives well {well} a second condition. Remove one.")
        if not any(conditions.values()):
            raise InputError("No well has a condition. Check that this is the right file.")
    return {well: condition for well, condition in conditions.items() if condition}


def condition_of(position_name: str, conditions: Mapping[str, str] | None) -> str:
    """Return the condition of a position, or of the well that it lies in, or an empty text."""
    names = [*enclosing_names(position_name), _well_name(_WELL.match(position_name))]
    return next((conditions[name] for name in names if conditions and name in conditions), "")


def well_of(position_name: str) -> tuple[str, int] | None:
    """Return the row and the column of the well that a position is named after, if there is one."""
    match = _WELL.match(position_name)
    return (match[1].upper(), int(match[2])) if match else None


def _well_name(match: re.Match[str] | None) -> str:
    return f"{match[1].upper()}{match[2]}" if match else ""


def _is_grid(header: list[str]) -> bool:
    return len(header) > 1 and all(re.fullmatch("0?[1-9][0-9]?", cell) for cell in header[1:])


def _is_header(cells: list[str]) -> bool:
    return _is_grid(cells) or (len(cells) > 1 and any(map(_WELL_HEADER.fullmatch, cells)))


def _grid(table: Table) -> Iterator[tuple[int, str, str]]:
    for line, (row, *cells) in table.rows():
        if not (row.isalpha() and _WELL.fullmatch(f"{row}1")):
            raise InputError(
                f"Line {line} starts with {quoted(row)}, which is not the letter of a row. "
                "Correct it, or remove the line."
            )
        for column, condition in zip(table.header[1:], cells, strict=True):
            yield line, f"{row.upper()}{int(column)}", condition


def _list(table: Table) -> Iterator[tuple[int, str, str]]:
    titles = [title.casefold() for title in table.header]
    wells = next(i for i, title in enumerate(titles) if _WELL_HEADER.fullmatch(title))
    others = [i for i, title in enumerate(titles) if i != wells and title]
    if "condition" not in titles and len(others) > 1:
        raise InputError('Several columns may hold the conditions. Call the right one "condition".')
    conditions = titles.index("condition") if "condition" in titles else others[0]
    for line, cells in table.rows():
        if not (well := _well_name(_WELL.fullmatch(cells[wells]))):
            raise InputError(
                f"Line {line}: {quoted(cells[wells])} is not a well such as B2. Correct it, or "
                "remove the line."
            )
        yield line, well, cells[conditions]
