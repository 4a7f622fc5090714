import csv
import json

import pytest
import useq
from hypothesis import given
from hypothesis import strategies as st

from napari_ipfs.errors import InputError
from napari_ipfs.experiment.parsing.text import FileWarning
from napari_ipfs.experiment.position_lists.reader import (
    read_position_list,
    read_positions,
    split_marker,
)

pytestmark = pytest.mark.filterwarnings("error::napari_ipfs.experiment.parsing.text.FileWarning")

CLEAN = "name,x,y,z\nleft,1200.5,-30,1402.25\n007,0,4.5,\n"
EXPECTED = [("left", 1200.5, -30, 1402.25), ("007", 0, 4.5, None)]


@pytest.fixture
def save(tmp_path):
    def save(content, name="list.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def table(path, **options):
    return [(p.name, p.x, p.y, p.z) for p in read_positions(path, **options)]


def lock_offset(position):
    return position.sequence and position.sequence.autofocus_plan.autofocus_motor_offset


def test_real_lists_give_their_answers(real_data):
    folder = real_data / "positions"
    answers = json.loads((folder / "expected.json").read_bytes())
    assert set(answers) == {path.name for path in folder.iterdir()} - {"expected.json"}
    for name, answer in answers.items():
        found = read_position_list(folder / name)
        first, last = found.positions[0], found.positions[-1]
        assert {"label": first.name, "x": first.x, "y": first.y, "z": first.z} == answer["first"]
        assert len(found.positions) == answer["n_positions"]
        assert found.focus_drive == answer["focus_drive"]
        if "last_label" in answer:
            assert last.name == answer["last_label"]
            assert sum(p.z is not None for p in found.positions) == answer["n_positions_with_z"]
        offset = answer.get("first_other_devices", {}).get("PFSOffset", [None])[0]
        assert lock_offset(first) == answer.get("first_pfs_offset", offset)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\r\n") + "\x1a",
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "   "),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "x y list of the 35 mm dish,,,\n\n" + CLEAN.replace("\n0", "\n,,,\n# moved\nname,x,y,z\n0"),
        CLEAN.replace("name,x,y,z", "Label,X (µm),Y [μm],Z/um"),
        CLEAN.replace("name,x,y,z", "Position,Stage X,PosY,z_position_um"),
        CLEAN.replace("name,x,y,z", "# NAME,X,Y,Z"),
        CLEAN.replace("1200.5", '"1,200.5"').replace("-30", "−30").replace("007", '="007"'),
        CLEAN.replace("1200.5", "1.2005 mm").replace("4.5,", "4.5,NA"),
        "name;x;y;z\nleft;1.200,5;-30;1 402,25\n007;0;4,5;",
        "name,X (mm),Y (mm),Z (nm)\nleft,1.2005,-0.03,1402250\n007,0,0.0045,",
        "name,x,y,z\n,mm,µm,[um]\nleft,1.2005,-30,1402.25\n007,0,4.5,",
        ",z,y,x,X (px),Well,Name\n0,1402.25,-30,1200.5,7,A1,left\n1,,4.5,0,8,A2,007",
    ],
)
def test_a_sheet_as_really_saved_reads_like_a_clean_one(save, text):
    assert table(save(text)) == EXPECTED


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(save, encoding):
    assert table(save(CLEAN.replace("x", "x (µm)").encode(encoding))) == EXPECTED


def test_a_code_page_is_never_guessed_silently(save, monkeypatch):
    monkeypatch.setattr("locale.getencoding", lambda: "utf-8")
    with pytest.warns(FileWarning, match='cp1252. If "côté" is wrong'):
        assert table(save("name,x,y\ncôté,1,2".encode("cp1252")))[0][0] == "côté"
    path = save("name,x,y\nящик,1,2".encode("cp1251"))
    with pytest.raises(InputError, match="Line 2 is in an encoding that cannot be told"):
        read_positions(path)
    assert table(path, encoding="cp1251")[0][0] == "ящик"


def test_awkward_names_stay_text(save):
    names = ["A1/x", "CON", "=1+1", "<b>é", "NA", "#1", "1e3", "same", "same"]
    path = save("name,x,y\n" + "".join(f"{name},1,2\n" for name in names))
    assert [position.name for position in read_positions(path)] == names


