import shutil

import pytest

from napari_ipfs import resume, run
from napari_ipfs.simulation import DriftTrace, Fault

NOT_COPIED = "*.lock", "*progress*", "*.tmp"  # other threads may be using them
FAST = DriftTrace(([0, 6000], [0, 30]))


def test_the_lock_alone_loses_the_sample_and_the_pair_keeps_it(virtual, tmp_path):
    errors_um = {}
    for method in ("none", "lock"):
        scope = virtual(hardware_lock=True, trace=FAST)
        experiment = scope.experiment(time_points=8, positions=1, method=method, watch_interval=600)
        run(experiment, core=scope.core, output=tmp_path / method, clock=scope.clock)
        errors_um[method] = scope.truth.sample_frames["focus_error_um"].abs()
    assert errors_um["none"][:3].max() < 0.3  # within its reach
    assert errors_um["none"].iloc[-1] > 20
    assert errors_um["lock"].max() < 0.3  # so nothing was corrected twice
    frames = scope.truth.frames
    assert scope.truth.sample_frames["locked"].all()
    assert not frames.loc[frames["kind"] == "marker", "locked"].any()


def test_each_position_keeps_its_offset_through_a_stack(virtual, engine_for):
    scope = virtual(hardware_lock=True, trace=FAST)
    positions = [
        scope.truth.position(index)._asdict()
        | {"sequence": {"autofocus_plan": {"axes": ["p"], "autofocus_motor_offset": offset}}}
        for index, offset in enumerate([2.0, -1.0])
    ]
    scope.core.setPosition("PFSOffset", 0.5)
    sequence = {"stage_positions": positions, "z_plan": {"range": 2, "step": 1}}
    engine_for(scope, time_points=3, sequence=sequence).run()
    errors_um = scope.truth.sample_frames["focus_error_um"].to_numpy()
    assert errors_um == pytest.approx([1, 2, 3, -2, -1, 0] * 3, abs=0.35)
    assert scope.core.getPosition("PFSOffset") == pytest.approx(0.5)


def test_one_failure_to_engage_is_retried(virtual, engine_for):
    scope = virtual(hardware_lock=True, faults=[Fault("lock_fails", calls=[2])])
    result = engine_for(scope).run()
    assert scope.truth.sample_frames["locked"].all()
    assert "hardware lock" not in set(result.notices["kind"])


def test_a_lock_that_never_engages_leaves_our_correction(virtual, engine_for):
    scope = virtual(hardware_lock=True, trace=FAST, faults=[Fault("lock_fails")])
    result = engine_for(scope, time_points=5).run()
    assert result.skipped.empty
    assert scope.truth.sample_frames["focus_error_um"].abs().max() < 0.4
    assert (result.notices["kind"] == "hardware lock").sum() == 2  # once for each position


@pytest.mark.parametrize(("park_distance", "state"), [(0, "On"), (50, "Off")])
def test_a_lock_that_was_on_is_restored_unless_that_would_unpark(
    virtual, engine_for, park_distance, state
):
    scope = virtual(hardware_lock=True, stage_um=(900, 400, 1400))
    scope.core.setProperty("PFS", "State", "On")
    engine_for(scope, time_points=1, hardware={"park_distance": park_distance}).run()
    assert scope.core.getProperty("PFS", "State") == state


def test_a_lock_that_catches_another_surface_does_not_overrule_the_markers(virtual, engine_for):
    scope = virtual(hardware_lock=True, lock_range=50)

    def catch_another_surface(image, event):
        scope.core.setPosition("PFSOffset", 12 if event.index["t"] in (0, 1) else 0)

    scope.core.mda.events.frameReady.connect(catch_another_surface)
    result = engine_for(scope, positions=1).run()
    frames = scope.truth.sample_frames
    assert frames["focus_error_um"].abs().max() < 0.4
    assert list(frames["locked"]) == [True, False, False, True]
    told = result.notices[result.notices["message"].str.contains("against the markers")]
    assert list(told["kind"]) == ["hardware lock", "cleared"]


@pytest.mark.parametrize("follow_sample", [None, {}], ids=["not followed", "followed"])
@pytest.mark.parametrize("offset_um", [0, 12], ids=["same surface", "another surface"])
def test_a_resume_after_a_kill_knows_where_the_lock_was(
    virtual, tmp_path, offset_um, follow_sample
):
    scope = virtual(hardware_lock=True, lock_range=50, trace=FAST)
    settings = {"watch_interval": 600, "follow_sample": follow_sample}
    experiment = scope.experiment(time_points=4, positions=1, **settings)
    on, killed = {"core": scope.core, "clock": scope.clock}, tmp_path / "killed"

    def copy_and_stop(time_point):
        if time_point == 2:
            shutil.copytree(tmp_path / "run", killed, ignore=shutil.ignore_patterns(*NOT_COPIED))
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(experiment, output=tmp_path / "run", after_time_point=copy_and_stop, **on)
    scope.core.setPosition("PFSOffset", offset_um)
    result = resume(killed, **on)
    assert abs(scope.truth.sample_frames["focus_error_um"].iloc[-1]) < 0.4
    told = result.notices.query("kind == 'hardware lock'")["message"]
    assert ["against the markers" in each for each in told] == [True] * bool(offset_um)


@pytest.mark.parametrize("piezo", [False, True])
def test_no_drive_is_moved_against_an_engaged_lock(virtual, engine_for, monkeypatch, piezo):
    # The virtual lock lets go when a drive moves. Some real ones fight it, or refuse the move.
    scope = virtual(hardware_lock=True, piezo=piezo, trace=FAST, stage_um=(900, 400, 1400))
    core, move, states = scope.core, scope.core.setPosition, set()
    core.setProperty("PFS", "State", "On")

    def note_and_move(drive, z_um):
        states.add((drive, core.getProperty("PFS", "State")))
        move(drive, z_um)

    monkeypatch.setattr(core, "setPosition", note_and_move)
    engine_for(scope, sequence={"z_plan": {"range": 2, "step": 1}}).run()
    assert states == {(drive, "Off") for drive in ["Z", "PFSOffset", *["Piezo"] * piezo]}
