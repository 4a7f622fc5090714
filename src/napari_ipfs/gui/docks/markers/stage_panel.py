"""Stage and focus controls."""

from functools import partial

from qtpy.QtWidgets import QPushButton, QWidget

from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.limits_dialog import LimitsRow
from napari_ipfs.gui.docks.moves import move
from napari_ipfs.gui.docks.steps import Step
from napari_ipfs.gui.widgets.basic import Text, button, column, length_box, row, set_enabled
from napari_ipfs.gui.workers.job_queue import action


class StagePanel(QWidget):
    """The stage controls. Those of pymmcore-widgets are not used: they ignore the Z limits."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.xy_step = length_box(20, 0.1, 10_000, "How far a press moves X or Y.")
        self.z_step = length_box(2, 0.01, 100, "How far a press moves Z.")
        self.steps: dict[str, QPushButton] = {}
        for axis, name in enumerate("XYZ"):
            for sign, symbol, word in ((-1, "−", "Lower"), (1, "+", "Raise")):
                step = partial(self._step, axis, sign)
                self.steps[name + symbol] = button(name + symbol, f"{word} {name} by a step.", step)
        self.reading, self._limits_row = Text(), LimitsRow(session)
        x_less, x_more, y_less, y_more, z_less, z_more = self.steps.values()
        sideways, focus = row(x_less, x_more, y_less, y_more), row(z_less, z_more)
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
        set_enabled(state.can_use_devices, *self.steps.values())
        if state.is_used_by_run:
            self.reading.setText("The run is moving the stage.")
        elif place := state.place:
            self.reading.setText(f"X {place.x:.1f}    Y {place.y:.1f}    Z {place.z:.2f} µm")
        else:
            self.reading.setText("The stage has not been read yet.")
        for name, direction in (("Z+", "up"), ("Z−", "down")):
            is_toward = limits and limits.toward_sample == direction
            word, way = ("toward", "toward") if is_toward else ("away", "away from")
            self.steps[name].setText(f"{name} {word}" if limits else name)
            if limits:
                self.steps[name].setToolTip(f"Move the objective {way} the sample.")

    @action
    async def _step(self, axis: int, sign: int) -> None:
        by_um = [0.0, 0.0, 0.0]
        by_um[axis] = sign * (self.z_step if axis == 2 else self.xy_step).value()
        await move(self._session, "Moving…", lambda control, _: control.step(*by_um))
