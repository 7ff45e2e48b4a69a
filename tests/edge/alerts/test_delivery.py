import base64
import logging
import socket
import subprocess
import sys
import threading
from contextlib import suppress

import pytest

from edge.alerts import delivery, read_journal, send_test_alert, service
from edge.alerts.journal import Journal
from edge.alerts.outputs import http, phone
from edge.alerts.outputs.base import OutputError, RefusedError
from firmware_bridge.errors import InputError
from tests.edge.alerts.helpers import STATUS, end, eventually, free_port, outputs_of, settings_of, start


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
    eventually(lambda: len(reports) == 2 and len(web.accepted) == 3)
    assert {body["id"] for body in web.accepted} == {event.id for event in events}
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


def test_one_failure_does_not_put_a_seizure_behind_a_backlog(simulated):
    simulated.start()
    receiver, failures = simulated.receiver, [RefusedError("HTTP 500")]
    receiver.takes_s = 0.2
    receiver.fail = lambda payload: failures.pop() if failures and payload["event"] == "seizure" else None
    simulated.say(*(start("signal_gap", "low") for _ in range(600)), start())
    simulated.sleep(5)
    assert receiver.events("seizure")[0]["received_s"] < 1.5


def test_a_low_event_that_is_always_refused_delays_nothing_and_is_given_up(simulated, caplog):
    simulated.start()
    receiver = simulated.receiver
    receiver.fail = lambda payload: RefusedError("HTTP 400") if payload["event"] == "signal_gap" else None
    simulated.say(start("fast_source", "low"), start("signal_gap", "low"))
    simulated.sleep(100)
    simulated.say(start("settling", "low"), start("bad_electrode", "medium"))
    simulated.sleep(100)
    assert all(payload["received_s"] < 101 for payload in receiver.accepted)
    assert (len(receiver.accepted), simulated.faults()) == (3, [])
    assert "one signal_gap event, which is given up" in caplog.text
    attempts = len(receiver.attempts)
    simulated.kill()
    simulated.start()
    simulated.sleep(60)
    assert [payload["event"] for payload in receiver.attempts[attempts:]] == ["restarted"]


def test_a_refused_alarm_is_a_fault_and_is_tried_until_it_is_acknowledged(simulated):
    alerts = simulated.start()
    simulated.receiver.fail = lambda payload: RefusedError("400") if payload["event"] == "seizure" else None
    simulated.say(start())
    simulated.sleep(600)
    assert simulated.faults() == [("output_failed", "start")]
    assert len(simulated.receiver.attempts) > 600 / 6
    alerts.acknowledge()
    simulated.sleep(10)
    assert simulated.faults() == [("output_failed", "start"), ("output_failed", "end")]


@pytest.mark.parametrize("error", [RefusedError, OutputError])
def test_a_receiver_that_takes_nothing_is_a_fault_is_not_hammered_and_loses_nothing(simulated, error):
    simulated.start()
    simulated.receiver.fail = lambda payload: error("No.")
    simulated.say(*(start("signal_gap", "low") for _ in range(100)))
    simulated.sleep(600)
    assert simulated.faults() == [("output_failed", "start")]
    assert len(simulated.receiver.attempts) < 60
    simulated.receiver.fail = lambda payload: None
    simulated.sleep(31)
    assert len(simulated.receiver.events("signal_gap")) == 100


@pytest.fixture
def trickling():
    """A server whose answer never ends. Gives its address, and an event set when the client leaves."""
    left, done = threading.Event(), threading.Event()

    def answer():
        with server.accept()[0] as connection, suppress(OSError):
            connection.sendall(b"HTTP/1.1 200 OK\r\nX-Slow: ")
            while not done.wait(0.02):
                connection.sendall(b".")
        left.set()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=answer, daemon=True).start()
        yield f"127.0.0.1:{server.getsockname()[1]}", left
        done.set()


@pytest.mark.filterwarnings("ignore:'imghdr' is deprecated:DeprecationWarning")  # Apprise imports it.
@pytest.mark.parametrize(("key", "scheme"), [("webhook", "http"), ("heartbeat", "http"), ("notify", "json")])
def test_an_answer_that_trickles_is_cut_off_at_the_time_limit(trickling, key, scheme, monkeypatch):
    for module in (http, phone):
        monkeypatch.setattr(module, "TIMEOUT_S", 0.5)
    address, left = trickling
    (check,) = send_test_alert(settings_of(**{key: f"{scheme}://{address}/"}), timeout_s=20)
    assert "No whole answer in 0.5 s" in check.detail
    assert key == "notify" or left.wait(20)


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


