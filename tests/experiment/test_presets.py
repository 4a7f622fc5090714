import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_ipfs.experiment.presets import PRESETS, fastest_drift_um_per_s, preset_for
from napari_ipfs.experiment.settings import FocusSettings


@pytest.mark.parametrize(
    ("label", "name", "z_range", "z_step", "max_drift"),
    [
        ("2-20x 0.55na", "20x/0.55", 5, 0.5, 50),
        ("Nikon 20X Plan Fluor ELWD", "20x/0.45", 5, 0.5, 50),
        ("20×/0,50", "20x/0.5", 5, 0.5, 50),
        ("3-Plan Apo 40x NA 0.95 Dry", "40x/0.95", 2, 0.1, 40),
        ("x40", "40x/0.95", 2, 0.1, 40),
        ("40x + 1.5x", "40x/0.95", 2, 0.1, 40),
        ("Nikon 40X Plan Fluor ELWD", "40x/0.6", 3.8, 0.31, 50),
        ("Nikon 10X S Fluor", "10x/0.3", 15, 1.2, 50),
        ("2-Apo TIRF 60x NA 1.49 Oil", "60x/1.49", 0.94, 0.075, 30),
        ("1-Apo TIRF 100x NA 1.49 Oil", "100x/1.49", 0.94, 0.075, 30),
        ("UPLSAPO60XW", "60x/1.2", 1.3, 0.1, 40),
        ("100x ∞/0.17 WD 0.08 NA 1.45", "100x/1.45", 0.99, 0.079, 20),
    ],
)
def test_a_label_picks_its_preset(label, name, z_range, z_step, max_drift):
    preset = preset_for(label)
    assert preset.name == name
    assert preset.focus_settings == {"z_range": z_range, "z_step": z_step, "max_drift": max_drift}


@pytest.mark.parametrize("label", ["6-Unknown", "State-1", "", None, "0x", "512x512", "Box 20"])
def test_a_label_without_a_magnification_has_no_preset(label):
    assert preset_for(label) is None


_WORDS = ["4x", "1x", "20X", "63x", "0.02", "1.7", "0.95", "oil", "W", "dry", "WD", "0", "LWD", "/"]


@given(st.lists(st.sampled_from(_WORDS)).map(" ".join) | st.sampled_from(list(PRESETS)))
def test_every_preset_is_a_valid_setting(label):
    if preset := preset_for(label):
        focus = FocusSettings(channel="BF", z_limits=(0, 1), **preset.focus_settings)
        assert focus.z_range <= focus.max_drift <= 50


def test_depth_of_field():
    assert preset_for("20x 0.5").depth_of_field_um == pytest.approx(2.2)
    assert preset_for("60x 1.25 oil").depth_of_field_um == pytest.approx(0.55 * 1.515 / 1.25**2)


def test_fastest_drift_matches_the_papers_examples():
    assert fastest_drift_um_per_s(5, 20 * 0.3) == pytest.approx(0.83, abs=0.005)
    assert fastest_drift_um_per_s(10, 60) * 3.6 == pytest.approx(0.6)
    assert fastest_drift_um_per_s(5, 0) == math.inf
