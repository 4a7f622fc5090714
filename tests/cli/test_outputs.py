"""The `export`, `movie` and `settings` commands."""

import av
import numpy as np
import pytest
import tifffile

from tests.storage.test_export import expected_images, write_run


@pytest.fixture(autouse=True)
def _friday(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_run(tmp_path / "friday", names=("1", "B2", "17"))


@pytest.mark.parametrize(("given", "index"), [("B2", 1), ("2", 2), ("17", 2), ("02", 2)])
def test_a_position_is_a_name_or_an_index(command, given, index):
    choice = "--position", given, "--channel", "BF", "--time-points", "1-9/2"
    status, text = command("export", "friday", "--output", "tiff", *choice)
    assert status == 0
    np.testing.assert_array_equal(tifffile.imread(text.strip()), expected_images(index)[1, 0])


def test_a_number_that_is_also_a_name_stays_an_index(command):
    with pytest.warns(UserWarning, match='taken as an index, which is that of "B2"'):
        assert "p0001_B2" in command("export", "friday", "--output", "tiff", "--position", 1)[1]


def test_a_plate(command, tmp_path):
    status, text = command("export", "friday", "--output", "out", "--plate", "--position", "B2")
    assert (status, (tmp_path / text.strip() / "B" / "2" / "0").is_dir()) == (0, True)


def test_a_movie_replaces_a_file_only_when_asked(command):
    words = "movie", "friday", "--position", 0, "--output", "colony.mp4"
    assert command(*words) == (0, "colony.mp4\n")
    assert command(*words)[0] == 2
    assert command(*words, "--overwrite", "--time-points", 1)[0] == 0
    with av.open("colony.mp4") as container:
        assert container.streams[0].frames == 1


@pytest.mark.parametrize("name", ["export", "movie"])
@pytest.mark.parametrize(
    ("option", "cause"),
    [
        (("--position", "B3"), 'no position "B3"'),
        (("--position", 3), "index from 0 to 2"),
        (("--time-points", "5-2"), "not a time point or a range"),
        (("--time-points", ""), "not a time point or a range"),
        (("--time-points", "0-999999999"), "no time point 50"),
    ],
)
def test_a_wrong_choice_is_one_line(command, tmp_path, name, option, cause):
    status, text = command(name, "friday", "--output", "out.mp4", *option)
    assert (status, cause in text, text.count("\n")) == (2, True, 1)
    assert not (tmp_path / "out.mp4").exists()


def test_a_run_with_no_record_of_settings(command):
    status, text = command("settings", "friday")
    assert (status, "no record of settings" in text) == (2, True)
