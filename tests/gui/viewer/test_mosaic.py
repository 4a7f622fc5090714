import numpy as np
import pytest

from napari_ipfs import run
from napari_ipfs.gui.viewer.data.axes import Sliders
from napari_ipfs.gui.viewer.data.source import Contents
from napari_ipfs.gui.viewer.run_feed import RunFeed, ViewRequest


@pytest.mark.parametrize(("angle", "is_mirrored"), [(90, False), (12, True)])
def test_the_tiles_of_a_grid_join_whichever_way_the_camera_is_turned(
    virtual, tmp_path, angle, is_mirrored
):
    scope = virtual(sample="colony", colony_age=1, camera_angle=angle, camera_mirrored=is_mirrored)
    grid = {"rows": 2, "columns": 2, "overlap": 40}
    experiment = scope.experiment(time_points=1, positions=2, sequence={"grid_plan": grid})
    result = run(experiment, core=scope.core, output=tmp_path / "run", clock=scope.clock)
    tiling = Contents(result).tiling
    request = ViewRequest(Sliders(0, 0, 0), False, 0, False, all_positions=True)
    mosaic = RunFeed(result).read(request).mosaics["GFP"]
    assert (tiling.has_grid, tiling.stride) == (True, 1)
    for position, (top, left) in enumerate(tiling.corners):
        frame = np.asarray(result.images(position)[0, 0, 0])
        drawn = mosaic[top : top + frame.shape[0], left : left + frame.shape[1]]
        is_covered = drawn != frame  # by a later tile
        if position % 4 < 3:
            assert is_covered.mean() > 0.15
            assert np.corrcoef(drawn[is_covered], frame[is_covered])[0, 1] > 0.8
        else:
            assert not is_covered.any(), "the next grid is a block of its own"
