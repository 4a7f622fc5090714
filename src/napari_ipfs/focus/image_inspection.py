"""Combines the checks of single frames into findings about positions, and puts them into words.

A run and its report use the same inspector, so that they agree.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from napari_ipfs.focus.arrays import Image
from napari_ipfs.focus.image_quality import FrameQuality, ImageFault, SeenViews
from napari_ipfs.wording import short_list

_NAMED_POSITIONS = 4
_COMPARED_FRAMES = 2  # to recognise dust by; in one of them a cell may cover the speck
_SAME_PLACE_SHARE = 0.1  # of the field's shorter side
_SAME_PLACE_UM = 1.0  # in Z, and in X and Y where the size of the field is unknown
# A stack has the fault of its best plane.
_BEST_FIRST = (None, ImageFault.OUT_OF_FOCUS, ImageFault.EMPTY, ImageFault.DARK)

_ADVICE = {
    ImageFault.SATURATED: "Lower the exposure or the light.",
    ImageFault.DARK: (
        "Nothing stands out from the camera's noise. Check that the light is on and reaches this "
        "camera, and that there is a sample in focus. Then raise the exposure."
    ),
    ImageFault.EMPTY: (
        "The field is empty, or far out of focus. Look at the sample there, and correct the "
        "position's Z, or its X and Y."
    ),
    ImageFault.OUT_OF_FOCUS: (
        "The image has only blurred shapes. Focus on the sample there, and correct the position's "
        "Z, or the channel's z_offset."
    ),
    ImageFault.DUPLICATE: (
        "Check that the XY stage moves, and that no place was saved twice. Empty fields also look "
        "the same if there is dust on the camera."
    ),
}


class Place(NamedTuple):
    """Where a position was saved, and the names of its channels."""

    x_um: float
    y_um: float
    z_um: float
    channels: frozenset[str]


class ImageFinding(NamedTuple):
    """The result for one channel of one visit to a position."""

    position: int
    channel: str
    fault: ImageFault | None
    saturated_share: float = 0.0
    same_as: int | None = None
    """For a duplicate, the position that it repeats."""


@dataclass
class _Stack:
    faults: set[ImageFault | None] = field(default_factory=set)
    saturated_share: float = 0.0
    same_as: int | None = None


class ImageInspector:
    """Checks the frames of a run as they come. It keeps three frames of each channel.

    Parameters
    ----------
    places
        One for each position.
    bit_depth, pixel_size_um
        As for `FrameQuality`.
    field_um : float, optional
        The shorter side of the field of view.
    """

    def __init__(
        self,
        places: Sequence[Place],
        *,
        bit_depth: int,
        pixel_size_um: float | None = None,
        field_um: float | None = None,
    ) -> None:
        self._places, self._bit_depth, self._pixel_size_um = places, bit_depth, pixel_size_um
        self._reach_um = _reach_um(field_um)
        self.repeated = repeated_places(places, field_um)
        """The positions that repeat an earlier one by their coordinates, and that earlier one."""
        self._stacks: dict[int, dict[str, _Stack]] = defaultdict(lambda: defaultdict(_Stack))
        self._views: dict[str, SeenViews] = defaultdict(SeenViews)
        self._recent: dict[str, dict[int, FrameQuality]] = defaultdict(dict)

    def set_places(self, places: Sequence[Place]) -> None:
        """Take a longer list of places. The new ones are compared by their images alone."""
        self._places = places

    def start_time_point(self) -> None:
        """Forget the views, because positions are compared only within a time point."""
        self._views.clear()

    def add(
        self, position: int, channel: str, image: Image, *, is_main: bool = True, binning: int = 1
    ) -> None:
        """Check a frame. The main frame of a stack is the one nearest to the saved focus."""
        stack = self._stacks[position][channel]
        size_um = self._pixel_size_um and self._pixel_size_um * binning
        frame = FrameQuality(image, bit_depth=self._bit_depth, pixel_size_um=size_um)
        stack.saturated_share = max(stack.saturated_share, frame.saturated_share)
        if stack.saturated_share or (None in stack.faults and not is_main):
            return
        recent = self._recent[channel]
        elsewhere = [each for p, each in recent.items() if self._is_apart(p, position)]
        fault = frame.fault(*elsewhere[-_COMPARED_FRAMES:])
        if is_main and position not in self.repeated and (view := frame.thumbnail) is not None:
            same_as = self._views[channel].match(position, view)
            # In transmitted light, dust can dominate the view, so no detail may be its own.
            if same_as not in (None, position) and (frame.is_dark or fault) and not frame.fault():
                stack.same_as, fault = same_as, None
        stack.faults.add(fault)
        if is_main and stack.same_as is None:
            recent.pop(position, None)
            recent[position] = frame
            if len(recent) > _COMPARED_FRAMES + 1:
                del recent[next(iter(recent))]

    def is_settled(self, position: int, channel: str) -> bool:
        """Tell whether a plane of this stack was good, or saturated, so that no more are needed."""
        stack = self._stacks.get(position, {}).get(channel)
        return stack is not None and (None in stack.faults or stack.saturated_share > 0)

    def finish(self, position: int) -> list[ImageFinding]:
        """End a visit to a position, and return a finding for each channel that had a frame."""
        stacks = self._stacks.pop(position, {})
        sharp = [stack for stack in stacks.values() if None in stack.faults]
        findings = []
        for channel, stack in stacks.items():
            fault, same_as = min(stack.faults, key=_BEST_FIRST.index, default=None), None
            if stack.saturated_share:
                fault = ImageFault.SATURATED
            elif stack.same_as is not None and all(each.same_as is not None for each in sharp):
                fault, same_as = ImageFault.DUPLICATE, stack.same_as
            elif fault is ImageFault.EMPTY and sharp:
                fault = None  # unstained cells can vanish in bright field when they are in focus
            findings.append(ImageFinding(position, channel, fault, stack.saturated_share, same_as))
        return findings

    @property
    def unfinished(self) -> list[int]:
        """The positions that have frames and were not finished."""
        return list(self._stacks)

    def _is_apart(self, first: int, second: int) -> bool:
        a, b = self._places[first], self._places[second]
        return max(abs(a.x_um - b.x_um), abs(a.y_um - b.y_um)) > self._reach_um


def repeated_places(places: Sequence[Place], field_um: float | None) -> dict[int, int]:
    """Map each position that repeats an earlier one to that earlier one.

    Positions at different heights, or with no channel in common, are taken to be meant so.
    """
    if not places:
        return {}
    reach_um = _reach_um(field_um)
    points = np.array([place[:3] for place in places]) / (reach_um, reach_um, _SAME_PLACE_UM)
    tree = KDTree(points)
    repeated: dict[int, int] = {}
    crowded = tree.query_ball_point(points, 1, p=np.inf, return_length=True) > 1
    for first in np.flatnonzero(crowded).tolist():
        if first not in repeated:
            for other in tree.query_ball_point(points[first], 1, p=np.inf):
                if other > first and places[first].channels & places[other].channels:
                    repeated.setdefault(other, first)
    return dict(sorted(repeated.items()))


def describe_repeated(repeated: dict[int, int], names: Sequence[str]) -> str:
    """Say which positions were saved at one place, and what to do."""
    (second, first), *rest = repeated.items()
    more = f" An earlier place is also repeated by {name_positions([p for p, _ in rest], names)}."
    return (
        f'Positions "{names[first]}" and "{names[second]}" are at the same place, so it gets the '
        f"light twice.{more if rest else ''} Remove or move the repeated "
        f"position{'s' * bool(rest)}."
    )


def describe_findings(
    findings: Sequence[ImageFinding], names: Sequence[str], when: str = ""
) -> str:
    """Say what is wrong and what to change, for findings that share a channel and a fault.

    `names` are those of all positions. `when` is added to the first sentence.
    """
    first = findings[0]
    assert first.fault is not None
    where = name_positions(list(dict.fromkeys(each.position for each in findings)), names)
    state = {
        ImageFault.EMPTY: "shows nothing",
        ImageFault.OUT_OF_FOCUS: "looks out of focus",
    }.get(first.fault, f"is {first.fault}")
    if first.same_as is not None:
        originals = list(dict.fromkeys(f.same_as for f in findings if f.same_as is not None))
        state, where = "shows the same picture", f"{where} as at {name_positions(originals, names)}"
    text = f'Channel "{first.channel}" {state} at {where}{when}.'
    if first.fault is ImageFault.SATURATED:
        share = max(each.saturated_share for each in findings)
        amount = f"{share:.0%}" if share >= 0.01 else f"{share:.2%}"
        lead = "Up to " * (len(findings) > 1)
        text += f" {lead}{amount} of the pixels are at the camera's maximum."
    return f"{text} {_ADVICE[first.fault]}"


def name_positions(
    positions: Sequence[int], names: Sequence[str], most: int = _NAMED_POSITIONS
) -> str:
    """Return 'position "A"', 'positions "A", "B"' or the like, with at most `most` names."""
    if len(positions) == len(names) > 1:
        return "every position"
    listed = short_list((f'"{names[p]}"' for p in positions), most)
    return f"position{'s' * (len(positions) > 1)} {listed}"


def distinct_names(channels: Sequence[str]) -> list[str]:
    """Number the channels that share a name, as one preset at two exposures does."""
    return [
        f"{name} ({channels[: index + 1].count(name)})" if channels.count(name) > 1 else name
        for index, name in enumerate(channels)
    ]


def _reach_um(field_um: float | None) -> float:
    return _SAME_PLACE_SHARE * field_um if field_um else _SAME_PLACE_UM
