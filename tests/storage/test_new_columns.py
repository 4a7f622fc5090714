"""A folder of an earlier format lacks the newer columns."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from napari_ipfs import open_run
from napari_ipfs.storage import FrameRow, RunWriter, TableTail
from napari_ipfs.storage.manifest import FORMAT_VERSION


@pytest.mark.parametrize("delimiter", [b",", b";"])
def test_old_rows_get_the_defaults_before_and_after_a_resume(tmp_path, delimiter):
    folder = shutil.copytree(Path(__file__).parents[1] / "released/v2/interrupted", tmp_path / "r")
    table = folder / "frames.csv"
    table.write_bytes(table.read_bytes().replace(b",", delimiter))
    run, tail = open_run(folder), TableTail(folder, FrameRow)
    before = tail.read_new()
    assert list(before) == list(FrameRow._fields)
    assert before["exposure_ms"].isna().all()

    writer = RunWriter.reopen(run)
    writer.add_rows([FrameRow(*before.iloc[-1])._replace(time_point=5, exposure_ms=7.0)])
    writer.close()
    assert run.manifest.format_version == FORMAT_VERSION
    assert run.frames.iloc[: len(before)].equals(before)
    assert tail.read_new()["exposure_ms"].iloc[-1] == 7


def test_a_note_that_names_a_newer_column_is_only_a_note(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "released/v2/finished", tmp_path / "r")
    table = folder / "drift.csv"
    saved = pd.read_csv(table).assign(note="The mark has no contrast.")
    saved.to_csv(table, sep=";", index=False)
    drift = open_run(folder).drift
    assert list(drift["dz_um"]) == pytest.approx(list(saved["dz_um"]), nan_ok=True)
    assert drift["contrast"].isna().all()
