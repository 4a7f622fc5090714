import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_ipfs.errors import InputError
from napari_ipfs.focus.region import choose_region, edge_contrast, pixel_noise


def blot(side=400, radius=150, blur=1.0, noise=10.0, shading=0.0):
    """A disc of ink that covers the middle of the frame."""
    y, x = np.indices((side, side)) - side / 2
    light = ndimage.gaussian_filter(np.where(np.hypot(x, y) < radius, 200.0, 1000.0), blur)
    light *= 1 - shading * ((x / side + 0.5) ** 2 + (y / side) ** 2)
    return light + np.random.default_rng(0).normal(0, noise, light.shape)


def centre(region):
    x, y, width, height = region
    return np.array([x + width / 2, y + height / 2])


@pytest.mark.parametrize("trouble", [{}, {"noise": 300}, {"blur": 15}, {"shading": 0.5}])
def test_the_region_straddles_the_edge(trouble):
    image = blot(**trouble)
    image[30, 20] = 60000  # a hot pixel
    region = choose_region(image, size=64)
    assert np.linalg.norm(centre(region) - 200) == pytest.approx(150, abs=12)


@pytest.mark.parametrize(("click", "edge"), [((260, 200), (350, 200)), ((200, 5), (200, 50))])
def test_a_click_snaps_to_the_nearest_edge(click, edge):
    assert centre(choose_region(blot(), near_xy=click, size=64)) == pytest.approx(edge, abs=25)


@pytest.mark.parametrize("shading", [0, 0.4])
def test_bare_glass_has_no_edge(shading):
    assert edge_contrast(blot(radius=0, shading=shading)) < 0.005
    assert edge_contrast(blot(shading=shading)) > 0.4


def test_with_no_edge_the_click_stands():
    assert choose_region(np.zeros((300, 300)), near_xy=(100, 200), size=(40, 20)) == (
        80,
        190,
        40,
        20,
    )


@given(
    rows=st.integers(16, 700),
    columns=st.integers(16, 1300),
    click=st.none() | st.tuples(st.floats(-2000, 2000), st.floats(-2000, 2000)),
    size=st.none() | st.integers(1, 2000),
)
def test_the_region_is_always_inside_the_frame(rows, columns, click, size):
    image = np.zeros((rows, columns), np.uint8)
    image[: rows // 3, -columns // 4 :] = 255
    x, y, width, height = choose_region(image, near_xy=click, size=size)
    assert 0 <= x <= columns - width
    assert 0 <= y <= rows - height
    assert 16 <= min(width, height) <= max(width, height) <= 512


def test_noise_is_measured_through_edges():
    assert pixel_noise(blot(noise=10, shading=0.3)) == pytest.approx(10, rel=0.05)


def test_bad_input():
    with pytest.raises(InputError, match="too small"):
        choose_region(np.zeros((8, 100)))
    with pytest.raises(InputError, match="not a place"):
        choose_region(blot(), near_xy=(np.nan, 3))


def test_real_debris_wins_over_sensor_dust_and_shading(real_data):
    frame = tifffile.imread(real_data / "stacks" / "transmitted_debris_sensor_dust.tif", key=46)
    assert centre(choose_region(frame, size=96)) == pytest.approx((265, 150), abs=25)
