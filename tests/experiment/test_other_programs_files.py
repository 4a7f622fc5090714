"""Micro-Manager's MDA settings, Leica's Mark and Find lists, and plate maps."""

import json

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_ipfs import Experiment, InputError, read_mda_settings, read_plate_map, read_positions
from napari_ipfs.acquisition import planned_times_s
from napari_ipfs.experiment import Draft, condition_of, read_mda_file, read_position_list

CHANNEL = {"channelGroup": "Channel", "zOffset": 0.0, "doZStack": True, "skipFactorFrame": 0}
CHANNEL |= {"color": {"value": -1, "falpha": 0.0}, "useChannel": True, "camera": ""}
MDA = {
    "numFrames": 3,
    "intervalMs": 600000.0,
    "displayTimeUnit": 2,
    "useCustomIntervals": False,
    "channels": [
        CHANNEL | {"config": "GFP", "exposure": 50.0},
        CHANNEL | {"config": "DAPI", "exposure": 20.0, "useChannel": False},
        CHANNEL | {"config": "BF", "exposure": 5.0, "doZStack": False, "skipFactorFrame": 1},
    ],
    "slices": [],
    "relativeZSlice": True,
    "channelGroup": "Channel",
    "useSlices": True,
    "useFrames": True,
    "useChannels": True,
    "sliceZStepUm": 1.0,
    "sliceZBottomUm": -1.0,
    "sliceZTopUm": 1.0,
    "acqOrderMode": 1,
    "version": 1.1,
}
POINT = """<XYZStagePointDefinition StageXPos="{}" StageYPos="0.0402961" PositionIdentifier="{}">
 <AdditionalZPositionList>
  <AdditionalZPosition Valid="1" ZMode="1" ZUseModeName="z-galvo" ZPosition="-3.9E-06"/>
  <AdditionalZPosition Valid="1" ZMode="2" ZUseModeName="z-wide" ZPosition="0.0014015"/>
 </AdditionalZPositionList>
</XYZStagePointDefinition>"""
MAF = f"""<?xml version="1.0"?>
<!--LAS X-->
<XYZStagePointDefinitionList StageOrderNumber="0">
{POINT.format("0.041", "007")}{POINT.format("0.1001E-1", "Position2")}
</XYZStagePointDefinitionList>"""
GRID = "Row/Column,1,2,3\nA,control,drug,\nB,007,=1+1,\n"
CONDITIONS = {"A1": "control", "A2": "drug", "B1": "007", "B2": "=1+1"}


