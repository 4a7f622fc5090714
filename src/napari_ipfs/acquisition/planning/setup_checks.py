"""Checks what a channel or a position sets. A refusal names its source, and what to do instead."""

from collections.abc import Iterator, Sequence

from pymmcore_plus import DeviceType

from napari_ipfs.errors import InputError
from napari_ipfs.hardware import CAMERA, ChannelSetup, Microscope, require_name
from napari_ipfs.hardware.light_path import SHUTTER
from napari_ipfs.hardware.lights import Switch, find_lights
from napari_ipfs.hardware.properties import as_number, is_same_value, read_property

_MOVING_PROPERTIES = ("position", "pos_", "set position")


def check_setup(microscope: Microscope, setup: ChannelSetup) -> None:
    """Raise unless a channel exists, and moves nothing that the limits could not guard."""
    core = microscope.core
    if setup.preset:
        group, preset = setup.preset
        require_name("channel group", group, core.getAvailableConfigGroups())
        require_name(f'"{group}" preset', preset, core.getAvailableConfigs(group))
    turrets = microscope.objectives()
    for (device, name), value in setup.values(core).items():
        source = setup.source_of((device, name))
        try:
            _check_names(microscope, device, name, value)
            if setup.role in ("properties", "position"):
                _check_value(microscope, device, name, value)
        except InputError as error:
            raise InputError(f"{source} sets {device}-{name}. {error}") from error
        is_preset = not any(prop[:2] == (device, name) for prop in setup.properties)
        remove = f"Take {name} out of " + ("the preset" if is_preset else "its properties")
        is_stage = core.getDeviceType(device) in (DeviceType.Stage, DeviceType.XYStage)
        if is_stage and name.lower().startswith(_MOVING_PROPERTIES):
            instead = _how_to_move(microscope, device, setup, is_preset=is_preset)
            raise InputError(
                f'{source} moves "{device}", which z_limits could not guard. {remove}, and '
                f"{instead}."
            )
        if (device, name) == ("Core", "XYStage") and value != microscope.drives.xy_stage:
            raise InputError(f"{source} switches to another XY stage. {remove}.")
        lock = microscope.hardware_lock.settings if microscope.hardware_lock else None
        is_switch = lock and device == lock.device and lock.switch_property in (None, name)
        if lock and is_switch and str(value) == lock.on_value:
            raise InputError(
                f'{source} switches "{device}" on, which would fight every move. {remove}. '
                "hardware.lock switches it on at each position."
            )
        turns_turret = device in turrets and name in ("State", "Label")
        if turns_turret and str(value) != str(core.getProperty(device, name)):
            raise InputError(
                f'{source} changes the objective from "{turrets[device]}". Markers and positions '
                f"must share one objective, so select it before the run. Or: {remove}."
            )


def check_lights(microscope: Microscope, setups: Sequence[ChannelSetup]) -> Iterator[str]:
    """Raise if the settings for the lights are wrong, and warn of those that may surprise."""
    core, hardware, lights = microscope.core, microscope.hardware, microscope.lights
    for named in hardware.light_switches:
        _check_names(microscope, named.device, named.property, named.off_value)
        _check_value(microscope, named.device, named.property, named.off_value)
    shutters = {setup.values(core).get(SHUTTER) for setup in setups} | {core.getShutterDevice()}
    for device in hardware.keep_on:
        require_name("device", device, core.getLoadedDevices())
        if device in shutters:
            raise InputError(
                f'hardware.keep_on names "{device}", which times the exposures of a channel. Name '
                "only the shutter that is in series with it."
            )
        own = [each for each in find_lights(core, hardware) if each.device == device]
        is_set = any(prop[0] == device for setup in setups for prop in setup.values(core))
        if own and not is_set and not lights.read_on(own):
            yield f'"{device}" is in hardware.keep_on, but it is off. Switch it on if it is needed.'
    used = {Switch(shutter or "") for shutter in shutters}
    used.update(*(microscope.light_path.lit_by([setup]) for setup in setups))
    for switch in [each for each in lights.read_on() if each not in used]:
        yield (
            f'"{switch.device}" is on, and will be switched off. It is switched on again only for '
            "the exposures of a channel that is dark without it. If it should stay on, as a "
            "laser's safety shutter may, name it in hardware.keep_on."
        )


def _check_value(microscope: Microscope, device: str, name: str, value: str) -> None:
    core, number = microscope.core, as_number(value)
    allowed = list(map(str, core.getAllowedPropertyValues(device, name)))
    if core.isPropertyReadOnly(device, name) or core.isPropertyPreInit(device, name):
        problem = "cannot be set while the device is in use"
    elif allowed and not any(is_same_value(each, value) for each in allowed):
        problem = f'cannot be "{value}". It takes {", ".join(allowed)}'
    elif core.hasPropertyLimits(device, name):
        low = core.getPropertyLowerLimit(device, name)
        high = core.getPropertyUpperLimit(device, name)
        if number is not None and low <= number <= high:
            return
        problem = f'cannot be "{value}". It takes {low:g} to {high:g}'
    else:
        return
    if not is_same_value(read_property(core, (device, name)), value):
        raise InputError(f"{device}-{name} {problem}.")


def _check_names(microscope: Microscope, device: str, name: str, value: str) -> None:
    core = microscope.core
    require_name("device", device, core.getLoadedDevices())
    require_name(f'"{device}" property', name, core.getDevicePropertyNames(device))
    if (device, name) == CAMERA:
        require_name("camera", value, core.getLoadedDevicesOfType(DeviceType.Camera))


def _how_to_move(
    microscope: Microscope, device: str, setup: ChannelSetup, *, is_preset: bool
) -> str:
    """Return the setting that moves this stage inside the limits, if there is one."""
    drives, lock = microscope.drives, microscope.hardware.lock
    is_position = setup.role == "position" and not is_preset
    if device == drives.xy_stage:
        return "give each position and marker its x and y"
    if lock and device == lock.offset_drive:
        return "give each position an autofocus_plan with an autofocus_motor_offset"
    if device in (drives.focus_drive, drives.stack_drive):
        if setup.role == "marker":
            return "give each marker its z"
        if is_position or setup.role == "opening":
            return f'give each position its z, which is the height of "{drives.focus_drive}"'
        return "give the channel a z_offset"
    is_z_drive = microscope.core.getDeviceType(device) == DeviceType.Stage
    if is_position and is_z_drive and not drives.stack_drive:
        return (
            f'if "{device}" is the coarse focus drive, give that height as the position\'s z, with '
            f'hardware.focus_drive "{device}" and hardware.stack_drive "{drives.focus_drive}"'
        )
    return f'move "{device}" to its place before the run'
