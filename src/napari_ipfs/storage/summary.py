"""How a run went, in a few numbers."""

from dataclasses import dataclass
from typing import Literal, cast, get_args

import numpy as np
import pandas as pd

from napari_ipfs.storage.manifest import Manifest

Outcome = Literal["completed", "canceled", "errored", "unfinished"]


def counted(count: int, noun: str) -> str:
    """Return "1 frame" or "2 frames"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_duration(seconds: float) -> str:
    """Return a duration in the unit that a person would use."""
    if seconds < 10:
        return f"{seconds:.2g} s" if seconds >= 0.005 else "0 s"
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


@dataclass(frozen=True)
class Summary:
    """How a run went. One that is still going, or was killed, is "unfinished"."""

    outcome: Outcome
    time_points_taken: int
    time_points_planned: int
    frames_taken: int
    frames_skipped: int
    time_without_lock_s: float
    worst_lateness_s: float

    def __str__(self) -> str:
        held_s = self.time_without_lock_s
        held = f"{format_duration(held_s)} with no marker measured, " if held_s else ""
        return (
            f"Run {self.outcome}: {self.time_points_taken} of {self.time_points_planned} time "
            f"points, {self.frames_taken} frames taken, {self.frames_skipped} skipped, "
            f"{held}worst lateness {format_duration(self.worst_lateness_s)}."
        )


def outcome_of(notices: pd.DataFrame) -> Outcome:
    """Return how a run ended after its last start or resume."""
    kinds = notices["kind"][notices["kind"].isin(["resumed", *get_args(Outcome)])]
    if kinds.empty or kinds.iloc[-1] == "resumed":
        return "unfinished"
    return cast("Outcome", kinds.iloc[-1])


def time_points_begun(time_points: pd.DataFrame, frames: pd.DataFrame) -> int:
    """Count the time points in either table, because a power cut may lose rows from one."""
    return len(np.union1d(time_points["time_point"], frames["time_point"]))


def locked_rounds(drift: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """Return each round's `time_s`, and as `locked` whether it found a marker on every carrier."""
    markers = manifest.experiment.get("markers", ())
    names = {index: marker.get("carrier") or "" for index, marker in enumerate(markers)}
    by_carrier = drift.groupby(["round", drift["marker"].map(names)], dropna=False)
    carriers = by_carrier.agg(time_s=("time_s", "max"), locked=("measured", "any"))
    return carriers.groupby("round").agg(time_s=("time_s", "max"), locked=("locked", "all"))


def time_without_lock_s(drift: pd.DataFrame, manifest: Manifest, end_s: float) -> float:
    """Add up the time from each round that was not locked to the round after it."""
    if drift["measured"].all():
        return 0.0
    rounds = locked_rounds(drift, manifest)
    times = rounds["time_s"].to_numpy()
    durations = np.diff(times, append=times.max(initial=end_s))
    return float(durations[~rounds["locked"].to_numpy(bool)].sum())
