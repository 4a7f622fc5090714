"""Warns when samples drift sideways in the field, long before they leave it."""

import math
from collections import defaultdict

import numpy as np

from napari_ipfs.acquisition.session.positions import CorrectedPositions
from napari_ipfs.acquisition.session.state import RunState
from napari_ipfs.focus import Floats, name_positions
from napari_ipfs.notices import Finding, NoticeKind
from napari_ipfs.storage import Layout, PositionMoved, SampleFocusRow, TimePointRow
from napari_ipfs.tracking import Tracker

# Shares of the field's shorter side. A sample that is followed is always one interval ahead.
_EARLY, _EARLY_IF_FOLLOWED, _LATE = 0.1, 0.25, 0.5
_WELL_CLEAR = 0.5  # of a level, which is not warned of again until the drift is below this

_DRIFTED = (
    "The sample has drifted sideways at {where}, by up to {um:.0f} µm, which is {share:.0%} of the "
    "field. Pause the run and centre it again. {advice}"
)


class XYDriftCheck:
    """Knows how far each sample is from where the user put it in the field.

    That is the latest distance that its own images showed, plus any uncorrected drift of the
    markers since.
    """

    def __init__(self, run: RunState, tracker: Tracker, positions: CorrectedPositions) -> None:
        self._run, self._tracker, self._positions = run, tracker, positions
        self._centred_at_um: defaultdict[int, Floats] = defaultdict(lambda: np.zeros(2))
        """By position, the uncorrected drift at which its sample would be in its place."""

    def apply(self, record: object) -> None:
        """Note each sample that the user has placed, or whose images show its place."""
        if isinstance(record, PositionMoved):
            self._note(record.position)
        elif isinstance(record, SampleFocusRow) and math.isfinite(record.offset_x_um):
            x_um = record.offset_x_um - record.applied_x_um
            self._note(record.position, (x_um, record.offset_y_um - record.applied_y_um))
        elif isinstance(record, TimePointRow):
            for index, position in enumerate(self._run.layout.positions):
                if position.added_at == record.time_point > 0:
                    self._note(index)

    def warn(self) -> None:
        """Warn when the first sample passes each level."""
        layout, follow = self._run.layout, self._run.focus.follow_sample
        distances_um = {
            index: math.dist(self._positions.uncorrected_xy_um(index), self._centred_at_um[index])
            for index, position in enumerate(layout.positions)
            if position.dropped_at is None
        }
        if not (distances_um and (field_um := self._field_um(layout))):
            return
        setting, early = "xy in follow_sample" if follow else "correct_xy", _EARLY
        advice, names = f"To avoid this in a later run, switch on {setting}.", self._run.plan.names
        if follow and follow.xy:
            advice = "It may move too fast for the interval, or have reached max_xy_offset."
            early = _EARLY_IF_FOLLOWED
        um, worst = max((um, index) for index, um in distances_um.items())
        for level in early, _LATE:
            beyond = [index for index, each in distances_um.items() if each > level * field_um]
            if beyond or um < _WELL_CLEAR * level * field_um:
                values = {"um": um, "share": um / field_um, "positions": beyond}
                words = {"where": name_positions(beyond, names), "advice": advice}
                finding = Finding("xy drift", _DRIFTED, names[worst], {**values, **words})
                self._run.notifier.warn_once(bool(beyond), NoticeKind.XY_DRIFT, level, finding)

    def _note(self, position: int, seen_um: tuple[float, float] = (0.0, 0.0)) -> None:
        self._centred_at_um[position] = self._positions.uncorrected_xy_um(position) - seen_um

    def _field_um(self, layout: Layout) -> float | None:
        """Return the shorter side of the field. The measured scale is preferred to the stated."""
        pixel_um = layout.pixel_size_um
        if stage_map := self._tracker.stage_map:
            px_per_um = stage_map.for_shape(layout.frame_shape).px_per_um
            pixel_um = 1 / float(np.linalg.norm(px_per_um, 2))
        return pixel_um and pixel_um * min(layout.frame_shape)
