"""What the buttons of the positions table do. In a paused run, changes go to the run."""

from collections.abc import Callable, Sequence
from functools import partial

from qtpy.QtCore import QObject, Signal  # type: ignore[attr-defined]

from napari_ipfs.acquisition import (
    ManualControl,
    PlanChange,
    Site,
    is_large_move,
    new_position,
    site_near,
    sites_of,
    with_position_at,
    without_position,
)
from napari_ipfs.analysis import shrink
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import FocusSettings, Region
from napari_ipfs.focus import Image
from napari_ipfs.gui.controllers.experiment_model import THUMBNAIL_REACH_UM
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.limits_dialog import review_limits
from napari_ipfs.gui.docks.markers.actions import MarkerActions
from napari_ipfs.gui.widgets.dialogs import ask
from napari_ipfs.hardware import StagePosition

THUMBNAIL_PX = 26

_SAME_PLACE_SHARE = 0.1  # of the field of view
_SAME_PLANE_UM = 1.0
_SET_IN_VIEW, _MOVE_SELECTED = "Set the one in view", "Move the selected one"
_SET_EXISTING, _ADD_ANOTHER = "Refocus it", "Add another"

_USE_SHARPEST, _KEEP_Z = "Use the sharpest Z", "Keep my Z"

_BLANK = "In {}, the image is dark or empty here. Check the light, and focus on the cells."
_PARKED = " When the last run ended, the objective backed away from the slide."
_Reading = tuple[StagePosition, Image | None]


