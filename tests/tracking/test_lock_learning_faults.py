"""A blank frame or a jump while the lock learns leaves no reference that is out of focus."""

from collections import Counter

import pytest

from benchmarks.faults import faulty_run
from napari_ipfs.simulation import Fault
from napari_ipfs.storage import read_reference


@pytest.mark.parametrize("frames_from_the_end", [1, 3])
def test_a_blank_frame_in_the_last_triplet_leaves_the_reference_at_the_focus(
    virtual, engine_for, tmp_path, frames_from_the_end
):
    settings = {"time_points": 1, "positions": 1, "hardware": {"run_up": 0}}
    clean = virtual(backlash=0)
    engine_for(clean, **settings).run().path.rename(tmp_path / "clean")
    last = (clean.truth.frames["kind"] == "marker").sum()
    blank = Fault("blank_frame", calls=[last + 1 - frames_from_the_end])
    scope = virtual(backlash=0, faults=[blank])
    result = engine_for(scope, **settings).run()
    assert len(scope.truth.faults) == 1
    assert read_reference(result, 0, 0)["zero"][0] == pytest.approx(1300, abs=0.5)


@pytest.mark.parametrize("survey_frame", [1, 3, 5])
def test_a_jump_during_the_survey_is_not_taken_for_the_peak(
    virtual, engine_for, tmp_path, survey_frame
):
    settings = {"time_points": 1, "positions": 1}
    clean = virtual()
    engine_for(clean, **settings).run().path.rename(tmp_path / "clean")
    moved = clean.truth.frames.query("abs(z_um - 1300) > 0.2")
    jump_s = moved["time_s"].iloc[survey_frame] - 0.01
    scope = virtual(duration_s=1000, jumps=((jump_s / 1000, 0, 0, 25),))
    result = engine_for(scope, **settings).run()
    assert read_reference(result, 0, 0)["zero"][0] == pytest.approx(1325, abs=1)
    assert (result.notices["kind"] == "jump").sum() == 1


@pytest.mark.parametrize("frames_before", [1, 2])
def test_a_jump_within_the_first_triplet_is_reported(virtual, engine_for, tmp_path, frames_before):
    settings = {"time_points": 1, "positions": 1}
    clean = virtual(frame_shape=(96, 96), seed=316)
    engine_for(clean, **settings).run().path.rename(tmp_path / "clean")
    frames = clean.truth.frames
    last_of_survey = frames.query("z_um > 1307").index[0]
    jump_s = frames["time_s"][last_of_survey + frames_before + 1] - 0.01
    jumps = ((jump_s / 1000, 0, 0, -8),)
    scope = virtual(frame_shape=(96, 96), seed=316, duration_s=1000, jumps=jumps)
    result = engine_for(scope, **settings).run()
    is_followed = abs(scope.truth.sample_frames["focus_error_um"]).max() < 0.3
    assert is_followed or "jump" in set(result.notices["kind"])


def test_such_a_jump_is_reported_even_if_the_first_stack_seems_steady(tmp_path):
    tally = Counter()
    faulty_run(316, tmp_path / "run", tally)
    assert tally["reported"] > 0 == tally["unreported"]
