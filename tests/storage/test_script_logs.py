import re
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import napari_ipfs
from napari_ipfs.errors import InputError
from napari_ipfs.experiment.parsing.text import FileWarning
from napari_ipfs.simulation import Scene, VirtualMicroscope
from napari_ipfs.storage.script_logs import (
    PLANE_LOG,
    SCAN_LOG,
    is_script_log,
    read_script_logs,
    write_script_logs,
)

pytestmark = pytest.mark.filterwarnings("error::napari_ipfs.experiment.parsing.text.FileWarning")

SCANS = """\
t \tidx \tz \tsh_max \ttime \n
0\t0\t100.5\t9.25\t2023/04/27 16:05:33
0\t1\t200.5\t8.0\t2023/04/27 16:05:36.500

0\t1\t201.0\t7.0\t2023/04/27 16:05:39
1\t0\t101.0\t6.0\t2023/04/27 16:15:33
"""
PLANES = "t\tidx\tz\tsh\ttime\n" + "".join(
    f"{t}\t{idx}\t{bottom + n / 2}\t{value}\t2023/04/27 16:{minute:02d}:{second + n}\n"
    for t, idx, bottom, values, minute, second in [
        (0, 0, 100, (1, 9.25, 2), 5, 31),
        (0, 1, 200, (1, 8, 2), 5, 34),
        (0, 1, 200, (1, 2, 7), 5, 37),
        (0, 1, 200.5, (3, 4), 5, 40),  # time ran out
        (1, 0, 100.5, (1, 6, 2), 15, 31),
    ]
    for n, value in enumerate(values)
)


def save(folder, name, text, encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text,
        lambda text: text.replace("\n", "\r\n").rstrip(),
        lambda text: text.replace("\t", ";").replace(".", ","),
        lambda text: "Friday's run\n" + text.replace("\t", ",").upper(),
        lambda text: text.replace("2023/04/27 ", "2023-04-27T"),
        lambda text: text.replace("2023/04/27", "27.04.2023"),
        lambda text: text.replace("2023/04/27", "4/27/2023"),
        lambda text: re.sub(r" 16(:.*)", r" 4\1 pm", text),
    ],
)
def test_the_scan_log_alone_gives_the_drift(tmp_path, edit):
    logs = read_script_logs(save(tmp_path, SCAN_LOG, edit(SCANS), "utf-16"))
    assert logs.started == datetime(2023, 4, 27, 16, 5, 33)
    columns = ["time_point", "marker", "time_s", "z_um", "dz_um", "sharpness"]
    assert logs.drift[columns].to_numpy().tolist() == [
        [0, 0, 0, 100.5, 0, 9.25],
        [0, 1, 3.5, 200.5, 0, 8],
        [0, 1, 6, 201, 0.5, 7],
        [1, 0, 600, 101, 0.5, 6],
    ]
    assert logs.curves.empty


@pytest.mark.parametrize("with_scan_log", [False, True])
def test_planes_are_grouped_into_scans_and_an_unfinished_one_is_no_focus(tmp_path, with_scan_log):
    save(tmp_path, PLANE_LOG, PLANES)
    if with_scan_log:
        save(tmp_path, SCAN_LOG, SCANS)
    logs = read_script_logs(tmp_path)
    np.testing.assert_array_equal(logs.drift["dz_um"], [0, 0, 0.5, np.nan, 0.5])
    assert logs.drift["measured"].tolist() == [True, True, True, False, True]
    assert logs.drift["at_edge"].tolist() == [False, False, True, True, False]
    assert logs.drift["time_s"].tolist() == [2, 5.5 if with_scan_log else 5, 8, 10, 602]
    curves = logs.curves.groupby("measurement")["sharpness"].agg(list)
    assert curves.tolist() == [[1, 9.25, 2], [1, 8, 2], [1, 2, 7], [3, 4], [1, 6, 2]]


def test_a_raw_log_that_ends_early_keeps_the_later_scans(tmp_path):
    save(tmp_path, SCAN_LOG, SCANS)
    save(tmp_path, PLANE_LOG, "".join(PLANES.splitlines(keepends=True)[:4]))
    drift = read_script_logs(tmp_path).drift
    assert drift["frame_count"].tolist() == [3, 0, 0, 0]
    assert drift["measured"].all()


@pytest.mark.parametrize("cut", [2, 4, 12, 26])
def test_a_line_cut_short_is_left_out(tmp_path, cut):
    with pytest.warns(FileWarning, match="line 7 is cut short"):
        assert len(read_script_logs(save(tmp_path, SCAN_LOG, SCANS[:-cut])).drift) == 3


def test_a_clock_that_goes_back_is_reported(tmp_path):
    with pytest.warns(FileWarning, match="goes back at line 7"):
        read_script_logs(save(tmp_path, SCAN_LOG, SCANS.replace("16:15", "15:15")))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("idx", "marker", "No header"),
        ("200.5", "abc", 'Line 4, column "z": "abc" is not a number'),
        ("1\t0\t", "1.5\t0\t", 'Line 7, column "t"'),
        ("2023/04/27", "03/04/2023", "which part is the month"),
        ("04/27", "04/31", "no real date"),
        ("2023/04/27", "0001/04/27", "no real date"),
        ("2023/04/27 16:05:39", "05:39.0", "not a date and a time"),
        (SCANS.partition("\n")[2], "", "no scans"),
    ],
)
def test_a_faulty_log_names_its_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"^{SCAN_LOG}: .*{message}"):
        read_script_logs(save(tmp_path, SCAN_LOG, SCANS.replace(old, new)))


def test_logs_are_recognised_by_name(tmp_path):
    assert not is_script_log(tmp_path)
    with pytest.raises(InputError, match="has no logs_sharpness"):
        read_script_logs(tmp_path)
    assert is_script_log(save(tmp_path, PLANE_LOG, PLANES))
    assert is_script_log(tmp_path)
    assert not is_script_log(tmp_path / "notes.txt")


def simulated_run(folder, method):
    scope = VirtualMicroscope(Scene(frame_shape=(96, 96)))
    experiment = scope.experiment(time_points=3, positions=1, method=method, watch_interval=300)
    return napari_ipfs.run(experiment, core=scope.core, output=folder, clock=scope.clock)


@pytest.mark.parametrize("method", ["scan", "lock"])
def test_a_run_written_as_logs_reads_back(tmp_path, method):
    run = simulated_run(tmp_path / "run", method)
    scan_log, plane_log = write_script_logs(run, tmp_path / "logs")
    assert list(pd.read_csv(scan_log, sep="\t")) == ["t", "idx", "z", "sh_max", "time"]
    assert list(pd.read_csv(plane_log, sep="\t")) == ["t", "idx", "z", "sh", "time"]

    logs, drift = read_script_logs(tmp_path / "logs"), run.drift
    assert len(drift) >= 3
    assert logs.drift.dtypes.equals(drift.dtypes)
    assert logs.curves.dtypes.equals(run.curves.dtypes)
    columns = ["time_point", "marker", "measured", "z_um", "sharpness", "frame_count"]
    pd.testing.assert_frame_equal(logs.drift[columns], drift[columns])
    last = logs.started.astimezone() + timedelta(seconds=logs.drift["time_s"].iloc[-1])
    assert (last - run.started).total_seconds() == pytest.approx(drift["time_s"].iloc[-1], abs=1e-3)
    with pytest.raises(FileExistsError, match="never overwritten"):
        write_script_logs(run, tmp_path / "logs")
