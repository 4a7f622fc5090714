"""The paper's method: scan the marker in Z, and take the peak of its sharpness as focus."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from napari_ipfs.errors import MarkerError
from napari_ipfs.experiment import FocusSettings, Marker, Region
from napari_ipfs.focus import (
    Image,
    Peak,
    edge_contrast,
    edge_correlation,
    edge_strength,
    judge_marker,
    saturated_share,
)
from napari_ipfs.tracking.protocol import MarkerImager, Measurement, Shift
from napari_ipfs.tracking.scan.z_scan import Scan, planes_around, scan_to_peak, take_scan

_SEARCH_STRIDE = 1.2  # in z_range, so that any peak is well inside some scan
_MIN_CORRELATION, _MIN_CORRELATION_WHEN_LOST = 0.3, 0.5
_MIN_EDGE_RATIO = 0.4  # of the edge strength in the last good measurement
_FADED_EDGE_RATIO = 0.5  # of the edge strength in the reference
_DARK = 0.1  # of the brightness in the last good measurement
_MORE_SATURATED = 0.2  # a rise in the fraction of saturated pixels

_FADING = (
    "is fading, or leaving its region: it shows less than half the detail that it had at the "
    "start. Check the mark and the clamping of the slide."
)
_SECOND_PEAK = (
    "has gained a second peak of sharpness, and the scan may follow the wrong one. Look for "
    "bubbles or cells on the mark. The lock copes with them."
)


@dataclass
class _Search:
    """The centres of the scans that remain, and of those done, in the search for a lost marker."""

    centres: list[float]
    scanned: list[float] = field(default_factory=list)
    resume_at_once: bool = False

    def record(self, centre_um: float, edge_um: float | None, near_um: float) -> None:
        """Mark a scan as done. If its sharpness rose to an edge, scan there next."""
        self.scanned.append(centre_um)
        ahead = self.centres if edge_um is None else [edge_um, *self.centres]
        self.centres = [z for z in ahead if all(abs(z - old) > near_um for old in self.scanned)]
        self.resume_at_once = self.centres[:1] == [edge_um]


class ScanMethod:
    """Follows one marker in Z by Algorithm 1 of the paper."""

    def __init__(self, imager: MarkerImager, marker: Marker, focus_settings: FocusSettings) -> None:
        self._imager = imager
        self._marker = marker
        self._focus = focus_settings
        self._search: _Search | None = None

    @property
    def region(self) -> Region:
        """The part of the frame that is measured. Known after `learn` or `use_reference`."""
        return self._region

    def learn(self) -> Measurement:
        """Find the marker's peak, which defines zero drift wherever the user left its Z."""
        scan, recentred = scan_to_peak(
            self._imager, self._marker.z, self._focus, self._marker.region
        )
        problems = judge_marker(scan.image, scan.peak, self._imager.saturation, defect=scan.defect)
        for problem in problems:
            if problem.stops_scan:
                raise MarkerError(problem.text)
        self._set_reference(scan.region, scan.peak, scan.sign, scan.image)
        return Measurement(
            drift=Shift(),
            z_uncertainty_um=scan.peak.uncertainty_um,
            curve=tuple(scan.curve),
            image=scan.image,
            at_edge=recentred,
            warnings={problem.kind: problem.text for problem in problems[:1]},
        )

    def measure(self, expected: Shift, deadline_s: float) -> Measurement:
        """Scan around the expected focus. If the peak is not there, search until the deadline."""
        expected_um = float(np.clip(self._reference_peak.z_um + expected.z, *self._imager.z_bounds))
        search = self._search or _Search(self._search_centres(expected_um))
        resumed = search.resume_at_once
        centre, stop_s = search.centres[0] if resumed else expected_um, math.inf
        curve: list[tuple[float, float]] = []
        at_edge, scan_count = False, 0
        while True:
            started_s = self._imager.now()
            planes = planes_around(self._imager, centre, self._focus)
            latest = take_scan(
                self._imager, planes, self._focus, self._region, sign=self._sign, deadline_s=stop_s
            )
            curve += latest.curve
            if not latest.complete:
                break
            scan, scan_count = latest, scan_count + 1
            if note := self._frame_defect(scan):
                # A search would move the objective with no usable image, and could find nothing.
                search.resume_at_once = False
                return Measurement(drift=None, curve=tuple(curve), image=scan.image, note=note)
            if not (note := self._rejection_reason(scan, lost=bool(search.scanned))):
                return self._accept(scan, tuple(curve), at_edge or resumed)
            at_edge |= scan.peak.at_edge
            edge = scan.peak.z_um if scan.peak.at_edge else None
            search.record(centre, edge, self._focus.z_range / 4)
            if not search.centres:
                break
            centre, stop_s = search.centres[0], deadline_s
            frame_s = (self._imager.now() - started_s) / len(planes)
            needed_s = frame_s * len(planes_around(self._imager, centre, self._focus))
            if self._imager.now() + needed_s >= deadline_s:
                break

        # If only one scan fits in a measurement, alternate between the expected Z and the search.
        search.resume_at_once |= scan_count == 1 and not resumed
        self._search = search if search.centres else None
        return Measurement(
            drift=None,
            curve=tuple(curve),
            image=scan.image,
            at_edge=at_edge,
            searching=self._search is not None,
            note=note,
        )

    def reference(self) -> Mapping[str, Image]:
        """Return the region, the reference peak and the marker's image there."""
        region, peak = self._region, self._reference_peak
        second_um = math.nan if peak.second_z_um is None else peak.second_z_um
        return {
            "region": np.array([region.x, region.y, region.width, region.height]),
            "peak_um": np.array([peak.z_um, peak.uncertainty_um, second_um]),
            "sign": np.array([self._sign]),
            "image": self._reference_image,
        }

    def use_reference(self, reference: Mapping[str, Image]) -> None:
        """Load a stored reference instead of calling `learn`. Nothing moves."""
        x, y, width, height = (int(value) for value in reference["region"])
        z_um, uncertainty_um, second_um = (float(value) for value in reference["peak_um"])
        peak = Peak(
            z_um=z_um,
            uncertainty_um=uncertainty_um,
            second_z_um=None if math.isnan(second_um) else second_um,
        )
        region = Region(x=x, y=y, width=width, height=height)
        self._set_reference(region, peak, int(reference["sign"][0]), np.asarray(reference["image"]))
        self._last_edges /= 2  # it may have faded, and earlier formats do not store how far

    def apply(self, stored: Measurement) -> None:
        """Note how strong the mark's edges were in a stored measurement."""
        self._last_edges = stored.contrast * self._reference_edges

    def _set_reference(self, region: Region, peak: Peak, sign: int, image: Image) -> None:
        self._region, self._reference_peak, self._sign = region, peak, sign
        self._reference_image = self._last_image = image
        self._reference_edges: float = edge_strength(image)
        self._last_edges = self._reference_edges
        self._search = None

    def _search_centres(self, expected_um: float) -> list[float]:
        """Return scan centres that cover the allowed Z, those away from the sample first."""
        low, high = self._imager.z_bounds
        stride = _SEARCH_STRIDE * self._focus.z_range
        down = np.arange(expected_um - stride, low - stride / 4, -stride).clip(low).tolist()
        up = np.arange(expected_um + stride, high + stride / 4, stride).clip(max=high).tolist()
        return [*down, *up] if self._imager.toward_sample > 0 else [*up, *down]

    def _frame_defect(self, scan: Scan) -> str:
        """Return why the frames could not show the mark, or an empty string."""
        image, limit = scan.image, self._imager.saturation
        share = saturated_share(image, limit)
        if share > min(saturated_share(self._last_image, limit) + _MORE_SATURATED, 0.98):
            return "the frames are saturated"
        if image.mean() < _DARK * self._last_image.mean() and not edge_contrast(image):
            return "the frames are dark"
        return scan.defect

    def _rejection_reason(self, scan: Scan, *, lost: bool) -> str:
        """Return why the scan's peak is not the marker's focus, or an empty string."""
        if scan.peak.at_edge:
            return "the peak is beyond the edge of the scan"
        if scan.peak.flat:
            return "the sharpness has no peak"
        if edge_strength(scan.image) < _MIN_EDGE_RATIO * self._last_edges:
            return "the mark is not in view"
        # Away from where the mark was, the sample or dust may be just as sharp.
        threshold = _MIN_CORRELATION_WHEN_LOST if lost else _MIN_CORRELATION
        if all(
            edge_correlation(mark, scan.sharpest_frame, self._region.x, self._region.y) < threshold
            for mark in (self._last_image, self._reference_image)
        ):
            return "what is sharp is not the mark"
        return ""

    def _accept(
        self, scan: Scan, curve: tuple[tuple[float, float], ...], recentred: bool
    ) -> Measurement:
        self._search = None
        self._last_image, self._last_edges = scan.image, edge_strength(scan.image)
        peak, reference = scan.peak, self._reference_peak
        uncertainty_um = math.hypot(peak.uncertainty_um, reference.uncertainty_um)
        contrast = self._last_edges / self._reference_edges
        warnings = {"fading": _FADING} if contrast < _FADED_EDGE_RATIO else {}
        if peak.second_z_um is not None and not reference.two_peaks:
            # The mark could be either of them.
            uncertainty_um = math.hypot(uncertainty_um, (peak.second_z_um - peak.z_um) / 2)
            warnings["second peak"] = _SECOND_PEAK
        return Measurement(
            drift=Shift(z=peak.z_um - reference.z_um),
            z_uncertainty_um=uncertainty_um,
            contrast=contrast,
            curve=curve,
            image=scan.image,
            at_edge=recentred,
            note="the sharpness has two peaks" if peak.two_peaks else "",
            warnings=warnings,
        )
