"""Gathers the frames of a visit into the stacks that show where its sample is."""

from collections import defaultdict

from napari_ipfs.acquisition.planning.plan import PlannedFrame
from napari_ipfs.acquisition.planning.sample_plan import SampleImages
from napari_ipfs.focus import Image
from napari_ipfs.focus.sample import FRAME, STACK, SampleStack
from napari_ipfs.storage import Layout, planes_to_measure, stack_of


class VisitStacks:
    """The frames of some of a position's channels, as they are stored."""

    def __init__(self, layout: Layout, position: int, images: SampleImages) -> None:
        self.position = position
        self.source = STACK if images.channels else FRAME
        self._layout, self._place = layout, layout.positions[position]
        self._planned_channels = images.channels or images.single
        self._frames: defaultdict[int, dict[int, Image]] = defaultdict(dict)
        self._is_mapped: dict[int, bool] = {}

    def add(self, planned: PlannedFrame, channel: int, image: Image, *, is_mapped: bool) -> None:
        """Keep a frame of a stored channel, if it is needed."""
        if planned.channel in self._planned_channels and planned.plane in self._planes(channel):
            self._frames[channel][planned.plane] = image
            self._is_mapped[channel] = is_mapped

    def is_begun(self, name: str) -> bool:
        """Return whether any frame of a channel was kept."""
        return any(self._place.channels[channel].name == name for channel in self._frames)

    def whole(self) -> dict[str, SampleStack]:
        """Return each stack that lacks no frame, by the name of its channel."""
        return {
            self._place.channels[channel].name: stack_of(
                self._layout, self.position, channel, frames
            )._replace(is_mapped=self._is_mapped[channel])
            for channel, frames in self._frames.items()
            if len(frames) == len(self._planes(channel))
        }

    def _planes(self, channel: int) -> list[int]:
        return planes_to_measure(self._place, channel, self.source)
