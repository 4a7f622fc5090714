"""Takes frames, and controls the light that they are taken in."""

import re
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from pymmcore_plus import CMMCorePlus
from pymmcore_plus.experimental.unicore import UniMMCore

from napari_ipfs.focus import is_repeated_frame
from napari_ipfs.hardware.lag import DIM, measure_lag, pulse_delay
from napari_ipfs.hardware.lights import Lights
from napari_ipfs.hardware.retry import BadResponseError, DeviceFault, RetryPolicy
from napari_ipfs.hardware.watchdog import heartbeat, waiting_for
from napari_ipfs.notices import NoticeKind, Notifier

# Waited for a frame of a hardware sequence, beyond its exposure.
_BURST_TIMEOUT_S = 10.0
_NOISY_SHARE = 0.1  # of the pixels
_LONGEST_TEST_MS = 200.0

_SCALED: WeakKeyDictionary[CMMCorePlus, set[tuple[str, int]]] = WeakKeyDictionary()
"""The cameras whose values were seen to fill 16 bits, each with the depth that it reports."""

ImageSink = Callable[[int, int, NDArray[Any]], None]
"""Takes the index of the camera, that of the frame in its sequence, and the image."""


class Frame(NamedTuple):
    """An image, and when its exposure began."""

    time_s: float
    image: NDArray[Any]
    other_images: tuple[NDArray[Any], ...] = ()
    """Those of the second and later cameras, if several were exposed together."""

    @property
    def images(self) -> tuple[NDArray[Any], ...]:
        """The image of each camera."""
        return self.image, *self.other_images


