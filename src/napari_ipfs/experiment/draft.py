"""An experiment that is still being put together, and may lack markers or limits."""

import json
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import Enum
from statistics import fmean
from typing import Any, Self

import useq
from pydantic import ValidationError

from napari_ipfs.errors import InputError
from napari_ipfs.experiment.carriers import (
    carrier_of,
    chosen_carrier,
    enclosing_names,
    nearest_carrier,
)
from napari_ipfs.experiment.model import Experiment, parse_experiment
from napari_ipfs.experiment.settings import (
    FocusSettings,
    FollowSample,
    HardwareSettings,
    Marker,
    MarkerChannel,
    Region,
    Settings,
)
from napari_ipfs.experiment.stacks import Stack
from napari_ipfs.experiment.starting_z import FocusedPoint, StartingZ
from napari_ipfs.experiment.units import implausible_settings
from napari_ipfs.experiment.validation import (
    field_messages,
    given_fields,
    summarize_errors,
    to_builtin,
)

# These replace missing values, so that the rest can be validated and the run's cost estimated.
# `Draft.experiment` never uses them.
_PLACEHOLDERS = {"z_limits": (0.0, 1.0), "channel": {"config": ""}}
_PLACEHOLDER_MARKER = Marker(x=0, y=0, z=0)
_MODELS: dict[str, type[Settings]] = {
    "focus": FocusSettings,
    "focus.follow_sample": FollowSample,
    "hardware": HardwareSettings,
}
# Every set-up decides on these, so no value of theirs is unusual.
_ALWAYS_CHOSEN = {
    *("focus.channel", "focus.z_limits", "focus.toward_sample", "focus.correct_xy"),
    *("focus.follow_sample", "focus.follow_sample.xy", "focus.follow_sample.regions"),
}


type Box = tuple[int, int, int, int]
"""A part of the camera's sensor: X, Y, width and height in pixels."""


class Followed(Enum):
    """What a run keeps in focus. The value completes the word "follow"."""

    BOTH = "the pen mark and the cells"
    MARK = "the pen mark only"
    CELLS = "the cells only"
    NOTHING = "nothing"

    @property
    def has_mark(self) -> bool:
        """Whether a pen mark is followed."""
        return self in (Followed.BOTH, Followed.MARK)

    @property
    def has_cells(self) -> bool:
        """Whether the cells are followed."""
        return self in (Followed.BOTH, Followed.CELLS)


def _overnight() -> useq.MDASequence:
    return useq.MDASequence(time_plan={"interval": 600, "duration": 12 * 3600})


