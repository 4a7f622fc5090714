"""Position lists that are XML: those of Nikon NIS-Elements, Zeiss ZEN and Leica LAS X."""

from xml.etree import ElementTree

from napari_ipfs.errors import InputError
from napari_ipfs.experiment.parsing import NumberStyle, errors_prefixed_with, parse_number
from napari_ipfs.experiment.position_lists.entries import (
    OTHER_FORMATS,
    PositionList,
    make_position,
    to_um,
)
from napari_ipfs.experiment.validation import check_position_count

_COORDINATES = ("dXPosition", "dYPosition", "dZPosition", "dPFSOffset")
_LEICA_DRIVES = ("z-wide", "z-galvo")


def read_xml_list(text: str) -> PositionList:
    """Return the positions, whichever of the three programs saved them."""
    root = _parse(text)
    if _local_name(root) == "StageMarks":
        return _read_zen(root)
    if root.find(".//{*}dXPosition") is not None:
        return _read_nis(root)
    if _local_name(root) == "XYZStagePointDefinitionList":
        return _read_leica(root)
    raise InputError(f"This XML file is not a list of NIS-Elements, ZEN or LAS X. {OTHER_FORMATS}")


def _parse(text: str) -> ElementTree.Element:
    if "<!ENTITY" in text:  # entities can expand without bound, and no position list has any
        raise InputError("The XML defines entities, which are not read. Export the list again.")
    try:
        return ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"The XML is damaged ({error}). Export the list again.") from None


def _local_name(element: ElementTree.Element) -> str:
    """Return an element's tag without its namespace."""
    return element.tag.rpartition("}")[2]


def _read_nis(root: ElementTree.Element) -> PositionList:
    """Return the ticked points, with the Z that the file stores for each."""
    points = [_values(point) for point in root.iterfind(".//{*}dXPosition/..")]
    check_position_count(len(points))
    lock_on = not _is_false(root, "bPFSEnabled")
    style = NumberStyle(point.get(key, "") for point in points for key in _COORDINATES)
    positions = []
    for number, point in enumerate(points, start=1):
        if point.get("bChecked", "").strip().lower() in ("false", "0"):
            continue
        with errors_prefixed_with(f"Point {number}"):
            x, y, z, offset = (
                style.parse(point[key]) if point.get(key, "").strip() else None
                for key in _COORDINATES
            )
        if x is None or y is None:
            raise InputError(f"Point {number} lacks X or Y. Export the list again.")
        if not lock_on or (offset is not None and offset < 0):  # -1 stands for none
            offset = None
        positions.append(make_position(point.get("strName"), x, y, z, offset))
    if not positions:
        raise InputError("No point is ticked. Tick some in NIS-Elements and export them again.")
    note = (
        f"{len(points) - len(positions)} of {len(points)} points are not ticked and are left out."
    )
    return PositionList(positions, notes=(note,) if len(positions) < len(points) else ())


def _values(point: ElementTree.Element) -> dict[str, str]:
    return {_local_name(child): child.get("value", "") for child in point}


def _is_false(root: ElementTree.Element, tag: str) -> bool:
    flag = root.find(f".//{{*}}{tag}")
    return flag is not None and flag.get("value", "").strip().lower() in ("false", "0")


def _read_zen(root: ElementTree.Element) -> PositionList:
    """Return the marks in the order of the file. ZEN gives them no names."""
    marks = root.findall(".//{*}StageMark")
    check_position_count(len(marks))
    rows = [[mark.get(axis, "").strip() for axis in "XYZ"] for mark in marks]
    style = NumberStyle(cell for row in rows for cell in row)
    positions = []
    for number, row in enumerate(rows, start=1):
        with errors_prefixed_with(f"Mark {number}"):
            x, y, z = (style.parse(cell) if cell else None for cell in row)
        if x is None or y is None:
            raise InputError(f"Mark {number} lacks X or Y. Save the marks again from ZEN.")
        positions.append(make_position(None, x, y, z, None))
    return PositionList(positions)


def _read_leica(root: ElementTree.Element) -> PositionList:
    """Return the points of a Mark and Find list. It is in metres, and "z-wide" is the nosepiece."""
    points = root.findall(".//{*}XYZStagePointDefinition")
    check_position_count(len(points))
    positions, galvo_m = [], set()
    for number, point in enumerate(points, start=1):
        drives = {
            drive.get("ZUseModeName"): drive.get("ZPosition", "")
            for drive in point.iterfind(".//{*}AdditionalZPosition")
            if drive.get("Valid") != "0"
        }
        cells = [point.get("StageXPos"), point.get("StageYPos"), *map(drives.get, _LEICA_DRIVES)]
        with errors_prefixed_with(f"Point {number}"):
            x, y, z, galvo = (parse_number(cell) if cell else None for cell in cells)
        if x is None or y is None:
            raise InputError(f"Point {number} lacks StageXPos or StageYPos. {OTHER_FORMATS}")
        if max(abs(x), abs(y), abs(z or 0)) >= 1:
            raise InputError(f"Point {number} is not in metres. Save the list again from LAS X.")
        galvo_m.add(galvo)
        z_um = None if z is None else to_um(z, "m")
        name = point.get("PositionIdentifier")
        positions.append(make_position(name, to_um(x, "m"), to_um(y, "m"), z_um, None))
    notes = [
        "LAS X and Micro-Manager may count from other origins or in other directions. Check each "
        "position in the live view."
    ]
    if len(galvo_m) > 1:
        notes.append("The Z of the galvo stage differs between the points, and is left out.")
    if len({point.get("AFCOffset") for point in points}) > 1:
        notes.append("The AFC offsets are left out.")
    return PositionList(positions, notes=tuple(notes))
