"""Finds how the camera is turned, mirrored and scaled against the XY stage.

The lock measures this while it learns a marker. Otherwise five frames do: one to each side of a
place, and one at the place. Both ways end in `fit_stage_map`.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage, signal

from napari_ipfs.experiment import FocusSettings, Marker
from napari_ipfs.focus import Floats, Image, bin_pixels
from napari_ipfs.focus.arrays import parabola_vertex
from napari_ipfs.focus.lock import StageMap, fit_stage_map
from napari_ipfs.hardware import ChannelSetup, DeviceFault, Microscope
from napari_ipfs.tracking.marker_imager import MicroscopeImager
from napari_ipfs.tracking.protocol import MarkerImager

_logger = logging.getLogger(__name__)

_SIDES = np.array([(1, 0), (0, 1), (-1, 0), (0, -1), (0, 0)], dtype=float)
_MOVE_IN_FRAMES = 1 / 6
# Without a pixel size these are tried in turn. The last also bounds any other move.
_MOVES_UM = (10.0, 2.5, 40.0)
_LARGEST_ERROR = 0.1  # of the scale. Chance matches give errors near 1.
_LARGEST_ANISOTROPY = 1.3  # pixels are square, so both axes of the stage must give one scale
_SIDE = 256
_MOST_SITES = 3


def map_stage(
    microscope: Microscope,
    focus: FocusSettings,
    setup: ChannelSetup,
    sites: Sequence[Marker],
    learnt: Sequence[StageMap],
    before_frame: Callable[[], None] = lambda: None,
) -> StageMap | None:
    """Return the map for the frames of a channel, or None if it cannot be measured.

    The marker's light is preferred, because it spares the sample. The channel's own light is used
    only if the samples are followed, and the marker's light shows nothing or has another camera.

    Parameters
    ----------
    sites
        Places with something in focus, in the order to try them.
    learnt
        The maps that the lock has measured, in the marker's light.
    """
    if not microscope.drives.xy_stage:
        return None
    marker_setup = ChannelSetup.for_markers(focus.channel)
    setups = []
    if _camera(microscope, setup) == _camera(microscope, marker_setup):
        setups.append(marker_setup)
        if whole := [each for each in learnt if each.directions == 2]:
            best = min(whole, key=lambda each: each.relative_error)
            return replace(best, frame_shape=microscope.light_path.frame_format(marker_setup).shape)
    if focus.follow_sample and setup not in setups:
        setups.append(setup)
    for site in sites[: _MOST_SITES if focus.follow_sample else 1]:
        for each in setups:
            frame = microscope.light_path.frame_format(each)
            field_um = frame.pixel_size_um and frame.pixel_size_um * min(frame.shape)
            imager = MicroscopeImager(
                microscope, site, focus, before_frame=before_frame, setup=each
            )
            try:
                if found := measure_stage_map(imager, site.z, field_um):
                    return found
            except DeviceFault as fault:
                _logger.warning("The camera was not measured against the stage: %s", fault)
    return None


def measure_stage_map(imager: MarkerImager, z_um: float, field_um: float | None) -> StageMap | None:
    """Measure the map at one place. Return None unless the image follows both axes of the stage.

    `field_um` is the side of the field of view, if it is known. It only chooses the size of the
    moves, which is at most 40 µm.
    """
    moves_um = [min(_MOVE_IN_FRAMES * field_um, max(_MOVES_UM))] if field_um else _MOVES_UM
    for move_um in moves_um:
        offsets_um = move_um * _SIDES
        images = [frame.image for x, y in offsets_um for frame in imager.frames([z_um], (x, y))]
        if len(images) < len(offsets_um):
            return None
        shifts_px = _shifts_from_last_px(images)
        found = fit_stage_map(np.zeros(len(images)), offsets_um, shifts_px, np.eye(2))
        is_square = found.directions == 2 and np.linalg.cond(found.px_per_um) < _LARGEST_ANISOTROPY
        if is_square and found.relative_error < _LARGEST_ERROR:
            return replace(found, frame_shape=images[0].shape)
    return None


def _camera(microscope: Microscope, setup: ChannelSetup) -> str:
    """Select a channel, and return the name of its camera."""
    microscope.light_path.select(setup)
    return microscope.core.getCameraDevice()


def _shifts_from_last_px(images: Sequence[Image]) -> Floats:
    """Return how far the content of each image lies from that of the last one."""
    binning = max(min(images[0].shape) // _SIDE, 1)
    small = np.nan_to_num([bin_pixels(image, binning) for image in images], posinf=0, neginf=0)
    fine, broad = (ndimage.gaussian_filter(small, sigma, axes=(1, 2)) for sigma in (1, 4))
    detail = fine - broad
    # Dust and shading are the same in every frame, and would pull each shift to zero.
    detail -= np.median(detail, axis=0)
    shifts = []
    for each in detail:
        score = signal.correlate(each, detail[-1], method="fft")
        inner = score[1:-1, 1:-1]
        row, column = np.add(np.unravel_index(inner.argmax(), inner.shape), 1)
        near = np.arange(-1, 2)
        down = parabola_vertex(row + near, score[row + near, column]).x
        right = parabola_vertex(column + near, score[row, column + near]).x
        shifts.append(np.subtract((down, right), each.shape) + 1)
    return binning * np.array(shifts)
