"""A snapshot of a run's tables, and the results on focus that are computed from them."""

import json
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_ipfs.analysis.image_review import ImageReview
from napari_ipfs.analysis.markers import MarkerKymographs
from napari_ipfs.analysis.measure_stacks import Progress
from napari_ipfs.analysis.visits import Judgement, Reason, VisitTable
from napari_ipfs.experiment import markers_by_carrier
from napari_ipfs.experiment.carriers import carrier_of
from napari_ipfs.focus import DriftField, Floats, ImageFault, ImageFinding
from napari_ipfs.focus.sample import LEARNT, STACK
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import (
    MarkerReplaced,
    Run,
    outcome_of,
    position_labels,
    time_points_begun,
    tolerance_of,
)


@dataclass(frozen=True)
class Bending:
    """The shape of a carrier in the last round that measured most of its markers."""

    carrier: str | None
    time_s: float
    xy_um: Floats
    dz_um: Floats
    field: DriftField
    position_xy_um: Floats


class XYDrift(NamedTuple):
    """Sideways drift that was not corrected."""

    um: float = 0.0
    share: float = 0.0
    """Of the field's shorter side."""


class RunAnalysis:
    """A run's tables, and its visits as `focus_by_visit` judges them.

    `table` saves measuring the stacks again, if the caller has followed the run with one.
    """

    def __init__(
        self, run: Run, table: VisitTable | None = None, progress: Progress | None = None
    ) -> None:
        self.run = run
        # Read the notices first, so that a run that ends while it is read does not look complete.
        self.notices = run.notices
        self.outcome: str = outcome_of(self.notices)
        self._progress = progress or (lambda _: None)
        self.visits = (table or VisitTable(run)).read_all(self._progress)
        self.frames, self.skipped = run.frames, run.skipped
        self.time_points, self.drift = run.time_points, run.drift
        self.tolerance = tolerance_of(run)
        self.names = [position.name for position in run.layout.positions]
        self.labels = position_labels(run)
        """Each position's name, with its condition in the plate map."""

    @cached_property
    def markers(self) -> MarkerKymographs:
        """The markers' kymographs."""
        markers = MarkerKymographs(self.run)
        markers.add(self.drift, self.run.curves)
        return markers

    @cached_property
    def images(self) -> ImageReview:
        """The checks of the images themselves."""
        return ImageReview(self.run, self.frames, self.notices, lambda: self._progress(1.0))

    @cached_property
    def image_faults(self) -> list[tuple[int, ImageFinding]]:
        """Each fault that was found here or by the run, with its time point, in order of time."""
        found = [(key[0], finding) for key, finding in self.images.findings.items()]
        faults = [each for each in (*found, *self.images.warned) if self.is_image_fault(*each)]
        return sorted(faults, key=lambda each: (each[0], each[1].position))

    def is_image_fault(self, time_point: int, finding: ImageFinding) -> bool:
        """Tell whether a finding is a fault. A sharp layer in a stack outweighs single frames."""
        if finding.fault in (None, ImageFault.SATURATED, ImageFault.DUPLICATE):
            return finding.fault is not None
        return (time_point, finding.position, finding.channel) not in self._sharp_stacks

    def picture_warning(self, time_point: int, position: int, finding: ImageFinding | None) -> str:
        """Return the words that mark a picture of a visit, given what its own check found."""
        if finding and self.is_image_fault(time_point, finding):
            return str(finding.fault)
        return str(Judgement.OUT_OF_FOCUS) if self.out_of_focus[position, time_point] else ""

    @cached_property
    def _sharp_stacks(self) -> set[tuple[int, int, str]]:
        visits = self.visits
        sharp = visits[np.isfinite(visits["sharpest_um"]) & (visits["source"] == STACK)]
        return set(sharp[["time_point", "position", "channel_name"]].itertuples(index=False))

    @cached_property
    def error_um(self) -> Floats:
        """The error from the chosen plane, positions by time points, where a stack measured it.

        The visit that defines the plane is left out, and so are probes: a probed position is imaged
        where the probe found it, so its error is zero by construction.
        """
        visits = self.visits
        is_evidence = (visits["source"] == STACK) & (visits["note"] != LEARNT)
        is_evidence &= visits["reason"] != Reason.BEYOND_STACK
        return self.by_position(visits["error_um"].where(is_evidence))

    @cached_property
    def out_of_focus(self) -> NDArray[np.bool_]:
        """The visits that are judged out of focus, positions by time points."""
        return np.asarray(self.by_position(self.visits["judgement"] == Judgement.OUT_OF_FOCUS) == 1)

    @cached_property
    def worst_first(self) -> list[int]:
        """The positions, by visits out of focus, then by those not measured, then by error."""
        unmeasured = self.by_position(self.visits["judgement"] == Judgement.NOT_MEASURED) == 1
        largest_um = np.nanmax(np.abs(self.error_um), axis=1, initial=0)
        keys = -largest_um, -unmeasured.sum(axis=1), -self.out_of_focus.sum(axis=1)
        return list(np.lexsort(keys).tolist())

    def by_position(self, values: pd.Series) -> Floats:
        """Arrange a column of `visits` as positions by time points, with NaN for no visit."""
        grid = np.full((len(self.names), self.times_s.size), np.nan)
        grid[self.visits["position"], self.visits["time_point"]] = values.to_numpy(float)
        return grid

    @cached_property
    def offsets(self) -> pd.DataFrame:
        """The most certain measurement that the run made of each visit's sample, in order."""
        rows = self.run.sample_focus.query("measured").sort_values("uncertainty_um")
        return self.visits[["time_point", "position"]].merge(
            rows.drop_duplicates(["time_point", "position"])
        )

    @cached_property
    def xy_drift(self) -> XYDrift:
        """The most that the run warned of, or that its markers show."""
        warnings = self.notices[self.notices["kind"] == NoticeKind.XY_DRIFT]
        details = map(json.loads, warnings["detail"])
        found = [XYDrift(), *(XYDrift(detail["um"], detail["share"]) for detail in details)]
        focus, layout = self.run.experiment.focus, self.run.layout
        is_corrected = focus.correct_xy or (focus.follow_sample and focus.follow_sample.xy)
        if layout.pixel_size_um and not is_corrected:  # earlier releases gave no warning
            um = np.nanmax(np.hypot(self.drift["dx_um"], self.drift["dy_um"]).to_numpy(), initial=0)
            found.append(XYDrift(um, um / (layout.pixel_size_um * min(layout.frame_shape))))
        return max(found)

    @cached_property
    def times_s(self) -> Floats:
        """The start of each time point, up to the latest. Missed time points are interpolated."""
        begun = self.time_points.groupby("time_point")["time_s"].min()
        for table in (self.frames, self.skipped):
            begun = begun.combine_first(table.groupby("time_point")["time_s"].min())
        begun = begun[(begun.index >= 0) & (begun.index < self.run.layout.time_point_count)]
        if begun.empty:
            return np.empty(0)
        times_s = np.interp(np.arange(begun.index.max() + 1), begun.index, begun.to_numpy())
        return np.asarray(np.maximum.accumulate(times_s))

    @cached_property
    def time_points_begun(self) -> int:
        """How many time points began."""
        return time_points_begun(self.time_points, self.frames)

    @cached_property
    def end_s(self) -> float:
        """The time of the last frame or measurement."""
        tables = self.frames, self.drift, self.time_points
        return max(float(table["time_s"].to_numpy().max(initial=0)) for table in tables)

    @cached_property
    def measurements(self) -> pd.DataFrame:
        """The successful rows of the drift table, at most one for each marker in each round."""
        return self.drift[self.drift["measured"]].drop_duplicates(["round", "marker"], keep="last")

    @cached_property
    def steps_um(self) -> Floats:
        """Each marker's change of Z from one round to the next, where both measured it."""
        drift = self.drift.drop_duplicates(["round", "marker"], keep="last")
        return drift.groupby("marker")["dz_um"].diff().dropna().to_numpy(float)

    @cached_property
    def bendings(self) -> list[Bending]:
        """How each carrier has tilted and bent, if two of its markers were measured together."""
        markers, chosen = self.run.experiment.markers, self.run.manifest.position_carriers
        places = defaultdict(list)
        for p in self.run.layout.positions:
            places[carrier_of(p.name, p.x_um, p.y_um, markers, chosen)].append((p.x_um, p.y_um))
        found = (
            self._bending(carrier, own, np.reshape(places[carrier], (-1, 2)))
            for carrier, own in markers_by_carrier(markers).items()
        )
        return [bending for bending in found if bending]

    def _bending(self, carrier: str | None, markers: list[int], places: Floats) -> Bending | None:
        measurements = self.measurements[self.measurements["marker"].isin(markers)]
        counts = measurements.groupby("round").size()
        if counts.empty or counts.max() < 2:
            return None
        # Half of the markers is enough, so that one lost marker does not hide the end of the run.
        enough = counts[counts >= max(2, counts.max() / 2)]
        rows = measurements[measurements["round"] == enough.index.max()]
        time_s = float(rows["time_s"].max())
        xy_um = self._marker_xy_um(time_s)[rows["marker"].to_numpy()]
        field = DriftField(xy_um.tolist())
        heights = rows[["dz_um", "z_uncertainty_um"]].to_numpy()
        field.update({i: ((0, 0, dz), sigma, np.nan) for i, (dz, sigma) in enumerate(heights)})
        return Bending(carrier, time_s, xy_um, heights[:, 0], field, places)

    def _marker_xy_um(self, time_s: float) -> Floats:
        markers = list(self.run.experiment.markers)
        for edit in MarkerReplaced.read_all(self.notices[self.notices["time_s"] <= time_s]):
            markers[edit.index] = edit.marker
        return np.array([(marker.x, marker.y) for marker in markers])
