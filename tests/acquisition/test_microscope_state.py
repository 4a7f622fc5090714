"""The devices' properties are part of a run, of its resume, and of the next experiment."""

import itertools

import pytest
from pymmcore_plus.experimental.unicore import GenericDevice, StateDevice

from napari_ipfs import Experiment, InputError, PlanChange, resume, run
from napari_ipfs.simulation import Fault
from tests.audit import lost_frames

QUICK = {"time_points": 4, "positions": 1, "method": "none"}
SPEED = "XY", "Speed(mm/s)"


class Port(StateDevice):
    def __init__(self):
        self.state = 0
        super().__init__(enumerate(["Camera", "Eyepiece"]))

    def get_state(self):
        return self.state

    def set_state(self, position):
        self.state = position


def add(scope, label, device=None, **properties):
    device = device or GenericDevice()
    for name, definition in properties.items():
        is_full = isinstance(definition, dict)
        device.register_property(name, **(definition if is_full else {"default_value": definition}))
    scope.core.loadPyDevice(label, device)
    scope.core.initializeDevice(label)
    return device


@pytest.fixture
def bench(virtual):
    def make(**scene):
        scope = virtual(laser=True, **scene)
        add(scope, "Port", Port())
        add(scope, "Pump", Speed=0.0, Power=0.0)
        return scope

    return make


def go(scope, folder, experiment=None, **options):
    experiment = experiment or scope.experiment(**QUICK)
    return run(experiment, core=scope.core, output=folder, clock=scope.clock, **options)


def stopped(scope, engine_for, **settings):
    engine = engine_for(scope, **QUICK, **settings)
    scope.core.mda.events.frameReady.connect(lambda _, event: event.index["t"] and engine.cancel())
    return engine.run()


def changes(result):
    return result.property_changes.drop(columns="time_s").to_numpy().tolist()


def test_the_start_and_each_change_are_recorded(bench, tmp_path):
    scope = bench()

    def meddle(time_point):
        if time_point == 0:
            scope._rig.laser_power = 7.0  # by its knob, unknown to the core
        if time_point == 3:
            scope.core.setProperty("Port", "Label", "Eyepiece")

    result = go(scope, tmp_path, after_time_point=meddle)
    table = result.device_properties.set_index(["device", "property"])
    assert set(table.index) >= {
        (device, name)
        for device in scope.core.getLoadedDevices()
        for name in scope.core.getDevicePropertyNames(device)
    }
    assert list(table.loc["Laser", "Power"]) == ["setting", "5.0", "7.0"]
    assert changes(result) == [
        [1, "Laser", "Power", "5.0", "7.0"],
        [3, "Port", "Label", "Camera", "Eyepiece"],
    ]


def test_readings_flood_nothing_and_secrets_are_never_stored(bench, tmp_path):
    scope, count = bench(piezo=True, position_property=True, hardware_lock=True), itertools.count()
    noisy = {"getter": lambda _: next(count), "property_type": int}
    add(
        scope,
        "Incubator",
        CO2=noisy | {"is_read_only": True},
        Temperature=noisy | {"setter": lambda *_: None},
        Password="hunter2",
        ApiKey="hunter2",
        Server="tcp://lab:hunter2@incubator",
        Broken={"getter": lambda _: 1 / 0, "property_type": int},
    )
    result = go(scope, tmp_path, scope.experiment(channels=["GFP", "BF"], **QUICK))
    assert changes(result) == []
    assert {"CO2", "Temperature", "Password"} <= set(result.device_properties["property"])
    assert not any(
        b"hunter2" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()
    )


def test_slow_devices_delay_neither_the_start_nor_a_time_point(bench, tmp_path):
    scope, plain, values = bench(), bench(), dict.fromkeys(range(400), 0)

    def slow(index):
        getter = lambda _: scope.clock.sleep(0.02) or values[index]  # noqa: E731
        return {"getter": getter, "setter": lambda *_: None, "property_type": int}

    add(scope, "Serial", **{f"Setting {index}": slow(index) for index in values})
    scope.core.updateSystemStateCache()  # as loading a configuration does
    experiment = scope.experiment(**QUICK | {"time_points": 9})
    result = go(
        scope, tmp_path / "a", experiment, after_time_point=lambda _: values.update({399: 1})
    )
    start_s = go(plain, tmp_path / "b").frames["time_s"].min()
    assert result.frames["time_s"].min() - start_s < 1.6
    assert result.time_points["lateness_s"].max() < 0.01
    assert (result.device_properties["device"] == "Serial").sum() == 400
    assert [change[1:] for change in changes(result)] == [["Serial", "Setting 399", "0", "1"]]


def test_a_resume_puts_back_what_is_safe_and_names_the_rest(bench, engine_for):
    scope, again = bench(), bench()
    for prop in ("Laser", "Power", 20), ("Camera", "Binning", 2), (*SPEED, 2), ("Pump", "Power", 9):
        scope.core.setProperty(*prop)
    scope.core.setROI(4, 4, 32, 32)
    result = resume(stopped(scope, engine_for).path, core=again.core, clock=again.clock)
    assert lost_frames(result) == []
    assert result.skipped.empty
    assert set(again.truth.sample_frames["laser_power"]) == {20}
    assert again.core.getProperty(*SPEED) == 2
    assert again.core.getProperty("Pump", "Power") == 0
    text = " ".join(result.notices["message"])
    assert 'Laser-Power was "5.0" and not "20.0"' in text
    assert "check whether it matters: Pump-Power" in text


