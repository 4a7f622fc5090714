"""`FocusTracker`: the focus correction for a script that does its own acquisition."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from types import TracebackType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pymmcore_plus import CMMCorePlus
from useq import MDASequence

from napari_ipfs.acquisition.planning.checks import check_experiment
from napari_ipfs.acquisition.planning.setup_checks import check_setup
from napari_ipfs.acquisition.session.notice_log import NoticeLog, NoticeSignal
from napari_ipfs.acquisition.session.positions import correction_room_um, drift_to_correct
from napari_ipfs.clock import Clock, RunClock, SystemClock
from napari_ipfs.errors import InputError, LimitError
from napari_ipfs.experiment import FocusSettings, HardwareSettings, Marker, Region, parse_experiment
from napari_ipfs.focus.sample import FRAME, MIN_PLANES, STACK, SampleFollower, SampleStack
from napari_ipfs.hardware import CAMERA, Borrow, ChannelSetup, Microscope
from napari_ipfs.hardware.lights import Lit
from napari_ipfs.notices import Finding, Notice, NoticeKind
from napari_ipfs.tracking import (
    Base,
    FocusState,
    Measurement,
    SampleOffset,
    Shift,
    StageAxes,
    TrackedMarker,
    Tracker,
    within_reach,
)

_logger = logging.getLogger(__name__)

# A marker must be imaged as it was learnt, whatever the script has done to these since.
_CAMERA_PROPERTIES = "Binning", "PixelType", "Gain"
_AT_LIMIT = "The correction stops at max_drift, max_offset or z_limits, and the drift is larger."
_LOST = "The stacks at {subject} do not show where the sample is ({why}), so it is not followed."


@dataclass
class _Sample:
    """The state of one place whose sample is followed."""

    offset: SampleOffset
    axes: StageAxes
    shape: tuple[int, ...]
    applied: Shift = field(default_factory=Shift)


class FocusTracker:
    """Follows markers and samples for any pymmcore-plus script. It needs no run folder.

    Use it in a `with` block. Entering learns the markers, and leaving parks the objective. Every
    call gives back the channel, the camera's settings and the lights as it found them. It
    switches a hardware lock off and stops a live view. Call it from one thread at a time.

    Parameters
    ----------
    core
        The microscope.
    markers, focus, hardware
        As in an experiment file: its models, or plain dicts.
    clock
        The source of time. Real time unless given.
    on_notice
        Called with each warning and each change of state. They are logged too.

    Raises
    ------
    InputError
        If the settings cannot be used on this microscope. Nothing has moved.
    MarkerError
        On entering, if a marker cannot be learnt.
    DeviceError
        If a device keeps failing, or does not answer for 30 s longer than expected.
    """

    def __init__(
        self,
        core: CMMCorePlus,
        *,
        markers: Sequence[Marker | Mapping[str, Any]],
        focus: FocusSettings | Mapping[str, Any],
        hardware: HardwareSettings | Mapping[str, Any] | None = None,
        clock: Clock | None = None,
        on_notice: Callable[[Notice], object] | None = None,
    ) -> None:
        self._experiment = experiment = parse_experiment(
            {"sequence": {}, "markers": markers, "focus": focus, "hardware": hardware or {}}
        )
        if not (experiment.followed_markers or experiment.focus.follow_sample):
            raise InputError(
                "A FocusTracker needs a marker and the method lock or scan, or else follow_sample."
            )
        # The script's places are not known yet, so one in the middle of the limits stands for them.
        place = {"x": 0, "y": 0, "z": sum(experiment.focus.z_limits) / 2}
        sequence = MDASequence(stage_positions=[] if experiment.followed_markers else [place])
        checked = check_experiment(experiment.model_copy(update={"sequence": sequence}), core)
        checked.raise_first()
        self._warnings = checked.warnings
        if experiment.hardware.lock:
            self._warnings.append("A FocusTracker switches the hardware lock off, and never on.")
        if experiment.hardware.properties:
            self._warnings.append("A FocusTracker leaves hardware.properties to the script.")
        self._core = core
        self._clock = RunClock(clock or SystemClock())
        listeners = NoticeSignal((Notice,))
        if on_notice:  # in a lambda, since psygnal would not keep a method's object alive
            listeners.connect(lambda notice: on_notice(notice))
        self._notifier = NoticeLog(self._clock, listeners)
        self._tracker: Tracker | None = None
        self._is_used = False
        self._samples: dict[tuple[float, float, float], _Sample] = {}

    @property
    def state(self) -> FocusState:
        """Whether the correction can be trusted: it is "locked" if the markers were measured."""
        return self._tracker.state if self._tracker else FocusState.STARTING

    def __enter__(self) -> Self:
        if self._is_used:
            raise InputError("A FocusTracker is used once. Make a new one to learn markers again.")
        self._is_used = True
        focus, notifier = self._experiment.focus, self._notifier
        self._microscope = microscope = Microscope(
            self._core,
            focus.z_limits,
            focus.toward_sample,
            self._experiment.hardware,
            self._clock,
            notifier=notifier,
        )
        self._borrow = Borrow(microscope, self._clock)
        for warning in self._warnings:
            notifier.warn(NoticeKind.CHECK, "check", "{text}", text=warning)
        self._borrow.run(self._read_baseline)
        tracker = Tracker(
            self._experiment.followed_markers, focus, microscope, notifier, _NoRecord()
        )
        try:
            self._borrowed(tracker.learn, takes_frames=True)
        except BaseException:
            self._park()
            raise
        self._tracker = tracker
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._tracker = None
        self._park()

    def measure(self) -> FocusState:
        """Measure every marker, and return the state. The stage is left at a marker.

        A lost marker is searched for during `max_delay`. If none is found, the last correction
        is held. Raises InputError if the objective was changed.
        """
        tracker, now = self._entered(), self._clock.now()
        deadline = now + self._experiment.focus.max_delay
        if tracker.markers:
            self._borrowed(partial(tracker.measure, now, deadline), takes_frames=True)
        return tracker.state

    def corrected(
        self, x: float, y: float, z: float, *, carrier: str | None = None
    ) -> tuple[float, float, float]:
        """Return where a place is, by its markers and any stacks given to `follow`. Nothing moves.

        Parameters
        ----------
        x, y, z
            Where it was in focus when the markers were learnt (µm).
        carrier
            The dish or slide that it is on. By default, that of the nearest marker.

        Raises
        ------
        LimitError
            If `z` is outside the limits. A drift that would pass them is cut, with a warning.
        """
        tracker, focus = self._entered(), self._experiment.focus
        low, high = self._microscope.z_bounds
        if not (low <= z <= high and math.isfinite(x) and math.isfinite(y)):
            raise LimitError(
                f"({x:g}, {y:g}, {z:g}) is not a place with Z inside the limits, {low:g} to "
                f"{high:g} µm. Correct it, or widen z_limits if that is safe."
            )
        drift, _ = drift_to_correct(tracker, focus, x, y, carrier)
        least, most = correction_room_um(z, (low, high), focus.max_drift)
        offset = Shift()
        if (sample := self._samples.get((x, y, z))) and (settings := focus.follow_sample):
            own = tracker.carrier_at(x, y, carrier)
            base, now_s = Base.of_markers((own or tracker).state, drift.z), self._clock.now()
            sample.offset.set_base(now_s, base)
            offset = sample.axes.offset(sample.offset.predict(now_s))
            offset = (
                within_reach(offset, settings.max_xy_offset) if settings.xy else Shift(z=offset.z)
            )
            least, most = (
                base.z_um + um for um in base.room_um((least, most), settings.max_offset)
            )
        dz = min(max(drift.z + offset.z, least), most)
        if dz != drift.z + offset.z:
            self._notifier.warn_once(True, NoticeKind.LIMIT, "reached", _AT_LIMIT)
        if sample:
            sample.applied = offset._replace(z=dz - drift.z)
        return x + drift.x + offset.x, y + drift.y + offset.y, z + dz

    def follow(
        self,
        x: float,
        y: float,
        z: float,
        stack: ArrayLike,
        planes_um: Sequence[float],
        *,
        region: Mapping[str, int] | None = None,
    ) -> float:
        """Measure the sample in a stack that was just taken where `move_to` or `corrected` said.

        The first stack of a place sets the plane to keep, and later ones change what `corrected`
        gives for that place. With `xy`, the very first call moves the stage by up to 40 µm and
        takes a few frames, to measure how the camera is turned. Nothing moves otherwise.

        Parameters
        ----------
        x, y, z
            The place, exactly as it is given to `corrected`.
        stack
            The frames as ZYX, always of one channel. Fewer than three show only X and Y.
        planes_um
            The height of each frame above the corrected Z.
        region
            The part of the first stack to follow, as `x`, `y`, `width` and `height` in pixels. It
            stays with its content.

        Returns
        -------
        float
            How far the sample was above the corrected Z (µm), or NaN if that was not measured.

        Raises
        ------
        InputError
            If `follow_sample` is not set, or the stack does not fit the heights or the first stack.
        """
        tracker, focus, frames = self._entered(), self._experiment.focus, np.asarray(stack)
        if not focus.follow_sample:
            raise InputError("To follow a sample, add follow_sample: {} to the focus settings.")
        sample, now_s = self._samples.get((x, y, z)), self._clock.now()
        is_stack = frames.ndim in (3, 4) and frames.size and len(frames) == len(planes_um)
        if not (is_stack and np.isfinite(planes_um).all()) or (
            sample and sample.shape != frames.shape[1:]
        ):
            raise InputError(
                f"The stack has the shape {frames.shape}, with {len(planes_um)} heights. Give ZYX "
                "frames of the same size each time, and a height in µm for each frame."
            )
        if sample is None:
            if focus.follow_sample.xy and not tracker.stage_map:
                setup = ChannelSetup(properties=((*CAMERA, self._core.getCameraDevice()),))
                site = Marker(**dict(zip("xyz", self.corrected(x, y, z), strict=True)))
                self._borrowed(partial(tracker.map_stage, setup, [site]), takes_frames=True)
            part = region and Region.model_validate(region)
            window = (part.y, part.x, part.height, part.width) if part else None
            offset = SampleOffset(SampleFollower(focus.z_range, frames.shape[1:], window))
            axes = StageAxes(tracker.stage_map, frames.shape[1:])
            sample = self._samples[x, y, z] = _Sample(offset, axes, frames.shape[1:])
        follower, source = sample.offset.follower, STACK if len(frames) >= MIN_PLANES else FRAME
        stacks = {
            "": SampleStack(list(frames), planes_um, 2.0 ** self._core.getImageBitDepth() - 1)
        }
        outcome = follower.look(now_s, source, stacks, sample.axes.place(sample.applied))
        follower.remember(outcome)
        follower.apply(outcome.look)
        lost = Finding(
            "sample not found", _LOST, f"({x:g}, {y:g}, {z:g})", {"why": outcome.look.note}
        )
        self._notifier.warn_once(
            follower.failures[source] > 1, NoticeKind.SAMPLE, lost.subject, lost
        )
        return outcome.look.offset_um - sample.applied.z

    def move_to(
        self, x: float, y: float, z: float, *, carrier: str | None = None
    ) -> tuple[float, float, float]:
        """Go to the place that `corrected` gives, and return it.

        Z is approached from the same side as at the markers, so that backlash cancels. Raises
        DeviceError if a stage does not arrive, and InputError if the objective was changed.
        """
        place = self.corrected(x, y, z, carrier=carrier)
        self._borrowed(partial(self._microscope.move_to, *place), takes_frames=False)
        return place

    def _entered(self) -> Tracker:
        if self._tracker is None:
            raise InputError('Use the tracker inside "with FocusTracker(...) as tracker:".')
        return self._tracker

    def _read_baseline(self) -> None:
        microscope, channel = self._microscope, self._experiment.focus.channel
        marker_setup = ChannelSetup.for_markers(channel)
        self._setups = [marker_setup, *_other_setups(microscope, channel.group)]
        self._objectives = microscope.objectives()
        self._lit_at_start = microscope.lights.read_on()
        self._baseline = microscope.light_path.save(self._setups)
        microscope.light_path.set_baseline(self._baseline, marker_setup)
        microscope.light_path.uses_set_config = False

    def _borrowed(self, work: Callable[[], object], *, takes_frames: bool) -> None:
        """Work in the dark, and then give the script its own settings and light back."""
        microscope, borrow = self._microscope, self._borrow

        def step() -> Lit:
            if microscope.objectives() != self._objectives:
                expected = '", "'.join(self._objectives.values())
                raise InputError(
                    "The objective was changed, and the limits and the markers do not hold for the "
                    f'new one. Select "{expected}" again.'
                )
            microscope.camera.stop_live_view()  # its light is not the script's
            was_lit = microscope.lights.read_on()
            microscope.lights.found_on |= was_lit  # they are given back, so nothing is to be told
            borrow.take(self._setups if takes_frames else None)
            if takes_frames:
                microscope.light_path.restore(self._baseline)
            work()
            return was_lit

        with borrow.giving_back():
            was_lit = borrow.run(step)
        if was_lit:  # but not after an error, which may well end the script
            borrow.run(partial(microscope.lights.give_back, was_lit))

    def _park(self) -> None:
        """Switch off any light that was off at the start, and back the objective off."""
        for problem in self._borrow.give_back(park=True, leave_on=self._lit_at_start):
            self._notifier.warn(NoticeKind.PARKING, "not parked", "{text}", text=problem)


def _other_setups(microscope: Microscope, group: str) -> Iterator[ChannelSetup]:
    """Yield what a script is likely to change between calls: the channel and the camera."""
    core = microscope.core
    for camera in {core.getCameraDevice(), *_preset_cameras(core, group)}:
        names = [
            name
            for name in _CAMERA_PROPERTIES
            if core.hasProperty(camera, name) and not core.isPropertyReadOnly(camera, name)
        ]
        values = [(camera, name, core.getProperty(camera, name)) for name in names]
        yield ChannelSetup(properties=((*CAMERA, camera), *values))
    for preset in core.getAvailableConfigs(group):
        setup = ChannelSetup((group, preset))
        try:
            check_setup(microscope, setup)
        except InputError as error:  # putting its values back could move a stage
            _logger.info("The tracker does not undo what a preset sets: %s", error)
        else:
            yield setup


def _preset_cameras(core: CMMCorePlus, group: str) -> list[str]:
    presets = (ChannelSetup((group, preset)) for preset in core.getAvailableConfigs(group))
    return [camera for preset in presets if (camera := preset.values(core).get(CAMERA))]


class _NoRecord:
    """A `TrackerListener` that stores nothing."""

    def marker_learnt(self, tracked: TrackedMarker) -> None:
        pass

    def marker_replaced(self, tracked: TrackedMarker, round_number: int) -> None:
        pass

    def marker_measured(
        self, tracked: TrackedMarker, result: Measurement, round_number: int
    ) -> None:
        pass
