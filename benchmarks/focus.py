"""Focus error of the lock and its peers in every scene."""

import argparse
import json
import logging
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.focus_brent import BrentMethod
from benchmarks.focus_sweeps import sweep_errors_um
from benchmarks.pages import publish, table
from benchmarks.scan import DATA, TRACE
from napari_ipfs import run
from napari_ipfs.errors import MarkerError
from napari_ipfs.experiment import FocusSettings
from napari_ipfs.simulation import SCENARIOS, DriftTrace, Scene, VirtualMicroscope
from napari_ipfs.tracking.tracker import DRIFT_METHODS

SEEDS = (1301, 1302, 1303)  # never tune on these
TIME_POINTS = 12
SHORT_RUN_S = 3600
CLEARLY_BETTER = 0.9  # of the lock's error
METHODS = {
    "lock": {"method": "lock"},
    "scan": {"method": "scan", "fit_peak": False},
    "fitted": {"method": "scan"},
    "brent": {"method": "scan"},
}
TITLES = {"lock": "Lock", "scan": "Sharpest plane", "fitted": "Fitted scan", "brent": "Brent"}
WARNINGS = {"aperture": "illumination", "tilt": "tilt", "fading": "fading", "changing": "changing"}
"""The codes of the lock's findings, and their names in the table."""


@dataclass(frozen=True)
class Case:
    """A row of the table. A target of 100 is a hundredth of the depth of field."""

    scenario: str
    target: int | None = None
    xy_target_um: float | None = None
    photographs: tuple[int, ...] = ()
    """The paper's marks to use as shapes, one a seed. The drift is then the paper's too."""
    target_um: float | None = None
    warning: str | None = None
    """The only one of `WARNINGS` that every run must give."""
    seeds: tuple[int, ...] | None = None
    """In place of `SEEDS`, where tests now use those."""
    time_points: int = TIME_POINTS
    fall_um_per_hour: float = 0
    """A steady fall in place of the scene's drift, with a time point every 10 minutes."""

    @property
    def name(self) -> str:
        """The row's name."""
        count = f", {self.time_points} time points" if self.time_points != TIME_POINTS else ""
        marks = ", paper's marks and drift" if self.photographs else ""
        fall = f", falling {self.fall_um_per_hour:g} µm/h" if self.fall_um_per_hour else ""
        return f"`{self.scenario}`{fall}{count}{marks}"


TARGETED = (
    Case("clean", 100),
    Case("clean-40x", 40),
    Case("sample-side", 100),
    Case("clean", 100, photographs=(1, 5, 7)),
    Case("clean-40x", 40, photographs=(0, 6, 12)),
    Case("bubbles", 50, seeds=(1401, 1402, 1403)),
    Case("invasion", 50),
    Case("xy-drift", 50, 0.06),
    Case("dim", 30),
    Case("dirty-camera", 30, 0.1),
    *(Case(name, 30, time_points=count) for name in ("jump", "slide-removed") for count in (9, 10)),
    Case("mark-gone"),
    Case("bending", 10),
)
ROOM = (
    Case("stripes", target_um=0.045),
    Case("shadows", target_um=0.07),
    Case("worn-stand", target_um=0.15),
    Case("condensation", target_um=0.35, warning="illumination"),
    Case("condensation-40x", target_um=0.125, warning="illumination"),
    Case("fading-ink", target_um=0.05),
    Case("vibration"),
    Case("clean", time_points=4, fall_um_per_hour=14),
    Case("evaporation", seeds=(1401, 1402, 1403)),
)
OTHERS = tuple(
    Case(name)
    for name, scenario in SCENARIOS.items()
    if all(name != case.scenario for case in TARGETED + ROOM)
    and "follow_sample" not in scenario.settings
)


@dataclass
class Outcome:
    """What one method did in one case, over all seeds."""

    depth_of_field_um: float = np.nan
    frames: list[pd.DataFrame] = field(default_factory=list)
    """The truth about each sample frame after the first time point, while the mark was there."""
    measurements: list[pd.DataFrame] = field(default_factory=list)
    held_and_said_so: list[bool] = field(default_factory=list)
    warnings: list[set[str]] = field(default_factory=list)
    """Those of `WARNINGS` that each run gave."""

    def rms_um(self, *columns: str) -> float:
        """Return the RMS length of some errors at the sample."""
        return float(np.sqrt((pd.concat(self.frames)[list(columns)] ** 2).sum(axis=1).mean()))

    @property
    def locks(self) -> pd.DataFrame:
        """The measurements that reported a drift."""
        rows = pd.concat(self.measurements)
        return rows[rows["measured"]]

    @property
    def false_locks(self) -> int:
        """How many of them were more than half a depth of field wrong."""
        return int((self.locks["error_um"].abs() > self.depth_of_field_um / 2).sum())


