"""Replays a user's calibration: a virtual microscope with their mark and their devices' faults."""

import math
from os import PathLike
from typing import Any

import numpy as np
from scipy import interpolate, ndimage

from napari_ipfs.clock import Clock
from napari_ipfs.hardware import Settling
from napari_ipfs.simulation.microscope import VirtualMicroscope
from napari_ipfs.simulation.optics import OBJECTIVES, Image, View
from napari_ipfs.simulation.scene import Scene
from napari_ipfs.simulation.slide.motion import Slide
from napari_ipfs.simulation.slide.specimen import Specimen
from napari_ipfs.tracking.calibration import Calibration, SequencingVerdict

# Farther than this from the marker, the slide is the simulated one.
_REACH_UM = 400.0
_TRIGGERS = {SequencingVerdict.FLAT: "none", SequencingVerdict.OTHER_PLANES: "late"}
# A lock that settles more slowly than this said "locked" early, or had a stale Z reading.
_SLOW_LOCK_S = 0.3


class ReplayedMicroscope(VirtualMicroscope):
    """A virtual microscope that shows the mark of a calibration, with the faults that it found.

    Parameters
    ----------
    path
        A file that `napari-ipfs calibrate --output` or `Calibration.save` wrote.
    seed, clock
        As for `VirtualMicroscope`.
    **scene
        Fields of the `Scene` to set besides, such as the drift.

    Raises
    ------
    InputError
        If the file is not a calibration.
    """

    def __init__(
        self, path: str | PathLike[str], *, seed: int = 0, clock: Clock | None = None, **scene: Any
    ) -> None:
        found = Calibration.load(path)
        super().__init__(Scene(**_scene_fields(found) | scene), seed=seed, clock=clock)
        self._rig.specimen = _RecordedSpecimen(self.scene, seed, self._rig.slide, found)


def _scene_fields(found: Calibration) -> dict[str, Any]:
    def known(value: float) -> float:
        return value if math.isfinite(value) else 0.0

    def seconds(settling: Settling | None) -> float:
        return settling.time_s if settling else 0.0

    pixel_um = found.pixel_size_um or OBJECTIVES["20x"].pixel_um
    lock = found.hardware_lock
    quirks = lock and {
        "stuck_status": lock.status_is_stuck,
        "offset_echoed": lock.obeys_offset is False,
        "early_status": lock.settling_s > _SLOW_LOCK_S,
    }
    return {
        "objective": min(OBJECTIVES, key=lambda name: abs(OBJECTIVES[name].pixel_um - pixel_um)),
        "frame_shape": found.stack.shape[1:],
        "backlash": known(found.z_backlash_um),
        "z_repeatability": known(found.z_repeatability_um),
        "xy_repeatability": known(found.xy_repeatability_um),
        "z_settle_s": seconds(found.z_settling),
        "xy_settle_s": seconds(found.xy_settling),
        "lamp_settle_s": seconds(found.lamp_settling),
        "sequenceable": found.sequencing is not None,
        "trigger": _TRIGGERS.get(found.sequencing or SequencingVerdict.STEPS, "works"),
        "hardware_lock": lock is not None,
        "lock_quirks": tuple(name for name, is_so in (quirks or {}).items() if is_so),
    }


class _RecordedSpecimen(Specimen):
    """Shows the recorded stack at the first marker. Past its edges, the last pixel repeats."""

    def __init__(self, scene: Scene, seed: int, slide: Slide, found: Calibration) -> None:
        super().__init__(scene, seed, slide)
        stack = np.nan_to_num(found.stack.astype(np.float32), posinf=0, neginf=0)
        stack /= max(float(np.percentile(stack, 99)), 1e-9)
        self._depth_range_um = found.depths_um[0], found.depths_um[-1]
        self._at_depth = interpolate.PchipInterpolator(found.depths_um, stack)
        self._pixel_um = found.pixel_size_um

    def light(self, view: View, stage_um: tuple[float, float, float], time_s: float) -> Image:
        """Return the light at each pixel."""
        site_um, slide = self._scene.markers[0], self._slide
        x_um, y_um = np.array(stage_um[:2]) - np.add(site_um, slide.shift_xy(*site_um, time_s))
        if math.hypot(x_um, y_um) > _REACH_UM or view.channel != self._scene.marker_channel:
            return super().light(view, stage_um, time_s)
        depth_um = slide.toward_sample * (slide.mark_z(*site_um, time_s) - stage_um[2])
        image = self._at_depth(np.clip(depth_um, *self._depth_range_um))
        pixel_um = self._pixel_um or view.objective.pixel_um
        offset_px = np.subtract(image.shape, view.shape) / 2 + np.array([y_um, x_um]) / pixel_um
        shifted = ndimage.affine_transform(image, [1, 1], offset_px, view.shape, mode="nearest")
        return np.asarray(shifted.clip(0), dtype=np.float32)
