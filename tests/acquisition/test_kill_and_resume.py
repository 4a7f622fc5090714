"""A run that is killed at any record and resumed is the run that was never interrupted.

A kill leaves the folder as it was after some record. So one run is copied at several records, and
each copy is resumed on a microscope of its own.
"""

import itertools
import json
import shutil
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest

from napari_ipfs import FocusEngine, PlanChange, open_run
from napari_ipfs.simulation import Scene, VirtualClock, VirtualMicroscope
from napari_ipfs.storage import RunWriter
from tests.audit import lost_frames

FEATURES = (
    "stacks",
    "probes",
    "carriers",
    "hardware lock",
    "refocus",
    "plan change",
    "lost marker",
    "jump",
    "empty field",
    "xy drift",
    "fading mark",
)
TIME_POINTS = 7
KILLS = 2
VISIT = ["time_point", "position"]
NOT_COPIED = "*.lock", "*progress*", "*.tmp"  # other threads may be using them
# A resume first searches for a lost marker at length, and then counts the intervals from there.
OF_THE_CLOCK = {("late", "None"), ("state", "searching")}


@dataclass
class Story:
    """The features of a run, and the time points before which its user pauses it."""

    seed: int
    features: set[str]
    refocus_at: int
    change_at: int

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        features = {feature for feature in FEATURES if rng.random() < 0.5}
        return cls(seed, features, *rng.integers(1, TIME_POINTS - 1, 2).tolist())

    def microscope(self, start_s=0.0):
        scene = {"markers": ((0, 0),), "positions": ((900, 400), (1300, 400), (1700, 400))}
        if "carriers" in self.features:
            scene = {
                "markers": ((0, 0), (9000, 0)),
                "positions": ((900, 400), (8100, 400), (1700, 400)),
                "carriers": (
                    {"name": "left", "centre": (0, 0)},
                    {"name": "right", "centre": (9000, 0), "settling": -2},
                ),
            }
        # Each event falls in the middle of an interval.
        events = {
            "stacks": {"pad_shrinkage": 1.5},
            "probes": {"pad_shrinkage": 1.5},
            "hardware lock": {"hardware_lock": True, "lock_noise": 0.02},
            "lost marker": {"mark_hidden": (2.5 / 7, 4.5 / 7)},
            "jump": {"jumps": ((0.5 / 7, 0, 0, 6),)},
            "empty field": {"empty_positions": (1,)},
            "xy drift": {"xy_drift": (4, 0)},
            "fading mark": {"ink_loss": 0.4},
        }
        for feature in self.features & events.keys():
            scene |= events[feature]
        scene = Scene(
            frame_shape=(64, 64), mark_size=12, duration_s=4200, drift_per_hour=1, wander=0, **scene
        )
        return VirtualMicroscope(scene, seed=self.seed, clock=VirtualClock(start_s=start_s))

    def experiment(self, scope):
        settings = {"watch_interval": 1e6, "max_delay": 5, "xy_search_radius": 20}
        if "stacks" in self.features:
            settings |= {"follow_sample": {}, "sequence": {"z_plan": {"range": 4, "step": 1}}}
        if "probes" in self.features:
            settings["follow_sample"] = {"probe": "always"}
        return scope.experiment(time_points=TIME_POINTS, positions=2, **settings)

    def play(self, scope, make_engine):
        """Run an engine. The user makes each edit that the folder does not have yet."""
        edits = []

        def before(time_point):
            stored = open_run(engine.folder)
            to_make = set(self.features)
            if "position moved" in set(stored.notices["kind"]):
                to_make.discard("refocus")
            if stored.manifest.revisions:
                to_make.discard("plan change")
            if "refocus" in to_make and time_point == self.refocus_at:
                x, y, z = scope.truth.position(0)
                edits.append(lambda: engine.move_position(0, x, y, z + 0.5))
            if "plan change" in to_make and time_point == self.change_at:
                change = PlanChange(add_positions=[scope.truth.position(2)], add_time_points=1)
                edits.append(lambda: engine.change_plan(change))
            if edits:
                engine.pause()

        engine = make_engine(before_time_point=before, core=scope.core, clock=scope.clock)
        with ThreadPoolExecutor(1) as pool:
            future = pool.submit(engine.run)
            while not future.done():
                time.sleep(0.005)
                if edits and engine.status.activity == "paused":
                    try:
                        while edits:
                            edits.pop(0)()
                    finally:
                        engine.proceed()
        return future.result()


