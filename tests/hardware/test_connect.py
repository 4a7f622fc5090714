import logging
import os
import shutil
import subprocess
import sys
from logging.handlers import RotatingFileHandler
from pathlib import Path

import mm_test_adapters
import pytest
from pymmcore_plus import CMMCorePlus

from napari_ipfs import InputError
from napari_ipfs.hardware import AdapterError, connect, load_microscope

# napari logs to the console like this. No Micro-Manager is to be found.
NAPARI_SESSION = """
import logging, sys
logging.basicConfig(level=logging.WARNING)
sys.modules["mm_test_adapters"] = None
from napari_ipfs import run
from napari_ipfs.hardware import load_microscope
from napari_ipfs.simulation import Scene, VirtualMicroscope
from napari_ipfs.simulation.standalone import CONFIG_FILE
load_microscope(CONFIG_FILE)
scope = VirtualMicroscope(Scene(frame_shape=(16, 16)))
experiment = scope.experiment(time_points=5, method="none")
run(experiment, core=scope.core, output="run", clock=scope.clock)
logging.getLogger("a library").debug("chatter")
"""


@pytest.mark.parametrize("damaged", [False, True])
def test_an_adapter_that_does_not_load_is_explained(tmp_path, monkeypatch, damaged):
    folder = tmp_path / "Micro-Manager 2.0"
    folder.mkdir()
    if damaged:  # as it seems to be when its maker's DLL is missing
        for name in ("mmgr_dal_NikonTi2.dll", "libmmgr_dal_NikonTi2.so.0", "libmmgr_dal_NikonTi2"):
            (folder / name).write_bytes(b"not a library")
    monkeypatch.setenv("MICROMANAGER_PATH", str(folder))
    monkeypatch.setenv("PATH", os.environ["PATH"])  # the core adds its folder to it
    config = tmp_path / "scope.cfg"
    config.write_text("Device,Ti2,NikonTi2,Ti2-E__0\n")
    with pytest.raises(InputError) as error:
        load_microscope(config)
    version = CMMCorePlus().getAPIVersionInfo().split(",")[0].split()[-1]
    expected = f'"{folder.resolve()}" has no device adapter', f"interface version {version}."
    for words in (*expected, "lacks NikonTi2", "USB drive", "DLLs", "MICROMANAGER_PATH is set"):
        assert words in str(error.value)
    assert error.value.fitting == ()


@pytest.fixture
def demo_config(tmp_path, monkeypatch):
    """A configuration of demo devices, while an empty folder of adapters is in use."""
    (tmp_path / "empty").mkdir()
    monkeypatch.setenv("MICROMANAGER_PATH", str(tmp_path / "empty"))
    monkeypatch.setenv("PATH", os.environ["PATH"])
    config = tmp_path / "scope.cfg"
    config.write_text(
        "Device,Camera,DemoCamera,DCam\nDevice,Z,DemoCamera,DStage\nProperty,Core,Initialize,1\n"
        "Property,Core,Camera,Camera\nProperty,Core,Focus,Z\n"
        "ConfigGroup,Channel,BF,Camera,Binning,1\n"
    )
    return config


def test_a_folder_that_fits_is_offered_and_loads(demo_config):
    with pytest.raises(AdapterError) as error:
        load_microscope(demo_config)
    demo = Path(mm_test_adapters.device_adapter_path()).resolve()
    assert demo in error.value.fitting
    assert "USB drive" not in str(error.value)
    assert load_microscope(demo_config, demo).getCameraDevice() == "Camera"


@pytest.mark.parametrize(("version", "is_newer"), [(71, False), (999, True)])
def test_a_folder_of_another_version_is_named_with_a_way_out(
    demo_config, tmp_path, monkeypatch, version, is_newer
):
    if not (compiler := shutil.which("cc")):
        pytest.skip("An adapter of another version needs a C compiler.")
    folder, source = tmp_path / "Micro-Manager", tmp_path / "adapter.c"
    folder.mkdir()
    source.write_text(f"long GetDeviceInterfaceVersion(void) {{ return {version}; }}")
    library = folder / "libmmgr_dal_DemoCamera.so.0"
    subprocess.run([compiler, "-shared", "-o", library, source], check=True)
    monkeypatch.setattr(connect, "find_micromanager", lambda return_first: [str(folder)])
    with pytest.raises(AdapterError, match="USB drive") as error:
        load_microscope(demo_config)
    assert f'"{folder}" has device interface version {version}.' in str(error.value)
    assert ("pip download" in str(error.value), error.value.fitting) == (is_newer, ())


def test_check_keeps_the_folder_that_works(demo_config, tmp_path, monkeypatch, command):
    kept, experiment = [], tmp_path / "experiment.yaml"
    monkeypatch.setattr(connect, "use_micromanager", kept.append)
    experiment.write_text(
        "sequence: {stage_positions: [[0, 0, 100]], channels: [BF]}\n"
        "focus: {channel: BF, z_limits: [0, 200], method: none, toward_sample: up}\n"
    )
    check = "check", experiment, "--config", demo_config
    status, text = command(*check, "--adapters", tmp_path / "empty")
    assert (status, "fits. To use it" in text, kept) == (2, True, [])
    monkeypatch.setattr(sys.stdin, "isatty", lambda: True)
    monkeypatch.setattr("typer.confirm", lambda *_, **__: True)
    status, text = command(*check)
    assert (status, "Ready to run" in text) == (0, True)
    (folder,) = kept
    assert list(folder.glob("*mmgr_dal_DemoCamera*"))


def test_the_console_stays_quiet_with_no_micro_manager(tmp_path):
    log = tmp_path / "core.log"
    environment = {k: v for k, v in os.environ.items() if k != "MICROMANAGER_PATH"}
    session = subprocess.run(
        [sys.executable, "-c", NAPARI_SESSION],
        cwd=tmp_path,
        env=environment | {"PYMM_LOG_FILE": str(log)},
        capture_output=True,
        text=True,
        check=True,
    )
    lines = session.stderr.splitlines()
    assert any("Run completed" in line for line in lines)
    others = [line for line in lines if "pymmcore-plus" in line or line.startswith("DEBUG")]
    assert others == []
    assert "mmcore install" not in session.stderr
    assert "pos_name" not in log.read_text(encoding="utf-8")


def test_a_log_that_cannot_be_rotated_costs_no_traceback_and_no_old_log(
    virtual, engine_for, tmp_path, monkeypatch, capsys, request
):
    log, logger = tmp_path / "core.log", logging.getLogger("pymmcore-plus")
    (tmp_path / "core.log.1").write_text("older")
    handler = RotatingFileHandler(log, maxBytes=500, backupCount=3, encoding="utf-8")
    request.addfinalizer(handler.close)
    scope = virtual()
    monkeypatch.setattr(logger, "handlers", [handler])

    def refuse_the_open_file(rename):
        def as_on_windows(source, *arguments, **options):
            if source == str(log):
                raise PermissionError(13, "The file is being used by another process")
            rename(source, *arguments, **options)

        return as_on_windows

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, refuse_the_open_file(getattr(os, name)))
    scope.core.mda.events.frameReady.connect(lambda: logger.warning("x" * 400))
    assert len(engine_for(scope, method="none").run().frames) == 8
    assert "Traceback" not in capsys.readouterr().err
    assert log.read_text(encoding="utf-8").count("x" * 400) == 8
    assert (tmp_path / "core.log.2").read_text() == "older"
