"""What the buttons of the positions table do. In a paused run, changes go to the run."""

from collections.abc import Sequence
from functools import partial

from napari_ipfs.acquisition import (
    ManualControl,
    PlanChange,
    Site,
    is_large_move,
    new_position,
    pending_plan,
    site_near,
    with_position_at,
    without_position,
)
from napari_ipfs.analysis import shrink
from napari_ipfs.experiment import FocusSettings, Region
from napari_ipfs.focus import Image
from napari_ipfs.gui.controllers.experiment_model import THUMBNAIL_REACH_UM
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.limits_dialog import review_limits
from napari_ipfs.gui.docks.moves import THUMBNAIL_PX, Reading, move, send_to_run, stage_reader
from napari_ipfs.gui.workers.job_queue import action
from napari_ipfs.hardware import StagePosition

_SAME_PLACE_SHARE = 0.1  # of the field of view
_SAME_PLANE_UM = 1.0
_SET_IN_VIEW, _MOVE_SELECTED = "Set the one in view", "Move the selected one"
_SET_EXISTING, _ADD_ANOTHER = "Refocus it", "Add another"

_USE_SHARPEST, _KEEP_Z = "Use the sharpest Z", "Keep my Z"

_BLANK = "In {}, the image is dark or empty here. Check the light, and focus on the cells."
_PARKED = " When the last run ended, the objective backed away from the slide."


@action
async def add_position(session: Session) -> None:
    """Record the stage's place as a new position, and ask first if one is there already."""
    place, image = await read_stage(session)
    sites = session.store.sites
    index = len(sites)
    if (twin := site_near(sites, place, _SAME_PLACE_SHARE * session.setup.field_um)) is not None:
        text = f'Position "{sites[twin].name}" is at this place already.'
        answer = await session.ask("Add a position?", text, _SET_EXISTING, _ADD_ANOTHER)
        index = twin if answer == _SET_EXISTING else index
    await _store(session, index, await focused_place(session, place, image))


@action
async def set_position(session: Session, index: int) -> None:
    """Move a position to the stage's place, and ask first if that looks like a mistake."""
    place, image = await read_stage(session)
    sites, in_view, answer = session.store.sites, session.store.site_in_view(place), None
    if in_view is not None and in_view != index:
        text = (
            f'Position "{sites[in_view].name}" is in view, but "{sites[index].name}" is '
            f"selected. {_describe_move(sites[index], place)}"
        )
        answer = await session.ask("Set which position?", text, _SET_IN_VIEW, _MOVE_SELECTED)
        index = in_view if answer == _SET_IN_VIEW else index
    if answer != _MOVE_SELECTED and is_large_move(sites[index], place, session.setup.field_um):
        text = _describe_move(sites[index], place)
        if session.state.has_run:
            text += " Its later frames will be filed with its earlier ones."
        await session.ask("Move the position so far?", text, "Move it", is_risky=True)
    await _store(session, index, await focused_place(session, place, image))


@action
async def remove_positions(session: Session, indices: Sequence[int]) -> None:
    """Leave positions out. In a run this cannot be undone, so it asks first."""
    is_one, name = len(indices) == 1, session.store.sites[indices[0]].name
    subject = f'Position "{name}"' if is_one else f"{len(indices)} positions"
    if session.state.has_run:
        text = f"{subject} will not be imaged again in this run. The frames so far are kept."
        choice = "Drop it" if is_one else "Drop them"
        await session.ask("Drop from the run?", text, choice, is_risky=True)
        session.running.drop_position(*indices)
    else:
        draft = without_position(session.setup.draft, *indices)
        session.change(draft, f"{subject} {'was' if is_one else 'were'} removed.")


def set_position_region(session: Session, name: str, region: Region | None) -> None:
    """Follow only this part of a position's frame, or with None the whole frame."""
    draft = session.setup.draft.with_regions({name: region})
    part = "the rectangle's content" if region else "the whole image"
    session.change(draft, f'At position "{name}", {part} will be followed.')


