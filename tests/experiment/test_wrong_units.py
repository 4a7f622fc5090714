"""Values in the wrong unit, and damaged text, are refused by name before anything moves."""

import json

import pytest

from napari_ipfs import Experiment, InputError, MarkerError, read_positions
from napari_ipfs.acquisition.planning.checks import check_experiment
from napari_ipfs.experiment import Draft, parse_experiment, to_builtin
from tests.tracking.toy_view import ToyView


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"z_range": 5e-6, "z_step": 5e-7}, "focus.z_range: It is 5e-06 µm"),
        ({"z_range": 5000, "z_step": 500}, "focus.z_range: .* at most 1000 µm"),
        ({"max_drift": 0.05}, "focus.max_drift"),
        ({"xy_search_radius": 300_000}, "focus.xy_search_radius"),
        ({"follow_sample": {"max_offset": 1e-5}}, "focus.follow_sample.max_offset"),
        ({"hardware": {"lamp_settle_time": 500}}, "hardware.lamp_settle_time: It is 500 s"),
        ({"sequence": {"z_plan": {"range": 4e-6, "step": 1e-6}}}, "step of 1e-06 µm"),
        ({"sequence": {"channels": [{"config": "GFP", "exposure": 5e7}]}}, "gave it in ms"),
    ],
)
def test_a_value_in_the_wrong_unit_opens_but_does_not_run(virtual, engine_for, settings, words):
    scope = virtual()
    experiment = scope.experiment(time_points=2, **settings)
    assert Experiment.model_validate(to_builtin(experiment)) == experiment
    with pytest.raises(InputError, match=words):
        engine_for(scope, experiment).run()
    assert scope.truth.frames.empty


def test_the_form_marks_such_a_value():
    assert list(Draft().with_focus(z_range=5e-6, z_step=5e-7).problems()) == [
        "focus.z_range",
        "focus.z_step",
    ]


def test_the_survey_of_a_marker_ends_even_if_it_gets_nowhere():
    view = ToyView(side=64)
    with pytest.raises(MarkerError, match="nothing that changes with focus"):
        view.lock(z_range=5e-7, z_step=5e-8).learn()
    assert len(view.visits) < 100


@pytest.mark.parametrize(
    ("own", "key"),
    [
        ({"setup": {"exposure": 5}}, "setup"),
        (
            {"channels": ["GFP", "BF"], "z_plan": {"relative": [0]}, "axis_order": "zc"},
            "axis_order",
        ),
        ({"channels": ["GFP", "BF"], "z_plan": {"relative": [0]}, "axis_order": "cz"}, None),
    ],
)
def test_a_positions_settings_that_would_not_be_used_are_refused(virtual, own, key):
    scope = virtual()
    data = to_builtin(scope.experiment(positions=1))
    data["sequence"]["stage_positions"][0]["sequence"] = own
    errors = check_experiment(parse_experiment(data), scope.core).errors
    assert [f"own sequence sets {key}," in str(error) for error in errors] == [True] * bool(key)


@pytest.mark.parametrize("units", [",mm,mm,", "[-],[mm],[mm],[-]", ",in mm,in mm,in um"])
def test_a_row_of_units_may_have_gaps(tmp_path, units):
    (tmp_path / "list.csv").write_text(f"name,x,y,z\n{units}\nA,1,2,3\n")
    (position,) = read_positions(tmp_path / "list.csv")
    assert (position.x, position.y, position.z) == (1000, 2000, 3)


@pytest.mark.parametrize("units", ["units: mm,,,", "(mm),,,", "unit,-,-,-", ",mm,,", ",,,mm"])
def test_a_row_of_units_that_leaves_x_or_y_open_is_named(tmp_path, units):
    (tmp_path / "list.csv").write_text(f"name,x,y,z\n{units}\nA,1,2,3\n")
    with pytest.raises(InputError, match="Line 2 looks like a row of units"):
        read_positions(tmp_path / "list.csv")


def test_half_a_character_in_a_name_is_refused(virtual, tmp_path):
    data = to_builtin(virtual().experiment(positions=1))
    data["sequence"]["stage_positions"][0]["name"] = "left\ud800"
    with pytest.raises(InputError, match=r"stage_positions\[0\].name: .* damaged character"):
        parse_experiment(data)
    devices = [{"DEVICE": "XY", "AXES": 2, "X": 1, "Y": 2}]
    saved = {"POSITIONS": [{"LABEL": "left\ud800", "DEVICES": devices}]}
    (tmp_path / "list.pos").write_text(json.dumps(saved))
    with pytest.raises(InputError, match="damaged character"):
        read_positions(tmp_path / "list.pos")
