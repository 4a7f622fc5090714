"""Every shutter and light source is on only for the exposures that need it."""

from itertools import chain, pairwise

import pytest
from pymmcore_plus.experimental.unicore import GenericDevice

from napari_ipfs import Experiment, FocusTracker, InputError, MarkerError, calibrate, resume, run
from napari_ipfs.acquisition.manual.control import ManualControl
from napari_ipfs.acquisition.planning.checks import check_experiment
from napari_ipfs.errors import DeviceError
from napari_ipfs.experiment import HardwareSettings
from napari_ipfs.hardware import ChannelSetup
from napari_ipfs.hardware.lights import Switch, find_lights
from napari_ipfs.simulation import Fault

KINDS = ["shutter", "switch", "selector"]
QUICK = {"time_points": 2, "positions": 1, "method": "none"}


def lit(scope):
    return set(scope._rig.opened_s)


def watch(scope):
    """Collect the lights that are on in the intervals, and those of each channel's frames."""
    seen, sleep, snap = {"interval": set()}, scope.clock.sleep, scope.core.snapImage

    def sleep_and_look(seconds):
        if seconds > 5:
            seen["interval"] |= lit(scope)
        sleep(seconds)

    def look_and_snap():
        seen.setdefault(scope.core.getStateLabel("Filter"), set()).update(lit(scope))
        snap()

    scope.clock.sleep, scope.core.snapImage = sleep_and_look, look_and_snap
    return seen


def stored_light(scope, result):
    frames = scope.truth.frames.set_index("checksum")["light"]
    return [frames[scope.truth.checksum(image)] for image in result.images(0).compute()[:, 0, 0]]


def warnings(result):
    return result.notices.loc[result.notices["level"] == "warning", "message"]


