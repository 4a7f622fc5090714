"""Takes the sample frames. Each is stored under its own index, or is listed as skipped."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ipfs.acquisition.planning.layout import stored_channels
from napari_ipfs.acquisition.planning.plan import PlannedFrame, frames_by_position
from napari_ipfs.acquisition.session.hardware_lock_policy import HardwareLockPolicy
from napari_ipfs.acquisition.session.image_checks import ImageChecks
from napari_ipfs.acquisition.session.positions import Target
from napari_ipfs.acquisition.session.sample_focus import SampleFocus
from napari_ipfs.acquisition.session.sequencing_policy import SequencingPolicy
from napari_ipfs.acquisition.session.state import RunState
from napari_ipfs.hardware import BadResponseError, DeviceFault, Frame
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import FrameRow, SkippedRow
from napari_ipfs.tracking import FocusState

_logger = logging.getLogger(__name__)

# A hardware sequence is held in memory until it is known to be whole.
_SEQUENCE_BYTES = 512_000_000
_SEQUENCE_FRAMES = 128
# After this many frames lost to the XY stage, the rest of that visit is not tried.
_XY_FAULTS_PER_VISIT = 2


@dataclass
class VisitState:
    """The state of one visit to a position, which its frames share."""

    time_point: int
    position: int
    target: Target
    state: str = ""
    lateness_s: float = 0.0
    hardware_lock_was_tried: bool = False
    has_sample_offset: bool = False
    faults: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True)
class FrameBatch:
    """One frame, or several that the hardware takes as a sequence."""

    visit: VisitState
    frames: tuple[PlannedFrame, ...]
    keep_light_on: bool


class FrameAcquirer:
    """Moves to a batch, takes it and hands it to the writer."""

    def __init__(
        self,
        run: RunState,
        hardware_lock: HardwareLockPolicy,
        sample_focus: SampleFocus,
        image_checks: ImageChecks,
    ) -> None:
        self._run, self._microscope, self._writer = run, run.microscope, run.writer
        self._hardware_lock = hardware_lock
        self._sample_focus = sample_focus
        self._image_checks = image_checks
        microscope, plan, layout = run.microscope, run.plan, run.layout
        self.index_plan()
        formats = [microscope.light_path.frame_format(setup) for setup in plan.setups]
        self._colours = formats[0].colours if formats else 1
        images = max(map(len, self._channels.values()), default=1)
        self.frame_bytes = math.prod(layout.frame_shape) * np.dtype(layout.dtype).itemsize * images
        self.has_skipped = False
        self._longest_batch = 1
        if microscope.hardware.sequencing:
            self._longest_batch = min(
                microscope.longest_sequence(), _SEQUENCE_FRAMES, _SEQUENCE_BYTES // self.frame_bytes
            )
        self._sequencing = SequencingPolicy(microscope)
        self.is_sequenced = False
        """Whether the hardware took the latest batch by itself."""

    def index_plan(self) -> None:
        """Look up where the frames of the plan in force go on the C axis, and group them."""
        self._channels = stored_channels(self._microscope, self._run.plan)
        self._frames = frames_by_position(self._run.plan)

    def skip(self, time_point: int, frames: Iterable[PlannedFrame], reason: str) -> None:
        """List frames as skipped."""
        for frame in frames:
            now = self._run.clock.now()
            self._writer.add_rows(
                [
                    SkippedRow(time_point, frame.position, channel, frame.plane, now, reason)
                    for channel in self._channels[frame[:2]]
                ]
            )

    def batches(self, visit: VisitState, frames: Sequence[PlannedFrame]) -> list[FrameBatch]:
        """Group a visit's frames into batches."""
        groups: list[list[PlannedFrame]] = []
        for frame in frames:
            last = groups[-1] if groups else None
            if last and last[0].channel == frame.channel and len(last) < self._longest_batch:
                last.append(frame)
            else:
                groups.append([frame])
        keep = "z" in self._run.plan.keep_light_on_across
        return [
            FrameBatch(visit, tuple(group), keep and bool(then) and then[0][:2] == group[0][:2])
            for group, then in zip(groups, [*groups[1:], []], strict=True)
        ]

    def approach(self, visit: VisitState, frame: PlannedFrame) -> None:
        """Get ready to take a frame. Costs next to nothing if the microscope is ready."""
        microscope = self._microscope
        stage = microscope.drives.xy_stage
        if visit.faults[stage] >= _XY_FAULTS_PER_VISIT:
            raise DeviceFault(stage, f'"{stage}" did not reach this position.')
        try:
            if microscope.hardware.lock and not visit.hardware_lock_was_tried:
                visit.target = self._hardware_lock.refine(
                    visit.position, visit.target, markers_locked=visit.state == FocusState.LOCKED
                )
                visit.hardware_lock_was_tried = True
            if not visit.has_sample_offset:
                visit.target = self._sample_focus.correct(
                    visit.time_point, visit.position, visit.target, visit.state
                )
                visit.has_sample_offset = True
            microscope.move_to(*visit.target.place[:3], frame.offset_um)
            microscope.light_path.select(frame.setup)
            microscope.camera.check_lag()
        except DeviceFault as fault:
            visit.faults[fault.device] += 1
            raise
        self._image_checks.warn_of_finished()  # they were checked while the stage moved

    def take(self, batch: FrameBatch) -> Iterator[Frame | None]:
        """Take and store a batch's frames in order, giving None for each that was skipped."""
        frames = self._take_sequence(batch)
        self.is_sequenced = bool(frames)
        if frames:
            self._light_off_after(batch)
            # All are stored before any is handed on, since the caller may stop early.
            for planned, frame in zip(batch.frames, frames, strict=True):
                self._store(batch.visit, planned, frame)
                self._finish_frame(batch.visit.time_point, planned)
            yield from frames
            return
        self._writer.discard_written_ahead()
        to_test, stepped = self._sequencing.planes_to_test(batch.frames), []
        for index, planned in enumerate(batch.frames):
            taken = self._take_one(batch, planned)
            if taken and index in to_test:
                stepped.append(taken.image)
            yield taken
        if stepped and len(stepped) == len(to_test):
            with self._sequencing.noting_failure():
                self.approach(batch.visit, batch.frames[0])
                self._sequencing.test(batch.visit.target.place.z, batch.frames, stepped)
            self._light_off_after(batch)

    def _take_one(self, batch: FrameBatch, planned: PlannedFrame) -> Frame | None:
        visit = batch.visit
        frame = None
        try:
            self.approach(visit, planned)
            frame = self._microscope.camera.snap(partial(self._check_fits, planned))
        except DeviceFault as fault:
            self._light_off_after(batch)
            self.has_skipped = True
            self.skip(visit.time_point, [planned], str(fault))
            name = self._run.plan.positions[visit.position].name
            wording = 'A frame of position "{subject}" was skipped: {cause}'
            self._run.notifier.warn(NoticeKind.SKIPPED, "skipped", wording, name, cause=str(fault))
        else:
            try:
                self._light_off_after(batch)  # first, because the disk may keep us waiting
            finally:
                self._store(visit, planned, frame)
            self._image_checks.add_image(planned, frame.image)
        self._finish_frame(visit.time_point, planned)
        return frame

    def _finish_frame(self, time_point: int, planned: PlannedFrame) -> None:
        due = (f for f in reversed(self._frames[planned.position]) if time_point % f.every == 0)
        if planned[:3] == next(due)[:3]:
            self._image_checks.finish_position(planned.position)

    def _take_sequence(self, batch: FrameBatch) -> list[Frame]:
        """Return all of a hardware sequence's frames, or none."""
        if not self._sequencing.is_trusted(batch.frames):
            return []
        try:
            self.approach(batch.visit, batch.frames[0])
        except DeviceFault as fault:
            _logger.info("%s It is tried again with each frame.", fault)
            return []
        frames = []
        with self._sequencing.noting_failure():
            offsets_um = [frame.offset_um for frame in batch.frames]
            receive = partial(self._receive, batch)
            frames = self._microscope.take_sequence(batch.visit.target.place.z, offsets_um, receive)
        return frames if frames and self._sequencing.accepts(batch.frames) else []

    def _receive(self, batch: FrameBatch, camera: int, index: int, image: NDArray[Any]) -> None:
        """Start to write and check an image while its sequence goes on."""
        self._check_fits(batch.frames[0], image)
        self._writer.write_ahead(batch.visit.position, image)
        if camera == 0:
            self._image_checks.add_image(batch.frames[index], image)
            self._sequencing.add_image(batch.frames, index, image)

    def _light_off_after(self, batch: FrameBatch) -> None:
        if not batch.keep_light_on:
            self._microscope.camera.light_off_or_warn()

    def _check_fits(self, planned: PlannedFrame, image: NDArray[Any]) -> None:
        layout = self._run.layout
        frame_shape = layout.channel_shape(planned.position, self._channels[planned[:2]][0])
        expected = frame_shape + ((self._colours,) if self._colours > 1 else ())
        shape = (*image.shape[:2], *(min(size, 3) for size in image.shape[2:]))
        if shape != expected or not np.can_cast(image.dtype, layout.dtype):
            raise BadResponseError(
                f"its frame is {image.shape} {image.dtype}, not {expected} {layout.dtype}"
            )

    def _store(self, visit: VisitState, planned: PlannedFrame, frame: Frame) -> None:
        place, correction = visit.target.place, visit.target.correction
        position, channels = self._run.layout.positions[visit.position], self._channels[planned[:2]]
        is_corrected = visit.state in (FocusState.LOCKED, FocusState.FOLLOWING)
        is_held_back = visit.target.at_limit and is_corrected
        images = frame.images
        if self._colours > 1:
            images = tuple(image[..., c] for image in images for c in range(self._colours))
        for channel, image in zip(channels, images, strict=True):
            row = FrameRow(
                time_point=visit.time_point,
                position=visit.position,
                channel=channel,
                plane=planned.plane,
                position_name=position.name,
                channel_name=position.channels[channel].name,
                time_s=frame.time_s,
                x_um=place.x,
                y_um=place.y,
                z_um=place.z + planned.offset_um,
                correction_x_um=correction.x,
                correction_y_um=correction.y,
                correction_z_um=correction.z,
                correction_error_um=visit.target.error_um,
                state="at limit" if is_held_back else visit.state,
                lateness_s=visit.lateness_s,
                exposure_ms=planned.setup.exposure_ms or math.nan,
            )
            self._writer.add_frame(row, image)
            if channel in channels[: self._colours]:  # the first camera
                self._sample_focus.add_frame(planned, channel, image)
