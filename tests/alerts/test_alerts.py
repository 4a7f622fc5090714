import base64
import io
import logging
import threading
import traceback

import pytest
from PIL import Image

from napari_ipfs import (
    AlertError,
    Alerts,
    InputError,
    MarkerError,
    StorageError,
    open_run,
    resume,
    run,
)
from napari_ipfs.alerts import outbox, watch
from napari_ipfs.analysis import write_report
from tests.acquisition.mid_run import on_frame
from tests.inbox import SECRET

HOUR = 3600


@pytest.fixture
def alerts(inbox):
    return Alerts(inbox.url, heartbeat=inbox.heartbeat)


@pytest.fixture
def run_with(tmp_path):
    def start(scope, alerts, name="run", **settings):
        settings = {"time_points": 3, "positions": 2, "watch_interval": 1e6, **settings}
        experiment = scope.experiment(**settings)
        folder = tmp_path / name
        return run(experiment, core=scope.core, output=folder, clock=scope.clock, alerts=alerts)

    return start


def pictures(inbox):
    files = [file for message in inbox.messages for file in message["attachments"]]
    return [Image.open(io.BytesIO(base64.b64decode(file["base64"]))) for file in files]


def test_a_weekend_sends_a_sheet_each_day_a_beat_for_each_time_point_and_its_end(
    virtual, run_with, inbox, alerts
):
    run_with(
        virtual(duration_s=60 * HOUR), alerts, time_points=7, interval=10 * HOUR, method="none"
    )
    assert [f"{n} of 7 time points are done" in inbox.text for n in range(1, 8)] == [
        n in (1, 4, 6) for n in range(1, 8)
    ]
    assert [picture.width > 400 for picture in pictures(inbox)] == [True] * 3
    assert inbox.beats == 7
    *_, outcome, verdict = inbox.text.splitlines()
    assert "Run completed: 7 of 7 time points" in outcome
    assert verdict.endswith("The sample's focus was not measured.")


def test_a_lost_marker_and_its_return_are_sent(virtual, run_with, inbox, alerts):
    scope = virtual(duration_s=2400, mark_hidden=(0.2, 0.4))
    run_with(scope, alerts, time_points=4, max_delay=2)
    assert inbox.text.index("Marker 0 is lost") < inbox.text.index("Marker 0 was found again")
    assert "napari-ipfs: warning" in [message["title"] for message in inbox.messages]


def test_a_sample_that_leaves_focus_is_sent_once(virtual, run_with, inbox, alerts, monkeypatch):
    monkeypatch.setattr(watch, "_LAST_WARNING_S", 60)  # the virtual run outpaces the review
    scope, stack = virtual(duration_s=4800, pad_shrinkage=5), {"z_plan": {"range": 6, "step": 1}}
    result = run_with(scope, alerts, time_points=8, positions=1, sequence=stack)
    assert inbox.text.count('The sample is out of focus at position "Pos0"') == 1
    assert result.notices["message"].str.contains("is out of focus at").sum() == 1
    assert inbox.text.splitlines()[-1].startswith("The sample was out of focus in")


def test_a_stall_is_sent_while_it_lasts(virtual, engine_for, inbox, alerts):
    scope = virtual()
    engine = engine_for(scope, time_points=1, positions=1, method="none")

    def block():
        scope.clock.sleep(100)
        inbox.wait_for(lambda: "has not returned" in inbox.text)

    on_frame(scope, block, t=0)
    with alerts.watching(engine):
        engine.run()
    assert inbox.text.index("has not returned") < inbox.text.index("The wait has ended")


def test_a_failure_at_the_start_is_sent_once(virtual, run_with, inbox, alerts):
    with pytest.raises(MarkerError):
        run_with(virtual(mark_hidden=(0, 1)), alerts)
    assert (inbox.messages[-1]["type"], inbox.text.count("Run errored")) == ("failure", 1)
    assert "It did not start" not in inbox.text


def test_a_run_that_never_gets_its_folder_is_sent(virtual, engine_for, inbox, alerts):
    engine = engine_for(virtual(), method="none")
    engine.folder.write_text("taken")
    with pytest.raises(StorageError), alerts.watching(engine):
        engine.run()
    assert "It did not start" in inbox.text


def test_a_resume_sends_too(virtual, engine_for, inbox, alerts):
    scope = virtual()
    engine = engine_for(scope, method="none", positions=1)
    scope.core.mda.events.frameReady.connect(stop := lambda: engine.cancel())
    engine.run()
    scope.core.mda.events.frameReady.disconnect(stop)
    resume(engine.folder, core=scope.core, clock=scope.clock, alerts=alerts)
    assert ("Run resumed" in inbox.text, len(pictures(inbox)), inbox.beats) == (True, 1, 3)


