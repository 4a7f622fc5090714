"""Reads single frames of a run, so that no other package needs to know how they are stored."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from napari_ipfs.errors import StorageError
from napari_ipfs.storage.images import ChunkPaths, FrameIndex, open_image
from napari_ipfs.storage.manifest import Layout, count_references, marker_path, position_path

_logger = logging.getLogger(__name__)

_Shape = tuple[int, int]


class StoredFrame(NamedTuple):
    """A frame that was found on disk. Two of these are equal if they are the same frame."""

    path: Path
    shape: _Shape
    dtype: str
    binning: int = 1

    def read(self) -> NDArray[Any] | None:
        """Return the pixels. If the file is gone or incomplete, log that and return None."""
        # Not read through zarr, which returns zeros for a missing file.
        try:
            pixels = np.fromfile(self.path, np.dtype(self.dtype).newbyteorder("<"))
            return pixels.reshape(self.shape).astype(self.dtype, copy=False)
        except (OSError, ValueError) as error:
            _logger.info('The frame "%s" cannot be read: %s', self.path, error)
            return None


def at_full_size(pixels: NDArray[Any], binning: int, shape: tuple[int, ...]) -> NDArray[Any]:
    """Repeat each pixel of a binned frame, and crop it or pad it with zeros to a shape."""
    if binning > 1:
        pixels = pixels.repeat(binning, axis=-2).repeat(binning, axis=-1)[
            ..., : shape[0], : shape[1]
        ]
    margins = [(0, side - have) for side, have in zip(shape, pixels.shape[-2:], strict=True)]
    return np.pad(pixels, [(0, 0)] * (pixels.ndim - 2) + margins) if np.any(margins) else pixels


@dataclass(frozen=True)
class FrameReader:
    """Finds the frames of a run folder, which may still be growing.

    It is small and can be pickled, so it can be sent to a worker on another computer.
    """

    folder: Path
    frame_shape: _Shape
    """The shape of a sample frame at full size."""
    dtype: str
    """The type of a sample frame's pixels. Marker frames are always uint16."""
    _regrouped: Mapping[tuple[int, int], tuple[int, int, _Shape]] = field(repr=False, compare=False)
    """By position and channel: the binning, the index in the image of that binning, and the
    shape. Only positions that have a binned channel are listed."""
    _marker_shapes: dict[Path, _Shape] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )
    _chunks: ChunkPaths = field(default_factory=ChunkPaths, init=False, repr=False, compare=False)

    @classmethod
    def of(cls, folder: Path, layout: Layout) -> Self:
        """Return the reader for a run, given `run.path` and `run.layout`."""
        regrouped = {
            (p, channel): (binning, rank, layout.channel_shape(p, channel))
            for p, position in enumerate(layout.positions)
            if any(channel.binning > 1 for channel in position.channels)
            for binning, channels in position.channels_by_binning.items()
            for rank, channel in enumerate(channels)
        }
        return cls(folder, layout.frame_shape, layout.dtype, regrouped)

    def locate(self, position: int, index: FrameIndex) -> StoredFrame:
        """Return where a sample frame belongs, whether it is on disk or not."""
        time_point, channel, plane = index
        usual = 1, channel, self.frame_shape
        binning, rank, shape = self._regrouped.get((position, channel), usual)
        image = position_path(self.folder, position, binning)
        path = self._chunks.of(image, (time_point, rank, plane))
        return StoredFrame(path, shape, self.dtype, binning)

    def find_frame(self, position: int, index: FrameIndex) -> StoredFrame | None:
        """Return a sample frame, or None if it is not on disk."""
        stored = self.locate(position, index)
        return stored if stored.path.exists() else None

    def read_frame(self, position: int, index: FrameIndex) -> NDArray[Any] | None:
        """Return a sample frame's own pixels. If they cannot be read, log that and return None."""
        return self.locate(position, index).read()

    def read_full_size(self, position: int, index: FrameIndex) -> NDArray[Any]:
        """Return a sample frame that is on disk, enlarged if it is binned."""
        stored = self.locate(position, index)
        if (pixels := stored.read()) is None:
            raise StorageError(
                f'Frame {index} of position {position} in "{self.folder}" is damaged, or cannot '
                "be read. Restore it from a copy, or leave out that position or time point."
            )
        return at_full_size(pixels, stored.binning, self.frame_shape)

    def marker_shapes(self, marker: int) -> dict[int, _Shape]:
        """Return the frame shape of each generation of a marker that has images, oldest first."""
        return {
            generation: shape
            for generation in range(count_references(self.folder, marker))
            if (shape := self._marker_shape(marker_path(self.folder, marker, generation)))
        }

    def find_marker_frame(
        self, marker: int, generation: int, time_point: int
    ) -> StoredFrame | None:
        """Return a marker's region at a time point, or None if it is not on disk."""
        image = marker_path(self.folder, marker, generation)
        path = self._chunks.of(image, (time_point, 0, 0))
        shape = self._marker_shape(image) if path.exists() else None
        return StoredFrame(path, shape, "uint16") if shape else None

    def _marker_shape(self, image: Path) -> _Shape | None:
        if image not in self._marker_shapes and (array := open_image(image)) is not None:
            self._marker_shapes[image] = array.shape[-2], array.shape[-1]
        return self._marker_shapes.get(image)
