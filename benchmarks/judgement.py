"""Compares the judgement of each visit with the simulator's truth."""

import argparse
import logging
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.pages import publish, table
from napari_ipfs import Experiment, FocusEngine, Run, resume
from napari_ipfs.analysis import focus_by_visit
from napari_ipfs.simulation import SCENARIOS, Scene, VirtualMicroscope
from napari_ipfs.simulation.optics import OBJECTIVES

SEEDS = (2201, 2202, 2203)  # never tune on these
# In tolerances, for each seed. Most scenarios stay in focus, which would test only one answer.
SINKING = (0.0, 3.0, -3.0)
TIME_POINTS = 6
BORDER = 0.2
VISIT = ["time_point", "position"]
SMALL = {"frame_shape": (128, 128), "mark_size": 25}
PROBES = {"follow_sample": {}}


@dataclass(frozen=True)
class Case:
    """A run, and the row of the table that it counts in."""

    name: str
    row: str
    scene: Scene
    settings: Mapping[str, Any] = field(default_factory=dict)
    saved_off_um: float = 0.0
    stop_after: tuple[int, int] | None = None
    """The run is stopped after a frame of this time point and position."""
    stop_s: float = 0.0


def _stack(range_um: float, step_um: float) -> dict[str, Any]:
    return {"sequence": {"z_plan": {"range": range_um, "step": step_um}}}


def _case(name: str, scene: Mapping[str, Any], settings: Mapping[str, Any], **more: Any) -> Case:
    small = Scene(**SMALL, duration_s=4800, **scene)
    return Case(name, name, small, settings, **more)


CASES = (
    _case("Saved 1 µm off, then sinks", {"pad_shrinkage": 1.1}, _stack(8, 1), saved_off_um=-1),
    _case("Planes 5 µm apart", {"pad_shrinkage": 2}, _stack(10, 5)),
    _case("Probes, saved 5 µm off", {}, PROBES, saved_off_um=5),
    _case("Probes, Z rings for 1 s", {"z_settle_s": 1.0}, PROBES),
    _case("Probes, Z repeats to 0.8 µm", {"z_repeatability": 0.8}, PROBES),
    _case("Sample 10 µm thick", {"sample_thickness": 10}, _stack(8, 1)),
    _case(
        "Probes, first visit an hour late",
        {"pad_shrinkage": 3},
        PROBES | {"positions": 3},
        stop_after=(0, 1),
        stop_s=3600,
    ),
    _case(
        "Stacks, stopped for an hour",
        {"pad_shrinkage": 3},
        PROBES | _stack(6, 1),
        stop_after=(1, 1),
        stop_s=3600,
    ),
    _case(
        "Probes, marker lost, empty field, resumed",
        {"drift_per_hour": 4, "mark_hidden": (0.15, 1), "empty_positions": (1,)},
        PROBES | {"positions": 3, "max_delay": 1, "xy_search_radius": 20},
        stop_after=(3, 2),
    ),
)


def scenario_cases(sinking: float) -> Iterator[Case]:
    """Yield each scenario, with a stack if it has none."""
    for name, scenario in SCENARIOS.items():
        scene, depth_um = scenario.scene, OBJECTIVES[scenario.scene.objective].depth_of_field_um
        scene = scene.replace(**SMALL, pad_shrinkage=scene.pad_shrinkage or sinking * depth_um / 2)
        step_um = round(depth_um / 2, 2)
        is_followed = "follow_sample" in scenario.settings
        row = "Scenarios, followed" if is_followed else "Scenarios, judged afterwards"
        yield Case(name, row, scene, _stack(8 * step_um, step_um) | dict(scenario.settings))


def _experiment(case: Case, scope: VirtualMicroscope, time_points: int) -> Experiment:
    interval = case.scene.duration_s / time_points
    settings = {"interval": interval, "watch_interval": interval, "positions": 2, **case.settings}
    experiment = scope.experiment(**settings)
    saved = [p.replace(z=p.z + case.saved_off_um) for p in experiment.sequence.stage_positions]
    sequence = experiment.sequence.replace(stage_positions=saved)
    return experiment.model_copy(update={"sequence": sequence})


