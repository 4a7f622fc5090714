"""Two dishes, a tilted and bowed 96-well plate, and the time and memory of many positions."""

import argparse
import logging
import multiprocessing
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import psutil

from benchmarks.pages import publish, table
from napari_ipfs import Experiment, run
from napari_ipfs.acquisition import check_experiment
from napari_ipfs.simulation import Scene, VirtualMicroscope

SEEDS = (301, 302, 303, 304, 305)
DURATION_S = 5 * 3600.0
FOCUSING_ERROR_UM = 0.3

WELLS = [(9000.0 * column, -9000.0 * row) for row in range(8) for column in range(12)]
THREE_WELLS = (0, 11, 90)
NINE_WELLS = (0, 5, 11, 36, 42, 47, 84, 90, 95)
STARTS: dict[str, tuple[Sequence[int], dict[str, float] | None]] = {
    "3 focused wells": (THREE_WELLS, None),
    "9 focused wells": (NINE_WELLS, None),
    "3 focused wells, refined within 30 µm": (THREE_WELLS, {"range": 30}),
    "9 focused wells, refined": (NINE_WELLS, {}),
}


def changed(experiment: Experiment, **fields: Any) -> Experiment:
    """Return a copy that is validated again."""
    return Experiment(**{**dict(experiment), **fields})


def imaged(microscope: VirtualMicroscope, experiment: Experiment) -> tuple[pd.DataFrame, set[str]]:
    """Run an experiment, and return the truth of its stored frames and the kinds of warning."""
    with tempfile.TemporaryDirectory() as folder:
        notices = run(
            experiment, core=microscope.core, output=folder, clock=microscope.clock
        ).notices
    frames = microscope.truth.sample_frames.query("channel == 'GFP'")
    return frames, set(notices["kind"][notices["level"] == "warning"])


def rms(errors_um: Any) -> float:
    """Return the root mean square."""
    return float(np.sqrt(np.mean(np.square(errors_um))))


