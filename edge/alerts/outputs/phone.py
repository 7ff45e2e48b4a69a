"""Phone notifications, through Apprise."""

import logging
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import Any

from edge.alerts.outputs.base import (
    OutputError,
    OutputFactory,
    OutputFlag,
    OutputSettings,
    Receiver,
    TimeLimiter,
)
from edge.events import Priority, State, title_of
from edge.support.extras import import_extra
from firmware_bridge.errors import InputError

TIMEOUT_S = 20.0
"""Longer than a webhook's, because some services take several requests for one message."""
_APPRISE_TYPES = {Priority.HIGH: "failure", Priority.MEDIUM: "warning", Priority.LOW: "info"}


class Phone(Receiver):
    def __init__(self, name: str, *, url: str, monitor: str, lowest: Priority) -> None:
        super().__init__(name, url)
        self._monitor = monitor
        self._lowest = lowest
        self._limiter = TimeLimiter()
        for library in ("apprise", "urllib3"):  # Their warnings quote addresses, including tokens.
            logging.getLogger(library).setLevel(logging.CRITICAL + 1)
        apprise = import_extra("apprise", extra="apprise")
        self._service = apprise.Apprise(asset=apprise.AppriseAsset(async_mode=False))
        if not self._service.add(url):
            raise InputError(f"Apprise does not accept the address of {name}. Check it against its manual.")

    def wants(self, priority: Priority, *, paused: bool) -> bool:
        return priority.rank >= self._lowest.rank and not paused

    def send(self, payload: Mapping[str, Any]) -> None:
        self._limiter.run(partial(self._notify, payload), TIMEOUT_S)

    def _notify(self, payload: Mapping[str, Any]) -> None:
        title, body = notification_text(payload, self._monitor)
        kind = _APPRISE_TYPES[payload["priority"] if payload["state"] == State.START else Priority.LOW]
        if not self._service.notify(title=title, body=body, notify_type=kind, body_format="text"):
            raise OutputError("The service did not take it. Check the network, the address and its token.")

    def test(self, payload: Mapping[str, Any]) -> str:
        self.send(payload)
        return "The service took the test alert. Check that the phone rang, also in do-not-disturb."


def notification_text(payload: Mapping[str, Any], monitor: str) -> tuple[str, str]:
    """A title and a body for someone who has just woken."""
    what = title_of(payload["event"])
    if payload["state"] == State.END:
        what += ": monitoring stopped before its end" if payload.get("unresolved") else " ended"
    lines = [payload["detail"]]
    if payload["time"]:
        lines.append(f"At {datetime.fromisoformat(payload['time']).astimezone():%H:%M:%S on %d %b}.")
    if payload.get("ended"):
        what += " (now over)"
    elif payload.get("unresolved") and payload["state"] == State.START:
        lines.append("Monitoring was interrupted, so it may still be going on. Check the wearer.")
    if payload.get("repeat"):
        what += ", not acknowledged"
    if payload.get("late"):
        what = f"LATE: {what}"
    if payload.get("demo") or payload.get("replay"):
        what = f"NOT LIVE: {what}"
    if "age_s" in payload:
        lines.append(f"That was {_format_duration(payload['age_s'])} ago.")
    return f"{what} ({monitor})", "\n".join(lines)


def _format_duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.0f} h"


_FLAG = OutputFlag("Notify a phone at this Apprise address. Repeatable.", "URL", repeatable=True)


@dataclass(frozen=True, kw_only=True)
class PhoneSettings(OutputSettings):
    notify: tuple[str, ...] = field(default=(), repr=False, metadata={"flag": _FLAG})
    """Apprise addresses."""
    notify_priority: Priority = Priority.MEDIUM
    """The lowest priority that goes to phones."""

    def __post_init__(self) -> None:
        if not all(re.match(r"[\w+.-]+://", url) for url in self.notify):
            raise InputError("The notify address is not one of Apprise's. Write it like ntfys://HOST/TOPIC.")

    @property
    def can_wake(self) -> bool:
        return bool(self.notify)

    def factories(self, monitor: str) -> Iterator[tuple[str, OutputFactory]]:
        for url in dict.fromkeys(self.notify):
            # Name it by its scheme alone: in an Apprise address, even the host can be a token.
            name = f"notify {url.partition('://')[0]}"
            yield name, partial(Phone, url=url, monitor=monitor, lowest=self.notify_priority)
