"""A web server on loopback that stands in for a chat service and a heartbeat service."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SECRET = "s3cr3t-t0ken"


class Inbox:
    def __init__(self):
        self.messages, self.beats, self.refused = [], 0, 0
        self.status_for = lambda message: 200
        """Gives the status to answer with. None drops the connection. It may block."""
        self.reply = None
        """The body to answer with. By default it is the path, as on a server's error page."""
        self._changed = threading.Condition()
        inbox = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                self._answer(None)

            def do_POST(self):
                self._answer(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))

            def _answer(self, message):
                status = inbox.status_for(message)
                inbox._record(message, status)
                if status:
                    self.send_response(status)
                    self.end_headers()
                    self.wfile.write(inbox.reply or self.path.encode())

            def log_message(self, *args):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        self.host = f"127.0.0.1:{self._server.server_port}"
        self.url = f"json://lab:{SECRET}@{self.host}/hook/{SECRET}"
        self.heartbeat = f"http://{self.host}/ping/{SECRET}"

    @property
    def text(self):
        return "\n".join(message["message"] for message in self.messages)

    def wait_for(self, condition):
        with self._changed:
            assert self._changed.wait_for(condition, 60)

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def _record(self, message, status):
        with self._changed:
            if status != 200:
                self.refused += 1
            elif message is None:
                self.beats += 1
            else:
                self.messages.append(message)
            self._changed.notify_all()
