"""The last question before a run: what it will cost, what looks wrong, and the preview."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QWidget

from napari_ipfs.gui.docks.calibration import CALIBRATE, CALIBRATE_TIP
from napari_ipfs.gui.widgets.basic import Text, column, holding, set_highlighted, tooltip
from napari_ipfs.gui.widgets.dialogs import Question
from napari_ipfs.gui.widgets.pictures import to_pixmap

PREVIEW, ALERTS = "Preview", "Set up alerts…"

_TIPS = {
    PREVIEW: "Take one frame of every position and channel, and check the frames.",
    CALIBRATE: CALIBRATE_TIP,
    ALERTS: "Get the run's warnings on your phone, by email or in a chat.",
}
_TEXT_WIDTH_PX = 500


class StartDialog(Question):
    """Its answer is one of the `offers`, another text to start the run, or None."""

    def __init__(
        self,
        parent: QWidget | None,
        facts: Sequence[str],
        warnings: Sequence[str],
        notes: Sequence[str],
        sheet: NDArray[np.uint8] | None,
        *,
        offers: Sequence[str],
        is_risky: bool,
    ) -> None:
        start = "Start anyway" if is_risky else "Start"
        super().__init__(parent, "Start the run?", "", start, *offers, is_risky=is_risky)
        for offer in offers:
            self.buttons[offer].setToolTip(tooltip(_TIPS[offer]))
        lines = column()
        for warning in warnings:
            lines.addWidget(line := Text())
            line.set_message(warning, is_problem=True)
        for note in filter(None, notes):
            lines.addWidget(Text(f"• {note}"))
        self.sheet = QLabel()
        if sheet is not None:
            self.sheet.setPixmap(to_pixmap(sheet))
            lines.addWidget(self.sheet, alignment=Qt.AlignmentFlag.AlignHCenter)
        lines.addWidget(Text("\n".join(facts)))
        lines.addStretch()
        self.add_page(holding(lines), max(_TEXT_WIDTH_PX, 0 if sheet is None else sheet.shape[1]))
        self.default.setFocus()
        set_highlighted(self.default, True)
