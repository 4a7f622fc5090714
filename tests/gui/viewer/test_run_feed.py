import shutil

import numpy as np

from napari_ipfs.analysis.measure_stacks import measure_stacks
from napari_ipfs.gui.viewer.data.axes import Sliders
from napari_ipfs.gui.viewer.data.mosaic import Tiling
from napari_ipfs.gui.viewer.data.source import MARKER
from napari_ipfs.gui.viewer.run_feed import RunFeed, ViewRequest
from tests.gui.recording import single_planes

FOLLOW = ViewRequest(Sliders(0, 0, 2), following=True, marker=0, absolute=False)


def feed_of(recording):
    return RunFeed(recording.run)


def test_following_waits_for_the_frames_at_the_level_that_is_shown(record):
    run = record()
    feed = feed_of(run)
    assert feed.read(FOLLOW).newest is None
    run.time_point(1)
    run.begin(2)
    for plane in range(5):
        run.frame(2, 0, 0, plane)
    assert feed.read(FOLLOW).newest == (1, 1)
    run.frame(2, 0, 1, 2)
    assert feed.read(FOLLOW).newest == (2, 0)


def test_nothing_is_drawn_again_when_nothing_is_new(record):
    run = record()
    run.measure(0, 0.0)
    run.time_point(0)
    feed = feed_of(run)
    first, second = feed.read(FOLLOW), feed.read(FOLLOW)
    assert set(first.pictures) == {"GFP", MARKER}
    assert all(second.pictures[key] is picture for key, picture in first.pictures.items())


def test_of_an_old_run_only_the_position_that_is_looked_at_is_read_whole(record):
    run = record()
    for time_point in range(8):
        run.time_point(time_point)
    feed = feed_of(run)
    assert len(feed.read(FOLLOW).pictures["GFP"].dots) == 8
    assert np.isnan(feed._stacks.kymographs[0, 0].sharpness).all()
    assert len(feed.read(FOLLOW._replace(following=False)).pictures["GFP"].dots) == 8


def test_stacks_that_a_report_measured_are_not_read_again(record):
    run = record()
    for time_point in range(3):
        run.time_point(time_point)
    measure_stacks(run.run)
    shutil.rmtree(run.path / "images")
    assert len(feed_of(run).read(FOLLOW._replace(following=False)).pictures["GFP"].dots) == 3


def test_a_run_of_markers_alone_is_followed(record):
    run = record(positions=())
    run.measure(3, 1.0)
    run.begin(3)
    run.marker_image(3, 9)
    update = feed_of(run).read(FOLLOW._replace(place=Sliders(0, 0, 0), absolute=True))
    assert update.newest == (3, 0)
    assert (update.marker_frames[3, 0, 0] == 9).all()
    assert update.pictures[MARKER].dots[:, 1].tolist() == [1301]


def test_a_half_acquired_stack_shows_no_peak_even_after_the_run_continues(record):
    run, request = record(), FOLLOW._replace(following=False)
    run.time_point(0)
    feed = feed_of(run)
    first = feed.read(request).pictures["GFP"].kymograph.sharpness
    run.begin(1)
    for plane in (4, 3, 2, 1):  # on its own, each part peaks at its edge or beside it
        run.frame(1, 0, 0, plane, focus_um=1.9)
        update = feed.read(request)
        np.testing.assert_array_equal(update.pictures["GFP"].kymograph.sharpness, first)
        assert len(update.pictures["GFP"].dots) == 1
    run.frame(1, 0, 0, 0, focus_um=1.9)
    assert len(feed.read(request).pictures["GFP"].dots) == 2

    run.time_point(2, without=[(0, 0, plane) for plane in (2, 3, 4)])
    run.time_point(3)
    measure_stacks(run.run)
    for each in (feed, feed_of(run)):
        sharpness = each.read(request).pictures["GFP"].kymograph.sharpness
        assert np.flatnonzero(np.isfinite(sharpness).any(axis=1)).tolist() == [0, 1, 3]


def test_the_mosaic_keeps_a_tile_until_its_turn_and_stays_small(record, monkeypatch):
    monkeypatch.setattr("napari_ipfs.gui.viewer.data.mosaic._LONGEST_SIDE", 64)
    monkeypatch.setattr("napari_ipfs.gui.viewer.data.mosaic.PIXELS_PER_BATCH", 4 * 24 * 32)
    run = record(positions=single_planes(7))
    run.time_point(0)
    run.time_point(1, without=[(p, 0, 0) for p in range(2, 7)])
    feed, request = feed_of(run), FOLLOW._replace(place=Sliders(1, 0, 0), all_positions=True)
    tiling = Tiling(feed.read(FOLLOW).contents.axes)

    def stamps(update):
        return [update.mosaics["GFP"][tuple(tiling.corners[p])] for p in range(7)]

    assert feed.read(request).is_behind
    assert max(tiling.shape) <= 64
    assert stamps(feed.read(request)) == [run.stamp(p < 2, p, 0, 0) for p in range(7)]
    assert stamps(feed.read(request._replace(following=False)))[2:] == [0] * 5
    assert [tiling.position_at(*corner + 3) for corner in tiling.corners] == [*range(7)]
    assert tiling.position_at(*np.subtract(tiling.shape, 1)) is None
