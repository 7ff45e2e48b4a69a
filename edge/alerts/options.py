"""The flags that set outputs, shared by edge-run and edge-doctor."""

import functools
from collections.abc import Callable
from typing import Any

import click

_URL: dict[str, Any] = {"metavar": "URL"}
_PIN: dict[str, Any] = {"metavar": "N", "type": int}
_FLAGS: dict[str, dict[str, Any]] = {
    "webhook": _URL | {"multiple": True, "help": "POST each event's JSON here. Repeatable."},
    "mqtt": _URL | {"help": "Publish to this broker: mqtt[s]://[USER:PASSWORD@]HOST[:PORT][/TOPIC]."},
    "notify": _URL | {"multiple": True, "help": "Notify a phone at this Apprise address. Repeatable."},
    "buzzer_pin": _PIN | {"help": "Sound an active buzzer on this GPIO (BCM number)."},
    "button_pin": _PIN | {"help": "A button from this GPIO to ground: press to acknowledge, hold to pause."},
    "heartbeat": _URL | {"help": "GET this each minute, so that another machine notices a dead monitor."},
    "silent": {"is_flag": True, "default": None, "help": "Score and keep the journal, but raise no alarm."},
}


def alert_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags, and pass those that were given as one dict, `alert_flags`."""

    @functools.wraps(command)
    def gather(*args: Any, **options: Any) -> Any:
        flags = {key: options.pop(key) for key in _FLAGS}
        given = {key: value for key, value in flags.items() if value not in (None, ())}
        return command(*args, alert_flags=given, **options)

    for key, attributes in reversed(_FLAGS.items()):
        click.option(f"--{key.replace('_', '-')}", **attributes)(gather)
    return gather
