"""Standby, by hand and by schedule. The simulated clock starts at 22:30."""

import tomllib
from datetime import UTC, datetime
from pathlib import Path

import pytest

from edge.alerts.rules.night import WatchHours
from firmware_bridge.errors import InputError
from tests.edge.alerts.helpers import BLIND, STATUS, end, settings_of, start

HOURS = {"watch_hours": "21:00-07:00"}


def summary_after(simulated, seconds, status=None):
    simulated.status = status or simulated.status
    simulated.sleep(seconds)
    return simulated.alerts.alarm_state().summary


def start_with_the_board_off(simulated, at, **table):
    simulated.set_time(at)
    simulated.status = BLIND
    simulated.start(**table)
    simulated.say(start("signal_lost"))
    return simulated.alerts


def test_it_mutes_the_equipment_keeps_the_heartbeat_and_forgets_a_fault_that_ends(simulated):
    alerts = start_with_the_board_off(simulated, "08:00")
    simulated.sleep(1)
    assert not simulated.receiver.shown.watching
    alerts.standby("mqtt")
    simulated.say(start("detector_failed"), end("detector_failed"), start("bad_electrode", "medium"))
    assert summary_after(simulated, 70) == "standby"
    assert simulated.receiver.shown.watching
    assert len(simulated.receiver.events("signal_lost")) == 1
    assert all(each["paused"] and each["standby"] for each in simulated.receiver.events("detector_failed"))
    simulated.say(end("signal_lost"), end("bad_electrode"))
    assert summary_after(simulated, 19, STATUS) == "standby"
    assert summary_after(simulated, 2) == "quiet"
    simulated.kill()
    assert simulated.start().alarm_state().alarms == ()


def test_a_stuck_monitor_has_no_heartbeat_in_standby_and_its_last_status_is_no_good_eeg(simulated):
    alerts = start_with_the_board_off(simulated, "12:00", **HOURS)
    summary_after(simulated, 1, STATUS)
    simulated.host.sleep(40)
    assert (simulated.receiver.shown.watching, alerts.alarm_state().summary) == (False, "standby")


@pytest.mark.parametrize(("name", "priority"), [("seizure", "high"), ("suppression", "medium")])
def test_a_finding_about_the_wearer_is_never_muted_and_ends_it(simulated, name, priority):
    simulated.start().standby()
    simulated.say(start(name, priority), start("signal_lost"))
    simulated.sleep(1)
    assert "paused" not in simulated.receiver.events(name)[0]
    assert "signal_lost" in simulated.sounding()


def test_it_does_not_silence_a_seizure_that_is_sounding(simulated):
    alerts = simulated.start()
    simulated.say(start(), end())
    alerts.standby()
    assert summary_after(simulated, 1) == "alarm"


def test_it_leaves_time_to_take_the_cap_off_but_a_stray_tap_wears_off(simulated):
    alerts = simulated.start()
    simulated.sleep(1)
    alerts.standby()
    assert summary_after(simulated, 290) == "standby"
    assert summary_after(simulated, 11) == "quiet"


def test_moments_of_good_signal_do_not_end_it(simulated):
    start_with_the_board_off(simulated, "12:00").standby()
    for _ in range(3):
        summary_after(simulated, 15, STATUS)
        assert summary_after(simulated, 1, BLIND) == "standby"


@pytest.mark.parametrize("begun_at", ["06:00", "12:00"])
def test_a_board_left_off_alarms_when_the_watch_hours_begin_even_if_acknowledged(simulated, begun_at):
    alerts = start_with_the_board_off(simulated, begun_at, **HOURS)
    alerts.acknowledge()
    alerts.standby()
    for time in "13:00", "20:59":
        simulated.set_time(time)
        assert summary_after(simulated, 30) == "standby"
    simulated.receiver.accepted.clear()
    assert summary_after(simulated, 31) == "alarm"
    (sent,) = simulated.receiver.events("signal_lost")
    assert not {"paused", "standby"} & sent.keys()
    simulated.kill()
    simulated.start(**HOURS)
    assert simulated.sounding() == ["signal_lost"]


