"""What format version 3 wrote must open, whole, for good. Never edit the files in `v3`.

`finished` has no marker, follows a crawling sample in X, Y and Z, and bins one channel. It has a
note, and an exposure was changed in a pause.
"""

import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest

from napari_ipfs import Experiment, PlanChange, open_run, resume
from napari_ipfs.analysis import focus_by_visit, write_report
from napari_ipfs.simulation import Scene, VirtualClock, VirtualMicroscope
from tests.audit import lost_frames

STORED = Path(__file__).with_name("v3")
SCENE = Scene(frame_shape=(64, 64), positions=((900, 400),), crawl=(4, -3))


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED / "finished", tmp_path / "run")


def test_a_run_opens_whole(folder):
    run = open_run(folder)
    assert (run.manifest.format_version, run.summary.outcome) == (3, "completed")
    assert (len(run.frames), lost_frames(run)) == (24, [])
    assert zlib.crc32(np.asarray(run.images(0))) == 2850910090
    assert [run.images(0, channel).shape[-2:] for channel in range(2)] == [(64, 64), (32, 32)]
    assert list(run.frames.query("channel == 0 and plane == 0")["exposure_ms"]) == [40, 40, 20, 20]
    assert list(run.changes["kind"]) == ["note", "plan changed"]
    assert run.sample_focus["offset_x_um"].iloc[-1] == pytest.approx(0.384478, abs=1e-6)
    assert "Camera" in set(run.device_properties["device"])
    assert list(focus_by_visit(run)["judgement"]) == ["in focus"] * 4
    assert run.aligned_images(0).compute().shape == (4, 2, 64, 64)
    assert "drug added" in write_report(run).read_text(encoding="utf-8")


def test_a_run_continues_from_its_reference(folder):
    scope = VirtualMicroscope(SCENE, clock=VirtualClock(start_s=2400), stage_um=(900, 400, 1352))
    run = resume(folder, core=scope.core, clock=scope.clock, change=PlanChange(add_time_points=1))
    assert (len(run.frames), lost_frames(run)) == (30, [])
    latest = run.sample_focus.iloc[-1]
    assert (latest["time_point"], latest["measured"], latest["note"]) == (4, True, "")
    assert latest["applied_x_um"] > 0.3


def test_an_experiment_file_opens():
    experiment = Experiment.from_file(STORED / "experiment.yaml")
    assert experiment == open_run(STORED / "finished").first_experiment
    assert (experiment.markers, experiment.focus.follow_sample.xy) == ((), True)
    assert (experiment.binning, experiment.conditions) == ({"BF": 2}, {"Pos0": "5 µM"})
