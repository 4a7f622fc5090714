"""A field for a length of time."""

from qtpy.QtCore import Signal  # type: ignore[attr-defined]
from qtpy.QtWidgets import QWidget

from napari_ipfs.gui.widgets.basic import combo, fill, number_box, row, show_value

_UNITS_S = {"s": 1, "min": 60, "h": 3600}


class TimeField(QWidget):
    """A number and its unit."""

    edited = Signal()

    def __init__(self, tip: str) -> None:
        super().__init__()
        self.seconds = 0.0
        self.number, self.unit = number_box(0, 1e6, "", tip), combo(tip)
        fill(self.unit, _UNITS_S, list(_UNITS_S).index("min"))
        self.setLayout(row(self.number, self.unit, stretch=self.number))
        self.number.valueChanged.connect(self._edit)
        self.unit.activated.connect(self._edit)

    def show_seconds(self, seconds: float) -> None:
        """Show a time, in the largest unit that needs no rounding."""
        if seconds != self.seconds:
            self.seconds = seconds
            exact = [
                u for u, size in _UNITS_S.items() if seconds >= size and 2 * seconds % size == 0
            ]
            self.unit.setCurrentText(exact[-1] if exact else "s")
            show_value(self.number, seconds / _UNITS_S[self.unit.currentText()])

    def _edit(self) -> None:
        self.seconds = round(self.number.value() * _UNITS_S[self.unit.currentText()], 6)
        self.edited.emit()
