"""Debian's Firefox, driven over WebDriver BiDi. Playwright drives only its own build of Firefox.

A tab has the few methods of Playwright's `Page` that the tests of every browser use.
"""

import base64
import itertools
import json
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from websockets.sync.client import connect

from tests.edge.nights.helpers import wait_until

# With no name lookup and no proxy, none of Firefox's background services can reach its server.
PREFERENCES = {
    "network.dns.disabled": True,
    "network.proxy.type": 0,
    "network.trr.mode": 5,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "dom.push.connection.enabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "app.normandy.enabled": False,
    "browser.region.update.enabled": False,
    "fission.autostart": False,  # Fewer processes start sooner.
    "dom.ipc.processPrelaunch.enabled": False,
    "ui.useOverlayScrollbars": 1,  # as on a phone
    "media.cubeb.force_mock_context": True,  # Without a sound card, no audio would ever start.
}


@contextmanager
def firefox(program):
    executable = program("firefox-esr")
    with tempfile.TemporaryDirectory() as profile:
        lines = (
            f"user_pref({json.dumps(name)}, {json.dumps(value)});" for name, value in PREFERENCES.items()
        )
        Path(profile, "user.js").write_text("\n".join(lines))
        command = [
            executable,
            "--headless",
            "--no-remote",
            "--profile",
            profile,
            "--remote-debugging-port",
            "0",
        ]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(command, env={"HOME": profile}, **quiet) as process:
            try:
                announced = Path(profile, "WebDriverBiDiServer.json")
                server = json.loads(wait_until(lambda: announced.exists() and announced.read_text(), 120))
                address = f"ws://127.0.0.1:{server['ws_port']}/session"
                with connect(
                    address, proxy=None, max_size=None, open_timeout=60, ping_interval=None
                ) as socket:
                    browser = Firefox(socket)
                    yield browser
                    browser.send("browser.close")
                process.wait(60)
            finally:
                process.kill()


class Firefox:
    def __init__(self, socket):
        self._socket, self._ids, self._problems = socket, itertools.count(), []
        self.send("session.new", capabilities={})
        self.send("session.subscribe", events=["log.entryAdded"])
        # In the first tab the address bar keeps the focus, so Enter would press no button.
        self._context = self.send("browsingContext.create", type="tab")["context"]

    def send(self, method, **params):
        id_ = next(self._ids)
        self._socket.send(json.dumps({"id": id_, "method": method, "params": params}))
        while (message := json.loads(self._socket.recv(120))).get("id") != id_:
            if message["params"].get("type") == "javascript" and message["params"]["level"] == "error":
                self._problems.append(message["params"]["text"])
        assert message["type"] == "success", message
        return message["result"]

    @contextmanager
    def open_tab(self, viewport):
        """Fails on leaving if a script threw. The one tab is used again, since a new one is slow to open."""
        tab = FirefoxTab(self, self._context)
        tab.set_viewport_size(viewport)
        self._problems.clear()
        try:
            yield tab
        finally:
            tab.goto("about:blank")
            self.send("storage.deleteCookies")
        assert not self._problems


class FirefoxTab:
    def __init__(self, browser, context):
        self._browser, self._context = browser, context
        self.mouse = self.keyboard = self

    def goto(self, url):
        self._send("browsingContext.navigate", url=url, wait="complete")

    def reload(self):
        self._send("browsingContext.reload", wait="complete")

    def set_viewport_size(self, viewport):
        self._send("browsingContext.setViewport", viewport=viewport)

    def evaluate(self, expression):
        answer = self._browser.send(
            "script.evaluate",
            expression=f"JSON.stringify([{expression}])",
            target={"context": self._context},
            awaitPromise=False,
        )
        assert answer["type"] == "success", answer["exceptionDetails"]["text"]
        return json.loads(answer["result"]["value"])[0]

    def click(self, x, y):
        move = {"type": "pointerMove", "x": round(x), "y": round(y)}
        press = [{"type": "pointerDown", "button": 0}, {"type": "pointerUp", "button": 0}]
        self._send(
            "input.performActions", actions=[{"type": "pointer", "id": "mouse", "actions": [move, *press]}]
        )

    def type(self, text):
        codes = text.replace("\n", "\ue006")
        keys = [{"type": kind, "value": key} for key in codes for kind in ("keyDown", "keyUp")]
        self._send("input.performActions", actions=[{"type": "key", "id": "keyboard", "actions": keys}])

    def screenshot(self, path):
        Path(path).write_bytes(base64.b64decode(self._send("browsingContext.captureScreenshot")["data"]))

    def _send(self, method, **params):
        return self._browser.send(method, context=self._context, **params)
