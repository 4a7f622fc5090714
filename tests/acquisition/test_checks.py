import shutil
from datetime import datetime

import pytest
from pymmcore_plus import FocusDirection

from napari_ipfs import InputError, MarkerError
from napari_ipfs.acquisition.planning.checks import check_experiment

HERE = {"x": 900, "y": 400, "z": 1400}
STACK = {"range": 2, "step": 1}
LOCK = {"device": "Filter", "switch_property": "Label", "status_property": "State"}
REFUSALS = [
    ({"channels": ["GPF"]}, 'no "Channel" preset "GPF". Did you mean "GFP"'),
    ({"channel": {"group": "Chanel", "config": "BF"}}, 'Did you mean "Channel"'),
    ({"hardware": {"focus_drive": "ZDrive"}}, 'no Z drive "ZDrive"'),
    ({"hardware": {"stack_drive": "Z"}}, "both the stack drive and the focus drive"),
    ({"hardware": {"lock": {"device": "PFS"}}}, 'no device "PFS"'),
    ({"hardware": {"lock": LOCK}}, 'no Label value "On"'),
    ({"toward_sample": None}, "Set focus.toward_sample"),
    ({"z_limits": (1310, 1500)}, "Marker 0 would be imaged at Z = 1300"),
    ({"z_limits": (1200, 1350)}, 'Position "Pos0" would be imaged'),
    ({"sequence": {"z_plan": {"range": 400, "step": 100}}}, "outside z_limits"),
    ({"channels": [{"config": "GFP", "z_offset": 200}]}, "outside z_limits"),
    ({"sequence": {"stage_positions": [{"x": 1, "y": 2}], "z_plan": STACK}}, "has no Z"),
    ({"sequence": {"stage_positions": [{"z": 1400}]}}, "has no X or no Y"),
    ({"sequence": {"axis_order": "ptcz"}}, "puts positions before time"),
    ({"sequence": {"axis_order": "tpc", "z_plan": STACK}}, 'leaves out "z"'),
    ({"time_points": 10**9}, "more than 1,000,000 time points"),
    ({"sequence": {"z_plan": {"range": 10, "step": 1e-9}}}, "planes in a stack"),
    ({"sequence": {"grid_plan": {"rows": 10**5, "columns": 10**5}}}, "100,000 positions"),
    ({"sequence": {"setup": {"z_pos": 1400}}}, "stage position"),
    ({"channel": {"group": "Objective", "config": "40x"}}, "changes the objective"),
    ({"positions": 0, "method": "none"}, "nothing to image"),
    (
        {"sequence": {"stage_positions": [HERE | {"properties": [("Lazer", "Power", 1)]}]}},
        'no device "Lazer"',
    ),
    (
        {
            "sequence": {
                "stage_positions": [HERE | {"sequence": {"time_plan": {"interval": 1, "loops": 2}}}]
            }
        },
        "time plan of its own",
    ),
]


@pytest.mark.parametrize(("settings", "message"), REFUSALS, ids=[m for _, m in REFUSALS])
def test_bad_settings_are_refused_before_anything_moves(
    virtual, engine_for, tmp_path, settings, message
):
    scope = virtual()
    with pytest.raises(InputError, match=message):
        engine_for(scope, **settings)
    assert scope.truth.moves.empty
    assert scope.truth.frames.empty
    assert not (tmp_path / "run").exists()


def test_a_direction_that_contradicts_the_configuration_is_refused(virtual, engine_for):
    scope = virtual()
    scope.core.setFocusDirection("Z", FocusDirection.AwayFromSample)
    with pytest.raises(InputError, match='"up", but the configuration says "down"'):
        engine_for(scope)


def test_a_preset_that_moves_a_drive_is_refused(demo_core, virtual):
    demo_core.defineConfig("Channel", "GFP", "Z", "Position", "250")
    errors = check_experiment(virtual().experiment(), demo_core).errors
    assert ['moves "Z"' in str(error) for error in errors] == [True]


