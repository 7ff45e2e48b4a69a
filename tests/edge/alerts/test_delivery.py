import base64
import logging
import subprocess
import sys
import threading
import time

import pytest

from edge.alerts import delivery, listener, read_journal, send_test_alert
from edge.alerts.journal import Journal
from edge.alerts.outputs import http
from firmware_bridge.errors import InputError
from tests.edge.alerts.helpers import STATUS, end, eventually, free_port, settings_of, start


def test_the_webhook_gets_the_events_json_with_the_addresses_login(alerts_with, web):
    alerts_with(webhook=f"http://carer:p%40ss@{web.address}/in?key=1").on_event(event := start())
    ((method, path, headers, body),) = eventually(lambda: web.requests)
    assert (method, path, headers["Content-Type"]) == ("POST", "/in?key=1", "application/json")
    assert base64.b64decode(headers["Authorization"].split()[1]) == b"carer:p@ss"
    assert body.items() >= event.to_json().items()


def test_an_event_is_in_the_journal_before_it_is_sent(alerts_with, web, tmp_path, monkeypatch):
    monkeypatch.setattr(delivery, "JOURNAL_GRACE_S", 60)
    journalled = []
    web.answer = lambda body: journalled.extend(entry.event.id for entry in read_journal(tmp_path)) or 200
    alerts_with(webhook=web.url).on_event(event := start())
    eventually(lambda: web.accepted)
    assert journalled == [event.id]


def test_an_outage_is_reported_everywhere_and_loses_nothing(alerts_with, web, reports, caplog):
    caplog.set_level(logging.DEBUG)
    web.answer = lambda body: 503
    alerts = alerts_with(webhook=f"http://user:s3cret@{web.address}/s3cret")
    events = [start("monitoring", "low"), start("bad_electrode", "medium"), start()]
    for event in events:
        alerts.on_event(event)
    eventually(lambda: reports and web.requests[-1][3]["event"] == "seizure")
    web.answer = lambda body: 200
    eventually(lambda: len(reports) == 2)
    assert [body["id"] for body in web.accepted] == [events[2].id, events[0].id, events[1].id]
    assert [report[:2] for report in reports] == [("output_failed", True), ("output_failed", False)]
    assert "HTTP 503" in reports[0][2]
    assert "s3cret" not in f"{reports}{caplog.text}"


def test_a_message_that_the_receiver_refuses_does_not_block_the_others(alerts_with, web):
    web.answer = lambda body: 400 if body["event"] == "seizure" else 200
    alerts = alerts_with(webhook=web.url)
    alerts.on_event(start())
    alerts.on_event(start("bad_electrode", "medium"))
    assert eventually(lambda: web.events("bad_electrode"))


def test_a_hung_output_holds_up_nothing_else_and_is_reported(
    alerts_with, web, other_web, reports, monkeypatch
):
    monkeypatch.setattr(http, "TIMEOUT_S", 300)
    monkeypatch.setattr(delivery, "HUNG_AFTER_S", 0.3)
    web.hang = True
    alerts = alerts_with(webhook=[web.url, other_web.url])
    for _ in range(3):
        alerts.on_event(start())
    eventually(lambda: len(other_web.accepted) == 3 and any("hung" in detail for *_, detail in reports))
    assert web.accepted == []


def test_a_stuck_disk_does_not_hold_up_an_alert(alerts_with, web, monkeypatch):
    unstuck = threading.Event()
    monkeypatch.setattr(Journal, "commit", lambda self: unstuck.wait())
    alerts_with(webhook=web.url).on_event(start())
    assert eventually(lambda: web.accepted)
    unstuck.set()


KILLED = """
import sys, time
from pathlib import Path
from edge.alerts import open_alerts
from tests.edge.alerts.helpers import settings_of, start
alerts = open_alerts(settings_of(webhook=(sys.argv[1],)), Path(sys.argv[2]), lambda *a, **k: None)
alerts.on_event(event := start())
assert alerts.flush(60)
print(event.id, flush=True)
time.sleep(300)
"""


def test_after_kill_9_the_alert_arrives_late_and_still_sounds(alerts_with, web, tmp_path, pytestconfig):
    web.answer = lambda body: 503
    command = [sys.executable, "-c", KILLED, web.url, tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=pytestconfig.rootpath) as killed:
        id_ = killed.stdout.readline().strip()
        killed.kill()
    alerts = alerts_with(webhook=web.url)
    web.answer = lambda body: 200
    assert eventually(lambda: [body for body in web.accepted if body["id"] == id_ and body.get("late")])
    assert alerts.alarm_state().sounding
    alerts.acknowledge("button")
    assert alerts.flush(60)
    assert read_journal(tmp_path)[0].acknowledged_by == "button"


