"""The moves of the stage that the docks ask for. None is made until the limits are confirmed."""

from collections.abc import Callable

from napari_ipfs.acquisition import ManualControl
from napari_ipfs.analysis import shrink
from napari_ipfs.errors import InputError, IPFSError
from napari_ipfs.experiment import FocusSettings
from napari_ipfs.focus import Image
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.limits_dialog import require_limits, review_limits
from napari_ipfs.gui.workers.job_queue import Abandoned, action
from napari_ipfs.hardware import StagePosition

THUMBNAIL_PX = 26

Reading = tuple[StagePosition, Image | None]
"""The stage's place, and a thumbnail if the live view is on."""


async def move[T](
    session: Session, busy_text: str, work: Callable[[ManualControl, FocusSettings], T]
) -> T:
    """Run work that moves a stage, and bring the live layer up to date."""
    await require_limits(session)
    try:
        focus = session.setup.draft.focus_settings()
    except InputError as error:
        session.devices.show_error(error)
        raise Abandoned from None
    session.running.note_moved()
    result = await session.devices.run(busy_text, lambda control: work(control, focus))
    session.live.refresh()
    return result


@action
async def move_on_virtual_slide(session: Session, start: StagePosition, x: float, y: float) -> None:
    """Go to an X and a Y, with the focus as it is at `start`. The slide is tilted."""
    connection = session.setup.connection
    assert connection is not None
    assert connection.virtual is not None
    slope_x, slope_y = connection.virtual.scene.tilt
    z = start.z + slope_x * (x - start.x) + slope_y * (y - start.y)
    if session.setup.limits is None or session.setup.is_outside_limits(z):
        await review_limits(session, also_um=[z])
    await move(session, "Moving…", lambda control, _: control.go_to(x, y, z))


async def go_to_position(session: Session, index: int, filled_z: float | None = None) -> None:
    """Move to a position. If it has no Z, use `filled_z`, or else stay at the present Z."""
    (_, x, y, z), in_run = session.store.sites[index], session.state.has_run
    z, read = filled_z if z is None else z, stage_reader(session)
    if x is None or y is None:
        session.devices.show_error(InputError("This position has no X or no Y to go to."))
        raise Abandoned

    def work(control: ManualControl, focus: object) -> Reading:
        if in_run:
            control.go_to(*session.running.position_places()[index][:3])
        else:
            control.go_to(x, y, control.place().z if z is None else z)
        return read(control)

    session.setup.keep_thumbnail(*await move(session, "Moving…", work))


def stage_reader(session: Session) -> Callable[[ManualControl], Reading]:
    """Return a job that reads the stage, and takes a thumbnail if the light is on anyway."""
    setup = session.live.channel_setup if session.live.is_on else None
    return lambda control: (
        control.place(),
        None if setup is None else shrink(control.look(setup), THUMBNAIL_PX),
    )


def send_to_run(session: Session, change: Callable[[], None], subject: str) -> None:
    """Make a change of a place to the paused run. If the run refuses, the action is abandoned."""
    try:
        change()
    except IPFSError as error:
        session.devices.show_error(error)
        raise Abandoned from None
    session.devices.show_message(f"{subject} changes when the run continues.")
