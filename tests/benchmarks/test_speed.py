import re

from benchmarks import speed


def test_the_speed_benchmark_gives_a_figure_in_each_row(capsys):
    speed.main(["--quick"])
    assert len(re.findall(r"^\| .+ \| .*\d.* \|$", capsys.readouterr().out, re.MULTILINE)) == 5