def test_a_resume_keeps_a_change_that_was_made_during_the_run(bench, engine_for):
    scope, again = bench(), bench()
    scope.core.mda.events.frameReady.connect(lambda: scope.core.setProperty("Laser", "Power", 3))
    first = stopped(scope, engine_for, hardware={"properties": {"Laser": {"Power": 30}}})
    resume(first.path, core=again.core, clock=again.clock)
    assert list(scope.truth.sample_frames["laser_power"]) == [30, 3]
    assert set(again.truth.sample_frames["laser_power"]) == {3}


def test_a_resume_refuses_another_light_path_and_moves_nothing(bench, engine_for):
    first, again = stopped(bench(), engine_for), bench()
    again.core.setProperty("Port", "Label", "Eyepiece")
    with pytest.raises(InputError, match='Port-Label is "Eyepiece" and not "Camera"'):
        resume(first.path, core=again.core, clock=again.clock)
    assert again.core.getStateLabel("Port") == "Eyepiece"
    assert again.truth.moves.empty
    again.core.setProperty("Port", "Label", "Camera")
    assert len(resume(first.path, core=again.core, clock=again.clock).frames) == 4


def test_a_resume_sets_again_what_the_experiment_itself_sets(bench, engine_for):
    scope, seen = bench(), set()
    scope.core.setProperty("Port", "Label", "Eyepiece")
    scope.core.mda.events.frameReady.connect(lambda: seen.add(scope.core.getStateLabel("Port")))
    properties = {"Port": {"State": 0}, "Pump": {"Speed": 3}}
    first = stopped(scope, engine_for, hardware={"properties": properties})
    result = resume(first.path, core=scope.core, clock=scope.clock)
    assert (seen, len(result.frames)) == ({"Camera"}, 4)
    assert "warning" not in set(result.notices["level"])


def test_a_resume_refuses_a_setting_that_cannot_be_put_back(bench, engine_for):
    scope, again = bench(), bench()
    scope.core.setProperty("Laser", "Power", 20)
    first = stopped(scope, engine_for)
    again.faults = [Fault("timeout", device="Laser")]
    with pytest.raises(InputError, match=r'Laser-Power could not be set to "20\.0"'):
        resume(first.path, core=again.core, clock=again.clock)
    assert again.truth.moves.empty


def test_tomorrows_run_takes_todays_settings_from_its_file(bench, tmp_path):
    today, tomorrow, speeds = bench(), bench(), []
    today.core.setProperty("Laser", "Power", 20)
    today.core.setProperty(*SPEED, 0.5)
    settings = go(today, tmp_path / "today").device_settings
    assert "Pump" not in settings
    tomorrow.experiment(hardware={"properties": settings}, **QUICK).to_file(tmp_path / "e.yaml")
    core = tomorrow.core
    core.mda.events.frameReady.connect(lambda: speeds.append(core.getProperty(*SPEED)))
    go(tomorrow, tmp_path / "tomorrow", Experiment.from_file(tmp_path / "e.yaml"))
    assert set(tomorrow.truth.sample_frames["laser_power"]) == {20}
    assert set(speeds) == {0.5}
    assert (core.getProperty("Laser", "Power"), core.getProperty(*SPEED)) == (5, 10)


@pytest.mark.parametrize(
    ("properties", "message"),
    [
        ({"XY": {"Speed(mm/s)": 2000}}, "takes 0.1 to 20"),
        ({"Laser": {"Powr": 2}}, 'Did you mean "Power"'),
        ({"Camera": {"BitDepth": 8}}, "cannot be set"),
        ({"Camera": {"Binning": 3}}, "takes 1, 2, 4"),
        ({"Z": {"Position": 5000}}, 'moves "Z"'),
        ({"Objective": {"State": 0}}, "changes the objective"),
    ],
)
def test_bad_device_settings_are_refused(bench, engine_for, properties, message):
    scope = bench(position_property=True, objective="40x")
    with pytest.raises(InputError, match=rf"hardware\.properties .*{message}"):
        engine_for(scope, hardware={"properties": properties})


def test_the_demo_devices_are_recorded_and_put_back(demo_core, tmp_path):
    def experiment(time_points):
        sequence = {"stage_positions": [(0, 0, 0)], "channels": ["GFP"]}
        focus = {"channel": "BF", "z_limits": (-99, 99), "toward_sample": "up", "method": "none"}
        plan = {"time_plan": {"interval": 0, "loops": time_points}}
        return Experiment(sequence=sequence | plan, focus=focus)

    wanted = {("Camera", "Gain"): "3", ("Camera", "Binning"): "2", ("XY", "Velocity"): "7.0000"}
    before = {prop: demo_core.getProperty(*prop) for prop in wanted}
    for prop, value in wanted.items():
        demo_core.setProperty(*prop, value)
    first = run(experiment(2), core=demo_core, output=tmp_path)
    assert changes(first) == []
    for prop, value in before.items():
        demo_core.setProperty(*prop, value)
    result = resume(tmp_path, core=demo_core, change=PlanChange(add_time_points=1))
    assert {prop: demo_core.getProperty(*prop) for prop in wanted} == wanted
    assert (len(result.frames), changes(result)) == (3, [])


@pytest.mark.parametrize("clock_runs_on", [True, False])
def test_a_gap_in_which_the_computer_slept_is_recorded(virtual, tmp_path, clock_runs_on):
    scope, slept = virtual(), []
    clock, sleep = scope.clock, scope.clock.sleep

    def doze(seconds):
        sleep(seconds)
        if clock.now() > 700 and not slept:
            slept.append(True)
            if clock_runs_on:
                sleep(7200)
            else:
                clock.epoch_utc += 7200

    clock.sleep = doze
    result = go(scope, tmp_path)
    (notice,) = result.notices.query("kind == 'sleep' and level == 'warning'").itertuples()
    assert "slept for 2" in notice.message
    assert '"gap_s": 7' in notice.detail
    assert result.frames["time_s"].diff().min() > 599  # those that are overdue are not crowded
