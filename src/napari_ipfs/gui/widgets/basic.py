"""Small widgets that show users' text as text. Qt would take a name like <b>é for markup."""

import html
from collections.abc import Callable, Iterable, Mapping

from qtpy.QtCore import QEvent, QObject, QSignalBlocker, Qt
from qtpy.QtGui import QKeyEvent
from qtpy.QtWidgets import (
    QBoxLayout,
    QComboBox,
    QDoubleSpinBox,
    QHBoxLayout,
    QLabel,
    QLayout,
    QLineEdit,
    QPushButton,
    QSizePolicy,
    QSpinBox,
    QVBoxLayout,
    QWidget,
)

_PROBLEM_STYLE = "background: rgba(229, 72, 77, 70); border-radius: 3px; padding: 3px;"
_HIGHLIGHT_STYLE = """
QPushButton:enabled { background: #2f6fd0; color: white; }
QPushButton:enabled:hover { background: #4382e0; }
"""
_LONGEST_EXPOSURE_MS = 60_000
_ONE_LINE_PX = 100_000
_LABEL_PX = 76


class Text(QLabel):
    """A label of plain text, which wraps and never widens its dock."""

    def __init__(self, text: str = "", *, wrap: bool = True) -> None:
        super().__init__()
        self._reserved_lines = 0
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setText(text)
        if wrap:
            self.setWordWrap(True)
            policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
            policy.setHeightForWidth(True)
            self.setSizePolicy(policy)

    def reserve_lines(self, count: int) -> None:
        """Take the height of this many lines even for a shorter text."""
        self._reserved_lines = count
        self.setAlignment(Qt.AlignmentFlag.AlignTop)

    def heightForWidth(self, width: int) -> int:  # noqa: N802
        """Return the height of the text, or of the reserved lines."""
        height = super().heightForWidth(width)
        if not self._reserved_lines:
            return height
        spare = super().heightForWidth(_ONE_LINE_PX) - (line := self.fontMetrics().lineSpacing())
        return max(height, self._reserved_lines * line + spare)

    def set_message(self, text: str, *, is_problem: bool = False) -> None:
        """Show a message, or hide the label if the message is empty."""
        style = _PROBLEM_STYLE if is_problem else ""
        if style != self.styleSheet():
            self.setStyleSheet(style)
        self.setText(f"⚠ {text}" if is_problem and text else text)
        self.setVisible(bool(text))


def tooltip(text: str) -> str:
    """Return a tooltip that wraps, and shows this text as it is."""
    return f"<p>{html.escape(text)}</p>" if text else ""


def button(text: str, tip: str, action: Callable[[], object]) -> QPushButton:
    """Return a button that calls `action`."""
    made = QPushButton(text)
    made.setToolTip(tooltip(tip))
    made.clicked.connect(lambda: action())
    return made


def set_highlighted(control: QPushButton, is_highlighted: bool) -> None:
    """Colour a button as the one to press next, or return it to the theme's colours."""
    style = _HIGHLIGHT_STYLE if is_highlighted else ""
    if style != control.styleSheet():
        control.setStyleSheet(style)


def length_box(value: float, least: float, most: float, tip: str) -> QDoubleSpinBox:
    """Return a field for a length in µm."""
    box = ignoring_wheel(QDoubleSpinBox())
    box.setRange(least, most)
    box.setValue(value)
    box.setSuffix(" µm")
    box.setFixedWidth(124)
    box.setKeyboardTracking(False)
    box.setToolTip(tooltip(tip))
    return box


def count_box(value: int, least: int, most: int, tip: str) -> QSpinBox:
    """Return a field for a whole number."""
    box = ignoring_wheel(QSpinBox())
    box.setRange(least, most)
    box.setValue(value)
    box.setKeyboardTracking(False)
    box.setToolTip(tooltip(tip))
    return box


