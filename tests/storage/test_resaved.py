"""A run's tables, opened in a spreadsheet and saved again."""

import csv
import io
import re
import shutil
import sys

import pandas as pd
import pytest

import napari_ipfs
from napari_ipfs import StorageError, open_run, resume
from napari_ipfs.analysis import write_report
from napari_ipfs.simulation import Scene, VirtualClock, VirtualMicroscope
from napari_ipfs.storage import FrameRow, TableTail
from tests.acquisition.mid_run import on_frame
from tests.audit import lost_frames

TABLES = "frames", "skipped", "time_points", "drift", "curves", "notices"
NAMES = ["007", "é; 1,50"]


def spreadsheet(delimiter=",", decimal=".", encoding="utf-8", words=("TRUE", "FALSE"), edit=list):
    def cell(text):
        if re.fullmatch(r"-?[\d.]+(e-?\d+)?", text):
            return f"{float(text):.10G}".replace(".", decimal)
        return {"True": words[0], "False": words[1]}.get(text, text)

    def save(content):
        header, *rows = csv.reader(io.StringIO(content.decode()))
        text = io.StringIO()
        line_end = "\n" if (delimiter, encoding) == (",", "utf-8") else "\r\n"
        writer = csv.writer(text, delimiter=delimiter, lineterminator=line_end)
        writer.writerows(edit([header, *(list(map(cell, row)) for row in rows)]))
        return text.getvalue().encode(encoding, "replace")

    return save


def in_one_column(content):
    text = io.StringIO()
    csv.writer(text, delimiter=";").writerows(x.split(";") for x in content.decode().splitlines())
    return text.getvalue().encode()


SAVES = {
    "commas": spreadsheet(),
    "German": spreadsheet(";", ",", "cp1252", ("WAHR", "FALSCH")),
    "byte-order mark": spreadsheet(encoding="utf-8-sig"),
    "Unicode text": spreadsheet("\t", encoding="utf-16"),
    "quoted decimal commas": spreadsheet(decimal=","),
    "a new column": spreadsheet(edit=lambda rows: [["mine", *row] for row in rows]),
    "a remark": spreadsheet(";", edit=lambda rows: [rows[0], *([*r, "mine"] for r in rows[1:])]),
    "titles with spaces": spreadsheet(
        edit=lambda rows: [[name.replace("_", " ") for name in rows[0]], *rows[1:]]
    ),
    "empty rows": spreadsheet(edit=lambda rows: [*rows, [""] * len(rows[0])]),
    "one column": in_one_column,
    "no last line end": bytes.rstrip,
}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    scope = VirtualMicroscope(Scene(frame_shape=(64, 64)))
    positions = [scope.truth.position(i)._asdict() | {"name": n} for i, n in enumerate(NAMES)]
    experiment = scope.experiment(
        time_points=3, watch_interval=600, sequence={"stage_positions": positions}
    )
    marker = experiment.markers[0].model_copy(update={"name": "01"})
    experiment = experiment.model_copy(update={"markers": (marker,)})
    folder = tmp_path_factory.mktemp("resaved") / "run"
    engine = napari_ipfs.FocusEngine(scope.core, experiment, folder, clock=scope.clock)
    on_frame(scope, engine.cancel, t=1, p=1)
    return engine.run()


def saved_copy(original, folder, save):
    for table in shutil.copytree(original.path, folder).glob("*.csv"):
        table.write_bytes(save(table.read_bytes()))
    return open_run(folder)


@pytest.mark.parametrize("save", SAVES.values(), ids=SAVES)
def test_the_run_reads_as_before(original, tmp_path, save):
    run = saved_copy(original, tmp_path / "run", save)
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(run, name), getattr(original, name))
    assert list(run.frames["position_name"]) == NAMES * 2
    assert set(run.drift["marker_name"]) == {"01"}
    assert run.summary.outcome == "canceled"


def test_sorted_rows_change_no_outcome(original, tmp_path):
    save = spreadsheet(edit=lambda rows: [rows[0], *rows[:0:-1]])
    run = saved_copy(original, tmp_path / "run", save)
    assert str(run.summary) == str(original.summary)
    pd.testing.assert_frame_equal(run.frames, original.frames)


@pytest.mark.parametrize("name", ["German", "no last line end"])
def test_the_run_resumes_and_a_reader_follows(original, tmp_path, name):
    run = saved_copy(original, tmp_path / "run", SAVES[name])
    saved, tail = (run.path / "frames.csv").read_bytes(), TableTail(run.path, FrameRow)
    assert len(tail.read_new()) == 4
    scope = VirtualMicroscope(Scene(frame_shape=(64, 64)), clock=VirtualClock(start_s=1200))
    resume(run.path, core=scope.core, clock=scope.clock, trust_coordinates=True)
    assert (run.summary.outcome, lost_frames(run)) == ("completed", [])
    assert list(tail.read_new()["time_point"]) == [2, 2]
    assert scope.truth.sample_frames["focus_error_um"].abs().max() < 0.2
    if name == "German":
        assert [path.read_bytes() for path in run.path.glob("earlier/frames_*")] == [saved]
        assert write_report(run).exists()


def test_a_crash_in_the_last_value_of_a_row_gives_no_wrong_value(original, tmp_path):
    run = saved_copy(original, tmp_path / "run", bytes)
    (run.path / "notices.csv").unlink()
    (run.path / "curves.csv").write_bytes((run.path / "curves.csv").read_bytes()[:-3])
    pd.testing.assert_frame_equal(run.curves, original.curves[:-1])


def test_a_value_that_is_no_number_is_named(original, tmp_path):
    run = saved_copy(original, tmp_path / "run", lambda text: text.replace(b"\n1,", b"\none,"))
    with pytest.raises(StorageError, match=r'time_points.csv.*Line 3: "one" is not a number'):
        _ = run.time_points


@pytest.mark.skipif(sys.platform == "win32", reason="Windows lets no one replace an open file.")
def test_a_table_saved_during_the_run_loses_no_row(virtual, engine_for, tmp_path):
    scope, table, opened = virtual(), tmp_path / "run" / "frames.csv", []

    def save():
        (tmp_path / "new").write_bytes(SAVES["German"](opened[0]))
        (tmp_path / "new").replace(table)

    on_frame(scope, lambda: opened.append(table.read_bytes()), t=1, p=0)
    on_frame(scope, save, t=10, p=0)
    assert lost_frames(engine_for(scope, time_points=12, method="none").run()) == []
