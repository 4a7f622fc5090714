"""Gives wells and tiles their Z. It stays hidden while a few positions have their own."""

from dataclasses import replace
from functools import partial

from qtpy.QtCore import Signal  # type: ignore[attr-defined]
from qtpy.QtWidgets import QCheckBox, QWidget

from napari_ipfs.acquisition import (
    StartingHeights,
    refine_reach_um,
    sharing_one_z,
    starting_heights,
    without_z,
)
from napari_ipfs.experiment import RefineZ, StartingZ
from napari_ipfs.gui.controllers.labels import light_name
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.widgets.basic import (
    Text,
    button,
    column,
    combo,
    fill,
    holding,
    length_box,
    row,
    show_value,
    with_tip,
)
from napari_ipfs.gui.widgets.dialogs import ask
from napari_ipfs.gui.workers.job_queue import action

_MOST_FOCUSED_BY_HAND = 6
_LONGEST_RANGE_UM = 1000.0
_NONE_MISSING = StartingHeights(0, {})


class StartingZPanel(QWidget):
    """The settings of `starting_z`. The surface is fitted off the GUI thread."""

    fitted = Signal(object)
    """The Z of each position that has none of its own, by its X and Y."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._setup = session, session.setup
        self._heights = _NONE_MISSING
        self.status = Text()
        tip = "Wells and tiles get their Z from a surface through three or more of them."
        self.fill_box = with_tip(QCheckBox("Fill in Z from the focused positions"), tip)
        self.clear_button = button(
            "Clear the shared Z…", "Let positions that share one Z get their own.", self._clear
        )
        tip = "The run starts with a sweep through Z at every position, inside the limits."
        self.refine_box = with_tip(QCheckBox("Refine each Z on the sample before the run"), tip)
        self.channel = combo("The light to search in.")
        self.range = length_box(1, 0.1, _LONGEST_RANGE_UM, "How far to search each way.")
        self._options = holding(row("In", self.channel, "±", self.range, stretch=self.channel))
        boxes = self.fill_box, self.refine_box
        self.body = holding(column(self.status, self.clear_button, *boxes, self._options))
        self.setLayout(row(self.body))
        self.fill_box.clicked.connect(lambda is_on: self._use(StartingZ() if is_on else None))
        self.refine_box.clicked.connect(lambda is_on: self._refine(RefineZ() if is_on else None))
        self.channel.activated.connect(lambda: self._change(channel=self.channel.currentData()))
        self.range.valueChanged.connect(lambda value: self._change(range=value))
        session.after_edits(self, self._fit)
        self._setup.changed.connect(self._show)
        session.store.changed.connect(self._show_if_wanted)
        self._show()

    @action
    async def _fit(self) -> None:
        work = partial(starting_heights, self._setup.draft, self._setup.field_of_view_um)
        # The estimate shows any error.
        self._keep(await self._session.files.run(work, lambda error: self._keep(_NONE_MISSING)))

    def _keep(self, heights: StartingHeights) -> None:
        self._heights = heights
        self.fitted.emit(heights.filled_um)
        self._show()

    def _show(self) -> None:
        draft, heights = self._setup.draft, self._heights
        settings, refine = draft.starting_z, (draft.starting_z or StartingZ()).refine
        self.fill_box.setChecked(settings is not None)
        self.fill_box.setEnabled(not (settings and settings.points))  # which would be lost
        self.refine_box.setChecked(refine is not None)
        self._options.setVisible(refine is not None)
        self.clear_button.setVisible(bool(sharing_one_z(draft)))
        if refine is not None and not draft.problems():
            names = [None, *(channel.config for channel in draft.sequence.channels), refine.channel]
            names = list(dict.fromkeys(names))
            items = [(n or f"the {light_name(draft)}", n) for n in names]
            fill(self.channel, items, names.index(refine.channel))
            show_value(self.range, refine_reach_um(refine, draft.focus_settings()))
        self.status.set_message(_describe(heights), is_problem=bool(heights.warnings))
        self._show_if_wanted()

    def _show_if_wanted(self) -> None:
        draft = self._setup.draft
        has_many = len(draft.sequence.stage_positions) > _MOST_FOCUSED_BY_HAND
        is_wanted = has_many or any(
            (draft.starting_z, self._heights.missing_count, draft.sequence.grid_plan)
        )
        self.body.setVisible(is_wanted and not self._session.state.has_run)

    def _use(self, settings: StartingZ | None) -> None:
        self._setup.draft = replace(self._setup.draft, starting_z=settings)

    def _refine(self, refine: RefineZ | None) -> None:
        settings = self._setup.draft.starting_z or StartingZ()
        self._use(settings.model_copy(update={"refine": refine}))

    def _change(self, **changes: object) -> None:
        if refine := (self._setup.draft.starting_z or StartingZ()).refine:
            self._refine(refine.model_copy(update=changes))

    def _clear(self) -> None:
        indices = sharing_one_z(draft := self._setup.draft)
        text = (
            f"{len(indices)} positions have exactly the same Z, but no plate or slide lies level. "
            "Without it, they get their Z from the positions that you focus."
        )
        if ask(self._session.window, "Clear the shared Z?", text, "Clear it"):
            settings = draft.starting_z or StartingZ()
            self._setup.draft = replace(without_z(draft, indices), starting_z=settings)


def _describe(heights: StartingHeights) -> str:
    count = heights.missing_count
    if heights.filled_um:
        return "\n".join([f"Z is filled in for {count}, shown with ≈.", *heights.warnings])
    if heights.problem or not count:
        return " ".join(filter(None, [heights.problem, *heights.warnings]))
    return (
        f"Z is missing for {count}. Go to three or more positions near the corners, focus, and "
        "press Set here. If the plate sags, focus on nine."
    )