def exposure_box(tip: str) -> QDoubleSpinBox:
    """Return a field for an exposure in ms, which reports a value only once it is typed whole."""
    box = ignoring_wheel(QDoubleSpinBox())
    box.setRange(0.01, _LONGEST_EXPOSURE_MS)
    box.setSuffix(" ms")
    box.setKeyboardTracking(False)
    box.setToolTip(tooltip(tip))
    return box


def show_value(box: QDoubleSpinBox, value: float) -> None:
    """Show a number in a field, which does not report that as an edit."""
    with QSignalBlocker(box):
        box.setValue(value)


def holding(layout: QLayout) -> QWidget:
    """Return a widget that holds a row or a column, so that it can be hidden."""
    holder = QWidget()
    holder.setLayout(layout)
    return holder


def combo(tip: str) -> QComboBox:
    """Return an empty combo box that long names do not widen."""
    made = QComboBox()
    made.setToolTip(tooltip(tip))
    made.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    made.setMinimumContentsLength(3)
    return ignoring_wheel(made)


def fill(box: QComboBox, items: list[tuple[str, object]], current: int) -> None:
    """Give a combo box these texts and values, unless it has them already."""
    if [(box.itemText(i), box.itemData(i)) for i in range(box.count())] != items:
        box.clear()
        for text, value in items:
            box.addItem(text, value)
    box.setCurrentIndex(current)


def row(*parts: QWidget | QLayout | str, stretch: QObject | None = None) -> QHBoxLayout:
    """Return a row of widgets, layouts and labels, in which `stretch` takes the spare room."""
    return _filled(QHBoxLayout(), parts, stretch)


def column(*parts: QWidget | QLayout | str, stretch: QObject | None = None) -> QVBoxLayout:
    """Return a column, as `row` does a row."""
    return _filled(QVBoxLayout(), parts, stretch)


def form(fields: Mapping[str, QWidget | QLayout]) -> QVBoxLayout:
    """Return a row for each field, after its label. The fields of all such forms line up."""
    rows = []
    for name, field in fields.items():
        rows.append(row(label := Text(name, wrap=False), field, stretch=field))
        label.setMinimumWidth(_LABEL_PX)
    return column(*rows)


def _filled[L: QBoxLayout](
    layout: L, parts: Iterable[QWidget | QLayout | str], stretch: QObject | None
) -> L:
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for part in parts:
        if isinstance(part, QLayout):
            layout.addLayout(part, int(part is stretch))
        else:
            made = Text(part, wrap=False) if isinstance(part, str) else part
            layout.addWidget(made, int(made is stretch))
    return layout


def set_count[W: QWidget](
    widgets: list[W], count: int, layout: QLayout, make: Callable[[int], W]
) -> None:
    """Add or delete widgets at the end of a list and its layout. `make` gets the new index."""
    while len(widgets) > count:
        widgets[-1].hide()
        widgets.pop().deleteLater()
    while len(widgets) < count:
        widgets.append(make(len(widgets)))
        layout.addWidget(widgets[-1])


def heading(text: str) -> Text:
    """Return a section's title."""
    made = Text(text, wrap=False)
    made.setStyleSheet("font-weight: bold; padding-top: 3px;")
    return made


def ignoring_wheel[W: QWidget](widget: W) -> W:
    """Make a field ignore the mouse wheel, so that scrolling the dock cannot change it.

    A field for a number also takes a comma or a point for the decimal sign. Qt would drop the
    one that the locale does not use, and so read "0,25" as 25.
    """
    widget.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
    QObject.installEventFilter(widget, _FIELD_FILTER)
    return widget


class _FieldFilter(QObject):
    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:  # noqa: N802
        if isinstance(event, QKeyEvent) and isinstance(watched, QDoubleSpinBox):
            is_sign = event.type() == QEvent.Type.KeyPress and event.text() in (",", ".")
            if is_sign and (editor := watched.findChild(QLineEdit)):
                editor.insert(watched.locale().decimalPoint())
                return True
        elif event is not None and event.type() == QEvent.Type.Wheel:
            event.ignore()
            return True
        return False


_FIELD_FILTER = _FieldFilter()
