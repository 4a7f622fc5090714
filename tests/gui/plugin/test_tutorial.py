"""The tutorial, followed button by button, leads to a report."""

import re

from docs.pictures.docks import Tutorial
from tests.test_docs import text_of


def test_the_tutorial_leads_to_a_report_and_shows_each_step(user, tmp_path):
    tutorial = Tutorial(user, tmp_path)
    page = tutorial.follow()
    # Without the two typed times, the stack, and the report with its question.
    assert user.clicks - 5 <= 13, "the plain path has become longer"
    assert "The sample stayed in focus." in page.read_text(encoding="utf-8")
    text = text_of("docs/tutorial.md")
    assert re.findall(r"\*\*(.+?)\*\*", text) == tutorial.labels
    assert [p.name for p in tmp_path.glob("*.png") if f"(images/{p.name})" not in text] == []
