import numpy as np
import pytest
from useq import MDAEvent

from napari_ipfs import DeviceError, FocusTracker, InputError, LimitError, MarkerError, run
from napari_ipfs.simulation import SCENARIOS, Fault, VirtualMicroscope
from tests.test_docs import blocks


def tracker_for(scope, on_notice=None, **settings):
    experiment = scope.experiment(**settings)
    return FocusTracker(
        scope.core,
        markers=experiment.markers,
        focus=experiment.focus,
        hardware=experiment.hardware,
        clock=scope.clock,
        on_notice=on_notice,
    )


def rms_error_um(scope):
    return np.sqrt(np.mean(scope.truth.sample_frames["focus_error_um"] ** 2))


def test_both_examples_of_the_manual_are_as_accurate_as_a_run(virtual, tmp_path):
    scene = {"backlash": 1.5, "drift_per_hour": 3, "seed": 4}
    scope = virtual(**scene)
    experiment = scope.experiment(time_points=6, interval=1200, positions=2, watch_interval=1e6)
    run(experiment, core=scope.core, output=tmp_path / "run", clock=scope.clock)
    run_um = rms_error_um(scope)
    examples = [code for code in blocks("docs/scripts.md", "python") if "with FocusTracker" in code]
    assert len(examples) == 2
    for example in examples:
        scope = virtual(**scene)
        engine = scope.core.mda.engine
        names = {"core": scope.core, "clock": scope.clock, "FocusTracker": FocusTracker}
        names |= {"markers": experiment.markers, "focus": experiment.focus}
        names["positions"] = [(p.x, p.y, p.z) for p in experiment.sequence.stage_positions]
        exec(example, names)
        frames = scope.truth.sample_frames
        assert (len(frames), set(frames["channel"]), frames["light"].min() > 0) == (
            12,
            {"GFP"},
            True,
        )
        assert rms_error_um(scope) < run_um + 0.02 < 0.15
        assert scope.truth.drift(0, 0).z > 4
        assert scope.core.mda.engine is engine


@pytest.mark.parametrize("scene", [{}, {"marker_shutter": True, "marker_camera": True}])
@pytest.mark.parametrize("is_lit", [False, True])
def test_a_call_gives_back_what_the_script_had_set_and_is_not_misled_by_it(virtual, scene, is_lit):
    scope = virtual(drift_per_hour=5, **scene)
    core, place = scope.core, scope.truth.position(0)

    def settings():
        roles = core.getCameraDevice(), core.getShutterDevice(), core.getCurrentConfig("Channel")
        light = core.getAutoShutter(), core.getShutterOpen()
        return *roles, *light, core.getExposure(), tuple(core.getROI())

    with tracker_for(scope) as tracker:
        core.setConfig("Channel", "GFP")
        core.setExposure(77)
        core.setROI(8, 8, 40, 40)
        core.setAutoShutter(not is_lit)
        core.setShutterOpen(is_lit)
        core.setPosition(place.z + 20)
        before = settings()
        scope.clock.sleep(1200)
        assert (tracker.measure(), settings()) == ("locked", before)
        assert tracker.move_to(*place) == tracker.corrected(*place)
        assert settings() == before
        core.snap()
    assert rms_error_um(scope) < 0.1
    assert not core.getShutterOpen()
    assert core.getPosition() == pytest.approx(scope.truth.position(0).z - 50, abs=1)


def test_the_cameras_binning_may_change_between_calls(virtual):
    scope = virtual()
    with tracker_for(scope) as tracker:
        scope.core.setProperty("Camera", "Binning", 2)
        assert tracker.measure() == "locked"
        assert scope.core.snap().shape == (48, 48)


def test_the_stock_engine_can_still_select_the_markers_channel(virtual):
    scope = virtual()
    place = scope.truth.position(0)

    def events(tracker):
        for channel in ("GFP", "BF", "GFP"):
            tracker.measure()
            tracker.move_to(*place)
            yield MDAEvent(channel=channel)

    with tracker_for(scope) as tracker:
        scope.core.mda.run(events(tracker))
    assert list(scope.truth.sample_frames["channel"]) == ["GFP", "BF", "GFP"]


def test_the_limits_hold(virtual):
    scope, notices = virtual(duration_s=1000, jumps=((0.5, 0, 0, 4),)), []
    with tracker_for(scope, notices.append, z_limits=(1250, 1403)) as tracker:
        count = len(scope.truth.moves)
        for place in [(900, 400, 1403.1), (900, 400, np.nan), (np.inf, 400, 1400)]:
            with pytest.raises(LimitError):
                tracker.move_to(*place)
        assert len(scope.truth.moves) == count
        scope.clock.sleep(600)
        tracker.measure()
        assert tracker.move_to(900, 400, 1401) == (900, 400, 1403)
    assert notices[-1].kind == "limit"
    assert scope.truth.moves["z_um"].max() <= 1403


