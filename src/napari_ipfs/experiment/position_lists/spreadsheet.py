"""Position lists typed into a spreadsheet and saved as delimited text or as a workbook."""

import itertools
import re
from dataclasses import dataclass, replace

from napari_ipfs.errors import InputError
from napari_ipfs.experiment.parsing import (
    NumberStyle,
    Table,
    errors_prefixed_with,
    find_table,
    quoted,
    read_sheets,
)
from napari_ipfs.experiment.position_lists.entries import (
    OTHER_FORMATS,
    UNITS,
    PositionList,
    is_lock_offset,
    make_position,
    to_um,
)
from napari_ipfs.experiment.units import looks_like_mm
from napari_ipfs.experiment.validation import MAX_POSITIONS, check_position_count

_AXIS_WORDS = (
    "(?:stage|position|pos|coordinate|coord|centre|center|absolute|abs|drive|focus|axis|in)"
)
_AXIS = re.compile(rf"(?:{_AXIS_WORDS} ?)*d?([xyz])(?: ?{_AXIS_WORDS})*(?: (.+)|(um|mm|nm))?")
# If a sheet has several of these columns, the one that comes first here is used.
_NAME_HEADERS = (
    *("name", "label", "position name", "pos name", "point name", "position label", "names"),
    *("position", "pos", "point", "site", "well", "sample", "id", "region", "region id"),
)
_FEWEST_TO_JUDGE_UNIT = 4
_EMPTY = ("", "-", "na", "n/a", "nan", "none", "null")
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum:?|average:?|mean:?|median:?", re.IGNORECASE)
# A unit after a number, as in "35 mm dish", does not count.
_OTHER_UNIT = re.compile(r"(?<![\w-])(?<!\d )(mm|nm|millimet(er|re)s?|px|pixels?)\b", re.IGNORECASE)
_DATE_OR_TIME = re.compile(r"\d:\d\d:\d\d")
_UNIT_IN_CELL = re.compile(r"(.*\d) ?([a-zµμ]+)", re.IGNORECASE)


@dataclass(frozen=True)
class _Column:
    index: int
    title: str
    unit: str | None = None


def read_spreadsheet(text: str) -> PositionList:
    """Return a position for each row under the header that names X and Y."""
    table = find_table(text, _is_header)
    if table is None:
        raise InputError(f"No header names the X and Y columns. {OTHER_FORMATS}")
    return _read_table(table)


def read_workbook(data: bytes) -> PositionList:
    """Return the positions of the one visible sheet whose header names X and Y."""
    tables = {s: table for s in read_sheets(data) if (table := find_table(s.text, _is_header))}
    if not tables:
        raise InputError(
            "No sheet has a header that names the X and Y columns. Put a row with name, x, y and z "
            "above the coordinates."
        )
    (sheet, table), *others = tables.items()
    if others:
        raise InputError(
            f"Both {quoted(sheet.name)} and {quoted(others[0][0].name)} hold positions. Hide the "
            "sheets that you do not want, or save the right one as CSV."
        )
    with errors_prefixed_with(f"Sheet {quoted(sheet.name)}"):
        found = _read_table(table)
    dated = [p.name for p in found.positions if p.name and _DATE_OR_TIME.search(p.name)]
    if sheet.has_dates and dated:
        note = f"The name {quoted(dated[0])} is stored as a date. Format the names as text."
        return replace(found, notes=(*found.notes, note))
    return found


def _is_header(cells: list[str]) -> bool:
    return {"x", "y"} <= {_axis(cell)[0] for cell in cells}


def _read_table(table: Table) -> PositionList:
    rows = list(itertools.islice(table.rows(), MAX_POSITIONS + 2))
    header = table.header
    if rows and _is_row_of_units(header, rows[0][1]):
        header = _with_units(header, *rows.pop(0))
    check_position_count(len(rows))
    columns, notes = _columns(header)
    if not any(column.unit for column in columns.values()):
        unit_cells = (
            cells[i] for i in _columns_titled(header, ("unit", "units")) for _, cells in rows
        )
        _refuse_unit_outside_header("\n".join([table.title, *unit_cells]))
    name = next(iter(_columns_titled(header, _NAME_HEADERS)), None)
    style = NumberStyle(
        (_split_unit(cells[column.index])[0] for _, cells in rows for column in columns.values()),
        comma_locale=table.delimiter == ";",
    )
    positions = []
    for line, cells in rows:
        if _SUMMARY.fullmatch(word := cells[name or 0]):
            raise InputError(
                f"Line {line}, {quoted(word)}, looks like a summary. Remove or rename it."
            )
        values = {role: _value(cells, column, style, line) for role, column in columns.items()}
        x, y = values["x"], values["y"]
        if x is None or y is None:
            raise InputError(f"Line {line} lacks X or Y. Fill it in, or remove the row.")
        label = None if name is None else _name(cells[name])
        positions.append(make_position(label, x, y, values.get("z"), values.get("lock offset")))
    has_unit = columns["x"].unit or any(_split_unit(c[columns["x"].index])[1] for _, c in rows)
    places = {(position.x or 0.0, position.y or 0.0) for position in positions}
    if not has_unit and len(places) >= _FEWEST_TO_JUDGE_UNIT and looks_like_mm(places):
        notes += (
            "X and Y have no unit and were read as µm, but they look like mm. If they are, call "
            'the columns "x (mm)" and "y (mm)".',
        )
    return PositionList(positions, notes=notes)


