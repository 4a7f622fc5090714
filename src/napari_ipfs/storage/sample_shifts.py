"""Where each position's sample was at each visit, whether or not the run followed it.

A run that followed its samples has stored this. For any other visit it is measured now, from the
frames on disk and with the same estimator, and is kept in the run's cache.
"""

import io
import json
import logging
import math
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import pandas as pd

from napari_ipfs.atomic_write import replace_file
from napari_ipfs.focus import Floats, Image
from napari_ipfs.focus.sample import (
    FRAME,
    MIN_PLANES,
    STACK,
    Look,
    SampleFollower,
    SampleReference,
    SampleStack,
    planes_to_use,
)
from napari_ipfs.storage.edits import PositionMoved
from napari_ipfs.storage.frames import FrameReader
from napari_ipfs.storage.manifest import Layout, PositionLayout
from napari_ipfs.storage.reader import RunReader
from napari_ipfs.storage.rows import FrameRow, NoticeRow, SampleFocusRow
from napari_ipfs.storage.tables import TableTail

_logger = logging.getLogger(__name__)

_MAX_THREADS = 4  # each holds one visit's stacks in memory
_VISIT = ["time_point", "position"]
_IN_Z = ["source", "channel_name", "note", "measured", "height_um", "uncertainty_um", "sharpest_um"]
_IN_XY = ["row_px", "column_px", "xy_uncertainty_px"]


def planes_to_measure(place: PositionLayout, channel: int, source: str) -> list[int]:
    """Return the Z indices of a channel that a stack or a single frame is made of."""
    planes = planes_to_use(place.channels[channel].planes)
    return list(planes) if source == STACK else [place.main_plane(channel)]


def stack_of(
    layout: Layout, position: int, channel: int, frames: Mapping[int, Image]
) -> SampleStack:
    """Return frames of a channel, given by their Z indices, as a stack."""
    place = layout.positions[position]
    heights_um, saturation = [place.planes_um[z] for z in frames], 2.0**layout.bit_depth - 1
    return SampleStack(
        list(frames.values()), heights_um, saturation, place.channels[channel].binning
    )


def read_stacks(
    run: RunReader, position: int, time_point: int, source: str, channel: str = ""
) -> dict[str, SampleStack]:
    """Return the whole stacks of a visit, of the channels whose names begin with `channel`."""
    layout = run.layout
    reader, place, stacks = FrameReader.of(run.path, layout), layout.positions[position], {}
    for index in _channels(place, source, channel):
        planes = planes_to_measure(place, index, source)
        read = {z: reader.read_frame(position, (time_point, index, z)) for z in planes}
        if len(frames := {z: f for z, f in read.items() if f is not None}) == len(planes):
            stacks[place.channels[index].name] = stack_of(layout, position, index, frames)
    return stacks


def look_in(row: SampleFocusRow, imaged_at_px: Floats) -> Look:
    """Return the look that a row stores, given its applied offset in rows and columns."""
    return Look(
        time_s=row.time_s,
        source=row.source,
        note=row.note,
        offset_um=row.offset_um,
        place_px=(row.shift_row_px + imaged_at_px[0], row.shift_column_px + imaged_at_px[1]),
        uncertainty_um=row.uncertainty_um,
        xy_uncertainty_px=row.xy_uncertainty_px,
    )


def _channels(place: PositionLayout, source: str, name: str = "") -> list[int]:
    """Return the channels that can serve as a source, and of those the most frequent."""
    every = {
        index: channel.every
        for index, channel in enumerate(place.channels)
        if channel.name.startswith(name)
        and (source != STACK or len({place.planes_um[z] for z in channel.planes}) >= MIN_PLANES)
    }
    return [index for index in every if every[index] == min(every.values())]


@dataclass
class _Position:
    """The visits of one position, and what has been measured of them."""

    times_s: dict[int, float] = field(default_factory=dict)
    """By time point, for each visit that has a frame."""
    frame_counts: Counter[tuple[int, int]] = field(default_factory=Counter)
    """By time point and channel."""
    looks: dict[int, Look] = field(default_factory=dict)
    follower: SampleFollower | None = None
    last_s: float = -math.inf


