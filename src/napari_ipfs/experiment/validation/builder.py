"""Builds models from a user's data, so that no value is ignored or misread.

useq drops unknown keys, accepts NaN, and takes the first class of a union that fits, so that a grid
with a misspelt `rows` becomes a single point. Here each class is chosen by its keys, and the
innermost models are built first.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

import numpy as np
import useq
from pydantic import BaseModel, ValidationError
from pydantic_core import InitErrorDetails, PydanticCustomError

from napari_ipfs.errors import InputError
from napari_ipfs.experiment.parsing import MAX_DEPTH
from napari_ipfs.experiment.validation.builtin_types import given_fields, to_builtin
from napari_ipfs.experiment.validation.messages import (
    Location,
    closest_match,
    error_location,
    format_error,
)
from napari_ipfs.experiment.validation.scalars import to_duration, to_scalar
from napari_ipfs.experiment.validation.useq_plans import check_plan, check_position_count

_FAILED = object()
_OLD_POSITION_KEYS = {"row": "grid_row", "col": "grid_col"}


def strict_fields(model: type[BaseModel], data: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the values for a model's fields, or raise a `ValidationError` with every error."""
    builder = _Builder(model)
    fields = builder.fields([model], data, ())
    if builder.errors:
        raise ValidationError.from_exception_data(model.__name__, builder.errors)
    return fields


class _Builder:
    def __init__(self, root: type[BaseModel]) -> None:
        self._root = root
        self.errors: list[InitErrorDetails] = []

    def fields(
        self, models: list[type[BaseModel]], data: Mapping[Any, Any], at: Location
    ) -> dict[str, Any]:
        """Convert the values for the first model. The other models help to explain unknown keys."""
        known = models[0].model_fields
        fields = {}
        for key, value in data.items():
            if key not in known:
                message = self._explain_unknown_key(str(key), models)
                self._fail((*at, str(key)), message, "extra_forbidden")
            else:
                fields[key] = self._convert(value, known[key].annotation, (*at, key))
        return fields

    def _fail(self, at: Location, message: str, kind: str = "value_error") -> object:
        error = PydanticCustomError(kind, "{worded}", {"worded": message})
        self.errors.append({"type": error, "loc": at, "input": None})
        return _FAILED

    def _add_errors(self, error: ValidationError, at: Location, omitted: Sequence[str] = ()) -> Any:
        for details in error.errors():
            if details["type"] not in omitted:
                self._fail((*at, *error_location(details)), format_error(details), details["type"])
        return _FAILED

    def _convert(self, value: Any, annotation: Any, at: Location) -> Any:
        options = _options(annotation)
        if value is None and NoneType in options:
            return None
        try:
            if len(at) > MAX_DEPTH // 2:
                raise InputError("Sequences are nested too deeply. Use one level.")
            return self._convert_to_one_of(options, value, at)
        except InputError as error:
            return self._fail(at, str(error))

    def _convert_to_one_of(self, options: tuple[Any, ...], value: Any, at: Location) -> Any:
        models = [option for option in options if _is_model(option)]
        if isinstance(value, np.ndarray) and Any not in options:
            value = (np.atleast_2d(value) if useq.WellPlatePlan in models else value).tolist()
        if isinstance(value, BaseModel) and isinstance(value, tuple(models)):
            model = next(model for model in models if isinstance(value, model))
            return self._build([model], given_fields(value), at)
        container = next(filter(_is_container, options), None)
        if container and isinstance(value, list | tuple | range):
            return self._items(container, value, at)
        if dict[str, str] in options and isinstance(value, Mapping):  # names stay as written
            return {str(key): self._convert(v, str, (*at, str(key))) for key, v in value.items()}
        if timedelta in options:
            return to_duration(value)
        if not models or (int in options and not isinstance(value, Mapping)):
            return to_scalar(value, options, at)
        value = _expand_short_forms(models, value)
        if not isinstance(value, Mapping):
            return self._validate(
                models[0], value if isinstance(value, BaseModel) else to_builtin(value), at
            )
        ranked = sorted(models, key=lambda model: _mismatch_rank(model, value))
        if not value and NoneType in options and any(_mismatch_rank(ranked[0], value)):
            return None
        return self._build(ranked, value, at)

    def _items(self, container: Any, values: Sequence[Any], at: Location) -> Any:
        types = [arg for arg in get_args(container) if arg is not ...]
        if not types:  # a named tuple
            types = list(get_type_hints(container).values())
        if types == [useq.Position]:
            check_position_count(len(values))
        if len(types) == 1:
            types *= len(values)
        elif len(types) != len(values):
            raise InputError(f"It takes {len(types)} values, not {len(values)}. Check its commas.")
        items = [
            self._convert(value, item_type, (*at, index))
            for index, (value, item_type) in enumerate(zip(values, types, strict=True))
        ]
        return _FAILED if any(item is _FAILED for item in items) else items

    def _build(self, models: list[type[BaseModel]], data: Mapping[Any, Any], at: Location) -> Any:
        errors_before = len(self.errors)
        fields = self.fields(models, data, at)
        if models[0] is useq.RandomPoints:
            fields.setdefault("random_seed", 0)  # or each reading would give other points
        if models[0] is useq.WellPlatePlan:
            fields.setdefault("selected_wells", slice(None))  # or useq counts no wells
        if len(self.errors) == errors_before:
            return self._validate(models[0], fields, at)
        valid = {name: value for name, value in fields.items() if value is not _FAILED}
        try:
            models[0].model_validate(valid)
        except ValidationError as error:  # the omitted types may be mere consequences
            self._add_errors(error, at, omitted=("missing", "value_error"))
        return _FAILED

    def _validate(self, model: type[BaseModel], value: object, at: Location) -> Any:
        try:
            built = model.model_validate(value)
        except ValidationError as error:
            return self._add_errors(error, at)
        except (TypeError, ArithmeticError) as error:  # from useq's own validators
            raise InputError(f"useq cannot read this ({error}). Check its values.") from None
        check_plan(built)
        return built

    def _explain_unknown_key(self, key: str, models: list[type[BaseModel]]) -> str:
        if key.isdigit():
            return "This looks like the end of a number with a decimal comma. Write a point."
        if ":" in key:
            return "A space is missing after the colon. Add one."
        choices = [name for model in models for name in model.model_fields]
        if key in choices:
            own = ", ".join(n for n, field in models[0].model_fields.items() if field.is_required())
            return f"This key does not go with {own}. Remove one of them."
        meant = closest_match(key, models[0].model_fields) or closest_match(key, choices)
        location = _key_locations(self._root).get(key)
        if meant and location:
            return f'This key is unknown here. Did you mean "{meant}", or to put it {location}?'
        if meant:
            return f'This key is unknown. Did you mean "{meant}"?'
        if location:
            return f"This key is unknown here. It belongs {location}."
        return f"This key is unknown. Use one of: {', '.join(dict.fromkeys(choices))}."


