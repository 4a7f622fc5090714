"""Changing the plan of a run: in a pause, on a resume, and by editing its experiment.yaml."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import yaml
import yaozarrs

import napari_ipfs
from napari_ipfs import (
    Experiment,
    FocusEngine,
    InputError,
    MarkerError,
    PlanChange,
    StorageError,
    open_run,
    resume,
)
from napari_ipfs.analysis import focus_errors, write_report
from napari_ipfs.simulation import DriftTrace, Scene, VirtualClock, VirtualMicroscope
from napari_ipfs.storage import export_ome_tiff
from tests.acquisition.mid_run import on_frame, while_paused
from tests.audit import indices, lost_frames, misfiled_frames, unsafe_moves

STACK = {"z_plan": {"range": 2, "step": 1}}
SCENE = Scene(frame_shape=(96, 96), trace=DriftTrace(([0, 36000], [0, 60])))


def visits(run):
    return run.frames.groupby("position")["time_point"].apply(lambda t: sorted(set(t))).to_dict()


def edit_file(run, edit):
    path = run.path / "experiment.yaml"
    data = yaml.safe_load(path.read_text(encoding="utf-8"))
    edit(data)
    path.write_text("# edited\n" + yaml.safe_dump(data), encoding="utf-8")


def messages(run, level="info"):
    return " ".join(run.notices.query("kind == 'plan changed' and level == @level")["message"])


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    scope = VirtualMicroscope(SCENE)
    experiment = scope.experiment(time_points=2, positions=2, watch_interval=600)
    folder = tmp_path_factory.mktemp("finished") / "run"
    return napari_ipfs.run(experiment, core=scope.core, output=folder, clock=scope.clock).path


@pytest.fixture
def finished(template, tmp_path):
    """A completed run of two time points and two positions, and its microscope a little later."""
    scope = VirtualMicroscope(SCENE, clock=VirtualClock(start_s=700), stage_um=(900, 400, 1350))
    return scope, open_run(shutil.copytree(template, tmp_path / "run"))


def go_on(scope, run, **change):
    return resume(run.path, core=scope.core, clock=scope.clock, change=PlanChange(**change))


@pytest.mark.parametrize("follow_sample", [None, {}])
def test_every_change_in_a_pause_survives_a_resume(engine_for, tmp_path, follow_sample):
    scope = VirtualMicroscope(SCENE)
    stack = {"z_plan": {"range": 4, "step": 1}}
    engine = engine_for(scope, sequence=stack, follow_sample=follow_sample)
    on_frame(scope, engine.pause, t=1, p=1, z=4)
    on_frame(scope, engine.cancel, t=3, p=2, z=1)
    with while_paused(engine):
        early = open_run(tmp_path / "run")
        new = scope.truth.position(2)._asdict() | {"name": "new"}
        engine.change_plan(PlanChange(add_time_points=2, interval=300))
        engine.change_plan(PlanChange(add_positions=[new], drop_positions=["Pos0"]))
    assert engine.status.time_point_count == early.layout.time_point_count == 6
    run = resume(early.path, core=scope.core, clock=scope.clock)

    assert visits(early) == {0: [0, 1], 1: [0, 1, 2, 3, 4, 5], 2: [2, 3, 4, 5]}
    assert np.diff(run.time_points["due_s"]) == pytest.approx([600, 300, 300, 300, 300])
    assert lost_frames(run) == misfiled_frames(run, scope.truth.frames) == []
    assert unsafe_moves(run, scope.truth.moves) == []
    assert indices(run.skipped) == [(3, 2, 0, plane) for plane in (2, 3, 4)]
    errors_um = scope.truth.sample_frames["focus_error_um"]
    assert (errors_um - errors_um.round()).abs().max() < 0.2
    assert errors_um[-5:].mean() == pytest.approx(0, abs=0.2)
    assert "6 time points in place of 4; the interval is 5 min" in messages(run)
    assert 'position "new" is added; position "Pos0" is dropped' in messages(run)
    assert Experiment.from_file(run.path / "experiment.yaml") == run.experiment
    assert [p.name for p in run.experiment.sequence.stage_positions] == ["Pos1", "new"]
    for image in run.path.glob("*/*.ome.zarr"):
        yaozarrs.validate_zarr_store(image)
    assert run.marker_images(0).any(axis=(1, 2)).compute().tolist() == [True] * 6
    assert [len(tifffile.imread(path)) for path in export_ome_tiff(run, tmp_path)] == [2, 6, 6]
    if follow_sample is None:
        assert set(focus_errors(run)["position"]) == {0, 1, 2}
        assert "is dropped" in write_report(run).read_text(encoding="utf-8")
    else:
        assert run.sample_focus.query("position == 2")["measured"].sum() >= 2


def test_a_position_dropped_within_a_time_point_is_not_visited_again(virtual, engine_for, tmp_path):
    scope = virtual()
    engine = engine_for(scope, time_points=3, positions=3, method="none")
    on_frame(scope, engine.pause, t=1, p=0)
    with while_paused(engine):
        engine.change_plan(PlanChange(drop_positions=[1], add_positions=[(0, 0, 1400)]))
    run = open_run(tmp_path / "run")
    assert visits(run) == {0: [0, 1, 2], 1: [0], 2: [0, 1, 2], 3: [2]}
    assert (indices(run.skipped), lost_frames(run)) == ([(1, 1, 0, 0)], [])
    assert run.summary.outcome == "completed"


def test_a_finished_run_gets_more_time_points(finished):
    scope, run = finished
    before = run.images(1).compute()
    with pytest.raises(InputError, match=r"is complete.*add time points"):
        go_on(scope, run, drop_positions=[0])
    assert scope.truth.moves.empty
    go_on(scope, run, add_time_points=2)
    assert str(run.summary).startswith("Run completed: 4 of 4 time points, 8 frames taken, 0 skip")
    np.testing.assert_array_equal(run.images(1)[:2], before)
    assert np.diff(run.time_points["due_s"]) == pytest.approx([600] * 3)
    assert scope.truth.sample_frames["focus_error_um"].abs().max() < 0.2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"add_time_points": -1}, "whole number"),
        ({"add_time_points": 10**7}, "more than 1,000,000 time points"),
        ({"interval": float("nan")}, "interval cannot be"),
        ({"add_positions": [(900, 400, 9000)]}, "outside z_limits"),
        ({"add_positions": [(9e6, 400, 1400)]}, "more than a stage travels"),
        ({"add_positions": [{"x": 900, "y": 400}]}, "needs an X, a Y and a Z"),
        ({"add_positions": [{"x": 1, "y": 2, "z": 1400, "sequence": STACK}]}, "same channels"),
        ({"add_positions": [{"x": 1, "y": 2, "zz": 1400}]}, "zz"),
        ({"drop_positions": [2]}, 'no position "2"'),
    ],
)
def test_a_bad_change_is_refused_before_anything_moves(finished, change, words):
    scope, run = finished
    with pytest.raises(InputError, match=words):
        go_on(scope, run, **{"add_time_points": 1, **change})
    assert scope.truth.moves.empty
    assert (run.summary.outcome, run.manifest.revisions) == ("completed", ())


def test_more_time_points_must_fit_on_the_disk(finished, monkeypatch):
    scope, run = finished
    usage = shutil.disk_usage(run.path)._replace(free=30_000_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(InputError, match="Free some space"):
        go_on(scope, run, add_time_points=1000)


def test_an_edited_file_is_applied_once_and_kept_as_written(finished):
    scope, run = finished

    def edit(data):
        data["sequence"]["time_plan"] = {"interval": "4 min", "loops": 4}
        data["sequence"]["stage_positions"].append(
            scope.truth.position(2)._asdict() | {"name": "C"}
        )
        del data["sequence"]["stage_positions"][0]

    edit_file(run, edit)
    go_on(scope, run)
    assert (run.path / "experiment.yaml").read_text(encoding="utf-8").startswith("# edited")
    edit_file(run, lambda data: data["sequence"]["time_plan"].update(loops=5))
    go_on(scope, run, add_time_points=1)
    assert visits(run) == {0: [0, 1], 1: [0, 1, 2, 3, 4, 5], 2: [2, 3, 4, 5]}
    assert [position.name for position in run.layout.positions] == ["Pos0", "Pos1", "C"]
    assert np.diff(run.time_points["due_s"]) == pytest.approx([600, 240, 240, 240, 240])
    assert scope.truth.sample_frames["focus_error_um"].abs().max() < 0.3
    assert (lost_frames(run), messages(run, "warning")) == ([], "")


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda d: d["focus"].update(max_drift=7), r"focus\.max_drift \(it was"),
        (lambda d: d["markers"][0].update(z=1301), r"markers\[0\]\.z"),
        (lambda d: d["sequence"]["channels"][0].update(z_offset=1), r"channels\[0\]\.z_offset"),
        (lambda d: d["sequence"].update(STACK), r"sequence\.z_plan"),
        (lambda d: d["sequence"]["stage_positions"][0].update(z=1399), 'coordinates of.*"Pos0"'),
        (lambda d: d["sequence"]["stage_positions"][1].update(x=0), 'coordinates of.*"Pos1"'),
        (lambda d: d["sequence"]["stage_positions"][1].update(name="B"), 'name of.*"Pos1"'),
        (lambda d: d["sequence"]["stage_positions"].reverse(), "order of the positions"),
        (lambda d: d["sequence"]["time_plan"].update(loops=1), "because 2 have begun"),
        (lambda d: d.pop("focus"), "delete that file"),
    ],
)
def test_an_edit_that_cannot_be_applied_is_refused_by_name(finished, edit, words):
    scope, run = finished
    edit_file(run, edit)
    with pytest.raises(InputError, match=f"experiment.yaml.*{words}"):
        go_on(scope, run, add_time_points=1)
    assert scope.truth.moves.empty


def test_a_file_edited_while_the_run_goes_on_is_never_ignored(virtual, engine_for, tmp_path):
    scope = virtual()
    engine = engine_for(scope, time_points=9, method="none")
    on_frame(scope, engine.pause, t=1, p=1)
    with while_paused(engine):
        run = open_run(tmp_path / "run")
        edit_file(run, lambda data: data["sequence"]["time_plan"].update(loops=3))
        on_frame(scope, lambda: edit_file(run, lambda d: d["focus"].update(max_drift=7)), t=2, p=0)
    assert (run.summary.outcome, len(run.frames), run.images(0).shape[0]) == ("completed", 6, 3)
    assert "edits were not applied" in messages(run, "warning")


def test_a_change_is_refused_outside_a_pause_and_reported_if_lost(virtual, engine_for, tmp_path):
    scope = virtual()
    engine = engine_for(scope, method="none")
    with pytest.raises(InputError, match="Pause the run"):
        engine.change_plan(PlanChange(add_time_points=1))
    on_frame(scope, engine.pause, t=1, p=1)
    with while_paused(engine):
        with pytest.raises(InputError, match="nothing to image"):
            engine.change_plan(PlanChange(drop_positions=[0, 1]))
        engine.change_plan(PlanChange(add_time_points=1))
        engine.cancel()
    run = open_run(tmp_path / "run")
    assert run.layout.time_point_count == 4
    assert "before this change took effect: the run has 5" in messages(run, "warning")


def test_tiles_are_added_and_dropped_in_the_sequences_order(virtual, engine_for):
    scope = virtual()
    sequence = {"grid_plan": {"rows": 1, "columns": 2}, "axis_order": "tcpgz"}
    channels = ["GFP", {"config": "BF", "acquire_every": 2}]
    run = engine_for(
        scope, time_points=1, positions=1, method="none", sequence=sequence, channels=channels
    ).run()
    place = scope.truth.position(1)
    go_on(scope, run, add_time_points=1, interval=60, add_positions=[place], drop_positions=[1])
    go_on(scope, run, add_time_points=1)
    assert indices(run.frames)[4:] == [
        *((1, p, 0, 0) for p in (0, 2, 3)),
        *((2, p, c, 0) for c in (0, 1) for p in (0, 2, 3)),
    ]
    assert lost_frames(run) == misfiled_frames(run, scope.truth.frames) == []


def test_a_position_that_is_dropped_and_added_again_is_no_repeat(finished):
    scope, run = finished
    go_on(
        scope, run, add_time_points=1, drop_positions=[1], add_positions=[scope.truth.position(1)]
    )
    assert visits(run) == {0: [0, 1, 2], 1: [0, 1], 2: [2]}
    assert run.notices.query("kind in ['check', 'image']").empty


def test_chosen_carriers_are_added_and_dropped_with_their_positions(virtual, engine_for):
    # Every position is on the right dish, but nearer to the marker of the left one.
    scope = virtual(
        frame_shape=(64, 64),
        markers=((0, 0), (9000, 0)),
        positions=((3000, 0), (3400, 0)),
        carriers=(
            {"name": "left", "centre": (0, 0)},
            {"name": "right", "centre": (4000, 0), "settling": -60},
        ),
    )
    experiment = scope.experiment(time_points=2, positions=1, watch_interval=600)
    experiment = experiment.model_copy(update={"position_carriers": {"Pos0": "right"}})
    run = engine_for(scope, experiment).run()
    edit_file(run, lambda data: data.update(position_carriers={"Pos0": "left"}))
    with pytest.raises(InputError, match='the carrier of position "Pos0"'):
        go_on(scope, run, add_time_points=1)

    def add(data):
        data["sequence"]["stage_positions"] += [scope.truth.position(1)._asdict() | {"name": "B"}]
        data["position_carriers"] = {"Pos0": "right", "B": "right"}

    edit_file(run, add)
    go_on(scope, run, add_time_points=1, drop_positions=["Pos0"])
    go_on(scope, run, add_time_points=1)
    assert visits(run) == {0: [0, 1], 1: [2, 3]}
    assert scope.truth.sample_frames["focus_error_um"].abs().max() < 0.4
    assert run.experiment.position_carriers == {"B": "right"}
    assert run.manifest.position_carriers == {"Pos0": "right", "B": "right"}


@pytest.mark.parametrize("fails_at", ["run.json", "experiment.yaml", "p0002.ome.zarr"])
def test_a_change_that_is_cut_short_is_whole_or_absent(finished, monkeypatch, fails_at):
    scope, run = finished
    rename = Path.replace

    def fail(source, target):
        if fails_at in target.parts:
            raise OSError(30, "Read-only file system")
        rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", fail)
        with pytest.raises(StorageError):
            go_on(scope, run, add_time_points=1, add_positions=[scope.truth.position(2)])
    go_on(scope, run)
    count = 2 if fails_at == "run.json" else 3
    assert [run.images(p).shape[0] for p in range(len(run.layout.positions))] == [count] * count
    assert (run.summary.outcome, lost_frames(run)) == ("completed", [])


def test_a_version_1_run_can_be_changed(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "released/v1/lock", tmp_path / "run")
    scope = VirtualMicroscope(
        Scene(frame_shape=(64, 64)), clock=VirtualClock(start_s=5000), stage_um=(900, 400, 1351.7)
    )
    run = open_run(folder)
    go_on(scope, run, add_time_points=1, add_positions=[scope.truth.position(1)])
    assert (visits(run), lost_frames(run)) == ({0: [0, 1, 2, 3], 1: [2, 3]}, [])
    assert run.images(0)[:, 0].any(axis=(2, 3)).all().compute()
    assert run.images(1)[2:, 0].any(axis=(2, 3)).all().compute()
    assert run.manifest.format_version == 3


@pytest.mark.parametrize("way", ["run", "resume"])
def test_a_run_that_failed_to_learn_its_marker_starts_again(virtual, tmp_path, way):
    scope, folder = virtual(), tmp_path / "run"
    good = scope.experiment(time_points=2, positions=1, watch_interval=600)
    blank = good.markers[0].model_copy(update={"x": -4000, "y": -4000})
    with pytest.raises(MarkerError):
        FocusEngine(
            scope.core, good.model_copy(update={"markers": (blank,)}), folder, clock=scope.clock
        ).run()
    if way == "run":
        run = napari_ipfs.run(good, core=scope.core, output=folder, clock=scope.clock)
    else:
        good.to_file(folder / "experiment.yaml")
        run = resume(folder, core=scope.core, clock=scope.clock)
    assert (run.experiment, run.summary.outcome, lost_frames(run)) == (good, "completed", [])
    assert open_run(folder / "earlier" / "attempt_1").summary.outcome == "errored"
    with pytest.raises(FileExistsError):
        napari_ipfs.run(good, core=scope.core, output=folder, clock=scope.clock)
