"""Error at the sample when it moves against the marker.

`--only` runs a part and writes nothing. For example, `--only tuning crawls` plays the tuning half
of the real samples while they crawl, and `--only probes` runs the scenes that have probes.
"""

import argparse
import logging
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from benchmarks import real_samples
from benchmarks.pages import publish, table
from benchmarks.real_samples import HALVES, INTERVAL_S, MOTIONS, PIXEL_UM, PLANES
from benchmarks.sample_peers import BRENT_FRAMES, PEERS, play
from benchmarks.sample_stacks import real_stack_rows
from benchmarks.scan import DATA
from napari_ipfs import run
from napari_ipfs.focus import sharpness
from napari_ipfs.focus.arrays import rms
from napari_ipfs.simulation import SCENARIOS, DriftTrace, Scene, VirtualMicroscope

SEEDS = (311, 312, 313)  # never tune on these
TIME_POINTS = 36
POSITIONS = ((900, 400), (1300, 400))
SMALL = {"frame_shape": (96, 96), "positions": POSITIONS, "duration_s": TIME_POINTS * INTERVAL_S}
KEPT_STEPS, KEPT_PX = 0.5, 10.0
OURS, NOTHING = "napari-ipfs", "Doing nothing"


def visits_of_run(microscope: VirtualMicroscope, **settings: Any) -> pd.DataFrame:
    """Run the product, and return each visit after the first with its true and stated errors."""
    experiment = microscope.experiment(interval=INTERVAL_S, watch_interval=INTERVAL_S, **settings)
    with tempfile.TemporaryDirectory() as folder:
        result = run(experiment, core=microscope.core, output=folder, clock=microscope.clock)
        frames = result.frames
    truth = microscope.truth.sample_frames.set_index("time_s")
    taken = truth.index.get_indexer(frames["time_s"], method="nearest")
    errors = truth[["focus_error_um", "x_error_um", "y_error_um"]].iloc[taken]
    visits = (
        frames.assign(**errors.reset_index(drop=True))
        .query("time_point > 0")
        .groupby(["time_point", "position"], as_index=False)
        .mean(numeric_only=True)
    )
    later = truth.index > frames.query("time_point == 0")["time_s"].max() + INTERVAL_S / 2
    return visits.assign(extra_frames=(later.sum() - sum(frames["time_point"] > 0)) / len(visits))


class Score(NamedTuple):
    """The RMS errors of one method on one real sample."""

    steps: float
    px: float
    stated_steps: float = np.nan

    @classmethod
    def of(cls, errors: np.ndarray) -> Score:
        """Score the visits' errors in steps, rows and columns."""
        return cls(rms(errors[:, 0]), rms(np.hypot(*errors[:, 1:].T)))

    @property
    def loss(self) -> float:
        """Under 1 if the sample is kept."""
        return max(self.steps / KEPT_STEPS, self.px / KEPT_PX)


def follow_real(name: str, motion: str, seed: int = SEEDS[0], **scene: Any) -> Score:
    """Follow one real sample in X, Y and Z with the product's defaults."""
    sample = real_samples.load(name)
    visits = visits_of_run(
        real_samples.microscope_with(sample, motion, seed, **scene),
        time_points=real_samples.TIME_POINTS,
        sequence={"z_plan": {"relative": (sample.step_um * PLANES).round(2).tolist()}},
        follow_sample={"xy": True},
    )
    return Score(
        rms(visits["focus_error_um"]) / sample.step_um,
        rms(np.hypot(visits["x_error_um"], visits["y_error_um"])) / PIXEL_UM,
        rms(visits["correction_error_um"].dropna()) / sample.step_um,
    )


def best_peers() -> dict[str, tuple[Callable, float]]:
    """Choose each peer's settings: those that keep most of the tuning half, and then best."""
    losses: dict[tuple[str, int], list[float]] = {}
    for name, (peer, choices) in product(HALVES["tuning"], PEERS.items()):
        motion = "sinks" if peer == "Brent search" else "crawls"  # it has no XY
        for index, choice in enumerate(choices):
            errors = play(real_samples.load(name), motion, *choice, SEEDS[0])
            losses.setdefault((peer, index), []).append(Score.of(errors).loss)
    best = {}
    for peer, index in sorted(
        losses, key=lambda k: (sum(np.greater(losses[k], 1)), np.median(losses[k]))
    ):
        best.setdefault(peer, PEERS[peer][index])
    for peer, (make, gain) in best.items():
        print(f"{peer}: {make.keywords}, velocity gain {gain}", flush=True)
    return best


