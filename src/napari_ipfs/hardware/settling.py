"""Finds the settling time of a quantity after a change, such as that of a slow halogen lamp."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pymmcore_plus import CMMCorePlus

from napari_ipfs.hardware.camera import Camera, mean_level
from napari_ipfs.hardware.retry import RetryPolicy
from napari_ipfs.notices import NoticeKind, Notifier

_MARGIN = 1.25
_QUICK_TIMES_S = (0, 0.2, 0.5)
_TIMES_S = (0, 0.1, 0.2, 0.3, 0.45, 0.7, 1, 1.5, 2.2, 3, 4.5, 6.5, 9, 13, 18)
_LEAST_WATCH_S = 3.0
# A filament that is still hot comes up faster than it will after an interval.
_QUICK_DARK_S = 0.3
_DARK_S = 2.0
_FINAL_FRAMES = 6
_SUSPICIOUS_CHANGE = 0.08
_SETTLED_CHANGE = 0.015


class Settling(NamedTuple):
    """How a quantity approached its final value."""

    times_s: tuple[float, ...]
    deviations: tuple[float, ...]
    """From the final value."""
    tolerance: float
    time_s: float
    """The wait after which it is within the tolerance, with a margin."""


def settling_of(
    times_s: Sequence[float], deviations: Sequence[float], tolerance: float, in_a_row: int = 3
) -> Settling:
    """Find the first of several samples in a row that are within the tolerance."""
    order = np.argsort(times_s)
    times, values = np.asarray(times_s)[order], np.asarray(deviations)[order]
    is_within = np.abs(values) <= tolerance
    first = next(
        (i for i in range(len(times)) if is_within[i : i + in_a_row].all()), len(times) - 1
    )
    time_s = float(np.ceil(_MARGIN * times[first] * 20) / 20) if first else 0.0
    return Settling(tuple(times.tolist()), tuple(values.tolist()), tolerance, time_s)


class LampTimer:
    """Times the lamp of the present channel from its frames, and makes the camera wait for it.

    The wait is added to `lamp_settle_time`, for that shutter only. The light is left on.
    """

    def __init__(
        self, core: CMMCorePlus, camera: Camera, retry: RetryPolicy, notifier: Notifier
    ) -> None:
        self._core = core
        self._camera = camera
        self._retry = retry
        self._notifier = notifier
        self._checked: set[str] = set()

    def check(self) -> None:
        """Once for each shutter, take three frames, and measure the lamp if they differ."""
        shutter = self._core.getShutterDevice()
        if shutter and shutter not in self._checked:
            _, levels = self._watch(_QUICK_DARK_S, _QUICK_TIMES_S)
            if max(levels) - min(levels) > _SUSPICIOUS_CHANGE * max(levels):
                self.measure()
            self._checked.add(shutter)

    def measure(self) -> Settling | None:
        """Return how much longer the lamp needs than is waited so far. None with no shutter."""
        if not (shutter := self._core.getShutterDevice()):
            return None
        found = self._measure_once()
        if found.time_s:  # one faulty frame must not slow every frame of a run
            again = self._measure_once()
            found = found if 0 < again.time_s < found.time_s else again
        self._checked.add(shutter)
        if found.time_s:
            waits_s = self._camera.lamp_waits_s
            waits_s[shutter] = waits_s.get(shutter, 0.0) + found.time_s
            self._notifier.warn(
                NoticeKind.DEVICE,
                "slow lamp",
                'The lamp that "{subject}" switches is slow to come up, so {wait_s:g} s '
                "more than lamp_settle_time is waited each time that it is switched on.",
                shutter,
                wait_s=float(found.time_s),
            )
        return found

    def _measure_once(self) -> Settling:
        times_s, levels = self._watch(_DARK_S, _TIMES_S)
        final = [self._brightness()[1] for _ in range(_FINAL_FRAMES)]
        level = max(float(np.median(final)), 1e-9)
        flicker = float(np.median(np.abs(np.diff(final)))) / level
        deviations = [each / level - 1 for each in levels]
        return settling_of(times_s, deviations, max(_SETTLED_CHANGE, 4 * flicker))

    def _watch(self, dark_s: float, due_s: Sequence[float]) -> tuple[list[float], list[float]]:
        """Switch the light off and on, and return the times and the brightness of some frames."""
        self._camera.light_off()
        self._retry.sleep(dark_s)
        start_s, level = self._brightness()
        times_s, levels = [0.0], [level]
        for time_s in due_s[1:]:
            self._retry.sleep(start_s + time_s - self._retry.clock.now())
            taken_s, level = self._brightness()
            times_s.append(taken_s - start_s)
            levels.append(level)
            at_half_time = np.interp(times_s[-1] / 2, times_s, levels)
            is_steady = abs(level - at_half_time) <= _SETTLED_CHANGE * level
            if is_steady and times_s[-1] >= _LEAST_WATCH_S and len(levels) > len(_QUICK_TIMES_S):
                break
        return times_s, levels

    def _brightness(self) -> tuple[float, float]:
        frame = self._camera.snap()
        return frame.time_s, mean_level(frame.image)
