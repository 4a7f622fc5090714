"""Small widgets that show users' text as text. Qt would take a name like <b>é for markup."""

import html
from collections.abc import Callable, Iterable, Mapping

from qtpy.QtCore import QEvent, QObject, QSignalBlocker, Qt
from qtpy.QtGui import QKeyEvent
from qtpy.QtWidgets import (
    QBoxLayout,
    QComboBox,
    QDoubleSpinBox,
    QFrame,
    QHBoxLayout,
    QLabel,
    QLayout,
    QLineEdit,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QSpinBox,
    QVBoxLayout,
    QWidget,
)

Part = QWidget | QLayout | str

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
        set_style(self, _PROBLEM_STYLE if is_problem else "")
        self.setText(f"⚠ {text}" if is_problem and text else text)
        self.setVisible(bool(text))


def shorten(text: str, most: int) -> str:
    """Return a user's text on one line of at most `most` characters."""
    line = " ".join(text.split())
    return line if len(line) <= most else line[: most - 1] + "…"


def tooltip(text: str) -> str:
    """Return a tooltip that wraps, and shows this text as it is."""
    return f"<p>{html.escape(text)}</p>" if text else ""


def problem(text: str) -> Text:
    """Return a label that shows a problem."""
    label = Text(f"⚠ {text}")  # showing it before it has a parent would open a window
    set_style(label, _PROBLEM_STYLE)
    return label


def with_tip[W: QWidget](widget: W, tip: str) -> W:
    """Give a widget a tooltip in plain text, and return it."""
    widget.setToolTip(tooltip(tip))
    return widget


def button(text: str, tip: str, action: Callable[[], object]) -> QPushButton:
    """Return a button that calls `action`."""
    made = with_tip(QPushButton(text), tip)
    made.clicked.connect(lambda: action())
    return made


def set_enabled(is_enabled: bool, *widgets: QWidget) -> None:
    """Enable or disable several widgets."""
    for widget in widgets:
        widget.setEnabled(is_enabled)


def set_visible(is_visible: bool, *widgets: QWidget) -> None:
    """Show or hide several widgets."""
    for widget in widgets:
        widget.setVisible(is_visible)


def set_style(widget: QWidget, style: str) -> None:
    """Set a style sheet unless the widget has it, because Qt would lay it out again."""
    if style != widget.styleSheet():
        widget.setStyleSheet(style)


def set_highlighted(control: QPushButton, is_highlighted: bool) -> None:
    """Colour a button as the one to press next, or return it to the theme's colours."""
    set_style(control, _HIGHLIGHT_STYLE if is_highlighted else "")


def number_box(least: float, most: float, suffix: str, tip: str) -> QDoubleSpinBox:
    """Return a field for a number, which reports a value only once it is typed whole."""
    box = ignoring_wheel(with_tip(QDoubleSpinBox(), tip))
    box.setRange(least, most)
    box.setSuffix(suffix)
    box.setKeyboardTracking(False)
    return box


def length_box(value: float, least: float, most: float, tip: str) -> QDoubleSpinBox:
    """Return a field for a length in µm."""
    box = number_box(least, most, " µm", tip)
    box.setValue(value)
    box.setFixedWidth(124)
    return box


def count_box(value: int, least: int, most: int, tip: str) -> QSpinBox:
    """Return a field for a whole number."""
    box = ignoring_wheel(with_tip(QSpinBox(), tip))
    box.setRange(least, most)
    box.setValue(value)
    box.setKeyboardTracking(False)
    return box


def exposure_box(tip: str) -> QDoubleSpinBox:
    """Return a field for an exposure in ms."""
    return number_box(0.01, _LONGEST_EXPOSURE_MS, " ms", tip)


def show_value(box: QDoubleSpinBox, value: float) -> None:
    """Show a number in a field, which does not report that as an edit."""
    with QSignalBlocker(box):
        box.setValue(value)


def holding(layout: QLayout) -> QWidget:
    """Return a widget that holds a row or a column, so that it can be hidden."""
    holder = QWidget()
    holder.setLayout(layout)
    return holder


def scrolling(page: QWidget) -> QScrollArea:
    """Return an area with no frame, in which a page scrolls if it does not fit."""
    area = QScrollArea()
    area.setWidgetResizable(True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    area.setWidget(page)
    return area


def combo(tip: str) -> QComboBox:
    """Return an empty combo box that long names do not widen."""
    made = with_tip(QComboBox(), tip)
    made.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    made.setMinimumContentsLength(3)
    return ignoring_wheel(made)


def fill(box: QComboBox, choices: Iterable[str | tuple[str, object]], current: int) -> None:
    """Give a combo box these texts, with or without values, unless it has them already."""
    items = [(each, None) if isinstance(each, str) else each for each in choices]
    if [(box.itemText(i), box.itemData(i)) for i in range(box.count())] != items:
        box.clear()
        for text, value in items:
            box.addItem(text, value)
    box.setCurrentIndex(current)


def row(*parts: Part, stretch: QObject | None = None) -> QHBoxLayout:
    """Return a row of widgets, layouts and labels, in which `stretch` takes the spare room."""
    return _filled(QHBoxLayout(), parts, stretch)


def column(*parts: Part, stretch: QObject | None = None) -> QVBoxLayout:
    """Return a column, as `row` does a row."""
    return _filled(QVBoxLayout(), parts, stretch)


def form(fields: Mapping[str, QWidget | QLayout]) -> QVBoxLayout:
    """Return a row for each field, after its label. The fields of all such forms line up."""
    rows = []
    for name, field in fields.items():
        rows.append(row(label := Text(name, wrap=False), field, stretch=field))
        label.setMinimumWidth(_LABEL_PX)
    return column(*rows)


def add_to(layout: QBoxLayout, *parts: Part, stretch: QObject | None = None) -> None:
    """Add widgets, layouts and labels to a row or a column."""
    for part in parts:
        if isinstance(part, QLayout):
            layout.addLayout(part, int(part is stretch))
        else:
            made = Text(part, wrap=False) if isinstance(part, str) else part
            layout.addWidget(made, int(made is stretch))


def _filled[L: QBoxLayout](layout: L, parts: Iterable[Part], stretch: QObject | None) -> L:
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    add_to(layout, *parts, stretch=stretch)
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
