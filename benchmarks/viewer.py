"""Whether the viewer stalls while frames stream, and whether it grows over a long run.

Both parts run the real engine on the virtual microscope, as fast as it goes, beside a real napari
window with the run's layers and drift plot. Without a screen, put `xvfb-run -a` in front.
"""

import argparse
import logging
import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import napari
import numpy as np
import pandas as pd
import psutil
from qtpy.QtCore import QEventLoop, Qt, QTimer

from benchmarks.pages import publish, table
from napari_ipfs import FocusEngine
from napari_ipfs.gui.docks.drift.run_panel import open_standalone_panel
from napari_ipfs.gui.viewer.run_layers import RunLayers
from napari_ipfs.simulation import Scene, VirtualMicroscope
from napari_ipfs.storage.manifest import MANIFEST

HEARTBEAT_MS = 5
STACK = {"z_plan": {"range": 4, "step": 2}}


def watch(viewer: napari.Viewer, side: int, **settings: Any) -> pd.DataFrame:
    """Run and show an experiment. Return a row for each heartbeat of the GUI thread."""
    scene = Scene(frame_shape=(side, side), duration_s=600 * settings["time_points"])
    # The usual drift would leave the Z limits in the 400 h of the long run.
    scope = VirtualMicroscope(scene.replace(drift_per_hour=0.05), log=False)
    experiment = scope.experiment(watch_interval=600, sequence=STACK, **settings)
    process = psutil.Process()
    # Filled in advance, so that the record does not count as growth.
    beats, count = np.full((500_000, 6), np.nan), 0
    memory_mb, memory_at = 0.0, -1

    def beat() -> None:
        nonlocal count, memory_mb, memory_at
        has_ended, done = running.done(), engine.status.time_points_done
        if done != memory_at:
            memory_mb, memory_at = process.memory_info().rss / 1e6, done
        shown = viewer.dims.current_step[0]
        beats[count] = time.perf_counter(), time.thread_time(), done, memory_mb, shown, opened
        count += 1
        if has_ended or count == len(beats):
            loop.quit()

    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(1) as thread:
        folder = Path(scratch, "run")
        engine = FocusEngine(scope.core, experiment, folder, clock=scope.clock)
        engine.pause()  # or a short run would be over before its layers are there
        running = thread.submit(engine.run)
        while not (folder / MANIFEST).exists() and not running.done():
            time.sleep(0.01)
        try:
            opened = time.perf_counter()
            layers = RunLayers(viewer, folder)
            open_standalone_panel(viewer, layers)
            opened = time.perf_counter() - opened
            loop, timer = QEventLoop(), QTimer()
            timer.setTimerType(Qt.TimerType.PreciseTimer)
            timer.timeout.connect(beat)
            timer.start(HEARTBEAT_MS)
            beat()
            engine.proceed()
            loop.exec()
            timer.stop()
        finally:
            engine.cancel()
        summary = running.result().summary
        layers.close()
        viewer.layers.clear()
    if summary.outcome != "completed":
        raise SystemExit(str(summary))
    columns = ["time_s", "cpu_s", "done", "memory_mb", "shown", "opening_s"]
    record = pd.DataFrame(beats[:count], columns=columns)
    return record.assign(
        stall_ms=1000 * record["time_s"].diff(), work_ms=1000 * record["cpu_s"].diff()
    )


def streaming(viewer: napari.Viewer, side: int, time_points: int) -> list[tuple[str, str]]:
    """Time the GUI thread while two channels of large frames arrive."""
    channels = ["GFP", {"config": "BF", "do_stack": False}]
    beats = watch(viewer, side, time_points=time_points, positions=2, channels=channels)
    # The first time point includes the first drawing of each layer, which compiles its shaders.
    first, rest = beats[beats["done"] < 1], beats[beats["done"] >= 1]
    stalls_ms = rest["stall_ms"]
    rate = 8 * (time_points - 1) / max(np.ptp(rest["time_s"]), 1e-9)
    over = f"{(stalls_ms >= 100).sum()} of {len(rest)}"
    return [
        (f"Frames of {side}×{side} stored a second", f"{rate:.1f}"),
        ("Time points shown", f"{rest['shown'].nunique()} of {time_points}"),
        ("Longest stall after the first time point", f"{stalls_ms.max():.0f} ms"),
        ("Heartbeats that took 100 ms or more", over),
        ("Most CPU time of the GUI thread in a stall", f"{rest['work_ms'].max():.0f} ms"),
        ("Longest stall in the first time point", f"{first['stall_ms'].max():.0f} ms"),
        ("Adding the layers and the plot, once", f"{beats['opening_s'].max():.1f} s"),
    ]


def long_run(viewer: napari.Viewer, side: int, time_points: int) -> list[tuple[str, str]]:
    """Compare the start of a long run with its end."""
    beats = watch(viewer, side, time_points=time_points, positions=1)
    start, window = max(time_points // 24, 1), time_points // 8

    def at(column: str, done: int) -> float:
        return float(beats[column][beats["done"] >= done].iloc[0])

    def early_and_late(column: str) -> str:
        early, late = (
            1000 * (at(column, first + window) - at(column, first)) / window
            for first in (start, time_points - window)
        )
        return f"{early:.1f} ms, then {late:.1f} ms"

    windows = f"{start} to {start + window}, then {time_points - window} to {time_points}"
    before_mb, after_mb = at("memory_mb", start), at("memory_mb", time_points)
    peak_mb = beats["memory_mb"][beats["done"] >= start].max()
    return [
        (
            f"Memory from time point {start} to {time_points}, frames of {side}×{side}",
            f"{after_mb - before_mb:+.0f} MB from {before_mb:.0f} MB, at most {peak_mb:.0f} MB",
        ),
        (f"Time a time point, {windows}", early_and_late("time_s")),
        ("CPU time of the GUI thread in that", early_and_late("cpu_s")),
    ]


def main(arguments: list[str] | None = None) -> None:
    """Print the tables, and write them into the manual unless they are quick ones."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="small runs, only to see that it works"
    )
    parser.add_argument("--only", choices=["long-run", "streaming"])
    options = parser.parse_args(arguments)
    logging.getLogger("napari_ipfs").setLevel(logging.ERROR)
    viewer = napari.Viewer()
    viewer.window.set_geometry(0, 0, 1366, 768)
    # The long run goes first: memory that large frames had freed would hide its growth.
    parts = {
        "long-run": lambda: long_run(viewer, 64, 8 if options.quick else 2400),
        "streaming": lambda: streaming(viewer, *((64, 2) if options.quick else (2048, 8))),
    }
    try:
        for name in [options.only] if options.only else parts:
            rows = [list(row) for row in parts[name]()]
            load = f"{psutil.getloadavg()[0]:.1f} on {os.cpu_count()} cores"
            rows.append(["Load of the computer, this benchmark included", load])
            publish(f"viewer {name}", table(["What", "Measured"], rows), quick=options.quick)
    finally:
        viewer.close()


if __name__ == "__main__":
    main()
