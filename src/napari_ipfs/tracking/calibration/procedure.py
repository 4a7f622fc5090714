"""The steps of a full calibration, in order."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from napari_ipfs.errors import MarkerError
from napari_ipfs.experiment import FocusSettings, HardwareSettings, Marker
from napari_ipfs.focus.arrays import Image, rms
from napari_ipfs.hardware import (
    ChannelSetup,
    DeviceFault,
    FrameFormat,
    Microscope,
    Settling,
    StagePosition,
    is_device_failure,
)
from napari_ipfs.tracking.calibration import stages
from napari_ipfs.tracking.calibration.backlash import measure_backlash
from napari_ipfs.tracking.calibration.findings import judge
from napari_ipfs.tracking.calibration.known_moves import DisplacedImager, measure_known_moves
from napari_ipfs.tracking.calibration.probe import MarkerProbe
from napari_ipfs.tracking.calibration.result import Calibration, HardwareLockResult
from napari_ipfs.tracking.calibration.sequencing import SequencingVerdict, check_sequencing
from napari_ipfs.tracking.lock.method import LockMethod

_logger = logging.getLogger(__name__)

_FIRST_OFFSET_CHANGE = 0.25
_OFFSET_GROWTH = 4
_CLEAR_MOVE_UM = 0.6
_DEFAULTS = HardwareSettings()
# Waited until the settling times are known.
_FIRST_Z_WAIT_S = 0.4
_FIRST_XY_WAIT_S = 1.0
_BACKLASH_PAIRS = 8
_LOCK_TRIALS = 3
_OFFSET_CHANGE = 4.0
# In units of the ruler's best depth.
_SEQUENCE_DEPTHS = (2.0, 1.3, 0.7, 0.0)
_HALF_STACK = np.array([0.25, 0.5, 0.75, 1, 1.4, 2, 3, 4.5, 7, 11])


def starting_settings(hardware: HardwareSettings) -> HardwareSettings:
    """Return the settings to calibrate with, which hide nothing that is to be measured."""
    changes = {"z_settle_time": _FIRST_Z_WAIT_S, "xy_settle_time": _FIRST_XY_WAIT_S}
    return hardware.model_copy(update=changes | {"run_up": _DEFAULTS.run_up, "lamp_settle_time": 0})


@dataclass
class CalibrationProcedure:
    """Calibrates a microscope that was made with `starting_settings`. It leaves the light on.

    Parameters
    ----------
    marker, focus
        The marker that serves as the ruler, and how to image it.
    positions
        Where the sample is. The hardware lock is tested at the first, in the dark.
    setups
        The sample's channels. Their lamps are tested at the marker.
    on_progress
        Called before each step, with the part that is done and the name of the step.
    """

    microscope: Microscope
    marker: Marker
    focus: FocusSettings
    positions: Sequence[StagePosition]
    setups: Sequence[ChannelSetup]
    on_progress: Callable[[float, str], object]

    def __post_init__(self) -> None:
        self._imager = DisplacedImager(self.microscope, self.marker, self.focus)
        self._has_xy = bool(self.microscope.drives.xy_stage)

    def run(self) -> Calibration:
        """Make every measurement."""
        microscope, began_s = self.microscope, self.microscope.clock.now()
        microscope.backlash_um = math.nan
        self._step(0.0, "Timing the lamps")
        lamp = self._time_lamps()
        self._step(0.05, "Learning the marker")
        method, probe = self._learn()
        self._step(0.35, "Timing the stages")
        rough = measure_backlash(probe)
        microscope.backlash_um = rough.value_um
        self._change(z_settle_time=0.0, xy_settle_time=0.0)
        z_settling = stages.z_settling(probe, rough.ruler) if rough.ruler else None
        z_wait_s = z_settling.time_s if z_settling else _FIRST_Z_WAIT_S
        xy_settling = stages.xy_settling(probe) if self._has_xy else None
        xy_wait_s = max(xy_settling.time_s if xy_settling else 0.0, _DEFAULTS.xy_settle_time)
        self._change(z_settle_time=z_wait_s, xy_settle_time=xy_wait_s)
        if z_wait_s > 2 * _FIRST_Z_WAIT_S or xy_wait_s > 2 * _FIRST_XY_WAIT_S:
            method, probe = self._learn()  # the first reference was taken while the stage moved

        self._step(0.55, "Measuring the backlash and the repeatability")
        backlash = measure_backlash(probe, _BACKLASH_PAIRS)
        microscope.backlash_um, ruler = backlash.value_um, backlash.ruler
        z_returns_um, z_repeatability_um = (
            stages.z_returns_um(probe, ruler) if ruler else (np.empty(0), math.nan)
        )
        self._step(0.72, "Tracking known moves")
        known = measure_known_moves(method, self._imager, probe)
        self._step(0.9, "Recording the marker")
        unit_um = ruler.best_depth_um if ruler else self.focus.z_step
        depths_um, stack = self._record_stack(probe, unit_um)
        pixel_size_um = FrameFormat.of(microscope.core).pixel_size_um
        self._step(0.95, "Testing hardware sequences and the hardware lock")
        sequencing = self._test_sequencing(probe, unit_um)
        hardware_lock = self._test_hardware_lock()

        z_errors_um, xy_errors_um = known.errors_um[:, 2], known.errors_um[:, :2]
        found = Calibration(
            hardware=self._settings(lamp, sequencing, hardware_lock),
            z_backlash_um=backlash.value_um,
            z_repeatability_um=z_repeatability_um,
            xy_repeatability_um=known.xy_repeatability_um if self._has_xy else math.nan,
            z_accuracy_um=rms(z_errors_um[np.isfinite(z_errors_um)]),
            xy_accuracy_um=rms(xy_errors_um[np.isfinite(xy_errors_um)])
            if self._has_xy
            else math.nan,
            z_settling=z_settling,
            xy_settling=xy_settling,
            lamp_settling=lamp,
            sequencing=sequencing,
            hardware_lock=hardware_lock,
            duration_s=microscope.clock.now() - began_s,
            reversal_um=backlash.reversal_um,
            z_returns_um=z_returns_um.tolist(),
            xy_returns_um=known.returns_um.tolist(),
            z_errors_um=np.c_[known.moves_um[:, 2], z_errors_um].tolist(),
            pixel_size_um=pixel_size_um,
            depths_um=depths_um,
            stack=stack,
        )
        return found.model_copy(update={"findings": tuple(judge(found, self.focus))})

    def _step(self, done: float, name: str) -> None:
        self.microscope.camera.light_off()  # the listener may take its time
        self.on_progress(done, name)

    def _change(self, **settings: float) -> None:
        self.microscope.hardware = self.microscope.hardware.model_copy(update=settings)

    def _time_lamps(self) -> Settling | None:
        """Time each shutter's lamp at the marker, and return the slowest."""
        microscope, marker = self.microscope, self.marker
        microscope.move_to(marker.x, marker.y, marker.z)
        lamps: dict[str, Settling | None] = {}
        marker_setup = ChannelSetup.for_markers(self.focus.channel)
        # With no XY stage the sample shares the marker's field, and is spared its own light.
        for setup in [marker_setup, *(self.setups if self._has_xy else ())]:
            microscope.light_path.select(setup)
            if (shutter := microscope.core.getShutterDevice()) not in lamps:
                lamps[shutter] = microscope.lamp.measure()
        return max(filter(None, lamps.values()), key=lambda each: each.time_s, default=None)

    def _learn(self) -> tuple[LockMethod, MarkerProbe]:
        method = LockMethod(self._imager, self.marker, self.focus)
        try:
            learnt = method.learn()
        except MarkerError as error:
            raise MarkerError(f"{self.marker.label(0)} {error}") from error
        return method, MarkerProbe(self._imager, method.region, learnt)

    def _record_stack(self, probe: MarkerProbe, unit_um: float) -> tuple[tuple[float, ...], Image]:
        # The side toward the sample is left at the depth that a scan would reach.
        near_um, far_um = probe.depth_bounds_um
        near_um = max(near_um, -max(self.focus.z_range, 4.5 * unit_um))
        planes_um = np.round(unit_um * np.r_[-_HALF_STACK, 0, _HALF_STACK] / 0.05) * 0.05
        depths_um = np.unique(planes_um.clip(near_um, far_um)).tolist()
        images = []
        for depth_um in reversed(depths_um):
            probe.approach(depth_um)
            images.append(probe.snap().image)
        stack = np.array(images[::-1])
        return tuple(depths_um), stack.astype(np.float32) if stack.dtype.kind == "f" else stack

    def _test_sequencing(self, probe: MarkerProbe, unit_um: float) -> SequencingVerdict | None:
        microscope, marker = self.microscope, self.marker
        count = len(_SEQUENCE_DEPTHS)
        if not microscope.hardware.sequencing or microscope.longest_sequence() <= count:
            return None
        z = probe.z_um(0)
        offsets_um = [probe.z_um(round(unit_um * depth, 1)) - z for depth in _SEQUENCE_DEPTHS]
        stepped = []
        for offset_um in offsets_um:
            microscope.move_to(marker.x, marker.y, z, offset_um)
            stepped.append(probe.snap().image)
        microscope.move_to(marker.x, marker.y, z, offsets_um[0])
        try:
            return check_sequencing(microscope, z, offsets_um, stepped, probe.crop)
        except Exception as error:
            if not (is_device_failure(error) or isinstance(error, DeviceFault)):
                raise
            _logger.warning("The hardware sequence failed: %s", error)
            return SequencingVerdict.FAILS

    def _test_hardware_lock(self) -> HardwareLockResult | None:
        microscope, lock = self.microscope, self.microscope.hardware_lock
        if not (lock and microscope.hardware.lock and self.positions):
            return None
        microscope.camera.light_off()
        place, obeys_offset, problem = self.positions[0], None, ""
        try:
            if place.lock_offset is None:
                device = lock.settings.device
                offset = microscope.retry.call(device, "report its offset", lock.offset)
                place = place._replace(lock_offset=offset)
            for _ in range(_LOCK_TRIALS):
                z = microscope.engage_hardware_lock(place)
            if (offset := place.lock_offset) is not None:
                others = [p.lock_offset for p in self.positions if p.lock_offset is not None]
                other = max([offset + _OFFSET_CHANGE, *others], key=lambda each: abs(each - offset))
                obeys_offset = offset_moves_objective(microscope, place._replace(z=z), other)
            microscope.release_hardware_lock()
        except DeviceFault as fault:
            if fault.device != lock.settings.device:
                raise
            problem = str(fault)
        return HardwareLockResult(
            problem or lock.defect, bool(lock.defect), obeys_offset, lock.longest_settling_s
        )

    def _settings(
        self,
        lamp: Settling | None,
        sequencing: SequencingVerdict | None,
        hardware_lock: HardwareLockResult | None,
    ) -> HardwareSettings:
        hardware = self.microscope.hardware
        changes: dict[str, object] = {
            "run_up": self.microscope.run_up_um,
            "lamp_settle_time": lamp.time_s if lamp else 0.0,
        }
        if sequencing not in (None, SequencingVerdict.STEPS, SequencingVerdict.UNKNOWN):
            changes["sequencing"] = False
        if hardware.lock and hardware_lock:
            wait_s = max(hardware.lock.settle_time, round(hardware_lock.settling_s, 1))
            changes["lock"] = hardware.lock.model_copy(update={"settle_time": wait_s})
        return hardware.model_copy(update=changes)


def offset_moves_objective(microscope: Microscope, place: StagePosition, other: float) -> bool:
    """Change the offset toward `other`, and return whether the hardware lock's Z follows.

    `place` holds the Z that it found with its own offset. The unit of an offset is unknown, so the
    change starts small, and grows only while the objective has hardly moved. The caller sets the
    offset again.
    """
    assert place.lock_offset is not None
    largest, change = other - place.lock_offset, _FIRST_OFFSET_CHANGE
    while True:
        offset = place.lock_offset + math.copysign(min(change, abs(largest)), largest)
        z = microscope.engage_hardware_lock(place._replace(lock_offset=offset))
        if abs(z - place.z) > _CLEAR_MOVE_UM:
            return True
        if change >= abs(largest):
            return False
        change *= _OFFSET_GROWTH
