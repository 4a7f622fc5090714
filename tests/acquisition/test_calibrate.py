"""`calibrate`, its command, its file and the replay of that file."""

import numpy as np
import pytest

from napari_ipfs import Calibration, DeviceError, InputError, MarkerError, calibrate, run
from napari_ipfs.cancel import Canceled, CancelToken
from napari_ipfs.simulation import Fault, ReplayedMicroscope, Scene, VirtualMicroscope

WORN = Scene(
    frame_shape=(96, 96),
    backlash=5,
    z_repeatability=0.04,
    xy_repeatability=0.4,
    z_settle_s=0.5,
    xy_settle_s=1.8,  # longer than the wait for the lamp, which would hide it
    lamp_settle_s=0.4,
    sequenceable=True,
    trigger="none",
    hardware_lock=True,
    lock_quirks=("offset_echoed",),
)


def calibrated(scope, **arguments):
    experiment = scope.experiment(positions=2, hardware={"lamp_settle_time": 0})
    return calibrate(experiment, core=scope.core, clock=scope.clock, **arguments)


@pytest.fixture(scope="module")
def worn():
    return calibrated(VirtualMicroscope(WORN))


def test_a_good_microscope_passes_inside_its_limits_and_is_given_back(virtual):
    scope, steps = virtual(sequenceable=True, hardware_lock=True, toward_sample="down"), []
    scope.core.setConfig("Channel", "GFP")
    low, high = scope.experiment().focus.z_limits
    found = calibrated(scope, on_progress=lambda done, step: steps.append(done))
    assert found.is_good, found.findings
    assert found.z_backlash_um == pytest.approx(0.3, abs=0.05)
    assert max(found.z_repeatability_um, found.z_accuracy_um, found.xy_accuracy_um) < 0.05
    assert (found.sequencing, found.hardware_lock.obeys_offset) == ("steps", True)
    assert found.hardware == scope.experiment().hardware
    assert found.duration_s < 300
    assert steps == sorted(set(steps))
    assert scope.truth.moves["z_um"].between(low, high).all()
    assert scope.truth.sample_frames.empty
    assert scope.core.getCurrentConfig("Channel") == "GFP"
    assert not scope.core.getShutterOpen()
    assert scope.core.getPosition("PFSOffset") == 0


def test_the_faults_of_a_worn_microscope_are_measured_and_named(worn):
    assert worn.z_backlash_um == pytest.approx(5, abs=0.1)
    assert worn.z_repeatability_um == pytest.approx(0.04, rel=0.5)
    assert worn.xy_repeatability_um == pytest.approx(0.4, rel=0.5)
    hardware = worn.hardware
    assert hardware.run_up > 5
    assert not hardware.sequencing
    assert 0.2 <= hardware.z_settle_time <= 0.8
    assert 1 <= hardware.xy_settle_time <= 1.9
    assert 0.35 <= hardware.lamp_settle_time <= 0.8
    assert worn.verdict == "Check these before a run: hardware sequences, hardware lock."


def test_the_file_is_replayed_with_the_mark_and_the_faults(worn, tmp_path):
    worn.save(tmp_path / "scope.npz")
    loaded = Calibration.load(tmp_path / "scope.npz")
    assert loaded.model_dump_json() == worn.model_dump_json()
    scope = ReplayedMicroscope(tmp_path / "scope.npz", seed=5, drift_per_hour=6)
    scope.core.snapImage()
    recorded = worn.stack[np.argmin(np.abs(worn.depths_um))]
    assert np.corrcoef(scope.core.getImage().ravel(), recorded.ravel())[0, 1] > 0.98
    assert (scope.scene.trigger, scope.scene.lock_quirks) == ("none", ("offset_echoed",))
    hardware = loaded.hardware.model_dump() | {"lock": None}
    experiment = scope.experiment(time_points=3, positions=1, hardware=hardware, watch_interval=600)
    run(experiment, core=scope.core, output=tmp_path / "run", clock=scope.clock)
    first, *later = scope.truth.sample_frames.itertuples()
    # The first time point is imaged where it was saved, so the drift of the start remains in it.
    assert first.focus_error_um == pytest.approx(-6 * first.time_s / 3600, abs=0.1)
    assert max(abs(frame.focus_error_um) for frame in later) < 0.15


@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_file_is_refused(worn, tmp_path, kept):
    path = tmp_path / "scope.npz"
    worn.save(path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match="cannot be read as a calibration"):
        Calibration.load(path)


@pytest.mark.parametrize(
    ("scene", "error"), [({}, Canceled), ({"mark_hidden": (0, 1)}, MarkerError)]
)
def test_a_cancel_or_a_bad_mark_leaves_the_microscope_dark_and_parked(virtual, scene, error):
    scope, cancel = virtual(**scene), CancelToken()
    with pytest.raises(error):
        calibrated(scope, cancel=cancel, on_progress=lambda done, _: done > 0.1 and cancel.cancel())
    assert not scope.core.getShutterOpen()
    assert scope.core.getAutoShutter()
    before_um, parked_um = scope.truth.moves["z_um"].iloc[-2:]
    assert before_um - parked_um > 25


@pytest.mark.parametrize(("device", "call"), [("Camera", 3), ("Z", 8)])
def test_a_call_that_never_returns_ends_it_in_the_dark(virtual, device, call):
    scope = virtual(faults=[Fault("hang", device=device, calls=[call])])
    with pytest.raises(DeviceError, match=f'"{device}" has not answered.*The light is off') as end:
        calibrated(scope)
    assert not scope.core.getShutterOpen()
    if device == "Camera":
        assert scope.core.getPosition("Z") < 1275
    else:
        assert "Could not back the objective off" in str(end.value)
    scope.faults = []


def test_the_command_prints_settings_and_overwrites_nothing(worn, command, monkeypatch, tmp_path):
    scope = VirtualMicroscope(WORN)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("napari_ipfs.cli.calibration.load_microscope", lambda config: scope.core)
    monkeypatch.setattr("napari_ipfs.cli.calibration.calibrate", lambda *_, **__: worn)
    scope.experiment().to_file("e.yaml")
    arguments = "calibrate", "e.yaml", "--config", "s.cfg", "--output", "c.npz", "--plots", "c.png"
    status, output = command(*arguments)
    assert status == 3
    assert "trigger cable" in output
    assert f"run_up: {worn.hardware.run_up}" in output
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")
    assert Calibration.load("c.npz").findings == worn.findings
    status, output = command(*arguments)
    assert (status, "exists already" in output) == (2, True)
