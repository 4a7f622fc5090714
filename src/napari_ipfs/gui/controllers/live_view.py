"""The live layer: the camera's newest frame, taken only when the last one has been shown."""

import logging
from functools import partial
from typing import Any, NamedTuple

import napari
import numpy as np
from napari.layers import Image
from numpy.typing import NDArray
from qtpy.QtCore import QObject, Signal  # type: ignore[attr-defined]

from napari_ipfs.acquisition import ExposureReading, ManualControl, read_exposure
from napari_ipfs.errors import InputError
from napari_ipfs.gui.controllers.device_queue import DeviceQueue
from napari_ipfs.gui.viewer.display.layer_set import fill_canvas
from napari_ipfs.gui.workers.job_queue import action
from napari_ipfs.gui.workers.timers import delayed
from napari_ipfs.hardware import ChannelSetup, MicroscopeInfo, StagePosition

_logger = logging.getLogger(__name__)

_BETWEEN_FRAMES_MS = 40
_FRAMES_PER_READING = 5  # reading a stage over a serial port is slow


class _LiveFrame(NamedTuple):
    image: NDArray[Any]
    contrast: tuple[float, float]
    place: StagePosition | None
    channel: ChannelSetup
    exposure: ExposureReading


class LiveView(QObject):
    """Keeps the layer "live" current, or beside napari-micromanager its layer "preview"."""

    changed = Signal()
    shown = Signal()
    located = Signal(object, object)
    """The stage's place and the image, for each frame with which the stage was read."""

    def __init__(self, viewer: napari.Viewer, devices: DeviceQueue) -> None:
        super().__init__()
        self.is_on = False
        self.channel: int | None = None
        """Which of the sequence's channels is shown. None means the marker channel."""
        self.exposure: ExposureReading | None = None
        """The verdict on the frame that is shown, if that is of one of the sequence's channels."""
        self._viewer, self._devices = viewer, devices
        self._setup, self._store = devices.setup, devices.store
        self._is_waiting = self._needs_zoom = False
        self._frame_count = 0
        self._view_before: tuple[tuple[float, ...], float] | None = None
        self._contrast: tuple[float, float] | None = None
        self._next = delayed(self, _BETWEEN_FRAMES_MS, self._request_frame)
        devices.releasing.connect(self.stop)
        self._setup.changed.connect(self._stop_if_disconnected)

    @property
    def layer(self) -> Image | None:
        """The live layer, if it is there."""
        named = (layer for layer in self._viewer.layers if layer.name == self._name)
        return next((layer for layer in named if isinstance(layer, Image)), None)

    @property
    def channel_setup(self) -> ChannelSetup:
        """How the live view sets the light path."""
        draft = self._setup.draft
        if self.channel is not None and self.channel < len(draft.sequence.channels):
            channel = draft.sequence.channels[self.channel]
            binning = (draft.binning or {}).get(channel.config)
            return ChannelSetup((channel.group, channel.config), channel.exposure, binning=binning)
        marker_channel = draft.marker_channel
        return ChannelSetup.for_markers(marker_channel) if marker_channel else ChannelSetup()

    def select(self, channel: int | None) -> None:
        """Choose the channel of the next frames."""
        if channel != self.channel:
            self.channel, self.exposure = channel, None
            self.changed.emit()

    def show_channel(self, channel: int) -> None:
        """Show a channel that was edited. Away from the positions, the old frame is only hidden."""
        self.select(channel)
        if self._store.site_in_view(self._store.state.place) is not None:
            self.refresh()
        elif not self.is_on:
            self.hide()

    @action
    async def start(self) -> None:
        """Start showing frames continuously."""
        if can_start := not self.is_on and self._store.state.can_use_devices:
            self.is_on = self._devices.keep_light = self._needs_zoom = True
            self._contrast, self._frame_count = None, 0
        self.changed.emit()
        if can_start:
            await self._devices.run("Starting the live view…", lambda control: None)
            self._request_frame()

    def stop(self) -> None:
        """Stop, with the light off. The last frame stays."""
        if self.is_on:
            self.is_on = False
            self._next.stop()
            self._devices.release()
            self.changed.emit()

    def refresh(self) -> None:
        """Show one frame, so that the layer is current after the stage has moved."""
        if not self.is_on and (layer := self.layer) is not None and layer.visible:
            self._request_frame()

    def reserve_preview(self) -> None:
        """Make napari-micromanager's layer, hidden and with units, if it is not there yet.

        It would make one without units at its next frame, and napari would warn of that.
        """
        info = self._setup.microscope_info
        if self._name == "preview" and self.layer is None and info is not None:
            frame = info.frame
            shape = (*frame.shape, frame.colours) if frame.colours > 1 else frame.shape
            self._set_layer_data(np.zeros(shape, frame.dtype), frame.pixel_size_um).visible = False

    def hide(self) -> None:
        """Hide the layer, and restore the viewer's earlier centre and zoom."""
        if (layer := self.layer) is not None:
            layer.visible = False
        if self.exposure is not None:
            self.exposure = None
            self.changed.emit()
        if self._view_before:
            camera = self._viewer.scene.camera
            (camera.center, camera.zoom), self._view_before = self._view_before, None

    @property
    def _name(self) -> str:
        connection = self._setup.connection
        return "preview" if connection and connection.kind == "shared" else "live"

    def _stop_if_disconnected(self) -> None:
        if self._setup.connection is None:
            self.stop()

    @action
    async def _request_frame(self) -> None:
        if self._is_waiting or (info := self._setup.microscope_info) is None:
            return
        reads_place = self._frame_count % _FRAMES_PER_READING == 0
        self._is_waiting = True
        self._frame_count += 1
        work = partial(_snap_frame, channel=self.channel_setup, info=info, reads_place=reads_place)
        self._show(await self._devices.run_live(work, self._fail))

    def _fail(self, error: Exception) -> None:
        self._is_waiting = False
        if self.is_on:
            self.stop()
            self._devices.show_error(error)
        else:
            _logger.info("The live layer could not be refreshed: %s", error)

    def _show(self, frame: _LiveFrame) -> None:
        self._is_waiting = False
        if self._store.state.is_used_by_run or self._setup.microscope_info is None:
            return
        if self.layer is None and not self._needs_zoom:  # the user deleted it
            self.stop()
            return
        layer = self._set_layer_data(frame.image, self._setup.microscope_info.frame.pixel_size_um)
        if self._needs_new_contrast(frame.contrast):
            self._contrast = layer.contrast_limits = frame.contrast
        if self._needs_zoom:
            self._needs_zoom = False
            layers = self._viewer.layers
            layers.move(layers.index(layer), len(layers))
            layer.visible = self._viewer.canvas.overlays.scale_bar.visible = True
            camera = self._viewer.scene.camera
            self._view_before = self._view_before or (camera.center, camera.zoom)
            fill_canvas(self._viewer, layer, self._viewer.canvas.size, share=0.95)
        if frame.place and not self._store.state.is_busy:
            self._store.update(place=frame.place)
        if frame.place:
            self.located.emit(frame.place, frame.image)
        is_of_sample = (
            frame.channel.preset == self.channel_setup.preset and frame.channel.role != "marker"
        )
        self.exposure = frame.exposure if is_of_sample and self.channel is not None else None
        self.shown.emit()
        if self.is_on:
            self._next.start()
        elif frame.channel != self.channel_setup:  # it was edited while this frame was taken
            self.refresh()

    def _set_layer_data(self, image: NDArray[Any], pixel_um: float | None) -> Image:
        layer, scale = self.layer, (pixel_um or 1.0,) * 2
        if layer is not None and layer.data.ndim != image.ndim:
            self._viewer.layers.remove(layer)
            layer = None
        if layer is None:
            self._contrast = None
            units = ("um", "um") if pixel_um else None
            return self._viewer.add_image(
                image, name=self._name, rgb=image.ndim == 3, scale=scale, units=units
            )
        layer.data = image
        if tuple(layer.scale) != scale:
            layer.scale = scale
        if pixel_um and not layer.units[-1].dimensionality:  # napari-micromanager made the layer
            layer.units = ("um", "um")
        return layer

    def _needs_new_contrast(self, contrast: tuple[float, float]) -> bool:
        """Return whether the image changed enough to override a contrast that the user set."""
        if self._contrast is None:
            return True
        span = self._contrast[1] - self._contrast[0]
        return bool(np.abs(np.subtract(contrast, self._contrast)).max() > span / 3)


def _snap_frame(
    control: ManualControl, channel: ChannelSetup, info: MicroscopeInfo, reads_place: bool
) -> _LiveFrame:
    if control.borrow.run(control.core.isSequenceRunning):
        raise InputError("Another live view has taken over the camera.")
    image = control.look(channel)
    step = max(len(image) // 256, 1)
    low, high = np.percentile(image[::step, ::step], (0.05, 99.95))
    contrast = float(low), float(max(high, low + 1))
    exposure_ms = channel.exposure_ms or (info.channel and info.channel.exposure) or 0.0
    exposure = read_exposure(image, info.frame.bit_depth, exposure_ms)
    if (factor := (channel.binning or 1) // info.frame.binning) > 1:  # regions count camera pixels
        image = image.repeat(factor, axis=0).repeat(factor, axis=1)
    return _LiveFrame(image, contrast, control.place() if reads_place else None, channel, exposure)
