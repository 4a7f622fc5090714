"""Clicks on the live layer, and the region of a marker or a position drawn over it."""

import math
from collections.abc import Iterator
from typing import Any

import napari
import numpy as np
from napari.layers import Image, Shapes
from qtpy.QtCore import QObject, QTimer, Signal  # type: ignore[attr-defined]

from napari_ipfs.experiment import Region
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.markers.actions import MarkerActions
from napari_ipfs.gui.docks.markers.position_actions import set_position_region
from napari_ipfs.gui.docks.steps import Step

REGION_LAYER = "followed region"

_CLICK_PX = 4  # a longer mouse movement is a drag
_LEFT_BUTTON = 1
_SMALLEST_REGION_PX = 16
_COLOUR = "#ffb000"


class CanvasClicks(QObject):
    """Listens to the viewer and not to a layer, so it does not matter which layer is active."""

    changed = Signal()

    def __init__(self, session: Session, actions: MarkerActions) -> None:
        super().__init__()
        self.drawing: str | None = None
        """The name of the position whose region the next drag on the live image draws."""
        self._session, self._actions, self._viewer = session, actions, session.viewer
        self._step: Step | None = None
        self._drawn: object = None
        session.watch(self._redraw, session.live.shown)

    def draw_region(self, name: str | None) -> None:
        """Let the next drag on the live image draw a position's region, or with None stop that."""
        self.drawing = name
        self.changed.emit()

    def listen(self, step: Step | None) -> None:
        """Take the clicks that a step needs, or with None take none."""
        self._step = step
        callbacks = self._viewer.mouse_drag_callbacks
        if self._on_press in callbacks:
            callbacks.remove(self._on_press)
        if step in (Step.POSITIONS, Step.MARKERS):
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
        drawing = self.drawing
        holds_region = (
            region is not None
            and index is not None
            and not self._session.state.has_run
            and 0 <= column - region.x < region.width
            and 0 <= row - region.y < region.height
        )
        pressed_at, dragged = tuple(event.pos), None
        camera = viewer.scene.camera
        could_pan, has_moved = camera.mouse_pan, False
        camera.mouse_pan = could_pan and not holds_region and not drawing
        try:
            yield
            while event.type == "mouse_move":
                has_moved |= math.dist(event.pos, pressed_at) > _CLICK_PX
                if has_moved and holds_region and region:
                    dragged = _moved(region, _pixel(live, event) - start, (height, width))
                elif has_moved and drawing:
                    dragged = _between(start, _pixel(live, event), (height, width))
                if dragged:
                    self._draw(live, dragged)
                yield
        finally:
            camera.mouse_pan = could_pan
        # Dialogs may follow, and must not open inside napari's handling of the release.
        if dragged is not None and drawing:
            self.draw_region(None)
            QTimer.singleShot(0, lambda: set_position_region(self._session, drawing, dragged))
        elif dragged is not None and index is not None:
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
        """Return the marker that is in view, and its region or that of the position in view."""
        state, store, setup = self._session.state, self._session.store, self._session.setup
        if self._step is Step.POSITIONS:
            # In a run, a region moves with its content.
            site = None if state.has_run else store.site_in_view(state.place)
            return None, None if site is None else setup.draft.regions.get(store.sites[site].name)
        if (index := self._actions.marker_at(state.place)) is None:
            return None, None
        marker = setup.draft.markers[index]
        check = setup.check_of(marker)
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


def _between(start: Any, end: Any, shape: tuple[int, int]) -> Region:
    """Return the rectangle between two pixels, inside the frame and no smaller than is allowed."""
    corners = np.rint([start, end]).clip(0, shape).astype(int)
    low, high = np.sort(corners, axis=0)
    size = np.maximum(high - low, _SMALLEST_REGION_PX)
    (y, x), (height, width) = np.minimum(low, shape - size).tolist(), size.tolist()
    return Region(x=x, y=y, width=width, height=height)


def _moved(region: Region, by: Any, shape: tuple[int, int]) -> Region:
    y = min(max(round(region.y + by[0]), 0), shape[0] - region.height)
    x = min(max(round(region.x + by[1]), 0), shape[1] - region.width)
    return region.model_copy(update={"x": x, "y": y})
