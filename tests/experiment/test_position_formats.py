"""Position lists from MetaMorph, ZEN, Excel and Squid, and from programs that are unknown."""

from datetime import date

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_ipfs import InputError
from napari_ipfs.experiment import read_position_list
from napari_ipfs.experiment.validation import useq_plans

STG = """\
"Stage Memory List", Version 6.0
0, 0, 0, 0, 0, 0, 0, "um", "um"
0
2
"left, 007", 900, 400, 1401.5, 0, 1401.5, FALSE, -9999, TRUE, TRUE, 0, -1, ""
"right", 1300, -400, 1402.5, 0, 1402.5, FALSE, -9999, TRUE, TRUE, 0, -1, ""
"""
CZSTM = """\
<?xml version="1.0" encoding="utf-8"?>
<StageMarks>
 <StageMark ItemIndex="1" X="900" Y="400" Z="1401.5" />
 <StageMark ItemIndex="2" X="1300" Y="-400" Z="1402.5" />
</StageMarks>
"""
TWO = [("left, 007", 900, 400, 1401.5), ("right", 1300, -400, 1402.5)]


def read(path, text=None):
    if text is not None:
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
    found = read_position_list(path)
    return [(p.name, p.x, p.y, p.z) for p in found.positions], " ".join(found.notes)


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(folder / "list.xlsx")
    return folder / "list.xlsx"


@pytest.mark.parametrize(
    ("old", "new", "note"),
    [
        ("\n", " \r\n", ""),
        ('"um"', '"microns"', ""),
        ('"um", "um"', '" ""um"""," ""um"""', ""),  # as a spreadsheet saves it
        ("\n0\n", '\n1\n"a group"\n', ""),
        (", 0, 1402.5, FALSE, -9999", "", ""),
        (", 0, 1402.5", ", 0, 50", "The second Z"),
        (", 0, 1402.5", ", 130, 1402.5", "The autofocus offsets"),
        ("\n2\n", "\n3\n", "The list announces 3"),
    ],
)
def test_metamorph_lists(tmp_path, old, new, note):
    positions, notes = read(tmp_path / "a.STG", STG.replace(old, new))
    assert positions == TWO
    assert notes.startswith(note)
    assert bool(notes) == bool(note)


@pytest.mark.parametrize("text", [CZSTM, CZSTM.replace(".5", ",5"), CZSTM.partition("\n")[2]])
def test_zen_stage_marks(tmp_path, text):
    assert read(tmp_path / "a.txt", text) == ([(None, *row[1:]) for row in TWO], "")


@given(st.sampled_from([STG, CZSTM]), st.data())
def test_a_list_that_is_cut_short_never_gives_a_wrong_place(tmp_path_factory, text, data):
    cut = text[: data.draw(st.integers(0, len(text)))]
    try:
        positions, notes = read(tmp_path_factory.getbasetemp() / "cut.txt", cut)
    except InputError:
        return
    assert [row[1:] for row in positions] == [row[1:] for row in TWO[: len(positions)]]
    assert len(positions) == 2 or "announces" in notes


def test_a_workbook_gives_the_visible_sheet_with_coordinates(tmp_path):
    rows = [["Friday"], [], [None, "Name", "X (mm)", "Y\n(µm)", "Z"]]
    rows += [[None, "left, 007", 0.9, 400, "1401,5"], [], [None, 7, 1.234, -400, None]]
    path = workbook(tmp_path, notes=[["dish", 35]], hidden=[["x", "y"], [1, 2]], wells=rows)
    book = openpyxl.load_workbook(path)
    book["wells"]["B6"].number_format = "000"
    book.save(path)
    assert read(path) == ([TWO[0], ("007", 1234, -400, None)], "")


def test_a_name_that_became_a_date_is_pointed_out(tmp_path):
    path = workbook(tmp_path, a=[["name", "x", "y"], [date(2026, 2, 1), 900, 400]])
    assert "is stored as a date" in read(path)[1]


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"a": [[1, 2]]}, "No sheet has a header"),
        ({"a": [["x", "y"], [1, 2]], "b": [["x", "y"], [3, 4]]}, 'Both "a" and "b"'),
        ({"a": [["x", "y", "z"], [1, 2, "=A2+1"]]}, 'Sheet "a": Line 2, column "z": "=A2'),
        ({"a": [["x", "y"], [1, date(2026, 5, 1)]]}, "not a number"),
    ],
)
def test_a_faulty_workbook_is_refused(tmp_path, sheets, message):
    with pytest.raises(InputError, match=message):
        read(workbook(tmp_path, **sheets))


@pytest.mark.parametrize("units", ["", ",mm,mm,mm\n"])
def test_squid_names_its_positions_by_region(tmp_path, units):
    text = f"region,x (mm),y (mm),z (mm)\n{units}B2,23.31,20.33,1.4015\n"
    assert read(tmp_path / "coordinates.csv", text) == ([("B2", 23310, 20330, 1401.5)], "")


def test_millimetres_with_no_unit_are_pointed_out(tmp_path):
    rows = "".join(f"\n{x}\t{y}\t1401.5" for x in (50.1, 50.6) for y in (30.1, 30.6))
    assert "look like mm" in read(tmp_path / "a.tsv", "X\tY\tZ" + rows)[1]
    assert read(tmp_path / "a.tsv", "X (um)\tY (um)\tZ" + rows)[1] == ""


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.stg", STG.replace('"um"', '"steps"'), 'in "steps"'),
        ("a.stg", STG.replace("1401.5", "1401,5"), "Line 5 .* decimal commas"),
        ("a.stg", STG.replace(",", ";"), "not separated by commas"),
        ("a.stg", STG.replace("900", "nan"), "Line 5: .* not a number"),
        ("a.stg", STG.replace("\n0\n", "\n9\n"), "ends before"),
        ("a.czstm", CZSTM.replace('X="1300"', ""), "Mark 2 lacks X"),
        ("a.czstm", "<StageMarks/>", "no positions"),
        ("a.xml", "<?xml version='1.0'?><ScanFieldArray/>", "into a spreadsheet"),
        ("a.json", '{"points": []}', "into a spreadsheet"),
        ("a.lst", "[Stage]\nPoint1=3 4", "into a spreadsheet"),
        ("a.nd2", bytes(range(256)), "into a spreadsheet"),
    ],
    ids=lambda value: ascii(value[:12]),
)
def test_a_faulty_or_unknown_list_gets_advice(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path / name, text)


@pytest.mark.parametrize("name", ["a.stg", "a.czstm", "list.xlsx", "a.csv"])
def test_every_reader_has_the_same_limit(tmp_path, monkeypatch, name):
    workbook(tmp_path, a=[["x", "y"], [900, 400], [1300, 400]])
    text = {"a.stg": STG, "a.czstm": CZSTM, "a.csv": "x,y\n900,400\n1300,400"}.get(name)
    monkeypatch.setattr(useq_plans, "MAX_POSITIONS", 2)
    assert len(read(tmp_path / name, text)[0]) == 2
    monkeypatch.setattr(useq_plans, "MAX_POSITIONS", 1)
    with pytest.raises(InputError, match="over 1 positions"):
        read(tmp_path / name, text)
