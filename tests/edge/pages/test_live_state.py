"""What the live page is told: its banners, its events and the bedtime check. No browser is needed."""

from contextlib import closing

import numpy as np
import pytest

from edge.events import EventKind, Extent, Priority, title_of
from tests.edge.alerts.helpers import WebServer
from tests.edge.nights.helpers import wait_until
from tests.edge.pages.live_monitor import live_monitor

SILENT = {"alerts": {"silent": True}}
RAISED = [
    (kind, priority)
    for kind in EventKind
    if kind.extent is Extent.SPAN
    for priority in kind.priorities
    if priority is not Priority.LOW
]


def banners(live):
    return live.get()["banners"]


def main(live):
    banner = banners(live)["main"]
    return banner["kind"], banner["headline"]


def reason(live):
    return banners(live)["main"]["reason"]


@pytest.mark.parametrize(
    ("live", "route", "kind", "headline"),
    [
        ({}, "/pause", "paused", "Paused: equipment alarms are muted"),
        ({}, "/standby", "standby", "Standby: equipment alarms are muted"),
        ({}, "/night-off", "standby", "Standby: equipment alarms are muted"),
        (SILENT, None, "silent", "Silent mode: all alarms are muted"),
        ({"playback": "demo"}, None, "demo", "Demo: nobody is being watched"),
        ({"playback": "replay"}, None, "replay", "Replay: nobody is being watched"),
        ({"playback": "emulated"}, None, "emulated", "Rehearsal: nobody is being watched"),
    ],
    indirect=["live"],
)
def test_whatever_mutes_has_its_own_banner_which_stays_beside_a_warning(live, route, kind, headline):
    if route:
        live.post(route)
    assert main(live) == (kind, headline)
    live.say("signal_lost", priority="medium")
    shown = banners(live)
    assert kind in [each["kind"] for each in (shown["main"], *shown["muted"])]
    assert shown["main"]["unwatched"]


@pytest.mark.parametrize("live", [{}, SILENT], indirect=True)
def test_every_warning_and_alarm_in_the_table_takes_the_green_away_and_so_does_an_unknown_one(live):
    for kind, priority in [*RAISED, ("a_listeners_own", Priority.MEDIUM)]:
        assert main(live) == ("watching", "Monitoring") or main(live)[0] == "silent"
        live.say(kind, priority=priority)
        assert main(live)[1] == ("Blind: not monitoring" if kind == "signal_lost" else title_of(kind))
        assert live.get()["events"][0]["title"] == title_of(kind)
        live.say(kind, "end", priority="low")
        live.post("/acknowledge")


@pytest.mark.parametrize("priority", ["low", "medium"])
def test_a_suppression_leads_the_unacknowledged_seizure_before_it(live, priority):
    live.say("seizure")
    live.say("seizure", "end")
    assert main(live) == ("alarm", "Seizure: now over")
    live.say("suppression", priority=priority)
    assert main(live)[1] == "Suppression"
    assert banners(live)["main"]["sounding"]
    assert reason(live).endswith("Also: Seizure (now over).")


def test_an_acknowledged_finding_that_goes_on_leads_a_new_loose_electrode(live):
    live.say("prolonged_suppression")
    live.post("/acknowledge")
    for name in ("C3", "C4"):
        live.say("bad_electrode", priority="medium", electrode=name)
    assert main(live) == ("acknowledged", "Prolonged suppression: acknowledged, still going on")
    assert reason(live).endswith("Also: Bad electrode C3, C4.")


def test_blindness_leads_what_is_over_and_stays_beside_what_goes_on(live):
    live.say("seizure")
    live.say("signal_lost", detail="The board was unplugged.")
    assert main(live) == ("alarm", "Seizure")
    assert "unplugged" in banners(live)["blindness"]["reason"]
    live.say("seizure", "end")
    assert main(live)[0] == "blind"
    assert reason(live).endswith("Also: Seizure (now over).")
    live.post("/acknowledge")
    assert main(live)[0] == "blind"


def test_an_alarm_whose_end_nobody_saw_is_not_shown_as_ended(live):
    live.say("seizure")
    live.say("seizure", "end", unresolved=True)
    live.turn()
    assert "may still be going on" in reason(live)
    assert live.get()["events"][0]["title"] == "Seizure unresolved"


def test_the_blind_time_keeps_counting(live):
    live.stall(60)
    live.say("signal_lost", detail="No usable signal for 60 s: the board is off.")
    live.stall(65)
    assert reason(live) == "Nothing has been scored for 2 min 05 s. No usable signal: the board is off."
    assert live.get()["signal_age_s"] == 125


def test_no_signal_after_a_seizure_keeps_the_banner_in_standby(live):
    live.say("signal_lost", after_seizure=True)
    live.post("/standby")
    assert (main(live)[0], len(banners(live)["ids"])) == ("blind", 1)


def test_a_stuck_loop_is_shown_even_in_standby(live):
    live.post("/standby")
    live.stall(10)
    assert main(live) == ("standby", "Standby: not watching, equipment alarms are muted")
    live.say("signal_lost")
    assert banners(live)["ids"] == []
    live.clock.seconds += 6
    assert main(live) == ("stuck", "Monitor stuck")


