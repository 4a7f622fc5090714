"""Stage lists of MetaMorph (.stg).

After the title come a line of offsets and units, the number of group names, those names, the number
of positions, and a line for each position. That line starts with the name, X, Y and Z. In later
versions of the format, an autofocus offset and a second Z follow.
"""

import csv
import re

from napari_ipfs.errors import InputError
from napari_ipfs.experiment.parsing import errors_prefixed_with, parse_number, quoted
from napari_ipfs.experiment.position_lists.entries import UNITS, PositionList, make_position
from napari_ipfs.experiment.validation import check_position_count

_TITLE = re.compile(r'\s*"?Stage Memory List', re.IGNORECASE)
_FLAGS = ("true", "false")
_SAVE_AGAIN = "Save the list again from MetaMorph."

_Line = tuple[int, list[str]]


def is_metamorph(text: str) -> bool:
    """Tell whether a text is a MetaMorph stage list."""
    return bool(_TITLE.match(text))


def read_metamorph(text: str) -> PositionList:
    """Return the positions, with the first of their two Z values."""
    lines = _lines(text)
    if len(lines) < 4:
        raise InputError(f"The list ends before its positions. {_SAVE_AGAIN}")
    _check_units(lines[1])
    start = 3 + _count(lines[2])
    if start >= len(lines):
        raise InputError(f"The list ends before its positions. {_SAVE_AGAIN}")
    count, rows = _count(lines[start]), lines[start + 1 :]
    check_position_count(len(rows))
    values = [_numbers(row) for row in rows]
    notes = []
    if count != len(rows):
        notes.append(f"The list announces {count} positions but holds {len(rows)}. Check it.")
    if any(any(row[3:4]) for row in values):
        notes.append("The autofocus offsets are left out.")
    if any(len(row) == 5 and row[4] not in (0, row[2]) for row in values):
        notes.append("The second Z (Z2) is left out. Check that the first is your focus drive's.")
    positions = [
        make_position(cells[0], row[0], row[1], row[2])
        for (_, cells), row in zip(rows, values, strict=True)
    ]
    return PositionList(positions, notes=tuple(notes))


def _lines(text: str) -> list[_Line]:
    """Return the number and the cells of each line that is not empty."""
    lines = []
    for number, line in enumerate(text.split("\n"), start=1):
        try:
            cells = [_unquoted(cell) for cell in next(csv.reader([line], skipinitialspace=True))]
        except csv.Error:
            raise InputError(f"Line {number} is too long. {_SAVE_AGAIN}") from None
        if any(cells):
            lines.append((number, cells))
    return lines


def _unquoted(cell: str) -> str:
    """Remove the second pair of quotes that a spreadsheet adds when it saves the list again."""
    cell = cell.strip()
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _check_units(line: _Line) -> None:
    number, cells = line
    units = [cell for cell in cells if re.search(r"[^\d\s.+eE-]", cell)]
    if len(cells) == 1:
        raise InputError(f"The values of line {number} are not separated by commas. {_SAVE_AGAIN}")
    if not units:
        raise InputError(f"Line {number} should name the units, and does not. {_SAVE_AGAIN}")
    for unit in units:
        if UNITS.get(re.sub("[µμ]", "u", unit.lower())) != 0:
            raise InputError(
                f"The coordinates are in {quoted(unit)}. Calibrate the stage and Z in µm in "
                "MetaMorph, and save the list again."
            )


def _count(line: _Line) -> int:
    number, cells = line
    if not re.fullmatch(r"[0-9]{1,9}", cells[0]) or any(cells[1:]):
        raise InputError(f"Line {number} should hold a count, and does not. {_SAVE_AGAIN}")
    return int(cells[0])


def _numbers(line: _Line) -> list[float]:
    """Return the numbers between the name and the first flag, which shows that none is cut off."""
    number, (_, *cells) = line
    end = next((i for i, cell in enumerate(cells) if cell.lower() in _FLAGS), 0)
    if not 3 <= end <= 5:
        raise InputError(
            f"Line {number} is not a name, three to five numbers, and then TRUE or FALSE. It may "
            f"be cut short, or have decimal commas. {_SAVE_AGAIN}"
        )
    with errors_prefixed_with(f"Line {number}"):
        return [parse_number(cell) for cell in cells[:end]]
