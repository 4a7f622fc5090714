import numpy as np

from napari_ipfs.analysis import write_report
from napari_ipfs.analysis.run_analysis import RunAnalysis
from napari_ipfs.analysis.verdict import verdict_of

SCENE = {"frame_shape": (96, 96), "pad_shrinkage": 2, "wander": 0}


def test_probes_are_evidence_of_the_focus(simulate):
    run, truth_um = simulate("clean", SCENE, sequence={}, follow_sample={})
    assert np.abs(truth_um).max() < 1.1
    grade, headline, reasons = verdict_of(RunAnalysis(run))
    assert (grade, headline) == ("good", "The sample stayed in focus.")
    assert "bending is not included" in " ".join(reasons)
    page = write_report(run).read_text(encoding="utf-8")
    assert "Offset of each sample against time" in page
    assert "frames on average, taken in BF just before each visit" in page
    assert "was not measured." not in page.partition("<h3>Methods")[2]


def test_a_sample_beyond_max_offset_is_out_of_focus(simulate):
    scene = {**SCENE, "pad_shrinkage": 3}
    run, truth_um = simulate("clean", scene, sequence={}, follow_sample={"max_offset": 0.3})
    analysis = RunAnalysis(run)
    assert analysis.out_of_focus.any()
    assert (np.abs(truth_um[analysis.out_of_focus]) > 1.1).all()
    assert verdict_of(analysis).grade == "bad"


def test_a_sample_that_cannot_be_followed_is_named(simulate):
    scene = {**SCENE, "slide_removed": (0, 2)}
    run, _ = simulate("clean", scene, sequence={}, time_points=2, method="none", follow_sample={})
    _, headline, reasons = verdict_of(RunAnalysis(run))
    assert headline.endswith("The sample's focus was not measured.")
    assert 'to position "Pos0", the sample was not recognised' in " ".join(reasons)
    assert "No position received an offset" in write_report(run).read_text(encoding="utf-8")
