"""Reads a user's file as text, YAML, JSON, a table or numbers. It knows no settings."""

from napari_ipfs.experiment.parsing.documents import (
    MAX_DEPTH,
    UnquotedScalar,
    dump_yaml,
    load_document,
)
from napari_ipfs.experiment.parsing.numerals import NumberStyle, parse_number, parse_seconds
from napari_ipfs.experiment.parsing.tables import Table, find_table
from napari_ipfs.experiment.parsing.text import (
    MEGABYTE,
    FileWarning,
    NotTextError,
    decode_leniently,
    decode_text,
    errors_in_file,
    errors_prefixed_with,
    quoted,
    read_bytes,
    read_text,
    shortened,
    whole_text,
)
from napari_ipfs.experiment.parsing.workbooks import is_workbook, read_sheets

__all__ = [
    "MAX_DEPTH",
    "MEGABYTE",
    "FileWarning",
    "NotTextError",
    "NumberStyle",
    "Table",
    "UnquotedScalar",
    "decode_leniently",
    "decode_text",
    "dump_yaml",
    "errors_in_file",
    "errors_prefixed_with",
    "find_table",
    "is_workbook",
    "load_document",
    "parse_number",
    "parse_seconds",
    "quoted",
    "read_bytes",
    "read_sheets",
    "read_text",
    "shortened",
    "whole_text",
]