_COORDINATE = st.floats(-1e5, 1e5)


@given(
    st.lists(st.tuples(st.text('ab é,;"=1', min_size=1), _COORDINATE, _COORDINATE), min_size=1),
    st.sampled_from(",;\t"),
    st.sampled_from(".,"),
)
def test_what_a_spreadsheet_writes_is_read_back(tmp_path_factory, rows, delimiter, decimal):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter)
        writer.writerow(["name", "x", "y"])
        writer.writerow(["first", f"0{decimal}5", 0])
        for name, *xy in rows:
            writer.writerow([f"p{name}p", *(repr(value).replace(".", decimal) for value in xy)])
    assert table(path)[1:] == [(f"p{name}p", x, y, None) for name, x, y in rows]


def test_a_lock_offset_in_a_sheet_is_not_z(save):
    (position,) = read_positions(save("x,y,PFS Offset\n1,2,9234"))
    assert (position.z, lock_offset(position)) == (None, 9234)
    with pytest.warns(FileWarning, match='"Z offset" is left out'):
        assert table(save("x,y,Z offset\n1,2,3")) == [(None, 1, 2, None)]


def micromanager_list(default_z, **drives):
    devices = [{"DEVICE": name, "AXES": 1, "X": z, "Y": 0, "Z": 0} for name, z in drives.items()]
    devices.append({"DEVICE": "XY", "AXES": 2, "X": 1, "Y": 2, "Z": 0})
    entry = {"LABEL": "a", "DEVICES": devices, "DEFAULT_Z_STAGE": default_z}
    return json.dumps({"VERSION": 3, "POSITIONS": [entry]})


@pytest.mark.parametrize(
    ("default", "drives", "z", "offset"),
    [
        ("TIPFSOffset", {"TIPFSOffset": 130, "TIZDrive": 4000}, 4000, 130),
        ("PFSOffset", {"PFSOffset": 130}, None, 130),
        ("", {"PFSOffset": 130}, None, 130),
        ("", {"PiezoZ": 50, "ZDrive": 4000, "TIRF": 7}, 4000, None),
        ("PiezoZ", {"PiezoZ": 50, "ZDrive": 4000}, 50, None),
    ],
)
def test_z_comes_from_the_focus_drive(save, default, drives, z, offset):
    (position,) = read_positions(save(micromanager_list(default, **drives), "list.pos"))
    assert (position.z, lock_offset(position)) == (z, offset)


@pytest.mark.parametrize(("default", "drive"), [("ZDrive", "PiezoZ"), ("", "TIRF")])
def test_another_drive_is_no_stand_in_for_z(save, default, drive):
    with pytest.warns(FileWarning, match=f'"{drive}" are left out'):
        assert table(save(micromanager_list(default, **{drive: 5}), "list.pos"))[0][3] is None


def test_the_focus_drive_can_be_named(save):
    path = save(micromanager_list("", Z1=1, Z2=2, PFSOffset=3), "list.pos")
    with pytest.raises(InputError, match='any of "Z1", "Z2"'):
        read_positions(path)
    assert table(path, focus_drive="Z2") == [("a", 1, 2, 2)]
    with pytest.raises(InputError, match="not a focus drive"):
        read_positions(path, focus_drive="PFSOffset")


def nis_list(*points, lock="true"):
    items = "".join(
        f'<Point{n}><bChecked value="{ticked}"/><strName value="é{n}"/><dXPosition value="1.5"/>'
        f'<dYPosition value="2"/><dZPosition value="3"/><dPFSOffset value="{offset}"/></Point{n}>'
        for n, (ticked, offset) in enumerate(points)
    )
    return (
        '<?xml version="1.0" encoding="UTF-16"?>'
        f'<variant><no_name><bPFSEnabled value="{lock}"/>{items}</no_name></variant>'
    )


