"""Pause, cancel, changes in mid-run, and resume."""

import signal
import threading
import time
from contextlib import nullcontext

import numpy as np
import pytest

from napari_ipfs import CoordinatesError, InputError, Marker, StorageError, open_run, resume
from napari_ipfs.acquisition import FocusEngine, current_places, marker_place
from napari_ipfs.simulation import DriftTrace, Fault, VirtualClock, VirtualMicroscope
from tests.acquisition.mid_run import on_frame, while_paused
from tests.audit import indices, lost_frames, misfiled_frames

STACK = {"z_plan": {"range": 2, "step": 1}}
RISING = DriftTrace(([0, 36000], [0, 30]))


def later(scope, gap_s, stage_um=None):
    """The same microscope and slide, switched on again after a while."""
    stage_um = stage_um or (*scope.core.getXYPosition(), scope.core.getPosition("Z"))
    clock = VirtualClock(start_s=scope.clock.now() + gap_s)
    return VirtualMicroscope(scope.scene, clock=clock, stage_um=stage_um)


@pytest.fixture
def stopped(virtual, engine_for):
    """A run canceled in the middle of the first position of its third time point."""

    def make(method="lock", **scene):
        scope = virtual(**{"trace": RISING, **scene})
        engine = engine_for(scope, time_points=5, sequence=STACK, method=method)
        on_frame(scope, engine.cancel, t=2, p=0, z=1)
        return scope, engine.run()

    return make


@pytest.mark.parametrize("moment", ["wait", "scan", "search", "failing camera"])
def test_cancel_works_wherever_the_run_is(virtual, engine_for, moment):
    scope = virtual(
        mark_hidden=(0.01, 1) if moment == "search" else None,
        faults=[Fault("failed_snap", between=(300, 1e9))] if moment == "failing camera" else [],
    )
    engine = engine_for(scope, method="scan", hardware={"retries": 100})
    cancel_at_s = {"wait": 200, "scan": 603, "search": 620, "failing camera": 650}[moment]
    sleep = scope.clock.sleep

    def sleep_and_cancel(seconds):
        sleep(min(seconds, 0.5))
        if scope.clock.now() > cancel_at_s:
            scope.core.mda.cancel()

    scope.clock.sleep = sleep_and_cancel
    result = engine.run()
    assert scope.core.mda.status.finish_reason == result.summary.outcome == "canceled"
    assert scope.clock.now() < cancel_at_s + 3
    assert len(result.frames) == 2


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_ctrl_c_stops_cleanly(virtual, engine_for, tmp_path, name):
    scope, handler = virtual(), signal.getsignal(getattr(signal, name))
    on_frame(scope, lambda: signal.raise_signal(getattr(signal, name)), t=1, p=0)
    with pytest.raises(KeyboardInterrupt):
        engine_for(scope).run()
    summary = open_run(tmp_path / "run").summary
    assert (summary.outcome, summary.frames_taken) == ("canceled", 3)
    assert scope.core.mda.status.phase == "idle"
    assert signal.getsignal(getattr(signal, name)) is handler


def test_the_runners_own_pause_stops_the_hardware(virtual, engine_for, tmp_path):
    scope = virtual()
    engine = engine_for(scope)
    on_frame(scope, lambda: scope.core.mda.set_paused(True), t=1, p=1)
    with while_paused(engine):
        moves = len(scope.truth.moves)
        scope.clock.sleep(5000)
        time.sleep(0.1)
        assert len(scope.truth.moves) == moves
    gaps_s = np.diff(open_run(tmp_path / "run").time_points["time_s"])
    assert gaps_s == pytest.approx([600, 5000, 600], abs=15)  # no rush to catch up


def test_a_position_refocused_in_a_pause_changes_once_and_survives_a_resume(
    virtual, engine_for, tmp_path
):
    scope = virtual(trace=RISING)
    engine = engine_for(scope, time_points=6)
    on_frame(scope, engine.pause, t=1, p=1)
    on_frame(scope, engine.cancel, t=3, p=1)
    with pytest.raises(InputError, match="Pause the run"):
        engine.move_position(1, 0, 0, 1400)
    with while_paused(engine):
        scope.clock.sleep(3000)  # the slide drifts on while the user looks
        x, y, z = scope.truth.position(1)
        with pytest.raises(InputError, match="inside z_limits"):
            engine.move_position(1, x, y, 9000)
        engine.move_position(1, x, y, z + 2)
    result = resume(tmp_path / "run", core=scope.core, clock=scope.clock)
    errors_um = scope.truth.sample_frames["focus_error_um"].to_numpy()
    assert errors_um == pytest.approx([0, 0] * 2 + [0, 2] * 4, abs=0.15)
    assert {"paused", "continued", "position moved"} <= set(result.notices["kind"])


