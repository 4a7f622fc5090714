"""Looks at what a run has stored, for its contact sheet, its focus and its verdict."""

import json
from collections.abc import Callable
from pathlib import Path

from napari_ipfs.analysis import (
    ImageReview,
    Judgement,
    RunAnalysis,
    Tile,
    Verdict,
    VisitTable,
    contact_sheet,
    describe_visit,
    encode_image,
    shrink,
    verdict_of,
)
from napari_ipfs.focus import name_positions
from napari_ipfs.notices import Finding, NoticeKind
from napari_ipfs.storage import Run

_TILE_PX = 200
_CODE = "out of focus"
# A position is warned of again only after this many time points in which it was not out of focus.
_TIME_POINTS_TO_RECOVER = 10
_OUT_OF_FOCUS = (
    "The sample is out of focus at {subject}. At time point {time_point}: {evidence} Pause the "
    "run and focus again."
)


class Reviewer:
    """Reads the run folder only. `keep_going` is called now and then, and may raise to stop it."""

    def __init__(self, folder: Path, keep_going: Callable[[float], None]) -> None:
        self._run = Run(folder)
        self._table = VisitTable(self._run)
        self._keep_going = keep_going
        self._warned_at: dict[int, int] = {}
        """By position, the time point at which it was last warned of, also before a resume."""
        notices = self._run.notices.query(f"kind == '{NoticeKind.SAMPLE}' and detail != ''")
        for time_point, text in zip(notices["time_point"], notices["detail"], strict=True):
            if (detail := json.loads(text)).get("code") == _CODE:
                self._warned_at |= dict.fromkeys(detail["positions"], time_point)

    def leaving_focus(self, time_point: int) -> Finding | None:
        """Return a warning of the positions that have left focus by a time point, once for each."""
        visits = self._table.read_all(self._keep_going)
        out = visits[visits["judgement"] == Judgement.OUT_OF_FOCUS]
        goes_on = out.groupby("position")["time_point"].diff() <= _TIME_POINTS_TO_RECOVER
        began = out["time_point"].mask(goes_on).groupby(out["position"]).ffill()
        is_recent = out["time_point"] >= time_point - _TIME_POINTS_TO_RECOVER
        new = out[is_recent & (began > out["position"].map(self._warned_at).fillna(-1))]
        self._warned_at |= dict(zip(new["position"], new["time_point"], strict=True))
        if new.empty:
            return None
        positions, first = new["position"].unique().tolist(), new.iloc[0]
        values = {
            "positions": positions,
            "time_point": int(first["time_point"]),
            "evidence": describe_visit(first),
        }
        names = name_positions(positions, [each.name for each in self._run.layout.positions])
        return Finding(_CODE, _OUT_OF_FOCUS, names, values)

    def verdict(self, outcome: str) -> Verdict:
        """Judge a run that has just ended, whose outcome may not be on disk yet."""
        analysis = RunAnalysis(self._run, self._table, self._keep_going)
        analysis.outcome = outcome
        return verdict_of(analysis)

    def contact_sheet(self, time_point: int) -> bytes | None:
        """Return a JPEG of each position in each channel, or None if there is no position."""
        run, analysis = self._run, RunAnalysis(self._run, self._table, self._keep_going)
        frames = analysis.frames
        review = ImageReview(
            run, frames[frames["time_point"] == time_point], run.notices, lambda: None
        )

        def tile(position: int, name: str, channel: str) -> Tile:
            due = review.latest_due(time_point, position, channel)
            image = review.read(due, position, channel)
            finding = review.findings.get((due, position, channel))
            small = None if image is None else shrink(image, _TILE_PX)
            return Tile(name, channel, small, analysis.picture_warning(due, position, finding))

        rows = [
            [tile(index, position.name, channel) for channel in channels]
            for index, (position, channels) in enumerate(
                zip(run.layout.positions, review.channels, strict=False)
            )
            if position.is_part_of(time_point)
        ]
        return encode_image(contact_sheet(rows, side_px=_TILE_PX), "jpeg") if rows else None
