"""What a run tells the outside while it goes."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

Level = Literal["info", "warning", "error"]


class FocusState(StrEnum):
    """How far the correction can be trusted."""

    STARTING = "starting"
    """The markers have not been measured yet."""
    LOCKED = "locked"
    """The last round measured at least one marker."""
    SEARCHING = "searching"
    """No marker was found, and there are places left to look. The last correction is held."""
    HOLDING = "holding"
    """No marker can be measured. The last correction is held."""
    OFF = "off"
    """The method is none."""


class Activity(StrEnum):
    """What the microscope is doing."""

    PREPARING = "preparing"
    MEASURING = "measuring"
    WAITING = "waiting"
    IMAGING = "imaging"
    PAUSED = "paused"
    """Standing still, and free for the user to move."""
    FINISHED = "finished"


@dataclass(frozen=True)
class Status:
    """A snapshot of a run. Reading it calls no device."""

    activity: Activity = Activity.PREPARING
    state: FocusState = FocusState.STARTING
    time_points_done: int = 0
    time_point_count: int = 0
    time_s: float = 0.0
    """Since the start of the run."""
    next_time_point_in_s: float | None = None
    end_in_s: float | None = None
    lateness_s: float = 0.0
    """Of the latest time point."""


@dataclass(frozen=True)
class Notice:
    """A warning, a change of state, or the end of the run."""

    time_s: float
    level: Level
    kind: str
    """A fixed word to filter on, such as state, marker, device or completed."""
    message: str
