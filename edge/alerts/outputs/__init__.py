"""The ways out of the monitor."""

from collections.abc import Callable
from functools import partial
from urllib.parse import urlsplit

from edge.alerts.outputs.base import Output
from edge.alerts.outputs.gpio import Gpio
from edge.alerts.outputs.http import Heartbeat, Webhook
from edge.alerts.outputs.mqtt import Mqtt
from edge.alerts.outputs.phone import Phone
from edge.alerts.settings import AlertSettings


def output_makers(settings: AlertSettings) -> dict[str, Callable[[str], Output]]:
    """For each output, a name that holds no secret and a function that makes the output from that name.

    Making one sends nothing. It raises InputError where a library is missing or rejects the address.
    """
    makers: dict[str, Callable[[str], Output]] = {}

    def add(name: str, make: Callable[[str], Output]) -> None:
        makers[f"{name} #{len(makers) + 1}" if name in makers else name] = make

    for url in settings.webhook:
        add(f"webhook {urlsplit(url).hostname}", partial(Webhook, url=url))
    if settings.mqtt:
        add(
            f"mqtt {urlsplit(settings.mqtt).hostname}",
            partial(Mqtt, url=settings.mqtt, monitor=settings.name),
        )
    for url in settings.notify:  # in an Apprise address even the host can be a token
        make = partial(Phone, url=url, monitor=settings.name, lowest=settings.notify_priority)
        add(f"notify {url.partition('://')[0]}", make)
    if settings.buzzer_pin is not None or settings.button_pin is not None:
        add("gpio", partial(Gpio, buzzer_pin=settings.buzzer_pin, button_pin=settings.button_pin))
    if settings.heartbeat:
        add(f"heartbeat {urlsplit(settings.heartbeat).hostname}", partial(Heartbeat, url=settings.heartbeat))
    return makers
