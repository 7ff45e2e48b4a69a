"""MQTT 5 through paho: events, a retained state, a last will, commands and Home Assistant discovery."""

import hashlib
import json
import re
import ssl
import unicodedata
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from urllib.parse import unquote, urlsplit

from edge.alerts.outputs.base import (
    TIMEOUT_S,
    AlarmControls,
    MonitorState,
    OutputError,
    OutputFactory,
    OutputFlag,
    OutputSettings,
    Receiver,
    RefusedError,
    TimeLimiter,
    check_url,
)
from edge.alerts.rules.state import Message
from edge.events import title_of
from edge.support.host import Host
from firmware_bridge.errors import InputError

KEEP_ALIVE_S = 15
REFRESH_S = 10.0
STATE_EXPIRES_S = 60
OFFLINE_FOR_A_FAULT_S = 10.0
_NO_ANSWER = "The broker does not answer. Check its address, the network, and for mqtts its certificate."


class Mqtt(Receiver):
    def __init__(self, name: str, host: Host, *, url: str, monitor: str) -> None:
        super().__init__(name, host, url)
        paho = self._paho = host.device_library("paho.mqtt.client", extra="mqtt")
        parts = urlsplit(url)
        secure = parts.scheme == "mqtts"
        self._monitor = monitor
        self._address = parts.hostname, parts.port or (8883 if secure else 1883)
        self._topic = unquote(parts.path).strip("/") or "eeg-edge/" + re.sub(r"[^\w-]+", "_", monitor)
        if re.search(r"[+#\0]", self._topic):
            raise InputError("The mqtt topic holds + or #, which are wildcards. Choose another.")
        # Use a unique client id, or a test alert would disconnect a running monitor from the broker.
        self._client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, f"eeg-edge-{uuid.uuid4().hex[:12]}", protocol=paho.MQTTv5
        )
        if parts.username is not None:
            self._client.username_pw_set(unquote(parts.username), unquote(parts.password or ""))
        if secure:
            self._client.tls_set_context(ssl.create_default_context())
        self._client.reconnect_delay_set(1, 5)
        self._client.max_queued_messages_set(100)
        self._client.on_connect = self._on_connect
        self._client.on_disconnect = self._on_disconnect
        self._client.on_publish = self._on_publish
        self._client.on_message = self._on_message
        self._controls: AlarmControls | None = None
        self._offline_since_s: float | None = self._host.monotonic_s()
        self._cause = _NO_ANSWER
        self._receipts: dict[int, Any] | None = None
        self._shown: tuple[object, float] = None, 0.0

    @property
    def fault(self) -> str | None:
        since_s = self._offline_since_s
        return (
            self._cause
            if since_s is not None and self._host.monotonic_s() - since_s > OFFLINE_FOR_A_FAULT_S
            else None
        )

    def start(self, controls: AlarmControls) -> None:
        self._controls = controls
        self._client.will_set(f"{self._topic}/availability", "offline", qos=1, retain=True)
        self._connect()

    def show(self, monitor_state: MonitorState) -> None:
        if self._offline_since_s is not None:
            return
        state = monitor_state.alarm.to_json() | {"scoring": monitor_state.alive and monitor_state.scoring}
        # A pause's countdown is not a change of state.
        compared = state | {"paused_for_s": monitor_state.alarm.paused_for_s > 0}
        shown, shown_s = self._shown
        if compared != shown or self._host.monotonic_s() - shown_s >= REFRESH_S:
            self._shown = compared, self._host.monotonic_s()
            self._client.publish(f"{self._topic}/state", json.dumps(state, default=str), retain=True)

    def send(self, message: Message) -> None:
        if not self._host.wait_until(lambda: self._offline_since_s is None, TIMEOUT_S / 2):
            raise OutputError(self._cause)
        receipts = self._receipts = {}  # The receipt can arrive before `publish` returns.
        number = self._client.publish(
            f"{self._topic}/event", json.dumps(message.to_json(), default=str), qos=1
        ).mid
        self._host.wait_until(lambda: number in receipts or self._offline_since_s is not None, TIMEOUT_S)
        self._receipts = None
        if number not in receipts:
            raise OutputError(_NO_ANSWER)
        if receipts[number].is_failure:
            raise RefusedError(f"The broker says: {receipts[number]}. Let this user write {self._topic}/#.")

    def test(self, message: Message) -> str:
        self._connect()
        self.send(message)
        return f"The broker took the test alert on {self._topic}/event. Check that it woke someone."

    def close(self) -> None:
        # With this reason the broker publishes the will, so that a stopped monitor reads as offline too.
        paho = self._paho
        self._client.disconnect(paho.ReasonCode(paho.PacketTypes.DISCONNECT, "Disconnect with will message"))
        # loop_stop has no time limit, and the network thread may be stuck in a connection attempt.
        with suppress(OutputError):
            TimeLimiter(self._host).run(self._client.loop_stop, 1.0)

    def _connect(self) -> None:
        self._offline_since_s = self._host.monotonic_s()
        self._client.connect_async(*self._address, keepalive=KEEP_ALIVE_S)
        self._client.loop_start()

    def _on_connect(self, client: Any, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            self._cause = (
                f"The broker says: {reason}. Check the user and password, and that it speaks MQTT 5."
            )
            return
        if self._controls:
            client.subscribe(f"{self._topic}/command", qos=1)
            for topic, config in _home_assistant_discovery(self._topic, self._monitor).items():
                client.publish(topic, json.dumps(config), retain=True)
            client.publish(f"{self._topic}/availability", "online", retain=True)
        self._offline_since_s, self._cause, self._shown = None, _NO_ANSWER, (None, 0.0)

    def _on_disconnect(self, *_: Any) -> None:
        if self._offline_since_s is None:
            self._offline_since_s = self._host.monotonic_s()

    def _on_publish(self, _client: Any, _data: Any, number: int, reason: Any, _properties: Any) -> None:
        if (receipts := self._receipts) is not None:
            receipts[number] = reason

    def _on_message(self, _client: Any, _data: Any, message: Any) -> None:
        if message.retain or not self._controls:  # It would be obeyed again at each connection.
            return
        match message.payload.strip().lower():
            case b"acknowledge":
                self._controls.acknowledge("mqtt")
            case b"pause":
                self._controls.pause(by="mqtt")
            case b"resume":
                self._controls.resume("mqtt")
            case b"standby":
                self._controls.standby("mqtt")
            case b"night_off":
                self._controls.night_off("mqtt")
            case b"watch":
                self._controls.watch("mqtt")


def _home_assistant_discovery(topic: str, monitor: str) -> dict[str, dict[str, Any]]:
    """The retained messages by which Home Assistant finds the monitor's entities, by topic."""
    # Home Assistant allows only these characters. The hash separates topics that differ only in others.
    node = f"{re.sub(r'[^A-Za-z0-9_-]', '_', topic)}_{hashlib.sha256(topic.encode()).hexdigest()[:6]}"

    def reading(template: str, **more: str) -> dict[str, Any]:
        state = {"state_topic": f"{topic}/state", "expire_after": STATE_EXPIRES_S}
        return {**state, "value_template": f"{{{{ {template} }}}}", **more}

    entities = {
        # It has no device class, since each would put a verdict such as "Safe" or "Clear" in place of "Off".
        ("binary_sensor", "alarm"): reading("'ON' if value_json.sounding else 'OFF'", icon="mdi:alarm-light"),
        ("binary_sensor", "scoring"): reading(
            "'ON' if value_json.scoring else 'OFF'", device_class="running"
        ),
        ("sensor", "state"): reading("value_json.summary", json_attributes_topic=f"{topic}/state"),
    } | {
        ("button", command): {"command_topic": f"{topic}/command", "payload_press": command}
        for command in ("acknowledge", "pause", "resume", "standby", "night_off", "watch")
    }
    return {
        f"homeassistant/{component}/{node}/{key}/config": {
            "name": title_of(key),
            "unique_id": f"{node}_{key}",
            # Without it, Home Assistant may build the id from the device's area.
            "default_entity_id": f"{component}.{_slug(f'eeg edge {monitor} {key}')}",
            "availability_topic": f"{topic}/availability",
            "device": {"identifiers": [node], "name": f"eeg-edge {monitor}", "model": "eeg-edge"},
            **config,
        }
        for (component, key), config in entities.items()
    }


def _slug(text: str) -> str:
    letters = (
        each for each in unicodedata.normalize("NFKD", text.lower()) if not unicodedata.combining(each)
    )
    return "_".join(re.findall("[a-z0-9]+", "".join(letters)))


_FLAG = OutputFlag("Publish to this broker: mqtt[s]://[USER:PASSWORD@]HOST[:PORT][/TOPIC].", "URL")


@dataclass(frozen=True, kw_only=True)
class MqttSettings(OutputSettings):
    mqtt: str | None = field(default=None, repr=False, metadata={"flag": _FLAG})

    def __post_init__(self) -> None:
        if self.mqtt is not None:
            check_url("mqtt", self.mqtt, ("mqtt", "mqtts"))

    @property
    def can_wake(self) -> bool:
        return bool(self.mqtt)

    def factories(self, monitor: str) -> Iterator[tuple[str, OutputFactory]]:
        if self.mqtt:
            yield f"mqtt {urlsplit(self.mqtt).hostname}", partial(Mqtt, url=self.mqtt, monitor=monitor)
