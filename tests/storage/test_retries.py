"""A network share that fails for a moment, at any call, costs nothing."""

import errno
import io
import os
import shutil
import sys
from collections import defaultdict
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import tifffile

from napari_ipfs import StorageError, atomic_write, open_run, resume
from napari_ipfs.storage import RunWriter, check_unused, export_ome_tiff
from napari_ipfs.storage.new_files import refuse_existing
from tests.acquisition.mid_run import on_frame
from tests.audit import lost_frames, misfiled_frames


class Share:
    """Fails the first use of each path by each system call, and every few writes and syncs."""

    def __init__(self, folder, monkeypatch):
        self.failed, self._folder, self._writes = set(), str(folder), count()
        monkeypatch.setattr(atomic_write, "_WAITS_S", (0.0,) * 10)
        for name in ("open", "mkdir", "replace", "rename", "unlink"):
            monkeypatch.setattr(os, name, self._failing_once(name, getattr(os, name)))
        monkeypatch.setattr(shutil, "disk_usage", self._failing_once("free", shutil.disk_usage))
        open_file, fsync = self._failing_once("io.open", io.open), os.fsync

        def open_on_share(path, mode="r", *args, **kwargs):
            file = open_file(path, mode, *args, **kwargs)
            is_table = mode == "r+b" and str(path).startswith(self._folder)
            return DroppedHandle(file, self) if is_table else file

        def sync(descriptor):
            self.sometimes_fail("fsync")
            fsync(descriptor)

        monkeypatch.setattr(io, "open", open_on_share)
        monkeypatch.setattr(os, "fsync", sync)

    def sometimes_fail(self, name):
        if next(self._writes) % 7 == 0:
            self.failed.add((name, ""))
            raise OSError(errno.EIO, "The network name is no longer available")

    def _failing_once(self, name, function):
        def call(path, *args, **kwargs):
            if str(path).startswith(self._folder) and (name, str(path)) not in self.failed:
                self.failed.add((name, str(path)))
                raise OSError(errno.EIO, "The network name is no longer available")
            return function(path, *args, **kwargs)

        return call


class DroppedHandle:
    """A file that never works again once a write has failed halfway."""

    def __init__(self, file, share):
        self._file, self._share, self._is_dropped = file, share, False

    def __getattr__(self, name):
        return getattr(self._file, name)

    def write(self, content):
        assert not self._is_dropped
        half = self._file.write(content[: len(content) // 2])
        self._is_dropped = True
        self._share.sometimes_fail("write")
        self._is_dropped = False
        return half + self._file.write(content[half:])


@pytest.mark.parametrize("stops", [False, True])
def test_no_single_failure_ends_a_run_or_an_export(
    virtual, engine_for, tmp_path, monkeypatch, stops
):
    scope = virtual()
    engine = engine_for(scope, time_points=5)
    with monkeypatch.context() as patch:
        if stops:
            on_frame(scope, engine.cancel, t=1, p=0)
            engine.run()
        share = Share(tmp_path, patch)
        run = (
            resume(tmp_path / "run", core=scope.core, clock=scope.clock) if stops else engine.run()
        )
        paths = export_ome_tiff(run, tmp_path / "tiff")
    calls = {"io.open", "mkdir", "replace", "write", "fsync"}
    if sys.platform != "win32":  # Windows does not open a folder to sync it
        calls.add("open")
    assert calls <= {name for name, _ in share.failed}
    assert (run.summary.outcome, run.summary.frames_taken) == ("completed", 10)
    assert lost_frames(run) == misfiled_frames(run, scope.truth.frames) == []
    assert list(run.drift["measurement"]) == list(range(len(run.drift)))
    assert len((run.path / "run.log").read_bytes().splitlines()) == len(run.notices)
    np.testing.assert_array_equal(tifffile.imread(paths[1]), run.images(1)[:, 0, 0])
    assert not list(tmp_path.rglob("*.partial"))
    assert not (run.path / "earlier").exists()


@pytest.mark.parametrize("name", ["frames.csv", "experiment.yaml", "0/zarr.json"])
def test_a_file_that_cannot_be_looked_at_for_a_moment_is_not_replaced(tmp_path, monkeypatch, name):
    folder = shutil.copytree(Path(__file__).parents[1] / "released/v1/lock", tmp_path / "run")
    with (folder / "experiment.yaml").open("a") as file:
        file.write("# mine\n")
    run, stat, calls = open_run(folder), os.stat, defaultdict(count)
    frames, images = run.frames, run.images(0).compute()

    def fail_every_other_time(path, **options):
        if Path(path).match(name) and next(calls[str(path)]) % 2 == 0:
            raise OSError(errno.EIO, "The network name is no longer available")
        return stat(path, **options)

    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", fail_every_other_time)
        RunWriter.reopen(run).close()
    assert run.frames.equals(frames)
    np.testing.assert_array_equal(run.images(0), images)
    assert (folder / "experiment.yaml").read_text().endswith("# mine\n")


@pytest.mark.parametrize("check", [check_unused, lambda path: refuse_existing([path])])
def test_a_place_that_cannot_be_looked_at_is_not_taken_for_free(tmp_path, monkeypatch, check):
    def fail(path, **options):
        raise OSError(errno.EIO, "The network name is no longer available")

    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", fail)
        with pytest.raises(StorageError, match="network name"):
            check(tmp_path)