async def read_stage(session: Session) -> Reading:
    """Read the stage afresh, because the joystick may have moved it."""
    return await session.devices.run("Reading the stage…", stage_reader(session))


async def focused_place(
    session: Session, place: StagePosition, image: Image | None
) -> StagePosition:
    """Keep a place's thumbnail, and return the place. Ask first if the sample is not in focus."""
    setup, channel = session.setup, session.live.channel_setup
    setup.keep_thumbnail(place, image)
    is_inside = setup.limits is not None and not setup.is_outside_limits(place.z)
    if not is_inside or setup.draft.hardware.get("lock"):  # a move in Z would switch that lock off
        return place

    def check(control: ManualControl, focus: FocusSettings) -> tuple[float | None, bool]:
        z_um = control.sharper_z_um(channel, focus)
        return z_um, z_um is None and control.shows_nothing(channel)

    z_um, is_blank = await move(session, "Checking the focus…", check)
    if is_blank:
        text = _BLANK.format(channel.name) + _PARKED * bool(session.state.outcome)
        await session.ask("Nothing in view?", text, _KEEP_Z, is_risky=True)
    if z_um is None:
        return place
    text = (
        f"In {channel.name}, the sample is sharpest at Z = {z_um:.1f} µm, which is "
        f"{abs(z_um - place.z):.1f} µm from here. The run will image the Z that you choose."
    )
    if await session.ask("Out of focus?", text, _USE_SHARPEST, _KEEP_Z) == _USE_SHARPEST:
        place = place._replace(z=round(z_um, 2))
        await move(session, "Moving…", lambda control, _: control.go_to(*place[:3]))
    return place


async def report_set(session: Session, subject: str, place: StagePosition) -> None:
    """Say that a position or a well has been set, and offer new limits if it needs them."""
    session.devices.show_message(f"{subject} is set at Z = {place.z:.2f} µm.")
    if session.setup.is_outside_limits(place.z):
        text = (
            f"{subject} is at Z = {place.z:.1f} µm, outside the Z limits, so a run cannot image "
            "it. A tilted plate can cause this, or limits that were set with the pen mark in focus."
        )
        await session.ask("Outside the Z limits", text, "Review the limits…")
        await review_limits(session, also_um=[place.z])


def fill_in_thumbnail(session: Session, place: StagePosition, frame: Image) -> None:
    """Make a live frame the thumbnail of the position that it shows, if that has none."""
    sites = session.store.sites
    index = site_near(sites, place, THUMBNAIL_REACH_UM)
    if index is None or session.setup.thumbnail_of(sites[index]) is not None:
        return
    if sites[index].distances_um(place)[1] <= _SAME_PLANE_UM:
        session.setup.keep_thumbnail(place, shrink(frame, THUMBNAIL_PX))


async def _store(session: Session, index: int, place: StagePosition) -> None:
    setup, running, sites = session.setup, session.running, session.store.sites
    if not session.state.has_run:
        setup.draft = with_position_at(setup.draft, index, place)
        await report_set(session, f'Position "{session.store.sites[index].name}"', place)
    elif index < len(sites):
        change = partial(running.move_position, index, place)
        send_to_run(session, change, f'Position "{sites[index].name}"')
    else:  # the plan has the dropped positions too, whose names stay in use
        position = new_position({p.name for p in pending_plan(running.engine).positions}, place)
        text = (
            f'"{position.name}" will be imaged from the next time point on, at X {place.x:.0f}, '
            f"Y {place.y:.0f} and Z {place.z:.2f} µm. The cells must be in focus there now."
        )
        await session.ask("Add a position to the run?", text, "Add it")
        message = f'Position "{position.name}" is added when the run continues.'
        running.change_plan(PlanChange(add_positions=[position]), message)


def _describe_move(site: Site, place: StagePosition) -> str:
    xy_um, z_um = site.distances_um(place)
    across = f"{xy_um / 1000:.2f} mm" if xy_um >= 1000 else f"{xy_um:.0f} µm"
    return f'"{site.name}" would move by {across} in XY and {z_um:.1f} µm in Z.'
