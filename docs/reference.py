"""Writes the generated parts of the reference from the code: `python -m docs.reference`."""

import inspect
from collections.abc import Iterator
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import griffe
import typer.main
import yaml
from pydantic import BaseModel
from pydantic.fields import FieldInfo

import napari_ipfs
from benchmarks.pages import table, with_block
from napari_ipfs import Experiment, analysis, simulation
from napari_ipfs.cli import app
from napari_ipfs.storage.rows import FILE_NAMES

DOCS = Path(__file__).parent
# The public members of each class. Its other members serve our own packages, and may change.
MEMBERS = {
    "Alerts": "from_environment send_test watching",
    "Calibration": "hardware findings is_good verdict z_backlash_um z_repeatability_um "
    "xy_repeatability_um z_accuracy_um xy_accuracy_um figure save_plots save load",
    "Experiment": "from_file to_file to_yaml",
    "FocusEngine": "notified resuming run folder status pause proceed cancel add_note "
    "move_position replace_marker change_plan",
    "FocusTracker": "state measure corrected move_to follow",
    "Notice": "time_s level kind message detail",
    "PlanChange": "add_time_points interval add_positions drop_positions exposures follow_sample",
    "Run": "images aligned_images alignment marker_images changes device_properties "
    "property_changes device_settings summary layout experiment path started",
    "Status": "activity state time_points_done time_point_count time_s next_time_point_in_s "
    "end_in_s lateness_s",
    "DriftTrace": "from_csv",
    "Faults": "random",
    "Scenario": "experiment",
    "Scene": "replace",
    "VirtualMicroscope": "core truth experiment",
}


def names(words: Any) -> str:
    """Return names as a list in running text."""
    return ", ".join(f"`{word}`" for word in words)


def settings() -> str:
    """Return a table for each model of an experiment file, under the keys that lead to it."""
    sections = []
    for model, keys in _models(Experiment, "", {}).items():
        fields = model.model_fields.items()
        rows = ([f"`{name}`", _default(field), _meaning(field)] for name, field in fields)
        title = " and ".join(f"`{key}`" if key else "The top level" for key in keys)
        sections.append(f"## {title}\n\n{table(['Key', 'Default', 'Meaning'], rows)}")
    return "\n\n".join(sections)


def _models(kind: Any, key: str, found: dict[type[BaseModel], list[str]]) -> dict[Any, list[str]]:
    if not (inspect.isclass(kind) and issubclass(kind, BaseModel)):
        for argument in get_args(kind):
            _models(argument, key, found)
    elif kind.__module__.startswith("napari_ipfs"):
        found.setdefault(kind, []).append(key)
        for name, field in kind.model_fields.items():
            _models(field.annotation, f"{key}.{name}".lstrip("."), found)
    return found


def _default(field: FieldInfo) -> str:
    """Return a default as an experiment file would spell it."""
    if field.is_required():
        return "required"
    default = field.get_default(call_default_factory=True)
    if default in (None, (), {}, "") or isinstance(default, BaseModel):
        return ""
    return f"`{yaml.safe_dump([default], default_flow_style=True).strip()[1:-1]}`"


