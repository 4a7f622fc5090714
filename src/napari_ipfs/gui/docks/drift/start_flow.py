"""The checks and questions between the Start button and a run."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QWidget

from napari_ipfs.acquisition import (
    CheckResult,
    FocusEngine,
    ManualControl,
    Preview,
    check_experiment,
    focus_changes,
    follow_focus_changes,
    new_run_folder,
    refocus_markers,
    take_preview,
    unmeasured_focus_note,
)
from napari_ipfs.analysis import Tile, contact_sheet, shrink
from napari_ipfs.errors import InputError
from napari_ipfs.gui.controllers.labels import light_name, with_labels
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.calibration import CALIBRATE, CALIBRATE_TIP, calibrate, calibration_note
from napari_ipfs.gui.docks.drift.alerts_dialog import AlertsDialog
from napari_ipfs.gui.docks.limits_dialog import describe_limits, require_limits, review_limits
from napari_ipfs.gui.docks.steps import marker_objection, send_to_markers
from napari_ipfs.gui.widgets.basic import Text, column, holding, problem, set_highlighted, tooltip
from napari_ipfs.gui.widgets.dialogs import Question, tell
from napari_ipfs.gui.widgets.pictures import to_pixmap
from napari_ipfs.gui.workers.job_queue import Abandoned, action
from napari_ipfs.tracking import MarkerCheck

_CANNOT = "The run cannot start"
_SHIFT, _KEEP = "Shift the positions", "Leave them"
_PREVIEW, _ALERTS = "Preview", "Set up alerts…"
_OFFERS = {
    _PREVIEW: "Take one frame of every position and channel, and check the frames.",
    CALIBRATE: CALIBRATE_TIP,
    _ALERTS: "Get the run's warnings on your phone, by email or in a chat.",
}
_TILE_PX, _TEXT_WIDTH_PX = 160, 500
_NO_ALERTS = (
    "No alerts are set up, so nobody will be told if something goes wrong while you are away."
)
_UNUSED_MARKER = (
    "The marker will not be used, because “Method” is “none” under Advanced in iPFS parameters."
)

_Previewed = tuple[Preview, NDArray[np.uint8]]
"""A preview and its contact sheet."""


@action
async def start_run(
    session: Session, *, with_preview: bool = False, on_begun: Callable[[], object] = lambda: None
) -> None:
    """Check the draft, ask for confirmation, check the markers, and start in a new folder."""
    folder, result = await _check(session)
    has_positions = result.plan and result.plan.positions
    previewed = await _preview(session, result) if with_preview and has_positions else None
    while (answer := _confirm(session, folder, result, previewed)) in _OFFERS:
        if answer == _PREVIEW:
            previewed = await _preview(session, result)
        elif answer == CALIBRATE:
            await calibrate(session)
            (folder, result), previewed = await _check(session), None
        else:
            AlertsDialog(session).ask()
    if answer:
        await _check_markers(session)
        await begin_run(session, folder)
        on_begun()


async def begin_run(session: Session, folder: Path) -> None:
    """Run the draft as it is, with no more questions."""
    setup, refuse = session.setup, session.refusal(_CANNOT)
    draft, connection = setup.draft, setup.connection
    if connection is None or setup.limits is None:
        refuse(InputError("The microscope or its objective has changed. Start again."))
        raise Abandoned

    def prepare() -> FocusEngine:
        session.alerts.prepare()
        return FocusEngine(connection.core, draft.experiment(), folder, clock=connection.clock)

    session.running.begin(await session.devices.release_and_run("Starting…", prepare, refuse))


async def _check(session: Session) -> tuple[Path, CheckResult]:
    """Return the run's folder and the result of its check, unless that has found errors."""
    setup = session.setup
    if setup.draft.lacks_marker:
        text = "There is no marker to follow. Pick one on a pen mark."
        await send_to_markers(session, _CANNOT, text)
    if setup.draft.marker_channel is None:
        text = f"The {light_name(setup.draft)} has not been chosen."
        await send_to_markers(session, _CANNOT, text)
    session.live.stop()
    await require_limits(session)
    draft, parent_folder, name = setup.draft, setup.parent_folder, setup.run_name
    setup.settings_store.set("folder", str(parent_folder))

    def check(control: ManualControl) -> tuple[Path, CheckResult]:
        folder = new_run_folder(parent_folder, name)
        return folder, check_experiment(draft.experiment(), control.core, folder)

    folder, result = await session.devices.run("Checking…", check, session.refusal(_CANNOT))
    if setup.limits is None:  # the objective was found changed
        return await _check(session)
    if not result.errors:
        return folder, result
    text = "\n\n".join(f"⚠ {with_labels(str(error))}" for error in result.errors)
    if not setup.is_outside_limits(*setup.draft.heights_um()):
        tell(session.window, _CANNOT, text)
        raise Abandoned
    await session.ask(_CANNOT, text, "Review the limits…")
    await review_limits(session)
    return await _check(session)


async def _preview(session: Session, result: CheckResult) -> _Previewed:
    experiment, plan = session.setup.draft.experiment(), result.plan
    assert plan is not None

    def work(control: ManualControl) -> _Previewed:
        preview = take_preview(control, experiment, plan, partial(shrink, side_px=_TILE_PX))
        tiles = [
            [Tile(position.name, each.channel, each.image, each.fault or "") for each in frames]
            for position, frames in zip(plan.positions, preview.frames, strict=True)
        ]
        return preview, contact_sheet(tiles, side_px=_TILE_PX)

    previewed = await session.devices.run("Taking the preview…", work, session.refusal(_CANNOT))
    pairs = zip(plan.positions, previewed[0].frames, strict=True)
    session.setup.add_thumbnails({(p.x_um, p.y_um): frames[0].image for p, frames in pairs})
    return previewed


