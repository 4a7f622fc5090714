import re

from benchmarks import sample


def test_following_the_sample_beats_the_marker_alone_in_the_quick_benchmark(capsys):
    sample.main(["--quick"])
    row = capsys.readouterr().out.splitlines()[0].split(" | ")
    followed, marker_alone, brent = (float(re.match(r"[\d.]+", row[i])[0]) for i in (1, 3, 4))
    assert followed < 0.15 < marker_alone
    assert brent < marker_alone
