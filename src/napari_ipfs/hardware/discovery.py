"""What a microscope offers, and which of its devices do what. Nothing here moves anything."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches

from pymmcore_plus import CMMCorePlus, DeviceType, FocusDirection

from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Direction, HardwareSettings, MarkerChannel
from napari_ipfs.hardware.camera import FrameFormat
from napari_ipfs.hardware.lights import find_lights

_SIGNS = {"up": 1, "down": -1}
_BRIGHT_FIELD = re.compile(r"bright|(?<![a-z])(bf|tl|dia)(?![a-z])|trans|white", re.IGNORECASE)
_CONTRAST = re.compile(r"phase|(?<![a-z])(ph|pc|dic)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Drives:
    """The labels of the devices that move. An absent one is the empty string."""

    xy_stage: str
    focus_drive: str
    stack_drive: str


def require_name(what: str, name: str, known: Iterable[str]) -> None:
    """Raise, with a suggestion, unless the microscope knows this name."""
    known = list(known)
    if name in known:
        return
    by_lower_case = {option.lower(): option for option in known}
    close = get_close_matches(name.lower(), by_lower_case, n=1)
    choices = ", ".join(f'"{option}"' for option in known) or "none"
    advice = f'Did you mean "{by_lower_case[close[0]]}"?' if close else f"It has: {choices}."
    raise InputError(f'The microscope has no {what} "{name}". {advice}')


def require_camera(core: CMMCorePlus) -> None:
    """Raise unless a camera is selected."""
    if not core.getCameraDevice():
        raise InputError("The microscope has no camera. Load a configuration that selects one.")


def find_drives(core: CMMCorePlus, hardware: HardwareSettings) -> Drives:
    """Return the drives that these settings use."""
    focus_drive = hardware.focus_drive or core.getFocusDevice()
    if not focus_drive:
        raise InputError(
            "The microscope has no focus device. Load a configuration that has one, or name it "
            "in hardware.focus_drive."
        )
    for drive in filter(None, (focus_drive, hardware.stack_drive)):
        require_name("Z drive", drive, core.getLoadedDevicesOfType(DeviceType.Stage))
    if hardware.stack_drive == focus_drive:
        raise InputError(
            f'"{focus_drive}" is both the stack drive and the focus drive. Name the coarse drive '
            "in hardware.focus_drive."
        )
    drives = Drives(str(core.getXYStageDevice()), str(focus_drive), hardware.stack_drive or "")
    if drives.stack_drive:
        focus, stack = (configured_direction(core, d) for d in (focus_drive, drives.stack_drive))
        if focus and stack and (focus != stack) != hardware.stack_drive_reversed:
            raise InputError(
                "hardware.stack_drive_reversed contradicts the focus directions in the "
                "configuration. Correct whichever is wrong."
            )
    return drives


def configured_direction(core: CMMCorePlus, drive: str) -> Direction | None:
    """Return which way is toward the sample, if the hardware configuration says."""
    directions: dict[FocusDirection, Direction] = {
        FocusDirection.TowardSample: "up",
        FocusDirection.AwayFromSample: "down",
    }
    return directions.get(core.getFocusDirection(drive))


def toward_sample_sign(core: CMMCorePlus, drive: str, stated: Direction | None) -> int:
    """Return +1 if raising Z approaches the sample and -1 if it leaves it. Never guesses."""
    configured = configured_direction(core, drive)
    if stated and configured and stated != configured:
        raise InputError(
            f'focus.toward_sample is "{stated}", but the configuration says "{configured}" for '
            f'"{drive}". Correct whichever is wrong.'
        )
    direction = stated or configured
    if direction is None:
        raise InputError(
            f'The configuration does not say which way "{drive}" brings the objective closer to '
            'the sample. Set focus.toward_sample to "up" or "down".'
        )
    return _SIGNS[direction]


def objective_labels(core: CMMCorePlus) -> dict[str, str]:
    """Return the objective that each turret has in place."""
    return {str(turret): core.getStateLabel(turret) for turret in core.guessObjectiveDevices()}


@dataclass(frozen=True)
class MicroscopeInfo:
    """A microscope's presets, drives and camera, read once so that an editor need not ask again."""

    presets: Mapping[str, tuple[str, ...]]
    """Of each configuration group, with the channel group first."""
    channel: MarkerChannel | None
    """The channel in place."""
    objective: str
    frame: FrameFormat
    focus_drive: str
    directions: Mapping[str, Direction | None]
    """For each Z drive, which way is toward the sample, if the configuration says."""
    lights: tuple[str, ...] = ()
    """The shutters and light sources other than the core's, which `keep_on` may name."""

    @property
    def likely_marker_channel(self) -> MarkerChannel | None:
        """A preset named for bright field, or else for phase contrast or DIC.

        Any other may be fluorescence, which would not show a pen mark and could harm the cells.
        """
        if self.channel is None:
            return None
        presets = self.presets[self.channel.group]
        names = [
            name for kind in (_BRIGHT_FIELD, _CONTRAST) for name in presets if kind.search(name)
        ]
        return self.channel.model_copy(update={"config": names[0]}) if names else None


def read_microscope_info(core: CMMCorePlus) -> MicroscopeInfo:
    """Ask the microscope. Changes nothing."""
    require_camera(core)
    preferred = [core.getChannelGroup(), *core.getOrGuessChannelGroup()]
    groups = [str(group) for group in core.getAvailableConfigGroups()]
    presets = {
        group: names
        for group in [*(name for name in preferred if name in groups), *groups]
        if (names := tuple(map(str, core.getAvailableConfigs(group))))
    }
    channel = None
    if group := next(iter(presets), None):
        name = core.getCurrentConfig(group) or presets[group][0]
        channel = MarkerChannel(group=group, config=name, exposure=core.getExposure() or None)
    drives = core.getLoadedDevicesOfType(DeviceType.Stage)
    lights = {each.device for each in find_lights(core, HardwareSettings())}
    return MicroscopeInfo(
        lights=tuple(sorted(lights - {core.getShutterDevice()})),
        presets=presets,
        channel=channel,
        objective=objective_in_place(core),
        frame=FrameFormat.of(core),
        focus_drive=str(core.getFocusDevice()),
        directions={str(drive): configured_direction(core, drive) for drive in drives},
    )


def objective_in_place(core: CMMCorePlus) -> str:
    """Return the objective's label, or nothing if no turret is motorised or coded."""
    return " ".join(objective_labels(core).values())
