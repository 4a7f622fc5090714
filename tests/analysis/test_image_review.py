import pandas as pd
import pytest

import napari_ipfs
from napari_ipfs.analysis import image_review
from napari_ipfs.analysis.report.filmstrips import filmstrips
from napari_ipfs.analysis.run_analysis import RunAnalysis
from napari_ipfs.analysis.verdict import verdict_of
from napari_ipfs.storage import AlignedFrames


def judge(run):
    grade, headline, reasons = verdict_of(RunAnalysis(run))
    return grade, headline, " ".join(reasons)


def without_warnings(run):
    """Make a run look like one of a release that did not check its images."""
    path = run.path / "notices.csv"
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(line for line in lines if b",image," not in line))
    assert "image" not in set(run.notices["kind"])
    return run


def test_a_saturated_channel_is_red_although_the_focus_held(simulate):
    run, _ = simulate("clean", channels=["GFP", {"config": "BF", "exposure": 500}], time_points=2)
    grade, headline, reasons = judge(without_warnings(run))
    assert grade == "bad"
    assert headline == "Images are saturated at 1 of 1 position. The sample stayed in focus."
    assert 'Channel "BF" is saturated at position "Pos0"' in reasons


def test_a_position_far_out_of_focus_is_found_without_stacks_and_shown_first(virtual, tmp_path):
    scope = virtual(colour=True, bit_depth=8)
    positions = [scope.truth.position(p)._asdict() for p in (0, 1, 2, 3, 0)]
    positions[2]["z"] -= 100
    experiment = scope.experiment(
        sequence={"stage_positions": positions}, z_limits=(-500, 5000), time_points=3, method="none"
    )
    run = napari_ipfs.run(experiment, core=scope.core, output=tmp_path / "run", clock=scope.clock)
    grade, headline, reasons = judge(without_warnings(run))
    assert grade == "bad"
    assert headline == (
        "Images are dark or repeated at 2 of 5 positions. The sample's focus was not measured."
    )
    assert 'Channel "GFP" is dark at position "Pos2"' in reasons
    assert '"Pos0" and "Pos4" are at the same place' in reasons
    (full,), small, left_out = filmstrips(RunAnalysis(run), AlignedFrames(run), 1, 3)
    assert (full.name, [picture.warning for picture in full.pictures]) == (
        "Pos2, GFP",
        ["dark"] * 3,
    )
    assert ([len(strip.pictures) for strip in small], left_out) == ([2, 2, 2], 1)


def test_a_fault_between_the_time_points_that_are_read(simulate, monkeypatch):
    monkeypatch.setattr(image_review, "_MAX_BYTES", 0)
    scene = {"slide_removed": (0.1, 0.2)}
    run, _ = simulate("clean", scene, sequence={}, time_points=3, method="none", interval=2000)
    assert RunAnalysis(run).images.time_points == [0, 2]
    grade, _, reasons = judge(run)
    assert grade == "caution"
    assert 'is dark at position "Pos0", first seen at 33 min' in reasons


@pytest.mark.parametrize(
    "detail",
    [
        "[",
        "7",
        '{"findings": [{}]}',
        '{"findings": [{"position": 9, "channel": "", "fault": "dark"}]}',
    ],
)
def test_a_damaged_warning_is_passed_over(made_up, detail):
    run = made_up([0])
    notices = pd.DataFrame({"kind": ["image"], "time_point": [0], "detail": [detail]})
    assert image_review.ImageReview(run, run.frames, notices, lambda: None).warned == []


def test_one_preset_at_two_exposures_is_two_channels(simulate):
    channels = [{"config": "Phase"}, {"config": "Phase", "exposure": 500}]
    run, _ = simulate("clean", channels=channels, sequence={}, time_points=1, method="none")
    assert judge(run)[2].count("is saturated") == 1
    assert 'Channel "Phase (2)" is saturated' in judge(without_warnings(run))[2]
