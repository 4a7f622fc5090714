"""Lets the user look, move and pick markers, before a run or in a pause."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate

from numpy.typing import NDArray
from pymmcore_plus import CMMCorePlus
from useq import MDAEvent

from napari_ipfs.acquisition.calibration import calibrate
from napari_ipfs.acquisition.planning.checks import opening_setups, set_opening_state
from napari_ipfs.acquisition.planning.setup_checks import check_setup
from napari_ipfs.cancel import CancelToken
from napari_ipfs.clock import Clock
from napari_ipfs.errors import LimitError, MarkerError
from napari_ipfs.experiment import (
    Experiment,
    FocusSettings,
    HardwareSettings,
    Limits,
    Marker,
    Region,
)
from napari_ipfs.focus import FrameQuality, ImageFault, choose_region
from napari_ipfs.hardware import (
    Borrow,
    ChannelSetup,
    FrameFormat,
    Microscope,
    MicroscopeInfo,
    StagePosition,
    allowed_binnings,
    configured_direction,
    find_drives,
    objective_in_place,
    read_microscope_info,
)
from napari_ipfs.tracking import (
    MarkerCheck,
    MicroscopeImager,
    check_marker,
    find_focus,
    sharper_z_um,
)
from napari_ipfs.tracking.calibration import Calibration

_NO_Z_IS_INSIDE = (math.nan, math.nan)


def _guarded[**P, T](
    method: Callable[Concatenate[ManualControl, P], T],
) -> Callable[Concatenate[ManualControl, P], T]:
    """Make a method end with a DeviceError, in the dark, if a device does not answer."""

    @wraps(method)
    def guarded(control: ManualControl, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return control.borrow.run(lambda: method(control, *args, **kwargs))

    return guarded


class ManualControl:
    """Drives a microscope inside its limits, and gives its settings back on `release`.

    Without `limits` it can look, but refuses every move. It refuses too once the objective is
    another than `objective`, for which the limits were chosen. `cancel` is checked during
    every wait. Frames are taken as in a run whose sequence has this `setup_event`.
    """

    def __init__(
        self,
        core: CMMCorePlus,
        limits: Limits | None,
        hardware: HardwareSettings,
        clock: Clock,
        *,
        objective: str | None = None,
        cancel: CancelToken | None = None,
        setup_event: MDAEvent | None = None,
    ) -> None:
        self.core = core
        self._can_move = limits is not None
        if limits is None:  # any direction will do where no move is allowed
            drive = find_drives(core, hardware).focus_drive
            limits = Limits(_NO_Z_IS_INSIDE, configured_direction(core, drive) or "up")
        self._microscope = Microscope(core, *limits, hardware, clock, cancel=cancel)
        self.borrow = Borrow(self._microscope, clock)
        self._objective, self._opening = objective, opening_setups(hardware, setup_event)
        self._has_opening = bool(setup_event or hardware.properties)
        self._selected_setup: ChannelSetup | None = None

    @_guarded
    def place(self) -> StagePosition:
        """Return where the stages are, and the offset of a hardware lock that is in use."""
        microscope = self._microscope
        lock = microscope.hardware_lock if microscope.hardware.lock else None
        return StagePosition(*microscope.position(), lock.offset() if lock else None)

    @_guarded
    def info(self) -> MicroscopeInfo:
        """Return what the microscope offers, with the camera as the user has set it."""
        if self._has_opening or (self._selected_setup and self._selected_setup.binning):
            self.release()
        return read_microscope_info(self.core)

    @_guarded
    def camera_choices(self) -> tuple[tuple[int, int, int, int], list[int]]:
        """Return the camera's own region as X, Y, width and height, and its binnings."""
        self.release()
        x, y, width, height = self.core.getROI()
        return (x, y, width, height), list(allowed_binnings(self.core))

    @_guarded
    def stop_live_view(self) -> None:
        """Stop another program's live view, during which no frame can be taken."""
        self._microscope.camera.stop_live_view()

    @property
    def stack_height_um(self) -> float:
        """What a stack drive at rest adds to Z, as the limits count it."""
        return self._microscope.stack_height_um

    @_guarded
    def look(self, setup: ChannelSetup) -> NDArray[Any]:
        """Take a frame, and leave the light on for the next."""
        self._light(setup)
        return self._microscope.camera.snap().image

    @_guarded
    def snap(self, setup: ChannelSetup) -> NDArray[Any]:
        """Take a frame, with the light on only for its exposure."""
        try:
            return self.look(setup)
        finally:
            self._microscope.camera.light_off()

    @_guarded
    def go_to(self, x: float, y: float, z: float) -> None:
        """Move to a place."""
        self._ready_to_move().move_to(x, y, z)

    @_guarded
    def step(self, dx: float, dy: float, dz: float) -> None:
        """Move by so much."""
        x, y, z = self._microscope.position()
        self.go_to(x + dx, y + dy, z + dz)

    @_guarded
    def find_mark(self, distance_um: float, focus: FocusSettings) -> float:
        """Focus on a mark within a distance, which is negative away from the sample.

        Raises MarkerError, back at the starting height, if there is none.
        """
        microscope = self._ready_to_move()
        x, y, z = microscope.position()
        microscope.move_to(x, y, z)  # refused, if there would be no way back
        reach = focus.model_copy(update={"max_drift": abs(distance_um)})
        imager = self._imager(Marker(x=x, y=y, z=z), reach)
        try:
            found = find_focus(imager, z, microscope.toward_sample * distance_um, focus)
        except MarkerError:
            microscope.move_to(x, y, z)
            raise
        microscope.move_to(x, y, found)
        return found

    @_guarded
    def shows_nothing(self, setup: ChannelSetup) -> bool:
        """Return whether a frame taken here is dark or empty."""
        image, frame = self.snap(setup), FrameFormat.of(self.core)
        quality = FrameQuality(image, bit_depth=frame.bit_depth, pixel_size_um=frame.pixel_size_um)
        return quality.fault() in (ImageFault.DARK, ImageFault.EMPTY)

    @_guarded
    def sharper_z_um(self, setup: ChannelSetup, focus: FocusSettings) -> float | None:
        """Return where the sample is in focus, if that is clearly not here, and move back."""
        microscope = self._ready_to_move()
        x, y, z = microscope.position()
        microscope.move_to(x, y, z)  # refused, if there would be no way back
        self._light(setup)
        imager = MicroscopeImager(microscope, Marker(x=x, y=y, z=z), focus, setup=setup)
        found = sharper_z_um(imager, z, focus.z_range)
        microscope.move_to(x, y, z)
        return found

    @_guarded
    def pick(
        self,
        near_xy: tuple[float, float],
        focus: FocusSettings,
        *,
        index: int = 0,
        name: str | None = None,
    ) -> tuple[Marker, MarkerCheck]:
        """Make a marker of the edge nearest to a column and row of the present view."""
        x, y, z = self._ready_to_move().position()
        image = self.look(ChannelSetup.for_markers(focus.channel))
        left, top, width, height = choose_region(image, near_xy=near_xy)
        region = Region(x=left, y=top, width=width, height=height)
        return self.teach(Marker(x=x, y=y, z=z, name=name, region=region), focus, index=index)

    def teach(
        self, marker: Marker, focus: FocusSettings, *, index: int = 0
    ) -> tuple[Marker, MarkerCheck]:
        """Check a marker, and return it with the Z at which it is sharpest, if there is one."""
        check = self.check(marker, focus, index=index)
        if check.z_focus_um is not None:
            marker = marker.model_copy(update={"z": check.z_focus_um})
        return marker, check

    @_guarded
    def check(self, marker: Marker, focus: FocusSettings, *, index: int = 0) -> MarkerCheck:
        """Scan a marker and judge it, ending on it and in focus."""
        microscope = self._ready_to_move()
        microscope.move_to(marker.x, marker.y, marker.z)
        imager = self._imager(marker, focus)
        check = check_marker(imager, marker, focus, self.core.getExposure(), index=index)
        z = marker.z if check.z_focus_um is None else check.z_focus_um
        microscope.move_to(marker.x, marker.y, z)
        return check

    def calibrate(
        self, experiment: Experiment, on_progress: Callable[[float, str], object]
    ) -> Calibration:
        """Calibrate the microscope with an experiment that has these limits."""
        microscope = self.borrow.run(self._ready_to_move)
        self.release()
        try:
            return calibrate(
                experiment,
                core=self.core,
                clock=microscope.clock,
                on_progress=on_progress,
                cancel=microscope.retry.cancel,
            )
        finally:
            microscope.invalidate_cache()

    def release(self) -> None:
        """Switch the light off, and put back the channel, exposure and auto-shutter."""
        with self.borrow.giving_back():
            self._selected_setup = None

    def _imager(self, marker: Marker, focus: FocusSettings) -> MicroscopeImager:
        self._light(ChannelSetup.for_markers(focus.channel))
        return MicroscopeImager(self._microscope, marker, focus)

    def _light(self, setup: ChannelSetup) -> None:
        microscope, light_path = self._microscope, self._microscope.light_path
        if setup != self._selected_setup:
            self.release()
            setups = *self._opening, setup
            for each in setups:
                check_setup(microscope, each)
            self.borrow.take(setups)
            if self._has_opening or setup.binning:  # as a run does
                set_opening_state(microscope, self._opening)
                light_path.set_baseline(light_path.save(setups), setup)
            self._selected_setup = setup
        light_path.select(setup)

    def _ready_to_move(self) -> Microscope:
        if not self._can_move:
            raise LimitError("Nothing moves until the Z limits and the direction are confirmed.")
        if self._objective not in (None, objective_in_place(self.core)):
            raise LimitError("The objective has changed. Confirm the Z limits for this one.")
        self._microscope.invalidate_cache()  # the joystick may have been used
        return self._microscope
