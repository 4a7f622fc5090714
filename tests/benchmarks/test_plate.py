from benchmarks import plate


def test_dishes_and_a_bowed_plate_stay_in_focus_in_the_quick_benchmark(capsys):
    plate.main(["--quick"])
    rows = (line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines())
    cells = {name: rest for name, *rest in rows}
    for name, is_close, warned in [("two carriers", True, 0), ("no carrier named", False, 1)]:
        *errors_um, runs = cells[f"20x, {name}"]
        assert (max(map(float, errors_um)) <= 0.073) == is_close  # 1/30 of the depth of field
        assert runs == f"{warned} of 1"
    assert float(cells["9 focused wells"][1]) < 1.1  # half of the depth of field
    assert float(cells["96"][2]) > 0