def write(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def mda(folder, **changes):
    return read_mda_file(write(folder / "AcqSettings.txt", json.dumps(MDA | changes)))


def test_saved_mda_settings_run(tmp_path, virtual, engine_for):
    scope = virtual()
    sequence = read_mda_settings(write(tmp_path / "AcqSettings.txt", json.dumps(MDA)))
    draft = Draft.of(scope.experiment(positions=1, watch_interval=600)).with_acquisition(sequence)
    frames = engine_for(scope, draft.experiment()).run().frames
    assert frames.query("time_point == 0")["channel_name"].tolist() == ["GFP"] * 3 + ["BF"]
    assert frames.query("channel_name == 'BF'")["time_point"].tolist() == [0, 2]
    assert frames["z_um"].diff()[1:3].tolist() == pytest.approx([1, 1])
    assert frames.query("plane == 0")["time_s"].diff()[1:].tolist() == pytest.approx(
        [600] * 2, 0.01
    )
    assert [channel.exposure for channel in sequence.channels] == [50, 5]


def test_parts_that_are_switched_off_are_not_read(tmp_path):
    sequence, notes = mda(tmp_path, useSlices=False, useFrames=False, useChannels=False)
    assert (sequence.z_plan, sequence.time_plan, sequence.channels, notes) == (None, None, (), ())


@given(st.integers(-60, 60), st.integers(-60, 60), st.integers(1, 25), st.booleans())
def test_a_stack_goes_from_its_bottom_in_whole_steps(tmp_path_factory, start, end, step, relative):
    ends = {"sliceZBottomUm": start / 10, "sliceZTopUm": end / 10, "sliceZStepUm": step / 10}
    sequence, _ = mda(tmp_path_factory.mktemp("mda"), **ends, relativeZSlice=relative)
    sign = 1 if end >= start else -1
    expected = [z / 10 for z in range(start, end + sign, sign * step)]
    assert list(sequence.z_plan) == pytest.approx(expected)
    assert sequence.z_plan.is_relative == relative


def test_custom_intervals_are_the_waits_before_each_time_point(tmp_path):
    waits_ms = [5000, 1000, 1000, 60000]
    sequence, (note,) = mda(tmp_path, useCustomIntervals=True, customIntervalsMs=waits_ms)
    assert planned_times_s(sequence.time_plan) == (0, 1, 2, 62)
    assert "before the first time point" in note


def test_what_cannot_be_done_is_told(tmp_path):
    sequence, notes = mda(tmp_path, acqOrderMode=2, useAutofocus=True)
    assert "".join(sequence.axis_order) == "tpgzc"
    assert "one position before" in notes[0]
    assert "autofocus" in notes[1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("<?xml version='1.0'?><preferences/>", "version 1.4"),
        ('{"map": {}}', "not the MDA settings"),
        (json.dumps(MDA | {"sliceZStepUm": 0}), "Raise the step"),
        (json.dumps(MDA | {"intervalMs": "soon"}), "intervalMs"),
        (json.dumps({"numFrames": 3}), "useFrames: This is required"),
    ],
)
def test_other_files_are_not_taken_for_mda_settings(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read_mda_settings(write(tmp_path / "AcqSettings.txt", text))


def test_mda_settings_are_not_taken_for_positions(tmp_path):
    with pytest.raises(InputError, match="MDA settings, which hold no positions"):
        read_positions(write(tmp_path / "AcqSettings.txt", json.dumps(MDA)))


def test_a_leica_list_is_in_metres_and_its_z_is_the_nosepiece(tmp_path):
    found = read_position_list(write(tmp_path / "marks.maf", MAF))
    assert [(p.name, p.x, p.y, p.z) for p in found.positions] == [
        ("007", 41000, 40296.1, 1401.5),
        ("Position2", 10010, 40296.1, 1401.5),
    ]
    assert "other origins" in found.notes[0]
    galvo_only = read_position_list(write(tmp_path / "marks.maf", MAF.replace("z-wide", "other")))
    assert [p.z for p in galvo_only.positions] == [None, None]


@pytest.mark.parametrize(
    ("old", "new", "words"), [("0.041", "41000", "not in metres"), ("StageXPos", "PosX", "lacks")]
)
def test_a_leica_list_of_another_kind_is_refused(tmp_path, old, new, words):
    with pytest.raises(InputError, match=words):
        read_positions(write(tmp_path / "marks.maf", MAF.replace(old, new)))


@pytest.mark.parametrize(
    "text",
    [
        GRID,
        "Plate 7\n\n;01;02\na;control;drug\nb;007;=1+1\n",
        "Well,Dose,Condition\nA01,1,control\nA02,2,drug\nB1,3,007\nb2,4,=1+1\nB3,5,\n",
    ],
)
def test_a_plate_map_names_the_conditions(tmp_path, text):
    assert read_plate_map(write(tmp_path / "platemap.csv", text)) == CONDITIONS


def test_a_plate_map_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in ([None, 1, 2], ["A", "control", None], ["B", None, "drug"]):
        book.active.append(row)
    book.save(tmp_path / "map.xlsx")
    assert read_plate_map(tmp_path / "map.xlsx") == {"A1": "control", "B2": "drug"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,x,y\nA,900,400\n", "not a plate map"),
        (GRID + "A,other\n", "Line 4 gives well A1 a second condition"),
        (GRID + "Total,2\n", "not the letter of a row"),
        ("well,drug,dose\nA1,x,1\n", 'Call the right one "condition"'),
        ("well,drug\nleft,x\n", "not a well"),
        (",1,2\nA,,\n", "No well has a condition"),
    ],
)
def test_an_unclear_plate_map_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read_plate_map(write(tmp_path / "platemap.csv", text))


def test_a_position_has_the_condition_of_its_well(virtual, tmp_path):
    names = ["A1", "A1_0003", "A01-Site_2", "A2_tile1", "A10", "A1b", "left_tile0"]
    conditions = CONDITIONS | {"left": "dish"}
    expected = ["control"] * 3 + ["drug", "", "", "dish"]
    assert [condition_of(name, conditions) for name in names] == expected
    Experiment(**{**dict(virtual().experiment()), "conditions": conditions}).to_file(
        tmp_path / "plate.yaml"
    )
    assert Experiment.from_file(tmp_path / "plate.yaml").condition_of("B1_0000") == "007"
