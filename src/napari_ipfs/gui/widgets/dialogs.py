"""Questions and messages, in plain text."""

from functools import partial
from pathlib import Path

from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import (
    QDialog,
    QDialogButtonBox,
    QFileDialog,
    QPlainTextEdit,
    QVBoxLayout,
    QWidget,
)

from napari_ipfs.gui.widgets.basic import Text, add_to, button, heading, scrolling

_WIDTH = 480
_LONGEST_LABEL = 1000  # characters; more than this scrolls
_MARGIN_PX = 48  # for the frame and a scroll bar
_HEADING_AND_BUTTONS_PX = 100
_SHARE_OF_SCREEN = 0.9
_SMALLEST_ROOM = QSize(1000, 600)


class Question(QDialog):
    """A dialog with a title, a text, a `body` layout and buttons. `answer` is the button's text."""

    def __init__(
        self,
        parent: QWidget | None,
        title: str,
        text: str,
        *choices: str,
        cancel: str = "Cancel",
        is_risky: bool = False,
    ) -> None:
        super().__init__(parent)
        self.answer: str | None = None
        self.setWindowTitle(title)
        self.setMinimumWidth(_WIDTH)
        self.body = QVBoxLayout()
        box = QDialogButtonBox()
        self.buttons = {each: button(each, "", partial(self._choose, each)) for each in choices}
        for choice in self.buttons.values():
            box.addButton(choice, box.ButtonRole.AcceptRole)
        self.cancel_button = button(cancel, "", self.reject)
        box.addButton(self.cancel_button, box.ButtonRole.RejectRole)
        layout = QVBoxLayout(self)
        layout.setSpacing(10)
        texts = [_text_widget(text)] if text else []
        add_to(layout, heading(title), *texts, self.body, box, stretch=self.body)
        self.default = self.buttons[choices[0]] if choices and not is_risky else self.cancel_button
        self.default.setDefault(True)

    def fitting_width(self, width_px: int) -> int:
        """Return a page's width, or less if the screen has no room for it."""
        return min(width_px, self._room().width() - _MARGIN_PX)

    def add_page(self, page: QWidget, width_px: int) -> None:
        """Show a page whole if the screen has room for it, and otherwise let it scroll."""
        self.body.addWidget(scrolling(page))
        self.ensurePolished()
        height = page.heightForWidth(width_px) + _HEADING_AND_BUTTONS_PX
        self.setMinimumSize(QSize(width_px + _MARGIN_PX, height).boundedTo(self._room()))

    def fit_height(self) -> None:
        """Grow until all the text shows. Qt does not do that for text that wraps."""
        self.ensurePolished()  # the theme's font is larger than the default one
        layout = self.layout()
        assert layout is not None
        layout.invalidate()
        layout.activate()
        self.resize(self.width(), max(self.height(), self.heightForWidth(self.width())))

    def ask(self) -> str | None:
        """Wait for the answer, which is None for a cancel."""
        self.resize(max(self.minimumWidth(), self.minimumSizeHint().width()), 0)
        self.fit_height()
        self.exec()
        self.deleteLater()
        return self.answer

    def _room(self) -> QSize:
        screen = self.screen()
        assert screen is not None
        room = screen.availableSize() * _SHARE_OF_SCREEN
        window = (parent := self.parentWidget()) and parent.window()
        return room.boundedTo(window.size().expandedTo(_SMALLEST_ROOM)) if window else room

    def _choose(self, choice: str) -> None:
        self.answer = choice
        self.accept()


def ask(
    parent: QWidget | None,
    title: str,
    text: str,
    *choices: str,
    cancel: str = "Cancel",
    is_risky: bool = False,
) -> str | None:
    """Return the choice that the user makes. With `is_risky`, the default button cancels."""
    question = Question(parent, title, text, *choices, cancel=cancel, is_risky=is_risky)
    question.default.setFocus()
    return question.ask()


def tell(parent: QWidget | None, title: str, text: str) -> None:
    """Show a message until the user closes it."""
    ask(parent, title, text, cancel="OK")


def choose_file(parent: QWidget | None, title: str, kinds: str, start: str = "") -> Path | None:
    """Ask for a file to open."""
    name, _ = QFileDialog.getOpenFileName(parent, title, start, f"{kinds};;All files (*)")
    return Path(name) if name else None


def choose_new_file(parent: QWidget | None, title: str, kinds: str, proposal: Path) -> Path | None:
    """Ask for a file to write. A name with no suffix gets that of the proposal."""
    dialog = QFileDialog(parent, title, str(proposal), kinds)
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    dialog.setDefaultSuffix(proposal.suffix)
    return Path(dialog.selectedFiles()[0]) if dialog.exec() else None


def choose_folder(parent: QWidget | None, title: str, start: str = "") -> Path | None:
    """Ask for a folder."""
    name = QFileDialog.getExistingDirectory(parent, title, start)
    return Path(name) if name else None


def _text_widget(text: str) -> QWidget:
    if len(text) > _LONGEST_LABEL:
        view = QPlainTextEdit(text)
        view.setReadOnly(True)
        view.setMinimumHeight(320)
        return view
    label = Text(text)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    return label
