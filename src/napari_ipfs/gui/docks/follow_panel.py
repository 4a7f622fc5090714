"""The question of what to follow."""

from qtpy.QtWidgets import QCheckBox, QWidget

from napari_ipfs.experiment import Followed
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.widgets.basic import column, combo, fill, heading, row, with_tip


class FollowPanel(QWidget):
    """Two docks show this question, and an answer in one appears in the other."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._setup = session, session.setup
        self._answers: list[Followed] = []
        self.answer = combo(
            "A pen mark shows how the glass moves. Cells can also move against the glass, for "
            "example on a pad that dries. Following both is the most reliable."
        )
        tip = "Also follow in X and Y, so that each sample stays in the field of view."
        self.sideways = with_tip(QCheckBox("sideways too"), tip)
        title = heading("What should be followed?")
        self.setLayout(column(row(title, self.sideways, stretch=title), self.answer))
        self.answer.activated.connect(self._choose)
        self.sideways.clicked.connect(self._choose)
        session.watch(self._show)

    def _show(self) -> None:
        draft, state = self._setup.draft, self._session.state
        # Following nothing is for comparisons, and is chosen under Advanced.
        self._answers = [f for f in Followed if f is not Followed.NOTHING or f is draft.followed]
        is_sideways = draft.follows_sideways
        if state.has_run:  # it keeps its markers as they are, so only the cells' part can change
            self._answers = [
                f
                for f in Followed
                if f.has_mark == draft.followed.has_mark
                and (f is not Followed.NOTHING or draft.focus.get("method") == "none")
            ]
            is_sideways = bool((draft.focus.get("follow_sample") or {}).get("xy"))
        fill(self.answer, [f.value for f in self._answers], self._answers.index(draft.followed))
        self.sideways.setChecked(is_sideways)
        self.sideways.setVisible(not state.has_run or draft.followed.has_cells)
        self.setEnabled(state.can_adjust)

    def _choose(self) -> None:
        before, followed = self._setup.draft, self._answers[self.answer.currentIndex()]
        draft = before.following(followed, sideways=self.sideways.isChecked())
        if self._session.state.has_run:
            self._setup.draft = before.with_focus(follow_sample=draft.focus["follow_sample"])
            self._session.devices.show_message("The following changes when the run continues.")
        elif draft.markers == before.markers:
            self._setup.draft = draft
        else:
            self._session.change(draft, "The markers were removed.")
