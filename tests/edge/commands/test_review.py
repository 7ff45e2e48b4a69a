"""What edge-review takes from the configuration. The command serves in this process, on a free port."""

from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from edge.commands import review
from edge.pages import server as server
from edge.pages.access import Access
from tests.edge.nights.helpers import record_sample_night
from tests.edge.pages.browser import fetch

TOKEN = "sixteen-characters"
RECORD = '[record]\nfolder = "nights"\n'


@pytest.fixture
def reviewing(tmp_path, monkeypatch):
    """Runs the command, and calls `visit` with the page's URL in place of waiting for Ctrl-C."""
    monkeypatch.delenv("EEG_EDGE_TOKEN", raising=False)
    monkeypatch.setattr(review.signal, "signal", lambda *_: None)

    def run(text, *flags, visit=lambda url: None):
        asked, urls = [], []

        def on_loopback(site, access):
            asked.append(access)
            served = real_server(site, Access(token=access.token))
            urls.append(served.url)
            return served

        stopped = SimpleNamespace(wait=lambda: [visit(url) for url in urls])
        monkeypatch.setattr(server, "PageServer", on_loopback)
        monkeypatch.setattr(review, "threading", SimpleNamespace(Event=lambda: stopped))
        (tmp_path / "config.toml").write_text(text)
        arguments = ["--config", str(tmp_path / "config.toml"), *flags]
        return CliRunner().invoke(review.main, arguments, catch_exceptions=False), asked

    real_server = server.PageServer
    return run


def test_it_checks_only_the_tables_that_it_uses(reviewing, tmp_path):
    record_sample_night(tmp_path / "nights")
    result, asked = reviewing(f'{RECORD}[alerts]\nwebhook = "${{UNSET}}"\n[web]\nreview_port = 8800')
    assert (result.exit_code, asked) == (0, [Access("127.0.0.1", 8800)])
    result, asked = reviewing(f"{RECORD}cap_bg = 3")
    assert (result.exit_code, "Did you mean cap_gb" in result.stderr, asked) == (2, True, [])


@pytest.mark.parametrize(
    ("web", "status", "expected"),
    [
        (f'address = "0.0.0.0:9000"\ntoken = "{TOKEN}"', 0, [Access("0.0.0.0", 8766, TOKEN)]),
        ("enabled = true", 0, [Access("127.0.0.1", 8766)]),
        ('address = "9000"\nreview_port = 9001', 0, [Access("127.0.0.1", 9001)]),
        ("", 0, []),
        (f'enabled = false\naddress = "0.0.0.0"\ntoken = "{TOKEN}"', 0, []),
        ('address = "0.0.0.0"', 2, []),
        (f'enabled = true\ntokn = "{TOKEN}"', 2, []),
    ],
)
def test_beside_the_monitor_it_is_guarded_as_the_live_page_is(web, status, expected, reviewing):
    result, asked = reviewing(f"{RECORD}[web]\n{web}", "--beside-monitor")
    assert (result.exit_code, asked) == (status, expected)


def test_beside_the_monitor_it_waits_for_the_first_night(reviewing, tmp_path):
    pages = []

    def visit(url):
        pages.append(fetch(url)[1])
        record_sample_night(tmp_path / "nights")
        pages.append(fetch(url)[1])

    reviewing(f"{RECORD}[web]\nenabled = true", "--beside-monitor", visit=visit)
    reviewing("[web]\nenabled = true", "--beside-monitor", visit=lambda url: pages.append(fetch(url)[1]))
    for text, page in zip(("No night is recorded", "Seizure alerts", "does not record"), pages, strict=True):
        assert text in page


@pytest.mark.parametrize(
    ("setting", "flags", "plain"),
    [("", [], False), ("plain_http = true", [], True), ("", ["--plain-http"], True)],
)
@pytest.mark.parametrize("where", [["--beside-monitor"], ["--beside-monitor", "--web-address", "0.0.0.0"]])
def test_plain_http_must_be_asked_for_as_on_the_live_page(reviewing, where, setting, flags, plain):
    _, asked = reviewing(f'{RECORD}[web]\naddress = "0.0.0.0"\ntoken = "{TOKEN}"\n{setting}', *where, *flags)
    assert [access.plain_http for access in asked] == [plain]
