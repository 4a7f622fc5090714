"""Refines each position's Z on its sample, before the first time point."""

import logging
from collections import defaultdict, deque
from functools import partial

from napari_ipfs.acquisition.planning.refinement import MEASURE_AFTER_S, Refinement
from napari_ipfs.acquisition.session.positions import CorrectedPositions
from napari_ipfs.acquisition.session.schedule import Scheduler
from napari_ipfs.acquisition.session.state import RunState
from napari_ipfs.acquisition.status import Activity
from napari_ipfs.experiment import Marker
from napari_ipfs.focus import name_positions
from napari_ipfs.focus.sample import SampleProblem
from napari_ipfs.hardware import DeviceFault
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import PositionsRefined
from napari_ipfs.tracking import MicroscopeImager, find_sample

_logger = logging.getLogger(__name__)

_NAMES_IN_A_WARNING = 400  # a 384-well plate
_NO_ROOM, _NO_MARKER, _DEVICE_FAULT = "no room", "no marker", "device fault"
_NOT_FOUND = (
    "No sample was found at {subject}. {cause}. The starting Z is kept there. To change it, pause "
    "the run and focus."
)
_CAUSES = {
    SampleProblem.EMPTY: "The field looks empty, or is far out of focus",
    SampleProblem.NO_LAYER: "Nothing comes into focus within the range and the limits",
    SampleProblem.NOT_RECOGNISED: "There are two layers, or something floated through the field",
    _NO_ROOM: "The limits leave no room for the search, or for the planes at the Z that it found",
    _NO_MARKER: "The markers were lost, so the drift was unknown",
    _DEVICE_FAULT: "A device failed",
}


class ZRefiner:
    """The pass over the positions.

    It may take an hour, so the markers are measured in between, and each Z is saved with the drift
    taken out. The results are stored as they come, and a resume continues with the rest.
    """

    def __init__(
        self,
        run: RunState,
        refinement: Refinement,
        positions: CorrectedPositions,
        scheduler: Scheduler,
    ) -> None:
        self._run, self._refinement = run, refinement
        self._positions, self._scheduler = positions, scheduler
        self._results: dict[int, float | str] = {}
        """For each position that was searched, its saved Z or the problem."""

    def apply(self, record: object) -> None:
        """Note the positions that were searched."""
        if isinstance(record, PositionsRefined):
            self._results |= {**record.z_um, **record.problems}

    def run(self) -> None:
        """Search at the remaining positions, and end with a measurement of the markers."""
        clock, control = self._run.clock, self._run.control
        remaining = deque(index for index in self._refinement.lights if index not in self._results)
        if remaining:
            self._measure_markers()  # learning them took long enough for some drift
        while remaining:
            end_s = clock.now() + MEASURE_AFTER_S
            searched: dict[int, float | str | None] = {}
            while remaining and (not searched or clock.now() < end_s):
                position = remaining.popleft()
                searched[position] = control.retry_after_pause(partial(self._refine, position))
            self._store(searched)
            if not remaining:
                self._warn_of_problems()
            self._measure_markers()

    def _measure_markers(self) -> None:
        measure = partial(self._scheduler.measure_now, self._run.focus.max_delay)
        self._run.control.retry_after_pause(measure)

    def _refine(self, position: int) -> float | str | None:
        self._run.control.raise_if_paused()
        if self._positions.is_settled(position):
            return None
        self._run.control.activity = Activity.PREPARING
        try:
            return self._search(position)
        except DeviceFault as fault:
            _logger.warning("The search for a sample failed: %s", fault)
            return _DEVICE_FAULT

    def _search(self, position: int) -> float | str:
        """Return the position's Z with the drift taken out, or the problem."""
        if self._positions.is_held(position):
            return _NO_MARKER
        target, light = self._positions.target(position), self._refinement.lights[position]
        saved_um = target.place.z - target.correction.z
        site = Marker(x=target.place.x, y=target.place.y, z=saved_um + light.z_offset_um)
        focus, check = self._run.focus, self._run.control.raise_if_paused
        imager = MicroscopeImager(
            self._run.microscope, site, focus, setup=light.setup, before_frame=check
        )
        expected_um = site.z + target.drift_um
        found = find_sample(imager, expected_um, self._refinement.reach_um, focus.z_range)
        if found is None or isinstance(found, SampleProblem):
            return found or _NO_ROOM
        low_um, high_um = self._positions.z_range_um(position)
        if not low_um <= found - light.z_offset_um <= high_um:
            return _NO_ROOM
        return round(float(saved_um + found - expected_um), 3)

    def _store(self, results: dict[int, float | str | None]) -> None:
        edit = PositionsRefined(
            z_um={index: z for index, z in results.items() if isinstance(z, float)},
            problems={index: cause for index, cause in results.items() if isinstance(cause, str)},
        )
        found = len(edit.z_um) + sum(
            not isinstance(result, str) for result in self._results.values()
        )
        message = (
            f"Refining Z: {max(results) + 1} of {len(self._refinement.lights)} positions are done, "
            f"and the sample was found at {found}."
        )
        self._run.notifier.emit("info", edit.kind, message, edit.detail())

    def _warn_of_problems(self) -> None:
        names, failed = (
            [self._positions.name(i) for i in self._refinement.lights],
            defaultdict(list),
        )
        for position, result in self._results.items():
            if isinstance(result, str) and not self._positions.is_settled(position):
                failed[result].append(position)
        for problem, own in failed.items():
            listed = name_positions(own, names, _NAMES_IN_A_WARNING)
            self._run.notifier.warn(
                NoticeKind.SAMPLE,
                f"not refined: {problem}",
                _NOT_FOUND,
                listed,
                cause=_CAUSES[problem],
            )
