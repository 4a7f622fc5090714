"""The named scenes that tests, benchmarks and the demo share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

from napari_ipfs.experiment import Experiment
from napari_ipfs.simulation.microscope import VirtualMicroscope
from napari_ipfs.simulation.scene import Scene


@dataclass(frozen=True)
class Scenario:
    """A scene, and the settings that it needs.

    Parameters
    ----------
    description
        What happens, in one sentence.
    scene
        The microscope and the slide.
    settings
        Arguments for `VirtualMicroscope.experiment`.
    """

    description: str
    scene: Scene
    settings: Mapping[str, Any] = field(default_factory=dict)

    def experiment(self, microscope: VirtualMicroscope, **changes: Any) -> Experiment:
        """Return this scenario's experiment on a microscope that shows its scene."""
        settings = {**self.settings, **changes}
        if settings.get("method", "lock") != "lock" and "correct_xy" not in changes:
            settings.pop("correct_xy", None)  # only the lock measures XY
        return microscope.experiment(**settings)


def _ring(count: int, radius_um: float, turn: float) -> tuple[tuple[float, float], ...]:
    angles = (turn + 2 * math.pi * index / count for index in range(count))
    return tuple((round(radius_um * math.cos(a)), round(radius_um * math.sin(a))) for a in angles)


_XY = {"correct_xy": True, "xy_deadband": 0.0}
_FOLLOW_STACKS = {"follow_sample": {}, "sequence": {"z_plan": {"range": 4, "step": 1}}}

