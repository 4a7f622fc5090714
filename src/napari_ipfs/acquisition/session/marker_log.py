"""Stores the tracker's results in the run folder, and gives stored ones back to a tracker."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ipfs.acquisition.session.state import Interruption, MarkerRound, RunState
from napari_ipfs.notices import Notice, NoticeKind
from napari_ipfs.storage import (
    CurveRow,
    DriftRow,
    MarkerReplaced,
    Run,
    generation_count,
    read_reference,
    read_stage_map,
)
from napari_ipfs.tracking import FocusState, Measurement, Shift, TrackedMarker, Tracker

_NO_REFERENCE = "{subject} was replaced, but the new reference is missing. The old marker is used."


class MarkerLog:
    """Makes a run's `tracker`, and writes its measurements, references and marker images."""

    def __init__(self, run: RunState) -> None:
        self._writer, self._notice_log, self._clock = run.writer, run.notifier, run.clock
        self._measurement_count = 0
        self._unstored_images: dict[int, NDArray[Any]] = {}
        markers, stored = run.editor.current.experiment.followed_markers, Run(run.writer.folder)
        self.tracker = tracker = Tracker(
            markers, run.focus, run.microscope, run.notifier, self, run.control.raise_if_paused
        )
        tracker.stage_map = read_stage_map(stored)
        for index, marker in enumerate(markers):
            if generation_count(stored, index):
                tracker.use_reference(index, marker, 0, read_reference(stored, index, 0))

    def marker_learnt(self, tracked: TrackedMarker) -> None:
        """Store a new reference, and wait for the disk: a resume could not work without it."""
        self._writer.add_reference(tracked.index, tracked.generation, tracked.reference())
        self._writer.wait()
        self._writer.raise_if_failed()

    def marker_replaced(self, tracked: TrackedMarker, round_number: int) -> None:
        """Store that the user has replaced a marker."""
        marker = tracked.marker
        self._unstored_images.pop(tracked.index, None)
        edit = MarkerReplaced(
            index=tracked.index,
            round=round_number,
            generation=tracked.generation,
            marker=marker,
            prior_drift=tracked.prior_drift,
        )
        message = f"{tracked.label} is now the mark at ({marker.x:g}, {marker.y:g}, {marker.z:g})."
        self._notice_log.emit("info", edit.kind, message, edit.detail())

    def marker_measured(
        self, tracked: TrackedMarker, result: Measurement, round_number: int
    ) -> None:
        """Store a measurement, and the reference too if the measurement renewed it."""
        drift = result.drift or Shift(math.nan, math.nan, math.nan)
        if math.isnan(result.xy_uncertainty_um):
            drift = drift._replace(x=math.nan, y=math.nan)
        number, now = self._measurement_count, self._clock.now()
        self._measurement_count += 1
        row = DriftRow(
            measurement=number,
            round=round_number,
            time_point=self._notice_log.time_point,
            time_s=now,
            marker=tracked.index,
            marker_name=tracked.marker.name or "",
            measured=result.drift is not None,
            dx_um=float(drift.x),
            dy_um=float(drift.y),
            dz_um=float(drift.z),
            z_um=float(tracked.marker.z - tracked.prior_drift.z + drift.z),
            z_uncertainty_um=float(result.z_uncertainty_um),
            xy_uncertainty_um=float(result.xy_uncertainty_um),
            match=float(result.match),
            sharpness=float(max((value for _, value in result.curve), default=math.nan)),
            frame_count=len(result.curve),
            at_edge=bool(result.at_edge),
            note=result.note,
            contrast=float(result.contrast),
        )
        self._writer.add_rows([row])
        self._writer.add_rows(
            [CurveRow(number, tracked.index, now, float(z), float(s)) for z, s in result.curve]
        )
        if result.image is not None:
            self._unstored_images[tracked.index] = result.image
        if result.renewed:
            self._writer.add_reference(tracked.index, tracked.generation, tracked.reference())

    def store_images(self, time_point: int) -> None:
        """Store each marker's image from its latest measurement, if that is not stored yet."""
        for tracked in self.tracker.markers:
            if (image := self._unstored_images.pop(tracked.index, None)) is not None:
                self._writer.add_marker_image(tracked.index, tracked.generation, time_point, image)

    def apply(self, record: object) -> None:
        """Give the tracker a stored round or replacement. It applies a new one as it reports it."""
        tracker = self.tracker
        if isinstance(record, MarkerRound):
            self._measurement_count = record.rows[-1].measurement + 1
            tracker.round_number = record.rows[0].round
            if not record.is_learning:
                found = {row.marker: _measurement(row) for row in record.rows if row.measured}
                tracker.apply_round(found)
                for row in record.rows:
                    tracker.markers[row.marker].is_found = row.marker in found
                    if row.contrast > 0:
                        tracker.markers[row.marker].method.apply(found[row.marker])
        elif isinstance(record, MarkerReplaced):
            tracker.round_number = record.round
            if tracker.markers[record.index].generation < record.generation:
                self._use_replacement(tracker, record)
        elif isinstance(record, Notice) and record.kind == NoticeKind.STATE:
            state = record.detail.get("carrier_state", record.detail.get("state"))
            for carrier in tracker.carriers.values():
                if record.detail.get("carrier", carrier.name) == carrier.name and state:
                    carrier.state = FocusState(str(state))
        elif isinstance(record, Interruption):  # a loss still holds, but a lock must be measured
            for carrier in tracker.carriers.values():
                if carrier.state == FocusState.LOCKED:
                    carrier.state = FocusState.STARTING

    def _use_replacement(self, tracker: Tracker, edit: MarkerReplaced) -> None:
        run = Run(self._writer.folder)
        if edit.generation < generation_count(run, edit.index):
            reference = read_reference(run, edit.index, edit.generation)
            tracker.use_reference(edit.index, edit.marker, edit.generation, reference)
        else:
            self._notice_log.warn(
                NoticeKind.MARKER, "no reference", _NO_REFERENCE, tracker.markers[edit.index].label
            )


def _measurement(row: DriftRow) -> Measurement:
    return Measurement(
        drift=Shift(*np.nan_to_num([row.dx_um, row.dy_um, row.dz_um]).tolist()),
        z_uncertainty_um=row.z_uncertainty_um,
        xy_uncertainty_um=row.xy_uncertainty_um,
        match=row.match,
        contrast=row.contrast,
    )
