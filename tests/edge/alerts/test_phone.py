import logging

import pytest

from edge.alerts import send_test_alert
from edge.alerts.outputs.phone import notification_text
from firmware_bridge.errors import InputError
from tests.edge.alerts.helpers import end, eventually, message_of, repeat_of, settings_of, start

# Apprise's e-mail plugin imports it.
pytestmark = pytest.mark.filterwarnings("ignore:'imghdr' is deprecated:DeprecationWarning")


def test_a_phone_gets_alarms_and_faults_with_their_ends_but_no_low_priority_events(alerts_with, web):
    alerts = alerts_with(notify=f"json://{web.address}/")
    for event in start("monitoring", "low"), start(), end(), start("bad_electrode", "medium"):
        alerts.on_event(event)
    eventually(lambda: len(web.accepted) == 3)
    by_title = {body["title"].removeprefix("LATE: "): body for body in web.accepted}
    assert {title: body["type"] for title, body in by_title.items()} == {
        "Seizure (bed)": "failure",
        "Seizure ended (bed)": "info",
        "Bad electrode (bed)": "warning",
    }
    assert "About bad_electrode." in by_title["Bad electrode (bed)"]["message"]


def test_a_paused_fault_rings_only_if_it_outlasts_the_pause(alerts_with, web):
    alerts = alerts_with(notify=f"json://{web.address}/")
    alerts.pause()
    for event in start("signal_lost", "medium"), end("signal_lost"), start("bad_electrode", "medium"):
        alerts.on_event(event)
    alerts.resume()
    assert eventually(lambda: web.accepted)[0]["title"] == "Bad electrode, not acknowledged (bed)"


def test_the_text_says_what_is_late_unresolved_or_not_live():
    title, body = notification_text(message_of(start(), age_s=600), "bed")
    assert title == "LATE: Seizure (bed)"
    assert "10 min ago" in body
    assert (
        notification_text(message_of(end(unresolved=True)), "bed")[0]
        == "Seizure: monitoring stopped before its end (bed)"
    )
    title, body = notification_text(repeat_of(start(), unresolved=True, age_s=60), "bed")
    assert (title, "may still be going on" in body) == ("Seizure, not acknowledged (bed)", True)
    assert notification_text(message_of(start(demo=True)), "bed")[0] == "NOT LIVE: Seizure (bed)"


def test_failures_show_no_secret(alerts_with, web, caplog, capsys):
    caplog.set_level(logging.DEBUG)
    web.answer = lambda body: 401
    (check,) = send_test_alert(settings_of(notify=(f"json://user:s3cret@{web.address}/s3cret",)))
    assert web.requests
    assert not check.ok
    with pytest.raises(InputError, match="notify nosuch") as caught:
        alerts_with(notify="nosuch://s3cret")
    assert "s3cret" not in f"{check}{caught.value}{caplog.text}{capsys.readouterr()}"
