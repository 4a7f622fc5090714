from unittest import mock

import numpy as np
import pandas as pd
import pytest

from napari_ipfs.alerts import review
from napari_ipfs.alerts.review import Reviewer
from napari_ipfs.analysis import VisitTable, describe_visit, focus_by_visit, latest_visits
from napari_ipfs.analysis.visits import _scatter_um

IN, OUT, UNKNOWN = "in focus", "out of focus", "not measured"


@pytest.mark.parametrize(
    ("errors_um", "options", "expected"),
    [
        ([0, 0.5, 2, 4.5, np.nan], {}, [IN, IN, OUT, OUT, UNKNOWN]),
        ([2, 2], {}, [UNKNOWN, UNKNOWN]),
        ([0, 0], {"planes_um": (0,)}, [UNKNOWN, UNKNOWN]),
        ([0, 0], {"absent": lambda *_: True}, []),
    ],
)
def test_each_visit_is_judged(made_up, errors_um, options, expected):
    visits = focus_by_visit(made_up(errors_um, **options).path)
    assert visits["judgement"].tolist() == expected
    assert all(describe_visit(row).endswith(".") for row in visits.itertuples())


def test_an_unchanged_run_gives_the_same_table(made_up):
    table = VisitTable(made_up([[0, 0], [0, 2]]))
    table.read(max_s=-1)
    assert table.is_behind
    assert table.read() is table.read()
    assert latest_visits(table.read())["judgement"].tolist() == [IN, OUT]


@pytest.mark.parametrize(("missing", "expected"), [({4}, IN), ({3, 4}, UNKNOWN), ({1, 3}, IN)])
def test_old_evidence_lasts_until_the_next_is_overdue(made_up, missing, expected):
    run = made_up([0] * 5, absent=lambda t, _, plane: t in missing and plane > 0)
    assert latest_visits(focus_by_visit(run))["judgement"].tolist() == [expected]


@pytest.mark.parametrize(
    ("errors_um", "time_point", "warned"),
    [
        ([[0, 1.8, 2.1], [0, 0, -5]], 2, [0, 1]),  # also if a kill came before the first warning
        ([[0, 2.1] + [0] * 11], 12, None),
        ([[0, 0, 0], [2, 2, 2]], 0, None),
    ],
)
def test_a_position_that_leaves_focus_is_warned_of_once(made_up, errors_um, time_point, warned):
    reviewer = Reviewer(made_up(errors_um).path, lambda _: None)
    finding = reviewer.leaving_focus(time_point)
    assert (finding and finding.values["positions"]) == warned
    assert reviewer.leaving_focus(time_point) is None


def test_the_sheet_of_an_alert_marks_what_the_table_judges(made_up, monkeypatch):
    monkeypatch.setattr(review, "contact_sheet", sheet := mock.Mock(wraps=review.contact_sheet))
    Reviewer(made_up([[0, 0], [0, 2.1]]).path, lambda _: None).contact_sheet(1)
    assert [tile[-1] for (tile,) in sheet.call_args.args[0]] == ["", OUT]


def probe_scatter_um(*offsets_um):
    rows = [(t, p, "", um) for p, own in enumerate(offsets_um) for t, um in enumerate(own)]
    return _scatter_um(pd.DataFrame(rows, columns=["time_point", "position", "note", "offset_um"]))


def test_a_few_probes_seldom_hide_the_scatter_of_a_drive_and_many_show_its_size():
    random = np.random.default_rng(0)
    few = [probe_scatter_um(random.normal(0, 0.8, 6)) for _ in range(100)]
    assert np.mean(np.less(few, 0.55)) < 0.2  # two of these would be within a usual tolerance
    many = probe_scatter_um(*random.normal(0, 0.8, (10, 100)))
    assert many == pytest.approx(0.8 * 2**0.5, rel=0.15)


def test_a_creep_a_jump_a_random_walk_and_shared_motion_are_not_taken_for_scatter():
    random = np.random.default_rng(0)
    creep_um = 2.0 * np.arange(12) + 10 * (np.arange(12) > 5) + random.normal(0, 0.02, 12)
    assert probe_scatter_um(creep_um) < 0.1
    assert probe_scatter_um(*random.normal(0, 1, 6) + random.normal(0, 0.02, (2, 6))) < 0.1
    assert probe_scatter_um(*random.normal(0, 1, (10, 100)).cumsum(axis=1)) < 0.45
