"""Shows a run in a viewer, and keeps it current."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
from napari import Viewer
from napari.utils.notifications import show_warning
from qtpy.QtCore import QCoreApplication, QObject, Signal  # type: ignore[attr-defined]

from napari_ipfs.gui.viewer.data.axes import Sliders
from napari_ipfs.gui.viewer.data.source import MARKER, Contents, Source, Subject, open_source
from napari_ipfs.gui.viewer.display.captions import caption
from napari_ipfs.gui.viewer.display.layer_set import LayerSet, fill_canvas, share_units
from napari_ipfs.gui.viewer.display.layer_specs import MARKER_IMAGE, NAMES, SAMPLE, Role, first_role
from napari_ipfs.gui.viewer.run_feed import LogFeed, RunFeed, ViewRequest, ViewUpdate
from napari_ipfs.gui.viewer.run_monitor import RunMonitor
from napari_ipfs.gui.viewer.view_bar import View, ViewBar
from napari_ipfs.gui.widgets.strip import add_strip
from napari_ipfs.gui.workers.job_queue import TaskWorker
from napari_ipfs.gui.workers.poller import Poller
from napari_ipfs.gui.workers.timers import delayed
from napari_ipfs.storage import Run

_CLICK_PX = 4
_NAME_PX = 60
_VIEW_OF_KIND = {"channel": View.SAMPLE, "marker": View.MARKER, "kymograph": View.KYMOGRAPHS}


class ShownRun(QObject):
    """The one run that a viewer shows."""

    changed = Signal()

    _by_viewer: ClassVar[WeakKeyDictionary[Viewer, ShownRun]] = WeakKeyDictionary()

    def __init__(self) -> None:
        super().__init__()
        self.layers: RunLayers | None = None
        self.worker = TaskWorker()
        """It outlasts the docks and the layers, so that closing them does not end a task."""
        if application := QCoreApplication.instance():
            application.aboutToQuit.connect(self.worker.close)

    @classmethod
    def of(cls, viewer: Viewer) -> ShownRun:
        """Return a viewer's instance."""
        viewer = getattr(viewer, "__wrapped__", viewer)
        if viewer not in cls._by_viewer:
            cls._by_viewer[viewer] = cls()
        return cls._by_viewer[viewer]


