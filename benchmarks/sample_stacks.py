"""Measures real stacks whose window of planes is shifted by a known number of planes."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile

from napari_ipfs.focus.sample import STACK, STEPS_PER_Z_RANGE, Outcome, SampleFollower, SampleStack


class Trial(NamedTuple):
    """A stack to learn, and other frames with the true shift of their sample, in steps."""

    name: str
    method: str
    learnt: np.ndarray
    tests: list[tuple[np.ndarray, float]]


def _window(planes: np.ndarray, middle: int, count: int, stride: int) -> np.ndarray:
    reach = count // 2 * stride
    return planes[middle - reach : middle + reach + 1 : stride]


def trials(folder: Path) -> Iterator[Trial]:
    """Yield a trial for each file that holds stacks. No frame is both learnt and tested."""
    for name, middle, stride, shifts in (
        ("beads_sweep_fine", 48, 3, range(-4, 5)),
        ("beads_sweep_repeat", 12, 1, range(-2, 3)),
    ):
        first, *later = tifffile.imread(folder / f"{name}.tif")
        tests = [(_window(e, middle + s, 5, stride), -s / stride) for e in later for s in shifts]
        yield Trial(name, "other exposures", _window(first, middle, 5, stride), tests)
    for name in ("brightfield_cell_reference", "brightfield_cell_100nm"):
        planes = tifffile.imread(folder / f"{name}.tif")
        tests = [(_window(planes, 10 + s, 5, 2), -s / 2) for s in (-3, -1, 1, 3)]
        yield Trial(name, "even and odd planes", _window(planes, 10, 5, 2), tests)
    for name in ("yeast_timelapse_a", "yeast_timelapse_b", "yeast_timelapse_c"):
        first, *later = tifffile.imread(folder / f"{name}.tif")
        tests = [(_window(e, 2 + s, 3, 1), -s) for e in later for s in (-1, 0, 1)]
        yield Trial(name, "later times", _window(first, 2, 3, 1), tests)


def errors_in_steps(trial: Trial) -> np.ndarray:
    """Return the error of each test, which is NaN if it was not measured."""

    def look(time_s: float, planes: np.ndarray) -> Outcome:
        heights = np.arange(len(planes)) - len(planes) // 2
        stack = SampleStack(list(planes), heights, np.iinfo(planes.dtype).max)
        return follower.look(time_s, STACK, {"": stack}, np.zeros(3))

    follower = SampleFollower(STEPS_PER_Z_RANGE, trial.learnt.shape[1:])
    follower.remember(learnt := look(0, trial.learnt))
    follower.apply(learnt.look)
    return np.array([look(1, planes).look.offset_um - shift for planes, shift in trial.tests])


def real_stack_rows(folder: Path) -> Iterator[list[str]]:
    """Yield the cells of each trial: its name, its method, the count measured and the RMS error."""
    for trial in trials(folder):
        errors = errors_in_steps(trial)
        measured = errors[np.isfinite(errors)]
        rms = f"{np.sqrt(np.mean(measured**2)):.2f}" if measured.size else "none"
        yield [f"`{trial.name}`", trial.method, f"{measured.size} of {errors.size}", rms]