@pytest.mark.parametrize("method", ["lock", "scan"])
def test_a_replaced_marker_makes_no_step_and_survives_a_resume(
    virtual, engine_for, tmp_path, method
):
    scope = virtual(trace=RISING, markers=((0, 0), (-600, 0)))
    experiment = scope.experiment(time_points=7, positions=1, watch_interval=600, method=method)
    engine = engine_for(scope, experiment.model_copy(update={"markers": experiment.markers[:1]}))
    on_frame(scope, engine.pause, t=2)
    on_frame(scope, engine.cancel, t=4)
    with while_paused(engine):
        engine.replace_marker(0, Marker(**scope.truth.marker(1)._asdict()))
    engine = FocusEngine.resuming(scope.core, tmp_path / "run", clock=scope.clock)
    result = engine.run()
    assert scope.truth.sample_frames["focus_error_um"].abs().max() < 0.2
    assert scope.truth.frames.query("kind == 'marker'")["site"].iloc[-1] == 1
    assert result.drift["dz_um"].iloc[-1] == pytest.approx(3, abs=0.2)
    assert marker_place(engine, 0)[:3] == pytest.approx(scope.truth.marker(1), abs=0.3)
    assert result.marker_images(0).max(axis=(1, 2)).compute().all()


@pytest.mark.parametrize("mishap", ["failed write", "lost file"])
def test_a_replacement_without_its_reference_leaves_the_old_marker(
    virtual, engine_for, tmp_path, mishap
):
    scope = virtual(trace=RISING, markers=((0, 0), (-600, 0)))
    experiment = scope.experiment(time_points=5, positions=1, watch_interval=600)
    engine = engine_for(scope, experiment.model_copy(update={"markers": experiment.markers[:1]}))
    reference = tmp_path / "run" / "markers" / "m000_1.npz"
    blocker = reference.with_suffix(".npz.partial")
    on_frame(scope, engine.pause, t=1)
    on_frame(scope, engine.cancel, t=2)
    fails = mishap == "failed write"
    with pytest.raises(StorageError) if fails else nullcontext(), while_paused(engine):
        if fails:
            blocker.mkdir()
        engine.replace_marker(0, Marker(**scope.truth.marker(1)._asdict()))
    reference.unlink(missing_ok=fails)
    engine = FocusEngine.resuming(scope.core, tmp_path / "run", clock=scope.clock)
    result = engine.run()
    assert scope.truth.sample_frames["focus_error_um"].abs().max() < 0.2
    assert scope.truth.frames.query("kind == 'marker'")["site"].iloc[-1] == 0
    assert marker_place(engine, 0)[:3] == pytest.approx(scope.truth.marker(0), abs=0.3)
    assert ("marker replaced" in set(result.notices["kind"])) != fails
    assert result.notices["message"].str.contains("reference is missing").any() != fails


def test_a_pause_to_take_the_slide_off_retracts_and_finds_it_again(virtual, engine_for):
    scope = virtual(duration_s=6000, slide_removed=(0.12, 0.18), jumps=((0.15, 0, 0, -14),))
    engine = engine_for(scope, z_limits=(1200, 1450))
    on_frame(scope, lambda: engine.pause(retract=True), t=1, p=0)
    with while_paused(engine):
        moves = scope.truth.moves
        assert tuple(moves.iloc[-1][["device", "z_um"]]) == ("Z", 1200)
        scope.clock.sleep(600)
        time.sleep(0.1)
        assert len(scope.truth.moves) == len(moves)
    frames = scope.truth.sample_frames
    assert len(frames) == 8
    assert frames["focus_error_um"].abs().max() < 0.15