@dataclass(frozen=True)
class Draft:
    """The parts of an experiment. `focus` and `hardware` are dicts that are not yet validated."""

    sequence: useq.MDASequence = field(default_factory=_overnight)
    markers: tuple[Marker, ...] = ()
    focus: Mapping[str, Any] = field(default_factory=dict)
    hardware: Mapping[str, Any] = field(default_factory=dict)
    position_carriers: Mapping[str, str] | None = None
    starting_z: StartingZ | None = None
    binning: Mapping[str, int] | None = None
    conditions: Mapping[str, str] | None = None
    uses_markers: bool = True
    """If False, the draft is complete with no marker. It is no part of the experiment."""

    @classmethod
    def of(cls, experiment: Experiment) -> Self:
        """Return a draft with an experiment's values."""
        focus, hardware = to_builtin(experiment.focus), to_builtin(experiment.hardware)
        parts = {**dict(experiment), "focus": focus, "hardware": hardware}
        return cls(**parts, uses_markers=bool(experiment.markers))

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Read what `to_json` wrote. Raises InputError if it is damaged."""
        try:
            parts = json.loads(text)
            parts["markers"] = tuple(map(Marker.model_validate, parts["markers"]))
            parts["sequence"] = useq.MDASequence.model_validate(parts["sequence"])
            parts["focus"], parts["hardware"] = dict(parts["focus"]), dict(parts["hardware"])
            if parts.get("starting_z") is not None:
                parts["starting_z"] = StartingZ.model_validate(parts["starting_z"])
            draft = cls(**parts)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"The stored settings are damaged ({error}).") from None
        draft.focus_settings(), draft.hardware_settings()
        return draft

    def to_json(self) -> str:
        """Return the whole draft as JSON."""
        return json.dumps(to_builtin(vars(self)))

    def experiment(self) -> Experiment:
        """Return the finished experiment, or raise an InputError that says what it lacks."""
        if self.lacks_marker:
            raise InputError("There is no marker to follow. Pick one, or follow the cells only.")
        return parse_experiment({k: v for k, v in vars(self).items() if k != "uses_markers"})

    def likely_experiment(self) -> Experiment:
        """Return an experiment with placeholders, to estimate time and space. Never run it."""
        markers = (_PLACEHOLDER_MARKER,) if self.lacks_marker else self.markers
        return replace(self, markers=markers, focus={**_PLACEHOLDERS, **self.focus}).experiment()

    def focus_settings(self) -> FocusSettings:
        """Return the focus settings. Missing limits and a missing channel are placeholders."""
        return _validated(FocusSettings, {**_PLACEHOLDERS, **self.focus})

    def hardware_settings(self) -> HardwareSettings:
        """Return the hardware settings."""
        return _validated(HardwareSettings, self.hardware)

    def problems(self) -> dict[str, str]:
        """Return a message for each faulty setting, by paths such as "focus.z_step"."""
        found = {}
        for part, model, values in (
            ("focus", FocusSettings, {**_PLACEHOLDERS, **self.focus}),
            ("hardware", HardwareSettings, self.hardware),
        ):
            try:
                model.model_validate(values)
            except ValidationError as error:
                for path, message in field_messages(error).items():
                    found[f"{part}.{path}".rstrip(".")] = message
        return found or implausible_settings(self.focus_settings(), self.hardware_settings())

    def unusual_settings(self, usual_focus: Mapping[str, Any]) -> dict[str, Any]:
        """Return each setting that is not at its default, by paths such as "focus.method".

        `usual_focus` replaces some defaults, as an objective's preset does.
        """
        found = {}
        for part, model in _MODELS.items():
            values = self.settings_at(part) or {}
            for name, info in model.model_fields.items():
                usual = usual_focus.get(
                    name, to_builtin(info.get_default(call_default_factory=True))
                )
                if f"{part}.{name}" not in _ALWAYS_CHOSEN and values.get(name, usual) != usual:
                    found[f"{part}.{name}"] = values[name]
        return found

    @property
    def followed(self) -> Followed:
        """What the run will follow."""
        has_mark = self.uses_markers and self.focus.get("method") != "none"
        if self.focus.get("follow_sample") is None:
            return Followed.MARK if has_mark else Followed.NOTHING
        return Followed.BOTH if has_mark else Followed.CELLS

    @property
    def follows_sideways(self) -> bool:
        """Whether the markers or the cells are followed in X and Y too."""
        return bool(
            self.focus.get("correct_xy") or (self.focus.get("follow_sample") or {}).get("xy")
        )

    @property
    def lacks_marker(self) -> bool:
        """Whether a pen mark is to be followed, and none has been picked."""
        return not self.markers and self.followed.has_mark

    def following(self, followed: Followed, *, sideways: bool) -> Self:
        """Return a copy that follows this. If that is the cells only, it has no markers."""
        method = self.focus.get("method", "lock")
        if followed is Followed.NOTHING:
            method = "none"
        elif method == "none":
            method = "lock"
        sample = {**(self.focus.get("follow_sample") or {}), "xy": sideways}
        draft = replace(self, uses_markers=followed is not Followed.CELLS).with_focus(
            method=method,
            # A scan measures Z only.
            correct_xy=sideways and followed.has_mark and method == "lock",
            follow_sample=sample if followed.has_cells else None,
        )
        return draft if draft.uses_markers else draft.with_markers(())

    @property
    def marker_channel(self) -> MarkerChannel | None:
        """The light that markers are imaged in, once it is chosen."""
        channel = self.focus.get("channel")
        return None if channel is None else MarkerChannel.model_validate(channel)

    @property
    def positions(self) -> Sequence[useq.Position]:
        """The positions, with a plate's wells listed. They lack the Z of 0 that useq gives them."""
        saved = self.sequence.stage_positions
        return tuple(
            p.model_copy(update={"z": None}) if p.plate_row is not None and p.z == 0 else p
            for p in (saved.image_positions if isinstance(saved, useq.WellPlatePlan) else saved)
        )

    @property
    def names(self) -> list[str]:
        """The name that a run would give each position."""
        return [position.name or f"Pos{index}" for index, position in enumerate(self.positions)]

    @property
    def carriers(self) -> list[str | None]:
        """The carrier of each position."""
        return [
            carrier_of(name, p.x or 0.0, p.y or 0.0, self.markers, self.position_carriers)
            for name, p in zip(self.names, self.positions, strict=True)
        ]

    def heights_um(self) -> list[float]:
        """Return the Z of every marker, and the lowest and highest Z of every position."""
        heights = [marker.z for marker in self.markers]
        for position in self.positions:
            stack = Stack.at(position, self.sequence)
            base, planes = stack.heights_um()
            planes = planes or [0.0]
            offsets = [channel.z_offset for channel in stack.channels] or [0.0]
            if base is not None:
                heights += [base + min(planes) + min(offsets), base + max(planes) + max(offsets)]
        return heights + [point.z for point in (self.starting_z or StartingZ()).points]

    def with_focus(self, **changes: Any) -> Self:
        """Return a copy with these focus settings changed."""
        return replace(self, focus={**self.focus, **changes})

    def with_hardware(self, **changes: Any) -> Self:
        """Return a copy with these hardware settings changed."""
        return replace(self, hardware={**self.hardware, **changes})

    def settings_at(self, path: str) -> Mapping[str, Any] | None:
        """Return the settings at a path such as "hardware.lock", or None if they are off."""
        part, _, name = path.partition(".")
        settings = {"focus": self.focus, "hardware": self.hardware}[part]
        return settings.get(name) if name else settings

    def with_setting(self, path: str, value: Any) -> Self:
        """Return a copy with the setting at a path changed. The method decides what is followed."""
        parent, _, name = path.rpartition(".")
        settings = {**(self.settings_at(parent) or {}), name: value}
        if "." in parent:
            return self.with_setting(parent, settings)
        draft = (self.with_focus if parent == "focus" else self.with_hardware)(**settings)
        if path != "focus.method":
            return draft
        tracked = Followed.BOTH if self.followed is Followed.NOTHING else self.followed
        followed = Followed.NOTHING if value == "none" else tracked
        return draft.following(followed, sideways=self.follows_sideways)

    def with_sequence(self, **changes: Any) -> Self:
        """Return a copy with these fields of the sequence changed."""
        draft = replace(self, sequence=changed(self.sequence, **changes))
        if self.binning and "channels" in changes:  # a channel that goes takes its binning along
            gone = {each.config for each in self.sequence.channels}
            gone -= {each.config for each in draft.sequence.channels}
            kept = {name: factor for name, factor in self.binning.items() if name not in gone}
            return replace(draft, binning=kept or None)
        return draft

    def with_acquisition(self, sequence: useq.MDASequence) -> Self:
        """Return a copy with another sequence's channels, stack, timing and order of axes."""
        names = "channels", "z_plan", "time_plan", "axis_order", "keep_shutter_open_across"
        return self.with_sequence(**{name: getattr(sequence, name) for name in names})

    def with_channel(self, index: int, **changes: Any) -> Self:
        """Return a copy with these fields of one of the sequence's channels changed."""
        channels = list(self.sequence.channels)
        channels[index] = channels[index].replace(**changes)
        return self.with_sequence(channels=channels)

    def with_camera_region(self, box: Box, camera: Box) -> Self:
        """Return a copy whose frames are this part of the sensor. `camera` is the part in use now.

        The regions of markers and positions stay on their content. One that is mostly cut
        off is removed.
        """
        setup = self.sequence.setup or useq.MDAEvent()
        left, top = (setup.roi.offset_x, setup.roi.offset_y) if setup.roi else camera[:2]
        new_left, new_top, width, height = box

        def moved(region: Region | None) -> Region | None:
            if region is None:
                return None
            x, y = region.x + left - new_left, region.y + top - new_top
            right, bottom = min(x + region.width, width), min(y + region.height, height)
            x, y = max(x, 0), max(y, 0)
            if 2 * (right - x) < region.width or 2 * (bottom - y) < region.height:
                return None
            with suppress(ValidationError):  # it has become too small
                return Region(x=x, y=y, width=right - x, height=bottom - y)
            return None

        roi = {"offset_x": new_left, "offset_y": new_top, "width": width, "height": height}
        fields = {name: value for name, value in given_fields(setup).items() if name != "roi"}
        fields |= {} if box == camera else {"roi": roi}
        markers = [each.model_copy(update={"region": moved(each.region)}) for each in self.markers]
        draft = replace(self, markers=tuple(markers)).with_sequence(setup=fields or None)
        regions = {name: moved(region) for name, region in self.regions.items()}
        return draft.with_regions(regions) if regions else draft

    def with_other_positions(self, positions: Sequence[useq.Position]) -> Self:
        """Return a copy with these positions, and with nothing that referred to the old ones."""
        return self.without_references(set(self.names)).with_sequence(stage_positions=positions)

    def with_marker(self, index: int, marker: Marker | None) -> Self:
        """Return a copy with a marker replaced, added at the end, or with None removed."""
        new = () if marker is None else (marker,)
        markers = (*self.markers[:index], *new, *self.markers[index + 1 :])
        return self.with_markers(markers)

    def with_markers(self, markers: Sequence[Marker]) -> Self:
        """Return a copy with these markers. No position stays on a carrier that has none."""
        carriers = {marker.carrier for marker in markers}
        chosen = {k: v for k, v in (self.position_carriers or {}).items() if v in carriers}
        draft = replace(self, markers=tuple(markers), position_carriers=chosen or None)
        return replace(draft, uses_markers=True) if markers else draft

    def without_references(self, names: Collection[str]) -> Self:
        """Return a copy that does not refer to these positions, which are to go or be renamed.

        A focused point that was given by such a name is given by its X and Y instead.
        """
        gone, starting_z = {each for name in names for each in enclosing_names(name)}, None
        if self.starting_z:
            points = tuple(
                FocusedPoint(x=(xy := self._place_of(point))[0], y=xy[1], z=point.z)
                if gone.intersection(enclosing_names(point.position or ""))
                else point
                for point in self.starting_z.points
            )
            starting_z = self.starting_z.model_copy(update={"points": points})
        chosen = {}
        for name in self.names:
            if name not in names and (carrier := chosen_carrier(name, self.position_carriers)):
                chosen[name] = carrier
        draft = replace(self, starting_z=starting_z, position_carriers=chosen or None)
        return draft.with_regions(dict.fromkeys(names)) if self.regions else draft

    @property
    def regions(self) -> dict[str, Region]:
        """The part of the frame to follow, by the name of each position that has one."""
        regions = (self.focus.get("follow_sample") or {}).get("regions", {})
        return {name: Region.model_validate(region) for name, region in regions.items()}

    def with_regions(self, changes: Mapping[str, Region | None]) -> Self:
        """Return a copy with these positions' regions set or, with None, removed."""
        regions = {k: to_builtin(v) for k, v in {**self.regions, **changes}.items() if v}
        return self.with_focus(follow_sample={**self.focus["follow_sample"], "regions": regions})

    def with_position(self, index: int, position: useq.Position) -> Self:
        """Return a copy with a position replaced, or added at the end."""
        old = self.positions
        return self.with_sequence(stage_positions=(*old[:index], position, *old[index + 1 :]))

    def shifted(self, shift_um: Callable[[float, float, str | None], float]) -> Self:
        """Return a copy with every marker and position raised by `shift_um(x, y, carrier)`."""
        markers = tuple(
            m.model_copy(update={"z": m.z + shift_um(m.x, m.y, m.carrier)}) for m in self.markers
        )
        positions, shifts = [], []
        for position, carrier in zip(self.positions, self.carriers, strict=True):
            shifts.append(shift := shift_um(position.x or 0.0, position.y or 0.0, carrier))
            if position.sequence and position.sequence.z_plan:
                z_plan = _shift_z_plan(position.sequence.z_plan, shift)
                position = position.replace(sequence=changed(position.sequence, z_plan=z_plan))
            positions.append(position.replace(z=None if position.z is None else position.z + shift))
        changes: dict[str, Any] = {"stage_positions": positions}
        if self.sequence.z_plan:
            shifts = shifts or [shift_um(0, 0, nearest_carrier(self.markers, 0, 0))]
            changes["z_plan"] = _shift_z_plan(self.sequence.z_plan, fmean(shifts))
        starting_z = self.starting_z
        if starting_z:
            points = []
            for point in starting_z.points:
                x, y = self._place_of(point)
                z = point.z + shift_um(x, y, nearest_carrier(self.markers, x, y))
                points.append(point.model_copy(update={"z": z}))
            starting_z = starting_z.model_copy(update={"points": tuple(points)})
            if isinstance(self.sequence.stage_positions, useq.WellPlatePlan):
                del changes["stage_positions"]  # its wells must stay without a Z
        return replace(self, markers=markers, starting_z=starting_z).with_sequence(**changes)

    def _place_of(self, point: FocusedPoint) -> tuple[float, float]:
        names = enclosing_names(point.position) if point.position else []
        for name, position in zip(self.names, self.positions, strict=True):
            if set(names) & set(enclosing_names(name)):
                return position.x or 0.0, position.y or 0.0
        return point.x or 0.0, point.y or 0.0


def changed(sequence: useq.MDASequence, **changes: Any) -> useq.MDASequence:
    """Return a copy with these fields changed. useq's `replace` would mark all fields as set."""
    return useq.MDASequence(**{**given_fields(sequence), **changes})


def _shift_z_plan(z_plan: useq.AnyZPlan, shift_um: float) -> useq.AnyZPlan:
    if isinstance(z_plan, useq.ZTopBottom):
        return z_plan.replace(top=z_plan.top + shift_um, bottom=z_plan.bottom + shift_um)
    if isinstance(z_plan, useq.ZAbsolutePositions):
        return z_plan.replace(absolute=[z + shift_um for z in z_plan.absolute])
    return z_plan


def _validated[S: Settings](model: type[S], values: Mapping[str, Any]) -> S:
    try:
        return model.model_validate(values)
    except ValidationError as error:
        raise InputError(summarize_errors(error)) from None
