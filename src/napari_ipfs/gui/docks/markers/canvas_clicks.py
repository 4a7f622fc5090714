"""Clicks on the live layer, and the marker's region drawn over it."""

import math
from collections.abc import Iterator
from typing import Any

import napari
import numpy as np
from napari.layers import Image, Shapes
from qtpy.QtCore import QObject, QTimer

from napari_ipfs.experiment import Region
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.markers.actions import MarkerActions

REGION_LAYER = "marker region"

_CLICK_PX = 4  # a longer mouse movement is a drag
_LEFT_BUTTON = 1
_COLOUR = "#ffb000"


class CanvasClicks(QObject):
    """Listens to the viewer and not to a layer, so it does not matter which layer is active."""

    def __init__(self, session: Session, actions: MarkerActions) -> None:
        super().__init__()
        self._session, self._actions, self._viewer = session, actions, session.viewer
        self._drawn: object = None
        session.setup.changed.connect(self._redraw)
        session.state_changed.connect(self._redraw)
        session.live.shown.connect(self._redraw)

    def listen(self, is_listening: bool) -> None:
        """Start or stop taking clicks."""
        callbacks = self._viewer.mouse_drag_callbacks
        if self._on_press in callbacks:
            callbacks.remove(self._on_press)
        if is_listening:
            callbacks.append(self._on_press)
            self._redraw()
        elif REGION_LAYER in self._viewer.layers:
            self._viewer.layers[REGION_LAYER].visible, self._drawn = False, None

    def _on_press(self, viewer: napari.Viewer, event: Any) -> Iterator[None]:
        live = self._session.live.layer
        if live is None or not self._takes(event, live):
            return
        row, column = start = _pixel(live, event)
        height, width = live.data.shape[:2]
        if not (0 <= row < height and 0 <= column < width):
            return
        index, region = self._region_here()
        holds_region = (
            region is not None
            and not self._session.state.has_run
            and 0 <= column - region.x < region.width
            and 0 <= row - region.y < region.height
        )
        pressed_at, dragged = tuple(event.pos), None
        camera = viewer.scene.camera
        could_pan, has_moved = camera.mouse_pan, False
        camera.mouse_pan = could_pan and not holds_region
        try:
            yield
            while event.type == "mouse_move":
                has_moved |= math.dist(event.pos, pressed_at) > _CLICK_PX
                if has_moved and holds_region and region:
                    dragged = _moved(region, _pixel(live, event) - start, (height, width))
                    self._draw(live, dragged)
                yield
        finally:
            camera.mouse_pan = could_pan
        # Dialogs may follow, and must not open inside napari's handling of the release.
        if dragged is not None and index is not None:
            QTimer.singleShot(0, lambda: self._actions.set_region(index, dragged))
        elif not has_moved and self._actions.is_armed:
            QTimer.singleShot(0, lambda: self._actions.pick(float(column), float(row)))

    def _takes(self, event: Any, live: Image) -> bool:
        active = self._viewer.layers.selection.active
        return bool(
            event.button == _LEFT_BUTTON
            and not event.modifiers
            and live.visible
            and self._viewer.dims.ndisplay == 2
            and (active is None or active.mode == "pan_zoom")  # otherwise a layer tool is in use
            and self._session.state.can_use_devices
        )

    def _region_here(self) -> tuple[int | None, Region | None]:
        if (index := self._actions.marker_here()) is None:
            return None, None
        marker = self._session.setup.draft.markers[index]
        check = self._session.setup.check_of(marker)
        return index, marker.region or (check.region if check else None)

    def _redraw(self) -> None:
        if self._session.state.is_busy or self._on_press not in self._viewer.mouse_drag_callbacks:
            return
        live = self._session.live.layer
        region = self._region_here()[1] if live is not None and live.visible else None
        layers = self._viewer.layers
        wanted = region and live and (region, tuple(live.scale), layers.index(live))
        if wanted == self._drawn:
            return
        self._drawn = wanted
        if live is not None and region is not None:
            self._draw(live, region)
        elif REGION_LAYER in layers:
            layers[REGION_LAYER].visible = False

    def _draw(self, live: Image, region: Region) -> None:
        layers = self._viewer.layers
        top, left = region.y - 0.5, region.x - 0.5
        corners = np.array([[top, left], [top + region.height, left + region.width]])
        if REGION_LAYER not in layers or not isinstance(layers[REGION_LAYER], Shapes):
            active = layers.selection.active
            self._viewer.add_shapes(name=REGION_LAYER, ndim=2, scale=live.scale, units=live.units)
            layers.selection.active = active or live
        layer = layers[REGION_LAYER]
        layer.data = []
        layer.add_rectangles(
            corners, edge_color=_COLOUR, face_color="transparent", edge_width=len(live.data) / 200
        )
        layer.scale, layer.visible, layer.editable = live.scale, True, False
        if layers.index(layer) < layers.index(live):
            layers.move(layers.index(layer), len(layers))


def _pixel(live: Image, event: Any) -> Any:
    """Return the row and column under the mouse, counted from the frame's corner."""
    return np.asarray(live.world_to_data(event.position))[-2:] + 0.5


def _moved(region: Region, by: Any, shape: tuple[int, int]) -> Region:
    room = np.subtract(shape, (region.height, region.width))
    y, x = np.clip(np.rint(np.add((region.y, region.x), by)), 0, room)
    return region.model_copy(update={"x": int(x), "y": int(y)})