def test_after_a_deliberate_stop_nothing_is_sent_or_sounded_again(alerts_with, web, tmp_path, monkeypatch):
    monkeypatch.setattr(listener, "FINISH_S", 60)
    first = alerts_with(webhook=web.url)
    first.on_event(start())
    first.on_event(start("summary", "low"))
    first.close()
    assert [body["event"] for body in web.accepted] == ["seizure", "summary"]
    second = alerts_with(webhook=web.url)
    assert second.alarm_state().summary == "quiet"
    second.close()
    assert len(web.accepted) == 2
    assert read_journal(tmp_path)[0].acknowledged_after_s is None


def test_a_backlog_waits_for_its_own_receiver(alerts_with, web, other_web, monkeypatch, caplog):
    web.answer = lambda body: 503
    first = alerts_with(webhook=web.url)
    first.on_event(start("bad_electrode", "medium"))
    assert first.flush(60)
    monkeypatch.setattr(listener, "FINISH_S", 0.1)
    first.close()
    assert "1 event(s) did not reach webhook 127.0.0.1, and wait for the next run" in caplog.text
    web.answer = lambda body: 200
    alerts_with(webhook=[other_web.url, web.url])
    eventually(lambda: web.accepted)
    assert other_web.requests == []


def test_an_alert_repeats_under_its_id_and_its_acknowledgement_is_announced(alerts_with, web):
    alerts = alerts_with(webhook=web.url, repeat_s=1)
    alerts.on_event(event := start())
    alerts.on_event(end())
    repeat = eventually(lambda: [body for body in web.accepted if body.get("repeat") and body.get("ended")])[
        0
    ]
    assert repeat["id"] == event.id
    alerts.acknowledge("page")
    assert eventually(lambda: web.events("acknowledged"))[0]["ids"] == [event.id]


def test_a_pause_marks_what_it_covers_and_ends_by_itself(alerts_with, web):
    alerts = alerts_with(webhook=web.url)
    with pytest.raises(InputError, match="1 to 3600"):
        alerts.pause(86_400)
    alerts.pause(3600)
    alerts.on_event(start("signal_lost"))
    assert eventually(lambda: web.events("signal_lost"))[0]["paused"]
    alerts.pause(1)
    eventually(lambda: len(web.events("paused")) == 4 and len(web.events("signal_lost")) == 2)
    assert [body["state"] for body in web.events("paused")] == ["start", "end", "start", "end"]
    assert alerts.alarm_state().sounding


def test_silent_keeps_the_journal_and_queues_no_delivery(alerts_with, web, tmp_path):
    alerts = alerts_with(webhook=web.url, silent=True)
    alerts.on_event(start())
    assert (alerts.alarm_state().summary, alerts.alarm_state().sounding) == ("silent", False)
    assert alerts.flush(60)
    alerts.close()
    later = alerts_with(webhook=web.url)
    assert not later.alarm_state().sounding
    later.close()
    assert web.requests == []
    assert [(entry.event.event, entry.silent) for entry in read_journal(tmp_path)] == [("seizure", True)]


def test_a_stuck_loop_is_itself_an_alarm(alerts_with, web, monkeypatch):
    monkeypatch.setattr(listener, "STALLED_AFTER_S", 0.1)
    alerts_with(webhook=web.url).on_status(STATUS)
    assert eventually(lambda: web.events("monitor_stalled"))[0]["priority"] == "high"


def test_the_heartbeat_is_sent_only_while_the_loop_runs_and_has_signal(alerts_with, web, monkeypatch):
    monkeypatch.setattr(http, "HEARTBEAT_S", 0.0)
    alerts = alerts_with(heartbeat=web.url)
    time.sleep(10 * listener.TICK_S)
    alerts.on_event(start("signal_lost"))
    alerts.on_status(STATUS)
    time.sleep(10 * listener.TICK_S)
    assert web.requests == []
    alerts.on_event(end("signal_lost"))
    assert eventually(lambda: len(web.requests) >= 2)


def test_the_test_alert_gives_each_outputs_result(web, other_web):
    other_web.answer = lambda body: 302 if body else 200
    urls = (web.url, other_web.url, f"http://127.0.0.1:{free_port()}/s3cret")
    checks = send_test_alert(settings_of(webhook=urls, heartbeat=web.url))
    assert [check.ok for check in checks] == [True, False, False, True]
    assert "redirects" in checks[1].detail
    assert "refused" in checks[2].detail
    assert "s3cret" not in str(checks)
    assert [(body["event"], body["priority"]) for body in web.accepted if body] == [("test_alert", "high")]
