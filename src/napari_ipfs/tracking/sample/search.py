"""Finds the plane in which a sample is in focus, with no reference to compare it with."""

import math

from napari_ipfs.focus import sharpness
from napari_ipfs.focus.sample import FEWEST_PLANES, STEPS_PER_Z_RANGE, SampleProblem, Sweep
from napari_ipfs.tracking.protocol import MarkerImager

_BATCH_PLANES = 16  # which bounds the memory
# In units of z_range, which is about 2.5 depths of field.
_FOCUS_TOLERANCE = 0.5
_CHECK_REACH = 3.0


def search_frame_count(reach_um: float, z_range_um: float) -> int:
    """Return the most frames that `find_sample` takes."""
    return 2 * _steps_a_side(reach_um, z_range_um) + 2


def find_sample(
    imager: MarkerImager, expected_um: float, reach_um: float, z_range_um: float
) -> float | SampleProblem | None:
    """Sweep through Z, and return the Z of the sample or why none was found.

    Parameters
    ----------
    imager
        Images the position, and gives the limits of Z.
    expected_um, reach_um
        The middle of the sweep, and how far it goes each way.
    z_range_um
        The setting `z_range`, which gives the step.

    Returns
    -------
    float, SampleProblem or None
        None if the limits leave no room for a sweep.
    """
    low_um, high_um = imager.z_bounds
    # The planes go toward the sample, as a position is approached, so that backlash cancels.
    step_um = imager.toward_sample * z_range_um / STEPS_PER_Z_RANGE
    steps = _steps_a_side(min(reach_um, high_um - low_um), z_range_um)
    wanted_um = (expected_um + step * step_um for step in range(-steps, steps + 1))
    planes_um = [z for z in wanted_um if low_um <= z <= high_um]
    if len(planes_um) < FEWEST_PLANES:
        return None
    sweep = Sweep()
    for start in range(0, len(planes_um), _BATCH_PLANES):
        frames = list(imager.frames(planes_um[start : start + _BATCH_PLANES]))
        sweep.add([frame.image for frame in frames], [frame.z_um for frame in frames])
    peak = sweep.peak()
    if isinstance(peak, SampleProblem):
        return peak
    (again,) = imager.frames([peak.check_z_um])
    return peak.z_um if peak.is_confirmed_by(again.image) else SampleProblem.NOT_RECOGNISED


def sharper_z_um(imager: MarkerImager, z_um: float, z_range_um: float) -> float | None:
    """Return where the sample is in focus, if that is clearly not at `z_um`.

    To spare the cells, the sweep is made only if a plane above or below is sharper than `z_um`.
    """
    tolerance_um = _FOCUS_TOLERANCE * z_range_um
    planes_um = [z_um + side * imager.toward_sample * tolerance_um for side in (-1, 0, 1)]
    if max(imager.frames(planes_um), key=lambda frame: sharpness(frame.image)).z_um == z_um:
        return None
    found = find_sample(imager, z_um, _CHECK_REACH * z_range_um, z_range_um)
    return found if isinstance(found, float) and abs(found - z_um) > tolerance_um else None


def _steps_a_side(reach_um: float, z_range_um: float) -> int:
    return math.floor(round(reach_um / z_range_um * STEPS_PER_Z_RANGE, 6))
