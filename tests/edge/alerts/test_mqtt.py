import getpass
import json
import socket
import subprocess
import sys
import threading

import pytest
from paho.mqtt import client as paho

from edge.alerts import send_test_alert
from edge.alerts.outputs import mqtt
from tests.edge.alerts.helpers import STATUS, eventually, free_port, settings_of, start


class Broker:
    def __init__(self, mosquitto, folder):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._mosquitto, self._config = mosquitto, folder / "mosquitto.conf"
        self._process, self._clients = None, []

    def start(self, rules="allow_anonymous true"):
        self._config.write_text(f"listener {self.port} 127.0.0.1\nuser {getpass.getuser()}\n{rules}\n")
        self._process = subprocess.Popen([self._mosquitto, "-c", self._config], stderr=subprocess.DEVNULL)
        eventually(self._listens)
        return self

    def stop(self):
        while self._clients:
            client = self._clients.pop()
            client.disconnect()
            client.loop_stop()
        if self._process:
            self._process.kill()
            self._process.wait()

    def watch(self):
        """A new subscriber to everything, and the payloads that it gets, by topic."""
        seen, subscribed = {}, []
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_message = lambda _c, _d, got: seen.setdefault(got.topic, []).append(got.payload.decode())
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.connect("127.0.0.1", self.port)
        client.subscribe("#", qos=1)
        client.loop_start()
        self._clients.append(client)
        eventually(lambda: subscribed)
        return client, seen

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


@pytest.fixture
def broker(program, tmp_path):
    broker = Broker(program("mosquitto"), tmp_path)
    yield broker
    broker.stop()


def last(seen, leaf):
    return seen.get(f"eeg-edge/bed/{leaf}", [None])[-1]


def state(seen):
    return json.loads(last(seen, "state") or "{}")


def test_events_arrive_and_a_later_subscriber_finds_the_state(broker, alerts_with):
    _, early = broker.start().watch()
    alerts = alerts_with(mqtt=broker.url)
    alerts.on_status(STATUS)
    alerts.on_event(event := start())
    assert json.loads(eventually(lambda: last(early, "event")))["id"] == event.id
    eventually(lambda: state(early).get("sounding"))
    _, late = broker.watch()
    eventually(lambda: state(late) and last(late, "availability"))
    assert (state(late)["summary"], state(late)["scoring"], last(late, "availability")) == (
        "alarm",
        True,
        "online",
    )
    assert last(late, "event") is None
    alerts.close()
    eventually(lambda: last(late, "availability") == "offline")
    assert not state(late)["scoring"]


def test_home_assistants_buttons_work(broker, alerts_with):
    client, seen = broker.start().watch()
    alerts_with(mqtt=broker.url).on_event(start())
    eventually(lambda: state(seen).get("sounding"))
    configs = [json.loads(seen[topic][0]) for topic in list(seen) if topic.startswith("homeassistant/")]
    entities = {config["name"]: config for config in configs}
    assert len({config["unique_id"] for config in configs}) == 9
    assert entities["Alarm"]["state_topic"] in seen
    assert entities["Alarm"]["availability_topic"] in seen
    watch = "Watch", "acknowledged"
    steps = [("Pause", "paused"), ("Resume", "alarm"), ("Acknowledge", "acknowledged")]
    for button, summary in [*steps, ("Standby", "standby"), watch, ("Night off", "standby"), watch]:
        client.publish(entities[button]["command_topic"], entities[button]["payload_press"])
        eventually(lambda summary=summary: state(seen)["summary"] == summary)


def test_home_assistant_gets_fixed_ids_and_no_class_that_would_say_safe(broker, alerts_with):
    _, seen = broker.start().watch()
    alerts_with(mqtt=f"{broker.url}/eeg-edge/bed", name="Zoë room")
    eventually(lambda: last(seen, "availability"))
    configs = [json.loads(seen[topic][0]) for topic in list(seen) if topic.startswith("homeassistant/")]
    classes = {config["default_entity_id"]: config.get("device_class") for config in configs}
    assert len(classes) == 9
    assert classes["binary_sensor.eeg_edge_zoe_room_alarm"] is None
    assert set(classes.values()) == {None, "running"}


