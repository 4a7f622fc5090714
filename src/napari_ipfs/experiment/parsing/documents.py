"""Read and write YAML and JSON, without the guesses that YAML 1.1 makes.

PyYAML reads `NO` as false, `007` as 7 and `10:00` as 600, and keeps the last of two equal
keys. Here an unquoted value stays text until the type of its setting is known.

The values are built from parser events, because `yaml.BaseLoader` does not merge keys, does not
tell `null` from "null", and does not limit the expansion of aliases.
"""

import itertools
import json
import math
import re
from typing import Any

import yaml

from napari_ipfs.errors import InputError
from napari_ipfs.experiment.parsing.text import quoted

MAX_VALUES = 2_000_000
MAX_DEPTH = 50

_NULLS = {"", "~", "null", "Null", "NULL"}
_CONSTANTS = {
    **dict.fromkeys(("true", "True", "TRUE"), True),
    **dict.fromkeys(("false", "False", "FALSE"), False),
    **dict.fromkeys((".nan", ".NaN", "NaN"), math.nan),
    **dict.fromkeys((".inf", ".Inf", "Infinity"), math.inf),
    **dict.fromkeys(("-.inf", "-.Inf", "-Infinity"), -math.inf),
}
_INTEGER = re.compile(r"[+-]?(?:0|[1-9][0-9]{0,300})")
_FLOAT = re.compile(r"[+-]?(?:(?:0|[1-9][0-9]*)(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_STANDARD_TAG = re.compile(r"tag:yaml.org,2002:(str|int|float|bool|null|seq|map|python/tuple)")
_USUAL_CAUSES = {
    r"^```": "is a code fence. Remove both fences.",
    r"^[ \t]*(//|/\*)": "is a comment of a kind that JSON and YAML lack. Remove it.",
    r"^ *\t[ \t]*[^\s#]": "is indented with a tab, which YAML forbids. Indent with spaces.",
    r"(^ *-?|:)\xa0": "has a no-break space, as pasted text does. Type a plain space.",
}
_TOO_MANY = f"The file expands to more than {MAX_VALUES:,} values. Split it, or use fewer aliases."
_TOO_DEEP = f"Values are nested more than {MAX_DEPTH} deep. Check that this is the right file."


class UnquotedScalar(str):
    """A value that was written without quotes: a name, a number or a boolean."""

    def resolve(self) -> str | float | bool:
        """Return the number, boolean or text that this means when no type is expected."""
        if self in _CONSTANTS:
            return _CONSTANTS[self]
        if _INTEGER.fullmatch(self):
            return int(self)
        return float(self) if _FLOAT.fullmatch(self) else str(self)


def load_document(text: str) -> Any:
    """Parse YAML or JSON into dicts, lists, strings, `UnquotedScalar` values and None."""
    if max(map(text.count, (",", "- "))) > MAX_VALUES:
        raise InputError(_TOO_MANY)  # refused before the slow parsing
    json_problem = ""
    if re.match(r'\s*(?:\[\s*)?\{\s*"', text):
        try:
            return _load_json(text)
        except json.JSONDecodeError as error:  # YAML accepts comments and trailing commas
            json_problem = (
                f"Line {error.lineno} is not valid JSON ({error.msg}). Check its commas, quotes "
                "and brackets, and that the file is whole."
            )
    try:
        return _YamlReader(text).read()
    except yaml.YAMLError as error:
        raise InputError(json_problem or _explain_syntax(error, text)) from None


def _load_json(text: str) -> Any:
    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for key, value in pairs:
            if _is_duplicate(result, key, value):
                raise InputError(f"The key {quoted(key)} is given twice. Remove one.")
            result[key] = value
        return result

    try:
        return json.loads(
            text,
            object_pairs_hook=mapping,
            parse_int=UnquotedScalar,
            parse_float=UnquotedScalar,
            parse_constant=UnquotedScalar,
        )
    except RecursionError:
        raise InputError(_TOO_DEEP) from None


class _YamlReader:
    """Builds values from the parser's events, and counts aliases without expanding them."""

    def __init__(self, text: str) -> None:
        self._events = yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._count = 0

    def read(self) -> Any:
        values = (
            self._value(next(self._events), depth=0)
            for event in self._events
            if isinstance(event, yaml.DocumentStartEvent)
        )
        documents = [value for value in values if value is not None]
        if len(documents) > 1:
            raise InputError('The file holds several documents. Remove the "---" between them.')
        return documents[0] if documents else None

    def _value(self, event: Any, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise InputError(_TOO_DEEP)
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        if event.tag and not _STANDARD_TAG.fullmatch(event.tag):
            raise _error_at(event, f"The tag {quoted(event.tag)} is not read. Write a plain value.")
        count_before = self._count
        self._add(1)
        value: Any
        if isinstance(event, yaml.MappingStartEvent):
            value = self._mapping(depth + 1)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._list(depth + 1)
        elif not event.tag.endswith("str") if event.tag else not event.style:
            value = None if event.value in _NULLS else UnquotedScalar(event.value)
        else:
            value = event.value
        if event.anchor:
            self._anchors[event.anchor] = (value, self._count - count_before)
        return value

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            raise _error_at(
                event, f"*{event.anchor} refers to nothing above it. Put a name in quotes."
            )
        value, count = self._anchors[event.anchor]
        self._add(count)
        return value

    def _add(self, count: int) -> None:
        self._count += count
        if self._count > MAX_VALUES:
            raise InputError(_TOO_MANY)

    def _mapping(self, depth: int) -> dict[str, Any]:
        result: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            key = self._value(event, depth)
            value = self._value(next(self._events), depth)
            if not isinstance(key, str):
                raise _error_at(event, "A key is not a name. Write key: value.")
            if isinstance(key, UnquotedScalar) and key == "<<":
                for source in value if isinstance(value, list) else [value]:
                    if not isinstance(source, dict):
                        raise _error_at(event, "<< merges keys. Give it the alias of a mapping.")
                    merged = source | merged
            elif _is_duplicate(result, key, value):
                raise _error_at(event, f"The key {quoted(key)} is given twice. Remove one.")
            else:
                result[str(key)] = value
        return merged | result

    def _list(self, depth: int) -> list[Any]:
        values, events = [], []
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            values.append(self._value(event, depth))
            events.append(event)
        if all(isinstance(value, UnquotedScalar) for value in values):
            _refuse_decimal_commas(events)
        return values


def _refuse_decimal_commas(events: list[Any]) -> None:
    """Refuse [0,5, 1,5], whose uneven spacing suggests decimal commas. Accept [0,5,1,5]."""
    if not all(re.fullmatch(r"[+-]?\d+", getattr(event, "value", "")) for event in events):
        return
    tight = {
        right.start_mark.index - left.end_mark.index == 1
        for left, right in itertools.pairwise(events)
        if left.end_mark.line == right.start_mark.line and right.value.isdigit()
    }
    spaced = any(b.start_mark.index - a.end_mark.index > 1 for a, b in itertools.pairwise(events))
    if True in tight and spaced:
        raise _error_at(
            events[0],
            "This list seems to have decimal commas. Write decimal points, and a space after "
            "every comma.",
        )


def _is_duplicate(mapping: dict[str, Any], key: str, value: object) -> bool:
    """Tell whether a key is repeated. Two empty values are allowed: real files have them."""
    return key in mapping and not (mapping[key] is None and value is None)


def _error_at(event: Any, message: str) -> InputError:
    return InputError(f"Line {event.start_mark.line + 1}: {message}")


def _explain_syntax(error: yaml.YAMLError, text: str) -> str:
    for pattern, cause in _USUAL_CAUSES.items():
        if found := re.search(pattern, text, flags=re.MULTILINE):
            line = text.count("\n", 0, found.start()) + 1
            return f"Line {line} {cause}"
    if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark:
        return (
            f"Line {error.problem_mark.line + 1} is not valid YAML ({error.problem}). Check the "
            "indentation, brackets and quotes there and just above."
        )
    return "The file holds a control character. Remove it, or check that this is the right file."


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_text(self, text: str) -> yaml.Node:
        misread = not isinstance(UnquotedScalar(text).resolve(), str)
        style = '"' if misread or not text.isprintable() else None
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)

    def represent_keys(self, mapping: dict[str, Any]) -> yaml.Node:
        short = len(mapping) <= 5 and not any(isinstance(v, dict | list) for v in mapping.values())
        return self.represent_mapping("tag:yaml.org,2002:map", mapping, flow_style=short)


_Dumper.add_representer(str, _Dumper.represent_text)
_Dumper.add_representer(dict, _Dumper.represent_keys)


def dump_yaml(data: object) -> str:
    """Return YAML that `load_document` and PyYAML's loaders both read back as `data`."""
    return yaml.dump(
        data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=99
    )
