from benchmarks import judgement


def test_no_visit_is_judged_wrongly_in_the_quick_benchmark(capsys):
    judgement.main(["--quick"])
    rows = (line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines())
    cells = {name: rest for name, *rest in rows}
    _, wrongly_in, wrongly_out, _, of_fine_stacks = cells["**All**"]
    assert wrongly_in == wrongly_out == "0 (0.0%)"
    assert int(of_fine_stacks.rstrip("%")) >= 75
    assert cells["All, if we trusted every visit"][1] != "0 (0.0%)"


def test_a_reversal_of_contrast_far_from_focus_is_not_taken_for_the_focus():
    case = next(each for each in judgement.CASES if each.saved_off_um == 5)
    visits = judgement.judged_visits(case, seed=2102, time_points=3)
    assert set(visits["judgement"]) == {"not measured"}
    assert (visits["sharpest_um"] < -2).all()
