import json
import math

import numpy as np
import pytest

from napari_ipfs import FocusEngine, PlanChange, resume
from napari_ipfs.simulation.optics import OBJECTIVES
from napari_ipfs.storage import read_stage_map

TURNED = {"camera_angle": 33, "camera_mirrored": True}


def true_px_per_um(angle=33, mirrored=True, objective="20x"):
    """A stage move carries the field of view along, so the image moves against it."""
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    right, down = np.array([cos, sin]) * (-1 if mirrored else 1), np.array([-sin, cos])
    return -np.array([down, right]) / OBJECTIVES[objective].pixel_um


@pytest.mark.parametrize(
    ("scene", "settings"),
    [
        ({}, {"method": "lock"}),
        ({"camera_dust": 25, "shading": 0.3}, {"method": "scan"}),
        ({"markers": (), "camera_dust": 25, "shading": 0.3}, {"follow_sample": {}}),
        ({"markers": (), "sample": "colony", "xy_repeatability": 0.2}, {"follow_sample": {}}),
        ({"markers": (), "empty_positions": (0,)}, {"follow_sample": {}}),
        ({"marker_camera": True}, {"method": "scan", "follow_sample": {}}),
    ],
)
def test_a_run_stores_how_its_camera_is_turned(virtual, engine_for, scene, settings):
    scope = virtual(**TURNED, **scene)
    found = read_stage_map(engine_for(scope, time_points=1, **settings).run())
    expected = true_px_per_um()
    assert found.px_per_um == pytest.approx(expected, abs=0.1 * np.abs(expected).max())
    assert found.for_shape((48, 48)).px_per_um == pytest.approx(found.px_per_um / 2)


def test_nothing_is_assumed_where_no_image_follows_the_stage(virtual, engine_for):
    scope = virtual(markers=(), empty_positions=(0, 1), camera_dust=25)
    result = engine_for(scope, time_points=1, follow_sample={}).run()
    assert read_stage_map(result) is None


def test_it_takes_five_frames_nearby_and_a_resume_takes_none(virtual, tmp_path):
    scope = virtual(markers=(), **TURNED)
    experiment = scope.experiment(time_points=2, positions=1, follow_sample={"probe": "never"})
    engine = FocusEngine(
        scope.core,
        experiment,
        tmp_path,
        clock=scope.clock,
        after_time_point=lambda _: engine.cancel(),
    )
    resume(engine.run().path, core=scope.core, clock=scope.clock)
    frames = scope.truth.sample_frames
    distance_um = np.hypot(frames["x_error_um"], frames["y_error_um"])
    aside = frames[distance_um > 1]
    assert aside["channel"].tolist() == ["BF"] * 4
    assert distance_um.max() < 6
    assert np.ptp(aside["time_s"]) < 1.5


def test_the_images_are_placed_along_the_cameras_axes_after_a_resume_too(virtual, engine_for):
    scope = virtual(camera_angle=90)
    result = engine_for(scope, time_points=1, positions=1, method="scan").run()
    change = PlanChange(add_time_points=1, interval=600)
    for _ in range(2):
        metadata = json.loads((result.path / "images/p0000.ome.zarr/zarr.json").read_bytes())
        (dataset,) = metadata["attributes"]["ome"]["multiscales"][0]["datasets"]
        assert dataset["coordinateTransformations"][1]["translation"][3:] == [-900, 400]
        if len(result.frames) == 1:
            resume(result.path, core=scope.core, clock=scope.clock, change=change)