# Events fall between the time points of a run of 30.
SCENARIOS: Mapping[str, Scenario] = MappingProxyType(
    {
        "clean": Scenario("An ink mark under the coverslip, beads, 20x.", Scene()),
        "clean-40x": Scenario("The same at 40x, NA 0.95.", Scene(objective="40x")),
        "clean-100x": Scenario(
            "A growing colony at 100x, NA 1.4.", Scene(objective="100x", sample="colony")
        ),
        "colony": Scenario("Growing colonies at 20x.", Scene(sample="colony")),
        "sample-side": Scenario("The mark is on the sample's side.", Scene(mark_depth=1)),
        "bubbles": Scenario("Bubbles form on the mark.", Scene(bubbles_from=0.2)),
        "invasion": Scenario(
            "A colony grows into the marker's field.",
            Scene(sample="colony", mark_depth=3, invasion_from=0.15),
        ),
        "xy-drift": Scenario(
            "The slide drifts by half the field; the camera is turned and mirrored.",
            Scene(xy_drift=(32, -20), camera_angle=33, camera_mirrored=True),
            _XY,
        ),
        "rough-stage": Scenario(
            "XY drift on a stage that repeats only to 0.5 µm.",
            Scene(xy_drift=(32, -20), xy_repeatability=0.5),
            {"correct_xy": True},
        ),
        "dim": Scenario(
            "A quarter of the light, with 3% flicker.", Scene(light=0.25, flicker=0.03)
        ),
        "dirty-camera": Scenario(
            "Camera dust, shading, fixed-pattern noise and sideways walk, with XY drift.",
            Scene(
                camera_dust=25,
                shading=0.3,
                fixed_pattern=0.02,
                walk=(0.08, -0.05),
                xy_drift=(12, 8),
            ),
            _XY,
        ),
        "jump": Scenario("The slide jumps by 30 µm in Z.", Scene(jumps=((0.41, 0, 0, 30),))),
        "slide-removed": Scenario(
            "The slide is taken off, and put back 45 µm aside and 12 µm lower.",
            Scene(slide_removed=(0.38, 0.41), jumps=((0.39, 36, -27, -12),)),
            _XY,
        ),
        "mark-gone": Scenario(
            "The mark vanishes for two hours, then comes back.", Scene(mark_hidden=(0.28, 0.68))
        ),
        "bending": Scenario(
            "The slide tilts and bows by 2.2 µm RMS under seven markers.",
            Scene(
                markers=((0, 0), *_ring(6, 5000, 0)),
                positions=(*_ring(3, 3600, 0.5), *_ring(3, 2000, 1.6)),
                bending=2.2,
            ),
        ),
        "two-dishes": Scenario(
            "Two dishes with a marker each. One of them settles by 6 µm.",
            Scene(
                markers=((0, 0), (40000, 0)),
                positions=((900, 400), (4500, 400), (35500, 400), (39100, 400)),
                tilt=(0.0002, -0.001),
                carriers=(
                    {"name": "left", "centre": (0, 0)},
                    {"name": "right", "centre": (40000, 0), "height": 12, "settling": -6},
                ),
            ),
        ),
        "fading-ink": Scenario("Oil slowly dissolves the ink.", Scene(ink_loss=0.6)),
        "shrinking-pad": Scenario(
            "The sample leaves the glass by 4 µm, which no marker can show.",
            Scene(pad_shrinkage=4),
            {"sequence": {"z_plan": {"range": 10, "step": 1}}},
        ),
        "colony-on-pad": Scenario(
            "At 40x, a colony grows, rearranges and bleaches on a pad that shrinks by 4 µm.",
            Scene(
                objective="40x", sample="colony", rearranges=True, bleaching=0.9, pad_shrinkage=4
            ),
            _FOLLOW_STACKS,
        ),
        "clutter": Scenario(
            "A rigid sample with an empty field, floating debris and a second layer of cells.",
            Scene(empty_positions=(1,), debris=0.3, second_layer=(0.3, 3)),
            _FOLLOW_STACKS,
        ),
        "thick": Scenario(
            "A sample 20 µm thick, with no sharpest plane, sinks by 6 µm.",
            Scene(sample_thickness=20, pad_shrinkage=-6),
            {"follow_sample": {}, "sequence": {"z_plan": {"range": 12, "step": 2}}},
        ),
        "crawling": Scenario(
            "A colony crawls by more than half the field; the camera is turned and mirrored.",
            Scene(sample="colony", crawl=(40, -25), camera_angle=33, camera_mirrored=True),
            {**_FOLLOW_STACKS, "follow_sample": {"xy": True}},
        ),
        "no-marker": Scenario(
            "Colonies fall by 10 µm, and there is no marker.",
            Scene(markers=(), sample="colony", drift_per_hour=-2),
            {**_FOLLOW_STACKS, "follow_sample": {"probe": "always"}},
        ),
        "dust": Scenario("Specks of dust serve as the marker.", Scene(mark="dust")),
        "scratch": Scenario("A transparent scratch serves as the marker.", Scene(mark="scratch")),
        "phase-contrast": Scenario(
            "A scratch in phase contrast.", Scene(mark="scratch", marker_channel="Phase")
        ),
        "fluorescent-mark": Scenario(
            "A fluorescent mark.", Scene(mark="fluorescent", marker_channel="GFP")
        ),
        "stripes": Scenario(
            "A dimmed LED and a rolling shutter give stripes of 6%.", Scene(stripes=0.06)
        ),
        "shadows": Scenario("Blurred shadows of 8% move through the light.", Scene(shadows=0.08)),
        "worn-stand": Scenario(
            "Backlash of 1.5 µm, Z steps of 0.1 µm, and scatter in Z and XY.",
            Scene(backlash=1.5, z_resolution=0.1, z_repeatability=0.08, xy_repeatability=1.5),
        ),
        "condensation": Scenario(
            "The illumination's NA rises from 0.3 to 0.48, with spherical aberration.",
            Scene(condenser_na=(0.3, 0.48), spherical_aberration=0.15),
        ),
        "condensation-40x": Scenario(
            "It falls from 0.5 to 0.25, at 40x.",
            Scene(objective="40x", condenser_na=(0.5, 0.25), spherical_aberration=0.15),
        ),
        "vibration": Scenario(
            "The slide shakes by 0.15 µm sideways and 0.02 µm in Z, at 40x.",
            Scene(objective="40x", vibration=(0.15, 0.02)),
        ),
        "evaporation": Scenario(
            "The cone of light tilts as the medium evaporates.", Scene(cone_tilt=(0.15, -0.1))
        ),
        "z-down": Scenario("Lowering Z nears the sample.", Scene(toward_sample="down")),
    }
)
