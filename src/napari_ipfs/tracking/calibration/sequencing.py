"""Tests whether a hardware sequence steps the drive, which no reading of a device can show.

Many drives say that they can be sequenced whether or not a trigger cable is attached.
"""

from collections.abc import Callable, Sequence
from enum import StrEnum

import numpy as np

from napari_ipfs.focus.arrays import Floats, Image, rms
from napari_ipfs.focus.metrics import to_grey
from napari_ipfs.hardware import Microscope
from napari_ipfs.tracking.calibration.ruler import spectrum

_PLANES = 4
_SIDE = 512
# A sequence agrees with the stepped planes if it differs by less than this part of their variation.
_AGREES = 0.5
# It disagrees only if that variation is this many times the noise.
_CLEAR = 3.0


class SequencingVerdict(StrEnum):
    """What the images of a hardware sequence showed."""

    STEPS = "steps"
    FLAT = "flat"
    """All of its frames show one plane."""
    OTHER_PLANES = "other planes"
    """The drive moved, but not to the planes that were asked for: late, or too slowly."""
    UNKNOWN = "unknown"
    """The planes look too much alike to tell."""
    FAILS = "fails"
    """A device reported an error, or frames were missing."""


SEQUENCING_ADVICE = {
    SequencingVerdict.FLAT: "does not step in a hardware sequence: all frames show one plane. "
    "Check the trigger cable from the camera.",
    SequencingVerdict.OTHER_PLANES: "does not reach the right planes in a hardware sequence. "
    "Check the polarity of the trigger, that the drive is fast enough, and that the camera does "
    "not send an old frame first.",
    SequencingVerdict.FAILS: "does not complete a hardware sequence. Check the camera's trigger "
    "mode.",
}
"""For each failure, the rest of a sentence that starts with the drive's name."""


def planes_to_compare(count: int) -> list[int]:
    """Return the indices of a few planes that span a stack."""
    return sorted({round(index) for index in np.linspace(0, count - 1, _PLANES)})


def plane_spectrum(image: Image) -> Floats:
    """Return the spectrum by which a frame is compared with those of other planes."""
    top, left = (max(side - _SIDE, 0) // 2 for side in image.shape[:2])
    return spectrum(to_grey(image[top : top + _SIDE, left : left + _SIDE]))


def stack_variation(spectra: Sequence[Floats] | Floats) -> float:
    """Return how much some frames differ in their focus, from the `plane_spectrum` of each."""
    return rms(np.array(spectra) - np.mean(spectra, axis=0))


def check_sequencing(
    microscope: Microscope,
    z: float,
    offsets_um: Sequence[float],
    stepped: Sequence[Image],
    crop: Callable[[Image], Image] = lambda image: image,
) -> SequencingVerdict:
    """Take some planes as a hardware sequence, and compare them with frames stepped by software.

    The microscope must be at the first plane, in the channel of `stepped`. `crop` cuts a new
    frame as those were cut.
    """
    # The last plane is taken twice, to see the noise.
    frames = microscope.take_sequence(z, [*offsets_um, offsets_um[-1]])
    expected = np.array([plane_spectrum(image) for image in stepped])
    seen = np.array([plane_spectrum(crop(frame.image)) for frame in frames])
    variation, mismatch = stack_variation(expected), rms(seen[:-1] - expected)
    if mismatch < _AGREES * variation:
        return SequencingVerdict.STEPS
    if stack_variation(seen) < variation / _CLEAR:
        return SequencingVerdict.FLAT
    # A drive that lags by one frame would make the repeated plane look like noise.
    is_late = rms(seen[1:] - expected) < _AGREES * variation
    if is_late or variation > _CLEAR * rms(seen[-1] - seen[-2]):
        return SequencingVerdict.OTHER_PLANES
    return SequencingVerdict.UNKNOWN
