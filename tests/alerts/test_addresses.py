import socket
import sys
import threading
import traceback

import pytest

from napari_ipfs import AlertError, Alerts, InputError
from napari_ipfs.alerts import addresses
from napari_ipfs.alerts.addresses import Message, Service
from napari_ipfs.cli import main
from tests.inbox import SECRET


def failure_of(*urls, **options):
    with pytest.raises(AlertError) as failure:
        Alerts(urls, **options).send_test()
    assert SECRET not in "".join(traceback.format_exception(failure.value))
    return str(failure.value)


@pytest.mark.parametrize(
    ("status", "words"),
    [(401, "%40 for @"), (404, "does not know"), (429, "how often"), (None, "connection was cut")],
)
def test_a_refusal_is_explained(inbox, status, words):
    inbox.status_for = lambda _: status
    assert failure_of(inbox.url, heartbeat=inbox.heartbeat).count(words) == 2


@pytest.mark.parametrize(
    ("reply", "words"), [(b"OK (not found)", "does not know"), (b"OK (rate limited)", "how often")]
)
def test_a_heartbeat_that_was_not_counted_has_failed(inbox, reply, words):
    inbox.reply = reply
    assert words in failure_of(heartbeat=inbox.heartbeat)


def test_a_port_that_takes_no_connection():
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, but not listened on
        place = f"127.0.0.1:{ours.getsockname()[1]}/{SECRET}"
        text = failure_of(f"json://{place}", heartbeat=f"http://{place}")
    assert text.count("refused the connection") == 2


def test_a_server_without_encryption(inbox):
    text = failure_of(f"jsons://{inbox.host}/{SECRET}", heartbeat=f"https://{inbox.host}/{SECRET}")
    assert text.count("no secure connection") == 2


def test_a_name_that_is_not_found(inbox, monkeypatch):
    def offline(*_):
        raise socket.gaierror(socket.EAI_NONAME, "not known")

    monkeypatch.setattr(socket, "getaddrinfo", offline)
    assert failure_of(inbox.url, heartbeat=inbox.heartbeat).count("name was not found") == 2


def test_our_time_limit_replaces_that_of_apprise(inbox, monkeypatch):
    monkeypatch.setattr(addresses, "_TIMEOUT_S", 0.05)
    release = threading.Event()
    inbox.status_for = lambda _: None if release.wait(2) else 200  # within the 4 s of apprise
    try:
        assert failure_of(inbox.url, heartbeat=inbox.heartbeat).count("not answer in time") == 2
    finally:
        release.set()


def test_a_mail_server_that_refuses_the_login():
    def serve():
        connection, _ = server.accept()
        with connection, connection.makefile("rwb", buffering=0) as stream:
            stream.write(b"220 ready\r\n")
            for line in stream:
                is_greeting = line.lower().startswith(b"ehlo")
                stream.write(b"250-us\r\n250 AUTH PLAIN\r\n" if is_greeting else b"535 no\r\n")

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        port = server.getsockname()[1]
        url = f"mailto://lab:{SECRET}@127.0.0.1:{port}?from=a@example.org&smtp=127.0.0.1"
        assert "refused the login" in failure_of(url)


def test_ntfy_gets_no_more_bytes_than_it_takes(inbox):
    lines = tuple(f"{n} {'位置' * 50}" for n in range(60))
    Service(f"ntfy://{inbox.host}/topic?mode=private", 1).send(Message("Run", "info", lines))
    assert 2000 < len(inbox.text.encode()) <= 4096
    assert inbox.text.endswith(lines[-1])


def test_only_the_workflows_of_teams_are_taken():
    with pytest.raises(InputError, match="Workflows app") as refusal:
        Alerts(f"https://lab.webhook.office.com/webhookb2/{SECRET}/IncomingWebhook/a/b")
    assert SECRET not in str(refusal.value)
    url = "https://prod-1.westeurope.logic.azure.com:443/workflows/abc/triggers/manual/paths/invoke"
    assert "Workflows" in Alerts(f"{url}?api-version=2016-06-01&sig=abc").describe()


@pytest.mark.parametrize(
    "line",
    [
        "URL",
        "test-alerts URL",
        "test-alerts --notify URL URL",
        "test-alerts --notify --heartbeat URL",
        "status URL",
        "run a.yaml --config a.cfg --output --notify URL",
        "run a.yaml --config a.cfg --output --notify=URL",
        "resume a --config=URL",
        "resume a --config a.cfg --add-time-points URL",
        "resume a --trust-coordinates URL",
    ],
)
def test_a_stray_url_is_not_printed(line, inbox, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["napari-ipfs", *line.replace("URL", inbox.url).split()])
    with pytest.raises(SystemExit) as ending:
        main()
    text = "".join(capsys.readouterr())
    assert (ending.value.code, SECRET in text, "Put --notify" in text) == (2, False, True)