def run_once(
    case: Case,
    scene: Scene,
    seed: int,
    method: str,
    time_points: int,
    outcome: Outcome,
    **focus: object,
) -> None:
    """Run one time-lapse, and add it to the outcome."""
    microscope = VirtualMicroscope(scene, seed=seed)
    interval = scene.duration_s / time_points
    settings = {"watch_interval": interval, **METHODS[method], **focus}
    experiment = SCENARIOS[case.scenario].experiment(
        microscope,
        interval=interval,
        positions=None if len(scene.markers) > 1 else 1,
        sequence={},
        **settings,
    )
    peers = {"scan": BrentMethod} if method == "brent" else {}
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(DRIFT_METHODS, peers):
        output = Path(folder) / "run"
        result = run(experiment, core=microscope.core, output=output, clock=microscope.clock)
        drift, stored = result.drift, result.frames
        codes = {json.loads(detail).get("code") for detail in result.notices["detail"] if detail}

    truth = microscope.truth
    drift = _with_errors(drift, microscope)
    states = stored["state"].to_numpy()
    frames = truth.sample_frames.assign(stated_um=_stated_um(stored, drift))
    gone = ~frames["visible"] | frames["time_s"].map(lambda t: scene.during(scene.mark_hidden, t))
    outcome.depth_of_field_um = microscope.depth_of_field_um
    outcome.measurements.append(drift)
    outcome.warnings.append({name for code, name in WARNINGS.items() if code in codes})
    outcome.frames.append(frames[~gone & (frames["time_s"] > interval / 2)])
    if scene.mark_hidden:
        held = np.ptp(frames["z_um"][gone]) < 0.05
        outcome.held_and_said_so.append(bool(held and np.all((states != "locked") == gone)))


def _stated_um(frames: pd.DataFrame, drift: pd.DataFrame) -> np.ndarray:
    """Return the error that the run states for each frame: its own, or the last measurement's."""
    latest = pd.merge_asof(frames[["time_s"]], drift[drift["measured"]], on="time_s")
    return frames["correction_error_um"].fillna(latest["z_uncertainty_um"]).to_numpy()


def _with_errors(drift: pd.DataFrame, microscope: VirtualMicroscope) -> pd.DataFrame:
    """Add the error of each measurement, counted from when its marker began to be taught."""

    def true_um(marker: int, time_s: float) -> float:
        return microscope.truth.drift(*microscope.scene.markers[marker], time_s).z

    began = drift.assign(began_s=drift["time_s"].shift(fill_value=0.0)).drop_duplicates("marker")
    zero_um = {r.marker: r.dz_um - true_um(r.marker, r.began_s) for r in began.itertuples()}
    rows = drift[drift["round"] > 0]
    errors = [r.dz_um - zero_um[r.marker] - true_um(r.marker, r.time_s) for r in rows.itertuples()]
    return rows.assign(error_um=errors)


def run_method(case: Case, method: str, seeds: tuple[int, ...], quick: bool) -> Outcome | None:
    """Run a method. In unsteady light, a peer gets the better of the settings of `normalize`."""
    scene, settings = SCENARIOS[case.scenario].scene, [{}]
    if method != "lock" and (scene.flicker or scene.stripes or scene.shadows):
        settings.append({"normalize": True})
    outcomes = filter(None, (_run_seeds(case, method, seeds, quick, **each) for each in settings))
    return min(outcomes, key=lambda outcome: outcome.rms_um("focus_error_um"), default=None)


def _run_seeds(
    case: Case, method: str, seeds: tuple[int, ...], quick: bool, **focus: object
) -> Outcome | None:
    """Run a method on a slide for each seed. If it refuses a mark, it has no outcome."""
    scene, time_points = SCENARIOS[case.scenario].scene, case.time_points
    if quick:
        scene, time_points = scene.replace(duration_s=1800), 3
    elif scene.jumps:
        # A scan searches in the intervals, so it needs the default rate of measurements.
        scene = scene.replace(duration_s=SHORT_RUN_S)
        focus["watch_interval"] = FocusSettings.model_fields["watch_interval"].default
    if fall := case.fall_um_per_hour:
        scene = scene.replace(drift_per_hour=-fall, wander=0, duration_s=600 * time_points)
    if case.photographs:
        scene = scene.replace(trace=DriftTrace.from_csv(TRACE))
    outcome = Outcome()
    for index, seed in enumerate(case.seeds or seeds):
        if case.photographs:
            picture = DATA / "paper" / "markers" / f"marker_{case.photographs[index]:02}.png"
            scene = scene.replace(mark_image=picture)
        try:
            run_once(case, scene, seed, method, time_points, outcome, **focus)
        except MarkerError:
            return None
    return outcome


