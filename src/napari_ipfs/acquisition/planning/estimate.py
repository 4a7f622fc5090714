"""What a run will cost in time, disk and light."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise

import numpy as np

from napari_ipfs.acquisition.planning.plan import Plan
from napari_ipfs.acquisition.planning.refinement import MEASURE_AFTER_S, plan_refinement
from napari_ipfs.acquisition.planning.sample_plan import plan_sample_images
from napari_ipfs.experiment import Experiment, fastest_drift_um_per_s
from napari_ipfs.hardware import ChannelSetup, FrameFormat
from napari_ipfs.storage import counted, format_duration
from napari_ipfs.tracking import PROBE_FRAMES, PROBE_LEARNING_FRAMES, scan_plane_count

FRAME_S = 0.3
"""A frame with its move and read-out, on the paper's microscope. Used until a run times its own."""

_LOCK_FRAMES = 3
_LOCK_LEARNING_FRAMES = 70
_LARGEST_REGION_PX = 512
_BYTES_PER_ROW = 150


@dataclass(frozen=True)
class RunEstimate:
    """Estimates, from `FRAME_S` a frame."""

    time_point_count: int
    frame_count: int
    duration_s: float
    size_bytes: int
    time_point_s: float
    measurement_s: float
    """One round of all the markers."""
    shortest_interval_s: float
    fastest_drift_um_per_s: float
    marker_frames: int
    """For each marker, over the whole run."""
    marker_exposure_s: float
    """For each marker, over the whole run."""
    probe_s: float = 0.0
    """The part of a time point that the probes take."""
    probe_frames: int = 0
    """For each position that is probed, over the whole run."""
    probe_exposure_s: float = 0.0
    refine_s: float = 0.0
    """The pass that refines Z before the first time point."""
    refine_frames: int = 0
    """For each position."""
    refine_exposure_s: float = 0.0
    sample_exposure_s: Mapping[str, float] = field(default_factory=dict)
    """By channel, over the whole run, at the position that gets the most."""

    @property
    def is_interval_too_short(self) -> bool:
        """Whether a time point and the markers together take longer than an interval."""
        return 0 < self.shortest_interval_s < self.time_point_s + self.measurement_s

    def describe(self, start: datetime | None = None) -> list[str]:
        """Return a line for each figure, for a run that begins at `start`, by default now."""
        size = self.size_bytes
        lines = [
            f"Duration: {format_duration(self.duration_s)}, "
            f"{counted(self.time_point_count, 'time point')}",
            f"Size: {f'{size / 1e9:.1f} GB' if size >= 1e9 else f'{max(size / 1e6, 1):.0f} MB'}, "
            f"{counted(self.frame_count, 'frame')}",
            f"A time point takes about {format_duration(self.time_point_s)}",
        ]
        with suppress(OverflowError, OSError, ValueError):  # a duration in the wrong unit
            # Timestamps are added, because the clocks may change during the run.
            end = datetime.fromtimestamp((start or datetime.now()).timestamp() + self.duration_s)
            lines.insert(2, f"If started now, it ends on {end:%A} {end.day} {end:%B at %H:%M}")
        if self.sample_exposure_s:
            doses = (
                f"{format_duration(s)} in {name}" for name, s in self.sample_exposure_s.items()
            )
            lines.append(f"Light dose on the cells at a position: {', '.join(doses)}")
        if self.marker_frames:
            lines += [
                f"A correction takes about {format_duration(self.measurement_s)}",
                "Fastest drift that can be followed: "
                f"{self.fastest_drift_um_per_s * 60:.3g} µm/min",
                f"Light dose on each marker: about {self.marker_frames} frames, "
                f"{format_duration(self.marker_exposure_s)}",
            ]
        if self.probe_frames:
            lines += [
                f"Following the cells takes about {format_duration(self.probe_s)} each time",
                f"Light dose of following: about {self.probe_frames} frames, "
                f"{format_duration(self.probe_exposure_s)}",
            ]
        if self.refine_frames:
            lines += [
                f"Refining Z takes about {format_duration(self.refine_s)} before the first time "
                "point",
                f"Light dose of refining Z on each position: about {self.refine_frames} frames, "
                f"{format_duration(self.refine_exposure_s)} of exposure",
            ]
        return lines


