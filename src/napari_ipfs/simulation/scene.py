"""What the virtual microscope is made of, what lies on it, and what happens to that."""

import math
import zlib
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import (
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    ValidationError,
    model_validator,
)

from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Direction, Settings
from napari_ipfs.simulation.optics import Channel, Magnification
from napari_ipfs.simulation.trace import DriftTrace

Pair = tuple[float, float]
LockQuirk = Literal[
    "offset_ignored",
    "offset_echoed",
    "stale_z",
    "stuck_status",
    "early_status",
    "stays_on",
    "in_tolerance",
    "moves_piezo",
]


def random_stream(seed: int, purpose: str, *indices: int) -> np.random.Generator:
    """Return a generator that is the same in every process, and that no other purpose disturbs."""
    words = (seed, zlib.crc32(purpose.encode("utf-8")), *indices)
    return np.random.default_rng([word % 2**64 for word in words])


class SceneCarrier(Settings):
    """A dish that moves on its own, in addition to the drift of the whole scene."""

    name: str
    centre: Pair = Field(description="A place belongs to the carrier with the nearest centre.")
    height: float = Field(0.0, description="Fixed offset in Z.")
    settling: float = Field(0.0, description="Steady Z drift over the duration.")
    xy_drift: Pair = Field((0, 0), description="Steady XY drift over the duration.")
    jumps: tuple[tuple[float, float, float, float], ...] = Field(
        (), description="Sudden moves: when, X, Y and Z."
    )