def dish_rows(
    objectives: Sequence[str], seeds: Sequence[int], time_points: int
) -> Iterator[list[str]]:
    """Yield the worst seed's RMS error on each dish, with and without carriers."""
    interval_s = DURATION_S / (time_points - 1)
    for objective in objectives:
        scene = Scene(
            objective=objective,
            frame_shape=(128, 128),
            markers=((0, 0), (40000, 0)),
            positions=[(x + dx, dy) for x in (0, 40000) for dx, dy in ((4500, 400), (-4500, 900))],
            carriers=(
                {"name": "left", "centre": (0, 0)},
                {"name": "right", "centre": (40000, 0), "settling": -6},
            ),
        )
        for has_carriers in (True, False):
            errors_um, warned = [], 0
            for seed in seeds:
                microscope = VirtualMicroscope(scene, seed=seed)
                experiment = microscope.experiment(
                    time_points=time_points, interval=interval_s, watch_interval=interval_s
                )
                if not has_carriers:
                    markers = [dict(marker) | {"carrier": None} for marker in experiment.markers]
                    experiment = changed(experiment, markers=markers)
                frames, warnings = imaged(microscope, experiment)
                errors_um.append(frames.groupby(frames["site"] // 2)["focus_error_um"].agg(rms))
                warned += "carrier" in warnings
            worst_um = np.max(errors_um, axis=0)
            yield [
                f"{objective}, {'two carriers' if has_carriers else 'no carrier named'}",
                *(f"{error_um:.3f}" for error_um in worst_um),
                f"{warned} of {len(seeds)}",
            ]


def plate_microscope(seed: int, sites: int = 1, *, log: bool = True) -> VirtualMicroscope:
    """Return a plate with a tilt of 68 µm and a bow of 20 µm, which bends further in the run."""
    scene = Scene(
        frame_shape=(128, 128),
        positions=[(x + 400 * site, y) for x, y in WELLS for site in range(sites)],
        markers=[(WELLS[well][0] - 1500, WELLS[well][1] + 1500) for well in NINE_WELLS],
        tilt=(5e-4, 3e-4),
        bow=20,
        bending=2,
    )
    return VirtualMicroscope(scene, seed=seed, log=log)


def plate_experiment(
    microscope: VirtualMicroscope,
    start: tuple[Sequence[int], dict[str, float] | None],
    time_points: int,
    seed: int,
    **focus: Any,
) -> Experiment:
    """Return an experiment that knows only the Z of a few wells, as a user would focus them."""
    (wells, refine), places = start, microscope.scene.positions
    random, sites = np.random.default_rng(seed), len(places) // len(WELLS)
    focused = (microscope.truth.position(well * sites) for well in wells)
    points = [{"x": x, "y": y, "z": random.normal(z, FOCUSING_ERROR_UM)} for x, y, z in focused]
    interval_s = DURATION_S / (time_points - 1)
    experiment = microscope.experiment(
        time_points=time_points,
        interval=interval_s,
        watch_interval=interval_s,
        sequence={"stage_positions": places},
        **focus,
    )
    return changed(experiment, starting_z={"points": points, "refine": refine})


def plate_rows(starts: Sequence[str], seeds: Sequence[int], count: int) -> Iterator[list[str]]:
    """Yield the focus error of all wells, for each way to get their starting Z."""
    for name in starts:
        runs = []
        for seed in seeds:
            microscope = plate_microscope(seed)
            experiment = plate_experiment(microscope, STARTS[name], count, seed)
            frames, _ = imaged(microscope, experiment)
            runs.append(frames["focus_error_um"].to_numpy().reshape(count, len(WELLS)))
        errors_um = np.abs(runs)
        yield [
            name,
            f"{rms(errors_um[:, 0]):.2f}",
            f"{rms(errors_um[:, -1]):.2f}",
            f"{errors_um.max():.2f}",
            f"{np.mean(errors_um <= microscope.depth_of_field_um / 2):.1%}",
        ]


def scale_row(sites: int, has_extras: bool) -> list[str]:
    """Run a plate in this process, which must be a new one, and measure its cost."""
    logging.getLogger("napari_ipfs").addHandler(logging.NullHandler())
    microscope, count = plate_microscope(SEEDS[0], sites, log=False), 3
    start, follow = ((NINE_WELLS, {}), {}) if has_extras else ((NINE_WELLS, None), None)
    experiment = plate_experiment(microscope, start, count, SEEDS[0], follow_sample=follow)
    process, done, memory = psutil.Process(), threading.Event(), []

    def watch() -> None:
        while not done.wait(0.01):
            memory.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    began_s = time.process_time()
    list(check_experiment(experiment, microscope.core).advice())
    checked_s = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        result = run(experiment, core=microscope.core, output=folder, clock=microscope.clock)
        ended_s, times_s = time.process_time(), result.frames.groupby("time_point")["time_s"]
    done.set()
    return [
        f"{len(WELLS) * sites}{', refined and followed' if has_extras else ''}",
        f"{checked_s - began_s:.2f}",
        f"{ended_s - checked_s:.1f}",
        f"{max(memory) / 1e6:.0f}",
        f"{times_s.min().iloc[0] / 60:.1f}",
        f"{(times_s.max() - times_s.min()).iloc[-1] / 60:.1f}",
    ]


def scale_rows(cases: Sequence[tuple[int, bool]]) -> Iterator[list[str]]:
    """Yield each row from a process of its own, so that no memory is left from the one before."""
    for case in cases:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool.submit(scale_row, *case).result()


def main(arguments: list[str] | None = None) -> None:
    """Print the tables, and write them to the page if they are whole."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short cases; writes nothing")
    quick = parser.parse_args(arguments).quick
    logging.getLogger("napari_ipfs").addHandler(logging.NullHandler())
    if quick:
        dishes = dish_rows(["20x"], SEEDS[:1], 6)
        plates = plate_rows(["9 focused wells"], SEEDS[:1], 3)
        scales = iter([scale_row(1, False)])
    else:
        dishes = dish_rows(["20x", "40x"], SEEDS, 31)
        plates = plate_rows(list(STARTS), SEEDS[:3], 7)
        scales = scale_rows([(1, False), (10, False), (1, True), (10, True)])
    costs = ["Check (CPU s)", "Run (CPU s)", "Peak memory (MB)", "To the first frame (min)"]
    parts = [
        table(["Two dishes", "Still dish", "Settling dish", "Runs warned"], dishes),
        table(["Starting Z", "RMS at the start", "RMS after 5 h", "Worst", "In focus"], plates),
        table(["Positions", *costs, "A time point (min)"], scales),
    ]
    publish("plate", "\n\n".join(parts), quick=quick)


if __name__ == "__main__":
    main()
