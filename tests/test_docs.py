"""Every command and example in the manual runs, and the manual matches the code."""

import dataclasses
import doctest
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import napari_ipfs
from benchmarks import pages as benchmark_page
from docs import reference
from docs.pictures import frames, geometry, methods
from napari_ipfs import Experiment, FocusEngine, analysis, simulation
from napari_ipfs.experiment.settings import HardwareSettings
from napari_ipfs.simulation import CONFIG_FILE, VirtualMicroscope

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (napari_ipfs, analysis, simulation)
    for name in package.__all__
    if not name.isupper()
}


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text_of(page), re.MULTILINE | re.DOTALL)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """A folder with the files and runs that the manual speaks of."""
    folder = tmp_path_factory.mktemp("manual")
    shutil.copy(CONFIG_FILE, folder / "scope.cfg")
    shutil.copy(CONFIG_FILE.with_suffix(".yaml"), folder / "experiment.yaml")
    scope = VirtualMicroscope()
    stacks = {"z_plan": {"range": 4, "step": 1}}
    experiment = scope.experiment(time_points=3, positions=2, sequence=stacks, watch_interval=600)
    FocusEngine(scope.core, experiment, folder / "friday", clock=scope.clock).run()
    scope, experiment = VirtualMicroscope(), Experiment.from_file(folder / "experiment.yaml")
    engine = FocusEngine(scope.core, experiment, folder / "stopped", clock=scope.clock)
    scope.core.mda.events.frameReady.connect(lambda: engine.cancel())
    engine.run()
    return folder


@pytest.fixture
def workplace(template, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(template, tmp_path / "work"))


@pages_with("python")
def test_the_python_examples_run(page, workplace):
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    assert len(namespace) > 1


@pages_with("console")
def test_the_commands_run(page, workplace, command):
    for line in "".join(blocks(page, "console")).splitlines():
        if line.startswith("$ napari-ipfs"):
            status, output = command(*shlex.split(line, comments=True)[2:])
            assert status == 0, f"{line}\n{output}"


@pages_with("yaml")
def test_the_settings_examples_are_valid(page):
    for settings in map(yaml.safe_load, blocks(page, "yaml")):
        if "focus" in settings:
            assert Experiment.model_validate(settings).markers
        if "hardware" in settings:
            assert HardwareSettings.model_validate(settings["hardware"]) != HardwareSettings()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text_of(page)):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(linked), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_pages_that_the_code_names_exist():
    files = [*(ROOT / "src").rglob("*.py"), *(ROOT / "benchmarks").glob("*.py"), *PAGES]
    files += [path for path in (ROOT / ".ci").iterdir() if path.is_file()]
    named = {page for file in files for page in re.findall(r"docs/[\w-]+\.md", text_of(file))}
    assert [page for page in named if not (ROOT / page).exists()] == []


@pytest.mark.parametrize(
    "page", ["own-microscope", "setup", "plates", "running", "report", "export"]
)
def test_the_buttons_that_a_guide_names_exist(page):
    source = "".join(map(text_of, (ROOT / "src" / "napari_ipfs" / "gui").rglob("*.py")))
    bold = re.findall(r"\*\*([^*]+)\*\*", text_of(f"docs/{page}.md"))
    labels = [" ".join(text.split()) for text in bold if text[-1] not in ".:" and ">" not in text]
    assert [label for label in labels if not re.search(f"[\"']{re.escape(label)}", source)] == []


def test_the_first_page_leads_to_every_other():
    assert [p.name for p in MANUAL if f"({p.name})" not in text_of("docs/index.md")] == ["index.md"]


def test_the_manual_can_be_read_in_an_evening():
    assert sum(len(text_of(page).split()) for page in MANUAL) <= 24_000


def test_the_reference_is_current():
    stale = [page.name for page, text in reference.pages().items() if text != text_of(page)]
    assert stale == [], "Run python -m docs.reference"


def test_every_public_name_and_field_is_in_the_manual():
    interface = text_of("docs/python.md") + text_of("docs/virtual-microscope.md")
    names = [name for package in (napari_ipfs, analysis, simulation) for name in package.__all__]
    assert [n for n in names if f"### {n}\n" not in interface and f"`{n}`" not in interface] == []
    for page, record in [
        ("command", analysis.RunStatus),
        ("python", napari_ipfs.Status),
        ("python", napari_ipfs.PlanChange),
    ]:
        fields = [field.name for field in dataclasses.fields(record)]
        assert [name for name in fields if f"{name}`" not in text_of(f"docs/{page}.md")] == []


def test_the_readmes_figures_are_those_of_the_benchmark():
    kept = {}
    for row in benchmark_page.blocks()["sample real"].splitlines():
        if halves := re.findall(r"(\d+) \+ (\d+)", row):
            kept[row.split("|")[1].strip()] = [int(one) + int(other) for one, other in halves]
    rows = re.findall(r"^\| (.+?) \| (\d+) \| (\d+) \| (\d+) \|$", text_of("README.md"), re.M)
    shown = {method: list(map(int, counts)) for method, *counts in rows}
    best_other = max(kept.keys() - {"napari-ipfs"}, key=lambda method: sum(kept[method]))
    assert shown == {name: kept[name] for name in ("napari-ipfs", best_other, "Doing nothing")}


def test_the_readme_gives_the_debris_figures_of_the_benchmark():
    row = re.search(r"Debris on a shrinking pad.*", benchmark_page.blocks()["sample scenes"])[0]
    ours_um, *_, brent_um = map(float, re.findall(r"\d+\.\d{3}", row))
    assert f"it is {brent_um:.1f} µm off and we are {ours_um:.2f} µm off" in text_of("README.md")


def test_every_picture_is_shown():
    shown = {name for page in PAGES for name in re.findall(r"images/(\w+\.png)", text_of(page))}
    assert shown == {path.name for path in (ROOT / "docs" / "images").iterdir()}


def test_the_architecture_page_maps_every_package():
    source = ROOT / "src" / "napari_ipfs"
    packages = [".".join(p.parent.relative_to(source).parts) for p in source.rglob("*/__init__.py")]
    page = text_of("docs/architecture.md")
    assert [name for name in packages if f"`{name}`" not in page] == []


def test_the_examples_in_docstrings_run(workplace):
    runner = doctest.DocTestRunner()
    for name, public in PUBLIC.items():
        runner.run(doctest.DocTestParser().get_doctest(public.__doc__, {}, name, None, 0))
    assert (runner.failures, runner.tries > 5) == (0, True)


def test_the_site_builds_and_needs_no_network(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--quiet", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    for page in tmp_path.glob("*.html"):
        assert not re.findall(r'<(?:script|link|img)[^>]*="(?:https?:)?//', text_of(page))


def test_the_drawings_can_be_made(tmp_path):
    geometry.draw(tmp_path / "geometry.png")
    frames.marks(tmp_path / "marks.png")
    frames.comparison(tmp_path / "comparison.png", time_points=2)
    frames.kymographs(tmp_path / "kymograph.png", time_points=3)
    methods.lock(tmp_path / "lock.png")
    methods.scan(tmp_path / "scan.png")
    assert {path.stat().st_size > 10_000 for path in tmp_path.iterdir()} == {True}
