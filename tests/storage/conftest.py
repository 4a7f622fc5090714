import pytest

from napari_ipfs import Experiment, FocusEngine, PlanChange, resume
from napari_ipfs.simulation import Scene, VirtualMicroscope
from tests.acquisition.mid_run import on_frame


@pytest.fixture(scope="session")
def eventful(tmp_path_factory):
    """Two fields of well B2 and one of C11, with a binned channel and a note.

    After three time points, the interval and an exposure were changed, and C11 was dropped.
    """
    scope = VirtualMicroscope(Scene(frame_shape=(48, 64)))
    data = scope.experiment(
        time_points=3,
        positions=3,
        method="none",
        channels=[{"config": "GFP", "exposure": 40}, {"config": "BF", "exposure": 5}],
        sequence={"z_plan": {"range": 1, "step": 0.5}},
    ).model_dump(mode="json")
    names = "B2_0000", "B2 Zoë & 细胞 #1", "C11"
    for position, name in zip(data["sequence"]["stage_positions"], names, strict=True):
        position["name"] = name
    data |= {"binning": {"GFP": 2}, "conditions": {"B2": "10 µM <drug>"}}
    folder = tmp_path_factory.mktemp("eventful") / "run"
    engine = FocusEngine(scope.core, Experiment.model_validate(data), folder, clock=scope.clock)
    on_frame(scope, lambda: engine.add_note("5 µl &#181; added"), t=1, p=0, c=0, z=0)
    engine.run()
    change = PlanChange(add_time_points=2, interval=90, exposures={"GFP": 20}, drop_positions=[2])
    return resume(folder, core=scope.core, clock=scope.clock, change=change)
