"""Photographs the demo."""

from pathlib import Path

import napari
from qtpy.QtTest import QTest

from napari_ipfs.gui.plugin.demo import start_demo


def take_screenshot(viewer: napari.Viewer, folder: Path, picture: Path, time_points: int) -> None:
    """Photograph the window once the demo has done this many time points."""
    session = start_demo(viewer, "colony", folder / "run", folder)
    running = session.running
    try:
        while session.state.status.time_points_done < time_points and not session.state.outcome:
            QTest.qWait(50)
        running.speed = 1
        QTest.qWait(3000)  # for the layers to catch up
        viewer.screenshot(picture, canvas_only=False, flash=False)
    finally:
        session.close()
