"""Parse one log of the paper's Micro-Manager script, also after a spreadsheet has saved it."""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from napari_ipfs.errors import InputError
from napari_ipfs.experiment import (
    MEGABYTE,
    FileWarning,
    NumberStyle,
    errors_in_file,
    find_table,
    quoted,
    read_text,
)

MAX_FILE_BYTES = 128 * MEGABYTE

_STAMP = re.compile(
    r"(\d{1,4}[-/.]\d\d?[-/.]\d{1,4})[ T]+(\d\d?:\d\d)(?::(\d\d)(?:[.,:](\d{1,9}))?)? ?([AP]M)?Z?",
    re.IGNORECASE,
)


def read_log(path: Path) -> pd.DataFrame:
    """Return the columns t, idx, z, time, and either sh_max (scan log) or sh (raw log)."""
    with errors_in_file(path):
        table = find_table(read_text(path, max_bytes=MAX_FILE_BYTES), _is_header)
        if table is None:
            raise InputError(
                "No header has t, idx, z, sh_max (or sh) and time. Choose logs_sharpness.txt or "
                "logs_sharpness_raw.txt."
            )
        names = list(map(_column_name, table.header))
        rows = list(table.rows())
        time = names.index("time")
        unfinished = len(rows) > 1 and not table.body.endswith("\n")
        if unfinished and _is_cut_short(rows[-1][1][time], rows[-2][1][time]):
            message = f"{path.name}: line {rows.pop()[0]} is cut short, and is left out."
            warnings.warn(message, FileWarning, stacklevel=2)
        if not rows:
            raise InputError("The log has no scans. Check that it is the right file.")
        lines = [line for line, _ in rows]
        sharpness = "sh_max" if "sh_max" in names else "sh"
        cells = {
            name: [row[column] for _, row in rows]
            for name in ("t", "idx", "z", sharpness, "time")
            for column in [names.index(name)]
        }
        numbers = [*cells["z"], *cells[sharpness]]
        plain = table.delimiter != ";" and "," not in "".join(numbers)
        style = NumberStyle(() if plain else numbers, comma_locale=table.delimiter == ";")

        def parse_sharpness(text: str) -> float:
            return math.nan if text.lower() == "nan" else style.parse(text)

        parsers: dict[str, Callable[[str], object]] = {
            "t": _parse_index,
            "idx": _parse_index,
            "z": style.parse,
            sharpness: parse_sharpness,
            "time": _stamp_parser(cells["time"]),
        }
        log = pd.DataFrame(
            {name: _parse_column(name, cells[name], lines, parsers[name]) for name in cells}
        )
    steps_back = np.flatnonzero(log["time"].diff() < pd.Timedelta(minutes=-5))
    if steps_back.size:
        message = f"{path.name}: the clock goes back at line {lines[steps_back[0]]}."
        warnings.warn(f"{message} Later times may be off.", FileWarning, stacklevel=2)
    return log


def _column_name(title: str) -> str:
    name = re.sub(r" ?[(\[][uµμ]m[)\]]$", "", title.lower())
    return re.sub("[ -]", "_", name)


def _is_header(cells: list[str]) -> bool:
    names = set(map(_column_name, cells))
    return {"t", "idx", "z", "time"} <= names and bool({"sh", "sh_max"} & names)


def _is_cut_short(stamp: str, previous: str) -> bool:
    return not _STAMP.fullmatch(stamp) or stamp.count(":") < previous.count(":")


def _parse_column[Value](
    name: str, cells: Sequence[str], lines: Sequence[int], parse: Callable[[str], Value]
) -> list[Value]:
    values = {}
    for cell in dict.fromkeys(cells):  # most values repeat
        try:
            values[cell] = parse(cell)
        except InputError as error:
            raise InputError(f'Line {lines[cells.index(cell)]}, column "{name}": {error}') from None
    return [values[cell] for cell in cells]


def _parse_index(text: str) -> int:
    if not (whole := re.fullmatch(r"([+-]?\d{1,9})(?:[.,]0+)?", text)):
        raise InputError(f"{quoted(text)} is not a whole number. Correct or remove the line.")
    return int(whole[1])


def _stamp_parser(stamps: Sequence[str]) -> Callable[[str], pd.Timestamp]:
    """Return a parser that knows from the whole column whether the day or the month is first."""
    texts = {stamp: _in_one_form(stamp) for stamp in stamps}
    orders = ["%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y"]
    if re.match(r"\d+\.", stamps[0]):  # with points, the month is never first
        orders.pop()
    clock = "%I:%M:%S.%f%p" if "M" in stamps[0].upper() else "%H:%M:%S.%f"
    readings = [
        pd.to_datetime(pd.Series(texts), format=f"{order} {clock}", errors="coerce")
        for order in orders
    ]
    most = max(reading.count() for reading in readings)
    best = [reading.to_dict() for reading in readings if reading.count() == most]

    def parse(stamp: str) -> pd.Timestamp:
        times: set[pd.Timestamp] = {each[stamp] for each in best if pd.notna(each[stamp])}
        if not texts[stamp]:
            problem = "is not a date and a time"
        elif len(times) > 1:
            problem = "does not say which part is the month"
        elif not times or not 1970 <= min(times).year <= 2200:
            problem = "is no real date and time"
        else:
            return times.pop()
        raise InputError(f"{quoted(stamp)} {problem}. Write times as 2023/04/27 16:05:31.")

    return parse


def _in_one_form(stamp: str) -> str:
    if not (match := _STAMP.fullmatch(stamp)):
        return ""
    date, minutes, seconds, fraction, half = match.groups("")
    return f"{re.sub('[-.]', '/', date)} {minutes}:{seconds or '00'}.{fraction[:6] or 0}{half}"
