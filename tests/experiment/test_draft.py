import warnings

import pytest
import useq

from napari_ipfs import InputError, Marker, read_positions
from napari_ipfs.experiment.draft import Draft, Followed

POSITIONS = [{"x": 0, "y": 0, "z": 10}, {"x": 100, "y": 0, "z": 20}, {"x": 200, "y": 0}]


def test_an_experiment_survives_being_taken_apart_and_stored(virtual):
    experiment = virtual(piezo=True, hardware_lock=True).experiment()
    draft = Draft.from_json(Draft.of(experiment).to_json())
    assert draft.experiment().to_yaml() == experiment.to_yaml()


def test_the_stand_ins_never_reach_an_experiment():
    draft = Draft(markers=(Marker(x=0, y=0, z=0.5),), focus={"channel": "BF"})
    assert draft.problems() == {}
    assert draft.likely_experiment().focus.z_step == 0.5
    with pytest.raises(InputError, match="z_limits"):
        draft.experiment()


def test_each_fault_is_put_beside_its_field():
    draft = Draft(focus={"z_step": 9.0}, hardware={"retries": -1, "lock": {}})
    assert set(draft.problems()) == {"focus.z_step", "hardware.retries", "hardware.lock.device"}


@pytest.mark.parametrize(
    "text",
    [
        "",
        "[]",
        "{}",
        '{"sequence": 1, "markers": [], "focus": {}, "hardware": {}}',
        '{"sequence": {}, "markers": [], "focus": {"z_step": "x"}, "hardware": {}}',
    ],
)
def test_damaged_settings_are_refused(text):
    with pytest.raises(InputError):
        Draft.from_json(text)


def test_heights_reach_the_ends_of_stacks_and_leave_out_positions_with_no_z():
    draft = Draft(markers=(Marker(x=0, y=0, z=-90),)).with_sequence(
        stage_positions=POSITIONS,
        z_plan={"above": 4, "below": 2, "step": 1},
        channels=["BF", {"config": "GFP", "z_offset": 0.5}],
    )
    assert draft.heights_um() == [-90, 8, 14.5, 18, 24.5]
    absolute = draft.with_sequence(z_plan={"bottom": 50, "top": 60, "step": 5})
    assert set(absolute.heights_um()) == {-90, 50, 60.5}


def test_a_shift_moves_markers_positions_and_absolute_stacks():
    own_stack = {"x": 300, "y": 0, "sequence": {"z_plan": {"absolute": [1, 2]}}}
    draft = Draft(markers=(Marker(x=400, y=0, z=0),)).with_sequence(
        stage_positions=[*POSITIONS, own_stack], z_plan={"bottom": 50, "top": 60, "step": 5}
    )
    shifted = draft.shifted(lambda x, y, carrier: x / 100)
    assert shifted.markers[0].z == 4
    assert [position.z for position in shifted.positions] == [10, 21, None, None]
    assert list(shifted.positions[3].sequence.z_plan) == [4, 5]
    assert list(shifted.sequence.z_plan) == [51.5, 56.5, 61.5]


def test_a_well_of_a_plate_can_be_refocused():
    plate = useq.WellPlatePlan(
        plate="96-well", a1_center_xy=(0, 0), selected_wells=([0, 1], [0, 1])
    )
    draft = Draft().with_sequence(stage_positions=plate)
    refocused = draft.with_position(1, draft.positions[1].replace(z=7))
    assert [(p.name, p.x) for p in refocused.positions] == [(p.name, p.x) for p in draft.positions]
    assert refocused.positions[1].z == 7


def test_every_real_list_can_be_remembered(real_data):
    lists = [path for path in (real_data / "positions").iterdir() if path.name != "expected.json"]
    assert lists
    for path in lists:
        with warnings.catch_warnings(action="ignore"):
            draft = Draft().with_sequence(stage_positions=read_positions(path))
        assert Draft.from_json(draft.to_json()).sequence == draft.sequence, path.name


@pytest.mark.parametrize("sideways", [False, True])
@pytest.mark.parametrize("before", list(Followed))
@pytest.mark.parametrize("answer", list(Followed))
def test_what_to_follow_is_read_back_from_any_earlier_answer(before, answer, sideways):
    draft = Draft().following(before, sideways=True).following(answer, sideways=sideways)
    draft = Draft.from_json(draft.to_json())
    assert draft.followed is answer
    assert draft.follows_sideways == (sideways and answer is not Followed.NOTHING)
    assert draft.lacks_marker == (answer in (Followed.BOTH, Followed.MARK))


def test_only_settings_that_differ_from_the_defaults_are_unusual(virtual):
    draft = Draft.of(virtual().experiment(z_range=4)).following(Followed.BOTH, sideways=True)
    assert draft.unusual_settings({"z_range": 4}) == {}
    draft = draft.with_focus(method="scan", follow_sample={"probe": "never", "max_offset": 10})
    assert draft.unusual_settings({}) == {
        "focus.method": "scan",
        "focus.z_range": 4,
        "focus.follow_sample.probe": "never",
    }
