"""Holds a run folder against what the virtual microscope truly did."""

import math
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from napari_ipfs import Run
from napari_ipfs.simulation.truth import Truth

INDEX = ["time_point", "position", "channel", "plane"]


def indices(table: pd.DataFrame) -> list[tuple[int, ...]]:
    """Return the frame index of each row."""
    return list(table[INDEX].itertuples(index=False, name=None))


def lost_frames(run: Run, *, finished: bool = True) -> list[str]:
    """Return a line for each frame that is not exactly one of: stored and listed, or skipped."""
    listed = Counter(indices(run.frames))
    on_disk = set()
    chunks = *run.path.glob("images/*/0/c.*.0.0"), *run.path.glob("images/*/0/c/*/*/*/0/0")
    for chunk in filter(Path.is_file, chunks):
        name = chunk.relative_to(run.path).as_posix()
        position, *binning, _, time_point, rank, plane, _, _ = map(int, re.findall(r"\d+", name))
        channel = run.layout.positions[position].channels_by_binning[max([1, *binning])][rank]
        on_disk.add((time_point, position, channel, plane))
    problems = [f"{index} is listed or stored, but not both" for index in on_disk ^ set(listed)]
    accounted = listed + Counter(indices(run.skipped))
    problems += [f"{index} is listed {n} times" for index, n in accounted.items() if n > 1]
    if finished:
        planned = {
            (time_point, p, c, plane)
            for p, position in enumerate(run.layout.positions)
            for c, channel in enumerate(position.channels)
            for time_point in range(0, run.layout.time_point_count, channel.every)
            if position.is_part_of(time_point)
            for plane in channel.planes
        }
        problems += [f"{index} is unaccounted for" for index in planned ^ set(accounted)]
    return problems


def with_truth(run: Run, true_frames: pd.DataFrame) -> pd.DataFrame:
    """Return the frames table beside the truth of the pixels that each row points to.

    Frames that a fault made all black or all white are left out, as they cannot be told apart.
    """
    frames = run.frames
    images = {p: np.asarray(run.images(p)) for p in frames["position"].unique()}
    frames["checksum"] = [Truth.checksum(images[p][t, c, z]) for t, p, c, z in indices(frames)]
    truth = true_frames.drop_duplicates("checksum").add_prefix("true_")
    frames = frames.merge(truth, how="left", left_on="checksum", right_on="true_checksum")
    return frames[~frames["true_fault"].isin(["blank_frame", "dark_frame", "saturated_frame"])]


def misfiled_frames(run: Run, true_frames: pd.DataFrame, z_tolerance_um: float = 0.05) -> list[str]:
    """Return a line for each stored frame that was not taken where and how its index says."""
    problems = []
    frames = with_truth(run, true_frames)
    frames = frames.assign(repeated=frames["checksum"].duplicated())
    for row in frames.itertuples():
        position = run.layout.positions[row.position]
        channel = position.channels[row.channel]
        x, y = position.x_um + row.correction_x_um, position.y_um + row.correction_y_um
        z = position.z_um + position.planes_um[row.plane] + channel.z_offset_um
        wrong = {
            "is not a frame that the camera took": pd.isna(row.true_checksum),
            "is stored twice": row.repeated,
            "is in another channel": row.true_channel != channel.name,
            "is from another place": not math.dist((x, y), (row.true_x_um, row.true_y_um)) < 3,
            "is from another Z": not abs(z + row.correction_z_um - row.true_z_um) < z_tolerance_um,
        }
        index = row.time_point, row.position, row.channel, row.plane
        problems += [f"{index} {problem}" for problem, is_so in wrong.items() if is_so]
    return problems


def unsafe_moves(run: Run, moves: pd.DataFrame) -> list[str]:
    """Return a line for each command past a limit, and each crossing at the higher height."""
    focus = run.experiment.focus
    low, high = focus.z_limits
    z_moves = moves[moves["device"].isin(["Z", "Piezo"])]
    outside = z_moves[~z_moves["z_um"].between(low - 1e-9, high + 1e-9)]
    problems = [f"Z went to {z:g}" for z in outside["z_um"]]
    toward = 1 if focus.toward_sample == "up" else -1
    sites = [(m.x, m.y, m.z) for m in run.experiment.markers]
    sites += [
        (p.x_um, p.y_um, p.z_um + toward * max(toward * z for z in p.planes_um))
        for p in run.layout.positions
    ]
    for move in moves[moves["device"] == "XY"].itertuples():
        *_, z = min(sites, key=lambda site: math.dist(site[:2], (move.x_um, move.y_um)))
        if toward * (move.z_um - z) > focus.max_drift + 1e-6:
            problems.append(f"XY crossed at Z = {move.z_um:g} to a place at {z:g}")
    return problems
