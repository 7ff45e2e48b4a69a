import re
import threading
from contextlib import contextmanager

import numpy as np
import pytest

from edge.detection.results import Snapshot
from tests.edge.nights.helpers import wait_until
from tests.edge.pages.browser import PHONE, expect, fits_the_screen, open_tab


@contextmanager
def loop_running(live, *, scoring=True):
    """Keeps the loop alive, as the page expects."""
    stop = threading.Event()

    def turn():
        while not stop.wait(0.1):
            live.turn(scoring=scoring)

    thread = threading.Thread(target=turn)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def expect_state(tab, state):
    expect(tab.locator("body")).to_have_attribute("data-state", state)


def test_on_a_phone_it_draws_the_window_and_names_stay_text(live, browser):
    uv = np.random.default_rng(0).normal(0, 30, (2, 2000)).astype(np.float32)
    electrodes = {"<img src=x>": "good", "C3": "railed"}
    live.snapshot = Snapshot(10, 200, ("A-B", "C-D"), uv, np.array([True, False]), electrodes, np.eye(2, 10))
    live.play(10)
    live.say("bad_electrode", priority="low", detail="<img src=x>" + "_" * 200)
    with open_tab(browser, PHONE) as tab, loop_running(live):
        tab.goto(live.url)
        expect_state(tab, "watching")
        expect(tab.locator("#electrodes li")).to_have_text(["<img src=x> good", "C3 railed"])
        expect(tab.locator("#link")).to_contain_text("<i>night</i>.edf")
        expect(tab.locator("#score-seizure")).to_have_text("0.25")
        inked = tab.locator("#traces").evaluate(
            """c => c.getContext("2d").getImageData(0, 0, c.width, c.height).data
                .filter((value, i) => i % 4 == 3 && value).length / c.width / c.height"""
        )
        assert inked > 0.2
        assert not tab.locator("img").count()
        assert fits_the_screen(tab)


def test_pausing_and_acknowledging_are_told_apart_and_a_worse_alert_sounds_through(live, tab):
    live.say("seizure")
    with loop_running(live):
        tab.goto(live.url)
        expect_state(tab, "alarm")
        tab.click("#pause")
        expect(tab.locator("#headline")).to_have_text("Seizure: paused, not acknowledged")
        expect(tab.locator("#muted")).to_contain_text("paused for another")
        tab.click("#resume")
        expect_state(tab, "alarm")
        tab.click("#acknowledge")
        expect(tab.locator("#headline")).to_have_text("Seizure: acknowledged, still going on")
        assert not live.alerts.alarm_state().sounding
        live.say("prolonged_suppression")
        expect(tab.locator("#headline")).to_have_text("Prolonged suppression")
        expect_state(tab, "alarm")


def test_an_alarm_whose_end_nobody_saw_is_not_shown_as_ended(live, tab):
    live.say("seizure")
    live.say("seizure", "end", unresolved=True)
    with loop_running(live):
        tab.goto(live.url)
        expect(tab.locator("#reason")).to_contain_text("may still be going on")
        expect(tab.locator("#events")).to_contain_text("Seizure unresolved")


def test_blindness_shows_even_when_acknowledged_and_beside_an_alarm(live, tab):
    with loop_running(live, scoring=False):
        tab.goto(live.url)
        expect_state(tab, "blind")
        live.say("signal_lost", detail="The board was unplugged.")
        tab.click("#acknowledge")
        expect(tab.locator("#acknowledge")).to_be_disabled()
        expect(tab.locator("#banner.unwatched")).to_contain_text("The board was unplugged.")
        live.say("seizure")
        expect_state(tab, "alarm")
        expect(tab.locator("#blindness")).to_contain_text("The board was unplugged.")


def test_a_request_that_hangs_is_a_lost_monitor_and_the_page_recovers(live, tab):
    with loop_running(live):
        tab.goto(live.url)
        expect_state(tab, "watching")
        live.say("seizure")
        expect_state(tab, "alarm")
        with live.listener.page._lock:
            expect(tab.locator("#headline")).to_have_text("Monitor lost")
            expect(tab.locator("#reason")).to_contain_text("Going on then: Seizure")
            expect(tab.locator("#mark")).to_be_disabled()
        expect_state(tab, "alarm")


def test_a_server_that_answers_for_a_stuck_loop_does_not_look_well(live, tab):
    live.turn()
    live.listener.page._status_at -= 60
    tab.goto(live.url)
    expect(tab.locator("#headline")).to_have_text("Monitor stuck")


@pytest.mark.parametrize("live", [{"silent": True}], indirect=True)
def test_a_silent_monitor_says_so_shows_its_findings_and_takes_a_mark(live, tab):
    live.say("seizure")
    with loop_running(live):
        tab.goto(live.url)
        expect(tab.locator("#muted")).to_contain_text("Silent mode")
        expect(tab.locator("#headline")).to_have_text("Seizure")
        tab.click("#mark")
        expect(tab.locator("#events li").first).to_contain_text("Marked seizure")
        wait_until(lambda: len(live.told("marked_seizure")) == 2)


def test_no_snapshot_is_taken_while_nobody_looks(live):
    live.snapshot = object()
    live.turn()
    assert live.listener.page._snapshot is None


@pytest.mark.parametrize("live", [{}, {"silent": True}], indirect=True)
def test_settling_is_a_calm_note_while_it_lasts_and_neither_an_alarm_nor_blindness(live, tab):
    live.say("settling", priority="low")
    with loop_running(live):
        tab.goto(live.url)
        expect(tab.locator("#settling")).to_contain_text("already watching for seizures")
        expect(tab.locator("#headline")).to_have_text("Monitoring")
        expect(tab.locator("#banner")).not_to_have_class(re.compile("unwatched"))
        expect(tab.locator("#acknowledge")).to_be_disabled()
        live.say("seizure")
        expect_state(tab, "alarm")
        live.say("settling", "end", priority="low")
        expect(tab.locator("#settling")).to_be_hidden()


def test_a_blind_monitor_does_not_claim_to_be_watching_while_it_settles(live, tab):
    live.say("settling", priority="low")
    with loop_running(live, scoring=False):
        tab.goto(live.url)
        expect_state(tab, "blind")
        expect(tab.locator("#settling")).to_be_hidden()
