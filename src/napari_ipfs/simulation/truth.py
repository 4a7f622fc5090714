"""The ground truth, for tests, benchmarks and the demo's score. The tracker never reads it."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_ipfs.simulation.scene import Scene
from napari_ipfs.simulation.slide.motion import Slide


class Point(NamedTuple):
    """A place or a displacement in stage coordinates (µm)."""

    x: float
    y: float
    z: float


class _FrameRow(NamedTuple):
    time_s: float
    channel: str
    kind: str
    site: int
    focus_error_um: float
    x_error_um: float
    y_error_um: float
    x_um: float
    y_um: float
    z_um: float
    visible: bool
    camera: str
    objective: str
    exposure_ms: float
    light: float
    laser_power: float
    moving: bool
    locked: bool
    fault: str
    checksum: str


class _MoveRow(NamedTuple):
    time_s: float
    device: str
    target_um: float
    x_um: float
    y_um: float
    z_um: float
    moving: bool


class _FaultRow(NamedTuple):
    time_s: float
    device: str
    kind: str


class Truth:
    """Where everything truly is, and logs of frames, moves and faults.

    Attributes
    ----------
    logging
        Set it to False to stop the logs from growing.
    """

    def __init__(self, scene: Scene, slide: Slide, now: Callable[[], float], logging: bool) -> None:
        self.logging = logging
        self._scene, self._slide, self.now = scene, slide, now
        self._markers = np.reshape(scene.markers, (-1, 2))
        self._positions = np.reshape(scene.positions, (-1, 2))
        self._frames: list[_FrameRow] = []
        self._moves: list[_MoveRow] = []
        self._faults: list[_FaultRow] = []

    @property
    def frames(self) -> pd.DataFrame:
        """A row for each frame taken, other than live ones."""
        return pd.DataFrame(self._frames[:], columns=_FrameRow._fields)

    @property
    def sample_frames(self) -> pd.DataFrame:
        """The rows of `frames` that were taken at positions."""
        frames = self.frames
        return frames[frames["kind"] == "position"].reset_index(drop=True)

    @property
    def moves(self) -> pd.DataFrame:
        """A row for each command to a drive, in order, executed or not."""
        return pd.DataFrame(self._moves[:], columns=_MoveRow._fields)

    @property
    def faults(self) -> pd.DataFrame:
        """A row for each fault that occurred."""
        return pd.DataFrame(self._faults[:], columns=_FaultRow._fields)

    def clear(self) -> None:
        """Empty the logs."""
        self._frames, self._moves, self._faults = [], [], []

    @staticmethod
    def checksum(image: ArrayLike) -> str:
        """Return the fingerprint of a frame's pixels, as in `frames`."""
        pixels = np.ascontiguousarray(image, dtype=np.uint16)
        return hashlib.sha1(pixels.data, usedforsecurity=False).hexdigest()[:16]

    def drift(self, x_um: float, y_um: float, time_s: float | None = None) -> Point:
        """Return how far the glass at a place has moved since time zero."""
        time_s = self.now() if time_s is None else time_s
        shift_um = self._slide.shift_xy(x_um, y_um, time_s)
        return Point(*shift_um, self._slide.drift_z(x_um, y_um, time_s))

    def marker(self, index: int = 0, time_s: float | None = None) -> Point:
        """Return the stage coordinates that show a marker in focus, by default now."""
        time_s = self.now() if time_s is None else time_s
        site_um = self._scene.markers[index]
        return Point(*self._shifted(*site_um, time_s), self._slide.mark_z(*site_um, time_s))

    def position(self, index: int = 0, time_s: float | None = None) -> Point:
        """Return the stage coordinates that show a position in focus, by default now."""
        time_s = self.now() if time_s is None else time_s
        x_um, y_um = np.add(self._scene.positions[index], self._slide.crawl_xy(time_s)).tolist()
        return Point(*self._shifted(x_um, y_um, time_s), self._slide.sample_z(x_um, y_um, time_s))

    def _shifted(self, x_um: float, y_um: float, time_s: float) -> tuple[float, float]:
        shift_x, shift_y = self._slide.shift_xy(x_um, y_um, time_s)
        return x_um + shift_x, y_um + shift_y

    def record_frame(self, time_s: float, stage: Point, image: ArrayLike, **columns: Any) -> None:
        """Log a frame against the nearest marker or position."""
        if not self.logging:
            return
        scene = self._scene
        x_um, y_um = self._slide.place_under(stage.x, stage.y, time_s)
        candidates = []
        positions = self._positions + self._slide.crawl_xy(time_s)
        for kind, sites in (("marker", self._markers), ("position", positions)):
            if len(sites):
                index = int(np.hypot(*(sites - (x_um, y_um)).T).argmin())
                site_x, site_y = sites[index].tolist()
                if kind == "marker":
                    focus_um = self._slide.mark_z(site_x, site_y, time_s)
                else:
                    focus_um = self._slide.sample_z(x_um, y_um, time_s)
                errors_um = stage.z - focus_um, x_um - site_x, y_um - site_y
                candidates.append((sum(e * e for e in errors_um), kind, index, errors_um))
        _, kind, index, errors_um = min(candidates)
        hidden = kind == "marker" and scene.during(scene.mark_hidden, time_s)
        visible = not (hidden or scene.during(scene.slide_removed, time_s))
        row = (time_s, columns.pop("channel"), kind, index, *errors_um, *stage, visible)
        self._frames.append(_FrameRow(*row, **columns, checksum=self.checksum(image)))

    def record_move(self, device: str, target_um: float, goal: Point, moving: bool) -> None:
        """Log a command, with the targets of all the drives after it."""
        if self.logging:
            self._moves.append(_MoveRow(self.now(), device, target_um, *goal, moving))

    def record_fault(self, device: str, kind: str) -> None:
        """Log a fault."""
        if self.logging:
            self._faults.append(_FaultRow(self.now(), device, kind))
