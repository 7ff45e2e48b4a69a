"""What the simulated `Host` gives the outputs: programs, a speaker, pins and a connection to a broker.

Each device notes in the history when it rings. `answer` plays the far end of a delivery.
"""

import json
import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace

from paho.mqtt import client as paho

from edge.alerts import AlarmSummary
from edge.alerts.outputs.speaker import RATE_HZ, TONES
from tests.simulation.history import History
from tests.simulation.plan import RECONNECT_S
from tests.simulation.scheduler import Scheduler

Answer = Callable[[str, Mapping], int | None]
"""Given a receiver and a payload: None if it takes it, or else its HTTP status, or 0 for no answer."""

_LONGEST_REST_S = 2.0
"""A sound that begins again within this time is the same ringing."""


class Devices:
    def __init__(self, host: Scheduler, history: History, answer: Answer) -> None:
        self.host, self.history, self.answer = host, history, answer
        self.button: SimpleNamespace | None = None
        self.client: _MqttClient | None = None
        host.find_program = lambda name: name
        host.start_program, host.device_library = self._start_program, self._library

    def ring(self, device: str, is_on: bool) -> None:
        spans, now_s = self.history.ringing[device], self.host.seconds
        if not is_on:
            if spans:
                spans[-1] = spans[-1][0], min(spans[-1][1], now_s)
        elif spans and now_s - spans[-1][1] <= _LONGEST_REST_S:
            spans[-1] = spans[-1][0], math.inf
        else:
            spans.append((now_s, math.inf))

    def switch_off(self) -> None:
        """Call it when the monitor's process has ended."""
        self.button = self.client = None
        for device in self.history.ringing:
            self.ring(device, is_on=False)

    def _start_program(self, arguments, stdin: bytes, *, keep_errors: bool = False) -> "_Program":
        self.host.raise_if_dead()
        return _Program(self.host, partial(self._play if arguments[0] == "aplay" else self._run_lamp, stdin))

    def _run_lamp(self, stdin: bytes, _: "_Program") -> int:
        return int(self.answer("program", json.loads(stdin)) is not None)

    def _play(self, pcm: bytes, player: "_Program") -> int:
        for outage in self.history.plan.outages("speaker"):
            if outage.start_s <= self.host.seconds < outage.end_s:
                self.host.wait_until(lambda: player.status, math.inf if outage.kind == "no_answer" else 0.1)
                return 1
        self.ring("speaker", pcm == TONES[AlarmSummary.ALARM].pcm)
        self.host.wait_until(lambda: player.status, len(pcm) / 2 / RATE_HZ)
        self.ring("speaker", is_on=False)
        return 0

    def _library(self, module: str, *, extra: str) -> SimpleNamespace:
        if module == "gpiozero":
            return SimpleNamespace(Buzzer=self._open_buzzer, Button=self._open_button)
        names = "CallbackAPIVersion", "MQTTv5", "PacketTypes", "ReasonCode"
        return SimpleNamespace(
            Client=partial(_MqttClient, self), **{name: getattr(paho, name) for name in names}
        )

    def _open_buzzer(self, pin: int) -> nullcontext:
        def beep(on_s: float, off_s: float) -> None:
            self.ring("buzzer", off_s < _LONGEST_REST_S)

        return nullcontext(SimpleNamespace(beep=beep, off=partial(self.ring, "buzzer", is_on=False)))

    def _open_button(self, pin: int, **_) -> nullcontext:
        self.button = SimpleNamespace()
        return nullcontext(self.button)


class _Program:
    errors = b""

    def __init__(self, host: Scheduler, main: Callable[["_Program"], int]) -> None:
        def run() -> None:
            status = main(self)
            self.status = self.status or status

        self.status: int | None = None
        host.spawn(run, host.process)

    def kill(self) -> None:
        if self.status is None:
            self.status = -9


class _MqttClient:
    """As much of paho's client as the output uses."""

    def __init__(self, devices: Devices, *_, **__) -> None:
        self._devices, self._host = devices, devices.host
        self._published = 0

    def _ignore(self, *_, **__) -> None:
        pass

    reconnect_delay_set = max_queued_messages_set = will_set = subscribe = _ignore
    connect_async = disconnect = loop_stop = _ignore

    def loop_start(self) -> None:
        self._host.spawn(self._keep_connected, self._host.process)

    def command(self, text: str) -> None:
        self.on_message(self, None, SimpleNamespace(retain=False, payload=text.encode()))

    def publish(self, topic: str, payload: str, **_) -> SimpleNamespace:
        self._published += 1
        if topic.endswith("/event"):
            self._host.spawn(partial(self._deliver, self._published, json.loads(payload)), self._host.process)
        elif topic.endswith("/state"):
            self._devices.ring("mqtt", json.loads(payload)["sounding"])
        return SimpleNamespace(mid=self._published)

    def _deliver(self, number: int, payload: Mapping) -> None:
        if (status := self._devices.answer("mqtt", payload)) != 0:
            reason = paho.ReasonCode(paho.PacketTypes.PUBACK, "Unspecified error" if status else "Success")
            self.on_publish(self, None, number, reason, None)

    def _keep_connected(self) -> None:
        outages = [each for each in self._devices.history.plan.outages("mqtt") if each.kind == "unreachable"]
        for start_s, end_s in [*((each.start_s, each.end_s) for each in outages), (math.inf, math.inf)]:
            if self._host.seconds < start_s:
                self.on_connect(self, None, None, paho.ReasonCode(paho.PacketTypes.CONNACK, "Success"), None)
                self._devices.client = self
                self._host.sleep_until(start_s)
                self._devices.client = None
                self.on_disconnect()
            if self._host.seconds < end_s:
                self._host.sleep_until(end_s + RECONNECT_S)
