"""The settings of an experiment. Lengths are µm, times seconds, exposures ms.

Each field's description is its tooltip and its entry in the manual.
"""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from napari_ipfs.metric import Metric

Method = Literal["lock", "scan", "none"]
Direction = Literal["up", "down"]

MAX_SCAN_PLANES = 2001


class ConflictError(ValueError):
    """Settings contradict each other. `field` is the one to correct."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


class Settings(BaseModel):
    """The base of all settings. They are immutable, and refuse NaN, infinity and unknown keys."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )


class Region(Settings):
    """A rectangle of the camera's frame, in pixels."""

    x: int = Field(ge=0, description="Left column (px).")
    y: int = Field(ge=0, description="Top row (px).")
    width: int = Field(ge=16, description="Width (px).")
    height: int = Field(ge=16, description="Height (px).")

    @property
    def slices(self) -> tuple[slice, slice]:
        """The rows and the columns, for indexing a frame."""
        return slice(self.y, self.y + self.height), slice(self.x, self.x + self.width)


class Marker(Settings):
    """A mark on the coverslip, at the stage position where it is in view and in focus.

    Attributes
    ----------
    x
        Stage X (µm).
    y
        Stage Y (µm).
    z
        The Z at which the mark is in focus (µm).
    name
        A name for messages and plots.
    region
        The part of the frame to measure. By default it is chosen around the mark's edge.
    carrier
        The dish or slide that it is on, if several move on their own.

    Raises
    ------
    pydantic.ValidationError
        If a value is not valid.
    """

    x: float = Field(description="Stage X (µm).")
    y: float = Field(description="Stage Y (µm).")
    z: float = Field(description="Z at which the mark is in focus (µm).")
    name: str | None = Field(None, description="A name for messages and plots.")
    region: Region | None = Field(
        None,
        description="The part of the frame to measure. Chosen around the mark's edge if absent.",
    )
    carrier: str | None = Field(
        None,
        min_length=1,
        description="The dish or slide that it is on, where several move on their own. Markers "
        "without one are all on the same.",
    )

    def label(self, index: int) -> str:
        """Return how messages name this marker, given its place in the list."""
        return f'Marker "{self.name}"' if self.name else f"Marker {index}"


class MarkerChannel(Settings):
    """The light that markers are imaged in."""

    group: str = Field("Channel", description="The configuration group.")
    config: str = Field(description="The preset in that group.")
    exposure: float | None = Field(
        None, gt=0, description="Exposure (ms). The camera's at the start of the run if absent."
    )

    @model_validator(mode="before")
    @classmethod
    def _accept_name(cls, value: object) -> object:
        if isinstance(value, str):
            return {"config": value}
        if isinstance(value, BaseModel):  # a useq.Channel
            return value.model_dump(include=set(cls.model_fields))
        return value


class FollowSample(Settings):
    """Gives each position an offset from the markers' correction, measured on its own sample."""

    channel: str | None = Field(
        None, description="Whose stacks to use. The best one at each position if absent."
    )
    probe: Literal["auto", "always", "never"] = Field(
        "auto",
        description="Whether to take about three frames in the marker's light just before each "
        "visit. auto does so where no stack is planned.",
    )
    max_offset: float = Field(
        10.0,
        gt=0,
        description="The farthest that a position may be moved from where the markers put it (µm).",
    )
    xy: bool = Field(False, description="Also keep each sample where it was in the field.")
    max_xy_offset: float = Field(
        200.0,
        gt=0,
        description="The farthest that xy may move a position sideways. Keep it below the distance "
        "to the wall of a well (µm).",
    )
    regions: dict[str, Region] = Field(
        {},
        description="By the name of a position, the part of its first frames to follow. A region "
        "stays with its content. Other positions use the whole frame.",
    )


class FocusSettings(Settings):
    """How the markers are measured, and how far the objective may go."""

    channel: MarkerChannel = Field(description="The channel that markers are imaged in.")
    z_limits: tuple[float, float] = Field(
        description="Lowest and highest Z (µm). No command ever leaves them."
    )
    toward_sample: Direction | None = Field(
        None,
        description="Which way Z brings the objective closer to the sample. "
        "Required unless the hardware configuration says.",
    )
    method: Method = Field(
        "lock",
        description="lock matches a few frames to a reference stack, scan finds the sharpest "
        "plane as in the paper, and none corrects nothing.",
    )
    metric: Metric = Field("redondo", description="The measure of sharpness.")
    normalize: bool = Field(
        False, description="Divide each frame by its mean intensity, for a lamp that flickers."
    )
    fit_peak: bool = Field(
        True,
        description="Fit a scan's peak between planes. Off takes the sharpest plane, as in "
        "the paper.",
    )
    z_range: float = Field(5.0, gt=0, description="Reach of a scan, each side of its centre (µm).")
    z_step: float = Field(0.5, gt=0, description="Distance between the planes of a scan (µm).")
    watch_interval: float = Field(
        60.0, ge=0, description="Time between measurements in an interval (s). 0 is continuous."
    )
    between_positions: float | None = Field(
        None,
        ge=0,
        description="Also measure between positions, when the last measurement is older than "
        "this (s). For long time points.",
    )
    max_delay: float = Field(
        30.0, ge=0, description="How long a time point may wait for a lost marker (s)."
    )
    max_drift: float = Field(50.0, gt=0, description="The largest Z correction or search (µm).")
    correct_xy: bool = Field(False, description="Shift the positions in XY too. Needs the lock.")
    xy_deadband: float = Field(
        0.5, ge=0, description="Smaller XY drift is left alone: stages repeat no better (µm)."
    )
    xy_search_radius: float = Field(
        300.0,
        ge=0,
        description="How far from its saved place a marker is followed or searched for (µm).",
    )
    follow_sample: FollowSample | None = Field(
        None,
        description="Also keep each position's own sample in focus. {} turns it on with the "
        "defaults. If absent, the positions follow the markers alone.",
    )

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        low, high = self.z_limits
        if low >= high:
            raise ConflictError(
                "z_limits",
                f"z_limits are [{low:g}, {high:g}]. Give the lower limit first, then the higher.",
            )
        if self.z_step > self.z_range:
            raise ConflictError(
                "z_step",
                f"z_step ({self.z_step:g} µm) is larger than z_range ({self.z_range:g} µm), so a "
                "scan has no peak to find. Lower z_step.",
            )
        if 2 * self.z_range / self.z_step + 1 > MAX_SCAN_PLANES:
            raise ConflictError(
                "z_step",
                f"A scan would have more than {MAX_SCAN_PLANES} planes. Raise z_step or lower "
                "z_range.",
            )
        if self.correct_xy and self.method == "scan":
            raise ConflictError(
                "correct_xy", "The scan measures Z only. Use method: lock, or turn correct_xy off."
            )
        return self


