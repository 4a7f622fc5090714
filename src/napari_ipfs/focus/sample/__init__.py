"""Measures where a sample is, from its own images. Start reading at `follower`."""

from napari_ipfs.focus.sample.follower import (
    FRAME,
    LEARNT,
    PROBE,
    STACK,
    STEPS_PER_Z_RANGE,
    Look,
    Outcome,
    SampleFollower,
)
from napari_ipfs.focus.sample.reference import SampleReference, Window
from napari_ipfs.focus.sample.stack import MIN_PLANES, SampleProblem, SampleStack, planes_to_use
from napari_ipfs.focus.sample.sweep import FEWEST_PLANES, Sweep

__all__ = [
    "FEWEST_PLANES",
    "FRAME",
    "LEARNT",
    "MIN_PLANES",
    "PROBE",
    "STACK",
    "STEPS_PER_Z_RANGE",
    "Look",
    "Outcome",
    "SampleFollower",
    "SampleProblem",
    "SampleReference",
    "SampleStack",
    "Sweep",
    "Window",
    "planes_to_use",
]
