"""A resumed run is the run that stopped."""

import pytest

from napari_ipfs import FocusEngine, InputError, PlanChange, open_run, resume, run
from tests.acquisition.mid_run import on_frame, while_paused


def stop_after(last):
    def stop(time_point):
        if time_point == last:
            raise KeyboardInterrupt

    return stop


@pytest.mark.parametrize("is_interrupted", [False, True])
@pytest.mark.parametrize("is_added", [False, True])
def test_a_position_focused_without_its_marker_is_not_moved_again_when_that_returns(
    virtual, engine_for, is_interrupted, is_added
):
    scope = virtual(
        duration_s=6000, mark_hidden=(0.25, 0.65), jumps=((0.35, 0, 0, 4),), drift_per_hour=0
    )
    engine = engine_for(scope, time_points=10, positions=1, max_delay=1, xy_search_radius=20)
    on_frame(scope, engine.pause, t=4)
    if is_interrupted:
        on_frame(scope, engine.cancel, t=5)
    with while_paused(engine):
        if is_added:
            engine.change_plan(PlanChange(add_positions=[scope.truth.position(1)]))
        else:
            engine.move_position(0, *scope.truth.position(0))
    if is_interrupted:
        resume(engine.folder, core=scope.core, clock=scope.clock)
    result = open_run(engine.folder)
    assert result.frames["state"].iloc[-1] == "locked"
    assert abs(scope.truth.sample_frames["focus_error_um"].iloc[-1]) < 0.7
    assert list(result.notices.query("kind == 'drift missed'")["level"]) == ["warning"]


@pytest.mark.parametrize("follows", [True, False])
def test_a_resume_keeps_the_following_as_it_was_last_switched(virtual, tmp_path, follows):
    scope, folder = virtual(), tmp_path / "run"
    on = {"core": scope.core, "clock": scope.clock}
    settings = {"watch_interval": 600, "follow_sample": None if follows else {}}
    run(scope.experiment(time_points=1, positions=1, **settings), output=folder, **on)
    change = PlanChange(add_time_points=3, interval=600, follow_sample=follows)
    with pytest.raises(KeyboardInterrupt):
        resume(folder, change=change, after_time_point=stop_after(1), **on)
    looked_at = set(resume(folder, **on).sample_focus["time_point"])
    assert looked_at == ({1, 2, 3} if follows else {0})


def test_a_resume_is_refused_if_another_has_continued_the_run_since_it_was_prepared(
    virtual, tmp_path
):
    scope, folder = virtual(), tmp_path / "run"
    on = {"core": scope.core, "clock": scope.clock}
    run(scope.experiment(time_points=2, positions=2, watch_interval=600), output=folder, **on)
    stale = FocusEngine.resuming(folder=folder, change=PlanChange(add_time_points=2), **on)
    result = resume(folder, change=PlanChange(add_time_points=1, drop_positions=[0]), **on)
    before, frame_count = result.summary, len(scope.truth.frames)
    with pytest.raises(InputError, match="continued by another program"):
        stale.run()
    assert (result.summary, len(scope.truth.frames)) == (before, frame_count)
    assert before.outcome == "completed"