def test_the_page_is_never_green_on_the_way_to_a_stop(live):
    live.say("suppression", priority="medium")
    live.say("suppression", "end", priority="low", unresolved=True)
    assert main(live)[0] != "watching"
    live.stop()
    assert main(live) == ("stopped", "Monitor stopped")
    assert "Still going on when it stopped: Suppression. Check the wearer." in reason(live)


def test_a_pause_covers_only_the_alarms_that_it_names(live):
    seen = live.say("seizure")
    live.say("prolonged_seizure")
    live.post("/pause", ids=[seen.id])
    assert main(live) == ("alarm", "Prolonged seizure")


@pytest.mark.parametrize("ids", ["abc", None, [1], {}])
def test_malformed_ids_acknowledge_nothing(live, ids):
    live.say("seizure")
    assert live.post("/acknowledge", ids=ids) == (400, "ids must be a list of strings.")
    assert live.alerts.alarm_state().sounding


@pytest.mark.parametrize("live", [SILENT], indirect=True)
def test_silent_mode_refuses_a_test_alarm_and_takes_one_mark_for_two_taps(live):
    assert live.post("/test-alarm", tap="a")[0] == 400
    live.post("/mark", tap="b")
    live.post("/mark", tap="c")
    live.turn()
    assert live.get()["taps"] == ["b", "c"]
    assert [each["title"] for each in live.get("/events")].count("Marked seizure") == 1


@pytest.mark.parametrize("live", [{"recording": True}], indirect=True)
def test_no_review_is_promised_while_the_recording_fails(live):
    assert live.get()["recording"]
    live.say("recording_failed", priority="medium")
    assert not live.get()["recording"]


def test_no_snapshot_is_taken_while_nobody_looks(live):
    live.snapshot = object()
    live.turn()
    assert live.page._snapshot is None


def verdicts(live):
    return {check["name"]: check["verdict"] for check in live.get("/check")["checks"]}


def test_the_bedtime_check_judges_the_latest_seconds(tmp_path):
    with closing(WebServer()) as web, live_monitor(tmp_path, alerts={"webhook": [web.url]}) as live:
        live.say("monitoring", priority="low", detail="Scoring 8 pairs.")
        live.say("settling", priority="low")
        uv = live.noise(10)
        uv[2] = 0.0
        uv[3] += 100 * np.sin(2 * np.pi * 50 * np.arange(uv.shape[1]) / 250)
        live.feed(uv)
        assert live.get("/check")["summary"] == "Not ready for the night: electrode C3."
        assert verdicts(live)["electrode C4"] == "warning"

        live.play(10, block_s=2)
        assert live.get("/check")["summary"] == "Ready for the night."
        live.post("/pause")
        live.say("low_battery", priority="medium")
        assert live.get("/check")["summary"] == "Watching, with warnings: low battery, alarms."

        live.stall(5)
        assert verdicts(live)["board"] == "failed"
        assert "electrode C3" not in verdicts(live)


@pytest.mark.parametrize("suppression_is_raised", [True, False])
def test_the_bedtime_check_sends_the_carer_to_a_wearer_whose_eeg_is_flat(live, suppression_is_raised):
    live.feed(live.noise(10) / 20)
    if suppression_is_raised:
        live.say("suppression", priority="low")
    report = live.get("/check")
    assert report["verdict"] == "failed"
    assert report["summary"].startswith("Check the wearer")
    assert report["checks"][0]["name"] == ("suppression" if suppression_is_raised else "every electrode")
    assert ("gain" in str(report)) is not suppression_is_raised


@pytest.mark.parametrize(
    ("events", "name"),
    [
        ([("monitoring", "start", {"priority": "low", "demo": True})], "source"),
        ([("seizure", "start", {}), ("seizure", "end", {})], "alarms"),
    ],
)
def test_neither_a_demo_nor_an_unanswered_seizure_is_ready_for_the_night(live, events, name):
    live.play(10)
    for kind, state, extra in events:
        live.say(kind, state, **extra)
    assert verdicts(live)[name] == "failed"


def test_a_test_alarm_leads_with_what_did_not_arrive_and_is_ok_only_once_it_has(tmp_path):
    def outcome():
        report = live.get()["test"]
        return [report["verdict"], *(check["verdict"] for check in report["checks"])]

    with closing(WebServer()) as good, closing(WebServer()) as bad:
        good.hang = bad.hang = True
        bad.answer = lambda body: 500
        with live_monitor(tmp_path, alerts={"webhook": [good.url, bad.url]}) as live:
            live.post("/test-alarm")
            assert outcome() == ["sending"] * 3
            good.hang = bad.hang = False
            wait_until(lambda: outcome() == ["failed", "failed", "ok"])
            failed = live.get()["test"]["checks"][0]
            assert (main(live)[1], "500" in failed["detail"]) == (
                f"Test alarm did not reach {failed['name']}",
                True,
            )
            assert verdicts(live)[failed["name"]] == "failed"
            bad.answer = lambda body: 200
            wait_until(lambda: outcome() == ["ok"] * 3)
