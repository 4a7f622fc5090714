"""Arrays as pictures for labels and tables."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage, QPixmap


def to_pixmap(pixels: NDArray[np.uint8]) -> QPixmap:
    """Return a grey or RGB picture as it is."""
    height, width = pixels.shape[:2]
    kind = QImage.Format.Format_RGB888 if pixels.ndim == 3 else QImage.Format.Format_Grayscale8
    content = pixels.tobytes()  # QImage does not own it
    return QPixmap.fromImage(QImage(content, width, height, len(content) // height, kind).copy())


def thumbnail(image: NDArray[Any], side_px: int) -> QPixmap:
    """Return a grey or RGB frame at full contrast, scaled to fit a square."""
    levels = np.nan_to_num(image.astype(np.float32))
    pixels = 255 * (levels - levels.min()) / max(float(np.ptp(levels)), 1e-9)
    return to_pixmap(pixels.astype(np.uint8)).scaled(
        side_px,
        side_px,
        Qt.AspectRatioMode.KeepAspectRatio,
        Qt.TransformationMode.SmoothTransformation,
    )
