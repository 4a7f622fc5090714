"""Takes frames, and controls the light that they are taken in."""

import re
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pymmcore_plus import CMMCorePlus
from pymmcore_plus.experimental.unicore import UniMMCore

from napari_ipfs.focus import is_repeated_frame
from napari_ipfs.hardware.retry import BadResponseError, DeviceFault, RetryPolicy
from napari_ipfs.hardware.watchdog import heartbeat, in_background, waiting_for
from napari_ipfs.notices import NoticeKind, Notifier

# Waited for a frame of a hardware sequence, beyond its exposure.
_BURST_TIMEOUT_S = 10.0
_NOISY_SHARE = 0.1  # of the pixels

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
        return cls(
            shape=(core.getImageHeight(), core.getImageWidth()),
            colours=min(components, 3),
            dtype=f"uint{8 * item_size}",
            bit_depth=core.getImageBitDepth() or 8 * item_size,
            pixel_size_um=core.getPixelSizeUm() or None,
            cameras=combined_cameras(core),
            binning=binning_factor(core.getProperty(camera, "Binning") if has_binning else 1),
        )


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
    """The core's current camera and shutter.

    The shutter is driven here and not by the core's auto-shutter, which allows the lamp no
    time to settle, and does not work with Python devices.
    """

    def __init__(
        self,
        core: CMMCorePlus,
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
        self._maybe_open = ""
        self._lit = self._had_auto_shutter = False
        self._has_noise: bool | None = None
        self._last_samples: dict[int, NDArray[Any]] = {}
        self._is_switching = False
        self._closing: Future[None] | None = None
        """The watchdog's command to close the shutter, until the next `light_on`."""
        self.has_shutter = bool(core.getShutterDevice())
        """Whether the channel that was last lit has a shutter. Reading it calls no device."""
        retry.on_long_wait = self._light_off_for_wait

    @property
    def light_may_be_on(self) -> bool:
        """Whether a shutter may have been opened, and is not known to be closed."""
        return bool(self._maybe_open)

    def light_on(self) -> None:
        """Open the shutter, if there is one, and let the lamp settle."""
        if self._closing:  # if it arrived after our own command, the frame would be dark
            with waiting_for("The shutter has not answered the command to close"):
                wait([self._closing])
            self._closing, self._lit = None, False
        if self._lit:
            return
        if self._core.getAutoShutter():
            self._core.setAutoShutter(False)
            self._had_auto_shutter = True
        shutter = self._core.getShutterDevice()
        self.has_shutter = bool(shutter)
        if shutter:
            self._maybe_open = shutter
            self._set_shutter(shutter, is_open=True)
            self._retry.sleep(self._lamp_settle_time_s + self.lamp_waits_s.get(shutter, 0.0))
        self._lit = True

    def light_off(self, *, essential: bool = True) -> None:
        """Close the shutter that may be open. A cancel does not prevent it."""
        self._lit = False
        if self._maybe_open:
            with self._retry.cancel.shielded():
                self._set_shutter(self._maybe_open, is_open=False, essential=essential)
            self._maybe_open = ""
            self._notifier.warn_once(False, NoticeKind.DEVICE, "light", "")

    def light_off_or_warn(self) -> None:
        """Close the shutter. If that fails, warn the user and do not raise."""
        try:
            self.light_off(essential=False)
        except DeviceFault as fault:
            message = f"The light may still be on: {fault} Check the shutter."
            self._notifier.warn_once(True, NoticeKind.DEVICE, "light", message)

    def light_off_in_background(self) -> Future[None] | None:
        """Start to close any open shutter, from another thread than the one that is stalled.

        The core locks a whole adapter during a call. So if the stalled device and the shutter share
        an adapter, the shutter closes only when that call returns.
        """
        if not (shutter := self._maybe_open):
            return None
        self._closing = in_background(partial(self._core.setShutterOpen, shutter, False))
        return self._closing

    def release_to_user(self) -> None:
        """Switch the light off, and let the snaps of other programs open the shutter again."""
        self.light_off_or_warn()
        if self._had_auto_shutter:
            self._core.setAutoShutter(True)

    def invalidate_cache(self) -> None:
        """Assume that the light may be on, because the user has had the microscope."""
        self._lit = False
        self._maybe_open = self._maybe_open or self._core.getShutterDevice()

    def stop_live_view(self) -> None:
        """Stop a live view, during which no frame can be taken."""
        if self._core.isSequenceRunning():
            self._core.stopSequenceAcquisition()

    def snap(self, check: Callable[[NDArray[Any]], None] | None = None) -> Frame:
        """Take a new frame, leaving the light on. `check` may reject it by raising."""

        def take() -> Frame:
            self.light_on()  # a long wait before this try has switched it off
            time_s = self._retry.clock.now()
            with waiting_for(expected_s=self._core.getExposure() / 1000):
                self._core.snapImage()
            indices = range(len(combined_cameras(self._core)))
            images = [self._core.getImage(index) for index in indices] or [self._core.getImage()]
            self._reject_if_darkened()
            first, *others = map(self._own, images)
            frame = Frame(time_s, first, tuple(others))
            for index, image in enumerate(frame.images):
                if check:
                    check(image)
                self._reject_repeat(index, image)
            return frame

        self.light_on()
        return self._retry.call(self._core.getCameraDevice(), "take a frame", take)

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

    def _set_shutter(self, shutter: str, *, is_open: bool, essential: bool = True) -> None:
        def switch() -> None:
            self._core.setShutterOpen(shutter, is_open)
            self._retry.wait_for(lambda: not self._core.deviceBusy(shutter), "still busy")

        self._is_switching = True
        try:
            self._retry.call(shutter, "open" if is_open else "close", switch, essential=essential)
        finally:
            self._is_switching = False

    def _light_off_for_wait(self) -> None:
        if self._lit and not self._is_switching:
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
