"""Random faults and kills, and a count of the frames lost, misfiled or out of focus unreported."""

import argparse
import itertools
import json
import logging
import multiprocessing
import os
import random
import signal
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.pages import publish, table
from napari_ipfs import Experiment, IPFSError, Run, open_run, resume, run
from napari_ipfs.simulation import Fault, Faults, Scene, VirtualClock, VirtualMicroscope
from napari_ipfs.simulation.optics import OBJECTIVES
from tests.audit import lost_frames, misfiled_frames, unsafe_moves, with_truth

WRONG = "lost", "misfiled", "spliced", "unsafe", "unreported"
KILLS_PER_RUN = 5
KILLED_TIME_POINTS = 15
LATEST_KILL = 600
_KILL = getattr(signal, "SIGKILL", signal.SIGTERM)  # on Windows, nothing can catch SIGTERM
LOCK_OFFSETS_UM = (0.0, 3.0, -1.5)
# A hardware lock that stays on is left out, because it ends a run on purpose.
LOCK_QUIRKS = ("offset_ignored", "offset_echoed", "stale_z", "stuck_status", "early_status")


def random_setup(seed: int, time_points: int = 5) -> tuple[VirtualMicroscope, Experiment]:
    """Return a microscope with random hardware, drift and faults, and an experiment for it."""
    dice = random.Random(seed)
    scene = Scene(
        frame_shape=(96, 96),
        duration_s=600 * time_points,
        toward_sample=dice.choice(["up", "down"]),
        piezo=dice.random() < 0.3,
        sequenceable=dice.random() < 0.4,
        hardware_lock=dice.random() < 0.3,
        marker_shutter=dice.random() < 0.3,
        jumps=((dice.random(), 0, 0, dice.choice([0, 8, 25, 70]) * dice.choice([-1, 1])),),
        backlash=dice.choice([0.3, dice.uniform(0, 8)]),
        trigger=dice.choice(["works", "works", "none", "late"]),
        lock_quirks=tuple(dice.sample(LOCK_QUIRKS, dice.choice([0, 1, 1, 2]))),
        lamp_settle_s=dice.choice([0, 0, 0, 0.5]),
        laser=dice.random() < 0.3,
    )
    microscope = VirtualMicroscope(scene, seed=seed)
    positions: list[dict[str, Any]] = [microscope.truth.position(i)._asdict() for i in range(3)]
    if scene.hardware_lock:
        for position, offset_um in zip(positions, LOCK_OFFSETS_UM, strict=True):
            plan = {"axes": ["p"], "autofocus_motor_offset": offset_um}
            position |= {"z": position["z"] + offset_um, "sequence": {"autofocus_plan": plan}}
    if scene.laser:
        positions[1]["properties"] = [("Laser", "Power", 80)]
    go_up = scene.toward_sample == "up"
    experiment = microscope.experiment(
        positions=3,
        channels=["GFP", {"config": "BF", "do_stack": False, "acquire_every": dice.choice([1, 2])}],
        sequence={"z_plan": {"range": 2, "step": 1, "go_up": go_up}, "stage_positions": positions},
        hardware={"retries": dice.choice([0, 1, 2]), "lamp_settle_time": 0},
        method=dice.choice(["lock", "lock", "scan"]),
        watch_interval=400,
    )
    # Limits so close that drift, searches and run-ups all meet them.
    heights = [place.z for place in (*experiment.markers, *experiment.sequence.stage_positions)]
    limits = min(heights) - dice.uniform(4, 40), max(heights) + dice.uniform(4, 40)
    focus = experiment.focus.model_copy(update={"z_limits": limits})
    stall = Fault("stall", calls=[dice.randrange(1, 600)], rate=0.2)
    microscope.faults = Faults(*Faults.random(dice.choice([0.002, 0.01, 0.02])), stall)
    return microscope, experiment.model_copy(update={"focus": focus})


