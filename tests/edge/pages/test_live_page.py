"""The live page on a phone's screen, in Chromium and in Firefox."""

import json
import re
import time
from contextlib import contextmanager

import numpy as np
import pytest

from edge.detection.monitor import Snapshot
from tests.edge.nights.helpers import wait_until
from tests.edge.pages.browser import PHONE, chromium, fits_the_screen, open_tab
from tests.edge.pages.firefox import firefox
from tests.edge.pages.live_monitor import live_monitor

TOKEN = "a-token-of-24-characters"


class Phone:
    """Once a page is open its monotonic clock stands still, so that a slow machine cannot spoil a test."""

    def __init__(self, tab):
        self.tab = tab

    def open(self, url, *, answers=True):
        self.tab.goto(url)
        if answers:  # The first answer moves the buttons.
            self.sees("#link", "samples lost")
        self.stop_the_clock()

    def stop_the_clock(self):
        self.tab.evaluate("void (window.nowMs = performance.now(), performance.now = () => nowMs)")

    def wait(self, seconds):
        """Move the clock on, and let the page's timers run once."""
        self.tab.evaluate(f"void (nowMs += {1000 * seconds}, setTimeout(() => window.ran = nowMs, 220))")
        wait_until(lambda: self.tab.evaluate("window.ran === nowMs"))

    def of(self, selector, expression):
        return self.tab.evaluate(
            f"(e => e && ({expression}))(document.querySelector({json.dumps(selector)}))"
        )

    def text(self, selector):
        return self.of(selector, "e.checkVisibility() ? e.innerText : ''") or ""

    def sees(self, selector, pattern):
        deadline = time.monotonic() + 60
        while not re.search(pattern, text := self.text(selector)):
            assert time.monotonic() < deadline, f"{selector} reads {text!r}"
            time.sleep(0.02)

    def has_in_view(self, selector):
        corners = "[[b.left + 6, b.top + 6], [b.right - 6, b.bottom - 6]]"
        on_top = "([x, y]) => e.contains(document.elementFromPoint(x, y))"
        return self.of(selector, f"(b => {corners})(e.getBoundingClientRect()).every({on_top})")

    def tap(self, selector):
        """Wait until it may be tapped, and return where it was."""
        deadline = time.monotonic() + 60
        while not self.of(selector, "e.checkVisibility() && !e.disabled"):
            assert time.monotonic() < deadline, f"{selector} stays disabled"
            self.wait(1.6)
        if not self.has_in_view(selector):
            self.of(selector, "e.scrollIntoView({block: 'end'})")
        place = self.of(selector, "(b => [b.x + b.width / 2, b.y + b.height / 2])(e.getBoundingClientRect())")
        self.tab.mouse.click(*place)
        return place

    def ink(self, left, right):
        """The share of dark pixels in this part of the traces' width. The grid is too light to count."""
        pixels = f"e.getContext('2d').getImageData(e.width * {left}, 20, e.width * {right - left}, 60).data"
        dark = "(alpha, i) => i % 4 == 3 && alpha > 100 && p[i - 3] < 100"
        return self.of("#traces", f"(p => p.filter({dark}).length * 4 / p.length)({pixels})")


@contextmanager
def opened(name, program):
    """Yields a function that opens a tab."""
    if name == "firefox":
        with firefox(program) as browser:
            yield browser.open_tab
    else:
        with chromium(program) as browser:
            yield lambda viewport: open_tab(browser, viewport)


@pytest.fixture(scope="module", params=["chromium", "firefox"])
def new_tab(request, program):
    with opened(request.param, program) as new_tab:
        yield new_tab


@pytest.fixture
def phone(new_tab):
    with new_tab(PHONE) as tab:
        yield Phone(tab)


def show_eeg(live):
    uv = np.random.default_rng(0).normal(0, 30, (2, 2000)).astype(np.float32)
    electrodes = {"<img src=x>": "good", "C3": "railed"}
    live.snapshot = Snapshot(10, 200, ("A-B", "C-D"), uv, np.array([True, False]), electrodes, np.eye(2, 10))
    live.get()
    live.play(1)


def test_it_draws_the_window_as_text_and_ink_and_moves_it_away_when_the_board_stalls(live, phone):
    show_eeg(live)
    live.say("bad_electrode", priority="low", detail="<img src=x>" + "_" * 200)
    live.say("settling", priority="low")
    phone.open(live.url)
    phone.sees("#electrodes", "<img src=x> good\nC3 railed")
    phone.sees("#link", "<i>night</i>.edf")
    phone.sees("#score-seizure", "0.25")
    phone.sees("#settling", "already watching")
    phone.sees("#headline", "^Monitoring$")
    assert phone.ink(0.75, 0.95) > 0.05
    assert not phone.of("img", "true")
    assert fits_the_screen(phone.tab)

    live.stall(4)
    phone.sees("#reason", "Nothing has been scored for 4 s")
    phone.sees("#electrodes", "C3 no data")
    assert phone.ink(0.75, 0.95) == 0 < phone.ink(0.3, 0.5)
    assert (phone.text("#score-seizure"), phone.text("#settling")) == ("–", "")


def test_a_pause_has_its_own_banner_and_title_and_no_doubled_tap_reverses_it(live, phone):
    phone.open(live.url)
    phone.tap("#pause")
    phone.sees("#headline", "Paused: equipment alarms are muted")
    assert phone.tab.evaluate("document.title").startswith("Paused: equipment alarms are muted")
    assert phone.of("#resume", "e.disabled")

    with live.holding("POST /resume"):
        place = phone.tap("#resume")
        phone.wait(2)  # The link is slow, so the second tap comes late.
    phone.sees("#headline", "^Monitoring$")
    phone.tab.mouse.click(*place)
    phone.tab.mouse.click(*phone.of("#pause", "(b => [b.x + 9, b.y + 9])(e.getBoundingClientRect())"))
    phone.tap("#mark")
    phone.sees("#feedback", "No night is being recorded")
    assert [each["title"] for each in live.get("/events") if each["event"] == "paused"] == [
        "Pause ended",
        "Paused",
    ]


