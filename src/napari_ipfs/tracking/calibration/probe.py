"""Takes single frames of a learnt marker, for the tests that use it as a ruler."""

import numpy as np

from napari_ipfs.experiment import Region
from napari_ipfs.focus import Image, choose_region
from napari_ipfs.focus.arrays import shrink
from napari_ipfs.focus.metrics import to_grey
from napari_ipfs.hardware import Frame
from napari_ipfs.tracking.marker_imager import MicroscopeImager
from napari_ipfs.tracking.protocol import Measurement

_SIDE = 256
_OVERVIEW_SIDE = 16
_LEAST_CORRELATION = 0.5
_TRIES = 3


class MarkerProbe:
    """Moves to depths below a marker's focus and images its edge. It leaves the light on.

    A depth counts away from the sample, from the sharpest plane of `learnt`.

    Parameters
    ----------
    imager
        Gives the marker, its channel and the Z bounds.
    region, learnt
        What a method found when it learnt the marker.
    """

    def __init__(self, imager: MicroscopeImager, region: Region, learnt: Measurement) -> None:
        assert learnt.image is not None
        self._imager, self.microscope = imager, imager.microscope
        self._focus_um = max(learnt.curve, key=lambda plane: plane[1])[0]
        near, far = sorted(imager.toward_sample * (self._focus_um - z) for z in imager.z_bounds)
        self.depth_bounds_um = near, far
        """The least depth allowed, which is negative, and the greatest."""
        x, y, width, height = choose_region(learnt.image, size=_SIDE)
        self._region = Region(x=region.x + x, y=region.y + y, width=width, height=height)
        self._last_overview = _overview(learnt.image[y : y + height, x : x + width])

    def z_um(self, depth_um: float) -> float:
        """Return the Z of a depth, inside the bounds."""
        low, high = self._imager.z_bounds
        return min(max(self._focus_um - self._imager.toward_sample * depth_um, low), high)

    def approach(self, depth_um: float, offset_xy_um: tuple[float, float] = (0.0, 0.0)) -> None:
        """Go to a depth as every move of a run does: toward the sample, after a run-up."""
        marker, (dx, dy) = self._imager.marker, offset_xy_um
        self.microscope.move_to(marker.x + dx, marker.y + dy, self.z_um(depth_um))

    def retreat(self, depth_um: float) -> None:
        """Go to a greater depth directly, so that the backlash is not taken up."""
        self.microscope.retreat_to(self.z_um(depth_um))

    def snap(self) -> Frame:
        """Take a frame of the mark's edge. One that is dark or blank is taken again."""
        for _ in range(_TRIES):
            self._imager.before_frame()
            self._imager.select_channel()
            frame = self.microscope.camera.snap()
            image = self.crop(frame.image)
            overview = _overview(image)
            if np.vdot(overview, self._last_overview) > _LEAST_CORRELATION:
                break
        self._last_overview = overview
        return Frame(frame.time_s, image)

    def crop(self, image: Image) -> Image:
        """Return the part of a whole frame that holds the mark's edge, in grey levels."""
        return np.array(to_grey(image[self._region.slices]))


def _overview(image: Image) -> Image:
    """Return a small copy with zero mean and unit norm."""
    small = shrink(image, _OVERVIEW_SIDE)
    small = small - small.mean()
    return np.asarray(small / max(float(np.linalg.norm(small)), 1e-9))