def scene_row(case: Case, outcomes: dict[str, Outcome | None]) -> list[str]:
    """Return the cells of a case. An error is bold where the lock loses, or understates its own."""
    cells, errors_um = [case.name], {}
    for method, outcome in outcomes.items():
        if outcome is None:
            cells.append("refused")
            continue
        errors_um[method] = error_um = outcome.rms_um("focus_error_um")
        frames = pd.concat(outcome.measurements)["frame_count"].mean()
        is_better = error_um < CLEARLY_BETTER * errors_um.get("lock", np.inf) and method != "lock"
        cells.append(f"{_bold(f'{error_um:.3f}', is_better)} ({frames:.0f})")
    lock = outcomes["lock"]
    if lock is None:
        return [*cells, "", ""]
    stated_um = lock.rms_um("stated_um")
    counts = Counter(name for names in lock.warnings for name in sorted(names))
    remarks = [f"{name} {count}/{len(lock.warnings)}" for name, count in counts.items()]
    if SCENARIOS[case.scenario].settings.get("correct_xy"):
        remarks.append(f"XY {lock.rms_um('x_error_um', 'y_error_um'):.3f} µm")
    if lock.held_and_said_so:
        remarks.append(f"holds and says so {sum(lock.held_and_said_so)}/{len(lock.warnings)}")
    stated = _bold(f"{stated_um:.3f}", errors_um["lock"] > 2 * stated_um)
    return [*cells, stated, "; ".join(remarks)]


def _bold(text: str, is_bold: bool) -> str:
    return f"**{text}**" if is_bold else text


def count_rows(results: list[dict[str, Outcome | None]]) -> Iterator[list[str]]:
    """Yield how often each method was confidently wrong, and how honest its uncertainty was."""
    for method, title in TITLES.items():
        outcomes = [outcome for result in results if (outcome := result[method])]
        locks = pd.concat([outcome.locks for outcome in outcomes])
        within = int((locks["error_um"].abs() <= 2 * locks["z_uncertainty_um"]).sum())
        stated = locks["z_uncertainty_um"].notna().any()
        yield [
            title,
            str(len(locks)),
            str(sum(outcome.false_locks for outcome in outcomes)),
            f"{within} ({within / len(locks):.1%})" if stated else "states none",
        ]


def sweep_rows(folder: Path) -> Iterator[list[str]]:
    """Yield the errors on each pair of real sweeps, over the drifts that were measured."""
    for name, errors in sweep_errors_um(folder):
        cells = [name]
        for method in METHODS:
            if (errors_um := errors[method]) is None:
                cells.append("refused")
                continue
            measured = errors_um[np.isfinite(errors_um)]
            rms = f"{np.sqrt(np.mean(measured**2)):.3f}" if len(measured) else "none"
            cells.append(f"{rms} ({len(measured)}/{len(errors_um)})")
        yield cells


def main(arguments: list[str] | None = None) -> None:
    """Print the tables, and write them to the page if they are whole."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one short case; writes nothing")
    quick = parser.parse_args(arguments).quick
    logging.getLogger("napari_ipfs").addHandler(logging.NullHandler())
    has_data = TRACE.is_file()
    if not has_data:
        print("The real data are absent, so their rows are left out and nothing is written.")
        print("Set NAPARI_IPFS_DATA to their folder.")

    cases = [(case, SEEDS) for case in TARGETED + ROOM] + [(case, SEEDS[:1]) for case in OTHERS]
    rows, results = [], []
    for case, seeds in [(TARGETED[0], SEEDS[:1])] if quick else cases:
        if has_data or not case.photographs:
            results.append({method: run_method(case, method, seeds, quick) for method in METHODS})
            rows.append(scene_row(case, results[-1]))
            print(" | ".join(rows[-1]), flush=True)
    header = ["Scene", *TITLES.values(), "Lock's stated error", "Its warnings and XY"]
    counts = ["Method", "Measurements", "False locks", "Within twice the uncertainty"]
    tables = f"{table(header, rows)}\n\n{table(counts, count_rows(results))}"
    publish("focus scenes", tables, quick=quick or not has_data)
    if has_data:
        header = ["Learnt on, and measured on", *TITLES.values()]
        publish("focus sweeps", table(header, sweep_rows(DATA / "sweeps")), quick=quick)


if __name__ == "__main__":
    main()
