"""Time and peak memory of a report, at one size of run and at ten times it."""

import argparse
import itertools
import multiprocessing
import shutil
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks.pages import publish
from napari_ipfs import Experiment
from napari_ipfs.analysis import focus_errors, write_report
from napari_ipfs.storage.images import chunk_path
from napari_ipfs.storage.manifest import (
    ChannelLayout,
    Layout,
    Manifest,
    PositionLayout,
    position_path,
)
from napari_ipfs.storage.rows import FrameRow, NoticeRow, TimePointRow
from napari_ipfs.storage.writer import RunWriter

INTERVAL_S = 600.0


class Size(NamedTuple):
    """The shape of a run."""

    time_points: int
    positions: int
    planes: int
    side: int

    @property
    def gigabytes(self) -> float:
        """The size of its images."""
        return self.time_points * self.positions * self.planes * self.side**2 * 2 / 1e9


SIZES = [Size(5, 2, 11, 2048), Size(50, 2, 11, 2048)]
MANY_STACKS = [Size(2400, 2, 5, 32), Size(10, 800, 5, 32)]
QUICK = [Size(2, 1, 5, 64)]


def true_error_um(time_point: np.ndarray | int, position: np.ndarray | int) -> np.ndarray:
    """Return the focus error that the runs are made with."""
    return 0.5 * np.sin(time_point / 7 + position)


def write_run(folder: Path, size: Size) -> None:
    """Write a run of noise whose contrast peaks at the true error."""
    planes_um = tuple(np.arange(size.planes) - size.planes // 2)
    channels = (ChannelLayout(name="GFP", planes=tuple(range(size.planes))),)
    positions = [
        PositionLayout(name=f"p{p}", x_um=p, y_um=0, z_um=0, planes_um=planes_um, channels=channels)
        for p in range(size.positions)
    ]
    experiment = Experiment(
        sequence={}, focus={"channel": "BF", "z_limits": (-50, 50), "method": "none"}
    )
    layout = Layout(
        time_point_count=size.time_points,
        interval_s=INTERVAL_S,
        positions=positions,
        frame_shape=(size.side, size.side),
        dtype="uint16",
        bit_depth=16,
        pixel_size_um=None,
    )
    manifest = Manifest(
        written_by="a benchmark",
        started=datetime.now(UTC),
        experiment=experiment.model_dump(mode="json"),
        layout=layout,
    )
    writer = RunWriter.create(folder, manifest, experiment.to_yaml())
    pattern = 60000 * np.random.default_rng(0).random(layout.frame_shape, np.float32)
    for t in range(size.time_points):
        time_s = t * INTERVAL_S
        writer.add_rows([TimePointRow(t, time_s, time_s, 0.0, "off")])
        for p, (plane, z_um) in itertools.product(range(size.positions), enumerate(planes_um)):
            contrast = float(np.exp(-((z_um - true_error_um(t, p)) ** 2) / 8))
            # Past the writer, which would wait for the disk after every frame.
            path = chunk_path(position_path(folder, p), (t, 0, plane))
            (contrast * pattern).astype("<u2").tofile(path)
            place = float(p), 0.0, float(z_um), 0.0, 0.0, 0.0, np.nan
            writer.add_rows([FrameRow(t, p, 0, plane, f"p{p}", "GFP", time_s, *place, "off", 0.0)])
    writer.add_rows([NoticeRow(0.0, 0, "info", "completed", "Completed.", "")])
    writer.close()
    writer.raise_if_failed()


def measure(folder: Path) -> str:
    """Write the report twice, and return the cells of a row of the table."""
    process, done = psutil.Process(), threading.Event()
    memory = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            memory.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start_s, start_cpu_s = time.perf_counter(), time.process_time()
    page = write_report(folder)
    middle_s, cpu_s = time.perf_counter(), time.process_time() - start_cpu_s
    done.set()
    write_report(folder)
    cached_s = time.perf_counter() - middle_s
    found = focus_errors(folder)
    miss_um = found["error_um"] - true_error_um(found["time_point"], found["position"])
    return (
        f"{middle_s - start_s:.1f} | {cpu_s:.1f} | {cached_s:.1f} | {max(memory) / 1e6:.0f} | "
        f"{page.stat().st_size / 1e6:.2f} | {miss_um.abs().max(skipna=False):.3f}"
    )


def main(arguments: list[str] | None = None) -> None:
    """Print the table. Each run is deleted when it has been measured."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one tiny run")
    parser.add_argument("--folder", help="where to write the runs, which take up to 10 GB")
    options = parser.parse_args(arguments)
    lines = [
        "| Time points × positions × planes | Frame | GB | Time (s) | Processor (s) | Cached (s) "
        "| Peak memory (MB) | Page (MB) | Worst error (µm) |\n" + "|---" * 9 + "|"
    ]
    for size in QUICK if options.quick else SIZES + MANY_STACKS:
        with tempfile.TemporaryDirectory(dir=options.folder) as name:
            if shutil.disk_usage(name).free < 1.2e9 * size.gigabytes:
                parser.error(f"{name} has no room for {size.gigabytes:.1f} GB. Give --folder.")
            write_run(Path(name), size)
            if options.quick:
                cells = measure(Path(name))
            else:  # in a new process, whose memory owes nothing to the run before
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    cells = pool.submit(measure, Path(name)).result()
        shape = " × ".join(map(str, size[:3]))
        lines.append(f"| {shape} | {size.side} | {size.gigabytes:.2f} | {cells} |")
    publish("analysis_scale", "\n".join(lines), quick=options.quick)


if __name__ == "__main__":
    main()
