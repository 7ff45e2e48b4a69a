"""Priorities, quotas and refusals: against the real ntfy, and stand-ins for Pushover and Gotify."""

import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from email.utils import formatdate

import pytest
import requests

from edge.alerts import send_test_alert
from edge.alerts.outputs.base import OutputError, WithheldError
from edge.alerts.outputs.http import error_for_status
from edge.support.host import HOST
from tests.edge.alerts.helpers import end, eventually, message_of, outputs_of, repeat_of, settings_of, start
from tests.edge.alerts.phone_servers import StandIn, ntfy_server

pytestmark = pytest.mark.filterwarnings("ignore:'imghdr' is deprecated:DeprecationWarning")

PUSHOVER = "pover://user@token"
ALARM_WARNING_END_QUIET = start(), start("bad_electrode", "medium"), end(), start("watching", "low")


@pytest.fixture(autouse=True)
def stand_in(monkeypatch):
    """It also takes the place of the public services, so that no test can reach them."""
    with closing(StandIn()) as server:
        here = f"http://{server.address}"
        monkeypatch.setattr("apprise.plugins.pushover.NotifyPushover.notify_url", f"{here}/1/messages.json")
        monkeypatch.setattr("apprise.plugins.ntfy.NotifyNtfy.cloud_notify_url", here)
        yield server


@pytest.fixture(scope="module")
def ntfy(program):
    with ntfy_server(program) as server:
        yield server


class Links:
    def page_url(self):
        return "http://127.0.0.1:8765/"

    def acknowledge_url(self, ids, by):
        return f"http://127.0.0.1:8765/{'-'.join(ids)}"


def phone_at(url, host=HOST, *, linked=False):
    (receiver,) = outputs_of(host, notify=url, name="bed")
    if linked:
        receiver.link_page(Links())
    return receiver


def send(receiver, *events, as_message=message_of):
    for event in events:
        receiver.send(as_message(event))


def count_sent(receiver, make_event, as_message=message_of):
    for count in range(300):
        try:
            send(receiver, make_event(), as_message=as_message)
        except WithheldError:
            return count
    raise AssertionError("nothing was withheld")


@pytest.fixture
def simulate(simulated):
    """Runs a real phone receiver on the simulated clock."""

    def run(url):
        simulated.outputs = [phone_at(url, simulated.host)]
        simulated.start()
        return simulated

    return run


@pytest.mark.parametrize(("query", "expected"), [("", [5, 4, 2, 2]), ("?image=no&Priority=high", [4] * 4)])
def test_on_ntfy_alarms_ring_and_quiet_messages_do_not_unless_the_address_has_a_priority(
    ntfy, query, expected
):
    topic = ntfy.new_topic()
    send(phone_at(topic.url + query), *ALARM_WARNING_END_QUIET)
    assert [message["priority"] for message in topic.messages()] == expected
    assert not any("click" in message or "actions" in message for message in topic.messages())


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        (PUSHOVER, [1, 0, -1, -1]),
        (f"{PUSHOVER}/tablet?sound=siren", [1, 0, -1, -1]),
        (f"{PUSHOVER}?priority=0", [0] * 4),
        ("gotify://HERE/token", [8, 5, 3, 3]),
        ("gotify://HERE/token?priority=10", [10] * 4),
    ],
)
def test_so_do_they_on_pushover_and_gotify(stand_in, url, expected, monkeypatch):
    monkeypatch.setattr("apprise.plugins.pushover.NotifyPushover.request_rate_per_sec", 0)
    send(phone_at(url.replace("HERE", stand_in.address)), *ALARM_WARNING_END_QUIET)
    assert [int(message["priority"]) for message in stand_in.messages] == expected


def test_an_alarm_that_was_answered_before_it_got_through_does_not_ring(simulate, stand_in):
    run, stand_in.status = simulate(f"gotify://{stand_in.address}/token"), 503
    run.say(start())
    run.sleep(1)
    run.alerts.acknowledge()
    stand_in.status = 200
    run.sleep(5)
    last = stand_in.messages[-1]
    assert (last["title"], last["priority"]) == ("Seizure, acknowledged (bed)", 3)


