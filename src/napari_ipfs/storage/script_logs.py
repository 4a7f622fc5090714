"""Read and write the two logs of the Micro-Manager script that the paper's authors use."""

from dataclasses import dataclass
from datetime import datetime
from operator import methodcaller
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from napari_ipfs.errors import InputError
from napari_ipfs.storage.log_table import read_log
from napari_ipfs.storage.new_files import refuse_existing, write_new
from napari_ipfs.storage.rows import CurveRow, DriftRow
from napari_ipfs.storage.run import Run

SCAN_LOG = "logs_sharpness.txt"
PLANE_LOG = "logs_sharpness_raw.txt"


@dataclass(frozen=True, eq=False)
class ScriptLogs:
    """The script's scans, in tables with the columns of a run's `drift` and `curves`.

    Drift counts from each marker's first scan, and `time_s` from `started`, which is on the clock
    of the microscope's computer. `curves` is empty without the raw log.
    """

    path: Path
    started: datetime
    drift: pd.DataFrame
    curves: pd.DataFrame


def is_script_log(path: str | PathLike[str]) -> bool:
    """Tell by its name whether this is one of the logs, or a folder that holds one."""
    path = Path(path)
    if path.is_dir():
        return (path / SCAN_LOG).is_file() or (path / PLANE_LOG).is_file()
    return "logs_sharpness" in path.stem.lower() and path.suffix.lower() in (".txt", ".tsv", ".csv")


def read_script_logs(path: str | PathLike[str]) -> ScriptLogs:
    """Read either log alone, or those in a folder."""
    path = Path(path).expanduser()
    files = [path]
    if path.is_dir():
        files = [file for file in (path / SCAN_LOG, path / PLANE_LOG) if file.is_file()]
    if not files:
        raise InputError(f'"{path}" has no {SCAN_LOG} or {PLANE_LOG}. Choose the script\'s folder.')
    logs = [read_log(file) for file in files]
    reported = next((log for log in logs if "sh_max" in log), None)
    planes = next((log for log in logs if "sh" in log), None)
    if planes is None:
        scans = logs[0].assign(measured=True, scan=-1, frame_count=0, at_edge=False)
        planes = scans.iloc[:0].rename(columns={"sh_max": "sh"})
    else:
        planes = planes.assign(scan=_number_scans(planes))
        scans = _sharpest_planes(planes)
        if reported is not None:
            scans = _with_reported(scans, reported)
    started = min(log["time"].min() for log in logs)
    curves = pd.DataFrame(
        {
            "measurement": planes["scan"].map(dict(zip(scans["scan"], scans.index, strict=True))),
            "marker": planes["idx"],
            "time_s": (planes["time"] - started).dt.total_seconds(),
            "z_um": planes["z"],
            "sharpness": planes["sh"],
        }
    ).astype(CurveRow.__annotations__)
    return ScriptLogs(path, started.to_pydatetime(), _drift(scans, started), curves)


def _number_scans(planes: pd.DataFrame) -> pd.Series:
    """A scan ends where the marker or the time point changes, Z turns back, or time jumps."""
    same = (planes[["t", "idx"]].diff() == 0).all(axis=1)
    step = planes["z"].diff()
    direction = -1 if (step[same] < 0).sum() > (step[same] > 0).sum() else 1
    gap = planes["time"].diff()
    longest = pd.Series([pd.Timedelta(seconds=5), 10 * gap[same].median()]).max()
    starts: pd.Series = ~same | (step * direction < 0) | (gap > longest)
    return starts.cumsum() - 1


def _sharpest_planes(planes: pd.DataFrame) -> pd.DataFrame:
    by_scan = planes.groupby("scan")
    sharpest = planes.loc[planes["sh"].fillna(-np.inf).groupby(planes["scan"]).idxmax()]
    scans = sharpest.rename(columns={"sh": "sh_max"}).set_index("scan", drop=False)
    scans = scans.assign(
        time=by_scan["time"].last(),
        frame_count=by_scan.size(),
        at_edge=(scans["z"] == by_scan["z"].first()) | (scans["z"] == by_scan["z"].last()),
    ).reset_index(drop=True)
    # The script abandons a scan when time runs out. The sharpest plane so far is not the focus.
    usual = scans.groupby("idx")["frame_count"].transform(lambda counts: counts.mode().max())
    return scans.assign(measured=(scans["frame_count"] >= usual) & scans["sh_max"].notna())