def estimate_run(
    experiment: Experiment,
    plan: Plan,
    frame: FrameFormat,
    current_exposure_ms: float,
    camera_counts: Mapping[ChannelSetup, int] | None = None,
) -> RunEstimate:
    """Estimate a run. `camera_counts` says how many cameras a setup exposes, by default one."""
    focus, count = experiment.focus, len(plan.times_s)

    def frame_s(exposure_ms: float | None) -> float:
        return FRAME_S + max((exposure_ms or current_exposure_ms) / 1000 - FRAME_S / 3, 0)

    images = plan_sample_images(plan, focus.follow_sample) if focus.follow_sample else []
    probed = sum(each.probe for each in images)
    probe_s = probed * PROBE_FRAMES * frame_s(focus.channel.exposure)
    probe_frames = PROBE_LEARNING_FRAMES + (count - 1) * PROBE_FRAMES if probed else 0
    marker_exposure_s = (focus.channel.exposure or current_exposure_ms) / 1000
    time_point_s = probe_s + sum(frame_s(planned.setup.exposure_ms) for planned in plan.frames)
    marker_frames = {"lock": _LOCK_FRAMES, "scan": scan_plane_count(focus), "none": 0}[focus.method]
    marker_count = len(experiment.followed_markers)
    measurement_s = marker_count * marker_frames * frame_s(focus.channel.exposure)
    intervals_s = [later - earlier for earlier, later in pairwise(plan.times_s)]
    waits_s = np.maximum(np.array(intervals_s) - time_point_s, measurement_s)
    cycle_s = max(focus.watch_interval + measurement_s, 1e-3)
    rounds = 1 + int(np.maximum((waits_s + focus.watch_interval) // cycle_s, 1).sum())
    blind_s = time_point_s
    if focus.between_positions is not None and plan.positions:
        blind_s = min(blind_s, focus.between_positions + time_point_s / len(plan.positions))
    idle_s = min(focus.watch_interval, float(waits_s.max(initial=measurement_s)) - measurement_s)
    region_px = math.prod(min(side, _LARGEST_REGION_PX) for side in frame.shape)
    frame_bytes = math.prod(frame.shape) * frame.colours * np.dtype(frame.dtype).itemsize
    all_marker_frames = rounds * marker_frames + _LOCK_LEARNING_FRAMES * (focus.method == "lock")
    all_marker_frames *= bool(marker_count)
    images_by_setup = Counter[ChannelSetup]()
    for planned in plan.frames:
        cameras = (camera_counts or {}).get(planned.setup, 1)
        images_by_setup[planned.setup] += math.ceil(count / planned.every) * cameras
    image_bytes = sum(
        n
        * (frame_bytes * frame.binning**2 // (setup.binning or frame.binning) ** 2 + _BYTES_PER_ROW)
        for setup, n in images_by_setup.items()
    )
    refinement = plan_refinement(experiment, plan)
    lights = refinement.lights.values() if refinement else ()
    exposures_ms = [light.setup.exposure_ms or current_exposure_ms for light in lights]
    refine_frames = refinement.frames_per_position if refinement and lights else 0
    refine_s = refine_frames * sum(map(frame_s, exposures_ms))
    refine_s += (bool(lights) + math.ceil(refine_s / MEASURE_AFTER_S)) * measurement_s
    return RunEstimate(
        time_point_count=count,
        frame_count=images_by_setup.total(),
        duration_s=refine_s + float(waits_s.sum()) + count * time_point_s,
        size_bytes=image_bytes
        + marker_count * (count * region_px * 2 + rounds * marker_frames * _BYTES_PER_ROW),
        time_point_s=time_point_s,
        measurement_s=measurement_s,
        shortest_interval_s=min(intervals_s, default=0.0),
        fastest_drift_um_per_s=fastest_drift_um_per_s(
            focus.z_range, max(blind_s, idle_s) + measurement_s
        ),
        marker_frames=all_marker_frames,
        marker_exposure_s=all_marker_frames * marker_exposure_s,
        probe_s=probe_s,
        probe_frames=probe_frames,
        probe_exposure_s=probe_frames * marker_exposure_s,
        refine_s=refine_s,
        refine_frames=refine_frames,
        refine_exposure_s=refine_frames * max(exposures_ms, default=0) / 1000,
        sample_exposure_s=_sample_exposure_s(plan, current_exposure_ms),
    )


def _sample_exposure_s(plan: Plan, current_exposure_ms: float) -> dict[str, float]:
    totals_s: defaultdict[str, defaultdict[int, float]] = defaultdict(lambda: defaultdict(float))
    for planned in plan.frames:
        exposure_s = (planned.setup.exposure_ms or current_exposure_ms) / 1000
        count = math.ceil(len(plan.times_s) / planned.every)
        totals_s[planned.setup.name][planned.position] += count * exposure_s
    return {name: max(by_position.values()) for name, by_position in totals_s.items()}
