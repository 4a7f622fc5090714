import json
import threading

import numpy as np
import pytest

import napari_ipfs
from napari_ipfs.acquisition.planning.checks import check_experiment
from napari_ipfs.analysis import focus_by_visit
from napari_ipfs.focus import ImageInspector
from napari_ipfs.simulation import Fault

QUICK = {"time_points": 3, "watch_interval": 600, "method": "none"}


def warnings_of(scope, folder, change=lambda positions: None, **settings):
    positions = [
        {"name": f"P{p}", **scope.truth.position(p)._asdict()}
        for p in range(len(scope.scene.positions))
    ]
    change(positions)
    sequence = {"stage_positions": positions, **settings.pop("sequence", {})}
    experiment = scope.experiment(sequence=sequence, z_limits=(-500, 5000), **{**QUICK, **settings})
    run = napari_ipfs.run(experiment, core=scope.core, output=folder / "run", clock=scope.clock)
    return run, run.notices[run.notices["kind"] == "image"]


@pytest.mark.parametrize(
    ("scene", "settings"),
    [
        ({}, {"channels": ["GFP", "BF", "Phase"]}),
        ({}, {"channels": ["BF"]}),
        ({"sample": "colony", "objective": "40x"}, {"channels": ["BF"]}),
        ({"light": 0.03, "bit_depth": 12}, {}),
        ({"colour": True, "bit_depth": 8}, {}),
        ({"camera_dust": 10, "shading": 0.3}, {"channels": ["GFP", "BF"]}),
        ({}, {"sequence": {"z_plan": {"range": 120, "step": 60}}}),
    ],
)
def test_good_images_raise_no_alarm(virtual, tmp_path, scene, settings):
    _, notices = warnings_of(virtual(**scene), tmp_path, time_points=1, **settings)
    assert notices["message"].tolist() == []


def test_a_saturated_channel_is_named_at_once_and_then_grouped(virtual, tmp_path):
    run, notices = warnings_of(
        virtual(), tmp_path, channels=["GFP", {"config": "BF", "exposure": 500}]
    )
    first, rest = notices["message"]
    assert first.startswith('Channel "BF" is saturated at position "P0". 100% of the pixels')
    assert first.endswith("Lower the exposure or the light.")
    assert '"P1", "P2", "P3", "P4" and 1 more' in rest
    assert notices["time_s"].iloc[0] <= run.frames.query("position == 1")["time_s"].min()
    assert notices["time_point"].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("channel", "scene"),
    [("GFP", {}), ("Phase", {}), ("Phase", {"camera_dust": 10, "frame_shape": (256, 256)})],
)
def test_a_position_saved_far_out_of_focus(virtual, tmp_path, channel, scene):
    def defocus(positions):
        positions[2]["z"] -= 100

    _, notices = warnings_of(virtual(**scene), tmp_path, defocus, channels=[channel])
    (message,) = notices["message"]
    assert message.startswith(f'Channel "{channel}"')
    assert 'at position "P2".' in message
    assert "focus" in message


def test_a_fault_that_begins_later(virtual, tmp_path):
    _, notices = warnings_of(virtual(duration_s=1800, slide_removed=(0.5, 2)), tmp_path)
    assert notices["time_point"].tolist() == [2, 2]
    findings = [f for detail in notices["detail"] for f in json.loads(detail)["findings"]]
    assert [(f["position"], f["fault"]) for f in findings] == [(p, "dark") for p in range(6)]


def test_two_positions_at_one_place_are_found_before_anything_moves(virtual):
    scope = virtual()
    x, y, z = scope.truth.position(0)
    places = {"A": (x, y, z), "above": (x, y, z + 9), "beside": (x + 20, y, z), "B": (x + 1, y, z)}
    positions = [dict(zip("xyz", place, strict=True), name=name) for name, place in places.items()]
    experiment = scope.experiment(sequence={"stage_positions": positions})
    (warning,) = check_experiment(experiment, scope.core).warnings
    assert warning.startswith('Positions "A" and "B" are at the same place')
    assert "also" not in warning


