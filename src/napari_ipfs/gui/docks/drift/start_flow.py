"""The checks and questions between the Start button and a run."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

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
from napari_ipfs.gui.docks.calibration import CALIBRATE, calibration_note, start_calibration
from napari_ipfs.gui.docks.drift.alerts_dialog import AlertsDialog
from napari_ipfs.gui.docks.drift.start_dialog import ALERTS, PREVIEW, StartDialog
from napari_ipfs.gui.docks.limits_dialog import describe_limits, review_limits, with_limits
from napari_ipfs.gui.docks.steps import Step, marker_objection, open_step
from napari_ipfs.gui.widgets.dialogs import ask, tell
from napari_ipfs.tracking import MarkerCheck

_CANNOT = "The run cannot start"
_SHIFT, _KEEP = "Shift the positions", "Leave them"
_TILE_PX = 160
_NO_ALERTS = (
    "No alerts are set up, so nobody will be told if something goes wrong while you are away."
)
_UNUSED_MARKER = (
    "The marker will not be used, because “Method” is “none” under Advanced in iPFS parameters."
)

_Previewed = tuple[Preview, NDArray[np.uint8]]
"""A preview and its contact sheet."""


class StartFlow:
    """Each step waits for the device thread or for the user, and then calls the next."""

    def __init__(self, session: Session, on_begun: Callable[[], object] = lambda: None) -> None:
        self._session, self._on_begun = session, on_begun
        self._setup, self._devices = session.setup, session.devices
        self._refuse = partial(session.refuse, _CANNOT)

    def start(self, *, with_preview: bool = False) -> None:
        """Check the draft, ask for confirmation, check the markers, and start in a new folder."""
        draft = self._setup.draft
        if draft.lacks_marker:
            self._send_to_markers("There is no marker to follow. Pick one on a pen mark.")
        elif draft.marker_channel is None:
            self._send_to_markers(f"The {light_name(draft)} has not been chosen.")
        else:
            self._session.live.stop()
            with_limits(self._session, partial(self._check, with_preview))

    def begin(self, folder: Path) -> None:
        """Run the draft as it is, with no more questions."""
        draft, connection = self._setup.draft, self._setup.connection
        if connection is None or self._setup.limits is None:
            self._refuse(InputError("The microscope or its objective has changed. Start again."))
            return

        def prepare() -> FocusEngine:
            self._session.alerts.prepare()
            return FocusEngine(connection.core, draft.experiment(), folder, clock=connection.clock)

        def run(engine: FocusEngine) -> None:
            self._session.running.begin(engine)
            self._on_begun()

        self._devices.release_and_run("Starting…", prepare, run, self._refuse)

    def _send_to_markers(self, text: str) -> None:
        if ask(self._session.window, _CANNOT, text, "Go to that step", cancel="OK"):
            open_step(self._session, Step.MARKERS)

    def _check(self, with_preview: bool) -> None:
        draft, parent_folder, name = (
            self._setup.draft,
            self._setup.parent_folder,
            self._setup.run_name,
        )
        self._session.settings_store.set("folder", str(parent_folder))

        def check(control: ManualControl) -> tuple[Path, CheckResult]:
            folder = new_run_folder(parent_folder, name)
            return folder, check_experiment(draft.experiment(), control.core, folder)

        self._devices.submit(
            "Checking…", check, lambda found: self._on_checked(*found, with_preview), self._refuse
        )

    def _on_checked(self, folder: Path, result: CheckResult, with_preview: bool) -> None:
        setup, window = self._setup, self._session.window
        if setup.limits is None:  # the objective was found changed
            self.start(with_preview=with_preview)
        elif result.errors:
            text = "\n\n".join(f"⚠ {with_labels(str(error))}" for error in result.errors)
            low, high = setup.limits.z_limits
            if all(low <= height <= high for height in setup.draft.heights_um()):
                tell(window, _CANNOT, text)
            elif ask(window, _CANNOT, text, "Review the limits…"):
                review_limits(self._session, partial(self._check, with_preview))
        elif with_preview and result.plan and result.plan.positions:
            self._preview(folder, result)
        else:
            self._confirm_start(folder, result)

    def _preview(self, folder: Path, result: CheckResult) -> None:
        experiment, plan = self._setup.draft.experiment(), result.plan
        assert plan is not None

        def work(control: ManualControl) -> _Previewed:
            preview = take_preview(control, experiment, plan, partial(shrink, side_px=_TILE_PX))
            tiles = [
                [Tile(position.name, each.channel, each.image, each.fault or "") for each in frames]
                for position, frames in zip(plan.positions, preview.frames, strict=True)
            ]
            return preview, contact_sheet(tiles, side_px=_TILE_PX)

        def show(previewed: _Previewed) -> None:
            pairs = zip(plan.positions, previewed[0].frames, strict=True)
            self._setup.add_thumbnails({(p.x_um, p.y_um): frames[0].image for p, frames in pairs})
            self._confirm_start(folder, result, previewed)

        self._devices.submit("Taking the preview…", work, show, self._refuse)

    def _confirm_start(
        self, folder: Path, result: CheckResult, previewed: _Previewed | None = None
    ) -> None:
        setup = self._setup
        if not (setup.connection and result.estimate and result.plan):
            return
        experiment = setup.draft.experiment()
        preview, sheet = previewed or (None, None)
        facts = [f"Microscope: {setup.connection.name}", describe_limits(setup.limits)]
        sideways = ", in X and Y too" * setup.draft.follows_sideways
        facts += [f"Followed: {setup.draft.followed.value}{sideways}"]
        facts += [*result.estimate.describe(), f"Folder: {folder}"]
        faults = [
            f"{marker.label(index)} {objection}"
            for index, marker in enumerate(experiment.followed_markers)
            if (objection := marker_objection(self._session, marker))
        ]
        if experiment.markers and not experiment.followed_markers:
            faults.append(_UNUSED_MARKER)
        faults += preview.warnings if preview else []
        if preview and not preview.warnings:
            facts.insert(0, "✓ No frame is saturated, dark, empty or far out of focus.\n")
        on_calibration = calibration_note(self._session) if experiment.followed_markers else ""
        unusual = "; ".join(setup.unusual_settings)
        on_settings = unusual and f"These settings are not the defaults: {unusual}."
        on_alerts = "" if self._session.alerts.is_on else _NO_ALERTS
        offers = {
            PREVIEW: preview is None and result.plan.positions,
            CALIBRATE: on_calibration,
            ALERTS: on_alerts,
        }
        answer = StartDialog(
            self._session.window,
            facts,
            [with_labels(warning) for warning in (*faults, *result.warnings)],
            [
                with_labels(unmeasured_focus_note(experiment) or ""),
                on_settings,
                on_calibration,
                on_alerts,
            ],
            sheet,
            offers=[choice for choice, is_offered in offers.items() if is_offered],
            is_risky=bool(faults),
        ).ask()
        if answer == PREVIEW:
            self._preview(folder, result)
        elif answer == CALIBRATE:
            start_calibration(self._session, self.start)
        elif answer == ALERTS:
            AlertsDialog(self._session).ask()
            self._confirm_start(folder, result, previewed)
        elif answer:
            self._check_markers(partial(self.begin, folder))

    def _check_markers(self, then: Callable[[], None]) -> None:
        draft = self._setup.draft
        focus = draft.focus_settings()
        markers = () if focus.method == "none" else draft.markers

        def check(control: ManualControl) -> list[MarkerCheck]:
            return [control.check(each, focus, index=index) for index, each in enumerate(markers)]

        def on_checked(checks: list[MarkerCheck]) -> None:
            for marker, found in zip(markers, checks, strict=True):
                self._setup.note_check(marker, found)
            if self._confirm_bad_markers(checks) and self._confirm_marker_moves(checks):
                then()

        if markers:
            self._devices.submit("Checking the markers…", check, on_checked, self._refuse)
        else:
            then()

    def _confirm_bad_markers(self, checks: list[MarkerCheck]) -> bool:
        text = "\n\n".join(f"⚠ {with_labels(check.message)}" for check in checks if not check.good)
        return not text or bool(
            ask(
                self._session.window, "Start with this marker?", text, "Start anyway", is_risky=True
            )
        )

    def _confirm_marker_moves(self, checks: list[MarkerCheck]) -> bool:
        setup, draft = self._setup, self._setup.draft
        picked = {i: check for i, check in enumerate(checks) if setup.was_picked(draft.markers[i])}
        moves = focus_changes(draft.markers, picked, draft.focus_settings().z_step)
        if not moves:
            return True
        lines = [
            f"{draft.markers[index].label(index)} has moved by {move.z_um:+.2f} µm in Z since it "
            "was picked."
            for index, move in moves.items()
        ]
        text = "\n".join(lines) + (
            "\n\nThe slide has drifted. Shift the positions with it if you focused them at about "
            "the same time. Leave them if you focused them just now."
        )
        answer = ask(self._session.window, "The slide has moved", text, _SHIFT, _KEEP)
        if answer is None:
            return False
        moved = (
            follow_focus_changes(draft, moves)
            if answer == _SHIFT
            else refocus_markers(draft, draft, moves)
        )
        setup.draft = moved
        for index in moves:
            setup.set_marker(index, moved.markers[index], checks[index], picked=True)
        return True
