"""Position lists that are XML: points of NIS-Elements, and stage marks of Zeiss ZEN."""

from xml.etree import ElementTree

from napari_ipfs.errors import InputError
from napari_ipfs.experiment.parsing import NumberStyle, errors_prefixed_with
from napari_ipfs.experiment.position_lists.entries import PositionList, make_position
from napari_ipfs.experiment.validation import check_position_count

_COORDINATES = ("dXPosition", "dYPosition", "dZPosition", "dPFSOffset")


def parse_xml(text: str) -> ElementTree.Element:
    """Return the root element."""
    if "<!ENTITY" in text:  # entities can expand without bound, and no position list has any
        raise InputError("The XML defines entities, which are not read. Export the list again.")
    try:
        return ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"The XML is damaged ({error}). Export the list again.") from None


def local_name(element: ElementTree.Element) -> str:
    """Return an element's tag without its namespace."""
    return element.tag.rpartition("}")[2]


def is_nis(root: ElementTree.Element) -> bool:
    """Tell whether an XML document holds points of NIS-Elements."""
    return root.find(".//{*}dXPosition") is not None


def read_nis(root: ElementTree.Element) -> PositionList:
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
    return {local_name(child): child.get("value", "") for child in point}


def _is_false(root: ElementTree.Element, tag: str) -> bool:
    flag = root.find(f".//{{*}}{tag}")
    return flag is not None and flag.get("value", "").strip().lower() in ("false", "0")


def is_zen(root: ElementTree.Element) -> bool:
    """Tell whether an XML document holds ZEN's stage marks."""
    return local_name(root) == "StageMarks"


def read_zen(root: ElementTree.Element) -> PositionList:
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
