"""The run's state in large letters. A word and an icon show it, so colour is not essential."""

from typing import NamedTuple

from qtpy.QtWidgets import QFrame, QLabel, QVBoxLayout

from napari_ipfs.analysis import Verdict
from napari_ipfs.gui.controllers.labels import with_labels
from napari_ipfs.gui.controllers.state import Owner, State
from napari_ipfs.gui.viewer.run_layers import RunLayers
from napari_ipfs.gui.viewer.run_monitor import Overview
from napari_ipfs.gui.widgets.basic import Text, row, shorten, tooltip
from napari_ipfs.gui.widgets.pictures import glyph
from napari_ipfs.notices import NoticeKind
from napari_ipfs.storage import counted
from napari_ipfs.tracking import FocusState

_GREY, _BLUE, _GREEN, _AMBER, _RED = "#565c66", "#1f5fa8", "#1b7340", "#9a5b00", "#b3261e"


class _BannerStyle(NamedTuple):
    word: str
    icon: str
    colour: str
    detail: str


_READY = _BannerStyle("NO RUN", "microscope", _GREY, "Set up a time-lapse, and press Start.")
_STATES = {
    FocusState.STARTING: _BannerStyle(
        "STARTING", "timer-sand", _BLUE, "Preparing to keep the focus."
    ),
    FocusState.LOCKED: _BannerStyle("LOCKED", "lock", _GREEN, "The markers are being followed."),
    FocusState.FOLLOWING: _BannerStyle(
        "FOLLOWING", "crosshairs", _GREEN, "Each position follows its own sample."
    ),
    FocusState.SEARCHING: _BannerStyle(
        "SEARCHING", "magnify", _AMBER, "No marker is found. The last correction is held."
    ),
    FocusState.HOLDING: _BannerStyle(
        "HOLDING", "alert", _RED, "No marker can be measured. The last correction is held."
    ),
    FocusState.OFF: _BannerStyle(
        "NOT TRACKING", "lock-open-variant", _GREY, "No drift is corrected."
    ),
}
_OWNERS = {
    Owner.PAUSING: _BannerStyle(
        "PAUSING", "timer-sand", _BLUE, "Finishing this position. Do not touch yet."
    ),
    Owner.RETRACTING: _BannerStyle(
        "RETRACTING", "timer-sand", _BLUE, "Do not touch the slide yet."
    ),
    Owner.STOPPING: _BannerStyle("STOPPING", "timer-sand", _BLUE, "Parking the objective."),
    Owner.PAUSED: _BannerStyle(
        "PAUSED", "pause", _BLUE, "Nothing is imaged. You can refocus, or change the run."
    ),
    Owner.RETRACTED: _BannerStyle(
        "RETRACTED", "pause", _BLUE, "Paused. Put the slide back before you continue."
    ),
    Owner.CONTINUING: _BannerStyle("CONTINUING", "timer-sand", _BLUE, "Do not touch the slide."),
}
_OUTCOMES = {
    NoticeKind.COMPLETED: _BannerStyle("FINISHED", "flag-checkered", _GREY, ""),
    NoticeKind.CANCELED: _BannerStyle(
        "STOPPED", "stop", _GREY, "The frames are kept, and the run can be resumed."
    ),
    NoticeKind.ERRORED: _BannerStyle("FAILED", "close-octagon", _RED, ""),
}
_ENDINGS = {
    None: "It is still going.",
    "completed": "It finished.",
    "canceled": "It was stopped.",
    "errored": "An error ended it.",
    "unfinished": "It was cut off.",
}
_LONGEST_DETAIL = 200
_GRADE_COLOURS = {"good": _GREEN, "caution": _AMBER, "bad": _RED}


class Banner(QFrame):
    """The state banner. Its text is white on a dark colour, in both themes."""

    def __init__(self) -> None:
        super().__init__()
        self._style: _BannerStyle | None = None
        self._sign = QLabel()
        self.word, self.detail = Text(wrap=False), Text()
        self.word.setStyleSheet("font-size: 22pt; font-weight: bold;")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(10, 4, 10, 6)
        layout.setSpacing(0)
        layout.addLayout(row(self._sign, self.word, stretch=self.word))
        layout.addWidget(self.detail)

    def show_state(self, layers: RunLayers | None, state: State | None) -> None:
        """Show how the run is doing. With no state, it is one that the user has opened."""
        monitor = layers.monitor if layers else None
        overview = monitor.overview if monitor else Overview()
        style = _style_of(state) if state else _style_of_opened(layers)
        verdict = monitor.verdict if monitor and not (state and state.has_run) else None
        if verdict:
            style = _with_verdict(style, verdict)
        elif overview.outcome and not (state and state.has_run):
            style = style._replace(detail=f"{style.detail} Checking the focus…")
        reasons = map(with_labels, verdict.reasons if verdict else ())
        self.setToolTip("".join(map(tooltip, (style.detail, *reasons))))
        detail = shorten(style.detail, _LONGEST_DETAIL)
        if count := sum(notice.level == "warning" for notice in overview.notices):
            detail += f" ⚠ {counted(count, 'warning')} below."
        style = style._replace(detail=detail)
        if style != self._style:
            self._style = style
            self.setStyleSheet(f"background: {style.colour}; color: white; border-radius: 4px;")
            self._sign.setPixmap(glyph(style.icon, "white", 34))
            self.word.setText(style.word)
            self.detail.setText(style.detail)


def _with_verdict(style: _BannerStyle, verdict: Verdict) -> _BannerStyle:
    colour = _RED if style.colour == _RED else _GRADE_COLOURS.get(verdict.grade, _GREY)
    return style._replace(detail=f"{style.detail} {verdict.headline}".strip(), colour=colour)


def _style_of_opened(layers: RunLayers | None) -> _BannerStyle:
    detail = f'"{shorten(layers.contents.source.path.name, 60)}".' if layers else ""
    if layers and layers.monitor.overview.time_point_count:
        detail += f" {_ENDINGS[layers.monitor.overview.outcome]}"
    return _BannerStyle("VIEWING", "folder-open", _GREY, detail)


def _style_of(state: State) -> _BannerStyle:
    if not state.has_run:
        style = _OUTCOMES[state.outcome] if state.outcome else _READY
        return style._replace(detail=with_labels(state.failure) or style.detail)
    style = _STATES[state.status.state]
    if state.status.state == FocusState.FOLLOWING and state.status.time_points_done < 2:
        style = style._replace(
            detail="Learning the cells. Their focus is judged from time point 1."
        )
    return _OWNERS.get(state.owner, style)
