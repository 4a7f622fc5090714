"""Combines the marks and the sample into one image."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from napari_ipfs.simulation.optics import OBJECTIVES, Drawable, Image, Imager, View
from napari_ipfs.simulation.scene import Scene, random_stream
from napari_ipfs.simulation.slide.marks import AgedMark, Bubbles, Mark
from napari_ipfs.simulation.slide.motion import Slide
from napari_ipfs.simulation.slide.samples import Beads, Colony, Stacked

_AGES = 120  # slow changes take this many steps over the duration, so that tiles can be reused
_SAMPLE_FADES_UM = (15.0, 30.0)  # blur radii at which a bead has 0.1% of its contrast left
_COLONY_REACH_UM = 35.0
_INVADER_HEIGHT_UM = 3.0
_THICK_LAYERS = 13
_DEBRIS_CELLS = 6
_DEBRIS_HEIGHTS_UM = (0.5, 4.0)
_AUTOFLUORESCENCE = 0.01
_STRAY_LIGHT = 0.015


class Specimen:
    """The marks and the sample on a drifting slide."""

    def __init__(self, scene: Scene, seed: int, slide: Slide) -> None:
        self._scene, self._seed, self._slide = scene, seed, slide
        self._imager = Imager(scene.camera_angle, scene.camera_mirrored)
        objective = OBJECTIVES[scene.marker_objective or scene.objective]
        self._field_um = min(scene.frame_shape) * objective.pixel_um
        self._marks = [Mark(scene, seed, i, self._field_um) for i in range(len(scene.markers))]
        self._positions = np.reshape(scene.positions, (-1, 2))
        empty = tuple(scene.positions[index] for index in scene.empty_positions)
        colonies = scene.positions if scene.sample == "colony" else ()
        clusters = () if colonies else scene.positions
        # A mark on the sample's side is drawn where there is no sample.
        beside_marks = scene.markers if abs(scene.mark_depth) < 30 else ()
        clear_um = max(scene.mark_size, 80, self._field_um if empty else 0)
        self._beads = Beads(seed, clusters, colonies + beside_marks + empty, clear_um)

    def light(self, view: View, stage_um: tuple[float, float, float], time_s: float) -> Image:
        """Return the light at each pixel. An empty bright field gives 1."""
        fluorescence = view.channel == "GFP"
        light = np.full(view.shape, 0 if fluorescence else 1, np.float32)
        x_um, y_um = self._slide.place_under(*stage_um[:2], time_s)
        tilt = np.multiply(self._scene.cone_tilt, self._scene.progress(time_s))
        walk_x, walk_y = (tilt + self._scene.walk).tolist()
        drawables = self._drawables(view, x_um, y_um, stage_um[2], time_s)
        for drawable, (seen_x, seen_y, focus_um), strength in drawables:
            defocus_um = self._slide.toward_sample * (stage_um[2] - focus_um)
            centre_um = seen_x - walk_x * defocus_um, seen_y - walk_y * defocus_um
            contrast = self._imager.image(drawable, view, centre_um, defocus_um)
            if contrast is not None and fluorescence:
                light += strength * contrast
            elif contrast is not None:
                light *= np.maximum(1 + strength * contrast, 0)
        if fluorescence:
            light = np.maximum(light + _AUTOFLUORESCENCE, 0)
        else:
            light *= 1 - _STRAY_LIGHT
            light += _STRAY_LIGHT
        return light

    def _drawables(
        self, view: View, x_um: float, y_um: float, z_um: float, time_s: float
    ) -> Iterator[tuple[Drawable, tuple[float, float, float], float]]:
        """Yield each object that may be in view, with a place and its weight.

        The place is the object's own XY at the middle of the field, and the Z that focuses it.
        """
        scene, slide = self._scene, self._slide
        if scene.during(scene.slide_removed, time_s):
            return
        age = math.floor(scene.progress(time_s) * _AGES) / _AGES
        field_radius_um = math.hypot(*view.shape) / 2 * view.objective.pixel_um

        def blur_um(focus_um: float) -> float:
            return view.objective.blur_um(view.channel, z_um - focus_um)

        for mark in self._marks:
            gap_um = math.dist(mark.site_um, (x_um, y_um)) - mark.reach_um - field_radius_um
            if gap_um > 500 or gap_um > blur_um(focus_um := slide.mark_z(*mark.site_um, time_s)):
                continue
            if not scene.during(scene.mark_hidden, time_s):
                yield AgedMark(mark, min(scene.ink_loss * age, 1)), (x_um, y_um, focus_um), 1
            if growth := _growth(scene.bubbles_from, age):
                yield Bubbles(mark, growth), (x_um, y_um, focus_um), 1
            if growth := _growth(scene.invasion_from, age):
                height_um = slide.toward_sample * _INVADER_HEIGHT_UM
                yield self._invading_colony(mark, growth), (x_um, y_um, focus_um + height_um), 1

        focus_um = slide.sample_z(x_um, y_um, time_s)
        if strength := float(np.interp(blur_um(focus_um), _SAMPLE_FADES_UM, (1, 0))):
            if view.channel == "GFP":
                strength *= (1 - scene.bleaching) ** age
            x_um, y_um = np.subtract((x_um, y_um), slide.crawl_xy(time_s)).tolist()
            distance_um = np.hypot(*(self._positions - (x_um, y_um)).T)
            nearby = np.flatnonzero(distance_um < field_radius_um + 2 * _COLONY_REACH_UM).tolist()
            for drawable, height_um, weight in self._sample(nearby, age):
                place_um = x_um, y_um, focus_um + slide.toward_sample * height_um
                yield drawable, place_um, weight * strength

    def _sample(self, positions: list[int], age: float) -> Iterator[tuple[Drawable, float, float]]:
        """Yield the parts of the sample near these positions, with their heights and weights."""
        scene, step = self._scene, round(age * _AGES)
        seed = self._seed + 1000 * step * scene.rearranges
        beads = replace(self._beads, seed=seed)
        if scene.sample_thickness:
            heights_um = scene.sample_thickness * np.linspace(-0.5, 0.5, _THICK_LAYERS)
            parts = ((h, replace(beads, seed=seed + 7919 * i)) for i, h in enumerate(heights_um))
            yield Stacked(tuple(parts)), 0, 0.5
        else:
            yield beads, 0, 1
        for index in positions:
            site_um, is_empty = scene.positions[index], index in scene.empty_positions
            if scene.sample == "colony" and not is_empty:
                growth = scene.colony_age + (1 - scene.colony_age) * age
                yield Colony(seed + index, site_um, Colony.cells_at(growth)), 0, 1
            if scene.second_layer and not is_empty:
                start, height_um = scene.second_layer
                if growth := _growth(start, age):
                    yield Colony(seed + 500 + index, site_um, Colony.cells_at(growth)), height_um, 1
            if not scene.debris:
                continue
            chance = random_stream(self._seed, "debris", index, step)
            if chance.random() < scene.debris:
                x_um, y_um = site_um + 0.4 * self._field_um * chance.uniform(-1, 1, 2)
                clump = Colony(seed + step, (x_um, y_um), _DEBRIS_CELLS, density=0.5)
                yield clump, chance.uniform(*_DEBRIS_HEIGHTS_UM), 2

    def _invading_colony(self, mark: Mark, growth: float) -> Colony:
        """A thick colony that starts in a corner of the marker's field."""
        offset_um = 0.33 * self._field_um
        centre_um = mark.site_um[0] + offset_um, mark.site_um[1] - offset_um
        return Colony(mark.seed, centre_um, Colony.cells_at(0.3 + growth), density=0.5)


def _growth(start: float | None, age: float) -> float:
    """Return the progress of a change that began at `start`. It is 1 at the end of the scene."""
    if start is None or age <= start:
        return 0.0
    return min((age - start) / max(1 - start, 0.1), 1.0)