class Scene(Settings):
    """A microscope and a slide. Lengths are µm.

    Events are timed in fractions of `duration_s`, so they scale with the duration.

    Parameters
    ----------
    **fields
        Any of the fields that the manual's page on the virtual microscope lists.

    Raises
    ------
    InputError
        If a field is unknown or not valid.
    """

    model_config = ConfigDict(arbitrary_types_allowed=True)

    duration_s: float = Field(5 * 3600.0, gt=0, description="The duration of the scene.")

    # The slide
    markers: tuple[Pair, ...] = Field(((0, 0),), description="XY of each marker.")
    positions: tuple[Pair, ...] = Field(
        ((900, 400), (1300, 400), (1700, 400), (1700, 800), (1300, 800), (900, 800)),
        description="XY of each position.",
    )
    sample: Literal["beads", "colony"] = Field(
        "beads", description="What is at the positions. Beads lie everywhere else."
    )
    tilt: Pair = Field((0.002, -0.001), description="Fixed slope of the slide along X and Y.")
    bow: float = Field(0.0, description="Fixed sag, from the highest to the lowest of all places.")
    carriers: tuple[SceneCarrier, ...] = Field((), description="Dishes that move on their own.")
    mark: Literal["ink", "dust", "scratch", "fluorescent"] = Field(
        "ink", description="What the markers are made of."
    )
    mark_image: Path | None = Field(
        None, description="A picture whose dark part gives the mark its shape."
    )
    mark_size: float = Field(50.0, ge=5, le=400, description="Diameter of the mark.")
    mark_depth: float = Field(
        100.0, description="How far the mark is below the sample. About 0 on the sample's side."
    )
    marker_channel: Channel = Field("BF", description="The light that markers are imaged in.")

    # Drift
    drift_per_hour: float = Field(0.7, description="Steady Z drift.")
    wander: float = Field(1.0, ge=0, description="Random Z drift; 1 is like the paper's.")
    trace: DriftTrace | None = Field(
        None, description="Recorded Z drift, in place of `drift_per_hour` and `wander`."
    )
    xy_drift: Pair = Field((0, 0), description="Steady XY drift over the duration.")
    bending: float = Field(0.0, ge=0, description="RMS tilt and bow gained over the duration.")
    pad_shrinkage: float = Field(
        0.0, description="How far the sample leaves the glass over the duration."
    )
    colony_age: float = Field(
        0.0, ge=0, le=1, description="How much of a colony's growth has happened before the start."
    )
    crawl: Pair = Field(
        (0, 0), description="How far the sample moves across the glass over the duration."
    )
    sample_trace: DriftTrace | None = Field(
        None,
        description="Z of the sample against the glass: one curve, or one for each position.",
    )

    # What makes a sample hard to follow
    rearranges: bool = Field(False, description="The sample looks different at each time point.")
    bleaching: float = Field(
        0.0, ge=0, lt=1, description="How much of the fluorescence is lost over the duration."
    )
    empty_positions: tuple[int, ...] = Field((), description="The positions with nothing in view.")
    debris: float = Field(
        0.0, ge=0, le=1, description="The chance that a bright clump floats through a position."
    )
    second_layer: Pair | None = Field(
        None, description="When a second layer of cells starts to grow, and its height."
    )
    sample_thickness: float = Field(0.0, ge=0, description="The beads are spread over this depth.")

    # Events
    jumps: tuple[tuple[float, float, float, float], ...] = Field(
        (), description="Sudden moves of the slide: when, X, Y and Z."
    )
    slide_removed: Pair | None = Field(None, description="From when to when the slide is off.")
    mark_hidden: Pair | None = Field(None, description="From when to when the marks are gone.")
    bubbles_from: float | None = Field(None, description="When bubbles start to form on marks.")
    invasion_from: float | None = Field(
        None, description="When a colony starts to grow into each marker's field."
    )
    ink_loss: float = Field(
        0.0, ge=0, le=1, description="Fraction of the ink that oil dissolves over the duration."
    )

    # Light and camera
    objective: Magnification = Field("20x", description="The objective.")
    frame_shape: tuple[int, int] = Field((256, 256), description="Rows and columns, 16 to 2048.")
    bit_depth: int = Field(16, ge=8, le=16, description="Bits of a pixel.")
    scales_to_16_bits: bool = Field(False, description="Its values fill 16 bits all the same.")
    camera_lag: int = Field(0, ge=0, description="How many frames late the camera's images are.")
    lags_in_snaps: bool = Field(True, description="If not, they are late only in sequences.")
    colour: bool = Field(False, description="An RGB camera.")
    frame_time_s: float = Field(0.3, ge=0, description="The least time that a frame takes.")
    light: float = Field(1.0, ge=0, description="Brightness of the lamps.")
    flicker: float = Field(0.0, ge=0, le=0.3, description="RMS change of light between frames.")
    lamp_settle_s: float = Field(0.0, ge=0, description="How long a lamp takes to reach 99%.")
    lamp_delay_s: float = Field(0.0, ge=0, description="How long a lamp stays dark before that.")
    noise: bool = Field(True, description="Shot and read noise.")
    camera_angle: float = Field(0.0, description="Angle of the camera to the stage (degrees).")
    camera_mirrored: bool = Field(False, description="The image is mirrored.")
    camera_dust: int = Field(0, ge=0, le=1000, description="Number of specks on the sensor.")
    shading: float = Field(0.0, ge=0, lt=1, description="Loss of light in the darkest corner.")
    fixed_pattern: float = Field(0.0, ge=0, le=0.2, description="RMS spread of the pixels' gain.")
    walk: Pair = Field((0, 0), description="Sideways shift of the image for each µm of defocus.")
    cone_tilt: Pair = Field((0, 0), description="What is added to `walk` over the duration.")
    spherical_aberration: float = Field(
        0.0, ge=-2, le=2, description="Wavefront error at the rim of the pupil (waves)."
    )
    condenser_na: tuple[PositiveFloat, PositiveFloat] | None = Field(
        None, description="NA of the bright-field illumination, before and after it changes."
    )
    condenser_change: Pair = Field((0.2, 0.6), description="From when to when that NA changes.")
    stripes: float = Field(
        0.0, ge=0, le=1, description="Amplitude of the stripes of a rolling shutter."
    )
    stripe_period_px: float = Field(37.0, gt=0, description="Rows from one stripe to the next.")
    shadows: float = Field(
        0.0, ge=0, lt=1, description="Depth of blurred shadows, which move between frames."
    )
    shadow_radius_px: float = Field(20.0, ge=4, description="Their Gaussian radius.")

    # Drives
    toward_sample: Direction = Field("up", description="Which way Z nears the sample.")
    backlash: float = Field(0.3, ge=0, description="Backlash of the Z drive.")
    z_resolution: float = Field(0.025, ge=0, description="Smallest step of the Z drive.")
    z_repeatability: float = Field(
        0.0, ge=0, description="RMS error of each move of the Z drive, unseen by the read-back."
    )
    vibration: tuple[NonNegativeFloat, NonNegativeFloat] = Field(
        (0, 0), description="RMS shake of the slide between frames: sideways, and in Z."
    )
    xy_repeatability: float = Field(
        0.0, ge=0, description="RMS error of each XY move on each axis, unseen by the read-back."
    )
    z_settle_s: float = Field(0.0, ge=0, description="How long Z rings after a move, unreported.")
    xy_settle_s: float = Field(0.0, ge=0, description="The same for the XY stage.")
    sequenceable: bool = Field(False, description="The camera can trigger Z through a stack.")
    trigger: Literal["works", "none", "late"] = Field(
        "works", description="Whether that trigger reaches the drive, and before the frame."
    )
    piezo: bool = Field(False, description="Add a piezo, as the core's focus device.")
    piezo_travel: Pair | None = Field(None, description="A travel that the piezo declares.")
    hardware_lock: bool = Field(False, description="Add a focus lock like Nikon's PFS.")
    lock_range: float = Field(10.0, gt=0, description="How far from focus that lock can engage.")
    lock_noise: float = Field(0.1, ge=0, description="RMS error of that lock.")
    lock_quirks: tuple[LockQuirk, ...] = Field((), description="How that lock misbehaves.")

    # Further devices
    laser: bool = Field(False, description="Add a laser, whose Power scales the fluorescence.")
    led: Literal["shutter", "switch", "selector"] | None = Field(
        None, description="Add an LED that GFP needs and switches on, as this kind of device."
    )
    safety_shutter: bool = Field(False, description='Add an open shutter, "Safety", before GFP.')
    multi_camera: bool = Field(False, description='Add two cameras as one, in the preset "Both".')
    position_property: bool = Field(False, description="Z drives move by a Position property too.")

    # What else the marker channel switches
    marker_shutter: bool = Field(False, description="Transmitted light has its own shutter.")
    marker_camera: bool = Field(False, description="Transmitted light has its own camera.")
    marker_objective: Magnification | None = Field(
        None, description="Transmitted light switches to this objective."
    )

    def __init__(self, **fields: Any) -> None:
        try:
            super().__init__(**fields)
        except ValidationError as error:
            causes = (" ".join([*map(str, e["loc"]), e["msg"]]) for e in error.errors())
            raise InputError(f"The scene cannot be built: {'; '.join(causes)}.") from None

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if not all(16 <= side <= 2048 for side in self.frame_shape):
            raise ValueError("each side of frame_shape must be from 16 to 2048")
        if not self.markers and not self.positions:
            raise ValueError("give at least one marker or position")
        if self.condenser_change[0] > self.condenser_change[1]:
            raise ValueError("condenser_change must start before it ends")
        if len(set(self.markers)) < len(self.markers):
            raise ValueError("give each marker its own place")
        if self.trace is not None and len(self.trace) not in (1, len(self.markers)):
            raise ValueError(f"the trace has {len(self.trace)} curves, so give as many markers")
        if self.sample_trace and len(self.sample_trace) not in (1, len(self.positions)):
            raise ValueError("give sample_trace one curve, or one for each position")
        if not set(self.empty_positions) <= set(range(len(self.positions))):
            raise ValueError("empty_positions must be indices of positions")
        return self

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return type(self)(**{**dict(self), **changes})

    def carrier_at(self, x_um: float, y_um: float) -> SceneCarrier | None:
        """Return the carrier that a place is on, if the scene has carriers."""
        return min(self.carriers, key=lambda c: math.dist(c.centre, (x_um, y_um)), default=None)

    def progress(self, time_s: float) -> float:
        """Return a time as a fraction of the duration."""
        return time_s / self.duration_s

    def during(self, event: Pair | None, time_s: float) -> bool:
        """Tell whether an event, such as `slide_removed`, is under way."""
        return event is not None and event[0] <= self.progress(time_s) < event[1]
