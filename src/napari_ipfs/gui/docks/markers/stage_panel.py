"""Stage and focus controls."""

from functools import partial

from qtpy.QtWidgets import QPushButton, QWidget

from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.limits_dialog import describe_limits, review_limits
from napari_ipfs.gui.docks.markers.actions import MarkerActions
from napari_ipfs.gui.docks.steps import Step
from napari_ipfs.gui.widgets.basic import (
    Text,
    button,
    column,
    holding,
    length_box,
    row,
)


class StagePanel(QWidget):
    """The stage controls. Those of pymmcore-widgets are not used: they ignore the Z limits."""

    def __init__(self, session: Session, actions: MarkerActions) -> None:
        super().__init__()
        self._session, self._actions = session, actions
        self.xy_step = length_box(20, 0.1, 10_000, "How far a press moves X or Y.")
        self.z_step = length_box(2, 0.01, 100, "How far a press moves Z.")
        self.steps: dict[str, QPushButton] = {}
        for axis, name in enumerate("XYZ"):
            for sign, symbol, word in ((-1, "−", "Lower"), (1, "+", "Raise")):
                move = partial(self._step, axis, sign)
                self.steps[name + symbol] = button(name + symbol, f"{word} {name} by a step.", move)
        self.limits_button = button(
            "Limits…", "Review how far the objective may go.", partial(review_limits, session)
        )
        self.reading, self.limits = Text(), Text()
        x_less, x_more, y_less, y_more, z_less, z_more = self.steps.values()
        sideways, focus = row(x_less, x_more, y_less, y_more), row(z_less, z_more)
        self._limits_row = holding(row(self.limits, self.limits_button, stretch=self.limits))
        self.setLayout(
            column(
                self.reading,
                row(sideways, "by", self.xy_step, stretch=sideways),
                row(focus, "by", self.z_step, stretch=focus),
                self._limits_row,
            )
        )
        session.watch(self._show)

    def show_step(self, step: Step) -> None:
        """Show the controls that a step needs."""
        self.setVisible(step is not Step.MICROSCOPE)
        self._limits_row.setVisible(step is Step.SAMPLE)

    def _show(self) -> None:
        state, limits = self._session.state, self._session.setup.limits
        for control in self.steps.values():
            control.setEnabled(state.can_use_devices)
        self.limits_button.setEnabled(state.can_set_up)
        if state.is_used_by_run:
            self.reading.setText("The run is moving the stage.")
        elif place := state.place:
            self.reading.setText(f"X {place.x:.1f}    Y {place.y:.1f}    Z {place.z:.2f} µm")
        else:
            self.reading.setText("The stage has not been read yet.")
        self.limits.setText(describe_limits(limits))
        for symbol, direction in (("+", "up"), ("−", "down")):
            way = "toward" if limits and limits.toward_sample == direction else "away from"
            self.steps[f"Z{symbol}"].setText(
                f"Z{symbol} {way.split()[0]}" if limits else f"Z{symbol}"
            )
            if limits:
                self.steps[f"Z{symbol}"].setToolTip(f"Move the objective {way} the sample.")

    def _step(self, axis: int, sign: int) -> None:
        move = [0.0, 0.0, 0.0]
        move[axis] = sign * (self.z_step if axis == 2 else self.xy_step).value()
        self._actions.step(*move)
