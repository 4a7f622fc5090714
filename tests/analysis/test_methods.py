import numpy as np
import pytest

from napari_ipfs import PlanChange, resume, run
from napari_ipfs.analysis import RunAnalysis, write_report
from napari_ipfs.analysis.report.methods import methods_paragraph


def test_the_methods_tell_what_was_done_and_what_was_changed(virtual, tmp_path):
    scope = virtual()
    experiment = scope.experiment(
        time_points=2,
        positions=2,
        method="none",
        channels=[{"config": "GFP", "exposure": 40}, {"config": "BF", "do_stack": False}],
        sequence={"z_plan": {"range": 2, "step": 0.5}},
    ).model_copy(update={"conditions": {"Pos1": "<b>10 µM</b>"}})
    folder = run(experiment, core=scope.core, output=tmp_path / "run", clock=scope.clock).path
    scope.clock.sleep(5000)
    change = PlanChange(add_time_points=3, interval=90, drop_positions=[0])
    result = resume(folder, core=scope.core, clock=scope.clock, change=change)
    text = methods_paragraph(RunAnalysis(result))
    for words in [
        "2 positions at 5 time points",
        "The conditions included <b>10 µM</b> (1 position).",
        "due every 10 min and later every 90 s",
        f"pixels of {result.layout.pixel_size_um:.4g} µm",
        "GFP (exposure 40 ms; 5 planes 0.5 µm apart) and BF (exposure",
        "stopped and resumed once and the plan of the acquisition was changed once",
        "stopped imaging 1 position early, after 2 of the time points",
        "Of 7 visits to a position",
    ]:
        assert words in text
    page = write_report(result).read_text(encoding="utf-8")
    assert "Pos1 (&lt;b&gt;10 µM&lt;/b&gt;), GFP" in page


@pytest.mark.parametrize("watch_s", [200, 600])
def test_only_measurements_that_were_made_are_told(virtual, engine_for, watch_s):
    result = engine_for(virtual(), time_points=3, positions=1, watch_interval=watch_s).run()
    assert ("s in between" in methods_paragraph(RunAnalysis(result))) == (watch_s < 600)


def test_the_rms_includes_what_was_out_of_focus_and_names_what_it_leaves_out(made_up):
    text = methods_paragraph(RunAnalysis(made_up([0, 0, 2, 4.5, np.nan], outcome=None)))
    assert "2 were in focus, 2 were out of focus and 1 could not be judged" in text
    assert "was 2.8" in text  # of 0, 2 and 4.5
    assert "lower bound" not in text
    assert "had not completed" in text
    text = methods_paragraph(RunAnalysis(made_up([0, 0, 2, 6.5], name="far")))
    assert "was 1.4" in text
    assert "lower bound, because it leaves out 1 visit" in text
