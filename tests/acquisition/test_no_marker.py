import pytest
from pydantic import ValidationError

from napari_ipfs.acquisition.planning.checks import check_experiment

SETTINGS = {"follow_sample": {}, "sequence": {"z_plan": {"range": 4, "step": 1}}}


def test_with_no_marker_something_else_must_be_followed(virtual):
    with pytest.raises(ValidationError, match="follow_sample"):
        virtual(markers=()).experiment()


def test_the_samples_alone_keep_the_focus(virtual, engine_for):
    scope = virtual(markers=(), drift_per_hour=-3, wander=0)
    engine = engine_for(scope, time_points=8, **SETTINGS)
    result = engine.run()
    assert engine.status.state == "following"
    assert set(result.frames["state"]) == {"following"}
    assert abs(scope.truth.sample_frames["focus_error_um"].tail(5).mean()) < 0.3  # of 3.5 µm


def test_following_in_xy_needs_an_xy_stage(virtual):
    scope = virtual(markers=())
    experiment = scope.experiment(positions=1, follow_sample={"xy": True})
    scope.core.setXYStageDevice("")
    assert "no XY stage" in str(check_experiment(experiment, scope.core).errors[0])
