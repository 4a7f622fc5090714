import numpy as np

from napari_ipfs.focus import ImageFault, ImageFinding
from napari_ipfs.gui.viewer.run_monitor import Focus, OverviewReader
from napari_ipfs.storage import PositionMoved
from tests.gui.recording import single_planes


def focus_of(reader):
    return [status.focus for status in reader.read().statuses]


def test_a_position_is_in_focus_only_while_its_stacks_say_so(record):
    run = record()
    reader = OverviewReader(run.run)
    assert focus_of(reader) == [Focus.WAITING] * 2
    run.time_point(0)
    assert focus_of(reader) == [Focus.IN] * 2
    run.time_point(1, focus_um=1.6)
    assert focus_of(reader)[0] is Focus.OUT
    assert focus_of(OverviewReader(run.run))[0] is Focus.OUT, "and when it is opened later"
    run.time_point(2)
    assert focus_of(reader) == [Focus.IN] * 2


def test_a_position_that_was_saved_out_of_focus_is_not_called_in_focus(record):
    run = record()
    run.time_point(0, focus_um=1.4)
    assert focus_of(OverviewReader(run.run))[0] in (Focus.UNMEASURED, Focus.OUT)


def test_locked_markers_are_no_evidence_of_focus_but_a_followed_sample_is(record):
    run = record(positions=single_planes(2), follow_sample={"probe": "always"})
    run.measure(0, 0.0)
    run.time_point(0)
    reader = OverviewReader(run.run)
    assert focus_of(reader) == [Focus.UNMEASURED] * 2
    run.sample_focus(0, 0, 0.0, np.nan, note="learnt")
    assert focus_of(reader)[0] is Focus.UNMEASURED
    run.time_point(1)
    run.sample_focus(1, 0, 3.1, 0.05, applied_um=3.0)
    run.sample_focus(1, 1, 3.0, 0.05)
    assert focus_of(reader) == [Focus.IN, Focus.OUT]
    assert "+0.10 ± 0.05 µm" in reader.read().statuses[0].reason
    run.time_point(2)
    run.sample_focus(2, 0, np.nan, np.nan, note="empty")
    run.sample_focus(2, 1, 0.0, 5.0)
    assert focus_of(reader) == [Focus.UNMEASURED] * 2


def test_a_warning_about_its_images_marks_a_position_until_it_is_corrected(record):
    run = record()
    run.time_point(0)
    findings = [ImageFinding(0, "GFP", ImageFault.SATURATED)._asdict()]
    run.notice(1, "warning", "", "image", {"findings": findings})
    reader = OverviewReader(run.run)
    assert focus_of(reader) == [Focus.CHECK, Focus.IN]
    run.time_point(1)
    assert focus_of(reader) == [Focus.CHECK, Focus.IN]
    moved = PositionMoved(position=0, saved=(0, 0, 1400, None))
    run.notice(700, "info", "", moved.kind, moved.detail())
    run.time_point(2)
    assert focus_of(reader) == [Focus.UNMEASURED, Focus.IN], "the sample is learnt again"
    run.time_point(3)
    assert focus_of(reader) == [Focus.IN] * 2


def test_a_run_has_an_outcome_only_while_nothing_writes_it(record):
    run = record()
    run.notice(0, "info", "Started.", "started")
    reader = OverviewReader(run.run)
    assert reader.read().outcome is None
    run.notice(1, "info", "Stopped.", "canceled")
    assert reader.read().outcome == "canceled"
    run.notice(2, "info", "Resumed.", "resumed")
    assert reader.read().outcome is None
    run.writer.close()
    assert OverviewReader(run.run).read().outcome == "unfinished"