def test_nis_ticks_and_offsets(save):
    text = nis_list(("true", 90), ("false", 91), ("true", -1))
    with pytest.warns(FileWarning, match="1 of 3 points"):
        positions = read_positions(save(text, "converted to UTF-8.xml"))
    assert [(p.name, p.z, lock_offset(p)) for p in positions] == [("é0", 3, 90), ("é2", 3, None)]
    text = nis_list(("true", 90), lock="false").replace("UTF-16", "windows-1252")
    (position,) = read_positions(save(text.encode("cp1252"), "list.xml"))
    assert position == useq.Position(x=1.5, y=2, z=3, name="é0")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("sequence.yaml", "stage_positions: [{x: 1, y: 2, name: 007}]"),
        ("experiment.yml", "sequence:\n  stage_positions:\n  - {x: 1, y: 2, name: 007}\nfocus: {}"),
        ("table.json", '[{"x": 1, "y": 2, "z": null, "name": "007"}]'),
        ("renamed.txt", "# Monday\nstage_positions: [{x: 1, y: 2, name: 007}]"),
    ],
)
def test_useq_forms(save, name, text):
    assert table(save(text, name)) == [("007", 1, 2, None)]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "1,2,3\n4,5,6", "No header names the X and Y"),
        ("a.csv", "x,y\n", "no positions"),
        ("a.csv", "x,y,z\n1,5,2,5,3,5", "Line 2 has 6 values.*decimal commas"),
        ("a.csv", "x;y\n1,234;5", 'Line 2, column "x": "1,234" may be a decimal'),
        ("a.csv", "x;y\n1.234;5", "may be a decimal"),
        ("a.csv", "x;y\n1.234;5,5", "may be a decimal"),
        ("a.csv", "x,y\n1,2\n\n3,", "Line 4 lacks X or Y"),
        ("a.csv", "x,y\n1,inf", "not a number"),
        ("a.csv", "x,y\n1,1e999", "too large"),
        ("a.csv", "x,y,z\n1,2,#REF!", '"#REF!" is not a number'),
        ("a.csv", "x (px),y (px)\n1,2", "not in a known unit"),
        ("a.csv", "x,y\nkg,kg\n1,2", "not in a known unit"),
        ("a.csv", "All in mm\nx,y\n1,2", 'mentions "mm"'),
        ("a.csv", "x,y,unit\n1,2,mm", 'mentions "mm"'),
        ("a.csv", "name,x,y\na,1,2\nTotal,1,2", "Line 3.* a summary"),
        ("a.csv", "x,y,z,Z (um)\n1,2,3,4", "Both"),
        ("a.csv", 'x,y,name\n1,2,"a\n3,4,b\n', "Line 2 opens a quote"),
        ("a.xlsx", b"PK\x03\x04", "Save the sheet as CSV"),
        ("a.csv", b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(256)), "not a text file"),
        ("a.pos", micromanager_list("Z", Z=1)[:-9], "not valid JSON"),
        ("a.pos", micromanager_list("Z", Z=float("nan")), "Entry 1: .* not a number"),
        ("a.pos", micromanager_list("Z", Z=0).replace('"Z": 0', '"Z": 5'), "Move it to X"),
        ("a.pos", '{"POSITIONS": [{"LABEL": "a"}]}', "Entry 1 is incomplete"),
        ("a.pos", '{"POSITIONS": [{"LABEL": "a", "DEVICES": []}]}', "has no XY"),
        ("a.pos", '{"map": {}}', "not a position list"),
        ("a.xml", nis_list(("true", 1))[:-5], "damaged"),
        ("a.xml", nis_list(("false", 1)), "No point is ticked"),
        ("a.xml", "<OME/>", "not a list of NIS-Elements"),
        ("a.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
        ("a.yaml", "stage_position: [{x: 1}]", 'by "stage_position"'),
        ("a.yaml", "stage_positions: [{x: 1, Z: 2}]", 'mean "z"'),
        ("a.yaml", "stage_positions: [{x: .nan}]", "finite"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_a_faulty_list_gets_one_line_with_the_cause(save, name, content, message):
    with pytest.raises(InputError, match=f"^{name}: .*{message}") as caught:
        read_positions(save(content, name))
    assert "\n" not in str(caught.value)


def test_too_many_positions_are_refused(save):
    with pytest.raises(InputError, match="over 100,000 positions"):
        read_positions(save("x,y\n" + "1,2\n" * 100_001))


def test_the_first_entry_can_be_the_marker(save):
    positions = read_positions(save(CLEAN))
    marker, rest = split_marker(positions)
    assert (marker.name, marker.x, marker.y, marker.z) == EXPECTED[0]
    assert rest == positions[1:]
    with pytest.raises(InputError, match="cannot be the marker"):
        split_marker(positions[::-1])
