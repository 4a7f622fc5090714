"""One set of sliders for positions that differ in their channels and planes."""

from typing import Any, NamedTuple

import numpy as np

from napari_ipfs.focus.lock import StageMap
from napari_ipfs.storage import FrameIndex, Layout

AXIS_LABELS = ("time point", "position", "z", "y", "x")


class Sliders(NamedTuple):
    """Where the sliders stand. `level` counts the steps of the Z slider, upward."""

    time_point: int
    position: int
    level: int


class RunAxes:
    """Says which stored frame each channel shows at a place."""

    def __init__(self, layout: Layout, stage_map: StageMap | None = None) -> None:
        self.layout = layout
        self.stage_map = stage_map
        """How the camera is turned against the stage, if the run has measured that."""
        self.channels = layout.channel_indices
        """For each channel's name, its index in each position that has it."""
        stacks = {tuple(sorted(position.planes_um)) for position in layout.positions}
        self.shape = (
            layout.time_point_count,
            max(len(layout.positions), 1),
            max(map(len, stacks), default=1),
        )
        self._z_um = _even_heights([stack for stack in stacks if len(stack) > 1])

    @property
    def middle_level(self) -> int:
        """The level at which every position shows the middle of its stack."""
        return self.shape[2] // 2

    @property
    def unit(self) -> str:
        """The unit of Y and X."""
        return "um" if self.layout.pixel_size_um else "pixel"

    @property
    def pixel(self) -> float:
        """The size of a camera pixel, in that unit."""
        return self.layout.pixel_size_um or 1.0

    def placement(self, pixel: float) -> dict[str, Any]:
        """Return the arguments that put a layer with this pixel size on these sliders."""
        first, step = self._z_um or (0.0, 1.0)
        return {
            "scale": (1.0, 1.0, step, pixel, pixel),
            "translate": (0.0, 0.0, first, 0.0, 0.0),
            "units": ("pixel", "pixel", "um" if self._z_um else "pixel", self.unit, self.unit),
            "axis_labels": AXIS_LABELS,
        }

    def point_of(self, place: Sliders) -> tuple[float, float, float]:
        """Return a place in napari's world coordinates."""
        first, step = self._z_um or (0.0, 1.0)
        return place.time_point, place.position, first + step * place.level

    def place_at(self, point: tuple[float, ...]) -> Sliders:
        """Return the place that is nearest to a point of napari's world."""
        first, step = self._z_um or (0.0, 1.0)
        time_point, position, z = (0.0, 0.0, 0.0, *point[:-2])[-3:]
        steps = np.rint([time_point, position, (z - first) / step])
        return Sliders(*np.clip(steps, 0, np.subtract(self.shape, 1)).astype(int).tolist())

    def frame_at(self, name: str, place: Sliders) -> FrameIndex | None:
        """Return the frame that a channel shows, or None if the position has no such frame.

        A channel with one plane shows it at every level, and one that is imaged at every nth
        time point shows its last frame until the next.
        """
        if (index := self.channels[name].get(place.position)) is None:
            return None
        channel = self.layout.positions[place.position].channels[index]
        plane = channel.planes[0] if len(channel.planes) == 1 else self.plane_at(place)
        if plane is None:
            return None
        return place.time_point - place.time_point % channel.every, index, plane

    def plane_at(self, place: Sliders) -> int | None:
        """Return a position's Z index at a level, or None beyond the ends of its stack."""
        planes = self._ascending(place.position)
        rank = place.level - self.middle_level + len(planes) // 2
        return planes[rank] if 0 <= rank < len(planes) else None

    def level_of(self, position: int, plane: int) -> int:
        """Return the level at which a position shows one of its planes."""
        planes = self._ascending(position)
        return planes.index(plane) + self.middle_level - len(planes) // 2

    def _ascending(self, position: int) -> list[int]:
        heights = self.layout.positions[position].planes_um
        return sorted(range(len(heights)), key=heights.__getitem__)


def _even_heights(stacks: list[tuple[float, ...]]) -> tuple[float, float] | None:
    """Return the lowest plane and the step, if one even stack describes every position."""
    if not stacks:
        return 0.0, 1.0
    steps = np.diff(stacks[0])
    if len(stacks) > 1 or steps[0] == 0 or not np.allclose(steps, steps[0]):
        return None
    # napari truncates range / step, which can cost the slider its last plane. Binary fractions
    # divide exactly.
    first, step = (round(value * 2**36) / 2**36 for value in (stacks[0][0], steps[0]))
    return first, step
