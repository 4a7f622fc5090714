from hypothesis import given
from hypothesis import strategies as st

from napari_ipfs.experiment.stacks import MARK_SEARCH_UM, propose_limits


def test_there_is_room_for_drift_toward_the_sample_and_for_a_search_away_from_it():
    assert propose_limits([1400.2, 1300], "up", 30).z_limits == (1070, 1431)
    assert propose_limits([1400.2, 1300], "down", 30).z_limits == (1270, 1631)


@given(
    st.lists(st.floats(-3e4, 3e4), min_size=1),
    st.sampled_from(["up", "down"]),
    st.floats(0.1, 200),
)
def test_the_objective_never_gets_much_more_than_the_drift_closer(heights, direction, drift):
    (low, high), _ = propose_limits(heights, direction, drift)
    below, above = min(heights) - low, high - max(heights)
    toward, away = (above, below) if direction == "up" else (below, above)
    assert 0 <= toward <= drift + 1
    assert away >= MARK_SEARCH_UM
