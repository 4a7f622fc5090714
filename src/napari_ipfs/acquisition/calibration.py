"""`calibrate`: takes the microscope, tests it on the first marker, and gives it back."""

from collections.abc import Callable
from functools import partial

from pymmcore_plus import CMMCorePlus
from pymmcore_plus.mda import RunState

from napari_ipfs.acquisition.planning.checks import (
    all_setups,
    check_experiment,
    opening_setups,
    set_opening_state,
)
from napari_ipfs.cancel import CancelToken
from napari_ipfs.clock import Clock, SystemClock
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Experiment
from napari_ipfs.hardware import Borrow, ChannelSetup, Microscope, StagePosition, watchdog
from napari_ipfs.tracking.calibration import Calibration, CalibrationProcedure, starting_settings


def calibrate(
    experiment: Experiment,
    *,
    core: CMMCorePlus,
    clock: Clock | None = None,
    on_progress: Callable[[float, str], object] | None = None,
    cancel: CancelToken | None = None,
) -> Calibration:
    """Test a microscope with the experiment's first marker as a ruler, inside its limits.

    However it ends, the light is switched off, the objective is parked and the settings are put
    back.

    Parameters
    ----------
    experiment
        Gives the marker, the limits and the hardware settings to start from.
    core
        The microscope.
    clock
        The source of time. Real time unless given.
    on_progress
        Called on this thread before each step, with the part that is done, from 0 to 1, and the
        name of the step.
    cancel
        Any thread may cancel it. `calibrate` then raises `Canceled`.

    Raises
    ------
    InputError
        If the experiment does not suit the microscope. Nothing has moved.
    MarkerError
        If the marker cannot be tracked.
    DeviceError
        If a device keeps failing, or does not answer for 30 s longer than expected.
    """
    if not experiment.markers:
        raise InputError("Calibration uses a marker as its ruler. Add one to the experiment.")
    if core.mda.status.phase != RunState.IDLE:
        raise InputError("The microscope is running an acquisition. Stop it before you calibrate.")
    focus = experiment.focus.model_copy(update={"method": "lock"})
    experiment = experiment.model_copy(update={"focus": focus})
    checked = check_experiment(experiment, core)
    checked.raise_first()
    plan = checked.plan
    assert plan is not None
    positions = [
        StagePosition(position.x_um, position.y_um, position.z_um, offset)
        for position, offset in zip(plan.positions, plan.lock_offsets, strict=True)
    ]
    clock = clock or SystemClock()

    def report(done: float, step: str) -> None:
        if on_progress:
            watchdog.call_on_run_thread(partial(on_progress, done, step))

    hardware = starting_settings(experiment.hardware)
    microscope = Microscope(
        core, focus.z_limits, focus.toward_sample, hardware, clock, cancel=cancel
    )
    marker = experiment.markers[0]
    procedure = CalibrationProcedure(microscope, marker, focus, positions, plan.setups, report)
    borrow, setups = Borrow(microscope, clock), all_setups(experiment, plan)

    def measure() -> Calibration:
        light_path = microscope.light_path
        borrow.take(setups)
        borrow.save_hardware_lock()
        set_opening_state(microscope, opening_setups(hardware, experiment.sequence.setup))
        light_path.set_baseline(light_path.save(setups), ChannelSetup.for_markers(focus.channel))
        return procedure.run()

    with borrow.giving_back(park=True), microscope.retry.extra_retries():
        return borrow.run(measure)
