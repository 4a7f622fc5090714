"""The virtual XY stage and Z drives."""

import itertools

from pymmcore_plus import FocusDirection
from pymmcore_plus.experimental.unicore import StageDevice, XYStageDevice

from napari_ipfs.simulation.clock import sleep_fully
from napari_ipfs.simulation.devices.mechanics import Axis
from napari_ipfs.simulation.devices.rig import Rig

_LONGEST_SEQUENCE = 1024
_FIXED_ORIGIN = "The virtual stages have a fixed origin."


class XYStage(XYStageDevice):
    """A motorised XY stage."""

    def __init__(self, rig: Rig) -> None:
        super().__init__()
        self._rig = rig
        self.register_property(
            "Speed(mm/s)",
            property_type=float,
            limits=(0.1, 20),
            getter=lambda stage: rig.x.speed_um_per_s / 1000,
            setter=XYStage._set_speed,
        )

    def _set_speed(self, speed_mm_per_s: float) -> None:
        self._rig.x.speed_um_per_s = self._rig.y.speed_um_per_s = 1000 * speed_mm_per_s

    def set_position_um(self, x: float, y: float) -> None:
        """Start a move."""
        self._rig.move(self.get_label(), (self._rig.x, float(x)), (self._rig.y, float(y)))
        self.core.events.XYStagePositionChanged.emit(self.get_label(), x, y)

    def set_relative_position_um(self, dx: float, dy: float) -> None:
        """Move relative to the last target."""
        self.set_position_um(self._rig.x.target_um + dx, self._rig.y.target_um + dy)

    def get_position_um(self) -> tuple[float, float]:
        """Read the encoders."""
        rig = self._rig
        rig.injector.check_query(self.get_label())
        with rig.mutex:
            return rig.x.encoder_um(rig.now()), rig.y.encoder_um(rig.now())

    def busy(self) -> bool:
        """Tell whether the stage says that it is moving."""
        return self._rig.busy_until(self.get_label(), self._rig.x.idle_s)

    def stop(self) -> None:
        """Halt."""
        with self._rig.mutex:
            self._rig.x.stop(self._rig.now())
            self._rig.y.stop(self._rig.now())

    def home(self) -> None:
        """Go to the origin."""
        self.set_position_um(0, 0)

    def set_origin_x(self) -> None:
        """Raise an error, because the origin is fixed."""
        raise NotImplementedError(_FIXED_ORIGIN)

    set_origin_y = set_origin_x


class _Drive(StageDevice):
    """What all drives of one axis have in common."""

    def __init__(self, rig: Rig) -> None:
        super().__init__()
        self._rig = rig

    def home(self) -> None:
        self.set_position_um(0)

    def stop(self) -> None:
        pass

    def set_origin(self) -> None:
        raise NotImplementedError(_FIXED_ORIGIN)


class ZDrive(_Drive):
    """A focus drive. Like most real ones, it does not say which way the sample is."""

    def __init__(
        self, rig: Rig, axis: Axis | None = None, travel_um: tuple[float, float] = (0, 10_000)
    ) -> None:
        super().__init__(rig)
        self._axis = axis or rig.z
        self._travel_um = travel_um
        self._direction = FocusDirection.Unknown
        self._sequence: tuple[float, ...] = ()
        is_declared = rig.scene.piezo_travel and self._axis is rig.piezo
        if rig.scene.position_property or is_declared:
            self.register_property(
                "Position",
                property_type=float,
                limits=travel_um if is_declared else None,
                getter=ZDrive.get_position_um,
                setter=ZDrive.set_position_um,
            )

    def set_position_um(self, val: float) -> None:
        """Start a move. One beyond the travel is logged and refused."""
        self._rig.move(self.get_label(), (self._axis, float(val)))
        low_um, high_um = self._travel_um
        if not low_um <= val <= high_um:
            self.stop()
            raise RuntimeError(f'Error in device "{self.get_label()}": {val} is out of range')
        self.core.events.stagePositionChanged.emit(self.get_label(), val)

    def set_relative_position_um(self, d: float) -> None:
        """Move relative to the last target."""
        self.set_position_um(self._axis.target_um + d)

    def get_position_um(self) -> float:
        """Read the encoder."""
        self._rig.injector.check_query(self.get_label())
        with self._rig.mutex:
            if self._axis is self._rig.hardware_lock.drive:
                return self._rig.hardware_lock.drive_reading_um(self._rig.now())
            return self._axis.encoder_um(self._rig.now())

    def busy(self) -> bool:
        """Tell whether the drive says that it is moving."""
        return self._rig.busy_until(self.get_label(), self._axis.idle_s)

    def stop(self) -> None:
        """Halt."""
        with self._rig.mutex:
            self._axis.stop(self._rig.now())

    def get_focus_direction(self) -> FocusDirection:
        """Return what the configuration said, if anything."""
        return self._direction

    def set_focus_direction(self, sign: int) -> None:
        """Store the direction that the configuration gives."""
        self._direction = FocusDirection((sign > 0) - (sign < 0))

    def get_sequence_max_length(self) -> int:
        """Return 0 unless the scene is sequenceable."""
        return _LONGEST_SEQUENCE if self._rig.scene.sequenceable else 0

    def send_sequence(self, sequence: tuple[float, ...]) -> None:
        """Store the planes."""
        self._rig.injector.check_command(self.get_label())
        self._sequence = sequence

    def start_sequence(self) -> None:
        """Go to the next plane before each frame of a camera sequence."""
        self._rig.injector.check_command(self.get_label())
        rig, axis = self._rig, self._axis
        delay = self._sequence[:1] if rig.scene.trigger == "late" else ()
        planes_um = itertools.chain(delay, itertools.cycle(self._sequence))

        def step() -> None:
            rig.move(self.get_label(), (axis, float(next(planes_um))), triggered=True)
            sleep_fully(rig.clock, axis.idle_s - rig.now() + 1e-9)

        rig.triggered = step if self._sequence and rig.scene.trigger != "none" else None

    def stop_sequence(self) -> None:
        """Stop following the camera's triggers."""
        self._rig.triggered = None


class LockOffset(_Drive):
    """How far from the glass the hardware lock holds the focus, in µm along Z."""

    def set_position_um(self, val: float) -> None:
        """Set the offset."""
        self._rig.injector.check_command(self.get_label())
        with self._rig.mutex:
            self._rig.hardware_lock.set_offset(float(val), self._rig.now())

    def get_position_um(self) -> float:
        """Return the offset."""
        self._rig.injector.check_query(self.get_label())
        return self._rig.hardware_lock.offset_um
