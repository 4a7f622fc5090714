"""What an export holds of one position, whichever format it is written in."""

import logging
import math
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_ipfs.errors import StorageError
from napari_ipfs.storage.aligned import AlignedFrames
from napari_ipfs.storage.colours import colours_for
from napari_ipfs.storage.frames import FrameReader
from napari_ipfs.storage.images import FrameIndex
from napari_ipfs.storage.liveness import is_being_written, read_progress
from napari_ipfs.storage.run import Run
from napari_ipfs.storage.selection import Selection

OnProgress = Callable[[int, int], object]
"""Gets the number of planes written so far, and the total. It may raise, to cancel."""

_BYTES_PER_PLANE = 700  # more than its TIFF directory and its OME Plane take
_INTERVAL_TOLERANCE = 0.1
_logger = logging.getLogger(__name__)


class ExportedImage:
    """The chosen frames as one TCZYX image, whose indices count only what was chosen."""

    def __init__(
        self,
        run: Run,
        selection: Selection,
        aligned: AlignedFrames | None,
        colours: Mapping[str, str],
        changes: pd.DataFrame,
    ) -> None:
        self.run, self.selection, self.aligned = run, selection, aligned
        self.layout, self._changes = run.layout, changes
        self.place = self.layout.positions[selection.position]
        self.channels = [(name, colours[name]) for name in selection.channels]
        """Each channel's name and colour."""
        self.shape = len(selection.time_points), len(self.channels), len(self.place.planes_um)
        self.plane_count = math.prod(self.shape)
        self._reader = FrameReader.of(run.path, self.layout)

    @property
    def plane_bytes(self) -> int:
        """The most that one plane takes on disk."""
        pixels = math.prod(self.layout.frame_shape)
        return pixels * np.dtype(self.layout.dtype).itemsize + _BYTES_PER_PLANE

    @cached_property
    def planes(self) -> pd.DataFrame:
        """The indices, time, exposure and stage position of each plane that was taken."""
        rows = self.selection.rows.reset_index()
        return rows.assign(
            t=np.searchsorted(self.selection.time_points, rows["time_point"]),
            c=np.searchsorted(list(self.selection.channels.values()), rows["channel"]),
            z=rows["plane"],
        )[["t", "c", "z", "time_point", "time_s", "exposure_ms", "x_um", "y_um", "z_um"]]

    @property
    def interval_s(self) -> float | None:
        """The time between time points, if one such time is true of them all."""
        begun_s = self.planes.groupby("t")["time_s"].min()
        if len(begun_s) < 2:
            return None
        ranks, times_s = begun_s.index.to_numpy(), begun_s.to_numpy()
        first, second = self.selection.time_points[:2]
        planned_s = self.layout.interval_s * (second - first)
        for step_s in (planned_s, round(float(np.ptp(times_s) / np.ptp(ranks)), 3)):
            if np.ptp(times_s - step_s * ranks) < _INTERVAL_TOLERANCE * step_s:
                return step_s
        return None

    def read(self, at: FrameIndex) -> NDArray[Any] | None:
        """Return a plane at full size, or None if it was not taken."""
        selection = self.selection
        index = selection.time_points[at[0]], list(selection.channels.values())[at[1]], at[2]
        if index not in selection.rows.index:
            return None
        read = self.aligned.read if self.aligned else self._reader.read_full_size
        return read(selection.position, index)

    def details(self) -> Iterator[tuple[str, str]]:
        """Yield a title and a text for each fact that the formats have no field for."""
        position, time_points = self.selection.position, self.selection.time_points
        yield "Images", "Aligned in X, Y and Z by interpolation" if self.aligned else "Raw"
        if self.aligned:
            taken = self.selection.rows.index.unique("time_point")
            as_taken = [str(t) for t in taken if not self.aligned.is_aligned(position, t)]
            yield "Time points of the run that are not aligned", ", ".join(as_taken) or "none"
        if time_points[-1] >= len(time_points):
            yield "Time points of the run", ", ".join(map(str, time_points))
        if condition := self.run.experiment.condition_of(self.place.name):
            yield "Condition", condition
        for name, index in self.selection.channels.items():
            if (binning := self.place.channels[index].binning) > 1:
                yield f"Enlarged {binning} times, because it had more binning", name
        for time_s, kind, text in self._changes[["time_s", "kind", "text"]].to_numpy():
            yield f"{kind.capitalize()} at {time_s:.0f} s", text


def exported_images(
    run: Run,
    selections: Sequence[Selection],
    aligned: bool,
    colours: Mapping[str, str] | None,
    on_progress: OnProgress,
) -> list[ExportedImage]:
    """Return an image for each position. For aligned ones, the samples are measured first."""
    colours, changes = colours_for(run.layout.channel_indices, colours), run.changes
    frames = AlignedFrames(run) if aligned else None
    images = [ExportedImage(run, each, frames, colours, changes) for each in selections]
    if frames:
        total = sum(image.plane_count for image in images)
        frames.measure([each.position for each in selections], lambda _: on_progress(0, total))
    return images


def require_space(folder: Path, images: Sequence[ExportedImage]) -> None:
    """Raise unless the disk holds these images, and all that a run on it has still to write."""
    needed_bytes = sum(image.plane_count * image.plane_bytes for image in images)
    run, layout = images[0].run, images[0].layout
    for place in (folder, *folder.absolute().parents):
        try:
            free_bytes = shutil.disk_usage(place).free
            is_same_disk = place.stat().st_dev == run.path.stat().st_dev
        except OSError as error:  # usually because the folder does not exist yet
            _logger.debug("The free space is unknown, so the parent folder is asked: %s", error)
            continue
        free = f"{free_bytes / 1e6:,.0f} MB free"
        if is_same_disk and is_being_written(run.path, read_progress(run.path)):
            channels = [channel for each in layout.positions for channel in each.channels]
            planes = sum(len(each.planes) / each.every / each.binning**2 for each in channels)
            time_points = layout.time_point_count - int(run.frames["time_point"].max())
            kept_bytes = int(planes * time_points * images[0].plane_bytes)
            free_bytes -= kept_bytes
            free += f", and the run that is going on still needs {kept_bytes / 1e6:,.0f} MB"
        if free_bytes < needed_bytes:
            raise StorageError(
                f'The export needs {needed_bytes / 1e6:,.0f} MB. "{folder}" has {free}. '
                "Choose another disk, or fewer positions."
            )
        return
