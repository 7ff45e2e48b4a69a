"""The real ntfy server, and a stand-in for Pushover's and Gotify's, all on loopback."""

import json
import subprocess
import threading
import urllib.error
import urllib.request
import uuid
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

from tests.edge.alerts.helpers import eventually, free_port


class NtfyServer:
    def __init__(self, port):
        self.address = f"127.0.0.1:{port}"

    def new_topic(self):
        return NtfyTopic(self.address, uuid.uuid4().hex)

    def is_up(self):
        with suppress(OSError), urllib.request.urlopen(f"http://{self.address}/v1/health", timeout=10):
            return True
        return False


class NtfyTopic:
    def __init__(self, address, name):
        self.url, self._feed = f"ntfy://{address}/{name}", f"http://{address}/{name}/json?poll=1"

    def messages(self):
        """What a subscribed phone would have got."""
        with urllib.request.urlopen(self._feed, timeout=10) as feed:
            return [json.loads(line) for line in feed]

    def wait_for(self, title):
        return eventually(lambda: [each for each in self.messages() if title in each["title"]])[0]


@contextmanager
def ntfy_server(program, *options):
    port = free_port()
    command = [program("ntfy"), "serve", "--config=/dev/null", f"--listen-http=127.0.0.1:{port}"]
    command += ["--visitor-request-limit-burst=100000", "--log-level=error", *options]  # The tests poll.
    with subprocess.Popen(command) as process:
        try:
            eventually((server := NtfyServer(port)).is_up)
            yield server
        finally:
            process.kill()


def request(url, method="POST", **headers):
    """The status, the text and the headers of the answer."""
    try:
        answer = urllib.request.urlopen(urllib.request.Request(url, None, headers, method=method), timeout=10)
    except urllib.error.HTTPError as error:
        answer = error
    with answer:
        return answer.status, answer.read().decode(), answer.headers


def press(message, **headers):
    """Press a notification's first button, as the app does."""
    return request(message["actions"][0]["url"], message["actions"][0]["method"], **headers)


class StandIn:
    """Takes a form or JSON by POST, and answers with `status`. A GET finds `limits`, if any."""

    def __init__(self):
        self.messages, self.status, self.limits = [], 200, None
        outer = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"])).decode()
                outer.messages.append(json.loads(body) if body.startswith("{") else dict(parse_qsl(body)))
                self.send_response(outer.status)
                self.end_headers()

            def do_GET(self):
                if not (outer.limits and self.path == "/1/apps/limits.json?token=token"):
                    return self.send_error(404)
                self.send_response(200)
                self.end_headers()
                return self.wfile.write(json.dumps(outer.limits).encode())

            def log_message(self, *args):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.address = f"127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()