class FrameFormat(NamedTuple):
    """What the camera delivers as it is set now."""

    shape: tuple[int, int]
    colours: int
    dtype: str
    bit_depth: int
    pixel_size_um: float | None
    cameras: tuple[str, ...] = ()
    """The names of the cameras, if several are exposed together, as with Multi Camera."""
    binning: int = 1

    @classmethod
    def of(cls, core: CMMCorePlus) -> FrameFormat:
        """Ask the core, without taking a frame."""
        camera, components = core.getCameraDevice(), core.getNumberOfComponents()
        has_binning = camera and core.hasProperty(camera, "Binning")
        # A device adapter counts the bytes of all components, and a Python camera those of one.
        size = core.getBytesPerPixel()
        item_size = max(size if size % components else size // components, 1)
        bit_depth = core.getImageBitDepth()
        is_scaled = (camera, bit_depth) in _SCALED.get(core, ())
        return cls(
            shape=(core.getImageHeight(), core.getImageWidth()),
            colours=min(components, 3),
            dtype=f"uint{8 * item_size}",
            bit_depth=8 * item_size if is_scaled or not bit_depth else bit_depth,
            pixel_size_um=core.getPixelSizeUm() or None,
            cameras=combined_cameras(core),
            binning=binning_factor(core.getProperty(camera, "Binning") if has_binning else 1),
        )


def mean_level(image: NDArray[Any]) -> float:
    """Return the brightness of a frame, from a sample of its pixels."""
    return float(np.nan_to_num(image[::3, ::3]).mean(dtype=np.float64))


def binning_factor(value: object) -> int:
    """Return the number in a value of the Binning property, which may be "2" or "2x2"."""
    number = re.search(r"[1-9]\d*", str(value))
    return int(number[0]) if number else 1


def allowed_binnings(core: CMMCorePlus, camera: str | None = None) -> dict[int, str]:
    """Return each square binning that a camera offers, and the value of its property for it."""
    camera = camera or core.getCameraDevice()
    if not core.hasProperty(camera, "Binning"):
        return {1: "1"}
    # A few cameras list no values. They refuse one that they do not have when it is set.
    values = map(str, core.getAllowedPropertyValues(camera, "Binning") or range(1, 17))
    square = (value for value in values if len(set(re.findall(r"\d+", value))) == 1)
    return dict(sorted((binning_factor(value), value) for value in square))


def combined_cameras(core: CMMCorePlus) -> tuple[str, ...]:
    """Return the names of the current camera's images, if it gives several at once."""
    return core.getCameraChannelNames() if core.getNumberOfCameraChannels() > 1 else ()


class Camera:
    """The core's current camera, and the lights of its exposures.

    The lights are driven here and not by the core's auto-shutter, which allows the lamp no
    time to settle, and does not work with Python devices.
    """

    def __init__(
        self,
        core: CMMCorePlus,
        lights: Lights,
        retry: RetryPolicy,
        notifier: Notifier,
        lamp_settle_time_s: float,
    ) -> None:
        self._core = core
        self._retry = retry
        self._notifier = notifier
        self._lamp_settle_time_s = lamp_settle_time_s
        self.lamp_waits_s: dict[str, float] = {}
        """By shutter, how much longer than that its lamp was seen to need."""
        self.lights = lights
        self.lags: dict[str, int] = {}
        """By camera, how many frames late its images are. Those that were tested are listed."""
        self._blank_in: dict[str, Hashable] = {}
        """The channel in which a camera's test showed nothing. One other channel is then tried."""
        self._lit = self._had_auto_shutter = False
        self._has_noise: bool | None = None
        self._scale_checked: set[tuple[str, int]] = set()
        self._last_samples: dict[int, NDArray[Any]] = {}
        self._closing: list[Future[None]] = []
        """The watchdog's commands to switch the lights off, until the next `light_on`."""
        self.has_shutter = bool(core.getShutterDevice())
        """Whether the channel that was last lit has a switch. Reading it calls no device."""
        retry.on_long_wait = self._light_off_for_wait

    def light_on(self) -> None:
        """Switch the channel's lights on, if it has any, and let the lamp settle."""
        self._take_control()
        if self._lit:
            return
        lit = self.lights.needed
        self.has_shutter = bool(lit)
        if lit:
            self.lights.switch_on(lit)
            wait_s = self.lamp_waits_s.get(self._core.getShutterDevice(), 0.0)
            self._retry.sleep(self._lamp_settle_time_s + wait_s)
        self._lit = True

    def light_off(self, *, essential: bool = True) -> None:
        """Switch off every light that may be on. A cancel does not prevent it."""
        self._lit = False
        with self._retry.cancel.shielded():
            self.lights.switch_off(essential=essential)

    def light_off_or_warn(self) -> None:
        """Switch the lights off. If that fails, warn the user and do not raise."""
        with suppress(DeviceFault):
            self.light_off(essential=False)

    def light_off_in_background(self) -> list[Future[None]]:
        """Start to switch the lights off, from another thread than the one that is stalled."""
        self._closing = self.lights.switch_off_in_background()
        return self._closing

    def release_to_user(self) -> None:
        """Switch the light off, and let the snaps of other programs open the shutter again."""
        self.light_off_or_warn()
        if self._had_auto_shutter:
            self._core.setAutoShutter(True)

    def invalidate_cache(self) -> None:
        """Assume that any light may be on, because the user has had the microscope."""
        self._lit = False
        self.lights.invalidate_cache()

    def stop_live_view(self) -> None:
        """Stop a live view, during which no frame can be taken."""
        if self._core.isSequenceRunning():
            self._core.stopSequenceAcquisition()

    def snap(self, check: Callable[[NDArray[Any]], None] | None = None) -> Frame:
        """Take a new frame, leaving the light on. `check` may reject it by raising."""
        camera = self._core.getCameraDevice()

        def take() -> Frame:
            self.light_on()  # a long wait before this try has switched it off
            time_s = self._retry.clock.now()
            for _ in range(self.lags.get(camera, 0)):
                self._expose()
            first, *others = self._expose()
            frame = Frame(time_s, first, tuple(others))
            for index, image in enumerate(frame.images):
                if check:
                    check(image)
                self._reject_repeat(index, image)
            return frame

        self._choose_lights()
        self.light_on()
        return self._retry.call(camera, "take a frame", take)

    def check_lag(self) -> None:
        """Once for each camera, test that it returns the exposure just taken, or else how late.

        Every later snap of a late camera is repeated until its own exposure has arrived.
        """
        camera, channel = self._core.getCameraDevice(), self.lights.channel
        if camera in self.lags and self._blank_in.get(camera, channel) == channel:
            return
        self._choose_lights()
        with self._test_exposure() as shorten:

            def by_light(is_bright: bool) -> list[float]:
                shorten(1)
                return self._levels(is_bright)

            def by_exposure(is_bright: bool) -> list[float]:
                shorten(1 if is_bright else DIM)
                return self._levels(True)

            lag = measure_lag(by_light if self.lights.needed else None, by_exposure)
        is_first_test, self.lags[camera] = camera not in self.lags, lag or 0
        self._blank_in.pop(camera, None)
        if lag:
            snaps = f"{lag} snap{'s' * (lag > 1)}"
            wording = (
                '"{subject}" returns each image {lag} late. So every frame is exposed {count} '
                "times, and the last image is kept. To spare the sample that light, check the "
                "camera's trigger mode and buffering."
            )
            self._notifier.warn(NoticeKind.DEVICE, "lag", wording, camera, lag=snaps, count=lag + 1)
        elif lag is None and is_first_test:
            self._blank_in[camera] = channel
            wording = (
                'The frames of "{subject}" change neither with the light nor with the exposure, so '
                "they do not show that it returns the exposure just taken. Check the light path."
            )
            self._notifier.warn(NoticeKind.DEVICE, "lag unknown", wording, camera)

    def check_scale(self) -> None:
        """Find out from a dark frame whether a camera of, say, 12 bits scales its values to 16."""
        frame = FrameFormat.of(self._core)
        key = self._core.getCameraDevice(), frame.bit_depth
        if frame.dtype != "uint16" or frame.bit_depth >= 16 or key in self._scale_checked:
            return
        for is_lit in False, True:  # with no noise, a dark frame has one value
            values = np.unique(self._test_images(is_lit=is_lit)[0][::4])
            if len(values) > 2:
                break
        self.light_off()
        self._scale_checked.add(key)
        has_gaps = len(values) > 2 and np.diff(values).min() >= 2 ** (16 - frame.bit_depth)
        if has_gaps or values[-1] >= 2**frame.bit_depth:
            _SCALED.setdefault(self._core, set()).add(key)
            message = (
                f'"{key[0]}" reports {frame.bit_depth} bits, but scales its values to 16 bits. Its '
                "frames are stored as they come, and judged as 16-bit frames."
            )
            self._notifier.emit("info", NoticeKind.DEVICE, message)

    def learn_noise(self) -> None:
        """Check whether frames of one scene differ. Only then can a repeated frame be detected."""
        if self._has_noise is None:
            first = self.snap().image
            # Drift alone changes a few pixels of a noiseless camera, and noise changes many.
            changes = (np.mean(self.snap().image != first) for _ in range(2))
            self._has_noise = any(change > _NOISY_SHARE for change in changes)

    def burst(self, count: int, on_image: ImageSink | None = None) -> list[Frame]:
        """Take a hardware sequence, whole or not at all: a gap would shift the later frames.

        `on_image` gets each image as it arrives, before the sequence is known to be whole.
        """
        self.light_on()
        cause = f'"{self._core.getCameraDevice()}" has not answered during a hardware sequence'
        with waiting_for(cause):
            exposure_s = self._core.getExposure() / 1000
        with waiting_for(cause, exposure_s):
            frames = self._collect(count, exposure_s, on_image)
        self._reject_if_darkened()
        return frames

    def _collect(self, count: int, exposure_s: float, on_image: ImageSink | None) -> list[Frame]:
        core = self._core
        cameras = combined_cameras(core)
        # The images of several cameras arrive in any order.
        images: list[list[NDArray[Any]]] = [[] for _ in cameras or [""]]
        times_s = [self._retry.clock.now()]
        core.startSequenceAcquisition(count, 0, True)
        try:
            # Real time, since the frames come from the driver's own thread.
            last_arrival = time.monotonic()
            while (whole := min(map(len, images))) < count:
                heartbeat()
                running = core.isSequenceRunning()
                stalled_s = time.monotonic() - last_arrival - exposure_s
                if core.getRemainingImageCount():
                    index, image = self._pop(cameras)
                    self._reject_repeat(index, image)
                    images[index].append(image)
                    if index == 0:
                        times_s.append(self._retry.clock.now())
                    if on_image and len(images[index]) <= count:
                        on_image(index, len(images[index]) - 1, image)
                    last_arrival = time.monotonic()
                elif not running or stalled_s > _BURST_TIMEOUT_S:
                    raise BadResponseError(f"{whole} of {count} frames arrived")
                else:
                    if stalled_s > 1:
                        self._retry.cancel.raise_if_canceled()
                    time.sleep(0.001)
        finally:
            core.stopSequenceAcquisition()
        if (most := max(map(len, images))) > count:
            raise BadResponseError(f"one camera sent {most} frames for {count} planes")
        return [
            Frame(time_s, first, tuple(others))
            for time_s, first, *others in zip(times_s[:count], *images, strict=True)
        ]

    def _pop(self, cameras: tuple[str, ...]) -> tuple[int, NDArray[Any]]:
        """Return the next image of a sequence, and the index of the camera that took it."""
        if not cameras:
            return 0, self._own(self._core.popNextImage())
        image, metadata = self._core.popNextImageAndMD()
        tags = dict(metadata.items())
        # Multi Camera's index counts its unused slots too, so the name is the better guide.
        if tags.get("Camera") in cameras:
            return cameras.index(tags["Camera"]), self._own(image)
        for tag, value in tags.items():
            if tag.endswith("CameraChannelIndex") and 0 <= int(value) < len(cameras):
                return int(value), self._own(image)
        raise BadResponseError("a frame does not say which camera took it")

    def _own(self, image: NDArray[Any]) -> NDArray[Any]:
        """Return a frame that nothing will change. A Python camera may fill its buffer again."""
        image = np.array(image) if isinstance(self._core, UniMMCore) else image
        image.flags.writeable = False
        return image

    def _take_control(self) -> None:
        """Make sure that nothing but us switches the light during the next exposure."""
        if self._closing:  # if it arrived after our own command, the frame would be dark
            with waiting_for("The shutter has not answered the command to close"):
                wait(self._closing)
            self._closing, self._lit = [], False
        if not self._lit and self._core.getAutoShutter():
            self._core.setAutoShutter(False)
            self._had_auto_shutter = True

    def _expose(self) -> list[NDArray[Any]]:
        with waiting_for(expected_s=self._core.getExposure() / 1000):
            self._core.snapImage()
        indices = range(len(combined_cameras(self._core)))
        images = [self._core.getImage(index) for index in indices] or [self._core.getImage()]
        self._reject_if_darkened()
        return list(map(self._own, images))

    def _choose_lights(self) -> None:
        """Test whether the channel is dark without the lights that the user had on."""
        if self.lights.undecided:
            with self._test_exposure():
                is_lit = self.lights.needed and pulse_delay(self._levels) is not None
            self.lights.decide(are_needed=not is_lit)

    @contextmanager
    def _test_exposure(self) -> Iterator[Callable[[float], None]]:
        """Keep test frames short, and end in the dark. Yields a way to shorten them by a factor."""
        core, camera = self._core, self._core.getCameraDevice()
        cameras = set(combined_cameras(core)) & set(core.getLoadedDevices()) or {camera}
        exposures_ms = self._retry.call(
            camera, "report its exposure", lambda: {c: core.getExposure(c) for c in cameras}
        )

        def shorten(factor: float) -> None:
            for each, exposure_ms in exposures_ms.items():
                with suppress(Exception):  # it may be too short for the camera
                    core.setExposure(each, factor * min(exposure_ms, _LONGEST_TEST_MS))

        def put_back() -> None:
            for each, exposure_ms in exposures_ms.items():
                core.setExposure(each, exposure_ms)

        try:
            shorten(1)
            yield shorten
        finally:
            self.light_off_or_warn()
            with self._retry.cancel.shielded():
                self._retry.call(camera, "set its exposure", put_back)

    def _test_images(self, *, is_lit: bool) -> list[NDArray[Any]]:
        def take() -> list[NDArray[Any]]:
            self._take_control()
            self.light_on() if is_lit else self.light_off()
            return self._expose()

        return self._retry.call(self._core.getCameraDevice(), "take a frame", take)

    def _levels(self, is_lit: bool) -> list[float]:
        return [mean_level(image) for image in self._test_images(is_lit=is_lit)]

    def _light_off_for_wait(self) -> None:
        if self._lit:  # never while a light is being switched
            self.light_off_or_warn()

    def _reject_if_darkened(self) -> None:
        if self._closing:
            raise BadResponseError("it took so long that the light was switched off")

    def _reject_repeat(self, camera: int, image: NDArray[Any]) -> None:
        sample = image[:: max(len(image) // 64, 1)].copy()
        previous, self._last_samples[camera] = self._last_samples.get(camera), sample
        if not self._has_noise or previous is None or not is_repeated_frame(sample, previous):
            return
        # Frames that are clipped to black or white have no noise, and may well be equal.
        if np.mean(sample[:, 1:] != sample[:, :-1]) > _NOISY_SHARE:
            raise BadResponseError("it repeated its last frame")
