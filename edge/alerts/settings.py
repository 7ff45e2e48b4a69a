"""The `[alerts]` table. Addresses hold secrets, so no message or repr shows one."""

import difflib
import os
import re
import socket
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self
from urllib.parse import urlsplit

from edge.events import Priority
from firmware_bridge.errors import InputError

LONGEST_PAUSE_S = 3600.0
_HTTP = ("http", "https")


def _host_name() -> str:
    return socket.gethostname().split(".")[0] or "monitor"


@dataclass(frozen=True, kw_only=True)
class AlertSettings:
    webhook: tuple[str, ...] = field(default=(), repr=False)
    mqtt: str | None = field(default=None, repr=False)
    notify: tuple[str, ...] = field(default=(), repr=False)
    """Apprise addresses."""
    heartbeat: str | None = field(default=None, repr=False)
    buzzer_pin: int | None = None
    button_pin: int | None = None
    silent: bool = False
    name: str = field(default_factory=_host_name)
    """Tells this monitor from others, in messages and MQTT topics."""
    repeat_s: float = 60.0
    pause_s: float = 600.0
    notify_priority: Priority = Priority.MEDIUM
    """The lowest priority that goes to phones."""

    def __post_init__(self) -> None:
        for url in self.webhook:
            _check_url("webhook", url, _HTTP)
        if self.heartbeat is not None:
            _check_url("heartbeat", self.heartbeat, _HTTP)
        if self.mqtt is not None:
            _check_url("mqtt", self.mqtt, ("mqtt", "mqtts"))
        if not all(re.match(r"[\w+.-]+://", url) for url in self.notify):
            raise InputError("The notify address is not one of Apprise's. Write it like ntfys://HOST/TOPIC.")
        for key in ("buzzer_pin", "button_pin"):
            pin = getattr(self, key)
            if pin is not None and (type(pin) is not int or not 0 <= pin <= 27):
                raise InputError(f"{key} is {pin!r}. Give a GPIO (BCM) number from 0 to 27.")
        if self.buzzer_pin is not None and self.buzzer_pin == self.button_pin:
            raise InputError(f"The buzzer and the button are both on GPIO {self.buzzer_pin}. Move one.")
        if not isinstance(self.silent, bool):
            raise InputError(f"silent is {self.silent!r}. Write true or false, without quotes.")
        if not isinstance(self.name, str) or not self.name.strip() or not self.name.isprintable():
            raise InputError(f'name is {self.name!r}. Give one line of text, such as "bedroom".')
        check_seconds("repeat_s", self.repeat_s)
        check_seconds("pause_s", self.pause_s)

    @property
    def can_wake(self) -> bool:
        """Whether an alert leaves the terminal. What a receiver makes of it only a test alert shows."""
        return not self.silent and bool(
            self.webhook or self.mqtt or self.notify or self.buzzer_pin is not None
        )

    @classmethod
    def from_table(cls, table: Mapping[str, Any], flags: Mapping[str, Any] | None = None) -> Self:
        """Read the table, with `flags` replacing its keys and `${NAME}` in addresses from the environment."""
        values = {**table, **(flags or {})}
        known = [setting.name for setting in fields(cls)]
        for key in values:
            if key not in known:
                close = difflib.get_close_matches(key, known, n=1)
                cure = f"Did you mean {close[0]}?" if close else f"The keys are {', '.join(known)}."
                raise InputError(f"[alerts] has no key {key!r}. {cure}")
        for key in values.keys() & {"webhook", "notify"}:
            urls = values[key] if isinstance(values[key], list | tuple) else [values[key]]
            values[key] = tuple(dict.fromkeys(_expand(key, url) for url in urls))
        for key in values.keys() & {"mqtt", "heartbeat"}:
            values[key] = _expand(key, values[key])
        if "notify_priority" in values:
            if values["notify_priority"] not in list(Priority):
                raise InputError(
                    f'notify_priority is {values["notify_priority"]!r}. Write "low", "medium" or "high".'
                )
            values["notify_priority"] = Priority(values["notify_priority"])
        return cls(**values)


def check_seconds(key: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 1 <= value <= LONGEST_PAUSE_S:
        raise InputError(f"{key} is {value!r}. Give a number of seconds from 1 to {LONGEST_PAUSE_S:.0f}.")


def _expand(key: str, url: object) -> str:
    def variable(match: re.Match[str]) -> str:
        if not os.environ.get(match[1]):
            raise InputError(f"The {key} address uses ${{{match[1]}}}, which is not set. Set that variable.")
        return os.environ[match[1]]

    if not isinstance(url, str):
        raise InputError(f"{key} must be an address in quotes.")
    return re.sub(r"\$\{(\w+)\}", variable, url).strip()


def _check_url(key: str, url: str, schemes: tuple[str, ...]) -> None:
    try:
        parts = urlsplit(url)
        valid = parts.scheme in schemes and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or "#" in url or not re.fullmatch(r"[!-~]+", url):
        raise InputError(
            f"The {key} address is not valid. Write {schemes[0]}://HOST[:PORT][/PATH] or {schemes[1]}://…, "
            "and percent-encode spaces, accents and any of / ? # @ in a password."
        )
