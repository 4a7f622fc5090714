import base64
import io
import json
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from PIL import Image

from napari_ipfs import Experiment, InputError, StorageError
from napari_ipfs.analysis import write_report
from napari_ipfs.analysis.measure_stacks import measure_stacks
from napari_ipfs.analysis.report import figures, page
from napari_ipfs.analysis.run_analysis import RunAnalysis
from napari_ipfs.simulation import Fault
from napari_ipfs.storage import PropertiesChanged
from napari_ipfs.storage.rows import NoticeRow
from napari_ipfs.storage.tables import encode_row
from tests.acquisition.mid_run import on_frame
from tests.storage.test_aligned import acquire, experiment_for, moving_sample, rms, shifts_px


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.images, self.text = set(), [], {}, ""
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.text += " " if tag == "td" else ""
        values = dict(attributes)
        self.links += [values[name] for name in ("src", "href") if name in values]
        if tag == "img":
            self.images[values["alt"]] = values["src"]

    def handle_data(self, data):
        self.text += data


def pixels(uri):
    return imread(io.BytesIO(base64.b64decode(uri.partition(",")[2])))[..., :3]


@pytest.fixture
def bare(made_up):
    """A run that needs no figure."""
    return made_up([0], (0,))


def test_a_whole_report_from_a_worker_thread(clean_copy):
    fractions = []
    with ThreadPoolExecutor(1) as pool:
        path = pool.submit(write_report, clean_copy, progress=fractions.append).result()
    assert path == clean_copy.path / "report.html"
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
    report = Page(path)
    order = [
        "The sample stayed in focus.",
        "The sample over time",
        "How far each marker has moved",
        "Kymographs of the sample",
        "Markers over time",
        "Bending",
        "Warnings",
        "Skipped frames",
        "three frames or more to a reference stack.",
        "arXiv:2511.20890",
        "Statistics of the focus error",
        "FWHM (bandwidth)",
        "Kymographs of the markers",
        "Marker steps",
        "z_limits",
    ]
    assert sorted(order, key=report.text.index) == order
    assert sum(name.startswith("Marker 0 at") for name in report.images) == 6
    assert sum(name.startswith("Pos0, GFP at") for name in report.images) == 6
    assert all(link.startswith(("data:image/", "#")) for link in report.links)
    assert "Motion in X and Y" not in report.text
    assert not report.tags & {"script", "link", "iframe"}


def test_a_kymograph_fills_both_panels_and_shows_its_gap(made_up):
    analysis = RunAnalysis(made_up([0, 0, 0, 0], absent=lambda t, *_: t == 1))
    image = pixels(figures.kymograph_figure(measure_stacks(analysis.run)[0, 0], analysis))
    for half in np.array_split(image, 2, axis=1):
        yellow = (np.abs(half - [0.993, 0.906, 0.144]) < 0.02).all(axis=2).any(axis=0)
        shown = yellow[yellow.argmax() : np.flatnonzero(yellow)[-1]]
        assert shown.mean() == pytest.approx(0.75, abs=0.03)


def test_markers_alone_with_a_bending_map(simulate):
    scene = {"markers": [(0, 0), (3000, 0), (0, 3000)]}
    run, _ = simulate("bending", scene, positions=0, time_points=2, method="scan", z_step=1)
    report = Page(write_report(run))
    assert "Only markers were imaged" in report.text
    assert "Map of the drift across the slide" in report.images
    apart_um = run.drift["dz_um"].tail(3).std(ddof=0)
    assert f"drifted apart by {apart_um:.2f} µm" in report.text


def test_skipped_frames_and_warnings(virtual, engine_for):
    scope = virtual(faults=[Fault("failed_snap", between=(500, 1000))])
    run = engine_for(scope, method="none", time_points=3, positions=1).run()
    report = Page(write_report(run))
    assert "1 frame had to be skipped" in report.text
    assert report.text.count(run.skipped["reason"][0]) == 2


def test_a_sample_that_moved_is_shown_aligned_with_its_motion(tmp_path):
    report = Page(write_report(acquire(tmp_path / "run", moving_sample())))
    uris = [uri for name, uri in report.images.items() if name.startswith("Pos0, GFP at")]
    pictures = [Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2]))) for uri in uris]
    assert len(pictures) == 8
    assert rms(shifts_px([np.asarray(picture) for picture in pictures])) < 1
    assert "Motion of each sample in X and Y against time" in report.images
    assert "the stage had already followed" not in report.text


def test_a_run_with_no_marker_has_no_word_of_one(engine_for):
    scope = moving_sample()
    data = experiment_for(scope, time_points=4, method="lock", follow_sample={"xy": True})
    data = data.model_dump(mode="json") | {"markers": [], "conditions": {"Pos0": "<i>control"}}
    engine = engine_for(scope, Experiment.model_validate(data))
    on_frame(scope, lambda: engine.add_note("<b>drug</b> added"), t=1, z=0)
    text, _, settings = Page(write_report(engine.run())).text.partition("All settings")
    assert "marker" not in text.lower()
    assert "markers: []" in settings
    for words in [
        "Method: following the sample.",
        "Not measured <i>control 1 ",
        "the stage had already followed",
        "note <b>drug</b> added",
    ]:
        assert words in text