def _words(title: str) -> str:
    title = re.sub("[µμ]", "u", title.casefold())
    return " ".join(re.findall(r"[^\W_]+|[?%\ufffd]", title))


def _axis(title: str) -> tuple[str | None, str | None]:
    """Return the axis that a header such as "Stage X [mm]" names, and what follows it."""
    match = None if is_lock_offset(title) else _AXIS.fullmatch(_words(title))
    return (match[1], match[2] or match[3]) if match else (None, None)


def _is_row_of_units(header: list[str], cells: list[str]) -> bool:
    """Tell whether a row has no number under any axis, and a word under one or a unit elsewhere."""
    under_axes = [cell for title, cell in zip(header, cells, strict=True) if _axis(title)[0]]
    if re.search(r"\d", "".join(under_axes)):
        return False
    words = _words(" ".join(cells)).split()
    return any(map(_unit_in, under_axes)) or not {"unit", "units", *UNITS}.isdisjoint(words)


def _unit_in(cell: str) -> str:
    return "" if cell.casefold() in _EMPTY else _words(cell)


def _with_units(header: list[str], line: int, cells: list[str]) -> list[str]:
    """Add the units from a second header row to the axes, unless a title has that unit."""
    titles = [
        f"{title} {unit}" if axis and unit and own != unit else title
        for title, unit in zip(header, map(_unit_in, cells), strict=True)
        for axis, own in [_axis(title)]
    ]
    if any(axis in ("x", "y") and unit is None for axis, unit in map(_axis, titles)):
        raise InputError(
            f"Line {line} looks like a row of units, but it has none under X or under Y. Remove "
            'it, and write each unit in the header, as in "x (mm)".'
        )
    return titles


def _columns(header: list[str]) -> tuple[dict[str, _Column], tuple[str, ...]]:
    found: dict[str, list[_Column]] = {}
    for index, title in enumerate(header):
        axis, unit = _axis(title)
        if axis:
            found.setdefault(axis, []).append(_Column(index, title, unit))
        elif re.fullmatch(r"(d? ?pfs|af|autofocus|lock|zdc|crisp)( ?offset.*)?", _words(title)):
            found.setdefault("lock offset", []).append(_Column(index, title))
    columns = {}
    for role, candidates in found.items():
        usable = [column for column in candidates if column.unit is None or column.unit in UNITS]
        if not usable:
            raise InputError(
                f"The column {quoted(candidates[0].title)} is not in a known unit. Give stage "
                f'coordinates under a header such as "{role} (um)", in nm, um or mm.'
            )
        if len(usable) > 1:
            first, second = (quoted(column.title) for column in usable[:2])
            raise InputError(f"Both {first} and {second} may be the {role}. Remove one.")
        columns[role] = usable[0]
    taken = {column.index for column in columns.values()}
    like_z = [
        quoted(title)
        for index, title in enumerate(header)
        if index not in taken and re.search(r"\bz|z\b|focus|height|offset", _words(title))
    ]
    if like_z and "z" not in columns:
        return columns, (f'The column {like_z[0]} is left out. If it is Z, call it "z".',)
    return columns, ()


def _columns_titled(header: list[str], wanted: tuple[str, ...]) -> list[int]:
    titles = [_words(title) for title in header]
    return [titles.index(title) for title in wanted if title in titles]


def _refuse_unit_outside_header(text: str) -> None:
    if unit := _OTHER_UNIT.search(text):
        raise InputError(
            f"The sheet mentions {quoted(unit[0])}, but its header has no unit. Write the unit "
            'there, as in "x (mm)" or "x (um)".'
        )


def _name(cell: str) -> str:
    kept_as_text = re.fullmatch(r'="([^"]*)"', cell)  # how Excel is made to keep leading zeros
    return kept_as_text[1] if kept_as_text else cell


def _split_unit(cell: str) -> tuple[str, str | None]:
    match = _UNIT_IN_CELL.fullmatch(cell)
    return (match[1], _words(match[2])) if match and _words(match[2]) in UNITS else (cell, None)


def _value(cells: list[str], column: _Column, style: NumberStyle, line: int) -> float | None:
    cell = cells[column.index]
    if cell.casefold() in _EMPTY:
        return None
    number, unit = _split_unit(cell)
    with errors_prefixed_with(f"Line {line}, column {quoted(column.title)}"):
        value = style.parse(number)
    return to_um(value, unit or column.unit or "um")