def test_a_retained_command_is_not_obeyed(broker, alerts_with):
    client, seen = broker.start().watch()
    client.publish("eeg-edge/bed/command", "pause", qos=1, retain=True).wait_for_publish()
    alerts = alerts_with(mqtt=broker.url)
    alerts.on_event(start())
    eventually(lambda: state(seen).get("alarms"))
    client.publish("eeg-edge/bed/command", "acknowledge")
    eventually(lambda: alerts.alarm_state().alarms[0].acknowledged)
    assert alerts.alarm_state().paused_for_s == 0


KILLED = """
import sys, time
from pathlib import Path
from edge.alerts import open_alerts
from tests.edge.alerts.helpers import settings_of
open_alerts(settings_of(mqtt=sys.argv[1], name="bed"), Path(sys.argv[2]), lambda *a, **k: None)
time.sleep(300)
"""


def test_the_last_will_shows_a_killed_monitor(broker, tmp_path, pytestconfig):
    _, seen = broker.start().watch()
    command = [sys.executable, "-c", KILLED, broker.url, tmp_path]
    with subprocess.Popen(command, cwd=pytestconfig.rootpath) as monitor:
        try:
            eventually(lambda: last(seen, "availability") == "online")
        finally:
            monitor.kill()
    eventually(lambda: last(seen, "availability") == "offline")


def test_a_dead_broker_is_reported_before_any_alert_and_loses_none(broker, alerts_with, reports, monkeypatch):
    _, seen = broker.start().watch()
    alerts = alerts_with(mqtt=broker.url)
    eventually(lambda: state(seen))
    monkeypatch.setattr(mqtt, "OFFLINE_FOR_A_FAULT_S", 0.1)
    broker.stop()
    assert eventually(lambda: reports)[0][:2] == ("output_failed", True)
    # The monitor is not told of its reconnection until the subscriber has connected.
    client, subscribed = alerts._outputs[0]._client, threading.Event()
    on_connect = client.on_connect
    client.on_connect = lambda *arguments: subscribed.wait(60) and on_connect(*arguments)
    alerts.on_event(event := start())
    _, seen = broker.start().watch()
    subscribed.set()
    assert json.loads(eventually(lambda: last(seen, "event")))["id"] == event.id
    eventually(lambda: state(seen).get("sounding") and reports[-1][:2] == ("output_failed", False))


def test_the_test_alert_leaves_a_running_monitor_online(broker, alerts_with):
    _, seen = broker.start().watch()
    alerts = alerts_with(mqtt=broker.url)
    eventually(lambda: state(seen))
    assert send_test_alert(settings_of(mqtt=broker.url, name="bed"))[0].ok
    alerts.on_event(start())
    eventually(lambda: len(seen.get("eeg-edge/bed/event", [])) == 2)
    assert seen["eeg-edge/bed/availability"] == ["online"]


def test_a_wrong_password_or_a_forbidden_topic_is_no_delivery(broker, program, tmp_path):
    passwords, rights = tmp_path / "passwords", tmp_path / "rights"
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", passwords, "eeg", "s3cret@"], check=True)
    rights.write_text("user eeg\ntopic ward/#\n")
    broker.start(f"password_file {passwords}\nacl_file {rights}")

    def check(password, topic):
        return send_test_alert(settings_of(mqtt=f"mqtt://eeg:{password}@127.0.0.1:{broker.port}/{topic}"))[0]

    assert check("s3cret%40", "ward/1").ok
    refusals = check("s3cret%40", "elsewhere"), check("s3cret", "ward/1")
    assert not any(refusal.ok for refusal in refusals)
    assert "write elsewhere/#" in refusals[0].detail
    assert "user and password" in refusals[1].detail
    assert "s3cret" not in str(refusals)