def focus_errors(result: Run, frames: pd.DataFrame, scene: Scene) -> dict[str, list[str]]:
    """Describe each frame that is half a depth of field off, sorted by what the user was told."""
    allowed_um = OBJECTIVES[scene.objective].depth_of_field_um / 2
    warnings = result.notices.query("level == 'warning'")
    findings = [(row.kind, json.loads(row.detail or "{}")) for row in warnings.itertuples()]
    jumped_time_points = {detail.get("time_point") for kind, detail in findings if kind == "jump"}
    # A jump before the first frame, and a limit that cuts the run-up short, concern every frame.
    concerns_all = any(each.get("code") in ("far from saved z", "run-up") for _, each in findings)
    errors: dict[str, list[str]] = {"reported": [], "unreported": []}
    for row in with_truth(result, frames).itertuples():
        meant_um = result.layout.positions[row.position].planes_um[row.plane]
        meant_um += LOCK_OFFSETS_UM[row.position] if result.experiment.hardware.lock else 0
        if abs(error_um := row.true_focus_error_um - meant_um) <= allowed_um:
            continue
        if row.state != "locked" or row.time_point in jumped_time_points or concerns_all:
            kind = "reported"
        else:
            kind = "unreported"
        index = row.time_point, row.position, row.channel, row.plane
        errors[kind].append(f"{index} is {error_um:.1f} µm out of focus at {row.time_s:.0f} s")
    return errors


def audit(
    result: Run, scene: Scene, frames: pd.DataFrame, moves: pd.DataFrame, tally: Counter[str]
) -> None:
    """Count what is wrong with a run, and print each."""
    # The jitter of a hardware lock is not in the frames table.
    z_tolerance_um = 5 * scene.lock_noise if scene.hardware_lock else 0.05
    errors = focus_errors(result, frames, scene)
    tally.update(reported=len(errors["reported"]))
    findings = {
        "lost": lost_frames(result, finished=result.summary.outcome == "completed"),
        "misfiled": misfiled_frames(result, frames, z_tolerance_um),
        "unsafe": unsafe_moves(result, moves),
        "unreported": errors["unreported"],
    }
    for kind, problems in findings.items():
        tally[kind] += len(problems)
        for problem in problems:
            print(f"{result.path.name}: {problem}")
    tally.update(frames=len(result.frames), skipped=len(result.skipped), moves=len(moves), runs=1)
    tally["completed"] += result.summary.outcome == "completed"


def faulty_run(seed: int, folder: Path, tally: Counter[str]) -> None:
    """Run one seed with its faults."""
    microscope, experiment = random_setup(seed)
    try:
        run(experiment, core=microscope.core, output=folder, clock=microscope.clock)
    except IPFSError as error:
        print(f"{folder.name} ended early: {error}")
    tally["faults"] += len(microscope.truth.faults)
    truth = microscope.truth
    audit(open_run(folder), microscope.scene, truth.frames, truth.moves, tally)


def killed_run(seed: int, folder: Path, kills: int, tally: Counter[str]) -> None:
    """Kill one run several times at random moments, resuming it each time."""
    dice, log = random.Random(seed), folder.with_suffix(".truth")
    context = multiprocessing.get_context("spawn")
    for session in range(kills + 1):
        last = dice.randrange(1, LATEST_KILL) if session < kills else None
        process = context.Process(target=_run_session, args=(seed, folder, log, last))
        process.start()
        process.join()
        if process.exitcode == 0:
            break
        tally["kills"] += abs(process.exitcode) == _KILL
        if (folder / "run.json").exists():
            problems = lost_frames(open_run(folder), finished=False)
            tally["lost"] += len(problems)
            print(*problems, sep="\n", end="")
    result, (frames, moves) = open_run(folder), _read_truth(log)
    audit(result, random_setup(seed, KILLED_TIME_POINTS)[0].scene, frames, moves, tally)
    stacks = with_truth(result, frames).groupby(["time_point", "position"])["true_session"]
    tally["spliced"] += int((stacks.nunique() > 1).sum())


