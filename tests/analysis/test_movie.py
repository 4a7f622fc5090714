"""Movies, read back with a real decoder."""

import shutil
import tracemalloc
from pathlib import Path

import av
import numpy as np
import pytest
from matplotlib.font_manager import fontManager
from matplotlib.ft2font import FT2Font

from napari_ipfs import InputError, StorageError, open_run
from napari_ipfs.analysis import movie_layout, write_movie, write_report
from napari_ipfs.analysis.sheets import font_for
from napari_ipfs.storage import export_ome_tiff
from napari_ipfs.storage.rows import NoticeRow
from napari_ipfs.storage.tables import encode_row
from tests.storage.test_aligned import acquire, moving_sample, rms, shifts_px
from tests.storage.test_export import write_run


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    monkeypatch.setattr(movie_layout, "_WIDTH_PX", 720)
    monkeypatch.setattr(movie_layout, "_HEIGHT_PX", 400)


@pytest.fixture
def words(monkeypatch):
    """The texts that are drawn: first those on every frame, and then those of each frame."""
    drawn, write, draw = [[]], movie_layout._write, movie_layout.MovieLayout.draw

    def write_and_note(canvas, place, text, *arguments, **options):
        drawn[-1] += [text] * bool(text)
        return write(canvas, place, text, *arguments, **options)

    def draw_and_note(*arguments):
        drawn.append([])
        return draw(*arguments)

    monkeypatch.setattr(movie_layout, "_write", write_and_note)
    monkeypatch.setattr(movie_layout.MovieLayout, "draw", draw_and_note)
    return drawn


@pytest.fixture
def ramps(tmp_path):
    """Two positions whose frames are nearly even, at 1000 p + 300 t + 100 c + 10 z."""
    return write_run(tmp_path / "ramps", names=("left", "Zoë"))


def decoded(path):
    with av.open(path) as container:
        return np.array([frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)])


