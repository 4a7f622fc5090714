"""The status, the stored warnings, the report and the last alert never disagree about a run."""

import json

from napari_ipfs import Alerts, open_run
from napari_ipfs.alerts import watch
from napari_ipfs.analysis import RunAnalysis, focus_by_visit, verdict_of, write_report
from napari_ipfs.simulation import Fault
from tests.acquisition.mid_run import on_frame, while_paused


def test_a_position_set_out_of_focus_gets_one_answer_everywhere(
    virtual, engine_for, inbox, command, monkeypatch
):
    monkeypatch.setattr(watch, "_LAST_WARNING_S", 60)  # the virtual run outpaces the review
    scope, stack = virtual(frame_shape=(128, 128), mark_size=25), {"range": 4, "step": 1}
    engine = engine_for(
        scope, time_points=5, channels=("GFP", "BF"), sequence={"z_plan": stack}, follow_sample={}
    )
    shown = []
    engine.notified.connect(lambda notice: notice.level != "info" and shown.append(notice.message))
    on_frame(scope, engine.pause, t=1, p=1)
    with Alerts(inbox.url).watching(engine), while_paused(engine):
        x, y, z = scope.truth.position(1)
        engine.move_position(1, x, y, z + 6)

    run = open_run(engine.folder)
    out = focus_by_visit(run).query("judgement == 'out of focus'")
    assert out[["time_point", "position"]].to_numpy().tolist() == [[2, 1], [3, 1], [4, 1]]
    grade, headline, _ = verdict_of(RunAnalysis(run))
    assert grade == "bad"
    assert "out of focus in 3 of 10" in write_report(run).read_text(encoding="utf-8")
    assert inbox.text.splitlines()[-1] == headline
    assert inbox.messages[-1]["title"] == "napari-ipfs: warning"

    stored = run.notices.query("level != 'info'")["message"].tolist()
    assert sorted(stored) == sorted(shown)
    assert any('out of focus at position "Pos1"' in message for message in stored)
    status = json.loads(command("status", engine.folder, "--json")[1])
    assert status["positions_out_of_focus"] == ["Pos1"]
    assert status["sample_focus"] in headline
    assert [warning["message"] for warning in status["warnings"]] == stored


def test_a_probed_run_that_skipped_half_of_its_frames_is_not_green(virtual, engine_for):
    scope = virtual()
    engine = engine_for(scope, follow_sample={}, channels=("GFP",))
    select = scope.core.setConfig

    def fail_in_fluorescence_at_second_position(group, preset):
        select(group, preset)
        is_there = scope.core.getXPosition() > 1100 and preset == "GFP"
        scope.faults = [Fault("failed_snap")] if is_there else []

    scope.core.setConfig = fail_in_fluorescence_at_second_position
    result = engine.run()
    assert (len(result.frames), len(result.skipped)) == (4, 4)
    assert result.sample_focus.groupby("position")["measured"].all().tolist() == [True, True]
    visits = focus_by_visit(result).groupby("position")["judgement"].agg(set)
    assert visits.tolist() == [{"in focus"}, {"not measured"}]
    assert verdict_of(RunAnalysis(result)).grade == "caution"


def test_each_fault_has_its_own_code_so_that_alerts_do_not_take_it_for_a_repeat(
    virtual, engine_for
):
    scope = virtual(empty_positions=(1,), faults=[Fault("failed_snap", between=(500, 602))])
    channels = ["GFP", {"config": "BF", "exposure": 500}]
    warnings = engine_for(scope, channels=channels).run().notices.query("level == 'warning'")
    codes = {json.loads(detail)["code"] for detail in warnings["detail"]}
    assert {"saturated", "dark", "not measured"} <= codes
