from pathlib import Path
from typing import get_args

from benchmarks import virtual_microscope
from napari_ipfs.simulation import SCENARIOS, Scene
from napari_ipfs.simulation.faults import FaultKind


def test_the_manual_names_every_field_scenario_fault_and_column(bench):
    page = (Path(__file__).parents[2] / "docs" / "virtual-microscope.md").read_text(
        encoding="utf-8"
    )
    truth = bench().truth
    names = [*Scene.model_fields, *SCENARIOS, *get_args(FaultKind), *truth.frames, *truth.moves]
    assert [name for name in names if f"`{name}`" not in page] == []


def test_the_quick_benchmark_prints_its_table(capsys):
    virtual_microscope.main(["--quick"])
    assert "| 64×64 |" in capsys.readouterr().out
