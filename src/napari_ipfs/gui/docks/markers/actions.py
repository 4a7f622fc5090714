"""Finds, picks and checks markers. In a paused run, changes go to the run."""

import math
from collections.abc import Callable
from functools import partial

from qtpy.QtCore import QObject, Signal  # type: ignore[attr-defined]

from napari_ipfs.acquisition import (
    ManualControl,
    is_at_sample_height,
    marker_on_sample,
    marker_place,
)
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import FocusSettings, Marker, Region
from napari_ipfs.gui.controllers.labels import with_labels
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.moves import move, move_on_virtual_slide, send_to_run
from napari_ipfs.gui.widgets.basic import combo
from napari_ipfs.gui.widgets.dialogs import Question
from napari_ipfs.gui.workers.job_queue import action
from napari_ipfs.hardware import StagePosition
from napari_ipfs.tracking import MarkerCheck

_SAME_PLACE_UM = 3.0
_CHECKING = "Checking the marker…"
_AT_SAMPLE_HEIGHT = (
    "This is at the height of your cells, so it is probably the cells that are sharp, and not the "
    "pen mark. Press Find mark first. Use this place only if your mark is on the cells' side of "
    "the glass."
)


class MarkerActions(QObject):
    """The actions run on the device thread. Those that move a stage need confirmed limits."""

    changed = Signal()

    def __init__(self, session: Session) -> None:
        super().__init__()
        self.is_armed = False
        """A click on the live image picks a marker."""
        self._found_at: StagePosition | None = None
        self._session, self._setup, self._devices = session, session.setup, session.devices

    @property
    def needs_sample_first(self) -> bool:
        """Whether limits would be proposed from the mark alone, and so leave the sample out."""
        setup = self._setup
        return setup.limits is None and all(each.z is None for each in setup.draft.positions)

    @property
    def is_mark_in_focus(self) -> bool:
        """Whether the stage is still where a search found a mark."""
        found, place = self._found_at, self._session.state.place
        return bool(found and place and math.dist(found[:2], place[:2]) < self._setup.field_um)

    @property
    def virtual_mark_elsewhere(self) -> tuple[float, float] | None:
        """The X and Y of the virtual slide's mark, unless the stage is there already."""
        connection, place = self._setup.connection, self._session.state.place
        if not (connection and connection.virtual and place):
            return None
        marks = connection.virtual.scene.markers
        is_near = any(math.dist(mark, place[:2]) < self._setup.field_um / 2 for mark in marks)
        return None if is_near or not marks else marks[0]

    def arm(self, is_armed: bool) -> None:
        """Let a click on the live image pick a marker, or stop that."""
        self.is_armed = is_armed
        self.changed.emit()

    def go_to_virtual_mark(self) -> None:
        """Move to the virtual slide's mark as a joystick would, and keep the cells' height."""
        if (mark := self.virtual_mark_elsewhere) and (place := self._session.state.place):
            move_on_virtual_slide(self._session, place, *mark)

    def marker_at(self, place: StagePosition | None) -> int | None:
        """Return the marker that is at a place of the stage."""
        for index, marker in enumerate(self._setup.draft.markers):
            if place and math.dist((marker.x, marker.y), place[:2]) <= _SAME_PLACE_UM:
                return index
        return None

    @action
    async def find_mark(self, distance_um: float) -> None:
        """Search for the mark's focus, away from the sample if the distance is negative."""
        z = await move(
            self._session, "Looking for the mark…", lambda c, focus: c.find_mark(distance_um, focus)
        )
        self._found_at = self._session.state.place
        self.arm(self.is_armed or not self._session.state.has_run)
        self._devices.show_message(f"A mark is in focus at Z = {z:.1f} µm.")

    @action
    async def pick(self, column: float, row: float) -> None:
        """Make a marker of the edge nearest to a click. It replaces any marker at this place."""
        if self.needs_sample_first:
            self._devices.show_error(InputError("Focus on the sample and set the Z limits first."))
            return
        if self._setup.draft.marker_channel is None:
            self._devices.show_error(InputError("Choose the marker light first."))
            return
        place = await self._devices.run("Reading the stage…", ManualControl.place)
        markers, in_run = self._setup.draft.markers, self._session.state.has_run
        if objection := self._objection_to(place):
            title = "A marker on the sample?"
            await self._session.ask(title, objection, "Use it anyway", is_risky=True)
        found = self._choose_replaced() if in_run else self.marker_at(place)
        if in_run and found is None:
            return
        index, name = (len(markers), None) if found is None else (found, markers[found].name)
        await self._teach(index, lambda c, f: c.pick((column, row), f, index=index, name=name))

    def _objection_to(self, place: StagePosition) -> str | None:
        sites = self._session.store.sites
        if objection := marker_on_sample(sites, place, self._setup.field_um):
            return f"This place {objection}"
        return _AT_SAMPLE_HEIGHT if is_at_sample_height(sites, place) else None

    @action
    async def set_region(self, index: int, region: Region) -> None:
        """Change a marker's region, and find its focus again."""
        marker = self._setup.draft.markers[index].model_copy(update={"region": region})
        await self._teach(index, lambda control, focus: control.teach(marker, focus, index=index))

    @action
    async def check(self, index: int) -> None:
        """Go to a marker and check it again."""
        marker = self._setup.draft.markers[index]
        if (before := self._setup.check_of(marker)) and before.z_focus_um is None and marker.region:
            self.set_region(index, marker.region)  # its focus is still to be found
            return
        check = await move(self._session, _CHECKING, lambda c, f: c.check(marker, f, index=index))
        self._setup.note_check(marker, check)

    def use_exposure(self, index: int, exposure_ms: float) -> None:
        """Change the marker channel's exposure, and check a marker with it."""
        draft = self._setup.draft
        self._setup.draft = draft.with_focus(
            channel={**draft.focus["channel"], "exposure": exposure_ms}
        )
        self.check(index)

    @action
    async def go_to_marker(self, index: int) -> None:
        """Move to a marker."""
        session, marker = self._session, self._setup.draft.markers[index]
        engine, taught = session.devices.engine, (marker.x, marker.y, marker.z)

        def work(control: ManualControl, focus: FocusSettings) -> None:
            control.go_to(*(marker_place(engine, index)[:3] if engine else taught))

        await move(session, "Moving…", work)

    def _choose_replaced(self) -> int | None:
        markers, place = self._setup.draft.markers, self._session.state.place
        if not markers:
            return None
        question = Question(
            self._session.window,
            "Replace a marker?",
            "The run will follow the mark that you clicked, in place of this marker:",
            "Replace",
        )
        box = combo("The marker to give up.")
        box.addItems([marker.label(index) for index, marker in enumerate(markers)])
        if place is not None:
            distances = [math.dist((marker.x, marker.y), place[:2]) for marker in markers]
            box.setCurrentIndex(distances.index(min(distances)))
        question.body.addWidget(box)
        return box.currentIndex() if question.ask() else None

    async def _teach(
        self, index: int, work: Callable[[ManualControl, FocusSettings], tuple[Marker, MarkerCheck]]
    ) -> None:
        session = self._session
        marker, check = await move(session, _CHECKING, work)
        if in_run := session.state.has_run:
            if not check.good:
                text = with_labels(check.message)
                await session.ask("Use this marker?", text, "Use it", is_risky=True)
            replace = partial(session.running.engine.replace_marker, index, marker)
            send_to_run(session, replace, "The marker")
        # A marker that is picked during a run does not show how far the positions have drifted.
        picked = check.z_focus_um is not None and not in_run
        self._setup.set_marker(index, marker, check, picked=picked)
        self.arm(self.is_armed and not check.good and not in_run)
