"""A resumed run follows its samples as if it had never stopped."""

import json
import shutil

import pytest

from napari_ipfs import Alerts, PlanChange, resume, run
from napari_ipfs.alerts import watch
from napari_ipfs.analysis import RunAnalysis, focus_by_visit, verdict_of
from napari_ipfs.focus.sample import SampleFollower
from napari_ipfs.simulation import Fault
from tests.acquisition.mid_run import on_frame

STACK = {"z_plan": {"range": 6, "step": 1}}
SHRINKING = {"duration_s": 7200, "pad_shrinkage": 4, "mark_size": 25}


def stopped(scope, engine, **index):
    on_frame(scope, engine.cancel, **index)
    engine.run()
    scope.core.mda.events.frameReady.disconnect()
    return engine.folder


@pytest.mark.parametrize("rows_kept", [0, 1], ids=["killed", "power cut"])
def test_the_chosen_plane_is_found_again_in_the_stored_stacks(virtual, engine_for, rows_kept):
    scope = virtual(**SHRINKING)
    engine = engine_for(scope, sequence=STACK, follow_sample={}, positions=1)
    folder = stopped(scope, engine, t=0, z=6)
    table = folder / "sample_focus.csv"
    table.write_bytes(b"".join(table.read_bytes().splitlines(keepends=True)[: 1 + rows_kept]))
    shutil.rmtree(folder / "samples")
    scope.clock.sleep(3600)
    result = resume(folder, core=scope.core, clock=scope.clock)
    assert result.sample_focus["note"].tolist() == ["learnt", "", "", ""]
    assert abs(scope.truth.sample_frames["focus_error_um"].iloc[-4]) < 0.2  # of 3 µm


def test_a_first_visit_that_comes_an_hour_late_is_not_called_good(virtual, engine_for):
    scope = virtual(**SHRINKING)
    folder = stopped(scope, engine_for(scope, follow_sample={}), t=0, p=0)
    scope.clock.sleep(3600)
    result = resume(folder, core=scope.core, clock=scope.clock)
    (warning,) = result.notices.query("kind == 'sample'")["message"]
    assert '"Pos1" is not the one in which the sample is sharpest' in warning
    assert verdict_of(RunAnalysis(result)).grade != "good"


def test_an_empty_field_follows_its_neighbour_after_a_resume_too(virtual, engine_for):
    drift = {"duration_s": 6000, "drift_per_hour": 4, "wander": 0}
    scope = virtual(**drift, mark_hidden=(0.15, 1), empty_positions=(1,))
    engine = engine_for(scope, follow_sample={}, time_points=7, max_delay=0, xy_search_radius=0)
    resume(stopped(scope, engine, t=5, p=1), core=scope.core, clock=scope.clock)
    assert abs(scope.truth.sample_frames["focus_error_um"].iloc[-1]) < 0.3  # of 3.3 µm


def test_the_stacks_of_a_run_that_did_not_follow_are_measured_once(
    virtual, engine_for, monkeypatch
):
    scope, looks, look = virtual(**SHRINKING), [], SampleFollower.look
    monkeypatch.setattr(SampleFollower, "look", lambda *a: looks.append(a) or look(*a))
    folder = stopped(scope, engine_for(scope, sequence=STACK, positions=1), t=1, z=6)
    assert len(focus_by_visit(folder)) == len(looks) == 2
    visits = focus_by_visit(resume(folder, core=scope.core, clock=scope.clock))
    assert len(looks) == 4
    assert visits["error_um"].tolist() == pytest.approx([0, 0.33, 0.67, 1], abs=0.1)


def test_a_probed_sample_whose_images_are_lost_is_warned_of(virtual, engine_for):
    scope = virtual()
    folder = stopped(scope, engine_for(scope, follow_sample={}, positions=1), t=1)
    shutil.rmtree(folder / "samples")
    result = resume(folder, core=scope.core, clock=scope.clock)
    assert result.notices["message"].str.contains('"Pos0" cannot be read').sum() == 1


def test_a_warning_of_lost_focus_is_not_repeated_and_hides_no_other(virtual, tmp_path, monkeypatch):
    monkeypatch.setattr(watch, "_LAST_WARNING_S", 60)  # the virtual run outpaces the review
    scope = virtual(duration_s=4800, pad_shrinkage=5)
    experiment = scope.experiment(time_points=5, positions=1, sequence=STACK, method="none")
    devices = {"core": scope.core, "clock": scope.clock, "alerts": Alerts()}
    folder = run(experiment, output=tmp_path / "run", **devices).path
    resume(folder, change=PlanChange(add_time_points=1), **devices)
    scope.faults = [Fault("dark_frame")]
    change = PlanChange(add_time_points=2, follow_sample=True)
    warnings = resume(folder, change=change, **devices).notices.query("kind == 'sample'")
    codes = [json.loads(detail)["code"] for detail in warnings["detail"]]
    assert codes == ["out of focus", "sample empty"]
