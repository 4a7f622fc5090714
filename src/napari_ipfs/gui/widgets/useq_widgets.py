"""pymmcore-widgets' editors, imported so that they work with PyQt5 too. This is slow to import."""

from qtpy import PYQT5, QtGui, QtWidgets

if PYQT5:  # pymmcore-widgets looks for this class where Qt 6 has it, and qtpy does not move it
    QtGui.QUndoStack = QtWidgets.QUndoStack  # type: ignore[misc]

from pymmcore_widgets.useq_widgets import MDASequenceWidget, WellPlateWidget

__all__ = ["MDASequenceWidget", "WellPlateWidget"]