class RunLayers(QObject):
    """The layers of a run, finished or still running, or of the script's logs.

    It reads only the run folder, and replaces the run that the viewer showed before. Until
    `close`, a run that is not shown still keeps its `monitor` current.
    """

    displayed = Signal()
    """The view changed, or another image began or ceased to cover the run."""
    hidden = Signal()
    """Another run has replaced this one, or the user has deleted its last layer."""

    def __init__(self, viewer: Viewer, folder: str | PathLike[str] | Source) -> None:
        super().__init__()
        self.contents = contents = Contents(open_source(folder))
        self.view = _VIEW_OF_KIND[first_role(contents).kind]
        self.is_covered = False
        """Another image, such as the live view, lies over the run."""
        self.controls = controls = ViewBar(contents)
        self._viewer, self._shown_run = viewer, ShownRun.of(viewer)
        path = contents.source.path if contents.axes else None
        self.monitor = RunMonitor(path, self._shown_run.worker)
        self._set = LayerSet(viewer, contents)
        self._feed: RunFeed | LogFeed | None = None
        self._update: ViewUpdate | None = None
        self._is_busy = self._is_zoomed = False
        self._place = Sliders(0, 0, contents.axes.middle_level if contents.axes else 0)
        marker, absolute = next(iter(contents.markers), 0), controls.absolute.isChecked()
        self._request = ViewRequest(self._place, following=True, marker=marker, absolute=absolute)
        self._poller = Poller(self, self._read, self._show, show_warning)
        self._fitting = delayed(self, 0, self._fit)
        self._annotating = delayed(self, 0, self._annotate)
        self.show()
        self.monitor.changed.connect(self._annotating.start)
        controls.chosen.connect(self.choose)
        controls.plot.clicked.connect(self._show_kymograph_point)
        controls.follow.toggled.connect(lambda on: self._change_request(following=on))
        controls.aligned.toggled.connect(lambda on: self._change_request(aligned=on))
        controls.absolute.toggled.connect(lambda on: self._change_request(absolute=on))
        controls.marker.currentIndexChanged.connect(
            lambda: self._change_request(marker=controls.marker.currentData())
        )
        if window := controls.window():
            window.destroyed.connect(self._stop)

    @property
    def is_shown(self) -> bool:
        """Whether this is the run that the viewer shows."""
        return self._shown_run.layers is self

    @property
    def position(self) -> int:
        """The position that the sliders stand at."""
        return self._place.position

    @property
    def channel_layers(self) -> dict[str, Any]:
        """The layer of each channel that the viewer has, by the channel's name."""
        return {role.subject or "": layer for role, layer in self._set.channels.items()}

    @property
    def hidden_channels(self) -> set[Subject]:
        """The channels that the user has hidden."""
        return {role.subject for role in self._set.unwanted}

    def show(self) -> None:
        """Put the run on the canvas, in place of any other."""
        if self.is_shown:
            return
        if other := self._shown_run.layers:
            other._hide()  # noqa: SLF001
        self._shown_run.layers, viewer = self, self._viewer
        for emitter, slot in self._connections():
            emitter.connect(slot, position="first")
        viewer.mouse_drag_callbacks.append(self._on_mouse)
        viewer.mouse_wheel_callbacks.append(self._on_wheel)
        add_strip(viewer, self.controls, "iPFS view", "bottom")
        viewer.canvas.overlays.text.position = "top_left"
        self._add_layers()
        if self.contents.axes:
            viewer.dims.last_used = max(viewer.dims.ndim - 5, 0)
        self._shown_run.changed.emit()

    def choose(self, view: View) -> None:
        """Change the view, and hide any image that covers the run."""
        for layer in self._set.covering():
            layer.visible = False
        self._display(view, MARKER_IMAGE if view is View.MARKER else first_role(self.contents))

    def show_time_point(self, time_point: int) -> None:
        """Go to a time point, or to the newest if it has not come yet, and stay there."""
        if self.is_shown and (axes := self.contents.axes):
            newest = self._update and self._update.newest
            last = newest[0] if newest else axes.shape[0] - 1
            self._stay_at(self._place._replace(time_point=min(max(time_point, 0), last)))

    def show_visit(self, time_point: int | None, position: int) -> None:
        """Show a position at a time point, by default at its latest, and stay there."""
        self.show()
        self.choose(View.KYMOGRAPHS if self.view is View.KYMOGRAPHS else View.SAMPLE)
        time_point = self._latest_visit(position) if time_point is None else time_point
        self._stay_at(Sliders(time_point, position, self._place.level))

    def close(self) -> None:
        """Stop following the run. Its layers stay until another run replaces them."""
        self._poller.stop()
        self.monitor.stop()
        self._hide()

    def _latest_visit(self, position: int) -> int:
        statuses = self.monitor.overview.statuses
        return max(statuses[position].time_point, 0) if position < len(statuses) else 0

    def _connections(self) -> list[tuple[Any, Any]]:
        viewer, layers = self._viewer, self._viewer.layers.events
        return [
            (viewer.dims.events.point, self._on_sliders),
            (viewer.canvas.events.size, self._on_resize),
            (viewer.canvas.grid.events.enabled, self._on_resize),
            (viewer.scene.camera.events.zoom, self._on_zoom),
            (layers.removed, self._on_removed),
            (layers, self._on_layer_event),
        ]

    def _disconnect(self) -> None:
        self._shown_run.layers = None
        for emitter, slot in self._connections():
            emitter.disconnect(slot)
        self._viewer.mouse_drag_callbacks.remove(self._on_mouse)
        self._viewer.mouse_wheel_callbacks.remove(self._on_wheel)

    def _stop(self) -> None:
        self._poller.stop()
        self.monitor.stop()
        if self.is_shown:
            self._disconnect()
            self._shown_run.worker.close()

    def _hide(self) -> None:
        if self.is_shown:
            self._disconnect()
            self._set.layers = {}
            self._viewer.canvas.overlays.text.visible = False
            with suppress(LookupError):  # the user has closed it
                self._viewer.window.remove_dock_widget(self.controls)
            self._change_request(all_positions=False)
            self._shown_run.changed.emit()
            self.hidden.emit()

    @contextmanager
    def _busy(self) -> Iterator[None]:
        """Mark changes of the layers and the sliders as ours, and not the user's."""
        was_busy, self._is_busy = self._is_busy, True
        try:
            yield
        finally:
            self._is_busy = was_busy

    def _add_layers(self) -> None:
        for layer in self._viewer.layers:
            share_units(layer, self.contents.axes)
        with self._busy():
            self._set.add(self.contents)
        self._move_to(self._request.place)
        self._display(self.view, self._set.shown)

    def _display(self, view: View, shown: Role) -> None:
        is_new = (view, shown.kind) != (self.view, self._set.shown.kind)
        self.view, all_positions = view, view is View.ALL_POSITIONS
        with self._busy():
            self._set.display(shown, all_positions=all_positions)
        self.controls.show_view(view, self.contents)
        self._change_request(all_positions=all_positions)
        self._is_zoomed &= not is_new
        self._annotate()
        self.displayed.emit()
        self._fitting.start()

    def _change_request(self, **changes: Any) -> None:
        self._request = self._request._replace(**changes)
        self._poller.wake()

    def _read(self) -> ViewUpdate:
        while self._feed is None or self._feed.is_outdated:
            source = self.contents.source
            self._feed = RunFeed(Run(source.path)) if isinstance(source, Run) else LogFeed(source)
        return self._feed.read(self._request)

    def _show(self, update: ViewUpdate) -> Iterator[None]:
        before, self._update = self._update, update
        old, self.contents = self.contents, update.contents
        if self.is_shown and not self.contents.has_layers_of(old):
            self._add_layers()
        if update.is_behind:
            self._poller.wake()
        yield from self._set.show(update)
        is_following = self.is_shown and self._request.following
        if is_following and update.newest and update.newest != self._place[:2]:
            self._move_to(Sliders(*update.newest, self._place.level))
            self._request = self._request._replace(place=self._place)
            self._annotate()
            yield
        yield from self._set.refresh(self._on_screen())
        self._annotate()
        if self._set.shown != SAMPLE or before is None:  # its size is known only now
            self._fit()
        yield  # so that the poller counts Qt's repaint as drawing time

    def _annotate(self) -> None:
        """Update the caption, the scale bar and the plot."""
        if not self.is_shown:
            return
        if self.is_covered != bool(self._set.covering()):
            self.is_covered = not self.is_covered
            if self.is_covered and self.view is View.ALL_POSITIONS:
                self._display(View.SAMPLE, SAMPLE)
            self.displayed.emit()
        overlays, shown, update = self._viewer.canvas.overlays, self._set.shown, self._update
        # A run does not record the pixel size of its marker channel.
        overlays.scale_bar.visible = shown == SAMPLE or self.is_covered
        overlays.text.visible = bool(update and self._set.visible()) and not self.is_covered
        if update is None:
            return
        place, visit = self._place, self.monitor.overview.visit(*self._place[:2])
        overlays.text.text = caption(update, shown, place, self._set.has_frames(place), visit)
        if self.view is View.KYMOGRAPHS:
            layers = {
                subject: layer
                for subject in update.contents.kymographs
                if (layer := self._set.layers.get(Role("kymograph", subject))) is not None
            }
            self.controls.plot.draw(update, layers, self._place.time_point, self._viewer.theme)

    def _fit(self) -> None:
        """Fill the canvas with what is shown, unless the user has zoomed or another image has."""
        visible, viewer = self._set.visible(), self._viewer
        if not visible or self._is_zoomed or self.is_covered or viewer.dims.ndisplay != 2:
            return
        fill_canvas(viewer, visible[0], viewer.canvas.viewbox_size(viewer.layers), share=0.99)
        self._on_zoom()

    def _on_screen(self) -> list[Sliders]:
        """Return the places whose frames are shown: a whole stack, in 3D or in a thick slice."""
        dims, axes = self._viewer.dims, self.contents.axes
        if axes and (dims.ndisplay == 3 or any(dims.thickness)):
            return [self._place._replace(level=level) for level in range(axes.shape[2])]
        return [self._place]

    def _move_to(self, place: Sliders) -> None:
        dims, axes = self._viewer.dims, self.contents.axes
        if axes and dims.ndim >= 5:  # unless every image was deleted
            with self._busy():
                dims.set_point(range(dims.ndim - 5, dims.ndim - 2), axes.point_of(place))
        self._place = place

    def _stay_at(self, place: Sliders) -> None:
        self._move_to(place)
        self._change_request(place=place)
        self.controls.follow.setChecked(False)
        self._annotate()

    def _show_kymograph_point(self, subject: Subject, time_s: float, z_um: float) -> None:
        update, axes = self._update, self.contents.axes
        picture = update.pictures.get(subject) if update else None
        if not (update and axes and picture):
            return
        match picture.frame_at(update.axis, time_s, z_um):
            case (time_point, _) if subject is MARKER:  # only its frame nearest focus is stored
                self._stay_at(self._place._replace(time_point=time_point))
                self._display(View.KYMOGRAPHS, MARKER_IMAGE)
            case (time_point, int(plane)):
                level = axes.level_of(update.position, plane)
                self._stay_at(Sliders(time_point, update.position, level))
                self._display(View.KYMOGRAPHS, Role("channel", subject))

    def _on_sliders(self) -> None:
        if (axes := self.contents.axes) is None or self._viewer.dims.ndim < 5:
            return
        before, self._place = self._place, axes.place_at(self._viewer.dims.point)
        self._set.note(self._on_screen())
        if self._is_busy or self._place == before:
            return
        self._change_request(place=self._place)
        self._annotate()
        if self._place[:2] != before[:2]:
            self.controls.follow.setChecked(False)

    def _on_resize(self) -> None:
        self._fitting.start()

    def _on_wheel(self, _viewer: Viewer, event: Any) -> None:
        self._is_zoomed |= not event.modifiers

    def _on_zoom(self) -> None:
        if (names := self._set.layers.get(NAMES)) is not None and (tiling := self._set.tiling):
            tile_px = tiling.tile[1] * names.scale[1] * self._viewer.scene.camera.zoom
            is_legible = tile_px >= _NAME_PX and not self._viewer.canvas.grid.enabled
            if names.visible != is_legible:
                names.visible = bool(is_legible)

    def _on_layer_event(self, event: Any) -> None:
        if self._is_busy or event.type not in ("inserted", "moved", "scale", "visible"):
            return
        self._annotating.start()
        if event.type in ("inserted", "scale"):
            share_units(self._viewer.layers[event.index], self.contents.axes)
        elif event.type == "visible":  # opening a layer's eye goes to its view
            layer = self._viewer.layers[event.index]
            role = next((key for key, each in self._set.layers.items() if each is layer), NAMES)
            if layer.visible and role != NAMES and not self._set.shown.covers(role):
                self._display(_VIEW_OF_KIND[role.kind], role)

    def _on_removed(self, event: Any) -> None:
        self._annotating.start()
        for role in [role for role, layer in self._set.layers.items() if layer is event.value]:
            del self._set.layers[role]
            if not self._set.layers:
                self._hide()

    def _on_mouse(self, _viewer: Viewer, event: Any) -> Iterator[None]:
        pressed_px, point, button = np.array(event.pos), event.position, event.button
        yield
        while event.type == "mouse_move":
            if np.abs(event.pos - pressed_px).max() > _CLICK_PX:
                self._is_zoomed = True
                return
            yield
        dims, visible, update = self._viewer.dims, self._set.visible(), self._update
        is_upright = tuple(dims.displayed) == (dims.ndim - 2, dims.ndim - 1)
        if button != 1 or not is_upright or self.is_covered or not visible or update is None:
            return
        row, column = pixel = np.divide(point[-2:], visible[0].scale[-2:]) + 0.5
        shown, tiling = self._set.shown, self._set.tiling
        if tiling and (position := tiling.position_at(row, column)) is not None:
            latest = self._latest_visit(position)
            time_point = latest if self._request.following else self._place.time_point
            self._stay_at(Sliders(time_point, position, self._place.level))
            self.choose(View.SAMPLE)
        elif shown.kind == "kymograph" and (picture := update.pictures.get(shown.subject)):
            down, across = pixel / visible[0].data.shape
            time_s = np.interp(across, (0, 1), update.axis.span_s, -np.inf, np.inf)
            z_um = picture.z_span_um[1] - down * np.ptp(picture.z_span_um)
            self._show_kymograph_point(shown.subject, float(time_s), z_um)
