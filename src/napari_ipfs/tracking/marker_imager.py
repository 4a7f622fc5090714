"""Images one marker for a method, and keeps the method inside its bounds."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np

from napari_ipfs.errors import LimitError
from napari_ipfs.experiment import FocusSettings, Marker
from napari_ipfs.hardware import ChannelSetup, FrameFormat, Microscope
from napari_ipfs.tracking.protocol import MarkerFrame

# Room beyond the search radius for the small moves that calibrate the camera.
_CALIBRATION_REACH_UM = 200.0


@dataclass(eq=False)
class MicroscopeImager:
    """The `MarkerImager` of a real microscope.

    `max_drift` counts from the marker's Z less `prior_drift_um`, the drift that the run had
    seen when this marker was learnt. `before_frame` is called before each frame, and may raise.
    `setup` replaces the marker channel, for a place that is not a marker.
    """

    microscope: Microscope
    marker: Marker
    focus: FocusSettings
    _: KW_ONLY
    prior_drift_um: float = 0.0
    before_frame: Callable[[], None] = lambda: None
    setup: ChannelSetup | None = None

    @property
    def z_bounds(self) -> tuple[float, float]:
        """The lowest and highest Z allowed here, from `z_limits` and `max_drift`."""
        low, high = self.microscope.z_bounds
        zero_um, reach = self.marker.z - self.prior_drift_um, self.focus.max_drift
        return max(low, zero_um - reach), min(high, zero_um + reach)

    @property
    def toward_sample(self) -> int:
        """+1 if raising Z brings the objective closer to the sample, else -1."""
        return self.microscope.toward_sample

    @cached_property
    def saturation(self) -> float:
        """The highest grey level that the marker channel's camera can report."""
        self.select_channel()
        self.microscope.camera.check_scale()
        return 2.0 ** FrameFormat.of(self.microscope.core).bit_depth - 1

    def select_channel(self) -> None:
        """Set the light path for this imager's frames."""
        self.microscope.light_path.select(
            self.setup or ChannelSetup.for_markers(self.focus.channel)
        )

    def now(self) -> float:
        """Return the time in seconds, on the scale that deadlines use."""
        return self.microscope.clock.now()

    def frames(
        self, planes_um: Iterable[float], offset_xy_um: tuple[float, float] = (0.0, 0.0)
    ) -> Iterator[MarkerFrame]:
        """Image the marker at each Z in turn, with the light on from the first to the last."""
        microscope = self.microscope
        low, high = self.z_bounds
        x, y = self._place(*offset_xy_um)
        try:
            for z in planes_um:
                if low <= z <= high:
                    self.before_frame()
                    self.select_channel()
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
        if not math.hypot(dx, dy) <= self.focus.xy_search_radius + _CALIBRATION_REACH_UM:
            raise LimitError(
                f"An XY offset of ({dx:.0f}, {dy:.0f}) µm from a marker is past "
                "xy_search_radius, so the move was refused."
            )
        return self.marker.x + float(dx), self.marker.y + float(dy)
