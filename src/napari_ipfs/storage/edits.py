"""The changes to a run, as they are stored with their notices, in the order that they were made."""

from typing import ClassVar, Self

import pandas as pd
from pydantic import BaseModel, ConfigDict, Field

from napari_ipfs.experiment import Marker
from napari_ipfs.notices import Detail, NoticeKind


class Edit(BaseModel):
    """A change that is stored as JSON in the `detail` column of a notice."""

    model_config = ConfigDict(frozen=True, populate_by_name=True)

    kind: ClassVar[NoticeKind]

    @classmethod
    def read_all(cls, notices: pd.DataFrame) -> list[Self]:
        """Return the changes of this type in a run's notices, oldest first."""
        details = notices["detail"][notices["kind"] == cls.kind]
        return [cls.model_validate_json(detail) for detail in details]

    def detail(self) -> dict[str, object]:
        """Return the values to store."""
        return self.model_dump(by_alias=True)


class PositionMoved(Edit):
    """A position was given new coordinates."""

    kind = NoticeKind.POSITION_MOVED

    position: int
    saved: tuple[float, float, float, float | None] = Field(alias="taught")
    """X, Y and Z (µm) with the drift taken out, and the offset of the hardware lock."""
    held_um: tuple[float, float, float] | None = None
    """The drift that was taken out, if the markers were lost and it was only the last known."""

    @classmethod
    def times_s(cls, notices: pd.DataFrame) -> list[tuple[int, float]]:
        """Return the position and the time of each move in a run's notices, oldest first."""
        positions = [move.position for move in cls.read_all(notices)]
        return list(zip(positions, notices["time_s"][notices["kind"] == cls.kind], strict=True))


class DriftMissed(Edit):
    """Markers have returned, with drift that the user had already focused out at some positions."""

    kind = NoticeKind.DRIFT_MISSED

    missed_um: dict[int, tuple[float, float, float]]
    """By position, the part of the markers' drift that is not corrected there."""


class PositionsRefined(Edit):
    """The sample was looked for at some positions, before the first time point."""

    kind = NoticeKind.Z_REFINED

    z_um: dict[int, float]
    """By position, the Z that was found, with the drift taken out."""
    problems: dict[int, str]
    """By position, why none was found."""


class MarkerReplaced(Edit):
    """Another mark took the place of a marker."""

    kind = NoticeKind.MARKER_REPLACED

    index: int
    round: int
    """The round of the drift table in which the new marker was learnt."""
    generation: int
    """How many markers had this index before it."""
    marker: Marker
    prior_drift: tuple[float, float, float]
    """The drift at the new marker when it was learnt (µm)."""


def edit_in(kind: str, detail: Detail) -> Edit | None:
    """Return the change that a notice stores, if it stores one."""
    types = (each for each in Edit.__subclasses__() if each.kind == kind)
    return next((each.model_validate(detail) for each in types), None)