@pytest.mark.parametrize("method", ["lock", "scan"])
def test_resume_finds_a_slide_that_moved_and_keeps_true_times(stopped, method):
    scope, first = stopped(method, duration_s=10000, jumps=((0.3, 0, 0, -18),))
    before = np.asarray(first.images(0))
    again = later(scope, 4000)
    result = resume(first.path, core=again.core, clock=again.clock)

    assert result.summary.outcome == "completed"
    assert lost_frames(result) == []
    assert indices(result.skipped) == [(2, 0, 0, 2)]  # the stack is not spliced
    assert np.array_equal(result.images(0)[:3].compute(), before[:3])
    assert again.truth.sample_frames["focus_error_um"][1::3].abs().max() < 0.2
    times_s = result.frames.query("position == 1 and plane == 0")["time_s"].to_numpy()
    assert np.diff(times_s)[[0, 2, 3]] == pytest.approx(600, abs=10)
    assert times_s[-1] == pytest.approx(again.truth.sample_frames["time_s"].iloc[-3], abs=0.5)


def test_a_quick_resume_keeps_the_schedule_even_if_the_date_went_back(stopped):
    scope, first = stopped()
    scope.clock.epoch_utc -= 86400
    result = resume(first.path, core=scope.core, clock=scope.clock)
    assert np.diff(result.time_points["time_s"]) == pytest.approx(600, abs=0.1)
    assert result.frames["time_s"].is_monotonic_increasing
    assert misfiled_frames(result, scope.truth.frames) == []


@pytest.mark.parametrize("stage_um", [(0, 0, 0), (900, 400, 0), (0, 0, 1400), (50000, 0, 1350)])
def test_resume_asks_before_moving_a_stage_that_looks_re_zeroed(stopped, stage_um):
    scope, first = stopped("scan")
    again = later(scope, 60, stage_um)
    with pytest.raises(CoordinatesError, match="re-zeroed"):
        resume(first.path, core=again.core, clock=again.clock)
    assert again.truth.moves.empty
    result = resume(first.path, core=again.core, clock=again.clock, trust_coordinates=True)
    assert result.summary.outcome == "completed"
    with pytest.raises(InputError, match="nothing to resume"):
        resume(first.path, core=again.core, clock=again.clock)


def test_resume_refuses_another_objective(stopped):
    scope, first = stopped()
    scope.core.setConfig("Objective", "100x")
    with pytest.raises(InputError, match="used the objective"):
        resume(first.path, core=scope.core, clock=scope.clock)


def test_a_run_stays_paused_while_another_objective_is_in_place(virtual, engine_for, tmp_path):
    scope = virtual()
    engine, refused = engine_for(scope), threading.Event()
    engine.notified.connect(lambda notice: "stays paused" in notice.message and refused.set())
    on_frame(scope, engine.pause, t=1, p=1)
    with while_paused(engine):
        scope.core.setConfig("Objective", "100x")
        engine.proceed()
        assert refused.wait(60)
        scope.core.setConfig("Objective", "20x")
    assert set(scope.truth.frames["objective"]) == {"20x"}
    assert open_run(tmp_path / "run").summary.frames_taken == 8


def test_two_programs_cannot_write_one_run(virtual, engine_for, tmp_path):
    scope = virtual()
    engine = engine_for(scope)
    on_frame(scope, engine.pause, t=1, p=1)
    with while_paused(engine):
        other = later(scope, 0)
        with pytest.raises(StorageError, match="Another program"):
            resume(tmp_path / "run", core=other.core, clock=other.clock)
        assert other.truth.moves.empty
        assert open_run(tmp_path / "run").summary.outcome == "unfinished"
    assert lost_frames(open_run(tmp_path / "run")) == []


def test_the_computer_is_kept_awake_for_the_run(virtual, engine_for, monkeypatch):
    import wakepy

    monkeypatch.setenv("WAKEPY_FAKE_SUCCESS", "1")
    scope, awake = virtual(), []
    on_frame(scope, lambda: awake.append(wakepy.modecount()))
    result = engine_for(scope, time_points=1).run()
    assert (awake, wakepy.modecount()) == ([1, 1], 0)
    assert "sleep" not in set(result.notices["kind"])


