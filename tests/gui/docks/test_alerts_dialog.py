import os

from napari_ipfs.gui.controllers.settings_store import SettingsStore
from napari_ipfs.gui.widgets.basic import Text
from napari_ipfs.simulation import Scene
from tests.inbox import SECRET

STEADY = Scene(frame_shape=(128, 128), positions=((900, 400),), drift_per_hour=0, wander=0)


def test_alerts_are_tested_saved_changed_in_a_run_and_kept_secret(user, inbox, settings_folder):
    user.connect(STEADY)
    running, results = user.session.running, []

    def send_test(dialog, url):
        dialog.notify.setText(url)
        user.click(dialog.test_button)
        user.until(dialog.test_button.isEnabled)
        results.append(dialog.result_text.text())
        user.qtbot.wait(50)  # for the layout
        for text in dialog.findChildren(Text):
            assert text.height() >= text.heightForWidth(text.width()), text.text()

    def set_up(dialog):
        send_test(dialog, SECRET)
        send_test(dialog, inbox.url)
        assert SECRET not in dialog.notify.displayText()
        return "Save"

    def add_heartbeat(dialog):
        dialog.heartbeat.setText(inbox.heartbeat)
        return "Save"

    assert user.drift.alerts_button.text() == "Alerts: off"
    user.press(user.drift.alerts_button, set_up)
    assert ("Alert URL 1 is not" in results[0], "A test was sent" in results[1]) == (True, True)
    assert (user.drift.alerts_button.text(), len(inbox.messages)) == ("Alerts: on", 1)
    assert SettingsStore().get("alerts/notify") == inbox.url
    assert os.name == "nt" or not (settings_folder / "plugin.ini").stat().st_mode & 0o077

    user.pick_marker()
    user.type(user.parameters.rare.fields["watch_interval"].native, "600")
    user.set_times(10, 20)
    running.speed = 10.0
    user.press(user.drift.start_button, "Start")
    user.until(lambda: any(message["attachments"] for message in inbox.messages))
    inbox.status_for = lambda message: 200 if message else 500
    user.press(user.drift.alerts_button, add_heartbeat)
    running.speed = None
    user.until(lambda: "Run completed" in inbox.text)
    user.until(
        lambda: any(
            "heartbeat URL failed" in each.message
            for each in running.layers.monitor.overview.notices
        )
    )
    assert (inbox.text.count("Run started"), inbox.text.count("Run completed")) == (1, 1)
    files = [path for path in user.folder.rglob("*") if path.is_file()]
    assert [path for path in files if SECRET.encode() in path.read_bytes()] == []
    assert SECRET not in " ".join(
        [*results, *user.read, *(n.message for n in running.layers.monitor.overview.notices)]
    )


def test_a_bad_url_in_the_environment_stops_the_start(user, monkeypatch):
    monkeypatch.setenv("NAPARI_IPFS_NOTIFY", SECRET)
    user.connect(STEADY)
    user.pick_marker()
    user.press(user.drift.start_button, "Start", "OK")
    assert ("Alert URL 1" in user.read[-1], user.session.state.has_run) == (True, False)
