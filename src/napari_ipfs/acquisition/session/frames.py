"""Takes the sample frames. Each is stored under its own index, or is listed as skipped."""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ipfs.acquisition.planning.layout import stored_channels
from napari_ipfs.acquisition.planning.plan import Plan, PlannedFrame
from napari_ipfs.acquisition.session.hardware_lock_policy import HardwareLockPolicy
from napari_ipfs.acquisition.session.image_checks import ImageChecks
from napari_ipfs.acquisition.session.positions import Target
from napari_ipfs.acquisition.session.sample_focus import SampleFocus
from napari_ipfs.acquisition.session.sequencing_policy import SequencingPolicy
from napari_ipfs.hardware import BadResponseError, DeviceFault, Frame, Microscope, is_device_failure
from napari_ipfs.notices import NoticeKind, Notifier
from napari_ipfs.storage import FrameRow, Layout, RunWriter, SkippedRow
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
        plan: Plan,
        layout: Layout,
        microscope: Microscope,
        hardware_lock: HardwareLockPolicy,
        sample_focus: SampleFocus,
        writer: RunWriter,
        notifier: Notifier,
        image_checker: Executor,
    ) -> None:
        self._plan = plan
        self._layout = layout
        self._microscope = microscope
        self._clock = microscope.clock
        self._hardware_lock = hardware_lock
        self._sample_focus = sample_focus
        self._writer = writer
        self._notifier = notifier
        self._channels = stored_channels(microscope, plan)
        formats = [microscope.light_path.frame_format(setup) for setup in plan.setups]
        self._colours = formats[0].colours if formats else 1
        most_images = max(map(len, self._channels.values()), default=1)
        self.image_checks = ImageChecks(plan, layout, notifier, image_checker)
        self.frame_bytes = (
            int(np.prod(layout.frame_shape)) * np.dtype(layout.dtype).itemsize * most_images
        )
        self.has_skipped = False
        self._longest_batch = 1
        if microscope.hardware.sequencing:
            self._longest_batch = min(
                microscope.longest_sequence(), _SEQUENCE_FRAMES, _SEQUENCE_BYTES // self.frame_bytes
            )
        self._sequencing = SequencingPolicy(microscope, notifier)
        self.is_sequenced = False
        """Whether the hardware took the latest batch by itself."""

    def set_plan(self, plan: Plan, layout: Layout) -> None:
        """Follow a revised plan, whose new positions are imaged like old ones."""
        self._plan, self._layout = plan, layout
        self._channels = stored_channels(self._microscope, plan)
        self.image_checks.set_plan(plan)

    def skip(self, batch: FrameBatch, reason: str) -> None:
        """List a batch's frames as skipped, without going to them."""
        for planned in batch.frames:
            self._list_as_skipped(batch.visit.time_point, planned, reason)

    def batches(self, visit: VisitState, frames: Sequence[PlannedFrame]) -> list[FrameBatch]:
        """Group a visit's frames into batches."""
        groups: list[list[PlannedFrame]] = []
        for frame in frames:
            last = groups[-1] if groups else None
            if last and last[0].channel == frame.channel and len(last) < self._longest_batch:
                last.append(frame)
            else:
                groups.append([frame])
        keep = self._plan.keep_light_on_across
        return [
            FrameBatch(
                visit,
                tuple(group),
                "z" in keep and bool(then) and then[0][:2] == group[0][:2],
            )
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
        self.image_checks.warn_of_finished()  # they were checked while the stage moved

    def take(self, batch: FrameBatch) -> Iterator[Frame | None]:
        """Take and store a batch's frames in order, giving None for each that was skipped."""
        frames = self._take_sequence(batch)
        self.is_sequenced = bool(frames)
        if frames:
            self._light_off_after(batch)
            # All are stored before any is handed on, since the caller may stop early.
            for planned, frame in zip(batch.frames, frames, strict=True):
                self._store(batch.visit, planned, frame)
                self.image_checks.finish_frame(batch.visit.time_point, planned)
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
            self._test_sequencing(batch, stepped)

    def _skip(self, time_point: int, frame: PlannedFrame, reason: str) -> None:
        self.has_skipped = True
        self._list_as_skipped(time_point, frame, reason)

    def _list_as_skipped(self, time_point: int, frame: PlannedFrame, reason: str) -> None:
        now = self._clock.now()
        self._writer.add_rows(
            [
                SkippedRow(time_point, frame.position, channel, frame.plane, now, reason)
                for channel in self._stored_channels(frame)
            ]
        )

    def _stored_channels(self, frame: PlannedFrame) -> range:
        """Return where a frame goes on the C axis: a place for each camera and colour."""
        return self._channels[frame.position, frame.channel]

    def _take_one(self, batch: FrameBatch, planned: PlannedFrame) -> Frame | None:
        visit = batch.visit
        frame = None
        try:
            self.approach(visit, planned)
            frame = self._microscope.camera.snap(partial(self._check_fits, planned))
        except DeviceFault as fault:
            self._light_off_after(batch)
            self._skip(visit.time_point, planned, str(fault))
            name = self._plan.positions[visit.position].name
            message = f'A frame of position "{name}" was skipped: {fault}'
            self._notifier.emit("warning", NoticeKind.SKIPPED, message)
        else:
            try:
                self._light_off_after(batch)  # first, because the disk may keep us waiting
            finally:
                self._store(visit, planned, frame)
            self.image_checks.add_image(planned, frame.image)
        self.image_checks.finish_frame(visit.time_point, planned)
        return frame

    def _take_sequence(self, batch: FrameBatch) -> list[Frame]:
        """Return all of a hardware sequence's frames, or none."""
        if not self._sequencing.is_trusted(batch.frames):
            return []
        try:
            self.approach(batch.visit, batch.frames[0])
        except DeviceFault as fault:
            _logger.info("%s It is tried again with each frame.", fault)
            return []
        try:
            offsets_um = [frame.offset_um for frame in batch.frames]
            receive = partial(self._receive, batch)
            frames = self._microscope.take_sequence(batch.visit.target.place.z, offsets_um, receive)
        except Exception as error:
            if not (is_device_failure(error) or isinstance(error, DeviceFault)):
                raise
            self._sequencing.record_failure(error)
            return []
        return frames if self._sequencing.accepts(batch.frames) else []

    def _receive(self, batch: FrameBatch, camera: int, index: int, image: NDArray[Any]) -> None:
        """Start to write and check an image while its sequence goes on."""
        self._check_fits(batch.frames[0], image)
        self._writer.write_ahead(batch.visit.position, image)
        if camera == 0:
            self.image_checks.add_image(batch.frames[index], image)
            self._sequencing.add_image(batch.frames, index, image)

    def _test_sequencing(self, batch: FrameBatch, stepped: Sequence[NDArray[Any]]) -> None:
        try:
            self.approach(batch.visit, batch.frames[0])
            self._sequencing.test(batch.visit.target.place.z, batch.frames, stepped)
        except Exception as error:
            if not (is_device_failure(error) or isinstance(error, DeviceFault)):
                raise
            self._sequencing.record_failure(error)
        self._light_off_after(batch)

    def _light_off_after(self, batch: FrameBatch) -> None:
        if not batch.keep_light_on:
            self._microscope.camera.light_off_or_warn()

    def _check_fits(self, planned: PlannedFrame, image: NDArray[Any]) -> None:
        frame_shape = self._layout.channel_shape(
            planned.position, self._stored_channels(planned)[0]
        )
        expected = frame_shape + ((self._colours,) if self._colours > 1 else ())
        shape = (*image.shape[:2], *(min(size, 3) for size in image.shape[2:]))
        if shape != expected or not np.can_cast(image.dtype, self._layout.dtype):
            raise BadResponseError(
                f"its frame is {image.shape} {image.dtype}, not {expected} {self._layout.dtype}"
            )

    def _store(self, visit: VisitState, planned: PlannedFrame, frame: Frame) -> None:
        place, correction = visit.target.place, visit.target.correction
        position = self._layout.positions[visit.position]
        is_corrected = visit.state in (FocusState.LOCKED, FocusState.FOLLOWING)
        is_held_back = visit.target.at_limit and is_corrected
        images = frame.images
        if self._colours > 1:
            images = tuple(image[..., c] for image in images for c in range(self._colours))
        for channel, image in zip(self._stored_channels(planned), images, strict=True):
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
            if channel in self._stored_channels(planned)[: self._colours]:  # the first camera
                self._sample_focus.add_frame(planned, channel, image)