class PositionActions(QObject):
    """Each action reads the stage afresh, because the joystick may have moved it."""

    changed = Signal()

    def __init__(self, session: Session, moves: MarkerActions) -> None:
        super().__init__()
        self.drawing: str | None = None
        """The name of the position whose region the next drag on the live image draws."""
        self._session, self.moves = session, moves
        self._setup, self._devices, self._running = session.setup, session.devices, session.running

    @property
    def sites(self) -> list[Site]:
        """The draft's positions or, during a run, the run's positions with each grid tile."""
        state = self._session.state
        return list(state.sites) if state.has_run else sites_of(self._setup.draft)

    def in_view(self, place: StagePosition) -> int | None:
        """Return the position that is under the objective at this place."""
        return site_near(self.sites, place, self._setup.field_um / 2)

    def go_to(
        self, index: int, filled_z: float | None = None, then: Callable[[], object] = lambda: None
    ) -> None:
        """Move to a position. If it has no Z, use `filled_z`, or else stay at the present Z."""
        (_, x, y, z), in_run, read = self.sites[index], self._session.state.has_run, self._reader()
        z = filled_z if z is None else z
        if x is None or y is None:
            self._devices.show_error(InputError("This position has no X or no Y to go to."))
            return

        def work(control: ManualControl, focus: object) -> _Reading:
            if in_run:
                control.go_to(*self._running.position_places()[index][:3])
            else:
                control.go_to(x, y, control.place().z if z is None else z)
            return read(control)

        def arrive(reading: _Reading) -> None:
            self.keep_thumbnail(*reading)
            then()

        self.moves.move("Moving…", work, arrive)

    def add(self) -> None:
        """Record the stage's place as a new position, and ask first if one is there already."""
        self.read(self._add)

    def set(self, index: int) -> None:
        """Move a position to the stage's place, and ask first if that looks like a mistake."""
        self.read(partial(self._set, index))

    def read(self, then: Callable[[StagePosition, Image | None], object]) -> None:
        """Call `then` with the stage's place, and with a thumbnail if the live view is on."""
        self._devices.submit("Reading the stage…", self._reader(), lambda found: then(*found))

    def remove(self, indices: Sequence[int]) -> None:
        """Leave positions out. In a run this cannot be undone, so it asks first."""
        is_one = len(indices) == 1
        subject = (
            f'Position "{self.sites[indices[0]].name}"' if is_one else f"{len(indices)} positions"
        )
        if not self._session.state.has_run:
            self._session.change(
                without_position(self._setup.draft, *indices),
                f"{subject} {'was' if is_one else 'were'} removed.",
            )
        elif ask(
            self._session.window,
            "Drop from the run?",
            f"{subject} will not be imaged again in this run. The frames so far are kept.",
            "Drop it" if is_one else "Drop them",
            is_risky=True,
        ):
            self._running.drop_position(*indices)

    def draw_region(self, name: str | None) -> None:
        """Let the next drag on the live image draw a position's region, or with None stop that."""
        self.drawing = name
        self.changed.emit()

    def set_region(self, name: str, region: Region | None) -> None:
        """Follow only this part of a position's frame, or with None the whole frame."""
        self.draw_region(None)
        draft = self._setup.draft.with_regions({name: region})
        part = "the rectangle's content" if region else "the whole image"
        self._session.change(draft, f'At position "{name}", {part} will be followed.')

    def confirm_focus(self, place: StagePosition, then: Callable[[StagePosition], object]) -> None:
        """Call `then` with the stage's place, but ask first if the sample is not in focus."""
        draft, limits = self._setup.draft, self._setup.limits
        channel, window = self._session.live.channel_setup, self._session.window
        is_inside = limits is not None and limits.z_limits[0] <= place.z <= limits.z_limits[1]
        if not is_inside or draft.hardware.get("lock"):  # a move in Z would switch that lock off
            then(place)
            return

        def check(control: ManualControl, focus: FocusSettings) -> tuple[float | None, bool]:
            z_um = control.sharper_z_um(channel, focus)
            return z_um, z_um is None and control.shows_nothing(channel)

        def offer(found: tuple[float | None, bool]) -> None:
            z_um, is_blank = found
            if z_um is None:
                text = _BLANK.format(channel.name) + _PARKED * bool(self._session.state.outcome)
                if not is_blank or ask(window, "Nothing in view?", text, _KEEP_Z, is_risky=True):
                    then(place)
                return
            text = (
                f"In {channel.name}, the sample is sharpest at Z = {z_um:.1f} µm, which is "
                f"{abs(z_um - place.z):.1f} µm from here. The run will image the Z that you choose."
            )
            answer = ask(window, "Out of focus?", text, _USE_SHARPEST, _KEEP_Z)
            if answer == _KEEP_Z:
                then(place)
            elif answer:
                better = place._replace(z=round(z_um, 2))
                self.moves.move(
                    "Moving…", lambda c, _: c.go_to(*better[:3]), lambda _: then(better)
                )

        self.moves.move("Checking the focus…", check, offer)

    def report_set(self, subject: str, place: StagePosition) -> None:
        """Say that a position or a well has been set, and offer new limits if it needs them."""
        limits = self._setup.limits
        self._devices.show_message(f"{subject} is set at Z = {place.z:.2f} µm.")
        if limits is None or limits.z_limits[0] <= place.z <= limits.z_limits[1]:
            return
        text = (
            f"{subject} is at Z = {place.z:.1f} µm, outside the Z limits, so a run cannot image "
            "it. A tilted plate can cause this, or limits that were set with the pen mark in focus."
        )
        if ask(self._session.window, "Outside the Z limits", text, "Review the limits…"):
            review_limits(self._session, also_um=[place.z])

    def fill_in_thumbnail(self, place: StagePosition, frame: Image) -> None:
        """Make a live frame the thumbnail of the position that it shows, if that has none."""
        sites = self.sites
        index = site_near(sites, place, THUMBNAIL_REACH_UM)
        if index is None or self._setup.thumbnail_of(sites[index]) is not None:
            return
        if sites[index].distances_um(place)[1] <= _SAME_PLANE_UM:
            self.keep_thumbnail(place, shrink(frame, THUMBNAIL_PX))

    def _add_to_run(self, place: StagePosition) -> None:
        position = new_position(self._running.used_names(), place)
        text = (
            f'"{position.name}" will be imaged from the next time point on, at X {place.x:.0f}, '
            f"Y {place.y:.0f} and Z {place.z:.2f} µm. The cells must be in focus there now."
        )
        if ask(self._session.window, "Add a position to the run?", text, "Add it"):
            message = f'Position "{position.name}" is added when the run continues.'
            self._running.change_plan(PlanChange(add_positions=[position]), message)

    def _reader(self) -> Callable[[ManualControl], _Reading]:
        """Return a job that reads the stage, and takes a thumbnail if the light is on anyway."""
        live = self._session.live
        setup = live.channel_setup if live.is_on else None
        return lambda control: (
            control.place(),
            None if setup is None else shrink(control.look(setup), THUMBNAIL_PX),
        )

    def _add(self, place: StagePosition, image: Image | None) -> None:
        sites = self.sites
        index = len(sites)
        twin = site_near(sites, place, _SAME_PLACE_SHARE * self._setup.field_um)
        if twin is not None:
            text = f'Position "{sites[twin].name}" is at this place already.'
            answer = ask(self._session.window, "Add a position?", text, _SET_EXISTING, _ADD_ANOTHER)
            if answer is None:
                return
            index = twin if answer == _SET_EXISTING else index
        self._record(index, place, image)

    def _set(self, index: int, place: StagePosition, image: Image | None) -> None:
        sites, in_view, window = self.sites, self.in_view(place), self._session.window
        if in_view is not None and in_view != index:
            text = (
                f'Position "{sites[in_view].name}" is in view, but "{sites[index].name}" is '
                f"selected. {_describe_move(sites[index], place)}"
            )
            answer = ask(window, "Set which position?", text, _SET_IN_VIEW, _MOVE_SELECTED)
            if answer == _MOVE_SELECTED:
                self._record(index, place, image)
            if answer != _SET_IN_VIEW:
                return
            index = in_view
        text = _describe_move(sites[index], place)
        if self._session.state.has_run:
            text += " Its later frames will be filed with its earlier ones."
        if not is_large_move(sites[index], place, self._setup.field_um) or ask(
            window, "Move the position so far?", text, "Move it", is_risky=True
        ):
            self._record(index, place, image)

    def _record(self, index: int, place: StagePosition, image: Image | None) -> None:
        self.keep_thumbnail(place, image)
        self.confirm_focus(place, partial(self._store, index))

    def _store(self, index: int, place: StagePosition) -> None:
        if self._session.state.has_run and index == len(self.sites):
            self._add_to_run(place)
            return
        if self._session.state.has_run:
            change = partial(self._running.move_position, index, place)
            self.moves.send_to_run(change, f'Position "{self.sites[index].name}"')
            return
        self._setup.draft = with_position_at(self._setup.draft, index, place)
        self.report_set(f'Position "{self.sites[index].name}"', place)

    def keep_thumbnail(self, place: StagePosition, image: Image | None) -> None:
        """Keep a picture, if there is one, for the position at a place."""
        if image is not None:
            self._setup.add_thumbnails({(place.x, place.y): image})


def _describe_move(site: Site, place: StagePosition) -> str:
    xy_um, z_um = site.distances_um(place)
    across = f"{xy_um / 1000:.2f} mm" if xy_um >= 1000 else f"{xy_um:.0f} µm"
    return f'"{site.name}" would move by {across} in XY and {z_um:.1f} µm in Z.'