def _with_reported(scans: pd.DataFrame, reported: pd.DataFrame) -> pd.DataFrame:
    """Return the results that the script reported, each matched to its scan in the raw log."""
    free = {key: list(rows) for key, rows in scans.groupby(["t", "idx"]).groups.items()}
    peaks, times = scans["sh_max"].to_numpy(), scans["time"].to_numpy()
    matches = []
    for t, idx, peak, time in zip(
        *(reported[name].to_numpy() for name in ("t", "idx", "sh_max", "time")), strict=True
    ):
        candidates = np.array(free.get((t, idx), []), dtype=int)
        differs = ~np.isclose(peaks[candidates], peak, rtol=1e-4, atol=0)
        order = np.lexsort((np.abs(times[candidates] - time), differs))
        matches.append(free[t, idx].pop(order[0]) if order.size else -1)
    matched = scans.reindex(matches)
    reported = reported.assign(
        measured=True,
        scan=matches,
        frame_count=matched["frame_count"].fillna(0).to_numpy(),
        at_edge=matched["at_edge"].eq(True).to_numpy(),
    )
    dropped = scans[~scans["scan"].isin(matches)].assign(measured=False)
    both = pd.concat([reported, dropped]) if len(dropped) else reported
    return both.sort_values(["t", "time"], kind="stable", ignore_index=True)


def _drift(scans: pd.DataFrame, started: pd.Timestamp) -> pd.DataFrame:
    z_um = scans["z"].where(scans["measured"])
    drift = pd.DataFrame(
        {
            "measurement": scans.index,
            "round": scans.groupby("idx").cumcount(),
            "time_point": scans["t"],
            "time_s": (scans["time"] - started).dt.total_seconds(),
            "marker": scans["idx"],
            "marker_name": "",
            "measured": scans["measured"],
            "dz_um": z_um - z_um.groupby(scans["idx"]).transform("first"),
            "z_um": z_um,
            "sharpness": scans["sh_max"],
            "frame_count": scans["frame_count"],
            "at_edge": scans["at_edge"],
            "note": np.where(scans["measured"], "", "The scan was not finished."),
        }
    )
    return drift.reindex(columns=DriftRow._fields).astype(DriftRow.__annotations__)


def write_script_logs(run: Run, folder: str | PathLike[str]) -> list[Path]:
    """Write a run's measurements as the script's two logs, and return their paths.

    A measurement that found no focus is in the raw log only. Times are this computer's local time,
    at the offset of the run's start.
    """
    paths = [Path(folder).expanduser() / name for name in (SCAN_LOG, PLANE_LOG)]
    drift = run.drift
    if not drift["measured"].any():
        raise InputError(f'"{run.path}" has no marker measurements, so there is no log to write.')
    planes = run.curves.merge(drift[["measurement", "time_point"]], on="measurement")
    planes = planes.sort_values(["measurement", "z_um"], kind="stable")
    started = run.started.astimezone().replace(tzinfo=None)
    missing: dict[Path, bytes] = {}
    for path, rows, sharpness in zip(
        paths, (drift[drift["measured"]], planes), ("sh_max", "sh"), strict=True
    ):
        times = pd.to_timedelta(rows["time_s"], unit="s") + started
        log = pd.DataFrame(
            {
                "t": rows["time_point"],
                "idx": rows["marker"],
                "z": rows["z_um"],
                sharpness: rows["sharpness"],
                "time": times.dt.round("ms").dt.strftime("%Y/%m/%d %H:%M:%S.%f").str[:-3],
            }
        )
        content = log.to_csv(sep="\t", index=False, na_rep="NaN", lineterminator="\n").encode()
        if not (path.is_file() and path.read_bytes() == content):
            missing[path] = content
    refuse_existing(missing or paths)
    for path, content in missing.items():
        write_new(path, methodcaller("write", content))
    return paths
