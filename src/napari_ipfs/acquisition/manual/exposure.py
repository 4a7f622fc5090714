"""Judges the exposure of a frame of the sample, and suggests a better one."""

from typing import NamedTuple

import numpy as np

from napari_ipfs.focus import FrameQuality, Image, better_exposure, exposure_factor

_TARGET_LEVEL = 0.5  # of the camera's range, which leaves room for cells that grow brighter
_HIGH_LEVEL = 0.8
_LARGEST_FACTOR = 4.0  # an empty field looks dim too, and light harms cells
_WINDOW_PX = 64


class ExposureReading(NamedTuple):
    """How bright a frame is, and what to do about it."""

    level: float
    """The brightest parts, as a share of the camera's range. Hot pixels do not count."""
    saturated_share: float
    exposure_ms: float
    suggested_ms: float | None
    """None if the exposure is good. More light is suggested only where noise hides the sample."""

    def describe(self) -> str:
        """Return the verdict as a sentence."""
        if self.saturated_share:
            return f"Saturated: {self.saturated_share:.1%} of the image is at the camera's maximum."
        level = f"the brightest parts are at {self.level:.0%} of the camera's range."
        if self.suggested_ms is None:
            return f"Good: {level}"
        return f"{'Dim' if self.suggested_ms > self.exposure_ms else 'Nearly saturated'}: {level}"


def read_exposure(image: Image, bit_depth: int, exposure_ms: float) -> ExposureReading:
    """Judge a frame that was taken with this exposure."""
    quality, ceiling = FrameQuality(image, bit_depth=bit_depth), 2.0**bit_depth - 1
    window = quality.image
    if quality.thumbnail is not None:  # a sparse sample is judged where it is brightest
        overview, step = quality.overview
        centre = np.multiply(np.unravel_index(np.argmax(overview), overview.shape), step)
        top, left = np.maximum(centre - _WINDOW_PX // 2, 0)
        window = window[top : top + _WINDOW_PX, left : left + _WINDOW_PX]
    level = 1.0 if quality.saturated_share else float(np.percentile(window, 99.9)) / ceiling
    factor = min(exposure_factor(window, ceiling), _LARGEST_FACTOR)
    if level > _HIGH_LEVEL:
        factor = min(factor, _TARGET_LEVEL / level)
    suggested_ms = None if factor == 1 else better_exposure(exposure_ms, factor)
    return ExposureReading(level, quality.saturated_share, exposure_ms, suggested_ms)