def _run(case: Case, scope: VirtualMicroscope, time_points: int, folder: Path) -> Run:
    experiment = _experiment(case, scope, time_points)
    engine = FocusEngine(scope.core, experiment, folder, clock=scope.clock)

    def stop(_: object, event: Any) -> None:
        if (event.index["t"], event.index["p"]) == case.stop_after:
            engine.cancel()

    scope.core.mda.events.frameReady.connect(stop)
    result = engine.run()
    scope.core.mda.events.frameReady.disconnect(stop)
    if result.summary.outcome == "completed":
        return result
    scope.clock.sleep(case.stop_s)
    return resume(folder, core=scope.core, clock=scope.clock)


def judged_visits(case: Case, seed: int, time_points: int = TIME_POINTS) -> pd.DataFrame:
    """Run a case, and return its visits with their true distance from the sharpest plane."""
    scope, scene = VirtualMicroscope(case.scene, seed=seed), case.scene
    with tempfile.TemporaryDirectory() as folder:
        result = _run(case, scope, time_points, Path(folder) / "run")
        visits, frames, layout = focus_by_visit(result), result.frames, result.layout
    planes_um, step_um = layout.positions[0].planes_um, layout.positions[0].z_step_um
    truth = scope.truth.frames[["time_s", "focus_error_um", "visible"]]
    frames = pd.merge_asof(frames, truth, on="time_s", direction="nearest")
    frames["true_um"] = frames["plane"].map(planes_um.__getitem__) - frames["focus_error_um"]
    true = frames.groupby(VISIT).agg(true_um=("true_um", "mean"), visible=("visible", "all"))
    visits = visits.merge(true, on=VISIT)
    # A thick sample has no sharpest plane, so its tolerance is the one that the table states.
    tolerance_um = visits["tolerance_um"] if scene.sample_thickness else scope.depth_of_field_um / 2
    has_sample = visits["visible"] & ~visits["position"].isin(scene.empty_positions)
    is_fine = bool(step_um and step_um <= scope.depth_of_field_um and not scene.sample_thickness)
    return visits.assign(
        case=case.name,
        row=case.row,
        seed=seed,
        tolerances=visits["true_um"].abs() / tolerance_um,
        has_sample=has_sample,
        has_fine_stack=has_sample & is_fine,
    )


def mistakes(visits: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Return which visits were wrongly called in focus, and which wrongly out of focus."""
    is_out = (visits["tolerances"] > 1 + BORDER) | ~visits["has_sample"]
    is_in = (visits["tolerances"] < 1 - BORDER) & visits["has_sample"]
    judgement = visits["judgement"]
    return is_out & (judgement == "in focus"), is_in & (judgement == "out of focus")


def row_of(name: str, visits: pd.DataFrame) -> list[str]:
    """Return the cells for some visits."""
    clear = visits[(visits["tolerances"] - 1).abs() > BORDER]
    fine = visits[visits["has_fine_stack"]]
    return [
        name,
        f"{len(clear)} ({(clear['tolerances'] > 1).sum()})",
        *(f"{wrong.sum()} ({wrong.mean():.1%})" for wrong in mistakes(clear)),
        f"{(visits['judgement'] != 'not measured').mean():.0%}",
        f"{(fine['judgement'] != 'not measured').mean():.0%}" if len(fine) else "",
    ]


def main(arguments: list[str] | None = None) -> None:
    """Print the table, and write it to the page if it is whole."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two short runs; writes nothing")
    quick = parser.parse_args(arguments).quick
    logging.getLogger("napari_ipfs").addHandler(logging.NullHandler())
    if quick:
        runs = [(next(scenario_cases(3.0)), 0), (CASES[5], 0)]
    else:
        runs = [
            (case, seed)
            for seed, sinking in zip(SEEDS, SINKING, strict=True)
            for case in (*scenario_cases(sinking), *CASES)
        ]
    results = []
    for case, seed in runs:
        results.append(judged_visits(case, seed, 4 if quick else TIME_POINTS))
        print(" | ".join(row_of(f"{case.name}, seed {seed}", results[-1])), flush=True)
    visits = pd.concat(results, ignore_index=True)
    rows = [row_of(str(name), own) for name, own in visits.groupby("row", sort=False)]
    rows.append(row_of("**All**", visits))
    rows.append(row_of("All, if we trusted every visit", visits.assign(judgement="in focus")))
    header = [
        "Runs",
        "Visits (truly out)",
        "Wrongly in focus",
        "Wrongly out",
        "Judged",
        "Of fine stacks",
    ]
    publish("judgement", table(header, rows), quick=quick)


if __name__ == "__main__":
    main()
