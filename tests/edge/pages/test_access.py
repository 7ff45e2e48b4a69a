import json
from contextlib import closing

import pytest

from edge.pages.access import Access
from edge.pages.server import PageResponse, PageServer
from firmware_bridge.errors import InputError
from tests.edge.pages.browser import expect, fetch

TOKEN = "a-token-of-24-characters"
with_token = pytest.mark.parametrize("live", [{"token": TOKEN}], indirect=True)


@pytest.mark.parametrize("address", ["0.0.0.0:80", "[::]:80", "192.0.2.1", "pi.example", "localhost.example"])
def test_any_address_but_loopback_needs_a_token(address, monkeypatch):
    with pytest.raises(InputError, match="needs a token"):
        Access.parse(address, default_port=1)
    monkeypatch.setenv("EEG_EDGE_TOKEN", TOKEN)
    assert Access.parse(address, default_port=1).token == TOKEN


@pytest.mark.parametrize(
    ("address", "parsed"),
    [
        ("", ("127.0.0.1", 1)),
        ("90", ("127.0.0.1", 90)),
        ("[::1]:2", ("::1", 2)),
        ("localhost", ("localhost", 1)),
    ],
)
def test_an_address_is_loopback_unless_it_says_otherwise(address, parsed):
    assert Access.parse(address, default_port=1) == Access(*parsed)


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "rebound.example:8765"},
        {"Host": "127.0.0.1.example"},
        {"Host": ""},
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec_Fetch_Site": "cross-site"},
        {"Sec_Fetch_Site": "same-site"},
    ],
)
def test_another_site_can_neither_read_nor_acknowledge(live, headers):
    live.say("seizure")
    assert fetch(live.url, "/state", **headers)[0] == 403
    assert fetch(live.url, "/acknowledge", body="{}", **headers)[0] == 403
    assert live.alerts.alarm_state().sounding


def test_neither_a_link_nor_a_form_acknowledges(live):
    live.say("seizure")
    assert fetch(live.url, "/acknowledge")[0] == 404
    assert fetch(live.url, "/acknowledge", body="{}", Content_Type="text/plain")[0] == 403
    assert live.alerts.alarm_state().sounding
    assert fetch(live.url, "/acknowledge", body="{}")[0] == 400
    assert live.alerts.alarm_state().sounding
    assert live.post("/acknowledge")[0] == 200
    assert not live.alerts.alarm_state().sounding


@with_token
def test_with_a_token_nothing_is_served_without_it(live):
    for path in ("/", "/state", "/assets/live.js", "/?token=wrong", "/?token=%C3%A9"):
        assert fetch(live.url, path, Cookie="a=b", Authorization="Bearer wrong")[0] == 401
    assert fetch(live.url, "/mark", body="{}")[0] == 401
    bearer = {"Authorization": f"Bearer {TOKEN}", "Host": "pi.example"}
    assert fetch(live.url, "/state", **bearer)[0] == 200
    assert fetch(live.url, "/state", Origin="http://other.example", **bearer)[0] == 403


@with_token
def test_in_a_browser_the_token_logs_in_this_page_and_no_other(live, tab):
    live.say("seizure")
    tab.goto(f"{live.url}?token={TOKEN}")
    expect(tab.locator("#headline")).to_have_text("Seizure")
    assert (tab.url, tab.evaluate("document.cookie")) == (live.url, "")

    # Another port of the same host: the browser sends it our cookie.
    other_site = PageServer(
        lambda request: PageResponse("", headers={"Content-Security-Policy": ""}), Access()
    )
    with closing(other_site):
        tab.goto(other_site.url)
        outcomes = tab.evaluate(
            """url => Promise.allSettled([
                fetch(url + "state", {credentials: "include"}),
                fetch(url + "acknowledge", {method: "POST", mode: "no-cors", credentials: "include"}),
                fetch(url + "acknowledge", {
                    method: "POST", credentials: "include", headers: {"Content-Type": "application/json"}}),
            ]).then(all => all.map(each => each.status))""",
            live.url,
        )
    assert outcomes == ["rejected"] * 3
    assert live.alerts.alarm_state().sounding


def test_the_page_may_not_be_framed_and_serves_only_its_assets(live):
    assert "frame-ancestors 'none'" in fetch(live.url)[2]["Content-Security-Policy"]
    assert fetch(live.url, "/assets/../markup.py")[0] == 404


@pytest.mark.parametrize("body", ["[", "[]", "{}", '{"ids": "x"}', '{"ids": [NaN]}'])
def test_a_bad_pause_is_refused(live, body):
    assert fetch(live.url, "/pause", body=body)[0] == 400
    assert json.loads(fetch(live.url, "/state")[1])["alarm"]["paused_for_s"] == 0
