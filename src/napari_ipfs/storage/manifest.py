"""The manifest of a run folder (run.json), and the paths of the folder's files."""

import itertools
import math
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from napari_ipfs.errors import InputError, StorageError
from napari_ipfs.experiment import quoted
from napari_ipfs.focus import Place
from napari_ipfs.focus.lock import StageMap
from napari_ipfs.storage.files import exists, read_file

FORMAT_VERSION = 3

MANIFEST = "run.json"
EXPERIMENT = "experiment.yaml"
STAGE_MAP = "stage_map.npz"
LOG = "run.log"
LOCK = "run.lock"
PENDING_FRAME = "frames.pending"
UNLISTED = "unlisted"
EARLIER = "earlier"


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True)


class ChannelLayout(_Frozen):
    """One entry of a position's C axis. A colour camera has three for each channel."""

    name: str
    planes: tuple[int, ...]
    """The Z indices that it is imaged at."""
    every: int = 1
    """It is imaged at every nth time point."""
    z_offset_um: float = 0.0
    binning: int = 1
    """How many pixels of the run's full size one of its own pixels is wide."""
    frame_shape: tuple[int, int] | None = None
    """The shape of its frames, if it is binned."""


class PositionLayout(_Frozen):
    """One position, or one tile of a grid, as the user saved it."""

    name: str
    x_um: float
    y_um: float
    z_um: float
    """The Z that the user saved, or the middle of an absolute stack."""
    planes_um: tuple[float, ...]
    """Height of each Z index above `z_um`."""
    channels: tuple[ChannelLayout, ...]
    added_at: int = 0
    """The first time point that it is part of."""
    dropped_at: int | None = None
    """The first time point that it is not part of any more, if the user has dropped it."""

    def is_part_of(self, time_point: int) -> bool:
        """Return whether a time point includes this position."""
        return time_point in self.time_points(time_point + 1)

    def time_points(self, count: int) -> range:
        """Return the time points that include this position, in a run that has `count`."""
        end = count if self.dropped_at is None else min(count, self.dropped_at)
        return range(self.added_at, end)

    @property
    def place(self) -> Place:
        """The position as the checks of its images know it."""
        return Place(self.x_um, self.y_um, self.z_um, frozenset(c.name for c in self.channels))

    @property
    def channels_by_binning(self) -> dict[int, list[int]]:
        """The channels of each binning, which are stored in an image of their own."""
        groups: dict[int, list[int]] = {}
        for index, channel in enumerate(self.channels):
            groups.setdefault(channel.binning, []).append(index)
        return groups

    def translation_um(self, stage_map: StageMap | None) -> tuple[float, float]:
        """Return the stage coordinates as Y and X along the frame's rows and columns.

        If the run has not measured how the camera is turned, they are the stage's own Y and X.
        """
        axes = np.array([[0, 1], [1, 0]])
        if stage_map and stage_map.directions == 2:
            turned = -stage_map.px_per_um  # the field moves against the image's content
            is_swapped = abs(turned[0, 0] * turned[1, 1]) > abs(turned[0, 1] * turned[1, 0])
            axes = np.sign(turned) * (1 - axes if is_swapped else axes)
        y_um, x_um = axes @ (self.x_um, self.y_um)
        return float(y_um), float(x_um)

    def main_plane(self, channel: int) -> int:
        """Return the Z index of a channel's plane that is nearest to the saved focus."""
        return min(self.channels[channel].planes, key=lambda z: abs(self.planes_um[z]))

    @property
    def z_step_um(self) -> float | None:
        """The distance between the planes, if there is one such distance."""
        steps = [after - before for before, after in itertools.pairwise(self.planes_um)]
        is_even = steps and all(math.isclose(step, steps[0], rel_tol=1e-5) for step in steps)
        return (round(abs(steps[0]), 9) or None) if is_even else None


class Layout(_Frozen):
    """The shape of a run's images."""

    time_point_count: int
    interval_s: float
    """The first interval. The tables hold the true times."""
    has_one_interval: bool = True
    """Whether the plan keeps that interval. Formats 1 and 2 do not tell."""
    positions: tuple[PositionLayout, ...]
    frame_shape: tuple[int, int]
    """The full size: that of the channels with the least binning. `pixel_size_um` is theirs."""
    dtype: str
    bit_depth: int
    pixel_size_um: float | None

    def shape(self, position: int) -> tuple[int, int, int, int, int]:
        """Return the TCZYX shape of a position's images."""
        layout = self.positions[position]
        return self.time_point_count, len(layout.channels), len(layout.planes_um), *self.frame_shape

    def channel_shape(self, position: int, channel: int) -> tuple[int, int]:
        """Return the shape in which a channel's frames are stored."""
        return self.positions[position].channels[channel].frame_shape or self.frame_shape

    @property
    def channel_indices(self) -> dict[str, dict[int, int]]:
        """For each channel's name, made distinct, its index in each position that has it."""
        indices: dict[str, dict[int, int]] = {}
        for p, position in enumerate(self.positions):
            names = [channel.name or "Camera" for channel in position.channels]
            for c, name in enumerate(names):
                count = names[: c + 1].count(name)
                indices.setdefault(f"{name} ({count})" if count > 1 else name, {})[p] = c
        return indices

    def position_index(self, position: int | str) -> int:
        """Return the index of a position that is given by its index or its name."""
        found = [i for i, each in enumerate(self.positions) if position in (i, each.name)]
        if not found:
            shown = quoted(position) if isinstance(position, str) else position
            raise InputError(
                f"There is no position {shown}. Give a name, or an index from 0 to "
                f"{len(self.positions) - 1}."
            )
        if len(found) > 1:
            raise InputError(
                f"Several positions are named {quoted(position)}. Give the index of one: "
                f"{', '.join(map(str, found))}."
            )
        return found[0]


