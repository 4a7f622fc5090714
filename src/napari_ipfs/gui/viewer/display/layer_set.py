"""Adds a run's layers to a viewer, chooses which are visible, and keeps their pictures current."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Image, Layer

from napari_ipfs.gui.viewer.data.axes import RunAxes, Sliders
from napari_ipfs.gui.viewer.data.lazy_arrays import ChannelFrames, LazyFrames
from napari_ipfs.gui.viewer.data.mosaic import Tiling
from napari_ipfs.gui.viewer.data.source import Contents
from napari_ipfs.gui.viewer.display.layer_specs import (
    MARKER_IMAGE,
    METADATA_KEY,
    NAMES,
    SAMPLE,
    Role,
    first_role,
    layer_data,
    names_data,
    owner_of,
)
from napari_ipfs.gui.viewer.run_feed import ViewUpdate


class LayerSet:
    """The layers of one run. The user may hide or delete any of them."""

    def __init__(self, viewer: Viewer, contents: Contents) -> None:
        self.layers: dict[Role, Any] = {}
        self.shown = first_role(contents)
        """What the canvas shows."""
        self.tiling: Tiling | None = None
        """Set while the channels show all positions side by side."""
        self._viewer, self._contents = viewer, contents
        self._frames: dict[Role, LazyFrames] = {}
        self._unwanted: set[Role] = set()
        self._drawn: dict[Role, object] = {}
        self._our_limits: dict[Role, list[float]] = {}

    def add(self, contents: Contents) -> None:
        """Take over the layers that the viewer has of this run, and remove those of any other."""
        viewer, self._contents, wanted = self._viewer, contents, layer_data(contents)
        owners = {layer: own for layer in viewer.layers if (own := owner_of(layer.metadata))}
        path = contents.source.path
        kept = {role: layer for layer, (run, role) in owners.items() if run == path}
        self.layers = {role: kept[role] for role in wanted if role in kept}
        self.tiling, self._drawn = None, {}
        self._frames = {role: each[0] for role, each in wanted.items() if role.kind != "kymograph"}
        if old := owners.keys() - self.layers.values():
            with viewer.layers.batched_update():  # napari collects garbage after each batch
                for layer in old:
                    viewer.layers.remove(layer)
        for role, (data, options, kind) in wanted.items():
            if role not in self.layers:
                self.layers[role] = viewer.add_layer(Layer.create(data, options, kind))
            layer = self.layers[role]
            layer.name = options["name"]  # napari numbered it if the old run had this name
            if role in self._frames:
                self._our_limits.setdefault(role, list(layer.contrast_limits))
                _set_data(layer, data, options)

    @property
    def channels(self) -> dict[Role, Any]:
        """The layers of the sample's channels."""
        return {role: layer for role, layer in self.layers.items() if role.kind == "channel"}

    @property
    def unwanted(self) -> set[Role]:
        """The channels that the user has hidden, whatever the canvas shows now."""
        if self.shown != SAMPLE:
            return self._unwanted
        return {role for role, layer in self.channels.items() if not layer.visible}

    def display(self, shown: Role, *, all_positions: bool) -> None:
        """Make one thing visible. A channel that the user had hidden stays hidden."""
        channels, self._unwanted = self.channels, self.unwanted
        if shown.kind == "channel" and self._unwanted >= channels.keys():
            self._unwanted = set()
        self._unwanted.discard(shown)
        self.shown = SAMPLE if shown.kind == "channel" else shown
        if all_positions != (self.tiling is not None):
            self._tile(channels, all_positions)
        for role, layer in self.layers.items():
            is_wanted = shown.covers(role) and role not in self._unwanted
            if role != NAMES and layer.visible != is_wanted:
                layer.visible = is_wanted
        if visible := self.visible():
            self._viewer.layers.selection.active = visible[-1]

    def visible(self) -> list[Image]:
        """Return the images that are on the canvas."""
        return [layer for role, layer in self.layers.items() if layer.visible and role != NAMES]

    def covering(self) -> list[Image]:
        """Return the flat images, such as the live view, that lie over the run."""
        found = []
        for layer in reversed(self._viewer.layers):
            if layer.visible and isinstance(layer, Image):
                if owner_of(layer.metadata):
                    break
                found += [layer] if layer.ndim == 2 else []
        return found

    def has_frames(self, place: Sliders) -> dict[Role, bool]:
        """Return for each visible channel or marker whether it has a frame at a place."""
        return {role: bool(self._frames[role].stored_at(place)) for role in self._scrolled()}

    def note(self, places: list[Sliders]) -> None:
        """Note which frames are on disk, just before napari reads them."""
        self._drawn |= {role: self._stored(role, places) for role in self._scrolled()}

    def refresh(self, places: list[Sliders]) -> Iterator[None]:
        """Show the frames that have reached the disk since napari read their place."""
        for role in self._scrolled():
            stored = self._stored(role, places)
            if role in self.layers and stored != self._drawn.get(role):
                self._drawn[role] = stored
                self.layers[role].refresh(extent=False)
                yield

    def show(self, update: ViewUpdate) -> Iterator[None]:
        """Pass on what the feed has read."""
        frames, marker = update.marker_frames, self.layers.get(MARKER_IMAGE)
        if marker is not None and frames is not None and marker.data is not frames:
            marker.data = self._frames[MARKER_IMAGE] = frames
            yield
        for channel in self._frames.values():
            if isinstance(channel, ChannelFrames):
                channel.aligned = update.aligned
        for role in list(self.layers):
            if role.kind == "kymograph":
                self._show_kymograph(role, update)
            elif role != NAMES:
                self._frames[role].ready = update.ready.get(role.subject)
                yield from self._show_image(role, update)

    def _show_image(self, role: Role, update: ViewUpdate) -> Iterator[None]:
        layer, limits = self.layers.get(role), update.limits.get(role.subject)
        if layer is None:
            return
        # The contrast is ours to change only until the user sets it.
        if limits and list(limits) != self._our_limits[role] == list(layer.contrast_limits):
            layer.contrast_limits = limits
            self._our_limits[role] = list(layer.contrast_limits)
            yield
        mosaic = update.mosaics.get(role.subject or "")
        if self.tiling and mosaic is not None and mosaic is not self._drawn.get(role):
            self._drawn[role] = mosaic
            with layer.events.data.blocker():  # it would make napari recompute every slider
                layer.data = np.broadcast_to(mosaic, layer.data.shape)
            yield

    def _show_kymograph(self, role: Role, update: ViewUpdate) -> None:
        layer, picture = self.layers.get(role), update.pictures.get(role.subject)
        if layer is None or picture is self._drawn.get(role):
            return
        self._drawn[role] = picture
        layer.data[:] = picture.values if picture else np.nan
        z_um = picture.z_span_um if picture else None
        layer.metadata[METADATA_KEY] |= {"time_s": update.axis.span_s, "z_um": z_um}
        if z_um and not np.isclose(step_um := np.ptp(z_um) / len(layer.data), layer.scale[0]):
            layer.scale = step_um, step_um
        layer.refresh(extent=False)

    def _tile(self, channels: dict[Role, Any], all_positions: bool) -> None:
        axes = self._contents.axes
        assert axes is not None
        self.tiling = tiling = self._contents.tiling if all_positions else None
        for role, layer in channels.items():
            self._drawn.pop(role, None)
            frames = self._frames[role]
            if tiling:
                black = np.broadcast_to(frames.dtype.type(0), (*axes.shape, *tiling.shape))
                _set_data(layer, black, axes.placement(axes.pixel * tiling.stride))
            else:
                _set_data(layer, frames, axes.placement(axes.pixel))
        if tiling:
            names = Layer.create(*names_data(self._contents, axes, tiling))
            self.layers[NAMES] = self._viewer.add_layer(names)
        elif NAMES in self.layers:
            self._viewer.layers.remove(self.layers.pop(NAMES))

    def _scrolled(self) -> list[Role]:
        """Return the visible layers that read their own frames as the sliders move."""
        return [
            role
            for role, layer in self.layers.items()
            if layer.visible and isinstance(layer.data, LazyFrames)
        ]

    def _stored(self, role: Role, places: list[Sliders]) -> list[object]:
        return [self._frames[role].stored_at(place) for place in places]