def centre(frames, across=0.5):
    _, height, width, _ = frames.shape
    return frames[:, height // 2, int(width * across)].astype(int)


def test_players_get_h264_in_yuv420p_with_the_index_first(ramps, tmp_path):
    path = write_movie(ramps.path, tmp_path / "new" / "Zoë 1.mp4", fps=2.5)
    with av.open(path) as container:
        (stream,) = container.streams
        assert (stream.cctx.name, stream.cctx.pix_fmt) == ("h264", "yuv420p")
        assert (stream.frames, stream.average_rate) == (2, 2.5)
    assert path.read_bytes().index(b"moov") < path.read_bytes().index(b"mdat")
    assert list(path.parent.iterdir()) == [path]


def test_the_colours_and_the_contrast_are_those_given(ramps, tmp_path):
    look = {
        "colours": {"BF": "red", "<GFP> é": np.linspace((0, 0, 0, 1), (0, 0.5, 1, 1), 7000)},
        "contrast": {"BF": (1000, 1510), "<GFP> é": (1100, 1355)},
    }
    frames = decoded(write_movie(ramps, tmp_path / "a.mp4", positions=["Zoë"], **look))
    np.testing.assert_allclose(centre(frames), [(7, 7, 14), (157, 128, 255)], atol=5)


def test_a_projection_of_chosen_channels_and_time_points(ramps, tmp_path, words):
    choice = {"positions": [0], "channels": ["BF"], "time_points": [1]}
    path = write_movie(
        ramps, tmp_path / "a.mp4", **choice, projection=True, contrast={"BF": (300, 351)}
    )
    np.testing.assert_allclose(centre(decoded(path)), [(117, 117, 117)], atol=6)
    assert words[0][0].endswith("maximum projection")
    assert words[1][:2] == ["0:10:18 (h:min:s)", "left"]


def test_a_montage_has_one_contrast_for_all_positions(ramps, tmp_path):
    frames = decoded(write_movie(ramps, tmp_path / "a.mp4", channels=["BF"], aligned=False))
    levels = [centre(frames, across)[:, 0] for across in (0.3, 0.7)]
    np.testing.assert_allclose(levels, [(0, 59), (196, 255)], atol=5)


@pytest.mark.parametrize(("pixel_size_um", "label"), [(0.325, "1 µm"), (None, "2 pixels")])
def test_the_scale_bar_is_as_long_as_it_says(tmp_path, words, pixel_size_um, label):
    run = write_run(tmp_path / "run", pixel_size_um=pixel_size_um)
    frame = decoded(write_movie(run, tmp_path / "a.mp4", contrast={"BF": (-9, -8)}))[0, ..., 0]
    picture_px = np.sum(frame[len(frame) // 2] > 100)
    bar_px = np.sum(frame[-movie_layout._BAR_PX + 14] > 128)
    assert label in words[0]
    assert bar_px / picture_px * 8 * (pixel_size_um or 1) == pytest.approx(int(label[0]), rel=0.02)


def test_a_visit_that_was_out_of_focus_or_missed_is_marked(simulate, tmp_path, words):
    run, errors_um = simulate("clean", {"pad_shrinkage": 3.5}, time_points=6)
    frames = decoded(write_movie(run, tmp_path / "a.mp4", aligned=False)).astype(int)
    middle = frames[:, frames.shape[1] // 2]
    has_border = (middle[..., 0] - middle[..., 1] > 80).any(axis=1)
    assert has_border.tolist() == ["out of focus" in each for each in words[1:]]
    assert abs(errors_um[0, has_border]).min() > abs(errors_um[0, ~has_border]).max()
    assert (has_border[0], has_border[-1], words[0][0]) == (False, True, "Not aligned")


def test_notes_appear_after_they_were_made_and_go_again(made_up, tmp_path, words):
    run = made_up(np.zeros((2, 6)), absent=lambda t, p, z: (t, p) == (5, 1))
    with (run.path / "notices.csv").open("ab") as file:
        file.write(encode_row(NoticeRow(700.0, 1, "info", "note", "5 µl", "")))
    frames = decoded(write_movie(run, tmp_path / "a.mp4", fps=0.8)).astype(int)
    assert [t for t, each in enumerate(words[1:]) if "0:11:40 5 µl" in each] == [2, 3]
    assert np.flatnonzero(frames[:, -60:, :200].max(axis=(1, 2, 3)) > 128).tolist() == [2, 3]
    assert ["no frame" in each for each in words[5:]] == [False, True]


def test_an_aligned_movie_is_steady_and_says_so(tmp_path, words):
    run = acquire(tmp_path / "run", moving_sample())
    remains_px = []
    for aligned in (True, False):
        frames = decoded(write_movie(run, tmp_path / f"{aligned}.mp4", aligned=aligned))
        top, left = movie_layout._BAR_PX, frames.shape[2] // 2 - 124
        pictures = frames[:, top : top + 248, left : left + 248, 1]
        remains_px.append(rms(shifts_px(pictures)) * 128 / 248)
    assert remains_px[0] < 1 < 10 < remains_px[1]
    assert words[0][0] == "Aligned"
    assert not any("not aligned" in each for each in words)


def test_a_visit_that_could_not_be_aligned_is_marked(made_up, tmp_path, words):
    write_movie(made_up([0, 0.2, np.nan, 0.2]), tmp_path / "a.mp4")
    assert ["not aligned" in each for each in words[1:]] == [False, False, True, False]


def test_a_movie_of_one_position_measures_no_other(made_up, tmp_path):
    run = made_up(np.zeros((2, 2)))
    write_movie(run, tmp_path / "a.mp4", positions=[1])
    assert [path.name for path in run.path.glob("cache/sample*")] == ["sample_0001.npz"]


def test_a_stack_that_has_only_begun_gives_no_black_end(made_up, tmp_path):
    run = made_up([0, 0, 0], absent=lambda t, p, z: t == 2 and z > 0, outcome=None)
    assert len(decoded(write_movie(run, tmp_path / "a.mp4"))) == 2


@pytest.mark.parametrize("text", ["10 µM, Zoë, Жук, λ", "⏞ 1"])
def test_a_font_is_found_that_has_the_characters(text):
    assert any(font.name.startswith("STIX") for font in fontManager.ttflist)  # which has ⏞
    font = FT2Font(font_for(text, 12).path)
    assert all(font.get_char_index(ord(each)) for each in text)
    assert "Last" not in font.family_name


def test_a_movie_is_whole_or_absent_and_replaces_no_file(ramps, tmp_path):
    path, seen = tmp_path / "movies" / "a.mp4", []

    def cancel(fraction):
        if fraction > 0.6:
            raise KeyboardInterrupt

    path.parent.mkdir()
    path.write_bytes(b"mine")
    with pytest.raises(FileExistsError, match="never overwritten"):
        write_movie(ramps, path)
    with pytest.raises(KeyboardInterrupt):
        write_movie(ramps, path, overwrite=True, progress=cancel)
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], b"mine")
    assert len(decoded(write_movie(ramps, path, overwrite=True, progress=seen.append))) == 2
    assert (seen, seen[-1]) == (sorted(seen), 1)


@pytest.mark.parametrize("room_bytes", [0, 2000, -100])
@pytest.mark.parametrize(
    ("write", "name"), [(write_movie, "a.mp4"), (write_report, "a.html"), (export_ome_tiff, "")]
)
def test_a_disk_that_fills_up(made_up, tmp_path, write, name, room_bytes):
    resource = pytest.importorskip("resource", reason="Only POSIX can limit the size of a file.")
    run = made_up([0, 0], (0,))
    write(run, tmp_path / "whole" / name)
    whole_bytes = next((tmp_path / "whole").iterdir()).stat().st_size
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room_bytes % whole_bytes, limits[1]))
    try:
        with pytest.raises(StorageError, match=r"cannot be written.* another"):
            write(run, tmp_path / "full" / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list((tmp_path / "full").iterdir())


def test_refusals_name_their_cause(ramps, tmp_path):
    for arguments, cause in [
        ({"positions": [2]}, "no position 2"),
        ({"output": tmp_path / "a.avi"}, "ends in .mp4"),
        ({"output": ramps.path / "images" / "a.mp4"}, "raw data"),
        ({"fps": float("nan")}, "0.1 to 120"),
        ({"contrast": {"BF": (5, 5)}}, "from low to high"),
        ({"colours": {"GFP": "red"}}, 'no channel "GFP"'),
        ({"run": write_run(tmp_path / "empty", taken=[])}, "has no frames"),
    ]:
        with pytest.raises(InputError, match=cause):
            write_movie(**{"run": ramps, "output": tmp_path / "a.mp4"} | arguments)
    assert not list(tmp_path.rglob("a.*"))


def test_frames_are_streamed(tmp_path):
    def peak_bytes(count):
        taken = [(t, 1, 1) for t in range(count)]
        run = write_run(tmp_path / str(count), taken=taken, frame_shape=(256, 256))
        tracemalloc.start()
        try:
            write_movie(run, tmp_path / f"{count}.mp4", aligned=False)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(30) < peak_bytes(4) + 1e6


@pytest.mark.parametrize("name", ["v1/lock", "v1/scan", "v2/finished", "v2/interrupted"])
def test_the_released_formats(tmp_path, name):
    run = open_run(shutil.copytree(Path(__file__).parents[1] / "released" / name, tmp_path / "run"))
    frames = decoded(write_movie(run, tmp_path / "a.mp4"))
    assert len(frames) == run.frames["time_point"].nunique()
    assert frames[:, 100:-100].std(axis=(1, 2, 3)).min() > 5