def test_the_runners_pause_in_mid_stack_misfiles_nothing(virtual, engine_for, tmp_path):
    scope = virtual(trace=RISING)
    engine = engine_for(scope, time_points=2, positions=1, sequence=STACK)
    on_frame(scope, lambda: scope.core.mda.set_paused(True), t=1, z=0)
    with while_paused(engine):
        assert len(scope.truth.sample_frames) == 4
        scope.core.setConfig("Channel", "BF")
        scope.clock.sleep(3000)
    assert misfiled_frames(open_run(tmp_path / "run"), scope.truth.frames) == []
    errors_um = scope.truth.sample_frames["focus_error_um"].to_numpy()
    assert errors_um == pytest.approx([-1, 0, 1] * 2, abs=0.15)


def test_a_pause_that_only_the_runner_sees_misfiles_nothing(virtual, engine_for):
    scope = virtual()

    def meddle(event):
        if event.index["z"] == 1:
            scope.core.mda.set_paused(True)
            scope.core.setConfig("Channel", "BF")
            scope.core.mda.set_paused(False)

    scope.core.mda.events.eventStarted.connect(meddle)
    result = engine_for(scope, time_points=1, positions=1, sequence=STACK, method="none").run()
    assert misfiled_frames(result, scope.truth.frames) == []


def test_a_slow_listener_causes_no_extra_moves(virtual, engine_for):
    scope = virtual()
    scope.core.mda.events.eventStarted.connect(lambda: time.sleep(0.12))
    five_planes = {"z_plan": {"range": 4, "step": 1}}
    hardware = {"park_distance": 0}
    engine_for(
        scope, time_points=1, positions=1, sequence=five_planes, method="none", hardware=hardware
    ).run()
    assert scope.truth.moves["device"].value_counts().to_dict() == {"XY": 1, "Z": 5}


def test_a_pause_rests_the_piezo_and_gives_the_auto_shutter_back(virtual, engine_for):
    scope = virtual(piezo=True)
    scope.core.setAutoShutter(True)
    engine = engine_for(scope, time_points=2, positions=1, sequence=STACK)
    on_frame(scope, engine.pause, t=0, z=2)
    with while_paused(engine):
        assert scope.core.getPosition("Piezo") == 0
        assert scope.core.getAutoShutter()


def test_a_stop_in_a_pause_ends_the_light_and_tells_of_lost_changes(virtual, engine_for, tmp_path):
    scope = virtual()
    engine = engine_for(scope)
    on_frame(scope, engine.pause, t=1, p=1)
    with while_paused(engine):
        scope.core.setShutterOpen("Shutter", True)
        engine.move_position(1, *scope.truth.position(1))
        engine.cancel()
        while engine.status.activity != "finished":
            time.sleep(0.005)
    assert not scope.core.getShutterOpen("Shutter")
    assert "change them again" in open_run(tmp_path / "run").notices["message"].iloc[-2]


def test_a_turret_that_fails_to_answer_once_does_not_end_a_pause_in_error(
    virtual, engine_for, tmp_path, monkeypatch
):
    scope = virtual()
    engine, read, failures = engine_for(scope), scope.core.getStateLabel, [RuntimeError("busy")]

    def read_or_fail(device):
        if failures:
            raise failures.pop()
        return read(device)

    on_frame(scope, engine.pause, t=1, p=1)
    with while_paused(engine):
        monkeypatch.setattr(scope.core, "getStateLabel", read_or_fail)
    assert (failures, open_run(tmp_path / "run").summary.outcome) == ([], "completed")


def test_resume_counts_the_limits_from_where_the_piezo_rested(virtual, engine_for):
    scope = virtual(piezo=True)
    engine = engine_for(scope, positions=1, z_limits=(1280, 1410))
    on_frame(scope, engine.cancel, t=1)
    path = engine.run().path
    scope.core.setPosition("Piezo", 20)
    assert resume(path, core=scope.core, clock=scope.clock).summary.frames_taken == 4
    assert scope.truth.sample_frames["focus_error_um"].abs().max() < 0.15


def test_the_places_to_go_to_in_a_pause_include_the_waiting_edits(virtual, engine_for):
    scope = virtual(trace=RISING)
    engine = engine_for(scope, sequence=STACK)
    on_frame(scope, engine.pause, t=2, p=1, z=0)
    with while_paused(engine):
        engine.move_position(0, 910, 400, 1402)
        first, second = current_places(engine)
        assert first[:3] == (910, 400, 1402)
        assert second[:3] == pytest.approx(scope.truth.position(1), abs=0.2)