def test_a_stage_that_reports_moves_and_stays(virtual, tmp_path, monkeypatch):
    scope = virtual()
    snap, place = scope.core.snapImage, scope.truth.position(0)

    def snap_at_one_place():
        asked = scope.core.getXYPosition()
        scope.core.setXYPosition(place.x, place.y)
        scope.core.waitForSystem()
        snap()
        scope.core.setXYPosition(*asked)
        scope.core.waitForSystem()

    def level(positions):
        for position in positions:
            position["z"] = place.z

    monkeypatch.setattr(scope.core, "snapImage", snap_at_one_place)
    _, notices = warnings_of(scope, tmp_path, level)
    first, rest = notices["message"]
    assert 'shows the same picture at position "P1" as at position "P0"' in first
    assert '"P2", "P3", "P4", "P5" as at position "P0"' in rest


def test_a_plate_that_fades_gives_few_warnings(virtual, tmp_path, monkeypatch):
    add, seen = ImageInspector.add, []

    def fade(inspector, position, channel, image, **options):
        seen.append(position)
        is_gone = position <= seen.count(position) - 1
        add(inspector, position, channel, np.zeros_like(image) if is_gone else image, **options)

    monkeypatch.setattr(ImageInspector, "add", fade)
    scope = virtual(frame_shape=(48, 48), positions=[(900 + 200 * p, 400) for p in range(12)])
    _, notices = warnings_of(scope, tmp_path, time_points=12)
    named = [[f["position"] for f in json.loads(d)["findings"]] for d in notices["detail"]]
    assert named == [[0], [1], [2], [3], [4, 5, 6, 7], [8, 9, 10, 11]]


def test_a_check_that_fails_does_not_end_the_run(virtual, tmp_path, monkeypatch):
    monkeypatch.setattr(ImageInspector, "add", lambda *_, **__: 1 / 0)
    run, notices = warnings_of(virtual(), tmp_path)
    assert len(run.frames) == 18
    assert notices["message"].str.contains("could not be checked").tolist() == [True]


@pytest.mark.parametrize("sequenceable", [False, True])
def test_a_slow_check_does_not_keep_the_light_on(virtual, tmp_path, monkeypatch, sequenceable):
    scope = virtual(positions=[(900, 400)], sequenceable=sequenceable)
    is_stack_taken, checks = threading.Event(), []
    scope.core.mda.events.eventStarted.connect(is_stack_taken.clear)
    scope.core.mda.events.frameReady.connect(
        lambda _, event: is_stack_taken.set() if event.index["z"] == 4 else None
    )
    monkeypatch.setattr(
        ImageInspector, "add", lambda *_, **__: checks.append(is_stack_taken.wait(5))
    )
    sequence = {"z_plan": {"range": 8, "step": 2}, "keep_shutter_open_across": ["z"]}
    warnings_of(scope, tmp_path, sequence=sequence)
    assert checks == [True] * 15


def test_a_fault_that_returns_is_warned_of_again_after_a_resume(virtual, tmp_path):
    scope = virtual(frame_shape=(64, 64), positions=[(900, 400)])
    scope.faults = [Fault("dark_frame", between=(-1, 300))]
    run, _ = warnings_of(scope, tmp_path, time_points=12)
    assert focus_by_visit(run)["image_fault"].iloc[[0, -1]].tolist() == ["dark", ""]
    scope.faults = [Fault("dark_frame")]
    change = napari_ipfs.PlanChange(add_time_points=1)
    run = napari_ipfs.resume(run.path, core=scope.core, clock=scope.clock, change=change)
    notices = run.notices.query("kind == 'image'")
    assert [json.loads(each)["code"] for each in notices["detail"]] == ["dark", "ended", "dark"]
