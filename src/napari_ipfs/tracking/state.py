"""The state of the tracker."""

from enum import StrEnum


class FocusState(StrEnum):
    """How far the correction can be trusted."""

    STARTING = "starting"
    """The markers have not been measured yet."""
    LOCKED = "locked"
    """The last round measured at least one marker."""
    SEARCHING = "searching"
    """No marker was found, and there are places left to look. The last correction is held."""
    HOLDING = "holding"
    """No marker can be measured. The last correction is held."""
    FOLLOWING = "following"
    """No marker is used, and each position follows its own sample."""
    OFF = "off"
    """The method is none, and the samples are not followed."""