def test_the_devices_settings_and_their_changes(bare):
    manifest = json.loads((bare.path / "run.json").read_bytes())
    rows = [["Lamp", "<b>Power", "setting", "20"], ["Camera", "Gain", "setting", "3"]]
    manifest["microscope"] = {"properties": rows}
    (bare.path / "run.json").write_text(json.dumps(manifest), encoding="utf-8")
    change = PropertiesChanged(changes=[("Lamp", "<b>Power", "20", "35")])
    with (bare.path / "notices.csv").open("ab") as file:
        file.write(encode_row(NoticeRow(90, 1, "info", change.kind, "", change.model_dump_json())))
    text = Page(write_report(bare)).text
    assert "After 90 s 1 Lamp <b>Power 20 35" in text
    assert "Changed to Lamp <b>Power 20 35 Camera Gain 3" in text
    assert "changed during the run: <b>Power of Lamp." in text


def test_a_report_is_not_written_among_the_raw_images(bare):
    with pytest.raises(InputError, match="raw data"):
        write_report(bare, bare.path / "images")


def test_a_run_that_was_killed_at_once(clean_copy):
    for table in [*clean_copy.path.glob("*.csv"), clean_copy.path / "frames.pending"]:
        table.unlink()
    text = Page(write_report(clean_copy)).text
    assert "No frame of the sample was taken." in text
    assert "0 of 6 time points" in text


def test_runs_are_compared_and_users_text_stays_text(made_up, bare):
    text = '<script>"x" onload="y" $\\frac{$ {{ 7*7 }} 位置'
    first = made_up([0, 0.3, 0.3], name="a&b $^$", text=text)
    second = made_up([0, 2], name="second", text=text)
    path = write_report([first, str(second.path), bare.path])
    assert path == first.path / "comparison.html"
    report = Page(path)
    assert "script" not in report.tags
    assert f"Kymograph of {text}0, {text}" in report.images
    assert f"About {text}" in report.text
    table = report.text.partition("Focus error compared")[2]
    count, mean_um, rms_um = map(float, table.partition("a&b $^$ lock")[2].split()[:3])
    assert (count, mean_um, rms_um) == pytest.approx((2, 0.3, 0.3), abs=0.05)
    assert "made-up lock not measured" in table
    assert "Histogram of each run's focus error" in report.images


def test_a_large_run_shows_its_worst_positions(made_up, monkeypatch):
    monkeypatch.setattr(page, "_MAX_SAMPLE_KYMOGRAPHS", 1)
    monkeypatch.setattr(page, "_MAX_ROWS", 2)
    monkeypatch.setattr(figures, "MAX_LINES", 2)
    monkeypatch.setattr(figures, "_MAP_ROWS", 2)
    report = Page(write_report(made_up([[0, 0], [0, 0], [0, 0], [0, 2], [0, 0]])))
    assert [name for name in report.images if "Kymograph" in name] == ["Kymograph of A3, A"]
    assert "the worst 2 of 5 rows" in report.text
    red, _, blue = pixels(report.images["Focus error against time"]).T[:, 600:1000]
    assert (red - blue > 0.4).mean() > 0.2


def test_a_long_line_keeps_its_spikes_and_gaps():
    y = np.zeros(100_001)
    y[[777, 90_001]], y[49_000:51_000] = (5, -3), np.nan
    image = pixels(figures.comparison_figure([np.arange(y.size, dtype=float)], [y[None]]))
    is_line = image[..., 2] - image[..., 0] > 0.2
    columns = np.flatnonzero(is_line.any(axis=0))
    is_gap, is_spike = np.diff(columns) > 10, is_line.sum(axis=0)[columns] > 50
    shares = (columns - columns[0]) / np.ptp(columns)
    assert shares[:-1][is_gap] == pytest.approx([0.49], abs=0.01)
    assert set(shares[is_spike].round(2)) == {0.01, 0.9}


def test_only_an_earlier_report_is_replaced(bare, tmp_path):
    mine = bare.path / "report.html"
    mine.write_bytes(b"<html>mine")
    assert write_report(bare) == write_report(bare) == bare.path / "report-2.html"
    for path in (mine, bare.path / "frames.csv"):
        content = path.read_bytes()
        with pytest.raises(InputError, match="not overwritten"):
            write_report(bare, path)
        assert path.read_bytes() == content
    assert write_report(bare, tmp_path) == tmp_path / "report.html"
    assert write_report(bare, tmp_path / "new" / "a.html").is_file()
    assert not list(tmp_path.rglob("*.partial"))


def test_a_read_only_run(bare, tmp_path, monkeypatch):
    touch = Path.touch

    def refuse(path, **options):  # permissions do not bind an administrator
        if path.is_relative_to(bare.path):
            raise PermissionError(13, "Permission denied")
        touch(path, **options)

    monkeypatch.setattr(Path, "touch", refuse)
    monkeypatch.chdir(tmp_path)
    assert write_report(bare) == tmp_path / "made-up-report.html"
    with pytest.raises(StorageError, match="Permission denied"):
        write_report(bare, bare.path / "here.html")


def test_what_is_not_a_run(tmp_path):
    with pytest.raises(StorageError, match="not a run folder"):
        write_report(tmp_path)
    with pytest.raises(InputError, match="no run"):
        write_report([])
