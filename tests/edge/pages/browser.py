"""Headless Chromium, commands that serve a page, and a plain HTTP client. All stay on loopback.

with chromium(program) as browser, open_tab(browser) as tab, serving("review", nights) as review:
    tab.goto(review.url)
    give_verdict(tab, "false")
"""

import http.client
import re
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from playwright.sync_api import expect, sync_playwright

from edge.pages.access import Access
from tests.edge.nights.helpers import wait_until

PHONE = {"width": 390, "height": 844}
DESKTOP = {"width": 1200, "height": 850}
PATIENCE_MS = 60_000
# Playwright turns background networking off. With no name lookup either, nothing can leave this machine.
OFFLINE = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"]
expect.set_options(timeout=PATIENCE_MS)


@contextmanager
def chromium(program):
    """Keep it to one module: while it is open, this thread can run no other asyncio loop."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=OFFLINE)
        yield browser
        browser.close()


@contextmanager
def open_tab(browser, viewport=DESKTOP):
    """Fails on leaving if a script threw, broke the security policy, or reached beyond this machine."""
    with browser.new_context(viewport=viewport) as context:
        context.set_default_timeout(PATIENCE_MS)
        tab, problems, urls = context.new_page(), [], []
        tab.on("pageerror", lambda error: problems.append(error))
        tab.on("console", lambda line: "Security Policy" in line.text and problems.append(line.text))
        tab.on("request", lambda request: urls.append(request.url))
        yield tab
        assert not problems
        assert {urlsplit(url).hostname for url in urls} <= {None, "127.0.0.1", "localhost"}


def fits_the_screen(tab):
    return tab.evaluate("document.documentElement.scrollWidth <= innerWidth")


def night_url(url, folder):
    """The review's page of the night that a recording's folder is a part of."""
    return f"{url}?night={folder.name}"


def give_verdict(tab, opinion, *, event="seizure", index=0):
    """Press Real, False or Unsure on the review page, and wait until it is stored."""
    card = tab.locator(f".case[data-event={event}]").nth(index)
    card.get_by_role("button", name=opinion.capitalize(), exact=True).click()
    expect(card).to_have_attribute("data-opinion", opinion)


def add_missed_seizure(tab, start, end):
    """Give the start and the end as times of day."""
    added = tab.locator(".case[data-event=added_seizure]")
    before = added.count()
    tab.fill("#browse [name=onset_s]", start)
    tab.fill("#browse [name=end_s]", end)
    tab.get_by_role("button", name="Add this seizure").click()
    expect(added).to_have_count(before + 1)


def confirm_no_other_seizure(tab):
    button = tab.get_by_role("button", name="There was no other seizure")
    button.click()
    expect(button).to_have_attribute("aria-pressed", "true")


@dataclass
class Served:
    url: str
    process: subprocess.Popen
    stdout: Path
    stderr: Path


@contextmanager
def serving(command, *arguments, env=None):
    """Run `edge-run` or `edge-review` with its page on a free port. SIGTERM ends it on leaving."""
    start = f"from edge.commands.{command} import main; main()"
    line = [sys.executable, "-c", start, *map(str, arguments), "--web-address", "127.0.0.1:0"]
    with tempfile.TemporaryDirectory() as folder:
        stdout, stderr = Path(folder, "stdout"), Path(folder, "stderr")
        with stdout.open("w") as out, stderr.open("w") as err:
            process = subprocess.Popen(line, stdout=out, stderr=err, env=env)

        def announced():
            assert process.poll() is None, stderr.read_text()
            return re.search(r"http://127\.0\.0\.1:\d+/", stderr.read_text())

        try:
            yield Served(wait_until(announced, 120)[0], process, stdout, stderr)
        finally:
            process.terminate()
            try:
                process.wait(60)
            finally:
                process.kill()


class HttpsOnLoopback(Access):
    """Gets what any other address would, so that no test listens beyond this machine."""

    https = True


def fetch(url, path="/", *, body=None, method=None, tls=None, **headers):
    """GET, or with `body` a POST of JSON. In a header’s name _ is -. Returns status, text, headers."""
    named = {"Content-Type": "application/json"} | {k.replace("_", "-"): v for k, v in headers.items()}
    connect = partial(http.client.HTTPSConnection, context=tls) if tls else http.client.HTTPConnection
    connection = connect(urlsplit(url).netloc, timeout=60)
    try:
        connection.request(method or ("GET" if body is None else "POST"), path, body, named)
        response = connection.getresponse()
        return response.status, response.read().decode(), response.headers
    finally:
        connection.close()
