"""A run as its user gets it: the tables of `RunReader`, and the images as lazy arrays."""

from os import PathLike
from pathlib import Path
from typing import Any, Literal

import dask.array as da
import numpy as np
import pandas as pd
import zarr

from napari_ipfs.errors import InputError
from napari_ipfs.storage.aligned import AlignedFrames
from napari_ipfs.storage.frames import at_full_size
from napari_ipfs.storage.images import open_image
from napari_ipfs.storage.manifest import marker_path, position_path
from napari_ipfs.storage.reader import RunReader, generation_count


class Run(RunReader):
    """A run folder. Images are lazy, and each table is read again on each access.

    `run`, `resume` and `open_run` return one. Reading a damaged table raises `StorageError`.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        super().__init__(Path(path).expanduser().absolute())

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    def images(self, position: int, channel: int | None = None) -> da.Array:
        """Return a position's images as TCZYX. Frames that were not taken are zero.

        A channel with more binning than the others is enlarged, by repeating its pixels.

        Parameters
        ----------
        position
            Its index.
        channel
            An index on the C axis, to get that channel alone as TZYX, in its own size.

        Raises
        ------
        IndexError
            If there is no such position.
        """
        layout, count = self.layout, len(self.layout.positions)
        if not -count <= position < count:
            raise IndexError(f"There is no position {position}: the run has {count}.")
        place, own_size = layout.positions[position], dict[int, da.Array]()
        for binning, channels in place.channels_by_binning.items():
            image = _lazy(_position_array(self, position % count, binning))
            if channel is None and image.shape[1:] == layout.shape(position)[1:]:
                return image
            own_size |= {index: image[:, rank] for rank, index in enumerate(channels)}
        if channel is not None:
            return own_size[range(len(own_size))[channel]]
        chunks, meta = (1, 1, *layout.frame_shape), np.empty((0,) * 4, layout.dtype)
        enlarged = [
            own_size[c].map_blocks(at_full_size, each.binning, chunks[2:], chunks=chunks, meta=meta)
            for c, each in enumerate(place.channels)
        ]
        return da.stack(enlarged, axis=1)  # type: ignore[no-any-return]

    def aligned_images(
        self, position: int | str, *, z: Literal["plane", "max", "stack"] = "plane"
    ) -> da.Array:
        """Return a position's images as TCYX, with the measured motion of its sample removed.

        A visit that could not be measured is as it was taken, and `alignment` tells which those
        are. What has left the field is zero, and so are frames that were not taken. If the run
        did not follow its samples, they are measured when an image is first computed.

        Parameters
        ----------
        position
            Its index or its name.
        z
            "plane" interpolates the plane that the user chose, "max" gives the maximum projection,
            and "stack" gives the whole aligned stack as TCZYX.

        Raises
        ------
        InputError
            If there is no such position, or the run has no frames.
        """
        index = self.layout.position_index(position)
        if self.frames.empty:
            raise InputError(f'"{self.path}" has no frames, so there is nothing to align.')
        return AlignedFrames(self).lazy(index, z)

    def alignment(self, position: int | str) -> pd.DataFrame:
        """Return a row for each visit to a position, with what `aligned_images` removes.

        The columns are `time_point`, `height_um`, `row_px`, `column_px` and `aligned`. A shift
        that could not be measured is NaN, and `aligned` is then false.

        Parameters
        ----------
        position
            Its index or its name.
        """
        index, aligned = self.layout.position_index(position), AlignedFrames(self)
        taken = pd.Index(self.frames.query(f"position == {index}")["time_point"]).unique()
        aligned.measure([index], lambda _: None)
        table = aligned.shifts(index).reindex(taken).reset_index()
        return table.assign(aligned=[aligned.is_aligned(index, t) for t in taken])

    def marker_images(self, marker: int) -> da.Array:
        """Return a marker's region at each time point as TYX, zero where there is none.

        Parameters
        ----------
        marker
            Its place in the experiment's list.
        """
        marker = range(len(self.experiment.markers))[marker]
        paths = (marker_path(self.path, marker, g) for g in range(generation_count(self, marker)))
        arrays = (array for array in map(open_image, paths) if array is not None)
        generations: list[da.Array] = [_lazy(array)[:, 0, 0] for array in arrays]
        if len(generations) == 1:
            return generations[0]
        # A replacement has a region of its own size, and images at later time points.
        height, width = np.max([(1, 1), *(array.shape[1:] for array in generations)], axis=0)
        shape = self.layout.time_point_count, height, width
        images = da.zeros(shape, dtype=np.uint16, chunks=(1, -1, -1))
        for array in generations:
            padding = (0, 0), (0, height - array.shape[1]), (0, width - array.shape[2])
            images = da.maximum(images, da.pad(array, padding).rechunk(images.chunks))
        return images  # type: ignore[no-any-return]


def open_run(path: str | PathLike[str]) -> Run:
    """Open a run folder, finished or still running. No image is read until it is computed.

    Parameters
    ----------
    path
        The run folder.

    Raises
    ------
    StorageError
        If it is not a run folder, is damaged, or needs a later version of napari-ipfs.

    Examples
    --------
    >>> from napari_ipfs import open_run
    >>> run = open_run("friday")
    >>> run.images(0).ndim  # time, channel, Z, Y and X
    5
    """
    return Run(path)


def _position_array(run: Run, position: int, binning: int) -> zarr.Array[Any]:
    """Return the TCZYX zarr array of one binning, which shows new frames as they are written."""
    array = open_image(position_path(run.path, position, binning))
    if array is None:  # the run was killed while it made its folder
        layout = run.layout
        channels = layout.positions[position].channels_by_binning[binning]
        time_points, _, planes, _, _ = layout.shape(position)
        shape = time_points, len(channels), planes, *layout.channel_shape(position, channels[0])
        return zarr.zeros(shape, dtype=layout.dtype, chunks=(1, 1, 1, *shape[3:]))
    return array


def _lazy(array: zarr.Array[Any]) -> da.Array:
    # A fresh name each time, so that no cache serves a frame from before it was written.
    lazy: da.Array = da.from_array(
        array, chunks=array.chunks, name=False, inline_array=True, meta=np.empty(0, array.dtype)
    )
    return lazy
