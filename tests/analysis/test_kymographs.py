import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_ipfs.analysis.markers import MarkerKymographs
from napari_ipfs.analysis.samples import SampleKymographs
from napari_ipfs.analysis.stack import Finding, best_focus
from napari_ipfs.storage.images import chunk_path
from napari_ipfs.storage.manifest import position_path
from napari_ipfs.storage.script_logs import read_script_logs, write_script_logs

Z = np.arange(-5.0, 6)


def bell(z, centre, width=1.5):
    return np.exp(-0.5 * ((z - centre) / width) ** 2)


def filled(run):
    kymographs = SampleKymographs(run)
    kymographs.add(run.frames)
    return kymographs


@given(st.floats(-3, 3), st.permutations(list(Z)))
def test_focus_is_found_between_planes_in_any_order(centre, planes):
    z = np.array(planes)
    assert best_focus(z, 0.1 + bell(z, centre)) == (pytest.approx(centre, abs=0.03), Finding.PEAK)


@pytest.mark.parametrize(
    ("values", "z_um", "finding"),
    [
        (bell(Z, 7), 5, Finding.EDGE),
        (bell(Z, -7), -5, Finding.EDGE),
        (bell(Z, -1, 0.8) + bell(Z, 3, 0.8), 1, Finding.TWO_PEAKS),
        (bell(Z, -6, 2) + bell(Z, 6, 2), 0, Finding.TWO_PEAKS),
        (np.zeros(11), np.nan, Finding.FLAT),
        (np.random.default_rng(0).normal(1, 0.06, 11), np.nan, Finding.FLAT),
        (np.where(Z < -3, 1, np.nan), np.nan, Finding.MISSING),
        (np.where(Z < 0, bell(Z, 1), np.nan), np.nan, Finding.MISSING),
    ],
)
def test_what_a_stack_says(values, z_um, finding):
    assert best_focus(Z, values) == (pytest.approx(z_um, abs=0.1, nan_ok=True), finding)


def test_the_papers_beads_have_one_peak_in_fluorescence_and_two_in_bright_field(real_data):
    table = pd.read_csv(real_data / "paper" / "bead_sharpness_curves.csv")
    found = {"fluorescence": [], "brightfield": []}
    for (channel, _), rows in table.groupby(["channel", "position_id"]):
        found[channel].append(best_focus(*rows[["defocus_um", "sharpness_norm"]].to_numpy().T))
    assert found["fluorescence"] == [(pytest.approx(0, abs=0.05), Finding.PEAK)] * 4
    assert found["brightfield"] == [(pytest.approx(-0.6, abs=0.1), Finding.TWO_PEAKS)] * 4


@pytest.mark.parametrize("planes", [(3, 2, 1, 0, -1, -2, -3), (-3, -1, -0.5, 0, 1, 1.5, 4)])
def test_descending_and_uneven_stacks(made_up, planes):
    kymograph = filled(made_up([0, 1, -1], planes))[0, 0]
    assert kymograph.trace_um() == pytest.approx([0, 1, -1], abs=0.05)
    assert kymograph.trace_um(absolute=True) == pytest.approx([100, 102, 101], abs=0.05)
    for absolute, expected in [(False, [0, 1, -1]), (True, [100, 102, 101])]:
        values, first_um, step_um = kymograph.raster(absolute=absolute)
        z_um = first_um + step_um * np.arange(len(values))
        assert [z_um[column == 1].mean() for column in values.T] == pytest.approx(expected, abs=0.6)
    assert kymograph.plane_at(1, 102.1, absolute=True) == planes.index(1)
    assert kymograph.plane_at(1, 9) is None


def test_a_stack_beside_the_taught_focus_counts_from_its_middle(made_up):
    kymograph = filled(made_up([13.5], (10, 11, 12, 13, 14, 15, 16)))[0, 0]
    assert kymograph.trace_um() == pytest.approx([0.5], abs=0.05)
    assert kymograph.trace_um(absolute=True) == pytest.approx([113.5], abs=0.05)


def test_missing_frames_are_gaps_and_black_frames_are_not(made_up):
    run = made_up([0, 0, np.nan, 0], absent=lambda t, p, plane: t == 1 or (t, plane) == (0, 6))
    chunk_path(position_path(run.path, 0), (3, 0, 0)).unlink()
    chunk_path(position_path(run.path, 0), (3, 0, 1)).write_bytes(b"cut")
    kymograph = filled(run)[0, 0]
    assert np.isnan(kymograph.raster().values).sum(axis=0).tolist() == [1, 7, 0, 2]
    assert kymograph.findings.tolist() == [
        Finding.PEAK,
        Finding.MISSING,
        Finding.FLAT,
        Finding.PEAK,
    ]
    assert kymograph.plane_at(0, 3) is None


def test_live_updates_read_each_frame_once_and_end_the_same(made_up, frames_read):
    run = made_up([[0, 0.5], [1, -1]])
    frames, live = run.frames, SampleKymographs(run)
    for start in range(0, len(frames), 5):
        rows = frames[start : start + 5]
        assert live.add(rows) == {(position, 0) for position in rows["position"]}
    assert live.add(frames) == set()
    assert len(frames_read) == len(set(frames_read)) == len(frames)
    for series, kymograph in filled(run).items():
        np.testing.assert_equal(vars(live[series]), vars(kymograph))


def test_bright_field_has_two_peaks_and_the_same_focus(clean):
    run, truth_um = clean
    fluorescence, bright_field = filled(run).values()
    assert set(fluorescence.findings) == {Finding.PEAK}
    assert set(bright_field.findings) == {Finding.TWO_PEAKS}
    assert fluorescence.trace_um() == pytest.approx(truth_um[0], abs=0.1)
    assert bright_field.trace_um() == pytest.approx(truth_um[0], abs=0.3)


@pytest.mark.parametrize("curves_lead", [-4, 4])
def test_marker_rows_may_arrive_out_of_step(clean, curves_lead):
    run, _ = clean
    drift, curves = run.drift, run.curves
    whole, live = MarkerKymographs(run), MarkerKymographs(run)
    assert whole.add(drift, curves) == {0}
    last = drift.drop_duplicates("time_point", keep="last")
    assert whole[0].trace_um(absolute=True) == pytest.approx(last["z_um"].to_numpy())
    ends = np.clip(drift["frame_count"].cumsum().to_numpy() + curves_lead, 0, None)
    for index, (start, end) in enumerate(zip([0, *ends], [*ends, len(curves)], strict=True)):
        live.add(drift[index : index + 1], curves[start:end])
    np.testing.assert_equal(vars(live[0]), vars(whole[0]))


def test_the_authors_logs_give_the_runs_own_kymograph(simulate, tmp_path):
    run, _ = simulate("clean", method="scan", fit_peak=False, positions=0, time_points=3)
    write_script_logs(run, tmp_path / "logs")
    (logged,) = MarkerKymographs.of_logs(read_script_logs(tmp_path / "logs")).values()
    own = MarkerKymographs(run)
    own.add(run.drift, run.curves)
    assert logged.offsets_um == pytest.approx(own[0].offsets_um)
    assert logged.raster().values == pytest.approx(own[0].raster().values, abs=0.01)
    assert logged.trace_um(absolute=True) == pytest.approx(own[0].trace_um(absolute=True), abs=0.01)
    assert not MarkerKymographs.of_logs(read_script_logs(tmp_path / "logs" / "logs_sharpness.txt"))
