"""What is imaged at each position: the channels and the Z stack."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import useq
from qtpy.QtCore import QSignalBlocker
from qtpy.QtWidgets import QCheckBox, QSpinBox, QWidget

from napari_ipfs.experiment import changed, preset_for
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.widgets.basic import (
    Text,
    button,
    column,
    combo,
    exposure_box,
    fill,
    ignoring_wheel,
    length_box,
    row,
    set_count,
    show_value,
    tooltip,
)

_USUAL_PLANES = 5
_MOST_PLANES = 9999


class ImagesPanel(QWidget):
    """Edits the usual cases in place. The rest are described here, and edited in the MDA editor."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._setup = session.setup
        self.channels: list[ChannelRow] = []
        self.add_button = button("Add channel", "Add one more channel.", self._add_channel)
        self.has_stack = QCheckBox("Z stack")
        self.has_stack.setToolTip(tooltip("Image several planes around each position's Z."))
        self.planes = ignoring_wheel(QSpinBox())
        self.planes.setRange(2, _MOST_PLANES)
        self.planes.setValue(_USUAL_PLANES)
        self.planes.setSuffix(" planes")
        self.planes.setKeyboardTracking(False)
        self.spacing = length_box(1, 0.01, 1000, "The distance between the planes of the stack.")
        self._apart = Text("apart", wrap=False)
        self.details = Text()
        self._rows = column()
        stack = row(self.has_stack, self.planes, self.spacing, self._apart, stretch=self.has_stack)
        self.setLayout(column(self._rows, stack, self.details))
        self.has_stack.clicked.connect(self._toggle_stack)
        self.planes.valueChanged.connect(self._set_stack)
        self.spacing.valueChanged.connect(self._set_stack)
        self._setup.changed.connect(self._show)
        self._show()

    @property
    def _presets(self) -> list[tuple[str, str]]:
        """The group and the name of each preset that can be a channel."""
        info, channels = self._setup.microscope_info, self._setup.draft.sequence.channels
        presets = info.presets if info else {}
        group = channels[0].group if channels else next(iter(presets), "")
        return [(group, name) for name in presets.get(group, ())]

    def _show(self) -> None:
        sequence, info = self._setup.draft.sequence, self._setup.microscope_info
        set_count(
            self.channels,
            len(sequence.channels),
            self._rows,
            lambda index: ChannelRow(partial(self._change_channel, index)),
        )
        camera_ms = info and info.channel and info.channel.exposure
        for line, channel in zip(self.channels, sequence.channels, strict=True):
            line.show_channel(channel, self._presets, camera_ms or 0.0)
        self.add_button.setEnabled(bool(self._unused_presets()))

        z_plan = sequence.z_plan
        self.has_stack.setChecked(z_plan is not None)
        is_simple = isinstance(z_plan, useq.ZRangeAround) and z_plan.num_positions() > 1
        for widget in (self.planes, self.spacing, self._apart):
            widget.setVisible(is_simple)
        if is_simple and isinstance(z_plan, useq.ZRangeAround):
            with QSignalBlocker(self.planes), QSignalBlocker(self.spacing):
                self.planes.setValue(z_plan.num_positions())
                self.spacing.setValue(z_plan.step)
        self.details.set_message(" ".join(_details(sequence, is_simple)))

    def _unused_presets(self) -> list[tuple[str, str]]:
        used = {(each.group, each.config) for each in self._setup.draft.sequence.channels}
        return [preset for preset in self._presets if preset not in used]

    def _set(self, **changes: Any) -> None:
        self._setup.set_sequence(changed(self._setup.draft.sequence, **changes))

    def _add_channel(self) -> None:
        (group, name), *_ = self._unused_presets()
        info = self._setup.microscope_info
        exposure = info.channel.exposure if info and info.channel else None
        new = useq.Channel(group=group, config=name, exposure=exposure)
        self._set(channels=[*self._setup.draft.sequence.channels, new])

    def _change_channel(self, index: int, changes: dict[str, Any] | None) -> None:
        channels = list(self._setup.draft.sequence.channels)
        channels[index : index + 1] = (
            [] if changes is None else [channels[index].replace(**changes)]
        )
        self._set(channels=channels)

    def _toggle_stack(self, is_on: bool) -> None:
        if not is_on:
            self._set(z_plan=None)
            return
        info = self._setup.microscope_info
        if preset := preset_for(info.objective if info else None):
            show_value(self.spacing, round(preset.depth_of_field_um / 2, 1))
        self._set_stack()

    def _set_stack(self) -> None:
        step, order = self.spacing.value(), self._setup.draft.sequence.axis_order
        z_plan = useq.ZRangeAround(range=round((self.planes.value() - 1) * step, 6), step=step)
        self._set(z_plan=z_plan, axis_order=order if "z" in order else (*order, "z"))


class ChannelRow(QWidget):
    """One channel. `change` gets the fields that the user edited, or None to remove it."""

    def __init__(self, change: Callable[[dict[str, Any] | None], None]) -> None:
        super().__init__()
        self.preset = combo("The light to image the sample in.")
        self.exposure = exposure_box("This channel's exposure.")
        self.remove_button = button("✕", "Do not image this channel.", partial(change, None))
        self.setLayout(row(self.preset, self.exposure, self.remove_button, stretch=self.preset))
        self.preset.activated.connect(lambda: change({"config": self.preset.currentText()}))
        self.exposure.valueChanged.connect(lambda value: change({"exposure": value}))

    def show_channel(
        self, channel: useq.Channel, presets: list[tuple[str, str]], camera_ms: float
    ) -> None:
        """Show a channel. One with no exposure of its own has the camera's."""
        names = [name for group, name in presets if group == channel.group]
        names += [] if channel.config in names else [channel.config]
        fill(self.preset, [(name, None) for name in names], names.index(channel.config))
        show_value(self.exposure, channel.exposure or camera_ms)


def _details(sequence: useq.MDASequence, has_simple_stack: bool) -> Iterator[str]:
    """Describe what the fields cannot show."""
    if not sequence.channels:
        yield "With no channel, the light that is in place is used."
    if sequence.z_plan and not has_simple_stack and (planes := list(sequence.z_plan)):
        yield f"{len(planes)} planes, from {min(planes):g} to {max(planes):g} µm."
    for channel in sequence.channels:
        notes = ["the middle plane only"] if sequence.z_plan and not channel.do_stack else []
        if channel.acquire_every > 1:
            notes.append(f"once in {channel.acquire_every} time points")
        if channel.z_offset:
            notes.append(f"{channel.z_offset:+g} µm in Z")
        if notes:
            yield f"{channel.config}: {', '.join(notes)}."
    if sequence.grid_plan:
        yield "Each position is a grid."
    positions = sequence.stage_positions
    owns = [] if isinstance(positions, useq.WellPlatePlan) else [p.sequence for p in positions]
    if any(own and (own.channels or own.z_plan or own.grid_plan) for own in owns):
        yield "Some positions have their own channels, stack or grid."
