"""A magicgui form for fields of a settings model, with each error under its field."""

from collections.abc import Iterable, Mapping
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from magicgui.widgets import CheckBox, ComboBox, FloatSpinBox, LineEdit, SpinBox
from magicgui.widgets.bases import ValueWidget
from pydantic.fields import FieldInfo
from qtpy.QtWidgets import QGridLayout, QSizePolicy, QWidget

from napari_ipfs.experiment import Settings
from napari_ipfs.gui.controllers.labels import setting_label, setting_unit, value_label, with_labels
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.widgets.basic import Text, ignoring_wheel, tooltip

_OFF = -1.0
_LARGEST = 1e6


class SettingsForm(QWidget):
    """A form whose labels, units and tooltips come from the settings model.

    It edits the settings at a `path` of the draft, and is hidden while the draft has none there.
    """

    def __init__(
        self, session: Session, path: str, model: type[Settings], names: Iterable[str]
    ) -> None:
        super().__init__()
        names = [name for name in names if _is_simple(model.model_fields[name])]
        self._session, self._path, self._model = session, path, model
        self.fields: dict[str, ValueWidget[Any]] = {}
        self.errors: dict[str, Text] = {}
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setVerticalSpacing(3)
        grid.setColumnStretch(1, 1)
        grid.setColumnMinimumWidth(0, 130)
        for line, name in enumerate(names):
            info = model.model_fields[name]
            self.fields[name] = field = _field(name, info)
            if isinstance(field, ComboBox):  # long choices must not widen the dock
                field.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            self.errors[name] = Text()
            self.errors[name].hide()
            label = Text(setting_label(name), wrap=False)
            for widget in (label, ignoring_wheel(field.native)):
                widget.setToolTip(
                    tooltip(f"{with_labels(info.description or '')} (In a file: {name})")
                )
            grid.addWidget(label, 2 * line, 0)
            grid.addWidget(field.native, 2 * line, 1)
            grid.addWidget(self.errors[name], 2 * line + 1, 0, 1, 2)
            field.changed.connect(lambda value, name=name: self._edit(name, value))

    def show_values(self, problems: Mapping[str, str]) -> None:
        """Show the draft's values, or the defaults, and a message for each faulty field."""
        setup = self._session.setup
        drives = setup.microscope_info.directions if setup.microscope_info else ()
        self.setVisible((values := setup.draft.settings_at(self._path)) is not None)
        for name, field in self.fields.items():
            info = self._model.model_fields[name]
            value = (values or {}).get(name, None if info.is_required() else info.default)
            with field.changed.blocked():
                if _is_drive(name) and isinstance(field, ComboBox):
                    names = dict.fromkeys(filter(None, [*drives, value]))
                    field.choices = [("(not set)", ""), *((each, each) for each in names)]
                if value is None:
                    value = _OFF if isinstance(field, FloatSpinBox) else ""
                elif isinstance(field, FloatSpinBox):
                    field.max = max(field.max, value)
                if field.value != value:
                    field.value = value
            message = with_labels(problems.get(f"{self._path}.{name}", ""))
            self.errors[name].set_message(message, is_problem=True)

    def _edit(self, name: str, value: object) -> None:
        is_absent = value == "" or (isinstance(value, float) and value < 0)
        if is_absent and self._model.model_fields[name].default is None:
            value = None
        setup = self._session.setup
        setup.draft = setup.draft.with_setting(f"{self._path}.{name}", value)


def _is_simple(info: FieldInfo) -> bool:
    """Return whether one field can show a setting. Lists and nested settings have other editors."""
    origin = get_origin(info.annotation)
    kinds = get_args(info.annotation) if origin in (Union, UnionType) else (info.annotation,)
    return origin is Literal or all(kind in (bool, int, float, str, NoneType) for kind in kinds)


def _is_drive(name: str) -> bool:
    return name.endswith("_drive")


def _field(name: str, info: FieldInfo) -> ValueWidget[Any]:
    kinds = get_args(info.annotation) or (info.annotation,)
    if get_origin(info.annotation) is Literal:
        return ComboBox(choices=[(value_label(kind), kind) for kind in kinds])
    if bool in kinds:
        return CheckBox(text="")
    if int in kinds:
        return SpinBox(min=0, max=int(_LARGEST))
    if float not in kinds:
        return ComboBox(choices=[""]) if _is_drive(name) else LineEdit()
    is_optional = type(None) in kinds
    box = FloatSpinBox(
        min=_OFF if is_optional else 0, max=_LARGEST, step=1 if is_optional else None
    )
    box.native.setDecimals(3 if name == "z_step" else 2)
    box.native.setKeyboardTracking(False)
    if is_optional:
        box.native.setSpecialValueText("off")
    box.native.setSuffix(f" {setting_unit(name)}")
    return box
