import pytest

from napari_ipfs.gui.controllers.labels import with_labels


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
