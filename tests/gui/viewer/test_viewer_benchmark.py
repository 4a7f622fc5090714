import re
import time

import numpy as np
import pandas as pd
from qtpy.QtCore import QTimer

from benchmarks import viewer


def test_the_viewer_benchmark_finds_a_stall_that_is_put_in(qtbot, capsys, monkeypatch):
    class StallingTimer(QTimer):
        def __init__(self):
            super().__init__()
            self.timeout.connect(lambda: time.sleep(0.5))

    monkeypatch.setattr(viewer, "QTimer", StallingTimer)
    viewer.main(["--quick"])
    table = capsys.readouterr().out
    stall_ms = re.search(r"Longest stall after the first time point \| (\d+) ms", table)[1]
    assert int(stall_ms) >= 490
    assert re.search(r"100 ms or more \| ([1-9]\d*) of \1 ", table)
    assert re.search(r"Memory from time point 1 to 8, .* \| [-+]\d+ MB", table)


def test_the_viewer_benchmark_reports_a_leak_and_a_slowdown(monkeypatch):
    done = np.arange(49)
    beats = {"time_s": done**2 / 1000, "cpu_s": done / 100, "memory_mb": 300 + 2 * done}
    monkeypatch.setattr(viewer, "watch", lambda *_, **__: pd.DataFrame({"done": done, **beats}))
    assert [measured for _, measured in viewer.long_run(None, 64, 48)] == [
        "+92 MB from 304 MB, at most 396 MB",
        "10.0 ms, then 90.0 ms",
        "10.0 ms, then 10.0 ms",
    ]
