"""Convert one value to the type that its setting has."""

import math
import numbers
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import timedelta
from enum import Enum
from typing import Any, Literal, get_args, get_origin

from napari_ipfs.errors import InputError
from napari_ipfs.experiment.parsing import (
    UnquotedScalar,
    parse_number,
    parse_seconds,
    quoted,
    whole_text,
)
from napari_ipfs.experiment.validation.builtin_types import to_builtin
from napari_ipfs.experiment.validation.messages import Location, closest_match

_TIME_UNITS = ("weeks", "days", "hours", "minutes", "seconds", "milliseconds", "microseconds")
# In a plate, useq takes an infinite size of random points to mean the whole well.
_MAY_BE_INFINITE = {("well_points_plan", "max_width"), ("well_points_plan", "max_height")}
_NUMBER_OR_PAIR = ("overlap", "well_spacing", "well_size")


def to_scalar(value: Any, types: tuple[Any, ...], at: Location) -> Any:
    """Return `value` as one of `types`. Any other value is left for pydantic to check."""
    if at[-2:] in _MAY_BE_INFINITE and to_builtin(value) == math.inf:
        return math.inf
    if isinstance(value, slice) and "selected_wells" in at:
        return value
    if isinstance(value, Enum):
        value = value.value
    if str in types and isinstance(value, str | int | float) and not isinstance(value, bool):
        return whole_text(str(value))
    if choices := _choices(types):
        return _to_choice(value, choices)
    if at[-1] == "rotation" and re.search(r"rad|deg|°|˚|^[\[(]", str(value)):
        return to_builtin(value)  # useq reads these forms
    if at[-1] in _NUMBER_OR_PAIR and isinstance(value, str | numbers.Real):
        return _to_number(value)
    if float in types:
        return _to_number(value)
    if int in types:
        whole = to_builtin(value)
        return whole if type(whole) is int else _to_number(value)
    if value is None and at[-1] == "metadata":
        return {}
    return to_builtin(value)


def to_duration(value: Any) -> timedelta:
    """Return seconds, text such as "10 min", or keys such as {minutes: 10}, as a duration."""
    try:
        if isinstance(value, Mapping):
            for unit in value:
                if unit not in _TIME_UNITS:
                    raise InputError(
                        f"{quoted(unit)} is not a unit of time. {_suggest(unit, _TIME_UNITS)}"
                    )
            duration = timedelta(**{unit: _to_number(amount) for unit, amount in value.items()})
        elif isinstance(value, timedelta):
            duration = value
        else:
            seconds = parse_seconds(value) if isinstance(value, str) else _to_number(value)
            duration = timedelta(seconds=seconds)
    except OverflowError:
        duration = timedelta.max
    if not timedelta(0) <= duration <= timedelta(days=36500):
        raise InputError("It must be between 0 and 100 years. Times are in seconds.")
    return duration


def _to_number(value: Any) -> float:
    if isinstance(value, UnquotedScalar) and not isinstance(resolved := value.resolve(), str):
        value = resolved
    if isinstance(value, str):
        if re.fullmatch(r"[-+\d.,]+ ?[^\W\d]+", value):
            raise InputError(
                f"{quoted(value)} has a unit. Write the number alone: lengths are µm, times "
                "seconds and exposures ms."
            )
        return parse_number(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"It must be a number, not {'empty' if value is None else quoted(value)}.")
    with suppress(OverflowError):
        if math.isfinite(value):
            return float(value)
    raise InputError(f"It must be a finite number, not {quoted(value)}.")


def _choices(types: tuple[Any, ...]) -> tuple[str, ...]:
    for option in types:
        if get_origin(option) is Literal:
            return get_args(option)
        if isinstance(option, type) and issubclass(option, Enum):
            return tuple(member.value for member in option)
    return ()


def _to_choice(value: object, choices: tuple[str, ...]) -> str:
    if value is None:
        raise InputError(f"It is empty. {_suggest('', choices)}")
    if (choice := str(value).strip().lower()) not in choices:
        raise InputError(f"{quoted(value)} is unknown. {_suggest(value, choices)}")
    return choice


def _suggest(written: object, choices: tuple[str, ...]) -> str:
    meant = closest_match(str(written), choices)
    return f'Did you mean "{meant}"?' if meant else f"Use one of: {', '.join(choices)}."