def _meaning(field: FieldInfo) -> str:
    kinds = (field.annotation, *get_args(field.annotation))
    choices = [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
    return f"{field.description}" + (f" One of {names(choices)}." if choices else "")


def commands() -> str:
    """Return each command with its help. An option is explained where it first appears."""
    sections, explained = [], set()
    for name, command in typer.main.get_command(app).commands.items():
        usage, lines = [f"napari-ipfs {name}"], []
        for option in command.params:
            if option.param_type_name == "argument":
                usage.append(option.metavar)
                continue
            flags = " / ".join(option.opts + option.secondary_opts)
            form = flags if option.is_flag else f"{flags} {option.metavar or option.name.upper()}"
            line = f"- `{form}`: {option.help}"
            if option.required or line in explained:
                usage.append(form if option.required else f"[{form}]")
            if line not in explained:
                lines.append(line)
            explained.add(line)
        parts = [f"## {name}", f"`{' '.join(usage)}`", _one_line(command.help), "\n".join(lines)]
        sections.append("\n\n".join(filter(None, parts)))
    return "\n\n".join(sections)


@cache
def _source() -> griffe.Module:
    folder = Path(napari_ipfs.__file__).parents[1]
    return griffe.load("napari_ipfs", search_paths=[folder], docstring_parser="numpy")


def _parsed(public: Any) -> Any:
    return _source()[f"{public.__module__}.{public.__name__}".removeprefix("napari_ipfs.")]


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _summary(parsed: Any) -> str:
    return _one_line(parsed.docstring.value.split("\n\n")[0]) if parsed.docstring else ""


def _section(parsed: Any, kind: str) -> list[Any]:
    sections = parsed.docstring.parse(warnings=False) if parsed.docstring else []
    return [entry for section in sections if section.kind.value == kind for entry in section.value]


def _signature(public: Any) -> str:
    signature = inspect.signature(public, annotation_format=inspect.Format.STRING)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self"
    ]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def interface(package: Any) -> str:
    """Return the public names of a package."""
    entries, errors = [], []
    for name in sorted(package.__all__, key=lambda name: name[0].isupper()):
        if name.isupper():
            continue
        public = getattr(package, name)
        parsed, is_class = _parsed(public), inspect.isclass(public)
        if is_class and issubclass(public, Exception):
            bases = [base.__name__ for base in public.__bases__]
            errors.append([f"`{name}`", names(bases), _summary(parsed)])
            continue
        has_call = not is_class or ("__init__" in parsed.members and not parsed.decorators)
        has_call &= not (is_class and issubclass(public, BaseModel))
        call = f"`{name}{_signature(public)}`\n\n" if has_call else ""
        groups = groupby(_section(parsed, "parameters"), lambda entry: entry.description)
        lines = [f"- {names(e.name for e in group)}: {_one_line(text)}" for text, group in groups]
        lines += [f"- Returns: {_one_line(e.description)}" for e in _section(parsed, "returns")]
        lines += _members(public, parsed)
        entries.append(f"### {name}\n\n{call}{_summary(parsed)}\n\n{'\n'.join(lines)}".strip())
    if errors:
        entries.append(f"### Errors\n\n{table(['Error', 'Is a', 'Meaning'], errors)}")
    return "\n\n".join(entries)


def _members(public: Any, parsed: Any) -> Iterator[str]:
    listed = {entry.name: _one_line(entry.description) for entry in _section(parsed, "attributes")}
    for name in MEMBERS.get(public.__name__, "").split():
        member = getattr(public, name, None)
        call = _signature(member) if inspect.isfunction(member) or inspect.ismethod(member) else ""
        meaning = listed.get(name) or _summary(parsed[name])
        yield f"- `.{name}{call}`{f': {meaning}' if meaning else ''}"


def simulator() -> str:
    """Return the names that describe a virtual microscope."""
    lists = {
        "`SCENARIOS`, which `napari-ipfs demo --list` describes": simulation.SCENARIOS,
        "Fields of a `Scene`, which `Scene.model_fields` describes": simulation.Scene.model_fields,
    }
    return "\n".join(f"- {title}: {names(words)}." for title, words in lists.items())


def columns() -> str:
    """Return the columns of each table of a run folder."""
    sections = []
    for row_type, file_name in FILE_NAMES.items():
        parsed = _parsed(row_type)
        meanings = {name: _summary(parsed[name]) for name in row_type._fields}
        notes = "\n".join(f"- `{name}`: {text}" for name, text in meanings.items() if text)
        text = f"### {file_name}\n\n{_summary(parsed)}\n\nColumns: {names(meanings)}.\n\n{notes}"
        sections.append(text.strip())
    return "\n\n".join(sections)


def pages() -> dict[Path, str]:
    """Return each page that has generated parts, as it should be."""
    blocks = {
        "settings.md": {"settings": settings()},
        "command.md": {"commands": commands()},
        "python.md": {p.__name__: interface(p) for p in (napari_ipfs, analysis)},
        "virtual-microscope.md": {
            "simulator": simulator(),
            simulation.__name__: interface(simulation),
        },
        "run-folder.md": {"columns": columns()},
    }
    texts = {}
    for page, parts in blocks.items():
        text = (DOCS / page).read_text(encoding="utf-8")
        for name, content in parts.items():
            text = with_block(text, name, content)
        texts[DOCS / page] = text
    return texts


if __name__ == "__main__":
    for path, current in pages().items():
        path.write_text(current, encoding="utf-8", newline="\n")
