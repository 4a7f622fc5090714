"""Shows each visit as if its sample had not moved. The raw frames are only read."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Literal, NamedTuple
from uuid import uuid4

import dask.array as da
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import ndimage

from napari_ipfs.errors import InputError
from napari_ipfs.storage.frames import FrameReader
from napari_ipfs.storage.images import FrameIndex
from napari_ipfs.storage.reader import RunReader
from napari_ipfs.storage.sample_shifts import SampleShifts

ZView = Literal["plane", "max", "stack"]
Pixels = NDArray[Any]

# The weights of four neighbouring pixels in cubic convolution (R. Keys, IEEE Trans. ASSP 29, 1153,
# 1981), as polynomials in the fraction of a pixel. Linear weights would blur by varying amounts.
_CUBIC = np.array([[-1, 3, -3, 1], [2, -5, 4, -1], [-1, 0, 1, 0], [0, 2, 0, 0]]) / 2


class Shift(NamedTuple):
    """Where a sample was at a visit, from where it was at first. NaN was not measured."""

    height_um: float = math.nan
    row_px: float = math.nan
    column_px: float = math.nan


class AlignedFrames:
    """Reads a run's frames with the measured motion removed. Any thread may read.

    Nothing is measured before `update` or `measure`, so until then each visit is as it was taken.
    """

    def __init__(self, run: RunReader) -> None:
        self._run, self._layout = run, run.layout
        self._reader = FrameReader.of(run.path, self._layout)
        self._source: SampleShifts | None = None
        self._shifts: dict[int, dict[int, Shift]] = {}
        self._measuring = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[RunReader]]:
        return AlignedFrames, (self._run,)  # for a dask worker in another process

    def update(self, stop: Callable[[], bool] = lambda: False) -> bool:
        """Measure the visits that are new, until `stop` is true. Return whether any was."""
        positions = range(len(self._run.layout.positions))
        return sum(self._update(position, stop) for position in positions) > 0

    def measure(self, positions: Sequence[int], progress: Callable[[float], object]) -> None:
        """Measure every visit to some positions. `progress` may raise, to cancel."""
        stacks = self._run.frames.groupby("position")["time_point"].nunique()
        total, done = max(sum(stacks.get(position, 0) for position in positions), 1), 0

        def advance() -> bool:
            nonlocal done
            progress(min(done / total, 1.0))
            done += 1
            return False

        for position in positions:
            self._update(position, advance)

    def shifts(self, position: int) -> pd.DataFrame:
        """Return the shift of each visit that was looked at, indexed by its time point."""
        shifts = self._shifts.get(position, {})
        return pd.DataFrame(list(shifts.values()), list(shifts), list(Shift._fields), float)

    def shift(self, position: int, time_point: int) -> Shift:
        """Return the motion that is removed from a visit."""
        return self._shifts.get(position, {}).get(time_point, Shift())

    def unaligned_axes(self, position: int, time_point: int) -> str:
        """Return the axes in which a visit is as it was taken: "XYZ", "XY", "Z" or none."""
        shift, positions = self.shift(position, time_point), self._layout.positions
        has_z = position >= len(positions) or len(positions[position].planes_um) > 1
        return "XY" * math.isnan(shift.row_px) + "Z" * (has_z and math.isnan(shift.height_um))

    def remark(self, position: int, time_point: int) -> str:
        """Return the words that mark a visit that is not aligned, or else an empty text."""
        axes = self.unaligned_axes(position, time_point)
        is_partly = not np.isnan(self.shift(position, time_point)).all()
        return axes and (f"not aligned in {axes}" if is_partly else "not aligned")

    def is_aligned(self, position: int, time_point: int) -> bool:
        """Return whether a visit is aligned in every axis that it has."""
        return not self.unaligned_axes(position, time_point)

    def read(self, position: int, index: FrameIndex) -> Pixels | None:
        """Return one plane of the aligned stack, or None if it was not taken.

        A plane that has left the stack is black, unless it is the one nearest to the chosen plane.
        """
        if position >= len(self._layout.positions) or not self._reader.find_frame(position, index):
            return None
        (time_point, channel, plane), place = index, self._layout.positions[position]
        shift, heights = self.shift(position, time_point), self._heights(position, channel)
        if len(heights) < 2 or math.isnan(shift.height_um):
            return self._moved(self._reader.read_full_size(position, index), shift)
        height_um = place.planes_um[plane] + shift.height_um
        low, high = min(heights.values()), max(heights.values())
        margin_um = (high - low) / (len(heights) - 1) / 2
        if plane != place.main_plane(channel) and not (
            low - margin_um <= height_um <= high + margin_um
        ):
            return np.zeros(self._layout.frame_shape, self._layout.dtype)
        return self._interpolated(position, time_point, channel, height_um)

    def chosen_plane(self, position: int, time_point: int, channel: int) -> Pixels | None:
        """Return the plane that the user chose, or the nearest one that the stack holds."""
        height_um = self.shift(position, time_point).height_um
        if math.isnan(height_um):
            plane = self._layout.positions[position].main_plane(channel)
            return self.read(position, (time_point, channel, plane))
        heights = self._heights(position, channel).values()
        chosen_um = min(max(0.0, min(heights)), max(heights))  # a stack may lie beside the focus
        return self._interpolated(position, time_point, channel, chosen_um + height_um)

    def projection(self, position: int, time_point: int, channel: int) -> Pixels | None:
        """Return the maximum of the planes that were taken."""
        planes = self._stored(position, time_point, channel)
        frames = (self._reader.read_full_size(position, (time_point, channel, z)) for z in planes)
        shift = self.shift(position, time_point)
        return self._moved(reduce(np.maximum, frames), shift) if planes else None

    def lazy(self, position: int, z: ZView) -> da.Array:
        """Return a position as `Run.aligned_images` does. It is measured when first computed."""
        if z not in ("plane", "max", "stack"):
            raise InputError(f'z is {z!r}. Give "plane", "max" or "stack".')
        shape, dtype = self._layout.shape(position), np.dtype(self._layout.dtype)
        leading = shape[: 3 if z == "stack" else 2]
        blocks = da.empty((*leading, 1, 1), chunks=1)
        chunks = *(1,) * len(leading), *shape[3:]
        images: da.Array = blocks.map_blocks(
            self._block,
            position,
            z,
            chunks=chunks,
            meta=np.empty((0,) * len(chunks), dtype),
            name=f"aligned-{uuid4().hex}",  # so that no cache serves a frame from too early
        )
        return images

    def _block(self, block: Pixels, position: int, z: ZView, block_id: tuple[int, ...]) -> Pixels:
        time_point, channel, plane, *_ = block_id
        is_new = time_point not in self._shifts.get(position, {})
        if is_new and self._stored(position, time_point, channel):
            self._update(position, lambda: False)
        if z == "stack":
            pixels = self.read(position, (time_point, channel, plane))
        else:
            view = self.projection if z == "max" else self.chosen_plane
            pixels = view(position, time_point, channel)
        if pixels is None:
            pixels = np.zeros(self._layout.frame_shape, self._layout.dtype)
        return pixels.reshape(block.shape[:-2] + pixels.shape)

    def _update(self, position: int, stop: Callable[[], bool]) -> bool:
        with self._measuring:
            if (layout := self._run.layout) is not self._layout:  # the plan has changed
                self._reader, self._layout = FrameReader.of(self._run.path, layout), layout
            self._source = self._source or SampleShifts(self._run)
            table = self._source.of(position, stop)[list(Shift._fields)].astype(float)
            shifts = {int(t): Shift(*values) for t, *values in table.itertuples()}
            known, self._shifts[position] = self._shifts.get(position, {}), shifts
        return not np.array_equal(list(known.values()), list(shifts.values()), equal_nan=True)

    def _heights(self, position: int, channel: int) -> dict[int, float]:
        place = self._layout.positions[position]
        return {plane: place.planes_um[plane] for plane in place.channels[channel].planes}

    def _stored(self, position: int, time_point: int, channel: int) -> list[int]:
        planes = self._heights(position, channel)
        return [z for z in planes if self._reader.find_frame(position, (time_point, channel, z))]

    def _interpolated(
        self, position: int, time_point: int, channel: int, height_um: float
    ) -> Pixels | None:
        """Mix the two planes on either side of a height. Beyond an end, take the plane there."""
        heights = self._heights(position, channel)
        planes = sorted(self._stored(position, time_point, channel), key=heights.__getitem__)
        if not planes:
            return None
        rank = float(np.interp(height_um, [heights[z] for z in planes], range(len(planes))))
        pixels, *above = (
            self._reader.read_full_size(position, (time_point, channel, planes[each]))
            for each in range(math.floor(rank), math.ceil(rank) + 1)
        )
        if above:
            pixels = pixels + rank % 1 * (above[0].astype(np.float32) - pixels)
        return self._moved(pixels, self.shift(position, time_point))

    def _moved(self, pixels: Pixels, shift: Shift) -> Pixels:
        """Move a frame back in X and Y, and return it in the type of the raw frames."""
        dtype = np.dtype(self._layout.dtype)
        for axis, shift_px in enumerate((shift.row_px, shift.column_px)):
            if abs(shift_px) > 0:
                pixels = _sampled_at(pixels, shift_px, axis)
        if dtype.kind != "f" and pixels.dtype != dtype:
            pixels = np.rint(pixels).clip(0, np.iinfo(dtype).max)
        return pixels.astype(dtype, copy=False)


def _sampled_at(pixels: Pixels, offset_px: float, axis: int) -> Pixels:
    """Return what lies `offset_px` further along an axis, and zero where the frame ends."""
    whole, size = math.floor(offset_px), pixels.shape[axis]
    weights = np.polyval(_CUBIC, offset_px - whole)
    between = ndimage.correlate1d(pixels, weights, axis, np.float32, mode="nearest", origin=-1)
    moved: Pixels = between.take(np.arange(size) + whole, axis, mode="clip")
    source = np.arange(size) + offset_px
    moved.swapaxes(0, axis)[(source < -0.5) | (source > size - 0.5)] = 0
    return moved
