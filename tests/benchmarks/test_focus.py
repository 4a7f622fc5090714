import re

from benchmarks import focus, focus_speed, pages


def test_the_focus_benchmark(real_data, capsys):
    page = pages.PAGE.read_bytes()
    focus.main(["--quick"])
    printed = capsys.readouterr().out
    error_um = float(re.search(r"\| `clean` \| (\S+)", printed)[1])
    assert error_um <= 0.022  # a hundredth of the depth of field
    assert re.search(r"\| Lock \| \d+ \| 0 \|", printed)
    bounds_um = {"other two": 0.1, "another drive": 0.4, "A cell": 0.02, "thick cell": 0.1}
    for sweeps, bound_um in bounds_um.items():
        row = re.search(rf"{sweeps}.*?\| (\S+) \((\d+)/(\d+)\)", printed)
        error_um, measured, tried = map(float, row.groups())
        assert error_um < bound_um, sweeps
        assert measured == tried, sweeps
    assert pages.PAGE.read_bytes() == page


def test_the_speed_benchmark(capsys):
    focus_speed.main(["--quick"])
    assert 40 < int(re.search(r"Learning: (\d+) frames", capsys.readouterr().out)[1]) < 120