def test_each_address_in_one_text_is_a_phone_of_its_own(stand_in):
    checks = send_test_alert(settings_of(notify=f"{PUSHOVER}, gotify://{stand_in.address}/token"))
    assert [(check.name, check.ok) for check in checks] == [("notify pover", True), ("notify gotify", True)]
    assert sorted(int(message["priority"]) for message in stand_in.messages) == [1, 8]


def test_the_link_is_an_option_where_the_service_has_one_and_else_in_the_text(stand_in):
    for url in PUSHOVER, f"gotify://{stand_in.address}/token", f"{PUSHOVER}?url=http://127.0.0.1/mine":
        send(phone_at(url, linked=True), start())
    link = Links().page_url()
    found = [(message.get("url"), message["message"].endswith(link)) for message in stand_in.messages]
    assert found == [(link, False), (None, True), ("http://127.0.0.1/mine", True)]


def test_nothing_removes_an_ntfy_alarm_without_stopping_its_sound(ntfy):
    """On Android, a tap on a link and a button that clears both would."""
    topic = ntfy.new_topic()
    send(phone_at(topic.url, linked=True), start(), start("bad_electrode", "medium"))
    alarm, warning = topic.messages()
    ((button,), link) = alarm["actions"], Links().page_url()
    assert (button["action"], button["clear"], "click" in alarm) == ("http", False, False)
    assert link in alarm["message"]
    assert "swipe" in alarm["message"]
    assert warning["click"] == link


def test_the_button_opens_a_page_whose_certificate_the_app_cannot_trust(ntfy):
    topic, links = ntfy.new_topic(), Links()
    links.acknowledge_url = lambda ids, by: None
    (receiver := phone_at(topic.url)).link_page(links)
    send(receiver, start(), end())
    alarm, ended = topic.messages()
    (button,) = alarm["actions"]
    assert (button["action"], button["url"], button["clear"]) == ("view", links.page_url(), False)
    assert "actions" not in ended


@pytest.mark.parametrize(("own", "labels"), [(2, ["Acknowledge", "Mine", "Mine"]), (3, ["Mine"] * 3)])
def test_the_users_own_buttons_are_kept(ntfy, own, labels):
    topic = ntfy.new_topic()
    actions = "%3B".join(["view,Mine,http%3A%2F%2F127.0.0.1"] * own)
    send(phone_at(f"{topic.url}?actions={actions}", linked=True), start())
    assert [action["label"] for action in topic.messages()[0]["actions"]] == labels


def test_the_last_of_the_quota_is_for_the_wearer_even_across_phones_and_restarts(program):
    with ntfy_server(program, "--visitor-message-daily-limit=20") as server:
        topic, lost, seizure = server.new_topic(), start("signal_lost"), start()
        first, second = phone_at(topic.url), phone_at(server.new_topic().url)
        assert count_sent(first, lambda: lost, repeat_of) == 16
        assert "4 left of its quota of 20" in first.limitation
        assert first.fault is None
        assert count_sent(second, lambda: start("bad_electrode", "medium")) == 0
        assert count_sent(second, lambda: start("signal_lost")) == 0
        assert count_sent(first, end) == 0
        send(first, seizure, seizure, seizure, as_message=repeat_of)
        send(phone_at(topic.url), start("prolonged_suppression"))
        assert topic.messages()[-1]["title"] == "Prolonged suppression (bed)"
        (check,) = send_test_alert(settings_of(notify=topic.url))
        assert (check.ok, "quota is spent" in check.detail) == (False, True)


def test_a_night_of_flapping_equipment_leaves_room_for_a_seizure_and_says_so(program, alerts_with, reports):
    with ntfy_server(program, "--visitor-message-daily-limit=10") as server:
        alerts = alerts_with(notify=(topic := server.new_topic()).url)
        for _ in range(15):
            alerts.on_event(start("bad_electrode", "medium"))
            alerts.on_event(end("bad_electrode"))
        assert "2 left of its quota of 10" in eventually(lambda: reports)[0][2]
        alerts.on_event(start("output_failed", "medium", subject="notify ntfy quota"))
        topic.wait_for("Output failed")
        alerts.on_event(start())
        assert topic.wait_for("Seizure")["priority"] == 5
        eventually(lambda: any("quota is spent" in detail for *_, detail in reports))


