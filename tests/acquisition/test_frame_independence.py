"""A frame depends only on its own settings, and is stored whatever its camera is."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_ipfs import Experiment, FocusEngine, InputError, resume, run
from napari_ipfs.acquisition.planning.checks import check_experiment
from napari_ipfs.simulation import Fault, Scene, VirtualMicroscope
from tests.acquisition.mid_run import on_frame
from tests.audit import lost_frames, with_truth

STACK = {"z_plan": {"range": 2, "step": 1}}
PROPERTIES = [("Laser", "Power", 80), ("Camera", "Exposure", 7), ("Filter", "State", 2)]


def places(scope, *extras):
    return [
        dict(zip("xyz", scope.truth.position(index), strict=True), name="ABC"[index], **extra)
        for index, extra in enumerate(extras)
    ]


def test_a_positions_laser_power_reaches_no_other_position_and_no_marker(virtual, engine_for):
    scope = virtual(laser=True)
    positions = places(scope, {}, {"properties": [("Laser", "Power", 80)]})
    engine_for(scope, time_points=3, sequence={"stage_positions": positions}).run()
    powers = scope.truth.frames.groupby(["kind", "site"])["laser_power"].agg(set).to_dict()
    assert powers == {("marker", 0): {5}, ("position", 0): {5}, ("position", 1): {80}}
    assert scope.core.getProperty("Laser", "Power") == 5


def device_states(folder, properties, channels, order):
    """Return the state of the devices in each frame, by time point, position and channel."""
    scope = VirtualMicroscope(Scene(frame_shape=(16, 16), laser=True, noise=False))
    core, states = scope.core, {}
    core.defineConfig("Channel", "Phase", "Laser", "Power", "0")
    core.defineConfig("Channel", "Laser only", "Laser", "Power", "30")

    def note(image, event):
        states[event.index["t"], event.pos_name, event.channel.config] = (
            core.getProperty("Laser", "Power"),
            core.getStateLabel("Filter"),
            core.getExposure(),
        )

    core.mda.events.frameReady.connect(note)
    positions = places(scope, *({"properties": each} for each in properties))
    sequence = {"stage_positions": [positions[index] for index in order], "channels": channels}
    experiment = scope.experiment(time_points=2, method="none", sequence=sequence)
    run(experiment, core=core, output=folder, clock=scope.clock)
    return states


@settings(max_examples=15)
@given(
    properties=st.lists(st.lists(st.sampled_from(PROPERTIES), unique=True), min_size=3, max_size=3),
    channels=st.lists(
        st.fixed_dictionaries(
            {
                "config": st.sampled_from(["GFP", "Phase", "Laser only"]),
                "exposure": st.sampled_from([None, 20]),
            }
        ),
        min_size=1,
        unique_by=lambda channel: channel["config"],
    ),
    order=st.permutations(range(3)),
)
def test_the_order_of_positions_and_channels_changes_no_frames_device_state(
    tmp_path_factory, properties, channels, order
):
    states = device_states(tmp_path_factory.mktemp("run"), properties, channels, range(3))
    permuted = device_states(tmp_path_factory.mktemp("run"), properties, channels[::-1], order)
    assert len(states) == 6 * len(channels)
    assert permuted == states
    assert all(state == states[0, *key[1:]] for key, state in states.items())


def test_a_positions_lock_offset_reaches_no_other_position(virtual, engine_for):
    scope = virtual(hardware_lock=True)
    usual = scope.core.getPosition("PFSOffset")
    own = {"sequence": {"autofocus_plan": {"axes": ["p"], "autofocus_motor_offset": usual + 2}}}
    offsets = []
    on_frame(scope, lambda: offsets.append(scope.core.getPosition("PFSOffset") - usual))
    sequence = {"stage_positions": places(scope, {}, own)}
    engine_for(scope, time_points=2, method="none", sequence=sequence).run()
    assert offsets == pytest.approx([0, 2, 0, 2])


def test_a_second_cameras_region_survives_another_channels_binning(virtual, engine_for):
    scope = virtual(marker_camera=True)
    core = scope.core
    for camera in ("Camera2", "Camera"):
        core.setCameraDevice(camera)
        core.setROI(8, 8, 48, 48)
    core.defineConfig("Channel", "Phase", "Camera2", "Binning", "2")
    result = engine_for(scope, time_points=2, channels=["Phase", "BF"], method="none").run()
    assert len(result.frames) == 8
    assert list(core.getROI("Camera2")) == [8, 8, 48, 48]


@pytest.mark.parametrize("sequenceable", [False, True])
def test_each_of_two_cameras_is_stored_as_a_channel(virtual, engine_for, sequenceable):
    scope = virtual(multi_camera=True, sequenceable=sequenceable)
    heard = []
    scope.core.mda.events.frameReady.connect(lambda image, event, meta: heard.append(meta))
    result = engine_for(scope, time_points=2, channels=["Both", "GFP"], sequence=STACK).run()
    cameras = {"Both Camera": "Camera", "Both CameraB": "CameraB", "GFP": "Camera"}
    assert [channel.name for channel in result.layout.positions[0].channels] == list(cameras)
    frames = with_truth(result, scope.truth.frames)
    assert len(frames) == len(heard) == 2 * 2 * 3 * 3
    assert list(frames["true_camera"]) == [cameras[name] for name in frames["channel_name"]]
    assert np.allclose(frames["true_z_um"], frames["z_um"], atol=0.05)
    assert [meta["camera_device"] for meta in heard].count("CameraB") == 12
    assert any(meta["hardware_triggered"] for meta in heard) == sequenceable
    assert lost_frames(result) == []


def test_two_colour_cameras_give_six_channels_and_are_skipped_together(virtual, engine_for):
    faults = [Fault("failed_snap", device="Multi", calls=[1, 2, 3], between=(300, 900))]
    scope = virtual(multi_camera=True, colour=True, bit_depth=8, faults=faults)
    result = engine_for(scope, time_points=2, positions=1, channels=["Both"], method="none").run()
    assert result.layout.positions[0].channels[4].name == "Both CameraB green"
    assert list(result.skipped["channel"]) == list(result.frames["channel"]) == list(range(6))


def test_a_run_with_two_cameras_resumes_and_is_estimated(virtual, engine_for):
    scope = virtual(multi_camera=True)
    one, both = (scope.experiment(channels=[name], method="none") for name in ("GFP", "Both"))
    sizes = [check_experiment(each, scope.core).estimate.size_bytes for each in (one, both)]
    assert sizes[1] == 2 * sizes[0]
    engine = engine_for(scope, time_points=3, channels=["Both"], method="none")
    on_frame(scope, engine.cancel, t=1, p=0)
    result = resume(engine.run().path, core=scope.core, clock=scope.clock)
    assert len(result.frames) == 12
    assert lost_frames(result) == []


def test_two_cameras_of_different_sizes_are_refused(virtual, engine_for):
    scope = virtual(multi_camera=True)
    scope.core.setProperty("CameraB", "Binning", 2)
    with pytest.raises(InputError, match='channel "Both", Camera and CameraB, give frames of dif'):
        engine_for(scope, channels=["Both"]).run()
    assert scope.truth.moves.empty


@pytest.mark.parametrize("sequenced", [False, True])
@pytest.mark.parametrize(("at_start", "slots"), [("Camera", (1, 2)), ("Multi", (1, 4))])
def test_micro_managers_multi_camera(demo_core, tmp_path, sequenced, at_start, slots):
    core = demo_core
    core.loadDevice("Second", "DemoCamera", "DCam")
    core.setParentLabel("Second", "DHub")
    core.loadDevice("Multi", "Utilities", "Multi Camera")
    for device in ("Second", "Multi"):
        core.initializeDevice(device)
    for slot, camera, bits in zip(slots, ("Camera", "Second"), (16, 10), strict=True):
        core.setProperty(camera, "PixelType", "16bit")
        core.setProperty(camera, "BitDepth", bits)
        core.setProperty(camera, "Mode", "Artificial Waves")
        core.setExposure(camera, bits)
        core.setProperty("Multi", f"Physical Camera {slot}", camera)
    core.defineConfig("Channel", "Both", "Core", "Camera", "Multi")
    core.defineConfig("Channel", "One", "Core", "Camera", "Camera")
    core.setCameraDevice(at_start)
    core.setProperty("Z", "UseSequences", "Yes" if sequenced else "No")
    experiment = Experiment(
        sequence={
            "time_plan": {"interval": 0, "loops": 2},
            "channels": [{"config": "Both", "exposure": 5}, {"config": "One", "exposure": 5}],
            "stage_positions": [(0, 0, 10)],
            **STACK,
        },
        focus={"method": "none", "channel": "One", "z_limits": (-100, 100), "toward_sample": "up"},
    )
    result = run(experiment, core=core, output=tmp_path / "run")
    names = [channel.name for channel in result.layout.positions[0].channels]
    assert names == ["Both Camera", "Both Second", "One"]
    assert len(result.frames) == 18
    assert not result.notices["message"].str.contains("one by one").any()
    brightest = np.asarray(result.images(0)).max(axis=(3, 4))
    assert (brightest[:, 1] > 0).all()
    assert (brightest[:, 1] < 1024).all()
    assert (brightest[:, [0, 2]] >= 1024).all()
    assert [core.getExposure(camera) for camera in ("Camera", "Second")] == [16, 10]

    core.setProperty("Second", "PixelType", "8bit")
    with pytest.raises(InputError, match="same pixel type"):
        run(experiment, core=core, output=tmp_path / "mixed")


@pytest.mark.parametrize(
    ("source", "prop", "hardware", "message"),
    [
        ("position", ("Z", "Position", 50), {}, 'Position "A" moves "Z".*each position its z'),
        (
            "position",
            ("Z", "Position", 50),
            {"focus_drive": None, "stack_drive": None},
            'Position "A" moves "Z".*focus_drive "Z" and hardware.stack_drive "Piezo"',
        ),
        ("GFP", ("Piezo", "Position", 5), {}, 'Channel "GFP" moves "Piezo".*a z_offset'),
        ("BF", ("Z", "Position", 5), {}, 'The marker channel "BF" moves "Z".*each marker its z'),
        (
            "GFP",
            ("Piezo", "Position", 5),
            {"stack_drive": None},
            'Channel "GFP" moves "Piezo".*to its place before the run',
        ),
        ("setup", ("Z", "Position", 5), {}, "The sequence's setup moves"),
        ("position", ("Lazer", "Power", 5), {}, 'Position "A" sets Lazer-Power.*no device'),
        ("position", ("Objective", "State", 2), {}, 'Position "A" changes the.*its properties'),
    ],
)
def test_a_refusal_names_the_source_and_what_works_for_that_device(
    virtual, tmp_path, source, prop, hardware, message
):
    scope = virtual(piezo=True, position_property=True)
    sequence = {
        "stage_positions": places(scope, {"properties": [prop] * (source == "position")}, {})
    }
    if source == "setup":
        sequence["setup"] = {"properties": [prop]}
    elif source != "position":
        scope.core.defineConfig("Channel", source, *map(str, prop))
    experiment = scope.experiment(sequence=sequence, hardware=hardware)
    with pytest.raises(InputError, match=message):
        FocusEngine(scope.core, experiment, tmp_path / "run", clock=scope.clock).run()
    assert scope.truth.moves.empty
