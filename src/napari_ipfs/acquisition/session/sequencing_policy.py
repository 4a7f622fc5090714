"""Decides which stacks the hardware may step through by itself."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager

from napari_ipfs.acquisition.planning.plan import PlannedFrame
from napari_ipfs.focus import Floats, Image
from napari_ipfs.hardware import DeviceFault, Microscope, is_device_failure
from napari_ipfs.notices import NoticeKind
from napari_ipfs.tracking.calibration import (
    SEQUENCING_ADVICE,
    SequencingVerdict,
    check_sequencing,
    plane_spectrum,
    planes_to_compare,
    stack_variation,
)

_FAILURES_IN_A_ROW = 3
_UNCLEAR_TESTS = 5
# A stack that varies this many times less than the last one at its place may be flat.
_FLATTER = 3.0
_NEGLIGIBLE_BACKLASH_UM = 0.05


class SequencingPolicy:
    """Trusts the hardware sequences of a channel only after its images have shown them to work.

    Until then a stack is stepped by software and stored, and a few of its planes are taken again
    as a sequence, for comparison only. Each channel is tested, since each may have its own camera,
    trigger mode and exposure.
    """

    def __init__(self, microscope: Microscope) -> None:
        self._microscope = microscope
        self._notifier = microscope.notifier
        self._drive = microscope.drives.stack_drive or microscope.drives.focus_drive
        self._trusted: set[Hashable] = set()
        self._unclear_tests: Counter[Hashable] = Counter()
        self._variations: dict[Hashable, float] = {}
        self._spectra: dict[int, Floats] = {}
        """Those of the latest sequence, by the index of the frame."""
        self._failures = 0
        self._is_given_up = False

    def is_trusted(self, frames: Sequence[PlannedFrame]) -> bool:
        """Return whether these frames may be taken as a hardware sequence."""
        return self._is_possible(frames) and _channel(frames) in self._trusted

    def planes_to_test(self, frames: Sequence[PlannedFrame]) -> list[int]:
        """Return which of these frames `test` needs, or none if no test is due."""
        is_open = self._unclear_tests[_channel(frames)] < _UNCLEAR_TESTS
        is_due = is_open and self._is_possible(frames) and not self.is_trusted(frames)
        return planes_to_compare(len(frames)) if is_due else []

    def test(self, z: float, frames: Sequence[PlannedFrame], stepped: Sequence[Image]) -> None:
        """Compare a sequence with the `planes_to_test`. The microscope is at the first plane."""
        offsets_um = [frames[index].offset_um for index in planes_to_compare(len(frames))]
        verdict = check_sequencing(self._microscope, z, offsets_um, stepped)
        self._failures = 0
        if verdict == SequencingVerdict.STEPS:
            self._trusted.add(_channel(frames))
            self._variations[_place(frames)] = stack_variation(list(map(plane_spectrum, stepped)))
        elif verdict == SequencingVerdict.UNKNOWN:
            self._unclear_tests[_channel(frames)] += 1
            if self._unclear_tests[_channel(frames)] == _UNCLEAR_TESTS:
                message = (
                    f'The planes of channel "{frames[0].setup.name}" look too much alike to show '
                    f'that "{self._drive}" steps in a hardware sequence, so they are taken singly.'
                )
                self._notifier.emit("info", NoticeKind.DEVICE, message)
        else:
            self._is_given_up = True
            wording = f'"{{subject}}" {SEQUENCING_ADVICE[verdict]} Planes are taken singly.'
            self._notifier.warn(NoticeKind.DEVICE, f"sequence {verdict}", wording, self._drive)

    def add_image(self, frames: Sequence[PlannedFrame], index: int, image: Image) -> None:
        """Measure an image for `accepts`, while the camera exposes the next one."""
        if index in planes_to_compare(len(frames)):
            self._spectra[index] = plane_spectrum(image)

    def accepts(self, frames: Sequence[PlannedFrame]) -> bool:
        """Return whether to keep a sequence. One that has turned flat calls for a new test."""
        self._failures = 0
        variation = stack_variation([self._spectra[i] for i in planes_to_compare(len(frames))])
        if variation < self._variations.pop(_place(frames), 0.0) / _FLATTER:
            self._trusted.clear()
            return False
        self._variations[_place(frames)] = variation
        return True

    @contextmanager
    def noting_failure(self) -> Iterator[None]:
        """Warn of a sequence that a device did not complete, and give up after several."""
        try:
            yield
        except Exception as error:
            if not (is_device_failure(error) or isinstance(error, DeviceFault)):
                raise
            wording = "A hardware sequence failed ({cause}), so its frames are taken one by one."
            self._failures += 1
            if self._failures == _FAILURES_IN_A_ROW:
                self._is_given_up = True
                wording += " All later stacks are taken frame by frame too."
            self._notifier.warn(NoticeKind.DEVICE, "sequence failed", wording, cause=str(error))

    def _is_possible(self, frames: Sequence[PlannedFrame]) -> bool:
        if len(frames) == 1 or self._is_given_up:
            return False
        if any(self._microscope.camera.lags.values()):
            return False
        # A sequence has no run-up, so backlash would swallow its first steps away from the sample.
        microscope = self._microscope
        reverses = microscope.toward_sample * (frames[-1].offset_um - frames[0].offset_um) < 0
        is_tight = (microscope.backlash_um or 0.0) <= _NEGLIGIBLE_BACKLASH_UM
        return not reverses or is_tight or bool(microscope.drives.stack_drive)


def _channel(frames: Sequence[PlannedFrame]) -> Hashable:
    return frames[0].setup.preset, frames[0].setup.exposure_ms


def _place(frames: Sequence[PlannedFrame]) -> Hashable:
    return frames[0].position, frames[0].channel, frames[0].plane