def is_evenly_spaced(times_s: Sequence[float]) -> bool:
    """Return whether planned times have one interval."""
    return len({round(later - earlier, 3) for earlier, later in itertools.pairwise(times_s)}) < 2


class AddedPosition(_Frozen):
    """A position that the user added to a run that had begun."""

    name: str
    given_um: tuple[float, float, float]
    """X, Y and Z as the user gave them."""
    drift_um: tuple[float, float, float] | None = None
    """The drift that `given_um` includes. It is None until the markers have been measured."""
    lock_offset: float | None = None
    like: int
    """The position whose channels, planes and properties it has."""


class PlanRevision(_Frozen):
    """A change that the user made to the plan of a run that had begun."""

    time_point: int
    """The first time point that it applies to."""
    description: str
    experiment: dict[str, Any]
    """The experiment afterwards, whose time plan the run then follows."""
    added: tuple[AddedPosition, ...] = ()
    dropped: tuple[int, ...] = ()
    exposures_ms: dict[str, float] = {}
    """The new exposures, by the name of the channel."""

    def applied_to(
        self, positions: Sequence[PositionLayout], *, without_drift: bool = False
    ) -> tuple[PositionLayout, ...]:
        """Return the positions afterwards. Added ones come last, and dropped ones stay listed."""
        revised = list(positions)
        for added in self.added:
            drift_um = (added.drift_um if without_drift else None) or (0.0, 0.0, 0.0)
            x, y, z = (a - b for a, b in zip(added.given_um, drift_um, strict=True))
            place = {"name": added.name, "x_um": x, "y_um": y, "z_um": z}
            span = {"added_at": self.time_point, "dropped_at": None}
            revised.append(positions[added.like].model_copy(update=place | span))
        for index in self.dropped:
            revised[index] = revised[index].model_copy(update={"dropped_at": self.time_point})
        return tuple(revised)


class Manifest(_Frozen):
    """The contents of run.json: written first, and replaced atomically when the plan changes."""

    format_version: int = FORMAT_VERSION
    written_by: str
    started: datetime
    """The moment that every `time_s` counts from."""
    experiment: dict[str, Any]
    """As the run was started."""
    layout: Layout
    """With every revision applied."""
    microscope: dict[str, Any] = {}
    """The devices and settings at the start, which a resume restores."""
    revisions: tuple[PlanRevision, ...] = ()

    @property
    def position_carriers(self) -> dict[str, str]:
        """The carriers that the user chose, for added and dropped positions too."""
        experiments = self.experiment, *(revision.experiment for revision in self.revisions)
        return {
            k: v for each in experiments for k, v in (each.get("position_carriers") or {}).items()
        }

    def revised(self, revisions: Sequence[PlanRevision], times_s: Sequence[float]) -> Manifest:
        """Return the manifest after some revisions, which lead to these times."""
        positions = self.layout.positions
        for revision in revisions:
            positions = revision.applied_to(positions, without_drift=True)
        changes = {
            "positions": positions,
            "time_point_count": len(times_s),
            "has_one_interval": is_evenly_spaced(times_s),
        }
        if revisions[0].time_point <= 1:  # the first interval is still to come
            changes["interval_s"] = times_s[1] if len(times_s) > 1 else 0.0
        return self.model_copy(
            update={
                "layout": self.layout.model_copy(update=changes),
                "revisions": (*self.revisions, *revisions),
            }
        )


class _Version(BaseModel):
    format_version: int


def read_manifest(folder: Path) -> Manifest:
    """Read a run folder's manifest, or say why the folder is not a run that we can open."""
    try:
        content = read_file(folder / MANIFEST)
    except OSError as error:
        raise StorageError(
            f'"{folder}" is not a run folder: its {MANIFEST} cannot be read ({error.strerror}). '
            "Give the folder that the run was written to."
        ) from error
    try:
        version = _Version.model_validate_json(content).format_version
        if version > FORMAT_VERSION:
            raise StorageError(
                f'"{folder}" has format version {version}, and this napari-ipfs reads up to '
                f"{FORMAT_VERSION}. Upgrade napari-ipfs."
            )
        return Manifest.model_validate_json(content)
    except ValidationError as error:
        raise StorageError(
            f'"{folder / MANIFEST}" is damaged, or is not from napari-ipfs. Restore it from a '
            "copy. The images still open in any OME-Zarr reader."
        ) from error


# Paths are made of indices alone, so that no user's text ever becomes a file name.
def position_path(folder: Path, position: int, binning: int = 1) -> Path:
    """Return the OME-Zarr image of a position's channels that have this binning."""
    return folder / "images" / f"p{position:04d}{f'_bin{binning}' if binning > 1 else ''}.ome.zarr"


def marker_path(folder: Path, marker: int, generation: int) -> Path:
    """Return the OME-Zarr image of a marker. Each replacement is a new generation."""
    return folder / "markers" / f"m{marker:03d}_{generation}.ome.zarr"


def reference_path(folder: Path, marker: int, generation: int) -> Path:
    """Return the file that holds a marker's reference."""
    return folder / "markers" / f"m{marker:03d}_{generation}.npz"


def sample_reference_path(folder: Path, position: int, source: str) -> Path:
    """Return the file that holds what is remembered of a position's sample."""
    return folder / "samples" / f"p{position:04d}_{source}.npz"


def count_references(folder: Path, marker: int) -> int:
    """Return how many generations of a marker have a reference on disk."""
    return next(g for g in itertools.count() if not exists(reference_path(folder, marker, g)))
