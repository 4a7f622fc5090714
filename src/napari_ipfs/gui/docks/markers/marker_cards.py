"""A card for each marker: its picture, its sharpness curve and the verdict on it."""

from functools import partial

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtGui import QPixmap
from qtpy.QtWidgets import QLabel, QLineEdit, QWidget

from napari_ipfs.gui.widgets.basic import set_enabled, set_visible

import pyqtgraph as pg  # isort: skip  (after qtpy, which chooses the Qt binding)

from napari_ipfs.experiment import Marker
from napari_ipfs.gui.controllers.labels import with_labels
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.markers.actions import MarkerActions
from napari_ipfs.gui.docks.steps import marker_objection
from napari_ipfs.gui.widgets.basic import Text, button, column, row, set_count, tooltip
from napari_ipfs.gui.widgets.pictures import thumbnail
from napari_ipfs.gui.widgets.plots import StaticPlot
from napari_ipfs.tracking import MarkerCheck

_SIDE = 56


class MarkerCards(QWidget):
    """The list of markers."""

    def __init__(self, session: Session, actions: MarkerActions) -> None:
        super().__init__()
        self._session, self._actions = session, actions
        self.cards: list[MarkerCard] = []
        self._layout = column()
        self.setLayout(self._layout)
        session.watch(self._show)

    def _show(self) -> None:
        markers = self._session.setup.draft.markers
        make = partial(MarkerCard, self._session, self._actions)
        set_count(self.cards, len(markers), self._layout, make)
        for card, marker in zip(self.cards, markers, strict=True):
            card.show_marker(marker)


class MarkerCard(QWidget):
    """The card of the marker with this index."""

    def __init__(self, session: Session, actions: MarkerActions, index: int) -> None:
        super().__init__()
        self._session, self._actions, self._index = session, actions, index
        self._shown: tuple[Marker, MarkerCheck | None] | None = None
        self._better_ms: float | None = None
        self.thumbnail = QLabel()
        self.thumbnail.setFixedSize(_SIDE, _SIDE)
        self.curve = SharpnessCurve()
        self.name = QLineEdit()
        self.name.setPlaceholderText(f"Marker {index}")
        self.name.editingFinished.connect(self._rename)
        self.verdict = Text()
        self.go_button = button("Go to", "Move to it.", partial(actions.go_to_marker, index))
        self.check_button = button("Check", "Scan it again.", partial(actions.check, index))
        self.remove_button = button("Remove", "Do not follow this marker.", self._remove)
        self.exposure_button = button("", "Change the markers' exposure.", self._use_exposure)
        beside = column(self.name, row(self.go_button, self.check_button, self.remove_button))
        verdict = row(self.verdict, self.exposure_button, stretch=self.verdict)
        self.setLayout(column(row(self.thumbnail, self.curve, beside, stretch=beside), verdict))

    def show_marker(self, marker: Marker) -> None:
        """Show this marker, and enable the buttons that can be used."""
        session = self._session
        self.go_button.setEnabled(session.state.can_use_devices)
        editing = self.name, self.check_button, self.remove_button, self.exposure_button
        set_enabled(session.state.can_set_up, *editing)
        check = session.setup.check_of(marker)
        self._show_verdict(marker, check)
        if self._shown and self._shown[0] == marker and self._shown[1] is check:
            return
        self._shown = marker, check
        self.name.setText(marker.name or "")
        self.name.setToolTip(tooltip(f"X {marker.x:.1f}, Y {marker.y:.1f}, Z {marker.z:.2f} µm"))
        self.thumbnail.setPixmap(thumbnail(check.thumbnail, _SIDE) if check else QPixmap())
        self.curve.show_check(check)
        set_visible(check is not None, self.thumbnail, self.curve)
        self._better_ms = check.suggested_exposure_ms if check else None
        self.exposure_button.setVisible(self._better_ms is not None)
        self.exposure_button.setText(f"Use {self._better_ms or 0:g} ms")

    def _show_verdict(self, marker: Marker, check: MarkerCheck | None) -> None:
        if objection := marker_objection(self._session, marker):
            self.verdict.set_message(f"{marker.label(self._index)} {objection}", is_problem=True)
        elif check is None:
            self.verdict.set_message("Not checked yet. It will be before the run starts.")
        else:
            mark = "✓ " if check.good else ""
            self.verdict.set_message(mark + with_labels(check.message), is_problem=not check.good)

    def _rename(self) -> None:
        setup, name = self._session.setup, self.name.text().strip() or None
        if self._shown and name != self._shown[0].name and self.name.isEnabled():
            renamed = self._shown[0].model_copy(update={"name": name})
            setup.draft = setup.draft.with_marker(self._index, renamed)

    def _remove(self) -> None:
        setup = self._session.setup
        label = setup.draft.markers[self._index].label(self._index)
        self._session.change(setup.draft.with_marker(self._index, None), f"{label} was removed.")

    def _use_exposure(self) -> None:
        if self._better_ms is not None:
            self._actions.use_exposure(self._index, self._better_ms)


class SharpnessCurve(StaticPlot):
    """Sharpness against Z, with a line at the focus."""

    def __init__(self) -> None:
        line = pg.PlotCurveItem(pen=pg.mkPen("#2f8fe0", width=1.5), antialias=True)
        focus = pg.InfiniteLine(pen=pg.mkPen("#d98e00", style=Qt.PenStyle.DashLine))
        super().__init__(focus, line)
        self._line, self._focus = line, focus
        self.setFixedSize(_SIDE * 3 // 2, _SIDE)
        self.points = np.empty((0, 2))

    def show_check(self, check: MarkerCheck | None) -> None:
        """Draw this check's curve."""
        points = np.array(sorted(check.curve) if check else ()).reshape(-1, 2)
        self.points = points[np.isfinite(points).all(axis=1)]
        self._line.setData(*self.points.T)
        focus_um = check.z_focus_um if check else None
        self._focus.setVisible(focus_um is not None)
        self._focus.setPos(focus_um or 0.0)
        if len(self.points):
            low, high = self.points[[0, -1], 0]
            self.setToolTip(tooltip(f"Sharpness against Z, from {low:.1f} to {high:.1f} µm."))
