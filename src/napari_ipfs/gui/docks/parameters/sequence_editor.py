"""pymmcore-widgets' MDA editor, in a separate window because it is too wide for a laptop's dock."""

import warnings
from collections.abc import Mapping, Sequence

import useq
from qtpy.QtWidgets import QPushButton, QWidget

from napari_ipfs.experiment import changed
from napari_ipfs.gui.widgets.basic import problem
from napari_ipfs.gui.widgets.dialogs import Question, tell
from napari_ipfs.gui.widgets.pictures import offline_icons
from napari_ipfs.gui.widgets.useq_widgets import MDASequenceWidget

_APPLY = "Apply"
_USUAL_STACK = useq.ZRangeAround(range=10, step=1)
_EDITED = (
    "time_plan",
    "stage_positions",
    "grid_plan",
    "z_plan",
    "channels",
    "axis_order",
    "keep_shutter_open_across",
    "autofocus_plan",
)


def edit_sequence(
    parent: QWidget | None,
    sequence: useq.MDASequence,
    presets: Mapping[str, Sequence[str]],
    field_um: tuple[float, float] | None,
) -> useq.MDASequence | None:
    """Let the user edit a sequence, and return it unless they cancel.

    This editor knows no core, so it can neither move a stage nor start an acquisition.
    """
    with offline_icons():
        dialog = _Editor(parent, sequence, presets, field_um)
        return dialog.sequence if dialog.ask() else None


def take_over(editor: MDASequenceWidget, ours: useq.MDASequence) -> useq.MDASequence:
    """Return the plan in another program's editor, with our positions and times if it has none."""
    # Its own `value` would read the stage, and add that place as a position.
    theirs = MDASequenceWidget.value(editor)
    changes = {name: getattr(theirs, name) for name in _EDITED}
    for name in ("stage_positions", "time_plan"):
        changes[name] = changes[name] or getattr(ours, name)
    return changed(ours, **{**changes, "axis_order": _all_axes(theirs)})


def _all_axes(sequence: useq.MDASequence) -> tuple[str, ...]:
    """Return the order of the axes, with those that the editor leaves out as unused."""
    order = [str(axis) for axis in sequence.axis_order]
    for place, axis in enumerate("tpgcz"):
        order[place:place] = [] if axis in order else [axis]
    return tuple(order)


class _Editor(Question):
    def __init__(
        self,
        parent: QWidget | None,
        sequence: useq.MDASequence,
        presets: Mapping[str, Sequence[str]],
        field_um: tuple[float, float] | None,
    ) -> None:
        super().__init__(parent, "Acquisition", "", _APPLY)
        self.sequence = sequence
        self.setMinimumSize(720, 540)
        self._editor = editor = MDASequenceWidget()
        for control in editor.findChildren(QPushButton):
            control.setAutoDefault(False)
            if control.text().startswith(("Save", "Load")):  # they skip our readers' checks
                control.hide()
        editor.channels.setChannelGroups(_groups(sequence, presets))
        if field_um:
            editor.grid_plan.setFovWidth(field_um[0])
            editor.grid_plan.setFovHeight(field_um[1])
        self.body.addWidget(editor, 1)
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always", UserWarning)
            unshown = self._show(sequence)
        lines = [str(note.message) for note in notes if note.category is UserWarning]
        lines += [f"The {name} cannot be shown, and stays unless you set it." for name in unshown]
        if lines:
            self.body.addWidget(problem(" ".join(lines)))
        self._as_shown = editor.value()
        editor.tab_wdg.tabChecked.connect(self._keep_axis_order)

    def accept(self) -> None:
        """Take only what the user changed. The editor rounds, and drops what it cannot show."""
        try:
            edited = self._editor.value()
            changes = {
                name: getattr(edited, name)
                for name in _EDITED
                if getattr(edited, name) != getattr(self._as_shown, name)
            }
            if "axis_order" in changes:
                changes["axis_order"] = _all_axes(edited)
            self.sequence = changed(self.sequence, **changes)
        except ValueError as error:
            self.answer = None
            tell(self, "This acquisition cannot be used", str(error))
        else:
            super().accept()

    def _keep_axis_order(self) -> None:
        """Ticking an axis resets the order, to one that changes channel at every plane."""
        used = self._editor.tab_wdg.usedAxes()
        order = "".join(axis for axis in self.sequence.axis_order if axis in used)
        self._editor.axis_order.setCurrentText(order)

    def _show(self, sequence: useq.MDASequence) -> list[str]:
        unshown = []
        self._editor.z_plan.setValue(_USUAL_STACK)  # its own default is a stack at Z = 0
        for name, word in (("z_plan", "Z plan"), ("grid_plan", "grid")):
            try:
                if plan := getattr(sequence, name):
                    getattr(self._editor, name).setValue(plan)
            except TypeError, ValueError:
                sequence = changed(sequence, **{name: None})
                unshown.append(word)
        self._editor.setValue(sequence)
        return unshown


def _groups(
    sequence: useq.MDASequence, presets: Mapping[str, Sequence[str]]
) -> dict[str, list[str]]:
    """Return the presets by group, with the sequence's first: the editor shows one group."""
    groups: dict[str, list[str]] = {channel.group: [] for channel in sequence.channels[:1]}
    groups |= {group: list(names) for group, names in presets.items()}
    for channel in sequence.channels:
        names = next(iter(groups.values()))
        if channel.config not in names:
            names.append(channel.config)
    return groups
