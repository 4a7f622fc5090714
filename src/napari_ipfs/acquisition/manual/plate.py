"""Places a standard plate on the stage, from a few wells that the user has moved to.

The wells become ordinary positions. useq's `WellPlatePlan` cannot describe a stage whose axes are
mirrored, nor the makers' small differences in pitch, and an affine fit covers both.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Self

import numpy as np
import useq

from napari_ipfs.acquisition.manual.sites import placed
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Draft, StartingZ
from napari_ipfs.hardware import StagePosition

Well = tuple[int, int]
"""A row and a column, counted from 0."""

_WELLS_TO_TEACH = 3
_PITCH_TOLERANCE = 0.1  # standard plates differ from each other by more than 30%


@dataclass(frozen=True)
class Plate:
    """A kind of plate, the wells to image, and where some of those wells are."""

    kind: useq.WellPlate
    wells: tuple[Well, ...] = ()
    taught: Mapping[Well, StagePosition] = field(default_factory=dict)
    """The centre of each well that the user has moved to, with the cells in focus."""

    @classmethod
    def of(cls, draft: Draft) -> Self | None:
        """Return the standard plate that a draft's wells lie on, if their spacing fits one."""
        centres = well_centres(draft)
        if len(centres) < 2:
            return None
        first, *_, last = sorted(centres)
        pitch_mm = math.dist(centres[first], centres[last]) / math.dist(first, last) / 1000
        for name in sorted(useq.registered_well_plate_keys()):
            kind = useq.WellPlate.from_str(name)
            has_wells = all(row < kind.rows and column < kind.columns for row, column in centres)
            if has_wells and math.isclose(kind.well_spacing[0], pitch_mm, rel_tol=_PITCH_TOLERANCE):
                focused = {_well(p): p.z for p in draft.positions if p.z is not None}
                taught = {w: StagePosition(*centres[w], z) for w, z in focused.items() if w}
                return cls(kind, tuple(sorted(centres)), taught)
        return None

    def name(self, well: Well) -> str:
        """Return a name such as "B3"."""
        return str(self.kind.all_well_names[well])

    @property
    def known(self) -> list[Well]:
        """The wells to image whose place has been taught."""
        return [well for well in self.wells if well in self.taught]

    def next_to_teach(self) -> Well | None:
        """Return the well that tells most about the plate's place, or None if that is known."""
        known, others = self.known, [well for well in self.wells if well not in self.taught]
        if not known or not others:
            return next(iter(others), None)
        if len(known) >= _WELLS_TO_TEACH and _rank(known) == _rank(self.wells):
            return None
        # The widest triangle gives the best tilt. In a single row, the widest gap decides.
        return max(
            others,
            key=lambda well: (
                max((_area(*pair, well) for pair in combinations(known, 2)), default=0),
                min(math.dist(well, each) for each in known),
            ),
        )

    def with_taught(self, well: Well, place: StagePosition) -> Self:
        """Return a copy with a well's place. Raises an InputError if it cannot be that well."""
        pitch_um = np.multiply(self.kind.well_spacing[::-1], 1000)
        for other in (each for each in self.known if each != well):
            expected_um = math.hypot(*(np.subtract(well, other) * pitch_um))
            found_um = math.dist(place[:2], self.taught[other][:2])
            if abs(found_um - expected_um) > pitch_um.min() / 2:
                raise InputError(
                    f"This place is {found_um / 1000:.1f} mm from well {self.name(other)}, but on "
                    f"a {self.kind.name} plate, well {self.name(well)} is {expected_um / 1000:.1f} "
                    "mm from it. Move to that well first, or check the kind of plate."
                )
        return replace(self, taught={**self.taught, well: place})

    def centres_um(self) -> dict[Well, tuple[float, float]]:
        """Return the X and Y of each well to image. Raises an InputError if too few are taught."""
        if not self.wells:
            raise InputError("No well is selected. Click or drag over the wells to image.")
        if well := self.next_to_teach():
            raise InputError(f"The plate's place is not known yet. Set well {self.name(well)}.")
        known = np.array(self.known, float)
        places = np.array([self.taught[well][:2] for well in self.known])
        matrix = np.linalg.lstsq(known - known.mean(axis=0), places - places.mean(axis=0), 1e-9)[0]
        fitted = (np.array(self.wells) - known.mean(axis=0)) @ matrix + places.mean(axis=0)
        return {well: (x, y) for well, (x, y) in zip(self.wells, fitted.tolist(), strict=True)}


def with_plate(
    draft: Draft,
    plate: Plate,
    fields: useq.GridRowsColumns | None,
    field_um: tuple[float, float] | None,
) -> Draft:
    """Return the draft with a plate's wells as its positions, and a grid of `fields` in each.

    The wells that were not taught get their Z from those that were. Raises an InputError if the
    plate's place is not known, or if the fields do not fit into a well.
    """
    centres = plate.centres_um()
    if fields is not None:
        _check_fit(plate.kind, fields, field_um)
    positions = []
    for well, (x, y) in centres.items():
        position = useq.Position(
            name=plate.name(well),
            x=round(x, 1),
            y=round(y, 1),
            plate_row=well[0],
            plate_col=well[1],
        )
        positions.append(placed(position, plate.taught[well]) if well in plate.taught else position)
    gone = set(draft.names) - {position.name for position in positions}
    draft = draft.without_references(gone)
    starting_z = (draft.starting_z or StartingZ()).model_copy(update={"points": ()})
    order = [axis for axis in draft.sequence.axis_order if axis not in "tpg"]
    return replace(draft, starting_z=starting_z).with_sequence(
        stage_positions=positions, grid_plan=fields, axis_order=("t", "p", "g", *order)
    )


def well_centres(draft: Draft) -> dict[Well, tuple[float, float]]:
    """Return the mean X and Y of the positions in each well."""
    places = defaultdict(list)
    for position in draft.positions:
        if well := _well(position):
            places[well].append((position.x or 0.0, position.y or 0.0))
    means = {well: np.mean(own, axis=0) for well, own in places.items()}
    return {well: (float(x), float(y)) for well, (x, y) in means.items()}


def _well(position: useq.Position) -> Well | None:
    row, column = position.plate_row, position.plate_col
    return None if row is None or column is None else (row, column)


def _rank(wells: list[Well] | tuple[Well, ...]) -> int:
    """Return 2 if the wells span an area, 1 if they lie in a line, and 0 for one well."""
    return int(np.linalg.matrix_rank(np.subtract(wells, wells[0])))


def _area(a: Well, b: Well, c: Well) -> int:
    """Return twice the area of a triangle."""
    return abs((b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0]))


def _check_fit(
    kind: useq.WellPlate, fields: useq.GridRowsColumns, field_um: tuple[float, float] | None
) -> None:
    size_um = np.array(field_um or (0.0, 0.0))
    step_um = np.array([fields.fov_width or size_um[0], fields.fov_height or size_um[1]])
    if not step_um.all():
        raise InputError("The pixel size is unknown. Say how far apart the fields should be.")
    span_mm = (step_um * (fields.columns - 1, fields.rows - 1) + size_um) / 1000
    shares = span_mm / kind.well_size
    if (math.hypot(*shares) if kind.circular_wells else shares.max()) > 1:
        raise InputError(
            f"The fields cover {span_mm[0]:.1f} × {span_mm[1]:.1f} mm, which does not fit into a "
            f"well of {kind.well_size[0]:g} mm. Use fewer fields, or put them closer together."
        )