def test_acknowledge_names_what_was_on_screen_and_a_late_answer_is_no_failure(live, phone):
    live.say("seizure")
    phone.open(live.url)
    with live.holding("POST /acknowledge") as held:
        place = phone.tap("#acknowledge")
        wait_until(lambda: held)
        live.say("prolonged_seizure")
        phone.sees("#headline", "^Prolonged seizure$")
        phone.tab.mouse.click(*place)
    phone.sees("#events", "Acknowledged")
    alarms = {each.event.event: each.acknowledged for each in live.alerts.alarm_state().alarms}
    assert alarms == {"seizure": True, "prolonged_seizure": False}

    with live.holding("POST /pause", answer_only=True):
        phone.tap("#pause")
        phone.sees("#feedback", "^Paused.$")


def test_the_banner_and_acknowledge_stay_in_view_however_much_is_wrong(live, phone):
    for number in range(16):
        live.say("bad_electrode", priority="medium", electrode=f"E{number}")
    live.say("seizure", detail="A long cause. " * 20)
    live.say("signal_lost", detail="The board was unplugged. " * 5)
    phone.open(live.url)
    phone.sees("#blindness", "The board was unplugged")
    for size in (PHONE, {"width": 320, "height": 560}, {"width": 740, "height": 330}):
        phone.tab.set_viewport_size(size)
        assert phone.tab.evaluate("(scrollTo(0, 1e6), scrollY)") > 500
        assert phone.has_in_view("#headline")
        assert phone.has_in_view("#acknowledge")
        assert fits_the_screen(phone.tab)


def test_the_monitor_is_lost_after_three_seconds_and_not_before(live, phone):
    live.say("seizure")
    with live.holding("GET /state"):
        phone.open(live.url, answers=False)
        phone.tab.evaluate("nowMs = 0")  # when the page began to load
        phone.wait(2.9)
        assert phone.text("#headline") == "Connecting"
    phone.sees("#headline", "^Seizure$")
    with live.holding("GET /state") as held:
        wait_until(lambda: held)
        phone.wait(2.9)
        assert phone.text("#headline") != "Monitor lost"
        phone.wait(0.2)
        phone.sees("#banner", "(?is)Monitor lost.*At that time: Seizure")
        assert phone.of("#mark", "e.disabled")
    phone.sees("#headline", "^Seizure$")


def test_a_stop_says_what_was_going_on_and_a_restart_shows_the_earlier_events(tmp_path, phone):
    with live_monitor(tmp_path) as live:
        live.say("prolonged_suppression")
        live.post("/acknowledge")
        for _ in range(30):
            live.say("signal_gap", priority="low")
            live.say("signal_gap", "end", priority="low")
        phone.open(live.url)
        phone.sees("#headline", "acknowledged, still going on")
        live.stop("prolonged_suppression")
        phone.sees("#banner", "(?is)Monitor stopped.*when it stopped: Prolonged suppression")
    phone.wait(10)
    phone.sees("#headline", "(?i)Monitor stopped")

    with live_monitor(tmp_path) as live:
        phone.open(live.url)
        phone.sees("#events", "(?s)Summary.*suppression unresolved.*Acknowledged.*Prolonged suppression")


def test_sound_here_outlasts_a_reload_and_says_when_the_browser_blocks_it(live, phone):
    phone.open(live.url)
    place = phone.tap("#sound")
    phone.sees("#sound", ": on")
    phone.tab.mouse.click(*place)
    phone.tab.reload()
    phone.sees("#link", "samples lost")
    phone.sees("#sound", ": on|tap to allow")
    if phone.text("#sound-blocked"):
        phone.tap("#headline")
    phone.sees("#sound", ": on")
    assert not phone.text("#sound-blocked")


def test_bedtime_and_morning(live, phone):
    live.play(10)
    phone.open(live.url)
    phone.tap("#check")
    phone.sees("#check-summary", "Not ready for the night: outputs")
    phone.sees("#checks", "electrode Fp1")

    phone.tap("#test-alarm")
    assert not live.alerts.alarm_state().sounding
    phone.tap("#confirm")
    phone.sees("#headline", "Test alert")
    phone.tap("#acknowledge")
    phone.sees("#headline", "^Monitoring$")

    phone.tap("#standby")
    phone.tap("#confirm")
    phone.sees("#headline", "^Standby")
    assert phone.of("#watch", "e.disabled")
    phone.tap("#night-off")
    phone.tap("#confirm")
    phone.sees("#reason", "^A night off")
    phone.tap("#watch")
    phone.sees("#headline", "^Monitoring$")


@pytest.mark.parametrize("live", [{"token": TOKEN}], indirect=True)
def test_the_page_for_a_missing_token_fits_a_phone_says_where_to_get_one_and_takes_it(live, phone):
    phone.open(f"{live.url}?token=wrong", answers=False)
    phone.sees("main", "(?s)not this page's token.*EEG_EDGE_TOKEN")
    assert "width=device-width" in phone.of("meta[name=viewport]", "e.content")
    assert phone.of("button", "e.offsetHeight") >= 44
    assert fits_the_screen(phone.tab)
    phone.tap("#token")
    phone.tab.keyboard.type(f"{TOKEN} ")
    with live.holding("GET /state") as polls:
        phone.tap("button")
        wait_until(lambda: polls)
    phone.sees("#headline", "^Monitoring$")