def test_a_lost_marker_holds_the_correction_and_says_so(virtual):
    scope, notices = virtual(duration_s=1000, mark_hidden=(0.5, 1)), []
    with tracker_for(scope, notices.append, max_delay=2) as tracker:
        tracker.measure()
        held = tracker.corrected(900, 400, 1401)
        scope.clock.sleep(600)
        assert tracker.measure() == tracker.state != "locked"
        assert tracker.corrected(900, 400, 1401) == held
    assert any("is lost" in notice.message for notice in notices)


def test_nothing_moves_under_another_objective(virtual):
    scope = virtual()
    with tracker_for(scope) as tracker:
        scope.core.setState("Objective", 2)
        count = len(scope.truth.moves)
        for call in (tracker.measure, lambda: tracker.move_to(900, 400, 1401)):
            with pytest.raises(InputError, match="objective was changed"):
                call()
        assert len(scope.truth.moves) == count


def test_a_failure_leaves_the_light_off_and_the_objective_parked(virtual):
    scope = virtual(mark_hidden=(0, 1))
    scope.core.setConfig("Channel", "GFP")
    with pytest.raises(MarkerError), tracker_for(scope):
        pass
    assert (scope.core.getCurrentConfig("Channel"), scope.core.getShutterOpen()) == ("GFP", False)
    assert scope.truth.moves["z_um"].diff().iloc[-1] == -50


def test_a_stage_that_fails_raises(virtual):
    scope = virtual()
    with tracker_for(scope) as tracker:
        scope.faults = [Fault("dead", device="XY")]
        with pytest.raises(DeviceError):
            tracker.move_to(900, 400, 1401)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"channel": "DIC"}, "DIC"),
        ({"z_limits": (0, 10)}, "outside z_limits"),
        ({"zstep": 1}, "z_step"),
        ({"method": "none"}, "needs a marker"),
    ],
)
def test_bad_settings_are_refused_before_anything_moves(virtual, change, cause):
    scope = virtual()
    focus = {"channel": "BF", "z_limits": (1220, 1480), "toward_sample": "up", **change}
    with pytest.raises(InputError, match=cause):
        FocusTracker(scope.core, markers=[{"x": 0, "y": 0, "z": 1300}], focus=focus)
    with pytest.raises(InputError, match="inside"):
        tracker_for(scope).measure()
    assert scope.truth.moves.empty


def test_a_piezo_and_a_hardware_lock_that_the_script_left_on_do_no_harm(virtual):
    scope, notices = virtual(piezo=True, hardware_lock=True, drift_per_hour=5), []
    core, place = scope.core, scope.truth.position(0)
    with tracker_for(scope, notices.append) as tracker:
        for _ in range(2):
            tracker.measure()
            tracker.move_to(*place)
            core.snap()
            core.setPosition("Piezo", core.getPosition("Piezo") + 3)
            core.setProperty("PFS", "State", "On")
            scope.clock.sleep(1200)
    assert rms_error_um(scope) < 0.1
    assert any("never on" in notice.message for notice in notices)


def test_each_dish_gets_its_own_drift():
    scenario = SCENARIOS["two-dishes"]
    scope = VirtualMicroscope(scenario.scene.replace(frame_shape=(96, 96)))
    places = [scope.truth.position(index) for index in range(len(scope.scene.positions))]
    with tracker_for(scope) as tracker:
        scope.clock.sleep(3600)
        tracker.measure()
        now = [scope.truth.position(index).z for index in range(len(places))]
        assert np.ptp(np.subtract(now, [place.z for place in places])) > 0.5
        assert [tracker.corrected(*place)[2] for place in places] == pytest.approx(now, abs=0.15)
        with pytest.raises(InputError, match="carrier"):
            tracker.corrected(*places[0], carrier="third")


def test_a_camera_that_hangs_ends_the_call_in_the_dark(virtual):
    scope = virtual()
    with tracker_for(scope) as tracker:
        scope.faults = [Fault("hang", device="Camera", calls=[2])]
        with pytest.raises(DeviceError, match=r'"Camera" has not answered.*The light is off'):
            tracker.measure()
        assert not scope.core.getShutterOpen()
        scope.faults = []
    assert scope.core.getPosition() < scope.truth.marker().z - 40
