"""Reads and sets the devices' properties, and tells what each means for a run's images."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, Literal

from pymmcore_plus import CMMCorePlus, DeviceType
from pymmcore_plus.experimental.unicore import UniMMCore

from napari_ipfs.errors import InputError
from napari_ipfs.hardware.retry import DeviceFault, RetryPolicy

Property = tuple[str, str]
"""A device and one of its properties."""

Kind = Literal["setting", "optics", "run", "reading", "other"]
"""A setting is safe to set again. Optics, such as a turret, change what a frame means. The run sets
some properties itself, and a reading, such as a temperature, changes by itself."""

NOT_RECORDED = "(not recorded)"

# Micro-Manager has no type for a light source, so one that is not a shutter is known by its names.
LIGHT_NAME = re.compile(
    r"LED|(?i:laser|lamp|light(?!.?path)|illum|shutter|excit|diode|lumencor|coolled|obis|cobolt"
    r"|(?<![a-z])(leds?|epi|dia|sola|spectra)(?![a-z]))"
)
_SECRET_NAME = re.compile(
    r"(?i)passw|passphrase|passcode|pwd|secret|token|credential|licen[cs]e|auth|key(?![a-z])"
)
_SECRET_VALUE = re.compile(r"(?i)://.*[@?]|https?://.*/.|(passw\w*|pwd|token|key)\s*[=:]")
_READING = re.compile(
    r"(?i)temp(?!or)|position|(?<![a-z])pos(?![a-z])|humid|pressure|hours|uptime|elapsed|actual"
)
_TARGET = re.compile(r"(?i)set.?point|target")
_BRIGHTNESS = re.compile(r"(?i)power|intens|gain|bright|attenuat|transmission")
_LIGHT_LEVEL = re.compile(r"(?i)level|current|percent|amplitude|volt|%")
_FORMAT = re.compile(r"(?i)binning|pixel|bit|offset|gamma")
_NOT_OPTICAL = re.compile(r"(?i)heat|pump|incub|valve|perfus|cool(?!led)|temp|fan|focus")
_SPEED = re.compile(r"(?i)speed|veloc|accel")
_AXES = re.compile(r"(?i)transpose|mirror|polarity|invert|revers|flip")
_ROUNDING = 0.01  # devices round a setting to their own steps


def kind_of(core: CMMCorePlus, prop: Property, value: str, *, is_light: bool) -> Kind:
    """Tell what a property means, from its device's type and its name."""
    device, name = prop
    device_type, is_number = core.getDeviceType(device), as_number(value) is not None
    is_stage = device_type in (DeviceType.Stage, DeviceType.XYStage)
    if (
        (device_type == DeviceType.State and name == "Label")
        or (device_type == DeviceType.Magnifier and re.search(r"(?i)pos|mag|zoom", name))
        or (is_stage and _AXES.search(name))
    ):
        return "optics"
    is_read_only = core.isPropertyReadOnly(device, name)
    if is_number and (is_read_only or (_READING.search(name) and not _TARGET.search(name))):
        return "reading"
    if is_read_only or value == NOT_RECORDED or core.isPropertyPreInit(device, name):
        return "other"
    if device_type == DeviceType.Camera:
        return "setting"
    if is_stage:
        return "setting" if _SPEED.search(name) else "other"
    dims = is_level(name) if is_light or LIGHT_NAME.search(device) else _BRIGHTNESS.search(name)
    is_optical = device_type != DeviceType.AutoFocus and not _NOT_OPTICAL.search(f"{device} {name}")
    return "setting" if is_number and dims and is_optical else "other"


def is_level(name: str) -> bool:
    """Tell whether a light's property sets its brightness."""
    return bool(_BRIGHTNESS.search(name) or _LIGHT_LEVEL.search(name))


def scales_the_image(name: str) -> bool:
    """Tell whether a setting changes the grey levels or the size of a frame."""
    return is_level(name) or bool(_FORMAT.search(name))


def read_property(core: CMMCorePlus, prop: Property, *, cached: bool = False) -> str | None:
    """Return a value that is fit to be stored, with no secret in it. None if it cannot be read."""
    if _SECRET_NAME.search(prop[1]):
        return NOT_RECORDED
    try:
        value = str(core.getPropertyFromCache(*prop) if cached else core.getProperty(*prop))
    except Exception:  # an adapter may raise any exception
        return None
    # An adapter's text need not be UTF-8.
    return NOT_RECORDED if _SECRET_VALUE.search(value) else value.encode(errors="replace").decode()


def set_property(core: CMMCorePlus, prop: Property, value: str) -> None:
    """Set a property from text. A Python device takes only a value of the property's own type."""
    typed: Any = next(
        (v for v in core.getAllowedPropertyValues(*prop) if is_same_value(v, value)), value
    )
    if isinstance(core, UniMMCore) and core.isPyDevice(prop[0]):
        present, number = core.getProperty(*prop), as_number(value)
        if isinstance(present, bool):
            typed = value == "True" or bool(number)
        elif isinstance(present, int | float) and number is not None:
            typed = int(number) if isinstance(present, int) and number.is_integer() else number
    core.setProperty(*prop, typed)


def set_properties(core: CMMCorePlus, retry: RetryPolicy, values: Mapping[Property, str]) -> None:
    """Set the properties that differ, in two passes, since one may reset another or allow it."""

    def send(prop: Property) -> None:
        set_property(core, prop, values[prop])
        retry.wait_for(lambda: not core.deviceBusy(prop[0]), "still busy")

    for prop in [*values, *values]:
        if not is_same_value(read_property(core, prop), values[prop]):
            with suppress(DeviceFault):
                retry.call(prop[0], f"set {prop[1]}", partial(send, prop), essential=False)


def require_values(core: CMMCorePlus, values: Mapping[Property, str]) -> None:
    """Raise unless the properties that were just set read as they should."""
    for prop, value in values.items():
        reading = read_property(core, prop)
        if reading != NOT_RECORDED and not is_same_value(reading, value, _ROUNDING):
            raise InputError(
                f'{"-".join(prop)} could not be set to "{value}", and reads "{reading}". Check '
                "that device, and that it offers this value."
            )


def is_same_value(one: object, other: object, tolerance: float = 1e-9) -> bool:
    """Tell whether two values of a property are equal, as "5" and "5.0000" are."""
    a, b = as_number(one), as_number(other)
    if a is None or b is None:
        return str(one) == str(other)
    return math.isclose(a, b, rel_tol=tolerance)


def as_number(value: object) -> float | None:
    """Return a property's value as a finite number, if it is one."""
    try:
        number = float(str(value))
    except ValueError:
        return None
    return number if math.isfinite(number) else None
