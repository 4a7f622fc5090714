"""What the `status` command prints."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from datetime import UTC, datetime

from napari_ipfs.analysis import RunStatus
from napari_ipfs.experiment import quoted
from napari_ipfs.storage import format_duration
from napari_ipfs.wording import printable

_EXPLANATIONS = {
    "stalled": "It has not ended, but it makes no progress. Check the microscope.",
    "dead": "It did not end, and no program is running it. It can be resumed.",
    "canceled": "It can be resumed.",
}


def status_json(status: RunStatus) -> str:
    """Return one JSON object, with the times in ISO 8601."""
    return json.dumps(asdict(status), indent=1, default=lambda t: t.isoformat(timespec="seconds"))


def status_text(status: RunStatus) -> str:
    """Return some lines for a person, with the times in this computer's time zone."""
    return "\n".join(map(printable, _lines(status)))


def _lines(status: RunStatus) -> Iterator[str]:
    where = f" on {status.computer}" if status.is_live and status.computer else ""
    rows = {
        "State": f"{status.state}{where}. {_EXPLANATIONS.get(status.state, '')}".rstrip(),
        "Markers": status.focus_state,
        "Sample": status.sample_focus,
        "Out of focus": ", ".join(map(quoted, status.positions_out_of_focus)),
        "Progress": f"{status.time_points_taken} of {status.time_points_planned} time points, "
        f"{status.frames_taken} frames taken, {status.frames_skipped} skipped",
        "Last frame": _when(status.last_frame_time) or "none yet",
        "Next time point": _when(status.next_time_point, if_past="due now"),
        "Last time point": _when(status.expected_end, if_past="due now"),
        "Warnings": str(status.warning_count or "none"),
    }
    if status.warning_count > len(status.warnings):
        rows["Warnings"] = f"{status.warning_count}, of which these are the latest"
    yield from (f"{name + ':':17}{value}" for name, value in rows.items() if value)
    for warning in status.warnings:
        yield f"  {warning.time.astimezone():%Y-%m-%d %H:%M}  {warning.message}"


def _when(moment: datetime | None, if_past: str = "") -> str | None:
    if moment is None:
        return None
    ago_s = (datetime.now(UTC) - moment).total_seconds()
    if if_past and ago_s >= 0:
        return if_past
    distance = f"{format_duration(ago_s)} ago" if ago_s >= 0 else f"in {format_duration(-ago_s)}"
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S} ({distance})"