def fill_canvas(viewer: Viewer, layer: Image, room_px: Sequence[float], share: float) -> None:
    """Zoom to a layer's plane. `fit_to_view` fails beside layers with more dimensions."""
    scale = layer.scale[-2:]
    size = scale * (layer.data.shape[:2] if layer.rgb else layer.data.shape[-2:])
    viewer.scene.camera.center = tuple((size - scale) / 2)
    viewer.scene.camera.zoom = share * float(min(room_px / size))


def share_units(layer: Any, axes: RunAxes | None) -> None:
    """Give the run's units to a layer that has none, if its scale is a size of pixel in µm.

    napari-micromanager's layers are such. Beside one, napari warns, and uses no units at all.
    """
    units = axes.placement(1.0)["units"] if axes else ("um", "um")
    if units[-1] == "pixel" or str(layer.units[-1]) != "pixel" or layer.scale[-1] == 1:
        return
    is_from_camera = layer.name == "preview" or "napari_micromanager" in layer.metadata
    if is_from_camera or (axes and math.isclose(layer.scale[-1], axes.pixel)):
        layer.units = (*("pixel",) * layer.ndim, *units)[-layer.ndim :]


def _set_data(layer: Any, data: Any, placement: dict[str, Any]) -> None:
    if layer.data is not data:
        layer.data = data
    for name in ("scale", "translate"):
        if tuple(getattr(layer, name)) != placement[name]:
            setattr(layer, name, placement[name])
    if (str(layer.units[2]) == "pixel") != (placement["units"][2] == "pixel"):
        layer.units = placement["units"]