def real_scores(cases: list[tuple[str, str, str]], *, with_peers: bool) -> pd.DataFrame:
    """Return a row for each method on each case, which is a half, a sample and a motion."""
    peers, rows = best_peers() if with_peers and cases else {}, []
    for half, name, motion in cases:
        unfollowed = np.outer(np.arange(1, real_samples.TIME_POINTS), MOTIONS[motion])
        scores = {OURS: follow_real(name, motion), NOTHING: Score.of(unfollowed)}
        for peer, choice in peers.items():
            scores[peer] = Score.of(play(real_samples.load(name), motion, *choice, SEEDS[0]))
        cells = (f"{key} {each.steps:.2f} steps, {each.px:.1f} px" for key, each in scores.items())
        mark = "kept" if scores[OURS].loss < 1 else "LOST"
        stated = f"stated {scores[OURS].stated_steps:.2f}"
        print(half, name, motion, mark, stated, *cells, sep=" | ", flush=True)
        for method, score in scores.items():
            is_worse = score.loss > max(1, scores[NOTHING].loss)
            rows.append((half, name, motion, method, *score, score.loss < 1, is_worse))
    columns = ["half", "sample", "motion", "method", *Score._fields, "kept", "worse"]
    return pd.DataFrame(rows, columns=columns)


def real_table(scores: pd.DataFrame) -> str:
    """Return the samples that each method keeps, and name those that ours loses."""
    halves, motions, rows = scores["half"].unique(), scores["motion"].unique(), []
    for method, own in scores.groupby("method", sort=False):
        rows.append(cells := [method])
        for motion in motions:
            runs = own[own["motion"] == motion]
            kept = " + ".join(str(runs["kept"][runs["half"] == half].sum()) for half in halves)
            cells.append(f"{kept} ({runs['steps'].median():.2f}, {runs['px'].median():.1f})")
        cells.append(f"{own['worse'].sum()} of {len(own)}")
    ours = scores[scores["method"] == OURS]
    lost = [f"`{row.sample}` ({row.motion})" for row in ours[~ours["kept"]].itertuples()]
    ratios = ours["steps"] / ours["stated_steps"]
    header = ["Method", *map(str.capitalize, motions), "Lost, and worse than doing nothing"]
    return (
        f"{table(header, rows)}\n\n{OURS} loses {', '.join(lost) or 'none'}. Its true Z error is "
        f"{ratios.median():.1f} times the stated one in the median run, and more than twice the "
        f"stated one in {sum(ratios > 2)} of {len(ratios)} runs."
    )


def _curves(file: str, key: str, column: str, start_h: float, smooth: int = 1) -> np.ndarray:
    """Return the paper's curves every 10 minutes from a time, as (curves, times)."""
    times_h = start_h + np.arange(TIME_POINTS + 1) * INTERVAL_S / 3600
    curves = []
    for _, rows in pd.read_csv(DATA / "paper" / file).groupby(key):
        values = rows[column].rolling(smooth, center=True, min_periods=1).mean()
        curves.append(np.interp(times_h, rows["time_h"], values))
    return np.array(curves)


def _trace(curves: np.ndarray) -> DriftTrace:
    return DriftTrace(*((np.arange(TIME_POINTS + 1) * INTERVAL_S, curve) for curve in curves))


def paper_beads(objective: str, turn: int) -> Scene:
    """Beads that move as the paper's did, averaged over 50 minutes to remove its Z steps."""
    curves = _curves(f"focus_error_ipfs_{objective}.csv", "position_id", "dz_um", 15.0 * turn, 5)
    chosen = curves.take([2 * turn, 2 * turn + 1], axis=0, mode="wrap")
    return Scene(**SMALL, objective=objective, sample_trace=_trace(chosen))


def paper_marks(turn: int, **changes: Any) -> Scene:
    """The marker moves as one of the paper's 16 marks did, and each position as another."""
    curves = _curves("drift_16_markers_25h.csv", "marker_id", "z_um", 9.0 * turn)
    marker, *others = curves[5 * turn : 5 * turn + 3]
    traces = {"trace": _trace(marker[None]), "sample_trace": _trace(others - marker)}
    return Scene(**SMALL | traces | changes)