def test_with_the_shipped_configuration_a_board_left_off_at_bedtime_alarms(simulated):
    shipped = tomllib.loads((Path(__file__).parents[3] / "deploy/config.toml").read_text())["alerts"]
    alerts = start_with_the_board_off(simulated, "07:30", **shipped)
    alerts.standby()
    assert alerts.alarm_state().standby.until == "22:00"
    simulated.set_time("21:59")
    assert summary_after(simulated, 30) == "standby"
    assert summary_after(simulated, 31) == "alarm"
    simulated.set_time("12:00")
    assert summary_after(simulated, 1) == "alarm"


@pytest.mark.parametrize("table", [HOURS, {}])
@pytest.mark.parametrize(("at", "until"), [("22:31", "23:31"), ("03:00", "04:00")])
def test_at_night_it_lasts_an_hour_however_often_it_is_begun(simulated, table, at, until):
    alerts = start_with_the_board_off(simulated, at, **table)
    alerts.standby()
    assert alerts.alarm_state().standby.until == until
    for _ in range(3):
        simulated.host.seconds += 3590
        assert summary_after(simulated, 9) == "standby"
        assert summary_after(simulated, 2) == "alarm"
        alerts.standby()


@pytest.mark.parametrize("table", [HOURS, {}])
@pytest.mark.parametrize("in_standby", [False, True])
@pytest.mark.parametrize(("at", "day"), [("23:30", "Sunday"), ("03:00", "Sunday"), ("18:00", "Monday")])
def test_a_night_off_is_asked_for_by_name_and_lasts_until_the_next_night(
    simulated, table, in_standby, at, day
):
    alerts = start_with_the_board_off(simulated, at, **table)  # from Saturday, 22:30
    if in_standby:
        alerts.standby()
    alerts.night_off()
    assert alerts.alarm_state().standby.detail.endswith(f":00 on {day}.")
    for time in "05:00", "12:00", "20:59":
        simulated.set_time(time)
        assert summary_after(simulated, 1) == "standby"
    assert all(each.get("paused") for each in simulated.receiver.events("signal_lost")[1:])
    simulated.set_time("22:00")
    assert summary_after(simulated, 1) == "alarm"


def test_a_night_off_ends_if_the_cap_is_put_on_after_all(simulated):
    start_with_the_board_off(simulated, "23:00").night_off()
    simulated.say(end("signal_lost"))
    assert summary_after(simulated, 21, STATUS) == "quiet"


@pytest.mark.parametrize("control", ["pause", "standby", "night_off", None])
def test_no_signal_after_a_seizure_sounds_through_every_kind_of_muting_and_a_stop(simulated, control):
    simulated.set_time("06:58")
    alerts = simulated.start(**HOURS)
    simulated.say(start(), end())
    alerts.acknowledge()
    if control:
        getattr(alerts, control)()
    simulated.set_time("07:01")
    assert summary_after(simulated, 1) == "standby"
    simulated.say(start("signal_lost", after_seizure=True))
    assert summary_after(simulated, 1, BLIND) == "alarm"
    assert not {"paused", "standby"} & simulated.receiver.events("signal_lost")[0].keys()
    alerts.standby()
    assert summary_after(simulated, 1) == "alarm"
    simulated.stop()
    simulated.start(**HOURS)
    assert summary_after(simulated, 1) == "alarm"


def test_once_no_signal_after_a_seizure_is_acknowledged_standby_stops_its_reminders(simulated):
    simulated.set_time("12:00")
    alerts, simulated.status = simulated.start(remind_s=10), BLIND
    simulated.say(start("signal_lost", after_seizure=True))
    alerts.acknowledge()
    assert summary_after(simulated, 11) == "alarm"
    alerts.acknowledge()
    alerts.standby()
    assert summary_after(simulated, 30) == "standby"
    simulated.set_time("22:00")
    assert summary_after(simulated, 1) == "alarm"


