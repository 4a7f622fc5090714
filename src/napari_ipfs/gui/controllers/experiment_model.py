"""The experiment being set up, and the microscope that it is for."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import QObject, QStandardPaths, Signal  # type: ignore[attr-defined]

from napari_ipfs.acquisition import Site, carrier_for_marker, field_width_um
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Draft, Experiment, Followed, Limits, Marker, Preset, preset_for
from napari_ipfs.focus import Image
from napari_ipfs.gui.controllers.connection import Connection
from napari_ipfs.gui.controllers.labels import setting_label, value_label
from napari_ipfs.gui.controllers.settings_store import SettingsStore
from napari_ipfs.gui.workers.job_queue import log_and_continue
from napari_ipfs.gui.workers.timers import delayed
from napari_ipfs.hardware import FrameFormat, MicroscopeInfo, StagePosition
from napari_ipfs.tracking import MarkerCheck

_logger = logging.getLogger(__name__)

_REMEMBER_AFTER_MS = 500
THUMBNAIL_REACH_UM = 10.0


class ExperimentModel(QObject):
    """The draft that all docks edit. Each microscope has its own, since coordinates differ."""

    changed = Signal()
    destination_changed = Signal()
    """The next run's name or folder changed."""

    def __init__(self, settings_store: SettingsStore) -> None:
        super().__init__()
        self.connection: Connection | None = None
        self.microscope_info: MicroscopeInfo | None = None
        self.run_name = ""
        self.folder_text = settings_store.get("folder") or str(_default_folder())
        """The folder that new runs go in, as the user typed it."""
        self.is_acquisition_seen = False
        """The user has looked at what will be imaged. Defaults alone do not finish that step."""
        self._thumbnails: dict[tuple[float, float], Image] = {}
        self.places_from = ""
        """When the positions and markers were set, until the user says that they still apply."""
        self._undo: list[Draft] = []
        self._draft = Draft()
        self.settings_store = settings_store
        self._confirmed: object = None
        self._loaded: Draft | None = None
        self._checks: dict[Marker, MarkerCheck] = {}
        self._picked: set[Marker] = set()
        self._save_timer = delayed(self, _REMEMBER_AFTER_MS, self.remember)

    @property
    def draft(self) -> Draft:
        """The experiment so far."""
        return self._draft

    @draft.setter
    def draft(self, draft: Draft) -> None:
        self._change(draft, undo=[])

    def change_undoably(self, draft: Draft) -> None:
        """Make a change that loses something. It can be undone until any other change is made."""
        self._change(draft, undo=[*self._undo, self._draft])

    @property
    def can_undo(self) -> bool:
        """Whether the latest change can be undone."""
        return bool(self._undo)

    def undo(self) -> None:
        """Take back the latest change."""
        self._change(self._undo[-1], undo=self._undo[:-1])

    def _change(self, draft: Draft, undo: list[Draft]) -> None:
        self._draft, self._undo = draft, undo
        self._save_timer.start()
        self.changed.emit()

    @property
    def focus_drive(self) -> str:
        """The Z device that the limits and the positions belong to."""
        configured = self.microscope_info.focus_drive if self.microscope_info else ""
        return self._draft.hardware.get("focus_drive") or configured

    @property
    def limits(self) -> Limits | None:
        """The limits, if the user has confirmed them for this microscope, drive and objective."""
        if self._confirmed != self._limits_key():
            return None
        low, high = self._draft.focus["z_limits"]
        return Limits((low, high), self._draft.focus["toward_sample"])

    def is_outside_limits(self, *heights_um: float) -> bool:
        """Return whether there are confirmed limits, and any of these heights is outside them."""
        low, high = self.limits.z_limits if self.limits else (-math.inf, math.inf)
        return not all(low <= height <= high for height in heights_um)

    @property
    def preset(self) -> Preset | None:
        """The preset for the objective that is in place, if there is one."""
        return preset_for(self.microscope_info.objective if self.microscope_info else None)

    @property
    def camera_exposure_ms(self) -> float | None:
        """The camera's own exposure, which a channel that has none gets."""
        info = self.microscope_info
        return info.channel.exposure if info and info.channel else None

    @property
    def frame(self) -> FrameFormat | None:
        """What the camera gives, in the draft's region of it."""
        frame = self.microscope_info.frame if self.microscope_info else None
        roi = (setup := self._draft.sequence.setup) and setup.roi
        return frame._replace(shape=(roi.height, roi.width)) if frame and roi else frame

    @property
    def field_um(self) -> float:
        """The shorter side of the camera's field of view."""
        return field_width_um(self.frame)

    @property
    def field_of_view_um(self) -> tuple[float, float] | None:
        """The camera's width and height at the sample, if the pixel size is known."""
        if (frame := self.frame) is None or not (size := frame.pixel_size_um):
            return None
        return frame.shape[1] * size, frame.shape[0] * size

    @property
    def unusual_settings(self) -> list[str]:
        """A text such as "Run up: 5" for each setting that is not at its default."""
        unusual = self._draft.unusual_settings(self._preset_settings)
        if "hardware.lock" in unusual:  # it is on even while none of its own settings is given
            unusual["hardware.lock"] = True
        return [f"{setting_label(path)}: {value_label(value)}" for path, value in unusual.items()]

    @property
    def _preset_settings(self) -> Mapping[str, Any]:
        return self.preset.focus_settings if self.preset else {}

    def confirm_places(self, *, still_apply: bool) -> None:
        """Keep the positions and markers of an earlier session, or remove them."""
        self.places_from = ""
        if still_apply or self.connection is None:
            self.changed.emit()
            return
        first = self.connection.first_draft().positions
        draft = self._draft.with_markers(()).with_other_positions(first)
        focus = {name: value for name, value in draft.focus.items() if name != "z_limits"}
        self.draft = replace(draft, focus=focus, starting_z=None, conditions=None)

    def note_acquisition_seen(self) -> None:
        """Record that the user has looked at what will be imaged."""
        if self.connection and not self.is_acquisition_seen:
            self.is_acquisition_seen = True
            self.changed.emit()

    def add_thumbnails(self, images: Mapping[tuple[float, float], Image]) -> None:
        """Keep small pictures of the sample, by their X and Y."""
        for place, image in images.items():
            self._thumbnails.pop(place, None)  # so that the newest comes last
            self._thumbnails[place] = image
        self.changed.emit()

    def keep_thumbnail(self, place: StagePosition, image: Image | None) -> None:
        """Keep a picture, if there is one, for the position at a place."""
        if image is not None:
            self.add_thumbnails({(place.x, place.y): image})

    def thumbnail_of(self, site: Site) -> Image | None:
        """Return the newest picture that was taken at a position."""
        if site.x is None or site.y is None:
            return None
        for place, image in reversed(self._thumbnails.items()):
            if math.dist(place, (site.x, site.y)) <= THUMBNAIL_REACH_UM:
                return image
        return None

    def set_run_name(self, name: str) -> None:
        """Name the next run."""
        self.run_name = name
        self.destination_changed.emit()

    def set_folder_text(self, text: str) -> None:
        """Choose the folder that new runs go in."""
        self.folder_text = text
        self.destination_changed.emit()

    @property
    def parent_folder(self) -> Path:
        """The folder that new runs go in."""
        return Path(self.folder_text.strip() or _default_folder()).expanduser().absolute()

    def confirm(self, limits: Limits) -> None:
        """Record that the user has confirmed these limits."""
        self._draft = self._draft.with_focus(**limits._asdict())
        self._confirmed = self._limits_key()
        self.draft = self._draft

    def load(self, experiment: Experiment) -> None:
        """Replace the draft with an experiment. Its limits still have to be confirmed."""
        self._clear_checks_and_limits()
        self.draft = self._loaded = Draft.of(experiment)

    def use(self, connection: Connection, microscope_info: MicroscopeInfo) -> None:
        """Change to a microscope, and to the draft that was last made for it."""
        self.remember()
        self.connection, self.microscope_info = connection, microscope_info
        self.is_acquisition_seen = False
        self._clear_checks_and_limits()
        if self._draft is self._loaded:  # the user just opened it, so keep it
            self.draft = self._draft
            return
        stored = self.settings_store.get("draft", connection.key)
        try:
            draft, first = Draft.from_json(stored), connection.first_draft()
            if draft.markers or (draft.positions and draft.positions != first.positions):
                stored_on = self.settings_store.get("stored on", connection.key)
                self.places_from = stored_on or "an earlier session"
        except InputError as error:
            if stored:
                _logger.info("No usable settings are stored for %s: %s", connection.name, error)
            draft = _with_channels(connection.first_draft(), microscope_info)
            draft = draft.with_focus(**self._preset_settings)
        if self.settings_store.get("objective", connection.key) != microscope_info.objective:
            draft = draft.with_focus(**self._preset_settings)
        self.draft = draft

    def disconnect_microscope(self) -> None:
        """Note that the microscope is gone."""
        self.remember()
        self.connection = self.microscope_info = None
        self._clear_checks_and_limits()
        self.changed.emit()

    def update_microscope_info(self, microscope_info: MicroscopeInfo) -> None:
        """Store new readings. A change of objective applies its preset and clears the limits."""
        before, self.microscope_info = self.microscope_info, microscope_info
        if before is not None and before.objective != microscope_info.objective:
            self._confirmed = None
            self.draft = self._draft.with_focus(**self._preset_settings)
        elif before != microscope_info:
            self.changed.emit()

    def set_marker(self, index: int, marker: Marker, check: MarkerCheck, *, picked: bool) -> None:
        """Add or replace a marker. `picked` says that its Z is where the check found focus."""
        carrier = marker.carrier or carrier_for_marker(self._draft, index, marker)
        marker = marker.model_copy(update={"carrier": carrier})
        self._checks[_unnamed(marker)] = check
        if picked:
            self._picked.add(_unnamed(marker))
        draft = self._draft
        if picked and draft.focus.get("method") == "none":  # or the marker would be ignored
            draft = draft.following(Followed.BOTH, sideways=draft.follows_sideways)
        self.draft = draft.with_marker(index, marker)

    def note_check(self, marker: Marker, check: MarkerCheck) -> None:
        """Keep a marker's latest check."""
        self._checks[_unnamed(marker)] = check
        self.changed.emit()

    def check_of(self, marker: Marker) -> MarkerCheck | None:
        """Return a marker's latest check."""
        return self._checks.get(_unnamed(marker))

    def was_picked(self, marker: Marker) -> bool:
        """Return whether a marker's Z was measured in this session, so that a change is drift."""
        return _unnamed(marker) in self._picked

    def remember(self) -> None:
        """Store the draft for the next session, unless a setting is faulty."""
        self._save_timer.stop()
        if self.connection and self.microscope_info and not self._draft.problems():
            store = partial(self.settings_store.set, microscope=self.connection.key)
            with log_and_continue("The settings could not be stored for the next session."):
                store("draft", self._draft.to_json())
                if not self.places_from:
                    now = datetime.now()
                    store("stored on", f"{now:%A} {now.day} {now:%B at %H:%M}")
                store("objective", self.microscope_info.objective)

    def _clear_checks_and_limits(self) -> None:
        self._confirmed, self.places_from = None, ""
        self._checks.clear()
        self._picked.clear()
        self._thumbnails.clear()

    def _limits_key(self) -> object:
        focus, hardware = self._draft.focus, self._draft.hardware
        return (
            tuple(focus.get("z_limits", ())),
            focus.get("toward_sample"),
            self.focus_drive,
            hardware.get("stack_drive"),
            bool(hardware.get("stack_drive_reversed")),
        )


def _default_folder() -> Path:
    documents = QStandardPaths.writableLocation(QStandardPaths.StandardLocation.DocumentsLocation)
    return Path(documents or Path.home(), "napari-ipfs")


def _unnamed(marker: Marker) -> Marker:
    return marker.model_copy(update={"name": None, "carrier": None})


def _with_channels(draft: Draft, microscope_info: MicroscopeInfo) -> Draft:
    if microscope_info.channel and not draft.sequence.channels:
        draft = draft.with_sequence(channels=[microscope_info.channel.model_dump()])
    if channel := microscope_info.likely_marker_channel:
        draft = replace(draft, focus={"channel": channel.model_dump(), **draft.focus})
    return draft
