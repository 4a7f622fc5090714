"""Borrows the microscope from the user, and gives it back dark and as it was, whatever happens."""

from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import wait
from contextlib import contextmanager
from functools import partial

from napari_ipfs.clock import Clock
from napari_ipfs.errors import DeviceError
from napari_ipfs.hardware import watchdog
from napari_ipfs.hardware.light_path import ChannelSetup, SavedSettings
from napari_ipfs.hardware.lights import Switch
from napari_ipfs.hardware.microscope import Microscope
from napari_ipfs.hardware.retry import DeviceFault
from napari_ipfs.notices import NoticeKind

# The shutter's answer is waited for this long, since the stalled call may hold its adapter's lock.
_SHUTTER_S = 3.0

_DEVICE_ADVICE = "Check the device's power and cables"
_ADVICE = {
    watchdog.DISK: "Check the disk, or the connection to it",
    watchdog.LISTENER: "Check the functions that your script has connected to the run",
}


class Borrow:
    """The guard around all work on a microscope: `take` it, `run` each step, and `give_back`.

    If a step stalls, the light is switched off. An `unattended` run then warns and waits, and any
    other work ends with a DeviceError. `clock` must be one that is never set.
    """

    def __init__(
        self, microscope: Microscope, clock: Clock, unattended: watchdog.Supervisor | None = None
    ) -> None:
        self.microscope = microscope
        self.lock_offset: float | None = None
        """The offset that the user had given the hardware lock, if that lock is used."""
        self._unattended = unattended
        self._settings: SavedSettings | None = None
        self._is_taken = False
        self._lock_was_on: bool | None = None
        self._stall = ""
        self._is_disk_reported = False
        supervisor = unattended or watchdog.Supervisor(must_stop=lambda: bool(self._stall))
        self.watchdog = watchdog.Watchdog(clock, supervisor, self._on_stall, self._on_recovery)

    def run[T](self, step: Callable[[], T]) -> T:
        """Do a step under the watchdog, and return its result."""
        if watchdog.is_watched():
            return step()
        if self._unattended:
            return self.watchdog.run(step)
        self._stall = self.watchdog.abandoned_cause = ""
        try:
            return self.watchdog.run(step)
        except watchdog.Abandoned:
            raise DeviceError(self._stall) from None
        finally:
            self.watchdog.close()

    def take(self, setups: Iterable[ChannelSetup] | None = None) -> None:
        """Stop any live view, switch the light off, and save all that these setups would change."""
        self._is_taken = True
        self.microscope.camera.stop_live_view()
        self.microscope.invalidate_cache()
        self.microscope.camera.light_off()  # first, so that no light is saved as on
        if setups is not None:
            self._settings = self.microscope.light_path.save(setups)

    def save_hardware_lock(self) -> None:
        """Have the switch and the offset of any hardware lock given back too."""
        microscope = self.microscope
        if (lock := microscope.hardware_lock) is None:
            return
        self._lock_was_on = False
        try:
            self._lock_was_on, self.lock_offset = microscope.retry.call(
                lock.settings.device,
                "report its state",
                lambda: (lock.is_on(), lock.offset() if microscope.hardware.lock else None),
                essential=False,
            )
        except DeviceFault as fault:
            wording = "{cause} Its state will not be restored at the end."
            microscope.notifier.warn(
                NoticeKind.HARDWARE_LOCK, "not saved", wording, cause=str(fault)
            )

    def give_back(
        self, *, park: bool = False, leave_on: Collection[Switch] | None = None
    ) -> list[str]:
        """Switch the lights off, park if asked, and put back what was saved.

        The lights of a microscope that was not taken are the user's. They are left as they are,
        unless `leave_on` names the only ones to leave. Each step is done even if the one before it
        failed, and a cancel stops none. Returns a message for each step that failed.
        """
        microscope, problems = self.microscope, []
        is_nested = watchdog.is_watched()
        try:
            with microscope.retry.cancel.shielded(), microscope.retry.extra_retries():
                for task, step in self._steps_to_give_back(leave_on, park=park):
                    try:
                        step() if is_nested else self.watchdog.clean_up(step)
                    except Exception as error:
                        problems.append(f"Could not {task}: {error} Do it by hand.")
        finally:
            self._settings, self._is_taken = None, False
            if not is_nested:
                self.watchdog.close()
        return problems

    @contextmanager
    def giving_back(self, *, park: bool = False) -> Iterator[None]:
        """Give the microscope back after a block, and raise a DeviceError if that fails."""
        try:
            yield
        finally:
            stall = self._stall
            if problems := self.give_back(park=park):
                raise DeviceError(" ".join([stall, *problems]).strip())

    def _steps_to_give_back(
        self, leave_on: Collection[Switch] | None, *, park: bool
    ) -> Iterator[tuple[str, Callable[[], object]]]:
        microscope, distance_um = self.microscope, self.microscope.hardware.park_distance
        if self._is_taken or park:  # the user may have had it meanwhile, as in a pause
            yield "read the shutters", microscope.invalidate_cache
        if self._is_taken or leave_on is not None:
            yield "switch the light off", partial(self._switch_lights_off, leave_on or ())
        if self.watchdog.abandoned_cause:
            yield "stop the hardware sequence", microscope.disarm_sequence
        if park and microscope.has_moved and distance_um:
            yield "back the objective off", partial(microscope.back_off, distance_um)
        if self._settings:
            yield "restore the settings", partial(microscope.light_path.restore, self._settings)
        if self._lock_was_on is not None and microscope.has_moved:
            yield "restore the hardware lock", self._restore_hardware_lock

    def _switch_lights_off(self, leave_on: Collection[Switch]) -> None:
        camera = self.microscope.camera
        camera.lights.leave_on(leave_on)
        camera.light_off()
        for switch in camera.lights.maybe_on:
            raise DeviceFault(switch.device, f'"{switch.device}" does not read off.')

    def _restore_hardware_lock(self) -> None:
        lock = self.microscope.hardware_lock
        assert lock is not None
        self.microscope.release_hardware_lock()
        if self.lock_offset is not None:
            set_offset = partial(lock.set_offset, self.lock_offset)
            self.microscope.retry.call(lock.settings.device, "restore its offset", set_offset)
        # Engaging it would drive a parked objective back to the sample.
        if self._lock_was_on and not self.microscope.hardware.park_distance:
            lock.engage()

    def _on_stall(self, cause: str, stops_the_work: bool) -> None:
        overdue = f"{cause} for {watchdog.STALL_AFTER_S:g} s longer than expected"
        light = self._light_off_in_stall() if stops_the_work else ""
        if self._unattended is None:
            if cause != watchdog.LISTENER:  # a listener may take its time, in the dark
                self._stall = (
                    f"{overdue}, so the work was ended. {light}{_DEVICE_ADVICE}, and start the "
                    "program again."
                )
        elif not (cause == watchdog.DISK and self._is_disk_reported):
            self._is_disk_reported |= cause == watchdog.DISK
            self._unattended.warn(
                f"{overdue}. {light}{_ADVICE.get(cause, _DEVICE_ADVICE)}. The run continues when "
                "the wait ends. You can also stop it, and resume it later."
            )

    def _on_recovery(self, cause: str) -> None:
        if cause == watchdog.DISK:
            self._is_disk_reported = False
        if self._unattended:
            message = "The wait has ended. The run continues."
            self.microscope.notifier.emit("info", NoticeKind.STALL, message)

    def _light_off_in_stall(self) -> str:
        """Close the shutter from the watchdog's thread, and say in a sentence whether it closed."""
        closing = self.microscope.camera.light_off_in_background()
        if not self.microscope.camera.has_shutter:
            return "The microscope has no shutter, so the light could not be switched off. "
        if not (wait(closing, _SHUTTER_S).not_done or any(each.exception() for each in closing)):
            return "The light is off. "
        return "The shutter does not answer, so the light may still be on: switch it off by hand. "
