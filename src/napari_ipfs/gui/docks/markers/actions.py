"""Moves the stage, and picks and checks markers. In a paused run, changes go to the run."""

import math
from collections.abc import Callable
from functools import partial

from qtpy.QtCore import QObject, Signal  # type: ignore[attr-defined]

from napari_ipfs.acquisition import ManualControl, is_at_sample_height, marker_on_sample, sites_of
from napari_ipfs.errors import InputError, IPFSError
from napari_ipfs.experiment import FocusSettings, Marker, Region
from napari_ipfs.gui.controllers.labels import with_labels
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.limits_dialog import review_limits, with_limits
from napari_ipfs.gui.widgets.basic import combo
from napari_ipfs.gui.widgets.dialogs import Question, ask
from napari_ipfs.hardware import StagePosition
from napari_ipfs.tracking import MarkerCheck

_SAME_PLACE_UM = 3.0


class MarkerActions(QObject):
    """The actions run on the device thread. Those that move a stage need confirmed limits."""

    changed = Signal()

    def __init__(self, session: Session) -> None:
        super().__init__()
        self.is_armed = False
        """A click on the live image picks a marker."""
        self._found_at: StagePosition | None = None
        self._session = session
        self._setup, self._devices, self._running = session.setup, session.devices, session.running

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
            self.move_on_virtual_slide(place, *mark)

    def move_on_virtual_slide(self, start: StagePosition, x: float, y: float) -> None:
        """Go to an X and a Y, with the focus as it is at `start`. The slide is tilted."""
        connection, limits = self._setup.connection, self._setup.limits
        assert connection is not None
        assert connection.virtual is not None
        slope_x, slope_y = connection.virtual.scene.tilt
        z = start.z + slope_x * (x - start.x) + slope_y * (y - start.y)
        go = partial(self.move, "Moving…", lambda control, _: control.go_to(x, y, z))
        if limits is None or limits.z_limits[0] <= z <= limits.z_limits[1]:
            go()
        else:
            review_limits(self._session, go, also_um=[z])

    def marker_here(self) -> int | None:
        """Return the marker that the stage is at."""
        return _marker_at(self._setup.draft.markers, self._session.state.place)

    def step(self, dx: float, dy: float, dz: float) -> None:
        """Move the stages by these distances in µm."""
        self.move("Moving…", lambda control, _: control.step(dx, dy, dz))

    def find_mark(self, distance_um: float) -> None:
        """Search for the mark's focus, away from the sample if the distance is negative."""

        def report(z: float) -> None:
            self._found_at = self._session.state.place
            self.arm(self.is_armed or not self._session.state.has_run)
            self._devices.show_message(f"A mark is in focus at Z = {z:.1f} µm.")

        self.move(
            "Looking for the mark…",
            lambda control, focus: control.find_mark(distance_um, focus),
            report,
        )

    def pick(self, column: float, row: float) -> None:
        """Make a marker of the edge nearest to a click. It replaces any marker at this place."""
        if self.needs_sample_first:
            self._devices.show_error(InputError("Focus on the sample and set the Z limits first."))
        elif self._setup.draft.marker_channel is None:
            self._devices.show_error(InputError("Choose the marker light first."))
        else:
            self._devices.submit(
                "Reading the stage…", ManualControl.place, partial(self._pick_at, column, row)
            )

    def _pick_at(self, column: float, row: float, place: StagePosition) -> None:
        markers, in_run = self._setup.draft.markers, self._session.state.has_run
        sites = self._session.state.sites if in_run else sites_of(self._setup.draft)
        if objection := marker_on_sample(sites, place, self._setup.field_um):
            objection = f"This place {objection}"
        elif is_at_sample_height(sites, place):
            objection = (
                "This is at the height of your cells, so it is probably the cells that are sharp, "
                "and not the pen mark. Press Find mark first. Use this place only if your mark is "
                "on the cells' side of the glass."
            )
        title = "A marker on the sample?"
        if objection and not ask(
            self._session.window, title, objection, "Use it anyway", is_risky=True
        ):
            return
        found = self._choose_replaced() if in_run else _marker_at(markers, place)
        if in_run and found is None:
            return
        index, name = (len(markers), None) if found is None else (found, markers[found].name)
        self.move(
            "Checking the marker…",
            lambda control, focus: control.pick((column, row), focus, index=index, name=name),
            lambda result: self._keep(index, *result),
        )

    def set_region(self, index: int, region: Region) -> None:
        """Change a marker's region, and find its focus again."""
        marker = self._setup.draft.markers[index].model_copy(update={"region": region})
        self.move(
            "Checking the marker…",
            lambda control, focus: control.teach(marker, focus, index=index),
            lambda result: self._keep(index, *result),
        )

    def check(self, index: int) -> None:
        """Go to a marker and check it again."""
        marker = self._setup.draft.markers[index]
        if (before := self._setup.check_of(marker)) and before.z_focus_um is None and marker.region:
            self.set_region(index, marker.region)  # its focus is still to be found
            return
        self.move(
            "Checking the marker…",
            lambda control, focus: control.check(marker, focus, index=index),
            partial(self._setup.note_check, marker),
        )

    def use_exposure(self, index: int, exposure_ms: float) -> None:
        """Change the marker channel's exposure, and check a marker with it."""
        draft = self._setup.draft
        self._setup.draft = draft.with_focus(
            channel={**draft.focus["channel"], "exposure": exposure_ms}
        )
        self.check(index)

    def go_to_marker(self, index: int) -> None:
        """Move to a marker."""
        marker, in_run = self._setup.draft.markers[index], self._session.state.has_run

        def work(control: ManualControl, focus: FocusSettings) -> None:
            taught = marker.x, marker.y, marker.z
            control.go_to(*(self._running.marker_place(index)[:3] if in_run else taught))

        self.move("Moving…", work)

    def move[T](
        self,
        busy_text: str,
        work: Callable[[ManualControl, FocusSettings], T],
        done: Callable[[T], object] = lambda result: None,
    ) -> None:
        """Run work that moves a stage, once the limits are confirmed."""

        def finish(result: T) -> None:
            done(result)
            self._session.live.refresh()

        def go() -> None:
            try:
                focus = self._setup.draft.focus_settings()
            except InputError as error:
                self._devices.show_error(error)
            else:
                self._running.note_moved()
                self._devices.submit(busy_text, lambda control: work(control, focus), finish)

        with_limits(self._session, go)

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

    def _keep(self, index: int, marker: Marker, check: MarkerCheck) -> None:
        in_run = self._session.state.has_run
        if in_run:
            if not check.good and not ask(
                self._session.window,
                "Use this marker?",
                with_labels(check.message),
                "Use it",
                is_risky=True,
            ):
                return
            if not self.send_to_run(
                partial(self._running.replace_marker, index, marker), "The marker"
            ):
                return
        # A marker that is picked during a run does not show how far the positions have drifted.
        picked = check.z_focus_um is not None and not in_run
        self._setup.set_marker(index, marker, check, picked=picked)
        self.arm(self.is_armed and not check.good and not in_run)

    def send_to_run(self, change: Callable[[], None], subject: str) -> bool:
        """Make a change to the paused run, and return whether the run accepted it."""
        try:
            change()
        except IPFSError as error:
            self._devices.show_error(error)
            return False
        self._devices.show_message(f"{subject} changes when the run continues.")
        return True


def _marker_at(markers: tuple[Marker, ...], place: StagePosition | None) -> int | None:
    for index, marker in enumerate(markers):
        if place and math.dist((marker.x, marker.y), place[:2]) <= _SAME_PLACE_UM:
            return index
    return None
