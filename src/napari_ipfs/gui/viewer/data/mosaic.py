"""Every position in one picture, reduced so that hundreds fit. A grid's tiles are joined."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from napari_ipfs.analysis import PIXELS_PER_BATCH
from napari_ipfs.focus import Floats
from napari_ipfs.gui.viewer.data.axes import RunAxes, Sliders
from napari_ipfs.gui.viewer.data.lazy_arrays import ChannelFrames, ShownFrame

_LONGEST_SIDE = 2048
_GAP_SHARE = 0.03
# Neighbours in a grid are this many fields apart. Nearer positions would hide each other.
_NEIGHBOUR_FIELDS = 0.25, 1.5


class Tiling:
    """Where each position lies in the mosaic.

    Neighbours form a block, in which they keep their true places. The blocks, and the positions
    that have no neighbour, stand in rows from the top left.
    """

    def __init__(self, axes: RunAxes) -> None:
        frame_shape, places = np.array(axes.layout.frame_shape), _places_px(axes)
        tree = KDTree(places / frame_shape)
        apart = tree.sparse_distance_matrix(tree, _NEIGHBOUR_FIELDS[1], np.inf).tocsr()
        count, blocks = connected_components(apart > _NEIGHBOUR_FIELDS[0])
        self.has_grid = count < len(places)
        for block in range(count):
            places[blocks == block] -= places[blocks == block].min(axis=0)
        columns, block_shape = math.ceil(math.sqrt(count)), places.max(axis=0) + frame_shape
        self.stride = math.ceil(columns * block_shape.max() / _LONGEST_SIDE)
        """A tile has every nth pixel of its frame."""
        self.tile = -(-frame_shape // self.stride)
        within = np.rint(places / self.stride).astype(int)
        pitch = within.max(axis=0) + self.tile + math.ceil(_GAP_SHARE * self.tile.max())
        self.corners = within + pitch * np.column_stack(np.divmod(blocks, columns))
        """The row and column of each position's first pixel."""
        self.shape = tuple((self.corners.max(axis=0) + self.tile).tolist())

    def position_at(self, row: float, column: float) -> int | None:
        """Return the position that is shown at a pixel, if there is one."""
        inside = (row, column) - self.corners
        found = np.flatnonzero(((inside >= 0) & (inside < self.tile)).all(axis=1))
        return int(found[-1]) if found.size else None


def _places_px(axes: RunAxes) -> Floats:
    """Return where each position's frame lies, as a row and a column of camera pixels."""
    layout = axes.layout
    stage_um = np.array([(each.x_um, each.y_um) for each in layout.positions] or [(0.0, 0.0)])
    if axes.stage_map:  # the field moves against the image
        return np.asarray(-stage_um @ axes.stage_map.for_shape(layout.frame_shape).px_per_um.T)
    return stage_um[:, ::-1] / layout.pixel_size_um if layout.pixel_size_um else 0 * stage_um


class Mosaic:
    """One channel's mosaic. A frame is read only when its tile has to change."""

    def __init__(self, tiling: Tiling, frames: ChannelFrames) -> None:
        self.is_behind = False
        self._frames, self._tiling = frames, tiling
        self._pixels = np.zeros(self._tiling.shape, frames.dtype)
        self._shown: list[ShownFrame | None] = [None] * len(tiling.corners)
        self._tiles: dict[int, NDArray[Any]] = {}
        self._tiles_per_batch = max(PIXELS_PER_BATCH // math.prod(frames.shape[3:]), 1)

    def read(self, place: Sliders, following: bool) -> NDArray[Any]:
        """Return the mosaic at a time point and level. It is the same object until it changes."""
        changes = []
        for position, shown in enumerate(self._shown):
            at = place._replace(position=position)
            stored = self._frames.stored_at(at)
            if following and not stored and at.time_point:  # its turn has not come yet
                at = at._replace(time_point=at.time_point - 1)
                stored = self._frames.stored_at(at)
            if stored != shown:
                changes.append((at, stored))
        self.is_behind = len(changes) > self._tiles_per_batch
        stride, (height, width) = self._tiling.stride, self._tiling.tile
        for rank, (at, stored) in enumerate(changes):
            is_read = stored and rank < self._tiles_per_batch  # the rest are black, never outdated
            self._shown[at.position] = stored if is_read else None
            self._tiles.pop(at.position, None)
            if is_read:
                self._tiles[at.position] = self._frames.frame(at)[::stride, ::stride].copy()
        if changes:
            self._pixels = np.zeros_like(self._pixels)  # the GUI thread holds the old one
            for position, tile in sorted(self._tiles.items()):
                top, left = self._tiling.corners[position]
                self._pixels[top : top + height, left : left + width] = tile
        return self._pixels