def test_after_an_early_bedtime_no_signal_is_an_alarm_also_after_a_crash(simulated):
    start_with_the_board_off(simulated, "19:00", **HOURS)
    simulated.say(end("signal_lost"))
    assert summary_after(simulated, 21, STATUS) == "quiet"
    simulated.kill()
    start_with_the_board_off(simulated, "19:30", **HOURS)
    assert summary_after(simulated, 1) == "alarm"
    for time, summary in ("22:00", "alarm"), ("07:00", "standby"):
        simulated.set_time(time)
        assert summary_after(simulated, 1) == summary


def test_in_the_morning_the_cap_can_come_off_at_any_time_but_the_schedule_waits_for_a_seizure(simulated):
    alerts = simulated.start(**HOURS)
    simulated.say(start(), end())
    simulated.set_time("07:00")
    simulated.sleep(1)
    assert alerts.alarm_state().standby is None
    alerts.acknowledge()
    assert summary_after(simulated, 310) == "standby"


def test_ended_by_hand_the_schedule_does_not_begin_it_again_that_day(simulated):
    start_with_the_board_off(simulated, "12:00", **HOURS).watch()
    assert summary_after(simulated, 5) == "alarm"


def test_with_an_unsynchronized_clock_every_hour_is_a_watch_hour(simulated):
    simulated.host.is_synchronized = False
    start_with_the_board_off(simulated, "12:00", **HOURS)
    for synchronized, summary in (False, "alarm"), (True, "standby"), (False, "alarm"), (True, "standby"):
        simulated.host.is_synchronized = synchronized
        assert summary_after(simulated, 1) == summary


def test_setting_the_clock_during_a_nap_begins_no_standby(simulated):
    simulated.host.is_synchronized = False
    simulated.set_time("14:00")
    simulated.start(**HOURS)
    simulated.sleep(5)
    simulated.host.is_synchronized = True
    assert summary_after(simulated, 1) == "quiet"


@pytest.mark.parametrize("table", [HOURS, {}])
@pytest.mark.parametrize("at", ["04:00", "12:00"])
@pytest.mark.parametrize(("control", "hours"), [("standby", 1), ("night_off", 12)])
def test_with_an_unsynchronized_clock_it_lasts_an_hour_and_a_night_off_12(
    simulated, table, at, control, hours
):
    simulated.host.is_synchronized = False
    getattr(start_with_the_board_off(simulated, at, **table), control)()
    simulated.host.seconds += hours * 3600 - 2
    assert summary_after(simulated, 1) == "standby"
    assert summary_after(simulated, 2) == "alarm"


@pytest.mark.parametrize(
    ("text", "inside", "outside"),
    [
        ("21:00-07:00", [21, 0, 6], [7, 20]),
        ("9:00 \u2013 17:00", [9, 16], [8, 17]),
        ("20:00-24:00", [23], [0]),
    ],
)
def test_watch_hours_may_or_may_not_cross_midnight(text, inside, outside):
    contain = WatchHours.from_text(text).contain
    assert [hour for hour in inside + outside if contain(datetime(2026, 1, 1, hour, tzinfo=UTC))] == inside


@pytest.mark.parametrize(
    "text", ["", "21-7", "9pm-7am", "25:00-07:00", "07:00-07:00", "24:30-07:00", 21, ["21:00"]]
)
def test_other_watch_hours_are_refused(text):
    with pytest.raises(InputError, match="watch_hours"):
        settings_of(watch_hours=text)


@pytest.mark.parametrize("control", ["standby", "night_off"])
def test_it_says_that_it_ends_in_five_minutes_for_as_long_as_the_cap_is_on(simulated, control):
    simulated.set_time("14:00")
    alerts = simulated.start()
    simulated.sleep(1)
    getattr(alerts, control)()
    simulated.sleep(1)
    standby = alerts.alarm_state().standby
    assert (standby.until, "still on, so standby ends at 14:05" in standby.detail) == ("14:05", True)
    assert standby.detail in simulated.receiver.events("standby")[0]["detail"]
    summary_after(simulated, 1, BLIND)
    standby = alerts.alarm_state().standby
    assert (standby.until, "14:05" in standby.detail) == ("22:00", False)
