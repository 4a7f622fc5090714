"""A snapshot of a run's tables, and the results on focus that are computed from them."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_ipfs.analysis import focus_error
from napari_ipfs.analysis.following import FollowedSamples
from napari_ipfs.analysis.image_review import ImageReview
from napari_ipfs.analysis.kymograph import Kymograph
from napari_ipfs.analysis.markers import MarkerKymographs
from napari_ipfs.analysis.measure_stacks import Progress, measure_stacks
from napari_ipfs.analysis.samples import Series
from napari_ipfs.analysis.stack import Finding
from napari_ipfs.analysis.visits import tolerance_of
from napari_ipfs.experiment import chosen_carrier, markers_by_carrier, nearest_carrier
from napari_ipfs.focus import DriftField, Floats, ImageFault, ImageFinding
from napari_ipfs.storage import MarkerReplaced, Run, time_points_begun


@dataclass(frozen=True)
class Bending:
    """The shape of a carrier in the last round that measured most of its markers."""

    carrier: str | None
    time_s: float
    xy_um: Floats
    dz_um: Floats
    field: DriftField
    position_xy_um: Floats


class RunAnalysis:
    """A run's tables and kymographs. A visit is one position at one time point."""

    def __init__(
        self, run: Run, scheduler: str | None = None, progress: Progress | None = None
    ) -> None:
        self.run = run
        # Read the notices first, so that a run that ends while it is read does not look complete.
        self.notices, self.frames, self.skipped = run.notices, run.frames, run.skipped
        self.time_points, self.drift = run.time_points, run.drift
        self.followed = FollowedSamples(run.sample_focus, self._visits_shape)
        self._progress = progress or (lambda _: None)
        self.tolerance = tolerance_of(run)
        self.samples = measure_stacks(run, scheduler, progress, frames=self.frames)
        self.markers = MarkerKymographs(run)
        self.markers.add(self.drift, run.curves)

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
        """Tell whether a finding is a fault. A peak in a stack outweighs single frames."""
        if finding.fault in (None, ImageFault.SATURATED, ImageFault.DUPLICATE):
            return finding.fault is not None
        channels = self.images.channels[finding.position].get(finding.channel, ())
        kymographs = [self.samples.get((finding.position, channel)) for channel in channels]
        return not any(
            Finding.PEAK in k.findings[time_point : time_point + 1] for k in kymographs if k
        )

    @cached_property
    def best_channel(self) -> dict[int, Series]:
        """For each position with stacks, the channel that measures its focus best."""
        candidates = defaultdict(list)
        for series in self.samples:
            candidates[series[0]].append(series)
        return {
            position: max(group, key=lambda series: _channel_score(self.samples[series]))
            for position, group in candidates.items()
        }

    @cached_property
    def error_um(self) -> Floats:
        """The focus error, positions by time points. NaN where it is unknown or only bounded."""
        error = np.full(self._visits_shape, np.nan)
        for position, series in self.best_channel.items():
            error[position] = focus_error.measured_error_um(self.samples[series])
        return error

    @cached_property
    def departure_um(self) -> Floats:
        """How far each position has left its focus, positions by time points.

        The stacks are measured afresh here, so they come first. What the run measured while it
        followed the samples fills their gaps.
        """
        departure = self.followed.departure_um(self.tolerance.um)
        for position, series in self.best_channel.items():
            own = focus_error.departure_um(self.samples[series], self.tolerance.um)
            departure[position] = np.where(np.isnan(own), departure[position], own)
        return departure

    @cached_property
    def out_of_focus(self) -> NDArray[np.bool_]:
        """The visits that were measured to be out of focus."""
        return np.abs(self.departure_um) > self.tolerance.um

    @cached_property
    def visited(self) -> NDArray[np.bool_]:
        """The visits of which a frame was taken or skipped."""
        visited = np.zeros(self._visits_shape, bool)
        for table in (self.frames, self.skipped):
            index = table[["position", "time_point"]].to_numpy(int)
            visited[tuple(index[((index >= 0) & (index < visited.shape)).all(axis=1)].T)] = True
        return visited

    @cached_property
    def times_s(self) -> Floats:
        """The start of each time point, up to the latest. Missed time points are interpolated."""
        begun = self.time_points.groupby("time_point")["time_s"].min()
        begun = begun.combine_first(self.frames.groupby("time_point")["time_s"].min())
        begun = begun[(begun.index >= 0) & (begun.index < self.run.layout.time_point_count)]
        if begun.empty:
            return np.empty(0)
        times_s = np.interp(np.arange(begun.index.max() + 1), begun.index, begun.to_numpy())
        return np.maximum.accumulate(times_s)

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
        carriers = markers_by_carrier(self.run.experiment.markers)
        found = (self._bending(*each) for each in carriers.items())
        return [bending for bending in found if bending]

    def _bending(self, carrier: str | None, markers: list[int]) -> Bending | None:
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
        positions = np.reshape(self._position_xy_um[carrier], (-1, 2))
        return Bending(carrier, time_s, xy_um, heights[:, 0], field, positions)

    @cached_property
    def _position_xy_um(self) -> defaultdict[str | None, list[tuple[float, float]]]:
        """The places of the positions on each carrier."""
        experiment, places = self.run.experiment, defaultdict(list)
        for p in self.run.layout.positions:
            chosen = chosen_carrier(p.name, self.run.manifest.position_carriers)
            carrier = chosen or nearest_carrier(experiment.markers, p.x_um, p.y_um)
            places[carrier].append((p.x_um, p.y_um))
        return places

    def _marker_xy_um(self, time_s: float) -> Floats:
        markers = list(self.run.experiment.markers)
        for edit in MarkerReplaced.read_all(self.notices[self.notices["time_s"] <= time_s]):
            markers[edit.index] = edit.marker
        return np.array([(marker.x, marker.y) for marker in markers])

    @property
    def _visits_shape(self) -> tuple[int, int]:
        return len(self.run.layout.positions), self.run.layout.time_point_count


def _channel_score(kymograph: Kymograph) -> float:
    measured = np.isfinite(focus_error.measured_error_um(kymograph)).sum()
    bounded = (kymograph.findings == Finding.EDGE).sum()
    return float(measured + bounded / 2) / (2 if focus_error.is_two_peaked(kymograph) else 1)
