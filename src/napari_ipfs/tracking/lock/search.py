"""The search for a lost marker, which says where to take the next triplet.

When the marker is found, the `Search` is replaced by a new one.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from napari_ipfs.experiment import FocusSettings
from napari_ipfs.focus.arrays import Floats, Image, rms, shrink
from napari_ipfs.focus.lock import THRESHOLDS, brightness
from napari_ipfs.tracking.lock.matching import CalibratedReference
from napari_ipfs.tracking.lock.triplet import FrameTriplet
from napari_ipfs.tracking.protocol import MarkerImager, Shift

_NEIGHBOURS = 8


class Probe(NamedTuple):
    """A triplet of the search. Its frames are further apart than those of a measurement."""

    centre_um: float
    spacing_um: float
    offset_um: Floats


class Search:
    """The places left to try. It takes no frame itself, so it can stop between any two probes.

    It first covers all of Z in the marker's own field: within `z_range`, then away from the
    sample, then toward it. It then covers the fields around, nearest first. Once every probe has
    failed, it rests for a while, to limit light exposure.
    """

    def __init__(self, imager: MarkerImager, focus: FocusSettings) -> None:
        self._imager = imager
        self._z_range_um, self._radius_um = focus.z_range, focus.xy_search_radius
        self.deferred: tuple[Shift, int] | None = None
        """The drift of a candidate that there was no time to centre, and the moves left for it."""
        self.is_probe_due = False
        """There was no time for a probe after the last failure, so one comes first. With time for
        only one triplet, measurements thus alternate between the expected place and the search."""
        self._z_queue, self._xy_queue = map(_ProbeQueue, THRESHOLDS.first_rest_count)
        self._last_thumbnail: Floats | None = None
        self._last_change = 0.0
        self._lit: set[tuple[float, ...]] = set()
        self._thumbnails: dict[tuple[float, ...], Floats] = {}

    @property
    def next_probe(self) -> Probe | None:
        """The next triplet to take, if any is queued."""
        return self._z_queue.probe or self._xy_queue.probe

    def not_found(
        self, triplet: FrameTriplet, calibrated: CalibratedReference, expected: Shift
    ) -> None:
        """Record a failure at the expected place, and queue the probes that are due."""
        self._calibrated = calibrated
        thumbnails = np.array([_thumbnail(image) for image in triplet.images])
        mean, last = thumbnails.mean(axis=0), self._last_thumbnail
        change = 0.0 if last is None else rms(mean - last)
        factor, floor = THRESHOLDS.disturbance
        usual = max(self._last_change, rms(thumbnails[0] - thumbnails[-1]) / 2, floor)
        is_disturbed = change > factor * usual  # for example by a slide that is put back
        self._last_thumbnail, self._last_change = mean, change

        z_um, offset_um = calibrated.baseline.z_um + expected.z, triplet.offset_um
        for queue, probes in (
            (self._z_queue, self._through_z(z_um, offset_um)),
            (self._xy_queue, self._around(z_um, offset_um, triplet.images[0].shape)),
        ):
            if is_disturbed:
                queue.start(probes)
            elif queue.probe is None:
                queue.rest_or_start(probes, self._imager.now())
        self.is_probe_due = self.next_probe is not None

    def probe_done(self, triplet: FrameTriplet) -> None:
        """Record the triplet that was taken for `next_probe`, and advance to the next probe."""
        self._thumbnails.setdefault(tuple(triplet.offset_um), _thumbnail(triplet.images[0]))
        if brightness(triplet.images[0]) > THRESHOLDS.dark_level * self._calibrated.reference.level:
            self._lit.add(tuple(triplet.offset_um))
        queue = self._z_queue if self._z_queue.probe else self._xy_queue
        queue.advance(triplet.duration_s, self._imager.now())
        self.is_probe_due = False

    @property
    def _step_um(self) -> float:
        low, high = self._imager.z_bounds
        spacing = self._calibrated.reference.spacing_um
        least, most = THRESHOLDS.probe_spacing
        return float(
            np.clip((high - low) / THRESHOLDS.search_planes, least * spacing, most * spacing)
        )

    def _through_z(self, z_um: float, offset_um: Floats) -> Iterator[Probe]:
        low, high = self._imager.z_bounds
        step = self._step_um  # a probe has three frames, so probes are three steps apart
        z_um = min(max(z_um, low), high)
        ranks = np.arange(
            np.ceil((low - z_um) / (3 * step) - 0.4), (high - z_um) / (3 * step) + 0.4
        )

        def priority(distance: float) -> tuple[bool, bool, float]:
            beyond_scan = abs(distance) - 1.5 * step > self._z_range_um
            return beyond_scan, distance * self._imager.toward_sample > 0, abs(distance)

        for distance in sorted(3 * step * ranks, key=priority):
            yield Probe(z_um + distance, step, offset_um)

    def _around(self, z_um: float, home_um: Floats, shape: tuple[int, ...]) -> Iterator[Probe]:
        """Try each field at one Z, and then all of Z in those most likely to hold the mark."""
        self._thumbnails.clear()
        self._lit.clear()
        places = self._places(home_um, shape)
        for group, z_searches in (
            (places[:_NEIGHBOURS], _NEIGHBOURS),
            (places[_NEIGHBOURS:], THRESHOLDS.further_z_searches),
        ):
            for place in group:
                yield Probe(z_um, self._step_um, place)
            if not self._lit.intersection(map(tuple, group)):
                return  # no mark could darken all these fields, so the lamp is off
            for place in self._most_unusual_first(group)[:z_searches]:
                yield from self._through_z(z_um, place)

    def _most_unusual_first(self, places: list[Floats]) -> list[Floats]:
        """Sort by difference from the median field, since a very blurred mark is still a shadow."""
        usual = np.median(list(self._thumbnails.values()), axis=0)
        return sorted(places, key=lambda place: -rms(self._thumbnails[tuple(place)] - usual))

    def _places(self, home_um: Floats, shape: tuple[int, ...]) -> list[Floats]:
        stage_map = self._calibrated.stage_map
        if stage_map.directions == 0:
            return []
        # Fields overlap, so that wherever the mark is, one of them shows most of it.
        stride_px = (
            np.array(shape) - THRESHOLDS.field_overlap * self._calibrated.reference.extent_px
        )
        axes = np.array([stage_map.move_um(stride) for stride in np.diag(stride_px)])
        if stage_map.directions == 1:
            axes = axes[[np.argmax(np.linalg.norm(axes, axis=1))]] / 2
        stride_um = np.linalg.norm(axes, axis=1).min()
        count = min(int(2 * self._radius_um / stride_um) + 1, int(np.sqrt(THRESHOLDS.max_fields)))
        cells = np.array([c for c in product(range(-count, count + 1), repeat=len(axes)) if any(c)])
        places = home_um + cells[np.argsort(np.linalg.norm(cells, axis=1), kind="stable")] @ axes
        distances = np.linalg.norm(places, axis=1)
        near = distances < self._radius_um + stride_um / 2
        inside = np.minimum(1, (1 - 1e-12) * self._radius_um / np.maximum(distances[near], 1e-9))
        return list(places[near] * inside[:, None])[: THRESHOLDS.max_fields]


class _ProbeQueue:
    """Probes to be tried in turn. When none is left, the queue rests before it starts again.

    A rest ends after a time or after a number of measurements, whichever comes first. That number
    doubles with each rest.
    """

    def __init__(self, rest_count: int) -> None:
        self._rest_count = rest_count
        self._due_s = -np.inf
        self.start(iter(()))

    def start(self, probes: Iterator[Probe]) -> None:
        self._probes, self._spent_s, self._rested = probes, 0.0, 0
        self.probe = next(probes, None)

    def rest_or_start(self, probes: Iterator[Probe], now_s: float) -> None:
        """Count one measurement of the rest, and start these probes if the rest is over."""
        self._rested += 1
        if self._rested >= self._rest_count:
            self._rest_count *= 2 if self._spent_s else 1
            self.start(probes)
        elif now_s >= self._due_s:
            self.start(probes)

    def advance(self, spent_s: float, now_s: float) -> None:
        self.probe = next(self._probes, None)
        self._spent_s += spent_s
        self._due_s = now_s + THRESHOLDS.rest_ratio * self._spent_s


def _thumbnail(image: Image) -> Floats:
    return np.nan_to_num(shrink(image, 16) / brightness(image))
