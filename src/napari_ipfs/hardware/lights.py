"""Finds every shutter and light source, switches them, and confirms that by reading them."""

import logging
import re
from collections.abc import Collection, Hashable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from pymmcore_plus import CMMCorePlus, DeviceType

from napari_ipfs.experiment import HardwareSettings
from napari_ipfs.hardware.properties import (
    LIGHT_NAME,
    Property,
    as_number,
    is_level,
    is_same_value,
    read_property,
    set_property,
)
from napari_ipfs.hardware.retry import BadResponseError, DeviceFault, RetryPolicy
from napari_ipfs.hardware.watchdog import in_background, waiting_for
from napari_ipfs.notices import NoticeKind, Notifier

_logger = logging.getLogger(__name__)

# An arc lamp is harmed by switching, and the others light no sample.
_NOT_SWITCHED = re.compile(r"(?i)\barc\b|mercury|xenon|hbo|burner|focus|indicator|status")
_SWITCH = re.compile(r"(?i)state|label|enable|emi[st]|\bon|open|output|switch|power|operat|active")
_NO_SWITCH = re.compile(r"(?i)trigger|mod[eu]|auto|ttl|sequen|blank|invert|extern|fan|cool|lock")
_SHUTTER_SWITCH = re.compile(r"(?i)(shutter)?.?(state|open|on.?off)?")
_OFF = re.compile(r"(?i)(all.?)?(off|closed?|dark|none|disabled?|false|no|0(\.0*)?)")
_ON = re.compile(r"(?i)on|open(ed)?|enabled?|true|yes|1(\.0*)?")
_SENDS = 3
_READING_S = 0.3


class Switch(NamedTuple):
    """A shutter, or the property that switches a light source."""

    device: str
    name: str = ""
    off_value: str = ""


Lit = dict[Switch, str]
"""Some lights, each with the value that switches it on."""

# It outlives a run: a shutter that the live view or a calibration closed may be needed by the next.
_FOUND_ON: WeakKeyDictionary[CMMCorePlus, Lit] = WeakKeyDictionary()


def find_lights(core: CMMCorePlus, hardware: HardwareSettings) -> list[Switch]:
    """Return the shutters, the switches that the user named, and those that are recognised."""
    switches = [Switch(device) for device in core.getLoadedDevicesOfType(DeviceType.Shutter)]
    named = [Switch(each.device, each.property, each.off_value) for each in hardware.light_switches]
    known = {each.device for each in named} | {hardware.lock.device if hardware.lock else ""}
    for kind in DeviceType.Generic, DeviceType.State, DeviceType.SignalIO:
        for device in core.getLoadedDevicesOfType(kind):
            if device not in known:
                switches += list(_recognised(core, device)) or _dimmed_by_channels(core, device)
    return switches + named


def _recognised(core: CMMCorePlus, device: str) -> Iterator[Switch]:
    names = f"{device} {core.getDeviceName(device)}"
    has_labels = core.getDeviceType(device) == DeviceType.State
    for name in ["Label"] if has_labels else core.getDevicePropertyNames(device):
        is_switch = LIGHT_NAME.search(name) or (LIGHT_NAME.search(names) and _SWITCH.search(name))
        if not is_switch or _NO_SWITCH.search(name) or _NOT_SWITCHED.search(f"{names} {name}"):
            continue
        if core.isPropertyReadOnly(device, name) or core.isPropertyPreInit(device, name):
            continue
        values = _choices(core, device, name)
        off = [value for value in values if _OFF.fullmatch(value)]
        is_selector = has_labels and not re.search(r"(?i)filter|wheel|turret", names)
        if off and (is_selector or (len(values) == 2 and any(map(_ON.fullmatch, values)))):
            yield Switch(device, name, off[0])


def _dimmed_by_channels(core: CMMCorePlus, device: str) -> Iterator[Switch]:
    """Yield each power of a light that some channels raise, and that is zero in the others."""
    group = core.getChannelGroup()
    presets = [core.getConfigData(group, p) for p in core.getAvailableConfigs(group) if group]
    settings = [(name, v) for preset in presets for each, name, v in preset if each == device]
    for name in dict(settings):
        levels = [as_number(value) for each, value in settings if each == name]
        if any(levels) and is_level(name) and LIGHT_NAME.search(f"{device} {name}"):
            if len(levels) < len(presets):  # the other channels take it as it is
                levels = [as_number(read_property(core, (device, name)))]
            if 0 in levels:
                yield Switch(device, name, "0")


