"""Placing a plate from a few wells, and judging an exposure."""

import numpy as np
import pytest
import useq

from napari_ipfs import InputError
from napari_ipfs.acquisition import Plate, plan_experiment, read_exposure, with_plate
from napari_ipfs.experiment import Draft
from napari_ipfs.hardware import StagePosition

KIND = useq.WellPlate.from_str("24-well")
ALL = tuple((row, column) for row in range(4) for column in range(6))
FIELDS = useq.GridRowsColumns(rows=2, columns=2)


def taught(wells, place_of):
    plate = Plate(KIND, wells)
    while well := plate.next_to_teach():
        plate = plate.with_taught(well, place_of(well))
    return plate


def level(well):
    return StagePosition(19000 * well[1], -19000 * well[0], 100)


@pytest.mark.parametrize("seed", range(12))
def test_three_wells_place_any_selection_on_a_turned_or_mirrored_stage(seed):
    random = np.random.default_rng(seed)
    angle, mirror = random.uniform(0, 2 * np.pi), random.choice([-1, 1])
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])

    def place_of(well):  # the pitch is that of most makers, and not useq's 19 mm
        x, y = 19300 * np.array([well[1], mirror * well[0]]) @ turn + (5000, -700)
        return StagePosition(x, y, 1400 + 4e-4 * x - 3e-4 * y)

    count = (1, 2, 6, 24)[seed] if seed < 4 else random.integers(3, 24)
    wells = (
        ALL[:count] if seed < 4 else tuple(ALL[i] for i in sorted(random.permutation(24)[:count]))
    )
    plate = taught(wells, place_of)
    assert len(plate.taught) == min(count, 3)
    draft = with_plate(Draft(), plate, None, None)
    found = plan_experiment(draft.likely_experiment(), None).positions
    assert [p.name for p in found] == [plate.name(well) for well in wells]
    expected = [place_of(well)[:3] for well in wells]
    assert np.allclose([(p.x_um, p.y_um, p.z_um) for p in found], expected, atol=0.1)
    assert Plate.of(Draft.from_json(draft.to_json())) == (plate if count > 1 else None)


def test_a_wrong_well_or_plate_and_fields_beyond_the_well_are_refused():
    plate = Plate(KIND, ALL).with_taught((0, 0), level((0, 0)))
    with pytest.raises(InputError, match=r"76.0 mm from well A1.* well A6 is 95.0 mm"):
        plate.with_taught((0, 5), level((0, 4)))
    with pytest.raises(InputError, match="Set well D6"):
        with_plate(Draft(), plate, None, None)
    plate = taught(ALL, level)
    with pytest.raises(InputError, match="does not fit into a well"):
        with_plate(Draft(), plate, FIELDS.replace(fov_width=12000, fov_height=12000), (300, 300))
    with pytest.raises(InputError, match="pixel size is unknown"):
        with_plate(Draft(), plate, FIELDS, None)
    draft = with_plate(Draft(), plate, FIELDS, (300, 300))
    assert len(plan_experiment(draft.likely_experiment(), (300, 300)).positions) == 96


@pytest.mark.parametrize("channel", ["GFP", "BF"])
@pytest.mark.parametrize(("start_ms", "word"), [(0.02, "Dim"), (20_000, "Saturated")])
def test_the_suggestions_lead_to_a_good_exposure(virtual, channel, start_ms, word):
    scope = virtual()
    core, place = scope.core, scope.truth.position(0)
    core.setXYPosition(place.x, place.y)
    core.setZPosition(place.z)
    core.setConfig("Channel", channel)
    core.waitForSystem()
    core.setShutterOpen(True)
    readings, exposure_ms = [], start_ms
    while exposure_ms and len(readings) < 9:
        core.setExposure(exposure_ms)
        readings.append(read_exposure(core.snap(), 16, exposure_ms))
        exposure_ms = readings[-1].suggested_ms
    assert readings[0].describe().startswith(word)
    assert readings[-1].describe().startswith("Good")
    assert readings[-1].level < 0.8


def test_a_hot_pixel_is_not_saturation():
    image = np.random.default_rng(0).normal(9000, 50, (256, 256)).astype(np.uint16)
    image[40, 50] = 65535
    reading = read_exposure(image, 16, 10)
    assert (reading.suggested_ms, round(reading.level, 2)) == (None, 0.14)
