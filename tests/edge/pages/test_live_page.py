"""The live page on a phone's screen, in Chromium, Firefox and WebKit."""

from contextlib import closing
from urllib.parse import urlsplit

import numpy as np
import pytest

from edge.detection.monitor import Snapshot
from tests.edge.alerts.helpers import WebServer
from tests.edge.nights.helpers import wait_until
from tests.edge.pages.browser import PHONE, fits_the_screen
from tests.edge.pages.live_monitor import live_monitor

TOKEN = "a-token-of-24-characters"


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
    assert phone.rests("#resume")

    with live.holding("POST /resume"):
        place = phone.tap("#resume")
        phone.wait(2)  # The link is slow, so the second tap comes late.
    phone.sees("#headline", "^Monitoring$")
    phone.tab.mouse.click(*place)
    phone.wait(1.2)
    phone.tab.mouse.click(*place)
    assert phone.text("#sound") == "Sound here: off"
    phone.tap("#mark")
    phone.sees("#feedback", "No night is being recorded")
    assert [each["title"] for each in live.get("/events") if each["event"] == "paused"] == [
        "Pause ended",
        "Paused",
    ]


def test_the_main_buttons_never_move_and_any_other_rests_once_it_has(live, phone):
    phone.open(live.url)
    wait_until(lambda: phone.wait(2.1) or not phone.rests("#check"))
    places = [phone.place(each) for each in ("#mark", "#sound", "#acknowledge")]
    live.say("seizure", detail="A long cause. " * 20)
    live.post("/pause")
    phone.sees("#muted", "Paused")
    assert [phone.place(each) for each in ("#mark", "#sound", "#acknowledge")] == places
    assert (phone.rests("#check"), phone.rests("#mark")) == (True, False)


def test_enter_on_a_button_keeps_the_focus(live, phone):
    def press_enter():
        focused = "#" + phone.tab.evaluate("document.activeElement.id")
        wait_until(lambda: phone.wait(2.1) or not phone.rests(focused))
        phone.tab.keyboard.type("\n")

    phone.open(live.url)
    for first, presses, headline, last in (
        ("pause", 1, "^Paused", "resume"),
        ("standby", 2, "^Standby", "watch"),
    ):
        phone.of(f"#{first}", "e.focus()")
        for _ in range(presses):
            press_enter()
        phone.sees("#headline", headline)
        assert phone.tab.evaluate("document.activeElement.id") == last


def test_the_screen_is_kept_awake_or_the_page_says_that_it_is_not(live, phone):
    """A browser with no screen may grant or refuse the lock, so a stand-in decides."""
    phone.open(live.url)
    phone.tab.evaluate("void (window.lock = Object.assign(new EventTarget(), {released: false}))")
    phone.tab.evaluate("void (WakeLock.prototype.request = async (type) => (window.asked = type, lock))")
    phone.tab.evaluate("void Object.defineProperty(WakeLockSentinel.prototype, 'released', {value: true})")
    phone.tap("#headline")
    wait_until(lambda: phone.tab.evaluate("window.asked") == "screen")
    phone.sees("#may-lock", "^$")
    phone.tab.evaluate("void (lock.released = true, lock.dispatchEvent(new Event('release')))")
    phone.sees("#may-lock", "may lock")


def test_a_restart_with_a_new_token_asks_for_it(tmp_path, phone):
    with live_monitor(tmp_path, token=TOKEN) as live:
        phone.open(f"{live.url}?token={TOKEN}")
        live.stop()
        phone.sees("#headline", "(?i)Monitor stopped")
    with live_monitor(tmp_path, token=TOKEN.upper(), port=urlsplit(live.url).port):
        phone.sees("#banner", "(?is)Token needed.*monitor is running")
        assert phone.has_in_view("#enter-token")
        phone.tab.goto(phone.of("#enter-token", "e.href"))
        phone.sees("main", "needs its token")


def test_ready_for_the_night_follows_the_signal(tmp_path, phone):
    with closing(WebServer()) as web, live_monitor(tmp_path, alerts={"webhook": [web.url]}) as live:
        live.play(10)
        phone.open(live.url)
        phone.tap("#check")
        phone.sees("#verdict.good", "^Ready for the night")
        uv = live.noise(4)
        uv[2] = 0.0
        live.feed(uv)
        phone.sees("#verdict.danger", "^Not ready for the night: electrode C3")
        phone.sees("#concerns", "^electrode C3 failed\nPart the hair")
        live.play(10)
        phone.sees("#verdict.good", "^Ready")
        with live.holding("GET /check") as held:
            wait_until(lambda: held)
            live.say("seizure")
            phone.sees("#headline", "^Seizure$")
            assert phone.text("#verdict") == "Checking…"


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
        assert phone.rests("#mark")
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
    phone.sees("#verdict", "Not ready for the night: outputs")
    phone.tap("#others summary")
    phone.sees("#passed", "electrode Fp1")

    phone.tap("#test-alarm")
    assert not live.alerts.alarm_state().sounding
    phone.tap("#confirm")
    phone.sees("#headline", "Test alarm reached nobody")
    phone.sees("#verdict.danger", "reached nobody")
    phone.tap("#acknowledge")
    phone.sees("#headline", "^Monitoring$")

    phone.tap("#standby")
    phone.tap("#confirm")
    phone.sees("#headline", "^Standby")
    assert phone.rests("#watch")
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