@pytest.mark.parametrize("was_on", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_light_that_a_preset_switches_on_lights_only_its_exposures(
    virtual, engine_for, kind, was_on
):
    scope = virtual(led=kind)
    if was_on:
        scope._rig.switch_light("LED", is_on=True)
    seen = watch(scope)
    result = engine_for(scope, channels=["GFP", "BF"], **QUICK).run()
    assert seen == {"interval": set(), "BF": {"Shutter"}, "GFP": {"Shutter", "LED"}}
    assert stored_light(scope, result) == [1, 1]
    assert lit(scope) == set()
    assert warnings(result).empty


def test_a_shutter_that_an_unknown_property_opens_is_found_by_reading(virtual, engine_for):
    scope = virtual(led="shutter")
    scope.core.deleteConfig("Channel", "GFP", "LED", "State")
    scope.core._pydevices["LED"].register_property(
        "Beam", default_value="Blocked", setter=lambda d, value: d.set_open(value == "Through")
    )
    scope.core.defineConfig("Channel", "GFP", "LED", "Beam", "Through")
    seen = watch(scope)
    result = engine_for(scope, channels=["GFP", "BF"], **QUICK).run()
    assert seen == {"interval": set(), "BF": {"Shutter"}, "GFP": {"Shutter", "LED"}}
    assert stored_light(scope, result) == [1, 1]
    assert lit(scope) == set()


@pytest.mark.parametrize("how", ["named", "zero at the start", "zero in the other presets"])
def test_a_light_with_only_a_power_is_switched(virtual, engine_for, how):
    scope = virtual(laser=True)
    if how == "zero at the start":
        scope.core.setProperty("Laser", "Power", 0)
    for preset in ["BF", "Phase"] * (how == "zero in the other presets"):
        scope.core.defineConfig("Channel", preset, "Laser", "Power", "0")
    scope.core.defineConfig("Channel", "GFP", "Laser", "Power", "8")
    powers = []
    scope.core.mda.events.frameReady.connect(lambda: powers.append(scope._rig.laser_power))
    hardware = {"light_switches": [{"device": "Laser", "property": "Power"}] * (how == "named")}
    engine_for(scope, hardware=hardware, **QUICK).run()
    assert set(scope.truth.sample_frames["laser_power"]) == {8}
    assert [*powers, scope._rig.laser_power] == [0, 0, 0]


def test_a_shutter_in_series_leaves_no_channel_dark_even_after_a_restart(
    virtual, engine_for, tmp_path
):
    scope = virtual(safety_shutter=True)
    seen, engine = watch(scope), engine_for(scope, **QUICK)
    scope.core.mda.events.frameReady.connect(lambda: engine.cancel())
    result = engine.run()
    assert seen == {"interval": set(), "BF": {"Shutter"}, "GFP": {"Shutter", "Safety"}}
    assert scope.truth.sample_frames["light"].iloc[-1] == 1
    assert warnings(result).str.contains('"Safety".*keep_on').sum() == 2
    assert lit(scope) == set()

    again = virtual(safety_shutter=True)
    again.core.setShutterOpen("Safety", False)
    resume(tmp_path / "run", core=again.core, clock=again.clock)
    assert again.truth.sample_frames["light"].iloc[-1] == 1
    assert lit(again) == set()


def test_a_shutter_in_series_that_only_another_preset_names_leaves_no_channel_dark(
    virtual, engine_for
):
    scope = virtual(safety_shutter=True)
    scope.core.defineConfig("Channel", "Phase", "Safety", "State", "1")
    assert stored_light(scope, engine_for(scope, **QUICK).run()) == [1, 1]
    assert lit(scope) == set()


def test_an_exempt_shutter_is_never_switched(virtual, engine_for):
    scope = virtual(safety_shutter=True, faults=[Fault("dead", device="Safety")])
    result = engine_for(scope, hardware={"keep_on": ["Safety"]}, **QUICK).run()
    assert stored_light(scope, result) == [1, 1]
    assert lit(scope) == {"Safety"}
    assert warnings(result).empty
    assert scope.truth.faults.empty


def test_exemptions_are_checked(virtual):
    scope = virtual(safety_shutter=True)
    scope.core.setShutterOpen("Safety", False)

    def check(name):
        return check_experiment(scope.experiment(hardware={"keep_on": [name]}), scope.core)

    assert "but it is off" in check("Safety").warnings[0]
    with pytest.raises(InputError, match='Did you mean "Safety"'):
        check("Safty").raise_first()
    with pytest.raises(InputError, match="times the exposures"):
        check("Shutter").raise_first()


def test_a_light_that_a_function_leaves_on_is_switched_off_with_a_warning(virtual, tmp_path):
    scope = virtual(led="switch")
    seen = watch(scope)
    result = run(
        scope.experiment(channels=["BF"], **QUICK),
        core=scope.core,
        output=tmp_path,
        clock=scope.clock,
        after_time_point=lambda _: scope.core.setProperty("LED", "Emission", "On"),
    )
    assert seen["interval"] == lit(scope) == set()
    assert warnings(result).str.contains('"LED" was found on').sum() == 1


@pytest.mark.parametrize("ending", ["camera dies", "shutter dies", "no mark", "calibration"])
def test_every_ending_leaves_every_light_off(virtual, engine_for, ending):
    dead = {"camera dies": "Camera", "shutter dies": "Shutter"}.get(ending)
    faults = [Fault("dead", device=dead, between=(300, 1e9))] if dead else []
    hidden = None if dead else (0, 1)
    scope = virtual(led="switch", safety_shutter=True, faults=faults, mark_hidden=hidden)
    scope.core.setConfig("Channel", "GFP")
    with pytest.raises(DeviceError if dead else MarkerError):  # noqa: PT012
        if ending == "calibration":
            calibrate(scope.experiment(), core=scope.core, clock=scope.clock)
        engine_for(scope, time_points=9, method="none" if dead else "scan").run()
    assert lit(scope) == set()


def test_a_stall_switches_every_light_off(virtual, engine_for):
    stall = Fault("stall", device="Camera", calls=[1], between=(300, 900))
    scope, seen = virtual(led="switch", faults=[stall]), []
    engine = engine_for(scope, **QUICK)
    engine.notified.connect(lambda notice: notice.kind == "stall" and seen.append(lit(scope)))
    result = engine.run()
    assert seen[0] == set()
    assert stored_light(scope, result) == [1, 1]


def test_a_shutter_that_ignores_the_command_to_close_is_named(virtual, engine_for):
    scope = virtual()
    switch = scope.core.setShutterOpen
    scope.core.setShutterOpen = lambda name, is_open: is_open and switch(name, is_open)
    result = engine_for(scope, interval=20, **QUICK).run()
    assert len(result.frames) == 2
    assert warnings(result).str.contains('still be on: "Shutter" reads on').sum() == 1
    assert "Do it by hand" in warnings(result).iloc[-1]


def test_a_dropped_command_to_close_is_sent_again(virtual, engine_for):
    scope, commands = virtual(), []
    switch, seen = scope.core.setShutterOpen, []

    def drop_every_other_close(name, is_open):
        commands.extend([] if is_open else [name])
        if is_open or not len(commands) % 2:
            switch(name, is_open)

    scope.core.setShutterOpen = drop_every_other_close
    scope.core.mda.events.frameReady.connect(lambda: seen.append(lit(scope)))
    assert warnings(engine_for(scope, **QUICK).run()).empty
    assert seen == [set(), set()]


def test_the_live_view_ends_dark_and_costs_the_next_run_no_light(virtual, engine_for):
    scope = virtual(led="selector", safety_shutter=True)
    control = ManualControl(scope.core, None, HardwareSettings(), scope.clock)
    control.look(ChannelSetup(("Channel", "GFP"), 50))
    assert lit(scope) == {"Shutter", "LED", "Safety"}
    control.release()
    assert lit(scope) == set()
    assert stored_light(scope, engine_for(scope, **QUICK).run()) == [1, 1]


def test_a_tracker_measures_in_the_markers_light_and_gives_a_script_its_own_back(virtual):
    scope = virtual(led="switch")
    experiment = scope.experiment(method="scan")
    seen, parts = watch(scope), {"markers": experiment.markers, "focus": experiment.focus}
    with FocusTracker(scope.core, clock=scope.clock, **parts) as tracker:
        scope.core.setConfig("Channel", "GFP")
        tracker.measure()
        assert lit(scope) == {"LED"}
    assert seen["BF"] == {"Shutter"}
    assert lit(scope) == set()


@pytest.mark.parametrize(
    ("device", "name", "definition", "off"),
    [
        ("BlueLED", "State", {"default_value": 0, "allowed_values": (0, 1)}, "0"),
        ("Laser 488", "Enable", {"default_value": False}, "False"),
        ("Light", "On", {"default_value": 0, "limits": (0, 1)}, "0"),
        ("Arduino", "Lamp", {"default_value": "Off"}, "Off"),
        ("Laser", "Power", {"default_value": 0.0, "limits": (0, 1)}, None),
        ("Laser", "Trigger enable", {"default_value": "Off"}, None),
        ("Mercury lamp", "State", {"default_value": "On"}, None),
        ("Pump", "State", {"default_value": "On"}, None),
        ("Controlled heater", "Enable", {"default_value": "On"}, None),
    ],
)
def test_light_sources_are_recognised_and_other_devices_are_not(
    virtual, device, name, definition, off
):
    core, generic = virtual().core, GenericDevice()
    generic.register_property(name, **definition)
    core.loadPyDevice(device, generic)
    core.initializeDevice(device)
    found = set(find_lights(core, HardwareSettings())) - {Switch("Shutter")}
    assert found == ({Switch(device, name, off)} if off else set())


def test_micromanagers_own_shutters_are_dark_between_frames(demo_core, tmp_path):
    core, seen, snap = demo_core, [], demo_core.snapImage
    for label, library, name in [
        ("Second", "DemoCamera", "DShutter"),
        ("Multi", "Utilities", "Multi Shutter"),
    ]:
        core.loadDevice(label, library, name)
        core.initializeDevice(label)
    core.setProperty("Multi", "Physical Shutter 1", "Shutter")
    core.setShutterDevice("Multi")
    core.defineConfig("Channel", "GFP", "Second", "State", "1")
    core.setShutterOpen(True)

    def look(when):
        seen.append((when, core.getShutterOpen("Shutter"), core.getShutterOpen("Second")))

    core.snapImage = lambda: look("exposure") or snap()
    core.mda.events.frameReady.connect(lambda: look("after"))
    sequence = {"stage_positions": [(0, 0, 0)], "channels": ["BF", "GFP"]}
    focus = {"channel": "BF", "z_limits": (-99, 99), "toward_sample": "up", "method": "none"}
    result = run(Experiment(sequence=sequence, focus=focus), core=core, output=tmp_path)
    look("end")
    # The number of test frames depends on how often this process has used the demo camera.
    of_frames = [pair for pair in pairwise(seen) if pair[1][0] == "after"]
    assert [*chain(*of_frames), seen[-1]] == [
        ("exposure", True, False),
        ("after", False, False),
        ("exposure", True, True),
        ("after", False, False),
        ("end", False, False),
    ]
    assert not warnings(result).str.contains("keep_on").any()
