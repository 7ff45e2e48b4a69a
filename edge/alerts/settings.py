"""The `[alerts]` table: the keys here, and those of each output. No message or repr shows an address."""

import os
import re
import socket
from collections.abc import Mapping
from dataclasses import Field, dataclass, field, fields, replace
from typing import Annotated, Any, Self

from edge.alerts.outputs import OUTPUTS
from edge.alerts.outputs.base import OutputFactory, OutputSettings
from edge.alerts.outputs.phone import SECOND_PERSON, PhoneSettings, check_apprise_addresses
from edge.alerts.standby import WatchHours
from edge.support.settings import Range, given_flags, read_table, refuse_unknown
from firmware_bridge.errors import InputError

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
    escalate: tuple[str, ...] = field(default=(), repr=False)
    """Apprise addresses of a second person, who is called when nobody has answered."""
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
        check_apprise_addresses("escalate", self.escalate)
        if set(self.escalate) & set(self._phone.notify):
            raise InputError("An address is in both notify and escalate. Give the second person their own.")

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
        return not self.silent and (bool(self.escalate) or any(each.can_wake for each in self.outputs))

    def output_factories(self) -> dict[str, OutputFactory]:
        """The factory of each configured output, by a unique name that holds no secret."""
        factories: dict[str, OutputFactory] = {}
        named = [each for output in self.outputs for each in output.factories(self.name)]
        second = replace(self._phone, notify=self.escalate).factories(self.name)
        named += [(name.replace("notify", SECOND_PERSON, 1), factory) for name, factory in second]
        for name, factory in named:
            factories[f"{name} #{len(factories) + 1}" if name in factories else name] = factory
        return factories

    @property
    def _phone(self) -> PhoneSettings:
        return next((each for each in self.outputs if isinstance(each, PhoneSettings)), PhoneSettings())


def alert_fields() -> dict[str, Field[Any]]:
    """Every key of `[alerts]`, with the dataclass field that holds its default and any flag."""
    kinds: list[Any] = [*OUTPUTS, AlertSettings]
    return {item.name: item for kind in kinds for item in fields(kind) if item.name != "outputs"}


def _expand(key: str, value: object) -> object:
    """Replace `${NAME}` from the environment, in text or in a list of it."""

    def variable(match: re.Match[str]) -> str:
        if not os.environ.get(match[1]):
            raise InputError(f"The {key} address uses ${{{match[1]}}}, which is not set. Set that variable.")
        return os.environ[match[1]]

    if isinstance(value, list | tuple):
        return [_expand(key, item) for item in value]
    return re.sub(r"\$\{(\w+)\}", variable, value).strip() if isinstance(value, str) else value