def _confirm(
    session: Session, folder: Path, result: CheckResult, previewed: _Previewed | None
) -> str | None:
    """Show what the run will cost, what looks wrong and the preview, and return the answer."""
    setup = session.setup
    if not (setup.connection and result.estimate and result.plan):
        return None
    experiment = setup.draft.experiment()
    preview, sheet = previewed or (None, None)
    facts = [f"Microscope: {setup.connection.name}", describe_limits(setup.limits)]
    sideways = ", in X and Y too" * setup.draft.follows_sideways
    facts += [f"Followed: {setup.draft.followed.value}{sideways}"]
    facts += [*result.estimate.describe(), f"Folder: {folder}"]
    faults = [
        f"{marker.label(index)} {objection}"
        for index, marker in enumerate(experiment.followed_markers)
        if (objection := marker_objection(session, marker))
    ]
    if experiment.markers and not experiment.followed_markers:
        faults.append(_UNUSED_MARKER)
    faults += preview.warnings if preview else []
    if preview and not preview.warnings:
        facts.insert(0, "✓ No frame is saturated, dark, empty or far out of focus.\n")
    on_focus = with_labels(unmeasured_focus_note(experiment) or "")
    on_calibration = calibration_note(session) if experiment.followed_markers else ""
    unusual = "; ".join(setup.unusual_settings)
    on_settings = unusual and f"These settings are not the defaults: {unusual}."
    on_alerts = "" if session.alerts.is_on else _NO_ALERTS
    is_offered = {
        _PREVIEW: preview is None and result.plan.positions,
        CALIBRATE: on_calibration,
        _ALERTS: on_alerts,
    }
    lines = [problem(with_labels(warning)) for warning in (*faults, *result.warnings)]
    notes = on_focus, on_settings, on_calibration, on_alerts
    lines += [Text(f"• {note}") for note in notes if note]
    offers = list(filter(is_offered.get, _OFFERS))
    return _StartDialog(session.window, lines, sheet, facts, offers, is_risky=bool(faults)).ask()


class _StartDialog(Question):
    """Its answer is one of the `offers`, another text to start the run, or None."""

    def __init__(
        self,
        parent: QWidget | None,
        lines: Sequence[Text],
        sheet: NDArray[np.uint8] | None,
        facts: Sequence[str],
        offers: Sequence[str],
        *,
        is_risky: bool,
    ) -> None:
        start = "Start anyway" if is_risky else "Start"
        super().__init__(parent, "Start the run?", "", start, *offers, is_risky=is_risky)
        for offer in offers:
            self.buttons[offer].setToolTip(tooltip(_OFFERS[offer]))
        page, self.sheet = column(*lines), QLabel()
        if sheet is not None:
            self.sheet.setPixmap(to_pixmap(sheet))
            page.addWidget(self.sheet, alignment=Qt.AlignmentFlag.AlignHCenter)
        page.addWidget(Text("\n".join(facts)))
        page.addStretch()
        self.add_page(holding(page), max(_TEXT_WIDTH_PX, 0 if sheet is None else sheet.shape[1]))
        self.default.setFocus()
        set_highlighted(self.default, True)


async def _check_markers(session: Session) -> None:
    """Check the markers, and ask about those that are poor or have moved."""
    draft = session.setup.draft
    focus = draft.focus_settings()
    markers = () if focus.method == "none" else draft.markers

    def check(control: ManualControl) -> list[MarkerCheck]:
        return [control.check(each, focus, index=index) for index, each in enumerate(markers)]

    # Even with no marker, because the job reads the objective, which may have been changed.
    checks = await session.devices.run("Checking the markers…", check, session.refusal(_CANNOT))
    for marker, found in zip(markers, checks, strict=True):
        session.setup.note_check(marker, found)
    if text := "\n\n".join(f"⚠ {with_labels(each.message)}" for each in checks if not each.good):
        await session.ask("Start with this marker?", text, "Start anyway", is_risky=True)
    await _follow_marker_moves(session, checks)


async def _follow_marker_moves(session: Session, checks: list[MarkerCheck]) -> None:
    setup, draft = session.setup, session.setup.draft
    picked = {i: check for i, check in enumerate(checks) if setup.was_picked(draft.markers[i])}
    if not (moves := focus_changes(draft.markers, picked, draft.focus_settings().z_step)):
        return
    lines = [
        f"{draft.markers[index].label(index)} has moved by {move.z_um:+.2f} µm in Z since it "
        "was picked."
        for index, move in moves.items()
    ]
    text = "\n".join(lines) + (
        "\n\nThe slide has drifted. Shift the positions with it if you focused them at about "
        "the same time. Leave them if you focused them just now."
    )
    if await session.ask("The slide has moved", text, _SHIFT, _KEEP) == _SHIFT:
        setup.draft = follow_focus_changes(draft, moves)
    else:
        setup.draft = refocus_markers(draft, draft, moves)
    for index in moves:
        setup.set_marker(index, setup.draft.markers[index], checks[index], picked=True)
