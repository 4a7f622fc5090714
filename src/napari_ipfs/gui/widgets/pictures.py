"""Pictures for labels and tables: of arrays, and of icons from an installed font."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from fonticon_mdi6 import MDI6  # type: ignore[import-untyped]
from numpy.typing import NDArray
from qtpy.QtCore import Qt
from qtpy.QtGui import QIcon, QImage, QPixmap
from superqt.fonticon import icon
from superqt.iconify import QIconifyIcon

_GREY = "#8a8f98"  # readable in both themes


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


def glyph(name: str, colour: str = _GREY, size: int = 48) -> QPixmap:
    """Return a Material Design icon, by a name such as "lock-open". It needs no network."""
    key = getattr(MDI6, name.replace("-", "_"), MDI6.circle_small)
    return icon(key, color=colour).pixmap(size, size)


@contextmanager
def offline_icons() -> Iterator[None]:
    """Draw pymmcore-widgets' icons from the font while the block runs.

    It would download each one as it is needed, and offline freeze the window until each request
    timed out. It has no setting for this.
    """

    def add_glyph(self: QIcon, *key: str, color: str | None = None, **_: Any) -> QIcon:
        self.addPixmap(glyph(key[-1].rpartition(":")[2], color or _GREY))
        return self

    download = QIconifyIcon.addKey
    QIconifyIcon.addKey = add_glyph  # type: ignore[method-assign,assignment]
    try:
        yield
    finally:
        QIconifyIcon.addKey = download  # type: ignore[method-assign]