def scenario(name: str, turn: int, **changes: Any) -> Scene:
    """Return a named scene. It is the same at every turn, and the seed makes the difference."""
    return SCENARIOS[name].scene.replace(**SMALL | changes)


@dataclass(frozen=True)
class Case:
    """A row of the table of simulated scenes."""

    name: str
    scene: Callable[[int], Scene]
    step_um: float | None = None
    """Between the five planes of a stack. Without a stack, probes are taken."""
    channel: str = "GFP"
    needs_data: bool = False


# Over this duration a colony doubles every five time points.
GROWING: Mapping[str, Any] = {"sample": "colony", "rearranges": True, "duration_s": 46 * INTERVAL_S}
LAYERED = partial(scenario, "colony-on-pad", **GROWING, second_layer=(0.2, 1), pad_shrinkage=5)
FALLING = partial(scenario, "clean", **GROWING, markers=(), drift_per_hour=-11 * 6 / 26)
COLONY = partial(scenario, "colony-on-pad")
CASES = (
    Case("A colony gains a second layer, 40x, stacks", LAYERED, 0.5),
    Case("A colony gains a second layer, 40x, probes", LAYERED),
    Case(
        "Colonies move as the paper's 16 marks, probes",
        partial(paper_marks, **GROWING),
        needs_data=True,
    ),
    Case("Debris over a rigid sample, stacks", partial(scenario, "clutter"), 1),
    Case("Colonies fall 2.5 µm/h with no marker, probes", FALLING),
    Case(
        "Debris on a shrinking pad, stacks",
        partial(scenario, "clutter", pad_shrinkage=4, empty_positions=()),
        1,
    ),
    Case("The paper's beads, 20x, stacks", partial(paper_beads, "20x"), 1, needs_data=True),
    Case("The paper's beads, 40x, stacks", partial(paper_beads, "40x"), 0.5, needs_data=True),
    Case("Beads move as the paper's 16 marks, stacks", paper_marks, 1, needs_data=True),
    Case("`colony-on-pad`, fluorescent stacks", COLONY, 1),
    Case("`colony-on-pad`, bright-field stacks", COLONY, 1, "BF"),
)


def follow(case: Case, turn: int, seed: int, time_points: int) -> pd.DataFrame:
    """Run the product with its defaults. Add the error that a perfect marker alone would leave."""
    microscope = VirtualMicroscope(case.scene(turn), seed=seed)
    stack = {"z_plan": {"range": 4 * case.step_um, "step": case.step_um}} if case.step_um else {}
    visits = visits_of_run(
        microscope,
        time_points=time_points,
        channels=[case.channel],
        sequence=stack,
        follow_sample={},
    )
    places = zip(visits["position"], visits["time_s"], strict=True)
    height_um = partial(_above_marker_um, microscope)
    return visits.assign(unfollowed_um=[height_um(i, t) - height_um(i, 0) for i, t in places])


def _above_marker_um(microscope: VirtualMicroscope, position: int, time_s: float) -> float:
    truth = microscope.truth
    marker_um = truth.marker(0, time_s).z if microscope.scene.markers else 0.0
    return truth.position(position, time_s).z - marker_um


def brent(
    case: Case, turn: int, seed: int, time_points: int, share: float, gain: float
) -> list[float]:
    """Search for the sharpest plane at every visit, and keep the first visit's distance from it.

    It starts from its prediction plus the marker's true drift, which is more than a user has.
    It searches `share` of `z_range` to each side. Its velocity takes `gain` of each surprise.
    """
    microscope = VirtualMicroscope(case.scene(turn).replace(backlash=0), seed=seed, log=False)
    core, truth, clock = microscope.core, microscope.truth, microscope.clock
    experiment = microscope.experiment(channels=[case.channel], follow_sample={})
    reach_um = share * experiment.focus.z_range
    core.setConfig("Channel", case.channel)
    core.setExposure(experiment.sequence.channels[0].exposure)
    core.setAutoShutter(False)
    core.setShutterOpen(True)

    def blur(z_um: float) -> float:
        core.setPosition(z_um)
        clock.sleep(0.5)
        core.snapImage()
        return -sharpness(core.getImage())

    indices = range(len(POSITIONS))
    expected_um = [_above_marker_um(microscope, index, 0) for index in indices]
    velocity_um, errors_um = np.zeros(len(indices)), np.zeros((time_points, len(indices)))
    for time_point, index in product(range(time_points), indices):
        clock.sleep(max(time_point * INTERVAL_S - clock.now(), 0))
        x_um, y_um, z_um = truth.position(index)
        centre_um = z_um - _above_marker_um(microscope, index, clock.now()) + expected_um[index]
        core.setXYPosition(x_um, y_um)
        clock.sleep(2)
        found = minimize_scalar(
            blur,
            bounds=(centre_um - reach_um, centre_um + reach_um),
            options={"xatol": experiment.focus.z_step / 2, "maxiter": BRENT_FRAMES},
        )
        errors_um[time_point, index] = found.x - truth.position(index).z
        velocity_um[index] += gain * (found.x - centre_um) * (time_point > 0)
        expected_um[index] += found.x - centre_um + velocity_um[index]
    return (errors_um[1:] - errors_um[0]).ravel().tolist()


