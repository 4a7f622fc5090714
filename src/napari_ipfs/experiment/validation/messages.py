"""Turns pydantic's validation errors into messages that tell the user what to correct."""

import difflib
import re
from collections.abc import Iterable

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from napari_ipfs.experiment.parsing import quoted, shortened
from napari_ipfs.experiment.settings import ConflictError

Location = tuple[str | int, ...]

_MESSAGES = {
    "missing": "This is required. Add it.",
    "extra_forbidden": "This key is unknown. Check its spelling, or remove it.",
    "greater_than": "It must be greater than {gt:g}, not {input}.",
    "greater_than_equal": "It must be at least {ge:g}, not {input}.",
    "less_than_equal": "It must be at most {le:g}, not {input}.",
    "int_from_float": "It must be a whole number, not {input}.",
    "bool_parsing": "It must be true or false, not {input}.",
    "model_type": "It must be a group of keys and values, not {input}.",
    "string_type": "It must be a name, not {input}. Put the name in quotes.",
    "tuple_type": "It must be a list, not {input}. Write it in [brackets].",
    "list_type": "It must be a list, not {input}. Write it in [brackets].",
}


def field_messages(error: ValidationError) -> dict[str, str]:
    """Return a message for each faulty field, by paths such as "sequence.channels[0].exposure".

    The path "" stands for the whole model.
    """
    messages: dict[str, str] = {}
    for details in error.errors():
        messages.setdefault(_path(error_location(details)), format_error(details))
    return messages


def error_location(details: ErrorDetails) -> Location:
    """Return where an error is. A conflict between settings is at the one to correct."""
    cause = details.get("ctx", {}).get("error")
    return (*details["loc"], cause.field) if isinstance(cause, ConflictError) else details["loc"]


def summarize_errors(error: ValidationError) -> str:
    """Return the first three errors on one line."""
    lines = [f"{path}: {text}" if path else text for path, text in field_messages(error).items()]
    more = [f"({len(lines) - 3} more to correct.)"] if len(lines) > 3 else []
    return " ".join(lines[:3] + more)


def format_error(details: ErrorDetails) -> str:
    """Return one of pydantic's errors as a sentence."""
    context = details.get("ctx", {})
    if "worded" in context:
        return str(context["worded"])
    if template := _MESSAGES.get(details["type"]):
        value = details["input"]
        shown = f"{value}".removesuffix(".0") if type(value) in (int, float) else quoted(value)
        return template.format(**context, input="empty" if value is None else shown)
    cause = context.get("error")
    message = " ".join(str(cause if isinstance(cause, ValueError) else details["msg"]).split())
    return message if message.endswith((".", "?")) else f"{message}."


def closest_match(written: str, choices: Iterable[str]) -> str | None:
    """Return the choice that was most likely meant, if any is similar."""
    choices = list(choices)
    written = re.sub(r"[\s-]+", "_", written[:100].strip().lower())
    near = difflib.get_close_matches(written, choices, n=1, cutoff=0.65)
    words = written.split("_")
    return next(iter(near or [choice for choice in choices if choice in words]), None)


def _path(location: Location) -> str:
    parts = (f"[{part}]" if isinstance(part, int) else f".{shortened(part)}" for part in location)
    return "".join(parts).removeprefix(".")
