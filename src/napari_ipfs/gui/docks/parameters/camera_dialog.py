"""The part of the camera that is read, and the binning of each channel."""

from dataclasses import replace

from qtpy.QtWidgets import QFormLayout, QSpinBox

from napari_ipfs.acquisition import ManualControl
from napari_ipfs.experiment.draft import Box, Draft
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.widgets.basic import Text, combo, count_box, fill, row
from napari_ipfs.gui.widgets.dialogs import Question
from napari_ipfs.gui.workers.job_queue import action

_TEXT = (
    "A smaller region saves disk space. Binning makes a dim channel brighter, so that it needs "
    "less light, and shows less detail."
)
_SMALLEST_SIDE_PX = 64
_GRID_PX = 16  # many cameras round a region, and any binning must divide it


class CameraDialog(Question):
    """The region lies in the middle of the image, so that the positions stay in view."""

    def __init__(self, session: Session, camera: Box, binnings: list[int]) -> None:
        super().__init__(session.window, "Camera", _TEXT, "Apply")
        self._draft, self._camera, frame = session.setup.draft, camera, session.setup.frame
        assert frame is not None
        self._own_binning, self._sides_before = frame.binning, frame.shape[::-1]
        self.sides = [
            count_box(side, min(_SMALLEST_SIDE_PX, most), most, "In pixels of the camera.")
            for side, most in zip(self._sides_before, camera[2:], strict=True)
        ]
        self.binning = {
            channel.config: combo("How many pixels are joined into one.")
            for channel in self._draft.sequence.channels
        }
        form = QFormLayout()
        form.addRow("Region, width × height", row(*self.sides))
        for side in self.sides:
            side.setSingleStep(_GRID_PX)
        for name, box in self.binning.items():
            chosen = (self._draft.binning or {}).get(name, frame.binning)
            factors = sorted({chosen, *(each for each in binnings if each % frame.binning == 0)})
            fill(box, [(f"{each} × {each}", each) for each in factors], factors.index(chosen))
            form.addRow(Text(f"Binning in {name}", wrap=False), box)
        self.body.addLayout(form)

    @property
    def draft(self) -> Draft:
        """The draft with what the dialog shows."""
        factors = {name: box.currentData() for name, box in self.binning.items()}
        binning = {name: factor for name, factor in factors.items() if factor != self._own_binning}
        draft = replace(self._draft, binning=binning or None)
        if tuple(side.value() for side in self.sides) == self._sides_before:
            return draft
        (x, width), (y, height) = map(_centred, self.sides, self._camera[:2], strict=True)
        return draft.with_camera_region((x, y, width, height), self._camera)


def _centred(side: QSpinBox, start: int) -> tuple[int, int]:
    """Return the first pixel and the length of the region along one axis."""
    if side.value() == side.maximum():
        return start, side.value()
    length = side.value() // _GRID_PX * _GRID_PX
    return start + (side.maximum() - length) // (2 * _GRID_PX) * _GRID_PX, length


@action
async def edit_camera(session: Session) -> None:
    """Ask the camera what it offers, and then ask the user."""
    refuse = session.refusal("The camera cannot be read")
    choices = await session.devices.run("Reading the camera…", ManualControl.camera_choices, refuse)
    if (dialog := CameraDialog(session, *choices)).ask():
        session.change(dialog.draft, "The camera's settings were changed.")
        session.live.refresh()
