"""What is imaged at each position: the channels and the Z stack."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import useq
from qtpy.QtCore import QSignalBlocker
from qtpy.QtWidgets import QCheckBox, QPushButton, QWidget

from napari_ipfs.experiment import Draft
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.exposure import ExposureMeter, set_exposure
from napari_ipfs.gui.docks.moves import go_to_position
from napari_ipfs.gui.widgets.basic import (
    Text,
    button,
    column,
    combo,
    count_box,
    exposure_box,
    fill,
    holding,
    length_box,
    row,
    set_count,
    set_enabled,
    set_visible,
    show_value,
    with_tip,
)
from napari_ipfs.gui.workers.job_queue import action

_USUAL_PLANES = 5
_MOST_PLANES = 9999


class ImagesPanel(QWidget):
    """Edits the usual cases in place. The rest are described here, and edited in the MDA editor."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._setup, self._live = session, session.setup, session.live
        self.channels: list[ChannelRow] = []
        self.add_button = button("Add channel", "Add one more channel.", self._add_channel)
        tip = "Image several planes around each position's Z."
        self.has_stack = with_tip(QCheckBox("Z stack"), tip)
        self.planes = count_box(_USUAL_PLANES, 2, _MOST_PLANES, "The number of planes.")
        self.planes.setSuffix(" planes")
        self.planes.setFixedWidth(122)
        self.spacing = length_box(1, 0.01, 1000, "The distance between the planes of the stack.")
        self._apart = Text("apart", wrap=False)
        self.details = Text()
        self._rows = column()
        stack = row(self.has_stack, self.planes, self.spacing, self._apart, stretch=self.has_stack)
        self._stack_row = holding(stack)
        self.position = combo("The position at which the live view shows the channel.")
        self._position_row = holding(row("Live at", self.position, stretch=self.position))
        self.meter = ExposureMeter(session)
        parts = self._position_row, self.meter, self._stack_row, self.details
        self.setLayout(column(self._rows, *parts))
        self.position.activated.connect(lambda: self._go_and_look(self.position.currentData()))
        self._live.changed.connect(self._show_state)
        session.store.changed.connect(self._show_state)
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
        sequence = self._setup.draft.sequence
        set_count(self.channels, len(sequence.channels), self._rows, self._make_row)
        for line, channel in zip(self.channels, sequence.channels, strict=True):
            line.show_channel(channel, self._presets, self._setup.camera_exposure_ms or 0.0)
        self._show_state()

        z_plan = sequence.z_plan
        self.has_stack.setChecked(z_plan is not None)
        is_simple = isinstance(z_plan, useq.ZRangeAround) and z_plan.num_positions() > 1
        set_visible(is_simple, self.planes, self.spacing, self._apart)
        if is_simple and isinstance(z_plan, useq.ZRangeAround):
            with QSignalBlocker(self.planes), QSignalBlocker(self.spacing):
                self.planes.setValue(z_plan.num_positions())
                self.spacing.setValue(z_plan.step)
        self.details.set_message(" ".join(_details(self._setup.draft, is_simple)))

    def _show_state(self) -> None:
        state, live = self._session.state, self._live
        self.add_button.setEnabled(state.can_edit and bool(self._unused_presets()))
        self._stack_row.setEnabled(state.can_edit)
        for index, line in enumerate(self.channels):
            set_enabled(state.can_edit, line.preset, line.remove_button)
            line.exposure.setEnabled(state.can_adjust)
            line.live_button.setEnabled(state.can_use_devices)
            line.live_button.setChecked(live.is_on and live.channel == index)
        self._position_row.setVisible(
            live.is_on and live.channel is not None and bool(self._focused)
        )
        if not self._position_row.isHidden():
            sites, focused, in_view = self._session.store.sites, self._focused, self._in_view
            items = [(sites[index].name, index) for index in focused]
            fill(self.position, items, focused.index(in_view) if in_view in focused else -1)
            self.position.setEnabled(state.can_use_devices)

    @property
    def _focused(self) -> list[int]:
        """The positions that have a Z of their own."""
        return [index for index, site in enumerate(self._session.store.sites) if site.z is not None]

    @property
    def _in_view(self) -> int | None:
        return self._session.store.site_in_view(self._session.state.place)

    def _make_row(self, index: int) -> ChannelRow:
        line = ChannelRow()
        line.preset.activated.connect(lambda: self._set_preset(index, line.preset.currentText()))
        line.exposure.valueChanged.connect(partial(set_exposure, self._session, index))
        line.live_button.clicked.connect(lambda: self._toggle_live(index))
        line.remove_button.clicked.connect(lambda: self._remove_channel(index))
        return line

    def _toggle_live(self, channel: int) -> None:
        if self._live.is_on and self._live.channel == channel:
            self._live.stop()
            return
        self._live.select(channel)
        if self._in_view is None and self._focused:
            self._go_and_look(self._focused[0])
        else:
            self._live.start()
        self._show_state()

    @action
    async def _go_and_look(self, position: int) -> None:
        await go_to_position(self._session, position)
        self._live.start()

    def _unused_presets(self) -> list[tuple[str, str]]:
        used = {(each.group, each.config) for each in self._setup.draft.sequence.channels}
        return [preset for preset in self._presets if preset not in used]

    def _set(self, **changes: Any) -> None:
        self._setup.draft = self._setup.draft.with_sequence(**changes)

    def _add_channel(self) -> None:
        (group, name), *_ = self._unused_presets()
        new = useq.Channel(group=group, config=name, exposure=self._setup.camera_exposure_ms)
        self._set(channels=[*self._setup.draft.sequence.channels, new])

    def _set_preset(self, index: int, name: str) -> None:
        self._setup.draft = self._setup.draft.with_channel(index, config=name)
        self._live.show_channel(index)

    def _remove_channel(self, index: int) -> None:
        channels = list(self._setup.draft.sequence.channels)
        name = channels.pop(index).config
        self._live.stop()
        self._live.hide()
        self._session.change(
            self._setup.draft.with_sequence(channels=channels), f'Channel "{name}" was removed.'
        )

    def _toggle_stack(self, is_on: bool) -> None:
        if not is_on:
            self._set(z_plan=None)
            return
        if preset := self._setup.preset:
            show_value(self.spacing, round(preset.depth_of_field_um / 2, 1))
        self._set_stack()

    def _set_stack(self) -> None:
        step, order = self.spacing.value(), self._setup.draft.sequence.axis_order
        z_plan = useq.ZRangeAround(range=round((self.planes.value() - 1) * step, 6), step=step)
        self._set(z_plan=z_plan, axis_order=order if "z" in order else (*order, "z"))


