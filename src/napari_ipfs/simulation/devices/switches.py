"""The virtual shutters, turrets, laser and hardware lock."""

from collections.abc import Mapping
from typing import Any, get_args

from pymmcore_plus.experimental.unicore import GenericDevice, ShutterDevice, StateDevice

from napari_ipfs.simulation.devices.rig import Rig
from napari_ipfs.simulation.optics import OBJECTIVES, Channel

CHANNELS: tuple[Channel, ...] = get_args(Channel)


class Shutter(ShutterDevice):
    """A shutter in front of a lamp."""

    def __init__(self, rig: Rig) -> None:
        super().__init__()
        self._rig = rig
        self.register_property(
            "State",
            property_type=int,
            getter=lambda _: int(self.get_open()),
            setter=lambda _, state: self.set_open(bool(int(state))),
        )

    def get_open(self) -> bool:
        """Tell whether it is open."""
        return self._rig.is_lit(self.get_label())

    def set_open(self, open: bool) -> None:  # noqa: A002 - the base class names it
        """Open or close it."""
        self._rig.switch_light(self.get_label(), is_on=open)


class LightSource(GenericDevice):
    """A light source that is no shutter, with a property that switches it."""

    def __init__(self, rig: Rig) -> None:
        super().__init__()
        self.register_property(
            "Emission",
            default_value="Off",
            allowed_values=("Off", "On"),
            getter=lambda device: "On" if rig.is_lit(device.get_label()) else "Off",
            setter=lambda device, value: rig.switch_light(device.get_label(), is_on=value == "On"),
        )


class Laser(GenericDevice):
    """Excites the fluorescence, in proportion to its Power."""

    def __init__(self, rig: Rig) -> None:
        super().__init__()
        self._rig = rig
        self.register_property(
            "Power", property_type=float, getter=Laser._get_power, setter=Laser._set_power
        )

    def _get_power(self) -> float:
        self._rig.injector.check_query(self.get_label())
        return self._rig.laser_power

    def _set_power(self, power: float | str) -> None:
        self._rig.injector.check_command(self.get_label())
        self._rig.laser_power = float(power)


class _Turret(StateDevice):
    def set_property_value(self, prop_name: str, value: Any) -> None:
        """Take the state as text too, which is how presets and widgets give it."""
        super().set_property_value(prop_name, int(value) if prop_name == "State" else value)


class LightSelector(_Turret):
    """A light source whose states are its colours, or none."""

    def __init__(self, rig: Rig) -> None:
        super().__init__(enumerate(["Off", "470 nm"]))
        self._rig = rig

    def get_state(self) -> int:
        """Return 1 if it is on."""
        return int(self._rig.is_lit(self.get_label()))

    def set_state(self, position: int) -> None:
        """Switch it on or off."""
        self._rig.switch_light(self.get_label(), is_on=bool(position))


class _RigTurret(_Turret):
    """Sets an attribute of the rig. `labels` has a label for each of its values."""

    def __init__(self, rig: Rig, attribute: str, labels: Mapping[Any, str]) -> None:
        super().__init__(enumerate(labels.values()))
        self._rig, self._attribute, self._values = rig, attribute, list(labels)

    def get_state(self) -> int:
        """Return the index of the value in use."""
        self._rig.injector.check_query(self.get_label())
        return self._values.index(getattr(self._rig, self._attribute))

    def set_state(self, position: int) -> None:
        """Turn to a value."""
        self._rig.injector.check_command(self.get_label())
        setattr(self._rig, self._attribute, self._values[int(position)])


class FilterTurret(_RigTurret):
    """Chooses bright field, fluorescence or phase contrast."""

    def __init__(self, rig: Rig) -> None:
        super().__init__(rig, "channel", {channel: channel for channel in CHANNELS})


class Nosepiece(_RigTurret):
    """Holds three parfocal objectives."""

    def __init__(self, rig: Rig) -> None:
        super().__init__(rig, "objective", {name: each.label for name, each in OBJECTIVES.items()})


class HardwareLockControl(GenericDevice):
    """The State and Status of a hardware focus lock."""

    def __init__(self, rig: Rig) -> None:
        super().__init__()
        self._rig = rig
        self.register_property(
            "State",
            default_value="Off",
            allowed_values=("Off", "On"),
            getter=HardwareLockControl._get_state,
            setter=HardwareLockControl._set_state,
        )
        self.register_property(
            "Status", property_type=str, getter=HardwareLockControl._get_status, is_read_only=True
        )

    def _get_state(self) -> str:
        self._rig.injector.check_query(self.get_label())
        return "On" if self._rig.hardware_lock.on else "Off"

    def _set_state(self, state: str) -> None:
        rig = self._rig
        rig.injector.check_command(self.get_label())
        with rig.mutex:
            if state == "Off":
                rig.hardware_lock.switch_off(rig.now())
            elif not rig.hardware_lock.holds(rig.now()):
                fails = rig.injector.fault_occurs("lock_fails", self.get_label())
                rig.hardware_lock.switch_on(rig.now(), fails=fails)

    def _get_status(self) -> str:
        self._rig.injector.check_query(self.get_label())
        with self._rig.mutex:
            return self._rig.hardware_lock.status(self._rig.now())
