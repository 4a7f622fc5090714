import threading

import pytest

from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Limits
from napari_ipfs.gui.controllers.connection import connect_virtual
from napari_ipfs.gui.controllers.device_queue import DeviceQueue
from napari_ipfs.gui.controllers.experiment_model import ExperimentModel
from napari_ipfs.gui.controllers.settings_store import SettingsStore
from napari_ipfs.gui.controllers.state import StateStore
from napari_ipfs.gui.workers.job_queue import action
from napari_ipfs.hardware import ChannelSetup, read_microscope_info
from napari_ipfs.simulation import Fault


@pytest.fixture
def store(devices):
    return devices.store


@pytest.fixture
def scope(virtual):
    return virtual()


@pytest.fixture
def devices(qtbot, scope):
    connection, setup = connect_virtual(scope), ExperimentModel(SettingsStore())
    setup.use(connection, read_microscope_info(connection.core))
    setup.confirm(Limits((1100, 1450), "up"))
    devices = DeviceQueue(setup, StateStore(setup))
    yield devices
    devices.close()
    setup.remember()


def fail_with(error):
    def fail(*_):
        raise error

    return fail


def logged_errors(caplog):
    return [record.exc_info[1] for record in caplog.records if record.exc_info]


def test_a_bug_in_a_job_is_logged_but_a_message_for_the_user_is_only_shown(
    devices, store, until, caplog
):
    bug = TypeError("a bug")
    for error, shown in ((bug, "TypeError: a bug"), (InputError("Too far."), "Too far.")):
        action(devices.run)("Moving…", fail_with(error))
        until(lambda: devices.is_idle)
        assert (store.state.message, store.state.message_is_problem) == (shown, True)
    assert logged_errors(caplog) == [bug]


def test_a_failed_release_is_logged_and_does_not_block_the_next_step(
    devices, store, until, caplog, monkeypatch
):
    error, results = OSError("The shutter is unplugged."), []
    devices.keep_light = True
    action(devices.run)(
        "", lambda control: monkeypatch.setattr(control, "release", fail_with(error))
    )
    until(lambda: devices.is_idle)

    @action
    async def stop():
        results.append(await devices.release_and_run("", lambda: "stopped", results.append))

    stop()
    assert store.state.is_busy
    until(lambda: devices.is_idle)
    assert results == ["stopped"]
    assert logged_errors(caplog) == [error]


def test_stop_cancels_a_move_that_waits_behind_a_live_frame_but_not_the_next(devices, store, until):
    devices.read_place()
    until(lambda: devices.is_idle)
    start_um, frame_is_done = store.state.place.z, threading.Event()
    action(devices.run_live)(lambda control: frame_is_done.wait(), print)
    action(devices.run)("Moving…", lambda control: control.step(0, 0, 40))
    devices.cancel()
    frame_is_done.set()
    until(lambda: devices.is_idle)
    assert (store.state.place.z, store.state.message) == (start_um, "Stopped.")

    action(devices.run)("Moving…", lambda control: control.step(0, 0, 40))
    until(lambda: devices.is_idle)
    assert store.state.place.z == pytest.approx(start_um + 40, abs=0.5)


def test_a_camera_that_hangs_in_the_live_view_is_named_in_the_dark(devices, store, scope, until):
    def request_frame():
        look = ChannelSetup(("Channel", "GFP"), 50.0)
        action(devices.run_live)(lambda control: control.look(look), devices.show_error)
        until(lambda: devices.is_idle)

    devices.keep_light = True
    request_frame()
    assert scope.core.getShutterOpen()
    scope.faults = [Fault("hang", device="Camera")]
    request_frame()
    assert not scope.core.getShutterOpen()
    assert '"Camera" has not answered' in store.state.message
    assert "The light is off" in store.state.message
    scope.faults = []


def test_an_action_ends_at_a_job_that_fails_or_that_cannot_be_done(devices, store, until):
    reached = []

    @action
    async def step(dz_um):
        await devices.run("Moving…", lambda control: control.step(0, 0, dz_um))
        reached.append(dz_um)

    step(5000)
    step(1)  # while the devices are busy
    until(lambda: devices.is_idle)
    assert "outside the limits" in store.state.message
    step(2)
    until(lambda: devices.is_idle)
    assert reached == [2]
