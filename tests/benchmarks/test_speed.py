import re

import pytest

from benchmarks import speed
from napari_ipfs import run


def test_both_engines_are_timed_on_the_same_frames(tmp_path):
    core, experiment = speed.demo_core(96), speed.demo_experiment(2, 0, 11)
    heights_um = []
    core.mda.events.frameReady.connect(lambda image, event: heights_um.append(event.z_pos))
    result = run(experiment, core=core, output=tmp_path / "run")
    core.mda.run(experiment.sequence)
    assert len(result.frames) == 22
    assert heights_um[:22] == heights_um[22:]


@pytest.mark.parametrize("shows_focus", [False, True])
def test_our_engine_uses_sequences_only_where_the_table_says_so(tmp_path, shows_focus):
    core, sequenced = speed.demo_core(96, shows_focus=shows_focus), []
    core.setProperty("Z", "UseSequences", "Yes")
    core.mda.events.frameReady.connect(
        lambda *frame: sequenced.append(frame[2]["hardware_triggered"])
    )
    run(speed.demo_experiment(2, 0, 11), core=core, output=tmp_path / "run")
    assert sequenced == [False] * 11 + [shows_focus] * 11


def test_the_speed_benchmark_gives_consistent_figures_in_each_row(capsys):
    speed.main(["--quick"])
    rates, others = (
        [row.split("|")[1:-1] for row in table.splitlines()[2:]]
        for table in capsys.readouterr().out.strip().split("\n\n")
    )
    assert len(rates) == 5
    for row in rates:  # the rates are rounded to whole frames
        ours, stock, ratio = (numbers(cell)[0] for cell in row[2:5])
        assert ratio * stock == pytest.approx(ours, abs=1 + ratio + 0.005 * stock)
    (median_ms, worst_ms), opening_s, help_s = (numbers(row[1]) for row in others)
    assert 0 <= median_ms <= worst_ms
    assert min(*opening_s, *help_s) > 0


def numbers(text):
    return [float(number) for number in re.findall(r"-?[\d.]*\d", text)]
