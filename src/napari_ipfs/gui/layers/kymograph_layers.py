"""Keeps the kymographs and their best-focus trace current, and finds what a click is on."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_ipfs.gui.layers.arrangement import MARKER, Arrangement, Subject
from napari_ipfs.gui.layers.axes import Place
from napari_ipfs.gui.layers.feed import News
from napari_ipfs.gui.layers.layer_data import METADATA_KEY, TRACE, Role
from napari_ipfs.gui.layers.picture import Picture, TimeAxis


class KymographLayers:
    """The kymographs of the position and of the marker that are looked at."""

    def __init__(self, arrangement: Arrangement, layers: dict[Role, Any]) -> None:
        self._arrangement, self._layers = arrangement, layers
        self._pictures: dict[Subject, Picture | None] = {}
        self._traced: list[Picture | None] = []
        self._axis: TimeAxis | None = None

    @property
    def visible(self) -> list[Subject]:
        """The kymographs that the user has neither hidden nor deleted, from the top."""
        return [
            subject
            for subject in self._arrangement.kymographs
            if (layer := self._layers.get(Role("kymograph", subject))) is not None and layer.visible
        ]

    def show(self, news: News) -> Iterator[None]:
        """Draw the pictures that have changed."""
        self._axis = news.axis
        for subject in self._arrangement.kymographs:
            layer, picture = (
                self._layers.get(Role("kymograph", subject)),
                news.pictures.get(subject),
            )
            if layer is None or picture is self._pictures.get(subject):
                continue
            self._pictures[subject] = picture
            layer.data[:] = picture.values if picture else np.nan
            layer.metadata[METADATA_KEY] |= {
                "time_s": news.axis.span_s,
                "z_um": picture.z_span_um if picture else None,
            }
            layer.refresh(extent=False)
        pictures = {subject: self._pictures.get(subject) for subject in self.visible}
        if list(pictures.values()) != self._traced:
            yield
            self._traced = list(pictures.values())
            self._trace(pictures, news.axis)
            yield

    def place_at(self, y: float, x: float, current: Place) -> Place | None:
        """Return the frame that a point of the canvas came from, or None if it shows none."""
        for subject in self.visible:
            fractions = self._arrangement.kymographs[subject].fractions(y, x)
            picture, axes = self._pictures.get(subject), self._arrangement.axes
            if not (fractions and picture and self._axis and axes):
                continue
            (column,) = self._axis.time_points_at(np.array(fractions[1:])).tolist()
            time_point, z_um = column // picture.every * picture.every, picture.z_at(fractions[0])
            if subject is MARKER:  # only the frame nearest focus is kept
                return current._replace(time_point=column) if column >= 0 else None
            plane = picture.kymograph.plane_at(time_point, z_um, absolute=picture.absolute)
            if plane is not None:
                return Place(time_point, current.position, axes.level_of(current.position, plane))
        return None

    def _trace(self, pictures: dict[Subject, Picture | None], axis: TimeAxis) -> None:
        if (layer := self._layers.get(TRACE)) is None:
            return
        points = [np.empty((0, 2))]
        for subject, picture in pictures.items():
            if picture:
                box = self._arrangement.kymographs[subject]
                time_s, z_um = picture.dots.T
                fractions = np.column_stack([picture.down(z_um), axis.across(time_s)])
                points.append((box.top, box.left) + fractions * (box.height, box.width))
        layer.data = np.concatenate(points)