def test_a_deliberate_stop_lets_go_of_an_alarm_about_the_equipment(alerts_with, web, tmp_path, monkeypatch):
    monkeypatch.setattr(service, "FINISH_S", 60)
    first = alerts_with(webhook=web.url)
    first.on_event(start("signal_lost"))
    first.on_event(start("summary", "low"))
    first.close()
    assert [body["event"] for body in web.accepted] == ["signal_lost", "night_summary", "stopped", "summary"]
    second = alerts_with(webhook=web.url)
    assert second.alarm_state().summary == "quiet"
    second.close()
    assert len(web.accepted) == 4
    assert read_journal(tmp_path)[0].acknowledged_after_s is None


def test_a_backlog_waits_for_its_own_receiver(alerts_with, web, other_web, monkeypatch, caplog):
    web.answer = lambda body: 503
    first = alerts_with(webhook=web.url)
    first.on_event(start("bad_electrode", "medium"))
    assert first.flush(60)
    monkeypatch.setattr(service, "FINISH_S", 0.1)
    first.close()
    assert "1 event(s) did not reach webhook 127.0.0.1, and wait for the next run" in caplog.text
    web.answer = lambda body: 200
    alerts_with(webhook=[other_web.url, web.url])
    eventually(lambda: web.events("bad_electrode") and other_web.events("restarted"))
    assert len(other_web.requests) == 1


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
    assert [body["event"] for *_, body in web.requests] == ["restarted"]
    assert [(entry.event.event, entry.silent) for entry in read_journal(tmp_path)] == [
        ("seizure", True),
        ("restarted", False),
    ]


def test_a_stuck_loop_is_itself_an_alarm(alerts_with, web, monkeypatch):
    monkeypatch.setattr(service, "STALLED_AFTER_S", 0.1)
    alerts_with(webhook=web.url).on_status(STATUS)
    assert eventually(lambda: web.events("monitor_stalled"))[0]["priority"] == "high"


def test_a_defect_in_the_timer_is_reported_and_stops_only_the_heartbeat(simulated, monkeypatch):
    alerts = simulated.start()
    simulated.say(start())
    with monkeypatch.context() as patch:
        patch.setattr(alerts, "_check_for_stall", lambda: 1 / 0)
        simulated.sleep(61)
    assert [payload.get("repeat") for payload in simulated.receiver.events("seizure")] == [None, 1]
    assert not simulated.receiver.shown.watching
    simulated.sleep(1)
    assert simulated.faults() == [("listener_failed", "start"), ("listener_failed", "end")]
    assert simulated.receiver.shown.watching


@pytest.mark.parametrize("fault", ["signal_lost", "detector_failed"])
def test_the_heartbeat_is_sent_each_minute_and_only_while_the_monitor_watches(simulated, web, fault):
    simulated.outputs = outputs_of(simulated.host, heartbeat=web.url)
    alerts = simulated.start()
    simulated.host.sleep(5)
    simulated.say(start(fault))
    alerts.acknowledge()
    simulated.sleep(120)
    assert web.requests == []
    simulated.say(end(fault))
    simulated.sleep(90)
    assert len(web.requests) == 2


def test_a_stop_does_not_let_a_blind_monitor_send_a_heartbeat(simulated):
    simulated.start()
    simulated.say(start("signal_lost"))
    simulated.sleep(1)
    simulated.say(end("signal_lost", unresolved=True))
    simulated.stop()
    assert not simulated.receiver.shown.watching


def test_the_test_alert_gives_each_outputs_result(web, other_web):
    other_web.answer = lambda body: 302 if body else 200
    urls = (web.url, other_web.url, f"http://127.0.0.1:{free_port()}/s3cret")
    checks = send_test_alert(settings_of(webhook=urls, heartbeat=web.url))
    assert [check.ok for check in checks] == [True, False, False, True]
    assert "redirects" in checks[1].detail
    assert "refused" in checks[2].detail
    assert "s3cret" not in str(checks)
    assert [(body["event"], body["priority"]) for body in web.accepted if body] == [("test_alert", "high")]