def _run_session(seed: int, folder: Path, log: Path, last: int | None) -> None:
    """Start or resume a run, in a process that is killed after `last` moves and frames."""
    logging.getLogger("napari_ipfs").addHandler(logging.NullHandler())
    microscope, experiment = random_setup(seed, KILLED_TIME_POINTS)
    faults = microscope.faults
    frames, moves = _read_truth(log)
    if len(moves):
        gap_s = random.Random(len(moves)).choice([20, 2000])
        clock = VirtualClock(start_s=max([*frames["time_s"], *moves["time_s"]]) + gap_s)
        stage_um = tuple(moves.iloc[-1][["x_um", "y_um", "z_um"]])
        microscope = VirtualMicroscope(microscope.scene, seed=seed, clock=clock, stage_um=stage_um)
        microscope.faults = faults
    _log_truth(microscope, log, last)
    arguments: dict[str, Any] = {"core": microscope.core, "clock": microscope.clock}
    if not (folder / "run.json").exists():
        run(experiment, output=folder, **arguments)
    elif open_run(folder).summary.outcome != "completed":
        resume(folder, trust_coordinates=True, **arguments)


def _log_truth(microscope: VirtualMicroscope, log: Path, last: int | None) -> None:
    """Copy each line of the truth to a file as it is recorded, so that it outlives a kill.

    The kill is counted in lines and not in seconds, so that a seed gives the same run on any
    computer. The threads that write the frames are stopped wherever they are.
    """
    lines = itertools.count(1)
    truth, file, session = microscope.truth, log.open("ab", buffering=0), time.time_ns()

    def copy_after(method: str, table: str) -> None:
        record = getattr(truth, method)

        def record_and_copy(*args: Any, **kwargs: Any) -> None:
            record(*args, **kwargs)
            for row in getattr(truth, table).to_dict("records"):
                file.write(json.dumps([table, row | {"session": str(session)}]).encode() + b"\n")
            truth.clear()
            if next(lines) == last:
                os.kill(os.getpid(), _KILL)

        setattr(truth, method, record_and_copy)

    copy_after("record_frame", "frames")
    copy_after("record_move", "moves")


def _read_truth(log: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    lines = [json.loads(line) for line in log.read_bytes().splitlines()] if log.exists() else []
    frames, moves = ([row for kind, row in lines if kind == t] for t in ("frames", "moves"))
    return pd.DataFrame(frames or {"time_s": []}), pd.DataFrame(moves)


def measure(runs: int, kills: int, first_seed: int = 0) -> Counter[str]:
    """Do this many runs with faults, and this many kills, and return the counts."""
    tally: Counter[str] = Counter()
    for seed in range(first_seed, first_seed + runs):
        with tempfile.TemporaryDirectory() as scratch:
            faulty_run(seed, Path(scratch, f"seed-{seed}"), tally)
    for seed in range(first_seed + 1000, first_seed + 1000 + 2 * kills):
        if (left := kills - tally["kills"]) > 0:
            with tempfile.TemporaryDirectory() as scratch:
                killed_run(seed, Path(scratch, f"seed-{seed}"), min(left, KILLS_PER_RUN), tally)
    return tally


def counts_table(tally: Counter[str]) -> str:
    """Return the counts as a Markdown table."""
    labels = {
        "runs": "Runs",
        "completed": "Runs that completed",
        "faults": "Faults of devices, in the runs that were not killed",
        "kills": "Kills",
        "moves": "Moves",
        "unsafe": "Moves past a limit, or across the slide too close to it",
        "frames": "Frames stored",
        "skipped": "Frames skipped, with a reason",
        "lost": "Frames lost",
        "misfiled": "Frames misfiled",
        "spliced": "Stacks spliced across a kill",
        "reported": "Frames out of focus, and reported",
        "unreported": "Frames out of focus, and not reported",
    }
    rows = ([label, f"{tally[name]:,}"] for name, label in labels.items())
    return table(["What", "Count"], rows)


def main() -> None:
    """Print the counts, and fail if anything was lost, misfiled, unsafe or unreported."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few runs, and write no page")
    parser.add_argument("--runs", type=int, default=60, help="how many runs with faults")
    parser.add_argument("--kills", type=int, default=10, help="how many kills")
    parser.add_argument("--first-seed", type=int, default=300, help="the seed of the first run")
    arguments = parser.parse_args()
    logging.getLogger("napari_ipfs").addHandler(logging.NullHandler())
    counts = (4, 2) if arguments.quick else (arguments.runs, arguments.kills)
    tally = measure(*counts, arguments.first_seed)
    publish("faults", counts_table(tally), quick=arguments.quick)
    raise SystemExit(any(tally[name] for name in WRONG))


if __name__ == "__main__":
    main()