class SampleShifts:
    """The place of each sample within its own images, in a run that may be growing."""

    def __init__(self, run: RunReader) -> None:
        self.is_behind = False
        """The last call was stopped before it had measured every stack."""
        self._run = run
        self._tails = {
            row: TableTail(run.path, row) for row in (FrameRow, SampleFocusRow, NoticeRow)
        }
        self._stored = _from_rows(self._tails[SampleFocusRow].read_new())
        self._positions: defaultdict[int, _Position] = defaultdict(_Position)
        self._moves_s: defaultdict[int, list[float]] = defaultdict(list)

    def of(self, position: int, stop: Callable[[], bool] = lambda: False) -> pd.DataFrame:
        """Return a row for each of a position's visits that was looked at, by time point.

        `height_um` is where the plane that the user chose is, on the scale of the position's
        `planes_um`, and `sharpest_um` is where a thin sample is. `row_px` and `column_px` tell how
        far the content is from where it was at first, in pixels of the run's full size. What was
        not measured is NaN. `stop` is asked before each stack.
        """
        looks = self._looks([position], stop, needs_xy=True)
        sideways = looks.dropna(subset="row_px").drop_duplicates("time_point")
        table = looks.drop_duplicates("time_point").set_index("time_point")[_IN_Z]
        return table.join(sideways.set_index("time_point")[_IN_XY]).sort_index()

    def heights(self, positions: Iterable[int] | None, stop: Callable[[], bool]) -> pd.DataFrame:
        """Return the most certain look at each visit's height, for some positions or for all."""
        looks = self._looks(positions, stop, needs_xy=False)
        return looks[looks["source"] != FRAME].drop_duplicates(_VISIT)

    def _looks(
        self, positions: Iterable[int] | None, stop: Callable[[], bool], *, needs_xy: bool
    ) -> pd.DataFrame:
        self._read_tables()
        manifest = self._run.manifest
        plans = [
            (0, manifest.experiment),
            *((r.time_point, r.experiment) for r in manifest.revisions),
        ]
        following = {start: bool(each["focus"].get("follow_sample")) for start, each in plans}
        if needs_xy and manifest.format_version < 3:  # which stored neither X nor Y
            following = {0: False}

        def is_followed(time_point: int) -> bool:
            return following[max(start for start in following if start <= time_point)]

        chosen = [*self._positions] if positions is None else [*positions]
        places = manifest.layout.positions
        sources = {p: STACK if _channels(places[p], STACK) else FRAME for p in chosen}
        wanted = [p for p in sources if needs_xy or sources[p] == STACK]
        wanted = [] if all(following.values()) else wanted

        def measure(position: int) -> bool:
            return self._measure(position, sources[position], is_followed, stop)

        # Each visit needs the one before it, so only positions can be measured side by side.
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS)) as threads:
            finished = list((threads.map if len(wanted) > 1 else map)(measure, wanted))
        self.is_behind = not all(finished)
        rows = [(t, p, *_values(v)) for p in wanted for t, v in self._positions[p].looks.items()]
        stored = self._stored
        measured = pd.DataFrame(rows, columns=stored.columns).astype(stored.dtypes)
        table = pd.concat([stored, measured], ignore_index=True)
        table = table if positions is None else table[table["position"].isin(chosen)]
        return table.sort_values(["measured", "uncertainty_um"], ascending=[False, True])

    def _read_tables(self) -> None:
        frames, looks, notices = (tail.read_new() for tail in self._tails.values())
        self._stored = pd.concat([self._stored, _from_rows(looks)], ignore_index=True)
        for position, time_s in PositionMoved.times_s(notices):
            self._moves_s[position].append(time_s)
        frames = frames[frames["position"].between(0, len(self._run.layout.positions) - 1)]
        stacks = frames.groupby([*_VISIT, "channel"], as_index=False)["time_s"].agg(["min", "size"])
        for time_point, position, channel, time_s, count in stacks.itertuples(index=False):
            self._positions[position].times_s.setdefault(time_point, time_s)
            self._positions[position].frame_counts[time_point, channel] += count

    def _measure(
        self,
        position: int,
        source: str,
        is_followed: Callable[[int], bool],
        stop: Callable[[], bool],
    ) -> bool:
        """Measure a position's visits that are new and whole, in order. Return False if stopped."""
        own, place = self._positions[position], self._run.layout.positions[position]
        if own.follower is None:
            self._load(position)
        count, latest, is_stopped = len(own.looks), max(own.times_s, default=0), False
        for time_point in sorted(t for t in own.times_s if t > max(own.looks, default=-1)):
            is_whole = [
                own.frame_counts[time_point, channel] >= len(place.channels[channel].planes)
                for channel in _channels(place, source)
            ]
            # The latest visit may still be under way.
            if is_followed(time_point) or not (all if time_point == latest else any)(is_whole):
                continue
            if is_stopped := stop():
                break
            follower = self._follower_at(position, own.times_s[time_point])
            reference = follower.references.get(source)
            name = reference.channel if reference else ""
            stacks = read_stacks(self._run, position, time_point, source, name)
            if follower.can_look(source, stacks):
                outcome = follower.look(own.last_s, source, stacks, np.zeros(3))
                follower.remember(outcome)
                follower.apply(outcome.look)
                own.looks[time_point] = outcome.look
        if len(own.looks) > count:
            self._save(position)
        return not is_stopped

    def _follower_at(self, position: int, time_s: float) -> SampleFollower:
        """Return the follower for a position's next visit: a new one, if the user has moved it."""
        own = self._positions[position]
        if not own.follower or any(own.last_s < each <= time_s for each in self._moves_s[position]):
            focus, layout = self._run.experiment.focus, self._run.layout
            own.follower = SampleFollower(focus.z_range, layout.frame_shape)
        own.last_s = time_s
        return own.follower

    def _cache(self, position: int) -> tuple[Path, str]:
        """Return a position's file in the cache, and what it must have been made from."""
        context = f"{version('napari-ipfs')} {self._run.started.isoformat()}"
        return self._run.path / "cache" / f"sample_{position:04d}.npz", context

    def _save(self, position: int) -> None:
        own, (path, context), content = (
            self._positions[position],
            self._cache(position),
            io.BytesIO(),
        )
        references = own.follower.references.values() if own.follower else ()
        arrays: dict[str, Any] = next((each.to_arrays() for each in references), {})
        looks = json.dumps([*own.looks.items()], default=float)
        np.savez(content, context=context, looks=looks, **arrays)
        try:
            path.parent.mkdir(exist_ok=True)
            replace_file(path, content.getvalue())
        except OSError as error:
            _logger.info("A result cannot be cached: %s", error)

    def _load(self, position: int) -> None:
        own, (path, context) = self._positions[position], self._cache(position)
        try:
            with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as file:
                arrays = dict(file)
            looks = {t: Look(*values) for t, values in json.loads(arrays["looks"].item())}
            reference = SampleReference.from_arrays(arrays) if "channel" in arrays else None
            if arrays["context"] != context or not looks.keys() <= own.times_s.keys():
                return
        except (OSError, EOFError, BadZipFile, ValueError, KeyError, TypeError) as error:
            _logger.debug("No cached result is used: %s", error)
            return
        own.looks = looks
        for look in looks.values():
            follower = self._follower_at(position, look.time_s)
            follower.apply(look)
            follower.references = {look.source: reference} if reference else {}


def _values(look: Look) -> tuple[object, ...]:
    """Return the columns `_IN_Z` and `_IN_XY` of a look at frames that were taken at zero."""
    in_z = math.isfinite(look.offset_um), look.offset_um, look.uncertainty_um, look.sharpest_um
    return look.source, look.channel, str(look.note), *in_z, *look.place_px, look.xy_uncertainty_px


def _from_rows(rows: pd.DataFrame) -> pd.DataFrame:
    """Return rows of the run's own table, with heights from where each visit was imaged."""
    return rows.assign(
        height_um=rows["offset_um"] - rows["applied_offset_um"],
        sharpest_um=rows["sharpest_um"] - rows["applied_offset_um"],
        row_px=rows["shift_row_px"],
        column_px=rows["shift_column_px"],
    )[[*_VISIT, *_IN_Z, *_IN_XY]]
