"""Calls the user's own functions before and after each time point."""

import inspect
import logging
from collections import deque
from collections.abc import Callable

from napari_ipfs.errors import InputError
from napari_ipfs.hardware import Microscope
from napari_ipfs.hardware.watchdog import call_on_run_thread
from napari_ipfs.notices import NoticeKind

TimePointCallback = Callable[[int], object]
BEFORE, AFTER = "before_time_point", "after_time_point"

# A pump may well take minutes. A call is stalled after this, or after twice its longest so far.
_USUAL_LIMIT_S = 600.0
# A function may be slow only at every tenth time point, so the longest of many calls is allowed.
_REMEMBERED_CALLS = 100
_HEADROOM = 1.05
_FAILED = "Your {subject} function failed at time point {time_point} ({cause}). The run continues."

_logger = logging.getLogger(__name__)


class Callbacks:
    """The user's functions, by their names, with what is known of their durations.

    Raises InputError now for a function that could never be called, and not at each time point.
    """

    def __init__(self, before: TimePointCallback | None, after: TimePointCallback | None) -> None:
        given = {BEFORE: before, AFTER: after}
        self.functions = {name: each for name, each in given.items() if each is not None}
        self.is_running = False
        self._durations_s = {name: deque[float](maxlen=_REMEMBERED_CALLS) for name in given}
        for name, function in self.functions.items():
            if not _takes_one_argument(function):
                raise InputError(
                    f"{name} must be a plain function of one argument, the time point's index."
                )

    def allowance_s(self, name: str) -> float:
        """Return the time to allow for the next call."""
        return _HEADROOM * max(self._durations_s[name], default=0.0)

    def call(self, name: str, time_point: int, microscope: Microscope) -> None:
        """Hand the microscope over in the dark, call the function, and take the microscope back."""
        microscope.retry.cancel.raise_if_canceled()
        began_s, errors = microscope.clock.now(), []

        def call() -> None:
            self.is_running = True
            try:
                self.functions[name](time_point)
            except Exception as error:
                _logger.info("%s failed.", name, exc_info=True)
                errors.append(error)
            finally:
                self.is_running = False

        microscope.release_to_user()
        call_on_run_thread(call, expected_s=max(_USUAL_LIMIT_S, 2 * self.allowance_s(name)))
        microscope.invalidate_cache()
        microscope.camera.stop_live_view()
        microscope.camera.light_off_or_warn()
        self._durations_s[name].append(microscope.clock.now() - began_s)
        for cause in (f"{type(error).__name__}: {error}" for error in errors):
            microscope.notifier.warn(
                NoticeKind.CALLBACK, "failed", _FAILED, name, time_point=time_point, cause=cause
            )


def _takes_one_argument(function: TimePointCallback) -> bool:
    if inspect.iscoroutinefunction(function) or inspect.isgeneratorfunction(function):
        return False  # calling it would do nothing
    try:
        inspect.signature(function).bind(0)
    except TypeError:
        return False
    except ValueError:  # some compiled functions do not tell
        return True
    return True
