"""Which unacknowledged alarms sound again after a restart, and what is said of their end."""

from datetime import timedelta

import pytest

from edge.alerts import read_journal
from tests.edge.alerts.helpers import end, start


def interrupt(simulated, how, *events, **table):
    simulated.start(**table)
    simulated.say(*events)
    simulated.sleep(1)
    getattr(simulated, how)()
    simulated.receiver.accepted.clear()


@pytest.mark.parametrize("how", ["kill", "stop"])
@pytest.mark.parametrize("can_wake", [True, False])
def test_an_alarm_about_the_wearer_survives_any_restart_until_it_is_acknowledged(simulated, how, can_wake):
    interrupt(simulated, how, start("prolonged_suppression"), can_wake=can_wake)
    for _ in range(2):
        simulated.host.sleep(29 * 60)
        alerts = simulated.start(can_wake=can_wake)
        simulated.sleep(1)
        assert simulated.sounding() == ["prolonged_suppression"]
        getattr(simulated, how)()
    alerts = simulated.start(can_wake=can_wake)
    alerts.acknowledge("button")
    simulated.stop()
    simulated.start(can_wake=can_wake)
    assert simulated.sounding() == []
    assert read_journal(simulated.folder)[0].acknowledged_after_s == pytest.approx(58 * 60, abs=10)


def test_the_half_hour_counts_from_the_stop_and_not_from_the_alarm(simulated):
    simulated.start()
    simulated.say(start())
    simulated.sleep(35 * 60)
    simulated.stop()
    simulated.start()
    assert simulated.sounding() == ["seizure"]


@pytest.mark.parametrize(("how", "sounding"), [("stop", []), ("kill", ["seizure"])])
def test_the_next_evening_it_sounds_only_if_the_monitor_had_crashed(simulated, how, sounding):
    interrupt(simulated, "stop", start())
    interrupt(simulated, how, start("monitoring", "low"))
    simulated.host.sleep(12 * 3600)
    simulated.host.reboot()
    simulated.start()
    assert simulated.sounding() == sounding


@pytest.mark.parametrize(
    ("jump_days", "rebooted", "was_synchronized"), [(2, False, True), (2, True, False), (-2, True, True)]
)
def test_a_wrong_time_of_day_does_not_lose_it(simulated, jump_days, rebooted, was_synchronized):
    simulated.host.is_synchronized = was_synchronized
    interrupt(simulated, "stop", start())
    simulated.host.origin += timedelta(days=jump_days)
    simulated.host.is_synchronized = True
    if rebooted:
        simulated.host.reboot()
    simulated.start()
    assert simulated.sounding() == ["seizure"]


@pytest.mark.parametrize(
    ("how", "ends", "seen"),
    [("kill", [], False), ("stop", [end(unresolved=True)], False), ("kill", [end()], True)],
)
def test_it_is_called_ended_only_if_its_end_was_seen(simulated, how, ends, seen):
    interrupt(simulated, how, start(), *ends)
    alerts = simulated.start()
    simulated.sleep(1)
    (shown,), (sent,) = alerts.alarm_state().to_json()["alarms"], simulated.receiver.events("seizure")
    assert (shown["active"], shown["unresolved"]) == (False, not seen)
    assert (sent.get("ended", False), sent.get("unresolved", False), sent["late"]) == (seen, not seen, True)


@pytest.mark.parametrize("how", ["kill", "stop"])
@pytest.mark.parametrize("mark", ["demo", "replay"])
def test_an_alarm_that_was_not_live_does_not_come_back(simulated, how, mark):
    interrupt(simulated, how, start(**{mark: True}))
    simulated.start()
    assert simulated.sounding() == []
