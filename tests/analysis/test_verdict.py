import shutil

import numpy as np
import pytest

from napari_ipfs.analysis.run_analysis import RunAnalysis
from napari_ipfs.analysis.verdict import verdict_of


def judge(run):
    grade, headline, reasons = verdict_of(RunAnalysis(run))
    return grade, " ".join([headline, *reasons])


def assert_matches_truth(analysis, truth_um):
    visits = analysis.visits
    is_from_chosen = visits["measured_from"] == "chosen plane"
    error_um = analysis.by_position(visits["error_um"].where(is_from_chosen))
    known = np.isfinite(error_um)
    assert known.mean() > 0.6
    assert error_um[known] == pytest.approx(truth_um[known], abs=0.15)
    clear = np.abs(np.abs(truth_um) - analysis.tolerance.um) > 0.15
    assert (analysis.out_of_focus == (np.abs(truth_um) > analysis.tolerance.um))[clear].all()


def test_a_clean_run(clean):
    run, truth_um = clean
    analysis = RunAnalysis(run)
    assert_matches_truth(analysis, truth_um)
    assert analysis.tolerance.um == pytest.approx(0.55 / 0.5**2 / 2)
    assert verdict_of(analysis)[:2] == ("good", "The sample stayed in focus.")


@pytest.mark.parametrize(
    ("scenario", "scene", "settings", "words", "is_leaving"),
    [
        ("clean", {}, {"method": "none"}, "No marker was followed", False),
        ("shrinking-pad", {}, {}, "the pad shrank", True),
        ("bending", {"markers": [(0, 0)]}, {"positions": 3}, "the slide bent", True),
        (
            "mark-gone",
            {"wander": 0, "drift_per_hour": 1.2},
            {"max_delay": 0, "watch_interval": 1e5, "max_drift": 10, "xy_search_radius": 0},
            "No marker could be measured for",
            False,
        ),
    ],
)
def test_a_lost_focus_is_found(simulate, scenario, scene, settings, words, is_leaving):
    run, truth_um = simulate(scenario, scene, **settings)
    analysis = RunAnalysis(run)
    assert_matches_truth(analysis, truth_um)
    grade, text = judge(run)
    assert grade == "bad"
    assert words in text
    assert ("markers were locked" in text) == is_leaving


def test_locked_markers_alone_prove_nothing(simulate):
    run, truth_um = simulate("shrinking-pad", sequence={}, time_points=3)
    assert np.abs(truth_um).max() > 1.1
    grade, text = judge(run)
    assert grade == "unmeasured"
    assert text.startswith("The sample's focus was not measured.")


@pytest.mark.parametrize(
    ("errors_um", "options", "grade", "words"),
    [
        ([0, 0.5, -1], {}, "good", "stayed in focus"),
        ([0, 0, 9], {}, "bad", "At 1 visit the sharpest plane was beyond"),
        ([4, 4, 4], {}, "bad", "out of focus in 3 of 3"),
        ([0] * 20 + [2], {}, "caution", "out of focus in 1 of 21"),
        ([2, 2, 2], {}, "caution", "not imaged at its sharpest plane"),
        ([np.nan, 2, 2, 2], {}, "bad", "out of focus in 2 of 2"),
        ([0, np.nan, 0], {}, "caution", "2 of 3 visits"),
        ([0, 0, 3], {"planes_um": (-1, 0, 1)}, "caution", "2 of 3 visits"),
        (
            [np.nan, np.nan],
            {},
            "unmeasured",
            'At 2 visits to position "A0", the sample was not rec',
        ),
        ([0, 0], {"outcome": None}, "caution", "still going, or was killed"),
        ([0, 0], {"outcome": "errored"}, "caution", "An error stopped the run"),
        ([0, 0], {"planes_um": (0, 1)}, "unmeasured", "no stacks"),
        ([0, 0], {"planes_um": (0,), "state": "holding"}, "caution", "may have been lost"),
        ([0, 0], {"absent": lambda *_: True}, "unmeasured", "No frame of the sample"),
    ],
)
def test_no_more_is_claimed_than_was_measured(made_up, errors_um, options, grade, words):
    found, text = judge(made_up(errors_um, **options))
    assert found == grade
    assert words in text


def test_images_that_are_gone_are_not_in_focus(made_up):
    run = made_up([0, 0])
    shutil.rmtree(run.path / "images")
    grade, text = judge(run)
    assert grade == "unmeasured"
    assert "no complete stack that could be read" in text


@pytest.mark.parametrize(
    ("drift_um", "correct_xy", "grade"),
    [(9, False, "caution"), (50, False, "bad"), (9, True, "unmeasured")],
)
def test_sideways_drift_counts(simulate, drift_um, correct_xy, grade):
    scene = {
        "frame_shape": (128, 128),
        "mark_size": 25,
        "xy_drift": (drift_um, 0),
        "duration_s": 15000,
    }
    run, _ = simulate("clean", scene, sequence={}, time_points=6, correct_xy=correct_xy)
    found, text = judge(run)
    assert found == grade
    assert ("drifted sideways" in text) != correct_xy