def test_too_little_disk_is_refused(virtual, engine_for, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=30_000_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(InputError, match=r"0\.03 GB free"):
        engine_for(virtual(), time_points=1000)


def test_a_folder_that_cannot_be_written_is_refused(virtual, tmp_path):
    scope = virtual()
    (tmp_path / "file").write_text("")
    findings = check_experiment(scope.experiment(), scope.core, tmp_path / "file" / "run")
    assert "cannot be written" in str(findings.errors[0])


def test_an_existing_folder_is_never_written_into(virtual, engine_for, tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / "experiment.yaml").write_text("mine")
    with pytest.raises(FileExistsError, match="never overwritten"):
        engine_for(virtual())
    assert [path.read_text() for path in (tmp_path / "run").iterdir()] == ["mine"]


def test_a_marker_that_is_not_there_stops_the_run_before_the_sample(virtual, engine_for):
    scope = virtual(mark_hidden=(0, 1))
    with pytest.raises(MarkerError, match="Marker 0"):
        engine_for(scope).run()
    assert scope.truth.sample_frames.empty


def test_a_microscope_with_no_shutter_runs(demo_core, virtual, tmp_path):
    from napari_ipfs import run

    demo_core.setShutterDevice("")
    sequence = {"stage_positions": [(0, 0, 10)]}
    experiment = virtual().experiment(
        time_points=1, method="none", z_limits=(0, 20), sequence=sequence
    )
    assert len(run(experiment, core=demo_core, output=tmp_path / "run").frames) == 1


def test_the_estimate_is_close_to_the_run(virtual, engine_for):
    scope = virtual()
    experiment = scope.experiment(time_points=6, positions=2, method="scan", watch_interval=120)
    estimate = check_experiment(experiment, scope.core).estimate
    result = engine_for(scope, experiment).run()
    size = sum(path.stat().st_size for path in result.path.rglob("*") if path.is_file())
    assert estimate.frame_count == len(result.frames)
    assert estimate.duration_s == pytest.approx(result.frames["time_s"].max(), rel=0.01)
    assert estimate.marker_frames == pytest.approx(len(result.curves), rel=0.2)
    assert estimate.size_bytes == pytest.approx(size, rel=0.3)
    assert estimate.fastest_drift_um_per_s == pytest.approx(5 / (120 + 21 * 0.3))


def test_the_estimate_of_a_single_frame_is_in_the_singular(virtual):
    scope = virtual()
    estimate = check_experiment(scope.experiment(time_points=1, positions=1), scope.core).estimate
    duration, size, *_ = estimate.describe()
    assert duration.endswith(", 1 time point")
    assert size.endswith(", 1 frame")


def test_channels_of_one_name_keep_their_two_sizes(virtual, engine_for):
    scope = virtual()
    scope.core.defineConfig("Binned", "GFP", "Camera", "Binning", "2")
    channels = ["GFP", {"group": "Binned", "config": "GFP"}]
    run = engine_for(scope, channels=channels, time_points=1).run()
    assert [run.images(0, channel).shape[-1] for channel in (0, 1)] == [96, 48]


def test_a_preset_that_switches_the_hardware_lock_on_is_refused(virtual, engine_for):
    scope = virtual(hardware_lock=True)
    scope.core.defineConfig("Channel", "GFP", "PFS", "State", "On")
    with pytest.raises(InputError, match='switches "PFS" on'):
        engine_for(scope)


def test_several_places_need_an_xy_stage(virtual, demo_core):
    demo_core.setXYStageDevice("")
    (error,) = check_experiment(virtual().experiment(), demo_core).errors
    assert "no XY stage" in str(error)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"interval": 2}, "Lengthen the interval"),
        ({"positions": 0, "sequence": {"channels": ["GFP"]}}, "only the markers are imaged"),
        ({"hardware": {"focus_drive": None, "stack_drive": None}}, "several Z drives"),
        ({"sequence": {"autofocus_plan": {"axes": ["p"]}}}, "set hardware.lock"),
        ({"channel": {"group": "Binned", "config": "BF"}}, "sets Camera-Binning"),
        ({"z_limits": (1298, 1500)}, "closer than z_range to a Z limit"),
    ],
)
def test_doubtful_settings_are_warned_of(virtual, settings, message):
    scope = virtual(piezo=True)
    scope.core.defineConfig("Binned", "BF", "Camera", "Binning", "2")
    assert check_experiment(scope.experiment(), scope.core).warnings == []
    (warning,) = check_experiment(scope.experiment(**settings), scope.core).warnings
    assert message in warning


def test_a_missing_direction_hides_no_other_error(virtual):
    scope = virtual()
    experiment = scope.experiment(toward_sample=None, channels=["GPF"], z_limits=(1310, 1500))
    direction, channel, limits = map(str, check_experiment(experiment, scope.core).errors)
    assert "Set focus.toward_sample" in direction
    assert '"GPF"' in channel
    assert "outside z_limits" in limits


def test_a_drive_that_cannot_be_reached_is_named(virtual, engine_for, monkeypatch):
    scope = virtual()
    monkeypatch.setattr("os.path.lexists", lambda path: False)
    with pytest.raises(InputError, match=r"cannot be reached\. Connect the drive"):
        engine_for(scope)


def test_the_estimate_counts_the_planes_that_a_scan_takes(virtual, engine_for):
    scope = virtual()
    experiment = scope.experiment(time_points=2, positions=1, method="scan", z_step=0.3)
    estimate = check_experiment(experiment, scope.core, None).estimate
    assert engine_for(scope, experiment).run().drift["frame_count"].iloc[-1] == 33
    assert estimate.measurement_s == pytest.approx(33 * 0.3)


def test_the_estimate_gives_the_end_and_the_light_dose_on_the_cells(virtual):
    scope = virtual()
    channels = [
        {"config": "GFP", "exposure": 100},
        {"config": "BF", "exposure": 10, "acquire_every": 2},
    ]
    stack = {"z_plan": {"range": 4, "step": 1}}
    experiment = scope.experiment(time_points=65, interval=3600, channels=channels, sequence=stack)
    estimate = check_experiment(experiment, scope.core).estimate
    assert estimate.sample_exposure_s == pytest.approx({"GFP": 65 * 5 * 0.1, "BF": 33 * 5 * 0.01})
    lines = estimate.describe(datetime(2026, 1, 9, 17, 0))
    assert "If started now, it ends on Monday 12 January at 09:00" in lines
