"""Cameras that lag or scale, stages that declare their travel, and further kinds of lock."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_ipfs import FocusTracker, InputError, resume
from napari_ipfs.hardware.lag import measure_lag
from napari_ipfs.hardware.travel import declared_travel_um
from napari_ipfs.simulation import DriftTrace, Fault
from tests.acquisition.test_unverified_devices import (
    DEEP_STACK,
    STACK,
    messages,
    plane_errors_um,
    with_offsets,
)
from tests.audit import lost_frames, misfiled_frames, unsafe_moves, with_truth

DRIFT = DriftTrace(([0, 1800], [0, 6]))


@pytest.mark.parametrize(
    ("scene", "settings"),
    [
        ({"camera_lag": 1}, {"method": "lock"}),
        ({"camera_lag": 2, "sequenceable": True}, {"method": "scan"}),
        ({"camera_lag": 1, "marker_camera": True}, {"method": "none"}),
        ({"camera_lag": 4, "lamp_delay_s": 1.0}, {"method": "none"}),
    ],
)
def test_a_camera_that_lags_is_named_and_no_frame_is_misfiled(virtual, engine_for, scene, settings):
    scope = virtual(**scene)
    result = engine_for(scope, time_points=2, sequence=STACK, channels=["GFP", "BF"], **settings)
    result = result.run()
    late = messages(result, "device").str.contains(f"image {scene['camera_lag']} snaps? late")
    assert late.sum() == 1 + scene.get("marker_camera", 0)
    assert misfiled_frames(result, scope.truth.frames) == lost_frames(result) == []
    assert len(result.frames) == 24
    assert with_truth(result, scope.truth.frames)["true_light"].min() == 1


def test_a_lag_that_begins_with_a_resume_is_found(virtual, engine_for):
    scope, late = virtual(), virtual(camera_lag=1)
    engine = engine_for(scope, time_points=2, positions=1, method="none")
    scope.core.mda.events.frameReady.connect(lambda: engine.cancel())
    result = resume(engine.run().path, core=late.core, clock=late.clock)
    assert with_truth(result, late.truth.frames)["true_kind"].iloc[-1] == "position"


@pytest.mark.parametrize("lag", [1, 2])
def test_a_camera_that_lags_only_in_sequences_is_not_sequenced(virtual, engine_for, lag):
    scope = virtual(camera_lag=lag, lags_in_snaps=False, sequenceable=True)
    result = engine_for(scope, time_points=2, sequence=DEEP_STACK, method="none").run()
    assert misfiled_frames(result, scope.truth.frames) == []
    assert messages(result, "device").str.contains("old frame|repeated its last frame").any()


@pytest.mark.parametrize("kind", ["saturated_frame", "dark_frame", "repeated_frame"])
@pytest.mark.parametrize("call", [2, 3, 5])
def test_one_faulty_frame_is_not_taken_for_a_lag(virtual, engine_for, kind, call):
    scope = virtual(faults=[Fault(kind, calls=[call])])
    result = engine_for(scope, time_points=1, positions=1, method="none").run()
    assert messages(result, "device").empty


@given(
    stale=st.lists(st.floats(100, 60000), max_size=6),
    signal=st.floats(20, 50000),
    has_shutter=st.booleans(),
    only_exposure_is_late=st.booleans(),
)
def test_the_lag_is_found_whatever_was_waiting(stale, signal, has_shutter, only_exposure_is_late):
    stale = stale if has_shutter else stale[:1]
    queue = list(stale)

    def expose(light, exposure):
        if only_exposure_is_late:
            queue.append(exposure)
            return [100 + signal * light * min(queue.pop(0), 1)]
        queue.append(100 + signal * light * exposure)
        return [queue.pop(0)]

    by_light = (lambda bright: expose(bright, 1)) if has_shutter else None
    assert measure_lag(by_light, lambda bright: expose(1, 1 if bright else 0.25)) == len(stale)


def test_a_lag_that_a_dark_marker_channel_hides_is_found_in_the_next(virtual, engine_for):
    scope = virtual(camera_lag=1, marker_shutter=True)
    scope.core.defineConfig("Channel", "BF", "Core", "Shutter", "Shutter")
    result = engine_for(scope, time_points=1, method="none").run()
    assert misfiled_frames(result, scope.truth.frames) == []


def test_a_camera_that_shows_nothing_is_said_to_be_unproven(virtual, engine_for):
    result = engine_for(virtual(light=0), time_points=1, positions=1, method="none").run()
    assert messages(result, "device").str.contains("change neither").sum() == 1


@pytest.mark.parametrize("noise", [True, False])
def test_twelve_bits_scaled_to_sixteen_are_named_and_followed(virtual, engine_for, noise):
    scope = virtual(bit_depth=12, scales_to_16_bits=True, noise=noise)
    settings = {} if noise else {"method": "none", "channels": ["BF"]}
    result = engine_for(scope, time_points=2, positions=1, **settings).run()
    (message,) = messages(result, "device")
    assert "reports 12 bits, but scales its values to 16" in message
    assert result.layout.bit_depth == 16
    assert "warning" not in set(result.notices["level"])
    assert np.abs(plane_errors_um(scope, [0])).max() < (0.1 if noise else 1)


def test_twelve_plain_bits_stay_twelve(virtual, engine_for):
    result = engine_for(virtual(bit_depth=12), time_points=1, method="none").run()
    assert result.layout.bit_depth == 12


@pytest.mark.parametrize(
    ("rest_um", "settings"),
    [
        (0, {"sequence": {"z_plan": {"range": 12, "step": 2}}}),
        (4, {"sequence": {"z_plan": {"range": 4, "step": 2}}}),
        (0, {"channels": [{"config": "GFP", "z_offset": -6}]}),
        (
            -4,
            {"channels": [{"config": "GFP", "z_offset": 2}]}
            | {"hardware": {"stack_drive_reversed": True}},
        ),
    ],
)
def test_a_stack_past_the_piezos_travel_is_refused(virtual, engine_for, rest_um, settings):
    scope = virtual(piezo=True, piezo_travel=(-5, 5))
    scope.core.setPosition("Piezo", rest_um)
    scope.core.waitForSystem()
    scope.truth.clear()
    with pytest.raises(InputError, match=r'needs "Piezo" at Z = -?6 µm.* -5 to 5 µm'):
        engine_for(scope, **settings)
    assert scope.truth.moves.empty


def declare(scope, device, **properties):
    for name, value in properties.items():
        limits = value if isinstance(value, tuple) else None
        scope.core._pydevices[device].register_property(
            name, default_value=limits[0] if limits else value, limits=limits
        )


@pytest.mark.parametrize(
    ("properties", "axis", "travel_um"),
    [
        ({"LowerLimX(mm)": -2.0, "UpperLimX(mm)": 3.0, "UpperLimY(mm)": 1.0}, "x", (-2000, 3000)),
        ({"Position Y (um)": (0, 500)}, "y", (0, 500)),
        ({"Stage Low Position(um)": 173.0, "Stage High Position(um)": -173.0}, "z", (-173, 173)),
        ({"Z max": 80.0, "Stage High Voltage": 5.0, "Max speed": 2.0}, "z", (-math.inf, 80)),
        ({"Set position": (0, 100), "Position tolerance": (0, 1)}, "z", (0, 100)),
        ({"Lower Limit": 0.0, "Upper Limit": 0.0}, "z", (-math.inf, math.inf)),
        ({"UpperLimX(mm)": 3.0, "AxisPolarityX": "Reversed"}, "x", (-math.inf, math.inf)),
    ],
)
def test_the_travel_is_read_from_the_properties(virtual, properties, axis, travel_um):
    scope, device = virtual(), "Z" if axis == "z" else "XY"
    declare(scope, device, **properties)
    assert declared_travel_um(scope.core, device, axis) == travel_um


def test_a_position_past_the_xy_stages_travel_is_refused(virtual, engine_for):
    scope = virtual()
    declare(scope, "XY", **{"UpperLimX(mm)": 1.0})
    with pytest.raises(InputError, match='"Pos1" needs "XY" at X = 1300'):
        engine_for(scope)


def test_a_stack_deeper_than_a_declared_length_is_refused(virtual, engine_for):
    scope = virtual(piezo=True)
    declare(scope, "Piezo", **{"PiezoTravelRange(um)": 6.0})
    with pytest.raises(InputError, match='8 µm deep, but the travel of "Piezo" is 6 µm'):
        engine_for(scope, sequence=DEEP_STACK)


def test_a_lock_that_moves_a_piezo_that_is_not_named_is_undone(virtual, engine_for):
    scope = virtual(hardware_lock=True, piezo=True, lock_quirks=("moves_piezo",))
    result = engine_for(scope, time_points=2, hardware={"stack_drive": None}).run()
    assert messages(result, "hardware lock").str.contains('moves "Piezo"').sum() == 2
    assert np.abs(plane_errors_um(scope, [0])).max() < 0.15


def test_run_ups_and_parking_stay_inside_the_focus_drives_travel(virtual, engine_for):
    scope = virtual()
    declare(scope, "Z", **{"LowerLim(mm)": 1.29})
    engine_for(scope, time_points=1, hardware={"park_distance": 150}).run()
    assert scope.truth.moves["z_um"].min() == pytest.approx(1290)


@pytest.mark.parametrize(
    "quirks",
    [("moves_piezo",), ("in_tolerance",), ("moves_piezo", "in_tolerance", "early_status")],
)
@pytest.mark.parametrize("planes_um", [[0], [-1, 0, 1]])
def test_locks_of_other_kinds_hold_every_plane(virtual, engine_for, quirks, planes_um):
    scope = virtual(
        hardware_lock=True, piezo=True, lock_noise=0.02, lock_quirks=quirks, trace=DRIFT
    )
    result = engine_for(scope, sequence={"z_plan": {"relative": planes_um}}, method="none").run()
    assert messages(result, "hardware lock").empty
    assert np.abs(plane_errors_um(scope, planes_um)).max() < 0.15
    assert unsafe_moves(result, scope.truth.moves) == []
    assert scope.core.getPosition("Piezo") == pytest.approx(0)


@pytest.mark.parametrize("is_zeiss", [True, False])
def test_a_lock_that_applies_its_offset_only_in_full_focus(virtual, engine_for, is_zeiss):
    """As the ZeissCAN29 adapter does it: an offset is an index, and is used up when applied."""
    scope = virtual(hardware_lock=True, lock_noise=0.02, trace=DRIFT)
    core, stored_um, state = scope.core, [0.0, 3.0], {"next": None, "applied": 0}
    if is_zeiss:
        declare(scope, "PFS", **{"Focus Method": "Measure"})

    def full_focus():
        if state["next"] is None or (
            is_zeiss and core.getProperty("PFS", "Focus Method") != "Apply"
        ):
            return
        state.update(applied=state["next"], next=None)
        core.setPosition("PFSOffset", stored_um[state["applied"]])
        core.setProperty("PFS", "State", "On")
        scope.clock.sleep(1)
        core.setProperty("PFS", "State", "Off")

    core.fullFocus, core.getAutoFocusDevice = full_focus, lambda: "PFS"
    core.getAutoFocusOffset = lambda: state["applied"]
    core.setAutoFocusOffset = lambda index: state.update(next=int(index))
    core.enableContinuousFocus = lambda on: None
    core.isContinuousFocusEnabled = core.isContinuousFocusLocked = lambda: False
    sequence = with_offsets(scope, [0, 1])
    sequence["stage_positions"][1]["z"] += 2
    hardware = {"lock": {"device": "PFS", "full_focus": not is_zeiss}}
    result = engine_for(scope, sequence=sequence, hardware=hardware, method="none").run()
    assert messages(result, "hardware lock").empty
    assert np.abs(plane_errors_um(scope, [0, 3])).max() < 0.35
    assert not is_zeiss or core.getProperty("PFS", "Focus Method") == "Measure"


def test_samples_are_followed_with_no_marker_through_a_camera_that_lags(virtual, engine_for):
    scope = virtual(camera_lag=2, led="switch", trace=DriftTrace(([0, 1800], [0, 3])))
    settings = {"positions": 1, "method": "none", "follow_sample": {}}
    result = engine_for(scope, **settings).run()
    errors_um = with_truth(result, scope.truth.frames)["true_focus_error_um"]
    assert len(errors_um) == 4
    assert errors_um.abs().max() < 0.5


def test_a_tracker_measures_through_a_camera_that_lags(virtual):
    scope = virtual(camera_lag=1, trace=DRIFT)
    experiment = scope.experiment()
    parts, saved = (
        {"markers": experiment.markers, "focus": experiment.focus},
        scope.truth.position(),
    )
    with FocusTracker(scope.core, clock=scope.clock, **parts) as tracker:
        scope.clock.sleep(600)
        tracker.measure()
        assert tracker.corrected(*saved)[2] == pytest.approx(scope.truth.position().z, abs=0.3)