def test_what_failed_offline_arrives_later(virtual, engine_for, inbox, alerts, monkeypatch):
    monkeypatch.setattr(outbox, "RETRY_WAITS_S", (0.05,))
    scope, problems = virtual(), []
    engine = engine_for(scope, method="none")
    inbox.status_for = lambda _: None

    def reconnect():
        inbox.wait_for(lambda: inbox.refused >= 6)
        inbox.status_for = lambda _: 200
        inbox.wait_for(lambda: inbox.messages)

    on_frame(scope, reconnect, t=2, p=0)
    with alerts.watching(engine, problems.append):
        assert engine.run().summary.frames_taken == 8
    assert (inbox.text.count("Run started"), inbox.text.count("Run completed")) == (1, 1)
    assert sum("alert URL 1 (JSON) failed" in problem for problem in problems) == 1
    assert "alert" in set(open_run(engine.folder).notices["kind"])


def test_a_server_that_never_answers_holds_nothing_up(virtual, engine_for, inbox, monkeypatch):
    monkeypatch.setattr(watch, "LAST_DELIVERY_S", 0.05)
    engine, release, problems = engine_for(virtual(), method="none"), threading.Event(), []
    inbox.status_for = lambda _: release.wait(60) and 200
    try:
        with Alerts(f"{inbox.url}?rto=60").watching(engine, problems.append):
            assert engine.run().summary.outcome == "completed"
        assert (inbox.messages, "have not reached" in problems[-1]) == ([], True)
    finally:
        release.set()
    inbox.wait_for(lambda: "Run completed" in inbox.text)


def test_a_refused_picture_does_not_cost_the_text(virtual, run_with, inbox, alerts):
    inbox.status_for = lambda message: 413 if message and message["attachments"] else 200
    run_with(virtual(), alerts, method="none")
    assert "1 of 3 time points are done" in inbox.text


@pytest.mark.parametrize("status", [200, 403, None])
def test_the_urls_reach_no_log_and_no_file(virtual, run_with, inbox, caplog, capfd, status):
    inbox.status_for = lambda _: status
    with caplog.at_level(1), caplog.at_level(1, "apprise"), caplog.at_level(1, "urllib3"):
        alerts = Alerts(inbox.url, heartbeat=inbox.heartbeat)
        result = run_with(virtual(), alerts, method="none", time_points=2)
        logging.getLogger("urllib3.connectionpool").debug("Others are still heard.")
    write_report(result.path)
    assert len(inbox.messages) + inbox.refused > 0
    assert "Others are still heard." in caplog.text
    assert SECRET not in caplog.text + "".join(capfd.readouterr()) + repr(alerts) + inbox.text
    files = [path for path in result.path.rglob("*") if path.is_file()]
    assert [path for path in files if SECRET.encode() in path.read_bytes()] == []


@pytest.mark.parametrize(
    "options",
    [
        {"notify": SECRET},
        {"notify": f"nosuch://{SECRET}"},
        {"notify": f"json://lab:{SECRET}@"},
        {"notify": f"slack://{SECRET}"},
        {"heartbeat": SECRET},
        {"heartbeat": f"file:///{SECRET}"},
        {"heartbeat": f"http://[{SECRET}"},
        {"heartbeat": f"http://127.0.0.1:{SECRET}"},
    ],
)
def test_a_bad_url_is_refused_without_being_quoted(options, caplog):
    with caplog.at_level(1), pytest.raises(InputError, match="not shown here") as refusal:
        Alerts(**options)
    assert SECRET not in caplog.text + "".join(traceback.format_exception(refusal.value))


def test_a_test_names_each_address_that_failed(inbox, alerts):
    alerts.send_test()
    assert (len(inbox.messages), inbox.beats) == (1, 1)
    inbox.status_for = lambda message: 403 if message else None
    with pytest.raises(AlertError, match=r"URL 1 \(JSON\).*error 403.*heartbeat") as failure:
        alerts.send_test()
    assert SECRET not in "".join(traceback.format_exception(failure.value))
    with pytest.raises(InputError, match="no URL"):
        Alerts().send_test()


def test_the_environment_gives_what_is_not_given(inbox, monkeypatch):
    monkeypatch.setenv("NAPARI_IPFS_NOTIFY", f" {inbox.url}/a {inbox.url}/b,{inbox.url}/c\n")
    monkeypatch.setenv("NAPARI_IPFS_HEARTBEAT", inbox.heartbeat)
    Alerts.from_environment().send_test()
    assert (len(inbox.messages), inbox.beats) == (3, 1)
    Alerts.from_environment(inbox.url).send_test()
    assert (len(inbox.messages), inbox.beats) == (4, 2)


@pytest.mark.parametrize(
    ("text_format", "markup"), [("text", "\n\x1b"), ("html", "<b>"), ("markdown", " *x*")]
)
def test_names_stay_text(virtual, engine_for, inbox, text_format, markup):
    name = "@everyone <!channel> [a](b) *x* <b>\n\x1b[2J"
    scope = virtual()
    positions = [{"x": 900, "y": 400, "z": 1401, "name": name}, {"x": 900, "y": 400, "z": 1401}]
    engine = engine_for(
        scope, method="none", time_points=1, sequence={"stage_positions": positions}
    )
    with Alerts(f"{inbox.url}?format={text_format}").watching(engine):
        engine.run()
    assert "everyone" in inbox.text
    for active in ("@everyone", "<!channel>", "](b)", markup):
        assert active not in inbox.text
