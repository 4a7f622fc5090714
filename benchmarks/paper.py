"""The paper's experiments on the virtual microscope."""

import argparse
import logging
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.pages import publish, table
from benchmarks.scan import DATA
from napari_ipfs import Experiment, MarkerError, run
from napari_ipfs.analysis.run_analysis import RunAnalysis
from napari_ipfs.analysis.statistics import spread_of
from napari_ipfs.simulation import DriftTrace, Scene, VirtualMicroscope

EXAMPLES = Path(__file__).parents[1] / "examples" / "paper"

FRAME_SHAPE = (96, 96)
POSITIONS = 2
HOUR = 3600
PAPER_FILTER_ERRORS_UM = {
    "redondo": 0.0054,
    "sobel": 0.0118,
    "scharr": 0.0118,
    "laplacian": 0.0241,
    "log": 0.0054,
}


@dataclass(frozen=True)
class Case:
    """An example file, the scene that it meets, and how far it is thinned to save time."""

    name: str
    paper: str
    interval_s: float
    watch_interval_s: float
    scene: dict[str, Any] = field(default_factory=dict)
    trace: str | None = None
    bandwidth_um: float | None = None
    """The one that the paper's plot has, so that the widths can be compared."""
    further_trials: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Focus settings to try besides the plain scan and lock, by the name of their row."""


_BEADS = {"interval_s": 2 * HOUR, "watch_interval_s": 1800, "trace": "drift_20x_40h.csv"}
_HARDWARE = {"hardware_lock": True, "lock_range": 50}
_AT_40X = {"objective": "40x"}
# The usual frame would be under 6 µm wide.
_AT_100X = {"objective": "100x", "frame_shape": (768, 768)}
_COLONY = {"sample": "colony"}
# A narrow search for the buried mark saves thousands of large frames.
_STACKS = {"follow_sample": {}, "xy_search_radius": 10}
_PROBES = _STACKS | {"follow_sample": {"probe": "always"}}
CASES = [
    Case(
        "sixteen-markers",
        "16 followed to the end, when they are 3.4 RMS apart",
        HOUR,
        HOUR,
        trace="drift_16_markers_25h.csv",
    ),
    Case("beads-20x", "RMS 0.95; FWHM 2.13 (its table: 1.5)", bandwidth_um=0.5, **_BEADS),
    Case(
        "beads-20x-hardware-lock",
        "RMS 2.71; FWHM 5.02 (its table: 4.1)",
        scene=_HARDWARE,
        bandwidth_um=1.0,
        **_BEADS,
    ),
    Case(
        "beads-40x",
        "RMS 1.12; FWHM 0.85 (its table: 0.6)",
        scene=_AT_40X,
        bandwidth_um=0.1,
        **_BEADS,
    ),
    Case(
        "beads-40x-hardware-lock",
        "RMS 0.34; FWHM 0.64 (its table: 0.4)",
        scene=_AT_40X | _HARDWARE,
        bandwidth_um=0.1,
        **_BEADS,
    ),
    Case("e-coli", "stays sharp; marker sharpness within 2%", HOUR, 1200, _AT_40X | _COLONY),
    Case("oil-100x", "stays sharp", 600, 600, _AT_100X | _COLONY),
    Case("narrow-scan", "focus lost", 600, 600, _AT_40X | {"drift_per_hour": 9}),
    Case(
        "degraded-mark",
        "focus lost to the bubbles",
        1200,
        600,
        _AT_100X | {"bubbles_from": 0.2, "ink_loss": 0.6},
        further_trials={
            "lock, sample followed by stacks": {"method": "lock", **_STACKS},
            "lock, sample followed by probes": {"method": "lock", **_PROBES},
            "scan, sample followed by probes": {"method": "scan", **_PROBES},
        },
    ),
    Case(
        "invading-colony",
        "focus moves to the colony",
        1800,
        1200,
        {"mark_depth": 3, "invasion_from": 0.15} | _COLONY,
    ),
]
FILTERS = Case("filters", "", 60, 600, {"drift_per_hour": 0, "wander": 0})


def prepare(case: Case, size: str, **focus: Any) -> tuple[VirtualMicroscope, Experiment]:
    """Return the microscope and the experiment: "full" as in the file, "thinned" or "quick"."""
    written = Experiment.from_file(EXAMPLES / f"{case.name}.yaml")
    duration_s = written.sequence.time_plan.duration.total_seconds()
    fields = written.model_dump(mode="json", exclude_unset=True)
    fields["focus"] |= focus
    if size != "full":
        loops = 3 if size == "quick" else round(duration_s / case.interval_s) + 1
        fields["sequence"]["time_plan"] = {"interval": case.interval_s, "loops": loops}
        fields["sequence"]["stage_positions"] = written.sequence.stage_positions[:POSITIONS]
        fields["focus"]["watch_interval"] = case.watch_interval_s
    scene = Scene(
        duration_s=duration_s,
        markers=[(marker.x, marker.y) for marker in written.markers] or [(0, 0)],
        trace=DriftTrace.from_csv(DATA / "paper" / case.trace) if case.trace else None,
        **{"frame_shape": FRAME_SHAPE, **case.scene},
    )
    return VirtualMicroscope(scene), Experiment.model_validate(fields)


def perform(scope: VirtualMicroscope, experiment: Experiment) -> RunAnalysis:
    """Run an experiment and analyse it as the report does."""
    with tempfile.TemporaryDirectory() as folder:
        return RunAnalysis(run(experiment, core=scope.core, output=folder, clock=scope.clock))


def true_errors_um(scope: VirtualMicroscope, analysis: RunAnalysis) -> np.ndarray:
    """Return each visit's true focus error or, with no sample, each measured drift's."""
    if len(analysis.frames):
        truth = scope.truth.sample_frames.set_index("time_s")["focus_error_um"]  # probes too
        stored = truth.index.get_indexer(analysis.frames["time_s"], method="nearest")
        frames = analysis.frames.assign(error=truth.to_numpy()[stored])
        return frames.groupby(["time_point", "position"])["error"].mean().to_numpy()
    rows = analysis.measurements
    true_um = [scope.truth.marker(*key).z for key in zip(rows.marker, rows.time_s, strict=True)]
    error_um = rows["dz_um"] - true_um
    return (error_um - error_um.groupby(rows["marker"]).transform("first")).to_numpy()


def remarks(case: Case, analysis: RunAnalysis) -> Iterator[str]:
    """Yield what the analysis says, without the truth, of what the paper reports."""
    visits = analysis.visits
    sharpest_um = visits["sharpest_um"]
    if case.bandwidth_um and (spread := spread_of(sharpest_um, case.bandwidth_um)):
        yield f"RMS {spread.rms_um:.2f}; FWHM {spread.fwhm_um:.2f} ({spread.bandwidth_um:g})"
    if (visits["source"] != "").any():
        if judged := int((visits["judgement"] != "not measured").sum()):
            yield f"{analysis.out_of_focus.sum()} of {judged} stacks out of focus"
        if unknown := len(visits) - judged:
            yield f"{unknown} not measurable"
    attempts = len(analysis.drift.drop_duplicates(["round", "marker"]))
    if failed := attempts - len(analysis.measurements):
        yield f"marker lost in {failed} of {attempts} measurements"
    for bending in analysis.bendings:
        drift_um = bending.dz_um
        yield f"{drift_um.size} followed to the end, when they are {drift_um.std():.1f} RMS apart"
    # The lock's few frames do not sample the top of the curve.
    if case.name == "e-coli" and analysis.run.experiment.focus.method == "scan":
        sharpness = analysis.measurements["sharpness"].to_numpy()
        yield f"marker sharpness within {np.abs(sharpness / sharpness[0] - 1).max():.0%}"


def experiment_rows(case: Case, size: str) -> Iterator[list[str]]:
    """Yield a row for each method."""
    methods = ["none"] if case.scene.get("hardware_lock") else ["scan", "lock"]
    trials = {method: {"method": method} for method in methods}
    heading = [f"`{case.name}`", case.paper]
    for name, focus in (trials | case.further_trials).items():
        yield [*heading, name, *result_cells(case, size, focus)]
        heading = ["", ""]


def result_cells(case: Case, size: str, focus: dict[str, Any]) -> list[str]:
    """Run an experiment with some focus settings. Return the remarks and the true errors."""
    scope, experiment = prepare(case, size, **focus)
    try:
        analysis = perform(scope, experiment)
    except MarkerError as error:
        return [f"refused to start: {error}", "", ""]
    spread = spread_of(true_errors_um(scope, analysis))
    return ["; ".join(remarks(case, analysis)), f"{spread.rms_um:.3f}", f"{spread.largest_um:.2f}"]


def filter_rows(size: str) -> Iterator[list[str]]:
    """Yield the standard error of the mean of three measurements, for each filter and the lock."""
    trials = {name: {"metric": name} for name in PAPER_FILTER_ERRORS_UM} | {
        "lock": {"method": "lock"}
    }
    for name, focus in list(trials.items())[: 1 if size == "quick" else None]:
        drift_um = perform(*prepare(FILTERS, size, **focus)).measurements["dz_um"]
        paper = str(PAPER_FILTER_ERRORS_UM.get(name, ""))
        yield [name, paper, f"{drift_um.std() / np.sqrt(3):.4f}", str(len(drift_um))]


def main(arguments: list[str] | None = None) -> None:
    """Print the tables, and write them to the page after a whole run of the usual size."""
    parser = argparse.ArgumentParser(description=__doc__)
    names = [case.name for case in (*CASES, FILTERS)]
    parser.add_argument("--only", nargs="+", choices=names, help="just these experiments")
    sizes = parser.add_mutually_exclusive_group()
    for size, meaning in [
        ("quick", "three time points of two"),
        ("full", "not thinned: many hours"),
    ]:
        sizes.add_argument(f"--{size}", dest="size", action="store_const", const=size, help=meaning)
    options = parser.parse_args(arguments)
    size = options.size or "thinned"
    wanted = options.only or (["invading-colony", "filters"] if size == "quick" else names)

    cases = [case for case in CASES if case.name in wanted]
    absent = [case for case in cases if case.trace and not (DATA / "paper" / case.trace).is_file()]
    for case in absent:
        print(f"{case.name} is skipped: set NAPARI_IPFS_DATA to the folder of the real traces.")
    started_s = time.process_time()
    header = ["Experiment", "Paper (real)", "Method", "Ours (simulated)", "True RMS", "True worst"]
    rows = (row for case in cases if case not in absent for row in experiment_rows(case, size))
    tables = [table(header, rows)]
    if FILTERS.name in wanted:
        header = ["Filter", "Paper's standard error (real)", "Ours (simulated)", "Measurements"]
        tables.append(table(header, filter_rows(size)))
    print(f"{time.process_time() - started_s:.0f} s of processor time")
    is_whole = size == "thinned" and not options.only and not absent
    publish("paper", "\n\n".join(tables), quick=not is_whole)


if __name__ == "__main__":
    logging.getLogger("napari_ipfs").setLevel(logging.CRITICAL)
    main()