def best_brent_um(case: Case, seeds: tuple[int, ...], time_points: int) -> float:
    """Return the error with the best of the search's settings, chosen on these very seeds."""
    return min(
        rms(np.array([brent(case, i, seed, time_points, *choice) for i, seed in enumerate(seeds)]))
        for choice in ((0.25, 0.3), (0.5, 0.3), (0.5, 0.0), (1.0, 0.0))
    )


def scene_rows(
    cases: list[Case], seeds: tuple[int, ...], time_points: int, *, with_peers: bool
) -> Iterator[list[str]]:
    """Yield the cells of each case."""
    peers_um: dict[object, float] = {}
    for case in cases:
        ours = pd.concat(follow(case, turn, seed, time_points) for turn, seed in enumerate(seeds))
        if (key := (case.scene, case.channel)) not in peers_um:
            peers_um[key] = best_brent_um(case, seeds, time_points) if with_peers else np.nan
        error_um, stated = rms(ours["focus_error_um"]), ours.dropna(subset="correction_error_um")
        ratio = rms(stated["focus_error_um"]) / rms(stated["correction_error_um"])
        row = [
            case.name,
            f"{error_um:.3f} ({ours['extra_frames'].mean():.1f})",
            f"{ratio:.1f} ({len(stated) / len(ours):.0%})",
            f"{rms(ours['unfollowed_um']):.3f}",
            f"{peers_um[key]:.3f}",
        ]
        print(" | ".join(row), flush=True)
        yield row


def main(arguments: list[str] | None = None) -> None:
    """Print the tables, and write them to the page if they are whole."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one short scene; writes nothing")
    parser.add_argument(
        "--only",
        nargs="+",
        default=[],
        metavar="WORD",
        help='the cases whose names have all of these words; "real" and "scene" name each table',
    )
    parser.add_argument("--peers", action="store_true", help="with --only, run the peers too")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS, help="for the scenes")
    options = parser.parse_args(arguments)
    logging.getLogger("napari_ipfs").addHandler(logging.NullHandler())
    has_data, seeds, time_points = (DATA / "samples").is_dir(), tuple(options.seeds), TIME_POINTS
    with_peers = options.peers or not options.only
    if options.quick:
        options.only, seeds, time_points = ["colony-on-pad", "fluorescent"], SEEDS[:1], 6

    def is_chosen(*names: str) -> bool:
        return all(word in " ".join(names) for word in options.only)

    real = [(half, *case) for half in HALVES for case in product(HALVES[half], MOTIONS)]
    real = [case for case in real if has_data and is_chosen("real", *case)]
    scenes = [c for c in CASES if is_chosen("scene", c.name) and (has_data or not c.needs_data)]
    is_whole = has_data and options.only in ([], ["real"], ["scene"]) and seeds == SEEDS
    quick = not (is_whole and with_peers)
    if real:
        publish("sample real", real_table(real_scores(real, with_peers=with_peers)), quick=quick)
        header = ["Real sweep", "Learnt and tested on", "Measured", "RMS error (planes)"]
        publish("sample sweeps", table(header, real_stack_rows(DATA / "sweeps")), quick=quick)
    if scenes:
        header = ["Scene", OURS, "True over stated", "Not followed", "Brent search"]
        rows = list(scene_rows(scenes, seeds, time_points, with_peers=with_peers))
        publish("sample scenes", table(header, rows), quick=quick)


if __name__ == "__main__":
    main()