def run_and_copy(story, folder, monkeypatch, kills):
    """Return the whole run, and the folder and the time that each kill would have left."""
    scope, copies = story.microscope(), []
    rng = np.random.default_rng([story.seed, 1])

    def copying(add):
        def add_and_copy(writer, *record):
            add(writer, *record)
            # Reservoir sampling gives each record the same chance.
            count = next(counter)
            if (slot := count if count < kills else rng.integers(count + 1)) < kills:
                writer.wait()
                shutil.rmtree(copy := folder / f"killed {slot}", ignore_errors=True)
                shutil.copytree(writer.folder, copy, ignore=shutil.ignore_patterns(*NOT_COPIED))
                copies[slot : slot + 1] = [(copy, scope.clock.now())]

        return add_and_copy

    counter = itertools.count()
    with monkeypatch.context() as patch:
        for name in ("add_rows", "add_frame"):
            patch.setattr(RunWriter, name, copying(getattr(RunWriter, name)))
        experiment, output = story.experiment(scope), folder / "whole"
        whole = story.play(
            scope, lambda **on: FocusEngine(experiment=experiment, output=output, **on)
        )
    return whole, copies


def warnings_of(run):
    """Count the warnings by what they are about."""
    counts = Counter()
    for row in run.notices.query("level != 'info'").itertuples():
        detail = json.loads(row.detail or "{}")
        counts[row.kind, detail.get("code"), detail.get("time_point")] += 1
    return Counter({key: count for key, count in counts.items() if key[:2] not in OF_THE_CLOCK})


def visits_of(run):
    frames = run.frames.replace({"state": {"searching": "holding"}})
    return frames.groupby(VISIT)[["state", "correction_x_um", "correction_z_um"]].last()


def first_visit_sizes(run):
    return run.frames.groupby(VISIT).size().groupby("position").first()


def differences(whole, resumed):
    expected, found = visits_of(whole), visits_of(resumed)
    problems = lost_frames(resumed)
    if missing := expected.index.symmetric_difference(found.index).tolist():
        problems.append(f"visits {missing} are in only one of the runs")
    both = expected.join(found, how="inner", suffixes=("", "_resumed"))
    # A kill within a position's first stack leaves its sample to be learnt a time point later.
    is_learnt_later = first_visit_sizes(resumed).sub(first_visit_sizes(whole)) < 0
    for visit, row in both.iterrows():
        allowed_um = 0.5 if is_learnt_later[visit[1]] else 0.25
        if row["state"] != row["state_resumed"]:
            problems.append(f"{visit} is {row['state_resumed']}, and not {row['state']}")
        for column in ("correction_x_um", "correction_z_um"):
            if abs(off_um := row[f"{column}_resumed"] - row[column]) > allowed_um:
                problems.append(f"{column} of {visit} is off by {off_um:.2f}")
    expected, found = warnings_of(whole), warnings_of(resumed)
    # A resume that measures the markers right after some frames shows that no jump spoilt them.
    resumed_s = resumed.notices.query("kind == 'resumed'")["time_s"].iloc[0]
    just_begun = resumed.time_points.query(f"{resumed_s - 100} < time_s <= {resumed_s}")
    missing = expected - found
    for time_point, code in itertools.product(
        just_begun["time_point"], ("jump", "lost after frames")
    ):
        del missing["jump", code, time_point]
    problems += [f"the warning {key} is missing" for key in missing]
    problems += [f"the warning {key} is extra" for key in found - expected]
    return problems


@pytest.mark.parametrize("seed", [*range(6), 8])
def test_a_killed_run_resumes_as_if_it_had_never_stopped(seed, tmp_path, monkeypatch):
    story = Story.draw(seed)
    whole, copies = run_and_copy(story, tmp_path, monkeypatch, KILLS)
    problems = {}
    for copy, time_s in copies:
        killed = open_run(copy)
        if killed.summary.outcome == "completed":
            continue
        where = f"{copy.name} at {time_s:.1f} s, after {len(killed.frames)} frames"
        resumed = story.play(
            story.microscope(time_s),
            lambda copy=copy, **on: FocusEngine.resuming(folder=copy, **on),
        )
        if found := differences(whole, resumed):
            problems[where] = found
    assert not problems, (story, problems)
