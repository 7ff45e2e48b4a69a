"""The second person: when they are called, and what they are told."""

import pytest

from edge.alerts import check_outputs
from firmware_bridge.errors import InputError
from tests.edge.alerts.helpers import ScriptedReceiver, end, eventually, settings_of, start

pytestmark = pytest.mark.filterwarnings("ignore:'imghdr' is deprecated:DeprecationWarning")  # from Apprise


@pytest.fixture
def second(simulated):
    receiver = ScriptedReceiver(simulated.host, "escalate")
    receiver.second_person, simulated.outputs = True, [receiver]
    return receiver


def told(receiver):
    return [(payload["event"], round(payload["received_s"])) for payload in receiver.accepted]


def test_they_are_called_after_two_minutes_and_told_once_of_the_answer(simulated, second):
    alerts = simulated.start()
    seizure = simulated.say(start("monitoring", "low"), start())
    simulated.say(end())
    simulated.sleep(130)
    assert alerts.alarm_state().second_person_called
    simulated.say(start("bad_electrode", "medium"), start("prolonged_suppression"))
    simulated.sleep(5)
    alerts.acknowledge("button")
    simulated.say(start())
    simulated.sleep(5)
    alerts.acknowledge("button")
    simulated.sleep(1)
    assert told(second) == [("seizure", 120), ("prolonged_suppression", 130), ("acknowledged", 135)]
    call, _, answer = second.accepted
    assert (call["priority"], call["ids"], call["escalation"]) == ("high", [seizure.id], True)
    assert (answer["news"], answer["by"]) == (True, "button")
    assert [each["repeat"] for each in simulated.receiver.events("seizure") if "repeat" in each] == [1, 2]


def test_no_call_for_an_answered_alarm_a_warning_a_test_or_a_fault_in_standby(simulated, second):
    alerts = simulated.start(escalate_after_s=10)
    simulated.say(start())
    simulated.sleep(9)
    alerts.acknowledge()
    simulated.say(start("bad_electrode", "medium"))
    alerts.test_alarm()
    alerts.standby()
    simulated.say(start("signal_lost"))
    simulated.sleep(40)
    simulated.stop()
    assert second.attempts == []


@pytest.mark.parametrize(
    ("control", "event", "undo"), [("pause", "paused", "resume"), ("standby", "standby", "watch")]
)
def test_muting_is_an_answer_and_afterwards_the_wait_starts_afresh(simulated, second, control, event, undo):
    alerts = simulated.start(escalate_after_s=10)
    simulated.say(start("signal_lost"))
    simulated.sleep(15)
    getattr(alerts, control)()
    simulated.sleep(25)
    getattr(alerts, undo)()
    simulated.sleep(15)
    assert told(second) == [("signal_lost", 10), (event, 15), ("signal_lost", 50)]


@pytest.mark.parametrize("how", ["kill", "stop"])
def test_the_wait_goes_on_across_a_restart(simulated, second, how):
    simulated.start(escalate_after_s=30)
    simulated.say(start())
    simulated.sleep(20)
    getattr(simulated, how)()
    simulated.start(escalate_after_s=30)
    simulated.sleep(15)
    assert told(second) == [("seizure", 30)]


@pytest.mark.parametrize(("how", "between"), [("kill", []), ("stop", ["stopped"])])
def test_an_open_call_outlasts_a_restart_even_if_the_clock_goes_back(simulated, second, how, between):
    simulated.start(escalate_after_s=10)
    simulated.say(start())
    simulated.sleep(11)
    getattr(simulated, how)()
    simulated.host.origin = simulated.host.origin.replace(year=1970)
    simulated.host.reboot()
    alerts = simulated.start(escalate_after_s=10)
    simulated.sleep(1)
    alerts.acknowledge()
    simulated.sleep(1)
    assert [name for name, _ in told(second)] == ["seizure", *between, "seizure", "acknowledged"]


def test_the_first_person_gets_time_to_answer_an_alarm_from_long_ago(simulated, second):
    simulated.start(escalate_after_s=10)
    simulated.say(start())
    simulated.sleep(1)
    simulated.kill()
    simulated.host.sleep(3599)
    simulated.start(escalate_after_s=10)
    simulated.sleep(11)
    assert told(second) == [("seizure", 3610)]


def test_through_apprise_only_the_first_person_gets_the_alarm_at_first(alerts_with, web, other_web):
    alerts = alerts_with(
        notify=f"json://{web.address}", escalate=f"json://{other_web.address}", escalate_after_s=1
    )
    alerts.on_event(start())
    eventually(lambda: other_web.accepted)
    alerts.acknowledge("button")
    eventually(lambda: len(other_web.accepted) == 2 and "Acknowledged" in web.accepted[-1]["title"])
    assert "not acknowledged" not in web.accepted[0]["title"]
    assert "not acknowledged" in other_web.accepted[0]["title"]
    assert "button" in other_web.accepted[1]["message"]


def test_the_addresses_are_checked_and_kept_secret(monkeypatch):
    monkeypatch.setenv("TOPIC", "s3cret")
    settings = settings_of(escalate=["json://127.0.0.1/${TOPIC}"])
    (phones,) = (each for each in settings.outputs if each.can_wake)
    assert (phones.escalate, settings.can_wake) == (("json://127.0.0.1/s3cret",), True)
    assert "s3cret" not in repr(settings)
    assert [(check.name, check.ok) for check in check_outputs(settings)] == [("escalate json", True)]
    for table in (
        {"escalate": "s3cret"},
        {"escalate": "json://127.0.0.1/s3cret", "notify": "json://127.0.0.1/s3cret"},
        {"escalate": "json://127.0.0.1/s3cret", "notify": "json://127.0.0.1/a, json://127.0.0.1/s3cret"},
    ):
        with pytest.raises(InputError, match="escalate") as raised:
            settings_of(**table)
        assert "s3cret" not in str(raised.value)
