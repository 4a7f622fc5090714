"""Records the devices' properties at the start of a run, and each change afterwards."""

import math
import time
from collections import Counter, deque
from collections.abc import Hashable, Iterable, Mapping

from pymmcore_plus import DeviceType

from napari_ipfs.errors import InputError
from napari_ipfs.hardware import ChannelSetup, Microscope, SavedSettings
from napari_ipfs.hardware.properties import (
    Kind,
    Property,
    is_same_value,
    kind_of,
    read_property,
    require_values,
    scales_the_image,
    set_properties,
)
from napari_ipfs.hardware.watchdog import waiting_for
from napari_ipfs.notices import Level, NoticeKind
from napari_ipfs.storage import Run
from napari_ipfs.storage.properties import PropertiesChanged, device_properties
from napari_ipfs.wording import short_list

PropertyRow = tuple[str, str, Kind, str]
"""A device, one of its properties, what that means, and its value."""

READING_S = 1.5
"""The longest that the devices are asked at one time. A serial one takes some 10 ms to answer."""

_MOST_CHANGES = 20  # of a property that means nothing to us, and so may be noise
_MOST_NAMED = 5
_NOT_READ = "(not read)"


class PropertyLog:
    """Knows each property's last recorded value, and stores a notice when some have changed.

    The devices are asked in turn, for as long as there is time. The other values come from the
    core's cache, which has all that was set through the core.
    """

    def __init__(self, microscope: Microscope, stored: Run | None) -> None:
        self._microscope = microscope
        self._core = microscope.core
        self._kinds: dict[Property, Kind] = {}
        self.values: dict[Property, str] = {}
        """Those of the properties that are watched."""
        self._turn: deque[Property] = deque()
        self._change_counts: Counter[Property] = Counter()
        self._first: dict[Hashable, str] = {}
        self._in_experiment: set[Property] = set()
        """What the experiment itself sets, and so sets again on a resume."""
        if stored:
            saved = SavedSettings.model_validate(stored.manifest.microscope["settings"])
            self._in_experiment = _with_labels(saved.values)
            table = device_properties(stored.manifest, stored.notices)
            self._watch(table.drop(columns="value").itertuples(index=False))
            self._first = table.set_index(["device", "property"])["value"].to_dict()

    def begin(self, setups: Iterable[ChannelSetup]) -> list[PropertyRow]:
        """Read every property. `setups` are those that the run switches between."""
        core, lights = self._core, {each.device for each in self._microscope.lights.switches}
        first = {*lights, *core.getLoadedDevicesOfType(DeviceType.Camera)}
        first |= set(core.getLoadedDevicesOfType(DeviceType.State))
        devices = sorted(core.getLoadedDevices(), key=lambda device: device not in first)
        self._turn = deque((d, name) for d in devices for name in core.getDevicePropertyNames(d))
        values = self._read(READING_S)
        # The run's coordinates belong to the stages that the core has selected.
        roles = ["XYStage"] if self._microscope.hardware.focus_drive else ["XYStage", "Focus"]
        kinds: dict[Property, Kind] = {("Core", role): "optics" for role in roles}
        kinds |= {prop: "other" for prop in self._turn if prop not in values}
        kinds |= dict.fromkeys(self._set_by_run(setups), "run")
        rows: list[PropertyRow] = []
        for prop in sorted(self._turn):
            value = values.get(prop, _NOT_READ)
            kind = kinds.get(prop) or kind_of(core, prop, value, is_light=prop[0] in lights)
            rows.append((*prop, kind, value))
        self._watch(rows)
        return rows

    def check(self, budget_s: float = READING_S) -> None:
        """Record what has changed, asking the devices for this long."""
        now = self._read(min(budget_s, READING_S))
        changes = [
            (*prop, self.values[prop], new)
            for prop, new in sorted(now.items())
            if not is_same_value(self.values[prop], new)
            and (self._kinds[prop] != "other" or self._change_counts[prop] < _MOST_CHANGES)
        ]
        if changes:
            parts = (f'{d}-{n} changed from "{a}" to "{b}"' for d, n, a, b in changes)
            message = short_list(parts, _MOST_NAMED, "; ")
            detail = PropertiesChanged(changes=changes).detail()
            is_optics = any(self._kinds[change[:2]] == "optics" for change in changes)
            level: Level = "warning" if is_optics else "info"
            self._microscope.notifier.emit(level, PropertiesChanged.kind, f"{message}.", detail)

    def apply(self, record: object) -> None:
        """Take the new values of a change."""
        if isinstance(record, PropertiesChanged):
            for device, name, _, new in record.changes:
                self.values[device, name] = new
                self._change_counts[device, name] += 1

    def require_same_optics(self) -> None:
        """Raise if a turret or the like is not as the run began or ended. Nothing is moved."""
        found = self._differences("optics").items()
        if different := {prop: value for prop, value in found if value != self._first[prop]}:
            raise InputError(
                "The microscope is not as the run left it, so its frames would not mean the same: "
                f"{self._describe(different)}. Set that as it was, then resume."
            )

    def put_back(self) -> None:
        """On a resume, set what is safe to set as the run had it, and warn of what else differs."""
        microscope, core = self._microscope, self._core
        changed = self._differences("setting")
        wanted = {prop: self.values[prop] for prop in changed}
        set_properties(core, microscope.retry, wanted)
        require_values(core, {p: value for p, value in wanted.items() if scales_the_image(p[1])})
        left = self._differences("setting") if changed else {}
        if done := {prop: value for prop, value in changed.items() if prop not in left}:
            message = f"Put back as the run had it: {self._describe(done, 'was')}."
            microscope.notifier.emit("info", NoticeKind.DEVICE, message)
        left |= {
            p: v for p, v in self._differences("other").items() if not core.isPropertyReadOnly(*p)
        }
        if left:
            wording = "Not put back, so check whether it matters: {left}."
            microscope.notifier.warn(
                NoticeKind.CHECK, "not put back", wording, left=self._describe(left)
            )

    def _watch(self, rows: Iterable[PropertyRow]) -> None:
        labelled = set(self._core.getLoadedDevicesOfType(DeviceType.State))
        for device, name, kind, value in rows:
            # A wheel's State only repeats its Label.
            if kind not in ("run", "reading") and not (name == "State" and device in labelled):
                self._kinds[device, name], self.values[device, name] = kind, value
        self._turn = deque(self.values)

    def _set_by_run(self, setups: Iterable[ChannelSetup]) -> set[Property]:
        microscope, core = self._microscope, self._core
        own = _with_labels(prop for setup in setups for prop in setup.values(core))
        own |= {(camera, "Exposure") for camera in core.getLoadedDevicesOfType(DeviceType.Camera)}
        own |= {(each.device, each.name or "State") for each in microscope.lights.switches}
        if lock := microscope.hardware_lock:
            device = lock.settings.device
            names = lock.settings.switch_property, lock.settings.status_property, "State", "Offset"
            own |= {(device, name or "") for name in names}
        return own | {("Core", name) for name in ("AutoShutter", "Camera", "Shutter")}

    def _read(self, budget_s: float) -> dict[Property, str]:
        clock, values = self._microscope.clock, {}
        ends_s = clock.now() + budget_s, time.monotonic() + budget_s
        for prop in list(self._turn):
            is_late = clock.now() > ends_s[0] or time.monotonic() > ends_s[1]
            with waiting_for(f'"{prop[0]}" has not reported its {prop[1]}'):
                values[prop] = read_property(self._core, prop, cached=is_late)
            self._turn.rotate(0 if is_late else -1)
        return {prop: value for prop, value in values.items() if value is not None}

    def _differences(self, kind: Kind) -> dict[Property, str]:
        """Return the present values that differ. Only those that matter are worth any wait."""
        skipped = () if kind == "setting" else self._in_experiment
        own = (prop for prop in self.values if self._kinds[prop] == kind and prop not in skipped)
        turn, self._turn = self._turn, deque(own)
        now = self._read(READING_S if kind == "other" else math.inf)
        missing = [prop for prop in self._turn if prop not in now and kind == "optics"]
        self._turn = turn
        different = {p: new for p, new in now.items() if not is_same_value(self.values[p], new)}
        return different | dict.fromkeys(missing, "unknown")

    def _describe(self, different: Mapping[Property, str], verb: str = "is") -> str:
        parts = (
            f'{"-".join(prop)} {verb} "{new}" and not "{self.values[prop]}"'
            for prop, new in different.items()
        )
        return short_list(parts, _MOST_NAMED, "; ")


def _with_labels(properties: Iterable[Property]) -> set[Property]:
    """Add the Label of each device whose State is among the properties."""
    properties = set(properties)
    return properties | {(device, "Label") for device, name in properties if name == "State"}