class ChannelRow(QWidget):
    """The fields of one channel."""

    def __init__(self) -> None:
        super().__init__()
        self.preset = combo("The light to image the sample in.")
        self.exposure = exposure_box("This channel's exposure.")
        tip = "Go to a position and show this channel, to set its exposure."
        self.live_button = with_tip(QPushButton("Live"), tip)
        self.live_button.setCheckable(True)
        self.remove_button = with_tip(QPushButton("✕"), "Do not image this channel.")
        fields = self.preset, self.exposure, self.live_button, self.remove_button
        self.setLayout(row(*fields, stretch=self.preset))

    def show_channel(
        self, channel: useq.Channel, presets: list[tuple[str, str]], camera_ms: float
    ) -> None:
        """Show a channel. One with no exposure of its own has the camera's."""
        names = [name for group, name in presets if group == channel.group]
        names += [] if channel.config in names else [channel.config]
        fill(self.preset, names, names.index(channel.config))
        show_value(self.exposure, channel.exposure or camera_ms)


def _details(draft: Draft, has_simple_stack: bool) -> Iterator[str]:
    """Describe what the fields cannot show."""
    sequence = draft.sequence
    if roi := sequence.setup and sequence.setup.roi:
        yield f"The camera's region is {roi.width} × {roi.height} pixels."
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
        if factor := (draft.binning or {}).get(channel.config):
            notes.append(f"binned {factor} × {factor}")
        if notes:
            yield f"{channel.config}: {', '.join(notes)}."
    if sequence.grid_plan:
        yield "Each position is a grid."
    positions = sequence.stage_positions
    owns = [] if isinstance(positions, useq.WellPlatePlan) else [p.sequence for p in positions]
    if any(own and (own.channels or own.z_plan or own.grid_plan) for own in owns):
        yield "Some positions have their own channels, stack or grid."
