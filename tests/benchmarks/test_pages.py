import re
import shutil
from pathlib import Path

import pytest

from benchmarks import __main__ as all_benchmarks
from benchmarks import pages


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "PAGE", Path(shutil.copy(pages.PAGE, tmp_path)))
    return pages.PAGE


def test_only_the_named_block_is_rewritten(page):
    text, old = page.read_text(encoding="utf-8"), pages.blocks()["surface"]
    pages.publish("surface", "first", quick=False)
    pages.publish("surface", r"second \1", quick=False)
    pages.publish("surface", "too quick to count", quick=True)
    assert page.read_text(encoding="utf-8") == text.replace(old, r"second \1")


def test_figures_with_no_block_are_printed_and_refused(page, capsys):
    with pytest.raises(LookupError, match="begin new"):
        pages.publish("new", "an hour of work", quick=False)
    assert "an hour of work" in capsys.readouterr().out


def test_one_command_runs_every_benchmark_that_writes_figures():
    scripts = Path(pages.__file__).parent.glob("*.py")
    writers = {p.stem for p in scripts if re.search(r" publish\(f?\"", p.read_text("utf-8"))}
    assert set(all_benchmarks.modules()) == writers


def test_the_command_gives_the_figures_that_the_page_shows(capfd):
    header = pages.blocks()["surface"].splitlines()[0]
    all_benchmarks.main(["--quick", "surface"])
    assert header in capfd.readouterr().out
