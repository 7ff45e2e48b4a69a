"""Phone notifications, through Apprise."""

import logging
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from edge.alerts.outputs.base import OutputError, Receiver
from edge.events import Priority
from edge.support.extras import import_extra
from firmware_bridge.errors import InputError


class Phone(Receiver):
    def __init__(self, name: str, *, url: str, monitor: str, lowest: Priority) -> None:
        super().__init__(name, url)
        self._monitor = monitor
        self._lowest = lowest
        for library in ("apprise", "urllib3"):  # their warnings quote addresses, tokens and all
            logging.getLogger(library).setLevel(logging.CRITICAL + 1)
        apprise = import_extra("apprise", extra="apprise")
        self._service = apprise.Apprise(asset=apprise.AppriseAsset(async_mode=False))
        if not self._service.add(url):
            raise InputError(f"Apprise does not accept the address of {name}. Check it against its manual.")

    def wants(self, priority: Priority, *, paused: bool) -> bool:
        return priority.rank >= self._lowest.rank and not paused

    def send(self, payload: Mapping[str, Any]) -> None:
        title, body = wording(payload, self._monitor)
        kind = {"high": "failure", "medium": "warning"}.get(payload["priority"], "info")
        kind = kind if payload["state"] == "start" else "info"
        if not self._service.notify(title=title, body=body, notify_type=kind, body_format="text"):
            raise OutputError("The service did not take it. Check the network, the address and its token.")

    def test(self, payload: Mapping[str, Any]) -> str:
        self.send(payload)
        return "The service took the test alert. Check that the phone rang, also in do-not-disturb."


def wording(payload: Mapping[str, Any], monitor: str) -> tuple[str, str]:
    """A title and a body for someone who has just woken."""
    what = payload["event"].replace("_", " ").capitalize()
    if payload["state"] == "end":
        what += ": monitoring stopped before its end" if payload.get("unresolved") else " ended"
    lines = [payload["detail"]]
    if payload["time"]:
        lines.append(f"At {datetime.fromisoformat(payload['time']).astimezone():%H:%M:%S on %d %b}.")
    if payload.get("ended"):
        what += " (now over)"
    if payload.get("repeat"):
        what += ", not acknowledged"
    if payload.get("late"):
        what = f"LATE: {what}"
    if payload.get("demo") or payload.get("replay"):
        what = f"NOT LIVE: {what}"
    if "age_s" in payload:
        lines.append(f"That was {_span(payload['age_s'])} ago.")
    return f"{what} ({monitor})", "\n".join(lines)


def _span(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.0f} h"
