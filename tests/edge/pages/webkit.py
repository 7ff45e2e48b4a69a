"""Debian's WebKitGTK, which has Safari's engine, driven over WebDriver on a virtual display.

A tab has the same few methods as Firefox's. The browser has no background services, and is given no proxy.
"""

import base64
import json
import os
import signal
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tests.edge.alerts.helpers import free_port
from tests.edge.nights.helpers import wait_until
from tests.edge.pages.browser import fetch

ENVIRONMENT = {
    "GIO_USE_PROXY_RESOLVER": "dummy",
    "GSETTINGS_BACKEND": "memory",
    "NO_AT_BRIDGE": "1",
    "WEBKIT_DISABLE_COMPOSITING_MODE": "1",  # There is no GPU.
}
COLLECT_ERRORS = """void (window.problems = [],
    addEventListener("error", (event) => problems.push(event.message)),
    addEventListener("unhandledrejection", (event) => problems.push(`${event.reason}`)))"""


@contextmanager
def _running(command, **options):
    """It ends with all its children."""
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            os.killpg(process.pid, signal.SIGTERM)


@contextmanager
def webkit(program):
    driver, xvfb, port = program("WebKitWebDriver"), program("Xvfb"), free_port()
    with ExitStack() as stack:
        home = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        style = Path(home, ".config/gtk-3.0/gtk.css")  # Else the toolbar is wider than a phone.
        style.parent.mkdir(parents=True)
        style.write_text("* { min-width: 0; padding: 0; margin: 0; border-width: 0; }")
        command = [xvfb, "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", "1400x1100x24"]
        display = stack.enter_context(_running(command, stdout=subprocess.PIPE)).stdout.readline()
        environment = ENVIRONMENT | {"HOME": home, "DISPLAY": f":{int(display)}"}
        stack.enter_context(_running([driver, "--host=127.0.0.1", f"--port={port}"], env=environment))
        yield WebKit(f"http://127.0.0.1:{port}")


class WebKit:
    """The browser, and its one tab."""

    def __init__(self, driver_url):
        self._url, self._session = driver_url, ""
        self.mouse = self.keyboard = self
        wait_until(self._answers)
        session = self._send("/session", capabilities={"alwaysMatch": {"acceptInsecureCerts": True}})
        self._session = f"/session/{session['sessionId']}"

    @contextmanager
    def open_tab(self, viewport):
        """Fails on leaving if a script of the last page threw after it had loaded."""
        self.set_viewport_size(viewport)
        try:
            yield self
            assert not self.evaluate("window.problems")
        finally:
            self._send("/cookie", method="DELETE")
            self.goto("about:blank")

    def goto(self, url):
        self._send("/url", url=url)
        self.evaluate(COLLECT_ERRORS)

    def reload(self):
        self.goto(self.evaluate("location.href"))

    def set_viewport_size(self, viewport):
        window = self._send("/window/rect")
        inner = self.evaluate("{width: innerWidth, height: innerHeight}")
        self._send("/window/rect", **{key: window[key] + viewport[key] - inner[key] for key in viewport})
        wait_until(lambda: self.evaluate("{width: innerWidth, height: innerHeight}") == viewport)

    def evaluate(self, expression):
        return self._send("/execute/sync", script=f"return ({expression})", args=[])

    def click(self, x, y):
        move = {"type": "pointerMove", "x": round(x), "y": round(y)}
        press = [{"type": "pointerDown", "button": 0}, {"type": "pointerUp", "button": 0}]
        self._send("/actions", actions=[{"type": "pointer", "id": "mouse", "actions": [move, *press]}])

    def type(self, text):
        codes = text.replace("\n", "\ue006")
        keys = [{"type": kind, "value": key} for key in codes for kind in ("keyDown", "keyUp")]
        self._send("/actions", actions=[{"type": "key", "id": "keyboard", "actions": keys}])

    def screenshot(self, path):
        Path(path).write_bytes(base64.b64decode(self._send("/screenshot")))

    def _answers(self):
        with suppress(ConnectionError):
            return self._send("/status")

    def _send(self, path, *, method=None, **values):
        body = json.dumps(values) if values else None
        status, text, _ = fetch(self._url, self._session + path, method=method, body=body)
        assert status == 200, text
        return json.loads(text)["value"]
