"""Read a position list, whichever program saved it."""

import re
import warnings
from pathlib import Path

import useq

from napari_ipfs.errors import InputError
from napari_ipfs.experiment.mda_settings import is_mda_settings
from napari_ipfs.experiment.parsing import (
    MEGABYTE,
    FileWarning,
    NotTextError,
    decode_text,
    errors_in_file,
    is_workbook,
    load_document,
    read_bytes,
)
from napari_ipfs.experiment.position_lists.entries import OTHER_FORMATS, PositionList
from napari_ipfs.experiment.position_lists.metamorph import is_metamorph, read_metamorph
from napari_ipfs.experiment.position_lists.micromanager import is_micromanager, read_micromanager
from napari_ipfs.experiment.position_lists.sequences import read_sequence
from napari_ipfs.experiment.position_lists.spreadsheet import read_spreadsheet, read_workbook
from napari_ipfs.experiment.position_lists.xml_lists import read_xml_list
from napari_ipfs.experiment.settings import Marker

MAX_FILE_BYTES = 64 * MEGABYTE
SUFFIXES = (
    *(".pos", ".xml", ".stg", ".czstm", ".maf", ".yaml", ".yml", ".json"),
    *(".csv", ".tsv", ".txt", ".xlsx"),
)

_XML = re.compile(r"\s*<(\?xml|variant|StageMarks|XYZStage|!)")
_DOCUMENT = re.compile(r'\A\s*(\[\s*)?\{|^ *"?stage_positions"?:', re.MULTILINE)


def read_positions(
    path: str | Path, *, focus_drive: str | None = None, encoding: str | None = None
) -> list[useq.Position]:
    """Read a position list of Micro-Manager, a microscope maker's program, useq or a spreadsheet.

    Parameters
    ----------
    path : str or Path
        A .pos, .xml, .stg, .czstm, .maf, .yaml, .json, .csv, .tsv or .xlsx file.
    focus_drive : str, optional
        The device that gives Z, for a Micro-Manager list that records several.
    encoding : str, optional
        For a file that is not Unicode and does not name its encoding.

    Returns
    -------
    list of useq.Position
        In µm, with `z` None where the file has none. The offset of a hardware focus lock is in the
        position's own `sequence.autofocus_plan`.

    Raises
    ------
    InputError
        If the file is faulty or ambiguous. A value that is only left out gives a warning.
    """
    found = read_position_list(path, focus_drive=focus_drive, encoding=encoding)
    for note in found.notes:
        warnings.warn(f"{Path(path).name}: {note}", FileWarning, stacklevel=2)
    return found.positions


def read_position_list(
    path: str | Path, *, focus_drive: str | None = None, encoding: str | None = None
) -> PositionList:
    """Read a list as `read_positions` does, and also return the focus drive and the notes."""
    with errors_in_file(path):
        data = read_bytes(path, max_bytes=MAX_FILE_BYTES)
        if is_workbook(data):
            found = read_workbook(data)
        else:
            try:
                text = decode_text(data, Path(path).name, encoding)
            except NotTextError as error:
                raise InputError(f"{error} {OTHER_FORMATS}") from None
            found = _read_text_list(text, Path(path).suffix.lower(), focus_drive)
        if not found.positions:
            raise InputError("The list has no positions. Check that it is the right file.")
    return found


def _read_text_list(text: str, suffix: str, focus_drive: str | None) -> PositionList:
    if is_metamorph(text):
        return read_metamorph(text)
    if suffix in (".xml", ".czstm", ".maf") or _XML.match(text):
        return read_xml_list(text)
    if suffix in (".pos", ".yaml", ".yml", ".json") or _DOCUMENT.search(text):
        document = load_document(text)
        if is_mda_settings(document):
            raise InputError(
                "These are Micro-Manager's MDA settings, which hold no positions. Save those from "
                "its Stage Position List."
            )
        if is_micromanager(document):
            return read_micromanager(document, focus_drive)
        return read_sequence(document)
    return read_spreadsheet(text)


def split_marker(positions: list[useq.Position]) -> tuple[Marker, list[useq.Position]]:
    """Take the first entry as the marker, as the paper's script does, and return the rest."""
    if len(positions) < 2:
        raise InputError("The list needs a marker and at least one position after it.")
    first, *rest = positions
    if first.plate_row is not None:
        raise InputError("The first entry is a well of a plate, so it cannot be the marker.")
    if first.x is None or first.y is None or first.z is None:
        raise InputError(
            "The first entry lacks X, Y or Z, so it cannot be the marker. Save it with the mark "
            "in focus."
        )
    return Marker(x=first.x, y=first.y, z=first.z, name=first.name), rest
