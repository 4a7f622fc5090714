"""Finds the frames that the user chose for an export or a movie."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from napari_ipfs.errors import InputError
from napari_ipfs.experiment import FileWarning, quoted
from napari_ipfs.storage.frames import FrameReader
from napari_ipfs.storage.run import Run

_INDEX = ["time_point", "channel", "plane"]


@dataclass(frozen=True)
class Selection:
    """The chosen frames of one position."""

    position: int
    channels: dict[str, int]
    """Each channel's index in the position, by its name in `Layout.channel_indices`."""
    time_points: list[int]
    """In order, up to the last one that has a frame."""
    rows: pd.DataFrame
    """The rows of the frames that are on disk, indexed by time point, channel and plane."""


def select_frames(
    run: Run,
    positions: Iterable[int | str] | int | str | None,
    channels: Iterable[str] | str | None,
    time_points: Iterable[int] | None,
) -> list[Selection]:
    """Return the chosen frames of each position that has any. None chooses all.

    It raises for a choice that the run lacks, and warns of what is left out or missing.
    """
    table = frames_with_exposures(run).drop_duplicates(["position", *_INDEX], keep="last")
    layout = run.layout  # after the table, which a growing run may have extended
    if table.empty:
        raise InputError(f'"{run.path}" has no frames, so there is nothing to write.')
    positions = range(len(layout.positions)) if positions is None else positions
    known = layout.channel_indices
    names = _as_list(known if channels is None else channels)
    if unknown := [name for name in names if name not in known]:
        choices = ", ".join(map(quoted, known))
        raise InputError(f"There is no channel {quoted(unknown[0])}. The run has {choices}.")
    times = _checked_time_points(time_points, layout.time_point_count)
    tables = dict(iter(table[table["time_point"].isin(times)].groupby("position")))

    reader, selections, empty, lost = FrameReader.of(run.path, layout), [], [], 0
    for position in dict.fromkeys(map(layout.position_index, _as_list(positions))):
        own = {name: known[name][position] for name in names if position in known[name]}
        own = dict(sorted(own.items(), key=lambda item: item[1]))
        rows = tables.get(position, table[:0])
        rows = rows[rows["channel"].isin(own.values())].set_index(_INDEX).sort_index()
        if rows.empty:
            empty.append(str(position))
            continue
        is_stored = [reader.find_frame(position, at) is not None for at in rows.index]
        lost += is_stored.count(False)
        taken = [t for t in times if t <= rows.index[-1][0]]
        selections.append(Selection(position, own, taken, rows[is_stored]))
    if not selections:
        raise InputError(
            f'"{run.path}" has no frames of the chosen positions, channels and time points. '
            "Choose others."
        )
    if empty:
        message = f"These positions have no such frames, and are left out: {', '.join(empty)}."
        warnings.warn(message, FileWarning, stacklevel=3)
    if lost:
        warnings.warn(
            f'{lost} of the frames that "{run.path}" lists are missing from it, and are exported '
            "black. If it is a copy, copy it again.",
            FileWarning,
            stacklevel=3,
        )
    return selections


def frames_with_exposures(run: Run) -> pd.DataFrame:
    """Return the table of frames. Formats 1 and 2 stored no exposures, and get the planned ones."""
    sequence, frames = run.first_experiment.sequence, run.frames
    sequences = sequence, *(each.sequence for each in sequence.stage_positions if each.sequence)
    planned: dict[str, float | None] = {}
    for channel in (channel for each in sequences for channel in each.channels):
        if planned.setdefault(channel.config, channel.exposure) != channel.exposure:
            planned[channel.config] = None  # its name does not tell which exposure a frame had
    planned_ms = frames["channel_name"].map(planned).astype(float)
    return frames.assign(exposure_ms=frames["exposure_ms"].fillna(planned_ms))


def _as_list[T: (int | str)](choice: Iterable[T] | T) -> list[T]:
    return (
        list(choice) if isinstance(choice, Iterable) and not isinstance(choice, str) else [choice]
    )


def _checked_time_points(time_points: Iterable[int] | None, count: int) -> list[int]:
    chosen = set()
    for time_point in range(count) if time_points is None else time_points:
        if time_point not in range(count):
            raise InputError(f"There is no time point {time_point}. The run has 0 to {count - 1}.")
        chosen.add(int(time_point))
    return sorted(chosen)