def _choices(core: CMMCorePlus, device: str, name: str) -> list[str]:
    """Return the values that a property takes, as far as they can be told."""
    if allowed := core.getAllowedPropertyValues(device, name):
        return list(map(str, allowed))
    if core.hasPropertyLimits(device, name):
        is_whole = core.getPropertyType(device, name).to_python() is int
        return ["0", "1"] if is_whole and core.getPropertyUpperLimit(device, name) == 1 else []
    with suppress(Exception):  # an adapter may raise any exception
        value = str(core.getProperty(device, name))
        pairs = [["Off", "On"], ["off", "on"], ["OFF", "ON"], ["Closed", "Open"], ["False", "True"]]
        pairs += [["0", "1"]] if re.search(r"(?i)state|enable|emi|\bon", name) else []
        return next((pair for pair in pairs if value in pair), [])
    return []


class Lights:
    """All the lights but those of `keep_on`. They are off except during an exposure.

    A channel is lit by the core's shutter, by the lights that its preset switches on, and by any
    that were found on and without which its frames are dark.
    """

    def __init__(
        self, core: CMMCorePlus, hardware: HardwareSettings, retry: RetryPolicy, notifier: Notifier
    ) -> None:
        self._core = core
        self._hardware = hardware
        self._retry = retry
        self._notifier = notifier
        self.found_on = _FOUND_ON.setdefault(core, {})
        """The lights that the user had on, and that were switched off."""
        self.common: Lit = {}
        """The lights of every channel."""
        self.maybe_on: set[Switch] = set()
        """Those that were switched on, and are not known to be off."""
        self._unread: set[Switch] = set()
        self._user_had_them = False
        self._disobeying: set[tuple[Switch, bool]] = set()
        self.channel: Hashable = None
        self._own: Lit = {}
        self._of_other_channels: Collection[Switch] = ()
        self._in_series: dict[Hashable, Lit] = {}

    @cached_property
    def switches(self) -> list[Switch]:
        """The lights that are switched."""
        found = find_lights(self._core, self._hardware)
        return [each for each in found if each.device not in self._hardware.keep_on]

    def split(self, values: Mapping[Property, Any]) -> tuple[dict[Property, Any], Lit]:
        """Return the settings that switch no light, and the lights that the others switch on."""
        rest, lit = dict(values), {}
        for switch in self.switches:
            for device, name in [prop for prop in values if prop[0] == switch.device]:
                value = str(values[device, name])
                if (switch.name, name) == ("Label", "State"):
                    value = self._core.getStateLabels(device)[int(float(value))]
                elif name != switch.name and (switch.name or not _SHUTTER_SWITCH.fullmatch(name)):
                    continue
                if switch.name or _ON.fullmatch(value) or _OFF.fullmatch(value):
                    del rest[device, name]
                    if not (_OFF.fullmatch(value) or is_same_value(value, switch.off_value)):
                        lit[switch] = value
        return rest, lit

    def select(self, channel: Hashable, own: Lit, of_other_channels: Collection[Switch]) -> None:
        """Choose the lights of the next exposures."""
        self.channel, self._own, self._of_other_channels = channel, own, of_other_channels

    @property
    def needed(self) -> Lit:
        """The lights of the present channel, with the core's shutter last."""
        lit = self.common | self._in_series.get(self.channel, {}) | self._own
        if shutter := self._core.getShutterDevice():
            lit.pop(Switch(shutter), None)
            lit[Switch(shutter)] = ""
        return lit

    @property
    def undecided(self) -> Lit:
        """The lights that were found on, if it is not yet known whether this channel needs them."""
        if not self.found_on or self.channel in self._in_series:
            return {}
        others = set(self.switches).difference(self.needed, self._of_other_channels)
        return {switch: value for switch, value in self.found_on.items() if switch in others}

    def decide(self, *, are_needed: bool) -> None:
        """Switch the `undecided` lights with this channel from now on, or leave them off."""
        self._in_series[self.channel] = lit = self.undecided if are_needed else {}
        for switch in lit:
            message = (
                f'A channel is dark without "{switch.device}", so that is switched on for its '
                "exposures. To leave it on between them, name it in hardware.keep_on."
            )
            self._notifier.warn_once(True, NoticeKind.DEVICE, f"series {switch.device}", message)

    def switch_on(self, lit: Lit) -> None:
        """Switch some lights on, in order."""
        for switch, value in lit.items():
            self.maybe_on.add(switch)
            self._switch(switch, value, essential=True)

    def give_back(self, lit: Lit) -> None:
        """Switch a script's own lights on again. They are then not ours to switch off."""
        self.switch_on(lit)
        self.maybe_on -= lit.keys()

    def switch_off(self, *, essential: bool) -> None:
        """Switch off all that may be on, even if one fails. Warn of one that still reads on."""
        shutter, faults = Switch(self._core.getShutterDevice()), []
        if self._unread:
            found = self.read_on(self._unread - self.maybe_on)
            self._tell_of([switch for switch in found if switch not in (shutter, *self.found_on)])
            self.found_on.update(found)
            self.maybe_on |= found.keys()
            if self._user_had_them and shutter in self._unread:  # its reading may be stale
                self.maybe_on.add(shutter)
            self._unread, self._user_had_them = set(), False
        for switch in sorted(self.maybe_on, key=lambda each: (each != shutter, each)):
            is_used = switch in self.needed
            try:
                if self._switch(switch, None, essential=essential and is_used):
                    self.maybe_on.discard(switch)
            except DeviceFault as fault:
                faults += [fault] if is_used else []
                self._warn(switch, f"The light may still be on: {fault}", is_on=False)
        if faults:
            raise faults[0]

    def switch_off_in_background(self) -> list[Future[None]]:
        """Start to switch off all that may be on, from another thread than the one that is stalled.

        The core locks a whole adapter during a call. So if the stalled device and a light share an
        adapter, that light goes off only when the call returns.
        """
        switches = self.maybe_on | self._unread
        return [in_background(partial(self._send, switch, None)) for switch in switches]

    def invalidate_cache(self, *, by_user: bool = True) -> None:
        """Have the next `switch_off` read every light."""
        self._unread = set(self.switches)
        self._user_had_them |= by_user

    @contextmanager
    def watching(self, devices: Collection[str]) -> Iterator[Lit]:
        """Yield a dict that is filled with the lights of these devices that the block switches on.

        A shutter may be opened by a property that is not known as its switch.
        """
        opened: Lit = {}
        try:
            yield opened
        finally:
            opened |= self.read_on([each for each in self.switches if each.device in devices])
            self.maybe_on |= opened.keys()

    def leave_on(self, switches: Collection[Switch]) -> None:
        """Leave these lights as they are, until they are next invalidated."""
        self._unread -= set(switches)

    def read_on(self, switches: Collection[Switch] | None = None) -> Lit:
        """Return the lights that read on. One that does not answer is passed over."""
        lit = {}
        for switch in self.switches if switches is None else switches:
            with waiting_for(f'"{switch.device}" has not reported its state'):
                if (value := self._read(switch, unknown=None)) is not None:
                    lit[switch] = value
        # Those that an open Multi Shutter combines follow it, and are no lights of their own.
        for device in [switch.device for switch in lit]:
            for name in self._core.getDevicePropertyNames(device):
                if name.startswith("Physical Shutter"):
                    lit.pop(Switch(read_property(self._core, (device, name)) or ""), None)
        return lit

    def _tell_of(self, switches: Collection[Switch]) -> None:
        for switch in switches if self.channel else ():  # at the start, the check has told of them
            wording = (
                '"{subject}" was found on, and was switched off. If it should stay on, name '
                "it in hardware.keep_on."
            )
            self._notifier.warn(NoticeKind.DEVICE, "found on", wording, switch.device)

    def _switch(self, switch: Switch, value: str | None, *, essential: bool) -> bool:
        """Switch a light on, or with None off, and return whether its reading confirms that."""
        device, is_on, retry = switch.device, value is not None, self._retry

        def send() -> None:
            self._send(switch, value)
            retry.wait_for(lambda: not self._core.deviceBusy(device), "still busy")

        def obeys() -> bool:
            return (self._read(switch, unknown=value) is not None) == is_on

        # A reading that is always wrong must neither slow the run nor cost its frames.
        is_known = (switch, is_on) in self._disobeying
        for _ in range(1 if is_known else _SENDS):
            retry.call(device, "open" if is_on else "close", send, essential=essential)
            with suppress(BadResponseError), waiting_for(f'"{device}" has not reported its state'):
                retry.wait_for(obeys, "not switched", 1e-9 if is_known else _READING_S)
                self._warn(switch, "", is_on=is_on)
                return True
        effect = "Frames may be dark" if is_on else "The light may still be on"
        reading = "off after it was switched on" if is_on else "on after it was switched off"
        self._warn(switch, f'{effect}: "{device}" reads {reading}.', is_on=is_on)
        return False

    def _warn(self, switch: Switch, problem: str, *, is_on: bool) -> None:
        (self._disobeying.add if problem else self._disobeying.discard)((switch, is_on))
        subject = f"{'dark' if is_on else 'light'} {switch.device} {switch.name}".strip()
        self._notifier.warn_once(bool(problem), NoticeKind.DEVICE, subject, f"{problem} Check it.")

    def _send(self, switch: Switch, value: str | None) -> None:
        if not switch.name:
            self._core.setShutterOpen(switch.device, value is not None)
        else:
            value = switch.off_value if value is None else value
            set_property(self._core, (switch.device, switch.name), value)

    def _read(self, switch: Switch, unknown: str | None) -> str | None:
        """Return the value of a light that is on, None if it is off, and else `unknown`."""
        try:
            if not switch.name:
                return "" if self._core.getShutterOpen(switch.device) else None
            value = str(self._core.getProperty(switch.device, switch.name))
        except Exception as error:  # an adapter may raise any exception
            _logger.info('"%s" does not tell whether it is on: %s', switch.device, error)
            return unknown
        return None if is_same_value(value, switch.off_value) else value
