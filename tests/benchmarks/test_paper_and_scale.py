from dataclasses import replace

import pytest

from benchmarks import analysis_scale, pages, paper
from napari_ipfs.acquisition.planning.checks import check_experiment

CASES = [*paper.CASES, paper.FILTERS]


def cells(line):
    return [cell.strip() for cell in line.split("|")[1:-1]]


def test_every_example_is_run_by_the_benchmark():
    assert {path.stem for path in paper.EXAMPLES.iterdir()} == {case.name for case in CASES}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_an_example_as_written_suits_its_scene(case):
    scope, experiment = paper.prepare(replace(case, trace=None), "full")
    assert check_experiment(experiment, scope.core).errors == []
    for index, marker in enumerate(experiment.markers):
        assert (marker.x, marker.y, marker.z) == pytest.approx(scope.truth.marker(index))
    for index, place in enumerate(experiment.sequence.stage_positions):
        assert (place.x, place.y, place.z) == pytest.approx(scope.truth.position(index))


def test_the_paper_benchmark(capsys):
    page = pages.PAGE.read_bytes()
    paper.main(["--quick"])
    rows = [cells(line) for line in capsys.readouterr().out.splitlines() if "stacks" in line]
    assert [row[2:4] for row in rows] == [
        [m, "0 of 3 stacks out of focus"] for m in ("scan", "lock")
    ]
    assert all(float(row[4]) < 0.3 for row in rows)
    assert pages.PAGE.read_bytes() == page


def test_the_frames_of_probes_are_not_counted_as_the_sample():
    (case,) = (case for case in CASES if case.name == "invading-colony")
    focus = {"method": "lock", "follow_sample": {"probe": "always"}}
    said, rms_um, _ = paper.result_cells(case, "quick", focus)
    assert said == "0 of 3 stacks out of focus"
    assert float(rms_um) < 0.3


def test_the_scale_benchmark(capsys, tmp_path):
    analysis_scale.main(["--quick", "--folder", str(tmp_path)])
    assert float(cells(capsys.readouterr().out.strip().splitlines()[-1])[-1]) < 0.05
    assert not list(tmp_path.iterdir())
