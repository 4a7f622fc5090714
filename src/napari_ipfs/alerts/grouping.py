"""Chooses the notices that are worth an alert, and groups those that repeat."""

import math
from dataclasses import dataclass, field, replace

from napari_ipfs.notices import OUTCOMES, Notice, NoticeKind

# The least time between the first alert of a fault and the second, and so on. The last repeats.
_GAPS_S = (15 * 60, 3600, 4 * 3600, 8 * 3600)
_FORGET_AFTER_S = 24 * 3600
_MAX_GROUPS_OF_A_KIND = 8
_MAX_EXAMPLES = 4

_ALWAYS_SENT = NoticeKind.STARTED, NoticeKind.RESUMED, *OUTCOMES
_RECOVERIES = NoticeKind.STATE, NoticeKind.MARKER, NoticeKind.STALL


@dataclass
class _Group:
    """The notices of one fault: those with the same kind, level and code."""

    alert_count: int = 0
    sent_s: float = -math.inf
    held: dict[str, tuple[int, Notice]] = field(default_factory=dict)
    """By their text, the newest examples, each with its place in the order of all notices."""
    held_count: int = 0

    def is_due(self, now_s: float) -> bool:
        gap_s = _GAPS_S[min(self.alert_count, len(_GAPS_S)) - 1]
        return bool(self.held) and now_s >= self.sent_s + gap_s

    def hold(self, number: int, notice: Notice) -> None:
        self.held.pop(notice.message, None)
        self.held[notice.message] = number, notice
        self.held_count += 1
        if len(self.held) > _MAX_EXAMPLES:
            del self.held[next(iter(self.held))]

    def release(self, now_s: float) -> list[tuple[int, Notice]]:
        *earlier, (number, last) = self.held.values()
        if others := self.held_count - len(self.held):
            times = "once more" if others == 1 else f"{others} more times"
            last = replace(
                last, message=f"{last.message} (This or a similar fault happened {times}.)"
            )
        is_forgotten = now_s - self.sent_s > _FORGET_AFTER_S
        self.alert_count = 1 if is_forgotten else self.alert_count + 1
        self.sent_s, self.held, self.held_count = now_s, {}, 0
        return [*earlier, (number, last)]


class Grouper:
    """Passes a new fault on at once, and its repeats at longer and longer intervals.

    Whatever is passed on takes all held notices with it, so an alert always ends with the present
    state of the run.
    """

    def __init__(self) -> None:
        self._groups: dict[str, dict[str, _Group]] = {}
        self._count = 0

    def add(self, notice: Notice) -> list[Notice]:
        """Take a notice, and return those to send now, oldest first."""
        if notice.kind in _ALWAYS_SENT:
            return [*self._release(notice.time_s), notice]
        is_recovery = notice.kind in _RECOVERIES and notice.kind in self._groups
        if notice.level != "info" or is_recovery:
            self._count += 1
            self._group_of(notice).hold(self._count, notice)
        return self.due(notice.time_s)

    def due(self, now_s: float) -> list[Notice]:
        """Return the held notices, if it is time to send them."""
        return self._release(now_s) if any(each.is_due(now_s) for each in self._holding()) else []

    def _group_of(self, notice: Notice) -> _Group:
        groups = self._groups.setdefault(notice.kind, {})
        key = f"{notice.level} {notice.detail.get('code')}"
        if key not in groups and len(groups) >= _MAX_GROUPS_OF_A_KIND:
            key = ""
        return groups.setdefault(key, _Group())

    def _holding(self) -> list[_Group]:
        return [group for kind in self._groups.values() for group in kind.values() if group.held]

    def _release(self, now_s: float) -> list[Notice]:
        released = dict(each for group in self._holding() for each in group.release(now_s))
        return [released[number] for number in sorted(released)]
