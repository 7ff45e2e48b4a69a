"""The `[alerts]` table, with the keys of each output, and the checks of the outputs that it sets up.

No message or repr shows an address.
"""

import os
import re
import socket
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import Field, dataclass, field, fields, replace
from functools import partial
from typing import Annotated, Any, Self

from edge.alerts.outputs import gpio, http, mqtt, phone, program, speaker
from edge.alerts.outputs.base import Output, OutputFactory, OutputSettings, describe_error
from edge.alerts.rules.machine import make_test_alert
from edge.alerts.rules.night import WatchHours
from edge.alerts.rules.state import Message
from edge.support.host import HOST
from edge.support.settings import Range, given_flags, read_table, refuse_unknown
from firmware_bridge.errors import InputError

OUTPUTS: list[type[OutputSettings]] = [
    http.WebhookSettings,
    mqtt.MqttSettings,
    phone.PhoneSettings,
    gpio.GpioSettings,
    speaker.SpeakerSettings,
    program.ProgramSettings,
    http.HeartbeatSettings,
]
"""The `[alerts]` table, the commands' flags, edge-doctor's checks and delivery all follow from this list."""

IntervalSeconds = Annotated[float, Range(at_least=1, at_most=3600)]

NOBODY_WOKEN = (
    "No output could wake a person: alerts appear only on screen and in the journal. "
    "Set --notify, --speaker, --buzzer-pin, --mqtt, --webhook or --program."
)
_TABLE = "[alerts]"


def _host_name() -> str:
    return socket.gethostname().split(".")[0] or "monitor"


@dataclass(frozen=True, kw_only=True)
class AlertSettings:
    silent: bool = False
    name: str = field(default_factory=_host_name)
    """Tells this monitor from others, in messages and MQTT topics."""
    repeat_s: IntervalSeconds = 60.0
    pause_s: IntervalSeconds = 600.0
    remind_s: IntervalSeconds = 600.0
    """An acknowledged fault that keeps the monitor from watching sounds again after this long."""
    escalate_after_s: IntervalSeconds = 120.0
    watch_hours: str | None = None
    """Such as "21:00-07:00". Outside them, the monitor goes into standby."""
    outputs: tuple[OutputSettings, ...] = ()
    """Not a key of the table: `from_table` builds these from the outputs' own keys."""

    def __post_init__(self) -> None:
        if not self.name.strip() or not self.name.isprintable():
            raise InputError(f'name is {self.name!r}. Give one line of text, such as "bedroom".')
        if self.watch_hours is not None:
            WatchHours.from_text(self.watch_hours)

    @classmethod
    def from_table(cls, table: Mapping[str, Any], flags: Mapping[str, Any] | None = None) -> Self:
        """Read the table. `flags` replace its keys, and `${NAME}` in addresses comes from the environment."""
        values = {**table, **given_flags(flags or {})}
        refuse_unknown(values, alert_fields(), f"a setting of {_TABLE}")

        def own_values(kind: Any) -> dict[str, Any]:
            return {
                item.name: values[item.name] if item.repr else _expand(item.name, values[item.name])
                for item in fields(kind)
                if item.name in values
            }

        outputs = tuple(read_table(kind, own_values(kind), where=_TABLE) for kind in OUTPUTS)
        return replace(read_table(cls, own_values(cls), where=_TABLE), outputs=outputs)

    @property
    def can_wake(self) -> bool:
        """Whether any output could wake a person. Only a test alert shows that it really does."""
        return not self.silent and any(each.can_wake for each in self.outputs)

    def output_factories(self) -> dict[str, OutputFactory]:
        """The factory of each configured output, by a unique name that holds no secret."""
        factories: dict[str, OutputFactory] = {}
        for name, factory in (each for output in self.outputs for each in output.factories(self.name)):
            factories[f"{name} #{len(factories) + 1}" if name in factories else name] = factory
        return factories


def alert_fields() -> dict[str, Field[Any]]:
    """Every key of `[alerts]`, with the dataclass field that holds its default and any flag."""
    kinds: list[Any] = [*OUTPUTS, AlertSettings]
    return {item.name: item for kind in kinds for item in fields(kind) if item.name != "outputs"}


@dataclass(frozen=True)
class OutputCheck:
    name: str
    ok: bool
    detail: str


def check_outputs(settings: AlertSettings) -> list[OutputCheck]:
    """Check that each output's library is installed and accepts its address. Nothing is sent."""
    return _try_each(settings, lambda _: "Set up. Only --test-alert shows that it works.", timeout_s=60.0)


def send_test_alert(settings: AlertSettings, *, timeout_s: float = 30.0) -> list[OutputCheck]:
    """Send one high-priority `test_alert` through every output. It is neither latched nor journalled."""
    event = make_test_alert(HOST.now())
    message = Message(event, HOST.monotonic_s(), event.priority)
    return _try_each(settings, lambda output: output.test(message), timeout_s=timeout_s)


def _try_each(
    settings: AlertSettings, trial: Callable[[Output], str], *, timeout_s: float
) -> list[OutputCheck]:
    """The outputs are tried at the same time, so that one that hangs delays no other."""
    factories, outputs, checks = settings.output_factories(), [], {}

    def run(output: Output) -> None:
        try:
            with closing(output):
                detail = trial(output)
            checks[output.name] = OutputCheck(output.name, True, detail)
        except Exception as error:
            checks[output.name] = OutputCheck(output.name, False, describe_error(error))

    for name, make in factories.items():
        try:
            outputs.append(make(name, HOST))
        except Exception as error:
            checks[name] = OutputCheck(name, False, describe_error(error))
    workers = [HOST.start_worker(output.name, partial(run, output)) for output in outputs]
    HOST.wait_until(lambda: len(checks) == len(factories), timeout_s)
    for worker in workers:
        worker.stop(0.0)
    no_answer = f"No answer in {timeout_s:.0f} s. Check the network."
    return [checks.get(name, OutputCheck(name, False, no_answer)) for name in factories]


def _expand(key: str, value: object) -> object:
    """Replace `${NAME}` from the environment, in text or in a list of it."""

    def variable(match: re.Match[str]) -> str:
        if not os.environ.get(match[1]):
            raise InputError(f"The {key} address uses ${{{match[1]}}}, which is not set. Set that variable.")
        return os.environ[match[1]]

    if isinstance(value, list | tuple):
        return [_expand(key, item) for item in value]
    return re.sub(r"\$\{(\w+)\}", variable, value).strip() if isinstance(value, str) else value
