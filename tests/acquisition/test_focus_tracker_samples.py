"""A script hands its own stacks to a `FocusTracker`."""

import numpy as np
import pytest

from napari_ipfs import InputError
from tests.acquisition.test_focus_tracker import tracker_for

PLANES_UM = [-2, -1, 0, 1, 2]


def take_stack(scope, z_um):
    core, frames = scope.core, []
    core.setConfig("Channel", "GFP")
    core.setExposure(50)
    for plane_um in PLANES_UM:
        core.setPosition(z_um + plane_um)
        core.waitForSystem()
        core.snapImage()
        frames.append(core.getImage())
    return frames


@pytest.mark.parametrize("markers", [((0, 0),), ()], ids=["marker", "no marker"])
def test_a_sample_that_sinks_and_crawls_is_followed(virtual, markers):
    motion = {"duration_s": 3600, "pad_shrinkage": -3, "crawl": (9, -6), "backlash": 0}
    scope = virtual(**motion, markers=markers, camera_angle=120, camera_mirrored=True)
    saved = scope.truth.position(0)
    with tracker_for(scope, follow_sample={"xy": True}) as tracker:
        for _ in range(6):
            tracker.measure()
            place = tracker.move_to(*saved)
            true = scope.truth.position(0)
            error_um = tracker.follow(*saved, take_stack(scope, place[2]), PLANES_UM)
            scope.clock.sleep(600)
    assert place == pytest.approx(true, abs=0.3)
    assert error_um == pytest.approx(true.z - place[2], abs=0.1)


def test_an_empty_field_and_a_wrong_stack_are_told(virtual):
    scope, notices = virtual(markers=(), empty_positions=(0,)), []
    saved = scope.truth.position(0)
    with tracker_for(scope, notices.append, follow_sample={}) as tracker:
        for _ in range(3):
            stack = take_stack(scope, tracker.move_to(*saved)[2])
            assert np.isnan(tracker.follow(*saved, stack, PLANES_UM))
        with pytest.raises(InputError, match="with 3 heights"):
            tracker.follow(*saved, stack, PLANES_UM[:3])
        assert tracker.corrected(*saved) == saved
    assert [notice.detail["why"] for notice in notices if notice.kind == "sample"] == ["empty"]
