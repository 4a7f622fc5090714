"""Images one marker for a method, and keeps the method inside its bounds."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from napari_ipfs.errors import LimitError
from napari_ipfs.experiment import FocusSettings, Marker
from napari_ipfs.hardware import ChannelSetup, FrameFormat, Microscope
from napari_ipfs.tracking.protocol import MarkerFrame

# Room beyond the search radius for the small moves that calibrate the camera.
_CALIBRATION_REACH_UM = 200.0


class MicroscopeImager:
    """The `MarkerImager` of a real microscope.

    `max_drift` counts from the marker's Z less `prior_drift_um`, the drift that the run had
    seen when this marker was learnt. `before_frame` is called before each frame, and may raise.
    `setup` replaces the marker channel, for a place that is not a marker.
    """

    def __init__(
        self,
        microscope: Microscope,
        marker: Marker,
        focus: FocusSettings,
        *,
        prior_drift_um: float = 0.0,
        before_frame: Callable[[], None] = lambda: None,
        setup: ChannelSetup | None = None,
    ) -> None:
        self._microscope = microscope
        self._marker = marker
        self._focus = focus
        self._setup = setup or ChannelSetup.for_markers(focus.channel)
        self._zero_um = marker.z - prior_drift_um
        self._before_frame = before_frame
        self._saturation: float | None = None

    @property
    def z_bounds(self) -> tuple[float, float]:
        """The lowest and highest Z allowed here, from `z_limits` and `max_drift`."""
        low, high = self._microscope.z_bounds
        reach = self._focus.max_drift
        return max(low, self._zero_um - reach), min(high, self._zero_um + reach)

    @property
    def toward_sample(self) -> int:
        """+1 if raising Z brings the objective closer to the sample, else -1."""
        return self._microscope.toward_sample

    @property
    def saturation(self) -> float:
        """The highest grey level that the marker channel's camera can report."""
        if self._saturation is None:
            self._microscope.light_path.select(self._setup)
            self._microscope.camera.check_scale()
            self._saturation = 2.0 ** FrameFormat.of(self._microscope.core).bit_depth - 1
        return self._saturation

    def now(self) -> float:
        """Return the time in seconds, on the scale that deadlines use."""
        return self._microscope.clock.now()

    def frames(
        self, planes_um: Iterable[float], offset_xy_um: tuple[float, float] = (0.0, 0.0)
    ) -> Iterator[MarkerFrame]:
        """Image the marker at each Z in turn, with the light on from the first to the last."""
        microscope = self._microscope
        low, high = self.z_bounds
        x, y = self._place(*offset_xy_um)
        try:
            for z in planes_um:
                if low <= z <= high:
                    self._before_frame()
                    microscope.light_path.select(self._setup)
                    microscope.move_to(x, y, float(z))
                    microscope.camera.check_lag()
                    microscope.camera.learn_noise()
                    microscope.lamp.check()
                    image = microscope.camera.snap().image
                    if image.ndim == 3:
                        image = image[..., :3].mean(axis=-1, dtype=np.float32)
                    yield MarkerFrame(float(z), image)
        finally:
            microscope.camera.light_off_or_warn()

    def _place(self, dx: float, dy: float) -> tuple[float, float]:
        if not math.hypot(dx, dy) <= self._focus.xy_search_radius + _CALIBRATION_REACH_UM:
            raise LimitError(
                f"An XY offset of ({dx:.0f}, {dy:.0f}) µm from a marker is past "
                "xy_search_radius, so the move was refused."
            )
        return self._marker.x + float(dx), self._marker.y + float(dy)
