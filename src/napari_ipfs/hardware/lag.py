"""Finds by how many frames a camera's images lag behind its exposures.

Some drivers answer a snap with a frame that was already waiting. No reading shows that, so the
second of a few exposures is made brighter, and the frames show where it arrives.
"""

from collections.abc import Callable, Sequence

import numpy as np

Expose = Callable[[bool], Sequence[float]]
"""Makes a bright exposure or a dim one, and returns the mean level of each camera's image."""

DIM = 0.25
"""The length of a dim exposure, as a part of a bright one."""

_MOST_FRAMES = 10
_LEAST_RISE = 0.01  # of the level
_LEAST_RISE_LEVELS = 0.1


def pulse_delay(expose: Expose, levels: list[Sequence[float]] | None = None) -> int | None:
    """Return how many frames late one bright exposure arrives, or None if it cannot be seen.

    The levels of the frames are added to `levels`, which must be empty.
    """
    levels = [] if levels is None else levels
    delays: list[int | None] = [None]
    while None in delays and len(levels) < _MOST_FRAMES:
        levels.append(expose(len(levels) == 1))
        delays = [_delay_in(camera) for camera in zip(*levels, strict=True)]
    return max((delay for delay in delays if delay is not None), default=None)


def measure_lag(by_light: Expose | None, by_exposure: Expose) -> int | None:
    """Return the lag in frames, or None if the frames show nothing.

    Both kinds of pulse are needed. A driver may empty its queue when the exposure changes, or
    apply a new exposure late, and a slow lamp hides a pulse of light.
    """
    levels: list[Sequence[float]] = []
    delays = {by_light: pulse_delay(by_light, levels)} if by_light else {}
    if 0 in delays.values() and all(map(_is_prompt, zip(*levels, by_exposure(False), strict=True))):
        return 0
    delays[by_exposure] = pulse_delay(by_exposure)
    if set(delays.values()) == {None}:  # the lamp has had more time by now
        delays[by_exposure] = pulse_delay(by_exposure)
    seen = {expose: delay for expose, delay in delays.items() if delay is not None}
    if not seen:
        return None
    latest = max(seen, key=seen.__getitem__)
    lag = seen.pop(latest)
    if not lag or lag in seen.values():
        return lag
    # One faulty frame must not double every exposure of a run.
    again = pulse_delay(latest)
    return max(lag, again) if again else max(seen.values(), default=0)


def _is_prompt(levels: Sequence[float]) -> bool:
    """Tell whether a pulse of light came at once, and so did a dim exposure after it."""
    dark, bright, *later, dim = levels
    share, *errors = ((level - dark) / max(bright - dark, 1e-9) for level in (dim, *later))
    return abs(share - DIM) < 0.1 and max(map(abs, errors)) < 0.02


def _delay_in(levels: Sequence[float]) -> int | None:
    """Return the delay, if the levels rise, fall at once and then stay."""
    if len(steps := np.diff(levels)) < 3:
        return None
    delay = int(steps.argmax())
    rise, *later = steps[delay:].tolist()
    if len(later) < 2 or rise < _LEAST_RISE * levels[delay + 1] + _LEAST_RISE_LEVELS:
        return None
    return delay if later[0] < -rise / 2 and max(map(abs, later[1:])) < rise / 3 else None
