"""What the live page asks of the alarms, and the reminder of an acknowledged fault."""

from dataclasses import replace

import pytest

from edge.alerts import read_journal
from edge.alerts.outputs.base import OutputError
from tests.edge.alerts.helpers import STATUS, ScriptedReceiver, end, start


@pytest.mark.parametrize(
    ("name", "priority", "reminds"),
    [
        ("signal_lost", "high", True),
        ("signal_lost", "medium", True),
        ("detector_failed", "high", True),
        ("bad_electrode", "medium", False),
        ("seizure", "high", False),
    ],
)
def test_an_acknowledged_fault_that_blinds_reminds_while_it_lasts(simulated, name, priority, reminds):
    alerts = simulated.start(remind_s=20)
    simulated.say(start(name, priority))
    for _ in range(2):
        simulated.sleep(2)
        alerts.acknowledge("button")
        simulated.sleep(19)
        assert alerts.alarm_state().summary == "acknowledged"
    simulated.say(end(name))
    simulated.sleep(30)
    assert sum("reminder" in each for each in simulated.receiver.accepted) == reminds
    assert alerts.alarm_state().summary == "quiet"
    assert read_journal(simulated.folder)[0].acknowledged_after_s == pytest.approx(2, abs=0.3)


def test_a_doubled_pause_does_not_cover_the_alarm_that_came_between_the_taps(simulated):
    alerts = simulated.start()
    alerts.pause()
    simulated.say(start())
    alerts.pause()
    assert simulated.sounding() == ["seizure"]


@pytest.mark.parametrize(
    "control", ["acknowledge", "pause", "resume", "standby", "night_off", "watch", "test_alarm"]
)
def test_no_control_does_more_when_it_is_doubled(simulated, control):
    alerts = simulated.start()
    simulated.say(start("signal_lost"))
    if control in ("resume", "watch"):
        alerts.pause(60)
        alerts.standby()
    getattr(alerts, control)()
    once = alerts.alarm_state(), alerts.recent_events()
    getattr(alerts, control)()
    assert (alerts.alarm_state(), alerts.recent_events()) == once


@pytest.mark.parametrize("answered", [True, False])
def test_a_test_alarm_sounds_through_pause_and_standby_and_leaves_nothing_behind(simulated, answered):
    alerts = simulated.start(repeat_s=5)
    alerts.standby()
    alerts.pause()
    assert alerts.test_alarm()
    simulated.sleep(20)
    assert simulated.sounding() == ["test_alert"]
    if answered:
        alerts.acknowledge()
    else:
        simulated.sleep(11)
    assert alerts.alarm_state().alarms == ()
    (sent,) = simulated.receiver.events("test_alert")
    assert (sent["priority"], sent["test"], "paused" in sent) == ("high", True, False)
    alerts.test_alarm()
    simulated.sleep(1)
    simulated.kill()
    assert simulated.start().alarm_state().alarms == ()


def test_a_test_alarm_never_leads_a_real_one_and_silent_mode_has_none(simulated):
    alerts = simulated.start()
    simulated.say(start(), end())
    alerts.test_alarm()
    assert alerts.alarm_state().lead.event.event == "seizure"
    simulated.stop()
    assert not simulated.start(silent=True).test_alarm()


@pytest.mark.parametrize("silent", [False, True])
def test_the_nights_earlier_events_come_back_from_the_journal_but_not_last_nights(simulated, silent):
    alerts = simulated.start()
    simulated.say(start())
    alerts.acknowledge("button")
    alerts.pause()
    simulated.sleep(1)
    simulated.kill()
    alerts = simulated.start(silent=silent)
    simulated.say(start("settling", "low"))
    shown = [(event.event, "earlier_run" in event.extra) for event in alerts.recent_events()]
    assert shown[:3] == [("seizure", True), ("acknowledged", True), ("paused", True)]
    assert shown[3:] == [("restarted", False), ("settling", False)]
    simulated.kill()
    simulated.host.sleep(20 * 3600)
    assert [event.event for event in simulated.start().recent_events()] == ["restarted", "night_summary"]


@pytest.mark.parametrize("crashed", [True, False])
def test_a_start_says_whether_the_last_run_crashed(simulated, crashed):
    simulated.start()
    simulated.say(start("monitoring", "low"))
    simulated.sleep(1)
    simulated.kill() if crashed else simulated.stop()
    simulated.host.sleep(180)
    simulated.start()
    simulated.sleep(1)
    told = [each["detail"] for each in simulated.receiver.events("restarted")]
    assert ["crash" in detail and "3 min" in detail for detail in told] == [True] * crashed


def test_each_output_says_what_became_of_the_test_and_a_failed_test_does_not_ring_later(simulated):
    simulated.outputs = [failing := ScriptedReceiver(simulated.host, "failing")]
    failing.fail = lambda payload: OutputError("No answer.")
    alerts = simulated.start()

    def outcomes():
        return [(each.test, each.test_error) for each in alerts.output_states()]

    assert outcomes() == [(None, None)] * 2
    alerts.test_alarm()
    assert outcomes() == [("sending", None)] * 2
    simulated.sleep(1)
    assert outcomes() == [("arrived", None), ("failed", "No answer.")]
    simulated.sleep(40)
    failing.fail = lambda payload: None
    simulated.sleep(40)
    assert (outcomes()[1], failing.events("test_alert")) == (("failed", "No answer."), [])


@pytest.mark.parametrize("after_seizure", [True, False])
@pytest.mark.parametrize("control", ["pause", "standby"])
def test_a_stall_is_muted_only_if_no_seizure_came_before_it(simulated, control, after_seizure):
    alerts, simulated.status = simulated.start(), replace(STATUS, after_seizure=after_seizure)
    simulated.sleep(1)
    getattr(alerts, control)()
    simulated.host.sleep(31)
    assert simulated.sounding() == ["monitor_stalled"] * after_seizure
