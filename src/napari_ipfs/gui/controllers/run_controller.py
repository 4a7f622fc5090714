"""Runs the acquisition in a background thread. Closing a dock does not stop it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from threading import Thread

import napari
from qtpy.QtCore import QEventLoop, QObject, Qt, Signal  # type: ignore[attr-defined]

from napari_ipfs.acquisition import (
    Activity,
    FocusEngine,
    PlanChange,
    Site,
    current_places,
    pending_plan,
)
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Draft
from napari_ipfs.gui.controllers.connection import VIRTUAL_SETUP_SPEED
from napari_ipfs.gui.controllers.device_queue import DeviceQueue
from napari_ipfs.gui.controllers.state import Owner
from napari_ipfs.gui.viewer.run_layers import RunLayers
from napari_ipfs.gui.workers.job_queue import OnError, action, error_message, log_if_unexpected
from napari_ipfs.gui.workers.timers import repeating
from napari_ipfs.hardware import StagePosition
from napari_ipfs.notices import OUTCOMES, Notice, NoticeKind
from napari_ipfs.storage import Run, open_run

_STATUS_EVERY_MS = 200


class RunController(QObject):
    """Controls the current run, and keeps the state of the last one."""

    beginning = Signal(object)
    """This engine is about to run."""
    shown = Signal()
    """The run's folder exists, and its layers are on the canvas."""
    ended = Signal()
    _from_run = Signal(object)

    def __init__(self, viewer: napari.Viewer, devices: DeviceQueue) -> None:
        super().__init__()
        self.stored: Run | None = None
        """The run folder, once it exists."""
        self.layers: RunLayers | None = None
        self._viewer, self._devices = viewer, devices
        self._setup, self._store = devices.setup, devices.store
        self._speed: float | None = 600.0
        self._thread: Thread | None = None
        self._is_backed_off = False
        """The run has confirmed the retraction that it was last asked for."""
        self._in_run = Draft()
        """The draft as the run knows it. What differs from it is sent at the end of a pause."""
        self._indices: list[int] = []
        """The run's index of each of the `sites`. A dropped position keeps its index."""
        self._from_run.connect(self._on_run_event, Qt.ConnectionType.QueuedConnection)
        self._timer = repeating(self, _STATUS_EVERY_MS, self._tick)

    @property
    def engine(self) -> FocusEngine:
        """The engine of the run, which must be under way."""
        assert self._devices.engine is not None
        return self._devices.engine

    @property
    def speed(self) -> float | None:
        """How many times faster than real time a virtual run goes. None means no limit."""
        return self._speed

    @speed.setter
    def speed(self, speed: float | None) -> None:
        self._speed = speed
        self._apply_speed()

    def begin(self, engine: FocusEngine, *, pauses: bool = False) -> None:
        """Run an engine. With `pauses`, it pauses at once."""

        def run() -> None:
            try:
                engine.run()
            except Exception as error:
                log_if_unexpected(error)
                self._from_run.emit(error)
            else:
                self._from_run.emit(None)

        self._devices.engine, self.stored, self._indices = engine, None, []
        self._in_run = self._setup.draft
        if pauses:
            engine.pause()
        self._store.update(
            owner=Owner.PAUSING if pauses else Owner.RUN,
            status=engine.status,
            sites=(),
            failure="",
            outcome=None,
        )
        self._read_plan()
        engine.notified.connect(self._forward_notice)
        self.beginning.emit(engine)
        self._thread = Thread(target=run, name="napari-ipfs run")
        self._thread.start()
        self._timer.start()

    def pause(self, *, retract: bool = False) -> None:
        """Pause after the current position. With `retract`, also retract the objective."""
        self._is_backed_off = False
        owner = Owner.RETRACTING if retract else Owner.PAUSING
        self._request(owner, lambda engine: engine.pause(retract=retract))

    def proceed(self, failed: OnError) -> None:
        """End a pause, with the draft's exposures and following. If they are refused, stay."""
        draft, owner = self._setup.draft, self._store.state.owner
        change = _changed_settings(self._in_run, draft)

        def act(engine: FocusEngine) -> None:
            if change != PlanChange():
                engine.change_plan(change)
                self._in_run = draft
            engine.proceed()

        def stay(error: Exception) -> None:
            if self._store.state.owner is Owner.CONTINUING:
                self._hand_to(owner)
            failed(error)

        self._request(Owner.CONTINUING, act, stay)

    def add_note(self, text: str) -> None:
        """Store a note in the run. Any thread may do it."""
        if (engine := self._devices.engine) is None:
            raise InputError("The run has ended, so the note was not stored.")
        engine.add_note(text)

    def stop(self) -> None:
        """End the run, and park."""
        self._request(Owner.STOPPING, FocusEngine.cancel)

    def note_moved(self) -> None:
        """Record that the user moves the stage, so the objective is no longer retracted."""
        if self._store.state.owner is Owner.RETRACTED:
            self._store.update(owner=Owner.PAUSED)

    def stop_and_wait(self) -> None:
        """End the run, and return once the objective is parked. The window keeps repainting."""
        if self._devices.engine:
            loop = QEventLoop()
            self.ended.connect(loop.quit)
            self.stop()
            loop.exec(QEventLoop.ProcessEventsFlag.ExcludeUserInputEvents)
            self.ended.disconnect(loop.quit)

    def move_position(self, index: int, place: StagePosition) -> None:
        """While paused, image a position at this place from now on."""
        assert self.stored is not None
        sites = self._store.state.sites
        if (position := self._indices[index]) >= len(self.stored.layout.positions):
            raise InputError(
                f'Position "{sites[index].name}" has only just been added. Continue the run, '
                "and pause it again to refocus it."
            )
        self.engine.move_position(position, *place[:3], lock_offset=place.lock_offset)
        moved = Site(sites[index].name, *place[:3])
        self._store.update(sites=(*sites[:index], moved, *sites[index + 1 :]))

    @action
    async def change_plan(
        self, change: PlanChange, message: str, failed: OnError | None = None
    ) -> None:
        """While paused, have a change checked. It applies when the run continues."""
        if engine := self._devices.engine:
            work = engine.change_plan
            await self._devices.run("Checking the change…", lambda _: work(change), failed)
            self._read_plan()
            self._devices.show_message(message)

    def drop_position(self, *indices: int) -> None:
        """While paused, have some of the `sites` left out from now on."""
        names = ", ".join(f'"{self._store.state.sites[index].name}"' for index in indices)
        change = PlanChange(drop_positions=[self._indices[index] for index in indices])
        self.change_plan(change, f"{names} will not be imaged again.")

    def position_places(self) -> list[StagePosition]:
        """Return where the `sites` are now. It reads the tables, which takes time."""
        places = current_places(self.engine)
        return [places[index] for index in self._indices]

    def close(self) -> None:
        """End any run at once, and stop updating its layers."""
        self._timer.stop()
        if self._devices.engine and self._thread:
            self.engine.cancel()
            self._thread.join()
        self._devices.engine = None
        self._close_layers()

    @action
    async def _request(
        self, owner: Owner, act: Callable[[FocusEngine], None], failed: OnError | None = None
    ) -> None:
        """Call `act` only after the docks have released the microscope."""
        if engine := self._devices.engine:
            self._hand_to(owner)
            failed = failed or self._devices.show_error
            await self._devices.release_and_run("", partial(act, engine), failed)
            self._tick()

    def _tick(self) -> None:
        if self._devices.engine is None:
            return
        self._store.update(status=self.engine.status)
        state = self._store.state
        if state.status.activity != Activity.PAUSED:
            if state.is_paused or (state.owner is Owner.CONTINUING and not state.is_busy):
                self._hand_to(Owner.RUN)
        elif state.owner in (Owner.RUN, Owner.PAUSING) and not state.is_busy:
            self._hand_to(Owner.PAUSED)
        elif state.owner is Owner.RETRACTING and self._is_backed_off:
            self._hand_to(Owner.RETRACTED)

    def _hand_to(self, owner: Owner) -> None:
        self._store.update(owner=owner, place=None)
        self._apply_speed()
        if self._store.state.is_paused:
            self._read_sites()
        if not self._store.state.is_used_by_run:
            self._devices.read_place()

    def _read_plan(self) -> None:
        """Take the times and the positions from the run. Known positions keep their places."""
        if self._devices.engine is None:
            return
        plan = pending_plan(self.engine)
        known = dict(zip(self._indices, self._store.state.sites, strict=True))
        visited = {i: p for i, p in enumerate(plan.positions) if p.dropped_at is None}
        self._indices = list(visited)
        sites = (known.get(i) or Site(p.name, p.x_um, p.y_um, p.z_um) for i, p in visited.items())
        self._store.update(times_s=plan.times_s, sites=tuple(sites))

    @action
    async def _read_sites(self) -> None:
        if self.stored is not None:  # on the device thread, so that it ends before the user's jobs
            devices = self._devices
            places = await devices.run_live(lambda _: self.position_places(), devices.show_error)
            pairs = zip(self._store.state.sites, places, strict=True)
            self._store.update(sites=tuple(Site(site.name, *place[:3]) for site, place in pairs))

    def _apply_speed(self) -> None:
        if connection := self._setup.connection:
            # Speed up only once the layers exist, or the user would miss the first hours.
            is_going = self._store.state.is_used_by_run and self.stored is not None
            connection.set_speed(self._speed if is_going else VIRTUAL_SETUP_SPEED)

    def _forward_notice(self, notice: Notice) -> None:
        self._from_run.emit(notice)

    def _on_run_event(self, event: Notice | Exception | None) -> None:
        if self._devices.engine is None:
            return
        if not isinstance(event, Notice):
            self._end(event)
            return
        if event.kind in (NoticeKind.STARTED, NoticeKind.RESUMED):
            self._show_run()
        if event.kind == NoticeKind.PLAN_CHANGED and self.stored:
            self._read_plan()
            stored = Draft.of(self.stored.experiment)
            draft = self._setup.draft.with_focus(follow_sample=stored.focus.get("follow_sample"))
            self._setup.draft = self._in_run = replace(draft, sequence=stored.sequence)
        owner = self._store.state.owner
        if event.kind == NoticeKind.RETRACTED:
            self._is_backed_off = True
        is_refusal = event.kind == NoticeKind.PAUSED and event.level == "warning"
        if is_refusal and owner is Owner.CONTINUING:
            self._store.update(owner=Owner.PAUSING)
        if event.kind in OUTCOMES:
            self._store.update(outcome=NoticeKind(event.kind))

    def _show_run(self) -> None:
        self._close_layers()
        self.stored = open_run(self.engine.folder)
        if self._store.state.is_paused:  # a run that pauses at once may do so before this notice
            self._read_sites()
        self.layers = RunLayers(self._viewer, self.stored.path)
        self._apply_speed()
        self.shown.emit()

    def _close_layers(self) -> None:
        layers, self.layers = self.layers, None
        if layers is not None:
            layers.close()

    def _end(self, error: Exception | None) -> None:
        self._timer.stop()
        outcome = NoticeKind.ERRORED if error else self._store.state.outcome or NoticeKind.CANCELED
        failure = error_message(error) if error else ""
        self._store.update(status=self.engine.status, outcome=outcome, failure=failure)
        self._devices.engine = None
        self._hand_to(Owner.USER)
        self.ended.emit()


def _changed_settings(before: Draft, after: Draft) -> PlanChange:
    pairs = zip(before.sequence.channels, after.sequence.channels, strict=True)
    exposures = {new.config: new.exposure for old, new in pairs if new != old and new.exposure}
    old_following, following = (each.focus.get("follow_sample") for each in (before, after))
    if following == old_following:
        return PlanChange(exposures=exposures)
    return PlanChange(exposures=exposures, follow_sample=False if following is None else following)
