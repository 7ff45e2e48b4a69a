"""The messages at bedtime, at a stop and in the morning. The simulated clock starts at 22:30."""

import sqlite3
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import pytest

from edge.alerts import journal, read_journal
from edge.alerts.rules.night import NightTally
from tests.edge.alerts.helpers import BLIND, STATUS, end, eventually, start
from tests.edge.live.helpers import emulated, run_events

pytestmark = pytest.mark.filterwarnings("ignore:'imghdr' is deprecated:DeprecationWarning")  # from Apprise

HOURS = {"watch_hours": "21:00-07:00"}


def summaries(simulated):
    return [(each["watched_s"], each["blind_s"]) for each in simulated.receiver.events("night_summary")]


def test_watching_is_announced_at_the_start_and_after_standby_but_not_after_a_gap(simulated):
    alerts = simulated.start()
    snapshot = SimpleNamespace(electrodes={"C3": "good", "O1": "railed"})
    good = replace(STATUS, snapshot=lambda: snapshot, battery_percent=79.6)
    simulated.say(start("monitoring", "low"))
    for simulated.status in good, BLIND, good, BLIND:
        simulated.sleep(2)
    (sent,) = simulated.receiver.events("watching")
    assert "O1 (railed). The battery is at 80%." in sent["detail"]
    alerts.standby()
    simulated.status = STATUS
    simulated.sleep(21)
    assert "battery" not in simulated.receiver.events("watching")[1]["detail"]


def test_a_muses_battery_reaches_the_message(web, program, tmp_path):
    program("dbus-daemon")
    with emulated(device="muse") as board:
        board.firmware.battery_percent = 63
        arguments = "--ble", board.options["ble"], "--webhook", web.url, "--duration", 15
        run_events(*arguments, "--state", tmp_path, environment=board.environment)
    (sent,) = web.events("watching")
    assert (sent["battery_percent"], sent["electrodes"]["TP9"]) == (63, "good")
    assert sent["detail"].endswith("The battery is at 63%.")


@pytest.mark.parametrize(("table", "morning"), [(HOURS, "07:00"), ({}, "09:00")])
def test_the_morning_summary_gives_the_time_watched_and_blind_and_the_alerts(simulated, table, morning):
    alerts = simulated.start(**table)
    simulated.sleep(120)
    simulated.say(start(), end(), start(), end(), start("signal_lost", "medium"), start("signal_lost"))
    alerts.acknowledge()
    alerts.test_alarm()
    simulated.status = BLIND
    simulated.sleep(30)
    simulated.set_time(morning)
    simulated.sleep(5)
    (sent,) = simulated.receiver.events("night_summary")
    assert sent["detail"] == "Since 22:30: watched 2 min, blind 30 s. Alerts: 2 seizure, 1 signal lost."


@pytest.mark.parametrize(("table", "count"), [(HOURS, 0), ({}, 1)])
def test_standby_sums_the_night_up_unless_it_is_within_the_watch_hours(simulated, table, count):
    alerts = simulated.start(**table)
    simulated.sleep(5)
    alerts.standby()
    simulated.sleep(5)
    assert len(summaries(simulated)) == count
    simulated.set_time("09:00")
    simulated.sleep(1)
    assert summaries(simulated) == [(5, 0)]


@pytest.mark.parametrize("how", ["kill", "stop"])
def test_the_count_outlasts_a_restart_and_the_time_without_a_monitor_is_blind(simulated, how):
    simulated.start(**HOURS)
    simulated.sleep(10)
    simulated.say(start())
    simulated.sleep(1)
    getattr(simulated, how)()
    simulated.host.sleep(600)
    simulated.start(**HOURS)
    simulated.say(start(resumed=True))
    simulated.sleep(20)
    simulated.set_time("07:00")
    simulated.sleep(1)
    sent = simulated.receiver.events("night_summary")[-1]
    assert (sent["watched_s"], sent["blind_s"]) == pytest.approx((31, 600), abs=2)
    assert sent["detail"].endswith("was not running. Alerts: 1 seizure. Not acknowledged: 1.")


def test_a_night_that_ended_in_a_stop_is_not_summed_up_again(simulated):
    for _ in range(2):
        simulated.start(**HOURS)
        simulated.sleep(5)
        simulated.stop()
        simulated.host.sleep(24 * 3600)
    assert summaries(simulated) == [(5, 0), (5, 0)]


def test_a_suspended_machine_was_blind(simulated):
    simulated.start()
    simulated.sleep(5)
    simulated.host.seconds += 3600
    simulated.sleep(1)
    simulated.stop()
    assert summaries(simulated) == [pytest.approx((6, 3600), abs=1)]


def test_booting_by_day_and_setting_the_clock_is_no_morning(simulated):
    simulated.host.is_synchronized, simulated.status = False, BLIND
    simulated.start(**HOURS)
    simulated.sleep(5)
    simulated.set_time("14:00")
    simulated.host.is_synchronized = True
    simulated.sleep(5)
    assert summaries(simulated) == []


@pytest.mark.parametrize("stored", ["[1]", "{", '{"at": 1}', '"text"'])
def test_a_damaged_count_costs_nothing_else(simulated, stored):
    simulated.start()
    simulated.say(start())
    simulated.stop()
    with closing(sqlite3.connect(simulated.folder / journal.FILE_NAME)) as database, database:
        database.execute("UPDATE states SET json = ?", (stored,))
    simulated.start()
    simulated.sleep(1)
    assert (simulated.sounding(), simulated.faults()) == (["seizure"], [])


def test_a_defect_in_the_count_costs_no_alarm(simulated, monkeypatch):
    monkeypatch.setattr(NightTally, "count_alert", None)
    simulated.start()
    simulated.say(start())
    simulated.sleep(1)
    assert simulated.receiver.events("seizure")
    assert ("listener_failed", "start") in simulated.faults()


@pytest.mark.parametrize("marks", [{}, {"demo": True}])
def test_they_reach_a_phone_that_takes_only_alarms(alerts_with, web, tmp_path, marks):
    alerts = alerts_with(notify=f"json://{web.address}", notify_priority="high")
    alerts.on_event(start("monitoring", "low", **marks))
    alerts.on_status(STATUS)
    alerts.on_event(end("summary", **marks))
    eventually(lambda: len(web.accepted) == 3)
    titles = [
        f"{'NOT LIVE: ' if marks else ''}{title} (bed)" for title in ("Watching", "Night summary", "Stopped")
    ]
    assert [body["title"] for body in web.accepted] == titles
    assert alerts.flush(60)
    assert len(read_journal(tmp_path)) == (2 if marks else 5)