def _expand_short_forms(models: list[type[BaseModel]], value: Any) -> Any:
    """Expand the short forms of channels, plates, positions and phases."""
    if "config" in models[0].model_fields and not isinstance(value, bool):
        return {"config": value} if isinstance(value, str | int | float) else value
    if models == [useq.WellPlate] and isinstance(value, str | int):
        try:
            return dict(
                useq.WellPlate.from_str(f"{value}-well" if str(value).isdigit() else str(value))
            )
        except ValueError:
            names = ", ".join(useq.registered_well_plate_keys())
            raise InputError(f"This plate is unknown. Use one of: {names}.") from None
    if useq.MultiPhaseTimePlan in models and isinstance(value, list | tuple):
        return {"phases": value} if value else {}
    if useq.WellPlatePlan in models:
        if not isinstance(value, Mapping) or {"x", "y", "z"} & set(value):
            raise InputError('It must be a list or a plate plan. Start each position with "- ".')
    elif models == [useq.Position] and isinstance(value, list | tuple):
        if not 1 <= len(value) <= 3:
            raise InputError(
                f"A position is x, y and z, not {len(value)} values. Check its commas."
            )
        return dict(zip("xyz", value, strict=False))
    elif models == [useq.Position] and isinstance(value, Mapping):
        renamed = {old: new for old, new in _OLD_POSITION_KEYS.items() if new not in value}
        return {renamed.get(key, key): item for key, item in value.items()}
    return value


def _mismatch_rank(model: type[BaseModel], data: Mapping[Any, Any]) -> tuple[bool, int, int, int]:
    """Return how badly a class of a union fits these keys. All zeros is a perfect fit."""
    fields = model.model_fields
    other_type = "type" in fields and data.get("type") != fields["type"].default
    unknown = [str(key) for key in data if key not in fields]
    not_similar = sum(closest_match(key, fields) is None for key in unknown)
    missing = sum(field.is_required() and name not in data for name, field in fields.items())
    return other_type, len(unknown), not_similar, missing


@functools.cache
def _options(annotation: Any) -> tuple[Any, ...]:
    if get_origin(annotation) is Annotated:
        return _options(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return tuple(option for arg in get_args(annotation) for option in _options(arg))
    return (annotation,)


def _is_model(option: Any) -> bool:
    return not get_origin(option) and isinstance(option, type) and issubclass(option, BaseModel)


def _is_container(option: Any) -> bool:
    return get_origin(option) in (tuple, list, Sequence) or option is useq.PropertyTuple


@functools.cache
def _key_locations(root: type[BaseModel]) -> dict[str, str]:
    """Return where each key belongs. If a key has several places, the least nested one is used."""
    locations = dict.fromkeys(root.model_fields, "at the top, not indented")
    queue, seen = [(root, "")], {root}
    for model, path in queue:
        for name, field in model.model_fields.items():
            locations.setdefault(name, f"under {path}")
            for inner in _models_in(field.annotation):
                if inner not in seen:
                    seen.add(inner)
                    queue.append((inner, f"{path}.{name}" if path else name))
    return locations


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if _is_model(annotation):
        yield annotation
    for arg in get_args(annotation):
        yield from _models_in(arg)
