"""The question of what to follow."""

from qtpy.QtWidgets import QCheckBox, QWidget

from napari_ipfs.experiment import Followed
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.widgets.basic import combo, fill, row, tooltip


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
        self.sideways = QCheckBox("sideways too")
        self.sideways.setToolTip(tooltip("Keep each position's sample in the field of view."))
        self.setLayout(row("Follow", self.answer, self.sideways, stretch=self.answer))
        self.answer.activated.connect(self._choose)
        self.sideways.clicked.connect(self._choose)
        self._setup.changed.connect(self._show)
        session.state_changed.connect(self._show)
        self._show()

    def _show(self) -> None:
        draft = self._setup.draft
        # Following nothing is for comparisons, and is chosen under Advanced.
        self._answers = [f for f in Followed if f is not Followed.NOTHING or f is draft.followed]
        items: list[tuple[str, object]] = [(each.value, None) for each in self._answers]
        fill(self.answer, items, self._answers.index(draft.followed))
        self.sideways.setChecked(draft.follows_sideways)
        self.setEnabled(self._session.state.can_edit)

    def _choose(self) -> None:
        before, followed = self._setup.draft, self._answers[self.answer.currentIndex()]
        draft = before.following(followed, sideways=self.sideways.isChecked())
        if draft.markers == before.markers:
            self._setup.draft = draft
        else:
            self._setup.change_undoably(draft)
            self._session.devices.show_message("The markers were removed.")
