import pytest

from napari_ipfs.experiment import FocusSettings, FollowSample, HardwareLock, HardwareSettings
from napari_ipfs.gui.controllers.labels import setting_unit, with_labels


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        (
            "z_step is larger than z_range.",
            "“Marker scan step” is larger than “Marker scan range”.",
        ),
        ("z_limits are wrong. Check z_limits.", "“Z limits” are wrong. Check “Z limits”."),
        ("Set hardware.lock.offset_drive.", "Set “Offset drive”."),
        ("Name it in hardware.focus_drive.", "Name it in “Focus drive”."),
        ("Set hardware.lock.", "Set “Work with a hardware focus lock”."),
        ('Position "z_step" is in D:\\z_range\\z_step.yaml.', None),
    ],
)
def test_messages_name_the_docks_fields_and_leave_the_users_text_alone(message, shown):
    assert with_labels(message) == (shown or message)


@pytest.mark.parametrize("model", [FocusSettings, FollowSample, HardwareLock, HardwareSettings])
def test_each_number_has_the_unit_that_the_manual_gives(model):
    for name, field in model.model_fields.items():
        if field.annotation in (float, float | None):
            assert f"({setting_unit(name)})" in field.description, name
