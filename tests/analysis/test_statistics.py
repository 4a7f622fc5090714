import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from napari_ipfs.analysis.statistics import density_of, spread_of

SIGMAS_IN_A_FWHM = 2 * np.sqrt(2 * np.log(2))


@pytest.mark.parametrize(
    ("system", "objective", "bandwidth_um", "fwhm_um", "rms_um"),
    [
        ("pfs", "20x", 1.0, 5.02, 2.71),
        ("pfs", "40x", 0.1, 0.64, 0.34),
        ("ipfs", "20x", 0.5, 2.13, 0.95),
        ("ipfs", "40x", 0.1, 0.85, 1.12),
    ],
)
def test_the_papers_focus_errors(real_data, system, objective, bandwidth_um, fwhm_um, rms_um):
    table = pd.read_csv(real_data / "paper" / "focus_error_histograms.csv")
    rows = table[(table["system"] == system) & (table["objective"] == objective)]
    spread = spread_of(np.repeat(rows["dz_um"], rows["count"]), bandwidth_um)
    assert spread.fwhm_um == pytest.approx(fwhm_um, abs=0.005)
    assert spread.rms_um == pytest.approx(rms_um, abs=0.005)
    assert spread.rms_um**2 == pytest.approx(np.average(rows["dz_um"] ** 2, weights=rows["count"]))


def test_the_papers_complete_trace_gives_the_figures_of_its_histogram(real_data):
    trace = pd.read_csv(real_data / "paper" / "focus_error_ipfs_20x.csv")
    spread = spread_of(trace["dz_um"], bandwidth_um=0.5)
    assert (spread.rms_um, spread.fwhm_um) == pytest.approx((0.95, 2.13), abs=0.005)


def test_a_normal_distribution():
    values = stats.norm.ppf(np.linspace(0, 1, 20001)[1:-1], loc=0, scale=2)
    spread = spread_of([*values, np.nan], bandwidth_um=0.5)
    assert spread.size == values.size
    assert spread.rms_um == pytest.approx(2, rel=0.002)
    assert (spread.p50_um, spread.p95_um) == pytest.approx((2 * 0.6745, 2 * 1.96), rel=0.002)
    assert spread.fwhm_um == pytest.approx(SIGMAS_IN_A_FWHM * np.hypot(2, 0.5), rel=0.002)


def test_the_density_is_scipys():
    values = np.random.default_rng(0).gamma(2, size=200)
    x, density = density_of(values, 0.3)
    assert density == pytest.approx(
        stats.gaussian_kde(values, 0.3 / values.std(ddof=1))(x), abs=1e-3
    )


def test_the_rms_counts_an_offset():
    assert spread_of([3, 3, 3]).rms_um == 3


def test_nothing_measured_has_no_spread():
    assert spread_of([np.nan]) is None


@given(st.lists(st.floats(-1e4, 1e4), min_size=1, max_size=30))
def test_the_width_lies_between_the_kernels_and_the_datas(values):
    spread = spread_of(values)
    kernel_um = SIGMAS_IN_A_FWHM * spread.bandwidth_um
    assert 0.99 * kernel_um <= spread.fwhm_um <= np.ptp(values) + 1.01 * kernel_um
    assert spread.p50_um <= spread.p95_um <= spread.largest_um