class HardwareLock(Settings):
    """A hardware focus lock, such as Nikon's PFS, that refines the corrected Z."""

    device: str = Field(description="The lock's device.")
    switch_property: str | None = Field(
        None,
        description="The property that turns it on and off. If absent, the device is driven as "
        "Micro-Manager's autofocus device.",
    )
    on_value: str = Field("On", description="The value of switch_property that turns it on.")
    off_value: str = Field("Off", description="The value of switch_property that turns it off.")
    status_property: str | None = Field(
        None, description="The property that tells whether it holds. Goes with switch_property."
    )
    locked_value: str = Field(
        "Locked in focus", description="The value of status_property while it holds."
    )
    offset_drive: str | None = Field(None, description="The stage device that sets its offset.")
    full_focus: bool = Field(
        False,
        description="Let it focus once at each position, and do not switch it on. Zeiss's Definite "
        "Focus is always driven so.",
    )
    timeout: float = Field(5.0, gt=0, description="How long it may take to engage (s).")
    settle_time: float = Field(
        1.2,
        ge=0,
        description="Its Z must be steady for this long before it is used (s). Some stands "
        "refresh their Z reading only once a second.",
    )

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if (self.switch_property is None) != (self.status_property is None):
            raise ConflictError(
                "switch_property", "Give both switch_property and status_property, or neither."
            )
        return self


class LightSwitch(Settings):
    """The property that switches a light source that is not recognised as one."""

    device: str = Field(description="The light source's device.")
    property: str = Field(description="The property that switches it, or that sets its power.")
    off_value: str = Field("0", description="The value at which it gives no light.")


class HardwareSettings(Settings):
    """How this microscope is driven. The defaults suit most."""

    focus_drive: str | None = Field(
        None,
        description="The Z device for positions and corrections. The configuration's focus "
        "device if absent.",
    )
    stack_drive: str | None = Field(
        None,
        description="A second Z device, such as a piezo, for stacks. z_limits then bound the "
        "sum of the two.",
    )
    stack_drive_reversed: bool = Field(
        False, description="The stack drive counts the opposite way to the focus drive."
    )
    lock: HardwareLock | None = Field(None, description="A hardware focus lock to work with.")
    keep_on: tuple[str, ...] = Field(
        (),
        description="Shutters and light sources that are never switched, such as a laser's safety "
        "shutter in series with another.",
    )
    light_switches: tuple[LightSwitch, ...] = Field(
        (), description="Further light sources, to be on only during their channels' exposures."
    )
    properties: dict[str, dict[str, str]] | None = Field(
        None,
        description="Device properties to set for the run, such as {LED: {Power: 20}, XY: {Speed: "
        "2}}. They are put back when it ends.",
    )
    sequencing: bool = Field(
        True, description="Let the hardware run a stack by itself, where the devices can."
    )
    run_up: float = Field(
        2.0,
        ge=0,
        description="Every Z is approached toward the sample over at least this distance, so "
        "that backlash cancels (µm).",
    )
    park_distance: float = Field(
        50.0, ge=0, description="How far the objective backs off when a run ends (µm)."
    )
    retract_distance: float = Field(
        0.0, ge=0, description="How far the objective backs off for a long XY move (µm)."
    )
    long_move: float = Field(
        2000.0, ge=0, description="XY moves longer than this use retract_distance (µm)."
    )
    xy_settle_time: float = Field(0.1, ge=0, description="Wait after an XY move (s).")
    z_settle_time: float = Field(0.0, ge=0, description="Wait after a Z move (s).")
    lamp_settle_time: float = Field(0.0, ge=0, description="Wait after the light comes on (s).")
    xy_tolerance: float = Field(
        3.0, gt=0, description="How close to its target the XY stage must report itself (µm)."
    )
    z_tolerance: float = Field(
        0.5, gt=0, description="How close to its target a Z drive must report itself (µm)."
    )
    move_timeout: float = Field(30.0, gt=0, description="How long a device may stay busy (s).")
    retries: int = Field(
        2,
        ge=0,
        le=100,
        description="How often a failed call is tried again before the frame is skipped.",
    )
    dead_after: float = Field(
        30.0,
        ge=0,
        description="A device that fails several frames in a row gets this long to recover "
        "before the run ends (s).",
    )
