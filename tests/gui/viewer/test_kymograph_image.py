import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_ipfs.analysis.kymograph import Kymograph
from napari_ipfs.gui.viewer.display.kymograph_image import PICTURE_SHAPE, KymographImage, TimeAxis
from napari_ipfs.gui.widgets.plots import ticks, time_ticks


def columns_at(axis, *times_s):
    return axis.time_points_at(axis.across(np.array(times_s, float))).tolist()


def test_columns_follow_true_time_through_a_change_of_pace():
    axis = TimeAxis.of(np.array([0, 60, 120, 180, 780, 1380, 1980.0]), 60)
    assert columns_at(axis, 30, 130, 200, 770, 790, 2000) == [0, 2, 3, 3, 4, 6]


def test_a_stop_is_a_gap():
    axis = TimeAxis.of(np.array([0, 60, 120, 5000, 5060, 5120, 5180.0]), 60)
    assert columns_at(axis, 150, 200, 4900, 5010) == [2, -1, -1, 3]


@given(st.lists(st.one_of(st.just(np.nan), st.floats(0, 1e6)), min_size=1, max_size=30))
def test_every_column_lies_within_the_axis(begun_s):
    axis = TimeAxis.of(np.array(begun_s), 0.0)
    assert (np.diff(axis.starts_s) >= 0).all()
    assert 0 <= axis.across(axis.starts_s).min() <= axis.across(axis.ends_s).max() <= 1 + 1e-6


def filled(count):
    kymograph = Kymograph.empty("", np.array([-1.0, 0.0, 1.0]), count)
    kymograph.sharpness[:], kymograph.centre_um[:], kymograph.best_um[:] = (1, 2, 3), 100, 0
    return kymograph, TimeAxis.of(60.0 * np.arange(count), 60)


def test_high_z_is_at_the_top_and_a_stack_that_was_not_due_is_no_gap():
    kymograph, axis = filled(6)
    kymograph.sharpness[[1, 3, 4, 5]] = np.nan
    picture = KymographImage.of(kymograph, axis, absolute=True, every=2)
    assert picture.z_span_um == (98.5, 101.5)
    sixth = PICTURE_SHAPE[1] // 6
    np.testing.assert_array_equal(picture.values[0, 5::sixth], [1, 1, 1, 1, np.nan, np.nan])
    assert picture.values[-1, 0] == 0


def test_a_long_run_has_few_dots_and_keeps_its_outlier():
    kymograph, axis = filled(5000)
    kymograph.best_um[1234] = -1.2
    dots = KymographImage.of(kymograph, axis, absolute=False).dots
    assert len(dots) == 300
    assert dots[dots[:, 1].argmin()] == pytest.approx([60 * 1234.5, -1.2])


@given(st.floats(-1e4, 1e4), st.floats(0.01, 1e4), st.integers(2, 12))
def test_ticks_are_few_and_within_their_range(low, width, most):
    values = ticks(low, low + width, most)
    assert most // 3 <= len(values) <= most
    assert all(low - 1e-4 <= value <= low + width + 1e-4 for value in values)


def test_time_ticks_use_the_unit_that_fits():
    assert time_ticks(0, 40 * 3600, 3) == [(0, "0 h"), (72000, "20 h"), (144000, "40 h")]
    assert [text for _, text in time_ticks(0, 1200, 3)] == ["0 min", "10 min", "20 min"]
