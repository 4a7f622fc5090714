"""Converts light to grey levels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ipfs.simulation.optics import Image
from napari_ipfs.simulation.scene import Scene, random_stream

FULL_WELL_ELECTRONS = 30_000.0
READ_NOISE_ELECTRONS = 6.6
_BLACK_LEVEL = 0.004  # of the full scale
_COLOUR_RESPONSE = {False: (1.0, 0.9, 0.65), True: (0.15, 1.0, 0.25)}  # by fluorescence


class Sensor:
    """A camera chip with noise, shading and dust. Its `roi` is in binned pixels."""

    def __init__(self, scene: Scene, seed: int, exposure_ms: float) -> None:
        self._scene = scene
        self.exposure_ms = exposure_ms
        self.binning = 1
        self.roi = self.whole
        self.saturation = 2**scene.bit_depth - 1
        self.dtype = np.dtype(np.uint8 if scene.bit_depth == 8 else np.uint16)
        self._response = _response(scene, random_stream(seed, "sensor"))

    @property
    def whole(self) -> tuple[int, int, int, int]:
        """The region that covers the chip."""
        rows, columns = (side // self.binning for side in self._scene.frame_shape)
        return 0, 0, columns, rows

    def read(
        self, electrons: Image, fluorescence: bool, random: np.random.Generator
    ) -> NDArray[Any]:
        """Digitise the charge that a perfect chip would hold."""
        (x, y, width, height), binning = self.roi, self.binning
        window = np.s_[y * binning : (y + height) * binning, x * binning : (x + width) * binning]
        signal = electrons[window]
        if self._response is not None:
            signal = signal * self._response[window]
        if binning > 1:  # averaged, so that an exposure suits every binning
            signal = signal.reshape(height, binning, width, binning).mean(axis=(1, 3))
        if self._scene.colour:
            signal = signal[..., None] * np.array(_COLOUR_RESPONSE[fluorescence], np.float32)
        if self._scene.noise:
            # With this much read noise, Poisson noise is practically Gaussian.
            spread = np.sqrt(signal + READ_NOISE_ELECTRONS**2) / binning
            signal = signal + spread * random.standard_normal(signal.shape, np.float32)
        levels = signal * (self.saturation / FULL_WELL_ELECTRONS)
        levels += _BLACK_LEVEL * self.saturation + 0.5
        frame = np.asarray(np.clip(levels, 0, self.saturation, out=levels), dtype=self.dtype)
        return frame << (16 - self._scene.bit_depth) if self._scene.scales_to_16_bits else frame


def _response(scene: Scene, random: np.random.Generator) -> Image | None:
    """Return the relative gain of each pixel, or None for a spotless chip."""
    if not (scene.shading or scene.fixed_pattern or scene.camera_dust):
        return None
    rows, columns = scene.frame_shape
    row, column = (axis.astype(np.float32) for axis in np.ogrid[:rows, :columns])
    off_axis = (row / rows - 0.42) ** 2 + (column / columns - 0.6) ** 2
    response = 1 - scene.shading * off_axis / off_axis.max()
    pattern = 0.9 * random.normal(size=(rows, columns)) + 0.44 * random.normal(size=columns)
    response *= np.maximum(1 + scene.fixed_pattern * pattern, 0)
    for _ in range(scene.camera_dust):
        y, x = random.integers((rows, columns))
        radius, depth = 1.5 * 6 ** random.random(), random.uniform(0.15, 0.6)
        near = np.s_[max(y - 20, 0) : y + 21], np.s_[max(x - 20, 0) : x + 21]
        distance = np.hypot(row[near[0]] - y, column[:, near[1]] - x)
        response[near] *= 1 - depth * np.exp(-((distance / radius) ** 4))
    return np.asarray(response, dtype=np.float32)