def test_a_server_that_does_not_tell_its_quota_is_counted_for_a_day(stand_in, monkeypatch):
    monkeypatch.setattr("edge.alerts.outputs.phone.USUAL_DAILY_LIMIT", 10)
    receiver = phone_at(f"ntfy://{stand_in.address}/topic")
    assert count_sent(receiver, lambda: end("signal_lost")) == 8
    tomorrow = datetime.now(UTC) + timedelta(days=1, minutes=3)
    monkeypatch.setattr(HOST, "now", lambda: tomorrow)
    assert receiver.limitation is None
    assert count_sent(receiver, lambda: end("signal_lost")) == 8


def test_pushovers_monthly_quota_has_a_reserve_too(stand_in):
    stand_in.limits = {"limit": 10_000, "remaining": 50, "reset": int(time.time()) + 86_400}
    receiver = phone_at(PUSHOVER)
    assert count_sent(receiver, lambda: start("bad_electrode", "medium")) == 0
    stand_in.status = 429
    with pytest.raises(OutputError, match="quota is spent"):
        send(receiver, start())
    stand_in.status = 200
    send(receiver, start())
    assert receiver.fault is None


def test_no_signal_after_a_seizure_is_sent_however_little_of_the_quota_is_left(stand_in):
    stand_in.limits = {"limit": 250, "remaining": 1, "reset": int(time.time()) + 86_400}
    receiver = phone_at(PUSHOVER)
    assert count_sent(receiver, lambda: start("signal_lost")) == count_sent(receiver, end) == 0
    send(receiver, start("signal_lost", after_seizure=True))
    assert [message["title"] for message in stand_in.messages] == ["Signal lost (bed)"]


def test_the_repeats_of_a_fault_do_not_use_the_reserve_beside_the_quotas_warning(simulate, stand_in):
    stand_in.limits = {"limit": 250, "remaining": 50, "reset": int(time.time()) + 86_400}
    run = simulate(PUSHOVER)
    run.say(start("signal_lost"))
    run.sleep(200)
    assert [message["title"] for message in stand_in.messages] == ["Output failed (bed)"]


def test_sending_leaves_the_http_library_as_it_was(stand_in):
    send(phone_at(PUSHOVER), start())
    assert requests.Session.send.__code__.co_filename == requests.sessions.__file__


def test_pushover_is_never_sent_a_refused_request_again_nor_retried_within_5_s(simulate, stand_in):
    run, stand_in.status = simulate(PUSHOVER), 500
    run.say(start())
    run.sleep(4.5)
    assert len(stand_in.messages) == 1
    stand_in.status = 400
    run.sleep(50)
    assert sum("Seizure" in message["title"] for message in stand_in.messages) == 2
    assert "Check the user key" in run.reported[0].detail


@pytest.mark.parametrize(("scheme", "status"), [("ntfy", 403), ("gotify", 400), ("json", 429)])
def test_no_service_is_hammered_after_a_4xx(simulate, stand_in, scheme, status, monkeypatch):
    monkeypatch.setattr("apprise.plugins.custom_json.NotifyJSON.request_rate_per_sec", 0)
    run, stand_in.status = simulate(f"{scheme}://{stand_in.address}/topic"), status
    run.say(start(), *(start("bad_electrode", "medium", electrode=str(n)) for n in range(30)))
    run.sleep(120)
    alarms = [message for message in stand_in.messages if "Seizure" in message["title"]]
    assert len(alarms) <= 5  # After 0, 5, 15, 35 and 75 s.
    assert len(stand_in.messages) - len(alarms) <= 4
    assert f"HTTP {status}" in run.reported[0].detail


@pytest.mark.parametrize(
    ("header", "wait_s"), [("120", 120), (None, 5), ("soon", 5), ("-3", 5), ("1e999", 3600), ("date", 600)]
)
def test_retry_after_is_seconds_or_a_date(header, wait_s):
    header = formatdate(time.time() + 600, usegmt=True) if header == "date" else header
    assert error_for_status(429, header).wait_s == pytest.approx(wait_s, rel=0.1)
