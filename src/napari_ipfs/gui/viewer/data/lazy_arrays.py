"""Lazy arrays over a run folder in which a frame shows as soon as it is written.

A dask array would need a task for each of up to millions of frames, and napari would cache the
black of a frame that was looked at too early.
"""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from napari_ipfs.errors import StorageError
from napari_ipfs.gui.viewer.data.axes import RunAxes, Sliders
from napari_ipfs.storage import AlignedFrames, FrameIndex, FrameReader, StoredFrame, at_full_size

_logger = logging.getLogger(__name__)

Shape = tuple[int, int]


class AlignedFrame(NamedTuple):
    """Stands in for a `StoredFrame` in the aligned view. It never equals the raw one."""

    frames: AlignedFrames
    position: int
    frame_index: FrameIndex
    unaligned_axes: str
    """It changes when the visit is measured, so that the frame is then read again."""
    shape: Shape
    binning: int = 1

    def read(self) -> NDArray[Any] | None:
        """Return the pixels, if they are on disk."""
        return self.frames.read(self.position, self.frame_index)


ShownFrame = StoredFrame | AlignedFrame


class ReadFrame(NamedTuple):
    """The pixels of one frame, in the size in which it is shown."""

    stored: ShownFrame
    pixels: NDArray[Any]


class LazyFrames(ABC):
    """Time point, position, Z, Y, X. A frame that is not on disk is zero."""

    ndim = 5

    def __init__(self, axes: RunAxes, frame_shape: Shape, dtype: DTypeLike) -> None:
        self.shape = (*axes.shape, *frame_shape)
        self.size = math.prod(self.shape)
        self.dtype = np.dtype(dtype)
        self.ready: ReadFrame | None = None
        """A frame that another thread has read ahead, so that the GUI need not wait for a disk."""

    @abstractmethod
    def stored_at(self, place: Sliders) -> ShownFrame | None:
        """Return the frame that is shown at a place, if it is on disk."""

    def frame(self, place: Sliders) -> NDArray[Any]:
        """Read the frame that is shown at a place."""
        height, width = self.shape[3:]
        try:
            if stored := self.stored_at(place):
                if (ready := self.ready) and ready.stored == stored:
                    return ready.pixels
                if (pixels := stored.read()) is not None:
                    return at_full_size(pixels, stored.binning, (height, width))
        except (OSError, StorageError) as error:
            _logger.info("The run folder cannot be read: %s", error)
        return np.zeros((height, width), self.dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[...], dtype)

    def __getitem__(self, key: Any) -> NDArray[Any]:
        key = key if isinstance(key, tuple) else (key,)
        at = next((i for i, part in enumerate(key) if part is Ellipsis), len(key))
        before, after = key[:at], key[at + 1 :]
        key = (*before, *[slice(None)] * (self.ndim - len(before) - len(after)), *after)
        picked = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        leading = [np.ravel(indices) for indices in picked[:3]]
        shape = tuple(size for indices in picked for size in np.shape(indices))

        def read(index: Sequence[int]) -> NDArray[Any]:
            place = Sliders(*(int(axis[i]) for axis, i in zip(leading, index, strict=True)))
            return np.asarray(self.frame(place)[key[3]][..., key[4]])

        counts = tuple(map(len, leading))
        if counts == (1, 1, 1):  # napari's usual request, so avoid a copy
            return read((0, 0, 0)).reshape(shape)
        result = np.empty((*counts, *np.shape(picked[3]), *np.shape(picked[4])), self.dtype)
        for index in np.ndindex(counts):
            result[index] = read(index)
        return result.reshape(shape)


class ChannelFrames(LazyFrames):
    """One channel of the sample, at every position."""

    def __init__(self, reader: FrameReader, axes: RunAxes, name: str) -> None:
        super().__init__(axes, axes.layout.frame_shape, axes.layout.dtype)
        self._reader, self._axes, self._name = reader, axes, name
        self.aligned: AlignedFrames | None = None
        """If it is set, the visits that it has measured are shown aligned."""

    def stored_at(self, place: Sliders) -> ShownFrame | None:
        """Return the frame that is shown at a place, if it is on disk."""
        if (index := self._axes.frame_at(self._name, place)) is None:
            return None
        stored = self._reader.find_frame(place.position, index)
        if stored and self.aligned:
            raw_in = self.aligned.unaligned_axes(place.position, index[0])
            shape = self._axes.layout.frame_shape
            return AlignedFrame(self.aligned, place.position, index, raw_in, shape)
        return stored


class MarkerFrames(LazyFrames):
    """One marker's region at each time point, the same at every position and level.

    `shapes` has the region of each generation that has images: a replacement has its own.
    """

    def __init__(
        self, reader: FrameReader, axes: RunAxes, marker: int, shapes: dict[int, Shape]
    ) -> None:
        height, width = np.max([(2, 2), *shapes.values()], axis=0).tolist()
        super().__init__(axes, (height, width), np.uint16)
        self._reader = reader
        self.marker, self.shapes = marker, shapes

    def stored_at(self, place: Sliders) -> StoredFrame | None:
        """Return the frame that is shown at a place, if it is on disk."""
        for generation in reversed(self.shapes):
            if stored := self._reader.find_marker_frame(self.marker, generation, place.time_point):
                return stored
        return None
