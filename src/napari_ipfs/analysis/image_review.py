"""Checks the stored images of a run, as the run itself does while it takes them.

Runs of earlier releases stored no such warnings, so a few time points are always checked again.
The stored warnings add what happened in between.
"""

import json
import logging
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from napari_ipfs.focus import Image, ImageFault, ImageFinding, ImageInspector, distinct_names
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import FrameReader, PositionLayout, Run

_logger = logging.getLogger(__name__)

_MAX_TIME_POINTS = 8
_MAX_BYTES = 2e9  # fewer time points are read beyond this, but always the first and the last
_LEAST_FRAME_BYTES = 1e6  # a small frame takes as long as one of this size
_COLOURS = (" red", " green", " blue")


class ImageReview:
    """The faults of a run's images. A colour camera's three channels count as one."""

    def __init__(
        self, run: Run, frames: pd.DataFrame, notices: pd.DataFrame, keep_going: Callable[[], None]
    ) -> None:
        layout = self._layout = run.layout
        self._reader = FrameReader.of(run.path, layout)
        self.channels = [_channels_of(position) for position in layout.positions]
        """For each position, the indices on the C axis of each named channel."""
        self.time_points = self._choose_time_points(frames)
        self.findings: dict[tuple[int, int, str], ImageFinding] = {}
        """By time point, position and channel, for the images that were read, good ones too."""
        size_um = layout.pixel_size_um
        inspector = ImageInspector(
            [position.place for position in layout.positions],
            bit_depth=layout.bit_depth,
            pixel_size_um=size_um,
            field_um=size_um and size_um * min(layout.frame_shape),
        )
        self.repeated = inspector.repeated
        for time_point in self.time_points:
            inspector.start_time_point()
            for position in range(len(layout.positions)):
                keep_going()
                self._inspect(inspector, time_point, position)
        self.warned = list(stored_findings(notices, len(layout.positions)))
        """The time point and the finding of each fault that the run warned of."""

    def latest_due(self, time_point: int, position: int, channel: str) -> int:
        """Return the last time point, up to this one, at which a channel was due."""
        index = self.channels[position][channel][0]
        return time_point - time_point % self._layout.positions[position].channels[index].every

    def read(
        self, time_point: int, position: int, channel: str, plane: int | None = None
    ) -> Image | None:
        """Return a grey or colour frame, by default the one nearest to the saved focus."""
        if not self._layout.positions[position].is_part_of(time_point):
            return None
        indices = self.channels[position][channel]
        if plane is None:
            plane = self._layout.positions[position].main_plane(indices[0])
        colours = [self._reader.read_frame(position, (time_point, c, plane)) for c in indices]
        found = [colour for colour in colours if colour is not None]
        if len(found) < len(colours):
            return None
        return found[0] if len(found) == 1 else np.stack(found, axis=-1)

    def _choose_time_points(self, frames: pd.DataFrame) -> list[int]:
        taken = np.unique(frames["time_point"].to_numpy(int))
        taken = taken[(taken >= 0) & (taken < self._layout.time_point_count)]
        frame_bytes = int(np.prod(self._layout.frame_shape)) * np.dtype(self._layout.dtype).itemsize
        series = sum(len(position.channels) for position in self._layout.positions)
        affordable = _MAX_BYTES // (max(series, 1) * max(frame_bytes, _LEAST_FRAME_BYTES))
        count = min(int(np.clip(affordable, 2, _MAX_TIME_POINTS)), taken.size)
        return list(taken[np.linspace(0, taken.size - 1, count).round().astype(int)].tolist())

    def _inspect(self, inspector: ImageInspector, time_point: int, position: int) -> None:
        layout = self._layout.positions[position]
        for channel, (index, *_) in self.channels[position].items():
            due, main = self.latest_due(time_point, position, channel), layout.main_plane(index)
            for plane in sorted(layout.channels[index].planes, key=lambda z: abs(z - main)):
                if (image := self.read(due, position, channel, plane)) is not None:
                    binning = layout.channels[index].binning
                    inspector.add(position, channel, image, is_main=plane == main, binning=binning)
                if inspector.is_settled(position, channel):
                    break
        for finding in inspector.finish(position):
            due = self.latest_due(time_point, position, finding.channel)
            self.findings[due, position, finding.channel] = finding


def _channels_of(position: PositionLayout) -> dict[str, tuple[int, ...]]:
    names = [channel.name for channel in position.channels]
    stems = [name.removesuffix(_COLOURS[0]) for name in names[::3]]
    groups: list[tuple[str, tuple[int, ...]]] = [(name, (c,)) for c, name in enumerate(names)]
    if names == [stem + colour for stem in stems for colour in _COLOURS]:
        groups = [(stem, (3 * c, 3 * c + 1, 3 * c + 2)) for c, stem in enumerate(stems)]
    return dict(zip(distinct_names([n for n, _ in groups]), (i for _, i in groups), strict=True))


def stored_findings(notices: pd.DataFrame, count: int) -> Iterator[tuple[int, ImageFinding]]:
    """Yield the time point and finding of each fault that a run of `count` positions warned of."""
    rows = notices[(notices["kind"] == NoticeKind.IMAGE) & (notices["detail"] != "")]
    for time_point, detail in zip(rows["time_point"], rows["detail"], strict=True):
        try:
            findings = [
                ImageFinding(**{**values, "fault": ImageFault(values["fault"])})
                for values in json.loads(detail).get("findings", ())
            ]
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            _logger.warning("A stored warning about the images cannot be read: %r", error)
            continue
        for finding in findings:
            if finding.position in range(count) and (finding.same_as or 0) in range(count):
                yield int(time_point), finding
