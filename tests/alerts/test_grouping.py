import re

from hypothesis import given
from hypothesis import strategies as st

from napari_ipfs import Notice
from napari_ipfs.alerts.addresses import Message
from napari_ipfs.alerts.grouping import Grouper

HOUR = 3600


def lost(time_s, name="left"):
    return Notice(time_s, "warning", "marker", f'Marker "{name}" is lost (match {time_s}).')


def found(time_s):
    return Notice(time_s, "info", "marker", 'Marker "left" was found again.')


def count_of(notices):
    repeats = (re.search(r"happened (once|\d+) more", each.message) for each in notices)
    return sum(1 + (int(each[1].replace("once", "1")) if each else 0) for each in repeats)


def test_a_fault_that_flaps_all_weekend_gives_a_dozen_alerts_that_end_with_its_present_state():
    grouper, alerts = Grouper(), []
    for minute in range(64 * 60):
        notice = (found if minute % 2 else lost)(60 * minute)
        if sent := grouper.add(notice):
            assert sent[-1].message.startswith(notice.message)
            alerts.append(sent)
    assert alerts[:2] == [[lost(0)], [found(60)]]
    assert len(alerts) <= 13


def test_a_new_fault_and_one_that_returns_much_later_are_sent_at_once():
    grouper = Grouper()
    grouper.add(lost(0))
    assert grouper.add(lost(60, "right")) == []
    stall = Notice(90, "warning", "stall", "The disk has not answered.")
    assert grouper.add(stall) == [lost(60, "right"), stall]
    assert grouper.add(lost(2 * HOUR)) == [lost(2 * HOUR)]


def test_a_held_repeat_is_sent_although_nothing_follows_it():
    grouper = Grouper()
    grouper.add(lost(0))
    grouper.add(lost(60))
    assert (grouper.due(800), grouper.due(900), grouper.due(9000)) == ([], [lost(60)], [])


def test_good_news_is_sent_only_after_bad():
    assert Grouper().add(Notice(0, "info", "state", "Locked.")) == []


def test_another_code_of_one_kind_is_sent_at_once_whatever_its_words():
    grouper = Grouper()
    notices = [Notice(n, "warning", "limit", "Words.", {"code": c}) for n, c in enumerate("aab")]
    assert [len(grouper.add(notice)) for notice in notices] == [1, 0, 2]


def test_codes_that_never_repeat_are_grouped_too():
    grouper = Grouper()
    notices = [Notice(n, "warning", "callback", "x", {"code": n}) for n in range(1, 500)]
    assert sum(bool(grouper.add(notice)) for notice in notices) < 10


@given(st.lists(st.tuples(st.integers(1, 5 * HOUR), st.sampled_from("abcdef")), max_size=60))
def test_every_warning_is_sent_or_counted_by_the_end(steps):
    grouper, sent, time_s = Grouper(), [], 0
    for gap_s, name in steps:
        sent += grouper.add(lost(time_s := time_s + gap_s, name))
    *held, _ = grouper.add(Notice(time_s, "info", "completed", "Done."))
    assert count_of(sent + held) == len(steps)


@given(st.lists(st.text(min_size=1), min_size=1, max_size=80), st.integers(100, 3000))
def test_a_body_fits_its_service_and_has_no_line_that_a_name_began(lines, max_length):
    body = Message.joined([Message("Run", "info", tuple(lines))]).body(max_length)
    assert len(body.encode()) <= max_length
    assert all(line.isprintable() for line in body.replace("\u200b", "").split("\n"))
    assert body.count("\n") <= len(lines) + 1
